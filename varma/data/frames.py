"""Convert pandas, Polars and Arrow tables to a DataFrame with a plain pandas index."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from varma._errors import DataError
from varma.data.dates import DATED
from varma.data.periods import FIRST_YEAR, LAST_YEAR

_ISO_DATE = r"\d{4}-\d\d-\d\d([ T][\d:.]+(Z|[+-]\d\d:?\d\d)?)?"
_ISO_PERIODS = ((r"\d{4}-\d\d", "M"), (r"\d{4}-?Q[1-4]", "Q"), (r"[12]\d{3}", "Y"))
# A level of a MultiIndex is part of a date if it has such a name, or labels such as Q1 and Jan.
_TIME_NAME = re.compile(
    r"(year|yr|half|semest|season|quart|qtr|trimest|mon|mois|mes|week|day|hour|minute|period).*"
    r"|[yqmwdh]|yyyy|mm|dd",
    re.IGNORECASE,
)
_PART_OF_YEAR = r"[QMHSTW]\d\d?|(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]*"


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
    dated = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
    ]
    is_numbered = frame.index.dtype.kind in "iu"
    return frame.set_index(dated[0]) if len(dated) == 1 and is_numbered else frame


def is_categorical(dtype: Any) -> bool:
    """Tell whether a pandas or Arrow type is categorical, even if its labels are numbers."""
    arrow = getattr(dtype, "pyarrow_dtype", dtype)
    return isinstance(dtype, pd.CategoricalDtype) or hasattr(arrow, "index_type")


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
    if isinstance(index.dtype, pd.ArrowDtype | pd.CategoricalDtype) or (
        index.dtype.kind in "iuf" and pd.api.types.is_extension_array_dtype(index.dtype)
    ):
        labels = [None if label is pd.NA else label for label in index.tolist()]
        index = pd.Index(labels, name=index.name, tupleize_cols=False)
    if index.dtype.kind != "O" or isinstance(index, pd.PeriodIndex):
        return index
    if len({label.freqstr for label in index if isinstance(label, pd.Period)}) > 1:
        raise DataError(
            "The index mixes periods of several frequencies, such as months and quarters. Join the "
            "frames with varma.join_frequencies, and name the coarser series in aggregate=."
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
    if (
        all(isinstance(date, datetime.date) for date in known)
        or text.str.fullmatch(_ISO_DATE).all()
    ):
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
    """Return the level of dates, or all levels if they are parts of a date. Refuse a panel."""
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
                f"rows would be taken as one series. Choose one with {name}.xs({first!r}, "
                f"level={key!r}), or give each its own columns with {name}.unstack({key!r})."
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
