"""The estimators that need only regressions: HRK, the textbook VAR, and those of `fit_ar`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, DataError, warn_unused
from varma._types import Array
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample, as_sample, require_rows
from varma.estimation.covariance.errors import ConjugateErrors, EstimationErrors
from varma.estimation.covariance.influence import OlsSource, RegressionSource
from varma.estimation.covariance.sandwich import CovarianceSource
from varma.estimation.estimate import Estimate
from varma.estimation.estimators.base import Estimator, Refit, Request, refit_batch
from varma.estimation.estimators.features import SCORE_COVARIANCES, Option
from varma.estimation.regression import ar
from varma.estimation.regression.hrk import PRESAMPLES, estimate_hrk, needs_noise
from varma.estimation.regression.ols import estimate_ols, estimate_ols_batch
from varma.model import echelon
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.model.presample import Conditional, Presample
from varma.model.specification import Specification


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else check.count(name, value)


def _mean_without_intercept(name: str, value: str) -> str:
    """Check the option `mean` of an estimator that solves the Yule-Walker equations."""
    if check.choice(name, value, ar.MEANS) == "intercept":
        raise ArgumentError("mean='intercept' needs method='ols'. Use that, or mean='sample'.")
    return value


# The options of an autoregression whose order is chosen: that of `fit_ar`, and HRK's long one.
_AR_OPTIONS = {
    "p_max": Option(None, _optional_count),
    "ic": Option("aic", partial(check.choice, options=ar.CRITERIA)),
    "mean": Option("sample", partial(check.choice, options=ar.MEANS)),
}


class Hrk(Estimator):
    """The Hannan-Rissanen-Kavalieris regressions on lagged series and estimated shocks."""

    supports = SCORE_COVARIANCES.union(
        ("form selection", "ma", "restrictions", "exog in mean", "starts")
    )
    options: Mapping[str, Option] = {
        "maxiter": Option(1, partial(check.count, low=1)),
        "tol": Option(1e-3, partial(check.number, low=0)),
        **_AR_OPTIONS,
        "stage3": Option(False, check.flag),
        "presample": Option("auto", partial(check.choice, options=PRESAMPLES)),
        "e": Option(None, lambda _, e: e, remembered=False),  # checked with the data, in `estimate`
    }
    methods = ("hrk",)
    name, subject = "hrk", "HRK"
    label = "Hannan-Rissanen-Kavalieris (HRK)"
    must_converge = False

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Run the regressions. The first shocks come from `e`, the start, or a long VAR."""
        options, sample = dict(request.options), dataset.sample
        e, p_max = options.pop("e"), options["p_max"]
        has_long_ar = e is None and needs_noise(spec.form)
        warn_unused("an MA part", e=e is not None and not needs_noise(spec.form))
        warn_unused("a long autoregression", p_max=p_max is not None and not has_long_ar)
        if p_max is not None and has_long_ar:
            _require_order(sample, p_max, options["mean"] == "intercept")
        if not dataset.x.size:  # trend="n" in `varma.fit`
            options["mean"] = "zero"
        e = request.start.first_noise(spec, dataset) if e is None else _aligned_shocks(e, dataset)
        return estimate_hrk(spec, sample.values, dataset.x, e, names=sample.names, **options)

    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        return estimate_hrk(spec, y, x, **options)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        return RegressionSource(estimate, y, dataset.x)

    def convergence(self, estimate: Any) -> tuple[str, str]:
        """Return a summary's line on the iterations. A single one has no convergence to report."""
        if estimate.options["maxiter"] == 1:
            return "Iterations:", "1, as asked"
        return super().convergence(estimate)

    def check_saved(self, estimate: Estimate) -> None:
        """Raise an error for a loaded estimate whose form or iteration trace is not HRK's."""
        trace = estimate.trace
        if not _is_linear(estimate.spec) or (trace and estimate.iterations > len(trace["change"])):
            raise ValueError("its parts belong to another method")
        super().check_saved(replace(estimate, trace=None))


