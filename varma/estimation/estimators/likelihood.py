"""The estimators that maximise a likelihood."""

from dataclasses import replace
from functools import partial

from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.covariance.relations import JohansenSource
from varma.estimation.covariance.sandwich import Source
from varma.estimation.estimate import Estimate
from varma.estimation.estimators.base import Estimator, Refit, Request, one_by_one, together
from varma.estimation.likelihood.ml import estimate_ml, likelihood_source
from varma.estimation.likelihood.refit import Refitter
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.regression import johansen, ols
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.observation import Observation
from varma.models.parts.presample import Conditional, FirstRow, Presample
from varma.models.parts.specification import Specification


class MaximumLikelihood(Estimator):
    """Of the "exact" or the "conditional" likelihood."""

    standard_errors = "Hessian"

    def __init__(self, likelihood: str) -> None:
        self.name = self.likelihood = likelihood
        self.label = f"{likelihood} maximum likelihood"
        self.takes_gaps = likelihood == "exact"

    def presample(self, form: Parametrisation, dataset: Dataset | None = None) -> Presample:
        if self.likelihood == "conditional":
            return Conditional(form.p, form.p)
        return Presample() if form.rank is None else FirstRow()

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        y = Observation.of(dataset)[1]
        if johansen.applies(spec):
            return johansen.estimate_johansen(spec, y, dataset.x)
        return estimate_ml(
            spec,
            y,
            dataset.x,
            request.start.for_search(spec, dataset),
            maxiter=request.maxiter or MAXITER,
            threads=request.threads,
            names=dataset.sample.names,
        )

    def again(self, old: Estimate, y: Array, x: Array) -> Estimate:
        spec = replace(old.spec, presample=self.presample(old.spec.form))
        return estimate_ml(spec, y, x, (old.theta, old.coefs))

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        if ols.is_maximum(estimate.spec):
            each = partial(ols.estimate_each, estimate.spec, x)
            return partial(together, each, super().refitter(estimate, y, x))
        return Refitter(estimate, y, x)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> Source:
        return likelihood_source(estimate, y, dataset.x)


class Johansen(Estimator):
    """The conditional likelihood's maximum in closed form, where `johansen.applies`."""

    name = likelihood = "conditional"
    label = "Johansen's maximum likelihood"
    standard_errors = "Hessian"

    def again(self, old: Estimate, y: Array, x: Array) -> Estimate:
        return johansen.estimate_johansen(old.spec, y, x)

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        """Without the notes, whose roots would take most of the time."""
        return partial(one_by_one, partial(johansen.bare_estimate, estimate.spec), x)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> Source:
        return JohansenSource(likelihood_source(estimate, y, dataset.x), estimate.spec)
