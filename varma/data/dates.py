"""The calendar of an index: check it, restore dates that are missing, and continue it."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma._types import Indices

# An index that lacks more than this share of its calendar follows no calendar. A quarterly
# index in months is regular by its step, so this only meets labels such as 196001, 196002.
_MOST_MISSING = 0.5


def label(date: Any) -> str:
    """A date as a message or a table shows it."""
    if isinstance(date, pd.Timestamp) and date == date.normalize():
        return date.strftime("%Y-%m-%d")
    if isinstance(date, tuple):
        return " ".join(map(label, date))
    return str(date)


def span(index: pd.Index) -> str:
    """The first and last dates, for a message."""
    return f"{label(index[0])} to {label(index[-1])}"


def complete(index: pd.Index, name: str = "y") -> pd.Index:
    """Return the regular calendar from the first date to the last, with its frequency set.

    Labels that are neither dates nor whole numbers, and dates without a calendar, come back as
    they are.
    """
    if not _is_dated(index):
        return index
    _check_order(index, name)
    if len(index) < 2 or isinstance(index, pd.RangeIndex):
        return index
    calendar = calendar_of(index)
    if calendar is None:
        warn(
            f"The index of {name} follows no regular calendar. Its rows are taken as evenly "
            "spaced, and future rows are numbered. Give it a PeriodIndex to get dates.",
            DateWarning,
        )
        return index
    if len(calendar) > len(index):
        absent = calendar.difference(index)
        warn(
            f"The index of {name} lacks {len(absent)} of its dates, the first being "
            f"{label(absent[0])}. They are treated as missing values. To close the gaps instead, "
            f"pass {name}.reset_index(drop=True).",
            DateWarning,
        )
    return calendar.rename(index.name)


def following(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` dates after an index from `complete`; row numbers if it has no calendar."""
    name, ahead = index.name, np.arange(1, steps + 1)
    if not has_calendar(index):
        return pd.RangeIndex(len(index), len(index) + steps)
    if isinstance(index, pd.PeriodIndex):
        step = index.asi8[1] - index.asi8[0] if len(index) > 1 else index.freq.n
        return _periods(index, index.asi8[-1] + step * ahead)
    if isinstance(index, pd.DatetimeIndex):
        try:
            return _dates(index, index[-1], index.freq, periods=steps + 1)[1:]
        except (OverflowError, ValueError):
            raise DataError(
                f"{steps} steps after {label(index[-1])} lie beyond the dates that pandas can "
                "hold. Ask for fewer steps, or give the data a PeriodIndex."
            ) from None
    if isinstance(index, pd.RangeIndex):
        first = index[-1] + index.step
        return pd.RangeIndex(first, first + steps * index.step, index.step, name=name)
    step = (index[-1] - index[0]) / (len(index) - 1)
    return pd.Index(np.round(index[-1] + step * ahead, 8), name=name)


def joined(index: pd.Index, future: pd.Index) -> pd.Index:
    """An index and what `following` gave for it, still with their frequency."""
    if not has_calendar(index):
        return pd.RangeIndex(len(index) + len(future))
    if isinstance(index, pd.DatetimeIndex):
        return _dates(index, index[0], index.freq, periods=len(index) + len(future))
    return index.append(future)


def has_calendar(index: pd.Index) -> bool:
    """Whether `following` continues the index with dates of its own kind."""
    if isinstance(index, pd.DatetimeIndex):
        return index.freq is not None
    if isinstance(index, pd.PeriodIndex):
        return len(np.unique(np.diff(index.asi8))) <= 1
    if index.dtype.kind == "f" and len(index) > 1:
        step = (index[-1] - index[0]) / (len(index) - 1)
        return bool(step > 0 and np.allclose(np.diff(index), step, rtol=0.02, atol=0))
    return isinstance(index, pd.RangeIndex)


