"""Checks of `Minnesota(steady_state=...)`, the user's prior on the means of the series.

`choices` is always the result of `minnesota.by_position`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from varma._errors import ArgumentError, DataError, VarmaWarning
from varma.data.dataset import Dataset
from varma.estimation.bayes.minnesota import anchored
from varma.estimation.estimate import Estimate, Note


def require_means(choices: dict[str, Any], dataset: Dataset) -> None:
    """Raise an error if a series with a steady state has no constant mean that is free."""
    for i in anchored(choices):
        name, trend = dataset.sample.names[i], dataset.terms.trend
        if trend != "c":
            reason = "every mean is zero" if trend == "n" else "the means move with time"
            raise ArgumentError(
                f"With trend={trend!r} {reason}, so {name!r} can take no steady_state. Use "
                "trend='c', and difference a series that trends."
            )
        if dataset.spans[i] > 1:
            raise ArgumentError(
                f"{name!r} is an aggregate, whose mean follows from its regression on the "
                "high-frequency series, so it can take no steady_state. Give a steady state to "
                "those series instead, or fit all series at the lower frequency."
            )
        if abs(first_lag := choices["first_lag"][i]) >= 1:
            raise ArgumentError(
                f"first_lag={first_lag:g} centres {name!r} on a process without a mean, so it can "
                "take no steady_state. Leave out its first_lag, or difference it and give the "
                "steady state of its changes."
            )


def require_stationary(choices: dict[str, Any], estimate: Estimate) -> None:
    """Raise an error if there are steady states, but the estimate is not stationary."""
    if not len(anchored(choices)):
        return
    if (radius := estimate.spec.form.reduced(estimate.theta).pole_radius) >= 1:
        raise DataError(
            f"The estimate is not stationary (companion eigenvalue {radius:.4f}), so its forecasts "
            "return to no steady_state. Difference the series that trend, with transform=."
        )


def out_of_range(choices: dict[str, Any], dataset: Dataset) -> Iterator[Note]:
    """Yield a warning for each steady state outside the range of its transformed series.

    Such a value is most likely in the wrong units.
    """
    for i in anchored(choices):
        value, series = choices["steady_state"][i, 0], dataset.sample.values[:, i]
        low, high = np.nanmin(series), np.nanmax(series)
        if not low <= value <= high:
            yield Note(
                VarmaWarning,
                f"The steady state of {dataset.sample.names[i]!r} is {value:.4g}, but after its "
                f"transform that series lies between {low:.4g} and {high:.4g}. Check the units: "
                "2% a year is 2 / 1200 for a monthly log difference.",
            )
