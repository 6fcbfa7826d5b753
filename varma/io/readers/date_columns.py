"""Find the column or columns that hold a table's dates, and split its rows by frequency.

A "part" of a year is a month or quarter. A "named" column has a heading such as "date". `places`
locates each row for error messages.
"""

import calendar
import datetime
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError, DateWarning, warn
from varma.io.readers import date_text
from varma.io.readers.cells import (
    DATE_NAME,
    DAY_NAME,
    MISSING,
    RELEASE_DATE_NAME,
    YEAR,
    Block,
    CellsByName,
    DatedTable,
    Sheet,
    StoredDate,
    holds_numbers,
    is_amount,
    is_date,
    is_full_date,
    is_number,
    mostly,
    part_of_year,
    plain_date,
)

# The beginnings of the dtype names of monthly, quarterly and annual periods.
_MONTHLY_OR_LONGER = ("period[M", "period[Q", "period[Y")
# What stands in the place of a month or quarter on a row that covers the whole year.
_WHOLE_YEAR = re.compile(r"|M13|Q05|A01|annual.*|year|jahr|total|av(g|erage)\.?", re.IGNORECASE)


class _DateColumns(NamedTuple):
    """One or more columns that together give each row a date."""

    names: list[str]  # of the columns
    cells: list[str]  # each row's date as text
    dates: pd.Index | None = None  # already parsed, if the cells are numbers such as 196001


def dated_tables(
    block: Block, sheet: Sheet, date: list[str], dayfirst: bool | None, wanted: list[str]
) -> list[DatedTable]:
    """Parse the dates of a block, and return one table for each frequency in it.

    `date` names the user's columns of dates; if it is empty, they are detected. The tables no
    longer hold those columns. Nor do they hold others that only repeat the dates, unless
    `wanted` names them. Rows without dates are numbered from 0.
    """
    columns, row_numbers = dict(block.columns), pd.RangeIndex(len(block.places))
    first = next(iter(columns))
    has_row_names = len(columns) > 1 and first in block.unnamed and block.has_header
    if sheet.start and not date:
        index = date_text.dates_from_start_tag(sheet.start, len(block.places), dayfirst)
        return [DatedTable(index, columns, block.places)]
    counted = [row[first] for row in block.remarks if row.get(first, "").isdecimal()]
    is_counter = _counts_rows(columns[first]) or _counts_rows(counted + columns[first])
    if has_row_names and first not in date and is_counter:
        del columns[first]
    if date:
        dating = _given_date_columns(columns, block, sheet, date)
    elif candidates := list(_candidate_date_columns(columns, block, sheet)):
        dating = max(candidates, key=_preference)
    else:
        _require_no_dates_across(block)
        return [DatedTable(row_numbers, _undated_columns(columns), block.places)]
    dating = _add_time_column(dating, columns, block.places)
    stored = columns[dating.names[0]][0]
    columns = {name: column for name, column in columns.items() if name not in dating.names}
    parsed = dating.dates
    if sheet.continues:
        continuing = date_text.continuing_dates(dating.cells, dayfirst, sheet.continues)
        parsed = parsed if continuing is None else continuing
    if parsed is not None:
        tables = [DatedTable(parsed, columns, block.places)]
    else:
        whole = DatedTable(row_numbers, columns, block.places)
        tables = []
        for rows, index in _parse_by_frequency(dating.cells, block.places, dayfirst):
            part = whole if len(rows) == len(block.places) else whole.take(rows, columns)
            tables.append(part._replace(dates=index))
    if isinstance(stored, StoredDate):
        for i, table in enumerate(tables):
            tables[i] = table._replace(dates=_with_calendar(table.dates, stored.calendar))
    return [_without_date_parts(table, wanted) for table in tables]


def _with_calendar(index: pd.Index, calendar: datetime.tzinfo | pd.DateOffset) -> pd.Index:
    """Give dates the time zone or fiscal year that the file stored but their text lacks."""
    if isinstance(calendar, datetime.tzinfo):
        return index.tz_convert(calendar) if getattr(index, "tz", None) else index
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] == calendar.freqstr[0]:
        return pd.PeriodIndex.from_ordinals(index.asi8, freq=calendar)
    return index


