"""Second moments of a reduced form (ar, ma, sigma), and Whittle's recursion."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from varma._checks import few_states
from varma._types import Array, ComplexArray
from varma.models import polynomials as poly
from varma.models.linalg import symmetric
from varma.models.lyapunov import stationary_cov
from varma.models.reduced import Reduced

# The most numbers that a sum of responses may take.
_MOST_RESPONSES = 4_000_000


def innovation_form(ar: Array, ma: Array) -> tuple[Array, Array]:
    """A and K of x_{t+1} = A x_t + K u_t, w_t = x_t[:m] + u_t.

    Block i of x_t is what the past adds to the difference equation at t + i.
    """
    r = max(len(ar), len(ma), 1)
    ar = poly.padded(ar, r)
    return poly.companion(ar), (ar + poly.padded(ma, r)).reshape(-1, ar.shape[1])


def presample_cov(ar: Array, ma: Array, sigma: Array) -> Array:
    """The stationary covariance of the state of `innovation_form`."""
    transition, gain = innovation_form(ar, ma)
    few_states(len(transition))
    return stationary_cov(transition, gain @ sigma @ gain.T)


def autocovariances(ar: Array, ma: Array, sigma: Array, lags: int) -> Array:
    """Gamma_0 = C P C' + sigma and Gamma_k = C A^(k-1) (A P C' + K sigma)."""
    m = len(sigma)
    transition, gain = innovation_form(ar, ma)
    cov = presample_cov(ar, ma, sigma)
    lead = (transition @ cov[:, :m] + gain @ sigma).T.reshape(m, -1, m)
    later = poly.filter_rows(ar, ma[:0], np.zeros((m, lags, m)), lead)
    return np.concatenate([(cov[:m, :m] + sigma)[None], later.transpose(1, 2, 0)])


def summed_autocovariances(model: Reduced, lags: int) -> Array:
    """The same from the responses, as sum_j Psi_(j+k) sigma Psi_j', if they die out in time.

    Where many AR roots cluster, powers of the companion matrix lose every digit, and these do not.
    """
    (ar, ma, sigma), steps = model, 64
    m, first = len(sigma), max(len(ar), len(ma)) + 1
    while (steps := 2 * max(steps, first)) * m * m <= _MOST_RESPONSES:
        paths = np.ascontiguousarray(model.responses(steps, model.chol).swapaxes(0, 1))
        early, late = ((half**2).sum(axis=(1, 2)) for half in np.array_split(paths, 2, axis=1))
        if (late <= 1e-18 * early).all():
            break
    else:
        return autocovariances(*model, lags)
    paths, found = paths.reshape(m, -1), np.zeros((m, max(first, lags + 1), m))
    for k in range(first):
        found[:, k] = paths[:, : paths.shape[1] - k * m] @ paths[:, k * m :].T
    # Later ones follow the AR recursion, from the pushes that give the first.
    found[:, :first] = poly.filter_rows(ar[:0], -ar, found[:, :first])
    return np.ascontiguousarray(poly.filter_rows(ar, ar[:0], found).transpose(1, 2, 0)[: lags + 1])


def correlations(autocov: Array) -> Array:
    """Scale autocovariances by the standard deviations."""
    scale = np.sqrt(np.diagonal(autocov[0]))
    return autocov / scale / scale[:, None]


class Projection(NamedTuple):
    """The best linear predictor from a number of lags."""

    ar: Array
    sigma: Array
    partial_autocorr: Array
    backward_cov: Array


def whittle(autocov: Array) -> Iterator[Projection]:
    """The predictors from 0, 1, ... lags, by the multivariate Durbin-Levinson recursion."""
    forward = backward = autocov[:0]
    forward_cov = backward_cov = autocov[0]
    yield Projection(forward, forward_cov, correlations(autocov[:1])[0], backward_cov)
    for k in range(1, len(autocov)):
        delta = autocov[k] - (forward @ autocov[k - 1 : 0 : -1]).sum(axis=0)
        partial = delta / np.sqrt(np.outer(np.diagonal(forward_cov), np.diagonal(backward_cov)))
        last = np.linalg.solve(backward_cov, delta.T).T
        first = np.linalg.solve(forward_cov, delta).T
        forward, backward = extend(forward, backward, last, first)
        forward_cov = symmetric(forward_cov - last @ delta.T)
        backward_cov = symmetric(backward_cov - first @ delta)
        yield Projection(forward, forward_cov, partial, backward_cov)


def extend(forward: Array, backward: Array, last: Array, first: Array) -> tuple[Array, Array]:
    """The forward and backward predictors from one more lag, given that lag's coefficients."""
    return (
        np.concatenate([forward - last @ backward[::-1], last[None]]),
        np.concatenate([backward - first @ forward[::-1], first[None]]),
    )


def partial_correlations(autocov: Array) -> Array:
    """corr(w_{t+k}, w_t), given the rows between them."""
    return np.array([step.partial_autocorr for step in whittle(autocov)])


def sample_autocovariances(w: Array, lags: int) -> Array:
    """sum_t w_{t+k} w_t' / N for k = 0..lags, of data that are centred already."""
    n = len(w)
    return np.array([w[k:].T @ w[: n - k] for k in range(lags + 1)]) / n


def spectrum(model: Reduced, frequencies: Array) -> ComplexArray:
    """k(z) sigma k(z)* / (2 pi) at z = exp(-i frequency)."""
    z = np.exp(-1j * frequencies)
    factor = np.linalg.solve(poly.evaluate(model.ar, z), poly.evaluate(-model.ma, z) @ model.chol)
    return factor @ factor.conj().transpose(0, 2, 1) / (2 * np.pi)


def variance_shares(psi: Array, sigma: Array, impact: Array) -> Array:
    """Each shock's share in the forecast error variance, for impacts of unit-variance shocks."""
    rows = psi.reshape(*psi.shape[:-3], -1, psi.shape[-1])
    totals = np.einsum("...i,...i", rows @ sigma, rows).reshape(psi.shape[:-1]).cumsum(axis=-2)
    parts = (rows @ impact).reshape(*psi.shape[:-1], -1) ** 2
    return parts.cumsum(axis=-3) / totals[..., None]
