"""The features that an estimator may support, and how each is recognised and refused.

A call is described by its `Needs`. `Estimator.require` compares them with `Estimator.supports`.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from varma.data.dataset import Dataset
from varma.model.seasonal import Seasonal
from varma.model.specification import Specification

Feature = Literal[
    "prior",
    "t shocks",  # noise="t" or "t-garch"
    "opg",  # this and the next two are values of cov=; every estimator has "hessian"
    "robust",
    "hac",
    "form selection",  # no structure is given, so the forms of `select_form` are tried in turn
    "gaps",
    "aggregates",
    "half_life",  # this and the next are settings of a Minnesota prior
    "steady_state",
    "exog in mean",
    "exog in equation",
    "starts",  # any value of starts= but "auto"
    "multi-start",
    "cointegration",
    "seasonal factors",
    "ma",
    "restrictions",  # on the lag coefficients or sigma, as in an echelon form
    "fixed regression",  # fixed means or regression coefficients
]
SCORE_COVARIANCES: frozenset[Feature] = frozenset({"opg", "robust", "hac"})

# The features and options that a call uses, each with the value that an error message quotes.
Needs = Mapping[str, object]

# By feature or option: the cause, which follows the estimator's `subject`, and how to do without.
# Of several unsupported ones, the first in this table is reported.
REFUSALS: dict[str, tuple[str, str]] = {
    "prior": ("takes no prior", "Leave out prior"),
    "t shocks": ("takes only normal noise, not noise={value!r}", "Leave out noise"),
    **{kind: (f"has no cov={kind!r}", "Leave out cov") for kind in SCORE_COVARIANCES},
    "form selection": ("cannot choose a model", "Pass order=(p, 0)"),
    "gaps": ("needs complete data, but {value}", "Cut the sample to complete dates"),
    "aggregates": ("takes no aggregates, but {value!r} is one", "Leave out that series"),
    "half_life": ("weights all observations equally, so it takes no half_life", "Leave it out"),
    "steady_state": (
        "has no prior on the means, so it takes no steady_state",
        "Replace it by fixed={{'mean[{value}]': value}}",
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
    "ma": ("cannot fit MA terms", "Pass order=(p, 0)"),
    "restrictions": ("takes no restrictions on the coefficients", "Fit an unrestricted model"),
    "fixed regression": (
        "takes no restrictions on the means or regression coefficients",
        "Remove them from fixed",
    ),
}
# The features whose refusal is a DataError. That of any other is an ArgumentError.
DATA_FEATURES = ("gaps", "aggregates")


class Option(NamedTuple):
    """A keyword that belongs to one estimator."""

    default: Any
    # Takes the keyword's name and value. Returns the value, or raises an error if it is invalid.
    check: Callable[[str, Any], Any]
    remembered: bool = True  # whether the estimate keeps it, for refits and in a saved file


def data_needs(dataset: Dataset) -> Needs:
    """Return the gaps and aggregates that an estimator with normal shocks would have to handle."""
    sample = dataset.sample
    if not len(gaps := np.argwhere(np.isnan(sample.values))):
        return {}
    needs = {"gaps": f"{len(gaps)} values are missing, the first in {sample.place(*gaps[0])}"}
    aggregates = [name for name, span in zip(sample.names, dataset.spans, strict=True) if span > 1]
    return {**needs, "aggregates": aggregates[0]} if aggregates else needs


def model_needs(spec: Specification, dataset: Dataset) -> Needs:
    """Return the features that a specification's form and regressors use."""
    form, terms = spec.form, dataset.terms
    is_used: dict[Feature, bool] = {
        "exog in mean": bool(terms.exog) and not terms.in_equation,
        "exog in equation": terms.in_equation,
        "cointegration": form.rank is not None,
        "seasonal factors": isinstance(form, Seasonal),
        "ma": form.q > 0,
        "restrictions": not form.is_unrestricted,
        "fixed regression": not spec.is_regression_free,
    }
    return {feature: True for feature, used in is_used.items() if used}
