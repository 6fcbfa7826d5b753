"""Second moments of a zero-mean VARMA process w_t, and the VARMA that has given autocovariances."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._checks import MAX_STATES, require_few_states
from varma._errors import ModelError, NotStationaryError
from varma._linalg import stationary_cov, symmetric
from varma._types import Array, ComplexArray
from varma.model.reduced_form import Reduced
from varma.statespace.innovations import DIED_OUT, Abcd, controllable_part, innovations_form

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


def minimal_form(model: Reduced, tol: float) -> tuple[Array, Array, Array]:
    """Return A, K and C of `innovation_form`, without uncontrollable or unobservable states."""
    scale = model.scale  # units must not decide what is negligible
    a, k = innovation_form(*(lags * scale / scale[:, None] for lags in (model.ar, model.ma)))
    a, k, c = controllable_part(a, k, np.eye(len(scale), len(a)), tol)
    a, c, k = (matrix.T for matrix in controllable_part(a.T, c.T, k.T, tol))
    return a, k / scale, scale[:, None] * c


def kl_divergence(truth: Reduced, other: Reduced, shift: Array) -> float:
    """Return E log(truth's density / other's) per row, for invertible models.

    `shift` is the truth's mean less the other's. The other model's prediction errors are the
    truth's plus C0 x0 - C1 x1, where x0 and x1 are the states of their `innovation_form`s.
    """
    m, whitener = len(shift), polynomials.lower_inverse(other.chol)
    (a0, k0), (a1, k1) = innovation_form(truth.ar, truth.ma), innovation_form(other.ar, other.ma)
    c0, c1 = np.eye(m, len(a0)), np.eye(m, len(a1))
    transition = np.block([[a0, np.zeros((len(a0), len(a1)))], [k1 @ c0, a1 - k1 @ c1]])
    gain, design = np.vstack([k0, k1]) @ truth.chol, whitener @ np.hstack([c0, -c1])
    try:
        errors, scale = Abcd(transition, gain, design, whitener @ truth.chol).standardised()
        bias = (np.eye(m) - other.ar.sum(axis=0)) @ shift
        bias = np.linalg.solve(np.eye(m) + other.ma.sum(axis=0), bias) if bias.any() else bias
    except (NotStationaryError, np.linalg.LinAlgError):
        return np.inf
    loadings = scale[:, None] * np.hstack([errors.c @ errors.state_root(), errors.d])
    squares = (loadings**2).sum() + ((whitener @ bias) ** 2).sum()
    log_ratio = np.log(np.diagonal(other.chol) / np.diagonal(truth.chol)).sum()
    return max(float((squares - m) / 2 + log_ratio), 0.0)  # rounding can make zero negative


def presample_cov(ar: Array, ma: Array, sigma: Array) -> Array:
    """Return the stationary covariance of the state x_t of `innovation_form`."""
    transition, gain = innovation_form(ar, ma)
    require_few_states(len(transition))
    return stationary_cov(transition, gain @ sigma @ gain.T)


def autocovariances(ar: Array, ma: Array, sigma: Array, lags: int) -> Array:
    """Return Gamma_k = E w_{t+k} w_t' for k = 0..lags, by solving a Lyapunov equation.

    With A and K of `innovation_form`, the state's covariance P and C = (I, 0, ..., 0):

        Gamma_0 = C P C' + sigma,    Gamma_k = C A^(k-1) (A P C' + K sigma)
    """
    m = len(sigma)
    transition, gain = innovation_form(ar, ma)
    cov = presample_cov(ar, ma, sigma)
    lead = (transition @ cov[:, :m] + gain @ sigma).T.reshape(m, -1, m)  # E w_t x_{t+1}'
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
    by_lag = polynomials.filter_rows(ar, ar[:0], autocov).transpose(1, 2, 0)
    return np.ascontiguousarray(by_lag[: lags + 1])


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
    """Take a step of Whittle's recursion: add a lag, of known coefficients, to both predictors."""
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
    """Return the (n, m, m) spectral densities Psi(z) sigma Psi(z)* / (2 pi), z = e^(-i omega)."""
    z = np.exp(-1j * frequencies)
    a, b = polynomials.evaluate(model.ar, z), polynomials.evaluate(-model.ma, z)
    factor = np.linalg.solve(a, b @ model.chol)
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


