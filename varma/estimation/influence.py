"""Covariances of the regression estimators: least squares, Yule-Walker and HRK.

To first order each estimator's error is sum_t B_t u_t. For HRK the last regression alone gives the
wrong B_t, because its regressors hold estimated noise e. Its error term is really

    u_t + (b(L) - I) (u_t - e_t),

and u - e is itself linear in u: its projection on the lags of the long autoregression in the first
iteration, and the effect of the previous estimate's error in later ones.
"""

import numpy as np
import scipy.linalg

from varma._types import Array
from varma.estimation.covariance import differences, long_run_products
from varma.estimation.estimate import Data, Estimate
from varma.estimation.layout import Layout
from varma.estimation.regression import equation_regressors, lagged
from varma.estimation.sensitivity import chol_information, coefficient_regressors
from varma.models import polynomials as poly
from varma.models.linalg import symmetric, unit_scale


class InfluenceSource:
    """Covariances from the classical one and each row's influence. See `covariance.Source`."""

    classical: Array
    influence: Array
    lost: np.ndarray

    def covariance(self, kind: str, lags: int) -> Array:
        """See `covariance.Source`."""
        cov = self.classical.copy()
        if kind != "hessian":
            cov = long_run_products(self.influence, lags * (kind == "hac"))
        if kind == "opg":  # what the inverse outer product of scores is, in terms of the other two
            cov = self.classical @ _pseudo_inverse(cov)[0] @ self.classical
        cov[self.lost], cov[:, self.lost] = np.nan, np.nan
        return symmetric(cov)


class RegressionSource(InfluenceSource):
    """For `fit_ar` and HRK."""

    def __init__(self, estimate: Estimate, layout: Layout, data: Data) -> None:
        form = estimate.template._form
        params = layout.report(estimate.theta, estimate.beta)
        phi, theta, sigma = layout.reduced(params)
        stack = form.fill(estimate.theta)
        counted = estimate.counted
        m = len(sigma)
        w = data.y - data.x @ estimate.beta.T
        u = poly.inverse_filter(phi, theta, w, estimate.given)
        n_lags = form.size - m * (m + 1) // 2
        lags = equation_regressors(w, u, form.p, form.q)
        regressors = coefficient_regressors(form, lags)[:n_lags]
        if layout.intercept:
            regressors = np.concatenate([regressors, np.repeat(np.eye(m)[:, None], len(w), axis=1)])
        weights, lost = _coefficient_weights(
            estimate, regressors * counted[:, None], w, theta, sigma
        )
        if layout.intercept:
            weights[n_lags:] = np.tensordot(
                np.linalg.inv(form.level(stack)), weights[n_lags:], axes=1
            )
        else:
            weights = np.concatenate([weights, _static_weights(data.x, phi, theta)])

        chol = stack[-1]
        of_chol = np.zeros((len(u), form.size - n_lags))
        of_chol[counted], of_chol_cov = chol_influence(chol, u[counted])
        flat = (weights @ chol).reshape(len(weights), -1 if len(weights) else 0)

        # Into the order (coefficients, chol, regressors), and on to the user's parameters.
        order = np.r_[
            :n_lags, len(weights) : len(weights) + len(of_chol_cov), n_lags : len(weights)
        ]
        classical = scipy.linalg.block_diag(flat @ flat.T, of_chol_cov)[order][:, order]
        influence = np.hstack([np.einsum("ntm,tm->tn", weights, u), of_chol])[:, order]
        slopes = np.eye(len(order))
        if layout.intercept:
            scale, n = unit_scale(classical), form.size
            inner = np.concatenate([estimate.theta, estimate.beta[:, 0]])

            def report(x: Array) -> Array:
                return layout.report(x[:n], x[n:, None])

            slopes = differences(report, inner, np.diag(1e4 * scale)) / (1e4 * scale)
        self.classical = slopes @ classical @ slopes.T
        self.influence = influence @ slopes.T
        self.lost = np.append(lost[:n_lags], np.zeros(len(order) - n_lags, dtype=bool))


