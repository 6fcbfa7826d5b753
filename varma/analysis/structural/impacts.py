"""Impact matrices: how structural shocks of unit variance move the prediction errors."""

from typing import NamedTuple

import numpy as np

from varma._errors import DataError, ModelError
from varma._types import Array, Mask
from varma.models.reduced import Reduced


def unit_variance(impact: Array, sigma: Array) -> Array:
    """Scale each column s to s' sigma^-1 s = 1."""
    impact = np.broadcast_to(impact, (*sigma.shape[:-1], impact.shape[-1]))
    return impact / np.sqrt((impact * np.linalg.solve(sigma, impact)).sum(axis=-2, keepdims=True))


class FirstStage(NamedTuple):
    """The regression of one series' residuals on a constant and the instrument."""

    f: float
    robust_f: float
    r_squared: float
    n: int


def first_stage(residuals: Array, z: Array, target: int) -> FirstStage:
    """The robust F statistic is White's, without a correction for degrees of freedom."""
    usable = _usable(residuals, z)
    u, z = (one[usable] - one[usable].mean() for one in (residuals[:, target], z))
    link = u @ z
    errors = u - z * link / (z @ z)
    explained = link**2 / (z @ z)
    return FirstStage(
        float((len(z) - 2) * explained / max(float(errors @ errors), 1e-300)),
        float(link**2 / max(float((z * errors) @ (z * errors)), 1e-300)),
        float(explained / (u @ u)),
        len(z),
    )


def instrumented(sigma: Array, residuals: Array, z: Array, target: int) -> Array:
    """The one shock that the instrument tracks, signed to raise `target`; for one draw or many.

    The instrument is correlated with that shock alone, so its covariance with the residuals is
    proportional to the shock's impact.
    """
    usable = _usable(residuals, z)
    centred = np.where(usable, z - z.mean(axis=-1, where=usable, keepdims=True), 0)
    link = np.where(usable[..., None], residuals, 0).swapaxes(-1, -2) @ centred[..., None]
    return unit_variance(link * np.sign(link[..., [target], :]), sigma)


def is_informative(z: Array, has_residuals: Mask) -> bool:
    """Tell whether an instrument varies, and has the three values that a first stage needs."""
    usable = has_residuals & ~np.isnan(z)
    varies = z.max(-1, where=usable, initial=-np.inf) > z.min(-1, where=usable, initial=np.inf)
    return bool((varies & (usable.sum(axis=-1) >= 3)).all())


def _usable(residuals: Array, z: Array) -> Mask:
    """Return the dates that have both residuals and the instrument, which must be enough."""
    has_residuals = ~np.isnan(residuals @ np.ones(residuals.shape[-1]))
    if not is_informative(z, has_residuals):
        raise DataError("The instrument is constant or missing at the dates that have residuals.")
    return has_residuals & ~np.isnan(z)


def structural_shocks(impact: Array, sigma: Array, residuals: Array) -> Array:
    """The shocks whose impacts account for as much of the residuals as they can."""
    whitener = np.linalg.inv(np.linalg.cholesky(sigma))
    if np.linalg.matrix_rank(whitener @ unit_variance(impact, sigma)) < impact.shape[1]:
        raise ModelError("The columns of shocks are linearly dependent, so no shocks can be found.")
    return residuals @ (np.linalg.pinv(whitener @ impact) @ whitener).T


def contributions(model: Reduced, impact: Array, shocks: Array) -> Array:
    """What each shock has added to each series since the first row: (rows, m, k)."""
    pushes = np.nan_to_num(shocks).T[:, :, None] * impact.T[:, None]
    return model.driven_by(pushes).transpose(1, 2, 0)
