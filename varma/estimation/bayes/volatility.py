"""The error distribution of the Bayesian VARMA: each series' volatility, and the correlations.

A series' prediction error is sqrt(h_t) times a Student's t with nu > FEWEST degrees of freedom. The
squared scale h_t has the long-run value v, the persistence b < LONGEST and the reaction a < b:

    h_{t+1} = (1 - b) v + b h_t + a ((nu + 1) error_t^2 / (nu + error_t^2 / h_t) - h_t).

Arrays named `scales` have the rows (v, a, b, nu). Arrays named `points` have, along their last
axis, the unconstrained coordinates in which the prior is normal: the log of the long-run standard
deviation, log(nu - FEWEST), logit(a / b) and logit(b / LONGEST). Normal errors have only the first
coordinate, and t errors with a constant scale the first two.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from varma._kernels import scales as kernel
from varma._kernels.student import FEWEST, LONGEST
from varma._linalg import symmetric
from varma._types import Array

# The prior of the four coordinates, a judgement. The long-run standard deviation is centred on the
# errors' root mean square. The 90% intervals are 0.44 to 2.3 times that, 3.3 to 16 for nu, 0.03 to
# 0.41 for a / b, and 0.79 to 0.99 for b.
PRIOR_MEAN = np.log([1, 4, 0.12 / (1 - 0.12), 0.95 / (1 - 0.95)])
PRIOR_SD = np.array([0.5, 0.75, 1, 1])
# The settings of Newton's method are conventional values. It has converged when the Newton
# decrement g' H^-1 g, twice the gain in the log posterior that a step predicts, is below tolerance.
_NEWTON_MAX_ITERATIONS, _NEWTON_TOLERANCE = 60, 1e-4
_STENCIL_STEP = 1e-3  # of the finite differences
_LINE_SEARCH_LENGTHS = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 1, 1.5])  # times the Newton step


class ErrorPosterior(NamedTuple):
    """The Laplace approximation to the posterior of each series' error distribution."""

    points: Array  # (m, coordinates): the posterior modes
    cov: Array  # (m, coordinates, coordinates)
    converged: bool = True

    @property
    def scales(self) -> Array:
        """The (v, a, b, nu) at the posterior modes, of shape (4, m)."""
        return scales_at(self.points)


def scales_at(points: Array) -> Array:
    """Convert points (..., coordinates) to (v, a, b, nu), of shape (4, ...).

    Normal errors get an infinite nu, and a constant scale gets a = b = 0.
    """
    size, zero = points.shape[-1], np.zeros(points.shape[:-1])
    nu = FEWEST + np.exp(points[..., 1]) if size > 1 else zero + np.inf
    b = LONGEST * scipy.special.expit(points[..., 3]) if size > 2 else zero
    a = b * scipy.special.expit(points[..., 2]) if size > 2 else zero
    return np.array([np.exp(2 * points[..., 0]) * (1 - 2 / nu), a, b, nu])


def error_posterior(
    errors: Array, rounding: Array, size: int, start: Array | None
) -> ErrorPosterior:
    """Find each series' posterior mode and covariance, by Newton's method with a line search.

    `errors` (m, T) has NaN where missing, and `rounding` has their `rounding_variances`. `size` is
    the number of coordinates. The search begins at the points `start`, or else at the prior mean.
    """
    rms = np.sqrt(np.nanmean(errors**2, axis=1))
    shift = np.outer(np.log(rms), np.eye(size)[0])  # undoes the scaling by rms
    if size == 1:  # normal errors: the mode is log(rms), with the variance 1 / (2 T)
        return ErrorPosterior(shift, 0.5 / (~np.isnan(errors)).sum(axis=1)[:, None, None])
    errors, rounding, m = errors / rms[:, None], rounding / rms[:, None] ** 2, len(errors)

    def log_posterior(series: np.ndarray, points: Array) -> Array:
        """Evaluate these series' log posteriors at points (len(series), trials, size)."""
        trials, out = scales_at(points).transpose(1, 0, 2).copy(), np.empty(points.shape[:2])
        for place, i in enumerate(series.tolist()):
            status = kernel.logliks(errors[i], rounding[i], trials[place], out[place])
            assert not status
        prior = (((points - PRIOR_MEAN[:size]) / PRIOR_SD[:size]) ** 2).sum(axis=-1) / 2
        return np.where(np.isfinite(out), out - prior, -np.inf)

    active, cov = np.arange(m), np.empty((m, size, size))
    points = np.tile(PRIOR_MEAN[:size], (m, 1)) if start is None else start - shift
    offsets, to_derivatives = _difference_stencil(size)
    for _ in range(_NEWTON_MAX_ITERATIONS):
        derivatives = log_posterior(active, points[active, None] + offsets) @ to_derivatives
        gradient, hessian = derivatives[:, :size], derivatives[:, size:].reshape(-1, size, size)
        # Make the negative Hessian positive definite. In units of the prior's standard deviations,
        # eigenvalues are at least 0.25, so the posterior is at most twice as wide as the prior.
        eigenvalues, vectors = np.linalg.eigh(-hessian * PRIOR_SD[:size] * PRIOR_SD[:size, None])
        eigenvalues = np.maximum(abs(eigenvalues), 0.25)
        cov_root = vectors * PRIOR_SD[:size, None] / np.sqrt(eigenvalues)[:, None]
        cov[active] = cov_root @ cov_root.swapaxes(1, 2)
        steps = (cov[active] @ gradient[..., None])[..., 0]
        unconverged = (steps * gradient).sum(axis=1) > _NEWTON_TOLERANCE
        steps /= np.maximum(abs(steps).max(axis=1, keepdims=True), 1)  # a trust region of radius 1
        points[active[~unconverged]] += steps[~unconverged]
        if not len(active := active[unconverged]):
            break
        trials = points[active, None] + _LINE_SEARCH_LENGTHS[:, None] * steps[unconverged, None]
        best = log_posterior(active, trials).argmax(axis=1)
        points[active] = trials[np.arange(len(active)), best]
    return ErrorPosterior(points + shift, cov, not len(active))


