"""Tell a file's data rows from its header, titles and footers."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from varma._errors import DataError
from varma.readers import spelling
from varma.readers.cells import BLANKS, Cells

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
    outside = {line: row for line, row in rows.items() if line not in inside and row is not header}
    _require_no_data(outside, lines, rows[lines[0]], anchor, width)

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


def _require_no_data(
    outside: dict[int, list[str]], lines: list[int], sample: list[str], anchor: int, width: int
) -> None:
    """Refuse to take for a title or footer what may be a row of data. Totals and codes may go."""
    cells = width - anchor - 1
    labelled = []
    for line, row in outside.items():
        label = row[anchor] if anchor < len(row) else ""
        numbers = sum(map(spelling.is_number, row[anchor + 1 :]))
        if re.match(r"\W?\d", label):
            is_alone = width == len(_trimmed(row)) == anchor + 1 and _is_key(label)
            is_stray = is_alone or numbers >= max(1, cells / 2)
        elif numbers >= max(1, cells):
            labelled.append(line)
            is_alike = abs(len(label) - len(sample[anchor])) <= 4 and label.count(" ") <= 1
            is_many = len(labelled) > max(len(lines), 4)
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
                f"line {line} looks like data, but is no part of the table on lines {lines[0]} to "
                f"{lines[-1]}: {cause}. Correct or remove that."
            )


def _header(above: list[list[str]], anchor: int, width: int) -> list[str] | None:
    """Of the last rows that span the table, the one with the names rather than units or codes."""
    spanning = [
        row
        for row in above[-12:]
        if 2 * sum(map(bool, row[anchor:])) > width - anchor - 1 and len(row) >= width - 1
    ]
    if not spanning:
        return above[-1] if above and sum(map(bool, above[-1])) > 1 else None
    for row in reversed(spanning):
        is_dated = len(row) > anchor and DATE_NAME.fullmatch(row[anchor].lstrip("# "))
        if is_dated and sum(map(bool, row)) > (width > anchor + 1):
            return row
    last = spanning[-1]
    for row in reversed(spanning):
        is_as_full = sum(map(bool, row[anchor + 1 :])) >= sum(map(bool, last[anchor + 1 :]))
        if is_as_full and not _is_annotation(row[anchor:]):
            return row
    return last


def _is_annotation(row: list[str]) -> bool:
    """Units, codes, dates of release, or the same word over every column."""
    cells = [cell for cell in row[1:] if cell]
    unlike_names = sum(
        bool(re.search(r"^[(\[]|[%=]|^\d+[-./ ]\w+[-./ ]\d+", cell)) or spelling.is_number(cell)
        for cell in cells
    )
    return (
        bool(re.match(r"(units?|einheit|dimension)\b", row[0], re.IGNORECASE))
        or (len(cells) > 1 and len(set(cells)) == 1)
        or (bool(cells) and 2 * unlike_names >= len(cells))
    )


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
