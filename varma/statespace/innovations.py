"""The innovations form of a stationary state space model: the steady-state Kalman filter."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma._errors import ModelError, NotStationaryError
from varma._linalg import upper_triangle
from varma._polynomials import ON_CIRCLE
from varma._types import Array, Indices, Mask

# A combination of series with less than this share of their standard deviation counts as zero. It
# is a judgement, a little above the square root of the rounding error.
_SINGULAR_SERIES_TOL = 1e-7
# In the square root of a standardised covariance, less than this is judged to be rounding error.
_NEGLIGIBLE_ROOT = 1e-11
# A standardised covariance, or a power of a transition, that is below this has died out.
DIED_OUT = _NEGLIGIBLE_ROOT**2
# Eigenvalues this near the unit circle are examined with the unit roots, since rounding moves a
# k-fold root by about eps^(1/k). That is 7e-4 for k = 5.
_NEAR_CIRCLE = 1e-3
# These doublings sum 2^64 periods, enough for any eigenvalue that floats can tell from 1.
_MAX_DOUBLINGS = 64
# The limit on Newton steps. Only repeated MA roots on the unit circle take more than thirty.
_MAX_NEWTON_STEPS = 100
# The limit on Kalman filter steps for a singular process to reach its steady state: a judgement.
_MAX_FILTER_STEPS = 20_000


class Abcd(NamedTuple):
    """The system x[t] = a x[t-1] + b e[t], y[t] = c x[t-1] + d e[t], with e[t] ~ N(0, I)."""

    a: Array
    b: Array
    c: Array
    d: Array

    def of_series(self, series: list[int]) -> "Abcd":
        """Return the system in which only the series at these positions are observed."""
        return self._replace(c=self.c[series], d=self.d[series])

    def aggregated(self, weights: Array) -> "Abcd":
        """Return the system at a lower frequency, with one step for every len(weights) periods.

        Each series becomes a weighted sum over those periods. `weights` is (periods, m).
        """
        a, b, c, d = self
        # `state` and `observed` are loadings on the initial state and on each period's shocks.
        state = np.eye(len(a))
        observed = np.zeros((len(c), len(a) + len(weights) * b.shape[1]))
        for row in weights:
            step = np.hstack([c @ state, d])
            observed[:, : step.shape[1]] += row[:, None] * step
            state = np.hstack([a @ state, b])
        return Abcd(*np.hsplit(state, [len(a)]), *np.hsplit(observed, [len(a)]))

    def state_root(self) -> Array:
        """Return S with S S' = Var(x), the stationary covariance, by the doubling algorithm.

        Working on the square root keeps directions of small variance accurate, which factoring
        Var(x) would not. The powers are taken of a's Schur form, since those of a companion matrix
        lose their digits.
        """
        power, schur_basis = scipy.linalg.schur(self.a) if len(self.a) else (self.a, self.a)
        root = schur_basis.T @ self.b
        for _ in range(_MAX_DOUBLINGS):
            if not abs(power).max(initial=0) > DIED_OUT:
                break
            root, power = _triangular_root(np.hstack([root, power @ root])), power @ power
        return schur_basis @ root

    @property
    def radius(self) -> float:
        """The spectral radius of the transition matrix a."""
        return float(abs(np.linalg.eigvals(self.a)).max(initial=0))

    @property
    def is_stable(self) -> bool:
        """Whether all eigenvalues of a lie inside the unit circle."""
        return self.radius < 1 - ON_CIRCLE

    def standardised(self) -> tuple["Abcd", Array]:
        """Return the system rescaled to variances of about 1, and the divisors of its series.

        The divisors are powers of 2, so they cause no rounding. States that no shock affects, or
        that never affect a series, are dropped. Series that are not stationary raise an error.
        """
        is_observable = is_new = self.c.any(axis=0)
        while (is_new := self.a[is_new].any(axis=0) & ~is_observable).any():
            is_observable = is_observable | is_new
        observable = self.in_units(np.where(is_observable, 1.0, 0.0))
        # Scale the states roughly, by the controllability matrix, and then by their variances.
        prescaled = observable.in_units(observable.rough_sizes()).stationary()[0]
        root = prescaled.state_root()
        scale = np.linalg.norm(np.hstack([prescaled.c @ root, prescaled.d]), axis=1)
        scale = np.ldexp(1.0, np.frexp(scale)[1])
        a, b, c, d = prescaled.in_units(np.linalg.norm(root, axis=1))
        return Abcd(a, b, c / scale[:, None], d / scale[:, None]), scale

    def rough_sizes(self) -> Array:
        """Return the n states' standard deviations about n periods after a start at zero.

        They are the lengths of the rows of the controllability matrix, which is never formed.
        Explosive growth is divided out. A state that no shock reaches has the size 0.
        """
        a, root = self.a / max(1, self.radius), self.b
        power = a
        for _ in range(len(a).bit_length()):
            root, power = _triangular_root(np.hstack([root, power @ root])), power @ power
        sizes = np.linalg.norm(root, axis=1)
        # Where the terms of a state's equation cancel, they leave their rounding errors.
        return np.where(sizes > len(a) * np.finfo(float).eps * abs(a) @ sizes, sizes, 0.0)

    def stationary(self) -> tuple["Abcd", Indices, Mask]:
        """Remove the unit and explosive roots that the series lack, and raise an error for others.

        Such a root belongs to a combination of states that no series loads on, or that no shock
        reaches. Each costs one state. Return the new system, the former positions of its states,
        and a mask of those that had such a trend in them, and are now deviations from it. A stable
        system is returned as it is.
        """
        if self.is_stable:
            return self, np.arange(len(self.a)), np.zeros(len(self.a), dtype=bool)
        sizes = self.rough_sizes()
        (a, b, c, d), places = self.in_units(sizes), np.flatnonzero(sizes)
        # Subtract from the other states the multiples of the dropped ones that cancel the trends.
        lengths = np.linalg.norm(np.hstack([c, d]), axis=1, keepdims=True)
        kept, trends, detrend = _unobservable_trends(a, c / np.where(lengths > 0, lengths, 1))
        a, b, c, places = detrend @ a[:, kept], detrend @ b, c[:, kept], places[kept]
        # By duality, the combinations that no shock reaches are unobservable in the transposed
        # system. They stay at zero, so the dropped states follow from the others.
        kept, _, restore = _unobservable_trends(a.T, b.T)
        system, places = Abcd(a[kept] @ restore.T, b[kept], c @ restore.T, d), places[kept]
        if not system.is_stable:
            raise NotStationaryError(
                "The model must be stationary, but its series have a unit or explosive root: they "
                f"load on states with an eigenvalue of modulus {system.radius:.10g}. Write it in "
                "differences, or in deviations from its trend."
            )
        return system.in_units(1 / sizes[places]), places, trends[kept]

    def in_units(self, sizes: Array) -> "Abcd":
        """Return the system with each state divided by its size. States of size 0 are dropped."""
        (a, b, c, d), used = self, sizes > 0
        x = sizes[used]
        return Abcd(a[used][:, used] * x / x[:, None], b[used] / x[:, None], c[:, used] * x, d)

    def rank(self) -> int:
        """Return the number of series that are no exact linear filters of the others."""
        (a, b, c, d), rank = self, 0
        # Three arbitrary frequencies, since an MA root may lower the rank at any single one.
        for z in np.exp(1j * np.array([0.37, 1.13, 2.41])):
            transfer = d + c @ np.linalg.solve(z * np.eye(len(a)) - a, b)
            lengths = np.linalg.norm(transfer, axis=1, keepdims=True)
            transfer /= np.where(lengths > 0, lengths, 1)
            rank = max(rank, int(np.linalg.matrix_rank(transfer, _SINGULAR_SERIES_TOL)))
            if rank == len(c):
                break
        return rank


def controllable_part(a: Array, b: Array, c: Array, tol: float) -> tuple[Array, Array, Array]:
    """Restrict x[t+1] = a x[t] + b e[t], y[t] = c x[t] to the span of b, a b, a^2 b, ...

    The staircase algorithm builds an orthonormal basis of it, block by block. A direction shorter
    than `tol` counts as zero, so e and the states must have sizes of about 1.
    """
    basis, block = b[:, :0], b
    while block.size and len(basis.T) < len(a):
        for _ in range(2):  # the second pass restores the orthogonality lost to rounding
            block = block - basis @ (basis.T @ block)
        left, singular, _ = np.linalg.svd(block, full_matrices=False)
        new = left[:, singular > tol][:, : len(a) - len(basis.T)]
        basis, block = np.hstack([basis, new]), a @ new
    return (a, b, c) if len(basis.T) == len(a) else (basis.T @ a @ basis, basis.T @ b, c @ basis)


def _persistent_directions(a: Array) -> Array:
    """Return an orthonormal basis of a's invariant subspace for its unit and explosive roots."""
    if not a.size:
        return a
    _, vectors, count = scipy.linalg.schur(a, sort=lambda x, y: np.hypot(x, y) > 1 - _NEAR_CIRCLE)
    return vectors[:, :count]


