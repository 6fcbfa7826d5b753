"""Draw the empirical distribution of a backtest's probability integral transforms (PITs)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from varma.reporting import panels


def plot(rows: pd.DataFrame, models: list[Hashable], ax: Any) -> panels.Grid:
    """Draw each model's distribution function of the PITs, with a panel for each series.

    `rows` are those of `Backtest.to_frame` at one horizon, with a further column ``overlaps``. The
    Kolmogorov-Smirnov band needs independent PITs, so it is left out where forecasts overlap.
    """
    from scipy.stats import kstwo  # which is slow to import

    groups = list(rows.groupby("series", sort=False))
    axes = panels.panel_list(ax, len(groups), wide=False)
    lines: dict[Any, Any] = {}
    band: dict[Any, Any] = {}
    for panel, (name, series) in zip(axes, groups, strict=True):
        panel.plot([0, 1], [0, 1], color=panels.GUIDE, linewidth=0.7)
        if not series["overlaps"].any():
            margin, ends = kstwo.ppf(0.95, series["origin"].nunique()), np.array([0, 1])
            band["95% if calibrated"] = panel.fill_between(
                ends, ends - margin, ends + margin, color=panels.GUIDE, alpha=0.2, linewidth=0
            )
        for model, pits in series.groupby("model", sort=False)["pit"]:
            ordered, rank = np.sort(pits.dropna()), models.index(model)
            (lines[model],) = panel.step(
                np.r_[0, ordered, 1],
                np.r_[np.linspace(0, 1, len(ordered) + 1), 1],
                where="post",
                color=f"C{rank % 10}",
                linestyle=("-", "--", "-.", ":")[rank % 4],  # for print without colour
                linewidth=1.1,
            )
        panel.set(xlim=(0, 1), ylim=(0, 1))
        panels.set_title(panel, name)
        if panel is axes[0] or panel.get_position().x0 == axes[0].get_position().x0:
            panel.set_ylabel("share of outcomes below", fontsize=8)
    panels.x_label(axes, f"quantile of the forecast, horizon {rows['horizon'].iloc[0]}")
    panels.legend(axes, ax is None, lines | band)
    return axes
