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

from varma import _polynomials as polynomials
from varma._errors import ModelError
from varma._linalg import symmetric, unit_scale, upper_triangle
from varma._types import Array, Mask
from varma.estimation.covariance.sandwich import central_differences, long_run_products
from varma.estimation.estimate import Estimate
from varma.estimation.regression import ols
from varma.estimation.regression.derivatives import coefficient_regressors
from varma.estimation.regression.least_squares import equation_regressors, lagged
from varma.model.reduced_form import Reduced

# An eigenvalue of an n by n correlation matrix counts as zero below n times this (a judgement:
# about 500 machine epsilons).
_ZERO_EIGENVALUE = 1e-13


class InfluenceSource:
    """A `CovarianceSource` built on the classical covariance and each row's influence."""

    classical: Array
    influence: Array  # (rows, parameters): the terms B_t u_t
    unknown: Mask  # the parameters that the data do not determine

    def covariance(self, kind: str, lags: int) -> Array:
        if kind == "hessian":
            cov = self.classical.copy()
        elif kind == "opg":  # the inverse outer product of scores, in terms of the other two
            root = self.classical @ _inverse_root(self.influence)
            cov = root @ root.T
        else:
            cov = long_run_products(self.influence, lags * (kind == "hac"))
        cov[self.unknown], cov[:, self.unknown] = np.nan, np.nan
        return symmetric(cov)


class RegressionSource(InfluenceSource):
    """The covariances of the estimates of `fit_ar` and HRK."""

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
        weights, unknown = _coefficient_weights(estimate, regressors * counted[:, None], w)
        if has_intercept:
            weights[n_lags:] = np.tensordot(np.linalg.inv(blocks.level), weights[n_lags:], axes=1)
        else:
            weights = np.concatenate([weights, _static_weights(x, blocks.reduced())])

        chol = blocks.chol
        chol_terms = np.zeros((len(u), form.size - n_lags))
        chol_terms[counted], chol_cov = chol_influence(chol, u[counted])
        flat = (weights @ chol).reshape(len(weights), -1 if len(weights) else 0)

        # Reorder to (coefficients, chol, regressors), and then convert to the user's parameters.
        order = np.r_[:n_lags, len(weights) : len(weights) + len(chol_cov), n_lags : len(weights)]
        classical = scipy.linalg.block_diag(flat @ flat.T, chol_cov)[order][:, order]
        influence = np.hstack([np.einsum("ntm,tm->tn", weights, u), chol_terms])[:, order]
        jacobian = np.eye(len(order))
        if has_intercept:
            scale, n = unit_scale(classical), form.size
            inner = np.concatenate([estimate.theta, estimate.coefs[:, 0]])

            def report(point: Array) -> Array:
                return spec.report(point[:n], point[n:, None])

            # The differences scale the axes by 1e-4, so the steps are one standard error long.
            jacobian = central_differences(report, inner, np.diag(1e4 * scale)) / (1e4 * scale)
        self.classical = jacobian @ classical @ jacobian.T
        self.influence = influence @ jacobian.T
        self.unknown = np.append(unknown[:n_lags], np.zeros(len(order) - n_lags, dtype=bool))


