"""Find the tables in a sheet, beside and below each other, among titles and footers."""

import itertools
import re
from collections import Counter

from varma._errors import DataError, DateWarning, warn
from varma.readers import across, datecolumns, header, spelling
from varma.readers.sheet import BLANKS, Block, Rows, Sheet, require_calculated, require_few_cells


def find_blocks(sheet: Sheet, marks: frozenset[str]) -> list[Block]:
    """Every table, from left to right and from the top down. No data may lie outside them."""
    rows = {line: row for line, row in sheet.rows.items() if not _is_comment(row[0], marks)}
    width = max(map(len, rows.values()), default=0)
    require_few_cells(len(rows) * width)
    if blocks := across.turned_blocks(rows, marks):
        return blocks
    edges = [0, *_left_edges(rows, marks, sheet.from_1904), width]
    for left, right in itertools.pairwise(edges):
        band = {line: row[left:right] for line, row in rows.items() if any(row[left:right])}
        if left:
            band = _with_shared_dates(band, rows, left)
        blocks += _stacked_blocks(band, marks, sheet.separator, is_beside=left > 0)
    return blocks


def _is_comment(first: str, marks: frozenset[str]) -> bool:
    return (
        first.startswith("#")
        and first.lower() not in marks
        and not spelling.DATE_NAME.fullmatch(first[1:].strip())
    )


def _is_key(cell: str) -> bool:
    """Whether a row of data may begin with this cell."""
    return spelling.is_amount(cell) or spelling.is_full_date(cell)


def _left_edges(rows: Rows, marks: frozenset[str], from_1904: bool) -> list[int]:
    """Where further tables begin: at dates of their own, between columns of numbers.

    Such dates follow an empty column, have no heading, or are headed as dates or as the first.
    """
    columns = list(itertools.zip_longest(*rows.values(), fillvalue=""))
    edges: list[int] = []
    dated: tuple[str, ...] | None = None  # the dates of the table so far
    has_numbers, is_apart, edge = False, False, None
    dated_stem, doubtful = "", ""
    for i, column in enumerate(columns):
        top = next((row for row, cell in enumerate(column) if cell and _is_key(cell)), len(column))
        headings = [cell for cell in column[:top] if cell]
        body = [cell for cell in column[top:] if not spelling.is_gap(cell, marks)]
        is_named = any(map(spelling.DATE_WORD.search, headings[-1:]))
        is_stamp = any(map(spelling.STAMP_NAME.search, headings[-1:]))
        if len(body) < 2 and not spelling.mostly(spelling.is_amount, body or ["none"]):
            is_apart = is_apart or not any(column)
            continue
        letters = stem("".join(headings[-1:]))
        may_begin = dated is None or is_apart or is_named or letters in ("", dated_stem)
        is_date_name = any(map(spelling.DATE_NAME.fullmatch, headings[-1:]))
        if may_begin and not is_stamp and datecolumns.are_dates(body, is_date_name, from_1904):
            if dated is None:
                dated, dated_stem = column, letters
            elif has_numbers and not _repeats_years(dated, column):
                dated, has_numbers, edge = column, False, i
        elif dated is not None and not is_date_name and spelling.mostly(spelling.is_amount, body):
            if edge is not None:
                edges.append(edge)
            if doubtful:
                warn(
                    f"The column {doubtful!r} holds other dates, and was read as text. If they "
                    "date the numbers to their right, put an empty column before them.",
                    DateWarning,
                )
            has_numbers, edge, doubtful = True, None, ""
        elif dated and has_numbers and not is_stamp and _are_other_dates(body, dated):
            doubtful = "".join(headings[-1:])
        is_apart = False
    return edges


def stem(heading: str) -> str:
    """Its letters, which date1 and date2 share."""
    return re.sub(r"[\W\d_]", "", heading)


def _are_other_dates(cells: list[str], first: tuple[str, ...]) -> bool:
    is_distinct = len(set(cells)) == len(cells) > 1 and not set(cells) <= set(first)
    return is_distinct and spelling.mostly(spelling.is_full_date, cells)


def _with_shared_dates(band: Rows, rows: Rows, left: int) -> Rows:
    """Dates that only copy an earlier column, line by line, may stop before their numbers do."""
    dated = [line for line, row in band.items() if _is_key(row[0])]
    for i in range(left):
        if len(dated) > 2 and all(rows[line][i] == band[line][0] for line in dated):
            return {
                line: [rows[line][i], *row[1:]] if not row[0] and line > dated[0] else row
                for line, row in band.items()
            }
    return band


