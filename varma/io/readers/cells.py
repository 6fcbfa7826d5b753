"""The readers' tables of text cells, and tests of what a cell holds: a number, a date or nothing.

A file becomes a `Sheet`, then `Block`s, `DatedTable`s and `RawSeries`, and at last a `ParsedFile`.
"""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from varma._errors import DataError

# Judgements: far above any table of time series, but a bound on the memory that a file can take.
MAX_BYTES = 250_000_000
MAX_CELLS = 50_000_000
# The separator that stands for any run of spaces and tabs.
BLANKS = " "

Rows = dict[int, list[str]]  # the rows that are not empty, by line number
CellsByName = dict[str, list[str]]  # the columns of a table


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
    start: str = ""  # the first date, as a JMulTi file declares it
    comment: str = ""  # a leading /* ... */
    guessed_encoding: bool = False
    from_1904: bool = False  # whether a workbook counts days from 1904, not 1900
    # The frequency of data that the rows continue: Y, Q, M, D (days or weeks) or T (times of day).
    continues: str = ""


class Block(NamedTuple):
    """One table of a sheet, with time running down and the dates not yet parsed."""

    columns: CellsByName
    places: list[str]  # where each row is in the file, such as "line 7", for messages
    has_header: bool
    unnamed: set[str]  # the columns whose names are made up, as the file gives none
    remarks: list[dict[str, str]]  # the rows around the data, each as {column: cell}
    is_beside: bool = False  # whether another table lies to its left
    total: str | None = None  # the last series, if it was a row labelled as a total


class DatedTable(NamedTuple):
    """Rows of one frequency with their dates, which may repeat. Undated rows are numbered."""

    dates: pd.Index
    columns: CellsByName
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
    is_beside: bool = False  # whether another table lies to the left of its table
    is_repeat: bool = False  # whether a table above has the same name for the same dates
    is_total: bool = False  # whether it is the `total` of its block


class ParsedFile(NamedTuple):
    """A file's series, and the rows around them, each as {column: cell}."""

    frame: pd.DataFrame
    remarks: list[dict[str, str]]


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


_MISSING_MARKS = ". .. ... \u2026 --- : na n/a n.a. (na) nan null none nd nc"
_SPREADSHEET_ERRORS = (
    "#n/a #na #nv #div/0! #value! #ref! #num! #name? #null! #wert! #zahl! #bezug! #valeur!"
)
# The default marks for a missing value, in lower case.
MISSING = frozenset(["", *_MISSING_MARKS.split(), *_SPREADSHEET_ERRORS.split()])
_FLAGGED_COLON = re.compile(r": ?@?[a-zA-Z]+")  # the mark ":" with a flag, such as ": c"
# In English, German, French, Spanish and Italian. Any unambiguous beginning names the month.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio",
    "february februar février fevrier febrero febbraio",
    "march märz maerz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août aout agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre decembre diciembre dicembre",
)
# Three letters or more of a name, except "jui", which begins both juin and juillet.
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark and thousands separator."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII
    )


