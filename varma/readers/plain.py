"""Read the usual table of text at once: a row of names, then a date and numbers on every line.

The result is the general reader's, to the bit. So whatever one of its rules might take for more
than a name or a number is declined, and so is a faulty file, whose error that reader words.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma._kernels.numerals import read_lines
from varma._types import Array
from varma.readers import across, datetext, header, layout, spelling
from varma.readers.cells import Text, rows_of
from varma.readers.numbercolumns import declared_marks
from varma.readers.sheet import MAX_CELLS, Parsed, Sheet, require_few_cells

# Enough for the data to outvote the header, when the separator and the dates' column are chosen.
_FEWEST_ROWS = 20
_NAME = r"""[^\W\d_](?:[^\x00-\x1f",;|<>]{0,200}[^\s\x00-\x1f",;|<>])?"""
_CELL = rf'(?:"{_NAME}"|{_NAME})'
_HEADER = re.compile(rf'(?:{_CELL}|""|)([,;\t]){_CELL}(?:\1{_CELL})*\r?\n')
_CODES = re.compile(r"(?:[Tt]ransform:?|factors)(?:[,;\t]\d?)+\r?\n", re.ASCII)  # FRED's rows
_DATES = [
    re.compile(rf"(?:{form}\n)+", re.ASCII)
    for form in (
        r"\d{4}-\d\d-\d\d",
        r"\d\d?/\d\d?/\d{4}",
        r"\d\d?\.\d\d?\.\d{4}",
        r"\d{4}[-:M]\d\d?",
        r"\d{4}[- :]?Q\d",
    )
]
_GAPS = frozenset([b"na", b"nan", b"n/a", b"#n/a", b"null"])


class _Parts(NamedTuple):
    """A text, cut into the rows above the data and the data."""

    head: list[list[str]]
    body: str
    separator: str


def read_plain(
    text: Text, separator: str | None, dayfirst: bool | None, wanted: list[Any]
) -> Parsed | None:
    """The table, or None if it is for the general reader."""
    parts = _parts(text.text)
    if parts is None or separator not in (None, parts.separator) or not _is_plain(parts.head):
        return None
    names = parts.head[0]
    if text.guessed_encoding and not "".join(names).isascii():
        return None
    try:
        if len(text.text) >= MAX_CELLS:  # a shorter text cannot have too many
            require_few_cells(text.text.count("\n") + 1 + text.text.count(parts.separator))
        if (data := _data(parts)) is None:
            return None
        # After the other tests, since it may warn. Where it does, the dates are distinct.
        index = datetext.from_text(data[0], dayfirst)
    except DataError:
        return None
    if not index.is_unique:
        return None
    places = [check.position("series", key, names[1:]) for key in wanted]
    places = list(dict.fromkeys(places or range(len(names) - 1)))
    by_series = np.ascontiguousarray(data[1][index.argsort()].T[places])
    columns = [names[1 + place] for place in places]
    labels = [names[0] or "column 1", *names[1:]]
    return Parsed(
        pd.DataFrame(by_series.T, index.sort_values().rename("date"), columns, copy=False),
        {row[0]: dict(zip(labels, row, strict=True)) for row in parts.head},
    )


def _parts(text: str) -> _Parts | None:
    top = _HEADER.match(text)
    if top is None:
        return None
    end, separator = top.end(), top[1]
    for _ in range(2):
        if codes := _CODES.match(text, end):
            end = codes.end()
    head = list(rows_of(text[:end].replace("\r", "").split("\n"), separator).values())
    return _Parts(head, text[end:] if text.endswith("\n") else text[end:] + "\n", separator)


def _is_plain(head: list[list[str]]) -> bool:
    """Whether the first row names a column of dates and then series, under any of the rules."""
    first, *names = head[0]
    labels = [row[0] for row in head]
    # A series that is headed as the dates are may begin another table. A gap may be its heading.
    stems = {layout.stem(label) for label in labels}
    return (
        all(len(row) == len(head[0]) for row in head)
        and all(label.rstrip(":").isalpha() for label in labels[1:])
        and len({first or "column 1", *names}) == len(head[0])
        and not (first and _is_like_data(first))
        and not spelling.STAMP_NAME.search(first)
        and not (first and layout.stem(first).lower() in spelling.MISSING)
        and not any(_is_like_data(name) or _may_head_dates(name, stems) for name in names)
        and header.header_row(head, 0, len(head[0])) is head[0]
        and not declared_marks(Sheet(dict(enumerate(head))))
    )


def _is_like_data(name: str) -> bool:
    bare = across.as_date(name)
    return not bare[:1].isalpha() or spelling.is_value(bare) or bool(spelling.part_of_year(bare))


def _may_head_dates(name: str, stems: set[str]) -> bool:
    return bool(
        layout.stem(name) in stems
        or spelling.DATE_WORD.search(name)
        or spelling.DATE_NAME.fullmatch(name)
        or spelling.DAY_NAME.fullmatch(name)
    )


def _data(parts: _Parts) -> tuple[list[str], Array] | None:
    """The dates, which are distinct and of one form, and the numbers."""
    head, body, separator = parts
    if not body.isascii() or (separator == ";" and not _shows_point(body)):
        return None
    lines, width = body.count("\n"), len(head[0])
    require_few_cells(lines * width)
    values = np.empty((lines, width - 1))
    labels = read_lines(body.encode(), ord(separator), _GAPS | {b"."}, values)
    if labels is None or len(labels) < _FEWEST_ROWS:
        return None
    values = values[: len(labels)]
    if np.isinf(values).any():
        return None
    # Above a column's first number, a point would count as its heading.
    if np.isnan(values[0]).any() and re.search(rf"{separator}\.[{separator}\r\n]", body):
        return None
    # Years over the numbers of months may head a table whose dates run across.
    upper, lower = values[:-1], values[1:]
    if ((upper >= 1000) & (upper < 3000) & (lower >= 1) & (lower <= 12)).any():
        return None
    listed = b"\n".join([*labels, b""]).decode()
    if '"' in listed:
        listed = re.sub(r'(?m)^"(.*)"$', r"\1", listed)
    dates = listed.split("\n")[:-1]
    if len(set(dates)) < len(dates) or not any(form.fullmatch(listed) for form in _DATES):
        return None
    return dates, values


def _shows_point(body: str) -> bool:
    """Between semicolons, 1.234 may group thousands, unless a number like 1.5 is there."""
    return bool(re.search(r";[-+]?\d+\.(?:\d\d?|\d{4,15})[;\r\n]", body))
