"""The frequency of timestamps as the plain values of a saved fit, and back."""

import datetime
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from varma.data import calendars

_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
# What pandas and NumPy raise for a frequency that they cannot make, or that dates do not follow.
REFUSALS = (ArithmeticError, AttributeError, NotImplementedError, TypeError, ValueError)


def write_frequency(freq: Any) -> Any:
    """Its name if that says everything, and otherwise the class of pandas with its arguments.

    None for what is more than plain values: loading then finds the calendar from the dates.
    """
    if freq is None or getattr(pd.offsets, type(freq).__name__, None) is not type(freq):
        return None
    arguments = dict(freq.kwds)
    if "calendar" not in arguments:  # no name tells the business days
        with suppress(*REFUSALS):
            if pd.tseries.frequencies.to_offset(freq.freqstr) == freq:
                return freq.freqstr
    try:
        plain = {name: _write_argument(value) for name, value in arguments.items()}
    except TypeError:
        return None
    return {"class": type(freq).__name__, "n": freq.n, "normalize": freq.normalize, **plain}


def _write_argument(value: Any) -> Any:
    if isinstance(value, np.busdaycalendar):
        days = " ".join(_WEEKDAYS[value.weekmask])
        return {"weekmask": days, "holidays": _write_argument(value.holidays)}
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, tuple | list | np.ndarray):
        return [_write_argument(part) for part in value]
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, datetime.timedelta):
        return {"seconds": value.total_seconds()}
    if value is None or isinstance(value, str | int | float | np.integer | np.bool_):
        return value
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's FR(3)
        return {"weekday": value.weekday, "n": value.n}
    raise TypeError(f"{value!r} is no plain value")


def _read_argument(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "weekmask" in value:
        return np.busdaycalendar(value["weekmask"], value["holidays"])
    if "seconds" in value:
        return datetime.timedelta(seconds=value["seconds"])
    from dateutil.relativedelta import weekday  # type: ignore[import-untyped, unused-ignore]

    return weekday(value["weekday"], value["n"])


def read_frequency(document: Any) -> Any:
    """The inverse of `write_frequency`. Format 1 names no class for custom business days."""
    if not isinstance(document, dict):
        return pd.tseries.frequencies.to_offset(document)
    arguments = {name: _read_argument(value) for name, value in document.items()}
    if "holidays" in arguments:
        arguments["holidays"] = tuple(np.array(arguments["holidays"], "datetime64[D]"))
    kind = getattr(pd.offsets, arguments.pop("class", "CustomBusinessDay"))
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError("its frequency is none of pandas'")
    return kind(**arguments)


def with_frequency(index: pd.DatetimeIndex, freq: Any) -> pd.DatetimeIndex | None:
    """The dates with this frequency, or with one of its kind that they follow; else None.

    Format 1 keeps only the name of most frequencies, and "W" or "bh" stands for several.
    """
    for one in _readings(index, freq):
        with suppress(*REFUSALS):
            # The first step is tried alone, since a wrong frequency can take long to lay out.
            if len(index) > 1 and abs(index[0] + one - index[1]) > pd.Timedelta(hours=2):
                continue
            found = calendars.dates_from(index, index[0], one, periods=len(index))
            if found.freq is not None and found.equals(index):
                return found
    return None


def _readings(index: pd.DatetimeIndex, freq: Any) -> Iterator[Any]:
    yield freq
    offsets, local = pd.offsets, index.tz_localize(None)
    if isinstance(freq, offsets.Week):
        yield offsets.Week(freq.n)
    if not isinstance(freq, offsets.BusinessHour | offsets.CustomBusinessDay):
        return
    days = np.unique(local.to_numpy().astype("datetime64[D]"))
    weekmask = " ".join(_WEEKDAYS[np.unique(local.day_of_week)])
    if isinstance(freq, offsets.CustomBusinessDay):
        yield offsets.CustomBusinessDay(freq.n, weekmask=weekmask, holidays=freq.holidays)
        return
    for start, end in _opening_hours(local, freq.n):
        yield offsets.BusinessHour(freq.n, start=start, end=end)
        if days[-1] - days[0] < np.timedelta64(7 * len(days), "D"):
            holidays = list(np.setdiff1d(np.arange(days[0], days[-1]), days))
            yield offsets.CustomBusinessHour(
                freq.n, weekmask=weekmask, holidays=holidays, start=start, end=end
            )


def _opening_hours(local: pd.DatetimeIndex, step: int) -> Iterator[tuple[list[str], list[str]]]:
    """The times at which business may open and close, if these are its hours."""
    minutes = {int(minute) for minute in local.hour * 60 + local.minute}
    # A day that is no whole number of hours long shifts the minutes of the next.
    grid = int(np.gcd.reduce([60 * step, *(minute - min(minutes) for minute in minutes)]))
    starts = sorted(one for one in minutes if (one - grid) % 1440 not in minutes)
    ends = sorted((one + grid) % 1440 for one in minutes if (one + grid) % 1440 not in minutes)
    if 0 < len(starts) <= 4:
        opens, closes = ([f"{m // 60:02}:{m % 60:02}" for m in one] for one in (starts, ends))
        yield opens, closes
