"""Name a table's series: from the right row above it, or from the labels beside it."""

import re
from collections import Counter
from collections.abc import Iterable

from varma.readers import spelling

_REMARK_LABEL = re.compile(
    r"\b(pre)?units?\b|einheit|dimension|source|quelle|releas|updat|\bnotes?\b|remark|comment"
    r"|frequen|collection|multiplier|currency|\bscale|\btype\b|adjust|\bstart|\bend\b|status"
    r"|\bformat|de[cz]imal|kommentar",
    re.IGNORECASE,
)
_LONGEST_NAME = 40  # on average; longer cells are descriptions


def header_row(above: list[list[str]], anchor: int, width: int) -> list[str] | None:
    """Of the last rows that span the table, the one with the names rather than remarks.

    `anchor` is the first column of dates or numbers, and `width` the number of columns.
    """
    spanning = [
        row
        for row in above[-25:]
        if 2 * sum(map(bool, row[anchor:])) > width - anchor - 1 and len(row) >= width - 1
    ]
    if not spanning:
        return above[-1] if above and sum(map(bool, above[-1])) > 1 else None
    for row in reversed(spanning):
        is_dated = len(row) > anchor and spelling.DATE_NAME.fullmatch(row[anchor].lstrip("# "))
        if is_dated and sum(map(bool, row)) > (width > anchor + 1):
            return row

    def cells(row: list[str]) -> list[str]:
        return [cell for cell in row[anchor + 1 :] if cell]

    fewest = max(len(cells(spanning[-1])), any(map(cells, spanning)))
    full = [row for row in reversed(spanning) if len(cells(row)) >= fewest]
    worded = [row for row in full if not _is_annotation(cells(row))]
    named = [row for row in worded if not _REMARK_LABEL.search("".join(row[: anchor + 1]))]
    named = _without_listed(named, spanning, anchor)
    unique = [row for row in named if len(set(cells(row))) == len(cells(row))]
    short = [row for row in unique if len("".join(cells(row))) <= _LONGEST_NAME * len(cells(row))]
    return (short or unique or named or worded or full)[0]


def _without_listed(named: list[list[str]], rows: list[list[str]], anchor: int) -> list[list[str]]:
    """Below a row of names without a label, a labelled row between two remarks is one more."""
    labels = ["".join(row[: anchor + 1]) for row in rows]
    remarks = [i for i, label in enumerate(labels) if _REMARK_LABEL.search(label)]
    if not remarks or not any(not labels[i] and rows[i] in named for i in range(remarks[0])):
        return named
    listed = [rows[i] for i in range(remarks[0], remarks[-1]) if labels[i]]
    return [row for row in named if row not in listed]


def completed(header: list[str], below: list[list[str]]) -> list[str]:
    """A column that the header leaves blank takes its name from a row of subheadings."""
    names = [header[0].lstrip("# "), *header[1:]]
    for row in below:
        if not row[0] and not _is_annotation([cell for cell in row if cell]):
            for i, cell in enumerate(row[: len(names)]):
                names[i] = names[i] or cell
    return names


def _is_annotation(cells: list[str]) -> bool:
    """Units, numbers, dates, or the same word over every column."""
    unlike_names = sum(
        bool(re.search(r"^[(\[]|%|= ?100|^\d+[-./ ]\w+[-./ ]\d+", cell))
        or spelling.is_number(cell)
        or spelling.is_full_date(cell)
        for cell in cells
    )
    return (len(cells) > 1 and len(set(cells)) == 1) or 2 * unlike_names >= max(1, len(cells))


def names_from_labels(labels: dict[str, list[str]]) -> list[str]:
    """For each row, as few of its labels as tell the series apart, joined by " | ".

    Where a code and a description say the same, a column called a name stays, or else the first.
    """

    def count(names: list[str]) -> int:
        return len(set(zip(*(labels[name] for name in names), strict=True)))

    kept = list(labels)
    series = count(kept)
    last_first = kept[::-1]
    for name in sorted(last_first, key=lambda name: "name" in name.lower()):
        rest = [other for other in kept if other != name]
        if rest and count(rest) == series:
            kept = rest
    rows = zip(*(labels[name] for name in kept), strict=True)
    return [" | ".join(filter(None, row)) for row in rows]


def distinct(names: Iterable[str]) -> list[str]:
    """A repeated name gets a number, as in pandas."""
    taken: dict[str, None] = {}
    repeats: Counter[str] = Counter()
    for name in names:
        option = name
        while option in taken:
            repeats[name] += 1
            option = f"{name}.{repeats[name]}"
        taken[option] = None
    return list(taken)
