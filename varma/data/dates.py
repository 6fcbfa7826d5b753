"""Check an index of dates, restore its missing dates, continue it, and find dates in it."""

import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma._types import Indices
from varma.data import calendars

DATED = pd.PeriodIndex | pd.DatetimeIndex
# A calendar is finer than another if its step is below this share of the other's. Months, and also
# quarters, differ in length by a tenth; the next finer calendar, by a third or more.
_FINER = 0.75


def label(date: Any) -> str:
    """Format a date for a message or a table."""
    if isinstance(date, pd.Timestamp) and date.time() == datetime.time() and not date.nanosecond:
        return f"{date.year:04}-{date.month:02}-{date.day:02}"
    if isinstance(date, tuple):
        return " ".join(map(label, date))
    return str(date)


def span(index: pd.Index) -> str:
    """Format the first and last dates for a message."""
    return f"{label(index[0])} to {label(index[-1])}"


def complete(index: pd.Index, name: str = "y") -> pd.Index:
    """Return the regular calendar from the first date to the last, with its frequency set.

    Labels that are neither dates nor whole numbers, and dates without a calendar, come back as
    they are. A date that a holiday moved off the calendar is kept, and then `freq` is not set.
    `name` is what messages call the data.
    """
    require_order(index, name)
    if not _is_dates_or_integers(index) or len(index) < 2 or isinstance(index, pd.RangeIndex):
        return index
    calendar = calendars.calendar_with_holidays(index)
    if calendar is None:
        warn(
            f"The index of {name} follows no regular calendar. Its rows are taken as evenly "
            "spaced, and future rows are numbered. To get dates, give it evenly spaced ones, as "
            "from pandas.period_range or resample(...).last().",
            DateWarning,
        )
        return index
    if len(calendar) > len(index):
        absent = calendar.difference(index)
        # Any other argument is matched to the data by its dates, so it must keep them.
        remedy = f" To close the gaps instead, pass {name}.reset_index(drop=True)."
        remedy *= name in ("y", "exog")
        warn(
            f"The index of {name} lacks {len(absent)} of its dates, the first being "
            f"{label(absent[0])}. They are treated as missing values.{remedy}",
            DateWarning,
        )
    return calendar if calendar is index else calendar.rename(index.name)


def following(index: pd.Index, steps: int) -> pd.Index:
    """Return the next `steps` dates of a result of `complete`; row numbers without a calendar."""
    name, ahead = index.name, np.arange(1, steps + 1)
    if not has_calendar(index):
        return pd.RangeIndex(len(index), len(index) + steps)
    if isinstance(index, pd.PeriodIndex):
        numbers = index.asi8
        step = numbers[1] - numbers[0] if len(numbers) > 1 else index.freq.n
        return calendars.period_index(index, numbers[-1] + step * ahead)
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
    if months := months_apart(_years_as_timestamps(index)):  # decimal years, which are rounded
        step = months / 12
    return pd.Index(np.round(index[-1] + step * ahead, 8), name=name)


def joined(index: pd.Index, future: pd.Index) -> pd.Index:
    """Concatenate an index and its `following` dates, keeping their frequency."""
    rows = len(index) + len(future)
    if isinstance(index, pd.DatetimeIndex) and isinstance(future, pd.DatetimeIndex):
        if index.freq is not None and future.freq is not None:
            return calendars.dates_from(index, index[0], index.freq, periods=rows)
        index = index.as_unit(future.unit)
    elif isinstance(index, pd.PeriodIndex) and isinstance(future, pd.PeriodIndex):
        return calendars.period_index(index, np.concatenate([index.asi8, future.asi8]))
    elif not has_calendar(index):
        return pd.RangeIndex(rows)
    return index.append(future)


def relabelled(index: pd.Index, rows: Indices, given: pd.Index, first: int) -> pd.Index:
    """Set index[rows] = given where rows >= first, if the calendar's next dates stay the same."""
    if not isinstance(index, pd.DatetimeIndex) or not isinstance(given, pd.DatetimeIndex):
        return index
    is_same = np.array_equal(calendars.instants(index)[rows], calendars.instants(given))
    if is_same and (index.tz is None) == (given.tz is None):
        return index
    if given.tz is None or index.tz is None:
        given = calendars.in_zone(calendars.local_times(given), index.tz)
    changed = calendars.with_dates(index, rows[rows >= first], given[rows >= first])
    # The given dates may have been moved by holidays. Checking 24 steps is a judgement.
    return changed if following(changed, 24).equals(following(index, 24)) else index


