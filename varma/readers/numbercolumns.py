"""Read a table's columns of numbers."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from varma._errors import DataError
from varma.readers import spelling
from varma.readers.cells import Stored

_PLAIN = re.compile(r"[-+.0-9eE]*")


def has_digits(column: list[str]) -> bool:
    """Numbers with a unit or a footnote mark must be refused, not kept as text."""
    return spelling.mostly(
        lambda cell: bool(re.match(r"\W{0,2}\d", cell)) and not spelling.is_date(cell), column
    )


def decimal_mark(columns: Iterable[list[str]], separator: str, first: list[str]) -> str:
    """A cell that only one mark can read decides. The first column, maybe dates, is asked last."""
    doubtful = ""
    for column in sorted(columns, key=lambda column: column is first):
        for cell in column:
            if not isinstance(cell, Stored) and ("." in cell or "," in cell):
                marks = [mark for mark, number in spelling.NUMBER.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                doubtful = cell if marks and ("," in cell or separator == ";") else doubtful
    if doubtful:
        raise DataError(
            f"in {doubtful!r} the mark may be decimal or group thousands. Pass decimal='.' or ','."
        )
    return "."


def read_numbers(name: str, column: list[str], lines: list[int], decimal: str) -> np.ndarray:
    """An empty cell is NaN. `lines` are the rows' line numbers, for an error."""
    if decimal == "." and _PLAIN.fullmatch("".join(column)):
        with suppress(ValueError):  # the usual column, several times faster than the loop below
            return np.array([float(cell or "nan") for cell in column])
    values = np.full(len(column), np.nan)
    number = spelling.NUMBER[decimal]
    for row, cell in enumerate(column):
        if isinstance(cell, Stored):
            values[row] = float(cell)
        elif number.fullmatch(cell):
            values[row] = spelling.to_float(cell, decimal)
        elif cell:
            raise DataError(
                f"line {lines[row]} has {cell!r} in the column {name!r}, which is no number "
                f"with the decimal mark {decimal!r}. Correct it, or pass missing={cell!r} if it "
                "marks a gap."
            )
    return values
