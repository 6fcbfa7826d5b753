"""A stationary process in terms of its own prediction errors: the Kalman filter's limit."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma._errors import ModelError, NotStationaryError
from varma._types import Array, Mask
from varma.models.linalg import upper_triangle
from varma.models.polynomials import ON_CIRCLE

# A combination of series with less than this share of their standard deviation counts as known.
_SINGULAR = 1e-7
# Less than this, in a root of a variance, is rounding error.
_ROUNDING = 1e-11
# Each doubling covers twice the past, so these cover all that floats can tell from infinity.
_DOUBLINGS = 64
# Newton's steps. Only repeated MA roots on the unit circle take more than thirty.
_STEPS = 100
# A singular process is filtered row by row, for at most so many rows.
_ROWS = 20_000


class Abcd(NamedTuple):
    """x[t] = a x[t-1] + b e[t] and y[t] = c x[t-1] + d e[t], for e[t] ~ N(0, I)."""

    a: Array
    b: Array
    c: Array
    d: Array

    def of_series(self, series: list[int]) -> "Abcd":
        """Only these are seen."""
        return self._replace(c=self.c[series], d=self.d[series])

    def aggregated(self, weights: Array) -> "Abcd":
        """One step for every len(weights), in which each series is seen with these weights."""
        a, b, c, d = self
        state = np.eye(len(a))  # in terms of the period's first state, and of its shocks so far
        seen = np.zeros((len(c), len(a) + len(weights) * b.shape[1]))
        for row in weights:
            step = np.hstack([c @ state, d])
            seen[:, : step.shape[1]] += row[:, None] * step
            state = np.hstack([a @ state, b])
        return Abcd(*np.hsplit(state, [len(a)]), *np.hsplit(seen, [len(a)]))

    def state_root(self) -> Array:
        """S with S S' = Var(x), by doubling.

        Unlike a root of that variance, it keeps its small directions. The powers are those of the
        triangular (Schur) form, since a companion matrix's lose their digits.
        """
        power, turn = scipy.linalg.schur(self.a) if len(self.a) else (self.a, self.a)
        root = turn.T @ self.b
        for _ in range(_DOUBLINGS):
            if not abs(power).max(initial=0) > _ROUNDING**2:
                break
            root, power = _compressed(np.hstack([root, power @ root])), power @ power
        return turn @ root

    @property
    def radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        return float(abs(np.linalg.eigvals(self.a)).max(initial=0))

    def autocov(self, lags: int) -> Array:
        """E y[t+k] y[t]' for k = 0..lags."""
        root = self.state_root()
        seen = np.hstack([self.c @ root, self.d])
        found, ahead = [seen @ seen.T], np.hstack([self.a @ root, self.b]) @ seen.T
        for _ in range(lags):
            found.append(self.c @ ahead)
            ahead = self.a @ ahead
        return np.array(found)

    def standardised(self) -> tuple["Abcd", Array]:
        """With variances of about 1; and the series' factors, powers of 2 that round nothing."""
        reach, is_seen = [self.b], self.c.any(axis=0)
        for _ in self.a:
            reach.append(self.a @ reach[-1])
            is_seen |= self.a[is_seen].any(axis=0)
        rough = self.in_units(np.linalg.norm(np.hstack(reach), axis=1) * is_seen)
        if rough.radius >= 1 - ON_CIRCLE:
            raise NotStationaryError(
                "This needs a stationary model, but this one has a unit or explosive root. Write "
                "it in differences, or in deviations from its trend."
            )
        root = rough.state_root()
        y = np.linalg.norm(np.hstack([rough.c @ root, rough.d]), axis=1)
        y = np.ldexp(1.0, np.frexp(y)[1])
        a, b, c, d = rough.in_units(np.linalg.norm(root, axis=1))
        return Abcd(a, b, c / y[:, None], d / y[:, None]), y

    def in_units(self, sizes: Array) -> "Abcd":
        """With each state divided by its size. Those of no size are dropped."""
        (a, b, c, d), used = self, sizes > 0
        x = sizes[used]
        return Abcd(a[used][:, used] * x / x[:, None], b[used] / x[:, None], c[:, used] * x, d)

    def redundant_series(self) -> Mask:
        """Those that the series before them determine: the spectrum gains no rank by them."""
        a, b, c, d = self
        gains = []
        for z in np.exp(1j * np.array([0.37, 1.13, 2.41])):  # a true zero may lie at any one
            transfer = d + c @ np.linalg.solve(z * np.eye(len(a)) - a, b)
            lengths = np.linalg.norm(transfer, axis=1, keepdims=True)
            transfer /= np.where(lengths > 0, lengths, 1)
            ranks = [np.linalg.matrix_rank(transfer[: i + 1], _SINGULAR) for i in range(len(c))]
            gains.append(ranks)
        return np.diff(np.max(gains, axis=0), prepend=0) == 0


