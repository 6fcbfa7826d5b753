"""Derivatives of a VARMA's residuals with respect to its parameters."""

import numpy as np

from varma import _polynomials as polynomials
from varma._checks import affordable
from varma._types import Array
from varma.estimation.regression.least_squares import equation_regressors
from varma.model.parametrisation import Parametrisation


def coefficient_regressors(form: Parametrisation, x: Array) -> Array:
    """Return d(C X_t)/d theta, (size, rows, m), for C = (a0 - I, ar, ma) and X_t = x[t]."""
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
    """Return du_t/d theta, followed by du_t/d mean if `mean`, as (parameters, rows, m).

    Differentiating a(L) w = b(L) u gives b(L) du = -dC X_t. The first `given` residuals are zero.
    """
    rows, m = w.shape
    blocks = form.blocks(theta)
    model = blocks.reduced()
    x = equation_regressors(w, model.residuals(w, given), form.p, form.q)
    x[:given] = 0
    forcing = coefficient_regressors(form, x) @ -blocks.divided(np.eye(m)).T
    d_theta = polynomials.filter_rows(-model.ma, model.ma[:0], forcing)
    if not mean:
        return d_theta
    shifts = np.broadcast_to(-np.eye(m)[:, None], (m, rows, m))
    return np.concatenate([d_theta, model.residuals(shifts, given)])
