"""Find the header, the dates and the numbers in a file's rows of cells."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning, warn
from varma.data import dates, datetext, spelling
from varma.data.block import DATE_NAME, Block, find_block
from varma.data.cells import Cells, Stored, read_cells

_PLAIN = re.compile(r"[-+.0-9eE]*")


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
        name: column for name, column in columns.items() if _mostly(spelling.is_number, column)
    }
    decimal = decimal or _decimal_mark(
        numeric.values(), cells.separator, next(iter(columns.values()))
    )
    index = (
        datetext.from_tag(cells.start, len(block.lines))
        if cells.start
        else _take_dates(columns, block, dayfirst)
    )
    if not any(name in numeric for name in columns):
        raise DataError("it has no column of numbers. Check sep=, and that numbers carry no units.")
    values = {
        name: _numbers(name, column, block.lines, decimal)
        if name in numeric or _has_digits(column)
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
    unnamed = [name for name in frame if name in block.unnamed]
    return frame.sort_index().rename(
        columns={name: f"y{list(frame).index(name) + 1}" for name in unnamed}
    )


def _mostly(test: Any, column: list[str]) -> bool:
    """Of a sample of the cells that are not empty; true of an empty column."""
    filled = [cell for cell in column if cell]
    sample = filled[:: max(1, len(filled) // 20)]
    return 2 * sum(map(test, sample)) >= len(sample)


def _has_digits(column: list[str]) -> bool:
    """Numbers with a unit or a footnote mark must be refused, not kept as text."""
    return _mostly(
        lambda cell: bool(re.match(r"\W{0,2}\d", cell)) and not spelling.is_date(cell), column
    )


def _decimal_mark(columns: Iterable[list[str]], separator: str, first: list[str]) -> str:
    """A cell that only one mark can read decides. The first column, maybe dates, is asked last."""
    doubtful = ""
    for column in sorted(columns, key=lambda column: column is first):
        for cell in column:
            if not isinstance(cell, Stored) and ("." in cell or "," in cell):
                marks = [mark for mark, number in spelling.NUMBER.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                doubtful = cell if marks and ("," in cell or separator == ";") else doubtful
    if doubtful:
        raise DataError(
            f"in {doubtful!r} the mark may be decimal or group thousands. Pass decimal='.' or ','."
        )
    return "."


def _numbers(name: str, column: list[str], lines: list[int], decimal: str) -> np.ndarray:
    if decimal == "." and _PLAIN.fullmatch("".join(column)):
        with suppress(ValueError):  # the usual column, several times faster than the loop below
            return np.array([float(cell or "nan") for cell in column])
    values, number = np.full(len(column), np.nan), spelling.NUMBER[decimal]
    for row, cell in enumerate(column):
        if isinstance(cell, Stored):
            values[row] = float(cell)
        elif number.fullmatch(cell):
            values[row] = spelling.to_float(cell, decimal)
        elif cell:
            raise DataError(
                f"line {lines[row]} has {cell!r} in the column {name!r}, which is no number "
                f"with the decimal mark {decimal!r}. Correct it, or pass missing={cell!r} if it "
                "marks a gap."
            )
    return values


def _take_dates(
    columns: dict[str, list[str]], block: Block, dayfirst: bool | None
) -> pd.Index | None:
    """Remove the columns that date the rows, or only number them, and return the dates."""
    names = list(columns)
    if (
        len(names) > 1
        and names[0] in block.unnamed
        and block.has_header
        and _counts_rows(columns[names[0]])
    ):
        del columns[names.pop(0)]
    named = [name for name in names if DATE_NAME.fullmatch(name)]
    written = [
        name for name in names if any(columns[name]) and _mostly(spelling.is_date, columns[name])
    ]
    for name in dict.fromkeys(
        [*(n for n in names if n in written and _mostly(_has_year, columns[n])), *named, names[0]]
    ):
        column, rest = columns[name], names[names.index(name) + 1 :]
        if name in written and _mostly(_has_year, column):
            for line, cell in zip(block.lines, column, strict=True):
                if not spelling.is_date(cell):
                    raise DataError(f"line {line} has {cell!r} in the place of a date. Correct it.")
            return datetext.from_text(columns.pop(name), dayfirst)
        if (index := _year_and_part(columns, name, [*rest[:1], *named], dayfirst)) is not None:
            return index
        values = np.array(
            [
                float(c.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d*)?", c) else np.nan
                for c in column
            ]
        )
        if len(names) > 1 and (index := datetext.from_numbers(values, name in named)) is not None:
            del columns[name]
            return index
    if named and named[0] == names[0] and len(names) > 1:
        if not _counts_rows(columns[names[0]]):
            raise DataError(
                f"the column {names[0]!r} holds no regular dates, but begins "
                f"{check.listing(columns[names[0]][:3])}. Write them like 1960-01 or 1960Q1, or "
                "rename it."
            )
        del columns[names[0]]
    return None


def _has_year(cell: str) -> bool:
    return len(re.findall(r"\d", cell)) >= 2 and not re.fullmatch(r"[mM]\d\d", cell)


def _counts_rows(column: list[str]) -> bool:
    return (
        all(re.fullmatch(r"\d{1,9}", cell) for cell in column)
        and int(column[0]) <= 1
        and set(np.diff(list(map(int, column)))) <= {1}
    )


def _year_and_part(
    columns: dict[str, list[str]], name: str, others: list[str], dayfirst: bool | None
) -> pd.Index | None:
    """A column of years that repeat, or are written once each, and one of months or quarters."""
    years = (
        pd.Series([re.sub(r"[.,]0*$", "", cell) or None for cell in columns[name]])
        .ffill()
        .fillna("")
        .tolist()
    )
    if not all(re.fullmatch(r"[12]\d{3}", year) for year in years) or len(set(years)) == len(years):
        return None
    for other in others:
        parts = [re.sub(r"[.,]0*$", "", cell) for cell in columns[other]]
        if other != name and all(
            re.fullmatch(r"0?[1-9]|1[0-2]", part)
            or (spelling.is_date(part) and not _has_year(part))
            for part in parts
        ):
            quarters = bool(re.match(r"q|trim", other, re.IGNORECASE)) and max(parts) <= "4"
            cells = [
                f"{year} {'Q' * quarters}{part}" for year, part in zip(years, parts, strict=True)
            ]
            day = next((key for key in columns if key.lower() in ("day", "tag", "jour")), None)
            if day is not None:
                cells = [
                    f"{cell} {number}" for cell, number in zip(cells, columns.pop(day), strict=True)
                ]
            del columns[name], columns[other]
            return datetext.from_text(cells, dayfirst)
    return None
