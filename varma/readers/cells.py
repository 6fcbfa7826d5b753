"""A file as rows of cells: its format, encoding and separator."""

import codecs
import csv
import itertools
import re
from pathlib import Path
from typing import Any

from varma._errors import DataError
from varma.readers import binary
from varma.readers.sheet import BLANKS, MAX_BYTES, Sheet, require_few_cells, require_small
from varma.readers.spelling import is_value

_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_START_TAG = re.compile(r"^[ \t]*<(?=[^<>\n]*\d)([^<>\n]{4,30})>[ \t,;]*$", re.MULTILINE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_cells(path: Path, sheet: Any, encoding: str | None, separator: str | None) -> Sheet:
    """The kind of file is told by its first bytes, since its name may lie."""
    try:
        with path.expanduser().open("rb") as file:
            require_small(path.expanduser().stat().st_size)
            content = file.read(MAX_BYTES + 1)
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"it cannot be opened ({cause}). Check the path.") from None
    require_small(len(content))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return binary.read_workbook(content, sheet)
    if sheet is not None:
        raise DataError("it is no workbook, so it has no sheets. Leave out sheet=.")
    if content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        return binary.read_stata(content)
    if content.startswith(b"PAR1") and b"\0" in content:
        return binary.read_parquet(content)
    text, guessed = _decoded(content, encoding)
    try:
        return _split(text, separator, guessed)
    except csv.Error as error:
        raise DataError(f"it is not a table of text ({error}). Look for a stray quote.") from None


def _decoded(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    head = content[:2000]
    found = encoding or next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if found is None and head.count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(found or "utf-8").replace("\ufeff", ""), False
    except (ValueError, LookupError):
        if found:
            raise DataError(
                f"it is not text in the encoding {found!r}. Pass the right encoding=."
            ) from None
    return content.decode("cp1252", errors="replace"), True


def _split(text: str, separator: str | None, guessed_encoding: bool) -> Sheet:
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("it is not a text file, a workbook, Stata or Parquet. Save it as CSV.")
    # Comments are blanked, not removed, so that line numbers hold.
    comment = ""
    if text.lstrip().startswith("/*") and (end := text.find("*/")) > 0:
        comment = text[:end]
        text = "\n" * text.count("\n", 0, end) + text[end + 2 :]
    start = ""
    if tag := _START_TAG.search(text[:20_000]):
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
    require_few_cells(len(lines) + (separator != BLANKS) * text.count(separator))
    return Sheet(_rows(lines, separator), separator, start, comment, guessed_encoding)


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
    cells = [cell for cell in itertools.chain(*(row[:30] + row[30:][-30:] for row in rows)) if cell]
    # Coarse, so that a few title words do not outweigh the order of preference.
    return round(10 * sum(map(is_value, cells)) / len(cells))
