"""Dates that are spread over several columns: the year, a month or quarter, and a day."""

import calendar
import datetime
import re

from varma._errors import DataError
from varma.readers import spelling
from varma.readers.sheet import Block
from varma.readers.spelling import DATE_NAME, DAY_NAME, YEAR

_WHOLE_YEAR = re.compile(r"|M13|Q05|A01|annual.*|year|jahr|total|av(g|erage)\.?", re.IGNORECASE)


def chosen(columns: dict[str, list[str]], names: list[str], places: list[str]) -> list[str]:
    """The dates in these two or three columns."""
    year, part, *day = names
    cells = joined(list(map(_whole, columns[year])), _parts(part, columns[part]), places)
    return _with_days(cells, columns[day[0]]) if day else cells


def found(
    columns: dict[str, list[str]], name: str, block: Block
) -> tuple[list[str], list[str]] | None:
    """A column of years, one of months or quarters, and maybe one of days: names and dates."""
    years = [_whole(spelling.plain_date(cell)) for cell in columns[name]]
    if not years[0] or not all(YEAR.fullmatch(year) for year in set(years) - {""}):
        return None
    names = list(columns)
    for other in dict.fromkeys([*_after(names, name), *filter(DATE_NAME.fullmatch, names)]):
        parts = _parts(other, columns[other])
        is_named = bool(DATE_NAME.fullmatch(other))
        if other == name or not _are_parts(parts):
            continue
        day = _day_column(columns, other, years, parts, block)
        if len(set(years)) == len(years) and all(years):
            if len(set(parts)) > 1 or not (is_named or day):
                continue
        elif not is_named and not day and _are_codes(parts, years, columns, [name, other]):
            continue
        cells = joined(years, parts, block.places)
        if day:
            return [name, other, day], _with_days(cells, columns[day])
        return [name, other], cells
    return None


def is_part(cell: str) -> bool:
    """A month or a quarter, by name or number."""
    return bool(spelling.part_of_year(cell) or re.fullmatch(r"0?[1-9]|1[0-2]", cell))


def joined(years: list[str], parts: list[str], places: list[str]) -> list[str]:
    """Dates from years, which may be written once each, and months or quarters."""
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
        letter, number = named or ("", int(part) if is_part(part) else 0)
        if not number:
            raise DataError(f"{place} has {part!r} in the place of a month or quarter. Correct it.")
        if not written and last and last[0] == letter and last[1] != number:
            directions.add(number > last[1])
        if len(directions) > 1:
            raise DataError(f"the year of {part!r} in {place} is not clear. Write it beside it.")
        cells.append(f"{year}{letter or '-'}{number}")
        last = (letter, number)
    return cells


def _after(names: list[str], name: str) -> list[str]:
    return names[names.index(name) + 1 :][:1]


def _parts(name: str, column: list[str]) -> list[str]:
    parts = list(map(_whole, column))
    if re.match(r"q|trim", name, re.IGNORECASE) and set(parts) <= set("1234"):
        return [f"Q{part}" for part in parts]
    return parts


def _are_parts(cells: list[str]) -> bool:
    """Months or quarters. Among those with names, some rows may stand for the whole year."""
    others = {cell for cell in set(cells) if not is_part(cell)}
    return not others or (
        any(map(spelling.part_of_year, set(cells))) and all(map(_WHOLE_YEAR.fullmatch, others))
    )


def _are_codes(
    parts: list[str], years: list[str], columns: dict[str, list[str]], used: list[str]
) -> bool:
    """Whether small numbers beside repeated years are a panel's codes or values, not months."""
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
    """One that is named so, or one after the months whose numbers behave like days."""
    if any(part.startswith("Q") for part in parts):
        return None
    for name in [*filter(DAY_NAME.fullmatch, columns), *_after(list(columns), month)]:
        cells = list(map(_whole, columns[name]))
        if not all(re.fullmatch(r"0?[1-9]|[12]\d|3[01]", cell) for cell in cells):
            continue
        if DAY_NAME.fullmatch(name) or name.lower() == "d":
            return name
        if name in block.unnamed and len(columns) > 3 and _are_days(years, parts, cells):
            return name
    return None


def _are_days(years: list[str], months: list[str], days: list[str]) -> bool:
    """They tell the rows of a month apart, never change, or are all month ends or weekdays."""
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


def _with_days(months: list[str], days: list[str]) -> list[str]:
    pairs = zip(months, days, strict=True)
    return [f"{month.replace('M', '-')}-{_whole(day)}" for month, day in pairs]


def _whole(cell: str) -> str:
    return re.sub(r"(?<=\d)[.,]0*$", "", cell)
