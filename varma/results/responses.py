"""Labelled impulse responses and variance shares, with their bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from varma._types import Array
from varma.analysis.uncertainty.bands import Bands
from varma.analysis.uncertainty.responses import Estimated
from varma.results.labelled import LabelledArray
from varma.results.plots import panels


class Responses(LabelledArray):
    """Responses ``[step, variable, shock]``, or variance shares ``[horizon, variable, shock]``.

    Attributes
    ----------
    lower, upper, stderr
        Labelled alike; None without bands.
    draws, failed
        How many bootstrap draws or rotations the bands rest on, and how many draws failed.
    bias_corrected
        Whether a bootstrap's draws were corrected for the estimator's bias.
    """

    lower: LabelledArray | None
    upper: LabelledArray | None
    stderr: LabelledArray | None
    draws: int
    failed: int
    bias_corrected: bool

    def __init__(self, found: Estimated, axes: Mapping[str, Any], quantity: str) -> None:
        super().__init__(found.point, axes, quantity)
        parts = {
            name: found.bands and LabelledArray(getattr(found.bands, name), axes, name)
            for name in Bands._fields
        }
        self._set(
            **parts, draws=found.draws, failed=found.failed, bias_corrected=found.bias_corrected
        )

    def plot(self, ax: Any = None) -> panels.Grid:
        """A row of panels for each variable and a column for each shock. Returns those axes."""
        (unit, steps), (_, variables), (_, shocks) = self._axes.items()
        size = (2.7 if len(shocks) > 1 else 5.0, 1.9)
        axes = panels.grid(ax, len(variables), len(shocks), size, sharex=True)
        x = steps.to_numpy()
        for (i, j), panel in np.ndenumerate(axes):
            if self.lower is not None and self.upper is not None:
                panels.band(panel, x, self.lower[:, i, j], self.upper[:, i, j], 0.2)
            panel.plot(x, self[:, i, j], "-" if len(x) > 1 else "o", color=panels.MODEL)
            if self._quantity == "share":
                panel.set_ylim(0, 1.02)
            else:
                panels.zero_line(panel)
            panels.title(panel, f"{shocks[j]} \N{RIGHTWARDS ARROW} {variables[i]}")
            panels.time_axis(panel, x)
        for panel in axes[-1]:
            panel.set_xlabel(unit, fontsize=9)
        return axes

    def _columns(self) -> dict[str, Array]:
        parts = {name: getattr(self, name) for name in ("stderr", "lower", "upper")}
        return super()._columns() | {
            name: part.values for name, part in parts.items() if part is not None
        }