def chol_influence(chol: Array, residuals: Array) -> tuple[Array, Array]:
    """Each row's part in the error of the Cholesky factor, and its covariance if rows are normal.

    The factor moves by L tril*(L^-1 d sigma L'^-1), where tril* halves the diagonal.
    """
    rows, m = residuals.shape
    column, row = np.triu_indices(m)
    white = residuals @ np.linalg.inv(chol).T
    excess = (white[:, :, None] * white[:, None] - np.eye(m)) * (np.tri(m) - np.eye(m) / 2)
    cov = np.linalg.inv(rows * chol_information(chol, row, column))
    return (chol @ excess)[:, row, column] / rows, cov


def _coefficient_weights(
    estimate: Estimate, regressors: Array, w: Array, theta: Array, sigma: Array
) -> tuple[Array, np.ndarray]:
    """B (parameters, rows, m) for the regression coefficients, and which are undetermined."""
    form, n = estimate.template._form, len(regressors)
    if n == 0:
        return regressors, np.zeros(0, dtype=bool)
    stack = form.fill(estimate.theta)

    def products(left: Array, right: Array) -> Array:
        return left.reshape(n, -1) @ right.reshape(n, -1).T

    inverse, lost = _pseudo_inverse(products(regressors, regressors))
    if estimate.method != "hrk":
        return np.tensordot(inverse, regressors, axes=1), lost
    # Minus the derivatives of the residuals.
    slopes = poly.filter_rows(-theta, theta[:0], regressors @ poly.unit_lower_inverse(stack[0]).T)
    if estimate.options["stage3"]:
        weighted = slopes @ np.linalg.inv(sigma) * estimate.counted[:, None]
        inverse, lost = _pseudo_inverse(products(weighted, slopes))
        return np.tensordot(inverse, weighted, axes=1), lost

    # The adjoint of b(L) - I, applied to the regressors.
    spread = regressors @ (stack[0] - np.eye(len(sigma)))
    for lag, ma in enumerate(stack[form.p + 1 : -1], 1):
        spread[:, :-lag] += regressors[:, lag:] @ ma
    first = regressors.copy()
    if order := estimate.long_ar_order:
        lags = lagged(w, order)[order:]
        if estimate.options["mean"] == "intercept":
            lags = np.column_stack([lags, np.ones(len(lags))])
        basis = np.linalg.qr(lags)[0]
        first[:, order:] += basis @ (basis.T @ spread[:, order:])
    weights = np.tensordot(inverse, first, axes=1)
    feedback = products(spread, slopes)
    for _ in range(estimate.iterations - 1):
        weights = np.tensordot(
            inverse, regressors + np.tensordot(feedback, weights, axes=1), axes=1
        )
    return weights, lost


def _static_weights(x: Array, phi: Array, theta: Array) -> Array:
    """B for least squares of y on x with VARMA errors: the adjoint of k(L) on (x'x)^-1 x."""
    rows, m = len(x), phi.shape[1]
    if not x.shape[1]:
        return np.zeros((0, rows, m))
    norms = np.linalg.norm(x, axis=0)
    backwards = np.linalg.pinv(x / norms)[:, ::-1] / norms[:, None]
    paths = np.einsum("kt,ij->kitj", backwards, np.eye(m)).reshape(-1, rows, m)
    paths = poly.filter_rows(phi.transpose(0, 2, 1), phi[:0], paths)
    return poly.filter_rows(phi[:0], theta.transpose(0, 2, 1), paths)[:, ::-1]


def _pseudo_inverse(information: Array) -> tuple[Array, np.ndarray]:
    """The inverse where it exists, and the parameters that its null space moves."""
    scale = unit_scale(information)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    flat = values < 1e-13 * len(values)
    root = vectors[:, ~flat] / np.sqrt(values[~flat]) / scale[:, None]
    return root @ root.T, (vectors[:, flat] ** 2).sum(axis=1) > 1e-8
