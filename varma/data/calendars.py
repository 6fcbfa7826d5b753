"""Find the calendar behind dates, and lay out dates on a calendar."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Array, Indices

# An index that lacks more than this share of its calendar follows no calendar. A quarterly
# index in months is regular by its step, so this only meets labels such as 196001, 196002.
_MOST_MISSING = 0.5
# The days by which a holiday may move a weekly date, and a monthly or rarer one (over Easter, from
# Monday back to Thursday).
WEEKLY_SLACK, MONTHLY_SLACK = 3, 5
# Holidays are rare: if more weekly or daily dates are off their calendar, it is not theirs.
_MOST_MOVED = 1 / 3


def calendar_of(index: pd.Index) -> pd.Index | None:
    """The regular index that these sorted dates mostly fill, if there is one."""
    if isinstance(index, pd.DatetimeIndex):
        if index.freq is not None:
            return index
        found = _placed(index)
        return found[0] if found and index.isin(found[0]).all() else None
    numbers = index.asi8 if isinstance(index, pd.PeriodIndex) else index.to_numpy(dtype=np.int64)
    step = _step(numbers)
    if step is None:
        return None
    whole = pd.RangeIndex(numbers[0], numbers[-1] + 1, step)
    if not isinstance(index, pd.PeriodIndex):
        return whole
    return index if len(whole) == len(index) else periods(index, whole.to_numpy())


def filled(index: pd.Index) -> pd.Index | None:
    """`calendar_of`, in which dates that a holiday has moved stand as they are given."""
    if not isinstance(index, pd.DatetimeIndex) or index.freq is not None:
        return calendar_of(index)
    found = _placed(index)
    return found and with_dates(*found, index)


def with_dates(calendar: pd.DatetimeIndex, rows: Indices, given: pd.DatetimeIndex) -> pd.Index:
    """The calendar with the given dates in these rows. It keeps its `freq` if that changes none."""
    stamps = instants(calendar)
    if (stamps[rows] == instants(given)).all():
        return calendar
    stamps = stamps.copy()
    stamps[rows] = instants(given)
    index = pd.DatetimeIndex(stamps, name=calendar.name)
    return index if calendar.tz is None else index.tz_localize("UTC").tz_convert(calendar.tz)


def last_step(index: pd.DatetimeIndex) -> tuple[pd.Timestamp, Any] | None:
    """The calendar's date for the last row, and its frequency. None unless the rows fill one.

    pandas keeps no `freq` on dates that a holiday or a change of the clocks has moved.
    """
    if index.freq is not None:
        return index[-1], index.freq
    found = _on_the_clock(clock(index)) if len(index) > 1 else None
    if found is None or len(found[0]) > len(index):
        return None
    return found[0][-1], found[0].freq


def clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times without their zone. Among midnights, a day that begins at 1:00 has one too."""
    if index.tz is None:
        return index
    local = index.tz_localize(None)
    days = local.normalize()
    late = local != days
    just_before = (index[late] - np.timedelta64(1, "s")).tz_localize(None)
    return days if (just_before < days[late]).all() else local