def _add_time_column(dating: _DateColumns, columns: CellsByName, places: list[str]) -> _DateColumns:
    """Add any column of times of day to the date columns, if days repeat.

    The times join the dates, or are dropped if text columns already distinguish each day's rows.
    """
    if len(set(dating.cells)) == len(places):
        return dating
    others = {name: cells for name, cells in columns.items() if name not in dating.names}
    name = next((name for name in others if date_text.holds_times(name, others[name])), None)
    days = _as_days(dating)
    if name is None or days is None:
        return dating
    times = others.pop(name)
    keys = [column for column in others.values() if not holds_numbers(column, MISSING)]
    is_unique = len(set(zip(days, *keys, strict=True))) == len(days)
    # The text names series, not one-off events, if a name occurs on over half the days on average.
    if is_unique and 2 * len(days) > len(set(zip(*keys, strict=True))) * len(set(days)):
        return dating._replace(names=[*dating.names, name])
    return _DateColumns([*dating.names, name], date_text.join_days_and_times(days, times, places))


def _as_days(dating: _DateColumns) -> list[str] | None:
    """Return the dates as text to which a time can be appended, or None if they cannot take one."""
    if dating.dates is not None and not dating.dates.dtype.name.startswith(_MONTHLY_OR_LONGER):
        return list(dating.dates.strftime("%Y-%m-%d"))
    days = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cell) for cell in dating.cells]
    days = [re.sub(r"[ T]0?0:00(:00)?$", "", day) for day in days]
    are_days = all(_date_resolution(day) == "day" and ":" not in day for day in set(days))
    return days if are_days else None


def are_dates(cells: list[str], named: bool, from_1904: bool) -> bool:
    """Return whether the cells are mostly dates. A footer may be among them.

    They must not all be the same, except for a year in a `named` column. `from_1904` says that a
    workbook counts days from 1904.
    """
    if len(set(cells)) > 1 and mostly(is_full_date, cells):
        return True
    numbers = [cell for cell in map(plain_date, cells) if is_number(cell)]
    if 2 * len(numbers) <= len(cells):
        return False
    if len(set(numbers)) == 1:
        return named and bool(YEAR.fullmatch(numbers[0]))
    longest = max(map(len, numbers))
    if date_text.parse_numeric_dates(numbers, named, from_1904) is not None:
        return True
    months = [cell for cell in numbers if len(cell) == longest == 6]  # 196001, among years
    return bool(months) and date_text.parse_numeric_dates(months, named, from_1904) is not None


def _given_date_columns(
    columns: CellsByName, block: Block, sheet: Sheet, date: list[str]
) -> _DateColumns:
    """Return the dates in the columns that the user named with date=, or raise an error."""
    column = columns[date[0]]
    if len(date) > 1:
        second, places = columns[date[1]], block.places
        if len(date) == 2 and date_text.holds_times(date[1], second):
            days = _as_days(_given_date_columns(columns, block, sheet, date[:1]))
            if days is not None:
                return _DateColumns(date, date_text.join_days_and_times(days, second, places))
        years = list(map(_strip_zero_decimals, column))
        dates = join_years_and_parts(years, _month_or_quarter_cells(date[1], second), places)
        return _DateColumns(date, _append_days(dates, columns[date[2]]) if date[2:] else dates)
    if _is_written_as_dates(column):
        return _DateColumns(date, _fill_in_years(column, block.places))
    dating = _year_and_part_columns(columns, date[0], block)
    dating = dating or _numeric_date_column(date[0], column, True, sheet)
    if dating is None:
        raise _no_dates_error(date[0], column, "")
    return dating


def _preference(dating: _DateColumns) -> tuple[bool, bool, int]:
    """Return a sort key: whether the dates vary, are not release dates, and how many differ."""
    count = len(set(dating.cells))
    return count > 1, not RELEASE_DATE_NAME.search(dating.names[0]), count


def _candidate_date_columns(
    columns: CellsByName, block: Block, sheet: Sheet
) -> Iterator[_DateColumns]:
    """Yield the columns that could date the rows.

    First come all that are written as dates. If none of them differs on every row, try the columns
    named as dates and then the first numeric column, and yield the first of these that parses.
    """
    written = [name for name, column in columns.items() if _is_written_as_dates(column)]
    for name in written:
        yield _DateColumns([name], _fill_in_years(columns[name], block.places))
    observed = [columns[name] for name in written if not RELEASE_DATE_NAME.search(name)]
    if any(len(set(column)) == len(column) for column in observed):
        return
    others = [name for name in columns if name not in written]
    named = [name for name in others if DATE_NAME.fullmatch(name)]
    first = next((n for n in others if any(map(is_number, columns[n][:50]))), None)
    for name in dict.fromkeys([*named, *([first] if first else [])]):
        column = columns[name]
        if dating := _year_and_part_columns(columns, name, block):
            yield dating
            return
        # Without a heading such as "date", numbers are dates only if nearly all (90%, a judgement)
        # are distinct, or if a text column without blanks names the series that share them.
        varying = (c for other, c in columns.items() if other != name and len(set(c)) > 1)
        may_repeat = name in named or any(all(c) and not holds_numbers(c, MISSING) for c in varying)
        is_candidate = len(columns) > 1 and (may_repeat or len(set(column)) >= 0.9 * len(column))
        if is_candidate and (dating := _numeric_date_column(name, column, name in named, sheet)):
            yield dating
            return


