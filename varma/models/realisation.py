"""Find an invertible VARMA of low order with the autocovariances of a state space model."""

from bisect import bisect_left

import numpy as np

from varma import _polynomials as polynomials
from varma._checks import MAX_STATES
from varma._errors import ModelError
from varma._types import Array
from varma.models import moments
from varma.models.reduced import Reduced
from varma.statespace.innovations import Abcd, innovations_form

# A VARMA matches the process if their autocorrelations differ by at most the first tolerance. The
# second applies if its AR part solves its equations to within the first: with many roots near 1,
# rounding the coefficients loses more digits. Both are judgements, which `from_state_space` states.
_MATCH_TOL, _RELAXED_MATCH_TOL = 1e-10, 1e-8
# Lags that are compared beyond the 2 n that determine a process with n states: a safety margin.
_EXTRA_LAGS_COMPARED = 1000
# Orders up to the number of states suffice in theory, but higher ones allow smaller coefficients,
# which lose fewer digits. The search stops at this multiple, a judgement.
_ORDERS_PER_STATE = 3


def abcd_of(model: Reduced) -> Abcd:
    """Return a VARMA model in ABCD form, with its own errors, whitened, as the shocks.

    These are the prediction errors only if the model is invertible.
    """
    transition, gain = moments.innovation_form(model.ar, model.ma)
    return Abcd(
        transition, gain @ model.chol, np.eye(len(model.sigma), len(transition)), model.chol
    )


def varma_of(system: Abcd) -> Reduced:
    """Return an invertible VARMA with the autocovariances of a stationary system.

    It has the lowest max(p, q) whose autocorrelations match. Then p and q are lowered one after the
    other, in both orders, and the lower p + q is taken.
    """
    system, scale = system.standardised()
    candidates = _VarmaCandidates(system)
    for max_order in range(min(candidates.max_order, MAX_STATES // len(scale)) + 1):
        if candidates.matches(max_order, max_order):
            break
    else:
        raise ModelError(
            "No VARMA reproduces this model's autocorrelations to eight digits: it has "
            f"too many persistent states for {len(scale)} series. Keep more series, or work with "
            "the StateSpace itself."
        )

    def lowest(orders: list[tuple[int, int]]) -> tuple[int, int]:
        """Return the first of these increasing orders that matches; the last is known to.

        In theory every order after a matching one matches too, so bisection finds it.
        """
        return orders[bisect_left(orders[:-1], True, key=lambda pq: candidates.matches(*pq))]

    up_to_max = range(max_order + 1)
    q, p = (
        lowest([(max_order, q) for q in up_to_max])[1],
        lowest([(p, max_order) for p in up_to_max])[0],
    )
    order = min(lowest([(p, q) for p in up_to_max]), lowest([(p, q) for q in up_to_max]), key=sum)
    ar, ma, sigma = candidates.model(*order)
    units = scale[:, None] / scale
    return Reduced(ar * units, ma * units, sigma * scale * scale[:, None])


class _VarmaCandidates:
    """The VARMA of each order (p, q) that comes closest to a given stationary process.

    It equals the process if y[t] - sum_i ar[i] y[t-1-i] is an MA(q).
    """

    def __init__(self, system: Abcd) -> None:
        a, gain, c, self.factor = innovations_form(system)
        n, m = gain.shape
        self.max_order = _ORDERS_PER_STATE * n
        self.autocov = system.autocov(2 * n + _EXTRA_LAGS_COMPARED)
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
        # Singular values below 1e-13 of the largest are judged to be rounding error.
        solution = (
            np.linalg.lstsq(past.T, now.T, rcond=1e-13)[0] if past.size else np.zeros((p * m, m))
        )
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
        return model.invertible() if model.zero_radius > 1 else model

    def matches(self, p: int, q: int) -> bool:
        """Return whether the candidate VARMA(p, q) has the autocorrelations of the process."""
        # The error in the autocorrelations is at least of the order of the squared residual.
        if (residual := self.ar_part(p, q)[1]) ** 2 > _MATCH_TOL:
            return False
        if not polynomials.is_stable((model := self.model(p, q)).ar):
            return False
        try:
            autocov = moments.summed_autocovariances(model, len(self.autocov) - 1)
        except ModelError:  # the candidate is numerically non-stationary
            return False
        scale = np.sqrt(np.diagonal(self.autocov[0]))
        error = abs((autocov - self.autocov) / scale / scale[:, None]).max()
        return bool(error <= (_RELAXED_MATCH_TOL if residual <= _MATCH_TOL else _MATCH_TOL))
