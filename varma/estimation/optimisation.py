"""Run BFGS to convergence, and verify by the Hessian that it ends at a maximum.

Throughout, x is the parameter vector and `inverse` approximates the inverse of minus the Hessian.
`cost`, the microseconds per gradient, keeps calls of compiled code short so that Ctrl-C is noticed.
Constants without a derivation are judgements of time against the risk of stopping too low.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpocon, dpotrf

from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage
from varma._kernels.objective import Objective
from varma._kernels.status import Status
from varma._linalg import square_root, symmetric
from varma._polynomials import lower_inverse
from varma._types import Array

MAXITER = 3000
INTERRUPT_INTERVAL = 50_000  # microseconds of kernel work between two chances for Ctrl-C

# Differences of log-likelihood. A predicted gain g puts the maximum sqrt(2 g) standard errors away.
REFIT_GAIN = 5e-5  # a bootstrap refit stops here, 0.01 standard errors from its maximum
NEWTON_GAIN = 1e-6  # a point is stationary if a Newton step predicts less
SAME_MAXIMUM = 2e-3  # end points closer than this are one maximum
STALLED_GAIN = 1e-4  # if a round of iterations gains less, BFGS is following a ridge
NEW_MAXIMUM = 0.05  # a maximum is new if it exceeds the best by this much
_FINAL_GAIN, _REAL_GAIN = 1e-10, 1e-7  # changes below these may be mere rounding errors

# Difference steps, in standard errors. A long central step outweighs the gradient's rounding errors
# near unit roots, but would cut across a curved ridge and mistake it for a peak.
_FORWARD_STEP, SHORT_STEP, LONG_STEP = 1e-6, 1e-4, 1e-3
_FORWARD_ERROR = 1e-3  # forward differences must give about three digits
_LEAST_EIGENVALUE = 1e-3  # of a forward Hessian, along axes of about one standard error
_STALL_WINDOW = 100  # iterations over which progress is measured, as BFGS advances in bursts
_CALL_ITERATIONS = 25  # the most BFGS iterations per compiled call, so a stall is noticed soon
MAX_HESSIANS = 8  # a regular maximum needs only the first, so this many suggest a ridge


class Hessian(NamedTuple):
    """A Hessian H in diagonal form: -axes' H axes = diag(values), with the least value first.

    The columns of `axes` are about one standard error long, so the values are near 1 unless the
    likelihood is flat along them.
    """

    axes: Array
    values: Array

    @property
    def is_indefinite(self) -> bool:
        """Whether the likelihood curves upwards along the first axis, beyond rounding error."""
        return bool(self.values[0] < -1e-6)

    def inverse(self) -> Array:
        """Return the inverse of -H, made positive definite and finite."""
        return self.axes / np.maximum(abs(self.values), 1e-7) @ self.axes.T


class Optimum(NamedTuple):
    """The result of `finish`: its last point, and the Hessian there."""

    x: Array
    loglik: float
    iterations: int
    converged: bool
    hessian: Hessian | None

    @property
    def is_confirmed(self) -> bool:
        """Whether it has converged, at a point whose Hessian is that of a maximum."""
        return self.converged and self.hessian is not None and not self.hessian.is_indefinite


def numerical_hessian(
    objective: Objective, x: Array, inverse: Array, cost: float, first_step: float = SHORT_STEP
) -> Hessian | None:
    """Return the Hessian by differences of the gradient; None at the feasible region's edge.

    `inverse` only sets the steps. Forward differences are tried first, then central ones.
    """
    root, failed = dpotrf(inverse, lower=True)
    root = square_root(inverse) if failed else root
    if (hessian := _forward_hessian(objective, x, root, cost)) is not None:
        return hessian
    for step in dict.fromkeys([first_step, SHORT_STEP, 3e-6, 1e-7]):  # shorter near an edge
        if step == LONG_STEP:
            information = _mixed_differences(objective, x, root, step, cost)
        else:
            information = _central_differences(objective, x, root, np.eye(len(x)), step, cost)
        if information is not None:
            values, vectors = np.linalg.eigh(symmetric(information))
            return Hessian(root @ vectors, values)
    return None


def _central_differences(
    objective: Objective, x: Array, axes: Array, directions: Array, step: float, cost: float
) -> Array | None:
    """Return directions' M, for the information M = -axes' H axes and orthonormal directions."""
    moves = step * (axes @ directions).T
    if (gradients := _gradients(objective, x + np.vstack([-moves, moves]), cost)) is None:
        return None
    return (gradients[: len(moves)] - gradients[len(moves) :]) @ axes / (2 * step)


def _mixed_differences(
    objective: Objective, x: Array, axes: Array, step: float, cost: float
) -> Array | None:
    """Return a matrix whose symmetric part is -axes' H axes, mostly by forward differences.

    A VAR's likelihood is nearly quadratic, except in a few directions that lead to a unit root. The
    asymmetry of forward differences shows which those are, and they alone get central ones.
    """
    gradients = _gradients(objective, x + step * np.vstack([np.zeros(len(x)), axes.T]), cost)
    if gradients is None:
        return None
    forward = (gradients[0] - gradients[1:]) @ axes / step
    squares, turn = np.linalg.eigh((forward - forward.T) @ (forward.T - forward))
    rough = turn[:, squares > _FORWARD_ERROR**2]
    if (central := _central_differences(objective, x, axes, rough, step, cost)) is None:
        return None
    correction = central - rough.T @ symmetric(forward)
    correction = rough @ (2 * correction - correction @ rough @ rough.T)  # its rows and its columns
    return forward + correction


def _forward_hessian(objective: Objective, x: Array, root: Array, cost: float) -> Hessian | None:
    """Return the Hessian by forward differences along root's columns, or None if imprecise.

    Its asymmetry measures its error. If a leading block is imprecise, the rest is not computed.
    """
    points = x + _FORWARD_STEP * np.vstack([np.zeros(len(x)), root.T])
    gradients, done = np.empty(points.shape), 0
    while done < len(points):
        more = slice(done, done + max(done, int(INTERRUPT_INTERVAL / cost), 2))
        if (batch := _gradients(objective, points[more], cost)) is None:
            return None
        gradients[more], done = batch, done + len(batch)
        information = (gradients[0] - gradients[1:done]) @ root[:, : done - 1] / _FORWARD_STEP
        factor, failed = dpotrf(symmetric(information), lower=True)
        least = 0 if failed else dpocon(factor, 1.0, "L")[0]  # roughly the least eigenvalue
        error = abs(information - information.T).max()
        if not (least > _LEAST_EIGENVALUE and error < _FORWARD_ERROR * least):
            return None
    return Hessian(root @ lower_inverse(factor).T, np.ones(len(x)))


def _gradients(objective: Objective, points: Array, cost: float) -> Array | None:
    """Return the gradient at each row of points, or None if any cannot be computed."""
    points, gradients = np.ascontiguousarray(points), np.empty(points.shape)
    batch = max(1, int(INTERRUPT_INTERVAL / cost))
    for first in range(0, len(points), batch):
        if objective.gradients(points[first : first + batch], gradients[first : first + batch]):
            return None
    return gradients


def finish(
    objective: Objective,
    x: Array,
    inverse: Array,
    iterations: int,
    cost: float,
    hessians: int = MAX_HESSIANS,
    step: float = SHORT_STEP,
) -> Optimum:
    """Alternate BFGS and Hessians, escaping saddle points, until a Newton step gains nothing.

    `iterations` and `hessians` are limits, and `step` is the Hessian's central difference step.
    """
    x, inverse, gradient = x.copy(), inverse.copy(), np.empty(len(x))
    used, previous = 0, -np.inf
    for _ in range(hessians):
        bfgs = run_bfgs(Bfgs(x, inverse), objective, iterations - used, cost, _FINAL_GAIN)
        used += bfgs.iterations
        if objective.compute(x, gradient) != Status.OK:
            return Optimum(x, -np.inf, used, False, None)
        loglik = objective.loglik
        hessian = numerical_hessian(objective, x, inverse, cost, step)
        optimum = Optimum(x.copy(), loglik, used, False, hessian)
        if hessian is None:
            return optimum
        inverse = hessian.inverse()
        escape = _escape_saddle(objective, x, loglik, hessian)
        if escape is None and gradient @ inverse @ gradient < 2 * NEWTON_GAIN:
            trial = x + inverse @ gradient
            if objective.compute(trial) == Status.OK and objective.loglik >= loglik - _FINAL_GAIN:
                optimum = optimum._replace(x=trial, loglik=objective.loglik)
            return optimum._replace(converged=True)
        if used >= iterations or (escape is None and loglik < previous + _REAL_GAIN):
            break
        x, previous = x if escape is None else escape, loglik
    return optimum


def run_bfgs(
    bfgs: Bfgs, objective: Objective, iterations: int, cost: float, tolerance: float
) -> Bfgs:
    """Advance BFGS until it predicts a gain below `tolerance`, stalls or reaches `iterations`."""
    per_call = max(1, min(int(INTERRUPT_INTERVAL / cost), _CALL_ITERATIONS))
    before, checkpoint = -np.inf, _STALL_WINDOW
    while bfgs.stage == Stage.CLIMBING and bfgs.iterations < iterations:
        bfgs.advance(objective, min(per_call, iterations - bfgs.iterations), tolerance)
        if bfgs.iterations >= checkpoint:
            if bfgs.loglik < before + STALLED_GAIN:
                break
            before, checkpoint = bfgs.loglik, checkpoint + _STALL_WINDOW
    return bfgs


def _escape_saddle(objective: Objective, x: Array, loglik: float, hessian: Hessian) -> Array | None:
    """Return a higher point along the axis on which the likelihood curves upwards, if any."""
    if hessian.is_indefinite:
        axis = hessian.axes[:, 0] / np.sqrt(-hessian.values[0])
        for step in np.outer(0.3 ** np.arange(6), [1, -1]).ravel():
            trial = x + step * axis
            if objective.compute(trial) == Status.OK and objective.loglik > loglik + _REAL_GAIN:
                return trial
    return None
