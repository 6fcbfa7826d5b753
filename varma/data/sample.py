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

__all__ = ["Sample", "as_frame", "as_sample", "counted_rows", "default_names"]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of numbers on a regular calendar. NaN is a missing value."""

    values: Array
    names: tuple[Hashable, ...]
    index: pd.Index
    given: Mask | None = None  # the rows that the user's index had, if it lacked some

    def frame(self, values: Array, index: pd.Index | None = None) -> pd.DataFrame:
        """Label a copy of other values like these."""
        index = self.index if index is None else index
        # Before pandas 3 a frame shares its index, whose name can be changed in place.
        return pd.DataFrame(values, index=index.copy(), columns=list(self.names), copy=True)

    def place(self, row: int, column: int) -> str:
        """Name one value for a message."""
        return f"series {self.names[column]!r} at {dates.label(self.index[row])}"

    def require_complete(self, needed_by: str) -> None:
        """Refuse gaps, naming the first."""
        if np.isnan(self.values).any():
            gaps = np.argwhere(np.isnan(self.values))
            raise DataError(
                f"{needed_by} needs complete data, but {len(gaps)} values are missing, the first "
                f"in {self.place(*gaps[0])}. Cut the sample to complete dates, or use the exact "
                "likelihood, which takes gaps: varma.fit with method='exact'."
            )


def as_sample(
    y: Any, name: str = "y", series: int | None = None, *, regular: bool = True
) -> Sample:
    """Check a frame, Series, array or nested lists of shape (time, series).

    Rows that go on the calendar of other data need not be `regular`: their dates stay as given.
    """
    if y is None or isinstance(y, str | bytes | os.PathLike):
        raise ArgumentTypeError(
            f"{name} must be a DataFrame, a Series, an array or lists of numbers, not {y!r}. "
            "Read a file into a DataFrame first."
        )
    frame = as_frame(y)
    sample = _from_array(y, name) if frame is None else _from_frame(frame, name, regular)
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
    """The rows after the first `skip` in which anything is observed."""
    missing = np.isnan(y)
    counted = np.ones(len(y), dtype=bool)
    if missing.any():
        counted &= ~missing.all(axis=1)
    counted[:skip] = False
    return counted


def default_names(m: int, stem: str = "y") -> tuple[str, ...]:
    """Names for series that come without any."""
    return tuple(f"{stem}{i + 1}" for i in range(m))


def _from_array(y: Any, name: str) -> Sample:
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(float), np.nan)
    values = floats(name, y, finite=False, error=DataError)
    if values.ndim not in (1, 2):
        raise DataError(f"{name} has the shape {values.shape}, but must be (time, series).")
    values = values[:, None] if values.ndim == 1 else values
    stem = "x" if name == "exog" else "y"
    return Sample(values, default_names(values.shape[1], stem), pd.RangeIndex(len(values)))


def _from_frame(frame: pd.DataFrame, name: str, regular: bool) -> Sample:
    index, names = plain_index(frame.index, name).copy(), tuple(frame.columns.tolist())
    if len(set(names)) < len(names):
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"{name} has several columns named {listing(twice)}. Rename or drop them.")
    values = frame.to_numpy()
    if values.dtype.kind not in "biuf":
        values = _numbers(frame, index, name)
    values = np.array(values, dtype=float, order="C")
    if not regular:
        dates.require_order(index, name)
        return Sample(values, names, index)
    calendar = dates.complete(index, name)
    if len(calendar) == len(index):
        return Sample(values, names, calendar)
    given = calendar.isin(index)
    spread = np.full((len(calendar), values.shape[1]), np.nan)
    spread[given] = values
    return Sample(spread, names, calendar, given)


def _numbers(frame: pd.DataFrame, index: pd.Index, name: str) -> Array:
    """From columns of any type."""
    kinds = [dtype.kind for dtype in frame.dtypes]
    text = [
        c for c, kind in zip(frame.columns, kinds, strict=True) if not _is_numeric(frame, c, kind)
    ]
    if text:
        dates.require_order(index, name)  # the text may be the units of a panel
        raise DataError(
            f"{name} has columns that are not numbers: {listing(text)}. Drop them, convert them "
            "with pandas.to_numeric, or make a date column the index with set_index."
        )
    if "O" in kinds:
        frame = frame.apply(pd.to_numeric)
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _is_numeric(frame: pd.DataFrame, column: Hashable, kind: str) -> bool:
    if kind != "O":
        return kind in "biuf"
    return all(isinstance(value, numbers.Real | Decimal) for value in frame[column].dropna())
