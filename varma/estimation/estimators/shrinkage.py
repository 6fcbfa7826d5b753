"""The estimators that take a Minnesota prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from varma._errors import ArgumentError
from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.bayes import minnesota
from varma.estimation.bayes.bridge import BridgeSource, estimate_bridges
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.mode import with_prior
from varma.estimation.bayes.posterior import EquationsSource
from varma.estimation.covariance.errors import DrawnErrors, Errors
from varma.estimation.covariance.sandwich import Source
from varma.estimation.estimate import Estimate
from varma.estimation.estimators.base import Estimator, Refit, Request
from varma.estimation.estimators.likelihood import MaximumLikelihood
from varma.models.parametrisation import forms
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.noise.normal import Noise
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification


class Shrinking(Estimator):
    """An estimate that is no maximum of the likelihood. Its options keep the user's prior."""

    has_prior = True
    standard_errors = "posterior"

    def refitter(self, estimate: Estimate, y: Array, x: Array) -> Refit:
        raise ArgumentError(
            "A bootstrap would take the prior's pull for a bias, and undo it. Use "
            "bands='posterior'."
        )

    def require_covariance(self, kind: str) -> None:
        if kind != "hessian":
            raise ArgumentError(
                f"cov={kind!r} is for a fit without a prior. This one has its posterior's."
            )

    def unbiased(self, estimate: Estimate, params: Array) -> tuple[Array, float]:
        return params, 1.0

    def dynamic_parameters(self, form: Parametrisation) -> int:
        return 0

    def criteria(self, loglik: float, parameters: int, rows: int) -> dict[str, float]:
        return {}

    def check_saved(self, estimate: Estimate) -> None:
        super().check_saved(estimate)
        minnesota.check_saved(estimate.options["minnesota"], estimate.spec.form.m)


class PosteriorMode(Shrinking, MaximumLikelihood):
    """For any structure: the likelihood's search finds the joint mode."""

    def __init__(self, likelihood: str) -> None:
        super().__init__(likelihood)
        self.label = f"posterior mode, {likelihood} likelihood"

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        """The form of `ByEquation`. A joint fit to aggregates is dear, so they get a short VAR."""
        assert request.minnesota is not None
        m, lags = len(dataset.spans), minnesota.lags(request.minnesota, dataset)
        if max(dataset.spans) > 1:
            return forms.unrestricted(m, request.minnesota["lags"] or min(lags, 3), 0)
        return forms.diagonal_ma(m, lags, int(request.minnesota["ma"]))

    def rows_needed(self, spec: Specification) -> int:
        """The prior pins the lags down."""
        form, regressors = spec.form, spec.regression.pattern.shape[1]
        return max(form.p, form.q, spec.presample.given) + regressors + max(form.m + 4, 6)

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        assert request.minnesota is not None
        if request.minnesota["half_life"] not in (None, np.inf):
            raise ArgumentError(
                "The joint posterior mode counts all observations alike, so it takes no half_life. "
                "That is for a prior without a structure, method= or fixed=."
            )
        y, settings = Observation.of(dataset)[1], minnesota.settings(request.minnesota, dataset)
        spec = with_prior(replace(spec, prior=None), y, dataset.x, settings)
        found = super().estimate(spec, dataset, request)
        options = found.options | {"minnesota": request.minnesota}
        return replace(found, method=f"{self.likelihood} mode", options=options)

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """The prior takes its units and its tightness from the data, so all begins anew."""
        self.require_estimable(old.spec, dataset)
        return self.estimate(old.spec, dataset, Request(old.options["minnesota"]))


class ByEquation(Shrinking):
    """All lags and an own MA term in each equation, which is estimated on its own."""

    name = "minnesota"
    label = "Minnesota prior, by equations"
    takes_gaps = True
    is_joint = False
    in_equation = True

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        assert request.minnesota is not None
        lags = minnesota.lags(request.minnesota, dataset)
        return forms.diagonal_ma(len(dataset.spans), lags, int(request.minnesota["ma"]))

    def specification(
        self, form: Parametrisation, dataset: Dataset, noise: Noise | None = None
    ) -> Specification:
        return super().specification(form, dataset, noise and noise.by_series(form.m))

    def rows_needed(self, spec: Specification) -> int:
        return spec.form.p + spec.regression.pattern.shape[1] + 6

    def estimate(self, spec: Specification, dataset: Dataset, request: Request) -> Estimate:
        assert request.minnesota is not None
        request.require_no_search("A prior without a structure")
        settings = minnesota.settings(request.minnesota, dataset)
        return self._estimated(spec, Observation.of(dataset)[1], dataset.x, settings)

    def _estimated(self, spec: Specification, y: Array, x: Array, settings: Any) -> Estimate:
        return estimate_equations(spec, y, x, settings)

    def refit(self, old: Estimate, dataset: Dataset, y: Array) -> Estimate:
        """The prior takes its lags, units and tightness from the data, so all begins anew."""
        request = Request(old.options["minnesota"])
        spec = self.specification(self.default_form(dataset, request), dataset, old.spec.noise)
        self.require_estimable(spec, dataset)
        return self.estimate(spec, dataset, request)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> Source:
        return EquationsSource(estimate, y, dataset.x)

    def errors(self, cov: Callable[[], Array], source: Callable[[], Any]) -> Errors:
        return DrawnErrors(cov, source())


class Bridges(ByEquation):
    """`ByEquation` for the series of the highest frequency, and a bridge to each aggregate."""

    label = "Minnesota prior, bridge equations"

    def default_form(self, dataset: Dataset, request: Request) -> Parametrisation:
        assert request.minnesota is not None
        is_differenced = np.array([len(one) > 1 for one in dataset.differences])
        lags, has_ma = minnesota.lags(request.minnesota, dataset), request.minnesota["ma"]
        return forms.bridged(np.array(dataset.spans) > 1, is_differenced, lags, has_ma)

    def _estimated(self, spec: Specification, y: Array, x: Array, settings: Any) -> Estimate:
        return estimate_bridges(spec, y, x, settings)

    def source(self, estimate: Estimate, dataset: Dataset, y: Array) -> Source:
        return BridgeSource(estimate, y, dataset.x)
