"""Convert names, indexes, frequencies and time zones to JSON values for a saved fit, and back."""

import datetime
import os
import re
import zoneinfo
from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from varma.data import calendars, dates

# How pandas and dateutil name the zone that the computer is set to.
_LOCAL_ZONE = "tzlocal()"
_WEEKMASK_DAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
# What pandas and NumPy raise for a frequency that they cannot make, or that dates do not follow.
_FREQUENCY_ERRORS = (ArithmeticError, AttributeError, NotImplementedError, TypeError, ValueError)


def write_label(label: Any) -> Any:
    """Return a label as JSON. Dates become timestamps, and unsupported types become text."""
    if isinstance(label, tuple):
        return [write_label(part) for part in label]
    if isinstance(label, datetime.date):
        return {"timestamp": label.isoformat()}
    if isinstance(label, np.floating):
        return float(label)
    is_plain = isinstance(label, str | int | float | np.integer | np.bool_ | None)
    return label if is_plain and not isinstance(label, np.timedelta64) else str(label)


def read_label(label: Any) -> Hashable:
    """Restore a label from what `write_label` returned."""
    if isinstance(label, list):
        return tuple(map(read_label, label))
    if isinstance(label, np.ndarray):
        raise ValueError("it has an array in the place of a name")
    return pd.Timestamp(label["timestamp"]) if isinstance(label, dict) else label


