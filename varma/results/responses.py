"""Labelled impulse responses and variance shares, with their bands."""

from typing import Any, NamedTuple

import numpy as np

from varma._types import Array
from varma.analysis.bands import Bands
from varma.results import canvas
from varma.results.cube import Cube


class Sampling(NamedTuple):
    """What a band of percentiles rests on."""

    draws: int = 0
    failed: int = 0
    bias_corrected: bool = False


class Responses(Cube):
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

    lower: Cube | None
    upper: Cube | None
    stderr: Cube | None
    draws: int
    failed: int
    bias_corrected: bool

    def __init__(
        self, point: Cube, bands: Bands | None = None, sampling: Sampling | None = None
    ) -> None:
        super().__init__(point.values, point._axes, point._quantity)
        parts = {
            name: None if bands is None else Cube(getattr(bands, name), point._axes, name)
            for name in Bands._fields
        }
        self._set(**parts, **(sampling or Sampling())._asdict())

    def plot(self, ax: Any = None) -> canvas.Grid:
        """A row of panels for each variable and a column for each shock. Returns those axes."""
        (unit, steps), (_, variables), (_, shocks) = self._axes.items()
        size = (2.7 if len(shocks) > 1 else 5.0, 1.9)
        axes = canvas.grid(ax, len(variables), len(shocks), size, sharex=True)
        x = steps.to_numpy()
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