def _is_written_as_dates(column: list[str]) -> bool:
    """Return whether a column holds mostly dates that cannot be taken for numbers.

    Bare years may be among them, and so may months and quarters that leave out their year.
    """

    def is_written(cell: str) -> bool:
        return is_full_date(cell) or bool(part_of_year(cell))

    def is_dated(cell: str) -> bool:
        return is_written(cell) or bool(YEAR.fullmatch(plain_date(cell)))

    if not any(column) or not mostly(is_dated, column):
        return False
    cells = set(column)
    has_years = any(is_full_date(cell) or YEAR.fullmatch(cell) for cell in cells)
    return has_years and any(map(is_written, cells))


def _fill_in_years(column: list[str], places: list[str]) -> list[str]:
    """Give each bare month or quarter the last year written above it, as in 1980 Q1, Q2, Q3."""
    plain = {cell: plain_date(cell) for cell in set(column)}
    cells = [plain[cell] for cell in column]
    if not any(map(part_of_year, plain)):
        return cells
    years = ["".join(YEAR.findall(cell)[:1]) for cell in cells]
    parts = [cell.replace(year, "").strip(" -/:.") for cell, year in zip(cells, years, strict=True)]
    return join_years_and_parts(years, parts, places)


def _numeric_date_column(
    name: str, column: list[str], named: bool, sheet: Sheet
) -> _DateColumns | None:
    """Read a column of numbers such as 1960 or 196001 as dates, or return None."""
    cells = list(map(plain_date, column))
    index = date_text.parse_numeric_dates(cells, named, sheet.from_1904)
    if index is not None:
        return _DateColumns([name], cells, index)
    if named and sheet.continues == "Y" and all(map(YEAR.fullmatch, cells)):  # however sparse
        return _DateColumns([name], cells)
    months = [cell for cell in cells if not YEAR.fullmatch(cell)]  # 196001 and 1960 in one column
    is_mixed = 0 < len(months) < len(cells) and all(re.fullmatch(r"\d{6}", m) for m in months)
    if is_mixed and date_text.parse_numeric_dates(months, named, False) is not None:
        return _DateColumns([name], [f"{cell[:4]}-{cell[4:]}".rstrip("-") for cell in cells])
    return None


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
        dates = [cells[row] + "-1" * (form == "year") for row in rows]
        codes, distinct = pd.factorize(np.array(dates, dtype=object))
        index = date_text.parse_dates(list(distinct), dayfirst)
        parsed[form] = (rows, (index.asfreq("Y") if form == "year" else index)[codes])
    # Months written both with and without a day are one series with a mistake, not two frequencies.
    has_both = "day" in parsed and "month" in parsed
    if has_both and parsed["day"][1].dtype.name.startswith(_MONTHLY_OR_LONGER):
        day, month = (cells[groups[form][0]] for form in ("day", "month"))
        raise DataError(f"the dates {month!r} and {day!r} have different forms. Use one.")
    return list(parsed.values())


def _date_resolution(cell: str) -> str:
    """Return "year", "quarter", "month" or "day" by how a date is written, or "" for no date."""
    if YEAR.fullmatch(cell):
        return "year"
    if not is_date(cell):
        return ""
    tokens = re.findall(r"\d+|[^\W\d_]+", cell.lower())
    if len(tokens) <= 3 and {"q", "t", "k", "i", "ii", "iii", "iv"} & set(tokens):
        return "quarter"
    return "month" if len(tokens) <= 2 or "m" in tokens else "day"


def _without_date_parts(table: DatedTable, wanted: list[str]) -> DatedTable:
    """Drop the columns that only repeat the dates as numbers, or their year, month or day."""
    parts = (table.dates.year, table.dates.quarter, table.dates.month)

    def is_part_of_date(name: str) -> bool:
        if not (DATE_NAME.fullmatch(name) or DAY_NAME.fullmatch(name)):
            return False
        values = date_text.unsigned_numbers(table.columns[name])
        if DAY_NAME.fullmatch(name):
            return np.array_equal(values, table.dates.day) or set(values) == {1}
        return any(np.array_equal(values, part) for part in parts)

    def is_date_code(name: str) -> bool:
        cells = table.columns[name]
        ends = date_text.unsigned_numbers([cells[0], cells[-1]])[:, None]
        if name in wanted or len(cells) < 3 or not date_text.may_be_dates(ends, years).any():
            return False
        coded = date_text.parse_numeric_dates(cells, named=True, from_1904=False)
        return coded is not None and coded.equals(table.dates)

    years = np.asarray(parts[0])[[0, -1]]
    kept = (name for name in table.columns if not (is_part_of_date(name) or is_date_code(name)))
    columns = {name: table.columns[name] for name in kept}
    return DatedTable(table.dates, columns, table.places)


