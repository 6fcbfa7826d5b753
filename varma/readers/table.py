"""Read a file as a table of time series."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning, warn
from varma.data import dates
from varma.readers import datetext, spelling
from varma.readers.block import Block, find_block
from varma.readers.cells import Cells, read_cells
from varma.readers.datecolumns import take_dates
from varma.readers.numbercolumns import decimal_mark, has_digits, read_numbers


@check.flags
def read_table(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table of time series: CSV, TSV, blank-separated text, JMulTi, Excel or Stata.

    The encoding, separator, decimal mark, header and form of the dates are found from the file.
    Where it is ambiguous, the error names the keyword that settles it.

    Parameters
    ----------
    path, sheet
        The file, and the sheet of a workbook that has several.
    dayfirst
        Whether 01/02/1960 is the first of February.
    decimal, sep, encoding
        ``"."`` or ``","``; the separator, with ``" "`` for blanks; a codec such as ``"cp1250"``.
    missing
        Marks for a missing value, beside the usual ones such as ``.`` and ``NA``.

    Returns
    -------
    DataFrame
        Oldest row first, on a PeriodIndex if the dates are regular. A column of text stays text.
    """
    return parse(path, sheet, dayfirst, decimal, sep, encoding, missing).frame


class Parsed(NamedTuple):
    """The table, and the labelled rows around it, with their cells by column name."""

    frame: pd.DataFrame
    remarks: dict[str, dict[str, str]]


def parse(
    path: Any,
    sheet: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: str | Iterable[str] = (),
) -> Parsed:
    """See `read_table`."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentTypeError(f"path must be the name of a file, not {type(path).__name__}.")
    if decimal is not None:
        check.choice("decimal", decimal, ".,")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ArgumentError(f"sep must be one character, such as ';', not {sep!r}.")
    marks = spelling.MISSING | {
        str(mark).lower() for mark in np.atleast_1d(np.array(missing, dtype=object))
    }
    try:
        cells = read_cells(Path(path).expanduser(), sheet, encoding, sep)
        block = find_block(cells, marks)
        frame = _frame(block, cells, marks, dayfirst, decimal)
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error}") from None
    if cells.guessed_encoding and not all(name.isascii() for name in frame):
        odd = check.listing(name for name in frame if not name.isascii())
        warn(
            f"{os.fspath(path)} is not UTF-8, and was read as Windows-1252. If the names {odd} "
            "look wrong, pass encoding=.",
            VarmaWarning,
        )
    return Parsed(
        frame, {row[0]: dict(zip(block.names, row, strict=False)) for row in block.remarks}
    )


def _frame(
    block: Block, cells: Cells, marks: frozenset[str], dayfirst: bool | None, decimal: str | None
) -> pd.DataFrame:
    columns = {
        name: [c if c.lower() not in marks else "" for c in column]
        for name, column in zip(block.names, block.columns, strict=True)
    }
    numeric = {
        name: column
        for name, column in columns.items()
        if spelling.mostly(spelling.is_number, column)
    }
    decimal = decimal or decimal_mark(
        numeric.values(), cells.separator, next(iter(columns.values()))
    )
    index = (
        datetext.from_tag(cells.start, len(block.lines))
        if cells.start
        else take_dates(columns, block, dayfirst)
    )
    if not any(name in numeric for name in columns):
        raise DataError(
            f"it has no column of numbers; line {block.lines[0]} holds "
            f"{check.listing((column[0] for column in block.columns), 5)}. Check sep=, and that "
            "numbers carry no units."
        )
    values = {
        name: read_numbers(name, column, block.lines, decimal)
        if name in numeric or has_digits(column)
        else column
        for name, column in columns.items()
    }
    frame = pd.DataFrame(values, index if index is None else index.rename("date"))
    if index is not None and not index.is_unique:
        row = int(index.duplicated().argmax())
        raise DataError(
            f"the date {dates.label(index[row])} occurs again on line {block.lines[row]}. The "
            "table must have one row for each date and one column for each series."
        )
    numbered = {name: f"y{i + 1}" for i, name in enumerate(frame) if name in block.unnamed}
    return frame.sort_index().rename(columns=numbered)
