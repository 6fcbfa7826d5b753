"""Covariances of the regression estimators: least squares, Yule-Walker and HRK.

To first order each estimator's error is sum_t B_t u_t. For HRK the last regression alone gives the
wrong B_t, because its regressors hold estimated noise e. Its error term is really

    u_t + (b(L) - I) (u_t - e_t),

and u - e is itself linear in u: its projection on the lags of the long autoregression in the first
iteration, and the effect of the previous estimate's error in later ones.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from varma._errors import ModelError
from varma._types import Array
from varma.estimation.covariance.sandwich import differences, long_run_products
from varma.estimation.estimate import Estimate
from varma.estimation.regression import ols
from varma.estimation.regression.derivatives import chol_information, coefficient_regressors
from varma.estimation.regression.least_squares import equation_regressors, lagged
from varma.models import polynomials as poly
from varma.models.linalg import symmetric, unit_scale, upper_triangle
from varma.models.reduced import Reduced

# For each parameter, what rounding may leave of a zero eigenvalue of a correlation matrix.
_FLAT = 1e-13


class InfluenceSource:
    """Covariances from the classical one and each row's influence. See `sandwich.Source`."""

    classical: Array
    influence: Array
    lost: np.ndarray

    def covariance(self, kind: str, lags: int) -> Array:
        """See `sandwich.Source`."""
        if kind == "hessian":
            cov = self.classical.copy()
        elif kind == "opg":  # the inverse outer product of scores, in terms of the other two
            root = self.classical @ _inverse_root(self.influence)
            cov = root @ root.T
        else:
            cov = long_run_products(self.influence, lags * (kind == "hac"))
        cov[self.lost], cov[:, self.lost] = np.nan, np.nan
        return symmetric(cov)


