"""Read a table's header: the names of its series, or dates that run across and are transposed.

The counts and shares in these rules are judgements about what published tables look like.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from varma._errors import DataError
from varma.io.readers import date_columns
from varma.io.readers.cells import (
    DATE_NAME,
    MISSING,
    RELEASE_DATE_NAME,
    TOTAL_NAME,
    YEAR,
    Block,
    Rows,
    holds_numbers,
    is_amount,
    is_full_date,
    is_missing,
    is_number,
    is_value,
    mostly,
    part_of_year,
    plain_date,
    require_calculated,
)

# The label of a row that describes the series (units, source, ...) rather than naming them.
# Haver's begin with a dot, and its .DESC holds names.
_REMARK_LABEL = re.compile(
    r"\b(pre)?units?\b|einheit|dimension|source|quelle|releas|updat|\bnotes?\b|remark|comment"
    r"|frequen|collection|multiplier|currency|\bscale|\btype\b|adjust|\bstart|\bend\b|status"
    r"|\bformat|de[cz]imal|kommentar|^\.(?!desc)[a-z]",
    re.IGNORECASE,
)
# A row whose cells are longer on average is taken for descriptions (a judgement).
_MAX_MEAN_NAME_LENGTH = 40
# How far down to look for the first row of dates: a generous guess at the length of a title.
_MAX_TITLE_ROWS = 60
# Programs that allow no name to begin with a digit write X1960 or YR1960.
_YEAR_PREFIX = re.compile(r"^(?:X|YR|Y|_)(?=[12]\d{3})", re.IGNORECASE)


def header_row(above: list[list[str]], anchor: int, width: int) -> list[str] | None:
    """Return the row among those `above` the data that names the series, or None.

    `anchor` is the first column of dates or numbers, and `width` the number of columns. Of the last
    25 rows, those that fill half that width are candidates. One with a heading such as "date" in
    `anchor` wins; else the lowest, preferring distinct, short names to units and remarks.
    """
    spanning = [
        row
        for row in above[-25:]
        if 2 * sum(map(bool, row[anchor:])) > width - anchor - 1 and len(row) >= width - 1
    ]
    if not spanning:
        return above[-1] if above and sum(map(bool, above[-1])) > 1 else None
    for row in reversed(spanning):
        is_dated = len(row) > anchor and DATE_NAME.fullmatch(row[anchor].lstrip("# "))
        if is_dated and sum(map(bool, row)) > (width > anchor + 1):
            return row

    def names(row: list[str]) -> list[str]:
        return [cell for cell in row[anchor + 1 :] if cell]

    min_cells = max(len(names(spanning[-1])), any(map(names, spanning)))
    filled = [row for row in reversed(spanning) if len(names(row)) >= min_cells]
    not_units = [row for row in filled if not _is_annotation(names(row))]
    named = [row for row in not_units if not _REMARK_LABEL.search("".join(row[: anchor + 1]))]
    named = _drop_rows_among_remarks(named, spanning, anchor)
    unique = [row for row in named if len(set(names(row))) == len(names(row))]
    short = [r for r in unique if len("".join(names(r))) <= _MAX_MEAN_NAME_LENGTH * len(names(r))]
    return (short or unique or named or not_units or filled)[0]


def _drop_rows_among_remarks(
    candidates: list[list[str]], rows: list[list[str]], anchor: int
) -> list[list[str]]:
    """Drop the candidates for the header that are labelled and lie between two remarks.

    A label is text up to column `anchor`. They are dropped only if an unlabelled one lies above.
    """
    labels = ["".join(row[: anchor + 1]) for row in rows]
    remarks = [i for i, label in enumerate(labels) if _REMARK_LABEL.search(label)]
    if not remarks or not any(not labels[i] and rows[i] in candidates for i in range(remarks[0])):
        return candidates
    among_remarks = [rows[i] for i in range(remarks[0], remarks[-1]) if labels[i]]
    return [row for row in candidates if row not in among_remarks]


def complete_header(header: list[str], below: list[list[str]]) -> list[str]:
    """Return the header with its blank cells filled from the subheadings `below` it."""
    names = [header[0].lstrip("# "), *header[1:]]
    for row in below:
        if not row[0] and not _is_annotation([cell for cell in row if cell]):
            for i, cell in enumerate(row[: len(names)]):
                names[i] = names[i] or cell
    return names


def _is_annotation(cells: list[str]) -> bool:
    """Return whether a row's cells are mostly units, numbers or dates, or are all the same."""
    unlike_names = sum(
        bool(re.search(r"^[(\[]|%|= ?100|^\d+[-./ ]\w+[-./ ]\d+", cell))
        or is_number(cell)
        or is_full_date(cell)
        for cell in cells
    )
    return (len(cells) > 1 and len(set(cells)) == 1) or 2 * unlike_names >= max(1, len(cells))


