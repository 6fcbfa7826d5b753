"""Read a table's columns of numbers, and find the marks that a file declares for its gaps."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from varma._errors import DataError
from varma._types import Array
from varma.readers import spelling
from varma.readers.sheet import Series, Sheet, Stored, require_calculated

_PLAIN = re.compile(r"[-+.0-9eE]*")
_ABSENT = r"(?:missing|not available|unavailable|no data|fehlend\w*|manquant\w*)"
_SUBJECT = rf"{_ABSENT}(?: (?:values?|data|observations?|codes?|flag|werte?))*(?: are| is)?"
_NUMBER = r"""["']?-?\d+(?:[.,]\d+)?["']?(?![\w%]|[-/.]\d)"""
# After a mere colon, a number may count the gaps or name their year, so it must look like a code.
_CODE = r"""["']?(?:-\d+|9{3,}|99(?=[.,]9))(?:[.,]\d+)?["']?(?![\w%]|[-/.]\d)"""
_SYMBOL = r"""["']?(?:[-*\u2013\u2014]{1,3}|x)["']?(?=[\s.,;]|$)(?! ?\w)"""
_OR = r"(?:,? or |,? and |, | )"
_DECLARATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_SUBJECT} (?:indicated|denoted|coded|marked|shown|represented|set|given|recorded)"
        rf"(?: by| as| with| to)?:? ((?:{_NUMBER}|{_SYMBOL})(?:{_OR}{_NUMBER}){{0,5}})",
        rf"{_SUBJECT} ?[:= ] ?({_CODE}(?:{_OR}{_CODE}){{0,5}})",
        rf"""(?<![^\s(])({_CODE}(?:{_OR}{_CODE}){{0,5}}|["']?(?:[-*\u2013\u2014]{{1,3}}|x)["']?)"""
        rf" ?(?:[=:]|denotes?|indicates?|means?|marks?|represents?|is|for)"
        rf" ?(?:an? |data )?{_ABSENT}",
    )
]


def declared_marks(sheet: Sheet) -> set[str]:
    """From notes such as "Missing data are indicated by -99.99" or "-999 = not available"."""
    rows = list(sheet.rows.values())
    notes = [sheet.comment, *(" ".join(row[:60]) for row in rows[:200] + rows[200:][-200:])]
    marks = set()
    for note in notes:
        if re.search(_ABSENT, note, re.IGNORECASE):
            text = " ".join(note[:20_000].replace("_", " ").split())
            for pattern in _DECLARATIONS:
                for listed in pattern.findall(text):
                    marks |= {mark.strip("\"'").lower() for mark in re.split(_OR, listed)}
    return marks


def is_text(column: list[str], marks: frozenset[str]) -> bool:
    """Numbers with a unit are no text: they must be refused, not passed on."""
    filled = [cell for cell in column if not spelling.is_gap(cell, marks)]
    return not spelling.mostly(_is_like_number, filled)


def _is_like_number(cell: str) -> bool:
    return spelling.is_amount(cell) or bool(
        re.match(r"\W{0,2}\d", cell) and not spelling.is_date(cell)
    )


def decimal_mark(columns: Iterable[list[str]], separator: str) -> str:
    """The first cell that only one mark can read decides."""
    doubtful = ""
    for column in columns:
        for cell in column:
            if isinstance(cell, Stored) or not ("." in cell or "," in cell):
                continue
            text = (spelling.amount(cell) or ("",))[0]
            marks = [mark for mark, number in spelling.NUMBER.items() if number.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            if marks and ("," in text or separator == ";"):
                doubtful = cell
    if doubtful:
        raise DataError(
            f"in {doubtful!r} the mark may be decimal or group thousands. Pass decimal='.' or ','."
        )
    return "."


def read_numbers(series: Series, decimal: str, marks: frozenset[str]) -> Array:
    """Gaps are NaN. A mark that is a number counts however it is written: -999 or -999.00."""
    require_calculated(series.cells, series.places)
    cells = ["" if spelling.is_gap(cell, marks) else cell for cell in series.cells]
    values = None
    if decimal == "." and _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):  # the usual column, several times faster than cell by cell
            values = np.array([float(cell or "nan") for cell in cells])
    if values is None:
        values = _cell_by_cell(series, cells, decimal)
    for mark in filter(spelling.is_number, marks):
        point = decimal if spelling.NUMBER[decimal].fullmatch(mark) else ".,".replace(decimal, "")
        values[values == spelling.to_float(mark, point)] = np.nan
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise DataError(
            f"{series.places[row]} has {cells[row]!r} in the series {series.name!r}, which is too "
            f"large for a number. Correct it, or pass missing={cells[row]!r} if it marks a gap."
        )
    return values


def _cell_by_cell(series: Series, cells: list[str], decimal: str) -> Array:
    values = np.full(len(cells), np.nan)
    bracketed, percent = np.zeros((2, len(cells)), dtype=bool)

    def found(row: int) -> str:
        return f"{series.places[row]} has {cells[row]!r} in the series {series.name!r}"

    for row, cell in enumerate(cells):
        if isinstance(cell, Stored):
            values[row] = float(cell)
        elif (amount := spelling.amount(cell)) and spelling.NUMBER[decimal].fullmatch(amount[0]):
            text, bracketed[row], percent[row] = amount
            values[row] = spelling.to_float(text, decimal)
        elif cell:
            remedy = f"or pass missing={cell!r} if it marks a gap"
            if any(map(str.isdigit, cell)):
                remedy = "or leave the series out with columns="
            raise DataError(
                f"{found(row)}, which is no number with the decimal mark {decimal!r}. "
                f"Correct it, {remedy}."
            )
    if bracketed.any() and (values < 0).any():
        raise DataError(
            f"{found(int(bracketed.argmax()))}, which also has minus signs, so the brackets may "
            "not mean a negative number. Write all negative numbers in one way."
        )
    if percent.any() and (abs(values[~percent]) > 0).any():
        raise DataError(
            f"{found(int(percent.argmax()))}, whose numbers without % may be fractions or "
            "percentages. Write them all in one way."
        )
    return np.where(bracketed, -values, values)
