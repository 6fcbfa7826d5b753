"""How numbers and missing values are spelt, and what looks like a date."""

import re
from collections.abc import Callable

MISSING = frozenset(
    {"", ".", "..", "...", "na", "n/a", "n.a.", "nan", "#n/a", "#na", "#nv", "null", "none", "nd"}
)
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


def is_value(cell: str) -> bool:
    """A number, a date or a mark for a missing value."""
    return cell.lower() in MISSING or is_number(cell) or is_date(cell)


def mostly(test: Callable[[str], bool], column: list[str]) -> bool:
    """Of a sample of the cells that are not empty; true of an empty column."""
    filled = [cell for cell in column if cell]
    sample = filled[:: max(1, len(filled) // 20)]
    return 2 * sum(map(test, sample)) >= len(sample)
