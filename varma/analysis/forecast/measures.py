"""What is reported of a series' path: its values, growth rates or calendar means.

A measure is made from another one, so they chain. A new one is a subclass.
"""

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
    """The values themselves, on the calendar of a path."""

    def __init__(self, index: pd.Index) -> None:
        self.index, self.per_year = index, dates.per_year(index) or int(dates.is_annual(index))
        # For each of its dates, the path's first and last row in that period.
        self.first: Indices = np.arange(len(index))
        self.last: Indices = self.first
        self.words: tuple[str, ...] = ()
        self.is_ratio = False

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """The rows of the path that make these of its own."""
        return start, stop

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        """Its rows (rows, ...) from those that it `needs`, which may be complex.

        If `strict`, growth from a value that is not positive is NaN.
        """
        return path


class Growth(Measure):
    """Per cent changes over so many rows, or at a compound annual rate."""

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
    """Means over the calendar's months, quarters or years that the path covers in full."""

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
        else:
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
    """What an aggregate would show at each row: weights on its last rows, or on their logs."""

    def __init__(self, path: Measure, weights: Array, constant: float, in_logs: bool) -> None:
        super().__init__(path.index[len(weights) - 1 :])
        self.first = self.last = path.last[len(weights) - 1 :]
        self.weights, self.constant, self.in_logs = weights, constant, in_logs

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop + len(self.weights) - 1

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        base = np.log(path) if self.in_logs else path
        found: Any = self.constant
        for row, weight in enumerate(self.weights[::-1]):
            found = found + weight * base[row : row + stop - start]
        return np.exp(found) if self.in_logs else found


def with_slopes(function: Any, point: Array) -> tuple[Array, Array]:
    """A measure's values at a path (rows, ...), and on a last axis their slopes in its rows.

    The complex step gives the slopes to rounding (Squire and Trapp, 1998).
    """
    step, rows = 1e-30, len(point)
    moves = np.eye(rows).reshape(rows, *(1,) * (point.ndim - 1), rows)
    found = function(point[..., None] + 1j * step * moves)
    return found.real[..., 0], found.imag / step
