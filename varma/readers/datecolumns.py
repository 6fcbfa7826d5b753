"""Find the columns that date a table's rows, and part the rows by frequency."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma.readers import clock, dateparts, datetext, spelling
from varma.readers.sheet import Block, Sheet, StoredDate, Table
from varma.readers.spelling import DATE_NAME, DAY_NAME, YEAR


class _Dating(NamedTuple):
    """A way to date the rows."""

    names: list[str]  # the columns that it uses
    cells: list[str]
    dates: pd.Index | None = None  # if the cells are numbers, which were read to recognise them


def dated_tables(block: Block, sheet: Sheet, date: list[str], dayfirst: bool | None) -> list[Table]:
    """The block's rows, one table for each frequency. `date` has the user's columns of dates."""
    columns = dict(block.columns)
    first = next(iter(columns))
    has_row_names = len(columns) > 1 and first in block.unnamed and block.has_header
    if sheet.start and not date:
        index = datetext.from_tag(sheet.start, len(block.places), dayfirst)
        return [Table(index, columns, block.places)]
    if has_row_names and first not in date and _counts_rows(columns[first]):
        del columns[first]
    dating = _chosen(columns, block, sheet, date) if date else _found(columns, block, sheet)
    if dating is None:
        return [Table(pd.RangeIndex(len(block.places)), _undated(columns), block.places)]
    dating = _with_times(dating, columns, block.places)
    stored = columns[dating.names[0]][0]
    columns = {name: column for name, column in columns.items() if name not in dating.names}
    if dating.dates is not None:
        tables = [Table(dating.dates, columns, block.places)]
    else:
        whole = Table(pd.RangeIndex(len(block.places)), columns, block.places)
        tables = []
        for rows, index in _by_frequency(dating.cells, block.places, dayfirst):
            part = whole if len(rows) == len(block.places) else whole.take(rows, columns)
            tables.append(part._replace(dates=index))
    if isinstance(stored, StoredDate):
        tables = [
            one._replace(dates=datetext.on_calendar(one.dates, stored.calendar)) for one in tables
        ]
    return list(map(_without_date_parts, tables))


def _with_times(dating: _Dating, columns: dict[str, list[str]], places: list[str]) -> _Dating:
    """Where days repeat, a column of times is no key: it completes the dates, or is left out."""
    if len(set(dating.cells)) == len(places):
        return dating
    others = {name: cells for name, cells in columns.items() if name not in dating.names}
    name = next((name for name, cells in others.items() if clock.holds_times(name, cells)), None)
    days = _as_days(dating)
    if name is None or days is None:
        return dating
    times = others.pop(name)
    if clock.are_told_apart(days, list(others.values())):
        return dating._replace(names=[*dating.names, name])
    return _Dating([*dating.names, name], clock.joined(days, times, places))


def _as_days(dating: _Dating) -> list[str] | None:
    """The dates as text, if they are days without a time."""
    if dating.dates is not None and dating.dates.dtype.name[:8] not in _COARSE:
        return list(dating.dates.strftime("%Y-%m-%d"))
    days = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell) for cell in dating.cells]
    days = [re.sub(r"[ T]0?0:00(:00)?$", "", day) for day in days]
    return days if all(_form(day) == "day" and ":" not in day for day in set(days)) else None


def are_dates(cells: list[str], named: bool, from_1904: bool) -> bool:
    """Whether these cells are mostly dates that move on. A footer may be among them."""
    if len(set(cells)) > 1 and spelling.mostly(spelling.is_full_date, cells):
        return True
    numbers = [cell for cell in map(spelling.plain_date, cells) if spelling.is_number(cell)]
    if 2 * len(numbers) <= len(cells):
        return False
    if len(set(numbers)) == 1:
        return named and bool(YEAR.fullmatch(numbers[0]))
    longest = max(map(len, numbers))
    options = (numbers, [cell for cell in numbers if len(cell) == longest == 6])
    return any(_from_numbers(option, named, from_1904) is not None for option in options if option)


def _chosen(columns: dict[str, list[str]], block: Block, sheet: Sheet, date: list[str]) -> _Dating:
    column = columns[date[0]]
    if len(date) == 2 and clock.holds_times(date[1], columns[date[1]]):
        days = _as_days(_chosen(columns, block, sheet, date[:1]))
        if days is not None:
            return _Dating(date, clock.joined(days, columns[date[1]], block.places))
    if len(date) > 1:
        return _Dating(date, dateparts.chosen(columns, date, block.places))
    if _is_written_as_dates(column):
        return _Dating(date, _with_years(column, block.places))
    dating = _year_and_part(columns, date[0], block) or _numbered(date[0], column, True, sheet)
    if dating is None:
        raise _no_dates(date[0], column, "")
    return dating


def _found(columns: dict[str, list[str]], block: Block, sheet: Sheet) -> _Dating | None:
    """The columns that tell most rows apart. A stamp of the last update serves if nothing else."""

    def merit(dating: _Dating) -> tuple[bool, bool, int]:
        count = len(set(dating.cells))
        return count > 1, not spelling.STAMP_NAME.search(dating.names[0]), count

    return max(_datings(columns, block, sheet), key=merit, default=None)


def _datings(columns: dict[str, list[str]], block: Block, sheet: Sheet) -> Iterator[_Dating]:
    """Columns that are written as dates, those named as such, and the first with numbers."""
    written = [name for name, column in columns.items() if _is_written_as_dates(column)]
    for name in written:
        yield _Dating([name], _with_years(columns[name], block.places))
    if any(
        len(set(columns[n])) == len(block.places) and not spelling.STAMP_NAME.search(n)
        for n in written
    ):
        return
    others = [name for name in columns if name not in written]
    named = [name for name in others if DATE_NAME.fullmatch(name)]
    first = next((n for n in others if any(map(spelling.is_number, columns[n][:50]))), None)
    for name in dict.fromkeys([*named, *([first] if first else [])]):
        column = columns[name]
        if dating := _year_and_part(columns, name, block):
            yield dating
            return
        # Unnamed numbers that repeat are dates only beside words, which name the series.
        may_repeat = name in named or _has_keys(columns, [name])
        is_candidate = len(columns) > 1 and (may_repeat or len(set(column)) >= 0.9 * len(column))
        if is_candidate and (dating := _numbered(name, column, name in named, sheet)):
            yield dating
            return


def _is_written_as_dates(column: list[str]) -> bool:
    """Also with years among them, or with months and quarters that leave out their year."""

    def is_written(cell: str) -> bool:
        return spelling.is_full_date(cell) or bool(spelling.part_of_year(cell))

    def is_dated(cell: str) -> bool:
        return is_written(cell) or bool(YEAR.fullmatch(spelling.plain_date(cell)))

    if not any(column) or not spelling.mostly(is_dated, column):
        return False
    cells = set(column)
    has_years = any(spelling.is_full_date(cell) or YEAR.fullmatch(cell) for cell in cells)
    return has_years and any(map(is_written, cells))


def _has_keys(columns: dict[str, list[str]], apart_from: list[str]) -> bool:
    return any(
        len(set(column)) > 1
        and all(column)
        and not spelling.holds_numbers(column, spelling.MISSING)
        for name, column in columns.items()
        if name not in apart_from
    )


def _with_years(column: list[str], places: list[str]) -> list[str]:
    """1980 Q1, Q2, Q3: a month or quarter alone belongs to the last year that was written."""
    plain = {cell: spelling.plain_date(cell) for cell in set(column)}
    cells = [plain[cell] for cell in column]
    if not any(map(spelling.part_of_year, plain)):
        return cells
    years = ["".join(YEAR.findall(cell)[:1]) for cell in cells]
    parts = [cell.replace(year, "").strip(" -/:.") for cell, year in zip(cells, years, strict=True)]
    return dateparts.joined(years, parts, places)


def _numbered(name: str, column: list[str], named: bool, sheet: Sheet) -> _Dating | None:
    cells = list(map(spelling.plain_date, column))
    index = _from_numbers(cells, named, sheet.from_1904)
    if index is not None:
        return _Dating([name], cells, index)
    months = [cell for cell in cells if not YEAR.fullmatch(cell)]  # 196001 and 1960 in one column
    if 0 < len(months) < len(cells) and all(re.fullmatch(r"\d{6}", cell) for cell in months):
        texts = [f"{cell[:4]}-{cell[4:]}".rstrip("-") for cell in cells]
        return None if _from_numbers(months, named, False) is None else _Dating([name], texts)
    return None


def _from_numbers(cells: list[str], named: bool, from_1904: bool) -> pd.Index | None:
    values = np.array([_unsigned(cell) for cell in cells])
    distinct, rows = np.unique(values, return_inverse=True)
    if len(distinct) == len(values):
        return datetext.from_numbers(values, named, from_1904)
    index = datetext.from_numbers(distinct, named, from_1904) if len(distinct) > 1 else None
    return None if index is None else index[rows]


def _year_and_part(columns: dict[str, list[str]], name: str, block: Block) -> _Dating | None:
    found = dateparts.found(columns, name, block)
    return None if found is None else _Dating(*found)


def _by_frequency(
    cells: list[str], places: list[str], dayfirst: bool | None
) -> list[tuple[list[int], pd.Index]]:
    """The rows of years, of quarters, of months and of days, each with their dates."""
    forms = {cell: _form(cell) for cell in set(cells)}
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        if not forms[cell]:
            raise DataError(f"{places[row]} has {cell!r} in the place of a date. Correct it.")
        groups.setdefault(forms[cell], []).append(row)
    found = {}
    for form, rows in groups.items():
        texts = [cells[row] + "-1" * (form == "year") for row in rows]
        codes, distinct = pd.factorize(np.array(texts, dtype=object))
        index = datetext.from_text(list(distinct), dayfirst)
        found[form] = (rows, (index.asfreq("Y") if form == "year" else index)[codes])
    # Months that are written now with a day and now without are one series, and a mistake.
    if "day" in found and "month" in found and found["day"][1].dtype.name[:8] in _COARSE:
        day, month = (cells[groups[form][0]] for form in ("day", "month"))
        raise DataError(f"the dates {month!r} and {day!r} have different forms. Use one.")
    return list(found.values())


_COARSE = ("period[M", "period[Q", "period[Y")


def _form(cell: str) -> str:
    if YEAR.fullmatch(cell):
        return "year"
    if not spelling.is_date(cell):
        return ""
    tokens = re.findall(r"\d+|[^\W\d_]+", cell.lower())
    if len(tokens) <= 3 and {"q", "t", "k", "i", "ii", "iii", "iv"} & set(tokens):
        return "quarter"
    return "month" if len(tokens) <= 2 or "m" in tokens else "day"


def _without_date_parts(table: Table) -> Table:
    """A column of the dates' own years, quarters, months or days is no series."""
    parts = (table.dates.year, table.dates.quarter, table.dates.month)

    def is_part_of_date(name: str) -> bool:
        if not (DATE_NAME.fullmatch(name) or DAY_NAME.fullmatch(name)):
            return False
        values = np.array([_unsigned(cell) for cell in table.columns[name]])
        if DAY_NAME.fullmatch(name):
            return np.array_equal(values, table.dates.day) or set(values) == {1}
        return any(np.array_equal(values, part) for part in parts)

    columns = {name: cells for name, cells in table.columns.items() if not is_part_of_date(name)}
    return Table(table.dates, columns, table.places)


