"""Write tables as the sheets of one Excel workbook, in which text is never run as a formula."""

import importlib.util
import io
import math
import os
import re
import secrets
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from varma._errors import ArgumentError, DataError
from varma.data import dates

# Excel's limit on the rows of a sheet, 2^20.
_EXCEL_MAX_ROWS = 1_048_576
# Characters that XML 1.0 does not allow.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def require_openpyxl() -> None:
    """Raise an error if openpyxl, which writes the workbook, is not installed."""
    if importlib.util.find_spec("openpyxl") is None:
        raise ArgumentError(
            "Writing a workbook needs `pip install openpyxl`. Or give --output a folder, for CSV."
        )


def write_workbook(path: Path, tables: Mapping[str, pd.DataFrame], summary: str) -> None:
    """Write a workbook with a sheet for each table and one for the summary."""
    from openpyxl import Workbook  # type: ignore[import-untyped]
    from openpyxl.styles import Font  # type: ignore[import-untyped]
    from openpyxl.utils import get_column_letter  # type: ignore[import-untyped]

    for name, table in tables.items():
        if len(table) >= _EXCEL_MAX_ROWS:
            raise DataError(
                f"The table {name!r} has {len(table):,} rows, too many for a sheet. Forecast fewer "
                "steps, or give --output a folder, for CSV."
            )
    book = Workbook(write_only=True)
    bold, fixed_width = Font(name="Calibri", size=11, bold=True), Font(name="Courier New", size=10)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for i, (title, column) in enumerate(table.items(), 1):
            # Fit the width to the first 1000 cells, within 12 to 50 characters for legibility.
            texts = [title, *(value for value in column[:1000] if isinstance(value, str))]
            width = max(len(str(text)) for text in texts) + 2
            sheet.column_dimensions[get_column_letter(i)].width = min(max(width, 12), 50)
        sheet.append([_text_cell(sheet, str(title), bold) for title in table.columns])
        for row in table.itertuples(index=False):
            sheet.append([_excel_cell(sheet, value) for value in row])
    sheet = book.create_sheet("summary")
    for line in summary.splitlines():
        sheet.append([_text_cell(sheet, line, fixed_width)] if line else [])
    content = io.BytesIO()
    book.save(content)
    _replace_workbook(path, content.getvalue())


def _excel_cell(sheet: Any, value: Any) -> Any:
    """Return a value as a number or date if Excel can hold it as one, else as text; NaN as None."""
    if pd.isna(value):
        return None
    if isinstance(value, Real) and math.isfinite(value):
        return value
    # Excel's dates have no zone, and it takes 1900 for a leap year.
    if isinstance(value, pd.Timestamp) and value.tz is None and value.year > 1900:
        moment = value.to_pydatetime(warn=False)
        return moment.date() if value == value.normalize() else moment
    return _text_cell(sheet, value if isinstance(value, str) else dates.label(value))


def _text_cell(sheet: Any, text: str, font: Any = None) -> Any:
    """Return a cell that Excel keeps as text, whatever it looks like."""
    from openpyxl.cell import WriteOnlyCell  # type: ignore[import-untyped]

    cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", text))
    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula, and "#N/A" for an error
    cell.quotePrefix = True  # and so would Excel, once the cell is edited
    if font is not None:
        cell.font = font
    return cell


def _replace_workbook(path: Path, content: bytes) -> None:
    """Write a temporary file and rename it, so that the target is either complete or unchanged."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{secrets.token_hex(4)}.part")
    try:
        temporary.write_bytes(content)
        os.replace(temporary, target)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror}. Close it if it is open, or choose another."
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
