"""The structural shocks date by date, and what each has added to the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma._types import Array
from varma.analysis.uncertainty.bands import Bands
from varma.data.sample import Sample
from varma.models.immutable import Immutable
from varma.results.labelled import LabelledArray
from varma.results.plots import panels


class Shocks(Immutable):
    """Structural shocks date by date. ``numpy.asarray`` gives ``(rows, shocks)``."""

    _sample: Sample

    def __init__(self, sample: Sample) -> None:
        self._set(_sample=sample)

    def to_frame(self) -> pd.DataFrame:
        """A row for each date and a column for each shock."""
        return self._sample.frame(self._sample.values)

    def plot(self, ax: Any = None) -> panels.Grid:
        """A panel for each shock. Returns the axes."""
        sample, x = self._sample, panels.times(self._sample.index)
        axes = panels.grid(ax, len(sample.names), 1, (7.5, 1.7), sharex=True)[:, 0]
        for panel, name, values in zip(axes, sample.names, sample.values.T, strict=True):
            panel.vlines(x, 0, np.nan_to_num(values), color=panels.MODEL, linewidth=1)
            panels.zero_line(panel)
            panels.title(panel, f"{name} shock")
            panels.time_axis(panel, x)
        return axes

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self._sample.values, dtype=dtype)

    def __repr__(self) -> str:
        return repr(self.to_frame())


class HistoricalDecomposition(LabelledArray):
    """The data as a sum over the last axis of ``[date, variable, component]``.

    The components are the shocks; ``"other shocks"``, if those are fewer than the series; and
    ``"baseline"``: the mean, regressors and what happened before the sample.

    Attributes
    ----------
    lower, upper
        Labelled alike; None without bands.
    """

    lower: LabelledArray | None
    upper: LabelledArray | None

    def __init__(self, parts: Array, axes: Mapping[str, Any], bands: Bands | None) -> None:
        super().__init__(parts, axes, "contribution")
        self._set(
            **{
                name: bands and LabelledArray(getattr(bands, name), axes, name)
                for name in ("lower", "upper")
            }
        )

    def plot(self, ax: Any = None) -> panels.Grid:
        """Each series less its baseline, and the shocks' stacked parts. Returns the axes."""
        index, variables, components = self._axes.values()
        axes = panels.grid(ax, len(variables), 1, (8.0, 2.2), sharex=True)[:, 0]
        x = panels.times(index)
        by_series = self.values[:, :, :-1].transpose(1, 2, 0)
        for panel, name, parts in zip(axes, variables, by_series, strict=True):
            colours = [f"C{j % 10}" for j in range(len(parts))]
            for side in (np.minimum(parts, 0), np.maximum(parts, 0)):
                handles = panel.stackplot(
                    x, side, colors=colours, step="mid", linewidth=0, alpha=0.85
                )
            panel.plot(x, parts.sum(axis=0), color=panels.DATA, linewidth=0.7)
            panels.title(panel, name)
            panels.time_axis(panel, x)
        panels.legend(axes[0], dict(zip(components[:-1], handles, strict=True)))
        return axes
