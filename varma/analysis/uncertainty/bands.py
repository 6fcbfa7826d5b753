"""Confidence bands for a function of the estimates, whose first axis is the step."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Seed
from varma.analysis import runner
from varma.analysis.quantiles import Ordered
from varma.models.linalg import square_root

# The numbers that are sorted together, which then stay in the cache.
_AT_ONCE = 100_000


class BandOptions(NamedTuple):
    """The keywords that `Fit.irf` and `Fit.fevd` share."""

    kind: str | None
    rng: Seed
    alpha: Any  # one, or several for nested bands
    simultaneous: bool = False
    draws: int = 1000
    resample: str = "residual"
    block: int | None = None
    bias_correct: bool = True
    n_jobs: int | None = None
    progress: bool = True


class Bands(NamedTuple):
    """Limits and standard errors, shaped like the function."""

    lower: Array
    upper: Array
    stderr: Array

    def within(self, low: float, high: float) -> "Bands":
        """Cut off at these limits."""
        return Bands(self.lower.clip(low, high), self.upper.clip(low, high), self.stderr)

    def signed(self, sign: Array) -> "Bands":
        """Those of the function times +1 or -1: where it is turned, the limits change places."""
        one, other = sign * self.lower + 0.0, sign * self.upper + 0.0
        return Bands(np.minimum(one, other), np.maximum(one, other), self.stderr)


def alphas(alpha: Any) -> list[float]:
    """One share that a band leaves out, or several: the widest band's first."""
    given = list(alpha) if isinstance(alpha, list | tuple) or np.ndim(alpha) else [alpha]
    if not given:
        raise ArgumentError("alpha is empty. Give 0.05 for a 95% band, or (0.32, 0.1) for two.")
    return sorted({check.significance(one) for one in given})


def delta(point: Array, slopes: Array, alpha: float, simultaneous: bool) -> Bands:
    """Normal limits, from the function's slopes along independent standard errors (last axis).

    A simultaneous band covers a whole path at once (sup-t).
    """
    stderr = np.sqrt(np.einsum("...i,...i", slopes, slopes))
    width: float | Array = float(ndtri(1 - alpha / 2))
    if simultaneous:
        # A fixed seed: this is the numerical integration of a normal law, not a random result.
        normal = np.random.default_rng(0).standard_normal((len(slopes), 20_000))
        scaled = slopes / _nonzero(stderr)[..., None]
        paths = scaled.reshape(len(scaled), -1, slopes.shape[-1]).transpose(1, 0, 2)
        roots = (square_root(path @ path.T) for path in paths)
        widths = [np.quantile(abs(root @ normal).max(axis=0), 1 - alpha) for root in roots]
        width = np.maximum(np.reshape(widths, point.shape[1:]), width)
    return Bands(point - width * stderr, point + width * stderr, stderr)


def percentiles(
    draws: Array,
    alphas: Sequence[float],
    simultaneous: bool = False,
    weights: Array | None = None,
    n_jobs: int | None = None,
) -> dict[float, Bands]:
    """Quantiles of the draws. For a simultaneous band they widen until they hold whole paths."""
    weights = np.ones(len(draws)) if weights is None else weights
    paths = draws.reshape(*draws.shape[:2], -1)
    step = max(1, _AT_ONCE // paths[..., 0].size)
    parts = [paths[..., first : first + step] for first in range(0, paths.shape[2], step)]
    found = runner.on_threads(partial(_limits, alphas, simultaneous, weights), parts, n_jobs)
    stderr, *limits = np.concatenate(found, axis=-1).reshape(-1, *draws.shape[1:])
    return {a: Bands(limits[2 * i], limits[2 * i + 1], stderr) for i, a in enumerate(alphas)}


def _limits(alphas: Sequence[float], simultaneous: bool, weights: Array, paths: Array) -> Array:
    """For paths (draws, steps, any): their standard deviations, and each band's two limits."""
    paths = np.ascontiguousarray(np.moveaxis(paths, 0, -1))
    ordered, chances = Ordered.of(paths, weights), weights / weights.sum()
    shares: list[Any] = [alpha / 2 for alpha in alphas]
    if simultaneous:
        # A path's depth is how near it ever comes to either end of the draws; ties count as deep.
        places = np.empty(paths.shape)
        np.put_along_axis(places, paths.argsort(), ordered.places, axis=-1)
        varies = np.ptp(paths, axis=-1, keepdims=True) > 0
        depths = Ordered.of(
            np.where(varies, np.minimum(places, 1 - places), 0.5).min(axis=0), weights
        )
        shares = [np.minimum(depths.quantile(alpha), alpha / 2) for alpha in alphas]
    paths = paths - (paths @ chances)[..., None]
    limits = (ordered.quantile(one) for share in shares for one in (share, 1 - share))
    return np.array([np.sqrt(paths**2 @ chances), *limits])


def _nonzero(stderr: Array) -> Array:
    return np.where(stderr > 1e-9 * stderr.max(axis=0), stderr, np.inf)