def has_calendar(index: pd.Index) -> bool:
    """Tell whether the index is regular, so that `following` continues its labels."""
    if isinstance(index, pd.DatetimeIndex):
        return index.freq is not None or calendars.last_step(index) is not None
    if isinstance(index, pd.PeriodIndex):
        return not np.diff(index.asi8, 2).any()
    if index.dtype.kind == "f" and len(index) > 1:
        step = (index[-1] - index[0]) / (len(index) - 1)
        # Decimal years are rounded. The tolerance is a judgement.
        return bool(step > 0 and np.allclose(np.diff(index), step, rtol=0.02, atol=0))
    return isinstance(index, pd.RangeIndex)


def are_same(index: pd.Index, other: pd.Index) -> bool:
    """Tell whether two indexes hold equal dates of one type; False for any other labels."""
    is_alike = isinstance(index, DATED) and index.dtype == other.dtype
    return is_alike and np.array_equal(index.asi8, other.asi8)


def continued_positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """Return the row of each wanted date in the index or its near future, or raise an error."""
    for extra in (0, 240 + len(wanted)):  # 20 years of months (a judgement) may be skipped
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
    if len(given) < 2 or isinstance(given, DATED) != isinstance(index, DATED):
        return
    if calendars.spacing(given) < _FINER * calendars.spacing(index) and has_calendar(index):
        raise DataError(
            f"{name} has a higher frequency than the data: {label(given[1])} follows "
            f"{label(given[0])}. Say which value stands for each row of the data, as with "
            "resample(...).mean() or resample(...).last(), and date it like that row."
        )


def rows_covering(index: pd.Index, events: pd.Index) -> Indices:
    """Return the row whose month, quarter or other period contains each event's date, or -1.

    Where the index does not say which days its rows cover, the dates must match as in `positions`.
    """
    if index.dtype.kind not in "iu" or events.dtype.kind not in "iu":  # else both may be numbers
        index, events = _years_as_timestamps(index), _years_as_timestamps(events)
    if not isinstance(events, DATED) or (covered := _days_covered(index)) is None:
        return positions(index, events)
    if isinstance(events, pd.PeriodIndex):
        days = events.asfreq("D", "end").asi8
    else:
        days = calendars.day_numbers(events)
    first, last = covered
    rows = np.searchsorted(first, days, side="right") - 1
    return np.where(days <= last[rows], rows, -1)


def _years_as_timestamps(index: pd.Index) -> pd.Index:
    """Convert whole or decimal years to the first days of their months; leave other labels."""
    years = calendars.years_as_periods(index)
    if years is None:
        return index
    return pd.DatetimeIndex(years.asfreq("D", "start").asi8.astype("datetime64[D]"))


def _days_covered(index: pd.Index) -> tuple[Indices, Indices] | None:
    """Return the first and the last day of each row, as `calendars.day_numbers`; None if unknown.

    A timestamp stands for its calendar month, or for the calendar quarter, half-year or year in
    whose first or last month it lies. A week ends on its date, as in pandas. Other dates may begin
    or end their periods: Mondays, 30 April for a quarter, or 1 July for a year.
    """
    if not isinstance(index, DATED) or not (step := calendars.spacing(index)) >= 1:
        return None
    if isinstance(index, pd.PeriodIndex):
        return index.asfreq("D", "start").asi8, index.asfreq("D", "end").asi8
    if (length := months_apart(index)) in (1, 3, 6, 12):
        months = np.asarray((index.year - 1970) * 12 + index.month - 1)
        in_last = months % length == length - 1
        in_first = (months % length == 0) & (index.day < index.days_in_month)
        if not (in_first | in_last).all():
            return None
        edges = (months - months % length + [[0], [length]]).astype("datetime64[M]")
        first, following = edges.astype("datetime64[D]").astype(np.intp)
        return first, following - 1
    days = calendars.day_numbers(index)
    if step == 7 and calendars.mode_of(index.day_of_week) != 0:
        return np.append(days[0] - 6, days[:-1] + 1), days
    return (days, days) if step == 1 else None


