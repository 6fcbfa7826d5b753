"""What all plots share: axes, dates, bands and safe labels. matplotlib is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from varma._errors import ArgumentError, ArgumentTypeError
from varma._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Grid: TypeAlias = "np.ndarray[Any, np.dtype[np.object_]]"

DATA, MODEL, GUIDE = "#333333", "#1f5fa8", "#999999"


def grid(ax: Any, rows: int, columns: int, size: tuple[float, float], **shared: Any) -> Grid:
    """The user's axes as (rows, columns), or those of a new figure with panels of this size."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object)
        if not all(hasattr(panel, "plot") for panel in axes.flat):
            raise ArgumentTypeError(f"ax must be matplotlib axes, not {type(ax).__name__}.")
        if axes.size != rows * columns:
            raise ArgumentError(
                f"This plot needs {rows} x {columns} axes, but ax has {axes.size}. "
                f"Make them with plt.subplots({rows}, {columns})."
            )
        return axes.reshape(rows, columns)
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib. Run `pip install matplotlib`.") from None
    figsize = (size[0] * columns, size[1] * rows + 0.4)
    figure = plt.figure(figsize=figsize, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return axes


def text(label: Any) -> str:
    """A user's name as matplotlib must get it to show it as it is."""
    return str(label).replace("$", r"\$")


def title(panel: "Axes", label: Any) -> None:
    """Head a panel."""
    panel.set_title(text(label), loc="left", fontsize=10)


def times(index: pd.Index) -> Any:
    """Positions for the horizontal axis."""
    if isinstance(index, pd.PeriodIndex):
        if index.freqstr[0] in "YQM":
            return np.asarray(index.year + (index.asfreq("M", "start").month - 1) / 12)
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def time_axis(panel: "Axes", positions: Any) -> None:
    """Readable ticks: concise dates, or whole years and steps."""
    from matplotlib import dates, ticker

    if positions.dtype.kind == "M":
        locator = dates.AutoDateLocator(maxticks=7)  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        panel.xaxis.set_major_locator(
            ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 4, 5, 10])
        )
        panel.ticklabel_format(axis="x", useOffset=False)
    panel.margins(x=0.01)


def band(
    panel: "Axes", x: Any, lower: Array, upper: Array, opacity: float, label: str = ""
) -> None:
    """Shade between two lines."""
    if len(x) == 1:
        panel.vlines(x, lower, upper, color=MODEL, alpha=opacity, linewidth=8, label=label)
    else:
        panel.fill_between(x, lower, upper, color=MODEL, alpha=opacity, linewidth=0, label=label)


def zero_line(panel: "Axes") -> None:
    """Mark zero."""
    panel.axhline(0, color=GUIDE, linewidth=0.7, zorder=1)


def legend(panel: "Axes", entries: Mapping[Any, Any] | None = None, inside: bool = False) -> None:
    """A small legend beside the title, or `inside`; of the labelled artists unless given others."""
    if entries is None:
        entries = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    shown = [f" {text(label)}" for label in entries]  # matplotlib hides a leading underscore
    above: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 5, "borderaxespad": 0}
    panel.legend(entries.values(), shown, fontsize=8, frameon=False, **({} if inside else above))
