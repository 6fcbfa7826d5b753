"""Estimators that need only regressions: Hannan-Rissanen-Kavalieris (HRK) and the VARs.

Their covariances follow from the first-order error sum_t B_t u_t, with shocks u_t and weights B_t.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, DataError, ModelError, warn_unused
from varma._linalg import nonzero_sds, symmetric, upper_triangle
from varma._types import Array, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample, as_sample, dependent_columns, require_rows
from varma.estimation import autoregression, covariance
from varma.estimation.covariance import ConjugateErrors, CovarianceSource, EstimationErrors
from varma.estimation.estimate import Estimate
from varma.estimation.estimator import SCORE_COVARIANCES, Estimator, Option, Refit, Request
from varma.estimation.hrk import PRESAMPLES, estimate_hrk, needs_shocks
from varma.estimation.least_squares import (
    coefficient_regressors,
    equation_regressors,
    lagged,
    with_complete_lags,
)
from varma.model import echelon
from varma.model.observation import Observation
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.model.presample import Conditional, Presample
from varma.model.reduced_form import Reduced
from varma.model.specification import Specification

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


class RegressionSource(InfluenceSource):
    """The covariances of the estimates of `fit_ar` and HRK."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        spec, counted = estimate.spec, estimate.counted
        form, m, has_intercept = spec.form, spec.form.m, spec.regression.has_intercept
        blocks = form.blocks(estimate.theta)
        y = spec.observation.modelled(y)
        w = np.nan_to_num(y - x @ estimate.coefs.T)
        u = blocks.reduced().residuals(w, spec.presample.given)
        if np.isnan(y).any():  # only in a VAR, which does not count the rows next to a gap
            u[~counted] = 0
        n_lags = form.size - m * (m + 1) // 2
        lags = equation_regressors(w, u, form.p, form.q)
        regressors = coefficient_regressors(form, lags)[:n_lags]
        if has_intercept:
            regressors = np.concatenate([regressors, np.repeat(np.eye(m)[:, None], len(w), axis=1)])
        weights, unknown = _coefficient_weights(estimate, regressors * counted[:, None], w)
        if has_intercept:
            weights[n_lags:] = np.tensordot(
                np.linalg.inv(blocks.ar_at_one), weights[n_lags:], axes=1
            )
        else:
            weights = np.concatenate([weights, _static_weights(x, ~np.isnan(y), blocks.reduced())])

        chol = blocks.chol
        chol_terms = np.zeros((len(u), form.size - n_lags))
        chol_terms[counted], chol_cov = _chol_influence(chol, u[counted])
        flat = (weights @ chol).reshape(len(weights), -1 if len(weights) else 0)

        # Reorder to (coefficients, chol, regressors), and then convert to the user's parameters.
        order = np.r_[:n_lags, len(weights) : len(weights) + len(chol_cov), n_lags : len(weights)]
        classical = scipy.linalg.block_diag(flat @ flat.T, chol_cov)[order][:, order]
        influence = np.hstack([np.einsum("ntm,tm->tn", weights, u), chol_terms])[:, order]
        jacobian = np.eye(len(order))
        if has_intercept:
            axes, n = 1e4 * nonzero_sds(classical), form.size
            inner = np.concatenate([estimate.theta, estimate.coefs[:, 0]])

            def report(point: Array) -> Array:
                return spec.report(point[:n], point[n:, None])

            # The differences scale the axes by 1e-4, so the steps are one standard error long.
            jacobian = covariance.central_differences(report, inner, np.diag(axes)) / axes
        self.classical = jacobian @ classical @ jacobian.T
        self.influence = influence @ jacobian.T
        self.unknown = np.append(unknown[:n_lags], np.zeros(len(order) - n_lags, dtype=bool))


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


