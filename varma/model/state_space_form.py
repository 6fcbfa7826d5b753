"""The state space forms of a VARMA model, including an accurate one for clustered AR roots.

The exact likelihood of a stationary model whose AR roots cluster, in square-root form.

Such roots are typical of marginals and of solved theoretical models. The powers of the companion
matrix then grow by a large factor g before they die out. Solving for the presample covariance P
by squaring that matrix leaves errors of about g^3 times the rounding error. Working with a square
root of P, as here, does not.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma import _polynomials as polynomials
from varma._checks import affordable, few_states
from varma._errors import VarmaWarning, warn
from varma._linalg import stationary_cov, symmetric, upper_triangle
from varma._types import Array
from varma.model import moments
from varma.model.moments import abcd_of
from varma.model.reduced_form import Reduced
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


# Beyond this g, the kernels' log-likelihood has fewer than six correct decimals.
CLUSTERED = 1e3
# Beyond this g, so has a Kalman filter from an exact start: its errors are g^2 times rounding.
UNFILTERABLE = 1e5
# The 2^40th power of a stationary model's companion matrix is zero; see `polynomials.ON_CIRCLE`.
_DOUBLINGS = 40


def power_growth(model: Reduced) -> float:
    """Return g for a stationary model, in units of the shocks. The search stops at UNFILTERABLE.

    With up to two lags, only the effects of each series on itself count. A large effect across
    series may just mean that one shock is tiny, which does the kernels no harm.
    """
    scale, lags = model.scale, len(model.ar)
    power, largest = polynomials.companion(model.ar * scale / scale[:, None]), 1.0
    counts = lags > 2 or np.tile(np.eye(len(scale), dtype=bool), (lags, lags))
    # A power this small is far past the peak.
    while (
        size := float(abs(power).max(initial=0, where=counts))
    ) > 1e-3 and largest < UNFILTERABLE:
        power, largest = power @ power, max(largest, size)
    return largest


def growth(model: Reduced) -> float:
    """Return `power_growth`, or 1 for up to two lags, where the Lyapunov solver refines P."""
    return power_growth(model) if len(model.ar) > 2 else 1.0


def warn_if_unfilterable(model: Reduced, remedy: str) -> None:
    """Warn if a Kalman filter of this stationary model is inaccurate even from an exact start."""
    if growth(model) > UNFILTERABLE:
        warn(
            "So many AR roots of this model cluster that a Kalman filter of it loses most of its "
            f"digits. {remedy}",
            VarmaWarning,
        )


def stationary_system(model: Reduced, horizon: int = 0, lags: int = 0) -> tuple[System, Array]:
    """Return `extended_system` of a stationary model, with a start that survives clustering."""
    if growth(model) <= CLUSTERED:
        return extended_system(*model, horizon, lags)
    system, selection = extended_system(*model, horizon, lags, stationary=False)
    return system._replace(initial_cov=summed_cov(model, len(selection), lags)), selection


def presample_root(model: Reduced) -> Array:
    """Return R with R R' = P, the covariance of the state of `moments.innovation_form`."""
    return abcd_of(model).state_root()


class Derivatives(NamedTuple):
    """The derivatives of a log-likelihood, each shaped like the argument of the same name."""

    ar: Array
    ma: Array
    chol: Array
    w: Array
    inputs: Array


