"""Confidence bands for a function of the estimates, whose first axis is the step."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Seed


class BandOptions(NamedTuple):
    """The keywords that `Fit.irf` and `Fit.fevd` share."""

    kind: str | None
    rng: Seed
    alpha: Any  # one, or several for nested bands
    simultaneous: bool
    draws: int
    resample: str
    block: int | None
    bias_correct: bool
    n_jobs: int | None
    progress: bool


class Bands(NamedTuple):
    """Limits and standard errors, shaped like the function."""

    lower: Array
    upper: Array
    stderr: Array

    def joined(self, other: "Bands") -> "Bands":
        """The narrowest limits that hold both."""
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return Bands(lower, upper, self.stderr)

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
    stderr = np.sqrt((slopes**2).sum(axis=-1))
    width: float | Array = float(ndtri(1 - alpha / 2))
    if simultaneous:
        # A fixed seed: this is the numerical integration of a normal law, not a random result.
        normal = np.random.default_rng(0).standard_normal((slopes.shape[-1], 20_000))
        scaled = slopes / _nonzero(stderr)[..., None]
        paths = scaled.reshape(len(scaled), -1, slopes.shape[-1]).transpose(1, 0, 2)
        widths = [np.quantile(abs(path @ normal).max(axis=0), 1 - alpha) for path in paths]
        width = np.maximum(np.reshape(widths, point.shape[1:]), width)
    return Bands(point - width * stderr, point + width * stderr, stderr)


def percentile(draws: Array, alpha: float, simultaneous: bool) -> Bands:
    """Quantiles of the draws. For a simultaneous band they widen until they hold whole paths."""
    # The order statistics (draws + 1) alpha / 2; NumPy's default would be too narrow for few draws.
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    if simultaneous:
        # A path's depth is how near it ever comes to either end of the draws; ties count as deep.
        ordered, count = np.sort(draws, axis=0), len(draws)
        ranks = draws.argsort(axis=0).argsort(axis=0)
        from_ends = np.minimum(ranks, count - 1 - ranks)
        depth = np.where(np.ptp(draws, axis=0) > 0, from_ends, count).min(axis=1)
        cut = np.minimum(np.quantile(depth, alpha, axis=0, method="lower"), (count - 1) // 2)
        cut = np.broadcast_to(cut, draws.shape[1:])[None]
        lower = np.minimum(lower, np.take_along_axis(ordered, cut, axis=0)[0])
        upper = np.maximum(upper, np.take_along_axis(ordered, count - 1 - cut, axis=0)[0])
    return Bands(lower, upper, draws.std(axis=0))


def _nonzero(stderr: Array) -> Array:
    return np.where(stderr > 1e-9 * stderr.max(axis=0), stderr, np.inf)
