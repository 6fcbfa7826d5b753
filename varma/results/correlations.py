"""Labelled auto- and cross-correlations."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Array
from varma.results import canvas
from varma.results.cube import Cube


class Correlations(Cube):
    """``[lag, series, lagged]``: the series at t + lag against the lagged one at t."""

    _rows: int

    def __init__(self, values: Array, names: Sequence[Hashable], rows: int) -> None:
        axes = {"lag": pd.RangeIndex(len(values)), "series": names, "lagged": names}
        super().__init__(values, axes, "correlation")
        self._set(_rows=rows)

    def plot(self, ax: Any = None) -> canvas.Grid:
        """A panel for each pair of series, with the 95% band of white noise. Returns the axes."""
        lags, names, _ = self._axes.values()
        axes = canvas.grid(
            ax,
            len(names),
            len(names),
            (2.9 if len(names) > 1 else 5.0, 1.9),
            sharex=True,
            sharey=True,
        )
        for (i, j), panel in np.ndenumerate(axes):
            correlogram(panel, lags.to_numpy(), self[:, i, j], self._rows)
            canvas.title(panel, names[i] if i == j else f"{names[i]}, lagged {names[j]}")
        for panel in axes[-1]:
            panel.set_xlabel("lag", fontsize=9)
        return axes


def correlogram(panel: Any, lags: Any, values: Array, rows: int) -> None:
    """Spikes, over the band in which 95% of white noise's would lie."""
    panel.axhspan(
        -1.96 / np.sqrt(rows), 1.96 / np.sqrt(rows), color=canvas.GUIDE, alpha=0.25, linewidth=0
    )
    panel.vlines(lags, 0, values, color=canvas.DATA, linewidth=1.2, label="sample")
    canvas.zero_line(panel)
    canvas.time_axis(panel, lags)
    panel.margins(x=0.03)
