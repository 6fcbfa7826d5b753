"""The stationary start of a VARMA model, for its state space form, simulation and likelihood.

The usual start solves a Lyapunov equation for the presample covariance P. That fails where AR roots
cluster, as is typical of a model for a subset of the series or of a solved theoretical model. The
powers of the companion matrix then grow by a large factor g before they die out, and P has errors
of about g^3 times the rounding error. Such models use sums of impulse responses, or P^(1/2).
"""

import numpy as np
import scipy.linalg

from varma import _polynomials as polynomials
from varma._checks import affordable, require_few_states
from varma._errors import VarmaWarning, warn
from varma._kernels import recursion
from varma._linalg import square_root, stationary_cov, symmetric, upper_triangle
from varma._types import Array
from varma.model import moments
from varma.model.reduced_form import Reduced
from varma.statespace.system import System

# Beyond this g, the kernels' log-likelihood has fewer than six correct decimals.
CLUSTERED = 1e3
# Beyond this g, so has the Kalman filter's, even from an exact P: its errors are g^2 x rounding.
_UNFILTERABLE = 1e5
# The 2^40th power of a stationary model's companion matrix is zero; see `polynomials.ON_CIRCLE`.
_DOUBLINGS = 40


def power_growth(model: Reduced) -> float:
    """Return g, the largest entry in powers 1, 2, 4, ... of a stationary model's companion matrix.

    Each series is divided by its shock's standard deviation. With up to two lags, only its effects
    on itself count: a large cross effect may just mean that one shock is tiny, which is harmless.
    """
    scale, lags = model.scale, len(model.ar)
    power, largest = polynomials.companion(model.ar * scale / scale[:, None]), 1.0
    is_counted = lags > 2 or np.tile(np.eye(len(scale), dtype=bool), (lags, lags))
    while (size := float(abs(power).max(initial=0, where=is_counted))) > 1e-3:  # else died out
        power, largest = power @ power, max(largest, size)
        if largest >= _UNFILTERABLE:  # no caller asks about a higher limit
            break
    return largest


def is_clustered(model: Reduced, limit: float = CLUSTERED) -> bool:
    """Return whether g exceeds `limit`; never for two lags or fewer, where P can be refined."""
    return len(model.ar) > 2 and power_growth(model) > limit


def warn_if_unfilterable(model: Reduced, remedy: str) -> None:
    """Warn if a Kalman filter of this stationary model is inaccurate even from an exact start."""
    if is_clustered(model, _UNFILTERABLE):
        warn(
            "So many AR roots of this model cluster that a Kalman filter of it loses most of its "
            f"digits. {remedy}",
            VarmaWarning,
        )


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
    require_few_states(n)
    transition = np.eye(n, k=m)
    transition[-m:] = polynomials.padded(ar, blocks)[::-1].transpose(1, 0, 2).reshape(m, n)
    psi = polynomials.impulse_responses(ar, ma, ahead - 1)
    selection = np.vstack([np.zeros((m * lags, m)), *psi])
    cov = noise = symmetric(selection @ sigma @ selection.T)
    if stationary:
        cov = _state_cov(moments.autocovariances(ar, ma, sigma, blocks - 1), psi, sigma)
        variances = np.diagonal(cov).reshape(blocks, m)
        if (variances > 1e6 * np.diagonal(sigma)).any() or (variances < 1e-5 * variances[0]).any():
            # That recursion subtracts covariances. It loses its digits near a repeated unit root,
            # or for a forecast that hardly varies. Both thresholds are judgements.
            cov = stationary_cov(transition, noise)
    design, zero, no_states = np.eye(m, n, k=m * lags), np.zeros(n), np.zeros(n, dtype=bool)
    start = zero, cov, no_states, no_states
    return System(transition, design, noise, 0 * sigma, zero, zero[:m], *start), selection


def stationary_system(model: Reduced, horizon: int = 0, lags: int = 0) -> tuple[System, Array]:
    """Return `extended_system` of a stationary model, accurate even if AR roots cluster."""
    if not is_clustered(model):
        return extended_system(*model, horizon, lags)
    system, selection = extended_system(*model, horizon, lags, stationary=False)
    last = len(selection) // len(model.sigma) - 1
    autocov, psi = moments.summed_autocovariances(model, last), model.responses(last - lags)
    return system._replace(initial_cov=_state_cov(autocov, psi, model.sigma)), selection


def _state_cov(autocov: Array, psi: Array, sigma: Array) -> Array:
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


class Simulator:
    """A generator of sample paths of a stationary model.

    The presample's contribution to the first rows is drawn from its stationary distribution, so no
    burn-in is needed.
    """

    def __init__(self, model: Reduced, mean: Array) -> None:
        ar, ma, chol = model.ar, model.ma, model.chol
        self.ar, self.ma, self.mean = ar, ma, mean
        # root' root is the covariance of the presample's contribution.
        if is_clustered(model):
            root = moments.abcd_of(model).state_root()
            self.root = polynomials.padded(root.T, len(root))
        else:
            self.root = square_root(moments.presample_cov(*model)).T
        lags = np.concatenate([ar[::-1], ma[::-1] @ chol, chol[None]])
        self.coef = np.ascontiguousarray(np.vstack(list(lags.transpose(0, 2, 1))))

    def draw(self, rng: np.random.Generator, paths: int, n: int, noise: Array | None) -> Array:
        """Return samples (paths, n, m), driven by errors `noise` of that shape, or normal ones."""
        m, p = len(self.mean), len(self.ar)
        state = rng.standard_normal((paths, len(self.root))).dot(self.root)
        if noise is not None:
            state = state.reshape(paths, -1, m)
            return polynomials.filter_rows(self.ar, self.ma, noise, state) + self.mean
        y = rng.standard_normal((paths, n, m))
        work = np.empty((p + len(self.ma) + 2 * recursion.CHUNK_ROWS) * m)
        status = recursion.simulate(self.coef, p, self.mean, state, y, work)
        assert not status
        return y


