"""The prior that a fit has used, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from varma._checks import listing
from varma._types import Array
from varma.data import dates
from varma.data.dataset import Dataset
from varma.estimation.bayes.minnesota import FIRST, Profile, anchored
from varma.models.parts.specification import Specification


def of_lags(chosen: dict[str, Any], tightness: Array | None) -> str:
    """`tightness` has each equation's own and cross, where a file has kept them."""
    own, cross = ("own", "cross") if tightness is None else map(_range, tightness.T)
    return (
        f"Minnesota prior: the standard deviation is {FIRST} for the own first lag, {own} for "
        f"later own lags and {cross} for other series, over lag^{chosen['decay']:g}."
    )


def of_equations(settings: dict[str, Any], spec: Specification, dataset: Dataset) -> Iterator[str]:
    """What the estimator by equations adds to that."""
    sample, is_fine = dataset.sample, np.array(dataset.spans) == 1
    names = [name for name, fine in zip(sample.names, is_fine, strict=True) if fine]
    first_lag = Profile.of(sample.values[:, is_fine], settings["first_lag"][is_fine]).first_lag
    centres = [
        f"{value:g} for {_some(names, first_lag == value)}" for value in np.unique(first_lag)
    ]
    yield f"The own first lag is centred on {'; on '.join(centres)}."
    if len(chosen := anchored(settings)):
        means = (_steady_state(sample.names[i], *settings["steady_state"][i]) for i in chosen)
        where = ", with the regressors at their sample means" if dataset.terms.exog else ""
        yield f"The steady state is {'; '.join(means)}{where}."
    is_change = np.array(settings["differences"]) > settings["logged"]
    is_change[chosen] = False
    is_change = is_change[is_fine]
    if is_change.any() and spec.regression.trend == "c":
        yield f"No drift has the prior probability 1/2 for {_some(names, is_change)}."
    if np.isfinite(rows := settings["half_life"]):
        per_year = dates.per_year(sample.index) or int(dates.is_annual(sample.index))
        age = f"{rows / per_year:.3g} years" if per_year else f"{rows:g} periods"
        yield (
            f"Older data count less, with a half-life of {age}. Minnesota(half_life=numpy.inf) "
            "counts all alike."
        )
    else:
        yield "All data count alike: there is no half-life."


def _steady_state(name: Any, value: float, sd: float) -> str:
    if sd == 0:
        return f"held at {value:.4g} for {name}"
    return f"normal around {value:.4g} with the standard deviation {sd:.4g} for {name}"


def _range(values: Array) -> str:
    low, high = f"{values.min():.2g}", f"{values.max():.2g}"
    return low if low == high else f"{low} to {high}"


def _some(names: list[Any], chosen: Any) -> str:
    if chosen.all():
        return "all series"
    return listing((name for name, kept in zip(names, chosen, strict=True) if kept), 8).replace(
        "'", ""
    )
