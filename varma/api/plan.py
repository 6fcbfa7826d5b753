"""Turn the arguments of `fit` into an estimator, a form and a request, and run the estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import gcd, inf
from typing import Literal, get_args

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError
from varma._parallel import workers
from varma.api.arguments import structure
from varma.api.arguments.starts import UserStart
from varma.api.choices import Structure
from varma.api.selection import candidate_forms
from varma.data.dataset import Dataset
from varma.estimation import minnesota
from varma.estimation.applied import AppliedVarma
from varma.estimation.covariance import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.estimator import Estimator, Request, estimator_for, method_names
from varma.estimation.minnesota import Minnesota
from varma.estimation.registry import ESTIMATORS
from varma.model.distributions import NOISES
from varma.model.parametrisation import Parametrisation
from varma.model.template import Template

Method = Literal["exact", "conditional", "penalised", "penalized", "hrk", "ols"]
METHODS = get_args(Method)


@dataclass(frozen=True)
class Plan:
    """The checked arguments of a call of `fit`, apart from the data, and its estimator."""

    estimator: Estimator
    request: Request  # without the prior, which needs the names of the series
    structure: Structure
    prior: Minnesota | None
    start: UserStart
    exog_in: str  # where regressors enter, if there are any
    cov: CovarianceOptions

    @classmethod
    def of(
        cls,
        *,
        template: Template | None = None,
        order: Sequence[int] | None = None,
        kronecker: Sequence[int] | None = None,
        seasonal_order: Sequence[int] | None = None,
        rank: int | str | None = None,
        relations: object = None,
        prior: str | Minnesota | None = None,
        noise: str = "normal",
        method: str | None = None,
        exog_in: str | None = None,
        fixed: object = None,
        starts: object = "auto",
        maxiter: int | None = None,
        cov: str = "hessian",
        hac_lags: int | None = None,
        n_jobs: int | None = None,
    ) -> "Plan":
        """Check these arguments of `fit`, and choose the estimator.

        Pass `exog_in` only if there are regressors, since it takes part in the choice.
        """
        cov_options, threads = CovarianceOptions.of(cov, hac_lags), workers(n_jobs)
        options = {} if maxiter is None else {"maxiter": check.count("maxiter", maxiter, 1)}
        seasons = structure.as_seasonal_order(seasonal_order)
        named = Structure(template, order, kronecker, seasons, rank, relations)
        prior, shocks = minnesota.as_prior(prior), NOISES[check.choice("noise", noise, NOISES)]
        start, fixed = UserStart(starts), _as_fixed(fixed)
        if method is not None:
            method = check.choice("method", method, [*method_names(), "penalized"])
            method = "penalised" if method == "penalized" else method

        needs: dict[str, object] = {} if prior is None else {"prior": True}
        if not shocks.is_gaussian:
            needs["t shocks"] = noise
        prior_chooses = (
            prior is not None and named.is_empty and not start.brings_form and not method
        )
        if prior_chooses and not fixed and exog_in != "mean":
            estimator = ESTIMATORS["minnesota"]
        else:
            estimator = estimator_for(method, needs)
        estimator.require(needs)
        estimator.require_covariance(cov)
        # Fixing a coefficient leaves the prior's model as it is. Only a mean that is fixed needs
        # the regressors in the mean.
        fixes_mean = any(str(name).startswith("mean[") for name in fixed)
        in_equation = estimator.in_equation or (prior_chooses and not fixes_mean)
        exog_in = ("equation" if in_equation else "mean") if exog_in is None else exog_in
        request = Request(
            options, cov, shocks, fixed=fixed, start=start, threads=threads, may_penalise=not method
        )
        return cls(estimator, request, named, prior, start, exog_in, cov_options)

    def run(self, dataset: Dataset) -> AppliedVarma:
        """Estimate the model on a dataset, after choosing its form if the call gave none."""
        _require_every_season(dataset)
        structure.require_seasons(dataset, self.structure.seasons)
        estimator, request = self._estimator_for(dataset), self.request
        if self.prior is not None:
            prior = minnesota.by_position(self.prior, dataset.sample.names)
            request = replace(request, prior=prior)
        if (form := self._form(estimator, dataset, request)) is None:
            estimate = _estimate_chosen_form(estimator, dataset, request)
        else:
            estimate = estimator.run(dataset, request, form)
        return AppliedVarma.of(VarmaEstimation(estimate, dataset, self.cov))

    def _estimator_for(self, dataset: Dataset) -> Estimator:
        """Return the planned estimator, or its substitute if the data have aggregates.

        Equation by equation, each aggregate needs a bridge equation on a series of a higher
        frequency. If there is no such series, the joint posterior mode is used.
        """
        if not self.estimator.has_prior or self.estimator.is_joint or max(dataset.spans) == 1:
            return self.estimator
        return ESTIMATORS["bridge" if min(dataset.spans) == 1 else "exact mode"]

    def _form(
        self, estimator: Estimator, dataset: Dataset, request: Request
    ) -> Parametrisation | None:
        """Return the user's form or the estimator's default; None if it must be selected."""
        if self.structure.is_empty and not self.start.brings_form:
            return estimator.default_form(dataset, estimator.with_options(request))
        if self.prior is not None and (self.prior.lags or not self.prior.ma):
            raise ArgumentError(
                "A prior's lags and ma are for a fit without a structure. Leave them out."
            )
        return self.structure.form(dataset, self.start)


def _estimate_chosen_form(estimator: Estimator, dataset: Dataset, request: Request) -> Estimate:
    """Estimate the best form on which the estimator converges with MA roots off the unit circle.

    The forms are ranked for normal shocks and without fixed values, so the winner may fail here.
    If none converges, return the first that could be estimated.
    """
    estimator.require({**request.needs(dataset), **request.options, "form selection": True})
    # Under t shocks any estimator takes gaps, as the exact one does under normal shocks.
    checker = estimator if request.noise.is_gaussian else ESTIMATORS["exact"]
    estimates, errors = [], []
    for form in candidate_forms(dataset, checker, request.fixed):
        try:
            estimates.append(estimate := estimator.run(dataset, request, form, is_chosen=True))
        except DataError as error:  # too few rows for this form under this likelihood
            errors.append(error)
            continue
        was_cut_short = estimate.iterations >= request.options.get("maxiter", inf)
        if estimate.status == "converged" or was_cut_short or not estimator.must_converge:
            return estimate
    if not estimates:
        raise errors[0]
    return estimates[0]


def _as_fixed(fixed: object) -> dict[str, float]:
    """Check the argument `fixed`, and return it as a dict."""
    if fixed is not None and not isinstance(fixed, Mapping | pd.Series):
        raise ArgumentTypeError(f"fixed must be a dict of values by name, not {fixed!r}.")
    return {} if fixed is None else dict(fixed.items())


def _require_every_season(dataset: Dataset) -> None:
    """Raise an error if an aggregate misses some of the seasons of a seasonal difference."""
    count, period = dataset.seasonal_diff
    for name, span in zip(dataset.levels.names, dataset.spans, strict=True):
        if count and gcd(span, period) > 1:
            raise ArgumentError(
                f"A seasonal difference needs the level of each season, but {name!r} is seen only "
                f"every {span} rows, so it could be neither imputed nor forecast. Set D to 0 in "
                "seasonal_order, or adjust the data for seasons."
            )