class RegressionSource(InfluenceSource):
    """For `fit_ar` and HRK."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        spec, counted = estimate.spec, estimate.counted
        form, m, has_intercept = spec.form, spec.form.m, spec.regression.has_intercept
        blocks = form.blocks(estimate.theta)
        w = y - x @ estimate.coefs.T
        u = blocks.reduced().residuals(w, spec.presample.given)
        n_lags = form.size - m * (m + 1) // 2
        lags = equation_regressors(w, u, form.p, form.q)
        regressors = coefficient_regressors(form, lags)[:n_lags]
        if has_intercept:
            regressors = np.concatenate([regressors, np.repeat(np.eye(m)[:, None], len(w), axis=1)])
        weights, lost = _coefficient_weights(estimate, regressors * counted[:, None], w)
        if has_intercept:
            weights[n_lags:] = np.tensordot(np.linalg.inv(blocks.level), weights[n_lags:], axes=1)
        else:
            weights = np.concatenate([weights, _static_weights(x, blocks.reduced())])

        chol = blocks.chol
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
        if has_intercept:
            scale, n = unit_scale(classical), form.size
            inner = np.concatenate([estimate.theta, estimate.coefs[:, 0]])

            def report(point: Array) -> Array:
                return spec.report(point[:n], point[n:, None])

            slopes = differences(report, inner, np.diag(1e4 * scale)) / (1e4 * scale)
        self.classical = slopes @ classical @ slopes.T
        self.influence = influence @ slopes.T
        self.lost = np.append(lost[:n_lags], np.zeros(len(order) - n_lags, dtype=bool))


class OlsSource(InfluenceSource):
    """For the textbook VAR: (X'X)^-1 times sigma for the coefficients, and its sandwiches."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        spec, k = estimate.spec, x.shape[1]
        m, p, regression = spec.form.m, spec.form.p, spec.regression
        natural = x + np.append(np.zeros(regression.k), regression.origin)
        design = np.hstack([lagged(y, p), natural])[estimate.counted]
        norms = np.linalg.norm(design, axis=0)
        self.weights = np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
        self.residuals = ols.regress(spec, y, x, estimate.counted)[2]
        self.chol = chol = spec.form.blocks(estimate.theta).chol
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

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws from the normal-inverse-Wishart posterior under Jeffreys' prior, less the estimate.

        sigma^-1 is Wishart with T - k degrees of freedom, by Bartlett's decomposition.
        """
        (k, rows), m = self.weights.shape, len(self.chol)
        if (dof := rows - k) < m:
            raise ModelError(
                f"The posterior needs {k + m} observations, and has {rows}. Lower the order."
            )
        bartlett = np.triu(rng.standard_normal((count, m, m)), 1)
        bartlett[:, range(m), range(m)] = np.sqrt(
            rng.chisquare(dof - np.arange(m)[::-1], (count, m))
        )
        chols = self.chol @ np.linalg.inv(bartlett).swapaxes(1, 2) * dof**0.5
        root = upper_triangle(self.weights.T).T  # of (X'X)^-1
        coefficients = root @ rng.standard_normal((count, k, m)) @ chols.swapaxes(1, 2)
        found, (column, row) = np.empty((count, len(self.is_chol))), np.triu_indices(m)
        found[:, self.is_chol] = (chols - self.chol)[:, row, column]
        found[:, ~self.is_chol] = coefficients.reshape(count, -1)
        return found

    @cached_property
    def influence(self) -> Array:  # type: ignore[override]
        """Each row's part in the estimate's error."""
        rows = len(self.residuals)
        parts = np.empty((rows, len(self.is_chol)))
        parts[:, self.is_chol] = self.of_chol
        products = np.einsum("kt,ti->tki", self.weights, self.residuals)
        parts[:, ~self.is_chol] = products.reshape(rows, -1)
        return parts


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
    estimate: Estimate, regressors: Array, w: Array
) -> tuple[Array, np.ndarray]:
    """B (parameters, rows, m) for the regression coefficients, and which are undetermined."""
    form, n = estimate.spec.form, len(regressors)
    if n == 0:
        return regressors, np.zeros(0, dtype=bool)
    blocks, eye = form.blocks(estimate.theta), np.eye(form.m)
    _, ma, sigma = blocks.reduced()

    def products(left: Array, right: Array) -> Array:
        return left.reshape(n, -1) @ right.reshape(n, -1).T

    inverse, lost = _pseudo_inverse(products(regressors, regressors))
    if estimate.trace is None:  # one regression, on observed regressors
        return np.tensordot(inverse, regressors, axes=1), lost
    # Minus the derivatives of the residuals.
    slopes = poly.filter_rows(-ma, ma[:0], regressors @ blocks.divided(eye).T)
    if estimate.options["stage3"]:
        weighted = slopes @ np.linalg.inv(sigma) * estimate.counted[:, None]
        inverse, lost = _pseudo_inverse(products(weighted, slopes))
        return np.tensordot(inverse, weighted, axes=1), lost

    # The adjoint of b(L) - I, applied to the regressors.
    spread = regressors @ (blocks.a0 - eye)
    for lag, matrix in enumerate(blocks.ma, 1):
        spread[:, :-lag] += regressors[:, lag:] @ matrix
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


def _static_weights(x: Array, model: Reduced) -> Array:
    """B for least squares of y on x with VARMA errors: the adjoint of k(L) on (x'x)^-1 x."""
    rows, m, ar = len(x), len(model.sigma), model.ar
    if not x.shape[1]:
        return np.zeros((0, rows, m))
    norms = np.linalg.norm(x, axis=0)
    backwards = np.linalg.pinv(x / norms)[:, ::-1] / norms[:, None]
    paths = np.einsum("kt,ij->kitj", backwards, np.eye(m)).reshape(-1, rows, m)
    paths = poly.filter_rows(ar.transpose(0, 2, 1), ar[:0], paths)
    return poly.filter_rows(ar[:0], model.ma.transpose(0, 2, 1), paths)[:, ::-1]


def _inverse_root(rows: Array) -> Array:
    """R with R R' the `_pseudo_inverse` of rows' rows, which may be far larger than rows rows'."""
    norms = np.linalg.norm(rows, axis=0)
    scale = np.where(norms > 0, norms, 1.0)
    unit, is_wide = rows / scale, len(rows) < len(scale)
    values, vectors = np.linalg.eigh(unit @ unit.T if is_wide else unit.T @ unit)
    kept = values >= _FLAT * len(scale)
    values, vectors = values[kept], vectors[:, kept]
    return (unit.T @ vectors / values if is_wide else vectors / np.sqrt(values)) / scale[:, None]


def _pseudo_inverse(information: Array) -> tuple[Array, np.ndarray]:
    """The inverse where it exists, and the parameters that its null space moves."""
    scale = unit_scale(information)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    flat = values < _FLAT * len(values)
    root = vectors[:, ~flat] / np.sqrt(values[~flat]) / scale[:, None]
    return root @ root.T, (vectors[:, flat] ** 2).sum(axis=1) > 1e-8
