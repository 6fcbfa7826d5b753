"""Tell a file's data rows from its header, titles and footers."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from varma._errors import DataError
from varma.data import spelling
from varma.data.cells import BLANKS, Cells

DATE_NAME = re.compile(
    r"(observation|sas|time)?[_ ]?(dates?|datum|time|p[eé]riode?|year|yr|jahr|ann[eé]e"
    r"|month|mon|monat|mois|quarter|qtr|quartal)",
    re.IGNORECASE,
)


class Block(NamedTuple):
    """The data rows, column by column."""

    names: list[str]
    columns: list[list[str]]
    lines: list[int]
    has_header: bool
    unnamed: set[str]
    remarks: list[list[str]]  # the other rows, aligned with the names


def find_block(cells: Cells, marks: frozenset[str]) -> Block:
    """The longest run of rows that begin with a date or a number. None may lie outside it."""
    rows = {line: row for line, row in cells.rows.items() if not _is_comment(row[0], marks)}
    anchor = _anchor(list(rows.values()))

    def is_data(line: int) -> bool:
        row = rows[line]
        lead = row[anchor] if anchor < len(row) else ""
        rest = row[anchor + 1 :]
        words = sum(not spelling.is_value(cell) and cell.lower() not in marks for cell in rest[:20])
        if lead.lower() in marks:
            return 2 * words <= len(rest[:20]) and (
                bool(lead) or any(map(spelling.is_number, rest))
            )
        return _is_key(lead)

    runs = [list(run) for data, run in itertools.groupby(rows, is_data) if data]
    if not runs:
        raise DataError("it has no rows of numbers. Check that it is a table, and pass sep= if so.")
    lines = max(runs, key=len)
    if anchor and any(
        _runs_through_time(row[anchor:]) for line, row in rows.items() if line <= lines[0]
    ):
        raise DataError("its dates run across the columns. Transpose it, so that they run down.")
    if len(lines) > 1 and _is_numbered_header(*(rows[line][anchor:] for line in lines[:2])):
        lines = lines[1:]
    width = max(len(_trimmed(rows[line])) for line in lines)
    header = _header([rows[line] for line in rows if line < lines[0]], anchor, width)
    inside = set(lines)
    for line, row in rows.items():
        if line not in inside and row is not header and _is_stray(row, anchor, width):
            between = (
                line if not is_data(line) else lines[-1] + 1 if line > lines[0] else lines[0] - 1
            )
            raise DataError(
                f"line {line} looks like data, but something near line {between} sets it apart "
                f"from the table on lines {lines[0]} to {lines[-1]}. Remove or correct that."
            )

    data = [rows[line] for line in lines]
    names = _names(header, data, lines, cells.separator)
    columns = [list(column) for column in itertools.zip_longest(*data, fillvalue="")]
    columns += [[""] * len(data)] * (len(names) - len(columns))
    names += [""] * (len(columns) - len(names))
    kept = [i for i, name in enumerate(names) if name or any(columns[i])]
    labels = _distinct([names[i] or f"column {i + 1}" for i in kept])
    unnamed = {label for label, i in zip(labels, kept, strict=True) if not names[i]}
    others = (row + [""] * len(names) for line, row in rows.items() if line not in inside)
    remarks = [[row[i] for i in kept] for row in others]
    return Block(labels, [columns[i] for i in kept], lines, header is not None, unnamed, remarks)


def _is_comment(first: str, marks: frozenset[str]) -> bool:
    return (
        first.startswith("#")
        and first.lower() not in marks
        and not DATE_NAME.fullmatch(first[1:].strip())
    )


def _is_key(cell: str) -> bool:
    return spelling.is_number(cell) or (
        spelling.is_date(cell)
        and any(map(str.isdigit, cell[-4:] + cell[:1]))
        and not re.fullmatch(r"[a-zA-Z]\d\d?", cell)
    )


def _trimmed(row: list[str]) -> list[str]:
    return row[: max(i for i, cell in enumerate(row) if cell) + 1]


def _anchor(rows: list[list[str]]) -> int:
    """The column in which rows most often have their first date or number."""
    firsts = Counter(next((i for i, cell in enumerate(row) if _is_key(cell)), None) for row in rows)
    found = [i for i, count in firsts.items() if i is not None and count >= max(2, len(rows) / 15)]
    return min(found, default=min((i for i in firsts if i is not None), default=0))


def _runs_through_time(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    if len(cells) > 2 and all(re.fullmatch(r"[12]\d{3}", cell) for cell in cells):
        return all(abs(int(a) - int(b)) == 1 for a, b in itertools.pairwise(cells))
    return len(cells) > 2 and all(spelling.is_date(cell) and _is_key(cell) for cell in cells)


def _is_numbered_header(row: list[str], following: list[str]) -> bool:
    """Names such as 1, 2 and 10 over an unnamed column of dates or row numbers."""
    return not row[0] and _is_key(following[0]) and all(cell.isdigit() for cell in row[1:])


def _is_stray(row: list[str], anchor: int, width: int) -> bool:
    if len(row) <= anchor or not re.match(r"\W?\d", row[anchor]):
        return False
    numbers = sum(map(spelling.is_number, row[anchor + 1 :]))
    return numbers >= max(1, (width - anchor - 1) / 2) or (
        width == anchor + 1 == len(_trimmed(row)) and _is_key(row[anchor])
    )


def _header(above: list[list[str]], anchor: int, width: int) -> list[str] | None:
    """Of the last rows that span the table, the one with the names rather than units or codes."""
    spanning = [
        row
        for row in above[-6:]
        if 2 * sum(map(bool, row[anchor:])) > width - anchor - 1 and len(row) >= width - 1
    ]
    if not spanning:
        return above[-1] if above and sum(map(bool, above[-1])) > 1 else None
    for row in reversed(spanning):
        if (
            len(row) > anchor
            and DATE_NAME.fullmatch(row[anchor].lstrip("# "))
            and sum(map(bool, row)) > (width > anchor + 1)
        ):
            return row
    while (
        len(spanning) > 1
        and _is_annotation(spanning[-1][anchor:])
        and sum(map(bool, spanning[-2])) >= sum(map(bool, spanning[-1]))
    ):
        spanning.pop()
    return spanning[-1]


def _is_annotation(row: list[str]) -> bool:
    cells = [cell for cell in row[1:] if cell]
    unit_like = sum(
        bool(re.search(r"^[(\[]|[%=]", cell)) or spelling.is_number(cell) for cell in cells
    )
    return row[0].lower().startswith("unit") or (bool(cells) and 2 * unit_like >= len(cells))


def _names(
    header: list[str] | None, data: list[list[str]], lines: list[int], separator: str
) -> list[str]:
    """The header's cells over their columns. Refuses rows that cannot be lined up with it."""
    usual = Counter(map(len, data)).most_common(1)[0][0]
    names = [] if header is None else [header[0].lstrip("# "), *header[1:]]
    if len(names) == usual - 1 and all(len(_trimmed(row)) == usual for row in data[:1]) and header:
        if separator == "," and usual == 2 and all(row[-1].isdigit() for row in data):
            raise DataError(
                "its one name stands over two columns. If the commas are decimal, pass sep=';'."
            )
        names = ["", *names]  # R leaves the column of row names without a name
    for line, row in zip(lines, data, strict=True):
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


def _distinct(names: list[str]) -> list[str]:
    """A repeated name gets a number, as in pandas."""
    taken: dict[str, None] = {}
    for name in names:
        options = itertools.chain([name], (f"{name}.{i}" for i in itertools.count(1)))
        taken[next(option for option in options if option not in taken)] = None
    return list(taken)
