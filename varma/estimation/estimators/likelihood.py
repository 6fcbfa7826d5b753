"""The estimators that maximise a likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from varma import _checks as check
from varma._errors import ModelError
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.covariance.relations import JohansenSource
from varma.estimation.covariance.sandwich import CovarianceSource
from varma.estimation.estimate import Estimate
from varma.estimation.estimators.base import Estimator, Refit, Request, refit_batch, refit_each
from varma.estimation.estimators.features import SCORE_COVARIANCES, Option
from varma.estimation.likelihood.ml import Starts, estimate_ml, likelihood_source
from varma.estimation.likelihood.penalised import (
    Names,
    estimate_penalised,
    guarded,
    without_penalty,
)
from varma.estimation.likelihood.refit import Refitter
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.regression import johansen, ols
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.presample import Conditional, FirstRow, Presample
from varma.model.specification import Specification


class MaximumLikelihood(Estimator):
    """Numerical maximisation of the "exact" or the "conditional" likelihood."""

    supports = SCORE_COVARIANCES.union(
        ("form selection", "ma", "restrictions", "cointegration", "seasonal factors"),
        ("exog in mean", "exog in equation", "fixed regression", "starts", "multi-start"),
    )
    options: Mapping[str, Option] = {
        "maxiter": Option(MAXITER, partial(check.count, low=1), remembered=False)
    }
    refusals: Mapping[str, tuple[str, str]] = {
        "t shocks": (
            "noise={value!r} has no exact likelihood: it conditions on the first observations",
            "Leave out method",
        )
    }
    standard_errors = "Hessian"

    def __init__(self, likelihood: str) -> None:
        self.name = self.likelihood = likelihood
        self.label, self.subject = f"{likelihood} maximum likelihood", f"method={likelihood!r}"
        self.methods = (None, likelihood)
        self.supports |= {"gaps", "aggregates"} if likelihood == "exact" else {"t shocks"}

    def presample(self, form: Parametrisation, dataset: Dataset | None = None) -> Presample:
        """Condition on p rows, or for the exact likelihood on none (one, if cointegrated)."""
        if self.likelihood == "conditional":
            return Conditional(form.p, form.p)
        return Presample() if form.rank is None else FirstRow()

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Maximise the likelihood, in closed form where Johansen's method applies."""
        if johansen.johansen_applies(spec):
            return johansen.estimate_johansen(spec, Observation.of(dataset)[1], dataset.x)
        return _optimised(estimate_ml, spec, dataset, request)

    def estimate_chosen(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        """Maximise the likelihood from the penalised estimate, by which the form was chosen.

        If the user named no method, the penalised estimate is kept unless the maximum is interior
        and on no ridge.
        """
        try:
            penalised = _optimised(estimate_penalised, spec, dataset, request)
        except ModelError:  # fixed values put an MA root where the penalty is infinite
            return self.estimate(spec, dataset, request)
        y, maxiter = Observation.of(dataset)[1], request.options["maxiter"]
        finish = guarded if request.may_penalise else without_penalty
        return finish(penalised, y, dataset.x, maxiter, dataset.sample.names)

    def again(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Estimate on other y and x, starting from the old estimate."""
        return self._repeated(old, y, x, (old.theta, old.coefs))

    def afresh(self, old: Estimate, y: Array, x: Array) -> Estimate:
        """Estimate on other y and x, with the rule for starts that the old estimation used."""
        return self._repeated(old, y, x, old.options.get("search") or "auto")

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """Check a user's new dataset, and estimate on it from the old estimate.

        A penalised fit uses its original rule for starts instead. That costs no more, and gives the
        same result as a fresh fit.
        """
        self.require_estimable(old.spec, dataset)
        is_fresh = self._is_penalised(old) and old.options.get("search")
        starts = old.options["search"] if is_fresh else (old.theta, old.coefs)
        return self._repeated(old, y, dataset.x, starts, dataset.sample.names)

    def _repeated(
        self, old: Estimate, y: Array, x: Array, starts: Starts, names: Names = None
    ) -> Estimate:
        """Estimate as the old estimate was made, but on these data and from these starts."""
        spec = replace(old.spec, presample=self.presample(old.spec.form))
        if not self._is_penalised(old):
            return estimate_ml(spec, y, x, starts, names=names)
        penalised = estimate_penalised(spec, y, x, starts, names=names)
        return guarded(penalised, y, x, names=names) if old.options.get("guarded") else penalised

    def _is_penalised(self, estimate: Estimate) -> bool:
        """Return whether the estimation began with the penalty, even if it then dropped it."""
        return self.is_penalised or bool(estimate.options.get("guarded"))

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator: least squares if that gives the maximum, else BFGS."""
        if ols.ols_is_maximum(estimate.spec):
            batch = partial(ols.estimate_ols_batch, estimate.spec, x)
            return partial(refit_batch, batch, super().refitter(estimate, y, x))
        return Refitter(estimate, y, x)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the object that computes covariances from the Hessian and the scores."""
        return likelihood_source(estimate, y, dataset.x)


class PenalisedLikelihood(MaximumLikelihood):
    """Maximisation of the likelihood less a penalty that keeps MA roots off the unit circle."""

    is_penalised = True

    def __init__(self, likelihood: str) -> None:
        super().__init__(likelihood)
        self.name, self.label = "penalised", f"penalised {likelihood} likelihood"
        self.methods, self.subject = ("penalised",), "method='penalised'"

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        return _optimised(estimate_penalised, spec, dataset, request)

    estimate_chosen = estimate

    def description(self, estimate: Estimate, dataset: Dataset) -> list[str]:
        """Return a summary's sentence on the penalty and its value."""
        if estimate.imposed:
            return []
        if (penalty := estimate.spec.penalty) is None:
            return ["Without an MA part there is no penalty: this is maximum likelihood."]
        return [
            "A penalty keeps the MA roots off the unit circle. Here it is "
            f"{penalty.value(estimate.spec.form.reduced(estimate.theta).ma):.3f}, which the "
            "log-likelihood and the criteria leave out."
        ]


class Johansen(Estimator):
    """Reduced-rank regression, which maximises a cointegrated VAR's conditional likelihood.

    No call selects it: `MaximumLikelihood.estimate` uses it where `johansen.johansen_applies`.
    """

    supports = SCORE_COVARIANCES | {"cointegration"}
    name = likelihood = "conditional"
    subject = "method='conditional'"
    label = "Johansen's maximum likelihood"
    standard_errors = "Hessian"

    def from_arrays(self, spec: Specification, y: Array, x: Array, /, **options: Any) -> Estimate:
        return johansen.estimate_johansen(spec, y, x)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Return the bootstrap's estimator. It skips the warnings, whose roots take most time."""
        return partial(refit_each, partial(johansen.reduced_rank_estimate, estimate.spec), x)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> CovarianceSource:
        """Return the object that computes the covariances of the error-correction form."""
        return JohansenSource(likelihood_source(estimate, y, dataset.x), estimate.spec)


def _optimised(
    maximise: Callable[..., Estimate], spec: Specification, dataset: Dataset, request: Request
) -> Estimate:
    """Call `estimate_ml` or `estimate_penalised` with the options that a user has asked for."""
    return maximise(
        spec,
        Observation.of(dataset)[1],
        dataset.x,
        request.start.for_search(spec, dataset),
        maxiter=request.options["maxiter"],
        threads=request.threads,
        names=dataset.sample.names,
    )
