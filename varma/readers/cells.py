"""A file as rows of cells: its format, encoding and separator."""

import codecs
import csv
import datetime
import io
import itertools
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from varma._checks import listing
from varma._errors import DataError
from varma.readers.spelling import is_number, is_value

MAX_BYTES = 250_000_000
BLANKS = " "
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Stored(str):
    """The text of a number that the file stores as one: its point is a decimal point."""

    __slots__ = ()


class Cells(NamedTuple):
    """The rows that are not empty, by line number."""

    rows: dict[int, list[str]]
    separator: str = ""
    start: str = ""  # JMulTi's tag for the first date
    guessed_encoding: bool = False


def read_cells(path: Path, sheet: Any, encoding: str | None, separator: str | None) -> Cells:
    """The kind of file is told by its first bytes, since its name may lie."""
    try:
        with path.open("rb") as file:
            _require_small(path.stat().st_size)
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"it cannot be opened ({error.strerror}). Check the path.") from None
    _require_small(len(content))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_library(_workbook, content, sheet)
    if sheet is not None:
        raise DataError("it is no workbook, so it has no sheets. Leave out sheet=.")
    if content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        return _from_library(_stata, content)
    text, guessed = _decoded(content, encoding)
    try:
        return _split(text, separator)._replace(guessed_encoding=guessed)
    except csv.Error as error:
        raise DataError(f"it is not a table of text ({error}). Look for a stray quote.") from None


def _require_small(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"it holds over {MAX_BYTES:,} bytes, the limit. Read it with pandas and pass the frame."
        )


def _from_library(read: Any, *arguments: Any) -> Cells:
    try:
        rows = [[_text(cell) for cell in row] for row in read(*arguments)]
    except DataError:
        raise
    except ImportError as error:
        raise DataError(
            f"it needs a further package (the extra 'excel' has openpyxl): {error}"
        ) from None
    except Exception as error:  # these libraries raise anything on a damaged file
        raise DataError(
            f"it is damaged or no table ({error!r}). Save it again, or as CSV."
        ) from None
    return Cells({line: row for line, row in enumerate(rows, 1) if any(row)})


def _workbook(content: bytes, sheet: Any) -> list[list[Any]]:
    if content.startswith(b"PK"):
        _require_small(
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        )
    with pd.ExcelFile(io.BytesIO(content)) as book:
        names = book.sheet_names
        if sheet is None:
            used = [
                name
                for name in names
                if _holds_numbers(pd.read_excel(book, name, header=None, nrows=60))
            ]
            if len(used) > 1:
                raise DataError(f"it has the sheets {listing(used)}. Choose one with sheet=.")
            sheet = used[0] if used else 0
        if sheet not in names and sheet not in range(len(names)):
            raise DataError(f"it has no sheet {sheet!r}, but {listing(names)}.")
        return (
            pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
            .to_numpy()
            .tolist()
        )


def _holds_numbers(top: pd.DataFrame) -> bool:
    """A sheet of notes has hardly a row with a number."""
    return top.map(lambda cell: is_number(_text(cell))).any(axis=1).sum() >= min(
        3, max(1, len(top) - 1)
    )


def _stata(content: bytes) -> list[list[Any]]:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    return [list(frame.columns), *frame.astype(object).to_numpy().tolist()]


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, int | float):
        return Stored(repr(cell + 0).removesuffix(".0"))
    return " ".join(str(cell).split())


def _decoded(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    head = content[:2000]
    found = encoding or next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if found is None and head.count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(found or "utf-8").replace("\ufeff", ""), False
    except (UnicodeError, LookupError):
        if found:
            raise DataError(
                f"it is not text in the encoding {found!r}. Pass the right encoding=."
            ) from None
    return content.decode("cp1252", errors="replace"), True


def _split(text: str, separator: str | None) -> Cells:
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("it is not a text file, a workbook or a Stata file. Save it as CSV.")
    # Comments are blanked, not removed, so that line numbers hold.
    if text.lstrip().startswith("/*") and (end := text.find("*/")) > 0:
        text = "\n" * text.count("\n", 0, end) + text[end + 2 :]
    start = ""
    if tag := re.search(r"^[ \t]*<(\d{4}[^<>\n]{0,6})>[ \t]*$", text[:20_000], re.MULTILINE):
        start = tag[1]
        text = text[: tag.start()] + text[tag.end() :]
    if hint := re.match(r'"?sep=(.)"?\n', text):
        separator = separator or hint[1]
        text = text[hint.end() - 1 :]
    lines = text.split("\n")
    if separator is None:
        used = [line for line in lines if re.search(r"\d", line)]
        sample = used[:: max(1, len(used) // 60)]
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(sample, candidate))
    return Cells(_rows(lines, separator), separator, start)


def _rows(lines: list[str], separator: str) -> dict[int, list[str]]:
    if separator == BLANKS:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, list(map(" ".join, map(str.split, row)))) for row in reader)
    return {line: row for line, row in rows if any(row)}


def _fitness(lines: list[str], separator: str) -> float:
    """The share of cells that are numbers or dates, if the separator splits most lines."""
    rows = list(_rows(lines, separator).values())
    if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
        return 0.01 * (separator == "\t")
    cells = [cell for cell in itertools.chain(*(row[:30] for row in rows)) if cell]
    # Coarse, so that a few title words do not outweigh the order of preference.
    return round(10 * sum(map(is_value, cells)) / len(cells))
