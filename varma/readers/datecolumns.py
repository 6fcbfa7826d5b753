"""Find the columns that date a table's rows."""

import re

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma.readers import datetext, spelling
from varma.readers.block import DATE_NAME, Block


def take_dates(
    columns: dict[str, list[str]], block: Block, dayfirst: bool | None
) -> pd.Index | None:
    """Remove the columns that date the rows, or only number them, and return the dates."""
    names = list(columns)
    has_row_names = len(names) > 1 and names[0] in block.unnamed and block.has_header
    if has_row_names and _counts_rows(columns[names[0]]):
        del columns[names.pop(0)]
    index = _found_dates(columns, block, dayfirst)
    if index is not None:
        _drop_date_parts(columns, index)
        return index
    first = columns[names[0]]
    is_dated = len(set(first)) > 1 and spelling.mostly(_is_unknown_date, first)
    if len(names) > 1 and (is_dated or DATE_NAME.fullmatch(names[0])):
        if not _counts_rows(first):
            raise DataError(
                f"the column {names[0]!r} holds no regular dates, but begins "
                f"{check.listing(first[:3])}. Write them like 1960-01 or 1960Q1; if they are no "
                "dates, rename the column or move it."
            )
        del columns[names[0]]
    return None


def _found_dates(
    columns: dict[str, list[str]], block: Block, dayfirst: bool | None
) -> pd.Index | None:
    """From a column that is written as dates, else one that is named as such, else the first."""
    names = list(columns)
    for name, column in columns.items():
        if any(column) and spelling.mostly(_is_full_date, column):
            for line, cell in zip(block.lines, column, strict=True):
                if not spelling.is_date(cell):
                    raise DataError(f"line {line} has {cell!r} in the place of a date. Correct it.")
            return datetext.from_text(columns.pop(name), dayfirst)
    named = [name for name in names if DATE_NAME.fullmatch(name)]
    for name in dict.fromkeys([*named, names[0]]):
        following = names[names.index(name) + 1 :][:1]
        index = _year_and_part(columns, name, [*following, *named], dayfirst)
        if index is not None:
            return index
        values = np.array([_unsigned(cell) for cell in columns[name]])
        index = datetext.from_numbers(values, name in named) if len(names) > 1 else None
        if index is not None:
            del columns[name]
            return index
    return None


def _drop_date_parts(columns: dict[str, list[str]], index: pd.Index) -> None:
    """A column of the dates' own years, quarters or months is no series."""
    for name in [name for name in columns if DATE_NAME.fullmatch(name)]:
        values = [_unsigned(cell) for cell in columns[name]]
        if any(np.array_equal(values, part) for part in (index.year, index.quarter, index.month)):
            del columns[name]


def _unsigned(cell: str) -> float:
    is_number = re.fullmatch(r"\d+([.,]\d*)?([eE]\+\d+)?", cell)
    return float(cell.replace(",", ".")) if is_number else np.nan


def _is_full_date(cell: str) -> bool:
    return spelling.is_date(cell) and _has_year(cell)


def _is_unknown_date(cell: str) -> bool:
    has_year = re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", cell)
    return bool(has_year) and not spelling.is_number(cell)


def _has_year(cell: str) -> bool:
    return len(re.findall(r"\d", cell)) >= 2 and not re.fullmatch(r"[mM]\d\d", cell)


def _is_part_of_year(cell: str) -> bool:
    is_named = spelling.is_date(cell) and not _has_year(cell)
    return is_named or bool(re.fullmatch(r"0?[1-9]|1[0-2]", cell))


def _counts_rows(column: list[str]) -> bool:
    return (
        all(re.fullmatch(r"\d{1,9}", cell) for cell in column)
        and int(column[0]) <= 1
        and set(np.diff(list(map(int, column)))) <= {1}
    )


def _year_and_part(
    columns: dict[str, list[str]], name: str, others: list[str], dayfirst: bool | None
) -> pd.Index | None:
    """A column of years that repeat, or are written once each, and one of months or quarters."""
    written = pd.Series([re.sub(r"[.,]0*$", "", cell) or None for cell in columns[name]])
    years = written.ffill().fillna("").tolist()
    if not all(re.fullmatch(r"[12]\d{3}", year) for year in years) or len(set(years)) == len(years):
        return None
    for other in others:
        parts = [re.sub(r"[.,]0*$", "", cell) for cell in columns[other]]
        if other != name and all(map(_is_part_of_year, parts)):
            quarters = re.match(r"q|trim", other, re.IGNORECASE) and max(parts) <= "4"
            letter = "Q" if quarters else ""
            cells = [f"{year} {letter}{part}" for year, part in zip(years, parts, strict=True)]
            day = next((key for key in columns if key.lower() in ("day", "tag", "jour")), None)
            if day is not None:
                cells = [
                    f"{cell} {number}" for cell, number in zip(cells, columns.pop(day), strict=True)
                ]
            del columns[name], columns[other]
            return datetext.from_text(cells, dayfirst)
    return None
