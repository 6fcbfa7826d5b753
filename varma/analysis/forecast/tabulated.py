"""Distributions that have no closed form, as tables of their quantiles."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import boxcox, inv_boxcox, ndtr, ndtri

from varma._checks import frozen
from varma._types import Array

# A table has the quantiles at the probabilities Phi(z) for these normal scores z. It ends at 0.06%
# and 99.94%, beyond which so few draws fall that extrapolation is the more accurate.
_PER_UNIT = 20
SCORES = np.arange(-65, 66) / _PER_UNIT
# The least number of antithetic pairs in `matched_normal`; a judgement of accuracy against time.
_PAIRS = 2048


class QuantileTable(NamedTuple):
    """Distributions given by their quantiles (scores, rows, m) at the probabilities Phi(SCORES).

    Within the table, the quantile is linear in the normal score z. At d units of z beyond an end it
    is end + slope (exp(rate d) - 1) / rate, which also passes through the quantiles one and two
    units inside. That tail is exact for normal and log-normal distributions, and follows a t tail
    closely. `cdf` is the inverse of `quantiles`.
    """

    values: Array

    def _tails(self) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield the sign, end, slope and rate of the lower tail, and then of the upper one."""
        for sign in (-1, 1):
            end, middle, inner = self.values[:: -sign * _PER_UNIT][:3]
            rate = np.nan_to_num(np.log((end - middle) / (middle - inner)), posinf=0, neginf=0)
            yield sign, end, abs(end - middle) / -boxcox(1 / np.e, rate), rate

    def quantiles(self, probabilities: Array) -> Array:
        """Return the quantiles at n probabilities, as (n, rows, m)."""
        z = ndtri(probabilities)
        position = np.interp(z, SCORES, np.arange(len(SCORES)))
        with np.errstate(all="ignore"):  # a known value has no tails
            quantiles = _interpolate(self.values, position)
            for sign, end, slope, rate in self._tails():
                beyond = sign * z[:, None, None] - SCORES[-1]
                tail = end + sign * slope * boxcox(np.exp(beyond), rate)
                quantiles = np.where(beyond > 0, tail, quantiles)
        return quantiles

    def cdf(self, x: Array) -> Array:
        """Return P(X <= x) as (rows, m), for x that broadcasts to that shape."""
        below = np.clip((self.values <= x).sum(axis=0) - 1, 0, len(SCORES) - 2)
        low, high = np.take_along_axis(self.values, np.array([below, below + 1]), axis=0)
        with np.errstate(all="ignore"):
            z = SCORES[below] + (x - low) / (high - low) / _PER_UNIT
            for sign, end, slope, rate in self._tails():
                # NaN means that x lies outside the support, which ends if the rate is negative.
                beyond = np.log(inv_boxcox(abs(x - end) / slope, rate))
                tail = sign * (SCORES[-1] + np.nan_to_num(beyond, nan=np.inf))
                z = np.where(x >= end if sign > 0 else x < end, tail, z)
        return ndtr(z)


class Tabulated:
    """Tabulated predictive distributions (rows, m), with the members of `Predictive` for results.

    `moments` returns the means and standard deviations, and `quantiles` the values of a
    `QuantileTable`. Each is called on first use.
    """

    def __init__(self, moments: Callable[[], Array], quantiles: Callable[[], Array]) -> None:
        self._compute_moments, self._compute_quantiles = moments, quantiles

    @cached_property
    def _moments(self) -> Array:
        return self._compute_moments()

    @cached_property
    def _table(self) -> QuantileTable:
        return QuantileTable(self._compute_quantiles())

    @property
    def mean(self) -> Array:
        """The expected values."""
        return self._moments[0]

    @property
    def stderr(self) -> Array:
        """The standard deviations."""
        return self._moments[1]

    @property
    def median(self) -> Array:
        """The 50% quantiles."""
        return self.quantile(0.5)

    def quantile(self, probability: float) -> Array:
        """Return the values that leave this probability below them."""
        return self._table.quantiles(np.array([probability]))[0]

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """Return the limits of the equal-tailed intervals of coverage 1 - alpha."""
        return self.quantile(alpha / 2), self.quantile(1 - alpha / 2)

    def cdf(self, levels: Array) -> Array:
        """Return P(X <= level), for one level for each series."""
        return self._table.cdf(levels)


def empirical(draws: Array, symmetric: bool = False) -> Array:
    """Return the quantiles (scores, ...) of draws (..., paths), and overwrite the draws.

    With `symmetric`, each draw counts with both signs. Draw i of n in order stands at the
    probability (i - 1/3) / (n + 1/3), which makes the quantiles about median-unbiased.
    """
    probabilities, count = ndtr(SCORES), draws.shape[-1]
    if symmetric:
        probabilities = 1 - 2 * ndtr(-abs(SCORES))
        np.abs(draws, out=draws)
    draws.sort()
    position = np.clip(probabilities * (count + 1 / 3) - 2 / 3, 0, count - 1)
    quantiles = _interpolate(np.moveaxis(draws, -1, 0), position)
    return (quantiles.T * np.sign(SCORES)).T if symmetric else quantiles


@lru_cache(maxsize=4)
def matched_normal(rows: int) -> Array:
    """Return fixed antithetic normal draws (rows, paths) whose sample covariance is exactly I."""
    half: Array = np.random.default_rng(0).standard_normal((rows, max(_PAIRS, 4 * rows)))
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return frozen(np.hstack([half, -half]))


def controlled(draws: Array, normal: Array) -> Array:
    """Return the quantiles (scores, rows) of draws (rows, paths) made from `matched_normal` ones.

    Their regression on `normal` is a control variate: it is normal, so each order statistic gets
    the normal score of the control's (Hesterberg and Nelson, 1998). That is exact for a monotone
    function of a linear one, such as the growth rate of a series that is modelled in logs.
    """
    coefficients = np.nan_to_num(draws) @ normal.T / normal.shape[1]
    sds = np.linalg.norm(coefficients, axis=1)
    controls = np.sort(coefficients @ normal) / np.where(sds > 0, sds, 1)[:, None]
    # Without its linear part a row is nearly flat, also at scores beyond the most extreme draw.
    rows = zip(controls, np.sort(draws), sds, strict=True)
    return np.array([sd * SCORES + np.interp(SCORES, z, row - sd * z) for z, row, sd in rows]).T


def _interpolate(values: Array, positions: Array) -> Array:
    """Interpolate linearly along the first axis, at fractional indices."""
    low, high = values[np.floor(positions).astype(int)], values[np.ceil(positions).astype(int)]
    return low + (positions % 1 * (high - low).T).T
