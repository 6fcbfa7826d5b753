"""What the steps of reading hand to each other, and the limits on its size."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from varma._errors import DataError

MAX_BYTES = 250_000_000
MAX_CELLS = 50_000_000
BLANKS = " "

Rows = dict[int, list[str]]  # the rows that are not empty, by line number


class Stored(str):
    """The text of a number that the file stores as one: its point is a decimal point."""

    __slots__ = ()


class Uncalculated(Stored):
    """A formula without a result. It passes for a number until its value is needed."""

    __slots__ = ()


class StoredDate(str):
    """The text of a date that the file stores with a `calendar`: a time zone or a fiscal year."""

    calendar: Any

    @classmethod
    def of(cls, text: str, calendar: Any) -> "StoredDate":
        """With a tzinfo, or with pandas' frequency of quarters or years."""
        cell = cls(text)
        cell.calendar = calendar
        return cell


class Sheet(NamedTuple):
    """A file's cells, and what the file says about them."""

    rows: Rows
    separator: str = ""
    start: str = ""  # JMulTi's tag for the first date
    comment: str = ""
    guessed_encoding: bool = False
    from_1904: bool = False  # the year from which a workbook counts days


class Block(NamedTuple):
    """One table of a sheet, turned so that time runs down."""

    columns: dict[str, list[str]]
    places: list[str]  # of each row in the file, such as "line 7"
    has_header: bool
    unnamed: set[str]
    remarks: dict[str, dict[str, str]]  # the labelled rows around it, with their cells by column
    is_beside: bool = False  # whether another table lies to its left


class Table(NamedTuple):
    """Rows of one frequency with their dates, which may repeat. Undated rows are numbered."""

    dates: pd.Index
    columns: dict[str, list[str]]
    places: list[str]

    def take(self, rows: list[int], names: Iterable[str]) -> "Table":
        """These rows of these columns."""
        columns = {name: [self.columns[name][row] for row in rows] for name in names}
        return Table(self.dates[rows], columns, [self.places[row] for row in rows])


class Series(NamedTuple):
    """One column of the result, still as text, with one cell for each of its dates."""

    name: str
    dates: pd.Index
    cells: list[str]
    places: list[str]
    is_text: bool = False
    is_unnamed: bool = False
    is_repeat: bool = False  # whether a table above has the same name for the same dates


class Parsed(NamedTuple):
    """The table, and the labelled rows around it, with their cells by column name."""

    frame: pd.DataFrame
    remarks: dict[str, dict[str, str]]


def require_small(size: int) -> None:
    """Refuse more than MAX_BYTES, on disk or unpacked."""
    if size > MAX_BYTES:
        raise DataError(
            f"it holds over {MAX_BYTES:,} bytes, the limit. Read it with pandas and pass the frame."
        )


def require_few_cells(count: int) -> None:
    """Refuse, before making it, a table of more than MAX_CELLS cells."""
    if count > MAX_CELLS:
        raise DataError(
            f"its table has over {MAX_CELLS:,} cells, the limit. Save the part that you need."
        )


def require_calculated(cells: Iterable[str], places: Iterable[str]) -> None:
    """Refuse a formula without a result."""
    for cell, place in zip(cells, places, strict=False):
        if isinstance(cell, Uncalculated):
            raise DataError(
                f"{place} has a formula whose result was never saved. Open the workbook in a "
                "spreadsheet program, and save it again."
            )
