"""Convert the frequency of a DatetimeIndex to JSON values for a saved fit, and back."""

import datetime
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from varma.data import calendars

_WEEKMASK_DAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
# What pandas and NumPy raise for a frequency that they cannot make, or that dates do not follow.
FREQUENCY_ERRORS = (ArithmeticError, AttributeError, NotImplementedError, TypeError, ValueError)


def write_frequency(freq: pd.DateOffset | None) -> str | dict[str, Any] | None:
    """Return a pandas frequency as its name if that defines it, else as its class and arguments.

    Return None if there is no frequency or JSON cannot express it. Loading then infers the calendar
    from the dates.
    """
    if freq is None or getattr(pd.offsets, type(freq).__name__, None) is not type(freq):
        return None
    arguments = dict(freq.kwds)
    if "calendar" not in arguments:  # a name does not say which days are business days
        with suppress(*FREQUENCY_ERRORS):
            if pd.tseries.frequencies.to_offset(freq.freqstr) == freq:
                return freq.freqstr
    try:
        plain = {name: _write_offset_argument(value) for name, value in arguments.items()}
    except TypeError:
        return None
    return {"class": type(freq).__name__, "n": freq.n, "normalize": freq.normalize, **plain}


def _write_offset_argument(value: Any) -> Any:
    """Return an argument of a pandas offset as a JSON value, or raise a TypeError."""
    if isinstance(value, np.busdaycalendar):
        days = " ".join(_WEEKMASK_DAYS[value.weekmask])
        return {"weekmask": days, "holidays": _write_offset_argument(value.holidays)}
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, tuple | list | np.ndarray):
        return [_write_offset_argument(part) for part in value]
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, datetime.timedelta):
        return {"seconds": value.total_seconds()}
    if value is None or isinstance(value, str | int | float | np.integer | np.bool_):
        return value
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's FR(3)
        return {"weekday": value.weekday, "n": value.n}
    raise TypeError(f"{value!r} cannot be written as JSON")


def _read_offset_argument(value: Any) -> Any:
    """Restore an argument of a pandas offset from its JSON value."""
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "weekmask" in value:
        return np.busdaycalendar(value["weekmask"], value["holidays"])
    if "seconds" in value:
        return datetime.timedelta(seconds=value["seconds"])
    from dateutil.relativedelta import weekday  # type: ignore[import-untyped, unused-ignore]

    return weekday(value["weekday"], value["n"])


def read_frequency(document: Any) -> Any:
    """Restore a pandas frequency from what `write_frequency` returned.

    The class defaults to custom business days, for which format version 1 stored none.
    """
    if not isinstance(document, dict):
        return pd.tseries.frequencies.to_offset(document)
    arguments = {name: _read_offset_argument(value) for name, value in document.items()}
    if "holidays" in arguments:
        arguments["holidays"] = tuple(np.array(arguments["holidays"], "datetime64[D]"))
    kind = getattr(pd.offsets, arguments.pop("class", "CustomBusinessDay"))
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError("its frequency is not a pandas offset")
    return kind(**arguments)


def with_frequency(index: pd.DatetimeIndex, freq: Any) -> pd.DatetimeIndex | None:
    """Return the dates with `freq` or a variant of it that they follow, or None if none fits.

    Format version 1 stored only the name of most frequencies, and "W" or "bh" stands for several.
    """
    for candidate in _candidate_frequencies(index, freq):
        with suppress(*FREQUENCY_ERRORS):
            # Try the first step alone, since generating dates at a wrong frequency can be slow. Two
            # hours allow for a clock change.
            if len(index) > 1 and abs(index[0] + candidate - index[1]) > pd.Timedelta(hours=2):
                continue
            regular = calendars.dates_from(index, index[0], candidate, periods=len(index))
            if regular.freq is not None and regular.equals(index):
                return regular
    return None


def _candidate_frequencies(index: pd.DatetimeIndex, freq: Any) -> Iterator[Any]:
    """Yield `freq`, then its variants with the weekdays, hours and holidays seen in the dates."""
    yield freq
    offsets, local = pd.offsets, index.tz_localize(None)
    if isinstance(freq, offsets.Week):
        yield offsets.Week(freq.n)
    if not isinstance(freq, offsets.BusinessHour | offsets.CustomBusinessDay):
        return
    days = np.unique(local.to_numpy().astype("datetime64[D]"))
    weekmask = " ".join(_WEEKMASK_DAYS[np.unique(local.day_of_week)])
    if isinstance(freq, offsets.CustomBusinessDay):
        yield offsets.CustomBusinessDay(freq.n, weekmask=weekmask, holidays=freq.holidays)
        return
    for start, end in _opening_hours(local, freq.n):
        yield offsets.BusinessHour(freq.n, start=start, end=end)
        # Take the absent days for holidays only if there is a day of data a week on average.
        if days[-1] - days[0] < np.timedelta64(7 * len(days), "D"):
            holidays = list(np.setdiff1d(np.arange(days[0], days[-1]), days))
            yield offsets.CustomBusinessHour(
                freq.n, weekmask=weekmask, holidays=holidays, start=start, end=end
            )


def _opening_hours(local: pd.DatetimeIndex, step: int) -> Iterator[tuple[list[str], list[str]]]:
    """Yield the opening and closing times implied by dates that are `step` business hours apart.

    Nothing is yielded if the day has no break, or more than four sessions (a judgement).
    """
    minutes = {int(minute) for minute in local.hour * 60 + local.minute}  # of a day's 1440
    # A day that is not a whole number of hours long shifts the minutes of the next.
    grid = int(np.gcd.reduce([60 * step, *(minute - min(minutes) for minute in minutes)]))
    starts = sorted(time for time in minutes if (time - grid) % 1440 not in minutes)
    ends = sorted((time + grid) % 1440 for time in minutes if (time + grid) % 1440 not in minutes)
    if 0 < len(starts) <= 4:
        opens, closes = ([f"{m // 60:02}:{m % 60:02}" for m in ms] for ms in (starts, ends))
        yield opens, closes
