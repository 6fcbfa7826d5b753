"""The covariances of the estimators that need only regressions.

To first order, the error of such an estimate is sum_t B_t u_t, with shocks u_t and weights B_t.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import ModelError
from varma._linalg import nonzero_sds, symmetric, upper_triangle
from varma._types import Array, Mask
from varma.estimation import autoregression, covariance, gauss_newton
from varma.estimation.estimate import Estimate
from varma.estimation.gauss_newton import ResidualJacobian
from varma.estimation.least_squares import (
    equation_regressors,
    lagged,
)
from varma.model.reduced_form import Reduced

# An eigenvalue of an n by n correlation matrix counts as zero below n times this (a judgement:
# about 500 machine epsilons).
_ZERO_EIGENVALUE = 1e-13


class InfluenceSource:
    """A `CovarianceSource` built on the classical covariance and each row's influence."""

    classical: Array  # the covariance under independent normal errors
    influence: Array  # (rows, parameters): the terms B_t u_t
    unknown: Mask  # the parameters that the data do not determine

    def covariance(self, kind: str, lags: int) -> Array:
        """Return the covariance of this kind; `lags` is the Newey-West bandwidth."""
        if kind == "hessian":
            cov = self.classical.copy()
        elif kind == "opg":  # row t's score is classical^-1 influence[t]
            root = self.classical @ _inverse_root(self.influence)
            cov = root @ root.T
        else:
            cov = covariance.long_run_products(self.influence, lags * (kind == "hac"))
        cov[self.unknown], cov[:, self.unknown] = np.nan, np.nan
        return symmetric(cov)


class Weights(Protocol):
    """The B_t (n, m) of n coefficients, by their products, since all of them would fill memory."""

    cov: Array  # sum_t B_t sigma B_t'
    unknown: Mask  # the coefficients that the data do not determine

    def by_row(self, path: Array) -> Array:
        """Return B_t path_t, (T, n), for a path (T, m)."""

    def summed(self, paths: Array) -> Array:
        """Return sum_t B_t path_t, (count, n), for each of the paths (count, T, m)."""


class RegressionSource(InfluenceSource):
    """The covariances of the estimates of `fit_ar` and HRK."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        spec, self.counted = estimate.spec, estimate.counted
        form, m, has_intercept = spec.form, spec.form.m, spec.regression.has_intercept
        blocks, y = form.blocks(estimate.theta), spec.observation.modelled(y)
        model, w = blocks.reduced(), np.nan_to_num(y - x @ estimate.coefs.T)
        self.u = u = model.residuals(w, spec.presample.given)
        if np.isnan(y).any():  # only in a VAR, which does not count the rows next to a gap
            u[~self.counted] = 0
        self.weights = weights = _weights(estimate, w, u)
        # Without an intercept, x has a regression of its own.
        self.static = _static_weights(x[:, : 0 if has_intercept else None], ~np.isnan(y), model)
        self.chol_terms, chol_cov = _chol_influence(blocks.chol, u[self.counted])

        # In params, the entries of chol stand between the lags and the regressors.
        n_lags, n = form.size - len(chol_cov), len(weights.cov)
        self.places = np.split(np.r_[:n_lags, form.size : spec.size, n_lags : form.size], [n])
        first, (second, last) = self.places[0], np.split(self.places[1], [len(self.static)])
        flat = (self.static @ blocks.chol).reshape(len(self.static), u.size)
        cross = weights.summed(self.static @ model.sigma)
        self.classical = cov = np.zeros((spec.size, spec.size))
        cov[np.ix_(first, first)], cov[np.ix_(last, last)] = weights.cov, chol_cov
        cov[np.ix_(second, first)], cov[np.ix_(first, second)] = cross, cross.T
        cov[np.ix_(second, second)] = flat @ flat.T
        self.unknown = np.zeros(spec.size, dtype=bool)
        self.unknown[:n_lags] = weights.unknown[:n_lags]

        # The weights are for w. The intercept of y = w + mean also errs by (d a0 - sum d ar) mean.
        self.to_intercept = np.zeros((m * has_intercept, spec.size))
        if has_intercept:
            d_stack, effect = (
                np.zeros((m, *form.offset.shape)),
                np.eye(m)[:, :, None] * estimate.coefs.T,
            )
            d_stack[:, 0], d_stack[:, form.spans["ar"]] = effect, -effect[:, None]
            self.to_intercept[:, : form.size] = form.adjoint(d_stack)
            cov[-m:] += self.to_intercept @ cov
            cov[:, -m:] += cov @ self.to_intercept.T

    @cached_property
    def influence(self) -> Array:  # type: ignore[override]
        """Each row's contribution to the estimation error, computed only when needed."""
        of_chol = np.zeros((len(self.u), self.chol_terms.shape[1]))
        of_chol[self.counted] = self.chol_terms
        of_static = np.einsum("ntm,tm->tn", self.static, self.u)
        influence = np.empty((len(self.u), len(self.classical)))
        influence[:, self.places[0]] = self.weights.by_row(self.u)
        influence[:, self.places[1]] = np.hstack([of_static, of_chol])
        influence[:, len(self.classical) - len(self.to_intercept) :] += (
            influence @ self.to_intercept.T
        )
        return influence


