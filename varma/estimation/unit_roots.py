"""Rules for when an estimated root cannot be distinguished from a unit root.

Under a unit root, T (1 - rho) has the Dickey-Fuller distribution, where rho is the estimated
inverse root and T the number of observations.
"""

import numpy as np

from varma._types import Array, Mask

# Quantiles of T (1 - rho). The median with a constant is about 5, so a smaller value is typical
# of a unit root.
LIKELY = 5.0
# The asymptotic 5% critical values, with a constant and with a trend. Below them a unit root is not
# rejected.
POSSIBLE, POSSIBLE_WITH_TREND = 14.1, 21.8
# Shorter samples count as this long (a judgement), or else nearly every root would be near.
_MIN_ROWS = 50


def is_near(distance: Array | float, rows: int, point: float = LIKELY) -> Mask:
    """Return whether inverse roots at these distances from the unit circle, or from 1, are near.

    They are if rows * distance is below `point`, a quantile of the Dickey-Fuller distribution.
    """
    return np.less(distance, near_distance(rows, point))


def near_distance(rows: int, point: float = LIKELY) -> float:
    """Return the distance below which an inverse root counts as a unit root: point / rows."""
    return point / max(rows, _MIN_ROWS)


def is_on_circle(radius: float, rows: int) -> bool:
    """Return whether an inverse MA root of this modulus is within 1 / rows of the unit circle.

    Then over a third (1 / e) of an error in the presample shocks remains at the sample's end.
    """
    return bool(is_near(1 - radius, rows, 1.0))
