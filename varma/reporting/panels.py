"""Layout, labels, date axes and legends for all plots. matplotlib is imported on first use.

A panel is one matplotlib Axes. Sizes are in inches and fonts in points. They, and the counts at
which a layout changes, are judgements of what stays legible on a printed page.
"""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

import numpy as np
import pandas as pd

from varma._errors import ArgumentError, ArgumentTypeError, VarmaWarning, warn
from varma._optional import optional
from varma._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Grid: TypeAlias = np.ndarray[Any, np.dtype[np.object_]]  # an array of panels
AxesLike: TypeAlias = Union["Axes", Iterable[Any]]  # one panel, or a list or array of panels

# The colours of observed data, of what the model implies, and of reference lines.
DATA, MODEL, GUIDE = "#333333", "#1f5fa8", "#999999"

# The largest figure, which fits on A4 or letter paper without shrinking its text.
PAGE = (8.0, 10.0)
_OUR_FIGURE = "varma"  # the id of a figure that `grid` has made


def grid(ax: Any, rows: int, columns: int, size: tuple[float, float], **shared: Any) -> Grid:
    """Return (rows, columns) panels: `ax`, or new ones of at most `size` = (width, height)."""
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
    plt = optional("matplotlib.pyplot", "Plotting")
    figsize = (min(size[0] * columns, PAGE[0]), min(size[1] * rows + 0.6, PAGE[1]))
    figure = plt.figure(figsize=figsize, layout="constrained")
    figure.set_gid(_OUR_FIGURE)
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8 if rows < 6 and columns < 4 else 7)
        panel.yaxis.get_offset_text().set_fontsize(7)
    return axes


def panel_list(ax: Any, count: int, wide: bool = True) -> Grid:
    """Return `count` panels, in as many columns as a page needs. Date axes need `wide` panels."""
    if ax is not None:
        return grid(ax, count, 1, PAGE)[:, 0]
    capacity = (4, 12, 24) if wide else (1, 4, 12)  # the most panels in 1, 2 and 3 columns
    columns = 3 if count == 3 and not wide else 1 + int(np.searchsorted(capacity, count))
    columns = max(columns, int(np.sqrt(count / 2)))
    size = (7.5, 1.9) if wide else (3.4, 2.2) if count > 1 else (5.0, 2.8)
    axes = grid(None, math.ceil(count / columns), columns, size, sharex=True).ravel()
    for panel in axes[count:]:
        panel.remove()
    for panel in axes[:count][-columns:]:
        panel.tick_params(labelbottom=True)
    return axes[:count]


def packed_grid(ax: Any, rows: int, columns: int, size: tuple[float, float], **shared: Any) -> Grid:
    """Return a `grid`. A dense one gets no gaps, and no shared axes (quadratic time to link)."""
    if not is_dense(rows, columns):
        return grid(ax, rows, columns, size, **shared)
    axes = grid(ax, rows, columns, size, width_ratios=shared.get("width_ratios"))
    if ax is None:
        axes[0, 0].figure.get_layout_engine().set(w_pad=0.02, h_pad=0.02, wspace=0, hspace=0)
    return axes


def is_dense(rows: int, columns: int) -> bool:
    """Tell whether a grid has too many panels for each to have its own title."""
    return rows > 7 or columns > 4


def label_edges(axes: Grid, rows: Sequence[Any], columns: Sequence[Any], same_y: bool) -> None:
    """Label a dense grid's `rows` and `columns` at its edges. `same_y` gives a row one scale."""
    is_narrow, is_low = len(columns) > 7, len(rows) > 7
    title_size = 7 if is_narrow else 9
    for panel, label in zip(axes[0], columns, strict=True):
        panel.set_title(escape_label(label), fontsize=title_size, rotation=90 * is_narrow)
    for row, label in zip(axes, rows, strict=True):
        upright: Any = {"rotation": 0, "ha": "right", "va": "center"} if is_low else {}
        row[0].set_ylabel(escape_label(label), fontsize=7 if is_low else 8, **upright)
        limits = np.array([panel.get_ylim() for panel in row])
        for j, panel in enumerate(row):
            panel.tick_params(labelsize=5.5 if is_narrow or is_low else 7, length=2, pad=1)
            panel.locator_params(axis="y", nbins=2 if is_low else 4)
            panel.spines[:].set(color=GUIDE, linewidth=0.5)
            if same_y:
                panel.set_ylim(limits.min(), limits.max())
                if j:
                    panel.set_yticks([])
    for panel in axes[:-1].ravel():
        panel.set_xticks([])
    if is_narrow:
        for panel in axes[-1]:
            panel.locator_params(axis="x", nbins=2)