def write_index(index: pd.Index) -> dict[str, Any]:
    """Return an index as its name, kind and values, with any frequency, unit and time zone."""
    fields: dict[str, Any] = {"name": write_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return fields | {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return fields | {"kind": "periods", "values": index.asi8, "freq": index.freqstr}
    if not isinstance(index, pd.DatetimeIndex):
        return fields | {"kind": "labels", "values": [write_label(label) for label in index]}
    return fields | {
        "kind": "timestamps",
        "values": index.asi8,
        "unit": index.unit,
        "zone": _write_zone(index),
        "freq": _write_frequency(index.freq),
    }


def read_index(document: dict[str, Any], rows: int) -> pd.Index:
    """Restore an index from what `write_index` returned, and check it against the data's `rows`."""
    kind, values, name = document["kind"], document["values"], read_label(document["name"])
    if kind == "range":
        index = pd.RangeIndex(*values, name=name)
    elif kind == "labels":
        index = pd.Index([read_label(label) for label in values], name=name)
    elif values.shape != (rows,) or values.dtype.kind != "i":
        raise ValueError("its dates do not match its data")
    elif kind == "periods":
        index = pd.PeriodIndex.from_ordinals(values, freq=document["freq"], name=name)
    else:
        index = pd.DatetimeIndex(values.astype(f"datetime64[{document['unit']}]"), name=name)
    if len(index) != rows or not rows:
        raise ValueError("its dates do not match its data")
    if kind == "labels":
        return index
    dates.require_order(index, "its data")
    # Loose bounds, beyond which a year can only come from a damaged file.
    if kind != "range" and not -9999 <= index[0].year <= index[-1].year <= 99999:
        raise ValueError("its dates are out of range")
    is_timestamps = isinstance(index, pd.DatetimeIndex)
    return _restore_zone_and_frequency(index, document) if is_timestamps else index


def _restore_zone_and_frequency(index: pd.DatetimeIndex, document: dict[str, Any]) -> pd.Index:
    """Return timestamps in their saved zone and with their saved frequency.

    If they do not follow that frequency, one is inferred from the dates where possible.
    """
    zone, freq = document["zone"], None
    with suppress(*_FREQUENCY_ERRORS):  # pandas cannot read every name that it gives
        freq = _read_frequency(document["freq"])
    in_zones = iter([index])
    if zone is not None:
        in_zones = _in_candidate_zones(index.tz_localize("UTC"), zone, freq is not None)
    index = next(in_zones)
    if freq is not None:
        for zoned in chain([index], filter(_has_one_time_of_day, in_zones)):
            if (regular := _with_frequency(zoned, freq)) is not None:
                return regular
    calendar = calendars.calendar_with_holidays(index) if len(index) > 1 else None
    return index if calendar is None or len(calendar) > len(index) else calendar


def _has_one_time_of_day(index: pd.DatetimeIndex) -> bool:
    """Return whether all days but the first begin at the same local time: a test of the zone."""
    local = index.tz_localize(None)
    first = local[~local.normalize().duplicated()][1:]
    return (first - first.normalize()).nunique() <= 1


def _write_zone(index: pd.DatetimeIndex) -> str | int | dict[str, str | int] | None:
    """Return the zone as a portable name, else as an offset from UTC in seconds; None if naive.

    The computer's own zone is returned as {"local": an equivalent zone for other computers}.
    """
    if index.tz is None:
        return None
    zone = _zone_name(index.tz) or _equivalent_zone(index)
    return {"local": zone} if repr(index.tz) == _LOCAL_ZONE else zone


def _zone_name(tz: Any) -> str | None:
    """Return the name by which zoneinfo, pytz or dateutil can load the zone, or None."""
    text = repr(tz).replace("\\\\", "/")  # a Windows path has backslashes, which repr doubles
    if match := re.search(r"tzfile\('(?:.*zoneinfo/)?([A-Za-z][\w/+-]*)'\)", text):
        name: str | None = f"dateutil/{match[1]}"
    else:
        name = getattr(tz, "key", None) or getattr(tz, "zone", None)
    return name if name and _load_zone(name) is not None else None


def _equivalent_zone(index: pd.DatetimeIndex) -> str | int:
    """Return a named zone with the same local times, or else the last date's offset in seconds.

    Local times are compared in the data and for two years after them, so that forecasts pass the
    same clock changes. A constant offset needs no name.
    """
    last = index[-1:].tz_convert("UTC").as_unit("s")
    later = last.repeat(730) + np.arange(730).astype("timedelta64[D]")
    probes = index.tz_convert("UTC").as_unit("s").append(later).tz_convert(index.tz)
    local, offset = probes.tz_localize(None), int(index[-1].utcoffset().total_seconds())
    if (local - probes.tz_convert(None)).nunique() > 1:
        for name in _zones_with_offset(index[-1], offset):
            if probes.tz_convert(name).tz_localize(None).equals(local):
                return name
    return offset


def _zones_with_offset(instant: pd.Timestamp, offset: int) -> Iterator[str]:
    """Yield the names of the zones that have this offset at this instant, the local zone first."""
    local = os.environ.get("TZ") or os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2]
    names = zoneinfo.available_timezones() - {"localtime"}
    for name in sorted(names, key=lambda name: (name != local, name)):
        if instant.tz_convert(name).utcoffset().total_seconds() == offset:
            yield name


def _load_zone(name: str) -> Any:
    """Return the zone with this name, or None if it is unknown here or the name is a file path."""
    if not re.fullmatch(r"(?!dateutil//)[A-Za-z][\w/+-]*", name):
        return None
    with suppress(AttributeError, LookupError, OSError, TypeError, ValueError):
        return pd.DatetimeIndex([0], tz="UTC").tz_convert(name).tz
    return None


def _in_candidate_zones(
    utc: pd.DatetimeIndex, zone: Any, is_regular: bool
) -> Iterator[pd.DatetimeIndex]:
    """Yield these instants in the saved zone, and then in other zones that it may stand for.

    For the computer's local zone, format version 1 stored only the last offset or the path of a
    file. The other zones are offered only if the dates had a frequency (`is_regular`), by which the
    caller can recognise the right one.
    """
    if isinstance(zone, dict):
        elsewhere = next(_in_candidate_zones(utc, zone["local"], False))
        here = utc.tz_convert(_LOCAL_ZONE)
        yield here if here.tz_localize(None).equals(elsewhere.tz_localize(None)) else elsewhere
    elif not isinstance(zone, str):
        yield utc.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
        if is_regular:
            if utc[-1].tz_convert(_LOCAL_ZONE).utcoffset().total_seconds() == zone:
                yield utc.tz_convert(_LOCAL_ZONE)
            yield from map(utc.tz_convert, _zones_with_offset(utc[-1], zone))
    elif (known := _load_zone(zone) or _load_zone(zone.removeprefix("dateutil/"))) is not None:
        yield utc.tz_convert(known)
    elif zone.startswith("dateutil//"):
        yield utc.tz_convert(_LOCAL_ZONE)
        if is_regular:
            yield from map(utc.tz_convert, sorted(zoneinfo.available_timezones() - {"localtime"}))
    else:
        raise ValueError(f"its time zone {zone!r} is not known here; try pip install -U tzdata")


def _write_frequency(freq: pd.DateOffset | None) -> str | dict[str, Any] | None:
    """Return a pandas frequency as its name if that defines it, else as its class and arguments.

    Return None if it is absent or JSON cannot express it. Loading then infers it from the dates.
    """
    if freq is None or getattr(pd.offsets, type(freq).__name__, None) is not type(freq):
        return None
    arguments = dict(freq.kwds)
    if "calendar" not in arguments:  # a name does not say which days are business days
        with suppress(*_FREQUENCY_ERRORS):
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
    """Invert `_write_offset_argument`."""
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    if "weekmask" in value:
        return np.busdaycalendar(value["weekmask"], value["holidays"])
    if "seconds" in value:
        return datetime.timedelta(seconds=value["seconds"])
    from dateutil.relativedelta import weekday  # type: ignore[import-untyped, unused-ignore]

    return weekday(value["weekday"], value["n"])


def _read_frequency(document: Any) -> Any:
    """Restore a pandas frequency from what `_write_frequency` returned.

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


def _with_frequency(index: pd.DatetimeIndex, freq: Any) -> pd.DatetimeIndex | None:
    """Return the dates with `freq` or a variant of it that they follow, or None if none fits."""
    for candidate in _candidate_frequencies(index, freq):
        with suppress(*_FREQUENCY_ERRORS):
            # Try the first step alone, since generating dates at a wrong frequency can be slow. Two
            # hours allow for a clock change.
            if len(index) > 1 and abs(index[0] + candidate - index[1]) > pd.Timedelta(hours=2):
                continue
            regular = calendars.dates_from(index, index[0], candidate, periods=len(index))
            if regular.freq is not None and regular.equals(index):
                return regular
    return None


def _candidate_frequencies(index: pd.DatetimeIndex, freq: Any) -> Iterator[Any]:
    """Yield `freq`, then its variants with the weekdays, hours and holidays seen in the dates.

    Format version 1 stored only the name of most frequencies, and "W" or "bh" stands for several.
    """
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
    if hours := _opening_hours(local, freq.n):
        yield offsets.BusinessHour(freq.n, **hours)
        # Take the absent days for holidays only if there is a day of data a week on average.
        if days[-1] - days[0] < np.timedelta64(7 * len(days), "D"):
            holidays = list(np.setdiff1d(np.arange(days[0], days[-1]), days))
            yield offsets.CustomBusinessHour(freq.n, weekmask=weekmask, holidays=holidays, **hours)


def _opening_hours(local: pd.DatetimeIndex, step: int) -> dict[str, list[str]]:
    """Return the sessions' start and end times, for dates that are `step` business hours apart.

    The result is empty if trading never stops, or a day has more than four sessions (a judgement).
    """
    minutes = {int(minute) for minute in local.hour * 60 + local.minute}  # of a day's 1440
    # A day that is not a whole number of hours long shifts the minutes of the next.
    grid = int(np.gcd.reduce([60 * step, *(minute - min(minutes) for minute in minutes)]))
    starts = sorted(time for time in minutes if (time - grid) % 1440 not in minutes)
    ends = sorted((time + grid) % 1440 for time in minutes if (time + grid) % 1440 not in minutes)
    opens, closes = ([f"{t // 60:02}:{t % 60:02}" for t in times] for times in (starts, ends))
    return {"start": opens, "end": closes} if 0 < len(starts) <= 4 else {}
