"""The innovations form of a stationary state space model: the steady-state Kalman filter."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma._errors import ModelError, NotStationaryError
from varma._linalg import upper_triangle
from varma._polynomials import ON_CIRCLE
from varma._types import Array, Mask

# A combination of series with less than this share of their standard deviation counts as zero. It
# is a judgement, a little above the square root of the rounding error.
_SINGULAR_SERIES_TOL = 1e-7
# In the square root of a standardised covariance, less than this is judged to be rounding error.
_NEGLIGIBLE_ROOT = 1e-11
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
            if not abs(power).max(initial=0) > _NEGLIGIBLE_ROOT**2:
                break
            root, power = _triangular_root(np.hstack([root, power @ root])), power @ power
        return schur_basis @ root

    @property
    def radius(self) -> float:
        """The spectral radius of the transition matrix a."""
        return float(abs(np.linalg.eigvals(self.a)).max(initial=0))

    def autocov(self, lags: int) -> Array:
        """Return the autocovariances E y[t+k] y[t]' for k = 0..lags, as (lags + 1, m, m)."""
        root = self.state_root()
        y_root = np.hstack([self.c @ root, self.d])
        autocov, state_y_cov = [y_root @ y_root.T], np.hstack([self.a @ root, self.b]) @ y_root.T
        for _ in range(lags):
            autocov.append(self.c @ state_y_cov)
            state_y_cov = self.a @ state_y_cov
        return np.array(autocov)

    def standardised(self) -> tuple["Abcd", Array]:
        """Return the system rescaled to variances of about 1, and the divisors of its series.

        The divisors are powers of 2, so they cause no rounding. States that no shock affects, or
        that never affect a series, are dropped. A non-stationary system raises an error.
        """
        controllability, is_observable = [self.b], self.c.any(axis=0)
        for _ in self.a:
            controllability.append(self.a @ controllability[-1])
            is_observable |= self.a[is_observable].any(axis=0)
        # Scale the states roughly, by the controllability matrix, and then by their variances.
        sizes = np.linalg.norm(np.hstack(controllability), axis=1)
        prescaled = self.in_units(sizes * is_observable)
        if prescaled.radius >= 1 - ON_CIRCLE:
            raise NotStationaryError(
                "This needs a stationary model, but this one has a unit or explosive root. Write "
                "it in differences, or in deviations from its trend."
            )
        root = prescaled.state_root()
        scale = np.linalg.norm(np.hstack([prescaled.c @ root, prescaled.d]), axis=1)
        scale = np.ldexp(1.0, np.frexp(scale)[1])
        a, b, c, d = prescaled.in_units(np.linalg.norm(root, axis=1))
        return Abcd(a, b, c / scale[:, None], d / scale[:, None]), scale

    def in_units(self, sizes: Array) -> "Abcd":
        """Return the system with each state divided by its size. States of size 0 are dropped."""
        (a, b, c, d), used = self, sizes > 0
        x = sizes[used]
        return Abcd(a[used][:, used] * x / x[:, None], b[used] / x[:, None], c[:, used] * x, d)

    def redundant_series(self) -> Mask:
        """Return a mask of the series that are exact linear filters of the series before them."""
        # Such a series does not raise the rank of the transfer function.
        a, b, c, d = self
        ranks = []  # [frequency, number of leading series]
        # Three arbitrary frequencies, since an MA root may lower the rank at any single one.
        for z in np.exp(1j * np.array([0.37, 1.13, 2.41])):
            transfer = d + c @ np.linalg.solve(z * np.eye(len(a)) - a, b)
            lengths = np.linalg.norm(transfer, axis=1, keepdims=True)
            transfer /= np.where(lengths > 0, lengths, 1)
            leading = [transfer[: i + 1] for i in range(len(c))]
            ranks.append([np.linalg.matrix_rank(rows, _SINGULAR_SERIES_TOL) for rows in leading])
        return np.diff(np.max(ranks, axis=0), prepend=0) == 0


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
    if (redundant := system.redundant_series()).any():
        shocks = int((~redundant).sum())
        raise ModelError(
            f"The process is singular: its {m} series move with only {shocks} independent "
            f"shock{'s' * (shocks != 1)}, so series {redundant.argmax()} (counted from 0) is "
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
        if not step or error_system.radius >= 1 - ON_CIRCLE:
            break
    return best


def revealed_shock_cov(system: Abcd) -> Array:
    """Return the covariance of the shocks' expectation E(e[t] | y[t], y[t-1], ...).

    It is d' F^-1 d, where F is the covariance of the prediction errors. If F is singular, the
    Kalman filter is run until the state's covariance changes by no more than rounding error.
    """
    if not system.redundant_series().any():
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
