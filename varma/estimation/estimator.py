"""The base class of the estimators, and the check of a call against what an estimator supports.

To add an estimator, subclass `Estimator` and enter an instance in `ESTIMATORS`. The subclass
declares `supports` and `options`, and defines `from_arrays`. With a formula for its covariance it
defines `source` too. An entry point of its own calls `Estimator.run`, as `varma.cca` does.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from varma._errors import ArgumentError, DataError, VarmaError
from varma._types import Array, Mask
from varma.data.dataset import Dataset
from varma.data.sample import require_rows, require_variation
from varma.estimation import minnesota
from varma.estimation.covariance import BootstrapSource, CovarianceSource, EstimationErrors
from varma.estimation.estimate import CRITERIA, Estimate, criterion
from varma.estimation.likelihood.maximise import Starts
from varma.model.distributions import ErrorDistribution
from varma.model.parametrisation import Parametrisation
from varma.model.presample import Conditional, Presample
from varma.model.seasonal import Seasonal
from varma.model.specification import Specification

Feature = Literal[
    "prior",
    "t shocks",  # noise="t" or "t-garch"
    "opg",  # this and the next two are values of cov=; every estimator has "hessian"
    "robust",
    "hac",
    "form selection",  # without an order or template, the forms of `select_form` are tried in turn
    "gaps",  # missing values
    "aggregates",  # series observed only at a lower frequency
    "half_life",  # this and the next are settings of a Minnesota prior
    "steady_state",
    "exog in mean",
    "exog in equation",
    "starts",  # any value of starts= but "auto"
    "multi-start",
    "cointegration",
    "seasonal factors",
    "seasonal series",  # dummies for only some series
    "ma",
    "fixed",  # the argument fixed=, whatever it names
    "restrictions",  # on the lag coefficients or sigma, as in an echelon form
    "fixed regression",  # fixed means or regression coefficients
]
SCORE_COVARIANCES: frozenset[Feature] = frozenset({"opg", "robust", "hac"})

# The features and options that a call uses, each with the value that an error message quotes.
Needs = Mapping[str, object]

# For each feature or option: the error's text after the estimator's `subject`, and the remedy.
# Of several unsupported ones, the first in this table is reported.
REFUSALS: dict[str, tuple[str, str]] = {
    "prior": ("takes no prior", "Leave out prior"),
    "t shocks": ("takes only normal noise, not noise={value!r}", "Leave out noise"),
    **{kind: (f"has no cov={kind!r}", "Leave out cov") for kind in SCORE_COVARIANCES},
    "form selection": ("cannot choose a model", "Pass order=(p, 0)"),
    "aggregates": ("takes no aggregates, but {value!r} is one", "Drop it from y and aggregate"),
    "gaps": ("needs complete data, but {value}", "Cut the sample to a span without gaps"),
    "half_life": ("weights all observations equally, so it takes no half_life", "Leave it out"),
    "steady_state": (
        "has no prior on the means, so it takes no steady_state",
        "Replace it by fixed={{'mean[{value}]': value}}, with trend='c' and any exog in the mean",
    ),
    "exog in mean": ("takes no regressors in the mean", "Leave out exog"),
    "exog in equation": ("takes no regressors in the equation", "Leave out exog"),
    "starts": ("does not iterate, so it takes no starts", "Leave it out"),
    "maxiter": ("does not iterate, so it takes no maxiter", "Leave it out"),
    "multi-start": (
        "does not search from several starts, so it takes no starts={value!r}",
        "Start from a Model or a Fit",
    ),
    "cointegration": ("cannot fit a cointegrated model", "Fit a model without a rank"),
    "seasonal factors": ("cannot fit seasonal factors", "Fit a model without them"),
    "seasonal series": ("gives all series the same regressors", "Pass seasonal=True"),
    "ma": ("cannot fit MA terms", "Pass order=(p, 0)"),
    "fixed": ("takes no restrictions, so it cannot impose the values of fixed=", "Leave out fixed"),
    "restrictions": ("takes no restrictions on the coefficients", "Fit an unrestricted model"),
    "fixed regression": (
        "takes no restrictions on the means or regression coefficients",
        "Remove them from fixed",
    ),
}


class Option(NamedTuple):
    """A keyword that belongs to one estimator."""

    default: Any
    # Takes the keyword's name and value. Returns the value, or raises an error if it is invalid.
    check: Callable[[str, Any], Any]
    remembered: bool = True  # whether the estimate keeps it, for refits and in a saved file


# Maps samples (n, T, m) to the params estimated on each, or to the error that it raised.
Refit = Callable[[Array], list[Array | VarmaError]]

# The estimators, by `Estimate.method`, which a file saves. `registry` fills it.
ESTIMATORS: dict[str, "Estimator"] = {}


class Start:
    """The starting values of an estimation. This base class leaves them to the estimator."""

    def needs(self) -> Needs:
        """Return the features that an estimator must support to use this start."""
        return {}

    def for_search(self, spec: Specification, dataset: Dataset) -> Starts:
        """Return the argument `starts` of `estimate_ml`: a rule, a count, or (theta, coefs)."""
        return "auto"

    def first_shocks(self, spec: Specification, dataset: Dataset) -> Array | None:
        """Return Hannan-Rissanen's stage I residuals (T, m); None to take them from a long VAR."""
        return None


