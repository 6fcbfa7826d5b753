"""The relations of a cointegrated fit, and the standard errors of their weights and loadings."""

import numpy as np

from varma._types import Array
from varma.analysis.forecast.views import View
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.records.varma import VarmaRecord


def relations(record: VarmaRecord) -> Array:
    """Each one's deviation from its mean path, (rows, rank). Gaps are imputed."""
    spec, x = record.spec, record.dataset.x[:, : record.spec.regression.k]
    w = View(record).imputed()[0] - x @ spec.coefs(record.params)[:, : x.shape[1]].T
    return w @ matrix(record, "beta")


def matrix(record: VarmaRecord, name: str) -> Array:
    """Either "alpha" or "beta", (series, rank)."""
    form = record.spec.form
    assert isinstance(form, ErrorCorrection)
    return getattr(form, name)(form.fill(record.params))


def stderr(record: VarmaRecord, name: str) -> Array:
    """Those of `matrix`; zero where it is fixed."""
    form = record.spec.form
    moving = np.flatnonzero(form.moves(name))
    slopes = getattr(form, name)(form.fill(np.eye(form.size)[moving]) - form.offset)
    cov = record.estimation.cov[np.ix_(moving, moving)]
    return np.sqrt(abs(np.einsum("aij,ab,bij->ij", slopes, cov, slopes)))
