"""How the residuals and the likelihood move with the parameters."""

import numpy as np

from varma._checks import affordable
from varma._types import Array, Indices
from varma.estimation.regression.least_squares import equation_regressors
from varma.models import polynomials as poly
from varma.models.parametrisation.affine import Parametrisation


def coefficient_regressors(form: Parametrisation, x: Array) -> Array:
    """d (C X_t) / d theta, (size, rows, m), for C = (a0 - I, ar, ma) and regressors x."""
    m = form.m
    affordable(
        "These derivatives", 3 * form.size * len(x) * m, "Use less data or fewer parameters."
    )
    out = np.zeros((form.size, len(x), m))
    for entry, owner, weight in zip(form.entries, form.owners, form.weights, strict=True):
        block, row, column = np.unravel_index(entry, form.offset.shape)
        if block < form.spans["chol"].start:
            out[owner, :, row] += weight * x[:, block * m + column]
    return out


def residual_derivatives(
    form: Parametrisation, theta: Array, w: Array, mean: bool, given: int
) -> Array:
    """d u_t / d theta, and then d u_t / d mean if asked: (parameters, rows, m).

    Differentiating a(L) w = b(L) u gives b(L) du = -dC X_t.
    """
    rows, m = w.shape
    blocks = form.blocks(theta)
    model = blocks.reduced()
    x = equation_regressors(w, model.residuals(w, given), form.p, form.q)
    x[:given] = 0
    pushes = coefficient_regressors(form, x) @ -blocks.divided(np.eye(m)).T
    slopes = poly.filter_rows(-model.ma, model.ma[:0], pushes)
    if not mean:
        return slopes
    shifts = np.broadcast_to(-np.eye(m)[:, None], (m, rows, m))
    return np.concatenate([slopes, model.residuals(shifts, given)])


def chol_information(chol: Array, row: Indices, column: Indices) -> Array:
    """One Gaussian row's information on these entries of the Cholesky factor of its covariance."""
    whitener = np.linalg.inv(chol)
    precision = (whitener.T @ whitener)[row][:, row]
    return (column[:, None] == column) * precision + np.diag((row == column) / chol[row, row] ** 2)
