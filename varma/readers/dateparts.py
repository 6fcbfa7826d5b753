"""Read dates that are spread over several columns: year, month or quarter, and day."""

import calendar
import datetime
import re

from varma._errors import DataError
from varma.readers import spelling
from varma.readers.sheet import Block
from varma.readers.spelling import DATE_NAME, DAY_NAME, YEAR

# What stands in the place of a month or quarter on a row that covers the whole year.
_WHOLE_YEAR = re.compile(r"|M13|Q05|A01|annual.*|year|jahr|total|av(g|erage)\.?", re.IGNORECASE)


def join_date_columns(
    columns: dict[str, list[str]], names: list[str], places: list[str]
) -> list[str]:
    """Return the dates, as text, in the named columns of year, month or quarter, and maybe day."""
    year, part, *day = names
    cells = join_years_and_parts(
        list(map(_strip_zero_decimals, columns[year])),
        _month_or_quarter_cells(part, columns[part]),
        places,
    )
    return _append_days(cells, columns[day[0]]) if day else cells


def find_year_and_part(
    columns: dict[str, list[str]], name: str, block: Block
) -> tuple[list[str], list[str]] | None:
    """Find the months or quarters, and any days, that go with the years in the column `name`.

    Return the names of the columns and each row's date as text. Return None if `name` does not hold
    years or no column goes with it.
    """
    years = [_strip_zero_decimals(spelling.plain_date(cell)) for cell in columns[name]]
    if not years[0] or not all(YEAR.fullmatch(year) for year in set(years) - {""}):
        return None
    names = list(columns)
    for other in dict.fromkeys([*_next_column(names, name), *filter(DATE_NAME.fullmatch, names)]):
        parts = _month_or_quarter_cells(other, columns[other])
        is_named = bool(DATE_NAME.fullmatch(other))
        if other == name or not _are_months_or_quarters(parts):
            continue
        day = _day_column(columns, other, years, parts, block)
        if len(set(years)) == len(years) and all(years):
            if len(set(parts)) > 1 or not (is_named or day):
                continue
        elif not is_named and not day and _are_panel_codes(parts, years, columns, [name, other]):
            continue
        cells = join_years_and_parts(years, parts, block.places)
        if day:
            return [name, other, day], _append_days(cells, columns[day])
        return [name, other], cells
    return None


def is_month_or_quarter(cell: str) -> bool:
    """Return whether a cell is the name of a month or quarter, or a number from 1 to 12."""
    return bool(spelling.part_of_year(cell) or re.fullmatch(r"0?[1-9]|1[0-2]", cell))


def join_years_and_parts(years: list[str], parts: list[str], places: list[str]) -> list[str]:
    """Join years with months or quarters into dates as text, such as 1960Q1 or 1960-3.

    An empty year repeats the one above. A row for the whole year gives the year alone. `places`
    locates the rows for error messages.
    """
    cells, year = [], ""
    last: tuple[str, int] | None = None
    directions: set[bool] = set()  # whether time goes forward where the year is left out
    for written, part, place in zip(years, parts, places, strict=True):
        year = written or year
        named = spelling.part_of_year(part)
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


def _next_column(names: list[str], name: str) -> list[str]:
    """Return the name that follows `name` in a list of its own, which is empty for the last."""
    return names[names.index(name) + 1 :][:1]


def _month_or_quarter_cells(name: str, column: list[str]) -> list[str]:
    """Return the cells without zero decimals, and 1 to 4 as Q1 to Q4 if named as quarters."""
    parts = list(map(_strip_zero_decimals, column))
    if re.match(r"q|trim", name, re.IGNORECASE) and set(parts) <= set("1234"):
        return [f"Q{part}" for part in parts]
    return parts


def _are_months_or_quarters(cells: list[str]) -> bool:
    """Return whether all cells are months or quarters.

    If some are written by name, others may stand for the whole year.
    """
    others = {cell for cell in set(cells) if not is_month_or_quarter(cell)}
    return not others or (
        any(map(spelling.part_of_year, set(cells))) and all(map(_WHOLE_YEAR.fullmatch, others))
    )


def _are_panel_codes(
    parts: list[str], years: list[str], columns: dict[str, list[str]], used: list[str]
) -> bool:
    """Return whether small numbers beside repeated years are codes or values, not months.

    `used` names the column of years and that of these numbers. They are not months if they are
    named like a code, count from 1 to other than 4 or 12 over more than two years, are the only
    numbers, or are not needed to distinguish the rows.
    """
    if not all(map(str.isdecimal, parts)):
        return False
    numbers = set(map(int, parts))
    is_short_count = numbers == set(range(1, len(numbers) + 1)) and len(numbers) not in (4, 12)
    is_called_code = re.search(r"(\b|_)id\b|code|country|region|state|firm", used[1], re.IGNORECASE)
    if is_called_code or (is_short_count and len(set(years)) > 2):
        return True
    others = [column for name, column in columns.items() if name not in used]
    keys = [column for column in others if not any(map(spelling.is_amount, column))]
    rows = list(zip(years, *keys, strict=True))
    return len(keys) == len(others) or (all(years) and len(set(rows)) == len(rows))


def _day_column(
    columns: dict[str, list[str]], month: str, years: list[str], parts: list[str], block: Block
) -> str | None:
    """Return the name of the column of days, or None.

    It is named like "day", or is an unnamed column after the months whose numbers behave like days.
    """
    if any(part.startswith("Q") for part in parts):
        return None
    for name in [*filter(DAY_NAME.fullmatch, columns), *_next_column(list(columns), month)]:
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
    pairs = zip(months, days, strict=True)
    return [f"{month.replace('M', '-')}-{_strip_zero_decimals(day)}" for month, day in pairs]


def _strip_zero_decimals(cell: str) -> str:
    """Turn 1960.0 or 1960,00 into 1960."""
    return re.sub(r"(?<=\d)[.,]0*$", "", cell)
