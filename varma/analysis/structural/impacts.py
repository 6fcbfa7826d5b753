"""The scaling of impact vectors, and their estimation from an external instrument."""

from typing import NamedTuple

import numpy as np

from varma._errors import DataError
from varma._types import Array, Mask


def unit_variance(impact: Array, sigma: Array) -> Array:
    """Scale each column s of an impact matrix to a shock of unit variance: s' sigma^-1 s = 1."""
    impact = np.broadcast_to(impact, (*sigma.shape[:-1], impact.shape[-1]))
    return impact / np.sqrt((impact * np.linalg.solve(sigma, impact)).sum(axis=-2, keepdims=True))


class FirstStage(NamedTuple):
    """The regression of one series' residuals on a constant and the instrument."""

    f: float
    robust_f: float
    r_squared: float
    n: int


def first_stage(residuals: Array, z: Array, target: int) -> FirstStage:
    """Regress the column `target` of the (T, m) residuals on the instrument z.

    The robust F statistic is White's, without a correction for degrees of freedom.
    """
    usable = _usable_dates(residuals, z)
    u, z = (series[usable] - series[usable].mean() for series in (residuals[:, target], z))
    cross = u @ z
    errors, explained = u - z * cross / (z @ z), cross**2 / (z @ z)
    tiny = 1e-300  # in place of zero, for an instrument that fits exactly
    f = (len(z) - 2) * explained / max(float(errors @ errors), tiny)
    robust_f = cross**2 / max(float((z * errors) @ (z * errors)), tiny)
    return FirstStage(float(f), float(robust_f), float(explained / (u @ u)), len(z))


def instrumented(sigma: Array, residuals: Array, z: Array, target: int) -> Array:
    """Return the (..., m, 1) impact of the shock that z tracks, signed to raise `target`.

    The instrument is correlated with that shock alone, so its covariance with the residuals is
    proportional to the shock's impact.
    """
    usable = _usable_dates(residuals, z)
    centred = np.where(usable, z - z.mean(axis=-1, where=usable, keepdims=True), 0)
    cross = np.where(usable[..., None], residuals, 0).swapaxes(-1, -2) @ centred[..., None]
    return unit_variance(cross * np.sign(cross[..., [target], :]), sigma)


def is_informative(z: Array, has_residuals: Mask) -> bool:
    """Tell whether an instrument varies, and has the three values that a first stage needs."""
    usable = has_residuals & ~np.isnan(z)
    varies = z.max(-1, where=usable, initial=-np.inf) > z.min(-1, where=usable, initial=np.inf)
    return bool((varies & (usable.sum(axis=-1) >= 3)).all())


def _usable_dates(residuals: Array, z: Array) -> Mask:
    """Mark the dates that have both residuals and the instrument, and refuse too few."""
    has_residuals = ~np.isnan(residuals @ np.ones(residuals.shape[-1]))
    if not is_informative(z, has_residuals):
        raise DataError(
            "The instrument is constant or missing at the dates that have residuals. Give one "
            "that varies over at least three of those dates."
        )
    return has_residuals & ~np.isnan(z)