def escape_label(label: Any) -> str:
    """Escape the dollar signs in a label, which matplotlib would read as mathematics."""
    return str(label).replace("$", r"\$")


def set_title(panel: "Axes", label: Any) -> None:
    """Set a panel's title, wrapped to the panel's width."""
    width = _panel_width(panel)
    size = 10 if width > 3 else 9 if width > 2.2 else 8
    lines = textwrap.wrap(str(label), max(12, int(115 * width / size)), break_long_words=False)
    panel.set_title(escape_label("\n".join(lines)), loc="left", fontsize=size)


def x_label(axes: Grid, label: str) -> None:
    """Name the horizontal axis under the lowest panel of each column."""
    lowest = {}
    for panel in sorted(axes.ravel().tolist(), key=lambda panel: -panel.get_position().y0):
        lowest[round(panel.get_position(original=True).x0, 3)] = panel
    for panel in lowest.values():
        panel.set_xlabel(label, fontsize=8)


def add_caption(axes: Grid, words: str) -> None:
    """Write a caption at the foot of the figure. Call this only if varma made the figure."""
    figure = axes.ravel()[0].figure
    lines = textwrap.fill(words, int(16 * figure.get_figwidth()))
    figure.supxlabel(escape_label(lines), x=0.01, ha="left", fontsize=8, color=DATA)


def colours(count: int) -> list[Any]:
    """Return colours for stacked areas: up to 20 different ones, with contrasting neighbours."""
    from matplotlib import colormaps

    paired = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    return [paired[j % 20] for j in range(count)]


def _panel_width(panel: Any) -> float:
    """Estimate a panel's width in inches, once the layout has narrowed the margins."""
    return 1.15 * panel.get_position().width * panel.figure.bbox.width / panel.figure.dpi


def time_positions(index: pd.Index) -> Any:
    """Convert an index to x values. Years, quarters and months become fractional years."""
    if isinstance(index, pd.PeriodIndex):
        if index.freqstr[0] in "YQM":
            return np.asarray(index.year + (index.asfreq("M", "start").month - 1) / 12)
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def time_axis(panel: "Axes", positions: Any) -> None:
    """Put ticks at dates, quarters or whole numbers, to suit the x values from `time_positions`."""
    from matplotlib import dates, ticker

    if positions.dtype.kind == "M":
        ticks = 7 if _panel_width(panel) > 3 else 5
        locator = dates.AutoDateLocator(minticks=2, maxticks=ticks)  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif _are_fractional_years(positions) and panel.dataLim.width < 2:
        step = 0.25 if 2 * panel.dataLim.width < _panel_width(panel) / 1.5 else 0.5
        is_quarterly = bool((positions % 0.25 == 0).all())
        panel.xaxis.set_major_locator(ticker.MultipleLocator(step))
        panel.xaxis.set_major_formatter(lambda year, _: _period_label(year, is_quarterly))
    else:
        whole = ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 4, 5, 10], min_n_ticks=1)
        panel.xaxis.set_major_locator(whole)
        panel.ticklabel_format(axis="x", useOffset=False)
    panel.margins(x=0.01)


def _are_fractional_years(positions: Any) -> bool:
    """Tell whether x values are whole months after the year 1000, and not all whole years."""
    months = 12.0 * positions
    are_whole_months = abs(months - months.round()).max() < 1e-6
    return bool(are_whole_months and (positions % 1).any() and months.min() > 12_000)


def _period_label(position: float, is_quarterly: bool) -> str:
    """Write a fractional year as "2020Q2" or "2020-04"."""
    year, month = divmod(round(12 * position), 12)
    return f"{year}Q{month // 3 + 1}" if is_quarterly else f"{year}-{month + 1:02}"


