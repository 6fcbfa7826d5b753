"""Finish a climb, and verify by the Hessian that it ends at a maximum."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from varma._kernels.climb import Climb, Stage, advance_all
from varma._kernels.objective import Objective
from varma._kernels.status import Status
from varma._types import Array
from varma.estimation.optimise.schedule import CREEPING, NEWTON_GAIN, SLICE
from varma.models.linalg import square_root, symmetric
from varma.models.polynomials import lower_inverse

# The step of forward differences, in standard errors.
_FORWARD = 1e-6
# That of central ones. A long one outweighs the gradient's rounding errors next to unit roots. But
# it would cut across a curved ridge, and make a peak of it.
SHORT, LONG = 1e-4, 1e-3


class Curvature(NamedTuple):
    """Minus the Hessian is diag(values) along the columns of `axes`.

    The axes are about one standard error long, so the values are near 1 unless the likelihood is
    flat along them.
    """

    axes: Array
    values: Array

    @property
    def curves_upwards(self) -> bool:
        """Whether it does so along the first axis, which has the least value."""
        return bool(self.values[0] < -1e-6)

    def inverse(self) -> Array:
        """A positive definite stand-in for the inverse of minus the Hessian."""
        return self.axes / np.maximum(abs(self.values), 1e-7) @ self.axes.T


class Ascent(NamedTuple):
    """Where the finish ended."""

    x: Array
    loglik: float
    iterations: int
    converged: bool
    curvature: Curvature | None

    @property
    def is_confirmed(self) -> bool:
        """Whether it has converged, at a point whose Hessian is that of a maximum."""
        return self.converged and self.curvature is not None and not self.curvature.curves_upwards


def curvature(
    objective: Objective, x: Array, inverse: Array, cost: float, longest: float = SHORT
) -> Curvature | None:
    """Differences of the gradient; None at the very edge of the feasible region.

    `inverse` need only be a rough guess of the covariance: it sets the steps. Forward differences
    will do where the likelihood is well curved, and their asymmetry shows that they are precise.
    """
    root, failed = dpotrf(inverse, lower=True)
    root = square_root(inverse) if failed else root
    if (shape := _forward_curvature(objective, x, root, cost)) is not None:
        return shape
    for step in dict.fromkeys([longest, SHORT, 3e-6, 1e-7]):
        slopes = _gradients(objective, x + step * np.vstack([root.T, -root.T]), cost)
        if slopes is not None:
            fall = (slopes[len(x) :] - slopes[: len(x)]) @ root / (2 * step)
            values, vectors = np.linalg.eigh(symmetric(fall))
            return Curvature(root @ vectors, values)
    return None


def _forward_curvature(
    objective: Objective, x: Array, root: Array, cost: float
) -> Curvature | None:
    """None unless it is precise. A leading block that fails the test spares the other gradients.

    The whole would fail too, since its asymmetry and the trace of its inverse are no smaller.
    """
    points = x + _FORWARD * np.vstack([np.zeros(len(x)), root.T])
    slopes, known = np.empty(points.shape), 0
    while known < len(points):
        more = slice(known, known + max(known, int(SLICE / cost), 2))
        if (found := _gradients(objective, points[more], cost)) is None:
            return None
        slopes[more], known = found, known + len(found)
        fall = (slopes[0] - slopes[1:known]) @ root[:, : known - 1] / _FORWARD
        factor, failed = dpotrf(symmetric(fall), lower=True)
        spread = lower_inverse(factor)
        largest = np.vdot(spread, spread)  # exceeds 1 over the least curvature
        if failed or not (largest < 1e3 and largest * abs(fall - fall.T).max() < 1e-3):
            return None
    return Curvature(root @ spread.T, np.ones(len(x)))


def _gradients(objective: Objective, points: Array, cost: float) -> Array | None:
    points, slopes = np.ascontiguousarray(points), np.empty(points.shape)
    batch = max(1, int(SLICE / cost))
    for first in range(0, len(points), batch):
        if objective.gradients(points[first : first + batch], slopes[first : first + batch]):
            return None
    return slopes


def finish(
    objective: Objective,
    x: Array,
    inverse: Array,
    iterations: int,
    cost: float,
    hessians: int = 8,
    step: float = SHORT,
) -> Ascent:
    """Climb for at most `iterations`, off saddles too, until the Newton step is negligible."""
    x, inverse, gradient = x.copy(), inverse.copy(), np.empty(len(x))
    used, reached = 0, -np.inf
    for _ in range(hessians):
        climb = ascend(objective, x, inverse, iterations - used, cost, 1e-10)
        used += climb.iterations
        if objective.compute(x, gradient) != Status.OK:
            return Ascent(x, -np.inf, used, False, None)
        loglik = objective.loglik
        shape = curvature(objective, x, inverse, cost, step)
        top = Ascent(x.copy(), loglik, used, False, shape)
        if shape is None:
            return top
        inverse = shape.inverse()
        higher = _off_saddle(objective, x, loglik, shape)
        if higher is None and gradient @ inverse @ gradient < 2 * NEWTON_GAIN:
            trial = x + inverse @ gradient
            if objective.compute(trial) == Status.OK and objective.loglik >= loglik - 1e-10:
                top = top._replace(x=trial, loglik=objective.loglik)
            return top._replace(converged=True)
        if used >= iterations or (higher is None and loglik < reached + 1e-7):
            break
        x, reached = x if higher is None else higher, loglik
    return top


def ascend(
    objective: Objective, x: Array, inverse: Array, iterations: int, cost: float, tolerance: float
) -> Climb:
    """BFGS in place, until it settles or its gains dry up."""
    return _go_on(Climb(x, inverse), objective, iterations, cost, tolerance)


def ascend_all(
    climbs: tuple[Climb, ...],
    objectives: tuple[Objective, ...],
    iterations: int,
    cost: float,
    tolerance: float,
) -> None:
    """`ascend` for many. Most end within one call, during which other threads can run."""
    advance_all(climbs, objectives, min(int(SLICE / cost / len(climbs)), 50, iterations), tolerance)
    for climb, objective in zip(climbs, objectives, strict=True):
        _go_on(climb, objective, iterations, cost, tolerance)


def _go_on(
    climb: Climb, objective: Objective, iterations: int, cost: float, tolerance: float
) -> Climb:
    piece = max(1, min(int(SLICE / cost), 25))
    before = -np.inf
    checkpoint = 100
    while climb.stage == Stage.CLIMBING and climb.iterations < iterations:
        climb.advance(objective, min(piece, iterations - climb.iterations), tolerance)
        if climb.iterations >= checkpoint:
            if climb.loglik < before + CREEPING:
                break
            before, checkpoint = climb.loglik, checkpoint + 100
    return climb


def _off_saddle(objective: Objective, x: Array, loglik: float, shape: Curvature) -> Array | None:
    """A higher point along the direction in which the likelihood curves upwards, if any."""
    if shape.curves_upwards:
        axis = shape.axes[:, 0] / np.sqrt(-shape.values[0])
        for step in np.outer(0.3 ** np.arange(6), [1, -1]).ravel():
            trial = x + step * axis
            if objective.compute(trial) == Status.OK and objective.loglik > loglik + 1e-7:
                return trial
    return None
