"""Read a file as a table of time series.

`cells` gives the file's cells, `layout` finds its tables, `datecolumns` their dates and `reshape`
their series, still as text. `frames` chooses among the series, and only those become numbers.
`plain` takes the usual table of text to the same result in one step.
"""

import itertools
import numbers
from collections.abc import Iterable
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning, warn
from varma._files import File, name_of
from varma.readers import frames, spelling
from varma.readers.cells import Text, cells_of, read_file
from varma.readers.datecolumns import dated_tables
from varma.readers.frames import Frequency
from varma.readers.layout import find_blocks
from varma.readers.numbercolumns import decimal_mark, declared_marks
from varma.readers.plain import read_plain
from varma.readers.reshape import series_of
from varma.readers.sheet import Block, Parsed, Series, Sheet, require_calculated

DecimalMark = Literal[".", ","]
Columns = str | int | Iterable[str | int] | None


@check.flags
def read_table(
    path: File,
    sheet: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: str | Iterable[str] = (),
    columns: Columns = None,
    date: Columns = None,
    frequency: Frequency | None = None,
) -> pd.DataFrame:
    r"""Read time series from CSV, TSV, blank-separated text, JMulTi, Excel, Stata or Parquet.

    The encoding, separator, decimal mark, header and dates are found from the file. The dates may
    run down or across, in wide or long form, or as a grid of years by months. Where the file is
    ambiguous, the error names the cause and the remedy.

    Parameters
    ----------
    path, sheet
        The file's name or a file object, and the sheet of a workbook that has several. A file
        object is read from its position, and stays open.
    dayfirst
        Whether 01/02/1960 is the first of February.
    decimal, sep, encoding
        ``"."`` or ``","``; the separator, with ``" "`` for blanks; a codec such as ``"cp1250"``.
    missing
        Marks for a missing value, beside the usual ones such as ``.`` and ``NA``, and those that
        the file declares.
    columns
        The series to read, by their names or positions in the result. A bad value in another
        series does no harm.
    date
        The column of dates, by name or position; or those of year, month or quarter, and day.
    frequency
        ``"annual"``, ``"quarterly"``, ``"monthly"``, ``"weekly"`` or ``"daily"``: which series to
        read from a file with several frequencies. The default is the finest, with a warning.
        Nothing is aggregated.

    Returns
    -------
    DataFrame
        One column per series and the oldest row first, on a PeriodIndex if the dates are regular.
        In a wide table, a column of text stays text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "gdp.csv")
    ...     _ = path.write_text("date;gdp\n2020Q1;1,5\n2020Q2;2,5\n2020Q3;3,5")
    ...     y = varma.read_table(path)
    >>> y["gdp"].tolist()
    [1.5, 2.5, 3.5]
    """
    reading = (sheet, dayfirst, decimal, sep, encoding, missing)
    return parse(path, *reading, columns=columns, date=date, frequency=frequency).frame


def parse(
    path: Any,
    sheet: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: str | Iterable[str] = (),
    *,
    columns: Columns = None,
    date: Columns = None,
    frequency: str | None = None,
) -> Parsed:
    """See `read_table`."""
    _check_options(decimal, sep, encoding)
    wanted, date_keys = _keys("columns", columns), _keys("date", date)
    if len(date_keys) > 3:
        raise ArgumentError("date takes at most three columns: year, month or quarter, and day.")
    frequency = frames.frequency_named(frequency)
    given = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    try:
        cells = read_file(path, sheet, encoding)
        marks = spelling.MISSING | {str(mark).lower() for mark in given}
        if isinstance(cells, Text):
            is_usual = marks == spelling.MISSING and decimal != "," and not (date_keys or frequency)
            if is_usual and (parsed := read_plain(cells, sep, dayfirst, wanted)):
                return parsed
            cells = cells_of(cells, sep)
        marks |= declared_marks(cells)
        blocks, found = _find_series(cells, marks, dayfirst, date_keys, wanted)
        chosen, notes = frames.choose(found, frequency, wanted)
        decimal = decimal or decimal_mark(_evidence(chosen, blocks, marks), cells.separator)
        frame = frames.assemble(chosen, decimal, marks)
    except DataError as error:
        raise DataError(f"Cannot read {name_of(path)}: {error}") from None
    if cells.guessed_encoding and not all(name.isascii() for name in frame):
        odd = check.listing((name for name in frame if not name.isascii()), 5)
        notes.append(
            f"is not UTF-8, and was read as Windows-1252. If the names {odd} look wrong, pass "
            "encoding=."
        )
    for note in notes:
        warn(f"{name_of(path)} {note}", VarmaWarning)
    return Parsed(frame, blocks[0].remarks)


def _check_options(decimal: Any, sep: Any, encoding: Any) -> None:
    if decimal is not None:
        check.choice("decimal", decimal, get_args(DecimalMark))
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ArgumentError(f"sep must be one character, such as ';', not {sep!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise ArgumentTypeError(f"encoding must be a name such as 'cp1250', not {encoding!r}.")


def _keys(name: str, value: Any) -> list[Any]:
    """One name or position, or several, as a list."""
    if value is None:
        return []
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    keys = np.atleast_1d(value).tolist() if isinstance(value, np.ndarray) else value
    keys = list(keys) if is_several else [value]
    if any(isinstance(key, bool) or not isinstance(key, str | numbers.Integral) for key in keys):
        raise ArgumentTypeError(f"{name} must be names or positions of columns, not {value!r}.")
    if not keys or len(set(keys)) < len(keys):
        raise ArgumentError(f"{name} must name one column or more, each once, not {value!r}.")
    return keys


def _find_series(
    sheet: Sheet, marks: frozenset[str], dayfirst: bool | None, date: list[Any], wanted: list[Any]
) -> tuple[list[Block], list[frames.Found]]:
    names = [key for key in wanted if isinstance(key, str)]
    try:
        blocks = _having(find_blocks(sheet, marks), date)
        found = []
        for block in blocks:
            titles = list(block.columns)
            dating = [titles[check.position("column", key, titles)] for key in date]
            for table in dated_tables(block, sheet, dating, dayfirst):
                found.append(frames.Found(series_of(table, block, marks, names), block.is_beside))
        if all(series.is_text for table in found for series in table.series):
            first = check.listing((cells[0] for cells in blocks[0].columns.values()), 5)
            raise DataError(
                f"it has no column of numbers; {blocks[0].places[0]} holds {first}. Check sep=, "
                "and that numbers carry no units."
            )
        if len(blocks) > 1 and sheet.start:
            raise DataError(f"it has one start date, but another table on {blocks[1].places[0]}.")
    except DataError:
        # Formulas without results in the place of dates or names are the likelier cause.
        for line, row in sheet.rows.items():
            require_calculated(row, itertools.repeat(f"line {line}"))
        raise
    return blocks, found


def _having(blocks: list[Block], date: list[Any]) -> list[Block]:
    """The tables with these columns of dates, which must not date the series of another."""
    names = {key for key in date if isinstance(key, str)}
    return [block for block in blocks if names <= set(block.columns)] or blocks


def _evidence(
    chosen: list[Series], blocks: list[Block], marks: frozenset[str]
) -> Iterable[list[str]]:
    """The columns that may show the decimal mark. A first one, maybe of dates, is asked last."""
    yield from (series.cells for series in chosen if not series.is_text)
    for block in blocks:
        first, *others = block.columns.values()
        yield from (cells for cells in [*others, first] if spelling.holds_numbers(cells, marks))