def in_zone(local: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Times that the clocks skip move forward; those that they repeat are the first."""
    if zone is None:
        return local
    return local.tz_localize(zone, np.ones(len(local), bool), "shift_forward")


def instants(index: pd.DatetimeIndex) -> Any:
    """NumPy's datetimes, in UTC if the index has a zone."""
    return index.asi8.view(f"datetime64[{index.unit}]")


def day_numbers(index: pd.DatetimeIndex) -> Indices:
    """The local days since 1970."""
    return index.tz_localize(None).values.astype("datetime64[D]").astype(np.intp)


def commonest(values: Any) -> Any:
    """The value that occurs most often."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def spacing(index: pd.Index) -> float:
    """The usual distance between rows: in days for dates. NaN if it is not known."""
    if isinstance(index, pd.DatetimeIndex) and len(index) == 1 and index.freq is not None:
        index = dates_from(index, index[0], index.freq, periods=4)
    if len(index) < 2:
        return np.nan
    gaps: Array
    if isinstance(index, pd.PeriodIndex):
        gaps = np.diff(index.asi8) * _period_days(index.dtype)
    elif isinstance(index, pd.DatetimeIndex):
        gaps = np.diff(instants(index)) / np.timedelta64(1, "D")
    elif index.dtype.kind in "iuf":
        gaps = np.diff(index.to_numpy(float))
    else:
        return np.nan
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


@lru_cache(maxsize=32)
def _period_days(dtype: pd.PeriodDtype) -> float:
    """The days from one ordinal to the next, which a multiple such as 2M does not change."""
    starts = pd.PeriodIndex.from_ordinals([0, 1], freq=dtype.freq.base).to_timestamp()
    return float((starts[1] - starts[0]) / pd.Timedelta(days=1))


def periods(like: pd.PeriodIndex, ordinals: Any) -> pd.PeriodIndex:
    """Periods with the frequency and the name of others."""
    array = pd.arrays.PeriodArray(np.asarray(ordinals, np.int64), dtype=like.dtype)
    return pd.PeriodIndex(array, name=like.name, copy=False)


def dates_from(like: pd.DatetimeIndex, start: Any, freq: Any, **stop: Any) -> pd.DatetimeIndex:
    """A range with the zone and the name of other dates, and with their unit if that holds it."""
    # Offsets with different business days can compare equal, so they are no key for a cache.
    make = _date_range.__wrapped__ if hasattr(freq, "weekmask") else _date_range
    try:
        found = make(start, freq, like.unit, _Zone(like.tz), **stop)
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        if like.unit != "ns":
            raise
        # Nanoseconds end in 2262.
        found = make(start.as_unit("us", round_ok=False), freq, "us", _Zone(like.tz), **stop)
    return found.rename(like.name)


def in_one_unit(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Timestamps in a unit that holds both. Left to itself, pandas takes the finer one."""
    both = isinstance(first, pd.DatetimeIndex) and isinstance(second, pd.DatetimeIndex)
    if not both or first.unit == second.unit:
        return first, second
    if any(one.unit == "ns" and (one.asi8 % 1000).any() for one in (first, second)):
        return first, second
    return first.as_unit("us"), second.as_unit("us")


class _Zone:
    """A time zone as the key of a cache: those of dateutil have no hash."""

    def __init__(self, tz: Any) -> None:
        self.tz = tz

    def __hash__(self) -> int:
        return hash(type(self.tz))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Zone) and type(self.tz) is type(other.tz) and self.tz == other.tz


@lru_cache(maxsize=32)
def _date_range(start: Any, freq: Any, unit: str, zone: _Zone, **stop: Any) -> pd.DatetimeIndex:
    """pandas makes months one by one, slower than a fit."""
    if zone.tz is None or _is_elapsed_time(freq):
        return pd.date_range(start, freq=freq, unit=unit, **stop)
    local = pd.date_range(start.tz_localize(None), freq=freq, unit=unit, **stop)
    if local.tz_localize(zone.tz, "NaT", "NaT").hasnans:
        return in_zone(local, zone.tz)
    return pd.date_range(local[0], periods=len(local), freq=freq, unit=unit, tz=zone.tz)


def _is_elapsed_time(freq: Any) -> bool:
    """Hours and less pass evenly, whatever the clocks do."""
    return isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day)


