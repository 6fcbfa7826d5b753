"""The calendar of an index: check it, restore dates that are missing, and continue it."""

import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma._types import Indices
from varma.data import calendars, periods

_DATED = pd.PeriodIndex | pd.DatetimeIndex


def label(date: Any) -> str:
    """A date as a message or a table shows it."""
    if isinstance(date, pd.Timestamp) and not (
        date.hour or date.minute or date.second or date.microsecond or date.nanosecond
    ):
        return f"{date.year:04}-{date.month:02}-{date.day:02}"
    if isinstance(date, tuple):
        return " ".join(map(label, date))
    return str(date)


def span(index: pd.Index) -> str:
    """The first and last dates, for a message."""
    return f"{label(index[0])} to {label(index[-1])}"


def complete(index: pd.Index, name: str = "y") -> pd.Index:
    """Return the regular calendar from the first date to the last, with its frequency set.

    Labels that are neither dates nor whole numbers, and dates without a calendar, come back as
    they are. Dates that a holiday has moved stay, and then the index has no `freq`.
    """
    require_order(index, name)
    if not _is_dated(index) or len(index) < 2 or isinstance(index, pd.RangeIndex):
        return index
    calendar = calendars.filled(index)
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
    return calendar if calendar is index else calendar.rename(index.name)


