"""The textbook VAR: least squares of each series on all lags and regressors."""

from dataclasses import replace

import numpy as np

from varma._parallel import estimating
from varma._types import Array, Mask
from varma.estimation import notes
from varma.estimation.estimate import Estimate
from varma.estimation.regression import ar
from varma.estimation.regression.least_squares import concentrated_loglik, lagged, least_squares
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification, in_mean


def regress(spec: Specification, y: Array, x: Array, rows: Mask) -> tuple[Array, Array, Array]:
    """Fit the VAR on `rows`, and return its AR matrices, x's coefficients (m, k) and residuals."""
    m, p, k, constant = spec.form.m, spec.form.p, x.shape[1], spec.regression.constant
    # Centring avoids cancellation when the levels are large.
    centre = y[rows].mean(axis=0) * constant
    design = np.hstack([x, lagged(y - centre, p)])[rows]
    coefficients, collinear = least_squares(design, y[rows] - centre)
    residuals = y[rows] - centre - design @ coefficients
    # Residuals below 1e-10 of a series' scale are taken for rounding errors (a judgement).
    if collinear or (residuals.std(axis=0) < 1e-10 * y[rows].std(axis=0)).any():
        raise ar.PredictableError(p)
    lags = coefficients[k:].reshape(p, m, m).transpose(0, 2, 1)
    coefs = coefficients[:k].T.copy()
    coefs[:, :constant] += (centre - lags.sum(axis=0) @ centre)[:, None]
    return lags, coefs, residuals


def ols_is_maximum(spec: Specification) -> bool:
    """Return whether least squares maximises this specification's likelihood."""
    form, regression = spec.form, spec.regression
    is_var = type(form) is Parametrisation and form.is_unrestricted and not form.q
    is_in_equation = regression.k == len(regression.shift) and regression.free.all()
    is_plain = not spec.presample.is_exact and spec.noise.is_gaussian and spec.prior is None
    return bool(is_var and is_in_equation and is_plain)


@estimating()
def estimate_ols(spec: Specification, y: Array, x: Array) -> Estimate:
    """Fit a VAR with all regressors in the equation, and sigma corrected for degrees of freedom."""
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
        notes=tuple(notes.persistent(blocks.reduced(), len(y))),
    )


@estimating()
def estimate_ols_batch(
    spec: Specification, x: Array, samples: Array, spent: int = 0, demeaned: bool = False
) -> Array:
    """Fit the VAR to each of the samples (count, rows, m), and return `params` for each.

    A singular regression gives NaN. sigma's divisor is the number of rows less `spent`, the degrees
    of freedom used. If `demeaned`, the sample mean stands in for an estimated intercept.
    """
    form, regression = spec.form, spec.regression
    first, rows = spec.presample.given - form.p, len(x) - spec.presample.given
    centre = np.full(len(x), regression.constant / len(x)) @ samples
    lags, coefs, sigma = ar.regress_each(
        samples[:, first:] - centre[:, None], x[first:, : 0 if demeaned else None], form.p
    )
    is_singular = np.isnan(sigma[:, 0, 0])
    sigma[is_singular] = np.eye(form.m)
    stack = np.tile(form.offset, (len(samples), 1, 1, 1))
    blocks = form.split(stack)
    blocks.ar[:], blocks.chol[:] = lags, np.linalg.cholesky(sigma * (rows / (rows - spent)))
    if demeaned:
        coefs = centre[..., None]
    else:
        terms = np.s_[..., : len(regression.shift)]
        coefs[terms] = in_mean(blocks, regression.shift, coefs[terms])
        coefs[..., : regression.constant] += centre[..., None]
    params = spec.report(form.coordinates(stack), coefs)
    params[is_singular] = np.nan
    return params
