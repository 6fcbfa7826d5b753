"""Convert a user's data to a float matrix with names and dates, and check that it is usable."""

import datetime
import numbers
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf, dtrtri

from varma._checks import floats, frozen, listing
from varma._errors import ArgumentTypeError, DataError
from varma._types import Array, Mask
from varma.data import dates
from varma.data.calendars import FIRST_YEAR, LAST_YEAR
from varma.data.dates import DATED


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
        """Refuse missing values, naming the first. `needed_by` names the method in the message."""
        if np.isnan(self.values).any():
            missing = np.argwhere(np.isnan(self.values))
            raise DataError(
                f"{needed_by} needs complete data, but {len(missing)} values are missing, the "
                f"first in {self.place(*missing[0])}. Cut the sample to a span without gaps, or "
                "use the exact likelihood, which takes gaps: varma.fit with method='exact'."
            )


def as_sample(
    y: Any, name: str = "y", series: int | None = None, *, regular: bool = True
) -> Sample:
    """Check and convert a frame, Series, array or nested lists of shape (time, series).

    `series` is the required number of columns. With `regular`, dates that the index skips become
    rows of NaN. Otherwise the dates stay as given, for rows that will be matched to other data.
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
        as_missing = "" if name == "exog" else ", or set it to NaN to mark it as missing"
        raise DataError(
            f"{name} is infinite in {sample.place(*np.argwhere(np.isinf(sample.values))[0])}. "
            f"Correct the value (a log of zero?){as_missing}."
        )
    frozen(sample.values)
    return sample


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

    def is_numeric(column: pd.Series) -> bool:
        if column.dtype.kind != "O":
            return column.dtype.kind in "biuf"
        return all(isinstance(value, numbers.Real | Decimal) for value in column.dropna())

    if text := [label for label, column in frame.items() if not is_numeric(column)]:
        dates.require_order(index, name)  # a panel with a column of names gets this better message
        raise DataError(
            f"{name} has columns that are not numbers: {listing(text)}. Drop them, convert them "
            "with pandas.to_numeric, or make a date column the index with set_index."
        )
    if any(dtype.kind == "O" for dtype in frame.dtypes):
        frame = frame.apply(pd.to_numeric)
    return frame.to_numpy(dtype=float, na_value=np.nan)


def as_frame(y: Any) -> pd.DataFrame | None:
    """Convert data with named series to a DataFrame, else None. A dict of numbers is one row."""
    if isinstance(y, pd.DataFrame):
        return y
    if isinstance(y, pd.Series):
        return y.to_frame("y1" if y.name is None else y.name)
    if isinstance(y, Mapping):
        is_row = all(value is None or pd.api.types.is_scalar(value) for value in y.values())
        try:
            return pd.DataFrame([dict(y)] if is_row else dict(y))
        except ValueError:
            raise DataError("The series in a dict must be columns of the same length.") from None
    library = type(y).__module__.partition(".")[0]
    if library == "polars":
        y = y.collect() if hasattr(y, "collect") else y
        columns = y.get_columns() if hasattr(y, "get_columns") else [y]
        return _with_date_index(pd.DataFrame({c.name or "y1": _from_polars(c) for c in columns}))
    if library == "pyarrow" and hasattr(y, "column_names"):
        return _with_date_index(y.to_pandas(date_as_object=False))
    return None


def _from_polars(column: Any) -> Any:
    """Convert a Polars column, and restore the time zone that NumPy drops."""
    values = column.to_numpy()
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
    return values


def _with_date_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Make the only column of dates the index, for libraries whose tables have no index."""
    types = frame.dtypes.items()
    dated = [name for name, t in types if t.kind == "M" or isinstance(t, pd.PeriodDtype)]
    is_numbered = frame.index.dtype.kind in "iu"
    return frame.set_index(dated[0]) if len(dated) == 1 and is_numbered else frame


def is_categorical(dtype: Any) -> bool:
    """Tell whether a pandas or Arrow type is categorical, even if its labels are numbers."""
    arrow = getattr(dtype, "pyarrow_dtype", dtype)
    return isinstance(dtype, pd.CategoricalDtype) or hasattr(arrow, "index_type")


def counted_rows(y: Array, skip: int) -> Mask:
    """Mark the rows after the first `skip` in which any series is observed."""
    counted = np.isnan(y) @ np.ones(y.shape[1]) < y.shape[1]
    counted[:skip] = False
    return counted


