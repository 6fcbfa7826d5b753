"""The units in which responses are shown."""

from typing import NamedTuple

from varma.data.differencing import CODES, rows_lost


class Unit(NamedTuple):
    """The label of a chart's vertical axis, and the factor by which it multiplies the values."""

    label: str
    factor: float = 1.0

    def in_per_cent(self) -> "Unit":
        """Return the unit in per cent, for a series that the user had already put in logs."""
        return Unit(self.label.replace("own units", "per cent"), 100.0)


def is_relative(code: int) -> bool:
    """Tell whether a series with this transform code is modelled in logs or growth rates."""
    return CODES[code][1] != "level"


def response_unit(code: int, seasonal_differences: int, levels: bool, sums: int) -> Unit:
    """Return the unit of a series' response, which is cumulated `sums` times after `levels`."""
    differences = rows_lost(code) - (CODES[code][2] if levels else 0) - sums
    if is_relative(code):
        labels = ["per cent", "growth, % points", "change in growth, % points"]
    else:
        labels = ["own units", "change, own units", "second difference, own units"]
    label = labels[differences] if differences >= 0 else f"cumulated, {labels[0]}"
    if seasonal_differences and not levels:
        label = f"seasonal change in {label}"
    return Unit(label, 100.0 if is_relative(code) else 1.0)
