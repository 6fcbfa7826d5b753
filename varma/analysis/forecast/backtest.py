"""Forecast from one origin after another, and score the forecasts."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Array, Indices
from varma.analysis.forecast import accuracy
from varma.analysis.forecast.scores import crps_and_pit
from varma.data import regressors
from varma.data.sample import Sample
from varma.estimation.applied import AppliedModel
from varma.forecasting import forecasts
from varma.forecasting.marginals import Marginals


@dataclass(frozen=True)
class WindowForecaster:
    """The job that a backtest's workers run: forecast and score one model at some origins.

    An origin is given by `stop`, the number of rows up to and including it.
    """

    sample: Sample
    exog: Sample | None
    # By name, a function that fits the series and any regressors. Other names are benchmarks.
    models: dict[Hashable, Callable[[pd.DataFrame, pd.DataFrame | None], AppliedModel]]
    steps: int
    length: int | None  # of a rolling window; None if it expands
    delays: Indices  # each series' publication lag, in rows
    alpha: float

    def __call__(self, block: tuple[Any, list[int]]) -> tuple[list[Array], bool]:
        """Fit the named model at the first origin, and forecast from each origin of the block.

        Return each origin's `_scores`, and whether the fit converged.
        """
        name, stops = block
        if name not in self.models:
            return [self._benchmark(name, stop) for stop in stops], True
        with regressors.drop_constant_exog():
            fitted = self.models[name](*self._known_frames(stops[0]))
        scores, estimation = [self._forecast(fitted, stops[0])], fitted.estimation
        for stop in stops[1:]:
            y, x = self._known_frames(stop)
            dataset = fitted.dataset.applied(y, x if fitted.dataset.terms.exog else None)
            scores.append(self._forecast(fitted.on(dataset.timed_like(estimation.dataset)), stop))
        return scores, estimation.estimate.converged or not estimation.estimator.must_converge

    def _published(self, stop: int) -> tuple[Array, slice]:
        """Return the window's values, with NaN for those not yet published, and its rows."""
        rows = slice(0 if self.length is None else stop - self.length, stop)
        age = stop - np.arange(stop)[rows, None]
        return np.where(age > self.delays, self.sample.values[rows], np.nan), rows

    def _known_frames(self, stop: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the series and the regressors that are known at an origin, as frames."""
        (values, rows), exog = self._published(stop), self.exog
        index = self.sample.index[rows]
        return self.sample.frame(values, index), exog and exog.frame(exog.values[rows], index)

    def _benchmark(self, name: accuracy.Benchmark, stop: int) -> Array:
        """Return the `_scores` of a simple benchmark at an origin."""
        y = np.pad(self._published(stop)[0], [(0, self.steps), (0, 0)], constant_values=np.nan)
        centre, spread = accuracy.BENCHMARKS[name](y, int(self.delays.max()) + self.steps)
        return self._scores(Marginals.of(centre, spread**2), self._outcomes(stop))

    def _forecast(self, applied: AppliedModel, stop: int) -> Array:
        """Return the `_scores` of a model at an origin; NaN for any series that it leaves out."""
        dataset, names, future = applied.dataset, self.sample.names, None
        if self.exog is not None and dataset.terms.exog:
            # Rows past the end of the data have no outcome, so any values will do there.
            rows = np.minimum(np.arange(stop, stop + self.steps), len(self.exog.index) - 1)
            future = self.exog.frame(self.exog.values[rows], pd.RangeIndex(self.steps))
        x = dataset.ahead(self.steps, future)[1]
        forecast = forecasts.published_levels(applied, x, int(self.delays.max()))
        known = {series: i for i, series in enumerate(dataset.sample.names)}
        if not set(known) & set(names):  # the model dropped the names, so match by position
            known = dict(zip(names, known.values(), strict=True))
        columns = np.array([known.get(series, -1) for series in names])
        actual = np.full(forecast.centre.shape, np.nan)
        actual[:, columns[columns >= 0]] = self._outcomes(stop)[:, columns >= 0]
        return np.where(columns < 0, np.nan, self._scores(forecast, actual)[..., columns])

    def _outcomes(self, stop: int) -> Array:
        """Return the actual values of the unpublished and future rows; NaN after the data end."""
        back = int(self.delays.max())
        known = self.sample.values[stop - back : stop + self.steps]
        return np.pad(known, [(0, back + self.steps - len(known)), (0, 0)], constant_values=np.nan)

    def _scores(self, distribution: Marginals, actual: Array) -> Array:
        """Return (7, rows, m): outcome, mean, lower and upper limit, log score, CRPS and PIT."""
        scores = distribution.log_density(actual), *crps_and_pit(distribution, actual)
        return np.array([actual, distribution.mean, *distribution.interval(self.alpha), *scores])


def scored(
    sample: Sample, windows: list[tuple[Any, int]], scores: list[Array], delays: Indices
) -> pd.DataFrame:
    """Return a table with a row for each forecast whose outcome is known.

    `windows` has the model's name and the origin's `stop` for each array in `scores`.
    """
    parts = np.array(scores).swapaxes(0, 1)
    horizons = np.arange(parts.shape[2]) + 1 - delays.max()
    window, step, series = known = np.nonzero(
        ~np.isnan(parts[0] + parts[1]) & (horizons[:, None] > -delays)
    )
    actual, mean, lower, upper, log_score, crps, pit = (part[known] for part in parts)
    stop = np.array([stop for _, stop in windows])[window]
    return pd.DataFrame(
        {
            "model": [windows[i][0] for i in window],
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
