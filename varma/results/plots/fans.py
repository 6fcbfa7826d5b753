"""Draw a fan chart: a forecast's intervals and median, with the data and other forecasts."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from varma._types import Array
from varma.reporting import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxesLike: TypeAlias = Union["Axes", Iterable[Any]]  # one panel, or a list or array of panels
_OTHER_COLOURS = ("#c4541c", "#2e7d4f", "#7b4fa3", "#8c6d1f")


def draw(
    panel: Any,
    x: Any,
    median: Array,
    fans: Mapping[float, tuple[Array, Array]],
    past: tuple[Any, Array] | None,
    others: Mapping[str, tuple[Any, Array]],
    is_known: bool,
) -> None:
    """Draw one series' fan chart at the dates x.

    `fans` has the lower and upper limits by alpha. `past` has the data's dates and values, and
    `others` those of other forecasts' medians, by label. `is_known` says that the data are
    observed, not estimated.
    """
    last_date, last_value = x[:0], median[:0]
    if past is not None:
        _draw_data(panel, *past)
        # A fan opens from the last observation, if that comes before it.
        if is_known and len(x) > 1 and len(past[0]) and past[0][-1] < x[0]:
            last_date, last_value = past[0][-1:], past[1][-1:]
    for rank, (alpha, limits) in enumerate(fans.items()):
        lower, upper = (np.append(last_value, limit) for limit in limits)
        label = f"{100 * (1 - alpha):g}%"
        panels.shade_band(panel, np.append(last_date, x), lower, upper, 0.13 + 0.06 * rank, label)
    style = "o" if len(x) == 1 else "-"
    panel.plot(x, median, style, color=panels.MODEL, linewidth=1.4, label="median")
    for k, (label, (dates, values)) in enumerate(others.items()):
        style, colour = "x" if len(dates) == 1 else "--", _OTHER_COLOURS[k % len(_OTHER_COLOURS)]
        panel.plot(dates, values, style, color=colour, linewidth=1.3, label=label)
    panels.time_axis(panel, x)


def _draw_data(panel: Any, x: Any, values: Array) -> None:
    """Draw the data as a line, with a dot for each value that has no neighbour to join."""
    seen = np.pad(~np.isnan(values), 1)
    alone = np.flatnonzero(seen[1:-1] & ~seen[:-2] & ~seen[2:]).tolist()
    marker = "." if alone else ""
    style = {"color": panels.DATA, "linewidth": 0.9, "zorder": 2.5}  # above a median that equals it
    panel.plot(x, values, marker=marker, markevery=alone, label="data", **style)
