"""Repeat an estimation on other data, and find the covariance that belongs to it."""

from dataclasses import replace

import numpy as np

from varma._errors import DataError, ModelError
from varma._kernels.climb import Stage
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
from varma.estimation.ml import MAXITER, estimate_ml, rows_needed
from varma.estimation.ols import OlsSource, estimate_ols
from varma.estimation.problem import Problem
from varma.estimation.surrogate import Surrogate
from varma.models.template import Template

LIKELIHOODS = ("exact", "conditional")
# From this many microseconds for a climb, a sample's own curvature costs next to nothing.
_DEAR = 20_000


def refit(estimate: Estimate, data: Data, same_terms: bool = True) -> Estimate:
    """The same template by the same method; a likelihood is climbed from the old estimate."""
    template, method = estimate.template, estimate.method
    if method in LIKELIHOODS:
        return estimate_ml(
            template, data, method, (estimate.theta, estimate.beta if same_terms else None)
        )
    if method == "hrk":
        return estimate_hrk(template, data, **estimate.options)
    if estimate.is_textbook:
        return estimate_ols(data, template.order[0], estimate.given)
    return estimate_ar(data.y, template.order[0], "max", method, estimate.options["mean"])


class Refitter:
    """Refits to many samples that resemble the estimate's own, as those of a bootstrap do.

    Most of a small fit's time goes into its units and its first curvature, so the samples share
    them. A climb ends where it gains no more. That may be on a ridge, where the coefficients never
    settle though the responses do, or at an edge of the model: leaving such samples out would leave
    out a part of the estimator's distribution.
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
        x, inverse = self.start.copy(), self.inverse.copy()
        if problem.cost() * problem.size > _DEAR:
            surrogate = Surrogate(problem)
            x = x if problem.form.q else feasible.near(surrogate.hrk())
            inverse = surrogate.inverse_curvature(x)
        climb = summit.ascend(problem.loglik.objective, x, inverse, MAXITER, problem.cost(), 1e-8)
        if climb.loglik == -np.inf or not feasible.acceptable(x):
            return self._searched(old, data)
        loglik, theta, beta, _ = feasible.peak(x, 1)
        found = replace(old, theta=theta, beta=beta, loglik=loglik, notes=(), peaks=())
        is_over = climb.stage in (Stage.SETTLED, Stage.CLIMBING) and climb.iterations < MAXITER
        return found if is_over else self._searched(found, data)

    def _searched(self, start: Estimate, data: Data) -> Estimate:
        found = refit(start, data)
        if not found.converged and found.iterations >= MAXITER:
            raise ModelError("The refit was still rising at the iteration limit.")
        return found


def refit_checked(estimate: Estimate, sample: Sample, data: Data, same_terms: bool) -> Estimate:
    """`refit` on data from a user."""
    require_estimable(estimate.template, sample, data, estimate.method)
    return refit(estimate, data, same_terms)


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
    return (OlsSource if estimate.is_textbook else RegressionSource)(estimate, layout, data)
