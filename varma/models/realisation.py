"""The invertible VARMA of low order that has a state space model's autocovariances."""

from bisect import bisect_left

import numpy as np

from varma._checks import MAX_STATES
from varma._errors import ModelError
from varma._types import Array
from varma.models import moments
from varma.models import polynomials as poly
from varma.models.reduced import Reduced
from varma.models.statespace.innovations import Abcd, innovations_form

# Autocorrelations this close are the same. Where the AR part leaves no more than that, the
# second will do: the coefficients of many roots near 1 hold fewer digits.
_SAME, _USABLE = 1e-10, 1e-8
# The autocovariances that are compared, beyond those that determine the process.
_FURTHER_LAGS = 1000
# Orders up to the number of states suffice in theory. Higher ones have smaller coefficients.
_ORDERS_PER_STATE = 3


def abcd_of(model: Reduced) -> Abcd:
    """A VARMA's own form, whose shocks need not be its prediction errors."""
    transition, gain = moments.innovation_form(model.ar, model.ma)
    return Abcd(
        transition, gain @ model.chol, np.eye(len(model.sigma), len(transition)), model.chol
    )


def varma_of(system: Abcd) -> Reduced:
    """The lowest max(p, q) that passes the check, and then the lowest p + q."""
    system, scale = system.standardised()
    candidates = _Candidates(system)
    for top in range(min(candidates.highest, MAX_STATES // len(scale)) + 1):
        if candidates.passes(top, top):
            break
    else:
        raise ModelError(
            "No VARMA's coefficients hold this model's autocorrelations to eight digits: it has "
            f"too many persistent states for {len(scale)} series. Keep more series, or work with "
            "the StateSpace itself."
        )

    def lowest(orders: list[tuple[int, int]]) -> tuple[int, int]:
        """The last passes. In theory so does each that follows one that passes."""
        return orders[bisect_left(orders[:-1], True, key=lambda one: candidates.passes(*one))]

    rising = range(top + 1)
    q, p = lowest([(top, q) for q in rising])[1], lowest([(p, top) for p in rising])[0]
    found = min(lowest([(p, q) for p in rising]), lowest([(p, q) for q in rising]), key=sum)
    ar, ma, sigma = candidates.model(*found)
    units = scale[:, None] / scale
    return Reduced(ar * units, ma * units, sigma * scale * scale[:, None])


class _Candidates:
    """A VARMA for any orders. It is the process if y[t] - sum ar[i] y[t-1-i] is an MA(q)."""

    def __init__(self, system: Abcd) -> None:
        a, gain, c, self.factor = innovations_form(system)
        n, m = gain.shape
        self.highest = _ORDERS_PER_STATE * n
        self.autocov = system.autocov(2 * n + _FURTHER_LAGS)
        # The series are whitened, so that the shortest solution depends on no units and no order.
        white = Abcd(a, gain, np.linalg.solve(self.factor, c), np.eye(m))
        root, seen = white.state_root(), [white.c]
        for _ in range(self.highest):
            seen.append(seen[-1] @ a)
        self.of_state = np.array(seen) @ root
        self.psi = np.concatenate([np.eye(m)[None], np.array(seen) @ gain])

    def lags(self, p: int, q: int) -> tuple[Array, float]:
        """The shortest AR part that removes what was known q + 1 rows ago, and what it leaves.

        Each row's expectation at that time is written in independent numbers of unit variance:
        the state max(p, q) + 1 rows ago, and the shocks since.
        """
        m, back = len(self.factor), max(p, q)
        rows = []
        for lag in range(p + 1):
            steps = np.arange(q + 1, back + 1) - lag
            shocks = [self.psi[step] if step >= 0 else np.zeros((m, m)) for step in steps]
            rows.append(np.hstack([self.of_state[back - lag], *shocks]))
        now, past = rows[0], np.vstack([rows[0][:0], *rows[1:]])
        solution = (
            np.linalg.lstsq(past.T, now.T, rcond=1e-13)[0] if past.size else np.zeros((p * m, m))
        )
        left = abs(now - solution.T @ past).max(initial=0)
        return solution.reshape(p, m, m).swapaxes(1, 2), left / max(1, abs(now).max(initial=0))

    def model(self, p: int, q: int) -> Reduced:
        """In the standardised series."""
        ar, factor = self.lags(p, q)[0], self.factor
        columns = np.ascontiguousarray(self.psi[: q + 1].transpose(2, 0, 1))
        ma = poly.filter_rows(ar[:0], -ar, columns).transpose(1, 2, 0)[1:]
        ar, ma = (factor @ one @ np.linalg.inv(factor) for one in (ar, ma))
        found = Reduced(ar, ma, factor @ factor.T)
        # Rounding can leave a root of the unit circle just inside it.
        return found.invertible() if found.zero_radius > 1 else found

    def passes(self, p: int, q: int) -> bool:
        """Whether its autocorrelations are the process's."""
        if (left := self.lags(p, q)[1]) ** 2 > _SAME:  # it may act by its square, but no less
            return False
        if not poly.is_stable((model := self.model(p, q)).ar):
            return False
        try:
            found = moments.summed_autocovariances(model, len(self.autocov) - 1)
        except ModelError:  # it is not stationary, as far as floats can tell
            return False
        scale = np.sqrt(np.diagonal(self.autocov[0]))
        error = abs((found - self.autocov) / scale / scale[:, None]).max()
        return bool(error <= (_USABLE if left <= _SAME else _SAME))
