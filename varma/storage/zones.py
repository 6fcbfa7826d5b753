"""The time zone of timestamps as the plain values of a saved fit, and back."""

import datetime
import os
import re
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_LOCAL = "tzlocal()"


def write_zone(index: pd.DatetimeIndex) -> Any:
    """A name that means the same on any machine, or else the offset from UTC in seconds.

    The machine's own zone is marked as such, beside what stands for it elsewhere.
    """
    if index.tz is None:
        return None
    zone = _name(index.tz) or _equivalent(index)
    return {"local": zone} if repr(index.tz) == _LOCAL else zone


def _name(tz: Any) -> str | None:
    """That by which zoneinfo, pytz or dateutil knows the zone."""
    if found := re.search(r"tzfile\('(?:.*zoneinfo/)?([A-Za-z][\w/+-]*)'\)", repr(tz)):
        name: str | None = f"dateutil/{found[1]}"
    else:
        name = getattr(tz, "key", None) or getattr(tz, "zone", None)
    return name if name and _zone(name) is not None else None


def _equivalent(index: pd.DatetimeIndex) -> str | int:
    """What gives the same local times, in the data and for two years after them."""
    last = index[-1:].tz_convert("UTC").as_unit("s")
    later = last.repeat(730) + np.arange(730).astype("timedelta64[D]")
    probes = index.tz_convert("UTC").as_unit("s").append(later).tz_convert(index.tz)
    local, offset = probes.tz_localize(None), int(index[-1].utcoffset().total_seconds())
    if (local - probes.tz_convert(None)).nunique() > 1:
        for name in _names_at(index[-1], offset):
            if probes.tz_convert(name).tz_localize(None).equals(local):
                return name
    return offset


def _names_at(instant: pd.Timestamp, offset: int) -> Iterator[str]:
    """The known zones that have this offset at this instant; first the machine's own."""
    own = os.environ.get("TZ") or os.path.realpath("/etc/localtime").rpartition("zoneinfo/")[2]
    for name in sorted(zoneinfo.available_timezones() - {"localtime"}, key=lambda n: (n != own, n)):
        if instant.tz_convert(name).utcoffset().total_seconds() == offset:
            yield name


def _zone(name: str) -> Any:
    """None for a name that this machine does not know. A path is no name."""
    if not re.fullmatch(r"(?!dateutil//)[A-Za-z][\w/+-]*", name):
        return None
    with suppress(AttributeError, LookupError, OSError, TypeError, ValueError):
        return pd.DatetimeIndex([0], tz="UTC").tz_convert(name).tz
    return None


def readings(utc: pd.DatetimeIndex, zone: Any, is_regular: bool) -> Iterator[pd.DatetimeIndex]:
    """These instants in the zone that was saved, and then in the zones that it may stand for.

    For the machine's own zone, format 1 has only the last offset or the path of a file. Dates that
    were regular tell which zones are possible.
    """
    if isinstance(zone, dict):
        elsewhere, here = next(readings(utc, zone["local"], False)), utc.tz_convert(_LOCAL)
        yield here if here.tz_localize(None).equals(elsewhere.tz_localize(None)) else elsewhere
    elif not isinstance(zone, str):
        yield utc.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
        if is_regular:
            if utc[-1].tz_convert(_LOCAL).utcoffset().total_seconds() == zone:
                yield utc.tz_convert(_LOCAL)
            yield from map(utc.tz_convert, _names_at(utc[-1], zone))
    elif (known := _zone(zone) or _zone(zone.removeprefix("dateutil/"))) is not None:
        yield utc.tz_convert(known)
    elif zone.startswith("dateutil//"):
        yield utc.tz_convert(_LOCAL)
        if is_regular:
            yield from map(utc.tz_convert, sorted(zoneinfo.available_timezones() - {"localtime"}))
    else:
        raise ValueError(f"its time zone {zone!r} is not known here; try pip install -U tzdata")
