"""Impulse responses, and the decompositions of variance and of history."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._types import Array
from varma.analysis.bands import Bands
from varma.data.sample import Sample
from varma.models.immutable import Immutable
from varma.results import canvas
from varma.results.cube import Cube


class Responses(Cube):
    """Responses ``[step, variable, shock]``, or variance shares ``[horizon, variable, shock]``.

    Attributes
    ----------
    lower, upper, stderr
        Labelled alike; None without bands.
    draws, failed
        How many bootstrap draws or rotations the bands rest on, and how many draws failed.
    """

    lower: Cube | None
    upper: Cube | None
    stderr: Cube | None
    draws: int
    failed: int

    def __init__(
        self, point: Cube, bands: Bands | None = None, draws: int = 0, failed: int = 0
    ) -> None:
        super().__init__(point.values, point._axes, point._quantity)
        parts = {
            name: None if bands is None else Cube(getattr(bands, name), point._axes, name)
            for name in Bands._fields
        }
        self._set(**parts, draws=draws, failed=failed)

    def plot(self, ax: Any = None) -> canvas.Grid:
        """A row of panels for each variable and a column for each shock. Returns those axes."""
        (unit, steps), (_, variables), (_, shocks) = self._axes.items()
        size = (2.7 if len(shocks) > 1 else 5.0, 1.9)
        axes, x = canvas.grid(ax, len(variables), len(shocks), size, sharex=True), steps.to_numpy()
        for (i, j), panel in np.ndenumerate(axes):
            if self.lower is not None and self.upper is not None:
                canvas.band(panel, x, self.lower[:, i, j], self.upper[:, i, j], 0.2)
            panel.plot(x, self[:, i, j], "-" if len(x) > 1 else "o", color=canvas.MODEL)
            if self._quantity == "share":
                panel.set_ylim(0, 1.02)
            else:
                canvas.zero_line(panel)
            canvas.title(panel, f"{shocks[j]} \N{RIGHTWARDS ARROW} {variables[i]}")
            canvas.time_axis(panel, x)
        for panel in axes[-1]:
            panel.set_xlabel(unit, fontsize=9)
        return axes

    def _columns(self) -> dict[str, Array]:
        parts = {name: getattr(self, name) for name in ("stderr", "lower", "upper")}
        return super()._columns() | {
            name: part.values for name, part in parts.items() if part is not None
        }


class HistoricalDecomposition(Cube):
    """The data as a sum over the last axis of ``[date, variable, component]``.

    The components are the shocks; ``"other shocks"``, if those are fewer than the series; and
    ``"baseline"``: the mean, regressors and what happened before the sample.
    """

    def plot(self, ax: Any = None) -> canvas.Grid:
        """Each series less its baseline, and the shocks' stacked parts. Returns the axes."""
        index, variables, components = self._axes.values()
        axes, x = (
            canvas.grid(ax, len(variables), 1, (8.0, 2.2), sharex=True)[:, 0],
            canvas.times(index),
        )
        for panel, name, parts in zip(
            axes, variables, self.values[:, :, :-1].transpose(1, 2, 0), strict=True
        ):
            colours = [f"C{j % 10}" for j in range(len(parts))]
            for side in (np.minimum(parts, 0), np.maximum(parts, 0)):
                handles = panel.stackplot(
                    x, side, colors=colours, step="mid", linewidth=0, alpha=0.85
                )
            panel.plot(x, parts.sum(axis=0), color=canvas.DATA, linewidth=0.7)
            canvas.title(panel, name)
            canvas.time_axis(panel, x)
        canvas.legend(axes[0], dict(zip(components[:-1], handles, strict=True)))
        return axes


class Shocks(Immutable):
    """Structural shocks date by date. ``numpy.asarray`` gives ``(rows, shocks)``."""

    _sample: Sample

    def __init__(self, sample: Sample) -> None:
        self._set(_sample=sample)

    def to_frame(self) -> pd.DataFrame:
        """A row for each date and a column for each shock."""
        return self._sample.frame(self._sample.values)

    def plot(self, ax: Any = None) -> canvas.Grid:
        """A panel for each shock. Returns the axes."""
        sample, x = self._sample, canvas.times(self._sample.index)
        axes = canvas.grid(ax, len(sample.names), 1, (7.5, 1.7), sharex=True)[:, 0]
        for panel, name, values in zip(axes, sample.names, sample.values.T, strict=True):
            panel.vlines(x, 0, np.nan_to_num(values), color=canvas.MODEL, linewidth=1)
            canvas.zero_line(panel)
            canvas.title(panel, f"{name} shock")
            canvas.time_axis(panel, x)
        return axes

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self._sample.values, dtype=dtype)

    def __repr__(self) -> str:
        return repr(self.to_frame())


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


def chosen(kind: str, keys: Any, names: Sequence[Hashable]) -> list[int]:
    """The positions of one name or a list of them; of all for None."""
    if keys is None:
        return list(range(len(names)))
    several = isinstance(keys, list | np.ndarray | pd.Index) or (
        isinstance(keys, tuple) and keys not in names
    )
    found = [check.position(kind, key, names) for key in (keys if several else [keys])]
    check.count(f"The number of {kind} names", len(set(found)), max(1, len(found)))
    return found
