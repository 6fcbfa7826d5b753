"""Check the paths of --output and --save, and write tables, workbooks and charts to them."""

import csv
import importlib.util
import io
import itertools
import math
import os
import re
from argparse import Namespace
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from varma._errors import ArgumentError, DataError, VarmaWarning, warn
from varma._files import naming_failure, replace_files, require_writable
from varma.data import dates
from varma.fitting.fit import Fit
from varma.forecasting.forecasts import Forecast
from varma.forecasting.prediction import Prediction

# The tables that only some runs write, with the first headings by which they are recognised.
_FORECAST_TABLES = {"forecast": "date,series,mean,", "nowcast": "date,series,mean,"}
_UPDATE_TABLES = {
    "changes": "date,series,previous,revisions,",
    "news": "date,series,kind,source,",
    "releases": "date,series,value\r",
    "revisions": "date,series,previous,revised,",
}


def prepare_paths(options: Namespace) -> None:
    """Raise an error if a path is unusable or would destroy a file; create the output folder."""
    target, saved = options.output, options.save
    loaded_fit = getattr(options, "fit", None)
    written = _output_files(options)
    others = list(filter(None, (options.file, loaded_fit, saved)))
    for path, other in [*itertools.product(written, others), *itertools.combinations(written, 2)]:
        if _are_same_file(path, other):
            raise ArgumentError(f"--output would write over {other}. Choose another path.")
    if saved is not None and _are_same_file(saved, options.file):
        raise ArgumentError(f"--save would write over the data, {saved}. Choose another path.")

    # Without --overwrite, `varma fit` may replace a saved fit and a folder's files, but not a
    # workbook, which may hold the user's work. `varma update` may replace only the fit it loaded.
    protected = written if loaded_fit or (target and _is_workbook(target)) else []
    if loaded_fit and saved and not _are_same_file(saved, loaded_fit):
        protected = [*protected, saved]
    for path in protected:
        if path.is_file() and not options.overwrite:
            raise ArgumentError(f"{path} exists. Choose another path, or add --overwrite.")

    # The folders that exist once that of --output has been created.
    folders = list(Path(os.path.abspath(written[0])).parents) if written else []

    def is_folder(path: Path) -> bool:
        return path.is_dir() or any(_are_same_file(path, folder) for folder in folders)

    if saved is not None and (is_folder(saved) or not is_folder(saved.parent)):
        raise ArgumentError(
            f"--save needs the name of a file in a folder that exists, not {saved}."
        )
    if file := next(filter(Path.is_file, folders), None):
        raise ArgumentError(
            f"--output needs a folder, or a workbook that ends in .xlsx, but {file} is a file. "
            "Choose another path."
        )
    for path in filter(None, [*written, saved]):
        with naming_failure(path):
            require_writable(path)
    if written:
        with naming_failure(target):
            written[0].parent.mkdir(parents=True, exist_ok=True)


def _output_files(options: Namespace) -> list[Path]:
    """Return the files that --output may write, or raise an error if its format is unavailable."""
    target = options.output
    if target is None:
        return []
    if _is_workbook(target):
        if importlib.util.find_spec("openpyxl") is None:
            raise ArgumentError(
                "Writing a workbook needs `pip install openpyxl`. Or give --output a folder, "
                "for CSV."
            )
        return [target]
    if target.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods") and not target.is_dir():
        raise ArgumentError(f"--output writes a workbook only as .xlsx, not as {target.suffix}.")
    tables = ["parameters", "residuals", *_FORECAST_TABLES]
    if options.command == "update":
        tables += _UPDATE_TABLES
    names = ["summary.txt", *(f"{name}.csv" for name in tables), "diagnostics.png", "forecast.png"]
    return [target / name for name in names]


def _are_same_file(path: Path, other: Path) -> bool:
    """Return whether two paths, which need not exist, lead to the same file."""
    if path.exists() and other.exists():
        return path.samefile(other)
    return Path(os.path.realpath(path)) == Path(os.path.realpath(other))


def _is_workbook(path: Path) -> bool:
    """Return whether --output names a workbook rather than a folder."""
    return path.suffix.lower() == ".xlsx" and not path.is_dir()


