"""How numbers, missing values and dates are spelt, and what columns of dates are called."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

_GAPS = ". .. ... \u2026 --- : na n/a n.a. (na) nan null none nd nc"
_SPREADSHEET_ERRORS = (
    "#n/a #na #nv #div/0! #value! #ref! #num! #name? #null! #wert! #zahl! #bezug! #valeur!"
)
MISSING = frozenset(["", *_GAPS.split(), *_SPREADSHEET_ERRORS.split()])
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
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}


def _number(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII
    )


# By decimal mark. The other mark, a blank or an apostrophe may group thousands.
NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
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
_DATE_NOTE = re.compile(
    r"(?<=[\w.])(?: ?\[\w{1,12}\]| ?\([a-zA-Z]{1,4}\.?\)| ?\*+|(?<=\d) ?[pre])$"
)
_THREE_MONTHS = re.compile(r"(?:(\d{4})/ ?)?(1- ?3|4- ?6|7- ?9|10-12)\.")
_MONTH_CODE = re.compile(r"[mM](0?[1-9]|1[0-2])")
_SPREAD = [i * 0.618034 % 1 for i in range(25)]
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
_QUARTER = re.compile(
    r"(?:q|t|qtr|quarter|quartal|trim)\.? ?0?([1-4])"
    r"|([1-4])(?:st|nd|rd|th|\.)? ?(?:q|qtr|quarter|quartal)\.?",
    re.IGNORECASE,
)
YEAR = re.compile(r"[12]\d{3}", re.ASCII)
DATE_NAME = re.compile(
    r"(observation|obs|ref|sas|time)?[_ ]?(dates?|datum|time|p[eé]riode?|year|yr|jahr|ann[eé]e"
    r"|month|mon|monat|mois|quarter|qtr|quartal)",
    re.IGNORECASE,
)
DATE_WORD = re.compile(
    r"(?<![a-z])(dates?|datum|time|period|year|jahr|month|quarter)(?![a-z])", re.IGNORECASE
)
DAY_NAME = re.compile(r"days?|dd|tag|jour|d[ií]a|giorno", re.IGNORECASE)
# Dates that say something about an observation, but not when it was made.
STAMP_NAME = re.compile(
    r"updat|releas|revis|publi|vintage|realtime|modif|extract|download|retriev|as[ _]?of\b"
    r"|\bstand\b|aktualis|mise à jour|maturity|expir|settle",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def to_float(cell: str, decimal: str) -> float:
    """A cell that NUMBER[decimal] matches."""
    return float(cell.translate(_PLAIN[decimal]))


_PLAIN = {
    point: str.maketrans(
        {point: ".", "\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(group + " '\u2019", "")
    )
    for point, group in (".,", ",.")
}


def month_number(word: str) -> int:
    """1 to 12 for the name of a month; otherwise 0."""
    return MONTHS.get(word.lower().rstrip("."), 0)


def is_date(cell: str) -> bool:
    """A date, or a month or quarter alone, that is not also a number."""
    named = _NAMED_MONTH.fullmatch(cell)
    return bool(_DATE.fullmatch(cell) or (named and month_number(named[1])))


@lru_cache(maxsize=4096)  # a long table repeats its dates and keys on every row
def is_full_date(cell: str) -> bool:
    """A date with its year, that is not also a number."""
    cell = plain_date(cell)
    has_year = sum(map(str.isdigit, cell)) >= 2 and not re.fullmatch(r"[a-zA-Z]\d\d", cell)
    return has_year and is_date(cell)


def plain_date(cell: str) -> str:
    """Without a note such as (p). Three months, written as 1980/ 1- 3., become their quarter."""
    months = _THREE_MONTHS.fullmatch(cell)
    if months:
        return f"{months[1] or ''}Q{int(months[2].split('-')[1]) // 3}"
    return _DATE_NOTE.sub("", cell)


def part_of_year(cell: str) -> tuple[str, int] | None:
    """("M", 2) for Feb or M02, and ("Q", 2) for Q2 or II."""
    cell = plain_date(cell)
    if quarter := _QUARTER.fullmatch(cell):
        return "Q", int(quarter[1] or quarter[2])
    if cell in _ROMAN:
        return "Q", _ROMAN[cell]
    if _MONTH_CODE.fullmatch(cell):
        return "M", int(cell[1:])
    return ("M", month_number(cell)) if month_number(cell) else None


def amount(cell: str) -> tuple[str, bool, bool] | None:
    """The bare number in a cell, whether it is in brackets, and whether it is a percentage."""
    if is_number(cell):
        return cell, False, False
    found = _AMOUNT.fullmatch(cell) if len(cell) < 50 else None
    if not found or not is_number(number := found["sign"] + found["digits"]) or is_date(cell):
        return None
    return number, bool(found["open"]), bool(found["percent"] or found["after"])


@lru_cache(maxsize=4096)
def is_amount(cell: str) -> bool:
    """A number, bare or like 1.5%, (1.5) or 1.5 p."""
    return amount(cell) is not None


def is_gap(cell: str, marks: frozenset[str]) -> bool:
    """A mark for a missing value. A colon may carry a flag, as a number does."""
    return cell.lower() in marks or (cell[0] == ":" and bool(re.fullmatch(r": ?@?[a-zA-Z]+", cell)))


def is_value(cell: str, marks: frozenset[str] = MISSING) -> bool:
    """A number, a date or a mark for a missing value."""
    return is_gap(cell, marks) or is_amount(cell) or is_date(cell)


def holds_numbers(column: Sequence[str], marks: frozenset[str]) -> bool:
    """Mostly, and apart from its gaps; true of a column that has only gaps."""
    return mostly(is_amount, [cell for cell in column if not is_gap(cell, marks)])


def mostly(test: Callable[[str], bool], column: Sequence[str]) -> bool:
    """Of a sample of the cells that are not empty; true of an empty column."""
    filled = [cell for cell in column if cell]
    # Uneven steps, since the rows of a long table come in cycles.
    sample = filled if len(filled) <= 40 else [filled[int(s * len(filled))] for s in _SPREAD]
    return 2 * sum(map(test, sample)) >= len(sample)
