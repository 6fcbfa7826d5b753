"""The data structures that pass between the steps of reading, and the limits on a file's size."""

import datetime
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from varma._errors import DataError

# Judgements: far above any table of time series, but a bound on the memory that a file can take.
MAX_BYTES = 250_000_000
MAX_CELLS = 50_000_000
# The separator that stands for any run of spaces and tabs.
BLANKS = " "

Rows = dict[int, list[str]]  # the rows that are not empty, by line number


class StoredNumber(str):
    """The text of a number that the file stores as a number, so its decimal mark is a point."""

    __slots__ = ()


class Uncalculated(StoredNumber):
    """A formula without a saved result. It counts as a number, but reading it is an error."""

    __slots__ = ()


class StoredDate(str):
    """The text of a date that the file stores with a `calendar`: a time zone or a fiscal year."""

    calendar: datetime.tzinfo | pd.DateOffset

    @classmethod
    def of(cls, text: str, calendar: datetime.tzinfo | pd.DateOffset) -> "StoredDate":
        """Return the text with its calendar: a tzinfo, or a pandas frequency such as Q-MAR."""
        cell = cls(text)
        cell.calendar = calendar
        return cell


class Sheet(NamedTuple):
    """A file's cells as text, and what else is known about how to read them."""

    rows: Rows
    separator: str = ""  # empty unless the file is text
    start: str = ""  # JMulTi's tag for the first date
    comment: str = ""  # a leading /* ... */
    guessed_encoding: bool = False
    from_1904: bool = False  # whether a workbook counts days from 1904, not 1900


class Block(NamedTuple):
    """One table of a sheet, with time running down and the dates not yet parsed."""

    columns: dict[str, list[str]]
    places: list[str]  # where each row is in the file, such as "line 7", for messages
    has_header: bool
    unnamed: set[str]  # the columns whose names are made up, as the file gives none
    remarks: dict[str, dict[str, str]]  # the rows around the data, as {label: {column: cell}}
    is_beside: bool = False  # whether another table lies to its left


class DatedTable(NamedTuple):
    """Rows of one frequency with their dates, which may repeat. Undated rows are numbered."""

    dates: pd.Index
    columns: dict[str, list[str]]
    places: list[str]

    def take(self, rows: list[int], names: Iterable[str]) -> "DatedTable":
        """Return a table with only these rows and the columns in `names`."""
        columns = {name: [self.columns[name][row] for row in rows] for name in names}
        return DatedTable(self.dates[rows], columns, [self.places[row] for row in rows])


class RawSeries(NamedTuple):
    """One column of the result, still as text, with one cell for each of its dates."""

    name: str
    dates: pd.Index
    cells: list[str]
    places: list[str]
    is_text: bool = False
    is_unnamed: bool = False
    is_repeat: bool = False  # whether a table above has the same name for the same dates


class ParsedFile(NamedTuple):
    """A file's series, and the rows around them as {label: {column: cell}}."""

    frame: pd.DataFrame
    remarks: dict[str, dict[str, str]]


def require_few_bytes(size: int) -> None:
    """Raise an error if a size in bytes, on disk or unpacked, exceeds MAX_BYTES."""
    if size > MAX_BYTES:
        raise DataError(
            f"it holds over {MAX_BYTES:,} bytes, the limit. Read it with pandas and pass the frame."
        )


def require_few_cells(count: int) -> None:
    """Raise an error if a table that is about to be built would exceed MAX_CELLS."""
    if count > MAX_CELLS:
        raise DataError(
            f"its table has over {MAX_CELLS:,} cells, the limit. Save the part that you need."
        )


def require_calculated(cells: Iterable[str], places: Iterable[str]) -> None:
    """Raise an error if any cell is a formula without a saved result."""
    for cell, place in zip(cells, places, strict=False):
        if isinstance(cell, Uncalculated):
            raise DataError(
                f"{place} has a formula whose result was never saved. Open the workbook in a "
                "spreadsheet program, and save it again."
            )