def _unobservable_trends(a: Array, c: Array) -> tuple[Indices, Mask, Array]:
    """Find the nonstationary directions of a's states that never show in c x, c a x, ...

    They span an invariant subspace V, of dimension r. Return the n - r states to keep, a mask of
    those that move along V, and the (n - r, n) matrix that maps V to zero and is I in the kept
    columns. States and series must have sizes of about 1.
    """
    n, basis = len(a), _persistent_directions(a)
    # The staircase algorithm: keep what c does not see, then what a keeps among that, and so on.
    seen = c @ basis
    while basis.size and abs(seen).max() > _NEGLIGIBLE_ROOT:
        _, singular, right = np.linalg.svd(seen)
        basis = basis @ right[(singular > _NEGLIGIBLE_ROOT).sum() :].T
        seen = a @ basis - basis @ (basis.T @ a @ basis)
    if not (r := basis.shape[1]):
        return np.arange(n), np.zeros(n, dtype=bool), np.eye(n)
    # Drop the states that drive the trends, as technology does, and keep those that follow them.
    drives = np.linalg.norm(_persistent_directions(a.T), axis=1)
    order = scipy.linalg.qr(basis.T * drives, mode="r", pivoting=True)[1]
    dropped, kept = order[:r], np.sort(order[r:])
    weights = np.linalg.solve(basis[dropped].T, basis[kept].T).T
    projection = np.eye(n)[kept]
    projection[:, dropped] = -weights
    return kept, abs(weights).max(axis=1) > _NEGLIGIBLE_ROOT, projection


