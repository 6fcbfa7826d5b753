"""Name a table's series, from its header row or from the labels beside them."""

import re
from collections import Counter
from collections.abc import Iterable

from varma.readers import spelling

# The label of a row that describes the series (units, source, ...) rather than naming them.
_REMARK_LABEL = re.compile(
    r"\b(pre)?units?\b|einheit|dimension|source|quelle|releas|updat|\bnotes?\b|remark|comment"
    r"|frequen|collection|multiplier|currency|\bscale|\btype\b|adjust|\bstart|\bend\b|status"
    r"|\bformat|de[cz]imal|kommentar",
    re.IGNORECASE,
)
# A row whose cells are longer on average is taken for descriptions (a judgement).
_MAX_MEAN_NAME_LENGTH = 40


def header_row(above: list[list[str]], anchor: int, width: int) -> list[str] | None:
    """Return the row among those `above` the data that names the series, or None.

    `anchor` is the first column of dates or numbers, and `width` the number of columns. The
    candidates are those of the last 25 rows (a judgement) that fill half the table's width. One
    with a heading such as "date" in `anchor` wins. Otherwise the lowest is taken, preferring rows
    that are not units or remarks and whose cells are distinct and short.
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

    min_cells = max(len(cells(spanning[-1])), any(map(cells, spanning)))
    full = [row for row in reversed(spanning) if len(cells(row)) >= min_cells]
    worded = [row for row in full if not _is_annotation(cells(row))]
    named = [row for row in worded if not _REMARK_LABEL.search("".join(row[: anchor + 1]))]
    named = _drop_rows_among_remarks(named, spanning, anchor)
    unique = [row for row in named if len(set(cells(row))) == len(cells(row))]
    short = [
        row for row in unique if len("".join(cells(row))) <= _MAX_MEAN_NAME_LENGTH * len(cells(row))
    ]
    return (short or unique or named or worded or full)[0]


def _drop_rows_among_remarks(
    candidates: list[list[str]], rows: list[list[str]], anchor: int
) -> list[list[str]]:
    """Drop the candidates for the header that are labelled and lie between two remarks.

    Such a row is taken for one more remark, provided that an unlabelled candidate lies above.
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
        or spelling.is_number(cell)
        or spelling.is_full_date(cell)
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
