"""A column of times of day, which belongs to the dates beside it."""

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
    """14:30:00 for 14:30, 2:30 PM, 14.30 or 1430. Any offset from UTC stays."""
    found = _TIME.fullmatch(cell)
    if not found:
        return None
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    return f"{hour:02}:{found['minute']}{found['second'] or ':00'}{found['zone'] or ''}"


def holds_times(name: str, cells: list[str]) -> bool:
    """Without a colon they could be numbers, so the column's name must say so."""
    is_named = bool(_TIME_NAME.search(name))
    return any(cells) and spelling.mostly(
        lambda cell: (is_named or ":" in cell) and iso_time(cell) is not None, cells
    )


def joined(days: list[str], times: list[str], places: list[str]) -> list[str]:
    """Each day with its time, as one cell."""
    cells = []
    for day, time, place in zip(days, times, places, strict=True):
        if (plain := iso_time(time)) is None:
            raise DataError(
                f"{place} has {time!r} in the place of a time of day. Write it like 14:30."
            )
        cells.append(f"{day} {plain}")
    return cells


def are_told_apart(days: list[str], columns: list[list[str]]) -> bool:
    """Whether words tell the rows of each day apart as series, so that no time is needed.

    A series has a value on most days. The names of events come too seldom for that.
    """
    words = [cells for cells in columns if not spelling.holds_numbers(cells, spelling.MISSING)]
    series = len(set(zip(*words, strict=True)))
    is_unique = len(set(zip(days, *words, strict=True))) == len(days)
    return is_unique and 2 * len(days) > series * len(set(days))
