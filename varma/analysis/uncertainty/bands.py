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


def percentile(
    draws: Array, alpha: float, simultaneous: bool, weights: Array | None = None
) -> Bands:
    """Quantiles of the draws. For a simultaneous band they widen until they hold whole paths."""
    weights = np.ones(len(draws)) if weights is None else weights
    ordered = Ordered.of(draws, weights)
    share: Array | float = alpha / 2
    if simultaneous:
        # A path's depth is how near it ever comes to either end of the draws; ties count as deep.
        places = np.empty(draws.shape)
        np.put_along_axis(places, draws.argsort(axis=0), ordered.places, axis=0)
        depth = np.where(np.ptp(draws, axis=0) > 0, np.minimum(places, 1 - places), 0.5).min(axis=1)
        share = np.minimum(Ordered.of(depth, weights).quantile(alpha), share)
    mean = np.average(draws, axis=0, weights=weights)
    stderr = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
    return Bands(ordered.quantile(share), ordered.quantile(1 - share), stderr)


class Ordered(NamedTuple):
    """Draws sorted along their first axis, and the share of the law that lies below each."""

    values: Array
    places: Array

    @classmethod
    def of(cls, draws: Array, weights: Array) -> "Ordered":
        """With equal weights, draw i of n stands at i / (n + 1), which is its expected place."""
        if np.ptp(weights):
            order = draws.argsort(axis=0)
            values, shares = (
                np.take_along_axis(draws, order, axis=0),
                weights[order] / weights.mean(),
            )
        else:
            values, shares = np.sort(draws, axis=0), np.ones((len(draws), *(1,) * (draws.ndim - 1)))
        places = (shares.cumsum(axis=0) + (1 - shares) / 2) / (len(draws) + 1)
        return cls(values, np.broadcast_to(places, draws.shape))

    def quantile(self, share: Array | float) -> Array:
        """Linear between the draws, and no further out than the first and the last."""
        above = (self.places <= share).sum(axis=0, keepdims=True)
        pair = np.concatenate([above - 1, above]).clip(0, len(self.values) - 1)
        (low, high), (left, right) = (np.take_along_axis(one, pair, axis=0) for one in self)
        return low + (high - low) * (share - left) / np.where(right > left, right - left, np.inf)


def _nonzero(stderr: Array) -> Array:
    return np.where(stderr > 1e-9 * stderr.max(axis=0), stderr, np.inf)
