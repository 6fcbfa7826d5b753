"""Maximum likelihood for a user's state space model.

One pass of the filter and its adjoint gives the derivatives in the system's matrices. Only the
user's `build` function is differentiated numerically, which needs no filtering.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varma._errors import ModelError
from varma._immutable import inner
from varma._kernels.callback import Callback
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage
from varma._parallel import estimating
from varma._progress import progress
from varma._types import Array, Mask
from varma.data.sample import counted_rows
from varma.estimation import notes
from varma.estimation.covariance.sandwich import LikelihoodSource, central_differences
from varma.estimation.estimate import Note
from varma.estimation.optimise import convergence
from varma.estimation.optimise.convergence import Hessian
from varma.estimation.optimise.schedule import SLICE
from varma.estimation.statespace.parameters import Builder
from varma.statespace import kalman, smoothing
from varma.statespace.state_space import StateSpace
from varma.statespace.system import System

# The numbers in this module are judgements, since nothing is known of the user's model.
_EDGE_ERROR = 30.0  # a transformed coordinate with a larger standard error is at its range's edge
_RESCALING_GAIN = 20  # a gain of log-likelihood after which the coordinates' scales are out of date
_BUILD_STEP = 2e-6  # for central differences: near the cube root of the rounding error
_BUILD_COST = SLICE / 5  # the assumed microseconds per gradient
_MAX_SCANS = 10
_STATE_SPACE_REMEDY = "Give bounded parameters a transform, or try another start."


class StateSpaceEstimate(NamedTuple):
    """The result of a state space fit, without the `build` function, which cannot be saved."""

    model: StateSpace
    params: Array
    names: list[str]
    values: dict[str, Any]
    fixed: tuple[str, ...]
    burn: int
    counted: Mask
    x: Array  # unconstrained
    loglik: float
    converged: bool
    iterations: int
    notes: tuple[Note, ...]
    imposed: bool = False  # see `Estimate`


class StateSpaceLikelihood:
    """The log-likelihood of y after `burn` rows, in a builder's unconstrained coordinates x."""

    def __init__(self, builder: Builder, y: Array, burn: int) -> None:
        self.builder, self.y, self.burn = builder, y, burn
        # The size of each coordinate, which sets the steps of the differences.
        self.scale = np.where(builder.bounded | (builder.start == 0), 1.0, abs(builder.start))

    def value(self, x: Array) -> float:
        """Return the log-likelihood, or minus infinity if x gives no valid model."""
        model = self.builder.try_model(x)
        try:
            return -np.inf if model is None else kalman.loglik(inner(model), self.y, self.burn)
        except ModelError:
            return -np.inf

    def value_and_gradient(self, x: Array) -> tuple[float, Array] | None:
        """Return the log-likelihood and its gradient, or None if x gives no valid model."""
        if (model := self.builder.try_model(x)) is None:
            return None
        try:
            loglik, parts = kalman.gradient(inner(model), self.y, self.burn)
        except ModelError:
            return None
        centre = _flattened(inner(model))
        d_system = np.concatenate([part.ravel() for part in parts])
        gradient = np.empty(len(x))
        axes = np.eye(len(x))
        for i, step in enumerate(_BUILD_STEP * self._sizes(x)):
            ends = [self.builder.try_model(x + side * step * axes[i]) for side in (1, -1)]
            high, low = (centre if end is None else _flattened(inner(end)) for end in ends)
            width = step * sum(end is not None for end in ends)
            if not width:
                return None
            if not high.shape == low.shape == centre.shape:
                raise ModelError("build must return models of one size, whatever the parameters.")
            gradient[i] = d_system @ (high - low) / width
        return (loglik, gradient) if np.isfinite(gradient).all() else None

    def __call__(self, x: Array, gradient: Array | None) -> float:
        """Return the log-likelihood and fill in any `gradient`, as the posterior sampler asks."""
        if gradient is None:
            return self.value(x)
        if (result := self.value_and_gradient(x)) is None:
            return -np.inf
        gradient[:] = result[1]
        return result[0]

    @contextmanager
    def objective(self) -> Iterator[Callback]:
        """Yield the likelihood as an objective for the BFGS kernel, with a progress bar."""
        with estimating(), progress("varma.fit_state_space", None, " evaluations") as bar:

            def function(x: Array, wanted: bool) -> tuple[float, Array] | None:
                bar.advance(1)
                return self.value_and_gradient(x)

            yield Callback(function, len(self.scale))

    def widths(self, x: Array) -> Array:
        """Return rough conditional standard errors: the steps whose second differences are 1."""
        centre = self.value(x)
        widths = 0.01 * self._sizes(x)
        for i, axis in enumerate(np.eye(len(x))):
            for _ in range(12):
                step = widths[i] * axis
                second_difference = abs(2 * centre - self.value(x + step) - self.value(x - step))
                factor = np.clip(1 / np.sqrt(second_difference + 1e-300), 0.1, 30)
                widths[i] *= factor
                if self.builder.bounded[i] and widths[i] > 1:
                    widths[i] = 1
                    break
                if 0.3 < factor < 3:
                    break
        return widths

    def scan(self, x: Array) -> Array:
        """Return x improved by a coarse grid search in each transformed coordinate in turn.

        A transform is flat near the edge of its range, so a gradient cannot see that a variance of
        1e-12 should be 1, and a BFGS step from a poor start can overshoot to there.
        """
        x, best = x.copy(), self.value(x)
        strides = np.array([1.5, 3, 5, 7, 10, 13, 16, 20, 25, 30, 40])
        for i in np.flatnonzero(self.builder.bounded):
            candidates = [*(x[i] + strides), *(x[i] - strides), -2, 0, 2, self.builder.start[i]]
            trials = np.tile(x, (len(candidates), 1))
            trials[:, i] = candidates
            values = [self.value(trial) for trial in trials]
            if max(values) > best + 1e-4:
                x, best = trials[np.argmax(values)], max(values)
        return x

    def _sizes(self, x: Array) -> Array:
        return np.where(self.builder.bounded, 1, np.maximum(abs(x), self.scale))