def _coefficient_weights(estimate: Estimate, regressors: Array, w: Array) -> tuple[Array, Mask]:
    """Return B_t (parameters, rows, m) for the coefficients, and a mask of unidentified ones.

    HRK's last regression alone gives the wrong B_t, since its regressors hold estimated shocks e.
    With the MA polynomial b, its error is u_t + (b(L) - I) (u_t - e_t). And u - e is linear in u:
    first its projection on the long VAR's lags, later the effect of the previous estimate's error.
    """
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
    jacobian = polynomials.filter_rows(-ma, ma[:0], regressors @ blocks.over_a0(eye).T)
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


def _mean_without_intercept(name: str, value: str) -> str:
    """Check the option `mean` of an estimator that solves the Yule-Walker equations."""
    if check.choice(name, value, autoregression.MEANS) == "intercept":
        raise ArgumentError("mean='intercept' needs method='ols'. Use that, or mean='sample'.")
    return value


# The options of an autoregression whose order is chosen: that of `fit_ar`, and HRK's long VAR.
_AR_OPTIONS = {
    "p_max": Option(None, lambda name, p: None if p is None else check.count(name, p)),
    "ic": Option("aic", partial(check.choice, options=autoregression.CRITERIA)),
    "mean": Option("sample", partial(check.choice, options=autoregression.MEANS)),
}


class RegressionEstimator(Estimator):
    """The base of the estimators that need only regressions."""

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the object that computes an estimate's covariances."""
        return RegressionSource(estimate, y, dataset.x)

    def check_saved(self, estimate: Estimate) -> None:
        """Make the base class' checks of a loaded estimate, and that its form suits this method."""
        super().check_saved(estimate)
        form = estimate.spec.form
        is_linear = not isinstance(form, Bilinear) and estimate.spec.regression.free.all()
        is_unrestricted_var = form.is_unrestricted and not form.q
        if not (is_linear and (is_unrestricted_var or "restrictions" in self.supports)):
            raise ValueError("its parts belong to another method")


class Hrk(RegressionEstimator):
    """The Hannan-Rissanen-Kavalieris regressions on lagged series and estimated shocks."""

    supports = SCORE_COVARIANCES.union(
        ("form selection", "ma", "restrictions", "fixed", "exog in mean", "starts")
    )
    options: Mapping[str, Option] = {
        "maxiter": Option(1, partial(check.count, low=1)),
        "tol": Option(1e-3, partial(check.number, low=0)),
        **_AR_OPTIONS,
        "stage3": Option(False, check.flag),
        "presample": Option("auto", partial(check.choice, options=PRESAMPLES)),
        "e": Option(None, lambda _, e: e, remembered=False),  # checked with the data, in `estimate`
    }
    refusals: Mapping[str, tuple[str, str]] = {
        "exog in equation": ("HRK takes no regressors in the equation", "Leave out exog_in")
    }
    methods = ("hrk",)
    name, subject = "hrk", "HRK"
    label = "Hannan-Rissanen-Kavalieris (HRK)"
    must_converge = False

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Run the regressions. The first shocks come from `e`, `starts`, or a long VAR."""
        options, sample = dict(request.options), dataset.sample
        e, p_max = options.pop("e"), options["p_max"]
        has_long_ar = e is None and needs_shocks(spec.form)
        warn_unused("an MA part", e=e is not None and not needs_shocks(spec.form))
        warn_unused("a long autoregression", p_max=p_max is not None and not has_long_ar)
        if p_max is not None and has_long_ar:
            _require_order(dataset, p_max, options["mean"] == "intercept")
        if not dataset.x.size:  # trend="n" in `varma.fit`
            options["mean"] = "zero"
        e = request.start.first_shocks(spec, dataset) if e is None else _aligned_shocks(e, dataset)
        return estimate_hrk(spec, sample.values, dataset.x, e, names=sample.names, **options)

    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        """Estimate from the series y (T, m) and the regressors x (T, k)."""
        return estimate_hrk(spec, y, x, **options)

    def convergence(self, estimate: Any) -> tuple[str, str]:
        """Return the summary's (label, text) on convergence; one iteration has none to report."""
        if estimate.options["maxiter"] == 1:
            return "Iterations:", "1, as asked"
        return super().convergence(estimate)

    def check_saved(self, estimate: Estimate) -> None:
        """Make the base class' checks, and check that the trace covers all iterations."""
        if estimate.trace and estimate.iterations > len(estimate.trace["change"]):
            raise ValueError("its parts belong to another method")
        super().check_saved(replace(estimate, trace=None))


