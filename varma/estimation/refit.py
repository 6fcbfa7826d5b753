"""Repeat an estimation on other data, and find the covariance that belongs to it."""

from varma._errors import DataError
from varma.data.sample import Sample
from varma.data.variation import require_rows, require_variation
from varma.estimation.ar import estimate_ar
from varma.estimation.covariance import Source, likelihood_source
from varma.estimation.estimate import Data, Estimate
from varma.estimation.hrk import estimate_hrk
from varma.estimation.influence import RegressionSource
from varma.estimation.layout import Layout
from varma.estimation.ml import estimate_ml, rows_needed
from varma.models.template import Template

LIKELIHOODS = ("exact", "conditional")


def refit(estimate: Estimate, data: Data) -> Estimate:
    """The same template by the same method; a likelihood is climbed from the old estimate."""
    template, method = estimate.template, estimate.method
    if method in LIKELIHOODS:
        return estimate_ml(template, data, method, (estimate.theta, estimate.beta))
    if method == "hrk":
        return estimate_hrk(template, data, **estimate.options)
    return estimate_ar(data.y, template.order[0], "max", method, estimate.options["mean"])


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