def default_names(m: int, stem: str = "y") -> tuple[str, ...]:
    """Return y1, ..., ym as names for unnamed series."""
    return tuple(f"{stem}{i + 1}" for i in range(m))


def require_rows(
    sample: Sample, needed: int, model: str, lower: str = "the order", lost: int = 0
) -> None:
    """Refuse a sample or series with fewer observed rows than `model`, such as "a VAR", needs.

    `lower` names what the user can lower, if anything. The transform took `lost` rows of y.
    """
    rows, m = sample.values.shape
    if rows < needed:
        hint = " Data have the shape (time, series): transpose them." if m > 3 * rows else ""
        remedy = f"Lower {lower} or add data." if lower else "Add data."
        raise DataError(
            f"y has {rows + lost} rows, but {model} in {m} series needs at least {needed + lost}. "
            f"{remedy}{hint}"
        )
    observed = rows - np.isnan(sample.values).sum(axis=0)
    if observed.min() < needed:
        values = "values after its transform" if lost else "observed values"
        remedy = f"Drop it, lower {lower} or add data." if lower else "Drop it or add data."
        raise DataError(
            f"Series {sample.names[observed.argmin()]!r} has {observed.min()} {values}, but "
            f"{model} in {m} series needs at least {needed}. {remedy}"
        )


def require_variation(sample: Sample, collinear: bool = False) -> None:
    """Refuse constant series, extreme scales and, unless `collinear` allows it, collinearity."""
    series = np.ascontiguousarray(sample.values.T)
    high, low = np.fmax.reduce(series, axis=1), np.fmin.reduce(series, axis=1)
    size = np.maximum(abs(high), abs(low))
    flat = ~(high - low > 1e-14 * size)  # a judgement: some dozens of rounding errors
    if flat.any():
        names = [name for name, bad in zip(sample.names, flat, strict=True) if bad]
        raise DataError(f"These series are constant or empty: {listing(names)}. Drop them.")
    # Floats end near 1e308, so these limits leave room for sums of squares.
    extreme = np.flatnonzero((size > 1e140) | (high - low < 1e-140))
    if len(extreme):
        raise DataError(
            f"Series {sample.names[extreme[0]]!r} is of the size {size[extreme[0]]:.0e}, so its "
            "variance cannot be held in a float. Rescale it."
        )
    complete = series.compress(~np.isnan(series).any(axis=0), axis=1)
    if not collinear and complete.shape[1] > len(complete) + 1 > 2:
        centred = complete.T - complete.sum(axis=1) / complete.shape[1]
        names = [sample.names[i] for i in dependent_columns(centred)]
        if len(names) > 1:
            raise DataError(
                f"These series are collinear: {listing(names)}. One is a linear function of the "
                "others, so their covariance is singular. Drop one."
            )


# Columns of unit length are collinear if their smallest singular value is below this. A judgement:
# their covariance squares the value, which is then close to the rounding error of a float.
_COLLINEAR = 1e-7