def _repeats_years(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Whether one column only gives the other's dates again as years or decimal years."""
    pairs = [(a, b) for a, b in zip(first, second, strict=True) if _is_key(a) or _is_key(b)]
    return any(a != b for a, b in pairs) and all(
        (spelling.is_number(a) and a[:4] in b) or (spelling.is_number(b) and b[:4] in a)
        for a, b in pairs
    )


def _stacked_blocks(
    rows: Rows, marks: frozenset[str], separator: str, is_beside: bool
) -> list[Block]:
    """A table is a run of rows of data. One without a header has that of the table above."""
    anchor = _anchor(list(rows.values()))
    runs = _runs(rows, anchor, marks)
    inside = set(itertools.chain(*runs))
    outside = {line: row for line, row in rows.items() if line not in inside}
    gaps: dict[int, Rows] = {run[0]: {} for run in runs}  # the rows between a run and the last
    gap: Rows = {}
    for line, row in rows.items():
        if line in gaps:
            gaps[line], gap = gap, {}
        elif line in outside:
            gap[line] = row

    blocks, used = [], set()
    names: list[str] | None = None
    for run in runs:
        above = gaps[run[0]]
        width = max(len(_trimmed(rows[line])) for line in run)
        found = header.header_row(list(above.values()), anchor, width)
        if found and (run is runs[0] or _has_words(found[anchor + 1 :], marks)):
            top = next(line for line, row in above.items() if row is found)
            require_calculated(found, itertools.repeat(f"line {top}"))
            names = header.completed(found, [row for line, row in above.items() if line > top])
            used.add(top)
        elif run is not runs[0]:
            _require_subheadings(above, run, anchor)
        around = outside if run is runs[0] else above
        blocks.append(
            _block(names, {line: rows[line] for line in run}, around, separator, is_beside)
        )
    longest = max(runs, key=len)
    strays = {line: row for line, row in outside.items() if line not in used}
    _require_no_data(strays, rows, longest, anchor, len(runs))
    return blocks


def _anchor(rows: list[list[str]]) -> int:
    """The column in which rows most often have their first date or number."""
    firsts = Counter(next((i for i, cell in enumerate(row) if _is_key(cell)), None) for row in rows)
    found = [i for i, count in firsts.items() if i is not None and count >= max(2, len(rows) / 15)]
    return min(found, default=min((i for i in firsts if i is not None), default=0))


def _runs(rows: Rows, anchor: int, marks: frozenset[str]) -> list[list[int]]:
    """The longest run of rows of data, and the others that have numbers beside their dates."""
    groups = itertools.groupby(rows, lambda line: _is_data(rows[line], anchor, marks))
    runs = [list(run) for is_data, run in groups if is_data]
    if not runs:
        raise DataError("it has no rows of numbers. Check that it is a table, and pass sep= if so.")
    for run in runs:
        if len(run) > 1 and _is_numbered_header(*(rows[line][anchor:] for line in run[:2])):
            del run[0]

    def is_full(line: int) -> bool:
        lead, *rest = rows[line][anchor:] or [""]
        return _is_key(lead) and any(map(spelling.is_amount, rest))

    longest = max(runs, key=lambda run: (any(map(is_full, run)), len(run)))
    return [run for run in runs if run is longest or any(map(is_full, run))]


def _is_data(row: list[str], anchor: int, marks: frozenset[str]) -> bool:
    lead, *rest = row[anchor:] or [""]
    if _is_key(lead):
        return True
    if not lead and [cell.lower() for cell in row[:anchor] if cell] in (["total"], ["sum"]):
        return False
    is_gap = spelling.is_gap(lead, marks)
    if not is_gap and not spelling.part_of_year(lead):
        return False
    if 2 * sum(not spelling.is_value(cell, marks) for cell in rest[:20]) > len(rest[:20]):
        return False
    if is_gap and lead:
        return True
    # A row such as (1), (2), (3) numbers the columns.
    return any(spelling.is_amount(c) and not re.fullmatch(r"\(\d\d?\)", c) for c in rest) or (
        bool(lead) and all(spelling.is_gap(cell, marks) for cell in rest) and bool(rest)
    )


def _has_words(cells: list[str], marks: frozenset[str]) -> bool:
    words = [not spelling.is_gap(c, marks) and not spelling.is_amount(c) for c in cells if c]
    return 2 * sum(words) > len(words)


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(i for i, cell in enumerate(row) if cell) + 1]