def shade_band(
    panel: "Axes",
    x: Any,
    lower: Array,
    upper: Array,
    opacity: float,
    label: str = "",
    colour: str = MODEL,
) -> None:
    """Shade between two lines, or draw a bar if there is only one x value.

    An unbounded band fills the panel's height, and is hatched.
    """
    style: Any = {"color": colour, "alpha": opacity, "label": label}
    if (is_unbounded := np.isinf(upper)).any():
        span = x[is_unbounded].min() - 0.5, x[is_unbounded].max() + 0.5
        panel.axvspan(
            *span,
            facecolor="none",
            edgecolor=colour,
            hatch="//",
            linewidth=0,
            alpha=2 * opacity,
            label=label,
        )
        return
    if len(x) == 1:
        panel.vlines(x, lower, upper, linewidth=8, **style)
    else:
        panel.fill_between(x, lower, upper, linewidth=0, **style)


# The colours and line styles of the models in one chart. They also differ when printed in grey.
_MODEL_COLOURS = MODEL, "#c0392b", "#2e8b57", "#d98200", "#7d4fa3", "#00959e"
_MODEL_LINES = "-", "--", "-.", ":"


class Layer(NamedTuple):
    """How one of the models in a chart is drawn."""

    number: int  # 0 for the first
    label: str
    colour: str
    line: str


def new_layer(axes: Grid, label: Any, names: Sequence[Any] = ()) -> Layer:
    """Note that another model is drawn on these axes, and return its style and a distinct label.

    `names` says what the panels show, in order.
    """
    panel = axes.ravel()[0]
    labels = vars(panel).setdefault("_varma_models", [])
    if not panel.lines:  # the axes are new, or have been cleared
        labels.clear()
        vars(panel)["_varma_names"] = list(names)
    earlier = vars(panel).setdefault("_varma_names", list(names))
    if earlier != list(names) and set(earlier) == set(names):
        warn(
            "These axes already show the same series or shocks in another order, so each panel now "
            "mixes different ones. Draw both with against=, which matches them by name.",
            VarmaWarning,
        )
    number, label = len(labels), str(label)
    labels.append(f"{label} ({number + 1})" if label in labels else label)
    return Layer(number, labels[-1], _MODEL_COLOURS[number % 6], _MODEL_LINES[number % 4])


def by_label(against: Any) -> dict[Any, Any]:
    """Return the argument `against` of a chart as a dict. An entry without a label gets None."""
    if isinstance(against, Mapping):
        return dict(against)
    return {} if against is None else {None: against}


def zero_line(panel: "Axes") -> None:
    """Draw a horizontal line at zero."""
    panel.axhline(0, color=GUIDE, linewidth=0.7, zorder=1)


def legend(axes: Grid, is_ours: bool, entries: Mapping[Any, Any] | None = None) -> None:
    """Draw a legend of `entries` (label: artist), by default the first panel's labelled artists.

    It goes above the figure if varma made the figure, now (`is_ours`) or for an earlier model of
    this chart, and else in the first panel.
    """
    panel = axes.ravel()[0]
    if panel.figure.get_gid() == _OUR_FIGURE and len(vars(panel).get("_varma_models", ())) > 1:
        panel.figure.legends.clear()
        is_ours = True
    if entries is None:
        entries = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    # The leading space keeps matplotlib from hiding a label that starts with an underscore.
    labels = [f" {escape_label(label)}" for label in entries]
    style: Any = {"fontsize": 8, "frameon": False, "columnspacing": 1.2, "handletextpad": 0.3}
    if is_ours:
        entry_width = 0.45 + 0.065 * max(map(len, labels))
        per_row = max(1, int(panel.figure.get_figwidth() / entry_width))
        owner, rows = panel.figure, math.ceil(len(labels) / per_row)
        style["loc"] = "outside upper center"
    else:
        owner, rows = panel, 5
    drawn = owner.legend(entries.values(), labels, ncols=math.ceil(len(labels) / rows), **style)
    # An inner band lies on top of the outer ones, so its key must be as dark as they are together.
    transparency = 1.0
    for key in drawn.legend_handles:
        if key.get_alpha() is None:  # the line that follows one model's bands
            transparency = 1.0
        else:
            transparency *= 1 - key.get_alpha()
            key.set_alpha(1 - transparency)