def _flattened(system: System) -> Array:
    return np.concatenate([part.ravel() for part in system[:8]])


def estimate_state_space(likelihood: StateSpaceLikelihood, maxiter: int) -> StateSpaceEstimate:
    """Maximise from the user's start, alternating BFGS with `scan` until neither gains."""
    builder, y, burn = likelihood.builder, likelihood.y, likelihood.burn
    kalman.loglik(inner(builder.model(builder.start)), y, burn)  # may raise
    x, used = builder.start.copy(), 0
    with likelihood.objective() as objective:
        for _ in range(_MAX_SCANS):
            x, steps = _rescaled_runs(likelihood, objective, x, maxiter - used)
            guess = np.diag(likelihood.widths(x) ** 2)
            optimum = convergence.finish(objective, x, guess, maxiter - used - steps, _BUILD_COST)
            used += steps + optimum.iterations
            if used >= maxiter:
                break
            x = likelihood.scan(optimum.x)
            if np.array_equal(x, optimum.x):
                break
    if optimum.loglik == -np.inf:
        raise ModelError("build makes no model on either side of the start. Choose another start.")
    remarks = [
        *notes.size(len(x), int((~np.isnan(y[burn:])).sum())),
        *notes.unfinished(optimum.converged, used >= maxiter, maxiter, _STATE_SPACE_REMEDY),
    ]
    solution = (
        builder.model(optimum.x),
        builder.report(optimum.x),
        builder.names,
        builder.values(optimum.x),
    )
    outcome = optimum.loglik, optimum.converged, used, tuple(remarks)
    return StateSpaceEstimate(
        *solution, tuple(builder.fixed), burn, counted_rows(y, burn), optimum.x, *outcome
    )


def _rescaled_runs(
    likelihood: StateSpaceLikelihood, objective: Callback, x: Array, iterations: int
) -> tuple[Array, int]:
    """Make short BFGS runs, each newly scaled, while gains are large. Return x and the count."""
    used = 0
    while used < iterations:
        before, x = likelihood.value(x), x.copy()
        bfgs = Bfgs(x, np.diag(likelihood.widths(x) ** 2))
        bfgs.advance(objective, min(4 + len(x), iterations - used), 1e-3)
        used += bfgs.iterations
        if bfgs.stage == Stage.SETTLED or not bfgs.loglik > before + _RESCALING_GAIN:
            break
    return x, used


def state_space_source(likelihood: StateSpaceLikelihood, x: Array) -> LikelihoodSource:
    """Return the Hessian and scores at x. A parameter at its range's edge counts as fixed."""
    builder = likelihood.builder
    with likelihood.objective() as objective:
        widths = likelihood.widths(x)
        hessian = convergence.numerical_hessian(objective, x, np.diag(widths**2), _BUILD_COST)
    if hessian is not None:
        extent = abs(hessian.axes[builder.bounded]).max(axis=0, initial=0)
        is_at_edge = extent**2 > _EDGE_ERROR**2 * hessian.values
        hessian = Hessian(hessian.axes, np.where(is_at_edge, 0, hessian.values))

    def by_row(x: Array) -> Array:
        rows = smoothing.innovations(inner(builder.model(x)), likelihood.y).loglik_by_row
        return rows[likelihood.burn :]

    return LikelihoodSource(x, hessian, builder.report, partial(central_differences, by_row))
