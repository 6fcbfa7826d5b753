"""Parse a written date as a period, and find the rows of an index that belong to that period."""

import re
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Mask

# Spellings that pandas does not know, or takes for a time of day: 1979M10, 1979:Q4.
_MONTH_TEXT = re.compile(r"^(\d{4})[- :]?M(\d\d?)$")
_QUARTER_TEXT = re.compile(r"^(\d{4})[ :](Q\d)$")
# Numeric labels in this range are read as years. A judgement: wider limits would catch row numbers.
FIRST_YEAR, LAST_YEAR = 1200, 2200


def parse_period(date: Any) -> pd.Period | None:
    """Return the Period that a text such as "1980Q4" names, a Period as it is, and else None."""
    if isinstance(date, str):
        text = _QUARTER_TEXT.sub(r"\1\2", _MONTH_TEXT.sub(r"\1-\2", date.strip().upper()))
        try:
            date = pd.Period(text)
        except (ValueError, OverflowError):
            return None
    return date if isinstance(date, pd.Period) else None


def frequency_letter(periods: pd.Period | pd.PeriodIndex) -> str:
    """Return the first letter of the frequency: "Q" for quarters, whatever month ends the year."""
    return str(periods.freqstr).lstrip("0123456789")[0]


def matching_periods(index: pd.PeriodIndex, period: pd.Period, is_text: bool) -> Mask:
    """Mark the row that contains the period, or else all rows that end within the period."""
    letter = frequency_letter(period)
    # If the index has fiscal quarters or years, a text such as "1980Q4" names the fiscal period.
    if is_text and letter in "QY" and letter == frequency_letter(index):
        period = pd.Period(str(period), index.freq)
    if period.freq == index.freq:
        return index == period
    if (first := period.asfreq(index.freq, "start")) == period.asfreq(index.freq, "end"):
        return index == first
    return index.asfreq(period.freq) == period


def rows_containing(index: pd.DatetimeIndex, period: pd.Period) -> Mask:
    """Mark the row whose calendar month, quarter, half-year or year contains the period.

    A quarter that is dated 1 December may begin or end with that month, and a year that is dated 30
    June may be fiscal. So a row longer than a month must be dated by its first or last week.
    """
    months, nowhere = np.asarray(index.year * 12 + index.month - 1), np.zeros(len(index), bool)
    steps = np.unique(np.diff(months))
    if len(steps) != 1 or (step := steps[0]) not in (1, 3, 6, 12):
        return nowhere
    at_start = (months % step == 0) & (index.day <= 7)
    at_end = (months % step == step - 1) & (index.days_in_month - index.day < 7)
    if step > 1 and not (at_start.all() or at_end.all()):
        return nowhere
    ends = period.asfreq("M", "start"), period.asfreq("M", "end")
    first, last = ((end.year * 12 + end.month - 1) // step for end in ends)
    return (months // step == first) & (months // step == last)


def years_as_periods(index: pd.Index) -> pd.PeriodIndex | None:
    """Convert whole years to annual and decimal years to monthly periods; other labels to None."""
    if index.dtype.kind not in "iuf" or index.empty or not FIRST_YEAR <= index[0] <= LAST_YEAR:
        return None
    years = index.to_numpy(float) - 1970  # pandas counts periods from 1970
    if (years == np.round(years)).all():
        return pd.PeriodIndex.from_ordinals(years.astype(np.int64), freq="Y")
    # Two decimals, as in 1980.08, fall short of a month's start by up to 0.06 months.
    return pd.PeriodIndex.from_ordinals(np.floor(12 * years + 0.1).astype(np.int64), freq="M")