def _require_no_dates_across(block: Block) -> None:
    """Check whether the headings of a table without dates are dates that could not be read.

    Raise an error if a column of text also names the rows. Otherwise they may be series: warn.
    """
    dated = list(filter(_looks_like_date, block.columns))
    if len(dated) < 2 or 2 * len(dated) <= len(block.columns):
        return
    cause = f"headings {check.listing(dated, 3)} are not dates that can be read"
    remedy = "Write them like 1960-01 or 1960Q1; if they name series, take the years out."
    if not all(holds_numbers(c, MISSING) for name, c in block.columns.items() if name not in dated):
        raise DataError(f"its {cause}. {remedy}")
    warn(f"The {cause}, so the table has none. {remedy}", DateWarning)


def _undated_columns(columns: CellsByName) -> CellsByName:
    """Return the columns of a table in which no dates were found, without any row counter.

    Raise an error if a column seems meant as dates, so that it is not read as a series.
    """
    for place, (name, column) in enumerate(columns.items()):
        is_dated = len(set(column)) > 1 and mostly(_looks_like_date, column)
        is_named = bool(DATE_NAME.fullmatch(name))
        if len(columns) > 1 and (is_dated or is_named if place == 0 else is_dated and is_named):
            if not _counts_rows(column):
                advice = f"; if they are not dates, {'remove' if is_dated else 'rename'} the column"
                raise _no_dates_error(name, column, advice)
            return {other: cells for other, cells in columns.items() if other != name}
    return columns


def _no_dates_error(name: str, column: list[str], advice: str) -> DataError:
    return DataError(
        f"the column {name!r} holds no regular dates, but begins {check.listing(column[:3])}. "
        f"Write them like 1960-01 or 1960Q1{advice}."
    )