@cache
def _difference_stencil(size: int) -> tuple[Array, Array]:
    """Return the offsets and the matrix of a finite-difference gradient and Hessian.

    A function's values at the offsets (n, size), times the matrix (n, size + size^2), are its
    gradient and then its flattened Hessian.
    """
    eye, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    offsets = np.array([0 * eye[0], *eye, *-eye, *(eye[i] + eye[j] for i, j in pairs)])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    taylor_terms = np.column_stack([np.ones(len(offsets)), offsets, squares])
    divisors = np.repeat([_STENCIL_STEP, _STENCIL_STEP**2], [size, size**2])
    return _STENCIL_STEP * offsets, np.linalg.pinv(taylor_terms)[1:].T / divisors


def squared_scales(errors: Array, scales: Array) -> Array:
    """Return the squared scale h_t of each of the errors (m, T)."""
    if np.isinf(scales[3]).all():
        return np.broadcast_to(scales[0, :, None], errors.shape)
    h = np.empty((errors.shape[1] + 1, len(errors)))
    status = kernel.scales(np.ascontiguousarray(errors.T), np.ascontiguousarray(scales), h)
    assert not status
    return h[:-1].T


def student_weights(errors: Array, rounding: Array, scales: Array) -> Array:
    """Return the weights (m, T) with which least squares has the score of the t likelihood.

    They are (nu + 1) / (nu h_t + error_t^2 + rounding_t), and 0 where an error is NaN.
    """
    nu = scales[3, :, None]
    weights = (1 + 1 / nu) / (squared_scales(errors, scales) + (errors**2 + rounding) / nu)
    return np.nan_to_num(weights)


def rounding_variances(changes: Array) -> Array:
    """Return the variance (m, T) of each value's rounding error, from the series' changes (m, T).

    A t likelihood is unbounded on exact ties (Fernandez and Steel, 1999). So a change of zero is
    taken to be rounded, on a grid whose step d is the series' median non-zero absolute change. Its
    rounding error is uniform, with the variance d^2 / 12. Other values get 0.
    """
    variances = np.zeros(changes.shape)
    for i in np.flatnonzero((changes == 0).any(axis=1) & (abs(changes) > 0).any(axis=1)):
        sizes = abs(changes[i])
        variances[i, sizes == 0] = np.median(sizes[sizes > 0]) ** 2 / 12
    return variances


# EM stops when no covariance of the standardised scores changes by more than the tolerance. Both
# values are judgements; the tolerance is far below a correlation's sampling error.
_EM_MAX_ITERATIONS, _EM_TOLERANCE = 500, 1e-5


def copula_correlations(scores: Array) -> Array:
    """Estimate the (m, m) correlation matrix of normal scores (T, m), in which NaN is missing.

    The EM algorithm finds the posterior mode of their covariance, which is then scaled to a unit
    diagonal. The prior is inverse Wishart around the identity, and worth m^2 / T observations. That
    is negligible in a long sample, and keeps the result positive definite in a short one.
    """
    scores = scores[~np.isnan(scores).all(axis=1)]
    (rows, m), eye = scores.shape, np.eye(scores.shape[1])
    missing, prior_rows = np.isnan(scores), m**2 / rows
    z = np.nan_to_num(scores / np.sqrt(np.nanmean(scores**2, axis=0)))
    patterns, pattern_of_row = np.unique(missing, axis=0, return_inverse=True)
    groups = [z[pattern_of_row.ravel() == i] for i in range(len(patterns))]
    products = np.array([group.T @ group for group in groups])
    counts = np.bincount(pattern_of_row.ravel())
    both_missing = patterns[:, :, None] & patterns[:, None]
    cov = (products.sum(axis=0) + prior_rows * eye) / (rows + prior_rows)
    for _ in range(_EM_MAX_ITERATIONS * bool(missing.any())):
        # E step, for each pattern of missing values: given the observed entries, a row has the mean
        # fill @ z and the covariance conditional_cov. The M step averages the expected products.
        precision = np.linalg.inv(cov)
        conditional_cov = np.linalg.inv(np.where(both_missing, precision, eye)) * both_missing
        fill = eye - conditional_cov @ precision
        moments = fill @ products @ fill.swapaxes(1, 2) + counts[:, None, None] * conditional_cov
        previous, cov = cov, symmetric(moments.sum(axis=0) + prior_rows * eye) / (rows + prior_rows)
        if abs(cov - previous).max() < _EM_TOLERANCE:
            break
    scale = np.sqrt(np.diagonal(cov))
    return cov / scale / scale[:, None]
