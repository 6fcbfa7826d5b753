"""The units in which responses are shown."""

from typing import NamedTuple

from varma.data.differencing import CODES, rows_lost


class Unit(NamedTuple):
    """A chart shows `factor` times the values, under this label."""

    label: str
    factor: float = 1.0

    def in_per_cent(self) -> "Unit":
        """The unit of a series that was in logs before the fit saw it."""
        return Unit(self.label.replace("own units", "per cent"), 100.0)


def is_relative(code: int) -> bool:
    """Whether a series with this transform is modelled in logs or growth rates."""
    return CODES[code][1] != "level"


def of_series(code: int, seasonal_differences: int, levels: bool, sums: int) -> Unit:
    """The unit of a response that has been summed so often, after `levels` undid differences."""
    left = rows_lost(code) - (CODES[code][2] if levels else 0) - sums
    if is_relative(code):
        labels = ["per cent", "growth, % points", "change in growth, % points"]
    else:
        labels = ["own units", "change, own units", "second difference, own units"]
    label = labels[left] if left >= 0 else f"cumulated, {labels[0]}"
    if seasonal_differences and not levels:
        label = f"seasonal change in {label}"
    return Unit(label, 100.0 if is_relative(code) else 1.0)
