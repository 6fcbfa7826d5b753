"""Read a file as a table of time series.

The general reader splits the file into cells, finds the tables among them, parses their dates and
splits them into series, still as text. It then selects the series that were asked for, and converts
only those to numbers. `read_plain` is a fast path to the same result for the usual text file.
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
from varma.readers.cells import TextFile, read_file, split_cells
from varma.readers.datecolumns import dated_tables
from varma.readers.frames import Frequency
from varma.readers.layout import find_blocks
from varma.readers.numbercolumns import declared_marks, detect_decimal_mark
from varma.readers.plain import read_plain
from varma.readers.reshape import table_series
from varma.readers.sheet import Block, ParsedFile, RawSeries, Sheet, require_calculated

DecimalMark = Literal[".", ","]
Columns = str | int | Iterable[str | int] | None
MissingMarks = str | float | Iterable[str | float]


@check.flags
def read_table(
    path: File,
    sheet: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: MissingMarks = (),
    columns: Columns = None,
    date: Columns = None,
    frequency: Frequency | None = None,
) -> pd.DataFrame:
    r"""Read time series from CSV, TSV, blank-separated text, JMulTi, Excel, Stata or Parquet.

    The encoding, separator, decimal mark, header and dates are detected in the file. The dates may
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
        Marks for a missing value, in addition to the usual ones such as ``.`` and ``NA`` and
        those that the file declares.
    columns
        The series to read, by their names or positions in the result. A bad value in another
        series does no harm.
    date
        The column of dates, by name or position; or those of year, month or quarter, and day.
    frequency
        ``"annual"``, ``"quarterly"``, ``"monthly"``, ``"weekly"`` or ``"daily"``: which series to
        read from a file with several frequencies. The default is the highest, with a warning.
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
    options = (sheet, dayfirst, decimal, sep, encoding, missing)
    return parse_file(path, *options, columns=columns, date=date, frequency=frequency).frame


def parse_file(
    path: File,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: MissingMarks = (),
    *,
    columns: Columns = None,
    date: Columns = None,
    frequency: str | None = None,
) -> ParsedFile:
    """Read a file as `read_table` does, and also return the labelled rows around its data."""
    _check_text_options(decimal, sep, encoding)
    wanted, date_keys = _column_keys("columns", columns), _column_keys("date", date)
    if len(date_keys) > 3:
        raise ArgumentError("date takes at most three columns: year, month or quarter, and day.")
    frequency = frames.frequency_named(frequency)
    given = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    try:
        cells = read_file(path, sheet, encoding)
        na_marks = spelling.MISSING | {str(mark).lower() for mark in given}
        if isinstance(cells, TextFile):
            may_be_plain = (
                na_marks == spelling.MISSING and decimal != "," and not (date_keys or frequency)
            )
            if may_be_plain and (parsed := read_plain(cells, sep, dayfirst, wanted)):
                return parsed
            cells = split_cells(cells, sep)
        na_marks |= declared_marks(cells)
        blocks, tables = _find_series(cells, na_marks, dayfirst, date_keys, wanted)
        chosen, notes = frames.select_series(tables, frequency, wanted)
        decimal = decimal or detect_decimal_mark(
            _decimal_mark_evidence(chosen, blocks, na_marks), cells.separator
        )
        frame = frames.assemble_frame(chosen, decimal, na_marks)
    except DataError as error:
        raise DataError(f"Cannot read {name_of(path)}: {error}") from None
    if cells.guessed_encoding and not all(name.isascii() for name in frame):
        non_ascii = check.listing((name for name in frame if not name.isascii()), 5)
        notes.append(
            f"is not UTF-8, and was read as Windows-1252. If the names {non_ascii} look wrong, "
            "pass encoding=."
        )
    for note in notes:
        warn(f"{name_of(path)} {note}", VarmaWarning)
    return ParsedFile(frame, blocks[0].remarks)


def _check_text_options(decimal: str | None, sep: str | None, encoding: str | None) -> None:
    if decimal is not None:
        check.choice("decimal", decimal, get_args(DecimalMark))
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ArgumentError(f"sep must be one character, such as ';', not {sep!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise ArgumentTypeError(f"encoding must be a name such as 'cp1250', not {encoding!r}.")


def _column_keys(name: str, value: Any) -> list[str | int]:
    """Return the argument `name` as a checked list of column names or positions; [] for None."""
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
    sheet: Sheet,
    na_marks: frozenset[str],
    dayfirst: bool | None,
    date: list[str | int],
    wanted: list[str | int],
) -> tuple[list[Block], list[frames.TableSeries]]:
    """Return the sheet's blocks, and the series of each dated table in them.

    `date` and `wanted` hold the user's date= and columns=.
    """
    names = [key for key in wanted if isinstance(key, str)]
    try:
        blocks = _blocks_with_date_columns(find_blocks(sheet, na_marks), date)
        tables = []
        for block in blocks:
            titles = list(block.columns)
            date_names = [titles[check.position("column", key, titles)] for key in date]
            for table in dated_tables(block, sheet, date_names, dayfirst):
                tables.append(
                    frames.TableSeries(table_series(table, block, na_marks, names), block.is_beside)
                )
        if all(series.is_text for table in tables for series in table.series):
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
    return blocks, tables


def _blocks_with_date_columns(blocks: list[Block], date: list[str | int]) -> list[Block]:
    """Return the blocks that have the columns named in `date`, or all blocks if none has.

    One table's dates must not be applied to the series of another.
    """
    names = {key for key in date if isinstance(key, str)}
    return [block for block in blocks if names <= set(block.columns)] or blocks


def _decimal_mark_evidence(
    chosen: list[RawSeries], blocks: list[Block], na_marks: frozenset[str]
) -> Iterable[list[str]]:
    """Yield the columns from which to detect the decimal mark, the chosen series first.

    The first column of each block comes last, since it may hold dates such as 1960.1.
    """
    yield from (series.cells for series in chosen if not series.is_text)
    for block in blocks:
        first, *others = block.columns.values()
        yield from (cells for cells in [*others, first] if spelling.holds_numbers(cells, na_marks))
