"""A file as rows of cells: its format, encoding and separator."""

import codecs
import csv
import datetime
import decimal
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from varma._checks import listing
from varma._errors import DataError
from varma._files import File, as_path, name_of, rest_of
from varma.readers import foreign
from varma.readers.sheet import (
    BLANKS,
    MAX_BYTES,
    Sheet,
    Stored,
    StoredDate,
    Uncalculated,
    require_few_cells,
    require_small,
)
from varma.readers.spelling import is_number, is_value

_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_START_TAG = re.compile(r"^[ \t]*<(?=[^<>\n]*\d)([^<>\n]{4,30})>[ \t,;]*$", re.MULTILINE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOP_ROWS = 60  # enough to tell a sheet of data from one of notes
_FORMULA = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]{0,200}/>)\s*"
_NO_RESULT = re.compile(_FORMULA + rb"(?:<(?:\w+:)?v ?/>|(?:<(?:\w+:)?v>)?</)")
_ZERO_RESULT = re.compile(_FORMULA + rb"<v>0</v>")
_OTHER_RESULT = re.compile(_FORMULA + rb"<v>(?!0?</v>)")


class Text(NamedTuple):
    """A file of text, before it is split into cells."""

    text: str
    guessed_encoding: bool


def read_file(file: File, sheet: Any, encoding: str | None) -> Sheet | Text:
    """The kind of file is told by its first bytes, since its name may lie."""
    path = as_path(file, "read")
    content = rest_of(file, MAX_BYTES) if path is None else _content(path)
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    require_small(len(content))
    foreign.refuse_known(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(content, sheet)
    if sheet is not None:
        raise DataError("it is no workbook, so it has no sheets. Leave out sheet=.")
    if content.startswith(b"<stata_dta>") or name_of(file).lower().endswith(".dta"):
        return _read_stata(content)
    if content.startswith(b"PAR1") and b"\0" in content:
        return _read_parquet(content)
    return Text(*_decoded(content, encoding))


def cells_of(text: Text, separator: str | None) -> Sheet:
    """Without a separator, the one is taken that yields most numbers and dates."""
    try:
        return _split(text.text, separator, text.guessed_encoding)
    except csv.Error as error:
        raise DataError(f"it is not a table of text ({error}). Look for a stray quote.") from None


def _content(path: Path) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            require_small(path.expanduser().stat().st_size)
            return file.read(MAX_BYTES + 1)
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"it cannot be opened ({cause}). Check the path.") from None


def _decoded(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    head = content[:2000]
    found = encoding or next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    is_declared = found is not None
    if found is None and head.count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(found or "utf-8").replace("\ufeff", ""), False
    except (ValueError, LookupError):
        if is_declared:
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
    return Sheet(rows_of(lines, separator), separator, start, comment, guessed_encoding)


def rows_of(lines: list[str], separator: str) -> dict[int, list[str]]:
    """The rows that are not empty, by line number, with their cells' blanks made single."""
    if separator == BLANKS:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, list(map(" ".join, map(str.split, row)))) for row in reader)
    return {line: row for line, row in rows if any(row)}


def _fitness(lines: list[str], separator: str) -> float:
    """The share of cells that are numbers or dates, if the separator splits most lines."""
    rows = list(rows_of(lines, separator).values())
    if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
        return 0.01 * (separator == "\t")
    cells = [cell for cell in itertools.chain(*(row[:30] + row[30:][-30:] for row in rows)) if cell]
    # Coarse, so that a few title words do not outweigh the order of preference.
    return round(10 * sum(map(is_value, cells)) / len(cells))


def _read_workbook(content: bytes, sheet: Any) -> Sheet:
    """The chosen sheet, or the only one with numbers."""
    with _own_errors("the extra 'excel' has openpyxl"):
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                require_small(sum(part.file_size for part in archive.infolist()))
                foreign.require_workbook(archive.namelist())
                if "xl/workbook.xml" in archive.namelist():
                    return _xlsx(content, sheet, _placeholders(archive))
        return _other_workbook(content, sheet)


def _read_stata(content: bytes) -> Sheet:
    """The variables' names, and then the observations."""
    with _own_errors("pandas reads Stata files"):
        return _from_frame(pd.read_stata(io.BytesIO(content), convert_categoricals=False))


