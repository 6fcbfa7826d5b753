"""Find the tables in a sheet, beside and below each other, among titles and footers.

A "run" is a list of the line numbers of consecutive rows of data. `anchor` is the column in which
those rows have their first date or number. The counts and shares in these rules are judgements
about what published tables look like.
"""

import itertools
import re
from collections import Counter

from varma._errors import DataError, DateWarning, warn
from varma.io.readers import date_columns, headers
from varma.io.readers.cells import (
    BLANKS,
    DATE_NAME,
    DATE_WORD,
    RELEASE_DATE_NAME,
    Block,
    Rows,
    Sheet,
    is_amount,
    is_full_date,
    is_missing,
    is_number,
    is_value,
    mostly,
    part_of_year,
    require_calculated,
    require_few_cells,
)


def find_blocks(sheet: Sheet, na_marks: frozenset[str]) -> list[Block]:
    """Return every table in a sheet, from left to right and from the top down.

    Raise an error if something that looks like data lies outside them.
    """
    rows = {}
    for line, row in sheet.rows.items():
        # "#" begins a comment, except in "#N/A" and "# date".
        lead = row[0]
        if lead[:1] != "#" or lead.lower() in na_marks or DATE_NAME.fullmatch(lead[1:].strip()):
            rows[line] = row
    width = max(map(len, rows.values()), default=0)
    require_few_cells(len(rows) * width)
    if blocks := headers.transposed_blocks(rows, na_marks):
        return blocks
    edges = [0, *_side_table_starts(rows, na_marks, sheet.from_1904), width]
    for left, right in itertools.pairwise(edges):
        band = {line: row[left:right] for line, row in rows.items() if any(row[left:right])}
        if left:
            band = _extend_copied_dates(band, rows, left)
        blocks += _stacked_blocks(band, na_marks, sheet.separator, is_beside=left > 0)
    return blocks


def _can_start_row(cell: str) -> bool:
    """Return whether a cell is a full date or a number, with which a row of data may begin."""
    return is_amount(cell) or is_full_date(cell)


def _side_table_starts(rows: Rows, na_marks: frozenset[str], from_1904: bool) -> list[int]:
    """Return the columns at which further tables begin to the right of the first.

    Such a table begins with its own column of dates, between columns of numbers. That column must
    follow an empty one, have no heading, or be headed as dates or like the first table's dates.
    Other dates between numbers get a warning.
    """
    columns = list(itertools.zip_longest(*rows.values(), fillvalue=""))
    edges: list[int] = []
    table_dates: tuple[str, ...] | None = None  # the dates of the table so far
    has_numbers, follows_empty, edge = False, False, None
    table_stem, doubtful = "", ""  # doubtful: the heading of dates that begin no table
    for i, column in enumerate(columns):
        top = next((n for n, cell in enumerate(column) if cell and _can_start_row(cell)), len(rows))
        heading = next(filter(None, reversed(column[:top])), "")
        body = [cell for cell in column[top:] if not is_missing(cell, na_marks)]
        if not body or (len(body) == 1 and not is_amount(body[0])):
            follows_empty = follows_empty or not any(column)
            continue
        stem, is_date_name = heading_stem(heading), bool(DATE_NAME.fullmatch(heading))
        may_date = not RELEASE_DATE_NAME.search(heading)
        is_headed_as_dates = DATE_WORD.search(heading) or stem in ("", table_stem)
        may_begin = table_dates is None or follows_empty or is_headed_as_dates
        if may_begin and may_date and date_columns.are_dates(body, is_date_name, from_1904):
            if table_dates is None:
                table_dates, table_stem = column, stem
            elif has_numbers and not _repeats_years(table_dates, column):
                table_dates, has_numbers, edge = column, False, i
        elif table_dates is not None and not is_date_name and mostly(is_amount, body):
            if edge is not None:
                edges.append(edge)
            if doubtful:
                warn(
                    f"The column {doubtful!r} holds other dates, and was read as text. If they "
                    "date the numbers to their right, put an empty column before them.",
                    DateWarning,
                )
            has_numbers, edge, doubtful = True, None, ""
        elif table_dates and has_numbers and may_date:
            is_distinct = len(set(body)) == len(body) > 1 and not set(body) <= set(table_dates)
            if is_distinct and mostly(is_full_date, body):
                doubtful = heading
        follows_empty = False
    return edges


def heading_stem(heading: str) -> str:
    """Return only the letters of a heading, so that date1 and date2 compare equal."""
    return re.sub(r"[\W\d_]", "", heading)


def _extend_copied_dates(band: Rows, rows: Rows, left: int) -> Rows:
    """Fill in the missing dates of a side table whose dates copy an earlier column.

    `band` is the part of `rows` that begins at the column `left`. Such a copy may stop before the
    numbers do.
    """
    dated = [line for line, row in band.items() if _can_start_row(row[0])]
    for i in range(left):
        if len(dated) > 2 and all(rows[line][i] == band[line][0] for line in dated):
            return {
                line: [rows[line][i], *row[1:]] if not row[0] and line > dated[0] else row
                for line, row in band.items()
            }
    return band


