"""Draw from a fit's posterior, and choose between it, the bootstrap and the delta method."""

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
from varma.structural.bands import (
    BandOptions,
    BandSource,
    DeltaBands,
    Output,
    OutputWithBands,
    RotationBands,
)
from varma.structural.bootstrap import BootstrapBands
from varma.structural.decomposition import HistoryOutput
from varma.structural.draws import Draws
from varma.structural.rotations import RotationSearch
from varma.structural.schemes import AT_ESTIMATE, NoRotationError, Scheme

# The number of parameter values in a batch of models: a judgement, of memory against overhead.
_POSTERIOR_BATCH_VALUES = 100_000
# The most models that are tried for each requested draw: a judgement of when to give up.
_MAX_TRIES_PER_DRAW = 100


def posterior_parameters(estimation: Estimation, count: int, rng: np.random.Generator) -> Array:
    """Return `count` posterior draws of the parameters, rejecting the inadmissible ones."""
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


class PosteriorBands(BandSource):
    """Percentile bands from posterior draws of the model and its impact matrix.

    A model and a rotation are accepted or rejected together, so each model is weighted by the share
    of rotations that it admits.
    """

    phrase = "from {} posterior draws"
    model_weights: list[np.ndarray]  # each batch's weights, summed over the rotations of a model
    explosive = 0  # the draws of a historical decomposition that explode within the sample

    def batches(self) -> Iterator[Draws]:
        remaining = count = self.options.draws
        batch = min(count, math.ceil(_POSTERIOR_BATCH_VALUES / max(self.applied.spec.size, 1)))
        self.search, self.model_weights = RotationSearch(count), []
        with one_blas_thread, bars(self.options.progress), progress("Posterior", count, "") as bar:
            for _ in range(_MAX_TRIES_PER_DRAW * count // batch + 1):
                draws = self.scheme.accepted(self._models(batch), self.rng, self.search)
                draws = draws.part(slice(remaining))
                is_new = np.diff(draws.params, axis=0, prepend=np.nan).any(axis=1)
                self.model_weights.append(np.bincount(is_new.cumsum(), draws.weights))
                yield draws
                bar.advance(len(draws.params))
                if not (remaining := remaining - len(draws.params)) or self.search.is_over:
                    return

    def effective_size(self, weights: Array) -> float:
        """Count the rotations of one model as a single draw, which errs on the low side."""
        if not self.scheme.is_set:
            return super().effective_size(weights)
        return super().effective_size(np.concatenate(self.model_weights))

    def _evaluate(self, output: Output, draws: Draws) -> tuple[Array, Array] | None:
        result = super()._evaluate(output, draws)
        if result is not None and isinstance(output, HistoryOutput):
            rows = result[0].shape[1]
            if list(notes.explosive(draws.part(0).model, rows)):
                self.explosive += 1
        return result

    def values(self, output: Output, size: int) -> tuple[Array, Array]:
        """Also warn if enough draws are explosive to determine a limit of the band."""
        values, weights = super().values(output, size)
        if self.explosive >= min(self.options.alpha) / 2 * (len(values) + 1):
            warn(
                f"{self.explosive} of {len(values)} posterior draws are explosive. In them the "
                "shocks' parts and the baseline grow in opposite directions, and so do the bands. "
                "Difference the series, or fit with order= and method='exact', whose posterior "
                "is stationary.",
                UnitRootWarning,
            )
        return values, weights

    def _models(self, count: int) -> Draws:
        """Draw `count` models, and return the admissible ones, not yet identified."""
        applied, size = self.applied, self.scheme.shock_size
        params = applied.params + applied.estimation.drawn_errors(count, self.rng)
        draws = Draws.of(size, params[applied.estimation.admits(params)])
        if not applied.estimation.chains:
            # A normal draw of the volatility's parameters could leave their range, so the residuals
            # are filtered with their estimates.
            form = applied.spec.form
            is_fixed = np.arange(applied.spec.size) >= applied.spec.of_regression.stop
            is_fixed[: form.size] = form.moves("chol") & applied.distribution.is_changing
            draws = draws._replace(params=np.where(is_fixed, applied.params, draws.params))
        return self.scheme.with_samples(draws, self.rng)

    def report(self, count: int) -> None:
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


SourceName = Literal["delta", "bootstrap", "posterior", "rotations"]
SOURCES: dict[str, type[BandSource]] = {
    "delta": DeltaBands,
    "bootstrap": BootstrapBands,
    "posterior": PosteriorBands,
    "rotations": RotationBands,
}


def evaluate_with_bands(scheme: Scheme, output: Output, options: BandOptions) -> OutputWithBands:
    """Evaluate `output` for the shocks that `scheme` identifies, with the bands of `options`."""
    rng = check.generator(options.rng)
    options = options._replace(alpha=bands.significance_levels(options.alpha))
    kind = None
    if options.kind is not None:
        allowed = (name for name, source in SOURCES.items() if source.suits(scheme))
        kind = SOURCES[check.choice("bands, for these shocks,", options.kind, allowed)]
    # Set-identified shocks need draws even without bands, for the median over the rotations.
    source = RotationBands if kind is None and scheme.is_set and output.is_vectorised else kind
    _warn_of_unused(options, source)
    takes_draws = source is not None and "draws" in source.takes
    wanted = check.count("draws", options.draws, 2) if takes_draws else AT_ESTIMATE
    options = options._replace(draws=wanted)
    count = wanted if source is RotationBands else AT_ESTIMATE  # rotations at the estimate
    if count > AT_ESTIMATE:  # each rotation stores a copy of the model
        check.affordable(f"{count} draws", 4 * count * scheme.applied.spec.size, "Ask for fewer.")
    central, admitted = _at_estimate(scheme, options, rng, count, min(count, wanted))
    point = output(central)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    count = wanted if takes_draws and source is not RotationBands else len(admitted.params)
    if source is None or (kind is None and 4 * count * point.size > check.MAX_NUMBERS):
        return OutputWithBands(point)
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    return source(scheme, admitted, options, rng).summarise(output, point)


def _at_estimate(
    scheme: Scheme, options: BandOptions, rng: np.random.Generator, count: int, enough: int
) -> tuple[Draws, Draws]:
    """Return the identified draw that represents the estimate, and all the admissible draws.

    Set identification seeks `count` rotations, or `enough` if they are rare. If the estimate admits
    none and the bands are the posterior's, posterior draws take their place.
    """
    try:
        return scheme.at_estimate(rng, count, enough)
    except NoRotationError:
        if options.kind != "posterior":
            raise
    source = PosteriorBands(scheme, scheme.estimate(), options, rng)
    admitted = Draws.joined(list(source.batches()))
    if len(admitted.params) < 2:
        source.report(0)
    return scheme.central(admitted), admitted


def _warn_of_unused(options: BandOptions, kind: type[BandSource] | None) -> None:
    """Warn of each option that was changed from its default, but has no effect on these bands."""
    takes = () if kind is None else kind.takes
    warn_unused("bands", simultaneous=options.simultaneous and options.kind is None)
    warn_unused(
        "bands='bootstrap'", resample="resample" not in takes and options.resample != "residual"
    )
    warn_unused(
        "bands='bootstrap' or 'posterior'", draws="draws" not in takes and options.draws != 1000
    )
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