@dataclass(frozen=True)
class Request:
    """The settings of an estimation: all but the data and the model's orders and restrictions."""

    options: Mapping[str, Any] = field(default_factory=dict)  # values for `Estimator.options`
    cov: str = "hessian"  # the kind of standard errors
    noise: ErrorDistribution = field(default_factory=ErrorDistribution)
    prior: dict[str, Any] | None = None  # as `minnesota.by_position` returns it
    fixed: Mapping[str, float] = field(default_factory=dict)  # by parameter name
    start: Start = field(default_factory=Start)
    threads: int = 1
    may_penalise: bool = False  # whether the user has left the method to the package

    def needs(self, dataset: Dataset) -> Needs:
        """Return the features that this request uses on these data, whatever the form."""
        needs = {**self.start.needs()}
        if self.cov != "hessian":
            needs[self.cov] = self.cov
        needs |= _data_needs(dataset) if self.noise.is_gaussian else {"t shocks": self.noise.kind}
        if self.prior is not None:
            needs["prior"] = True
            if self.prior["half_life"] not in (None, np.inf):
                needs["half_life"] = True
            if len(series := minnesota.steady_state_series(self.prior)):
                needs["steady_state"] = dataset.sample.names[series[0]]
        return needs


class Estimator:
    """A method of estimation. The defaults suit a regression that conditions on the first rows."""

    # What it accepts.
    supports: frozenset[Feature] = frozenset()
    options: Mapping[str, Option] = {}
    # Its own (cause, remedy) to replace entries of `REFUSALS`. This cause includes the subject.
    refusals: Mapping[str, tuple[str, str]] = {}

    # How a user selects it.
    methods: tuple[str | None, ...] = ()  # the values of method= in `varma.fit`
    selected_by = ""  # any other way, in the words of an error message that recommends it

    # How it is described.
    name: str  # the value of `Fit.method`
    label: str  # its name in a summary
    subject: str  # its name at the start of an error message
    standard_errors = "bootstrap"  # a summary's word for the standard errors of cov="hessian"
    sigma_divisor = ""  # for a summary, if sigma is not divided by the number of observations

    # What kind of estimate it makes.
    likelihood = ""  # "exact" or "conditional", if it maximises a likelihood
    must_converge = True  # False if a fixed number of iterations is a valid estimate
    is_penalised = False  # whether its objective has the penalty on an MA part
    is_joint = True  # whether it estimates all equations at once, at a cost of (parameters)^2
    in_equation = False  # whether all regressors enter the equation, with an intercept

    @property
    def has_prior(self) -> bool:
        """Whether the estimates rest on a prior. An estimator that supports a prior requires it."""
        return "prior" in self.supports

    # Checking a call.

    def lacks(self, needs: Needs) -> list[str]:
        """Return the needs that are neither a supported feature nor a declared option."""
        return [name for name in needs if name not in self.supports and name not in self.options]

    def require(self, needs: Needs) -> None:
        """Raise an error for an unsupported need, and offer the estimators that meet all needs."""
        if not (lacking := self.lacks(needs)):
            return
        name = next((name for name in REFUSALS if name in lacking), lacking[0])
        cause, remedy = REFUSALS.get(name, (f"takes no {name}", "Leave it out"))
        cause, remedy = self.refusals.get(name, (f"{self.subject} {cause}", remedy))
        text = f"{cause}. {remedy}".format(value=needs[name])
        others = _alternatives({**needs, "prior": True} if self.has_prior else needs)
        error = DataError if name in ("gaps", "aggregates") else ArgumentError
        raise error(", or use ".join([text, *others]) + ".")

    def require_covariance(self, kind: str) -> None:
        """Raise an error if this value of cov= is not supported."""
        if kind != "hessian":
            self.require({kind: kind})

    def require_estimable(self, spec: Specification, dataset: Dataset) -> None:
        """Raise a DataError if this specification cannot be fitted to these data."""
        sample, form = dataset.sample, spec.form
        if form.m != len(sample.names):
            raise DataError(
                f"y has {len(sample.names)} series, but the template or the Kronecker indices are "
                f"for {form.m}. Data have the shape (time, series)."
            )
        spec.noise.require_estimable(dataset)
        # The other error distributions leave out rows with gaps.
        if spec.noise.is_gaussian and self.lacks(needs := _data_needs(dataset)):
            self.require({**needs, **_model_needs(spec, dataset)})  # the alternatives must fit both
        lower = self.what_to_lower(form)
        require_rows(sample, self.rows_needed(spec), f"a {form.label}", lower, dataset.lost)
        require_variation(sample, collinear=not self.is_joint)
        dataset.require_independent_regressors()

    def rows_needed(self, spec: Specification) -> int:
        """Return the minimum number of observations, so that no equation fits exactly."""
        form = spec.form
        first = max(form.p, form.q, spec.presample.given)
        return first + form.widest_equation + spec.regression.pattern.shape[1] + form.m

    def what_to_lower(self, form: Parametrisation) -> str:
        """Name what a user can lower so that the model needs fewer rows, if there is anything."""
        return "the order" if form.p + form.q > (form.rank is not None) else ""

    def with_options(self, request: Request) -> Request:
        """Return the request with a checked value, or the default, for each declared option."""
        options = {
            name: option.check(name, request.options.get(name, option.default))
            for name, option in self.options.items()
        }
        return replace(request, options=options)

    # Making an estimate.

    def run(
        self,
        dataset: Dataset,
        request: Request,
        form: Parametrisation | None = None,
        *,
        is_chosen: bool = False,
    ) -> Estimate:
        """Check a call against the declarations, and estimate. Every entry point calls this.

        Without a form it fits its `default_form`. `is_chosen` marks a form from `select_form`.
        """
        needs = {**request.needs(dataset), **dict.fromkeys(self.lacks(request.options), True)}
        if form is None and "form selection" in self.supports:
            needs["form selection"] = True
        request = self.with_options(request)
        if (form := form or self.default_form(dataset, request)) is None:
            raise ArgumentError(f"{self.subject} needs order=(p, q), kronecker= or a template.")
        if request.prior is not None:
            form = minnesota.with_exogenous_block(form, request.prior)
        spec = self.specification(form, dataset, request.noise)
        if request.fixed:
            needs["fixed"] = True
        # A refusal recommends other estimators, so it must know all needs. The names in `fixed`
        # are not looked up yet, and may include a mean.
        if self.lacks(needs := {**needs, **_model_needs(spec, dataset)}):
            self.require({**needs, "fixed regression": True} if request.fixed else needs)
        self.require_estimable(spec, dataset)
        if request.fixed:
            spec = spec.fixing(request.fixed, spec.names(dataset.sample.names, dataset.terms.names))
            self.require({**needs, **_model_needs(spec, dataset)})
        estimate = (self.estimate_chosen if is_chosen else self.estimate)(spec, dataset, request)
        return self._remembering(estimate, request.options)

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation | None:
        """Return the form to fit when a call gives no order or template; None for no default."""
        return None

    def specification(
        self, form: Parametrisation, dataset: Dataset, noise: ErrorDistribution | None = None
    ) -> Specification:
        """Combine a form with the dataset's regressors, a presample and an error distribution."""
        spec = Specification.of(form, dataset, self.presample(form, dataset))
        return spec if noise is None else replace(spec, noise=noise)

    def presample(self, form: Parametrisation, dataset: Dataset) -> Presample:
        """Return the treatment of the first rows: by default, conditioning on p of them."""
        return Conditional(form.p, form.p)

    def counted(self, spec: Specification, y: Array) -> Mask:
        """Mark the rows of the observations y (T, m) that have a term in its log-likelihood."""
        return spec.noise.counted(y, spec.presample.skip)

    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        """Estimate from the series y (T, m) and the regressors x (T, k), with its options.

        An estimator that needs more than that overrides `estimate` and `reestimate` instead.
        """
        raise NotImplementedError

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Estimate a specification for a request that `run` has checked."""
        return self.from_arrays(spec, dataset.sample.values, dataset.x, **request.options)

    def estimate_chosen(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Estimate a specification whose form `select_form` has chosen."""
        return self.estimate(spec, dataset, request)

    def reestimate(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Repeat an estimation, with the options that it remembers, on other y and x."""
        options = self._remembered(old.options)
        return self._remembering(self.from_arrays(old.spec, y, x, **options), options)

    def _remembered(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values of the options that an estimate keeps."""
        return {name: options[name] for name, option in self.options.items() if option.remembered}

    def _remembering(self, estimate: Estimate, options: Mapping[str, Any]) -> Estimate:
        """Add the remembered options to an estimate, keeping any values that it already has."""
        return replace(estimate, options=self._remembered(options) | estimate.options)

    def reestimate_cold(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Repeat an estimation on other y and x, without starting from the old estimate."""
        return self.reestimate(old, y, x)

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """Repeat an estimation on a user's new dataset, observed as y, after checking it."""
        self.require_estimable(old.spec, dataset)
        return self.reestimate(old, y, dataset.x)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return a function that repeats the estimation on bootstrap samples shaped like y."""
        return partial(refit_each, partial(self.reestimate, estimate), x)

    # Reading an estimate.

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the object that computes the parameters' covariance: by default, a bootstrap."""
        return BootstrapSource(estimate, y, dataset.x, self.refitter(estimate, y, dataset.x))

    def errors(
        self, cov: Callable[[], Array], source: Callable[[], Any], kind: str
    ) -> EstimationErrors:
        """Return the distribution of estimation errors for cov=`kind`; by default N(0, cov()).

        `source()` gives the result of `self.source`, from which a subclass may draw the errors.
        """
        return EstimationErrors(cov)

    def require_density(self) -> None:
        """Raise an error if it has no joint likelihood or posterior density of all parameters."""

    def unbiased(self, estimate: Estimate, params: Array) -> tuple[Array, float]:
        """Return params with sigma corrected for degrees of freedom, and the factor for stderr."""
        return estimate.spec.unbiased(params, int(estimate.counted.sum()))

    def likelihood_params(self, estimate: Estimate) -> Array:
        """Return the params at which the reported log-likelihood is evaluated."""
        return estimate.params

    def dynamic_parameters(self, form: Parametrisation) -> int:
        """Return the degrees of freedom that a portmanteau test of its residuals loses."""
        # Cointegrating relations are superconsistent, so they cost none.
        return int(form.params_in(*set(form.layout) - {"chol", "beta"}).sum())

    def criteria(self, loglik: float, parameters: int, rows: int) -> dict[str, float]:
        """Return the information criteria by name; none if they do not apply to its estimates."""
        return {ic: criterion(ic, loglik, parameters, rows) for ic in CRITERIA}

    def convergence(self, estimate: Any) -> tuple[str, str]:
        """Return the heading and the text of a summary's line on convergence."""
        if estimate.converged and not estimate.iterations:
            return "Converged:", "yes"
        steps = "1 iteration" if estimate.iterations == 1 else f"{estimate.iterations} iterations"
        return "Converged:", f"{'yes' if estimate.converged else 'NO'}, {steps}"

    def description(self, estimate: Estimate, dataset: Dataset) -> list[str]:
        """Return the sentences that a summary adds about the method."""
        return []

    def check_saved(self, estimate: Estimate) -> None:
        """Raise a ValueError or TypeError for a loaded estimate that this method cannot give."""
        for name, value in self._remembered(estimate.options).items():
            self.options[name].check(name, value)
        spec, has_joint_prior = estimate.spec, self.has_prior and self.is_joint
        if estimate.trace is not None or (spec.prior is not None) != has_joint_prior:
            raise ValueError("its parts belong to another method")
        if (spec.penalty is not None) != (self.is_penalised and spec.form.q > 0):
            raise ValueError("its penalty belongs to another method")


def _data_needs(dataset: Dataset) -> Needs:
    """Return the gaps and aggregates that an estimator with normal shocks would have to handle."""
    sample = dataset.sample
    if not len(gaps := np.argwhere(np.isnan(sample.values))):
        return {}
    needs = {"gaps": f"{len(gaps)} values are missing, the first in {sample.place(*gaps[0])}"}
    aggregates = [name for name, span in zip(sample.names, dataset.spans, strict=True) if span > 1]
    return {**needs, "aggregates": aggregates[0]} if aggregates else needs


def _model_needs(spec: Specification, dataset: Dataset) -> Needs:
    """Return the features that a specification's form and regressors use."""
    form, terms = spec.form, dataset.terms
    is_used: dict[Feature, bool] = {
        "exog in mean": bool(terms.exog) and not terms.in_equation,
        "exog in equation": terms.in_equation,
        "cointegration": form.rank is not None,
        "seasonal factors": isinstance(form, Seasonal),
        "ma": form.q > 0,
        "restrictions": not form.is_unrestricted,
        "seasonal series": bool(terms.seasonal_series),
        "fixed regression": not spec.is_regression_free
        and spec.regression.free.sum() < Specification.of(form, dataset).regression.free.sum(),
    }
    return {feature: True for feature, used in is_used.items() if used}


def method_names() -> list[str]:
    """Return the values of method= in `varma.fit` that select an estimator."""
    names = (name for estimator in ESTIMATORS.values() for name in estimator.methods if name)
    return list(dict.fromkeys(names))


def estimator_for(method: str | None, needs: Needs) -> Estimator:
    """Return this method's first estimator that best meets the needs "prior" and "t shocks"."""
    deciding = {name: True for name in ("prior", "t shocks") if name in needs}
    listed = [estimator for estimator in ESTIMATORS.values() if method in estimator.methods]
    return min(listed, key=lambda estimator: len(estimator.lacks(deciding)))


def _alternatives(needs: Needs) -> list[str]:
    """Return the ways to select an estimator that meets all needs, for an error message."""
    methods = [repr(name) for name in method_names() if not estimator_for(name, needs).lacks(needs)]
    others = dict.fromkeys(
        estimator.selected_by
        for estimator in ESTIMATORS.values()
        if not estimator.lacks(needs) and estimator.has_prior == ("prior" in needs)
    )
    by_method = [f"varma.fit with method={' or '.join(methods)}"] if methods else []
    return [*by_method, *filter(None, others)]


def refit_each(fit: Callable[..., Estimate], x: Array, samples: Array) -> list[Array | VarmaError]:
    """Call `fit(y, x)` for each sample y. Return its params, or the error raised."""
    results: list[Array | VarmaError] = []
    for y in samples:
        try:
            results.append(fit(y, x).params)
        except VarmaError as error:
            results.append(error)
    return results
