"""Find tables whose dates run across the columns, and turn them so that the dates run down."""

import itertools
import re
from typing import NamedTuple

from varma._errors import DataError
from varma.readers import datecolumns, dateparts, header, spelling
from varma.readers.sheet import Block, Rows, require_calculated

_TOP_ROWS = 60  # the most that titles take up
_PREFIX = re.compile(r"^(?:X|YR|Y|_)(?=[12]\d{3})", re.IGNORECASE)


class _Heading(NamedTuple):
    """One row of dates, or a row of years over one of months or quarters."""

    lines: list[int]
    labels: list[str]  # the cells to the left of the dates
    dates: dict[int, str]  # by column


def turned_blocks(rows: Rows, marks: frozenset[str]) -> list[Block]:
    """The tables under each row of dates; none if the sheet's dates run down."""
    lines = list(rows)
    headings: list[_Heading] = []
    numeric_rows = 0
    for i, line in enumerate(lines):
        if not headings and (i > _TOP_ROWS or numeric_rows > 2):
            return []
        if headings and line in headings[-1].lines:
            continue
        heading = _two_rows(rows, lines[i : i + 2]) or _one_row(rows[line], line)
        if heading is None:
            numeric_rows += 2 * sum(map(spelling.is_number, rows[line])) > len(rows[line])
        elif headings:
            is_like_data = all(spelling.is_number(date) for date in heading.dates.values())
            if not is_like_data or heading.labels == headings[0].labels or not any(heading.labels):
                headings.append(heading)
        else:
            below = [rows[other] for other in lines[i + len(heading.lines) :][:200]]
            if _stands_over_series(heading, below, marks):
                headings.append(heading)
    ends = [*(heading.lines[0] for heading in headings[1:]), max(lines, default=0) + 1]
    return [
        _turned(
            heading, {n: rows[n] for n in range(heading.lines[-1] + 1, end) if n in rows}, marks
        )
        for heading, end in zip(headings, ends, strict=False)
    ]


def as_date(cell: str) -> str:
    """Programs that allow no name to begin with a digit write X1960 or YR1960."""
    return spelling.plain_date(_PREFIX.sub("", cell))


def _one_row(row: list[str], line: int) -> _Heading | None:
    cells = {i: as_date(cell) for i, cell in enumerate(row) if cell}
    written = [i for i, cell in cells.items() if spelling.is_full_date(cell)]
    numbers = [i for i, cell in cells.items() if re.fullmatch(r"[12]\d{3}([.,]?\d+)?", cell)]
    found = sorted({*written, *numbers})
    if len(found) < 2 or len({cells[i] for i in found}) < 2:
        return None
    if len(written) < 2:
        is_bare = not any(row[: found[0]]) and found[0] == 0
        is_pair = len(cells) == found[0] + 2 and row[0] and not spelling.is_value(row[0])
        if len(found) < (2 if is_pair else 3 + is_bare) or not _is_calendar(
            [cells[i] for i in found]
        ):
            return None
    # A neighbour that holds a year is a date too, so that a misspelt one is refused and not lost.
    dated = [i for i, cell in cells.items() if i > 0 and re.match(r"\W?[12]\d{3}", cell)]
    first, last = min(found + dated), max(found + dated)
    dates = {i: cell for i, cell in cells.items() if first <= i <= last}
    return _Heading([line], row[:first], dates) if 3 * len(found) >= 2 * len(dates) else None


def _is_calendar(cells: list[str]) -> bool:
    """Years in order, also with years left out, or numbers such as 196001 that fill a calendar."""
    if all(re.fullmatch(r"(1[7-9]|20)\d\d", cell) for cell in cells):
        steps = [int(b) - int(a) for a, b in itertools.pairwise(cells)]
        return all(0 < step <= 30 for step in steps) or all(-30 <= step < 0 for step in steps)
    return datecolumns.are_dates(cells, named=False, from_1904=False)


def _two_rows(rows: Rows, lines: list[int]) -> _Heading | None:
    if len(lines) < 2:
        return None
    upper, lower = ([spelling.plain_date(cell) for cell in rows[line]] for line in lines)
    first = next((i for i, cell in enumerate(upper) if spelling.YEAR.fullmatch(cell)), 0)
    years = [cell for cell in upper[first:] if cell]
    if not first or not spelling.mostly(lambda cell: bool(spelling.YEAR.fullmatch(cell)), years):
        return None
    while first > 1 and spelling.part_of_year("".join(lower[first - 1 : first])):
        first -= 1  # the year stands over the middle of its columns
    pairs = dict(enumerate(itertools.zip_longest(upper, lower, fillvalue="")))
    pairs = {i: pair for i, pair in pairs.items() if i >= first and any(pair)}
    parts = [part for _, part in pairs.values()]
    named = sum(spelling.part_of_year(part) is not None for part in parts)
    is_numbered = 2 * len(set(years)) <= len(parts) and all(map(dateparts.is_part, parts))
    if 2 * named < max(len(parts), 3) and not is_numbered:
        return None
    places = [f"column {i + 1}" for i in pairs]
    dates = dateparts.joined([year for year, _ in pairs.values()], parts, places)
    labels = ["".join(lower[i : i + 1]) or upper[i] for i in range(first)]
    return _Heading(lines, labels, dict(zip(pairs, dates, strict=True)))