def write_results(
    options: Namespace,
    fit: Fit,
    forecast: Forecast | None,
    title_suffix: str,
    nowcast: Prediction | None,
    extra_tables: Mapping[str, pd.DataFrame],
) -> None:
    """Write the files of --output and --save, all of them or none.

    `title_suffix` follows "Forecast" in the workbook's heading, as in " in levels".
    """
    files: dict[Path, bytes | None] = {}
    if (target := options.output) is not None:
        if not _is_workbook(target):
            inputs = list(filter(None, (options.file, getattr(options, "fit", None), options.save)))
            for path in _earlier_results(target):
                if not any(_are_same_file(path, other) for other in inputs):
                    files[path] = None
        files |= _result_files(target, fit, forecast, title_suffix, nowcast, extra_tables)
    # Last, in case the process is killed: once the old fit is replaced, its news are lost.
    if options.save is not None:
        fit.save(content := io.BytesIO())
        files[options.save] = content.getvalue()
    replace_files(files)


def _earlier_results(folder: Path) -> list[Path]:
    """Return the files of an earlier run that this one may not write, and must not leave behind.

    The name is not enough, since the user may have a news.csv too: a table must begin as ours do,
    and a chart must lie beside its table.
    """

    def is_ours(name: str, headings: str) -> bool:
        if not (path := folder / f"{name}.csv").is_file():
            return False
        start = headings.encode("utf-8-sig")
        with naming_failure(path), path.open("rb") as file:
            return file.read(len(start)) == start

    tables = _FORECAST_TABLES | _UPDATE_TABLES
    names = [f"{name}.csv" for name, headings in tables.items() if is_ours(name, headings)]
    names += ["forecast.png"] * ("forecast.csv" in names)
    names += ["diagnostics.png"] * is_ours("residuals", "date,")
    return [folder / name for name in names if (folder / name).is_file()]


def _result_files(
    path: Path,
    fit: Fit,
    forecast: Forecast | None,
    title_suffix: str,
    nowcast: Prediction | None,
    extra_tables: Mapping[str, pd.DataFrame],
) -> dict[Path, bytes]:
    """Return the contents of a workbook, or of a folder's summary, tables and charts, by path."""
    tables = {} if nowcast is None else {"nowcast": nowcast.to_frame().dropna(subset="mean")}
    tables |= extra_tables
    tables["parameters"] = fit.to_frame().reset_index()
    tables["residuals"] = _with_date_column(fit.residuals)
    summary = str(fit.summary())
    if _is_workbook(path):
        if forecast is not None:
            means = _with_date_column(forecast.mean)
            tables = {"forecast": means, "intervals": _forecast_table(forecast)} | tables
            summary = f"Forecast{title_suffix}, with 95% intervals\n\n{summary}"
        return {path: workbook(tables, summary)}
    plots: dict[str, Callable[[], Any]] = {"diagnostics": fit.plot_diagnostics}
    if forecast is not None:
        tables["forecast"], plots["forecast"] = _forecast_table(forecast), forecast.plot
    files = {path / "summary.txt": f"{summary}\n".replace("\n", os.linesep).encode()}
    files |= {path / f"{name}.csv": _csv(table) for name, table in tables.items()}
    return files | {
        path / f"{name}.png": png for name, plot in plots.items() if (png := chart(plot))
    }


def chart(plot: Callable[[], Any]) -> bytes | None:
    """Return the figure that `plot` draws as PNG. Without matplotlib, warn and return None."""
    if importlib.util.find_spec("matplotlib") is None:
        warn("No chart was saved: charts need `pip install matplotlib`.", VarmaWarning)
        return None
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = plot().flat[0].figure
    figure.savefig(content := io.BytesIO(), dpi=130, format="png")
    plt.close(figure)
    return content.getvalue()


def _forecast_table(forecast: Forecast) -> pd.DataFrame:
    """Return a forecast with a row for each date and series, and medians if a mean is missing.

    Growth from a base that may be negative has no mean, but it has a median.
    """
    table = forecast.to_frame()
    if table["mean"].isna().any():
        table["median"] = forecast.median.to_numpy().ravel()
    return table


def _with_date_column(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its index as a first column, "date"."""
    return frame.reset_index(names="date", allow_duplicates=True)


def _csv(frame: pd.DataFrame) -> bytes:
    """Return a table as CSV, with a byte-order mark so that Excel recognises UTF-8."""
    rows, text = [frame.columns, *frame.itertuples(index=False)], io.StringIO(newline="")
    csv.writer(text).writerows([_csv_cell(value) for value in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _csv_cell(value: Any) -> Any:
    """Return a CSV cell: NaN as empty, and text escaped if a spreadsheet would run it."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return "" if pd.isna(value) else value


# Excel's limit on the rows of a sheet, 2^20.
_EXCEL_MAX_ROWS = 1_048_576
# Characters that XML 1.0 does not allow.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def workbook(tables: Mapping[str, pd.DataFrame], summary: str) -> bytes:
    """Return a workbook with a sheet for each table and one for the summary."""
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
    return content.getvalue()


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