class LeastSquaresLikelihood:
    """The exact likelihood of zero-mean data w (T, m) with NaN, under an invertible model.

    The presample state is R xi, with R R' = P and xi standard normal. The standardised shocks are
    linear in xi and in the missing values, so one QR decomposition integrates both out. `inputs`
    (T, m) are added to the right-hand side of the model's equation.
    """

    def __init__(self, model: Reduced, w: Array, inputs: Array | float = 0.0) -> None:
        (rows, m), is_missing = w.shape, np.isnan(w)
        self._model, self._root = model, moments.abcd_of(model).state_root()
        n, n_missing = self._root.shape[1], int(is_missing.sum())
        paths = n + n_missing + 1
        affordable("This model's likelihood", 4 * (paths - 1) * w.size, "Use fewer rows or gaps.")
        # One path (T, m) for each entry of xi, one for each missing value, and one for the data.
        self._series = series = np.zeros((paths, rows, m))
        series[n + np.arange(n_missing), *np.nonzero(is_missing)] = 1
        series[-1] = np.where(is_missing, 0, w)
        ma_side = polynomials.filter_rows(model.ar[:0], -model.ar, series)  # ar(L) w = ma(L) u
        ma_side[-1] -= inputs
        ma_side[:n, : len(self._root) // m] = self._root.T.reshape(n, -1, m)[:, :rows]
        self._whitener = polynomials.lower_inverse(model.chol)
        self._shocks = polynomials.filter_rows(-model.ma, model.ma[:0], ma_side) @ self._whitener.T
        prior = np.diag(np.arange(paths) < n)  # the missing values have a flat prior
        triangle = upper_triangle(np.vstack([self._shocks.reshape(paths, -1).T, prior]))
        log_det = np.log(abs(np.diagonal(triangle)[:-1])).sum()
        log_det += rows * np.log(np.diagonal(model.chol)).sum()
        squares, n_observed = triangle[-1, -1] ** 2, w.size - n_missing
        self.loglik = float(-(squares + n_observed * np.log(2 * np.pi)) / 2 - log_det)
        triangle[-1, -1] = 1
        self._triangle = triangle

    def _posterior(self) -> Array:
        """Return [[S, mean], [0, 1]] for xi and the missing values, of covariance S S' given w."""
        return scipy.linalg.solve_triangular(self._triangle, np.eye(len(self._triangle)))

    def missing_values(self) -> tuple[Array, Array]:
        """Return the conditional mean and covariance of the missing values, ordered by date."""
        weights = self._posterior()[self._root.shape[1] : -1]
        return weights[:, -1], weights[:, :-1] @ weights[:, :-1].T

    def derivatives(self) -> tuple[Array, ...]:
        """Return the derivatives of `loglik` in ar, ma, chol, w and inputs.

        By Fisher's identity, they are the posterior mean of the complete-data score.
        """
        (ar, ma, _), root, weights = self._model, self._root, self._posterior()
        # The posterior mean of a product is now its sum over these paths.
        series, white = (np.tensordot(weights.T, x, 1) for x in (self._series, self._shocks))
        (paths, rows, m), axes = white.shape, ((0, 1), (0, 1))  # to sum over paths and dates
        shocks, xi = white @ self._model.chol.T, weights[: root.shape[1]]
        # The derivative in ma_side: the inverse MA filter, transposed and backwards in time.
        d_shocks = -white[:, ::-1] @ self._whitener
        d_side = polynomials.filter_rows(-ma.swapaxes(1, 2), ma[:0], d_shocks)
        d_w = polynomials.filter_rows(ar[:0], -ar.swapaxes(1, 2), d_side[-1])[::-1]
        d_side = d_side[:, ::-1]

        def through_lags(past: Array, lags: int) -> Array:
            """Return the derivative in the coefficients of lags 1, ..., `lags` of `past`."""
            sums = [np.tensordot(d_side[:, k:], past[:, :-k], axes) for k in range(1, lags + 1)]
            return -np.reshape(sums, (lags, m, m))

        d_root = polynomials.padded(d_side.reshape(paths, -1).T, len(root)) @ xi.T
        d_first_column, d_impact = self._through_root(d_root, xi @ xi.T - np.eye(len(xi)))
        # The impact of the standardised shocks on the state is (ar + ma) chol, lag by lag.
        d_gain = (d_impact @ self._model.chol.T).reshape(-1, m, m)
        d_chol = self._whitener.T @ (np.tensordot(white, white, axes) - rows * np.eye(m))
        d_chol += moments.innovation_form(ar, ma)[1].T @ d_impact
        d_presample = d_first_column.reshape(-1, m, m) + d_gain
        d_ar = through_lags(series, len(ar)) + d_presample[: len(ar)]
        d_ma = through_lags(shocks, len(ma)) + d_gain[: len(ma)]
        return d_ar, d_ma, d_chol, d_w, -d_side[-1]

    def _through_root(self, d_root: Array, excess: Array) -> tuple[Array, Array]:
        """Map the derivative in R to the transition A's first block column and the impact B.

        R R' = A R R' A' + B B', so [A R, B] = R [F, G] for a contraction [F, G]. With
        Z = A' Z F + d_root, the derivatives are Z F R' and Z G. `excess` is E(xi xi') - I.
        """
        root, system = self._root, moments.abcd_of(self._model)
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
