"""Infer the calendar of dates, a regular index without gaps that contains them; match periods."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Indices, Mask

# An index must fill this share of a calendar to follow it. A judgement: trading days with their
# holidays must pass, and numbers such as 196011, 196012, 196101 must not.
_MIN_FILLED_SHARE = 0.5
# The days by which a holiday may move a weekly date (under half a week), and a monthly or rarer
# date (a judgement, which covers Easter: from Monday back to Thursday).
WEEKLY_SLACK, MONTHLY_SLACK = 3, 5
# The share of dates that may be off their calendar's weekday or time of day. A judgement: holidays
# are rare, and a higher share would force irregular dates onto a calendar.
_MAX_MOVED_SHARE = 1 / 3
# Cached, as pandas takes longer to generate months than a fit takes. The size is a judgement.
_cached_date_range = lru_cache(maxsize=32)(pd.date_range)


def calendar_of(index: pd.Index) -> pd.Index | None:
    """Return the regular index that contains these sorted dates and few others, or None."""
    if isinstance(index, pd.DatetimeIndex):
        if index.freq is not None:
            return index
        match = _find_calendar(index)
        return match[0] if match and index.isin(match[0]).all() else None
    numbers = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(dtype=np.int64)
    step = _grid_step(numbers)
    if step is None:
        return None
    grid = pd.RangeIndex(numbers[0], numbers[-1] + 1, step)
    if not isinstance(index, pd.PeriodIndex):
        return grid
    return index if len(grid) == len(index) else period_index(index, grid.to_numpy())


def calendar_with_holidays(index: pd.Index) -> pd.Index | None:
    """Return `calendar_of(index)`, but allow dates that a holiday has moved, and keep them."""
    if not isinstance(index, pd.DatetimeIndex) or index.freq is not None:
        return calendar_of(index)
    match = _find_calendar(index)
    return match and with_dates(*match, index)


def with_dates(calendar: pd.DatetimeIndex, rows: Indices, given: pd.DatetimeIndex) -> pd.Index:
    """Put the given dates into these rows of the calendar. A change of any date drops `freq`."""
    stamps = instants(calendar)
    if (stamps[rows] == instants(given)).all():
        return calendar
    stamps = stamps.copy()
    stamps[rows] = instants(given)
    index = pd.DatetimeIndex(stamps, name=calendar.name)
    return index if calendar.tz is None else index.tz_localize("UTC").tz_convert(calendar.tz)


def last_step(index: pd.DatetimeIndex) -> tuple[pd.Timestamp, Any] | None:
    """Return the last row's date on the regular calendar and the frequency, or None if irregular.

    pandas keeps no `freq` on dates that a holiday or daylight saving has moved.
    """
    if index.freq is not None:
        return index[-1], index.freq
    match = _find_local_calendar(local_times(index)) if len(index) > 1 else None
    if match is None or len(match[0]) > len(index):
        return None
    return match[0][-1], match[0].freq


def local_times(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drop the time zone. Starts of days become midnight, even if daylight saving skipped it."""
    if index.tz is None:
        return index
    local = index.tz_localize(None)
    days = local.normalize()
    late = local != days
    just_before = (index[late] - np.timedelta64(1, "s")).tz_localize(None)
    return days if (just_before < days[late]).all() else local


