"""The tables and charts that the command writes."""

import csv
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from varma._errors import ArgumentError, VarmaWarning, warn
from varma.results.fit import Fit
from varma.results.forecast import Forecast


def prepare(folder: Path | None, saved: Path | None) -> None:
    """Find a bad path before the fit, not after it."""
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    if saved is not None and (saved.is_dir() or not saved.parent.is_dir()):
        raise ArgumentError(
            f"--save needs the name of a file in a folder that exists, not {saved}."
        )


def write(folder: Path, fit: Fit, forecast: Forecast | None) -> None:
    """The summary, tables and charts."""
    (folder / "summary.txt").write_text(fit.summary() + "\n", encoding="utf-8")
    _table(fit.to_frame().reset_index(), folder / "parameters.csv")
    _table(fit.residuals.reset_index(names="date", allow_duplicates=True), folder / "residuals.csv")
    if forecast is not None:
        _table(forecast.to_frame(), folder / "forecast.csv")
    if chart(fit.plot_diagnostics, folder / "diagnostics.png") and forecast is not None:
        chart(forecast.plot, folder / "forecast.png")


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