def dependent_columns(x: Array) -> list[int]:
    """Return the columns of x that take part in one exact linear relation, or an empty list."""
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    if not norms.all():
        return [int(norms.argmin())]
    # The cross products show at a fraction of the cost that most data are far from any relation:
    # the sum bounds the inverse of the least singular value, and 1e4 is well within their accuracy.
    factor, failed = dpotrf(x.T @ x / norms / norms[:, None])
    if not failed and abs(dtrtri(factor)[0]).sum() < 1e4:
        return []
    triangle = np.linalg.qr(x / norms, mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    if len(singular) == x.shape[1] and singular[-1] > _COLLINEAR:
        return []
    return np.flatnonzero(abs(directions[-1]) > 1e-5).tolist()  # a judgement: less is rounding


_ISO_DATE = r"\d{4}-\d\d-\d\d([ T][\d:.]+(Z|[+-]\d\d:?\d\d)?)?"
_ISO_PERIODS = ((r"\d{4}-\d\d", "M"), (r"\d{4}-?Q[1-4]", "Q"), (r"[12]\d{3}", "Y"))
# A level of a MultiIndex is part of a date if it has such a name, or labels such as Q1 and Jan.
_TIME_NAME = re.compile(
    r"(year|yr|half|semest|season|quart|qtr|trimest|mon|mois|mes|week|day|hour|minute|period).*"
    r"|[yqmwdh]|yyyy|mm|dd",
    re.IGNORECASE,
)
_PART_OF_YEAR = r"[QMHSTW]\d\d?|(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]*"


def plain_index(index: pd.Index, name: str = "y") -> pd.Index:
    """Convert dates of any type to a DatetimeIndex or a PeriodIndex, and refuse a panel.

    Text counts as dates if it can only be ISO dates, months, quarters or years.
    """
    if isinstance(index, DATED | pd.RangeIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        return _time_index(index, name)
    if index.dtype.kind == "M" and not is_categorical(index.dtype):
        return pd.DatetimeIndex(index)
    is_nullable = index.dtype.kind in "iuf" and pd.api.types.is_extension_array_dtype(index.dtype)
    if is_nullable or isinstance(index.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        labels = [None if label is pd.NA else label for label in index.tolist()]
        index = pd.Index(labels, name=index.name, tupleize_cols=False)
    if index.dtype.kind != "O" or isinstance(index, pd.PeriodIndex):
        return index
    if len({label.freqstr for label in index if isinstance(label, pd.Period)}) > 1:
        raise DataError(
            "The index mixes periods of several frequencies, such as months and quarters. Join the "
            "frames with varma.join_frequencies, and name the coarser series in the aggregate= of "
            "varma.fit."
        )
    try:
        return _parse_dates(index)
    except ValueError:
        return index


def _parse_dates(index: pd.Index) -> pd.Index:
    """Convert Python objects or text to dates if all of them are dates; else return the index."""
    known = index.dropna()
    if known.empty:
        return index
    if all(isinstance(label, pd.Period) for label in known):
        return pd.PeriodIndex(index)
    text = known.astype(str)
    are_dates = all(isinstance(label, datetime.date) for label in known)
    if are_dates or text.str.fullmatch(_ISO_DATE).all():
        return _parse_timestamps(index)
    for pattern, freq in _ISO_PERIODS:
        if text.str.fullmatch(pattern).all():
            return pd.PeriodIndex(index.astype(str).where(index.notna()), freq=freq)
    return index


def _parse_timestamps(index: pd.Index) -> pd.DatetimeIndex:
    """Parse timestamps. With mixed UTC offsets, daily data keep local time and others take UTC."""
    stamps = [pd.NaT if pd.isna(label) else pd.Timestamp(label) for label in index]
    if len({str(stamp.tzinfo) for stamp in stamps if stamp is not pd.NaT}) == 1:
        return pd.DatetimeIndex(stamps, name=index.name)
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps], name=index.name)
    if local.normalize().is_unique:
        return local
    return pd.DatetimeIndex(pd.to_datetime(stamps, utc=True), name=index.name)


def _time_index(index: pd.MultiIndex, name: str) -> pd.Index:
    """Return a MultiIndex's level of dates, or all if they are parts of a date. Refuse a panel."""
    levels = [plain_index(index.get_level_values(i), name) for i in range(index.nlevels)]
    # These lists hold positions in `levels`.
    varying = [i for i, level in enumerate(levels) if level.nunique() > 1]
    dated = [i for i in varying or range(len(levels)) if isinstance(levels[i], DATED)]
    times = [i for i in varying if i in dated or _is_years(levels[i])]
    if len(varying) == 1 and times:
        return levels[varying[0]]
    unique = [levels[i] for i in dated if levels[i].is_unique]
    after_years = False
    for i in varying:
        level = levels[i]
        # If two levels of dates both repeat, the first labels a panel's units, such as vintages.
        is_time = i in (times if unique else times[-1:])
        is_part = i not in dated and (
            _TIME_NAME.fullmatch(str(level.name)) or (after_years and _is_part_of_year(level))
        )
        if not (is_time or is_part or len(varying) == 1):
            key, first = i if level.name is None else level.name, level[:1].tolist()[0]
            raise DataError(
                f"{name} is a panel: level {key!r} of its index has {level.nunique()} units, whose "
                f"rows would be taken as one series. Choose one with .xs({first!r}, "
                f"level={key!r}), or give each its own columns with .unstack({key!r})."
            )
        after_years = after_years or _is_years(level)
    return unique[0] if unique else index


def _is_years(level: pd.Index) -> bool:
    if isinstance(level, pd.PeriodIndex):
        return bool(level.freqstr.startswith("Y"))
    return level.dtype.kind in "iuf" and bool(FIRST_YEAR <= level.min() <= level.max() <= LAST_YEAR)


def _is_part_of_year(level: pd.Index) -> bool:
    """Tell whether labels may divide a year. Numbers with a name may be a panel's units instead."""
    if level.dtype.kind in "iuf":
        return level.name is None and level.max() <= 366
    return bool(level.astype(str).str.upper().str.fullmatch(_PART_OF_YEAR).all())