def _step(numbers: Any) -> int | None:
    """The spacing of increasing whole numbers, if they fill most of an even grid."""
    gaps = np.diff(numbers)
    step = int(gaps.min())
    if step <= 0 or (gaps % step).any():
        return None
    return step if len(gaps) >= _MOST_MISSING * (gaps.sum() // step) else None


def _placed(index: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, Indices] | None:
    """The calendar of dates without a `freq`, in their zone, and the row of each."""
    found, ticks = _on_the_clock(clock(index)), _step(index.asi8)
    # Steps of 24 hours are even, though a change of the clocks moves their time of day.
    if found and not (ticks and len(np.unique(clock(index) - clock(index).normalize())) > 1):
        local, rows = found
        return dates_from(index, local[0], local.freq, periods=len(local)), rows
    if ticks:
        rows = (index.asi8 - index.asi8[0]) // ticks
        freq = pd.tseries.frequencies.to_offset(pd.Timedelta(ticks, unit=index.unit))
        if index.tz is not None and isinstance(freq, pd.offsets.Day):
            freq = pd.offsets.Hour(24 * freq.n)
        return dates_from(index, index[0], freq, periods=int(rows[-1]) + 1), rows
    return None


def _on_the_clock(local: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, Indices] | None:
    """The calendar of days, weeks or months behind local times, and the row of each."""
    return _search(local.asi8.tobytes(), local.unit)


@lru_cache(maxsize=8)
def _search(ticks: bytes, unit: str) -> tuple[pd.DatetimeIndex, Indices] | None:
    local = pd.DatetimeIndex(np.frombuffer(ticks, f"datetime64[{unit}]"))
    days = day_numbers(local)
    if local.hasnans or (np.diff(days) <= 0).any():
        return None
    times = local.values - local.normalize().values
    time = commonest(times)
    if (times != time).mean() > _MOST_MOVED:
        return None
    best, fewest = None, len(days) + 1
    for first, freq, slack in _candidates(local.normalize(), days):
        end = local[-1].normalize() + np.timedelta64(slack, "D")
        calendar = dates_from(local, first + time, freq, end=end + time)
        nominal = day_numbers(calendar)
        rows = np.searchsorted(nominal, days - slack)
        if rows[-1] >= len(nominal) or rows[0] > 0 or (np.diff(rows) == 0).any():
            continue
        off = abs(nominal[rows] - days)
        moved = int(np.count_nonzero(off))
        if off.max() > slack or len(days) < _MOST_MISSING * (rows[-1] + 1):
            continue
        if moved and (len(days) < 4 or (slack == WEEKLY_SLACK and moved > _MOST_MOVED * len(days))):
            continue
        if moved < fewest:
            best, fewest = (calendar[: rows[-1] + 1], rows), moved
        if not moved:
            break
    return best


def _candidates(local: pd.DatetimeIndex, days: Indices) -> list[tuple[pd.Timestamp, Any, int]]:
    """Calendars that days may have, the likeliest first: a start, a frequency and the slack."""
    offsets, first = pd.offsets, local[0]
    found: list[tuple[pd.Timestamp, Any, int]] = []
    if months := _step(np.asarray(local.year * 12 + local.month)):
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
        if (day := int(commonest(local.day))) <= first.days_in_month:
            starts.append((first.replace(day=day), pd.DateOffset(months=months)))
        found += [
            (date, kind, MONTHLY_SLACK)
            for date, kind in starts
            if abs((date - first).days) <= MONTHLY_SLACK
        ]
    shifts = (commonest(days % 7) - days + WEEKLY_SLACK) % 7 - WEEKLY_SLACK
    if weeks := _step((days + shifts) // 7):
        start = first + np.timedelta64(shifts[0], "D")
        found.append((start, offsets.Week(weeks, weekday=start.day_of_week), WEEKLY_SLACK))
    on_weekdays = (local.day_of_week < 5).all()
    spans_a_weekend = first.day_of_week + days[-1] - days[0] >= 7
    if on_weekdays and spans_a_weekend and np.diff(days).min() == 1 and _is_dense(days, 1.4):
        found.append((first, offsets.BDay(), 0))
    if step := _step(days):
        found.append((first, offsets.Day(step), 0))
    if _is_dense(days, 16):
        found += [(first, offsets.SemiMonthBegin(), 0), (first, offsets.SemiMonthEnd(), 0)]
    return found


def _is_dense(days: Indices, step: float) -> bool:
    """Whether the days could fill enough of a calendar with this mean step."""
    return bool((len(days) + 1) * step >= _MOST_MISSING * (days[-1] - days[0]))
