"""Recognise a column of times of day, and join it to the dates beside it."""

import re

from varma._errors import DataError
from varma.readers import spelling

_TIME_NAME = re.compile(r"time|clock|zeit|heure|\bh?ora\b|hhmm", re.IGNORECASE)
_TIME = re.compile(
    r"(?P<hour>[01]?\d|2[0-3])(?P<mark>[:.h]?)(?P<minute>[0-5]\d)"
    r"(?P<second>:[0-5]\d(?:\.\d+)?)? ?(?:(?P<half>[ap])\.?m\.?)?(?P<zone>Z|[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def iso_time(cell: str) -> str | None:
    """Return a time such as 14:30, 2:30 PM, 14.30 or 1430 as 14:30:00, or None if it is no time.

    An offset from UTC is kept.
    """
    match = _TIME.fullmatch(cell)
    if not match:
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return f"{hour:02}:{match['minute']}{match['second'] or ':00'}{match['zone'] or ''}"


def holds_times(name: str, cells: list[str]) -> bool:
    """Return whether a column holds mostly times of day.

    Cells without a colon could be numbers, so they count only if the column is named like "time".
    """
    is_named = bool(_TIME_NAME.search(name))
    return any(cells) and spelling.mostly(
        lambda cell: (is_named or ":" in cell) and iso_time(cell) is not None, cells
    )


def join_days_and_times(days: list[str], times: list[str], places: list[str]) -> list[str]:
    """Return each day with its time as one cell. `places` locates the rows for error messages."""
    cells = []
    for day, time, place in zip(days, times, places, strict=True):
        if (plain := iso_time(time)) is None:
            raise DataError(
                f"{place} has {time!r} in the place of a time of day. Write it like 14:30."
            )
        cells.append(f"{day} {plain}")
    return cells


def text_columns_identify_rows(days: list[str], columns: list[list[str]]) -> bool:
    """Return whether the text columns name series and so distinguish the rows of each day.

    No time of day is then needed. To count as series, the names must on average occur on more than
    half the days, which the names of events do not.
    """
    text_columns = [
        cells for cells in columns if not spelling.holds_numbers(cells, spelling.MISSING)
    ]
    series_count = len(set(zip(*text_columns, strict=True)))
    is_unique = len(set(zip(days, *text_columns, strict=True))) == len(days)
    return is_unique and 2 * len(days) > series_count * len(set(days))
