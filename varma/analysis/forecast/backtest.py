"""Forecast from one origin after another, and score the forecasts."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Array, Indices
from varma.analysis.forecast import accuracy, forecasting
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.forecast.scores import crps_and_pit
from varma.data import regressors
from varma.data.sample import Sample
from varma.records.base import AppliedModel


@dataclass(frozen=True)
class Windows:
    """The task of one model, or benchmark, at some origins. A model is fitted at the first."""

    sample: Sample
    exog: Sample | None
    # Each takes the series and the regressors, if any.
    models: dict[Hashable, Callable[[pd.DataFrame, pd.DataFrame | None], AppliedModel]]
    steps: int
    length: int | None
    delays: Indices  # for each series, its last rows that are not yet published
    alpha: float

    def __call__(self, task: tuple[Any, list[int]]) -> tuple[list[Array], bool]:
        """For each origin, the `_scores` of its unpublished rows and of the `steps` after it.

        And whether the fit converged.
        """
        name, stops = task
        if name not in self.models:
            return [self._benchmark(name, stop) for stop in stops], True
        with regressors.waiting():
            fitted = self.models[name](*self._known(stops[0]))
        found, estimation = [self._forecast(fitted, stops[0])], fitted.estimation
        for stop in stops[1:]:
            y, x = self._known(stop)
            dataset = fitted.dataset.applied(y, x if fitted.dataset.terms.exog else None)
            found.append(self._forecast(fitted.on(dataset.timed_like(estimation.dataset)), stop))
        return found, estimation.estimate.converged or not estimation.estimator.must_converge

    def _values(self, stop: int) -> tuple[Array, slice]:
        rows = slice(0 if self.length is None else stop - self.length, stop)
        age = stop - np.arange(stop)[rows, None]
        return np.where(age > self.delays, self.sample.values[rows], np.nan), rows

    def _known(self, stop: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        (values, rows), exog = self._values(stop), self.exog
        index = self.sample.index[rows]
        return self.sample.frame(values, index), exog and exog.frame(exog.values[rows], index)

    def _benchmark(self, name: accuracy.Benchmark, stop: int) -> Array:
        y = np.pad(self._values(stop)[0], [(0, self.steps), (0, 0)], constant_values=np.nan)
        centre, spread = accuracy.BENCHMARKS[name](y, int(self.delays.max()) + self.steps)
        return self._scores(Predictive.of(centre, spread**2), self._outcomes(stop))

    def _forecast(self, applied: AppliedModel, stop: int) -> Array:
        """NaN for the series that the model leaves out."""
        dataset, names, future = applied.dataset, self.sample.names, None
        if self.exog is not None and dataset.terms.exog:
            # Rows past the end of the data have no outcome, so any values will do there.
            rows = np.minimum(np.arange(stop, stop + self.steps), len(self.exog.index) - 1)
            future = self.exog.frame(self.exog.values[rows], pd.RangeIndex(self.steps))
        x = dataset.ahead(self.steps, future)[1]
        forecast = forecasting.published_levels(applied, x, int(self.delays.max()))
        known = {series: i for i, series in enumerate(dataset.sample.names)}
        if not set(known) & set(names):
            known = dict(zip(names, known.values(), strict=True))
        columns = np.array([known.get(series, -1) for series in names])
        actual = np.full(forecast.centre.shape, np.nan)
        actual[:, columns[columns >= 0]] = self._outcomes(stop)[:, columns >= 0]
        return np.where(columns < 0, np.nan, self._scores(forecast, actual)[..., columns])

    def _outcomes(self, stop: int) -> Array:
        back = int(self.delays.max())
        known = self.sample.values[stop - back : stop + self.steps]
        return np.pad(known, [(0, back + self.steps - len(known)), (0, 0)], constant_values=np.nan)

    def _scores(self, distribution: Predictive, actual: Array) -> Array:
        """(7, rows, m): the outcome, the mean, the interval, the log score, CRPS and PIT."""
        scores = distribution.log_density(actual), *crps_and_pit(distribution, actual)
        return np.array([actual, distribution.mean, *distribution.interval(self.alpha), *scores])


def scored(
    sample: Sample, windows: list[tuple[Any, int]], scores: list[Array], delays: Indices
) -> pd.DataFrame:
    """A row for each forecast whose outcome is known."""
    parts = np.array(scores).swapaxes(0, 1)
    horizons = np.arange(parts.shape[2]) + 1 - delays.max()
    task, step, series = known = np.nonzero(
        ~np.isnan(parts[0] + parts[1]) & (horizons[:, None] > -delays)
    )
    actual, mean, lower, upper, log_score, crps, pit = (part[known] for part in parts)
    stop = np.array([stop for _, stop in windows])[task]
    return pd.DataFrame(
        {
            "model": [windows[i][0] for i in task],
            "origin": sample.index[stop - 1],
            "horizon": horizons[step],
            "date": sample.index[stop + horizons[step] - 1],
            "series": [sample.names[i] for i in series],
            "actual": actual,
            "mean": mean,
            "lower": lower,
            "upper": upper,
            "error": actual - mean,
            "log_score": log_score,
            "covered": (lower <= actual) & (actual <= upper),
            "crps": crps,
            "pit": pit,
        }
    )
