"""Bands from posterior draws, and the dispatch to each method that `bands=` can name."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import ModelError, ResamplingWarning, UnitRootWarning, warn, warn_unused
from varma._parallel import one_blas_thread
from varma._progress import bars, progress
from varma._types import Array
from varma.estimation import notes
from varma.estimation.estimation import Estimation
from varma.structural import bands
from varma.structural.anderson_rubin import AndersonRubinBands
from varma.structural.bands import BandOptions, Output, OutputWithBands, RotationBands
from varma.structural.bootstrap import BootstrapBands
from varma.structural.contributions import HistoryOutput
from varma.structural.draws import Draws
from varma.structural.instrument import External
from varma.structural.rotations import RotationSearch
from varma.structural.schemes import AT_ESTIMATE, NoRotationError, Scheme

# The number of parameter values in a batch of models: a judgement, of memory against overhead.
_POSTERIOR_BATCH_VALUES = 100_000
# The most models that are tried for each requested draw: a judgement of when to give up.
_MAX_TRIES_PER_DRAW = 100


def posterior_parameters(estimation: Estimation, count: int, rng: np.random.Generator) -> Array:
    """Return (count, parameters) posterior draws, rejecting inadmissible parameter values."""
    check.affordable(f"{count} draws", 4 * count * len(estimation.params), "Ask for fewer.")
    accepted: list[Array] = []
    batch = count
    with one_blas_thread:
        for _ in range(_MAX_TRIES_PER_DRAW):
            params = estimation.displaced(estimation.drawn_errors(batch, rng))
            accepted.append(params[estimation.admits(params)])
            if sum(map(len, accepted)) >= count:
                return np.concatenate(accepted)[:count]
            batch = max(count, _MAX_TRIES_PER_DRAW)
    raise ModelError(
        "The normal approximation to this posterior lies almost wholly outside the admissible "
        "parameters. Use fit.sample(), or fit a smaller model."
    )


class PosteriorBands(bands.BandSource):
    """Percentile bands from posterior draws of the model and its impact matrix.

    A model and a rotation are accepted or rejected together, so each model is weighted by the share
    of rotations that it admits.
    """

    phrase = "from {} posterior draws"
    explosive: list[int]  # by chunk, the draws of a decomposition that explode over its dates

    def batches(self) -> Iterator[Draws]:
        """Yield batches of identified draws, until there are enough or the search gives up."""
        remaining = count = self.options.draws
        batch = min(count, math.ceil(_POSTERIOR_BATCH_VALUES / max(self.applied.spec.size, 1)))
        self.search, self.explosive = RotationSearch(count), []
        with one_blas_thread, bars(self.options.progress), progress("Posterior", count, "") as bar:
            for _ in range(_MAX_TRIES_PER_DRAW * count // batch + 1):
                draws = self.scheme.accepted(self._models(batch), self.rng, self.search)
                draws = draws.part(slice(remaining))
                if self.scheme.is_set:
                    models = draws.is_new_model.cumsum()
                    self.model_weights.append(np.bincount(models, draws.weights))
                yield draws
                bar.advance(draws.n)
                if not (remaining := remaining - draws.n) or self.search.is_over:
                    return

    def _evaluate(self, output: Output, draws: Draws) -> tuple[Array, Array] | None:
        """Evaluate the output for some draws, and count the explosive ones of a history."""
        result = super()._evaluate(output, draws)
        if result is not None and isinstance(output, HistoryOutput):
            self.explosive.append(int(notes.are_explosive(draws.model.ar, output.rows).sum()))
        return result

    def _models(self, count: int) -> Draws:
        """Draw `count` models, and return the admissible ones, without impact matrices yet."""
        applied, size = self.applied, self.scheme.shock_size
        params = applied.params + applied.estimation.drawn_errors(count, self.rng)
        draws = Draws.of(size, params[applied.estimation.admits(params)])
        if not applied.estimation.chains:
            # A normal draw of the volatility's parameters could leave their range, so the residuals
            # are filtered with their estimates.
            form = applied.spec.form
            is_fixed = np.arange(applied.spec.size) >= applied.spec.of_regression.stop
            is_fixed[: form.size] = form.params_in("chol") & applied.distribution.is_changing
            draws = draws._replace(params=np.where(is_fixed, applied.params, draws.params))
        return self.scheme.with_samples(draws, self.rng)

    def report(self, count: int) -> None:
        """Warn of failed, missing or explosive draws; raise an error for fewer than two."""
        obstacle = self.search.obstacle if self.search else ""
        if count < 2:
            cause = parallel.commonest(self.failures or [obstacle or "Fit a smaller model."])
            raise ModelError(f"The posterior all but rules out these shocks. {cause}")
        parallel.report("posterior draws", count, self.failures)
        if (total := count + len(self.failures)) < self.options.draws:
            warn(
                f"Only {total} of {self.options.draws} draws were found: the posterior seldom "
                "admits these shocks, or its normal approximation lies mostly outside the model. "
                f"{obstacle}".strip(),
                ResamplingWarning,
            )
        # Warn if enough draws are explosive to determine a limit of the band.
        if sum(self.explosive) >= min(self.options.alpha) / 2 * (count + 1):
            warn(
                f"{sum(self.explosive)} of {count} posterior draws are explosive. In them the "
                "shocks' parts and the baseline grow in opposite directions, and so do the bands. "
                "Difference the series, or fit with order=, normal noise and method='exact', whose "
                "posterior is stationary.",
                UnitRootWarning,
            )


SourceName = Literal["delta", "bootstrap", "posterior", "rotations", "anderson-rubin"]
SOURCES: dict[str, type[bands.BandSource]] = {
    "delta": bands.DeltaBands,
    "bootstrap": BootstrapBands,
    "posterior": PosteriorBands,
    "rotations": RotationBands,
    "anderson-rubin": AndersonRubinBands,
}


def evaluate_with_bands(scheme: Scheme, output: Output, options: BandOptions) -> OutputWithBands:
    """Evaluate `output` for the shocks that `scheme` identifies, with the bands of `options`."""
    rng = check.generator(options.rng)
    options = options._replace(alpha=bands.significance_levels(options.alpha))
    source = _band_source(scheme, output, options.kind)
    uses_draws = source not in (None, bands.DeltaBands, AndersonRubinBands)
    is_resampled = options.resample != "residual"
    warn_unused("bands", simultaneous=options.simultaneous and options.kind is None)
    warn_unused("bands='bootstrap'", resample=is_resampled and source is not BootstrapBands)
    warn_unused("bands='bootstrap' or 'posterior'", draws=not uses_draws and options.draws != 1000)
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
    wanted = check.count("draws", options.draws, 2) if uses_draws else AT_ESTIMATE
    options = options._replace(draws=wanted)

    count = wanted if source is RotationBands else AT_ESTIMATE  # rotations at the estimate
    if isinstance(output, HistoryOutput):  # so that its few draws do not change the central one
        count = max(count, AT_ESTIMATE)
    if count > AT_ESTIMATE:  # each rotation stores a copy of the model
        check.affordable(f"{count} draws", 4 * count * scheme.applied.spec.size, "Ask for fewer.")
    try:
        central, admitted = scheme.at_estimate(rng, count, min(count, wanted))
    except NoRotationError:
        if source is not PosteriorBands:
            raise
        # The estimate admits no rotation, so posterior draws take its place.
        posterior = PosteriorBands(scheme, scheme.estimate(), options, rng)
        admitted = Draws.joined(list(posterior.batches()))
        if admitted.n < 2:
            posterior.report(0)
        central = scheme.central(admitted)
    point, admitted = (
        output(central),
        admitted.part(slice(wanted if source is RotationBands else None)),
    )
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")

    count = wanted if source in (BootstrapBands, PosteriorBands) else admitted.n
    if source is None or (options.kind is None and 4 * count * point.size > check.MAX_NUMBERS):
        return OutputWithBands(point)
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    return source(scheme, admitted, options, rng).summarise(output, point)


def _band_source(scheme: Scheme, output: Output, name: str | None) -> type[bands.BandSource] | None:
    """Return the class that computes the bands `name`, which must suit `scheme`'s shocks."""
    if name is None:  # set-identified shocks still need draws, for the median over the rotations
        has_median = output.is_vectorised and not isinstance(output, HistoryOutput)
        return RotationBands if scheme.is_set and has_median else None
    suits = {
        "delta": not scheme.is_set and scheme.sample is None,  # the parameters fix the impact
        "bootstrap": not scheme.is_weighted,  # importance weights are defined only for a posterior
        "posterior": True,
        "rotations": scheme.is_set,
        "anderson-rubin": isinstance(scheme, External),
    }
    if isinstance(output, HistoryOutput):  # other samples would have other histories
        suits = {name: suits[name] for name in ("posterior", "rotations")}
    return SOURCES[check.choice("bands, for these shocks,", name, filter(suits.get, SOURCES))]
