"""A fast path for the usual text file: a row of names, then a date and numbers on every line.

The result must equal that of the general reader in `table.py` to the bit. So the fast path declines
any file that is faulty, or in which that reader might see more than names and numbers.
"""

import re

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma._kernels.numerals import read_lines
from varma._types import Array
from varma.io.readers import cells, date_text, headers, layout
from varma.io.readers.cells import MAX_CELLS, ParsedFile, Sheet, require_few_cells
from varma.io.readers.formats import TextFile, split_lines
from varma.io.readers.series import declared_marks

# The general reader chooses the separator and the column of dates by majority. This many rows of
# data are judged enough for the header not to affect that choice.
_MIN_PLAIN_ROWS = 20
# A name begins with a letter and has no quote, separator or angle bracket.
_PLAIN_NAME = r"""[^\W\d_](?:[^\x00-\x1f",;|<>]{0,200}[^\s\x00-\x1f",;|<>])?"""
_HEADER_CELL = rf'(?:"{_PLAIN_NAME}"|{_PLAIN_NAME})'
_PLAIN_HEADER = re.compile(
    rf'(?:{_HEADER_CELL}|""|)([,;\t]){_HEADER_CELL}(?:\1{_HEADER_CELL})*\r?\n'
)
# The rows of one-digit codes under the header of FRED-MD and FRED-QD.
_FRED_CODE_ROW = re.compile(r"(?:[Tt]ransform:?|factors)(?:[,;\t]\d?)+\r?\n", re.ASCII)
# Each matches a whole column of dates in one format, a date to a line.
_PLAIN_DATE_COLUMNS = [
    re.compile(rf"(?:{form}\n)+", re.ASCII)
    for form in (
        r"\d{4}-\d\d-\d\d",
        r"\d\d?/\d\d?/\d{4}",
        r"\d\d?\.\d\d?\.\d{4}",
        r"\d{4}[-:M]\d\d?",
        r"\d{4}[- :]?Q\d",
    )
]
# The commonest of cells.MISSING, as bytes for the compiled parser.
_PLAIN_MISSING = frozenset([b"na", b"nan", b"n/a", b"#n/a", b"null", b"."])


def read_plain(
    file: TextFile, sep: str | None, dayfirst: bool | None, wanted: list[str | int]
) -> ParsedFile | None:
    """Return the table with the `wanted` series, or None if it needs the general reader."""
    text = file.text
    if not (header := _PLAIN_HEADER.match(text)) or sep not in (None, header[1]):
        return None
    end, separator = header.end(), header[1]
    for _ in range(2):  # FRED-QD has two rows of codes
        if codes := _FRED_CODE_ROW.match(text, end):
            end = codes.end()
    head = list(split_lines(text[:end].replace("\r", "").split("\n"), separator).values())
    names = head[0]
    if not _is_plain_head(head) or (file.guessed_encoding and not "".join(names).isascii()):
        return None
    body = text[end:] if text.endswith("\n") else text[end:] + "\n"
    try:
        if len(text) >= MAX_CELLS:  # a shorter text cannot have too many
            require_few_cells(text.count("\n") + 1 + text.count(separator))
        if (data := _parse_body(body, separator, len(names))) is None:
            return None
        dates, values = data
        years = [max(map(int, re.findall(r"\d+", date))) for date in (dates[0], dates[-1])]
        if date_text.may_be_dates(values[[0, -1]], np.array(years)).any():
            return None
        # Last, as a file declined after a warning would warn twice. Dates that warn are unique.
        index = date_text.parse_dates(dates, dayfirst)
    except DataError:
        return None
    if not index.is_unique:
        return None
    positions = [check.position("series", key, names[1:]) for key in wanted]
    positions = list(dict.fromkeys(positions or range(len(names) - 1)))
    by_series = np.ascontiguousarray(values[index.argsort()].T[positions])
    columns = [names[1 + position] for position in positions]
    labels = [names[0] or "column 1", *names[1:]]
    return ParsedFile(
        pd.DataFrame(by_series.T, index.sort_values().rename("date"), columns, copy=False),
        [dict(zip(labels, row, strict=True)) for row in head],
    )


def _is_plain_head(head: list[list[str]]) -> bool:
    """Return whether the general reader would take the first row for a date column and series."""
    first, *names = head[0]
    labels = [row[0] for row in head]
    # A column headed like the dates may begin another table. A missing-value mark at the top of a
    # column can count as its heading, so the dates must not be headed like one.
    stems = {layout.heading_stem(label) for label in labels}
    return (
        all(len(row) == len(head[0]) for row in head)
        and all(label.rstrip(":").isalpha() for label in labels[1:])
        and len({first or "column 1", *names}) == len(head[0])
        and not (first and _is_like_data(first))
        and not cells.RELEASE_DATE_NAME.search(first)
        and not (first and layout.heading_stem(first).lower() in cells.MISSING)
        and not any(_is_like_data(name) or _may_head_dates(name, stems) for name in names)
        and headers.header_row(head, 0, len(head[0])) is head[0]
        and not declared_marks(Sheet(dict(enumerate(head))))
    )


def _is_like_data(name: str) -> bool:
    """Return whether a name could be taken for a number, a date or a missing value."""
    bare = headers.heading_as_date(name)
    return not bare[:1].isalpha() or cells.is_value(bare) or bool(cells.part_of_year(bare))


def _may_head_dates(name: str, stems: set[str]) -> bool:
    """Return whether a name could head dates, or shares one of the first column's `stems`."""
    return bool(
        layout.heading_stem(name) in stems
        or cells.DATE_WORD.search(name)
        or cells.DATE_NAME.fullmatch(name)
        or cells.DAY_NAME.fullmatch(name)
    )


def _parse_body(body: str, separator: str, width: int) -> tuple[list[str], Array] | None:
    """Return T distinct dates in one format, as text, and the (T, m) values; None if not plain."""
    # Between semicolons, only a number such as 1.5 shows that the point in 1.234 is decimal.
    if separator == ";" and not re.search(r";[-+]?\d+\.(?:\d\d?|\d{4,15})[;\r\n]", body):
        return None
    if not body.isascii():
        return None
    lines = body.count("\n")
    require_few_cells(lines * width)
    values = np.empty((lines, width - 1))
    labels = read_lines(body.encode(), ord(separator), _PLAIN_MISSING, values)
    if labels is None or len(labels) < _MIN_PLAIN_ROWS:
        return None
    values = values[: len(labels)]
    if np.isinf(values).any():
        return None
    # The general reader would take a missing-value "." above the first number for a heading.
    if np.isnan(values[0]).any() and re.search(rf"{separator}\.[{separator}\r\n]", body):
        return None
    # A value like a year above one like a month may head a table whose dates run across.
    upper, lower = values[:-1], values[1:]
    if ((upper >= 1000) & (upper < 3000) & (lower >= 1) & (lower <= 12)).any():
        return None
    listed = b"\n".join([*labels, b""]).decode()
    if '"' in listed:
        listed = re.sub(r'(?m)^"(.*)"$', r"\1", listed)
    dates = listed.split("\n")[:-1]
    has_one_format = any(form.fullmatch(listed) for form in _PLAIN_DATE_COLUMNS)
    return (dates, values) if has_one_format and len(set(dates)) == len(dates) else None
