"""Impact matrices: how structural shocks of unit variance move the prediction errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varma._errors import DataError, ModelError
from varma._types import Array
from varma.models import polynomials as poly
from varma.models.reduced import Reduced


def recursive(model: Reduced, order: Sequence[int], long_run: bool) -> Array:
    """Triangular in this order, on impact or in the long run. Shock j belongs to series j."""
    if long_run and not poly.is_stable(model.ar):
        raise ModelError(
            "Long-run restrictions need a stationary model. Difference the series, or fit their "
            "levels with rank=."
        )
    ordered, back = model.reordered(order), np.argsort(order)
    impact = ordered.long_run_impact() if long_run else ordered.chol
    return impact.take(back, -2).take(back, -1)


def permanent(model: Reduced, order: Sequence[int], unit_roots: int) -> Array:
    """King, Plosser, Stock and Watson: the permanent shocks, and then the transitory ones."""
    return model.reordered(order).permanent_impact(unit_roots)[np.argsort(order)]


def generalised(sigma: Array) -> Array:
    """Pesaran and Shin: each column is the Cholesky shock of a series that is ordered first."""
    return sigma / np.sqrt(np.einsum("...ii->...i", sigma))[..., None, :]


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
    residuals, z = _overlap(residuals, z)
    u = residuals[:, target]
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
    """The one shock that the instrument tracks, signed to raise `target`.

    The instrument is correlated with that shock alone, so its covariance with the residuals is
    proportional to the shock's impact.
    """
    u, z = _overlap(residuals, z)
    link = u.T @ z
    return unit_variance(link[:, None] * np.sign(link[target]), sigma)


def _overlap(residuals: Array, z: Array) -> tuple[Array, Array]:
    """Both, centred, at the dates that both have."""
    usable = ~np.isnan(z) & ~np.isnan(residuals).any(axis=1)
    z, u = z[usable], residuals[usable]
    if len(z) < 3 or np.ptp(z) == 0:
        raise DataError("The instrument is constant or missing at the dates that have residuals.")
    return u - u.mean(axis=0), z - z.mean()


def admissible(model: Reduced, signs: Array, tries: int, rng: np.random.Generator) -> Array:
    """Of so many random impacts (tries, m, k), those whose responses have these signs.

    signs is (steps + 1, m, k), with 0 where nothing is asked.
    """
    chol = model.chol
    rotations = np.linalg.qr(rng.standard_normal((tries, *signs.shape[1:])))[0]
    responses = model.responses(len(signs) - 1) @ chol
    agreement = (responses @ rotations[:, None] * signs)[:, signs.any(axis=(1, 2))]
    # A shock whose signs are all wrong is the right one, reversed.
    right, reverse = ((side * agreement >= 0).all(axis=(1, 2)) for side in (1, -1))
    return (chol @ (rotations * np.where(right, 1, -1)[:, None]))[(right | reverse).all(axis=1)]


def signed(model: Reduced, signs: Array, wanted: int, rng: np.random.Generator) -> Array:
    """Up to `wanted` impacts, uniform among the `admissible` ones."""
    found, count = [], 0
    for _ in range(400):
        found.append(admissible(model, signs, 500, rng))
        if (count := count + len(found[-1])) >= wanted:
            break
    if not count:
        raise ModelError(
            "None of 200,000 rotations has these signs, so the model all but rules them out. "
            "Restrict fewer responses or steps."
        )
    return np.concatenate(found)[:wanted]


def median_target(responses: Array) -> int:
    """Fry and Pagan: the draw nearest to the pointwise medians, which no one model need attain."""
    spread = responses.std(axis=0)
    gaps = (responses - np.median(responses, axis=0)) / np.where(spread > 0, spread, 1)
    return int((gaps**2).sum(axis=(1, 2, 3)).argmin())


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
