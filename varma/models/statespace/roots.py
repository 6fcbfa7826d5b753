"""The roots with which the kernel `low_rank` starts, for the systems that it suits."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from varma._types import Array
from varma.models.linalg import unit_scale
from varma.models.statespace.system import System

# A row costs about 6 n r^2 operations for n states of rank r, and 2 n^3 without the roots. They pay
# for a state that is not tiny, while the rank and the gaps, which raise it, stay below this share.
_FEWEST_STATES, _THIN = 24, 1 / 3


class Roots(NamedTuple):
    """The arguments of `LowRankFilter.start`."""

    first: Array
    noise: Array
    least: Array

    @classmethod
    def of(cls, system: System, cov: Array, y: Array) -> "Roots | None":
        """For the initial covariance `cov`. None if the plain filter does better."""
        n, volatility = len(cov), system.volatility
        if n < _FEWEST_STATES or system.obs_cov.any():
            return None
        gaps = np.isnan(y)
        gaps = gaps[:, ~gaps.all(axis=0)]  # a process may have series that it only reports
        if gaps.sum() >= _THIN * gaps.size:
            return None
        first = _root(cov)
        if first is None or len(first) > _THIN * n:
            return None
        noise = _root(system.state_noise if volatility is None else volatility.sigma)
        if noise is None:
            return None
        of_state = noise if volatility is None else noise @ volatility.loadings.T
        return cls(first, noise, _first_variances(system.transition, of_state))


def _root(cov: Array) -> Array | None:
    """R (rank, n) with R' R = cov. None if cov is zero, or indefinite beyond rounding."""
    scale = unit_scale(cov)
    correlation = cov / scale / scale[:, None]
    factor, order, rank, _ = dpstrf(correlation)
    root = np.zeros((rank, len(cov)))
    root[:, order - 1] = np.triu(factor[:rank])
    is_exact = abs(root.T @ root - correlation).max() < 4 * len(cov) * np.finfo(float).eps
    return root * scale if rank and is_exact else None


def _first_variances(transition: Array, noise_root: Array) -> Array:
    """What one row's noise gives each state when it first reaches it."""
    found = np.zeros(len(transition))
    while (reached := (found == 0) & noise_root.any(axis=0)).any():
        found[reached] = (noise_root[:, reached] ** 2).sum(axis=0) + np.finfo(float).tiny
        noise_root = noise_root @ transition.T
    return found
