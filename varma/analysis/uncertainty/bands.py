"""Pointwise and simultaneous confidence bands, from a Jacobian or from draws."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import ArgumentError
from varma._linalg import square_root
from varma._types import Array, Seed
from varma.analysis.quantiles import Ordered

# The number of values that are processed together: 0.8 MB, a judgement of what fits in the cache.
CHUNK_VALUES = 100_000


class BandOptions(NamedTuple):
    """The arguments for bands that `Fit.irf` and `Fit.fevd` share. `kind` is their `bands`."""

    kind: str | None
    rng: Seed
    alpha: Any  # a significance level, or several for nested bands
    simultaneous: bool = False
    draws: int = 1000
    resample: str = "residual"
    block: int | None = None
    bias_correct: bool = True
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
    """Split `count` items of `size` values each into slices of about CHUNK_VALUES values."""
    step = max(1, CHUNK_VALUES // size)
    return [slice(first, first + step) for first in range(0, count, step)]


def delta_bands(point: Array, jacobian: Array, alpha: float, simultaneous: bool) -> Bands:
    """Return normal bands around `point` (steps, ...), by the delta method.

    `jacobian` (steps, ..., k) is with respect to k independent estimation errors of unit variance.
    A simultaneous (sup-t) band covers all the steps of a path with probability 1 - alpha.
    """
    stderr = np.sqrt(np.einsum("...i,...i", jacobian, jacobian))
    width: float | Array = float(ndtri(1 - alpha / 2))
    if simultaneous:
        # The seed is fixed, since the draws only serve to integrate a normal distribution. With
        # 20,000, a coverage of 95% has a standard error of 0.15%.
        normal = np.random.default_rng(0).standard_normal((len(jacobian), 20_000))
        is_random = stderr > 1e-9 * stderr.max(axis=0)  # the rest is rounding error
        scaled = jacobian / np.where(is_random, stderr, np.inf)[..., None]
        paths = scaled.reshape(len(scaled), -1, jacobian.shape[-1]).transpose(1, 0, 2)
        roots = (square_root(path @ path.T) for path in paths)
        widths = [np.quantile(abs(root @ normal).max(axis=0), 1 - alpha) for root in roots]
        width = np.maximum(np.reshape(widths, point.shape[1:]), width)
    return Bands(point - width * stderr, point + width * stderr, stderr)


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
    paths = draws.reshape(*draws.shape[:2], -1)
    parts = [paths[..., chunk] for chunk in chunks(paths.shape[2], paths[..., 0].size)]
    task = partial(_stderr_and_limits, alphas, simultaneous, weights)
    results = parallel.on_threads(task, parts, n_jobs)
    stderr, *limits = np.concatenate(results, axis=-1).reshape(-1, *draws.shape[1:])
    return {a: Bands(limits[2 * i], limits[2 * i + 1], stderr) for i, a in enumerate(alphas)}


def _stderr_and_limits(
    alphas: Sequence[float], simultaneous: bool, weights: Array, paths: Array
) -> Array:
    """Stack the standard deviation of paths (draws, steps, n), and both limits for each alpha."""
    paths = np.ascontiguousarray(np.moveaxis(paths, 0, -1))
    ordered, probabilities = Ordered.of(paths, weights), weights / weights.sum()
    tails: list[Any] = [alpha / 2 for alpha in alphas]
    if simultaneous:
        # A path's depth is its smallest tail probability over the steps at which the draws differ.
        cdf = np.empty(paths.shape)
        np.put_along_axis(cdf, paths.argsort(), ordered.places, axis=-1)
        varies = np.ptp(paths, axis=-1, keepdims=True) > 0
        depths = Ordered.of(np.where(varies, np.minimum(cdf, 1 - cdf), 0.5).min(axis=0), weights)
        tails = [np.minimum(depths.quantile(alpha), alpha / 2) for alpha in alphas]
    paths = paths - (paths @ probabilities)[..., None]
    limits = (ordered.quantile(level) for tail in tails for level in (tail, 1 - tail))
    return np.array([np.sqrt(paths**2 @ probabilities), *limits])
