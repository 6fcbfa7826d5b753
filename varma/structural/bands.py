"""Confidence bands for a function of the estimates, from draws or by the delta method."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import ArgumentError, IdentificationWarning, ModelError, warn
from varma._linalg import square_root
from varma._types import Array, Seed
from varma.structural.draws import Draws, SortedDraws
from varma.structural.rotations import RotationSearch
from varma.structural.schemes import Scheme

# The number of values that are processed together: 0.8 MB, a judgement of what fits in the cache.
_CHUNK_VALUES = 100_000


class BandOptions(NamedTuple):
    """The band options of `Fit.irf` and `Fit.fevd`, whose argument `bands` is `kind` here."""

    kind: str | None  # the method; None for no bands
    rng: Seed
    alpha: Any  # a significance level, or several for nested bands
    simultaneous: bool = False  # whether a band covers all the steps of a path at once
    draws: int = 1000  # the number of bootstrap refits, posterior draws or rotations
    resample: str = "residual"  # the kind of bootstrap: "residual", "wild" or "block"
    block: int | None = None  # the block bootstrap's block length
    bias_correct: bool = True  # for sigma's degrees of freedom, and in a bootstrap as by Kilian
    n_jobs: int | None = None
    progress: bool = True


class Bands(NamedTuple):
    """Confidence limits and standard errors, each shaped like the point estimate."""

    lower: Array
    upper: Array
    stderr: Array

    def signed(self, sign: Array) -> "Bands":
        """Return the bands of the estimate multiplied by `sign`, which is +1 or -1."""
        a, b = sign * self.lower + 0.0, sign * self.upper + 0.0  # adding 0 turns -0.0 into 0.0
        return Bands(np.minimum(a, b), np.maximum(a, b), self.stderr)


def significance_levels(alpha: Any) -> list[float]:
    """Check one significance level or several, and sort them so that the widest band is first."""
    given = list(alpha) if isinstance(alpha, list | tuple) or np.ndim(alpha) else [alpha]
    if not given:
        raise ArgumentError("alpha is empty. Give 0.05 for a 95% band, or (0.32, 0.1) for two.")
    return sorted({check.significance(level) for level in given})


def chunks(count: int, size: int) -> list[slice]:
    """Split `count` items of `size` values each into slices of about _CHUNK_VALUES values."""
    step = max(1, _CHUNK_VALUES // size)
    return [slice(first, first + step) for first in range(0, count, step)]


def delta_bands(point: Array, jacobian: Array, alpha: float, simultaneous: bool) -> Bands:
    """Return normal bands around `point` (steps, ...), by the delta method.

    `jacobian` (steps, ..., k) is with respect to k independent estimation errors of unit variance.
    A simultaneous (sup-t) band covers all the steps of a path with probability 1 - alpha.
    """
    stderr = np.sqrt(np.einsum("...i,...i", jacobian, jacobian))
    critical: float | Array = float(scipy.special.ndtri(1 - alpha / 2))
    if simultaneous:
        # The seed is fixed, since the draws only serve to integrate a normal distribution. With
        # 20,000, a coverage of 95% has a standard error of 0.15%.
        normal = np.random.default_rng(0).standard_normal((len(jacobian), 20_000))
        is_random = stderr > 1e-9 * stderr.max(axis=0)  # the rest is rounding error
        scaled = jacobian / np.where(is_random, stderr, np.inf)[..., None]
        paths = scaled.reshape(len(scaled), -1, jacobian.shape[-1]).transpose(1, 0, 2)
        roots = (square_root(path @ path.T) for path in paths)
        sup_t = [np.quantile(abs(root @ normal).max(axis=0), 1 - alpha) for root in roots]
        critical = np.maximum(np.reshape(sup_t, point.shape[1:]), critical)
    return Bands(point - critical * stderr, point + critical * stderr, stderr)


def percentile_bands(
    draws: Array,
    alphas: Sequence[float],
    simultaneous: bool = False,
    weights: Array | None = None,
    n_jobs: int | None = None,
) -> dict[float, Bands]:
    """Return percentile bands of the draws (draws, steps, ...), keyed by alpha.

    A simultaneous band is widened until it contains the share 1 - alpha of the whole paths.
    """
    weights = np.ones(len(draws)) if weights is None else weights

    def stderr_and_limits(paths: Array) -> Array:
        """Stack the standard deviation of paths (draws, steps, n), and each alpha's limits."""
        paths = np.ascontiguousarray(np.moveaxis(paths, 0, -1))
        ordered, probabilities = SortedDraws.of(paths, weights), weights / weights.sum()
        tails: list[Any] = [alpha / 2 for alpha in alphas]
        if simultaneous:
            # A path's depth is its smallest tail probability, over the steps where draws differ.
            cdf = np.empty(paths.shape)
            np.put_along_axis(cdf, paths.argsort(), ordered.cdf, axis=-1)
            varies = np.ptp(paths, axis=-1, keepdims=True) > 0
            depths = np.where(varies, np.minimum(cdf, 1 - cdf), 0.5).min(axis=0)
            tails = [np.minimum(SortedDraws.of(depths, weights).quantile(a), a / 2) for a in alphas]
        squares = paths - (paths @ probabilities)[..., None]
        squares *= squares
        limits = (ordered.quantile(level) for tail in tails for level in (tail, 1 - tail))
        return np.array([np.sqrt(squares @ probabilities), *limits])

    # A simultaneous band needs whole paths. Pointwise ones are faster in chunks of adjacent values.
    paths = draws.reshape(len(draws), draws.shape[1] if simultaneous else 1, -1)
    parts = [paths[..., chunk] for chunk in chunks(paths.shape[2], paths[..., 0].size)]
    results = parallel.on_threads(stderr_and_limits, parts, n_jobs)
    stderr, *limits = np.concatenate(results, axis=-1).reshape(-1, *draws.shape[1:])
    return {a: Bands(limits[2 * i], limits[2 * i + 1], stderr) for i, a in enumerate(alphas)}