class OlsSource(InfluenceSource):
    """The covariances of a least squares VAR: (X'X)^-1 kron sigma, and its robust versions."""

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
        self.chol_terms, chol_cov = chol_influence(chol, rescaled)

        # In params, the entries of chol stand between the lags and the regressors.
        self.is_chol = np.repeat([False, True, False], [p * m * m, len(chol_cov), k * m])
        self.classical = np.zeros((len(self.is_chol),) * 2)
        self.classical[np.ix_(self.is_chol, self.is_chol)] = chol_cov
        self.classical[np.ix_(~self.is_chol, ~self.is_chol)] = np.kron(
            self.weights @ self.weights.T, chol @ chol.T
        )
        self.unknown = np.zeros(len(self.is_chol), dtype=bool)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the normal-inverse-Wishart posterior (Jeffreys' prior), less the estimate.

        sigma^-1 is Wishart with T - k degrees of freedom, and is drawn by Bartlett's decomposition.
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
        errors, (column, row) = np.empty((count, len(self.is_chol))), np.triu_indices(m)
        errors[:, self.is_chol] = (chols - self.chol)[:, row, column]
        errors[:, ~self.is_chol] = coefficients.reshape(count, -1)
        return errors

    @cached_property
    def influence(self) -> Array:  # type: ignore[override]
        """Each row's contribution to the estimation error, computed only when needed."""
        rows = len(self.residuals)
        parts = np.empty((rows, len(self.is_chol)))
        parts[:, self.is_chol] = self.chol_terms
        products = np.einsum("kt,ti->tki", self.weights, self.residuals)
        parts[:, ~self.is_chol] = products.reshape(rows, -1)
        return parts


def chol_influence(chol: Array, residuals: Array) -> tuple[Array, Array]:
    """Return each row's influence on the Cholesky factor L, and L's covariance under normality.

    dL = L tril*(L^-1 d sigma L'^-1), where tril* takes the lower triangle and halves the diagonal.
    """
    rows, m = residuals.shape
    column, row = np.triu_indices(m)
    whitener = np.linalg.inv(chol)
    white, precision = residuals @ whitener.T, (whitener.T @ whitener)[row][:, row]
    excess = (white[:, :, None] * white[:, None] - np.eye(m)) * (np.tri(m) - np.eye(m) / 2)
    information = (column[:, None] == column) * precision
    information += np.diag((row == column) / chol[row, row] ** 2)
    return (chol @ excess)[:, row, column] / rows, np.linalg.inv(rows * information)


def _coefficient_weights(estimate: Estimate, regressors: Array, w: Array) -> tuple[Array, Mask]:
    """Return B_t (parameters, rows, m) for the coefficients, and a mask of the undetermined."""
    form, n = estimate.spec.form, len(regressors)
    if n == 0:
        return regressors, np.zeros(0, dtype=bool)
    blocks, eye = form.blocks(estimate.theta), np.eye(form.m)
    _, ma, sigma = blocks.reduced()

    def products(left: Array, right: Array) -> Array:
        return left.reshape(n, -1) @ right.reshape(n, -1).T

    inverse, unknown = _pseudo_inverse(products(regressors, regressors))
    if estimate.trace is None:  # one regression, on observed regressors
        return np.tensordot(inverse, regressors, axes=1), unknown
    # Minus the derivatives of the residuals.
    jacobian = polynomials.filter_rows(-ma, ma[:0], regressors @ blocks.divided(eye).T)
    if estimate.options["stage3"]:
        weighted = jacobian @ np.linalg.inv(sigma) * estimate.counted[:, None]
        inverse, unknown = _pseudo_inverse(products(weighted, jacobian))
        return np.tensordot(inverse, weighted, axes=1), unknown

    # The adjoint of b(L) - I, applied to the regressors.
    filtered = regressors @ (blocks.a0 - eye)
    for lag, matrix in enumerate(blocks.ma, 1):
        filtered[:, :-lag] += regressors[:, lag:] @ matrix
    first = regressors.copy()
    if order := estimate.long_ar_order:
        lags = lagged(w, order)[order:]
        if estimate.options["mean"] == "intercept":
            lags = np.column_stack([lags, np.ones(len(lags))])
        basis = np.linalg.qr(lags)[0]
        first[:, order:] += basis @ (basis.T @ filtered[:, order:])
    weights = np.tensordot(inverse, first, axes=1)
    feedback = products(filtered, jacobian)
    for _ in range(estimate.iterations - 1):
        weights = np.tensordot(inverse, regressors + np.tensordot(feedback, weights, 1), 1)
    return weights, unknown


def _static_weights(x: Array, model: Reduced) -> Array:
    """Return B_t for the regression of y on x: (x'x)^-1 x filtered by the adjoint of Psi(L)."""
    rows, m, ar = len(x), len(model.sigma), model.ar
    if not x.shape[1]:
        return np.zeros((0, rows, m))
    norms = np.linalg.norm(x, axis=0)
    backwards = np.linalg.pinv(x / norms)[:, ::-1] / norms[:, None]
    paths = np.einsum("kt,ij->kitj", backwards, np.eye(m)).reshape(-1, rows, m)
    paths = polynomials.filter_rows(ar.transpose(0, 2, 1), ar[:0], paths)
    return polynomials.filter_rows(ar[:0], model.ma.transpose(0, 2, 1), paths)[:, ::-1]


def _inverse_root(rows: Array) -> Array:
    """Return R with R R' = `_pseudo_inverse`(rows' rows), using the smaller Gram matrix."""
    norms = np.linalg.norm(rows, axis=0)
    scale = np.where(norms > 0, norms, 1.0)
    unit, is_wide = rows / scale, len(rows) < len(scale)
    values, vectors = np.linalg.eigh(unit @ unit.T if is_wide else unit.T @ unit)
    kept = values >= _ZERO_EIGENVALUE * len(scale)
    values, vectors = values[kept], vectors[:, kept]
    return (unit.T @ vectors / values if is_wide else vectors / np.sqrt(values)) / scale[:, None]


def _pseudo_inverse(information: Array) -> tuple[Array, Mask]:
    """Return a scaled pseudo-inverse, and a mask of the parameters in the null space."""
    scale = unit_scale(information)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    flat = values < _ZERO_EIGENVALUE * len(values)
    root = vectors[:, ~flat] / np.sqrt(values[~flat]) / scale[:, None]
    return root @ root.T, (vectors[:, flat] ** 2).sum(axis=1) > 1e-8  # beyond rounding
