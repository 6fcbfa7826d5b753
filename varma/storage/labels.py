"""Names and dates as the plain values of a saved fit, and back."""

import datetime
from collections.abc import Hashable
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from varma.data import calendars, dates
from varma.storage import zones
from varma.storage.frequencies import REFUSALS, read_frequency, with_frequency, write_frequency


def write_label(label: Any) -> Any:
    """Text, numbers, dates and tuples keep their type; any other label becomes its text."""
    if isinstance(label, tuple):
        return [write_label(part) for part in label]
    if isinstance(label, datetime.date):
        return {"timestamp": label.isoformat()}
    if isinstance(label, np.floating):
        return float(label)
    is_plain = isinstance(label, str | int | float | np.integer | np.bool_ | None)
    return label if is_plain and not isinstance(label, np.timedelta64) else str(label)


def read_label(label: Any) -> Hashable:
    """The inverse of `write_label`."""
    if isinstance(label, list):
        return tuple(map(read_label, label))
    if isinstance(label, np.ndarray):
        raise ValueError("an array stands for a name")
    return pd.Timestamp(label["timestamp"]) if isinstance(label, dict) else label


def write_index(index: pd.Index) -> dict[str, Any]:
    """The index as docs/files.md describes it."""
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
        "zone": zones.write_zone(index),
        "freq": write_frequency(index.freq),
    }


def read_index(document: dict[str, Any], rows: int) -> pd.Index:
    """The inverse of `write_index`, for data with this many rows."""
    kind, values, name = document["kind"], document["values"], read_label(document["name"])
    if kind == "range":
        index = pd.RangeIndex(*values, name=name)
    elif kind == "labels":
        index = pd.Index([read_label(label) for label in values], name=name)
    elif values.shape != (rows,) or values.dtype.kind != "i":
        raise ValueError("its dates do not go with its data")
    elif kind == "periods":
        index = pd.PeriodIndex.from_ordinals(values, freq=document["freq"], name=name)
    else:
        index = pd.DatetimeIndex(values.astype(f"datetime64[{document['unit']}]"), name=name)
    if len(index) != rows or not rows:
        raise ValueError("its dates do not go with its data")
    if kind == "labels":
        return index
    dates.require_order(index, "its data")
    if kind != "range" and not -9999 <= index[0].year <= index[-1].year <= 99999:
        raise ValueError("its dates are out of range")
    return _on_calendar(index, document) if isinstance(index, pd.DatetimeIndex) else index


def _on_calendar(index: pd.DatetimeIndex, document: dict[str, Any]) -> pd.Index:
    """Timestamps in their zone and with their frequency; failing that, with one that they show."""
    zone, freq = document["zone"], None
    with suppress(*REFUSALS):  # pandas cannot read every name that it gives
        freq = read_frequency(document["freq"])
    readings = iter([index])
    if zone is not None:
        readings = zones.readings(index.tz_localize("UTC"), zone, freq is not None)
    index = next(readings)
    if freq is not None:
        for one in chain([index], filter(_has_one_time_of_day, readings)):
            if (found := with_frequency(one, freq)) is not None:
                return found
    calendar = calendars.filled(index) if len(index) > 1 else None
    return index if calendar is None or len(calendar) > len(index) else calendar


def _has_one_time_of_day(index: pd.DatetimeIndex) -> bool:
    """Whether the days' first rows share their local time, as they do in the right zone."""
    local = index.tz_localize(None)
    first = local[~local.normalize().duplicated()][1:]
    return (first - first.normalize()).nunique() <= 1
