"""Detect a file's format, encoding and separator, and read it as rows of cells.

The caller begins each error message with "Cannot read <file>: ".
"""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import itertools
import json
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

from varma._checks import listing
from varma._errors import DataError
from varma._files import File, as_path, name_of, read_rest
from varma.io.readers.cells import (
    BLANKS,
    MAX_BYTES,
    Sheet,
    StoredDate,
    StoredNumber,
    Uncalculated,
    is_number,
    is_value,
    require_few_bytes,
    require_few_cells,
)

_EXPORT = "Export its series as CSV or as a workbook."
_UNPACK = "Unpack it first."
# The signatures with which a format begins, its description, and the remedy.
_UNSUPPORTED_FORMATS = (
    ((b"New MicroTSP Workfile", b"EViews File V"), "an EViews workfile", _EXPORT),
    ((b"$FL2", b"$FL3"), "an SPSS file", _EXPORT),
    ((b"\0" * 12 + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB"), "a SAS file", _EXPORT),
    ((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), "a MATLAB file", _EXPORT),
    ((b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0"), "an R data file", _EXPORT),
    ((b"\x89HDF\r\n",), "an HDF5 file", _EXPORT),
    ((b"SQLite format 3\0",), "an SQLite database", _EXPORT),
    ((b"ARROW1\0",), "a Feather file", "Read it with pandas.read_feather, and pass the frame."),
    ((b"\x93NUMPY",), "a NumPy array", "Read it with numpy.load, and pass the array."),
    ((b"%PDF-",), "a PDF document", "Get its table as CSV or as a workbook."),
    ((b"\x1f\x8b",), "compressed with gzip", _UNPACK),
    (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), "compressed with bzip2", _UNPACK),
    ((b"\xfd7zXZ\0",), "compressed with xz", _UNPACK),
    ((b"\x28\xb5\x2f\xfd",), "compressed with Zstandard", _UNPACK),
)
# By signature, the compressions whose content is named if unpacking it would not help. R applies
# one of these to its files by default.
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
# A member that each kind of zipped workbook has: xlsx, xlsb and ods.
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# In order of preference, which settles ties.
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
# JMulTi's line with the first date, such as <1960 Q1>.
_START_TAG = re.compile(r"^[ \t]*<(?=[^<>\n]*\d)([^<>\n]{4,30})>[ \t,;]*$", re.MULTILINE)
# The rows that are read to distinguish a sheet of data from one of notes (a judgement).
_SHEET_PREVIEW_ROWS = 60
# In a worksheet's XML, <f> is a formula and the <v> after it is the saved result.
_FORMULA = rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]{0,200}/>)\s*"
_NO_RESULT = re.compile(_FORMULA + rb"(?:<(?:\w+:)?v ?/>|(?:<(?:\w+:)?v>)?</)")
_ZERO_RESULT = re.compile(_FORMULA + rb"<v>0</v>")
_OTHER_RESULT = re.compile(_FORMULA + rb"<v>(?!0?</v>)")


class TextFile(NamedTuple):
    """The decoded content of a text file, before it is split into cells."""

    text: str
    guessed_encoding: bool  # whether decoding fell back on Windows-1252


def read_file(file: File, sheet: str | int | None, encoding: str | None) -> Sheet | TextFile:
    """Return the cells of a workbook, Stata or Parquet file, or the text of any other file.

    The format is detected from the first bytes, since the extension may be wrong. Only old Stata
    files, which have no signature, are recognised by name.
    """
    path = as_path(file, "read")
    content = read_rest(file, MAX_BYTES) if path is None else _read_bytes(path)
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    require_few_bytes(len(content))
    _require_supported_format(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # ZIP (.xlsx, .ods) or OLE (.xls)
        with _as_data_errors("pip install openpyxl; or xlrd for .xls, pyxlsb, or odfpy for .ods"):
            return _read_workbook(content, sheet)
    if sheet is not None:
        raise DataError("it is not a workbook, so it has no sheets. Leave out sheet=.")
    if content.startswith(b"<stata_dta>") or name_of(file).lower().endswith(".dta"):
        with _as_data_errors("pandas reads Stata files"):
            return _frame_as_sheet(pd.read_stata(io.BytesIO(content), convert_categoricals=False))
    if content.startswith(b"PAR1") and b"\0" in content:
        return _read_parquet(content)
    return _decode(content, encoding)


def _require_supported_format(content: bytes) -> None:
    """Raise an error that names a format that is not read, or such a format within an archive."""
    heads = [content]
    for signature, module in _COMPRESSIONS.items():
        if content.startswith(signature):
            # Each module raises its own errors on damage, and the compression is then named.
            with suppress(Exception), module.open(io.BytesIO(content)) as file:
                heads.insert(0, file.read(32))  # longer than any signature
    for head, (signatures, kind, remedy) in itertools.product(heads, _UNSUPPORTED_FORMATS):
        if head.startswith(signatures):
            raise DataError(f"it is {kind}, which varma does not read. {remedy}")


def _read_bytes(path: Path) -> bytes:
    """Read a file, or raise a DataError if it is too large or unreadable."""
    try:
        with path.open("rb") as file:
            require_few_bytes(path.stat().st_size)
            return file.read(MAX_BYTES + 1)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"it cannot be opened ({cause}). Check the path.") from None


def _decode(content: bytes, encoding: str | None) -> TextFile:
    """Decode with the user's encoding, or else as UTF-8, -16 or -32, or else as Windows-1252."""
    codec = encoding or json.detect_encoding(content)  # "utf-16" or "utf-32" if it has their mark
    is_declared = bool(encoding) or codec in ("utf-16", "utf-32")
    # Unmarked UTF-16 is missed above if it begins with a non-Latin letter. About half the bytes of
    # such a table are zero; a quarter leaves a margin.
    head = content[:2000]
    if not is_declared and head.count(0) > len(head) / 4:
        codec = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return TextFile(content.decode(codec).replace("\ufeff", ""), False)
    except (ValueError, LookupError):
        if not is_declared:
            return TextFile(content.decode("cp1252", errors="replace"), True)
    raise DataError(f"it is not text in the encoding {codec!r}. Pass the right encoding=.")


def split_cells(file: TextFile, separator: str | None) -> Sheet:
    """Split a text into cells, by default at the separator that gives most numbers and dates.

    JMulTi's comment and start tag, and Excel's sep= line, are taken out first.
    """
    text = re.sub(r"\r+\n|\r", "\n", file.text).rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("it is not a text file, a workbook, Stata or Parquet. Save it as CSV.")
    # Comments are blanked, not removed, so that line numbers stay right.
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
        lines_with_digits = [line for line in lines if re.search(r"\d", line)]
        # About 60 evenly spaced lines are judged enough to choose by.
        sample = lines_with_digits[:: max(1, len(lines_with_digits) // 60)]
        separator = max(_SEPARATORS, key=lambda candidate: _separator_score(sample, candidate))
    require_few_cells(len(lines) + (separator != BLANKS) * text.count(separator))
    return Sheet(split_lines(lines, separator), separator, start, comment, file.guessed_encoding)


def split_lines(lines: list[str], separator: str) -> dict[int, list[str]]:
    """Return the cells of the non-empty lines, by line number, with whitespace collapsed."""
    if separator == BLANKS:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, list(map(" ".join, map(str.split, row)))) for row in reader)
    try:
        return {line: row for line, row in rows if any(row)}
    except csv.Error as error:
        raise DataError(f"it is not a table of text ({error}). Look for a stray quote.") from None


def _separator_score(lines: list[str], separator: str) -> float:
    """Score a separator from 0 to 10 by the share of cells that it makes numbers or dates.

    One that splits no more than half the lines scores 0. A tab then scores just above 0, so that a
    file with one column is not split at its commas or blanks.
    """
    rows = list(split_lines(lines, separator).values())
    if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
        return 0.01 * (separator == "\t")
    cells = [cell for cell in itertools.chain(*(row[:30] + row[30:][-30:] for row in rows)) if cell]
    # Rounded, so that a few title words do not outweigh the order of _SEPARATORS.
    return round(10 * sum(map(is_value, cells)) / len(cells))


def _read_workbook(content: bytes, sheet: str | int | None) -> Sheet:
    """Return the cells of the chosen sheet, or by default of the only one with numbers."""
    if not content.startswith(b"PK"):
        return _read_other_workbook(content, sheet)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_few_bytes(sum(part.file_size for part in archive.infolist()))
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            return _read_xlsx(content, sheet, _formula_placeholders(archive))
    if _WORKBOOK_MEMBERS & {name.replace("\\", "/").lower() for name in members}:
        return _read_other_workbook(content, sheet)
    if "fit.json" in members:
        raise DataError(
            "it is a saved fit, not a table of data. Open it in Python with varma.load, or name "
            "the file of data instead."
        )
    raise DataError(f"it is not a workbook but a ZIP archive of {listing(members, 5)}. {_UNPACK}")


@contextmanager
def _as_data_errors(install_hint: str) -> Iterator[None]:
    """Turn a third-party reader's errors into a DataError, with `install_hint` if it is missing."""
    try:
        yield
    except DataError:
        raise
    except ImportError as error:
        raise DataError(f"it needs a further package ({install_hint}): {error}") from None
    except Exception as error:  # these libraries raise anything on a damaged file
        raise DataError(
            f"it is damaged or not a table ({error!r}). Save it again, or as CSV."
        ) from None


def _formula_placeholders(archive: zipfile.ZipFile) -> set[int | None]:
    """Return the values that this workbook stores for a formula that was never calculated.

    Some programs write no result (None). Others write 0 for each, and ask for a calculation on
    opening. The set is empty if all formulas have results.
    """
    parts = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    if (
        b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        and any(map(_ZERO_RESULT.search, parts))
        and not any(map(_OTHER_RESULT.search, parts))
    ):
        return {None, 0}
    return {None} if any(map(_NO_RESULT.search, parts)) else set()


def _read_xlsx(content: bytes, sheet: str | int | None, placeholders: set[int | None]) -> Sheet:
    """Return one sheet of an .xlsx workbook. Mark formulas whose result is in `placeholders`."""
    with _open_xlsx(content, results=True) as book:

        def rows(name: str, limit: int | None = None) -> list[list[str]]:
            return list(map(_row_as_text, itertools.islice(_worksheet_rows(book[name]), limit)))

        name = _choose_sheet([page.title for page in book.worksheets], sheet, rows)
        if placeholders:
            with _open_xlsx(content, results=False) as raw:
                pairs = zip(_worksheet_rows(book[name]), _worksheet_rows(raw[name]), strict=True)
                texts = [_row_with_uncalculated(*pair, placeholders) for pair in pairs]
        else:
            texts = rows(name)
        return _padded_sheet(texts, from_1904=book.epoch.year == 1904)


@contextmanager
def _open_xlsx(content: bytes, results: bool) -> Iterator[Any]:
    """Open a workbook read-only, showing the formulas' saved `results` or else the formulas."""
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


def _worksheet_rows(page: Any) -> Iterator[Any]:
    """Yield the rows of a worksheet, and raise an error once there are too many cells.

    Empty cells count, since a small file can describe a vast empty table. A row counts as at least
    ten cells (a judgement), so that the number of rows is limited too.
    """
    page.reset_dimensions()  # the size that a sheet declares is often wrong
    count = 0
    for row in page.rows:
        count += max(len(row), 10)
        require_few_cells(count)
        yield row


def _row_as_text(row: Iterable[Any]) -> list[str]:
    """Return a worksheet's row as text, with errors such as #N/A as empty cells."""
    return ["" if c.value is None or c.data_type == "e" else _value_as_text(c.value) for c in row]


def _row_with_uncalculated(results: Any, formulas: Any, placeholders: set[int | None]) -> list[str]:
    """Return a row as text, with `Uncalculated` for each formula that has no saved result."""
    row = _row_as_text(results)
    for i, (result, formula) in enumerate(zip(results, formulas, strict=True)):
        # A formula that was calculated to be empty has the type of text.
        if formula.data_type == "f" and result.data_type == "n" and result.value in placeholders:
            row[i] = Uncalculated("0")
    return row


def _read_other_workbook(content: bytes, sheet: str | int | None) -> Sheet:
    """Return the cells of one sheet of an .xls, .xlsb or .ods workbook, read through pandas."""
    with pd.ExcelFile(io.BytesIO(content)) as book:

        def rows(name: str, limit: int | None = None) -> list[list[str]]:
            frame = pd.read_excel(
                book, name, header=None, dtype=object, na_filter=False, nrows=limit
            )
            require_few_cells(frame.size)
            return [list(map(_value_as_text, row)) for row in frame.to_numpy().tolist()]

        name = _choose_sheet(book.sheet_names, sheet, rows)
        return _padded_sheet(rows(name), from_1904=getattr(book.book, "datemode", 0) == 1)


def _choose_sheet(
    names: list[str], sheet: str | int | None, rows: Callable[[str, int], list[list[str]]]
) -> str:
    """Return the name of the sheet to read: the user's, or else the only one with numbers.

    `rows(name, n)` returns the first n rows of a sheet.
    """
    if sheet is None:
        if len(names) == 1:
            return names[0]
        with_data = [name for name in names if _is_data_sheet(rows(name, _SHEET_PREVIEW_ROWS))]
        if len(with_data) > 1:
            raise DataError(f"it has the sheets {listing(with_data)}. Choose one with sheet=.")
        return (with_data or names)[0]
    if sheet in names:
        return str(sheet)
    if sheet not in range(len(names)):
        raise DataError(f"it has no sheet {sheet!r}, but {listing(names)}.")
    return names[cast(int, sheet)]


def _is_data_sheet(preview: list[list[str]]) -> bool:
    """Return whether a sheet's first rows look like data rather than notes.

    By judgement, that takes three rows with a number (fewer in a very short sheet), or one row with
    more than five.
    """
    counts = [sum(map(is_number, row)) for row in preview if any(row)]
    return sum(map(bool, counts)) >= min(3, max(1, len(counts) - 1)) or max(counts, default=0) > 5


def _read_parquet(content: bytes) -> Sheet:
    """Return a Parquet file as a row of names followed by the data, with any index first."""
    with _as_data_errors("pip install pyarrow"):
        from pyarrow import parquet  # type: ignore[import-not-found,import-untyped,unused-ignore]

        metadata = parquet.read_metadata(io.BytesIO(content))
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        fields = [metadata.schema.column(i) for i in range(metadata.num_columns)]
        require_few_bytes(sum(group.total_byte_size for group in groups))
        rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
        require_few_cells(rows * len(fields))
        require_few_bytes(rows * sum(field.length or 0 for field in fields))
        if any(field.max_repetition_level for field in fields):
            raise DataError("some of its cells hold lists. Save a table of plain columns.")
        # As a dictionary, a long text that every row repeats is unpacked only once.
        texts = [field.path for field in fields if field.physical_type == "BYTE_ARRAY"]
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow", read_dictionary=texts)
        if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
            names = [name or "" for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
        return _frame_as_sheet(frame)


def _frame_as_sheet(frame: pd.DataFrame) -> Sheet:
    """Return a DataFrame as a row of names followed by its rows as text."""
    require_few_cells(frame.size)
    columns = []
    for name, column in frame.items():
        codes, values = pd.factorize(column)
        texts = [*map(_value_as_text, values.astype(object)), ""]  # a missing value has the code -1
        columns.append([_value_as_text(name), *(texts[code] for code in codes)])
    words = (cell for cell in itertools.chain(*columns) if not isinstance(cell, StoredNumber))
    require_few_bytes(sum(map(len, words)))
    return _padded_sheet([list(row) for row in zip(*columns, strict=True)])


def _padded_sheet(rows: list[list[str]], from_1904: bool = False) -> Sheet:
    """Return the non-empty rows as a sheet, numbered from 1 and padded to one width."""
    filled = {line: row for line, row in enumerate(rows, 1) if any(row)}
    width = max(map(len, filled.values()), default=0)
    require_few_cells(width * len(filled))
    padded = {line: row + [""] * (width - len(row)) for line, row in filled.items()}
    return Sheet(padded, from_1904=from_1904)  # whether its dates count from 1904, not 1900


def _value_as_text(cell: Any) -> str:
    """Return a value as text; as a StoredNumber or StoredDate where text would lose its type."""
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
        return StoredNumber(str(cell + 0).removesuffix(".0"))
    return " ".join(str(cell).split())