def _undated(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Without a column that counts the rows. Dates that cannot be read are refused."""
    for place, (name, column) in enumerate(columns.items()):
        is_dated = len(set(column)) > 1 and spelling.mostly(_is_unknown_date, column)
        is_named = bool(DATE_NAME.fullmatch(name))
        if len(columns) > 1 and (is_dated or is_named if place == 0 else is_dated and is_named):
            if not _counts_rows(column):
                raise _no_dates(
                    name, column, "; if they are no dates, rename the column or move it"
                )
            return {other: cells for other, cells in columns.items() if other != name}
    return columns


def _no_dates(name: str, column: list[str], advice: str) -> DataError:
    return DataError(
        f"the column {name!r} holds no regular dates, but begins {check.listing(column[:3])}. "
        f"Write them like 1960-01 or 1960Q1{advice}."
    )


def _unsigned(cell: str) -> float:
    is_number = re.fullmatch(r"\d+([.,]\d*)?([eE]\+\d+)?", cell)
    return float(cell.replace(",", ".")) if is_number else np.nan


def _is_unknown_date(cell: str) -> bool:
    has_year = re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", cell)
    return bool(has_year) and not spelling.is_number(cell)


def _counts_rows(column: list[str]) -> bool:
    return (
        all(re.fullmatch(r"\d{1,9}", cell) for cell in column)
        and int(column[0]) <= 1
        and set(np.diff(list(map(int, column)))) <= {1}
    )
