"""The relations of a cointegrated fit, and the standard errors of their weights and loadings."""

import numpy as np

from varma._types import Array
from varma.analysis.forecast.views import View
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.records.varma import AppliedVarma


def relations(applied: AppliedVarma) -> Array:
    """Each one's deviation from its mean path, (rows, rank). Gaps are imputed."""
    spec, x = applied.spec, applied.dataset.x[:, : applied.spec.regression.k]
    w = View(applied).imputed()[0] - x @ spec.coefs(applied.params)[:, : x.shape[1]].T
    return w @ matrix(applied, "beta")


def matrix(applied: AppliedVarma, name: str) -> Array:
    """Either "alpha" or "beta", (series, rank)."""
    form = applied.spec.form
    assert isinstance(form, ErrorCorrection)
    return getattr(form, name)(form.fill(applied.params))


def stderr(applied: AppliedVarma, name: str) -> Array:
    """Those of `matrix`; zero where it is fixed."""
    form = applied.spec.form
    moving = np.flatnonzero(form.moves(name))
    slopes = getattr(form, name)(form.fill(np.eye(form.size)[moving]) - form.offset)
    cov = applied.estimation.cov[np.ix_(moving, moving)]
    return np.sqrt(abs(np.einsum("aij,ab,bij->ij", slopes, cov, slopes)))