def _is_numbered_header(row: list[str], following: list[str]) -> bool:
    """Names such as 1, 2 and 10 over an unnamed column of dates or row numbers."""
    return not row[0] and _is_key(following[0]) and all(cell.isdigit() for cell in row[1:])


def _require_subheadings(between: Rows, run: list[int], anchor: int) -> None:
    for line, row in between.items():
        if any(map(spelling.is_amount, row[anchor + 1 :])):
            raise DataError(
                f"line {run[0]} looks like data, but line {line} cuts it off from the table: "
                f"{row[anchor]!r} is no date or number that can be read. Correct or remove that."
            )


def _require_no_data(outside: Rows, rows: Rows, run: list[int], anchor: int, tables: int) -> None:
    """Refuse to take for a title or footer what may be a row of data. Totals and codes may go."""
    width = max(len(_trimmed(rows[line])) for line in run)
    sample = "".join(rows[run[0]][anchor : anchor + 1])
    cells = width - anchor - 1
    labelled = 0
    for line, row in outside.items():
        label = "".join(row[anchor : anchor + 1])
        numbers = sum(map(spelling.is_amount, row[anchor + 1 :]))
        if re.match(r"\W?\d", label):
            is_alone = width == len(_trimmed(row)) == anchor + 1 and _is_key(label)
            is_stray = is_alone or numbers >= max(1, cells / 2)
        elif numbers >= max(1, cells):
            labelled += 1
            is_alike = abs(len(label) - len(sample)) <= 4 and label.count(" ") <= 1
            is_many = labelled > max(len(run), 4 * tables)
            is_stray = is_many or (is_alike and any(map(str.isdigit, label)))
        else:
            is_stray = False
        if is_stray:
            cause = (
                "a row between them is no data"
                if _is_key(label)
                else f"{label!r} is no date or number that can be read"
            )
            raise DataError(
                f"line {line} looks like data, but is no part of the table on lines {run[0]} to "
                f"{run[-1]}: {cause}. Correct or remove that."
            )


def _block(
    heading: list[str] | None, data: Rows, around: Rows, separator: str, is_beside: bool
) -> Block:
    names = _lined_up(heading, data, separator)
    columns = [list(column) for column in itertools.zip_longest(*data.values(), fillvalue="")]
    columns += [[""] * len(data)] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    kept = [i for i, name in enumerate(names) if name or any(columns[i])]
    labels = dict(
        zip(kept, header.distinct(names[i] or f"column {i + 1}" for i in kept), strict=True)
    )
    remarks = {
        row[kept[0]]: {label: row[i] for i, label in labels.items() if i < len(row)}
        for row in around.values()
        if kept[0] < len(row)
    }
    return Block(
        {label: columns[i] for i, label in labels.items()},
        [f"line {line}" for line in data],
        heading is not None,
        {label for i, label in labels.items() if not names[i]},
        remarks,
        is_beside,
    )


def _lined_up(heading: list[str] | None, data: Rows, separator: str) -> list[str]:
    """The header's cells over their columns. Refuses rows that cannot be lined up with it."""
    rows = list(data.values())
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    names = list(heading or [])
    if names and len(names) == usual - 1 and len(_trimmed(rows[0])) == usual:
        if separator == "," and usual == 2 and all(row[-1].isdigit() for row in rows):
            raise DataError(
                "its one name stands over two columns. If the commas are decimal, pass sep=';'."
            )
        names = ["", *names]  # R leaves the column of row names without a name
    for line, row in data.items():
        if separator == BLANKS and not len(row) == usual == len(names or row):
            raise DataError(
                f"line {line} has {len(row)} cells, but the table has {len(names) or usual} "
                "columns. Between blanks, mark each missing value with NA, and quote names that "
                "hold a blank."
            )
        if separator and len(_trimmed(row)) > (len(names) or usual):
            raise DataError(
                f"line {line} has {len(_trimmed(row))} cells, but the table has "
                f"{len(names) or usual} columns. Quote the cells that hold a {separator!r}, or "
                "pass sep=."
            )
    return names