class VarRegression(RegressionEstimator):
    """The base of the estimators of a VAR, which count only rows that have all values and lags."""

    def counted(self, spec: Specification, y: Array) -> Mask:
        """Mark the rows after the presample whose modelled series and their lags are known."""
        return with_complete_lags(spec.observation.modelled(y), spec.form.p, spec.presample.skip)

    def require_estimable(self, spec: Specification, dataset: Dataset) -> None:
        """Make the base class' checks, and check that any gaps leave enough to regress on."""
        super().require_estimable(spec, dataset)
        if not np.isnan(w := dataset.sample.values).any():
            return
        counted = with_complete_lags(w, spec.form.p, spec.presample.skip)
        needed = self.rows_needed(spec) - spec.presample.skip
        _require_complete_rows(dataset.sample, counted, needed, f"a {spec.form.label}")
        if dependent := dependent_columns(dataset.x[counted]) if dataset.x.size else []:
            raise DataError(
                f"The regressors {check.listing(dataset.terms.names[i] for i in dependent)} are "
                "zero or collinear on the rows that have all values and lags. Drop one, or use "
                "method='exact'."
            )


class LeastSquares(VarRegression):
    """The textbook VAR: least squares with all regressors in the equation, and sigma unbiased."""

    supports = SCORE_COVARIANCES | {"exog in equation", "gaps"}
    refusals: Mapping[str, tuple[str, str]] = {
        "exog in mean": (
            "method='ols' puts regressors into the equation, so it takes no exog_in='mean'",
            "Leave out exog_in",
        )
    }
    methods = ("ols",)
    name, subject = "ols", "method='ols'"
    label = "least squares"
    likelihood = "conditional"
    in_equation = True
    sigma_divisor = "T - regressors"

    def presample(self, form: Parametrisation, dataset: Dataset) -> Presample:
        """Condition on the first rows, as many as the lags of the series or of exog need."""
        given = max(form.p, dataset.terms.lags)
        return Conditional(given, given)

    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        """Regress the series y (T, m) on their lags and the regressors x (T, k)."""
        return autoregression.estimate_ols(spec, y, x)

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Run the regression. Like a refit, it takes the series as the likelihood observes them."""
        return self.from_arrays(spec, Observation.of(dataset)[1], dataset.x)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator, which runs the regressions of all samples at once."""
        spec, fallback = estimate.spec, super().refitter(estimate, y, x)
        regressors = spec.form.p * spec.form.m + x.shape[1]
        return partial(autoregression.refit_ols, spec, x, fallback, lost_df=regressors)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the object that computes (X'X)^-1 kron sigma and its robust versions."""
        return OlsSource(estimate, y, dataset.x)

    def errors(
        self, cov: Callable[[], Array], source: Callable[[], Any], kind: str
    ) -> EstimationErrors:
        """Return the normal-inverse-Wishart posterior for cov="hessian", and else normal errors."""
        return ConjugateErrors(cov, source) if kind == "hessian" else EstimationErrors(cov)

    def unbiased(self, estimate: Estimate, params: Array) -> tuple[Array, float]:
        """Return params as they are, since sigma is already corrected for degrees of freedom."""
        return params, 1.0

    def likelihood_params(self, estimate: Estimate) -> Array:
        """Return the params at the likelihood's maximum, where sigma is divided by T."""
        form, params = estimate.spec.form, estimate.params
        regressors = form.p * form.m + estimate.coefs.shape[1]
        params[: form.size][form.params_in("chol")] *= (
            1 - regressors / estimate.counted.sum()
        ) ** 0.5
        return params


class Autoregression(VarRegression):
    """A VAR of a chosen order, by least squares or the Yule-Walker equations (`varma.fit_ar`)."""

    supports = SCORE_COVARIANCES | {"form selection"}

    def __init__(self, name: str, label: str) -> None:
        self.name, self.label, self.subject = name, label, f"varma.fit_ar with method={name!r}"
        if name == "ols":
            self.likelihood = "conditional"
            self.selected_by = f"{self.subject} (which takes no trend, seasonal or exog)"
            self.supports |= {"gaps"}
            common_sample = Option(False, check.flag, remembered=False)
            self.options = _AR_OPTIONS | {"common_sample": common_sample}
        else:
            self.options = _AR_OPTIONS | {"mean": Option("sample", _mean_without_intercept)}

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        """Return the smallest candidate, white noise. `estimate` chooses the order."""
        return echelon.unrestricted(len(dataset.sample.names), 0, 0)

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Choose the order up to `p_max` by the criterion `ic`, and fit it."""
        options, sample, m = dict(request.options), dataset.sample, spec.form.m
        intercept = options["mean"] == "intercept"
        if options["p_max"] is None:
            needed = autoregression.rows_needed(m, 1, intercept)
            require_rows(sample, needed, "an autoregression of order 1", "p_max", dataset.lost)
            p_max = autoregression.default_max_order(len(sample.index), m, intercept)
            options["p_max"] = autoregression.max_order_with_gaps(sample.values, p_max)
        _require_order(dataset, options["p_max"], intercept)
        return autoregression.estimate_ar(spec, sample.values, self.name, **options)

    def reestimate(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Fit the order that was chosen before to other series y."""
        spec, mean = old.spec, old.options["mean"]
        w = spec.observation.modelled(y)
        return autoregression.estimate_ar(spec, w, self.name, spec.form.p, "max", mean)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator. Least squares fits all samples at once."""
        one_by_one = super().refitter(estimate, y, x)
        if self.name != "ols":
            return one_by_one
        demeaned = estimate.options["mean"] == "sample"
        return partial(autoregression.refit_ols, estimate.spec, x, one_by_one, demeaned=demeaned)


def _require_order(dataset: Dataset, p_max: int, intercept: bool) -> None:
    """Raise an error if the sample is too short for a VAR(p_max), or its state too large."""
    sample, model = dataset.sample, f"an autoregression of order p_max={p_max}"
    m = len(sample.names)
    needed = autoregression.rows_needed(m, p_max, intercept)
    require_rows(sample, needed, model, "p_max", dataset.lost)
    check.require_few_states(m * p_max)
    _require_complete_rows(sample, with_complete_lags(sample.values, p_max), needed - p_max, model)


def _require_complete_rows(sample: Sample, counted: Mask, needed: int, model: str) -> None:
    """Raise an error if gaps leave fewer `counted` rows than `model`, such as "a VAR(2)", needs."""
    if counted.sum() < needed:
        worst = sample.names[np.isnan(sample.values).sum(axis=0).argmax()]
        raise DataError(
            f"Only {counted.sum()} rows have all their values and lags, but least squares for "
            f"{model} needs {needed}. Lower the order, drop {worst!r}, which has the most gaps, or "
            "use varma.fit with method='exact', which uses every value."
        )


def _aligned_shocks(e: object, dataset: Dataset) -> Array:
    """Return the user's shocks `e` as a (T, m) array. A frame is matched by date and name."""
    sample = dataset.sample
    shocks = as_sample(e, "e", series=len(sample.names))
    values = shocks.values
    if set(shocks.names) == set(sample.names):
        values = values[:, [shocks.names.index(name) for name in sample.names]]
    if not dates.is_positional(shocks.index) and type(shocks.index) is type(sample.index):
        rows = dates.positions(shocks.index, sample.index)
        values = np.where(rows[:, None] < 0, np.nan, values[rows])
    if len(values) == len(dataset.levels.index):
        values = values[dataset.lost :]
    if len(values) != len(sample.index):
        remedy = "Pad it with NaN" if len(values) < len(sample.index) else "Cut it to the rows of y"
        raise DataError(
            f"e has {len(values)} observations, but y has {len(sample.index)}. {remedy}."
        )
    return values
