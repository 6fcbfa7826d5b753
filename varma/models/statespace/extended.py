"""The state space form of a VARMA model whose state holds its lags and its forecasts."""

from collections.abc import Hashable, Sequence

import numpy as np

from varma import _polynomials as polynomials
from varma._checks import few_states
from varma._linalg import stationary_cov, symmetric
from varma._types import Array
from varma.models import moments
from varma.models.reduced import Reduced
from varma.statespace.system import System


def extended_system(
    ar: Array, ma: Array, sigma: Array, horizon: int = 0, lags: int = 0, stationary: bool = True
) -> tuple[System, Array]:
    """Return the state space system of a zero-mean VARMA, and its (states, m) selection matrix.

    The state is (w_{t-lags}, ..., w_t, w_{t+1|t}, ..., w_{t+r-1|t}), r = max(p, q+1, horizon+1).
    The transition shifts the blocks up and ends in the block row (..., Phi_2, Phi_1) of AR
    coefficients. The errors enter through (0, ..., 0, I, Psi_1, ..., Psi_{r-1}), and the design
    picks w_t. The first state has the stationary distribution if `stationary`; otherwise presample
    values are zero.
    """
    m = len(sigma)
    ahead = max(len(ar), len(ma) + 1, horizon + 1)
    blocks = lags + ahead
    n = m * blocks
    few_states(n)
    transition = np.eye(n, k=m)
    transition[-m:] = polynomials.padded(ar, blocks)[::-1].transpose(1, 0, 2).reshape(m, n)
    psi = polynomials.impulse_responses(ar, ma, ahead - 1)
    selection = np.vstack([np.zeros((m * lags, m)), *psi])
    cov = noise = symmetric(selection @ sigma @ selection.T)
    if stationary:
        cov = _state_cov_from_autocovariances(
            moments.autocovariances(ar, ma, sigma, blocks - 1), psi, sigma
        )
        variances = np.diagonal(cov).reshape(blocks, m)
        if (variances > 1e6 * np.diagonal(sigma)).any() or (variances < 1e-5 * variances[0]).any():
            # That recursion subtracts covariances. It loses its digits near a repeated unit root,
            # or for a forecast that hardly varies. Both thresholds are judgements.
            cov = stationary_cov(transition, noise)
    design = np.eye(m, n, k=m * lags)
    zero = np.zeros(n)
    no_states = np.zeros(n, dtype=bool)
    system = System(
        transition, design, noise, 0 * sigma, zero, zero[:m], zero, cov, no_states, no_states
    )
    return system, selection


def summed_cov(model: Reduced, states: int, lags: int) -> Array:
    """Return the stationary covariance of the state of `extended_system`, from impulse responses.

    This stays accurate for a model whose AR roots cluster. `states` is the length of the state.
    """
    blocks = states // len(model.sigma)
    psi = polynomials.impulse_responses(model.ar, model.ma, blocks - lags - 1)
    autocov = moments.summed_autocovariances(model, blocks - 1)
    return _state_cov_from_autocovariances(autocov, psi, model.sigma)


def state_names(names: Sequence[Hashable], states: int, lags: int) -> list[str]:
    """Return the names of the extended state's entries, such as gdp[t-1], gdp[t] and gdp[t+1|t]."""
    leads = range(-lags, states // len(names) - lags)
    dates = [f"t+{k}|t" if k > 0 else f"t{k}" if k else "t" for k in leads]
    return [f"{name}[{date}]" for date in dates for name in names]


def _state_cov_from_autocovariances(autocov: Array, psi: Array, sigma: Array) -> Array:
    """Return the stationary covariance Omega of the extended state, from autocovariances Gamma.

    With the blocks numbered so that w_t is block 0, for i >= j:

        Omega(i, j) = Gamma(i - j)                                     for j <= 0
        Omega(i, j) = Omega(i-1, j-1) - Psi_{i-1} sigma Psi_{j-1}'     for j >= 1
    """
    blocks, m, _ = autocov.shape
    lags = blocks - len(psi)
    omega = np.empty((blocks, blocks, m, m))
    for j in range(blocks):
        if j <= lags:
            omega[j:, j] = autocov[: blocks - j]
        else:
            revision_cov = psi[j - lags - 1 : -1] @ sigma @ psi[j - lags - 1].T
            omega[j:, j] = omega[j - 1 : -1, j - 1] - revision_cov
        omega[j, j + 1 :] = omega[j + 1 :, j].transpose(0, 2, 1)
    return symmetric(omega.transpose(0, 2, 1, 3).reshape(blocks * m, -1))
