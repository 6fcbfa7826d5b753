"""The stationary start of a model whose AR roots cluster, as those of a marginal or a theory do.

The powers of its companion matrix grow by some factor g before they die out, and squaring them
leaves errors of about g^3 times the rounding error. A root of the start's variance does not.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from varma._checks import affordable
from varma._types import Array
from varma.models import polynomials as poly
from varma.models.linalg import upper_triangle
from varma.models.realisation import abcd_of
from varma.models.reduced import Reduced

# Beyond the first g, the kernels' log-likelihood has fewer than six decimals. Beyond the second,
# so has that of a Kalman filter from an exact start, whose errors are about g^2 times rounding.
CLUSTERED, UNFILTERABLE = 1e3, 1e5


class Conditioned(NamedTuple):
    """The log-likelihood of what is observed, and the law of what is missing, row by row."""

    loglik: float
    mean: Array
    cov: Array


def growth(model: Reduced) -> float:
    """g, for a stationary model. The kernels refine what two lags can cluster."""
    if len(model.ar) <= 2:
        return 1.0
    power, found = poly.companion(model.ar * model.scale / model.scale[:, None]), 1.0
    while (size := float(abs(power).max())) > 1e-3 and found < UNFILTERABLE:
        power, found = power @ power, max(found, size)
    return found


def presample_root(model: Reduced) -> Array:
    """A root of `moments.presample_cov`."""
    return abcd_of(model).state_root()


def conditioned(model: Reduced, w: Array) -> Conditioned:
    """The shocks are linear in the start and in the missing values, so this is least squares."""
    model, (rows, m), is_missing = model.invertible(), w.shape, np.isnan(w)
    root, gaps = presample_root(model), int(is_missing.sum())
    n = root.shape[1]
    affordable("This model's likelihood", 4 * (n + gaps) * w.size, "Use fewer rows or gaps.")
    paths = np.zeros((n + gaps + 1, rows, m))
    paths[n + np.arange(gaps), *np.nonzero(is_missing)] = 1
    paths[-1] = np.where(is_missing, 0, w)
    pushes = poly.filter_rows(model.ar[:0], -model.ar, paths)
    pushes[:n, : len(root) // m] = root.T.reshape(n, -1, m)[:, :rows]
    shocks = poly.filter_rows(-model.ma, model.ma[:0], pushes) @ poly.lower_inverse(model.chol).T
    prior = np.diag(np.arange(len(paths)) < n)  # the start is standard normal; gaps are free
    triangle = upper_triangle(np.vstack([shocks.reshape(len(paths), -1).T, prior]))
    log_det = np.log(abs(np.diagonal(triangle)[:-1])).sum()
    log_det += rows * np.log(np.diagonal(model.chol)).sum()
    loglik = -(triangle[-1, -1] ** 2 + (w.size - gaps) * np.log(2 * np.pi)) / 2 - log_det
    spread = solve_triangular(triangle[n:-1, n:-1], np.eye(gaps)) if gaps else np.zeros((0, 0))
    return Conditioned(float(loglik), -spread @ triangle[n:-1, -1], spread @ spread.T)
