"""Turn what a user passes as data into a float matrix with its names and dates."""

import datetime
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from varma._checks import floats, frozen, listing
from varma._errors import ArgumentTypeError, DataError
from varma._types import Array, Mask
from varma.data import dates


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of numbers on a regular calendar. NaN is a missing value."""

    values: Array
    names: tuple[Hashable, ...]
    index: pd.Index

    def frame(self, values: Array, index: pd.Index | None = None) -> pd.DataFrame:
        """Label a copy of other values like these."""
        index = self.index if index is None else index
        return pd.DataFrame(values, index=index, columns=list(self.names), copy=True)

    def place(self, row: int, column: int) -> str:
        """Name one value for a message."""
        return f"series {self.names[column]!r} at {dates.label(self.index[row])}"

    def require_complete(self, needed_by: str) -> None:
        """Refuse gaps, naming the first."""
        gaps = np.argwhere(np.isnan(self.values))
        if len(gaps):
            raise DataError(
                f"{needed_by} needs complete data, but {len(gaps)} values are missing, the first "
                f"in {self.place(*gaps[0])}. The exact likelihood (method='exact') takes gaps; "
                "otherwise cut the sample to complete rows."
            )


def as_sample(y: Any, name: str = "y", series: int | None = None) -> Sample:
    """Check a DataFrame, Series, polars frame, array or nested lists of shape (time, series)."""
    if y is None or isinstance(y, str | bytes) or hasattr(y, "__fspath__"):
        raise ArgumentTypeError(
            f"{name} must be a DataFrame, a Series, an array or lists of numbers, not {y!r}. "
            "Read a file into a DataFrame first."
        )
    frame = as_frame(y)
    sample = _from_array(y, name) if frame is None else _from_frame(frame, name)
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
    return (np.arange(len(y)) >= skip) & ~np.isnan(y).all(axis=1)


def default_names(m: int, stem: str = "y") -> tuple[str, ...]:
    """Names for series that come without any."""
    return tuple(f"{stem}{i + 1}" for i in range(m))


def as_frame(y: Any) -> pd.DataFrame | None:
    """Whatever has names for its series, as a DataFrame. A dict of numbers is one row."""
    if isinstance(y, pd.DataFrame):
        return y
    if isinstance(y, pd.Series):
        return y.to_frame("y1" if y.name is None else y.name)
    if isinstance(y, Mapping):
        is_row = all(value is None or np.isscalar(value) for value in y.values())
        try:
            return pd.DataFrame([dict(y)] if is_row else dict(y))
        except ValueError:
            raise DataError("The series in a dict must be columns of the same length.") from None
    if type(y).__module__.startswith("polars"):
        y = y.collect() if hasattr(y, "collect") else y
        columns = y.get_columns() if hasattr(y, "get_columns") else [y]
        frame = pd.DataFrame({column.name or "y1": column.to_numpy() for column in columns})
        dated = [name for name in frame if frame[name].dtype.kind == "M"]
        return frame.set_index(dated[0]) if len(dated) == 1 else frame
    return None


def _from_array(y: Any, name: str) -> Sample:
    if np.ma.isMaskedArray(y):
        y = np.ma.filled(y.astype(float), np.nan)
    values = floats(name, y, finite=False, error=DataError)
    if values.ndim not in (1, 2):
        raise DataError(f"{name} has the shape {values.shape}, but must be (time, series).")
    values = values[:, None] if values.ndim == 1 else values
    stem = "x" if name == "exog" else "y"
    return Sample(values, default_names(values.shape[1], stem), pd.RangeIndex(len(values)))


def _from_frame(frame: pd.DataFrame, name: str) -> Sample:
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"{name} has several columns named {listing(twice)}. Rename or drop them.")
    kinds = [dtype.kind for dtype in frame.dtypes]
    text = [
        c for c, kind in zip(frame.columns, kinds, strict=True) if not _is_numeric(frame, c, kind)
    ]
    if text:
        raise DataError(
            f"{name} has columns that are not numbers: {listing(text)}. Drop them, convert them "
            "with pandas.to_numeric, or make a date column the index with set_index."
        )
    if "O" in kinds:
        frame = frame.apply(pd.to_numeric)
    values = np.array(frame.to_numpy(dtype=float, na_value=np.nan), order="C")
    index = _parse_labels(frame.index)
    calendar = dates.complete(index, name)
    if len(calendar) > len(index):
        spread = np.full((len(calendar), values.shape[1]), np.nan)
        spread[calendar.get_indexer(index)] = values
        values = spread
    return Sample(values, tuple(frame.columns), calendar)


def _is_numeric(frame: pd.DataFrame, column: Hashable, kind: str) -> bool:
    if kind != "O":
        return kind in "biuf"
    return all(isinstance(value, numbers.Real | Decimal) for value in frame[column].dropna())


def _parse_labels(index: pd.Index) -> pd.Index:
    """Read date objects, and text that can only be ISO dates, quarters or years, as dates."""
    if index.dtype.kind != "O" or isinstance(index, pd.PeriodIndex | pd.MultiIndex):
        return index
    if len({label.freqstr for label in index if isinstance(label, pd.Period)}) > 1:
        raise DataError(
            "The index mixes periods of several frequencies, such as months and quarters. Join the "
            "frames with varma.join_frequencies, and name the coarser series in aggregate=."
        )
    try:
        if all(isinstance(label, datetime.date) for label in index):
            return pd.DatetimeIndex(index)
        text = index.astype(str)
        if text.str.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:]+)?").all():
            return pd.DatetimeIndex(text)
        for pattern, freq in ((r"\d{4}-\d\d", "M"), (r"\d{4}-?Q[1-4]", "Q"), (r"[12]\d{3}", "Y")):
            if text.str.fullmatch(pattern).all():
                return pd.PeriodIndex(text, freq=freq)
    except ValueError:
        pass
    return index
