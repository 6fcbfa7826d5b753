"""FRED-MD and FRED-QD files."""

import os

import numpy as np
import pandas as pd

from varma._errors import DataError
from varma.data import dates
from varma.data.differencing import CODES, transformed
from varma.data.sample import as_sample


def read_fred(path: str | os.PathLike[str], transform: bool = True) -> pd.DataFrame:
    """Read a FRED-MD or FRED-QD file as the St. Louis Fed publishes it.

    Parameters
    ----------
    path
        The CSV file.
    transform
        Apply the file's codes: 1 level, 2 and 3 first and second difference, 4 log, 5 and 6 first
        and second difference of the log, 7 difference of the growth rate.

    Returns
    -------
    DataFrame
        One column per series, on a monthly or quarterly PeriodIndex. Rows lost to differencing
        stay, as NaN. ``attrs["codes"]`` maps each series to its code.
    """
    try:
        cells = pd.read_csv(path, dtype=str, index_col=0, encoding="utf-8-sig").dropna(how="all")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise DataError(f"{path} is not a FRED-MD or FRED-QD file: {error}") from None
    keys = cells.index.astype(str).str.strip(": ").str.lower()
    if "transform" not in keys:
        raise DataError(
            f"{path} has no row of transformation codes, so it is not a FRED-MD or FRED-QD file."
        )
    codes = {name: _code(name, text) for name, text in cells[keys == "transform"].iloc[0].items()}
    cells = cells[~keys.isin(["transform", "factors"])]
    try:
        frame = cells.astype(float)
        months = pd.to_datetime(cells.index, format="%m/%d/%Y").to_period("M")
    except ValueError as error:
        raise DataError(f"{path} holds a value or date that cannot be read: {error}") from None
    quarterly = len(months) > 1 and not (np.diff(months.asi8) % 3).any()
    frame.index = (months.asfreq("Q") if quarterly else months).rename("date")
    frame = frame.reindex(dates.complete(frame.index, str(path)))
    if transform:
        levels = as_sample(frame, str(path))
        frame = levels.frame(transformed(levels, list(codes.values())))
    frame.attrs["codes"] = codes
    return frame


def _code(name: str, text: str) -> int:
    code = pd.to_numeric(text, errors="coerce")
    if code not in CODES:
        raise DataError(f"Series {name!r} has the transformation code {text!r}; codes are 1 to 7.")
    return int(code)