def names_from_labels(labels: dict[str, list[str]]) -> list[str]:
    """Name each row by as few of its labels as distinguish the series, joined by " | ".

    `labels` maps the heading of each column of labels to its cells. Of two columns that say the
    same, such as a code and a description, one with "name" in its heading is kept, or else the
    first.
    """

    def count(names: list[str]) -> int:
        return len(set(zip(*(labels[name] for name in names), strict=True)))

    kept = list(labels)
    series_count = count(kept)
    last_first = kept[::-1]
    for name in sorted(last_first, key=lambda name: "name" in name.lower()):
        rest = [other for other in kept if other != name]
        if rest and count(rest) == series_count:
            kept = rest
    rows = zip(*(labels[name] for name in kept), strict=True)
    return [" | ".join(filter(None, row)) for row in rows]


def distinct_names(names: Iterable[str]) -> list[str]:
    """Make names distinct as pandas does: x, x, x becomes x, x.1, x.2."""
    taken: dict[str, None] = {}
    repeats: Counter[str] = Counter()
    for name in names:
        candidate = name
        while candidate in taken:
            repeats[name] += 1
            candidate = f"{name}.{repeats[name]}"
        taken[candidate] = None
    return list(taken)


class _DateHeading(NamedTuple):
    """The dates above a table: one row, or a row of years over one of months or quarters."""

    lines: list[int]  # one or two line numbers
    labels: list[str]  # the cells to the left of the dates
    dates: dict[int, str]  # by column


def transposed_blocks(rows: Rows, na_marks: frozenset[str]) -> list[Block]:
    """Return the table under each row of dates, transposed, or [] if the dates run down.

    The search for the first row of dates ends after three rows that are mostly numbers. A later row
    of bare years could be data, so it begins a table only if its labels are blank or repeat those
    of the first.
    """
    lines = list(rows)
    headings: list[_DateHeading] = []
    numeric_rows = 0
    for i, line in enumerate(lines):
        if not headings and (i > _MAX_TITLE_ROWS or numeric_rows > 2):
            return []
        if headings and line in headings[-1].lines:
            continue
        heading = _two_row_heading(rows, lines[i : i + 2]) or _one_row_heading(rows[line], line)
        if heading is None:
            numeric_rows += 2 * sum(map(is_number, rows[line])) > len(rows[line])
        elif headings:
            is_like_data = all(is_number(date) for date in heading.dates.values())
            if not is_like_data or heading.labels == headings[0].labels or not any(heading.labels):
                headings.append(heading)
        else:
            below = [rows[other] for other in lines[i + len(heading.lines) :][:200]]
            if _has_series_below(heading, below, na_marks):
                headings.append(heading)
    ends = [*(heading.lines[0] for heading in headings[1:]), max(lines, default=0) + 1]
    blocks = []
    for heading, end in zip(headings, ends, strict=False):
        body = {line: rows[line] for line in range(heading.lines[-1] + 1, end) if line in rows}
        blocks.append(_transposed_block(heading, body, na_marks))
    return blocks


def heading_as_date(cell: str) -> str:
    """Return a heading without a prefix such as the X of X1960, or a note such as (p)."""
    return plain_date(_YEAR_PREFIX.sub("", cell))


