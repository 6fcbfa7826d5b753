"""Repeat an estimation on other data, and find the covariance that belongs to it."""

import numpy as np

from varma._errors import DataError
from varma._running import estimating
from varma._types import Array
from varma.data.sample import Sample
from varma.data.variation import require_rows, require_variation
from varma.estimation import summit
from varma.estimation.ar import estimate_ar
from varma.estimation.covariance import Source, likelihood_source
from varma.estimation.estimate import Data, Estimate
from varma.estimation.feasible import Feasible
from varma.estimation.hrk import estimate_hrk
from varma.estimation.influence import RegressionSource
from varma.estimation.layout import Layout
from varma.estimation.ml import estimate_ml, rows_needed
from varma.estimation.problem import Problem
from varma.estimation.surrogate import Surrogate
from varma.models.template import Template

LIKELIHOODS = ("exact", "conditional")
# The iterations that a `Refitter` gives its own climb.
_QUICK = 300


def refit(estimate: Estimate, data: Data) -> Estimate:
    """The same template by the same method; a likelihood is climbed from the old estimate."""
    template, method = estimate.template, estimate.method
    if method in LIKELIHOODS:
        return estimate_ml(template, data, method, (estimate.theta, estimate.beta))
    if method == "hrk":
        return estimate_hrk(template, data, **estimate.options)
    return estimate_ar(data.y, template.order[0], "max", method, estimate.options["mean"])


class Refitter:
    """Refits to many samples that resemble the estimate's own, as those of a bootstrap do.

    Most of a small fit's time goes into its units and its first curvature, so the samples share
    them. `refit` takes over a climb that does not soon end at a verified maximum.
    """

    def __init__(self, estimate: Estimate, data: Data) -> None:
        self.estimate, self.data = estimate, data
        self.feasible = None
        if estimate.method in LIKELIHOODS and estimate.theta.size:
            with estimating():
                problem = Problem.of(estimate, data)
                surrogate = Surrogate(problem)
                self.feasible = Feasible(surrogate)
                self.start = problem.pack(estimate.theta, estimate.beta)
                self.inverse = surrogate.inverse_curvature(self.start)

    @estimating()
    def __call__(self, y: Array) -> Estimate:
        """The estimate for y; it may lack the notes and other peaks."""
        old, data = self.estimate, self.data._replace(y=y)
        if self.feasible is None:
            return refit(old, data)
        problem = self.feasible.problem.resampled(data)
        feasible = self.feasible.on(problem)
        objective = problem.loglik.objective
        top = summit.finish(objective, self.start, self.inverse, _QUICK, problem.cost())
        if top.loglik == -np.inf or not feasible.acceptable(top.x):
            return refit(old, data)
        loglik, theta, beta, _ = feasible.peak(top.x, 1)
        found = Estimate(old.template, theta, beta, old.method, loglik, old.counted)
        return found if top.converged else refit(found, data)


def refit_checked(estimate: Estimate, sample: Sample, data: Data) -> Estimate:
    """`refit` on data from a user."""
    require_estimable(estimate.template, sample, data, estimate.method)
    return refit(estimate, data)


def require_estimable(template: Template, sample: Sample, data: Data, method: str) -> None:
    """Refuse data on which this template cannot be fitted by this method."""
    if template.n_series != len(sample.names):
        raise DataError(
            f"y has {len(sample.names)} series, but the template or the Kronecker indices are for "
            f"{template.n_series}. Data have the shape (time, series)."
        )
    if method != "exact":
        names = {"conditional": "The conditional likelihood", "hrk": "HRK"}
        sample.require_complete(names.get(method, "An autoregression by regression"))
    require_rows(sample, rows_needed(template, data.x.shape[1]), f"a {template._label}")
    require_variation(sample)


def source(estimate: Estimate, layout: Layout, data: Data) -> Source:
    """The covariances of an estimate that was made on these data."""
    if estimate.method in LIKELIHOODS:
        return likelihood_source(estimate, layout, data)
    return RegressionSource(estimate, layout, data)
