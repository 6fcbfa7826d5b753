"""Second moments of a reduced form (ar, ma, sigma), and the Durbin-Levinson-Whittle recursion."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._checks import few_states
from varma._linalg import stationary_cov, symmetric
from varma._types import Array, ComplexArray
from varma.models.reduced import Reduced

# The most impulse response entries to sum for autocovariances: 32 MB, a judgement.
_MAX_SUMMED_RESPONSES = 4_000_000


def innovation_form(ar: Array, ma: Array) -> tuple[Array, Array]:
    """Return A and K of the innovations form x_{t+1} = A x_t + K u_t, w_t = x_t[:m] + u_t.

    The state has max(p, q, 1) blocks of m. Block i of x_t is what the values and errors before t
    contribute to the model's equation at t + i.
    """
    r = max(len(ar), len(ma), 1)
    ar = polynomials.padded(ar, r)
    return polynomials.companion(ar), (ar + polynomials.padded(ma, r)).reshape(-1, ar.shape[1])


def presample_cov(ar: Array, ma: Array, sigma: Array) -> Array:
    """Return the stationary covariance of the state x_t of `innovation_form`."""
    transition, gain = innovation_form(ar, ma)
    few_states(len(transition))
    return stationary_cov(transition, gain @ sigma @ gain.T)


def autocovariances(ar: Array, ma: Array, sigma: Array, lags: int) -> Array:
    """Return Gamma_k = E w_{t+k} w_t' for k = 0..lags, by solving a Lyapunov equation.

    With A and K of `innovation_form`, the state's covariance P and C = (I, 0, ..., 0):

        Gamma_0 = C P C' + sigma,    Gamma_k = C A^(k-1) (A P C' + K sigma)
    """
    m = len(sigma)
    transition, gain = innovation_form(ar, ma)
    cov = presample_cov(ar, ma, sigma)
    lead = (transition @ cov[:, :m] + gain @ sigma).T.reshape(m, -1, m)
    later = polynomials.filter_rows(ar, ma[:0], np.zeros((m, lags, m)), lead)
    return np.concatenate([(cov[:m, :m] + sigma)[None], later.transpose(1, 2, 0)])


def summed_autocovariances(model: Reduced, lags: int) -> Array:
    """Return the autocovariances for k = 0..lags as Gamma_k = sum_j Psi_{j+k} sigma Psi_j'.

    This stays accurate where many AR roots cluster, and powers of the companion matrix lose every
    digit. If the impulse responses die out too slowly, it falls back on `autocovariances`.
    """
    (ar, ma, sigma), steps = model, 64
    m, n_summed = len(sigma), max(len(ar), len(ma)) + 1
    # Double the horizon until its second half adds less than rounding error to every variance.
    while (steps := 2 * max(steps, n_summed)) * m * m <= _MAX_SUMMED_RESPONSES:
        psi = np.ascontiguousarray(model.responses(steps, model.chol).swapaxes(0, 1))
        early, late = ((half**2).sum(axis=(1, 2)) for half in np.array_split(psi, 2, axis=1))
        if (late <= 1e-18 * early).all():
            break
    else:
        return autocovariances(*model, lags)
    psi, autocov = psi.reshape(m, -1), np.zeros((m, max(n_summed, lags + 1), m))
    for k in range(n_summed):
        autocov[:, k] = psi[:, : psi.shape[1] - k * m] @ psi[:, k * m :].T
    # Later lags follow the AR recursion. Apply a(L) to the first lags, then a(L)^-1 to all.
    autocov[:, :n_summed] = polynomials.filter_rows(ar[:0], -ar, autocov[:, :n_summed])
    return np.ascontiguousarray(
        polynomials.filter_rows(ar, ar[:0], autocov).transpose(1, 2, 0)[: lags + 1]
    )


def correlations(autocov: Array) -> Array:
    """Return the autocorrelations for (lags + 1, m, m) autocovariances that start at lag 0."""
    scale = np.sqrt(np.diagonal(autocov[0]))
    return autocov / scale / scale[:, None]


class LinearPredictor(NamedTuple):
    """The best linear predictor of w_t from its last k values."""

    ar: Array  # (k, m, m)
    sigma: Array  # the covariance of its errors
    partial_autocorr: Array  # at lag k
    backward_cov: Array  # the error covariance of predicting w_t from its next k values


def whittle(autocov: Array) -> Iterator[LinearPredictor]:
    """Yield the predictors from 0, 1, ... lags, by the multivariate Durbin-Levinson recursion."""
    forward = backward = autocov[:0]
    forward_cov = backward_cov = autocov[0]
    yield LinearPredictor(forward, forward_cov, correlations(autocov[:1])[0], backward_cov)
    for k in range(1, len(autocov)):
        delta = autocov[k] - (forward @ autocov[k - 1 : 0 : -1]).sum(axis=0)
        partial = delta / np.sqrt(np.outer(np.diagonal(forward_cov), np.diagonal(backward_cov)))
        new_forward = np.linalg.solve(backward_cov, delta.T).T
        new_backward = np.linalg.solve(forward_cov, delta).T
        forward, backward = extend(forward, backward, new_forward, new_backward)
        forward_cov = symmetric(forward_cov - new_forward @ delta.T)
        backward_cov = symmetric(backward_cov - new_backward @ delta)
        yield LinearPredictor(forward, forward_cov, partial, backward_cov)


def extend(
    forward: Array, backward: Array, new_forward: Array, new_backward: Array
) -> tuple[Array, Array]:
    """Return the forward and backward predictors' coefficients with one more lag.

    This is one step of Whittle's recursion, given the coefficient of the new lag in each.
    """
    return (
        np.concatenate([forward - new_forward @ backward[::-1], new_forward[None]]),
        np.concatenate([backward - new_backward @ forward[::-1], new_backward[None]]),
    )


def partial_correlations(autocov: Array) -> Array:
    """Return corr(w_{t+k}, w_t) given the values between, for each lag k of `autocov`."""
    return np.array([step.partial_autocorr for step in whittle(autocov)])


def sample_autocovariances(w: Array, lags: int) -> Array:
    """Return sum_t w_{t+k} w_t' / T for k = 0..lags. The data w (T, m) must be centred."""
    n = len(w)
    return np.array([w[k:].T @ w[: n - k] for k in range(lags + 1)]) / n


def spectrum(model: Reduced, frequencies: Array) -> ComplexArray:
    """Return the spectral densities k(z) sigma k(z)* / (2 pi), for k = a^-1 b and z = e^-iw."""
    z = np.exp(-1j * frequencies)
    factor = np.linalg.solve(
        polynomials.evaluate(model.ar, z), polynomials.evaluate(-model.ma, z) @ model.chol
    )
    return factor @ factor.conj().transpose(0, 2, 1) / (2 * np.pi)


def variance_shares(psi: Array, sigma: Array, impact: Array) -> Array:
    """Return each shock's share in the forecast error variance: (..., horizons, m, k).

    psi (..., horizons, m, m) are the responses to unit prediction errors, and `impact` (..., m, k)
    is the impact matrix of uncorrelated shocks with unit variance.
    """
    rows = psi.reshape(*psi.shape[:-3], -1, psi.shape[-1])
    totals = np.einsum("...i,...i", rows @ sigma, rows).reshape(psi.shape[:-1]).cumsum(axis=-2)
    parts = (rows @ impact).reshape(*psi.shape[:-1], -1) ** 2
    return parts.cumsum(axis=-3) / totals[..., None]