def _one_row_heading(row: list[str], line: int) -> _DateHeading | None:
    """Return the row as a heading of dates, or None if it is not one.

    Two dates like 1960Q1 suffice. Numbers like 1960 could be data, so they must follow a calendar,
    and three are needed: four without a label, two if the row is just those and a text label. From
    the first date to the last, two thirds of the filled cells must be dates.
    """
    cells = {i: heading_as_date(cell) for i, cell in enumerate(row) if cell}
    written = [i for i, cell in cells.items() if is_full_date(cell)]
    numbers = [i for i, cell in cells.items() if re.fullmatch(r"[12]\d{3}([.,]?\d+)?", cell)]
    dated = sorted({*written, *numbers})
    if len({cells[i] for i in dated}) < 2:
        return None
    if len(written) < 2:
        is_pair = len(cells) == dated[0] + 2 and row[0] and not is_value(row[0])
        needed = 2 if is_pair else 4 if dated[0] == 0 else 3
        if len(dated) < needed or not _numbers_follow_calendar([cells[i] for i in dated]):
            return None
    # A neighbour that holds a year is a date too, so that a misspelt one is refused and not lost.
    with_year = [i for i, cell in cells.items() if i > 0 and re.match(r"\W?[12]\d{3}", cell)]
    first, last = min(dated + with_year), max(dated + with_year)
    dates = {i: cell for i, cell in cells.items() if first <= i <= last}
    return _DateHeading([line], row[:first], dates) if 3 * len(dated) >= 2 * len(dates) else None


def _numbers_follow_calendar(cells: list[str]) -> bool:
    """Return whether these numbers can be read as a sequence of dates.

    They must be years in order and at most 30 apart, or numeric dates such as 196001.
    """
    if all(re.fullmatch(r"(1[7-9]|20)\d\d", cell) for cell in cells):
        steps = [int(b) - int(a) for a, b in itertools.pairwise(cells)]
        return all(0 < step <= 30 for step in steps) or all(-30 <= step < 0 for step in steps)
    return date_columns.are_dates(cells, named=False, from_1904=False)


def _two_row_heading(rows: Rows, lines: list[int]) -> _DateHeading | None:
    """Return a row of years over a row of months or quarters as a heading, or else None."""
    if len(lines) < 2:
        return None
    upper, lower = ([plain_date(cell) for cell in rows[line]] for line in lines)
    first = next((i for i, cell in enumerate(upper) if YEAR.fullmatch(cell)), 0)
    years = [cell for cell in upper[first:] if cell]
    if not first or not mostly(lambda cell: bool(YEAR.fullmatch(cell)), years):
        return None
    while first > 1 and part_of_year("".join(lower[first - 1 : first])):
        first -= 1  # the year stands over the middle of its columns
    pairs = dict(enumerate(itertools.zip_longest(upper, lower, fillvalue="")))
    pairs = {i: pair for i, pair in pairs.items() if i >= first and any(pair)}
    parts = [part for _, part in pairs.values()]
    named_count = sum(part_of_year(part) is not None for part in parts)
    are_parts = all(map(date_columns.is_month_or_quarter, parts))
    is_numbered = are_parts and 2 * len(set(years)) <= len(parts)
    if 2 * named_count < max(len(parts), 3) and not is_numbered:
        return None
    places = [f"column {i + 1}" for i in pairs]
    dates = date_columns.join_years_and_parts([year for year, _ in pairs.values()], parts, places)
    labels = ["".join(lower[i : i + 1]) or upper[i] for i in range(first)]
    return _DateHeading(lines, labels, dict(zip(pairs, dates, strict=True)))


def _has_series_below(
    heading: _DateHeading, below: list[list[str]], na_marks: frozenset[str]
) -> bool:
    """Return whether the rows below a heading are numeric series with its dates.

    They are not if a column of dates runs down beside them. The heading then holds something else,
    such as each series' start date or vintage.
    """
    data = [row for row in below if any(map(is_amount, _dated_cells(heading, row)))]
    if not data or any(map(is_full_date, heading.labels)):
        return False
    first = min(heading.dates)
    columns = [[row[i] for row in data if i < len(row) and row[i]] for i in range(first + 1)]
    if mostly(is_full_date, columns[first] or ["none"]):
        return False
    beside = [pair for pair in zip(heading.labels, columns, strict=False) if pair[1]]
    for place, (label, column) in enumerate(beside):
        is_named = bool(DATE_NAME.fullmatch(label))
        may_date = place == 0 or is_named or len(set(column)) > max(8, len(column) / 2)
        if place > 0 and RELEASE_DATE_NAME.search(label):
            continue
        if may_date and date_columns.are_dates(column, is_named, from_1904=False):
            return False
    return holds_numbers([c for row in data for c in _dated_cells(heading, row)], na_marks)