def _read_parquet(content: bytes) -> Sheet:
    """The columns' names, and then the rows. An index that pandas stored comes first."""
    with _own_errors("the extra 'parquet' has pyarrow"):
        from pyarrow import parquet  # type: ignore[import-not-found,import-untyped,unused-ignore]

        about = parquet.read_metadata(io.BytesIO(content))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        fields = [about.schema.column(i) for i in range(about.num_columns)]
        require_small(sum(group.total_byte_size for group in groups))
        rows = max(about.num_rows, sum(group.num_rows for group in groups))
        require_few_cells(rows * len(fields))
        require_small(rows * sum(field.length or 0 for field in fields))
        if any(field.max_repetition_level for field in fields):
            raise DataError("some of its cells hold lists. Save a table of plain columns.")
        # As a dictionary, a long text that every row repeats is unpacked only once.
        texts = [field.path for field in fields if field.physical_type == "BYTE_ARRAY"]
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow", read_dictionary=texts)
        if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
            names = [name or "" for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
        return _from_frame(frame)


@contextmanager
def _own_errors(package: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except ImportError as error:
        raise DataError(f"it needs a further package ({package}): {error}") from None
    except Exception as error:  # these libraries raise anything on a damaged file
        raise DataError(
            f"it is damaged or no table ({error!r}). Save it again, or as CSV."
        ) from None


def _placeholders(archive: zipfile.ZipFile) -> tuple[int | None, ...]:
    """What stands in this workbook for the result of a formula that was never calculated.

    Some programs write no result. Others write 0 for each, and ask for a calculation on opening.
    """
    parts = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    if (
        b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        and any(map(_ZERO_RESULT.search, parts))
        and not any(map(_OTHER_RESULT.search, parts))
    ):
        return (None, 0)
    return (None,) if any(map(_NO_RESULT.search, parts)) else ()


def _xlsx(content: bytes, sheet: Any, placeholders: tuple[int | None, ...]) -> Sheet:
    with _opened(content, results=True) as book:
        name = _chosen(
            [page.title for page in book.worksheets],
            sheet,
            lambda name: map(_texts, itertools.islice(_cells(book[name]), _TOP_ROWS)),
        )
        if placeholders:
            with _opened(content, results=False) as formulas:
                pairs = zip(_cells(book[name]), _cells(formulas[name]), strict=True)
                rows = [_with_formulas(*pair, placeholders) for pair in pairs]
        else:
            rows = list(map(_texts, _cells(book[name])))
        return _sheet(rows, from_1904=book.epoch.year == 1904)


@contextmanager
def _opened(content: bytes, results: bool) -> Iterator[Any]:
    from openpyxl.reader import excel  # type: ignore[import-not-found,import-untyped,unused-ignore]

    with warnings.catch_warnings():
        # Its warnings are about styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        reader = excel.ExcelReader(
            io.BytesIO(content), read_only=True, data_only=results, keep_links=False
        )
        # The properties hold no data, and openpyxl gives up on a malformed time among them.
        reader.valid_files = [name for name in reader.valid_files if "docProps/" not in name]
        reader.read()
        with closing(reader.wb):
            yield reader.wb


def _cells(page: Any) -> Iterator[Any]:
    """Row by row. Empty cells count towards the limit, since they take no room in the file."""
    page.reset_dimensions()  # the size that a sheet declares is often wrong
    count = 0
    for row in page.rows:
        count += max(len(row), 10)
        require_few_cells(count)
        yield row


def _texts(row: Iterable[Any]) -> list[str]:
    return [
        "" if cell.value is None or cell.data_type == "e" else _text(cell.value) for cell in row
    ]


def _with_formulas(results: Any, formulas: Any, placeholders: tuple[int | None, ...]) -> list[str]:
    row = _texts(results)
    for i, (result, formula) in enumerate(zip(results, formulas, strict=True)):
        # A formula that was calculated to be empty has the type of text.
        if formula.data_type == "f" and result.data_type == "n" and result.value in placeholders:
            row[i] = Uncalculated("0")
    return row


def _other_workbook(content: bytes, sheet: Any) -> Sheet:
    with pd.ExcelFile(io.BytesIO(content)) as book:

        def rows(name: str, most: int | None = None) -> list[list[str]]:
            frame = pd.read_excel(
                book, name, header=None, dtype=object, na_filter=False, nrows=most
            )
            require_few_cells(frame.size)
            return [list(map(_text, row)) for row in frame.to_numpy().tolist()]

        name = _chosen(book.sheet_names, sheet, lambda name: rows(name, _TOP_ROWS))
        return _sheet(rows(name), from_1904=getattr(book.book, "datemode", 0) == 1)


def _chosen(names: list[str], sheet: Any, top: Callable[[str], Iterable[list[str]]]) -> str:
    if sheet is None:
        used = [name for name in names if len(names) == 1 or _holds_numbers(list(top(name)))]
        if len(used) > 1:
            raise DataError(f"it has the sheets {listing(used)}. Choose one with sheet=.")
        return (used or names)[0]
    if sheet in names:
        return sheet
    if sheet not in range(len(names)):
        raise DataError(f"it has no sheet {sheet!r}, but {listing(names)}.")
    return names[sheet]


def _holds_numbers(top: list[list[str]]) -> bool:
    """A sheet of notes has hardly a row with a number."""
    counts = [sum(map(is_number, row)) for row in top if any(row)]
    return sum(map(bool, counts)) >= min(3, max(1, len(counts) - 1)) or max(counts, default=0) > 5


def _from_frame(frame: pd.DataFrame) -> Sheet:
    require_few_cells(frame.size)
    columns = []
    for name, column in frame.items():
        codes, values = pd.factorize(column)
        texts = [*map(_text, values.astype(object)), ""]  # a missing value has the code -1
        columns.append([_text(name), *(texts[code] for code in codes)])
    require_small(sum(len(c) for column in columns for c in column if not isinstance(c, Stored)))
    return _sheet([list(row) for row in zip(*columns, strict=True)])


def _sheet(rows: list[list[str]], from_1904: bool = False) -> Sheet:
    filled = {line: row for line, row in enumerate(rows, 1) if any(row)}
    width = max(map(len, filled.values()), default=0)
    require_few_cells(width * len(filled))
    padded = {line: row + [""] * (width - len(row)) for line, row in filled.items()}
    return Sheet(padded, from_1904=from_1904)


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, pd.Timestamp) and cell.tz is not None:
        return StoredDate.of(cell.isoformat(), cell.tz)
    if isinstance(cell, pd.Period) and cell.freqstr.startswith(("Q", "Y")):
        return StoredDate.of(str(cell), cell.freq)
    if isinstance(cell, pd.Period):
        return str(cell.asfreq("D") if cell.freqstr.startswith("W") else cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, int | float | decimal.Decimal):
        return Stored(str(cell + 0).removesuffix(".0"))
    return " ".join(str(cell).split())
