"""The period that a written date names, and the rows of an index that belong to it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Mask

# Spellings that pandas does not know, or takes for a time of day: 1979M10, 1979:Q4.
_MONTH, _QUARTER = re.compile(r"^(\d{4})[- :]?M(\d\d?)$"), re.compile(r"^(\d{4})[ :](Q\d)$")
# Numbers that begin within these limits are years.
FIRST_YEAR, LAST_YEAR = 1200, 2200


def named(date: Any) -> pd.Period | None:
    """That of a Period, or of a text as the calendar reads it: "1980Q4" is October to December."""
    if isinstance(date, str):
        text = _QUARTER.sub(r"\1\2", _MONTH.sub(r"\1-\2", date.strip().upper()))
        try:
            date = pd.Period(text)
        except (ValueError, OverflowError):
            return None
    return date if isinstance(date, pd.Period) else None


def unit(periods: pd.Period | pd.PeriodIndex) -> str:
    """The first letter of the frequency: "Q" for quarters, whatever month ends their year."""
    return str(periods.freqstr).lstrip("0123456789")[0]


def of_periods(index: pd.PeriodIndex, period: pd.Period, is_text: bool) -> Mask:
    """The row that holds the period, or else those that end within it."""
    # Fiscal labels mean themselves.
    if is_text and unit(period) in "QY" and unit(period) == unit(index):
        period = pd.Period(str(period), index.freq)
    if period.freq == index.freq:
        return index == period
    if (first := period.asfreq(index.freq, "start")) == period.asfreq(index.freq, "end"):
        return index == first
    return index.asfreq(period.freq) == period


def holding(index: pd.DatetimeIndex, period: pd.Period) -> Mask:
    """The row whose calendar month, quarter, half or year holds the period.

    A quarter that is dated 1 December may begin or end with that month, and a year that is dated
    30 June may be a fiscal one. So longer rows must be dated by their first or last week.
    """
    months, nowhere = np.asarray(index.year * 12 + index.month - 1), np.zeros(len(index), bool)
    steps = np.unique(np.diff(months))
    if len(steps) != 1 or (step := steps[0]) not in (1, 3, 6, 12):
        return nowhere
    at_start = (months % step == 0) & (index.day <= 7)
    at_end = (months % step == step - 1) & (index.days_in_month - index.day < 7)
    if step > 1 and not (at_start.all() or at_end.all()):
        return nowhere
    first, last = (period.asfreq("M", side) for side in ("start", "end"))
    rows = [(one.year * 12 + one.month - 1) // step for one in (first, last)]
    return (months // step == rows[0]) & (months // step == rows[1])


def of_years(index: pd.Index) -> pd.PeriodIndex | None:
    """Whole years as such, and decimal years as their months; None for other labels."""
    if index.dtype.kind not in "iuf" or index.empty or not FIRST_YEAR <= index[0] <= LAST_YEAR:
        return None
    since = index.to_numpy(float) - 1970
    if (since == np.round(since)).all():
        return pd.PeriodIndex.from_ordinals(since.astype(np.int64), freq="Y")
    # Two decimals, as in 1980.08, fall short of a month's start by up to 0.06 months.
    return pd.PeriodIndex.from_ordinals(np.floor(12 * since + 0.1).astype(np.int64), freq="M")