class Output(Protocol):
    """A statistic of a structural model, such as its impulse responses or variance shares."""

    is_share: bool  # whether its values lie between 0 and 1
    is_vectorised: bool  # whether it also accepts a batch of draws

    def __call__(self, draw: Draws) -> Array:
        """Evaluate the function, or raise a ModelError if it is undefined for this draw."""


class OutputWithBands(NamedTuple):
    """An output's value at the estimate, its bands, and the draws behind percentile bands."""

    point: Array
    bands: dict[float, Bands] | None = None  # by alpha, the widest first
    draws: Array | None = None
    weights: Array | None = None
    failed: int = 0  # the number of draws that were left out
    bias_corrected: bool = False
    accepted: float | None = None  # the acceptance rate of rotations, for set-identified shocks
    effective: float = 0  # the effective sample size of the draws


# With an effective sample size below this, a 90% band's limit rests on five draws or fewer.
_MIN_EFFECTIVE_SIZE = 100


class BandSource:
    """The base class of the methods for bands. It takes percentiles of the draws in `batches`."""

    phrase: str  # for a caption, with {} for the number of draws
    bias_corrected = False
    search: RotationSearch | None = None  # the search for admissible rotations, if there was one

    def __init__(
        self, scheme: Scheme, admitted: Draws, options: BandOptions, rng: np.random.Generator
    ) -> None:
        self.scheme, self.applied, self.options, self.rng = scheme, scheme.applied, options, rng
        self.admitted = admitted  # the estimate, with each impact matrix that the scheme admits
        self.failures: list[str] = []  # a reason for each draw that was left out
        # For each batch, each drawn model's weight summed over its rotations, if it has several.
        self.model_weights: list[np.ndarray] = []

    def batches(self) -> Iterator[Draws]:
        """Yield batches of identified draws: `options.draws` in all, less those that fail."""
        raise NotImplementedError

    def values(self, output: Output, size: int) -> tuple[Array, Array]:
        """Return the successful draws' outputs (draws, ...), `size` values each, and weights."""
        size = size if output.is_vectorised else _CHUNK_VALUES  # one draw at a time
        parts = [batch.part(chunk) for batch in self.batches() for chunk in chunks(batch.n, size)]
        results = parallel.on_threads(partial(self._evaluate, output), parts, self.options.n_jobs)
        kept = [result for result in results if result is not None]
        self.report(sum(len(weights) for _, weights in kept))
        values, weights = map(np.concatenate, zip(*kept, strict=True))
        return values, weights

    def _evaluate(self, output: Output, draws: Draws) -> tuple[Array, Array] | None:
        """Return the finite outputs of a chunk of draws and their weights; None if it fails."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                values = output(draws) if output.is_vectorised else output(draws.part(0))[None]
        except ModelError as error:
            self.failures += [parallel.failure_reason(error)] * draws.n
            return None
        is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        self.failures += ["The draw is so explosive that it overflows."] * int((~is_finite).sum())
        kept = slice(None) if is_finite.all() else is_finite  # a slice saves a copy
        return np.ascontiguousarray(values[kept]), draws.weights[kept]

    def report(self, count: int) -> None:
        """Warn of lost draws, given that `count` succeeded. Raise an error if that is too few."""

    def summarise(self, output: Output, point: Array) -> OutputWithBands:
        """Return `point`, the output at the estimate, with its draws and the requested bands."""
        (values, weights), options = self.values(output, point.size), self.options
        alphas, limits = options.alpha, None
        if options.kind is not None:
            limits = percentile_bands(values, alphas, options.simultaneous, weights, options.n_jobs)
        # The rotations of one model count as a single draw, which errs on the low side.
        independent, accepted = np.concatenate(self.model_weights or [weights]), None
        effective = float(independent.sum() ** 2 / (independent @ independent))  # Kish's formula
        if self.search is not None and self.scheme.is_set:
            accepted = self.search.kept / max(self.search.tried, 1)
            # Warn of uneven weights (the quarter is a judgement), not of a request for few draws.
            if effective < min(_MIN_EFFECTIVE_SIZE, len(values) / 4):
                warn(
                    f"The effective sample is only {effective:.0f} of {len(values)} draws, so "
                    f"medians and bands are unreliable; {100 * accepted:.3g}% of rotations "
                    f"were accepted. Ask for more draws. {self.search.obstacle}".strip(),
                    IdentificationWarning,
                )
        weights, failed = weights / weights.sum(), len(self.failures)
        return OutputWithBands(
            point, limits, values, weights, failed, self.bias_corrected, accepted, effective
        )


class RotationBands(BandSource):
    """Percentile bands over the admissible rotations at the estimate, without sampling error."""

    phrase = "over {} admissible rotations, without sampling error"

    def batches(self) -> Iterator[Draws]:
        self.search = self.scheme.search
        yield self.admitted

    def report(self, count: int) -> None:
        if count < min(_MIN_EFFECTIVE_SIZE, self.options.draws) and self.search is not None:
            warn(
                f"Only {count} of {self.search.tried:,} rotations meet the restrictions, which is "
                f"too small an effective sample for medians and bands. {self.search.obstacle}",
                IdentificationWarning,
            )


# The step of the central differences, in standard errors: a judgement, between truncation error
# (the step squared) and rounding error.
_DELTA_STEP = 1e-4


class DeltaBands(BandSource):
    """Normal bands, from the output's numerical Jacobian with respect to the parameters."""

    phrase = "by the delta method"

    def summarise(self, output: Output, point: Array) -> OutputWithBands:
        """Return `point` with normal bands, centred at the bias-corrected estimate if requested."""
        estimation, options = self.applied.estimation, self.options

        def output_at(points: Array) -> Array:
            draws = Draws.of(self.scheme.shock_size, points)
            draws = draws._replace(impact=self.scheme.impact(draws))
            if output.is_vectorised:
                return output(draws)
            return np.array([output(draws.part(i)) for i in range(len(points))])

        centre, factor = estimation.unbiased() if options.bias_correct else (estimation.params, 1.0)
        axes = estimation.errors.axes(lambda row: output_at(row[None]), centre, point.size)
        steps = _DELTA_STEP * axes.T  # one row for each independent estimation error
        jacobian = np.empty((len(steps), *point.shape))
        for chunk in chunks(len(steps), 2 * point.size):
            up, down = np.split(output_at(centre + np.vstack([steps[chunk], -steps[chunk]])), 2)
            jacobian[chunk] = (up - down) * (factor / (2 * _DELTA_STEP))
        jacobian, middle = np.moveaxis(jacobian, 0, -1), output_at(centre[None])[0]
        limits = {a: delta_bands(middle, jacobian, a, options.simultaneous) for a in options.alpha}
        if output.is_share:
            for band in limits.values():
                band.lower[:], band.upper[:] = band.lower.clip(0, 1), band.upper.clip(0, 1)
        return OutputWithBands(point, limits)