class LeastSquaresLikelihood:
    """The exact likelihood of zero-mean data w (T, m) with NaN, under an invertible model.

    The presample state is R xi, with xi standard normal. The standardised shocks are linear in xi
    and in the missing values, so one QR decomposition integrates both out. `inputs` (T, m) are
    added to the right-hand side of the model's equation.
    """

    def __init__(self, model: Reduced, w: Array, inputs: Array | float = 0.0) -> None:
        (rows, m), is_missing = w.shape, np.isnan(w)
        self._model, self._root = model, presample_root(model)
        n, gaps = self._root.shape[1], int(is_missing.sum())
        affordable("This model's likelihood", 4 * (n + gaps) * w.size, "Use fewer rows or gaps.")
        # One path (T, m) for each entry of xi, one for each missing value, and one for the data.
        self._series = series = np.zeros((n + gaps + 1, rows, m))
        series[n + np.arange(gaps), *np.nonzero(is_missing)] = 1
        series[-1] = np.where(is_missing, 0, w)
        ma_side = polynomials.filter_rows(model.ar[:0], -model.ar, series)
        ma_side[-1] -= inputs
        ma_side[:n, : len(self._root) // m] = self._root.T.reshape(n, -1, m)[:, :rows]
        self._whitener = polynomials.lower_inverse(model.chol)
        self._shocks = polynomials.filter_rows(-model.ma, model.ma[:0], ma_side) @ self._whitener.T
        prior = np.diag(np.arange(len(series)) < n)  # the missing values have a flat prior
        triangle = upper_triangle(np.vstack([self._shocks.reshape(len(series), -1).T, prior]))
        log_det = np.log(abs(np.diagonal(triangle)[:-1])).sum()
        log_det += rows * np.log(np.diagonal(model.chol)).sum()
        squares = triangle[-1, -1] ** 2
        self.loglik = float(-(squares + (w.size - gaps) * np.log(2 * np.pi)) / 2 - log_det)
        triangle[-1, -1] = 1
        self._triangle = triangle

    def _posterior(self) -> Array:
        """Return the paths' weights: a root of their posterior covariance, then their mean."""
        return scipy.linalg.solve_triangular(self._triangle, np.eye(len(self._triangle)))

    def missing_values(self) -> tuple[Array, Array]:
        """Return the conditional mean and covariance of the missing values, row by row."""
        weights = self._posterior()[self._root.shape[1] : -1]
        return weights[:, -1], weights[:, :-1] @ weights[:, :-1].T

    def derivatives(self) -> Derivatives:
        """Differentiate `loglik`, as the posterior mean of the complete-data score (Fisher)."""
        (ar, ma, _), root, weights = self._model, self._root, self._posterior()
        # The posterior mean of a product is now its sum over these paths.
        series, white = (np.tensordot(weights.T, x, 1) for x in (self._series, self._shocks))
        paths, rows, m = white.shape
        shocks, xi = white @ self._model.chol.T, weights[: root.shape[1]]
        # The derivative in ma_side: the inverse MA filter, transposed and backwards in time.
        d_side = polynomials.filter_rows(
            -ma.swapaxes(1, 2), ma[:0], -white[:, ::-1] @ self._whitener
        )
        d_w = polynomials.filter_rows(ar[:0], -ar.swapaxes(1, 2), d_side[-1])[::-1]
        d_side = d_side[:, ::-1]

        def through_lags(past: Array, lags: int) -> Array:
            sums = [
                np.tensordot(d_side[:, k:], past[:, :-k], ((0, 1), (0, 1)))
                for k in range(1, lags + 1)
            ]
            return -np.reshape(sums, (lags, m, m))

        d_root = polynomials.padded(d_side.reshape(paths, -1).T, len(root)) @ xi.T
        d_first_column, d_impact = self._through_root(d_root, xi @ xi.T - np.eye(len(xi)))
        # The impact of the standardised shocks on the state is (ar + ma) chol, lag by lag.
        d_gain = (d_impact @ self._model.chol.T).reshape(-1, m, m)
        d_chol = self._whitener.T @ (
            np.tensordot(white, white, ((0, 1), (0, 1))) - rows * np.eye(m)
        )
        return Derivatives(
            through_lags(series, len(ar)) + (d_first_column.reshape(-1, m, m) + d_gain)[: len(ar)],
            through_lags(shocks, len(ma)) + d_gain[: len(ma)],
            d_chol + moments.innovation_form(ar, ma)[1].T @ d_impact,
            d_w,
            -d_side[-1],
        )

    def _through_root(self, d_root: Array, excess: Array) -> tuple[Array, Array]:
        """Turn the derivative in R into those in A's first block column and in B.

        R R' = A R R' A' + B B', so [A R, B] = R [F, G] for a contraction [F, G]. With
        Z = A' Z F + d_root, the derivatives are Z F R' and Z G. `excess` is E(xi xi') - I.
        """
        root, system = self._root, abcd_of(self._model)
        units = np.resize(self._model.scale, len(root))[:, None]
        left, singular, right = np.linalg.svd(root / units, full_matrices=False)
        # R' d_root = excess. Where R exceeds the shocks, that identity is the more accurate.
        large = singular > 1
        misfit = right[large] @ (excess - root.T @ d_root) / singular[large, None]
        d_root = d_root + left[:, large] @ misfit / units
        step = scipy.linalg.lstsq(root / units, np.hstack([system.a @ root, system.b]) / units)[0]
        f, g = np.split(step, [root.shape[1]], axis=1)
        # The powers of the Schur form keep the digits that those of a companion matrix lose.
        (a_power, basis), f_power = scipy.linalg.schur(system.a), f
        z = basis.T @ d_root
        for _ in range(_DOUBLINGS):
            z, a_power, f_power = z + a_power.T @ z @ f_power, a_power @ a_power, f_power @ f_power
            if not a_power.any():
                break
        z = basis @ z
        return z @ f @ root[: len(system.d)].T, z @ g
