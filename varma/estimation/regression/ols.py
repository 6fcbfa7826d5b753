"""The textbook VAR: least squares of each series on all lags and regressors."""

from dataclasses import replace

import numpy as np

from varma._running import estimating
from varma._types import Array, Mask
from varma.estimation import notes
from varma.estimation.estimate import Estimate
from varma.estimation.regression import ar
from varma.estimation.regression.least_squares import concentrated_loglik, lagged, least_squares
from varma.models.parts.regression import in_mean
from varma.models.parts.specification import Specification


def regress(spec: Specification, y: Array, x: Array, rows: Mask) -> tuple[Array, Array, Array]:
    """On these rows: the AR part, the regressors' coefficients (m, k), and the residuals."""
    m, p, k, constant = spec.form.m, spec.form.p, x.shape[1], spec.regression.constant
    # Centred lags keep their digits where levels are large.
    centre = y[rows].mean(axis=0) * constant
    design = np.hstack([x, lagged(y - centre, p)])[rows]
    coefficients, collinear = least_squares(design, y[rows] - centre)
    residuals = y[rows] - centre - design @ coefficients
    if collinear or (residuals.std(axis=0) < 1e-10 * y[rows].std(axis=0)).any():
        raise ar.PredictableError(p)
    lags = coefficients[k:].reshape(p, m, m).transpose(0, 2, 1)
    coefs = coefficients[:k].T.copy()
    coefs[:, :constant] += (centre - lags.sum(axis=0) @ centre)[:, None]
    return lags, coefs, residuals


def estimate_ols(spec: Specification, y: Array, x: Array) -> Estimate:
    """`bare_estimate`, with what a user must know of its roots."""
    found = bare_estimate(spec, y, x)
    return replace(found, notes=tuple(notes.persistent(spec.form.reduced(found.theta), len(y))))


@estimating()
def bare_estimate(spec: Specification, y: Array, x: Array) -> Estimate:
    """All regressors enter the equation, and sigma is divided by the rows less the regressors."""
    form, shift = spec.form, spec.regression.shift
    counted = np.arange(len(y)) >= spec.presample.given
    lags, coefs, residuals = regress(spec, y, x, counted)
    products = residuals.T @ residuals
    blocks = ar.as_blocks(lags, products / (len(residuals) - form.p * form.m - x.shape[1]))
    coefs[:, : len(shift)] = in_mean(blocks, shift, coefs[:, : len(shift)])
    return Estimate(
        replace(spec, regression=replace(spec.regression, reported=len(shift))),
        form.coordinates(blocks.stack()),
        coefs,
        "textbook",
        concentrated_loglik(products / len(residuals), len(residuals)),
        counted,
    )