def _looks_like_date(cell: str) -> bool:
    """Return whether a cell is not a number but contains a year from 1800 to 2099."""
    return bool(re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", cell)) and not is_number(cell)


def _counts_rows(column: list[str]) -> bool:
    """Return whether a column counts up in steps of one from 0 or 1."""
    return (
        all(re.fullmatch(r"\d{1,9}", cell) for cell in column)
        and int(column[0]) <= 1
        and set(np.diff(list(map(int, column)))) <= {1}
    )


def _year_and_part_columns(columns: CellsByName, name: str, block: Block) -> _DateColumns | None:
    """Return the dates if `name` holds years and another column months or quarters, else None."""
    years = [_strip_zero_decimals(plain_date(cell)) for cell in columns[name]]
    if not years[0] or not all(YEAR.fullmatch(year) for year in set(years) - {""}):
        return None
    following = dict(itertools.pairwise(columns)).get(name, name)
    for other in dict.fromkeys([following, *filter(DATE_NAME.fullmatch, columns)]):
        parts = _month_or_quarter_cells(other, columns[other])
        is_named = bool(DATE_NAME.fullmatch(other))
        if other == name or not _are_months_or_quarters(parts):
            continue
        day = _day_column(columns, other, years, parts, block)
        if len(set(years)) == len(years) and all(years):  # annual data: the part must not vary
            if len(set(parts)) > 1 or not (is_named or day):
                continue
        elif not is_named and not day and _are_panel_codes(parts, years, columns, [name, other]):
            continue
        cells = join_years_and_parts(years, parts, block.places)
        if day:
            return _DateColumns([name, other, day], _append_days(cells, columns[day]))
        return _DateColumns([name, other], cells)
    return None


def is_month_or_quarter(cell: str) -> bool:
    """Return whether a cell is the name of a month or quarter, or a number from 1 to 12."""
    return bool(part_of_year(cell) or re.fullmatch(r"0?[1-9]|1[0-2]", cell))


def join_years_and_parts(years: list[str], parts: list[str], places: list[str]) -> list[str]:
    """Join years with months or quarters into dates as text, such as 1960Q1 or 1960-3.

    An empty year repeats the one above. A row for the whole year gives the year alone.
    """
    cells, year = [], ""
    last: tuple[str, int] | None = None
    directions: set[bool] = set()  # whether time goes forward where the year is left out
    for written, part, place in zip(years, parts, places, strict=True):
        year = written or year
        named = part_of_year(part)
        if not year:
            raise DataError(f"{place} has {part!r} without a year. Write the year beside it.")
        if not named and _WHOLE_YEAR.fullmatch(part) and (written or part):
            cells.append(year)
            last = None
            continue
        letter, number = named or ("", int(part) if is_month_or_quarter(part) else 0)
        if not number:
            raise DataError(f"{place} has {part!r} in the place of a month or quarter. Correct it.")
        if not written and last and last[0] == letter and last[1] != number:
            directions.add(number > last[1])
        if len(directions) > 1:
            raise DataError(f"the year of {part!r} in {place} is not clear. Write it beside it.")
        cells.append(f"{year}{letter or '-'}{number}")
        last = (letter, number)
    return cells


def _month_or_quarter_cells(name: str, column: list[str]) -> list[str]:
    """Return the cells without ".0", and 1 to 4 as Q1 to Q4 if the heading means quarters."""
    parts = list(map(_strip_zero_decimals, column))
    if re.match(r"q|trim", name, re.IGNORECASE) and set(parts) <= set("1234"):
        return [f"Q{part}" for part in parts]
    return parts


def _are_months_or_quarters(cells: list[str]) -> bool:
    """Return whether all cells are months or quarters, or, beside Jan or Q1, annual totals."""
    others = {cell for cell in set(cells) if not is_month_or_quarter(cell)}
    return not others or (
        any(map(part_of_year, set(cells))) and all(map(_WHOLE_YEAR.fullmatch, others))
    )


def _are_panel_codes(
    parts: list[str], years: list[str], columns: CellsByName, used: list[str]
) -> bool:
    """Return whether small numbers beside repeated years are codes or values, not months.

    `used` names the column of years and that of these numbers. They are not months if their heading
    is like "id" or "country", if they run from 1 to n (not 4 or 12) over more than two years, if no
    other column has numbers, or if the rows are distinct without them.
    """
    if not all(map(str.isdecimal, parts)):
        return False
    numbers = set(map(int, parts))
    is_short_count = numbers == set(range(1, len(numbers) + 1)) and len(numbers) not in (4, 12)
    is_called_code = re.search(r"(\b|_)id\b|code|country|region|state|firm", used[1], re.IGNORECASE)
    if is_called_code or (is_short_count and len(set(years)) > 2):
        return True
    others = [column for name, column in columns.items() if name not in used]
    keys = [column for column in others if not any(map(is_amount, column))]
    rows = list(zip(years, *keys, strict=True))
    return len(keys) == len(others) or (all(years) and len(set(rows)) == len(rows))


def _day_column(
    columns: CellsByName, month: str, years: list[str], parts: list[str], block: Block
) -> str | None:
    """Return the name of the column of days, or None.

    It is named like "day", or is an unnamed column after the months whose numbers behave like days.
    """
    if any(part.startswith("Q") for part in parts):
        return None
    following = [name for before, name in itertools.pairwise(columns) if before == month]
    for name in [*filter(DAY_NAME.fullmatch, columns), *following]:
        cells = list(map(_strip_zero_decimals, columns[name]))
        if not all(re.fullmatch(r"0?[1-9]|[12]\d|3[01]", cell) for cell in cells):
            continue
        if DAY_NAME.fullmatch(name) or name.lower() == "d":
            return name
        if name in block.unnamed and len(columns) > 3 and _are_days(years, parts, cells):
            return name
    return None


def _are_days(years: list[str], months: list[str], days: list[str]) -> bool:
    """Return whether these numbers are plausible as the days of these months.

    They are if they distinguish rows within a month, never change, are all month ends, or are all
    weekdays. The last takes 24 rows, at which the chance of an accident is (5/7)^24 = 0.0003.
    """
    try:
        dates = [datetime.date(*map(int, date)) for date in zip(years, months, days, strict=True)]
    except ValueError:
        return False
    return (
        len({(date.year, date.month) for date in dates}) < len(set(dates))
        or len(set(days)) == 1
        or all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates)
        or (len(dates) >= 24 and all(date.weekday() < 5 for date in dates))
    )


def _append_days(months: list[str], days: list[str]) -> list[str]:
    """Join months such as 1960M1 with days into dates such as 1960-1-31."""
    pairs = zip(months, days, strict=True)
    return [f"{month.replace('M', '-')}-{_strip_zero_decimals(day)}" for month, day in pairs]


def _strip_zero_decimals(cell: str) -> str:
    """Turn 1960.0 or 1960,00 into 1960."""
    return re.sub(r"(?<=\d)[.,]0*$", "", cell)