class LeastSquares(Estimator):
    """The textbook VAR: least squares with all regressors in the equation, and sigma unbiased."""

    supports = SCORE_COVARIANCES | {"exog in equation"}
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
        return estimate_ols(spec, y, x)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator, which runs the regressions of all samples at once."""
        form = estimate.spec.form
        batch = partial(estimate_ols_batch, estimate.spec, x, spent=form.p * form.m + x.shape[1])
        return partial(refit_batch, batch, super().refitter(estimate, y, x))

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        return OlsSource(estimate, y, dataset.x)

    def errors(
        self, cov: Callable[[], Array], source: Callable[[], Any], kind: str
    ) -> EstimationErrors:
        """Return the normal-inverse-Wishart posterior for cov="hessian", and else a normal one."""
        return ConjugateErrors(cov, source) if kind == "hessian" else EstimationErrors(cov)

    def unbiased(self, estimate: Estimate, params: Array) -> tuple[Array, float]:
        """Return params as they are, since sigma is already corrected for degrees of freedom."""
        return params, 1.0

    def likelihood_params(self, estimate: Estimate) -> Array:
        """Return the params at the likelihood's maximum, where sigma is divided by T."""
        form, params = estimate.spec.form, estimate.params
        regressors = form.p * form.m + estimate.coefs.shape[1]
        params[: form.size][form.moves("chol")] *= (1 - regressors / estimate.counted.sum()) ** 0.5
        return params

    def check_saved(self, estimate: Estimate) -> None:
        super().check_saved(estimate)
        if not _is_plain_var(estimate.spec):
            raise ValueError("its parts belong to another method")


class Autoregression(Estimator):
    """A VAR of a chosen order, by least squares or the Yule-Walker equations (`varma.fit_ar`)."""

    supports = SCORE_COVARIANCES | {"form selection"}

    def __init__(self, name: str, label: str) -> None:
        self.name, self.label, self.subject = name, label, f"varma.fit_ar with method={name!r}"
        if name == "ols":
            self.likelihood, self.selected_by = "conditional", self.subject
            self.options = _AR_OPTIONS | {
                "common_sample": Option(False, check.flag, remembered=False)
            }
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
            require_rows(sample, ar.rows_needed(m, 1, intercept), "an autoregression of order 1")
            options["p_max"] = ar.default_max_order(len(sample.index), m, intercept)
        _require_order(sample, options["p_max"], intercept)
        return ar.estimate_ar(spec.regression, sample.values, self.name, **options)

    def again(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Fit the order that was chosen before to other series y."""
        spec = old.spec
        return ar.estimate_ar(
            spec.regression, y, self.name, spec.form.p, "max", old.options["mean"]
        )

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator. Least squares fits all samples at once."""
        one_at_a_time = super().refitter(estimate, y, x)
        if self.name != "ols":
            return one_at_a_time
        demeaned = estimate.options["mean"] == "sample"
        return partial(
            refit_batch,
            partial(estimate_ols_batch, estimate.spec, x, demeaned=demeaned),
            one_at_a_time,
        )

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        return RegressionSource(estimate, y, dataset.x)

    def check_saved(self, estimate: Estimate) -> None:
        super().check_saved(estimate)
        if not _is_plain_var(estimate.spec):
            raise ValueError("its parts belong to another method")


def _require_order(sample: Sample, p_max: int, intercept: bool) -> None:
    """Raise an error if the sample is too short for a VAR(p_max), or its state too large."""
    m = len(sample.names)
    needed = ar.rows_needed(m, p_max, intercept)
    require_rows(sample, needed, f"an autoregression of order p_max={p_max}")
    check.few_states(m * p_max)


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
        raise DataError(
            f"e has {len(values)} observations, but y has {len(sample.index)}. Pad it with NaN."
        )
    return values


def _is_linear(spec: Specification) -> bool:
    """Return whether a model has no products of parameters and no fixed regression coefficient."""
    return not isinstance(spec.form, Bilinear) and bool(spec.regression.free.all())


def _is_plain_var(spec: Specification) -> bool:
    """Return whether a model is a VAR without any restriction."""
    return _is_linear(spec) and spec.form.is_unrestricted and not spec.form.q
