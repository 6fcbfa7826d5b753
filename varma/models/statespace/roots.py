"""Decide whether to use the low-rank Kalman filter, and compute the square roots that start it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from varma._linalg import unit_scale
from varma._types import Array
from varma.models.statespace.system import System

# With n states whose covariance has rank r, a row costs the low-rank filter about 6 n r^2
# operations, and the ordinary filter 2 n^3. The low-rank one is used from this many states on, if r
# / n and the share of missing values, which raise the rank, are within the second limit. Both
# limits are judgements.
_LOW_RANK_MIN_STATES, _LOW_RANK_MAX_SHARE = 24, 1 / 3


class Roots(NamedTuple):
    """The arguments of `LowRankFilter.start`. A square root R is (rank, n), with R' R = cov."""

    first: Array  # the square root of the initial covariance
    noise: Array  # the square root of the state noise, or of sigma if the volatility changes
    least: Array  # for each state, the variance against which rounding errors are judged

    @classmethod
    def of(cls, system: System, cov: Array, y: Array) -> "Roots | None":
        """Return the square roots for filtering y from the initial covariance `cov`.

        Return None if the low-rank filter does not apply, or the ordinary one would be faster.
        """
        n, volatility = len(cov), system.volatility
        if n < _LOW_RANK_MIN_STATES or system.obs_cov.any():
            return None
        is_missing = np.isnan(y)
        is_missing = is_missing[:, ~is_missing.all(axis=0)]  # ignore series that are never observed
        if is_missing.sum() >= _LOW_RANK_MAX_SHARE * is_missing.size:
            return None
        initial_root = _pivoted_cholesky(cov)
        if initial_root is None or len(initial_root) > _LOW_RANK_MAX_SHARE * n:
            return None
        noise_root = _pivoted_cholesky(
            system.state_noise if volatility is None else volatility.sigma
        )
        if noise_root is None:
            return None
        state_noise_root = noise_root if volatility is None else noise_root @ volatility.loadings.T
        return cls(
            initial_root, noise_root, _first_impact_variances(system.transition, state_noise_root)
        )


def _pivoted_cholesky(cov: Array) -> Array | None:
    """Return R (rank, n) with R' R = cov, or None if cov is zero or indefinite beyond rounding."""
    scale = unit_scale(cov)
    correlation = cov / scale / scale[:, None]
    factor, order, rank, _ = dpstrf(correlation)
    root = np.zeros((rank, len(cov)))
    root[:, order - 1] = np.triu(factor[:rank])
    is_exact = abs(root.T @ root - correlation).max() < 4 * len(cov) * np.finfo(float).eps
    return root * scale if rank and is_exact else None


def _first_impact_variances(transition: Array, noise_root: Array) -> Array:
    """Return the variance that one period's noise gives each state when it first reaches it.

    It is zero for a state that the noise does not reach.
    """
    variances = np.zeros(len(transition))
    while (reached := (variances == 0) & noise_root.any(axis=0)).any():
        variances[reached] = (noise_root[:, reached] ** 2).sum(axis=0) + np.finfo(float).tiny
        noise_root = noise_root @ transition.T
    return variances