class OlsSource(InfluenceSource):
    """The covariances of a least squares VAR: (X'X)^-1 kron sigma, and its robust versions."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        spec, k = estimate.spec, x.shape[1]
        m, p, regression = spec.form.m, spec.form.p, spec.regression
        y = spec.observation.modelled(y)
        uncentred = x + np.append(np.zeros(regression.k), regression.origin)
        design = np.hstack([lagged(y, p), uncentred])[estimate.counted]
        norms = np.linalg.norm(design, axis=0)
        self.weights = np.linalg.pinv(design / norms, 1e-15) / norms[:, None]
        self.residuals = autoregression.regress(spec, y, x, estimate.counted)[2]
        self.chol = chol = spec.form.blocks(estimate.theta).chol
        rescaled = self.residuals * np.sqrt(len(design) / (len(design) - design.shape[1]))
        self.chol_terms, chol_cov = _chol_influence(chol, rescaled)

        # In params, the entries of chol stand between the lags and the regressors.
        self.is_chol = np.repeat([False, True, False], [p * m * m, len(chol_cov), k * m])
        self.classical = np.zeros((len(self.is_chol),) * 2)
        self.classical[np.ix_(self.is_chol, self.is_chol)] = chol_cov
        coefficient_cov = np.kron(self.weights @ self.weights.T, chol @ chol.T)
        self.classical[np.ix_(~self.is_chol, ~self.is_chol)] = coefficient_cov
        self.unknown, self.counted = np.zeros(len(self.is_chol), dtype=bool), estimate.counted

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw (count, parameters) errors from the normal-inverse-Wishart posterior (Jeffreys).

        sigma^-1 is Wishart with T - k degrees of freedom, and is drawn by Bartlett's decomposition.
        """
        (k, rows), m = self.weights.shape, len(self.chol)
        if (dof := rows - k) < m:
            raise ModelError(
                f"The posterior needs {k + m} observations, and has {rows}. Lower the order."
            )
        bartlett = np.triu(rng.standard_normal((count, m, m)), 1)
        chi_squared = rng.chisquare(dof - np.arange(m)[::-1], (count, m))
        bartlett[:, range(m), range(m)] = np.sqrt(chi_squared)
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
        dated = np.zeros((len(self.counted), len(self.is_chol)))  # Newey and West's lags need dates
        dated[self.counted] = parts
        return dated[self.counted.argmax() :]


def _chol_influence(chol: Array, residuals: Array) -> tuple[Array, Array]:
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


def _weights(estimate: Estimate, w: Array, u: Array) -> Weights:
    """Return the weights of the lag coefficients, and then of any intercept of w."""
    form, k = estimate.spec.form, int(estimate.spec.regression.has_intercept)
    blocks, counted = form.blocks(estimate.theta), estimate.counted[:, None].astype(float)
    if estimate.trace is None:
        design = np.hstack([lagged(w, form.p) * counted, counted[:, :k]])
        return _VarWeights(design, blocks.reduced().sigma)
    of_lags = equation_regressors(w, u, form.p, form.q) * counted, gauss_newton.lag_tangent(form)
    of_intercept = counted[:, :k], np.eye(k * form.m).reshape(k * form.m, k, form.m)
    regressors, tangent = gauss_newton.joined(of_lags, of_intercept)
    if estimate.options["stage3"]:
        return _GaussNewtonWeights(ResidualJacobian(blocks, regressors, tangent, estimate.counted))
    return _stage2_weights(estimate, regressors, tangent, w)


class _VarWeights:
    """The weights of one regression on observed regressors X (T, k): (X'X)^-1 X_t kron I."""

    def __init__(self, regressors: Array, sigma: Array) -> None:
        inverse, unknown = _pseudo_inverse(regressors.T @ regressors)
        self.of_rows, self.unknown = regressors @ inverse, np.repeat(unknown, len(sigma))
        self.cov = np.kron(inverse, sigma)

    def by_row(self, path: Array) -> Array:
        return (self.of_rows[:, :, None] * path[:, None]).reshape(len(path), len(self.cov))

    def summed(self, paths: Array) -> Array:
        return (self.of_rows.T @ paths).reshape(len(paths), len(self.cov))


