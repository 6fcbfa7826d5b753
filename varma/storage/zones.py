"""Convert the time zone of a DatetimeIndex to JSON values for a saved fit, and back."""

import datetime
import os
import re
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

# How pandas and dateutil name the zone that the computer is set to.
_LOCAL_ZONE = "tzlocal()"


def write_zone(index: pd.DatetimeIndex) -> str | int | dict[str, str | int] | None:
    """Return the zone as a portable name, else as an offset from UTC in seconds; None if naive.

    The computer's local zone is returned as {"local": zone}, where zone is its equivalent for use
    on other computers.
    """
    if index.tz is None:
        return None
    zone = _zone_name(index.tz) or _equivalent_zone(index)
    return {"local": zone} if repr(index.tz) == _LOCAL_ZONE else zone


def _zone_name(tz: Any) -> str | None:
    """Return the name by which zoneinfo, pytz or dateutil can load the zone, or None."""
    if match := re.search(r"tzfile\('(?:.*zoneinfo/)?([A-Za-z][\w/+-]*)'\)", repr(tz)):
        name: str | None = f"dateutil/{match[1]}"
    else:
        name = getattr(tz, "key", None) or getattr(tz, "zone", None)
    return name if name and _load_zone(name) is not None else None


def _equivalent_zone(index: pd.DatetimeIndex) -> str | int:
    """Return a named zone with the same local times, or else the last date's offset in seconds.

    Local times are compared in the data and for 730 days after them, so that forecasts pass the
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
    local_name = (
        os.environ.get("TZ") or os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2]
    )
    for name in sorted(
        zoneinfo.available_timezones() - {"localtime"}, key=lambda n: (n != local_name, n)
    ):
        if instant.tz_convert(name).utcoffset().total_seconds() == offset:
            yield name


def _load_zone(name: str) -> Any:
    """Return the zone with this name, or None if it is unknown here or the name is a file path."""
    if not re.fullmatch(r"(?!dateutil//)[A-Za-z][\w/+-]*", name):
        return None
    with suppress(AttributeError, LookupError, OSError, TypeError, ValueError):
        return pd.DatetimeIndex([0], tz="UTC").tz_convert(name).tz
    return None


def in_candidate_zones(
    utc: pd.DatetimeIndex, zone: Any, is_regular: bool
) -> Iterator[pd.DatetimeIndex]:
    """Yield these instants in the saved zone, and then in other zones that it may stand for.

    For the computer's local zone, format version 1 stored only the last offset or the path of a
    file. The other zones are offered only if the dates had a frequency (`is_regular`), by which the
    caller can recognise the right one.
    """
    if isinstance(zone, dict):
        elsewhere, here = (
            next(in_candidate_zones(utc, zone["local"], False)),
            utc.tz_convert(_LOCAL_ZONE),
        )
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
