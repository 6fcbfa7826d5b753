"""The sentences in which a fit's summary describes its Minnesota prior."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from varma._checks import listing
from varma._types import Array, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.estimation.bayes.minnesota import FIRST, Profile, anchored
from varma.model.specification import Specification


def of_lags(choices: dict[str, Any], tightness: Array | None) -> str:
    """Describe the prior standard deviations of the lag coefficients.

    `tightness` has the estimated (own, cross), one row for each equation or one for all. It is None
    for a saved file that lacks them.
    """
    own, cross = ("own", "cross") if tightness is None else map(_range_text, tightness.T)
    return (
        f"Minnesota prior: the standard deviation is {FIRST} for the own first lag, {own} for "
        f"later own lags and {cross} for other series, over lag^{choices['decay']:g}."
    )


def of_equations(settings: dict[str, Any], spec: Specification, dataset: Dataset) -> Iterator[str]:
    """Yield a sentence for each further setting of a fit that was made equation by equation.

    They cover the prior means of the own first lags, the steady states, the prior of no drift and
    the discounting of old data.
    """
    sample, is_high_frequency = dataset.sample, np.array(dataset.spans) == 1
    names = [name for name, kept in zip(sample.names, is_high_frequency, strict=True) if kept]
    first_lag = Profile.of(
        sample.values[:, is_high_frequency], settings["first_lag"][is_high_frequency]
    ).first_lag
    centres = [
        f"{value:g} for {_selected_names(names, first_lag == value)}"
        for value in np.unique(first_lag)
    ]
    yield f"The own first lag is centred on {'; on '.join(centres)}."
    if len(with_steady_state := anchored(settings)):
        means = (
            _steady_state_text(sample.names[i], *settings["steady_state"][i])
            for i in with_steady_state
        )
        where = ", with the regressors at their sample means" if dataset.terms.exog else ""
        yield f"The steady state is {'; '.join(means)}{where}."
    has_drift_prior = np.array(settings["differences"]) > settings["logged"]
    has_drift_prior[with_steady_state] = False
    has_drift_prior = has_drift_prior[is_high_frequency]
    if has_drift_prior.any() and spec.regression.trend == "c":
        drifting = _selected_names(names, has_drift_prior)
        yield f"No drift has the prior probability 1/2 for {drifting}."
    if np.isfinite(rows := settings["half_life"]):
        per_year = dates.per_year(sample.index) or int(dates.is_annual(sample.index))
        age = f"{rows / per_year:.3g} years" if per_year else f"{rows:g} periods"
        yield (
            f"Older data count less, with a half-life of {age}. Minnesota(half_life=numpy.inf) "
            "counts all alike."
        )
    else:
        yield "All data count alike: there is no half-life."


def _steady_state_text(name: Hashable, value: float, sd: float) -> str:
    """Describe the prior on one series' mean."""
    if sd == 0:
        return f"held at {value:.4g} for {name}"
    return f"normal around {value:.4g} with the standard deviation {sd:.4g} for {name}"


def _range_text(values: Array) -> str:
    """Format the smallest and the largest value, or one number if they round to the same."""
    low, high = f"{values.min():.2g}", f"{values.max():.2g}"
    return low if low == high else f"{low} to {high}"


def _selected_names(names: list[Hashable], selected: Mask) -> str:
    """List up to 8 of the selected names without quotes, or return "all series"."""
    if selected.all():
        return "all series"
    return listing((name for name, kept in zip(names, selected, strict=True) if kept), 8).replace(
        "'", ""
    )