def is_coarser(given: pd.Index, index: pd.Index) -> bool:
    """Tell whether the labels `given` stand for longer periods than the rows of `index` do.

    Timestamps stand for periods only on a regular calendar of months. Otherwise they date events.
    """
    given, index = _years_as_timestamps(given.unique().sort_values()), _years_as_timestamps(index)
    if not (isinstance(given, DATED) and isinstance(index, DATED)) or len(given) < 2:
        return False
    if isinstance(given, pd.PeriodIndex):
        length = given[0].asfreq("D", "end").ordinal - given[0].asfreq("D", "start").ordinal + 1
        return calendars.spacing(index) < _FINER * length and length > 1
    calendar = calendars.calendar_of(given)
    if calendar is None or isinstance(calendar.freq, pd.offsets.Week | pd.offsets.Day):
        return False
    is_longer = calendars.spacing(index) < _FINER * calendars.spacing(calendar)
    return is_longer and months_apart(calendar) > 0


def rows_between(index: pd.Index, other: pd.Index) -> int | None:
    """Count the rows from the start of `index` to that of `other`; None if the calendars differ."""
    if (index.dtype.kind in "iuf") != (other.dtype.kind in "iuf"):
        return None
    for sign, early, late in ((1, index, other), (-1, other, index)):
        for extra in (0, 4096, 65536) if has_calendar(early) else (0,):  # stages as in `locate`
            try:
                continued = joined(early, following(early, extra)) if extra else early
            except DataError:  # past the last date that pandas can hold
                continued = early.append(following(early, 240))
            pair = [continued, late[:2]]
            if (seasons := per_year(continued)) and seasons == per_year(late[:2]):
                # Match by number, since a month or a quarter may be dated by any of its days.
                pair = [(dates.year * 12 + dates.month - 1) * seasons // 12 for dates in pair]
            rows = positions(*pair)
            if rows[0] >= 0 and (len(rows) == 1 or rows[1] == rows[0] + 1):
                return sign * int(rows[0])
    return None


def is_positional(index: pd.Index) -> bool:
    """Tell whether the index only numbers the rows from zero."""
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def months_apart(index: pd.Index) -> int:
    """Return the number of months between consecutive dates, or 0 unless it is constant."""
    if not isinstance(index, DATED) or index.hasnans:
        return 0
    steps = np.unique(np.diff(index.year * 12 + index.month))
    return int(steps[0]) if len(steps) == 1 else 0


def per_year(index: pd.Index) -> int:
    """Return 12 for monthly dates, 4 for quarterly, 2 for half-yearly, and otherwise 0."""
    return {1: 12, 3: 4, 6: 2}.get(months_apart(index), 0)


def is_annual(index: pd.Index) -> bool:
    """Tell whether the dates are a year apart."""
    return months_apart(index) == 12


def periods_of(index: pd.Index, period: str) -> pd.PeriodIndex:
    """Return the calendar month, quarter or year of each date, for a `period` such as "Q"."""
    if isinstance(index, pd.PeriodIndex):
        return index.asfreq(period)
    return index.tz_localize(None).to_period(period)


def season(index: pd.Index, period: int) -> int:
    """Return the first row's season, from 0. It is 0 unless the dates have `period` rows a year."""
    return (index[0].month - 1) * period // 12 if period and per_year(index) == period else 0


def positions(index: pd.Index, wanted: pd.Index) -> Indices:
    """Return the row of each wanted date in the index, or -1.

    A timestamp matches its period, a time without a zone matches the local time, and a weekly or
    rarer date matches a date that a holiday has moved.
    """
    if isinstance(index, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        rows = _exact_positions(index, wanted)
        if (rows >= 0).all():
            return rows
        return np.where(rows < 0, _holiday_positions(index, wanted), rows)
    if isinstance(index, pd.PeriodIndex) and isinstance(wanted, pd.DatetimeIndex):
        wanted = periods_of(wanted, index.freq)
    elif isinstance(index, pd.DatetimeIndex) and isinstance(wanted, pd.PeriodIndex):
        index = periods_of(index, wanted.freq)
    elif index.dtype.kind == wanted.dtype.kind == "f" and has_calendar(index):
        # Decimal years are rounded, so a tenth of a step is allowed (a judgement).
        return index.get_indexer(wanted, "nearest", tolerance=0.1 * (index[1] - index[0]))
    return index.get_indexer(wanted) if index.is_unique else np.full(len(wanted), -1)


def _exact_positions(index: pd.DatetimeIndex, wanted: pd.DatetimeIndex) -> Indices:
    """Return the row with exactly each wanted time, or -1 if there is none or more than one."""
    if (index.tz is None) != (wanted.tz is None):
        index, wanted = calendars.local_times(index), calendars.local_times(wanted)
    has_nanoseconds = (i.unit == "ns" and (i.asi8 % 1000).any() for i in (index, wanted))
    if index.unit != wanted.unit and not any(has_nanoseconds):
        # pandas would take the finer resolution, which may overflow.
        index, wanted = index.as_unit("us"), wanted.as_unit("us")
    if index.is_unique:
        return index.get_indexer(wanted)
    (once,) = np.nonzero(~index.duplicated(keep=False))  # daylight saving repeats an hour
    return np.append(once, -1)[index[once].get_indexer(wanted)]


def _holiday_positions(index: pd.DatetimeIndex, wanted: pd.DatetimeIndex) -> Indices:
    """Match weekly or rarer dates to rows a few days off, as after a holiday; -1 if none."""
    nowhere = np.full(len(wanted), -1)
    if index.empty or index.hasnans or wanted.hasnans or not index.is_monotonic_increasing:
        return nowhere
    step = np.fmin(calendars.spacing(index), calendars.spacing(wanted))
    if not step >= 7 - calendars.WEEKLY_SLACK or str(index.tz) != str(wanted.tz or index.tz):
        return nowhere
    days, others = calendars.day_numbers(index), calendars.day_numbers(wanted)
    is_monthly = step > 28 - calendars.MONTHLY_SLACK and step != 28  # 28 days are four weeks
    slack = calendars.MONTHLY_SLACK if is_monthly else calendars.WEEKLY_SLACK
    rows = np.minimum(np.searchsorted(days, others - slack), len(days) - 1)
    is_near = abs(days[rows] - others) <= slack
    if is_monthly:
        return np.where(is_near & (index.month[rows] == wanted.month), rows, -1)
    # Both must be weekly on the same weekday: Mondays are not Fridays that have all moved.
    regular = [dates for dates in (index, wanted) if len(dates) > 2 or dates.freq is not None]
    weekdays = {calendars.mode_of(dates.day_of_week) for dates in regular}
    is_weekly = any(round(calendars.spacing(dates)) % 7 == 0 for dates in regular)
    return np.where(is_near, rows, -1) if is_weekly and len(weekdays) == 1 else nowhere


def rows_of(index: pd.Index, date: Any) -> Indices:
    """Return the rows that a date names, however the date is written.

    A year names all of its months, and a day names the month or quarter that contains it.
    """
    rows = np.arange(len(index))
    if isinstance(index, DATED) and type(date) is datetime.date:
        date = date.isoformat()
    try:
        period, years = _as_period(date), calendars.years_as_periods(index)
        if period is not None and years is not None:
            index = years
        if period is not None and isinstance(index, pd.PeriodIndex):
            return rows[calendars.matching_periods(index, period, isinstance(date, str))]
        if period is not None and isinstance(index, pd.DatetimeIndex):
            within = _timestamp_rows(index, date, period)
            return within if len(within) else rows[calendars.rows_containing(index, period)]
        return rows[:0] if isinstance(index, DATED) else np.atleast_1d(rows[index.get_loc(date)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return rows[:0]


def _as_period(date: Any) -> pd.Period | None:
    """Convert a date of any type to a period in its local time, or to None if it is no date."""
    if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
        return pd.Timestamp(date).tz_localize(None).to_period("us")
    return calendars.parse_period(date)


def _timestamp_rows(index: pd.DatetimeIndex, date: Any, period: pd.Period) -> Indices:
    """Return the rows at the instant `date`, or within `period` if `date` is a text or a Period."""
    if not isinstance(date, str | pd.Period):
        rows = _exact_positions(index, pd.DatetimeIndex([date]))
        return rows[rows >= 0]
    is_time = isinstance(date, str) and calendars.frequency_letter(period) not in "YQMWD"
    if is_time and (stamp := pd.Timestamp(date)).tz is not None:
        index, period = index.tz_convert("UTC"), stamp.tz_convert(None).to_period(period.freq)
    return np.flatnonzero(periods_of(index, period.freq) == period)


def is_beyond(index: pd.Index, date: Any) -> bool:
    """Tell whether `date` is a date that lies before the first row or after the last."""
    period, years = _as_period(date), calendars.years_as_periods(index)
    index = index if years is None else years
    if period is None or not isinstance(index, DATED):
        return False
    first, last = periods_of(index[[0, -1]], "D")
    return bool(period.asfreq("D", "end") < first or period.asfreq("D", "start") > last)


def between(index: pd.Index, start: str | None, end: str | None) -> range:
    """Return the rows from `start` to `end`, in the index or not; none if one is unreadable."""

    def edge(date: Any, side: Literal["left", "right"]) -> int:
        if len(rows := rows_of(index, date)):
            return int(rows[0] if side == "left" else rows[-1] + 1)
        period = calendars.parse_period(date)
        if index.dtype.kind in "iu":
            date = int(date)
        elif period is not None and calendars.frequency_letter(period) == "Q":
            # Name the month, since pandas may read a quarter as fiscal.
            date = str(period.asfreq("M", "start" if side == "left" else "end"))
        return int(index.get_slice_bound(date, side))

    try:
        return range(edge(start, "left") if start else 0, edge(end, "right") if end else len(index))
    except (KeyError, TypeError, ValueError):
        return range(0)


def locate(index: pd.Index, date: Any, last: bool = False) -> int:
    """Return the row of a date, within the index or after it. A year gives its first or `last` row.

    A whole number is a position, from the end if negative. But it is a label on a numeric index,
    and a year if it exceeds every position and is a year of the data or of the next hundred.
    """
    numbered = index.dtype.kind in "iuf"
    is_whole = isinstance(date, int | np.integer)
    if is_whole and -len(index) <= date < 0 and not (numbered and date in index):
        return len(index) + int(date)
    if is_whole and not numbered and date >= 0:
        dated = isinstance(index, DATED)
        if not (dated and max(len(index), index[0].year) <= date <= index[-1].year + 100):
            return int(date)
        date = str(date)
    for extra in (64, 4096, 65536):  # long calendars are slow to build; the stages are a judgement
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


def _is_dates_or_integers(index: pd.Index) -> bool:
    return isinstance(index, DATED) or index.dtype.kind in "iu"


def require_order(index: pd.Index, name: str) -> None:
    """Refuse dates that are missing, repeated or not in order. Other labels may be anything."""
    if isinstance(index, pd.MultiIndex):  # parts of dates
        is_time = all(map(_is_dates_or_integers, index.levels))
    elif index.dtype.kind == "f":  # decimal years
        is_time = calendars.FIRST_YEAR <= index.min() <= index.max() <= calendars.LAST_YEAR
    else:
        is_time = _is_dates_or_integers(index) or index.dtype.kind == "m"  # "m" is durations
    if not is_time:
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
            f"{label(index[row])}. Call its method sort_index() first."
        )


_PERIOD_NAMES = {12: "month", 4: "quarter", 2: "half-year", 1: "year"}


def periods_in_year(index: pd.Index) -> int:
    """Return `per_year`, but 1 for annual dates. It is 0 for days, weeks and undated rows."""
    return per_year(index) or int(is_annual(index))


def period_name(frequency: int) -> str:
    """Return the word for one period of this frequency, such as "month"."""
    return _PERIOD_NAMES.get(frequency, "period")


def span_of_periods(index: pd.Index, count: int) -> str:
    """Return so many periods of an index in words, such as "12 months"."""
    name = period_name(periods_in_year(index))
    return f"{count} {name}{'s' * (count > 1)}"