def _dated_cells(heading: _DateHeading, row: list[str]) -> list[str]:
    """Return the row's cells under the heading's dates, padded with empty ones."""
    return [row[i] if i < len(row) else "" for i in heading.dates]


def _transposed_block(heading: _DateHeading, rows: Rows, na_marks: frozenset[str]) -> Block:
    """Return the rows under a heading as a block with a column of dates and one for each series."""
    series = _series_rows(heading, rows, na_marks)
    for line, row in series.items():
        for i in range(min(heading.dates), min(len(row), max(heading.dates))):
            if i not in heading.dates and is_number(row[i]):
                raise DataError(
                    f"line {line} has {row[i]!r} in column {i + 1}, which has no date on line "
                    f"{heading.lines[-1]}. Give each column of numbers its own date."
                )
    names = _series_names(heading, series)
    titles = (name or f"line {line}" for name, line in zip(names, series, strict=True))
    labels = distinct_names(["date", *titles])
    columns = [list(heading.dates.values()), *(_dated_cells(heading, r) for r in series.values())]
    return Block(
        dict(zip(labels, columns, strict=True)),
        [f"column {i + 1}" for i in heading.dates],
        has_header=True,
        unnamed={label for label, name in zip(labels[1:], names, strict=True) if not name},
        remarks=[],
        total=labels[-1] if TOTAL_NAME.fullmatch(names[-1]) else None,
    )


def _series_rows(heading: _DateHeading, rows: Rows, na_marks: frozenset[str]) -> Rows:
    """Return the rows that are series, leaving out subheadings and notes.

    A row without values counts as an empty series if it fills the same label columns (at least two)
    as every row with values.
    """

    def has_values(row: list[str]) -> bool:
        cells = [cell for cell in _dated_cells(heading, row) if cell]
        is_labelled = any(row[: len(heading.labels)])
        is_like_values = mostly(lambda c: is_missing(c, na_marks) or c[0].isdigit(), cells)
        return any(map(is_amount, cells)) or (is_labelled and len(cells) > 1 and is_like_values)

    def label_columns(row: list[str]) -> set[int]:
        return {i for i, cell in enumerate(row[: len(heading.labels)]) if cell}

    lines_with_values = {line for line, row in rows.items() if has_values(row)}
    if not lines_with_values:
        raise DataError(f"the dates on line {heading.lines[0]} have no numbers below. Remove them.")
    usual_labels = set.intersection(*(label_columns(rows[line]) for line in lines_with_values))

    def is_empty_series(row: list[str]) -> bool:
        is_labelled = len(usual_labels) > 1 and usual_labels <= label_columns(row)
        return is_labelled and len(row) > max(heading.dates) and not any(_dated_cells(heading, row))

    return {n: row for n, row in rows.items() if n in lines_with_values or is_empty_series(row)}


def _series_names(heading: _DateHeading, series: Rows) -> list[str]:
    """Return a name for each row from its labels, or "" if it has none.

    Labels that are numbers or dates, such as line numbers and codes, are used only if there are no
    others.
    """
    titles = distinct_names(heading.labels)
    labels = {title: [row[i] for row in series.values()] for i, title in enumerate(titles)}
    if not labels:  # they may stand to the right of the dates
        after = (row[max(heading.dates) + 1 :] for row in series.values())
        columns = enumerate(map(list, itertools.zip_longest(*after, fillvalue="")))
        labels = {str(i): cells for i, cells in columns if not holds_numbers(cells, MISSING)}
    for column in labels.values():
        require_calculated(column, (f"line {line}" for line in series))
    text_labels = {
        title: column
        for title, column in labels.items()
        if not mostly(lambda c: is_number(c) or is_full_date(c), column)
    }
    names = names_from_labels(text_labels or labels) if labels else [""] * len(series)
    for column in text_labels.values():
        parts = set(map(part_of_year, column))
        if None not in parts and len(parts) in (4, 12) and len(column) > len(parts):
            raise DataError(
                "it has years across the columns, and the months or quarters of several series "
                "down the rows. Save one series in each file."
            )
    return names