# The largest error in a matching VARMA's autocorrelations. It is relaxed if the residual of
# `ar_part` is below _MATCH_TOL, since rounding the coefficients loses more digits with many roots
# near 1. Both are judgements, which `from_state_space` documents.
_MATCH_TOL, _RELAXED_MATCH_TOL = 1e-10, 1e-8
# Lags that are compared beyond the 2 n that determine a process with n states: a safety margin.
_EXTRA_LAGS_COMPARED = 1000
# Orders up to the number of states suffice in theory, but higher ones allow smaller coefficients,
# which lose fewer digits. The search stops at this multiple, a judgement.
_ORDERS_PER_STATE = 3


def abcd_of(model: Reduced) -> Abcd:
    """Return a VARMA as x_{t+1} = A x_t + B e_t, w_t = C x_t + D e_t, with e_t = chol^-1 u_t.

    The errors u_t are the prediction errors only if the model is invertible.
    """
    transition, gain = innovation_form(model.ar, model.ma)
    design, chol = np.eye(len(model.sigma), len(transition)), model.chol
    return Abcd(transition, gain @ chol, design, chol)


def varma_of(system: Abcd) -> Reduced:
    """Return an invertible VARMA with the autocovariances of a stationary system.

    It has the lowest max(p, q) whose autocorrelations match. Then p and q are lowered one after the
    other, in both orders, and the lower p + q is taken.
    """
    system, scale = system.standardised()
    candidates = _VarmaCandidates(system)
    for max_order in range(candidates.max_order + 1):
        if candidates.matches(max_order, max_order):
            break
    else:
        raise ModelError(
            "No VARMA reproduces this model's autocorrelations to eight digits: it has "
            f"too many persistent states for {len(scale)} series. Keep more series, or work with "
            "the StateSpace itself."
        )
    # In theory every order above a matching one matches too, so bisection finds the lowest.
    lower = range(max_order)
    q_first = bisect_left(lower, True, key=lambda q: candidates.matches(max_order, q))
    p_second = bisect_left(lower, True, key=lambda p: candidates.matches(p, q_first))
    p_first = bisect_left(lower, True, key=lambda p: candidates.matches(p, max_order))
    q_second = bisect_left(lower, True, key=lambda q: candidates.matches(p_first, q))
    order = min((p_second, q_first), (p_first, q_second), key=sum)
    ar, ma, sigma = candidates.model(*order)
    units = scale[:, None] / scale
    return Reduced(ar * units, ma * units, sigma * scale * scale[:, None])


