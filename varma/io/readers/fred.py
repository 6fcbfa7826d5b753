"""Read FRED-MD and FRED-QD files, and apply their transformation codes."""

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError, VarmaWarning, warn
from varma._files import File, name_of
from varma.data.differencing import CODES, transformed
from varma.data.sample import as_sample
from varma.io.readers.cells import ParsedFile
from varma.io.readers.table import Columns, DecimalMark, Frequency, MissingMarks, parse_file


@check.flags
def read_fred(
    path: File,
    transform: bool = True,
    *,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: MissingMarks = (),
    columns: Columns = None,
    date: Columns = None,
    frequency: Frequency | None = None,
) -> pd.DataFrame:
    r"""Read a FRED-MD or FRED-QD file as the St. Louis Fed publishes it.

    Parameters
    ----------
    path
        The CSV file, by name or as a file object. A spreadsheet may have saved it again, also as a
        workbook.
    transform
        Apply the file's codes: 1 level, 2 and 3 first and second difference, 4 log, 5 and 6 first
        and second difference of the log, 7 difference of the growth rate. A value that cannot
        be transformed, such as a zero under a log, becomes NaN, with a warning.
    columns
        The series to read, by name or position. The default is all.
    sheet, dayfirst, decimal, sep, encoding, missing, date, frequency
        As for `read_table`. They are needed only if another program has saved the file again.

    Returns
    -------
    DataFrame
        One column per series, on a monthly or quarterly PeriodIndex. Rows lost to differencing
        stay, as NaN. ``attrs["codes"]`` maps each series to its code. With a warning, an added
        column of text is left out, and a series without a code stays in levels.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> lines = ["sasdate,UNRATE", "Transform:,2", "1/1/2020,3.5", "2/1/2020,4", "3/1/2020,5"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "current.csv")
    ...     _ = path.write_text("\n".join(lines))
    ...     y = varma.read_fred(path, dayfirst=False)
    >>> y["UNRATE"].tolist()
    [nan, 0.5, 1.0]
    """
    options = (sheet, dayfirst, decimal, sep, encoding, missing)
    parsed = parse_file(path, *options, columns=columns, date=date, frequency=frequency)
    frame = parsed.frame.select_dtypes("number")
    codes = transformation_codes(parsed._replace(frame=frame), path)
    if texts := [name for name in parsed.frame if name not in codes]:
        if columns is not None:
            raise DataError(f"{check.listing(texts)} holds text. Leave it out of columns=.")
        warn(f"The columns of text were left out: {check.listing(texts, 10)}.", VarmaWarning)
    if transform:
        levels = as_sample(_mask_untransformable(frame, codes), name_of(path))
        frame = levels.frame(transformed(levels, list(codes.values())))
    frame.attrs["codes"] = codes
    return frame


def _mask_untransformable(levels: pd.DataFrame, codes: dict[str, int]) -> pd.DataFrame:
    """Set values <= 0 under a log, and a growth rate's zero divisors, to NaN in place, and warn."""
    numbers = levels.select_dtypes(float)
    values = numbers.to_numpy()
    operations = np.array([CODES[codes[name]][1] for name in numbers.columns.tolist()], dtype=str)
    is_divisor = (operations == "growth") & (levels.index < levels.index[-1])[:, None]
    invalid = ((operations == "log") & (values <= 0)) | (is_divisor & (values == 0))
    first_masked = []
    for i in np.flatnonzero(invalid.any(axis=0)):
        name = numbers.columns[i]
        first_masked.append(f"{name} in {levels.index[invalid[:, i].argmax()]}")
        levels[name] = levels[name].mask(invalid[:, i])
    if first_masked:
        warn(
            "Values that have no log or growth rate were set to NaN, first for "
            f"{check.listing(first_masked, 10)}. Leave these series out with columns=, or pass "
            "transform=False and choose other codes.",
            VarmaWarning,
        )
    return levels


def transformation_codes(parsed: ParsedFile, path: File) -> dict[str, int]:
    """Return each series' transformation code, from the file's "Transform" row."""
    rows = [
        row
        for row in parsed.remarks  # the header is among them, and may name a series Transformers
        if any(cell != name and cell.lower().startswith("transform") for name, cell in row.items())
    ]
    if not rows or not isinstance(parsed.frame.index, pd.PeriodIndex):
        raise DataError(
            f"{name_of(path)} is not a FRED-MD or FRED-QD file: it lacks their row of "
            "transformation codes, or regular dates. Read other files with varma.read_table."
        )
    texts = {name: rows[0].get(name, "") for name in parsed.frame.columns.tolist()}
    if uncoded := [name for name, text in texts.items() if not text]:
        warn(
            f"{name_of(path)} has no transformation code for {check.listing(uncoded, 10)}, so "
            "those series stay in levels. Write their codes in the file, or leave them out with "
            "columns=.",
            VarmaWarning,
        )
    return {name: _parse_code(name, text) if text else 1 for name, text in texts.items()}


def _parse_code(name: str, text: str) -> int:
    """Return a transformation code, which a spreadsheet may have rewritten as 5.0 or 5,0."""
    is_digit = len(text) == 1 and text in "0123456789"
    code = int(text) if is_digit else pd.to_numeric(text.replace(",", "."), errors="coerce")
    if code not in CODES:
        raise DataError(
            f"Series {name!r} has the transformation code {text!r}; codes are 1 to 7. Correct it, "
            "or leave the series out with columns=."
        )
    return int(code)
