"""The cointegrating relations of a fit, and its alpha and beta with their standard errors."""

import numpy as np

from varma._types import Array
from varma.estimation.applied import AppliedVarma
from varma.forecasting.levels import ForecastUnits
from varma.model.error_correction import ErrorCorrection


def equilibrium_errors(applied: AppliedVarma) -> Array:
    """Return beta' (y_t - mean_t), of shape (rows, rank), with missing values imputed."""
    spec, x = applied.spec, applied.dataset.x[:, : applied.spec.regression.k]
    w = ForecastUnits(applied).imputed()[0] - x @ spec.coefs(applied.params)[:, : x.shape[1]].T
    return w @ alpha_or_beta(applied, "beta")


def alpha_or_beta(applied: AppliedVarma, name: str) -> Array:
    """Return the loadings "alpha" or the cointegrating vectors "beta", of shape (m, rank)."""
    form = applied.spec.form
    assert isinstance(form, ErrorCorrection)
    return getattr(form, name)(form.fill(applied.params))


def alpha_or_beta_stderr(applied: AppliedVarma, name: str) -> Array:
    """Return the standard errors of "alpha" or "beta", (m, rank); zero for fixed entries."""
    form = applied.spec.form
    free = np.flatnonzero(form.moves(name))
    jacobian = getattr(form, name)(form.fill(np.eye(form.size)[free]) - form.offset)
    cov = applied.estimation.cov[np.ix_(free, free)]
    return np.sqrt(abs(np.einsum("aij,ab,bij->ij", jacobian, cov, jacobian)))
