"""Names and dates as the plain values of a saved fit, and back."""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from varma.data import dates


def write_label(label: Any) -> Any:
    """Text, numbers, dates and tuples keep their type; any other label becomes its text."""
    if isinstance(label, tuple):
        return [write_label(part) for part in label]
    if isinstance(label, datetime.date):
        return {"timestamp": label.isoformat()}
    return (
        label if label is None or isinstance(label, str | int | float | np.number) else str(label)
    )


def read_label(label: Any) -> Hashable:
    """The inverse of `write_label`."""
    if isinstance(label, list):
        return tuple(map(read_label, label))
    return pd.Timestamp(label["timestamp"]) if isinstance(label, dict) else label


def write_index(index: pd.Index) -> dict[str, Any]:
    """The index as docs/saving.md describes it."""
    found: dict[str, Any] = {"name": write_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return found | {"kind": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return found | {"kind": "periods", "values": index.asi8, "freq": index.freqstr}
    if not isinstance(index, pd.DatetimeIndex):
        return found | {"kind": "labels", "values": [write_label(label) for label in index]}
    return found | {
        "kind": "timestamps",
        "values": index.asi8,
        "unit": index.unit,
        "zone": _write_zone(index),
        "freq": _write_frequency(index),
    }


def _write_zone(index: pd.DatetimeIndex) -> str | int | None:
    """The name that zoneinfo, pytz or dateutil knows it by, or else its offset in seconds."""
    if index.tz is None:
        return None
    if found := re.search(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", repr(index.tz)):
        return f"dateutil/{found[1]}"
    if name := getattr(index.tz, "key", None) or getattr(index.tz, "zone", None):
        return str(name)
    return int(index[-1].utcoffset().total_seconds())


def _write_frequency(index: pd.DatetimeIndex) -> Any:
    """Some calendars, such as the 15th of each month, have no name; loading finds them again."""
    freq = index.freq
    if isinstance(freq, pd.offsets.CustomBusinessDay):
        holidays = [str(day) for day in freq.holidays]
        return {"n": freq.n, "weekmask": freq.weekmask, "holidays": holidays}
    return None if freq is None or index.freqstr.startswith(("<", "C")) else index.freqstr


def read_index(document: dict[str, Any]) -> pd.Index:
    """The inverse of `write_index`."""
    kind = document["kind"]
    values = document["values"]
    name = read_label(document["name"])
    if kind == "range":
        return pd.RangeIndex(*values, name=name)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=document["freq"], name=name)
    if kind == "labels":
        return pd.Index([read_label(label) for label in values], name=name)
    index = pd.DatetimeIndex(values.astype(f"datetime64[{document['unit']}]"), name=name)
    if (zone := document["zone"]) is not None:
        zone = (
            zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
        )
        index = index.tz_localize("UTC").tz_convert(zone)
    if (freq := document["freq"]) is not None:
        freq = pd.offsets.CustomBusinessDay(**freq) if isinstance(freq, dict) else freq
        return pd.DatetimeIndex(index, freq=freq)
    calendar = dates.complete(index)
    return calendar if len(calendar) == len(index) else index
