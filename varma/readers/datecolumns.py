"""Find the columns that hold a table's dates, and split its rows by frequency."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma.readers import clock, dateparts, datetext, spelling
from varma.readers.sheet import Block, DatedTable, Sheet, StoredDate
from varma.readers.spelling import DATE_NAME, DAY_NAME, YEAR

# The first eight letters of the dtypes of monthly, quarterly and annual periods.
_MONTHLY_OR_LONGER = ("period[M", "period[Q", "period[Y")


class _DateColumns(NamedTuple):
    """One or more columns that together give each row a date."""

    names: list[str]  # of the columns
    cells: list[str]  # each row's date as text
    dates: pd.Index | None = None  # set if the cells are numbers, as recognising those parses them


def dated_tables(
    block: Block, sheet: Sheet, date: list[str], dayfirst: bool | None
) -> list[DatedTable]:
    """Parse the dates of a block, and return one table for each frequency in it.

    `date` names the user's columns of dates; if it is empty, they are detected. The tables no
    longer hold those columns. Rows without dates are numbered from 0.
    """
    columns = dict(block.columns)
    first = next(iter(columns))
    has_row_names = len(columns) > 1 and first in block.unnamed and block.has_header
    if sheet.start and not date:
        index = datetext.dates_from_start_tag(sheet.start, len(block.places), dayfirst)
        return [DatedTable(index, columns, block.places)]
    if has_row_names and first not in date and _counts_rows(columns[first]):
        del columns[first]
    dating = (
        _given_date_columns(columns, block, sheet, date)
        if date
        else _detect_date_columns(columns, block, sheet)
    )
    if dating is None:
        return [
            DatedTable(pd.RangeIndex(len(block.places)), _undated_columns(columns), block.places)
        ]
    dating = _add_time_column(dating, columns, block.places)
    stored = columns[dating.names[0]][0]
    columns = {name: column for name, column in columns.items() if name not in dating.names}
    if dating.dates is not None:
        tables = [DatedTable(dating.dates, columns, block.places)]
    else:
        whole = DatedTable(pd.RangeIndex(len(block.places)), columns, block.places)
        tables = []
        for rows, index in _parse_by_frequency(dating.cells, block.places, dayfirst):
            part = whole if len(rows) == len(block.places) else whole.take(rows, columns)
            tables.append(part._replace(dates=index))
    if isinstance(stored, StoredDate):
        tables = [
            table._replace(dates=datetext.apply_stored_calendar(table.dates, stored.calendar))
            for table in tables
        ]
    return list(map(_without_date_parts, tables))


def _add_time_column(
    dating: _DateColumns, columns: dict[str, list[str]], places: list[str]
) -> _DateColumns:
    """Add a column of times of day to the date columns, if days repeat and there is one.

    The times become part of the dates, or are dropped if text columns already distinguish the rows
    of each day. Either way they are not taken for the names of series.
    """
    if len(set(dating.cells)) == len(places):
        return dating
    others = {name: cells for name, cells in columns.items() if name not in dating.names}
    name = next((name for name, cells in others.items() if clock.holds_times(name, cells)), None)
    days = _as_days(dating)
    if name is None or days is None:
        return dating
    times = others.pop(name)
    if clock.text_columns_identify_rows(days, list(others.values())):
        return dating._replace(names=[*dating.names, name])
    return _DateColumns([*dating.names, name], clock.join_days_and_times(days, times, places))


def _as_days(dating: _DateColumns) -> list[str] | None:
    """Return the dates as text to which a time can be appended, or None if they cannot take one."""
    if dating.dates is not None and dating.dates.dtype.name[:8] not in _MONTHLY_OR_LONGER:
        return list(dating.dates.strftime("%Y-%m-%d"))
    days = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell) for cell in dating.cells]
    days = [re.sub(r"[ T]0?0:00(:00)?$", "", day) for day in days]
    return (
        days
        if all(_date_resolution(day) == "day" and ":" not in day for day in set(days))
        else None
    )


def are_dates(cells: list[str], named: bool, from_1904: bool) -> bool:
    """Return whether the cells are mostly dates. A footer may be among them.

    They must not all be the same, except for a year in a `named` column, which is one with a
    heading such as "date". `from_1904` says that a workbook counts days from 1904.
    """
    if len(set(cells)) > 1 and spelling.mostly(spelling.is_full_date, cells):
        return True
    numbers = [cell for cell in map(spelling.plain_date, cells) if spelling.is_number(cell)]
    if 2 * len(numbers) <= len(cells):
        return False
    if len(set(numbers)) == 1:
        return named and bool(YEAR.fullmatch(numbers[0]))
    longest = max(map(len, numbers))
    candidates = (numbers, [cell for cell in numbers if len(cell) == longest == 6])
    return any(
        _parse_numeric_dates(candidate, named, from_1904) is not None
        for candidate in candidates
        if candidate
    )


def _given_date_columns(
    columns: dict[str, list[str]], block: Block, sheet: Sheet, date: list[str]
) -> _DateColumns:
    """Return the dates in the columns that the user named with date=, or raise an error."""
    column = columns[date[0]]
    if len(date) == 2 and clock.holds_times(date[1], columns[date[1]]):
        days = _as_days(_given_date_columns(columns, block, sheet, date[:1]))
        if days is not None:
            return _DateColumns(
                date, clock.join_days_and_times(days, columns[date[1]], block.places)
            )
    if len(date) > 1:
        return _DateColumns(date, dateparts.join_date_columns(columns, date, block.places))
    if _is_written_as_dates(column):
        return _DateColumns(date, _fill_in_years(column, block.places))
    dating = _year_and_part_columns(columns, date[0], block) or _numeric_date_column(
        date[0], column, True, sheet
    )
    if dating is None:
        raise _no_dates_error(date[0], column, "")
    return dating


def _detect_date_columns(
    columns: dict[str, list[str]], block: Block, sheet: Sheet
) -> _DateColumns | None:
    """Return the date columns that distinguish most rows, or None if there are none.

    A column of release or update dates is used only if no other dates vary.
    """

    def score(dating: _DateColumns) -> tuple[bool, bool, int]:
        count = len(set(dating.cells))
        return count > 1, not spelling.RELEASE_DATE_NAME.search(dating.names[0]), count

    return max(_candidate_date_columns(columns, block, sheet), key=score, default=None)


def _candidate_date_columns(
    columns: dict[str, list[str]], block: Block, sheet: Sheet
) -> Iterator[_DateColumns]:
    """Yield the columns that could date the rows.

    First come all that are written as dates. Unless one of them differs on every row, one more may
    follow: the first that parses among the columns named as dates and the first numeric one.
    """
    written = [name for name, column in columns.items() if _is_written_as_dates(column)]
    for name in written:
        yield _DateColumns([name], _fill_in_years(columns[name], block.places))
    if any(
        len(set(columns[n])) == len(block.places) and not spelling.RELEASE_DATE_NAME.search(n)
        for n in written
    ):
        return
    others = [name for name in columns if name not in written]
    named = [name for name in others if DATE_NAME.fullmatch(name)]
    first = next((n for n in others if any(map(spelling.is_number, columns[n][:50]))), None)
    for name in dict.fromkeys([*named, *([first] if first else [])]):
        column = columns[name]
        if dating := _year_and_part_columns(columns, name, block):
            yield dating
            return
        # Unnamed numbers are dates only if nearly all (90%, a judgement) are distinct, or if a text
        # column names the series that share them.
        may_repeat = name in named or _has_series_labels(columns, [name])
        is_candidate = len(columns) > 1 and (may_repeat or len(set(column)) >= 0.9 * len(column))
        if is_candidate and (dating := _numeric_date_column(name, column, name in named, sheet)):
            yield dating
            return


def _is_written_as_dates(column: list[str]) -> bool:
    """Return whether a column holds mostly dates that cannot be taken for numbers.

    Bare years may be among them, and so may months and quarters that leave out their year.
    """

    def is_written(cell: str) -> bool:
        return spelling.is_full_date(cell) or bool(spelling.part_of_year(cell))

    def is_dated(cell: str) -> bool:
        return is_written(cell) or bool(YEAR.fullmatch(spelling.plain_date(cell)))

    if not any(column) or not spelling.mostly(is_dated, column):
        return False
    cells = set(column)
    has_years = any(spelling.is_full_date(cell) or YEAR.fullmatch(cell) for cell in cells)
    return has_years and any(map(is_written, cells))


def _has_series_labels(columns: dict[str, list[str]], apart_from: list[str]) -> bool:
    """Return whether some other column is text that varies and is never empty."""
    return any(
        len(set(column)) > 1
        and all(column)
        and not spelling.holds_numbers(column, spelling.MISSING)
        for name, column in columns.items()
        if name not in apart_from
    )


def _fill_in_years(column: list[str], places: list[str]) -> list[str]:
    """Give each bare month or quarter the last year written above it, as in 1980 Q1, Q2, Q3."""
    plain = {cell: spelling.plain_date(cell) for cell in set(column)}
    cells = [plain[cell] for cell in column]
    if not any(map(spelling.part_of_year, plain)):
        return cells
    years = ["".join(YEAR.findall(cell)[:1]) for cell in cells]
    parts = [cell.replace(year, "").strip(" -/:.") for cell, year in zip(cells, years, strict=True)]
    return dateparts.join_years_and_parts(years, parts, places)


def _numeric_date_column(
    name: str, column: list[str], named: bool, sheet: Sheet
) -> _DateColumns | None:
    """Read a column of numbers such as 1960 or 196001 as dates, or return None."""
    cells = list(map(spelling.plain_date, column))
    index = _parse_numeric_dates(cells, named, sheet.from_1904)
    if index is not None:
        return _DateColumns([name], cells, index)
    months = [cell for cell in cells if not YEAR.fullmatch(cell)]  # 196001 and 1960 in one column
    if 0 < len(months) < len(cells) and all(re.fullmatch(r"\d{6}", cell) for cell in months):
        texts = [f"{cell[:4]}-{cell[4:]}".rstrip("-") for cell in cells]
        return (
            None
            if _parse_numeric_dates(months, named, False) is None
            else _DateColumns([name], texts)
        )
    return None


def _parse_numeric_dates(cells: list[str], named: bool, from_1904: bool) -> pd.Index | None:
    """Parse numbers, which may repeat, as dates. Return None if they follow no calendar."""
    values = np.array([_unsigned_number(cell) for cell in cells])
    distinct, rows = np.unique(values, return_inverse=True)
    if len(distinct) == len(values):
        return datetext.parse_numbers_as_dates(values, named, from_1904)
    index = (
        datetext.parse_numbers_as_dates(distinct, named, from_1904) if len(distinct) > 1 else None
    )
    return None if index is None else index[rows]


def _year_and_part_columns(
    columns: dict[str, list[str]], name: str, block: Block
) -> _DateColumns | None:
    """Return the dates if `name` holds years and another column months or quarters, else None."""
    parts = dateparts.find_year_and_part(columns, name, block)
    return None if parts is None else _DateColumns(*parts)


def _parse_by_frequency(
    cells: list[str], places: list[str], dayfirst: bool | None
) -> list[tuple[list[int], pd.Index]]:
    """Group the rows into years, quarters, months and days, and return (rows, dates) for each."""
    forms = {cell: _date_resolution(cell) for cell in set(cells)}
    groups: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        if not forms[cell]:
            raise DataError(f"{places[row]} has {cell!r} in the place of a date. Correct it.")
        groups.setdefault(forms[cell], []).append(row)
    parsed = {}
    for form, rows in groups.items():
        texts = [cells[row] + "-1" * (form == "year") for row in rows]
        codes, distinct = pd.factorize(np.array(texts, dtype=object))
        index = datetext.parse_dates(list(distinct), dayfirst)
        parsed[form] = (rows, (index.asfreq("Y") if form == "year" else index)[codes])
    # Months written both with and without a day are one series with a mistake, not two frequencies.
    if (
        "day" in parsed
        and "month" in parsed
        and parsed["day"][1].dtype.name[:8] in _MONTHLY_OR_LONGER
    ):
        day, month = (cells[groups[form][0]] for form in ("day", "month"))
        raise DataError(f"the dates {month!r} and {day!r} have different forms. Use one.")
    return list(parsed.values())


def _date_resolution(cell: str) -> str:
    """Return "year", "quarter", "month" or "day" by how a date is written, or "" for no date."""
    if YEAR.fullmatch(cell):
        return "year"
    if not spelling.is_date(cell):
        return ""
    tokens = re.findall(r"\d+|[^\W\d_]+", cell.lower())
    if len(tokens) <= 3 and {"q", "t", "k", "i", "ii", "iii", "iv"} & set(tokens):
        return "quarter"
    return "month" if len(tokens) <= 2 or "m" in tokens else "day"


def _without_date_parts(table: DatedTable) -> DatedTable:
    """Drop the columns that only repeat the year, quarter, month or day of the dates."""
    parts = (table.dates.year, table.dates.quarter, table.dates.month)

    def is_part_of_date(name: str) -> bool:
        if not (DATE_NAME.fullmatch(name) or DAY_NAME.fullmatch(name)):
            return False
        values = np.array([_unsigned_number(cell) for cell in table.columns[name]])
        if DAY_NAME.fullmatch(name):
            return np.array_equal(values, table.dates.day) or set(values) == {1}
        return any(np.array_equal(values, part) for part in parts)

    columns = {name: cells for name, cells in table.columns.items() if not is_part_of_date(name)}
    return DatedTable(table.dates, columns, table.places)


def _undated_columns(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return the columns of a table in which no dates were found, without any row counter.

    Raise an error if a column seems meant as dates, so that it is not read as a series.
    """
    for place, (name, column) in enumerate(columns.items()):
        is_dated = len(set(column)) > 1 and spelling.mostly(_looks_like_date, column)
        is_named = bool(DATE_NAME.fullmatch(name))
        if len(columns) > 1 and (is_dated or is_named if place == 0 else is_dated and is_named):
            if not _counts_rows(column):
                raise _no_dates_error(
                    name, column, "; if they are no dates, rename the column or move it"
                )
            return {other: cells for other, cells in columns.items() if other != name}
    return columns


def _no_dates_error(name: str, column: list[str], advice: str) -> DataError:
    return DataError(
        f"the column {name!r} holds no regular dates, but begins {check.listing(column[:3])}. "
        f"Write them like 1960-01 or 1960Q1{advice}."
    )


def _unsigned_number(cell: str) -> float:
    """Return a cell as an unsigned number with either decimal mark, or NaN if it is not one."""
    is_number = re.fullmatch(r"\d+([.,]\d*)?([eE]\+\d+)?", cell)
    return float(cell.replace(",", ".")) if is_number else np.nan


def _looks_like_date(cell: str) -> bool:
    """Return whether a cell is not a number but contains a year from 1800 to 2099."""
    has_year = re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", cell)
    return bool(has_year) and not spelling.is_number(cell)


def _counts_rows(column: list[str]) -> bool:
    """Return whether a column counts up in steps of one from 0 or 1."""
    return (
        all(re.fullmatch(r"\d{1,9}", cell) for cell in column)
        and int(column[0]) <= 1
        and set(np.diff(list(map(int, column)))) <= {1}
    )