def continued_positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """The rows of the wanted dates in the index, continued as far as is plausible."""
    rows = positions(joined(index, following(index, len(wanted) + 240)), wanted)
    if (rows < 0).any():
        raise DataError(
            f"The date {label(wanted[rows.argmin()])} does not continue the data, whose next date "
            f"is {label(following(index, 1)[0])}. Label the rows like the data, or pass an array."
        )
    return rows


def rows_between(index: pd.Index, other: pd.Index) -> int | None:
    """How many rows after this index the other begins; None if they share no calendar."""
    if (index.dtype.kind in "iuf") != (other.dtype.kind in "iuf"):
        return None
    for sign, early, late in ((1, index, other), (-1, other, index)):
        for extra in (0, 4096, 65536) if has_calendar(early) else (0,):
            try:
                whole = joined(early, following(early, extra)) if extra else early
            except DataError:  # past the last date that pandas can hold
                whole = early.append(following(early, 240))
            rows = _nearest_positions(whole, late[:2])
            if rows[0] >= 0 and (len(rows) == 1 or rows[1] == rows[0] + 1):
                return sign * int(rows[0])
    return None


def _nearest_positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """`positions`, where a month or quarter may be dated by any of its days."""
    if per_year(index) and per_year(index) == per_year(wanted):
        index, wanted = (
            (one.year * 12 + one.month - 1) * per_year(one) // 12 for one in (index, wanted)
        )
    return positions(index, wanted)