def _repeats_years(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Return whether one column only repeats the other's dates as years or decimal years."""
    pairs = [pair for pair in zip(first, second, strict=True) if any(map(_can_start_row, pair))]
    return any(a != b for a, b in pairs) and all(
        (is_number(a) and a[:4] in b) or (is_number(b) and b[:4] in a) for a, b in pairs
    )


def _stacked_blocks(
    rows: Rows, na_marks: frozenset[str], separator: str, is_beside: bool
) -> list[Block]:
    """Return the tables that lie below each other in these rows, one for each run of data.

    A table without a header takes that of the table above. `is_beside`: a table lies to the left.
    """
    anchor = _anchor(rows, na_marks)
    runs = _data_runs(rows, anchor, na_marks)
    inside = set(itertools.chain(*runs))
    outside = {line: row for line, row in rows.items() if line not in inside}
    rows_above: dict[int, Rows] = {run[0]: {} for run in runs}  # by each run's first line
    pending: Rows = {}
    for line, row in rows.items():
        if line in rows_above:
            rows_above[line], pending = pending, {}
        elif line in outside:
            pending[line] = row

    blocks, header_lines = [], set()
    names: list[str] | None = None
    for run in runs:
        above = rows_above[run[0]]
        width = max(len(_trim_row(rows[line])) for line in run)
        heading = headers.header_row(list(above.values()), anchor, width)
        if heading and (run is runs[0] or _is_mostly_text(heading[anchor + 1 :], na_marks)):
            top = next(line for line, row in above.items() if row is heading)
            require_calculated(heading, itertools.repeat(f"line {top}"))
            subheadings = [row for line, row in above.items() if line > top]
            names = headers.complete_header(heading, subheadings)
            header_lines.add(top)
        elif run is not runs[0]:
            _require_no_data_between(above, run, anchor)
        data, around = {line: rows[line] for line in run}, outside if run is runs[0] else above
        blocks.append(_make_block(names, data, around, separator, is_beside))
    longest = max(runs, key=len)
    strays = {line: row for line, row in outside.items() if line not in header_lines}
    _require_no_stray_data(strays, rows, longest, anchor, len(runs))
    return blocks


def _anchor(rows: Rows, na_marks: frozenset[str]) -> int:
    """Return the column that tells the rows of data from the others.

    It is the first with dates or numbers. But if the dates stand further right, and words among
    them label rows of numbers, such as codes or totals, it is that of the dates.
    """
    first = _first_data_column(list(rows.values()))
    data = [row for row in rows.values() if _is_data_row(row, first, na_marks)]
    if not data or mostly(is_full_date, [row[first] for row in data]):
        return first
    for i, column in enumerate(itertools.zip_longest(*data, fillvalue="")):
        if i > first and all(column) and mostly(is_full_date, column):
            words = [cell for cell in column if not is_full_date(cell)]
            is_label = (not is_value(w, na_marks) and not re.search(r"\d", w) for w in words)
            is_dated = date_columns.are_dates([row[first] for row in data], False, False)
            return i if words and all(is_label) and not is_dated else first
    return first


def _first_data_column(rows: list[list[str]]) -> int:
    """Return the leftmost column in which rows have their first date or number.

    To pass over numbers in titles, prefer a column where at least 2 rows, and 1 in 15, begin.
    """
    starts = (next((i for i, cell in enumerate(row) if _can_start_row(cell)), None) for row in rows)
    counts = Counter(i for i in starts if i is not None)
    common = [i for i, count in counts.items() if count >= max(2, len(rows) / 15)]
    return min(common or counts, default=0)


def _data_runs(rows: Rows, anchor: int, na_marks: frozenset[str]) -> list[list[int]]:
    """Return the runs that have a number beside a date; if none has, the longest run."""
    groups = itertools.groupby(rows, lambda line: _is_data_row(rows[line], anchor, na_marks))
    runs = [list(run) for is_data, run in groups if is_data]
    if not runs:
        raise DataError("it has no rows of numbers. Check that it is a table, and pass sep= if so.")
    for run in (run for run in runs if len(run) > 1):
        # Numbers such as 1, 2 and 10, with none over the first column, are a header.
        top, second = (rows[line][anchor:] for line in run[:2])
        if not top[0] and _can_start_row(second[0]) and all(map(str.isdigit, top[1:])):
            del run[0]

    def has_date_and_number(line: int) -> bool:
        lead, *rest = rows[line][anchor:] or [""]
        return _can_start_row(lead) and any(map(is_amount, rest))

    longest = max(runs, key=lambda run: (any(map(has_date_and_number, run)), len(run)))
    return [run for run in runs if run is longest or any(map(has_date_and_number, run))]


def _is_data_row(row: list[str], anchor: int, na_marks: frozenset[str]) -> bool:
    """Return whether a row is data: it has a date or number in the column `anchor`.

    With a missing value or a bare month or quarter there, the cells to the right decide.
    """
    lead, *rest = row[anchor:] or [""]
    if _can_start_row(lead):
        return True
    if not lead and [cell.lower() for cell in row[:anchor] if cell] in (["total"], ["sum"]):
        return False
    lead_is_missing = is_missing(lead, na_marks)
    if not lead_is_missing and not part_of_year(lead):
        return False
    if 2 * sum(not is_value(cell, na_marks) for cell in rest[:20]) > len(rest[:20]):
        return False
    if lead_is_missing and lead:
        return True
    if lead and rest and all(is_missing(cell, na_marks) for cell in rest):
        return True
    # A row such as (1), (2), (3) numbers the columns.
    return any(is_amount(cell) and not re.fullmatch(r"\(\d\d?\)", cell) for cell in rest)


def _is_mostly_text(cells: list[str], na_marks: frozenset[str]) -> bool:
    """Return whether most non-empty cells are neither numbers nor missing values."""
    is_word = [not is_missing(cell, na_marks) and not is_amount(cell) for cell in cells if cell]
    return 2 * sum(is_word) > len(is_word)


def _trim_row(row: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    return row[: max(i for i, cell in enumerate(row) if cell) + 1]


def _require_no_data_between(between: Rows, run: list[int], anchor: int) -> None:
    """Refuse a row of numbers between two runs: it is data whose date cannot be read."""
    for line, row in between.items():
        if any(map(is_amount, row[anchor + 1 :])):
            raise DataError(
                f"line {run[0]} looks like data, but line {line} cuts it off from the table: "
                f"{row[anchor]!r} is not a readable date or number. Correct or remove that."
            )


def _require_no_stray_data(
    outside: Rows, rows: Rows, run: list[int], anchor: int, table_count: int
) -> None:
    """Raise an error if a row outside the tables may be data rather than a title or footer.

    `run` is the main table. A row is suspect if its label begins with a digit and numbers fill half
    its cells, or if it is a lone value outside a table of one column. Other rows full of numbers
    pass as totals or codes, unless there are many or the label resembles the table's dates.
    """
    width = max(len(_trim_row(rows[line])) for line in run)
    first_label = "".join(rows[run[0]][anchor : anchor + 1])
    value_count = width - anchor - 1
    labelled = 0
    for line, row in outside.items():
        label = "".join(row[anchor : anchor + 1])
        numbers = sum(map(is_amount, row[anchor + 1 :]))
        if re.match(r"\W?\d", label):
            is_alone = width == len(_trim_row(row)) == anchor + 1 and _can_start_row(label)
            is_stray = is_alone or numbers >= max(1, value_count / 2)
        elif numbers >= max(1, value_count):
            labelled += 1
            is_alike = abs(len(label) - len(first_label)) <= 4 and label.count(" ") <= 1
            is_many = labelled > max(len(run), 4 * table_count)
            is_stray = is_many or (is_alike and any(map(str.isdigit, label)))
        else:
            is_stray = False
        if is_stray:
            unreadable = f"{label!r} is not a readable date or number"
            cause = "a row between them is not data" if _can_start_row(label) else unreadable
            raise DataError(
                f"line {line} looks like data, but is not part of the table on lines {run[0]} to "
                f"{run[-1]}: {cause}. Correct or remove that."
            )


def _make_block(
    heading: list[str] | None, data: Rows, around: Rows, separator: str, is_beside: bool
) -> Block:
    """Return the rows of `data` as a block of named columns, with the rows `around` as remarks."""
    names = _aligned_header(heading, data, separator)
    columns = [list(column) for column in itertools.zip_longest(*data.values(), fillvalue="")]
    columns += [[""] * len(data)] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    kept = [i for i, name in enumerate(names) if name or any(columns[i])]
    titles = headers.distinct_names(names[i] or f"column {i + 1}" for i in kept)
    labels = dict(zip(kept, titles, strict=True))
    remarks = [
        {label: row[i] for i, label in labels.items() if i < len(row)} for row in around.values()
    ]
    named = {label: columns[i] for i, label in labels.items()}
    unnamed = {label for i, label in labels.items() if not names[i]}
    places = [f"line {line}" for line in data]
    return Block(named, places, heading is not None, unnamed, remarks, is_beside)


def _aligned_header(heading: list[str] | None, data: Rows, separator: str) -> list[str]:
    """Return the header's cells aligned with the columns, or raise an error if rows do not fit."""
    rows = list(data.values())
    width = Counter(map(len, rows)).most_common(1)[0][0]
    names = list(heading or [])
    if names and len(names) == width - 1 and len(_trim_row(rows[0])) == width:
        if separator == "," and width == 2 and all(row[-1].isdigit() for row in rows):
            raise DataError(
                "its one name stands over two columns. If the commas are decimal, pass sep=';'."
            )
        names = ["", *names]  # R leaves the column of row names without a name
    for line, row in data.items():
        if separator == BLANKS and not len(row) == width == len(names or row):
            raise DataError(
                f"line {line} has {len(row)} cells, but the table has {len(names) or width} "
                "columns. Between blanks, mark each missing value with NA, and quote names that "
                "hold a blank."
            )
        if separator and len(_trim_row(row)) > (len(names) or width):
            raise DataError(
                f"line {line} has {len(_trim_row(row))} cells, but the table has "
                f"{len(names) or width} columns. Quote the cells that hold a {separator!r}, or "
                "pass sep=."
            )
    return names