def innovations_form(system: Abcd) -> Abcd:
    """The same process, of a `standardised` system, with its whitened prediction errors as e."""
    if (redundant := system.redundant_series()).any():
        m, shocks = len(redundant), int((~redundant).sum())
        raise ModelError(
            f"The process is singular: its {m} series move with only {shocks} independent "
            f"shock{'s' * (shocks != 1)}, so series {redundant.argmax()} (counted from 0) is "
            "constant or follows exactly from those before it. Drop it, or give it a measurement "
            "error."
        )
    return _newton(system)


def _newton(system: Abcd) -> Abcd:
    """Solve the filter's Riccati equation by Newton's method (Hewer, 1971).

    Any gain has a variance of its state's errors, and that variance has a better gain. From no gain
    at all, each is stable, so the limit is the invertible form. With an MA root on the unit circle,
    where methods by eigenvectors fail, a step still halves the distance. The autocovariances are
    off by the square of a step, so they are exact by the time that rounding takes over.
    """
    (a, b, c, d), m = system, len(system.c)
    gain: Array = np.zeros(c.T.shape)
    errors, best, least = system, system, np.inf
    for _ in range(_STEPS):
        with np.errstate(over="ignore", invalid="ignore"):
            root = errors.state_root()
        if not np.isfinite(root).all():  # rounding has moved a repeated root across the circle
            break
        # The first block column of a triangular factor has the prediction errors and their effect.
        factor = _compressed(np.block([[c @ root, d], [a @ root, b]]))[:, :m]
        step = abs(factor[m:] - gain @ factor[:m]).max(initial=0)
        if step < least:
            best, least = Abcd(a, factor[m:], c, factor[:m]), step
        elif least < _SINGULAR:
            break
        gain = np.linalg.solve(factor[:m].T, factor[m:].T).T
        errors = Abcd(a - gain @ c, b - gain @ d, c, d)
        if not step or errors.radius >= 1 - ON_CIRCLE:
            break
    return best


def revealed(system: Abcd) -> Array:
    """Var E(e[t] | y[t], y[t-1], ...) = d' F^-1 d, for the prediction errors' covariance F."""
    if not system.redundant_series().any():
        white = np.linalg.solve(innovations_form(system).d, system.d)
        return white.T @ white
    root = system.state_root()
    for _ in range(_ROWS):
        before, (root, told) = root @ root.T, _filtered(system, root)
        if abs(root @ root.T - before).max(initial=0) < 1e-13:
            return told.T @ told
    raise ModelError(
        "The process is singular, and its filter does not settle. Drop the series that follow "
        "from the others, or give them measurement errors."
    )


def _filtered(system: Abcd, root: Array) -> tuple[Array, Array]:
    """One row of the filter, on a root of the state's variance; and what the row tells of e."""
    a, b, c, d = system
    _, singular, axes = np.linalg.svd(np.hstack([c @ root, d]))
    seen = int((singular > _ROUNDING).sum())
    return _compressed(np.hstack([a @ root, b]) @ axes[seen:].T), axes[:seen, root.shape[1] :]


def _compressed(root: Array) -> Array:
    """A lower triangular root of the same variance."""
    return upper_triangle(root.T).T if root.size else root
