"""The posterior of each series' law of shocks, given its prediction errors.

It is found in coordinates that have normal priors: the log of the long-run standard deviation,
log(nu - 2.1), and for changing scales the logits of a / b and of b. `scales` are (v, a, b, nu).
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from varma._kernels import scales as kernel
from varma._kernels.student import FEWEST, LONGEST
from varma._types import Array

# For the long-run standard deviation, the prior is centred on the errors' own. Its 90% intervals
# are 0.44 to 2.3 times that, 3.3 to 16 for nu, 0.79 to 0.99 for b, and 0.03 to 0.41 for a / b.
PRIOR_MEAN = np.array([0, np.log(4), logit(0.12), logit(0.95)])
PRIOR_SD = np.array([0.5, 0.75, 1, 1])
_STEP, _MOST_ITERATIONS, _CONVERGED = 1e-3, 60, 1e-4
_LENGTHS = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 1, 1.5])


class Laws(NamedTuple):
    """Each series' posterior mode, and the covariance of the normal approximation there."""

    points: Array  # (m, coordinates)
    cov: Array
    converged: bool = True

    @property
    def scales(self) -> Array:
        """(4, m)."""
        return as_scales(self.points)


def as_scales(points: Array) -> Array:
    """(4, ...) from (..., coordinates). Normal shocks have only the first, and an infinite nu."""
    size, zero = points.shape[-1], np.zeros(points.shape[:-1])
    nu = FEWEST + np.exp(points[..., 1]) if size > 1 else zero + np.inf
    b = LONGEST * expit(points[..., 3]) if size > 2 else zero
    a = b * expit(points[..., 2]) if size > 2 else zero
    return np.array([np.exp(2 * points[..., 0]) * (1 - 2 / nu), a, b, nu])


def posterior(errors: Array, rounding: Array, size: int, start: Array | None) -> Laws:
    """By Newton's method, for errors (m, rows) with NaN, and `size` coordinates."""
    spread = np.sqrt(np.nanmean(errors**2, axis=1))
    shift = np.outer(np.log(spread), np.eye(size)[0])
    if size == 1:
        return Laws(shift, 0.5 / (~np.isnan(errors)).sum(axis=1)[:, None, None])
    errors, rounding, m = errors / spread[:, None], rounding / spread[:, None] ** 2, len(errors)

    def density(series: np.ndarray, points: Array) -> Array:
        """The log posterior at points (series, trials, size)."""
        trials, out = as_scales(points).transpose(1, 0, 2).copy(), np.empty(points.shape[:2])
        for place, i in enumerate(series.tolist()):
            status = kernel.logliks(errors[i], rounding[i], trials[place], out[place])
            assert not status
        prior = (((points - PRIOR_MEAN[:size]) / PRIOR_SD[:size]) ** 2).sum(axis=-1) / 2
        return np.where(np.isfinite(out), out - prior, -np.inf)

    active, cov = np.arange(m), np.empty((m, size, size))
    points = np.tile(PRIOR_MEAN[:size], (m, 1)) if start is None else start - shift
    offsets, solve = _stencil(size)
    for _ in range(_MOST_ITERATIONS):
        found = density(active, points[active, None] + offsets) @ solve
        gradient, hessian = found[:, :size], found[:, size:].reshape(-1, size, size)
        # In units of the prior, whose own curvature is the least that a step assumes.
        values, axes = np.linalg.eigh(-hessian * PRIOR_SD[:size] * PRIOR_SD[:size, None])
        axes = axes * PRIOR_SD[:size, None] / np.sqrt(np.maximum(abs(values), 0.25))[:, None]
        cov[active] = axes @ axes.swapaxes(1, 2)
        steps = (cov[active] @ gradient[..., None])[..., 0]
        going = (steps * gradient).sum(axis=1) > _CONVERGED
        steps /= np.maximum(abs(steps).max(axis=1, keepdims=True), 1)  # a region of trust
        points[active[~going]] += steps[~going]
        if not len(active := active[going]):
            break
        trials = points[active, None] + _LENGTHS[:, None] * steps[going, None]
        points[active] = trials[np.arange(len(active)), density(active, trials).argmax(axis=1)]
    return Laws(points + shift, cov, not len(active))


@cache
def _stencil(size: int) -> tuple[Array, Array]:
    """Points around 0, and the map from a function's values there to its gradient and Hessian."""
    eye, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    offsets = np.array([0 * eye[0], *eye, *-eye, *(eye[i] + eye[j] for i, j in pairs)])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    solve = np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares]))[1:].T
    return _STEP * offsets, solve / np.repeat([_STEP, _STEP**2], [size, size**2])


def squared_scales(errors: Array, scales: Array) -> Array:
    """h for each of the errors (m, rows)."""
    if np.isinf(scales[3]).all():
        return np.broadcast_to(scales[0, :, None], errors.shape)
    h = np.empty((errors.shape[1] + 1, len(errors)))
    status = kernel.scales(np.ascontiguousarray(errors.T), np.ascontiguousarray(scales), h)
    assert not status
    return h[:-1].T


def precisions(errors: Array, rounding: Array, scales: Array) -> Array:
    """The weights at which least squares has the score of the t law; 0 where an error is NaN."""
    nu = scales[3, :, None]
    found = (1 + 1 / nu) / (squared_scales(errors, scales) + (errors**2 + rounding) / nu)
    return np.nan_to_num(found)


def rounding(changes: Array) -> Array:
    """The variance (m, rows) that hides in each date's value, from the series' changes.

    No continuous law gives ties, and a t likelihood grows without bound on them (Fernandez and
    Steel, 1999). So an unchanged value stands for any move that rounds to zero at the usual step.
    """
    found = np.zeros(changes.shape)
    for i in np.flatnonzero((changes == 0).any(axis=1) & (abs(changes) > 0).any(axis=1)):
        sizes = abs(changes[i])
        found[i, sizes == 0] = np.median(sizes[sizes > 0]) ** 2 / 12
    return found
