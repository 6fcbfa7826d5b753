"""Recognise numbers, missing values and dates in single cells, and the headings of date columns."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

_MISSING_MARKS = ". .. ... \u2026 --- : na n/a n.a. (na) nan null none nd nc"
_SPREADSHEET_ERRORS = (
    "#n/a #na #nv #div/0! #value! #ref! #num! #name? #null! #wert! #zahl! #bezug! #valeur!"
)
# The default marks for a missing value, in lower case.
MISSING = frozenset(["", *_MISSING_MARKS.split(), *_SPREADSHEET_ERRORS.split()])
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
_WORD = r"[^\W\d_]+\.?"
_CLOCK = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:Z|[-+]\d\d:?\d\d)?)?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}{_CLOCK}|\d{{4}}[-/:]\d\d?|\d\d?[-/]\d{{4}}"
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
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
_QUARTER = re.compile(
    r"(?:q|t|qtr|quarter|quartal|trim)\.? ?0?([1-4])"
    r"|([1-4])(?:st|nd|rd|th|\.)? ?(?:q|qtr|quarter|quartal)\.?",
    re.IGNORECASE,
)
YEAR = re.compile(r"[12]\d{3}", re.ASCII)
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


# By decimal mark, the translation of a number into text that float() accepts.
_TO_PYTHON_FLOAT = {
    point: str.maketrans(
        {point: ".", "\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(group + " '\u2019", "")
    )
    for point, group in (".,", ",.")
}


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
    months = _THREE_MONTHS.fullmatch(cell)
    if months:
        return f"{months[1] or ''}Q{int(months[2].split('-')[1]) // 3}"
    return _DATE_NOTE.sub("", cell)


def part_of_year(cell: str) -> tuple[str, int] | None:
    """Return ("M", 2) for Feb or M02, ("Q", 2) for Q2 or II, and None for no month or quarter."""
    cell = plain_date(cell)
    if quarter := _QUARTER.fullmatch(cell):
        return "Q", int(quarter[1] or quarter[2])
    if cell in _ROMAN:
        return "Q", _ROMAN[cell]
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
    return cell.lower() in na_marks or (
        cell[0] == ":" and bool(re.fullmatch(r": ?@?[a-zA-Z]+", cell))
    )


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
    sample = (
        filled if len(filled) <= 40 else [filled[int(s * len(filled))] for s in _SAMPLE_POSITIONS]
    )
    return 2 * sum(map(test, sample)) >= len(sample)