def following(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` dates after an index from `complete`; row numbers if it has no calendar."""
    name, ahead = index.name, np.arange(1, steps + 1)
    if not has_calendar(index):
        return pd.RangeIndex(len(index), len(index) + steps)
    if isinstance(index, pd.PeriodIndex):
        numbers = index.asi8
        step = numbers[1] - numbers[0] if len(numbers) > 1 else index.freq.n
        return calendars.periods(index, numbers[-1] + step * ahead)
    if isinstance(index, pd.DatetimeIndex):
        last, freq = calendars.last_step(index) or (None, None)
        try:
            return calendars.dates_from(index, last, freq, periods=steps + 1)[1:]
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
    if isinstance(index, pd.DatetimeIndex) and isinstance(future, pd.DatetimeIndex):
        if index.freq is not None and future.freq is not None:
            return calendars.dates_from(
                index, index[0], index.freq, periods=len(index) + len(future)
            )
        if index.unit != future.unit:
            index = index.as_unit(future.unit)
    elif isinstance(index, pd.PeriodIndex) and isinstance(future, pd.PeriodIndex):
        return calendars.periods(index, np.concatenate([index.asi8, future.asi8]))
    elif not has_calendar(index):
        return pd.RangeIndex(len(index) + len(future))
    return index.append(future)


def relabelled(index: pd.Index, rows: Indices, given: pd.Index, first: int) -> pd.Index:
    """The index with the given dates in these rows, from `first` on: a holiday may move a date."""
    if not isinstance(index, pd.DatetimeIndex) or not isinstance(given, pd.DatetimeIndex):
        return index
    if (index.tz is None) == (given.tz is None) and np.array_equal(
        calendars.instants(index)[rows], calendars.instants(given)
    ):
        return index
    if given.tz is None or index.tz is None:
        given = calendars.in_zone(calendars.clock(given), index.tz)
    other = calendars.with_dates(index, rows[rows >= first], given[rows >= first])
    return other if following(other, 24).equals(following(index, 24)) else index


def has_calendar(index: pd.Index) -> bool:
    """Whether `following` continues the index with dates of its own kind."""
    if isinstance(index, pd.DatetimeIndex):
        return index.freq is not None or calendars.last_step(index) is not None
    if isinstance(index, pd.PeriodIndex):
        numbers = index.asi8
        gaps = numbers[1:] - numbers[:-1]
        return gaps[1:].tobytes() == gaps[:-1].tobytes()
    if index.dtype.kind == "f" and len(index) > 1:
        step = (index[-1] - index[0]) / (len(index) - 1)
        return bool(step > 0 and np.allclose(np.diff(index), step, rtol=0.02, atol=0))
    return isinstance(index, pd.RangeIndex)


def are_same(index: pd.Index, other: pd.Index) -> bool:
    """Whether both hold the same dates, in the same way."""
    is_alike = isinstance(index, _DATED) and index.dtype == other.dtype
    return is_alike and index.asi8.tobytes() == other.asi8.tobytes()


def continued_positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """The rows of the wanted dates in the index, continued as far as is plausible."""
    for extra in (0, 240 + len(wanted)):
        rows = positions(joined(index, following(index, len(wanted) + extra)), wanted)
        if (rows >= 0).all():
            break
    else:
        raise DataError(
            f"The date {label(wanted[rows.argmin()])} does not continue the data, whose next date "
            f"is {label(following(index, 1)[0])}. Label the rows like the data, or pass an array."
        )
    if len(rows) > 1 and (np.diff(rows) == 0).any():
        row = int(np.argmin(np.diff(rows)))
        raise DataError(
            f"The dates {label(wanted[row])} and {label(wanted[row + 1])} fall into one row of the "
            "data. Bring the new rows to the frequency of the data, as with resample(...).mean()."
        )
    return rows


def require_no_finer(given: pd.Index, index: pd.Index, name: str) -> None:
    """Refuse dates of a higher frequency than the data's: matching would drop most of them."""
    if len(given) < 2 or isinstance(given, _DATED) != isinstance(index, _DATED):
        return
    # Months and quarters differ in length by a tenth; the next finer calendar, by a third or more.
    if calendars.spacing(given) < 0.75 * calendars.spacing(index) and has_calendar(index):
        raise DataError(
            f"{name} has a higher frequency than the data: {label(given[1])} follows "
            f"{label(given[0])}. Say which value stands for each row of the data, as with "
            "resample(...).mean() or resample(...).last()."
        )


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
    if not isinstance(index, _DATED) or len(index) < 2:
        return 0
    months = np.unique(np.diff(index.year * 12 + index.month))
    return 12 // int(months[0]) if len(months) == 1 and months[0] in (1, 3, 6) else 0


def is_annual(index: pd.Index) -> bool:
    """Whether the dates are a year apart."""
    if not isinstance(index, _DATED) or len(index) < 2:
        return False
    return bool((np.diff(index.year * 12 + index.month) == 12).all())


def periods_of(index: pd.Index, period: str) -> pd.PeriodIndex:
    """The calendar's month, quarter or year of each date."""
    if isinstance(index, pd.PeriodIndex):
        return index.asfreq(period)
    return index.tz_localize(None).to_period(period)


def season(index: pd.Index, period: int) -> int:
    """The season of the first row, from 0: by the calendar if that has this period."""
    return (index[0].month - 1) * period // 12 if period and per_year(index) == period else 0


def positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """Where each wanted date stands in the index, or -1.

    A timestamp matches its period, a time without a zone matches the local time, and a weekly or
    rarer date matches one that a holiday has moved.
    """
    if isinstance(index, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        rows = _same_times(index, wanted)
        return rows if (rows >= 0).all() else np.where(rows < 0, _moved(index, wanted), rows)
    if isinstance(index, pd.PeriodIndex) and isinstance(wanted, pd.DatetimeIndex):
        wanted = wanted.tz_localize(None).to_period(index.freq)
    elif isinstance(index, pd.DatetimeIndex) and isinstance(wanted, pd.PeriodIndex):
        index = index.tz_localize(None).to_period(wanted.freq)
    elif index.dtype.kind == wanted.dtype.kind == "f" and has_calendar(index):  # decimal years
        return index.get_indexer(wanted, "nearest", tolerance=0.1 * (index[1] - index[0]))
    return index.get_indexer(wanted) if index.is_unique else np.full(len(wanted), -1)


def _same_times(index: pd.DatetimeIndex, wanted: pd.DatetimeIndex) -> Indices:
    if (index.tz is None) != (wanted.tz is None):
        index, wanted = calendars.clock(index), calendars.clock(wanted)
    index, wanted = calendars.in_one_unit(index, wanted)
    if index.is_unique:
        return index.get_indexer(wanted)
    (once,) = np.nonzero(~index.duplicated(keep=False))  # the clocks repeat an hour in autumn
    return np.append(once, -1)[index[once].get_indexer(wanted)]


def _moved(index: pd.DatetimeIndex, wanted: pd.DatetimeIndex) -> Indices:
    """For weekly or rarer dates, the row that is a holiday away from each wanted one, or -1."""
    nowhere = np.full(len(wanted), -1)
    if index.empty or index.hasnans or wanted.hasnans or not index.is_monotonic_increasing:
        return nowhere
    step = np.fmin(calendars.spacing(index), calendars.spacing(wanted))
    if not step >= 7 - calendars.WEEKLY_SLACK or str(index.tz) != str(wanted.tz or index.tz):
        return nowhere
    days, others = calendars.day_numbers(index), calendars.day_numbers(wanted)
    is_monthly = step > 28 - calendars.MONTHLY_SLACK and step != 28
    slack = calendars.MONTHLY_SLACK if is_monthly else calendars.WEEKLY_SLACK
    rows = np.minimum(np.searchsorted(days, others - slack), len(days) - 1)
    is_near = abs(days[rows] - others) <= slack
    if is_monthly:
        return np.where(is_near & (index.month[rows] == wanted.month), rows, -1)
    # Mondays are not Fridays that have all moved, and every fifth day is not a week.
    regular = [one for one in (index, wanted) if len(one) > 2 or one.freq is not None]
    weekdays = {calendars.commonest(one.day_of_week) for one in regular}
    is_weekly = any(round(calendars.spacing(one)) % 7 == 0 for one in regular)
    return np.where(is_near, rows, -1) if is_weekly and len(weekdays) == 1 else nowhere


def rows_of(index: pd.Index, date: Any) -> Indices:
    """The rows that a date names, however it is written.

    A year names all of its months, and a day names the month or quarter that holds it.
    """
    rows = np.arange(len(index))
    if isinstance(index, _DATED) and type(date) is datetime.date:
        date = date.isoformat()
    try:
        period, years = _period(date), periods.of_years(index)
        if period is not None and years is not None:
            index = years
        if period is not None and isinstance(index, pd.PeriodIndex):
            return rows[periods.of_periods(index, period, isinstance(date, str))]
        if period is not None and isinstance(index, pd.DatetimeIndex):
            found = _stamped(index, date, period)
            return found if len(found) else rows[periods.holding(index, period)]
        return rows[:0] if isinstance(index, _DATED) else np.atleast_1d(rows[index.get_loc(date)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return rows[:0]


def _period(date: Any) -> pd.Period | None:
    """What a date of any type names, by its own clock."""
    if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
        return pd.Timestamp(date).tz_localize(None).to_period("us")
    return periods.named(date)


def _stamped(index: pd.DatetimeIndex, date: Any, period: pd.Period) -> Indices:
    """The rows whose timestamps are that instant, or fall within that period."""
    if not isinstance(date, str | pd.Period):
        found = _same_times(index, pd.DatetimeIndex([date]))
        return found[found >= 0]
    is_time = isinstance(date, str) and periods.unit(period) not in "YQMWD"
    if is_time and (stamp := pd.Timestamp(date)).tz is not None:
        index, period = index.tz_convert("UTC"), stamp.tz_convert(None).to_period(period.freq)
    return np.flatnonzero(index.tz_localize(None).to_period(period.freq) == period)


def is_beyond(index: pd.Index, date: Any) -> bool:
    """Whether it is a date, and lies before the first row or after the last."""
    period, years = _period(date), periods.of_years(index)
    index = index if years is None else years
    if period is None or not isinstance(index, _DATED):
        return False
    first, last = periods_of(index[[0, -1]], "D")
    return bool(period.asfreq("D", "end") < first or period.asfreq("D", "start") > last)


def between(index: pd.Index, start: str | None, end: str | None) -> range:
    """The rows from one written date to another, which need not be in the index themselves."""

    def edge(date: Any, side: Literal["left", "right"]) -> int:
        if len(rows := rows_of(index, date)):
            return int(rows[0] if side == "left" else rows[-1] + 1)
        period = periods.named(date)
        if index.dtype.kind in "iu":
            date = int(date)
        elif period is not None and periods.unit(period) == "Q":  # pandas may read a fiscal one
            date = str(period.asfreq("M", "start" if side == "left" else "end"))
        return int(index.get_slice_bound(date, side))

    try:
        return range(edge(start, "left") if start else 0, edge(end, "right") if end else len(index))
    except (KeyError, TypeError, ValueError):
        return range(0)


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
        dated = isinstance(index, _DATED)
        if not (dated and max(len(index), index[0].year) <= date <= index[-1].year + 100):
            return int(date)
        date = str(date)
    for extra in (64, 4096, 65536):
        try:
            future = following(index, extra)
        except DataError:  # past the last date that pandas can hold
            break
        if has_calendar(index):
            rows = rows_of(joined(index, future), date)
        else:
            rows = np.append(rows_of(index, date), len(index) + rows_of(future, date))
        if len(rows) and rows[-1] < len(index) + extra - 1:
            return int(rows[-1] if last else rows[0])
    raise DataError(
        f"{date!r} is no date of the data, which run from {span(index)}, "
        "and does not follow them. Write it as the index does."
    )


def _is_dated(index: pd.Index) -> bool:
    return isinstance(index, _DATED) or index.dtype.kind in "iu"


def _tells_time(index: pd.Index) -> bool:
    """Dates, whole numbers, durations, decimal years, or levels such as year and quarter."""
    if isinstance(index, pd.MultiIndex):
        return all(map(_is_dated, index.levels))
    if index.dtype.kind == "f":
        return bool(periods.FIRST_YEAR <= index.min() <= index.max() <= periods.LAST_YEAR)
    return _is_dated(index) or index.dtype.kind == "m"


def require_order(index: pd.Index, name: str) -> None:
    """Refuse dates that are missing, repeated or not in order. Other labels may be anything."""
    if isinstance(index, _DATED) and len(numbers := index.asi8):
        is_rising = (numbers[1:] > numbers[:-1]).all()
        if is_rising and numbers[0] != pd.NaT.value:  # no date is the least of all
            return
    if not _tells_time(index):
        return
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        row = int(np.flatnonzero(index.isna())[0])
        raise DataError(f"Row {row} of {name} has no date. Give it one, or drop the row.")
    if not index.is_unique:
        raise DataError(
            f"The date {label(index[index.duplicated()][0])} occurs more than once in {name}. "
            "Keep one row for each date. If it is a panel, choose one unit, or give each its own "
            "columns with pivot."
        )
    if not index.is_monotonic_increasing:
        row = int(np.flatnonzero(index[1:] < index[:-1])[0])
        raise DataError(
            f"The dates of {name} are not sorted: {label(index[row + 1])} follows "
            f"{label(index[row])}. Call {name}.sort_index() first."
        )