class _GaussNewtonWeights:
    """The weights of HRK's stage III: (J'J)^-1 J_t' chol^-1."""

    def __init__(self, jacobian: ResidualJacobian) -> None:
        self.jacobian = jacobian
        self.cov, self.unknown = _pseudo_inverse(jacobian.matrix())

    def by_row(self, path: Array) -> Array:
        white = path @ self.jacobian.whitener.T
        scores = [np.einsum("ntm,tm->tn", batch, white) for batch in self.jacobian.columns()]
        return np.hstack(scores) @ self.cov

    def summed(self, paths: Array) -> Array:
        return self.jacobian.transposed_times(paths @ self.jacobian.whitener.T) @ self.cov


class _CombinedWeights:
    """Weights that combine a few series Z (T, d): B_t = sum_j Z[t, j] loadings[:, j]."""

    def __init__(self, series: Array, loadings: Array, chol: Array, unknown: Mask) -> None:
        self.series, self.unknown, size = series, unknown, series.shape[1] * len(chol)
        self.loadings = loadings.reshape(len(loadings), size)
        root = upper_triangle(series) @ loadings @ chol
        flat = root.reshape(len(root), root.shape[1] * len(chol))
        self.cov: Array = flat @ flat.T

    def by_row(self, path: Array) -> Array:
        return (self.series[:, :, None] * path[:, None]).reshape(len(path), -1) @ self.loadings.T

    def summed(self, paths: Array) -> Array:
        return (self.series.T @ paths).reshape(len(paths), self.loadings.shape[1]) @ self.loadings.T


def _stage2_weights(estimate: Estimate, regressors: Array, tangent: Array, w: Array) -> Weights:
    """Return the weights of HRK's stage II, after all its iterations.

    The last regression alone gives the wrong B_t, since its regressors hold estimated shocks e.
    With the MA polynomial b, its error is u_t + (b(L) - I) (u_t - e_t). And u - e is linear in u:
    first its projection on the long VAR's lags, later the effect of the previous estimate's error.
    """
    form, (n, width, m) = estimate.spec.form, tangent.shape
    blocks, order = form.blocks(estimate.theta), estimate.long_ar_order or 0

    def on_regressors(products: Array) -> Array:
        """Return each parameter's product with paths, from the regressors', (count, width, m)."""
        return tangent.reshape(n, width * m) @ products.reshape(len(products), width * m).T

    normal = on_regressors(regressors.T @ regressors @ tangent)
    inverse, unknown = _pseudo_inverse(normal)
    long_lags = lagged(w, order)
    if order and estimate.options["mean"] == "intercept":
        long_lags = np.column_stack([long_lags, np.ones(len(w))])
    basis = np.zeros(long_lags.shape)
    basis[order:] = np.linalg.qr(long_lags[order:])[0]
    # The adjoint of b(L) - I, applied to the regressors, in that basis.
    projected = sum(
        basis[: len(w) - lag].T @ regressors[lag:] @ tangent @ matrix
        for lag, matrix in enumerate([blocks.a0 - np.eye(m), *blocks.ma])
    )
    direct = np.hstack([tangent, 0 * projected])
    loadings = np.tensordot(inverse, np.hstack([tangent, projected]), 1)
    if estimate.iterations > 1:
        unwhitened, every_row = blocks._replace(chol=np.eye(m)), np.ones(len(w), dtype=bool)
        columns = ResidualJacobian(unwhitened, regressors, tangent, every_row).columns()
        feedback = normal - np.hstack([on_regressors(regressors.T @ batch) for batch in columns])
        for _ in range(estimate.iterations - 1):
            loadings = np.tensordot(inverse, direct + np.tensordot(feedback, loadings, 1), 1)
    return _CombinedWeights(np.hstack([regressors, basis]), loadings, blocks.chol, unknown)


def _static_weights(x: Array, is_seen: Mask, model: Reduced) -> Array:
    """Return B_t (k m, rows, m) for regressing y on x: (x'x)^-1 x_t filtered by Psi(L^-1)'.

    Each series is regressed on the rows where it `is_seen` (rows, m).
    """
    rows, m, ar = len(x), len(model.sigma), model.ar
    if not x.shape[1]:
        return np.zeros((0, rows, m))
    norms = np.linalg.norm(x, axis=0)
    backwards = np.linalg.pinv(x / norms * is_seen.T[..., None])[..., ::-1] / norms[:, None]
    paths = np.einsum("ikt,ij->kitj", backwards, np.eye(m)).reshape(-1, rows, m)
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
    scale = nonzero_sds(information)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    flat = values < _ZERO_EIGENVALUE * len(values)
    root = vectors[:, ~flat] / np.sqrt(values[~flat]) / scale[:, None]
    return root @ root.T, (vectors[:, flat] ** 2).sum(axis=1) > 1e-8  # beyond rounding