def _stands_over_series(heading: _Heading, below: list[list[str]], marks: frozenset[str]) -> bool:
    """Not so a row of start dates or of vintages, which has dates running down beside it."""
    data = [row for row in below if any(map(spelling.is_amount, _values(heading, row)))]
    if not data or any(map(spelling.is_full_date, heading.labels)):
        return False
    first = min(heading.dates)
    columns = [[row[i] for row in data if i < len(row) and row[i]] for i in range(first + 1)]
    if spelling.mostly(spelling.is_full_date, columns[first] or ["none"]):
        return False
    beside = [
        (label, column) for label, column in zip(heading.labels, columns, strict=False) if column
    ]
    for place, (label, column) in enumerate(beside):
        is_named = bool(spelling.DATE_NAME.fullmatch(label))
        may_date = place == 0 or is_named or len(set(column)) > max(8, len(column) / 2)
        is_stamp = spelling.STAMP_NAME.search(label) and place > 0
        if may_date and not is_stamp and datecolumns.are_dates(column, is_named, from_1904=False):
            return False
    return spelling.holds_numbers([c for row in data for c in _values(heading, row)], marks)


def _values(heading: _Heading, row: list[str]) -> list[str]:
    return [row[i] if i < len(row) else "" for i in heading.dates]


def _turned(heading: _Heading, rows: Rows, marks: frozenset[str]) -> Block:
    series = _series_rows(heading, rows, marks)
    for line, row in series.items():
        for i in range(min(heading.dates), min(len(row), max(heading.dates))):
            if i not in heading.dates and spelling.is_number(row[i]):
                raise DataError(
                    f"line {line} has {row[i]!r} in column {i + 1}, which has no date on line "
                    f"{heading.lines[-1]}. Give each column of numbers its own date."
                )
    names = _names(heading, series)
    labels = header.distinct(
        ["date", *(name or f"line {n}" for name, n in zip(names, series, strict=True))]
    )
    columns = [list(heading.dates.values()), *(_values(heading, row) for row in series.values())]
    return Block(
        dict(zip(labels, columns, strict=True)),
        [f"column {i + 1}" for i in heading.dates],
        has_header=True,
        unnamed={label for label, name in zip(labels[1:], names, strict=True) if not name},
        remarks={},
    )


def _series_rows(heading: _Heading, rows: Rows, marks: frozenset[str]) -> Rows:
    """Rows with values, and empty ones that are labelled as fully as those: not subheadings."""

    def has_values(row: list[str]) -> bool:
        cells = [cell for cell in _values(heading, row) if cell]
        is_labelled = any(row[: len(heading.labels)])
        return any(map(spelling.is_amount, cells)) or (
            is_labelled
            and len(cells) > 1
            and spelling.mostly(lambda c: spelling.is_gap(c, marks) or c[0].isdigit(), cells)
        )

    def labelled(row: list[str]) -> set[int]:
        return {i for i, cell in enumerate(row[: len(heading.labels)]) if cell}

    full = {line for line, row in rows.items() if has_values(row)}
    if not full:
        raise DataError(f"the dates on line {heading.lines[0]} have no numbers below. Remove them.")
    usual = set.intersection(*(labelled(rows[line]) for line in full))
    return {
        line: row
        for line, row in rows.items()
        if line in full
        or (
            len(usual) > 1
            and usual <= labelled(row)
            and len(row) > max(heading.dates)
            and not any(_values(heading, row))
        )
    }


def _names(heading: _Heading, series: Rows) -> list[str]:
    """From the labels in words. Line numbers and numeric codes serve only if there are none."""
    titles = header.distinct(heading.labels)
    labels = {title: [row[i] for row in series.values()] for i, title in enumerate(titles)}
    for column in labels.values():
        require_calculated(column, (f"line {line}" for line in series))
    worded = {
        title: column
        for title, column in labels.items()
        if not spelling.mostly(lambda c: spelling.is_number(c) or spelling.is_full_date(c), column)
    }
    names = header.names_from_labels(worded or labels) if labels else [""] * len(series)
    for column in worded.values():
        parts = set(map(spelling.part_of_year, column))
        if None not in parts and len(parts) in (4, 12) and len(column) > len(parts):
            raise DataError(
                "it has years across the columns, and the months or quarters of several series "
                "down the rows. Save one series in each file."
            )
    return names