# By decimal mark. The other mark, a blank or an apostrophe may group thousands.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# By decimal mark, the translation of a number into text that float() accepts.
_TO_PYTHON_FLOAT = {
    point: str.maketrans(
        {point: ".", "\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(group + " '\u2019", "")
    )
    for point, group in (".,", ",.")
}
_WORD = r"[^\W\d_]+\.?"
_CLOCK = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:Z|[-+]\d\d:?\d\d)?)?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}{_CLOCK}|\d{{4}}[-/:_ ]\d\d?|\d\d?[-/_ ]\d{{4}}"
    r"|\d{4}[_ ]\d\d[_ ]\d\d"
    r"|(?:\d{4}[-_ :./]?)?[qtkm]\d\d?(?:[-_ /]\d{4})?|\dq[- ]?\d\d(?:\d\d)?"
    r"|q\d[-/ ]\d\d|\d\dq\d|\d{4}[-:. /](?:i{1,3}|iv))",
    re.IGNORECASE,
)
_NAMED_MONTH = re.compile(rf"(?:\d{{1,4}}\.?[- /]?)?({_WORD})(?:[- /]?\d{{1,4}}(?:,? \d{{4}})?)?")
# A value with a currency, brackets, a per cent sign or a flag. The flags are the letters that
# statistical offices use; k, m and bn are not among them, since they change the value.
_AMOUNT = re.compile(
    r"(?P<open>\()?(?P<sign>[-+\u2212]?)[$€£¥]? ?(?P<digits>[-+\u2212]?[\d.,][\d.,' \u2019]*?)"
    r" ?(?P<percent>%)?(?(open)\))(?P<after> ?%)?"
    r"(?: (?!bn$)[bcdefinprsuz]{1,3}| ?[preEPR]| ?[(\[][a-zA-Z]{1,2}[)\]]| ?[*†‡]{1,3})?"
)
# A footnote or flag after a date, such as [1], (p) or *.
_DATE_NOTE = re.compile(
    r"(?<=[\w.])(?: ?\[\w{1,12}\]| ?\([a-zA-Z]{1,4}\.?\)| ?\*+|(?<=\d) ?[pre])$"
)
# A quarter written as its months, such as 1980/ 1- 3.
_THREE_MONTHS = re.compile(r"(?:(\d{4})/ ?)?(1- ?3|4- ?6|7- ?9|10-12)\.")
_MONTH_CODE = re.compile(r"[mM](0?[1-9]|1[0-2])")
# Where to sample a long column, as fractions of its length. Steps of the golden ratio are spread
# evenly and match no cycle in the rows of a long table. The count is a judgement.
_SAMPLE_POSITIONS = [i * 0.618034 % 1 for i in range(25)]
ROMAN_QUARTERS = {"I": 1, "II": 2, "III": 3, "IV": 4}
_QUARTER = re.compile(
    r"(?:q|t|qtr|quarter|quartal|trim)\.? ?0?([1-4])"
    r"|([1-4])(?:st|nd|rd|th|\.)? ?(?:q|qtr|quarter|quartal)\.?",
    re.IGNORECASE,
)
YEAR = re.compile(r"[12]\d{3}", re.ASCII)
TOTAL_NAME = re.compile(r"(grand )?total:?|sum(me)?:?|(ins)?gesamt:?", re.IGNORECASE)
# DATE_NAME matches the whole heading of a column of dates, and DATE_WORD a word within one.
DATE_NAME = re.compile(
    r"(observation|obs|ref|sas|time)?[_ ]?(dates?|datum|time|p[eé]riode?|year|yr|jahr|ann[eé]e"
    r"|month|mon|monat|mois|quarter|qtr|quartal)",
    re.IGNORECASE,
)
DATE_WORD = re.compile(
    r"(?<![a-z])(dates?|datum|time|period|year|jahr|month|quarter)(?![a-z])", re.IGNORECASE
)
DAY_NAME = re.compile(r"days?|dd|tag|jour|d[ií]a|giorno", re.IGNORECASE)
# The heading of dates that are not those of the observations: releases, updates, maturities.
RELEASE_DATE_NAME = re.compile(
    r"updat|releas|revis|publi|vintage|realtime|modif|extract|download|retriev|as[ _]?of\b"
    r"|\bstand\b|aktualis|mise à jour|maturity|expir|settle",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Return whether a cell is a bare number, with either decimal mark."""
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def to_float(cell: str, decimal: str) -> float:
    """Convert a cell that matches NUMBER[decimal] to a float."""
    return float(cell.translate(_TO_PYTHON_FLOAT[decimal]))


def month_number(word: str) -> int:
    """Return 1 to 12 for the name of a month, and otherwise 0."""
    return _MONTH_NUMBERS.get(word.lower().rstrip("."), 0)


def is_date(cell: str) -> bool:
    """Return whether a cell is a date, or a bare month or quarter. Numbers such as 1960 are not."""
    named = _NAMED_MONTH.fullmatch(cell)
    return bool(_DATE.fullmatch(cell) or (named and month_number(named[1])))


@lru_cache(maxsize=4096)  # a long table repeats its dates and keys on every row
def is_full_date(cell: str) -> bool:
    """Return whether a cell is a date that includes its year. Numbers such as 1960 are not."""
    cell = plain_date(cell)
    has_year = sum(map(str.isdigit, cell)) >= 2 and not re.fullmatch(r"[a-zA-Z]\d\d", cell)
    return has_year and is_date(cell)


def plain_date(cell: str) -> str:
    """Strip a note such as (p) from a date, and turn 1980/ 1- 3. into 1980Q1."""
    if months := _THREE_MONTHS.fullmatch(cell):
        return f"{months[1] or ''}Q{int(months[2].split('-')[1]) // 3}"
    return _DATE_NOTE.sub("", cell)


def part_of_year(cell: str) -> tuple[str, int] | None:
    """Return ("M", 2) for Feb or M02, ("Q", 2) for Q2 or II, and None for any other cell."""
    cell = plain_date(cell)
    if quarter := _QUARTER.fullmatch(cell):
        return "Q", int(quarter[1] or quarter[2])
    if cell in ROMAN_QUARTERS:
        return "Q", ROMAN_QUARTERS[cell]
    if _MONTH_CODE.fullmatch(cell):
        return "M", int(cell[1:])
    return ("M", month_number(cell)) if month_number(cell) else None


def parse_amount(cell: str) -> tuple[str, bool, bool] | None:
    """Return (bare number, is in brackets, is a percentage), or None if the cell has no number."""
    if is_number(cell):
        return cell, False, False
    # No amount is 50 characters long, and the pattern is slow on long text.
    match = _AMOUNT.fullmatch(cell) if len(cell) < 50 else None
    if not match or not is_number(number := match["sign"] + match["digits"]) or is_date(cell):
        return None
    return number, bool(match["open"]), bool(match["percent"] or match["after"])


@lru_cache(maxsize=4096)
def is_amount(cell: str) -> bool:
    """Return whether a cell is a number, either bare or like 1.5%, (1.5), $1.5 or 1.5 p."""
    return parse_amount(cell) is not None


def is_missing(cell: str, na_marks: frozenset[str]) -> bool:
    """Return whether a cell is one of the marks for a missing value, or a colon with a flag."""
    return cell.lower() in na_marks or (cell[0] == ":" and bool(_FLAGGED_COLON.fullmatch(cell)))


def is_value(cell: str, na_marks: frozenset[str] = MISSING) -> bool:
    """Return whether a cell is a number, a date or a mark for a missing value."""
    return is_missing(cell, na_marks) or is_amount(cell) or is_date(cell)


def holds_numbers(column: Sequence[str], na_marks: frozenset[str]) -> bool:
    """Return whether a column's non-missing cells are mostly numbers, or there are none."""
    return mostly(is_amount, [cell for cell in column if not is_missing(cell, na_marks)])


def mostly(test: Callable[[str], bool], column: Sequence[str]) -> bool:
    """Return whether at least half the non-empty cells pass the test, or there are none.

    A column of more than 40 such cells is judged by a sample, for speed.
    """
    filled = [cell for cell in column if cell]
    if len(filled) > 40:
        filled = [filled[int(share * len(filled))] for share in _SAMPLE_POSITIONS]
    return 2 * sum(map(test, filled)) >= len(filled)
