"""The textbook VAR: least squares of each series on all lags and regressors."""

from functools import cached_property

import numpy as np

from varma._running import estimating
from varma._types import Array, Mask
from varma.estimation import ar, notes
from varma.estimation.estimate import Data, Estimate
from varma.estimation.influence import InfluenceSource, chol_influence
from varma.estimation.layout import Layout
from varma.estimation.regression import concentrated_loglik, lagged, least_squares
from varma.models import deterministic
from varma.models.model import Model
from varma.models.template import Template


def regress(data: Data, p: int, rows: Mask) -> tuple[Array, Array, Array]:
    """On these rows: the AR part, the regressors' coefficients (m, k), and the residuals."""
    m, k = data.y.shape[1], data.x.shape[1]
    # Centred lags keep their digits where levels are large.
    centre = data.y[rows].mean(axis=0) * data.constant
    design = np.hstack([data.x, lagged(data.y - centre, p)])[rows]
    coefficients, collinear = least_squares(design, data.y[rows] - centre)
    residuals = data.y[rows] - centre - design @ coefficients
    if collinear or (residuals.std(axis=0) < 1e-10 * data.y[rows].std(axis=0)).any():
        raise ar.PredictableError(p)
    lags = coefficients[k:].reshape(p, m, m).transpose(0, 2, 1)
    beta = coefficients[:k].T.copy()
    beta[:, : data.constant] += (centre - lags.sum(axis=0) @ centre)[:, None]
    return lags, beta, residuals


@estimating()
def estimate_ols(data: Data, p: int, given: int) -> Estimate:
    """All regressors enter the equation, and sigma is divided by the rows less the regressors."""
    rows, m = data.y.shape
    counted = np.arange(rows) >= given
    lags, beta, residuals = regress(data, p, counted)
    products = residuals.T @ residuals
    if ar.cholesky(products) is None:
        raise ar.PredictableError(p)
    model = Model(lags, (), products / (len(residuals) - p * m - data.x.shape[1]))
    k = len(data.shift)
    beta[:, :k] = deterministic.in_mean(model.a0, lags, data.shift, beta[:, :k])
    template = Template.pq(m, p, 0)
    return Estimate(
        template,
        template.extract(model),
        beta,
        "ols",
        concentrated_loglik(products / len(residuals), len(residuals)),
        counted,
        notes=tuple(notes.persistent(model, rows)),
        given=given,
    )


class OlsSource(InfluenceSource):
    """(X'X)^-1 times sigma for the coefficients, and the sandwiches of that."""

    def __init__(self, estimate: Estimate, layout: Layout, data: Data) -> None:
        m, p, k = data.y.shape[1], estimate.template.order[0], data.x.shape[1]
        x = data.x + np.append(np.zeros(k - data.inputs), layout.origin)
        design = np.hstack([lagged(data.y, p), x])[estimate.counted]
        norms = np.linalg.norm(design, axis=0)
        self.weights = np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
        self.residuals = regress(data, p, estimate.counted)[2]
        chol = estimate.template._form.fill(estimate.theta)[-1]
        rescaled = self.residuals * np.sqrt(len(design) / (len(design) - design.shape[1]))
        self.of_chol, chol_cov = chol_influence(chol, rescaled)

        # In params, the entries of chol stand between the lags and the regressors.
        self.is_chol = np.repeat([False, True, False], [p * m * m, len(chol_cov), k * m])
        self.classical = np.zeros((len(self.is_chol),) * 2)
        self.classical[np.ix_(self.is_chol, self.is_chol)] = chol_cov
        self.classical[np.ix_(~self.is_chol, ~self.is_chol)] = np.kron(
            self.weights @ self.weights.T, chol @ chol.T
        )
        self.lost = np.zeros(len(self.is_chol), dtype=bool)

    @cached_property
    def influence(self) -> Array:  # type: ignore[override]
        """Each row's part in the estimate's error."""
        rows = len(self.residuals)
        parts = np.empty((rows, len(self.is_chol)))
        parts[:, self.is_chol] = self.of_chol
        products = np.einsum("kt,ti->tki", self.weights, self.residuals)
        parts[:, ~self.is_chol] = products.reshape(rows, -1)
        return parts
