"""The units in which a series' path is reported: its values, growth rates or calendar means.

A measure is a function of the path. Each takes another measure as its input, so they chain, as in
the growth of annual means. To add one, subclass `Measure`.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Indices
from varma.data import dates

Period = Literal["M", "Q", "Y"]
_PER_YEAR = {"M": 12, "Q": 4, "Y": 1}
_UNITS = {12: "month", 4: "quarter", 2: "half-year", 1: "year"}
_MEANS = {"M": "monthly mean", "Q": "quarterly mean", "Y": "annual mean"}


class Measure:
    """The identity measure, which reports the path's values, and the base class of the others.

    `index` has the measure's dates, and `words` its units for labels. `is_ratio` says whether a
    growth rate is involved.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index, self.per_year = index, dates.per_year(index) or int(dates.is_annual(index))
        # For each of the measure's dates, the first and last row of the path in that period.
        self.first: Indices = np.arange(len(index))
        self.last: Indices = self.first
        self.words: tuple[str, ...] = ()
        self.is_ratio = False

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """Return the start and stop of the path's rows that these rows of the measure depend on."""
        return start, stop

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        """Return rows `start` to `stop` of the measure, from the rows of the path that it `needs`.

        The path is (rows, ...) and may be complex. With `strict`, growth from a value that is not
        positive is NaN.
        """
        return path


class Growth(Measure):
    """Per cent changes over `periods` rows of another measure, or their compound annual rate."""

    def __init__(self, parent: Measure, periods: int, annualised: bool) -> None:
        self.parent, self.lag = parent, check.count("periods", periods, 1)
        if annualised and not parent.per_year:
            raise ArgumentError(
                "annualised=True needs monthly, quarterly or annual dates. Give the data a "
                "PeriodIndex, or compound the rates yourself."
            )
        self.power = parent.per_year / periods if annualised else 1
        self.index, self.per_year = parent.index[periods:], parent.per_year
        self.first, self.last = parent.first[periods:], parent.last[periods:]
        unit = _UNITS.get(self.per_year, "period")
        words = f"% on a {unit} earlier" if periods == 1 else f"% over {periods} {unit}s"
        self.words, self.is_ratio = (*parent.words, words + annualised * ", annualised"), True

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return self.parent.needs(start, stop + self.lag)

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        values = self.parent(path, start, stop + self.lag, strict)
        base = values[: -self.lag]
        with np.errstate(all="ignore"):
            ratios = values[self.lag :] / (
                np.where(base.real > 0, base, np.nan) if strict else base
            )
            return 100 * ((ratios if self.power == 1 else ratios**self.power) - 1)


class Average(Measure):
    """Means of another measure over the calendar months, quarters or years that it fully covers."""

    def __init__(self, parent: Measure, period: str) -> None:
        self.parent, self.per_year = parent, _PER_YEAR[check.choice("period", period, _PER_YEAR)]
        if not isinstance(parent.index, pd.PeriodIndex | pd.DatetimeIndex):
            raise ArgumentError("A calendar mean needs dates. Give the data a PeriodIndex.")
        if parent.per_year % self.per_year:
            raise ArgumentError(
                f"These are values by {_UNITS[parent.per_year]}, which have no {_MEANS[period]}. "
                "Choose a longer period."
            )
        periods = dates.periods_of(parent.index, period)
        edges = np.append(np.unique(periods.asi8, return_index=True)[1], len(periods))
        if parent.per_year:
            is_whole = np.diff(edges)[[0, -1]] == parent.per_year // self.per_year
        else:  # days or weeks: the first period may have begun before the data
            after = dates.following(parent.index, 1)
            has_ended = dates.has_calendar(parent.index) and not (
                dates.periods_of(after, period).isin(periods[-1:]).any()
            )
            is_whole = np.array([False, has_ended])
        self.edges = edges[int(not is_whole[0]) : len(edges) - int(not is_whole[1])]
        self.index = periods[self.edges[:-1]]
        self.first, self.last = parent.first[self.edges[:-1]], parent.last[self.edges[1:] - 1]
        self.words, self.is_ratio = (*parent.words, _MEANS[period]), parent.is_ratio

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return self.parent.needs(self.edges[start], self.edges[stop])

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        edges = self.edges[start : stop + 1]
        values = self.parent(path, edges[0], edges[-1], strict)
        return np.array([part.mean(axis=0) for part in np.split(values, edges[1:-1] - edges[0])])


class Published(Measure):
    """The value that an aggregate would have if its period ended at each row.

    That is constant + sum of weights[j] path[t - j]. With `in_logs`, the equation holds for the
    logs.
    """

    def __init__(self, path: Measure, weights: Array, constant: float, in_logs: bool) -> None:
        super().__init__(path.index[len(weights) - 1 :])
        self.first = self.last = path.last[len(weights) - 1 :]
        self.weights, self.constant, self.in_logs = weights, constant, in_logs

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop + len(self.weights) - 1

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        base = np.log(path) if self.in_logs else path
        total: Any = self.constant
        for row, weight in enumerate(self.weights[::-1]):
            total = total + weight * base[row : row + stop - start]
        return np.exp(total) if self.in_logs else total


def with_jacobian(function: Callable[[Any], Any], point: Array) -> tuple[Array, Array]:
    """Return a function's value at a path (rows, ...), and its derivative by each row.

    The derivatives are on a new last axis. The function must treat the path's columns separately. A
    complex step makes them exact to rounding (Squire and Trapp, 1998).
    """
    step, rows = 1e-30, len(point)  # any step whose square vanishes in rounding will do
    directions = np.eye(rows).reshape(rows, *(1,) * (point.ndim - 1), rows)
    values = function(point[..., None] + 1j * step * directions)
    return values.real[..., 0], values.imag / step