def is_positional(index: pd.Index) -> bool:
    """Whether the index only numbers the rows from zero."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def per_year(index: pd.Index) -> int:
    """12 for monthly dates, 4 for quarterly, 2 for half-yearly, and otherwise 0."""
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or len(index) < 2:
        return 0
    months = np.unique(np.diff(index.year * 12 + index.month))
    return 12 // int(months[0]) if len(months) == 1 and months[0] in (1, 3, 6) else 0


def is_annual(index: pd.Index) -> bool:
    """Whether the dates are a year apart."""
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or len(index) < 2:
        return False
    return bool((np.diff(index.year * 12 + index.month) == 12).all())


def season(index: pd.Index, period: int) -> int:
    """The season of the first row, from 0: by the calendar if that has this period."""
    return (index[0].month - 1) * period // 12 if period and per_year(index) == period else 0


def positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """Where each wanted date stands in the index, or -1. A timestamp matches its period."""
    if isinstance(index, pd.PeriodIndex) and isinstance(wanted, pd.DatetimeIndex):
        wanted = wanted.tz_localize(None).to_period(index.freq)
    elif isinstance(index, pd.DatetimeIndex) and isinstance(wanted, pd.PeriodIndex):
        index = index.tz_localize(None).to_period(wanted.freq)
    elif index.dtype.kind == wanted.dtype.kind == "f" and has_calendar(index):  # decimal years
        return index.get_indexer(wanted, "nearest", tolerance=0.1 * (index[1] - index[0]))
    return index.get_indexer(wanted) if index.is_unique else np.full(len(wanted), -1)


def locate(index: pd.Index, date: Any, last: bool = False) -> int:
    """The row of a date, within the index or after it. A year means its first or `last` row.

    A whole number is a position, unless the index itself is made of numbers, or it is too large
    for one and is a year of the data or the next hundred. A negative one counts from the end.
    """
    numbered = index.dtype.kind in "iuf"
    is_whole = isinstance(date, int | np.integer)
    if is_whole and -len(index) <= date < 0 and not (numbered and date in index):
        return len(index) + int(date)
    if is_whole and not numbered and date >= 0:
        dated = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)
        if not (dated and max(len(index), index[0].year) <= date <= index[-1].year + 100):
            return int(date)
        date = str(date)
    for extra in (64, 4096, 65536):
        try:
            whole = index.append(following(index, extra))
            found = whole.get_loc(date)
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            continue
        rows = np.atleast_1d(np.arange(len(whole))[found])
        if len(rows) and rows[-1] < len(whole) - 1:
            return int(rows[-1] if last else rows[0])
    raise DataError(
        f"{date!r} is no date of the data, which run from {span(index)}, "
        "and does not follow them. Write it as the index does."
    )


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or index.dtype.kind in "iu"


def _check_order(index: pd.Index, name: str) -> None:
    if index.hasnans:
        row = int(np.flatnonzero(index.isna())[0])
        raise DataError(f"Row {row} of {name} has no date. Give it one, or drop the row.")
    if not index.is_unique:
        raise DataError(
            f"The date {label(index[index.duplicated()][0])} occurs more than once in {name}. "
            "Keep one row for each date."
        )
    if not index.is_monotonic_increasing:
        row = int(np.flatnonzero(index[1:] < index[:-1])[0])
        raise DataError(
            f"The dates of {name} are not sorted: {label(index[row + 1])} follows "
            f"{label(index[row])}. Call {name}.sort_index() first."
        )


def calendar_of(index: pd.Index) -> pd.Index | None:
    """The regular index that these sorted dates mostly fill, if there is one."""
    if isinstance(index, pd.DatetimeIndex):
        return _date_calendar(index)
    numbers = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(dtype=np.int64)
    step = _step(numbers)
    if step is None:
        return None
    whole = pd.RangeIndex(numbers[0], numbers[-1] + 1, step)
    if not isinstance(index, pd.PeriodIndex):
        return whole
    return index if len(whole) == len(index) else _periods(index, whole.to_numpy())


def _step(numbers: Any) -> int | None:
    """The spacing of increasing whole numbers, if they fill most of an even grid."""
    gaps = np.diff(numbers)
    step = int(gaps.min())
    if step <= 0 or (gaps % step).any():
        return None
    return step if len(gaps) >= _MOST_MISSING * (gaps.sum() // step) else None


def _date_calendar(index: pd.DatetimeIndex) -> pd.Index | None:
    if index.freq is not None:
        return index
    for freq in _frequencies(index):
        calendar = _dates(index, index[0], freq, end=index[-1])
        if len(index) >= _MOST_MISSING * len(calendar) and index.isin(calendar).all():
            return calendar
    return None


def _frequencies(index: pd.DatetimeIndex) -> list[Any]:
    """Frequencies that the dates may have, the likeliest first."""
    offsets, clock = pd.offsets, index.tz_localize(None)
    found: list[Any] = []
    if months := _step(np.asarray(clock.year * 12 + clock.month)):
        month = int(clock.month[0])
        if months % 12 == 0:
            found += [k(months // 12, month=month) for k in (offsets.YearBegin, offsets.YearEnd)]
        elif months % 3 == 0:
            found += [
                offsets.QuarterBegin(months // 3, startingMonth=(month - 1) % 3 + 1),
                offsets.QuarterEnd(months // 3, startingMonth=(month - 1) % 3 + 10),
            ]
        kinds = offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd
        found += [kind(months) for kind in kinds] + [pd.DateOffset(months=months)]
    days = _step(clock.to_numpy().astype("datetime64[D]").astype(np.int64))
    if days and days % 7 == 0:
        found.append(offsets.Week(days // 7, weekday=int(clock.day_of_week[0])))
    if days == 1 and (clock.day_of_week < 5).all() and (clock[-1] - clock[0]).days >= 5:
        found.append(offsets.BDay())
    if days:
        found.append(offsets.Day(days))
    if ticks := _step(index.asi8):
        found.append(pd.tseries.frequencies.to_offset(pd.Timedelta(ticks, unit=index.unit)))
    found += [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
    return found


def _dates(like: pd.DatetimeIndex, start: Any, freq: Any, **stop: Any) -> pd.DatetimeIndex:
    return _date_range(start, freq, like.unit, str(like.tz), **stop).rename(like.name)


@lru_cache(maxsize=32)
def _date_range(start: Any, freq: Any, unit: str, zone: str, **stop: Any) -> pd.DatetimeIndex:
    """pandas makes months one by one, slower than a fit. `zone` is only part of the key."""
    return pd.date_range(start, freq=freq, unit=unit, **stop)


def _periods(like: pd.PeriodIndex, ordinals: Any) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(ordinals, freq=like.freq, name=like.name)
