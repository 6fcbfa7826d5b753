"""Estimators that need only regressions: Hannan-Rissanen-Kavalieris (HRK) and the VARs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, DataError, warn_unused
from varma._types import Array, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample, as_sample, dependent_columns, require_rows
from varma.estimation import autoregression
from varma.estimation.covariance import ConjugateErrors, CovarianceSource, EstimationErrors
from varma.estimation.estimate import Estimate
from varma.estimation.estimator import SCORE_COVARIANCES, Estimator, Option, Refit, Request
from varma.estimation.hrk import PRESAMPLES, estimate_hrk, needs_shocks
from varma.estimation.least_squares import (
    with_complete_lags,
)
from varma.estimation.regression_covariance import OlsSource, RegressionSource
from varma.model import echelon
from varma.model.observation import Observation
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.model.presample import Conditional, Presample
from varma.model.specification import Specification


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

    standard_errors = "classical"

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