def in_zone(local: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Attach a time zone. A skipped hour moves forward, and a repeated hour counts as the first."""
    if zone is None:
        return local
    return local.tz_localize(zone, np.ones(len(local), bool), "shift_forward")


def instants(index: pd.DatetimeIndex) -> Any:
    """Return the dates as NumPy datetimes, in UTC if the index has a time zone."""
    return index.asi8.view(f"datetime64[{index.unit}]")


def day_numbers(index: pd.DatetimeIndex) -> Indices:
    """Return each local date as the number of days since 1970."""
    return index.tz_localize(None).values.astype("datetime64[D]").astype(np.intp)


def mode_of(values: Any) -> Any:
    """Return the value that occurs most often."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def spacing(index: pd.Index) -> float:
    """Return the median distance between rows, in days for dates, or NaN if it is unknown."""
    if isinstance(index, pd.DatetimeIndex) and len(index) == 1 and index.freq is not None:
        index = dates_from(index, index[0], index.freq, periods=4)
    if len(index) < 2:
        return np.nan
    if isinstance(index, pd.PeriodIndex):
        # Ordinals count periods of the base frequency: months, even for "2M".
        starts = pd.PeriodIndex.from_ordinals([0, 1], freq=index.freq.base).to_timestamp()
        distances = np.diff(index.asi8) * ((starts[1] - starts[0]) / pd.Timedelta(days=1))
    elif isinstance(index, pd.DatetimeIndex):
        distances = np.diff(instants(index)) / np.timedelta64(1, "D")
    elif index.dtype.kind in "iuf":
        distances = np.diff(index.to_numpy(float))
    else:
        return np.nan
    return float(np.sort(distances)[(len(distances) - 1) // 2])


def period_index(like: pd.PeriodIndex, ordinals: Any) -> pd.PeriodIndex:
    """Build periods from their ordinals, with the frequency and the name of `like`."""
    array = pd.arrays.PeriodArray(np.asarray(ordinals, np.int64), dtype=like.dtype)
    return pd.PeriodIndex(array, name=like.name, copy=False)


def dates_from(like: pd.DatetimeIndex, start: Any, freq: Any, **stop: Any) -> pd.DatetimeIndex:
    """Call `pd.date_range` with the time zone, the name and if possible the unit of `like`."""
    try:
        index = _date_range(start, freq, like.unit, like.tz, **stop)
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        if like.unit != "ns":
            raise
        # Timestamps in nanoseconds end in 2262.
        index = _date_range(start.as_unit("us", round_ok=False), freq, "us", like.tz, **stop)
    return index.rename(like.name)


def _date_range(start: Any, freq: Any, unit: str, zone: Any, **stop: Any) -> pd.DatetimeIndex:
    """Call `pd.date_range`, so that steps of a day or more keep their local time of day."""
    # The cache needs a key, but time zones may have no hash, and offsets with different business
    # days can compare equal.
    if zone is None and not hasattr(freq, "weekmask"):
        return _cached_date_range(start, freq=freq, unit=unit, **stop)
    is_intraday = isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day)
    if zone is None or is_intraday:
        return pd.date_range(start, freq=freq, unit=unit, **stop)
    local = pd.date_range(start.tz_localize(None), freq=freq, unit=unit, **stop)
    if local.tz_localize(zone, "NaT", "NaT").hasnans:  # daylight saving skips or repeats a time
        return in_zone(local, zone)
    return pd.date_range(local[0], periods=len(local), freq=freq, unit=unit, tz=zone)


def _grid_step(numbers: Any) -> int | None:
    """Return the step of an equally spaced grid that these integers at least half fill, or None."""
    distances = np.diff(numbers)
    step = int(distances.min())
    if step <= 0 or (distances % step).any():
        return None
    return step if len(distances) >= _MIN_FILLED_SHARE * (distances.sum() // step) else None


def _find_calendar(index: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, Indices] | None:
    """Return the calendar of dates that have no `freq`, and each date's row in it, or None."""
    times = local_times(index)
    match, ticks = _find_local_calendar(times), _grid_step(index.asi8)
    # Steps of exactly 24 hours are regular too, though daylight saving moves their time of day.
    if match and not (ticks and (times - times.normalize()).nunique(dropna=False) > 1):
        local, rows = match
        return dates_from(index, local[0], local.freq, periods=len(local)), rows
    if ticks:
        rows = (index.asi8 - index.asi8[0]) // ticks
        freq = pd.tseries.frequencies.to_offset(pd.Timedelta(ticks, unit=index.unit))
        if index.tz is not None and isinstance(freq, pd.offsets.Day):
            freq = pd.offsets.Hour(24 * freq.n)
        return dates_from(index, index[0], freq, periods=int(rows[-1]) + 1), rows
    return None


def _find_local_calendar(local: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, Indices] | None:
    """Return the calendar of days, weeks or months behind local times, and each time's row."""
    return _search_calendars(local.asi8.tobytes(), local.unit)


@lru_cache(maxsize=8)
def _search_calendars(ticks: bytes, unit: str) -> tuple[pd.DatetimeIndex, Indices] | None:
    """Do `_find_local_calendar` on hashable bytes: choose the calendar with fewest dates off it."""
    local = pd.DatetimeIndex(np.frombuffer(ticks, f"datetime64[{unit}]"))
    days = day_numbers(local)
    if local.hasnans or (np.diff(days) <= 0).any():
        return None
    times = local.values - local.normalize().values
    time = mode_of(times)
    if (times != time).mean() > _MAX_MOVED_SHARE:
        return None
    best, fewest_moved = None, len(days) + 1
    for first, freq, slack in _candidate_calendars(local.normalize(), days):
        end = local[-1].normalize() + np.timedelta64(slack, "D")
        calendar = dates_from(local, first + time, freq, end=end + time)
        nominal = day_numbers(calendar)
        rows = np.searchsorted(nominal, days - slack)
        if rows[-1] >= len(nominal) or rows[0] > 0 or (np.diff(rows) == 0).any():
            continue
        days_off = abs(nominal[rows] - days)
        moved = int(np.count_nonzero(days_off))
        if days_off.max() > slack or len(days) < _MIN_FILLED_SHARE * (rows[-1] + 1):
            continue
        too_many = slack == WEEKLY_SLACK and moved > _MAX_MOVED_SHARE * len(days)
        if too_many or (moved and len(days) < 4):  # a judgement: too few to show a holiday
            continue
        if moved < fewest_moved:
            best, fewest_moved = (calendar[: rows[-1] + 1], rows), moved
        if not moved:
            break
    return best


def _candidate_calendars(local: pd.DatetimeIndex, days: Indices) -> list[tuple[Any, Any, int]]:
    """List (start, frequency, slack in days) for each possible calendar, the likeliest first."""
    offsets, first = pd.offsets, local[0]
    candidates = []
    if months := _grid_step(np.asarray(local.year * 12 + local.month)):
        start, month, kinds = first.replace(day=1), first.month, []
        if months % 12 == 0:
            kinds += [k(months // 12, month=month) for k in (offsets.YearBegin, offsets.YearEnd)]
        elif months % 3 == 0:
            kinds += [
                offsets.QuarterBegin(months // 3, startingMonth=(month - 1) % 3 + 1),
                offsets.QuarterEnd(months // 3, startingMonth=(month - 1) % 3 + 10),
            ]
        ends = offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd
        kinds += [kind(months) for kind in ends]
        starts = [(kind.rollforward(start), kind) for kind in kinds]
        if (day := int(mode_of(local.day))) <= first.days_in_month:
            starts.append((first.replace(day=day), pd.DateOffset(months=months)))
        for date, kind in starts:
            if abs((date - first).days) <= MONTHLY_SLACK:
                candidates.append((date, kind, MONTHLY_SLACK))
    # The days from each date to the nearest date on the most common weekday.
    shifts = (mode_of(days % 7) - days + WEEKLY_SLACK) % 7 - WEEKLY_SLACK
    if weeks := _grid_step((days + shifts) // 7):
        start = first + np.timedelta64(shifts[0], "D")
        candidates.append((start, offsets.Week(weeks, weekday=start.day_of_week), WEEKLY_SLACK))
    on_weekdays = (local.day_of_week < 5).all()
    spans_a_weekend = first.day_of_week + days[-1] - days[0] >= 7
    if on_weekdays and spans_a_weekend and np.diff(days).min() == 1 and _could_fill(days, 7 / 5):
        candidates.append((first, offsets.BDay(), 0))
    if step := _grid_step(days):
        candidates.append((first, offsets.Day(step), 0))
    if _could_fill(days, 16):  # half a month, rounded up
        candidates += [(first, offsets.SemiMonthBegin(), 0), (first, offsets.SemiMonthEnd(), 0)]
    return candidates


def _could_fill(days: Indices, step: float) -> bool:
    """Tell whether the days could fill enough of a calendar with this mean step in days."""
    return bool((len(days) + 1) * step >= _MIN_FILLED_SHARE * (days[-1] - days[0]))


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

    Rows longer than a month match only if dated in the first or last week of such a period. Other
    dates are ambiguous: 1 December may begin or end a quarter, and 30 June may end a fiscal year.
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
