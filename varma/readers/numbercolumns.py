"""Convert columns of text to numbers, and find the missing-value marks that a file declares."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from varma._errors import DataError
from varma._types import Array
from varma.readers import spelling
from varma.readers.sheet import RawSeries, Sheet, StoredNumber, require_calculated

_PLAIN_NUMBER_CHARACTERS = re.compile(r"[-+.0-9eE]*")
# The pieces of a note that declares a mark for missing values.
_NA_WORD = r"(?:missing|not available|unavailable|no data|fehlend\w*|manquant\w*)"
_NA_PHRASE = rf"{_NA_WORD}(?: (?:values?|data|observations?|codes?|flag|werte?))*(?: are| is)?"
_NA_NUMBER = r"""["']?-?\d+(?:[.,]\d+)?["']?(?![\w%]|[-/.]\d)"""
# After a mere colon, a number may be a count of missing values or their year. It is a mark only if
# it looks like one: negative, or nines.
_NA_CODE = r"""["']?(?:-\d+|9{3,}|99(?=[.,]9))(?:[.,]\d+)?["']?(?![\w%]|[-/.]\d)"""
_NA_SYMBOL = r"""["']?(?:[-*\u2013\u2014]{1,3}|x)["']?(?=[\s.,;]|$)(?! ?\w)"""
_OR = r"(?:,? or |,? and |, | )"
_DECLARATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_NA_PHRASE} (?:indicated|denoted|coded|marked|shown|represented|set|given|recorded)"
        rf"(?: by| as| with| to)?:? ((?:{_NA_NUMBER}|{_NA_SYMBOL})(?:{_OR}{_NA_NUMBER}){{0,5}})",
        rf"{_NA_PHRASE} ?[:= ] ?({_NA_CODE}(?:{_OR}{_NA_CODE}){{0,5}})",
        rf"""(?<![^\s(])({_NA_CODE}(?:{_OR}{_NA_CODE}){{0,5}}|["']?(?:[-*\u2013\u2014]{{1,3}}|x)["']?)"""
        rf" ?(?:[=:]|denotes?|indicates?|means?|marks?|represents?|is|for)"
        rf" ?(?:an? |data )?{_NA_WORD}",
    )
]


def declared_marks(sheet: Sheet) -> set[str]:
    """Return the missing-value marks declared in notes such as "-999 = not available".

    To bound the work, only the first and last 200 rows are searched, and only the start of each.
    """
    rows = list(sheet.rows.values())
    notes = [sheet.comment, *(" ".join(row[:60]) for row in rows[:200] + rows[200:][-200:])]
    na_marks = set()
    for note in notes:
        if re.search(_NA_WORD, note, re.IGNORECASE):
            text = " ".join(note[:20_000].replace("_", " ").split())
            for pattern in _DECLARATIONS:
                for listed in pattern.findall(text):
                    na_marks |= {mark.strip("\"'").lower() for mark in re.split(_OR, listed)}
    return na_marks


def is_text_column(column: list[str], na_marks: frozenset[str]) -> bool:
    """Return whether a column is text. Numbers with a unit are not, so that they raise an error."""
    filled = [cell for cell in column if not spelling.is_missing(cell, na_marks)]
    return not spelling.mostly(_is_like_number, filled)


def _is_like_number(cell: str) -> bool:
    """Return whether a cell is a number, or begins like one (1.5 bn) and is not a date."""
    return spelling.is_amount(cell) or bool(
        re.match(r"\W{0,2}\d", cell) and not spelling.is_date(cell)
    )


def detect_decimal_mark(columns: Iterable[list[str]], separator: str) -> str:
    """Return "." or ",", from the first cell that is a number with only one of them.

    If no cell decides, the mark is ".". But 1,234 is then an error, and so is 1.234 in a file
    separated by semicolons.
    """
    ambiguous = ""
    for column in columns:
        for cell in column:
            if isinstance(cell, StoredNumber) or not ("." in cell or "," in cell):
                continue
            text = (spelling.parse_amount(cell) or ("",))[0]
            possible = [mark for mark, number in spelling.NUMBER.items() if number.fullmatch(text)]
            if len(possible) == 1:
                return possible[0]
            if possible and ("," in text or separator == ";"):
                ambiguous = cell
    if ambiguous:
        raise DataError(
            f"in {ambiguous!r} the mark may be decimal or group thousands. Pass decimal='.' or ','."
        )
    return "."


def read_numbers(series: RawSeries, decimal: str, na_marks: frozenset[str]) -> Array:
    """Return a series' cells as floats, with NaN for missing values.

    A numeric mark matches by value, so -999 also covers -999.00.
    """
    require_calculated(series.cells, series.places)
    cells = ["" if spelling.is_missing(cell, na_marks) else cell for cell in series.cells]
    values = None
    if decimal == "." and _PLAIN_NUMBER_CHARACTERS.fullmatch("".join(cells)):
        with suppress(ValueError):  # the usual column, several times faster than cell by cell
            values = np.array([float(cell or "nan") for cell in cells])
    if values is None:
        values = _parse_formatted_numbers(series, cells, decimal)
    for mark in filter(spelling.is_number, na_marks):
        point = decimal if spelling.NUMBER[decimal].fullmatch(mark) else ".,".replace(decimal, "")
        values[values == spelling.to_float(mark, point)] = np.nan
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise DataError(
            f"{series.places[row]} has {cells[row]!r} in the series {series.name!r}, which is too "
            f"large for a number. Correct it, or pass missing={cells[row]!r} if it means no value."
        )
    return values


def _parse_formatted_numbers(series: RawSeries, cells: list[str], decimal: str) -> Array:
    """Convert cells that may have thousands separators, brackets, per cent signs or flags.

    (1.5) is -1.5, and 1.5% is 1.5. Raise an error if the series mixes brackets with minus signs, or
    percentages with other non-zero numbers.
    """
    values = np.full(len(cells), np.nan)
    bracketed, percent = np.zeros((2, len(cells)), dtype=bool)

    def describe(row: int) -> str:
        return f"{series.places[row]} has {cells[row]!r} in the series {series.name!r}"

    for row, cell in enumerate(cells):
        if isinstance(cell, StoredNumber):
            values[row] = float(cell)
        elif (amount := spelling.parse_amount(cell)) and spelling.NUMBER[decimal].fullmatch(
            amount[0]
        ):
            text, bracketed[row], percent[row] = amount
            values[row] = spelling.to_float(text, decimal)
        elif cell:
            remedy = f"or pass missing={cell!r} if it means no value"
            if any(map(str.isdigit, cell)):
                remedy = "or leave the series out with columns="
            raise DataError(
                f"{describe(row)}, which is not a number with the decimal mark {decimal!r}. "
                f"Correct it, {remedy}."
            )
    if bracketed.any() and (values < 0).any():
        raise DataError(
            f"{describe(int(bracketed.argmax()))}, which also has minus signs, so the brackets may "
            "not mean a negative number. Write all negative numbers in one way."
        )
    if percent.any() and (abs(values[~percent]) > 0).any():
        raise DataError(
            f"{describe(int(percent.argmax()))}, whose numbers without % may be fractions or "
            "percentages. Write them all in one way."
        )
    return np.where(bracketed, -values, values)
