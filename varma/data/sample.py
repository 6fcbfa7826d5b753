"""Turn what a user passes as data into a float matrix with its names and dates."""

import numbers
import os
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from varma._checks import floats, frozen, listing
from varma._errors import ArgumentTypeError, DataError
from varma._types import Array, Mask
from varma.data import dates
from varma.data.frames import as_frame, plain_index


@dataclass(frozen=True, eq=False)
class Sample:
    """A (T, m) matrix of observations with its series' names and dates. NaN is a missing value."""

    values: Array
    names: tuple[Hashable, ...]
    index: pd.Index
    given: Mask | None = None  # if absent dates were inserted, marks the rows that the user gave

    def frame(self, values: Array, index: pd.Index | None = None) -> pd.DataFrame:
        """Copy `values` into a DataFrame with this sample's names and, by default, its dates."""
        index = self.index if index is None else index
        # Before pandas 3 a frame shares its index, whose name can be changed in place.
        return pd.DataFrame(values, index=index.copy(), columns=list(self.names), copy=True)

    def place(self, row: int, column: int) -> str:
        """Describe the series and date of one value, for a message."""
        return f"series {self.names[column]!r} at {dates.label(self.index[row])}"

    def require_complete(self, needed_by: str) -> None:
        """Refuse missing values, naming the first."""
        if np.isnan(self.values).any():
            missing = np.argwhere(np.isnan(self.values))
            raise DataError(
                f"{needed_by} needs complete data, but {len(missing)} values are missing, the "
                f"first in {self.place(*missing[0])}. Cut the sample to complete dates, or use the "
                "exact likelihood, which takes gaps: varma.fit with method='exact'."
            )


def as_sample(
    y: Any, name: str = "y", series: int | None = None, *, regular: bool = True
) -> Sample:
    """Check and convert a frame, Series, array or nested lists of shape (time, series).

    With `regular`, dates that the calendar has and the index lacks become rows of NaN. Otherwise
    the dates stay as given, for rows that will be matched to other data.
    """
    if y is None or isinstance(y, str | bytes | os.PathLike):
        raise ArgumentTypeError(
            f"{name} must be a DataFrame, a Series, an array or lists of numbers, not {y!r}. "
            "Read a file into a DataFrame first."
        )
    frame = as_frame(y)
    sample = (
        _sample_from_array(y, name) if frame is None else _sample_from_frame(frame, name, regular)
    )
    rows, m = sample.values.shape
    if rows == 0 or m == 0:
        raise DataError(f"{name} is empty: it has {rows} rows and {m} series.")
    if series is not None and m != series:
        hint = " Transpose it." if rows == series else ""
        raise DataError(
            f"{name} has {m} series, but the model has {series}. "
            f"Data have the shape (time, series).{hint}"
        )
    if np.isinf(sample.values).any():
        raise DataError(
            f"{name} is infinite in {sample.place(*np.argwhere(np.isinf(sample.values))[0])}. "
            "Correct the value (a log of zero?), or set it to NaN to mark it as missing."
        )
    frozen(sample.values)
    return sample


def counted_rows(y: Array, skip: int) -> Mask:
    """Mark the rows after the first `skip` in which any series is observed."""
    counted = np.asarray(~np.isnan(y).all(axis=1))
    counted[:skip] = False
    return counted


def default_names(m: int, stem: str = "y") -> tuple[str, ...]:
    """Return y1, ..., ym as names for unnamed series."""
    return tuple(f"{stem}{i + 1}" for i in range(m))


def _sample_from_array(y: Any, name: str) -> Sample:
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(float), np.nan)
    values = floats(name, y, finite=False, error=DataError)
    if values.ndim not in (1, 2):
        raise DataError(f"{name} has the shape {values.shape}, but must be (time, series).")
    values = values[:, None] if values.ndim == 1 else values
    stem = "x" if name == "exog" else "y"
    return Sample(values, default_names(values.shape[1], stem), pd.RangeIndex(len(values)))


def _sample_from_frame(frame: pd.DataFrame, name: str, regular: bool) -> Sample:
    index, names = plain_index(frame.index, name).copy(), tuple(frame.columns.tolist())
    if len(set(names)) < len(names):
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"{name} has several columns named {listing(twice)}. Rename or drop them.")
    values = frame.to_numpy()
    if values.dtype.kind not in "biuf":
        values = _frame_to_floats(frame, index, name)
    values = np.array(values, dtype=float, order="C")
    if not regular:
        dates.require_order(index, name)
        return Sample(values, names, index)
    calendar = dates.complete(index, name)
    if len(calendar) == len(index):
        return Sample(values, names, calendar)
    given = calendar.isin(index)
    padded = np.full((len(calendar), values.shape[1]), np.nan)
    padded[given] = values
    return Sample(padded, names, calendar, given)


def _frame_to_floats(frame: pd.DataFrame, index: pd.Index, name: str) -> Array:
    """Convert columns of mixed or extension types to floats, and refuse non-numeric columns."""
    text = [label for label, column in frame.items() if not _is_numeric(column)]
    if text:
        dates.require_order(index, name)  # a panel with a column of names gets this better message
        raise DataError(
            f"{name} has columns that are not numbers: {listing(text)}. Drop them, convert them "
            "with pandas.to_numeric, or make a date column the index with set_index."
        )
    if any(dtype.kind == "O" for dtype in frame.dtypes):
        frame = frame.apply(pd.to_numeric)
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    return all(isinstance(value, numbers.Real | Decimal) for value in column.dropna())
