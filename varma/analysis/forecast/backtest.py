"""Forecast from one origin after another, and score the forecasts."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from varma.analysis.forecast import accuracy
from varma.analysis.forecast.predictive import Predictive
from varma.data.sample import Sample

# From the data up to an origin and the steps, to forecasts and the names of their series.
Forecaster = Callable[[pd.DataFrame, int], tuple[Predictive, Sequence[Hashable]]]


@dataclass(frozen=True)
class Window:
    """The task of one model, or benchmark, and one origin."""

    sample: Sample
    models: dict[Hashable, Forecaster]
    steps: int
    length: int | None

    def __call__(self, task: tuple[Any, int]) -> Predictive:
        """The forecasts of all series; NaN for those that the model leaves out."""
        (name, stop), sample = task, self.sample
        rows = slice(0 if self.length is None else stop - self.length, stop)
        if name not in self.models:
            centre, spread = accuracy.BENCHMARKS[name](sample.values[rows], self.steps)
            return Predictive.of(centre, spread**2)
        frame = sample.frame(sample.values[rows], sample.index[rows])
        forecast, names = self.models[name](frame, self.steps)
        known = {series: i for i, series in enumerate(names)}
        if not set(known) & set(sample.names):
            known = dict(zip(sample.names, known.values(), strict=True))
        columns = np.array([known.get(series, -1) for series in sample.names])
        found = Predictive._make(part[..., columns] for part in forecast)
        return found._replace(centre=np.where(columns < 0, np.nan, found.centre))


def scored(
    sample: Sample, windows: list[tuple[Any, int]], forecasts: list[Predictive], alpha: float
) -> pd.DataFrame:
    """A row for each forecast whose outcome is known."""
    parts = np.array([np.broadcast_arrays(*forecast) for forecast in forecasts]).swapaxes(0, 1)
    stops = np.array([stop for _, stop in windows])
    future = np.vstack([sample.values, np.full(parts.shape[2:], np.nan)])
    outcomes = future[stops[:, None] + np.arange(parts.shape[2])]
    task, step, series = known = np.nonzero(~np.isnan(outcomes + parts[0]))
    law = Predictive(*(part[known] for part in parts))
    actual, stop = outcomes[known], stops[task]
    with np.errstate(over="ignore"):
        mean, (lower, upper) = law.mean, law.interval(alpha)
    return pd.DataFrame(
        {
            "model": [windows[i][0] for i in task],
            "origin": sample.index[stop - 1],
            "horizon": step + 1,
            "date": sample.index[stop + step],
            "series": [sample.names[i] for i in series],
            "actual": actual,
            "mean": mean,
            "lower": lower,
            "upper": upper,
            "error": actual - mean,
            "log_score": law.log_density(actual),
            "covered": (lower <= actual) & (actual <= upper),
        }
    )
