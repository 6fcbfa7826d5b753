"""What a forecast is reported in: levels, calendar means or growth rates."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Self, TypeVar

import pandas as pd

from varma._errors import ArgumentError
from varma.analysis.forecast.measures import Average, Growth, Measure, Period
from varma.data import dates
from varma.results.forecast import Forecast
from varma.results.news import News

R = TypeVar("R", Forecast, News)


@dataclass(frozen=True)
class Units:
    """The calendar mean is taken first, and then the growth rate."""

    average: Period | None
    growth: int | None
    annualised: bool

    @classmethod
    def asked(cls, options: Namespace) -> Self:
        """--annualised alone is the growth over one period."""
        growth = options.growth or (1 if options.annualised else None)
        return cls(options.average, growth, options.annualised)

    @property
    def are_levels(self) -> bool:
        """Whether the forecast is reported as it is."""
        return not (self.average or self.growth)

    def of(self, result: R) -> R:
        """A forecast or news in levels, in these units."""
        if self.average:
            result = result.average(self.average)
        if self.growth:
            result = result.growth(self.growth, annualised=self.annualised)
        return result

    def title(self, index: pd.Index, steps: int | None, transformed: bool) -> str:
        """What follows "Forecast" in a heading. Units that these dates cannot give are refused."""
        if self.are_levels:
            return " in levels" if transformed else ""
        if not steps:
            raise ArgumentError("--growth, --annualised and --average need --forecast STEPS.")
        index = dates.complete(index)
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
            measure = Growth(measure, self.growth, self.annualised)
        if not (measure.last >= len(index)).any():
            raise ArgumentError(
                f"--forecast {steps} completes no period of --average {self.average}. Raise it."
            )
        return f" ({', '.join(measure.words)})"
