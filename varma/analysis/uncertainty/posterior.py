"""Draws of a fit's model and shocks from their posterior."""

import math
from collections.abc import Iterator

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, ResamplingWarning, UnitRootWarning, warn
from varma._progress import bars, progress
from varma._running import one_blas_thread
from varma._types import Array
from varma.analysis import runner
from varma.analysis.structural.decomposition import History
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.restrictions.rotations import Search
from varma.analysis.uncertainty.source import Output, Source
from varma.estimation import notes
from varma.records.estimation import Estimation

# Models are drawn in batches of so many parameters in all.
_BATCH_VALUES = 100_000
# The most models that are drawn for each draw that is kept.
_PATIENCE = 100


def parameters(estimation: Estimation, count: int, rng: np.random.Generator) -> Array:
    """So many equally likely draws of params."""
    check.affordable(f"{count} draws", 4 * count * len(estimation.params), "Ask for fewer.")
    found: list[Array] = []
    batch = count
    with one_blas_thread:
        for _ in range(_PATIENCE):
            params = estimation.displaced(estimation.drawn_errors(batch, rng))
            found.append(params[estimation.admits(params)])
            if sum(map(len, found)) >= count:
                return np.concatenate(found)[:count]
            batch = max(count, _PATIENCE)
    raise ModelError(
        "The normal approximation to this posterior lies almost wholly outside the model's region. "
        "Use fit.sample(), or fit a smaller model."
    )


class _Watched:
    """A history that counts the draws whose responses explode within the sample."""

    is_vectorised = is_share = False

    def __init__(self, history: History) -> None:
        self.history, self.explosive = history, 0

    def __call__(self, draw: Draws) -> Array:
        parts = self.history(draw)
        self.explosive += bool(list(notes.explosive(draw.model, len(parts))))
        return parts


class Posterior(Source):
    """A model and its impacts are accepted together, so it counts by the share that it admits."""

    phrase = "from {} posterior draws"
    by_model: list[np.ndarray]  # each batch's weights, summed over the rotations of a model

    def batches(self) -> Iterator[Draws]:
        left = count = self.options.draws
        batch = min(count, math.ceil(_BATCH_VALUES / max(self.applied.spec.size, 1)))
        self.search, self.by_model = Search(count), []
        with one_blas_thread, bars(self.options.progress), progress("Posterior", count, "") as bar:
            for _ in range(_PATIENCE * count // batch + 1):
                found = self.scheme.accepted(self._models(batch), self.rng, self.search)
                found = found.part(slice(left))
                is_new = np.diff(found.params, axis=0, prepend=np.nan).any(axis=1)
                self.by_model.append(np.bincount(is_new.cumsum(), found.weights))
                yield found
                bar.advance(len(found.params))
                if not (left := left - len(found.params)) or self.search.is_over:
                    return

    def effective(self, weights: Array) -> float:
        """The rotations of one model count as one draw, so this errs on the low side."""
        if not self.scheme.is_set:
            return super().effective(weights)
        return super().effective(np.concatenate(self.by_model))

    def values(self, output: Output, size: int) -> tuple[Array, Array]:
        if not isinstance(output, History):
            return super().values(output, size)
        watched = _Watched(output)
        values, weights = super().values(watched, size)
        # With fewer than a band leaves out on one side, they cannot set its limit.
        if watched.explosive >= min(self.options.alpha) / 2 * (len(values) + 1):
            warn(
                f"{watched.explosive} of {len(values)} posterior draws are explosive. In them the "
                "shocks' parts and the baseline grow in opposite directions, and so do the bands. "
                "Difference the series, or fit with order= and method='exact', whose posterior "
                "is stationary.",
                UnitRootWarning,
            )
        return values, weights

    def _models(self, count: int) -> Draws:
        applied, size = self.applied, self.scheme.shock_size
        params = applied.params + applied.estimation.drawn_errors(count, self.rng)
        draws = Draws.of(size, params[applied.estimation.admits(params)])
        if not applied.estimation.chains:
            # Residuals are filtered at the estimate's volatility: a draw's could leave its range.
            form = applied.spec.form
            is_known = np.arange(applied.spec.size) >= applied.spec.of_regression.stop
            is_known[: form.size] = form.moves("chol") & applied.distribution.is_changing
            draws = draws._replace(params=np.where(is_known, applied.params, draws.params))
        return self.scheme.with_samples(draws, self.rng)

    def report(self, count: int) -> None:
        obstacle = self.search.obstacle if self.search else ""
        if count < 2:
            cause = runner.commonest(self.failures or [obstacle or "Fit a smaller model."])
            raise ModelError(f"The posterior all but rules out these shocks. {cause}")
        runner.report("posterior draws", count, self.failures)
        if (found := count + len(self.failures)) < self.options.draws:
            warn(
                f"Only {found} of {self.options.draws} draws were found: the posterior seldom "
                "admits these shocks, or its normal approximation lies mostly outside the model. "
                f"{obstacle}".strip(),
                ResamplingWarning,
            )