class _VarmaCandidates:
    """The VARMA of each order (p, q) that comes closest to a given stationary process.

    It equals the process if y[t] - sum_i ar[i] y[t-1-i] is an MA(q).
    """

    def __init__(self, system: Abcd) -> None:
        a, gain, c, self.factor = innovations_form(system)  # sigma = factor factor'
        n, m = gain.shape
        self.max_order = min(_ORDERS_PER_STATE * n, MAX_STATES // m)
        self.system, self.state_root = system, system.state_root()
        # The series are whitened, so that the minimum-norm solution ignores their units and order.
        white = Abcd(a, gain, np.linalg.solve(self.factor, c), np.eye(m))
        root, observability = white.state_root(), [white.c]
        for _ in range(self.max_order):
            observability.append(observability[-1] @ a)
        # Entry j is the effect of the whitened state on the series j + 1 periods later.
        self.state_effects = np.array(observability) @ root
        self.psi = np.concatenate([np.eye(m)[None], np.array(observability) @ gain])

    def ar_part(self, p: int, q: int) -> tuple[Array, float]:
        """Return AR coefficients (p, m, m) of the whitened series, and their relative residual.

        They are the minimum-norm least squares solution of

            E(y[t] - sum_i ar[i] y[t-1-i] | data up to t - q - 1) = 0.

        Each expectation is written as loadings on independent variables of unit variance: the state
        at t - max(p, q) - 1, and the shocks since.
        """
        m, max_lag = len(self.factor), max(p, q)
        loadings = []
        for lag in range(p + 1):
            steps = np.arange(q + 1, max_lag + 1) - lag
            shocks = [self.psi[step] if step >= 0 else np.zeros((m, m)) for step in steps]
            loadings.append(np.hstack([self.state_effects[max_lag - lag], *shocks]))
        now, past = loadings[0], np.vstack([loadings[0][:0], *loadings[1:]])
        solution = np.zeros((p * m, m))
        if past.size:  # singular values below 1e-13 of the largest are judged to be rounding error
            solution = np.linalg.lstsq(past.T, now.T, rcond=1e-13)[0]
        residual = abs(now - solution.T @ past).max(initial=0)
        return solution.reshape(p, m, m).swapaxes(1, 2), residual / max(1, abs(now).max(initial=0))

    def model(self, p: int, q: int) -> Reduced:
        """Return the candidate VARMA(p, q), in the units of the standardised series."""
        ar, factor = self.ar_part(p, q)[0], self.factor
        columns = np.ascontiguousarray(self.psi[: q + 1].transpose(2, 0, 1))
        ma = polynomials.filter_rows(ar[:0], -ar, columns).transpose(1, 2, 0)[1:]
        ar, ma = (factor @ lags @ np.linalg.inv(factor) for lags in (ar, ma))
        model = Reduced(ar, ma, factor @ factor.T)
        # Rounding can leave an MA root that belongs on the unit circle just inside it.
        model = model.invertible() if model.zero_radius > 1 else model
        return model._replace(
            ar=polynomials.without_rounding(model.ar, model.scale, np.ones(len(factor))),
            ma=polynomials.without_rounding(model.ma, model.scale, model.scale),
        )

    def matches(self, p: int, q: int) -> bool:
        """Return whether the candidate VARMA(p, q) has the autocorrelations of the process."""
        # The error in the autocorrelations is at least of the order of the squared residual.
        if (residual := self.ar_part(p, q)[1]) ** 2 > _MATCH_TOL:
            return False
        if not polynomials.is_stable((model := self.model(p, q)).ar):
            return False
        try:
            first = summed_autocovariances(model, max(p, q))
        except ModelError:  # the candidate is numerically non-stationary
            return False
        tolerance = _RELAXED_MATCH_TOL if residual <= _MATCH_TOL else _MATCH_TOL
        return all(error <= tolerance for error in self._errors(model.ar, first))

    def _errors(self, ar: Array, first: Array) -> Iterator[float]:
        """Yield a candidate's largest error in the autocorrelations, lag by lag.

        `first` has its autocovariances up to lag max(p, q), and its AR recursion gives the rest.
        Only the latest are kept, since all lags of many series would not fit into memory.
        """
        (a, b, c, d), root, (p, m, _) = self.system, self.state_root, ar.shape
        y_root = np.hstack([c @ root, d])
        autocov, state_y_cov = y_root @ y_root.T, np.hstack([a @ root, b]) @ y_root.T
        scale = np.sqrt(np.outer(np.diagonal(autocov), np.diagonal(autocov)))
        coefs, recent = ar.swapaxes(0, 1).reshape(m, p * m), np.zeros((p * m, m))
        for lag in range(max(2 * len(a), len(first)) + _EXTRA_LAGS_COMPARED):
            own = first[lag] if lag < len(first) else coefs @ recent
            yield float(abs((own - autocov) / scale).max())
            recent = np.concatenate([own, recent])[: p * m]
            remaining = max(abs(recent).max(initial=0), abs(state_y_cov).max(initial=0))
            if lag >= len(first) and remaining < DIED_OUT:
                return
            autocov, state_y_cov = c @ state_y_cov, a @ state_y_cov
