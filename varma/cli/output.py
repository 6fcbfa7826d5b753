"""Write the tables and charts of --output."""

import csv
import importlib.util
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from varma._errors import VarmaWarning, warn
from varma.cli import workbook
from varma.fitting.fit import Fit
from varma.forecasting.forecasts import Forecast
from varma.forecasting.prediction import Prediction

# The files that may be written to an output folder, and those that `varma update` adds.
OUTPUT_FILES: tuple[str, ...] = (
    "summary.txt",
    "parameters.csv",
    "residuals.csv",
    "forecast.csv",
    "nowcast.csv",
    "diagnostics.png",
    "forecast.png",
)
UPDATE_OUTPUT_FILES = "changes.csv", "news.csv", "releases.csv", "revisions.csv"


def is_workbook(path: Path) -> bool:
    """Return whether --output names a workbook rather than a folder."""
    return path.suffix.lower() == ".xlsx" and not path.is_dir()


def write_results(
    path: Path,
    fit: Fit,
    forecast: Forecast | None,
    title_suffix: str,
    nowcast: Prediction | None,
    extra_tables: Mapping[str, pd.DataFrame],
) -> None:
    """Write the summary and tables to a workbook, or as text, CSV and charts to a folder.

    `title_suffix` follows "Forecast" in the workbook's heading, as in " in levels".
    """
    tables = {} if nowcast is None else {"nowcast": nowcast.to_frame().dropna(subset="mean")}
    tables |= extra_tables
    tables |= {
        "parameters": fit.to_frame().reset_index(),
        "residuals": _with_date_column(fit.residuals),
    }
    summary = str(fit.summary())
    if is_workbook(path):
        if forecast is not None:
            tables = {
                "forecast": _with_date_column(forecast.mean),
                "intervals": _forecast_table(forecast),
            } | tables
            summary = f"Forecast{title_suffix}, with 95% intervals\n\n{summary}"
        workbook.write_workbook(path, tables, summary)
        return
    if forecast is not None:
        tables["forecast"] = _forecast_table(forecast)
    (path / "summary.txt").write_text(summary + "\n", encoding="utf-8")
    for name, table in tables.items():
        _write_csv(table, path / f"{name}.csv")
    if save_chart(fit.plot_diagnostics, path / "diagnostics.png") and forecast is not None:
        save_chart(forecast.plot, path / "forecast.png")


def save_chart(plot: Callable[[], Any], path: Path) -> bool:
    """Save the figure that `plot` draws as PNG. Without matplotlib, warn and return False."""
    if importlib.util.find_spec("matplotlib") is None:
        warn("No chart was saved: charts need `pip install matplotlib`.", VarmaWarning)
        return False
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = plot().flat[0].figure
    figure.savefig(path, dpi=130, format="png")
    plt.close(figure)
    return True


def _forecast_table(forecast: Forecast) -> pd.DataFrame:
    """Return a forecast with a row for each date and series, and medians if a mean is missing.

    Growth from a base that may be negative has no mean, but it has a median.
    """
    table = forecast.to_frame()
    if table["mean"].isna().any():
        table["median"] = forecast.median.to_numpy().ravel()
    return table


def _with_date_column(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(names="date", allow_duplicates=True)


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, with a byte-order mark so that Excel recognises UTF-8."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        rows = [frame.columns, *frame.itertuples(index=False)]
        csv.writer(file).writerows([_csv_cell(value) for value in row] for row in rows)


def _csv_cell(value: Any) -> Any:
    """Return a value for a CSV file: NaN as empty, and text that begins like a formula escaped.

    A spreadsheet would run such text. A leading apostrophe prevents that.
    """
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return "" if pd.isna(value) else value
