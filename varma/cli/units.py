"""The units in which the command reports a forecast: levels, calendar means or growth rates."""

from argparse import Namespace
from typing import TypeVar

import pandas as pd

from varma._errors import ArgumentError
from varma.data import dates
from varma.forecasting.forecasts import Forecast
from varma.forecasting.growth import Average, Growth, Measure, chosen_series
from varma.forecasting.nowcasts import News

_ForecastOrNews = TypeVar("_ForecastOrNews", Forecast, News)


class ReportUnits:
    """The choice of --average and of growth rates, which are taken of the means."""

    def __init__(self, options: Namespace) -> None:
        self.average, self.annualised = options.average, options.annualised
        self.series = options.growth_of
        self.growth = options.growth or (1 if options.annualised or self.series else None)
        self.are_levels = not (self.average or self.growth)

    def convert(self, result: _ForecastOrNews) -> _ForecastOrNews:
        """Convert a forecast, or its revision by new data, from levels to these units."""
        if self.average:
            result = result.average(self.average)
        if self.growth:
            result = result.growth(self.growth, annualised=self.annualised, series=self.series)
        return result

    def title_suffix(self, data: pd.DataFrame, steps: int | None, transformed: bool) -> str:
        """Return the words that follow "Forecast" in a heading, such as " in levels".

        Raise an error if these data, forecast `steps` ahead, cannot give these units.
        """
        if self.are_levels:
            return " in levels" if transformed else ""
        if not steps:
            raise ArgumentError("--growth, --annualised and --average need --forecast STEPS.")
        index = dates.complete(data.index)
        measure = Measure(dates.joined(index, dates.following(index, steps)))
        if self.average:
            if not isinstance(measure.index, pd.PeriodIndex | pd.DatetimeIndex):
                raise ArgumentError("--average needs a calendar, and the data have none.")
            measure = Average(measure, self.average)
        if self.growth:
            if self.annualised and not measure.per_year:
                raise ArgumentError("--annualised needs monthly, quarterly or annual dates.")
            if self.growth >= len(measure.index) > 0:
                raise ArgumentError(f"--growth {self.growth} reaches back beyond the data.")
            chosen = chosen_series(self.series, list(data))
            measure = Growth(measure, self.growth, self.annualised, chosen)
        if not (measure.last >= len(index)).any():
            raise ArgumentError(
                f"--forecast {steps} completes no period of --average {self.average}. "
                "Forecast more steps."
            )
        return f" ({', '.join(measure.words)})"
