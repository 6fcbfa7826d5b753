"""Read the paths on which a forecast is conditioned, and find the rows that their dates name."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError, DateWarning, warn
from varma._types import Array, Indices
from varma.data import dates
from varma.data.sample import as_frame, plain_index


def as_paths(given: Any, names: Sequence[Hashable], steps: int) -> list[tuple[Hashable, Any]]:
    """Return (series name, path) pairs from a frame, a Series, an array or a dict."""
    if isinstance(given, pd.Series):
        return [(given.name if len(names) > 1 else names[0], given)]
    if not isinstance(given, Mapping):
        frame = as_frame(given)
        given = _columns_by_name(given, names, steps) if frame is None else frame
    return list(given.items())


def as_path(name: Hashable, path: Any) -> tuple[Array, pd.Index | None]:
    """Return a path's values (a number or a vector, NaN where free) and its dates, if any."""
    path = pd.Series(path) if isinstance(path, Mapping) else path
    values = check.floats(f"The path of {name!r}", path, finite=False, error=DataError)
    if values.ndim > 1 or np.isinf(values).any():
        raise DataError(f"The path of {name!r} must be finite numbers, one for each date.")
    if not isinstance(path, pd.Series) or dates.is_positional(path.index):
        return values, None
    labels = path.index
    return values, plain_index(labels, "given") if isinstance(labels, pd.MultiIndex) else labels


def dated_rows(
    name: Hashable, values: Array, labels: pd.Index, index: pd.Index
) -> list[tuple[Indices, float]]:
    """Pair each value of a path with the rows of the index that its date names, possibly none.

    Monthly values that fill a row of quarterly or annual data are replaced by their mean.
    """
    period = (labels.freqstr or "").lstrip("B")[:1] if isinstance(labels, pd.DatetimeIndex) else ""
    is_quarterly = isinstance(labels, pd.DatetimeIndex) and dates.per_year(labels) == 4
    if period in ("Q", "Y") and dates.per_year(index) > (4 if period == "Q" else 1):
        labels = dates.periods_of(labels, period)
    elif is_quarterly and labels.is_quarter_start.all() and dates.per_year(index) == 12:
        warn(
            f"The path of {name!r} has the first days of quarters, which hold those months alone. "
            "To hold the quarters' means, pass path.to_period('Q'); for months, to_period('M').",
            DateWarning,
        )
    by_rows: dict[tuple[int, ...], list[float]] = {}
    for date, value in zip(labels, values, strict=True):
        if not np.isnan(value):
            by_rows.setdefault(tuple(_scenario_rows(index, date)), []).append(value)
    labels = plain_index(labels) if labels.inferred_type == "string" else labels
    per_row = dates.per_year(labels) / (dates.per_year(index) or dates.is_annual(index) or np.inf)
    for rows, parts in by_rows.items():
        if rows and len(parts) not in (1, per_row):
            raise DataError(
                f"The path of {name!r} has several values for {dates.label(index[rows[0]])}, but "
                "they do not fill it. Give one for each step, at the frequency of the data."
            )
    return [(np.array(rows, np.intp), float(np.mean(parts))) for rows, parts in by_rows.items()]


def _columns_by_name(given: Any, names: Sequence[Hashable], steps: int) -> dict[Hashable, Array]:
    """Split a (steps, m) array into a path for each series."""
    values = check.floats("given", given, finite=False, error=DataError)
    if values.shape[1:] != (len(names),) and not (values.ndim == 1 == len(names)):
        raise DataError(f"given has the shape {values.shape}, but must be {(steps, len(names))}.")
    return dict(zip(names, values.reshape(len(values), -1).T, strict=True))


def _scenario_rows(index: pd.Index, date: Any) -> Indices:
    """Return the rows that a date names, or else the row from which a holiday has moved it."""
    if isinstance(index, dates.DATED) and isinstance(date, int | np.integer):
        date = str(date)  # a year
    rows = dates.rows_of(index, date)
    if not len(rows):
        rows = dates.positions(index, plain_index(pd.Index([date])))
    return rows[rows >= 0]