def innovations_form(system: Abcd) -> Abcd:
    """Return the same process with its whitened one-step prediction errors as the shocks e.

    The system must be `standardised`. A singular process raises an error.

    The Riccati equation is solved by Newton's method (Hewer, 1971). Each step finds the covariance
    of the state's estimation error under the current Kalman gain, and from that a better gain.
    Starting from a zero gain, every filter is stable, so the limit is the invertible form. With an
    MA root on the unit circle, where eigenvector methods fail, a step still halves the error. The
    error in the autocovariances is the square of a step, so they are accurate by the time that
    rounding stops the progress.
    """
    (a, b, c, d), m = system, len(system.c)
    if (shocks := system.rank()) < m:
        rows = list(range(m))
        first = bisect_left(rows, True, key=lambda i: system.of_series(rows[: i + 1]).rank() <= i)
        raise ModelError(
            f"The process is singular: its {m} series move with only {shocks} independent "
            f"shock{'s' * (shocks != 1)}, so series {first} (counted from 0) is "
            "constant or follows exactly from those before it. Drop it, or give it a measurement "
            "error."
        )
    gain: Array = np.zeros(c.T.shape)
    error_system, best, smallest_step = system, system, np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        with np.errstate(over="ignore", invalid="ignore"):
            root = error_system.state_root()
        if not np.isfinite(root).all():  # rounding has moved a repeated root across the circle
            break
        # The first m columns of a triangular factor are the innovations form's d, above its b.
        factor = _triangular_root(np.block([[c @ root, d], [a @ root, b]]))[:, :m]
        step = abs(factor[m:] - gain @ factor[:m]).max(initial=0)
        if step < smallest_step:
            best, smallest_step = Abcd(a, factor[m:], c, factor[:m]), step
        elif smallest_step < _SINGULAR_SERIES_TOL:
            break
        gain = np.linalg.solve(factor[:m].T, factor[m:].T).T
        error_system = Abcd(a - gain @ c, b - gain @ d, c, d)
        if not step or not error_system.is_stable:
            break
    return best


def revealed_shock_cov(system: Abcd) -> Array:
    """Return the covariance of the shocks' expectation E(e[t] | y[t], y[t-1], ...).

    It is d' F^-1 d, where F is the covariance of the prediction errors. If F is singular, the
    Kalman filter is run until the state's covariance changes by no more than rounding error.
    """
    if system.rank() == len(system.c):
        white = np.linalg.solve(innovations_form(system).d, system.d)
        return white.T @ white
    (a, b, c, d), root = system, system.state_root()
    for _ in range(_MAX_FILTER_STEPS):
        # A step of the square-root filter. The first `rank` rows of `basis` are the combinations of
        # the state's errors and the shocks that y[t] reveals; the others stay unknown.
        _, singular, basis = np.linalg.svd(np.hstack([c @ root, d]))
        rank = int((singular > _NEGLIGIBLE_ROOT).sum())
        previous_cov, shock_loadings = root @ root.T, basis[:rank, root.shape[1] :]
        root = _triangular_root(np.hstack([a @ root, b]) @ basis[rank:].T)
        if abs(root @ root.T - previous_cov).max(initial=0) < 1e-13:
            return shock_loadings.T @ shock_loadings
    raise ModelError(
        "The process is singular, and its filter does not settle. Drop the series that follow "
        "from the others, or give them measurement errors."
    )


def _triangular_root(root: Array) -> Array:
    """Return a lower triangular L with L L' = root root', with no more columns than rows."""
    return upper_triangle(root.T).T if root.size else root
