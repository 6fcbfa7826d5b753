"""The tables and charts that the command writes."""

import csv
import importlib.util
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from varma._errors import VarmaWarning, warn
from varma.cli import workbook
from varma.results.fit import Fit
from varma.results.forecast import Forecast
from varma.results.prediction import Prediction

FILES: tuple[str, ...] = (
    "summary.txt",
    "parameters.csv",
    "residuals.csv",
    "forecast.csv",
    "nowcast.csv",
    "diagnostics.png",
    "forecast.png",
)
FILES_OF_UPDATE = "changes.csv", "news.csv", "releases.csv", "revisions.csv"


def is_workbook(path: Path) -> bool:
    """Whether --output names a workbook. Otherwise it names a folder."""
    return path.suffix.lower() == ".xlsx" and not path.is_dir()


def write(
    path: Path,
    fit: Fit,
    forecast: Forecast | None,
    units: str,
    nowcast: Prediction | None,
    more: Mapping[str, pd.DataFrame],
) -> None:
    """The summary and tables in a workbook, or with charts in a folder."""
    tables = {} if nowcast is None else {"nowcast": nowcast.to_frame().dropna(subset="mean")}
    tables |= more
    tables |= {"parameters": fit.to_frame().reset_index(), "residuals": _dated(fit.residuals)}
    summary = str(fit.summary())
    if is_workbook(path):
        if forecast is not None:
            tables = {"forecast": _dated(forecast.mean), "intervals": _long(forecast)} | tables
            summary = f"Forecast{units}, with 95% intervals\n\n{summary}"
        workbook.write(path, tables, summary)
        return
    if forecast is not None:
        tables["forecast"] = _long(forecast)
    (path / "summary.txt").write_text(summary + "\n", encoding="utf-8")
    for name, table in tables.items():
        _table(table, path / f"{name}.csv")
    if chart(fit.plot_diagnostics, path / "diagnostics.png") and forecast is not None:
        chart(forecast.plot, path / "forecast.png")


def chart(plot: Callable[[], Any], path: Path) -> bool:
    """Save a plot; False, with a warning, if matplotlib is missing."""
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


def _long(forecast: Forecast) -> pd.DataFrame:
    """Growth from a base that may be negative has no mean, but it has a median."""
    table = forecast.to_frame()
    if table["mean"].isna().any():
        table["median"] = forecast.median.to_numpy().ravel()
    return table


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(names="date", allow_duplicates=True)


def _table(frame: pd.DataFrame, path: Path) -> None:
    """With a byte-order mark, by which Excel knows the encoding."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        rows = [frame.columns, *frame.itertuples(index=False)]
        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return "" if pd.isna(value) else value
