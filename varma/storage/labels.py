"""Convert names and indexes to JSON values and arrays for a saved fit, and back."""

import datetime
from collections.abc import Hashable
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from varma.data import calendars, dates
from varma.storage import zones
from varma.storage.frequencies import (
    FREQUENCY_ERRORS,
    read_frequency,
    with_frequency,
    write_frequency,
)


def write_label(label: Any) -> Any:
    """Return a label as a JSON value.

    Text, numbers, dates and tuples can be restored, dates as timestamps. Any other label becomes
    its text.
    """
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
        "zone": zones.write_zone(index),
        "freq": write_frequency(index.freq),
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
    return (
        _restore_zone_and_frequency(index, document)
        if isinstance(index, pd.DatetimeIndex)
        else index
    )


def _restore_zone_and_frequency(index: pd.DatetimeIndex, document: dict[str, Any]) -> pd.Index:
    """Return timestamps in their saved zone and with their saved frequency.

    If they do not follow that frequency, one is inferred from the dates where possible.
    """
    zone, freq = document["zone"], None
    with suppress(*FREQUENCY_ERRORS):  # pandas cannot read every name that it gives
        freq = read_frequency(document["freq"])
    in_zones = iter([index])
    if zone is not None:
        in_zones = zones.in_candidate_zones(index.tz_localize("UTC"), zone, freq is not None)
    index = next(in_zones)
    if freq is not None:
        for candidate in chain([index], filter(_has_one_time_of_day, in_zones)):
            if (regular := with_frequency(candidate, freq)) is not None:
                return regular
    calendar = calendars.calendar_with_holidays(index) if len(index) > 1 else None
    return index if calendar is None or len(calendar) > len(index) else calendar


def _has_one_time_of_day(index: pd.DatetimeIndex) -> bool:
    """Return whether each day after the first starts at one local time, as in the right zone."""
    local = index.tz_localize(None)
    first = local[~local.normalize().duplicated()][1:]
    return (first - first.normalize()).nunique() <= 1
