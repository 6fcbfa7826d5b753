"""Plots of impulse responses, variance shares and historical decompositions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Array
from varma.reporting import panels


def responses(
    values: Array,
    bands: Mapping[float, tuple[Array, Array]],
    labels: Sequence[pd.Index],
    units: Sequence[str],
    horizon: str,
    is_share: bool,
    ax: Any,
) -> panels.Grid:
    """Plot (steps, variables, shocks) values, with a panel for each variable and shock.

    `bands` maps each coverage to its limits, the widest first. `horizon` labels the x axis.
    """
    steps, variables, shocks = labels
    shape, x = (len(variables), len(shocks)), steps.to_numpy()
    is_dense = min(shape) > 1 and panels.is_dense(*shape)
    if min(shape) == 1:
        axes = panels.panel_list(ax, max(shape), wide=False).reshape(shape)
    else:
        axes = panels.packed_grid(ax, *shape, (2.7, 1.7), sharex=True)
    for (i, j), panel in np.ndenumerate(axes):
        for rank, (level, (lower, upper)) in enumerate(bands.items()):
            label = f"{100 * level:g}% band"
            panels.shade_band(panel, x, lower[:, i, j], upper[:, i, j], 0.17 + 0.1 * rank, label)
        style, width = "-" if len(x) > 1 else "o", 0.9 if is_dense else 1.5
        panel.plot(x, values[:, i, j], style, color=panels.MODEL, linewidth=width)
        if is_share:
            panel.set_ylim(0, 1.02)
            _in_per_cent(panel)
        else:
            panels.zero_line(panel)
        panels.time_axis(panel, x)
        if not is_dense:
            # In a new figure with a single shock, the caption names the shock.
            is_named = ax is None and len(shocks) == 1
            cause = "" if is_named else f"{shocks[j]} \N{RIGHTWARDS ARROW} "
            panels.set_title(panel, f"{cause}{variables[i]}")
            if not j or len(variables) == 1:
                panel.set_ylabel(units[i], fontsize=8)
    if is_dense:
        rows = [f"{name}\n{unit}".strip() for name, unit in zip(variables, units, strict=True)]
        panels.label_edges(axes, rows, [f"{name} shock" for name in shocks], same_y=True)
    if len(shocks) < 8 or not is_dense:
        panels.x_label(axes, horizon)
    if bands:
        panels.legend(axes, ax is None)
    return axes


def stacked_shares(values: Array, labels: Sequence[pd.Index], horizon: str, ax: Any) -> panels.Grid:
    """Plot (horizons, variables, shocks) variance shares, stacked in a panel for each variable."""
    horizons, variables, shocks = labels
    axes, x = panels.panel_list(ax, len(variables), wide=False), horizons.to_numpy()
    edges = np.append(x, x[-1] + 1) - 0.5
    for panel, name, shares in zip(axes, variables, values.transpose(1, 2, 0), strict=True):
        heights = np.column_stack([shares, shares[:, -1]])  # one for each edge
        colours = panels.colours(len(shocks))
        handles = panel.stackplot(edges, heights, colors=colours, step="post", linewidth=0)
        panels.time_axis(panel, x)
        panel.set(xlim=edges[[0, -1]], ylim=(0, 1))
        _in_per_cent(panel)
        panels.set_title(panel, name)
    panels.x_label(axes, horizon)
    panels.legend(axes, ax is None, dict(zip(shocks, handles, strict=True)))
    return axes


def history(values: Array, labels: Sequence[pd.Index], ax: Any) -> panels.Grid:
    """Plot (dates, variables, components) contributions and their sum, without the baseline."""
    index, variables, components = labels
    axes, x = panels.panel_list(ax, len(variables)), panels.time_positions(index)
    colours = panels.colours(len(components) - 1)
    if components[-2] == "other shocks":
        colours[-1] = "#cccccc"
    contributions = values[..., :-1].transpose(1, 2, 0)  # the baseline is the last component
    for panel, name, parts in zip(axes, variables, contributions, strict=True):
        for side in (np.minimum(parts, 0), np.maximum(parts, 0)):
            handles = panel.stackplot(x, side, colors=colours, step="mid", linewidth=0)
        width = 0.7 if len(axes) <= 12 else 0.3
        (total,) = panel.plot(x, parts.sum(axis=0), color=panels.DATA, linewidth=width)
        panel.use_sticky_edges = False
        panels.set_title(panel, name)
        panels.time_axis(panel, x)
    entries = dict(zip(components[:-1], handles, strict=True))
    panels.legend(axes, ax is None, entries | {"data less baseline": total})
    return axes


def _in_per_cent(panel: Any) -> None:
    panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
