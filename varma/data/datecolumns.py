"""Find the columns that date a table's rows."""

import re

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma.data import datetext, spelling
from varma.data.block import DATE_NAME, Block


def take_dates(
    columns: dict[str, list[str]], block: Block, dayfirst: bool | None
) -> pd.Index | None:
    """Remove the columns that date the rows, or only number them, and return the dates."""
    names = list(columns)
    if (
        len(names) > 1
        and names[0] in block.unnamed
        and block.has_header
        and _counts_rows(columns[names[0]])
    ):
        del columns[names.pop(0)]
    named = [name for name in names if DATE_NAME.fullmatch(name)]
    written = [
        name
        for name in names
        if any(columns[name]) and spelling.mostly(spelling.is_date, columns[name])
    ]
    with_year = [name for name in written if spelling.mostly(_has_year, columns[name])]
    for name in dict.fromkeys([*with_year, *named, names[0]]):
        column = columns[name]
        rest = names[names.index(name) + 1 :]
        if name in with_year:
            for line, cell in zip(block.lines, column, strict=True):
                if not spelling.is_date(cell):
                    raise DataError(f"line {line} has {cell!r} in the place of a date. Correct it.")
            return datetext.from_text(columns.pop(name), dayfirst)
        if (index := _year_and_part(columns, name, [*rest[:1], *named], dayfirst)) is not None:
            return index
        values = np.array(
            [
                float(c.replace(",", ".")) if re.fullmatch(r"\d+([.,]\d*)?", c) else np.nan
                for c in column
            ]
        )
        if len(names) > 1 and (index := datetext.from_numbers(values, name in named)) is not None:
            del columns[name]
            return index
    if named and named[0] == names[0] and len(names) > 1:
        if not _counts_rows(columns[names[0]]):
            raise DataError(
                f"the column {names[0]!r} holds no regular dates, but begins "
                f"{check.listing(columns[names[0]][:3])}. Write them like 1960-01 or 1960Q1, or "
                "rename it."
            )
        del columns[names[0]]
    return None


def _has_year(cell: str) -> bool:
    return len(re.findall(r"\d", cell)) >= 2 and not re.fullmatch(r"[mM]\d\d", cell)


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
    years = (
        pd.Series([re.sub(r"[.,]0*$", "", cell) or None for cell in columns[name]])
        .ffill()
        .fillna("")
        .tolist()
    )
    if not all(re.fullmatch(r"[12]\d{3}", year) for year in years) or len(set(years)) == len(years):
        return None
    for other in others:
        parts = [re.sub(r"[.,]0*$", "", cell) for cell in columns[other]]
        if other != name and all(
            re.fullmatch(r"0?[1-9]|1[0-2]", part)
            or (spelling.is_date(part) and not _has_year(part))
            for part in parts
        ):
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
