"""When a user's steady states have no meaning, and when they look like a mistake."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from varma._errors import ArgumentError, DataError, VarmaWarning
from varma.data.dataset import Dataset
from varma.estimation.bayes.minnesota import anchored
from varma.estimation.estimate import Estimate, Note


def require_means(chosen: dict[str, Any], dataset: Dataset) -> None:
    """Each series that is given a steady state must have a constant mean of its own."""
    for i in anchored(chosen):
        name, trend = dataset.sample.names[i], dataset.terms.trend
        if trend != "c":
            reason = "every mean is zero" if trend == "n" else "the means move with time"
            raise ArgumentError(
                f"With trend={trend!r} {reason}, so {name!r} can take no steady_state. Use "
                "trend='c', and difference a series that trends."
            )
        if dataset.spans[i] > 1:
            raise ArgumentError(
                f"{name!r} is an aggregate, whose mean follows from its bridge to the other "
                "series, so it can take no steady_state. Give those one, or fit all series at the "
                "lower frequency."
            )
        if abs(first_lag := chosen["first_lag"][i]) >= 1:
            raise ArgumentError(
                f"first_lag={first_lag:g} centres {name!r} on a process without a mean, so it can "
                "take no steady_state. Leave out its first_lag, or difference it and give the "
                "steady state of its changes."
            )


def require_stationary(chosen: dict[str, Any], estimate: Estimate) -> None:
    """Forecasts return to the means only if all poles are stable."""
    if not len(anchored(chosen)):
        return
    if (radius := estimate.spec.form.reduced(estimate.theta).pole_radius) >= 1:
        raise DataError(
            f"The estimate is not stationary (companion eigenvalue {radius:.4f}), so its forecasts "
            "return to no steady_state. Difference the series that trend, with transform=."
        )


def out_of_range(chosen: dict[str, Any], dataset: Dataset) -> Iterator[Note]:
    """A mean that a series has never reached is most likely in other units."""
    for i in anchored(chosen):
        value, series = chosen["steady_state"][i, 0], dataset.sample.values[:, i]
        low, high = np.nanmin(series), np.nanmax(series)
        if not low <= value <= high:
            yield Note(
                VarmaWarning,
                f"The steady state of {dataset.sample.names[i]!r} is {value:.4g}, but after its "
                f"transform that series lies between {low:.4g} and {high:.4g}. Check the units: "
                "2% a year is 2 / 1200 for a monthly log difference.",
            )
