"""Maximum likelihood for a user's state space model.

One pass of the filter and its adjoint gives the derivatives in the system's matrices. Only `build`
is differenced, which costs no filtering.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varma._errors import ModelError
from varma._kernels.callback import Callback
from varma._kernels.climb import Climb, Stage
from varma._progress import progress
from varma._running import estimating
from varma._types import Array, Mask
from varma.data.sample import counted_rows
from varma.estimation import notes
from varma.estimation.covariance.sandwich import LikelihoodSource, differences
from varma.estimation.estimate import Note
from varma.estimation.optimise import convergence
from varma.estimation.optimise.convergence import Curvature
from varma.estimation.optimise.schedule import SLICE
from varma.estimation.statespace.parameters import Builder
from varma.models.immutable import inner
from varma.models.statespace import filtering, passes
from varma.models.statespace.model import StateSpace
from varma.models.statespace.system import System

# A transformed coordinate whose standard error exceeds this has run to the edge of its set.
_EDGE = 30.0
_REMEDY = "Give bounded parameters a transform, or try another start."


class StateSpaceEstimate(NamedTuple):
    """All that a fit knows without its `build`, which is code and cannot be saved."""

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
    """The log-likelihood of a builder, in its unconstrained coordinates."""

    def __init__(self, builder: Builder, y: Array, burn: int) -> None:
        self.builder, self.y, self.burn = builder, y, burn
        # The size of each coordinate, which sets the steps of the differences.
        self.scale = np.where(builder.bounded | (builder.start == 0), 1.0, abs(builder.start))

    def value(self, x: Array) -> float:
        """Minus infinity where there is no model."""
        model = self.builder.try_model(x)
        try:
            return -np.inf if model is None else passes.loglik(inner(model), self.y, self.burn)
        except ModelError:
            return -np.inf

    def value_and_gradient(self, x: Array) -> tuple[float, Array] | None:
        """None where there is no model."""
        if (model := self.builder.try_model(x)) is None:
            return None
        try:
            loglik, parts = passes.gradient(inner(model), self.y, self.burn)
        except ModelError:
            return None
        here = _flat(inner(model))
        pull = np.concatenate([part.ravel() for part in parts])
        gradient = np.empty(len(x))
        axes = np.eye(len(x))
        for i, step in enumerate(2e-6 * self._sizes(x)):
            ends = [self.builder.try_model(x + side * step * axes[i]) for side in (1, -1)]
            high, low = (here if end is None else _flat(inner(end)) for end in ends)
            width = step * sum(end is not None for end in ends)
            if not width:
                return None
            if not high.shape == low.shape == here.shape:
                raise ModelError("build must return models of one size, whatever the parameters.")
            gradient[i] = pull @ (high - low) / width
        return (loglik, gradient) if np.isfinite(gradient).all() else None

    def __call__(self, x: Array, gradient: Array | None) -> float:
        """As a `DensityFunction`."""
        if gradient is None:
            return self.value(x)
        if (found := self.value_and_gradient(x)) is None:
            return -np.inf
        gradient[:] = found[1]
        return found[0]

    @contextmanager
    def objective(self) -> Iterator[Callback]:
        """A kernel objective."""
        with (
            estimating(),
            progress("varma.fit_state_space", None, " evaluations") as bar,
        ):

            def function(x: Array, wanted: bool) -> tuple[float, Array] | None:
                bar.advance(1)
                return self.value_and_gradient(x)

            yield Callback(function, len(self.scale))

    def widths(self, x: Array) -> Array:
        """Along each coordinate, about the distance over which the log-likelihood bends by 1/2."""
        centre = self.value(x)
        widths = 0.01 * self._sizes(x)
        for i, axis in enumerate(np.eye(len(x))):
            for _ in range(12):
                bend = abs(
                    2 * centre - self.value(x + widths[i] * axis) - self.value(x - widths[i] * axis)
                )
                factor = np.clip(1 / np.sqrt(bend + 1e-300), 0.1, 30)
                widths[i] *= factor
                if self.builder.bounded[i] and widths[i] > 1:
                    widths[i] = 1
                    break
                if 0.3 < factor < 3:
                    break
        return widths

    def scan(self, x: Array) -> Array:
        """Improve one transformed coordinate at a time, in strides.

        A transform is flat near the edge of its set, so a gradient cannot see that a variance of
        1e-12 should be 1, and a quasi-Newton step from a poor start can overshoot to there.
        """
        x, best = x.copy(), self.value(x)
        for i in np.flatnonzero(self.builder.bounded):
            trials = np.repeat(x[None], 26, axis=0)
            strides = np.array([1.5, 3, 5, 7, 10, 13, 16, 20, 25, 30, 40])
            trials[:, i] = np.concatenate(
                [x[i] + strides, x[i] - strides, [-2, 0, 2, self.builder.start[i]]]
            )
            values = [self.value(trial) for trial in trials]
            if max(values) > best + 1e-4:
                x, best = trials[np.argmax(values)], max(values)
        return x

    def _sizes(self, x: Array) -> Array:
        return np.where(self.builder.bounded, 1, np.maximum(abs(x), self.scale))


def _flat(system: System) -> Array:
    return np.concatenate([part.ravel() for part in system[:8]])


def estimate_state_space(likelihood: StateSpaceLikelihood, maxiter: int) -> StateSpaceEstimate:
    """Climb from the user's start, out of flat corners too."""
    builder = likelihood.builder
    passes.loglik(inner(builder.model(builder.start)), likelihood.y, likelihood.burn)  # may refuse
    x, used = builder.start.copy(), 0
    with likelihood.objective() as objective:
        for _ in range(10):
            x, spent = _approach(likelihood, objective, x, maxiter - used)
            guess = np.diag(likelihood.widths(x) ** 2)
            top = convergence.finish(objective, x, guess, maxiter - used - spent, SLICE / 5)
            used += spent + top.iterations
            if used >= maxiter:
                break
            x = likelihood.scan(top.x)
            if np.array_equal(x, top.x):
                break
    if top.loglik == -np.inf:
        raise ModelError("build makes no model on either side of the start. Choose another start.")
    found = [
        *notes.size(len(x), int((~np.isnan(likelihood.y[likelihood.burn :])).sum())),
        *notes.unfinished(top.converged, used >= maxiter, maxiter, _REMEDY),
    ]
    y, burn = likelihood.y, likelihood.burn
    solution = builder.model(top.x), builder.report(top.x), builder.names, builder.values(top.x)
    outcome = top.loglik, top.converged, used, tuple(found)
    return StateSpaceEstimate(
        *solution, tuple(builder.fixed), burn, counted_rows(y, burn), top.x, *outcome
    )


def _approach(
    likelihood: StateSpaceLikelihood, objective: Callback, x: Array, iterations: int
) -> tuple[Array, int]:
    """Short climbs, each freshly scaled, while the point is so poor that the scaling changes."""
    used = 0
    while used < iterations:
        before, x = likelihood.value(x), x.copy()
        climb = Climb(x, np.diag(likelihood.widths(x) ** 2))
        climb.advance(objective, min(4 + len(x), iterations - used), 1e-3)
        used += climb.iterations
        if climb.stage == Stage.SETTLED or not climb.loglik > before + 20:
            break
    return x, used


def state_space_source(likelihood: StateSpaceLikelihood, x: Array) -> LikelihoodSource:
    """The covariances at x. A parameter on the edge of its set has none, and is held there."""
    builder = likelihood.builder
    with likelihood.objective() as objective:
        widths = likelihood.widths(x)
        shape = convergence.curvature(objective, x, np.diag(widths**2), SLICE / 5)
    if shape is not None:
        reach = abs(shape.axes[builder.bounded]).max(axis=0, initial=0)
        shape = Curvature(shape.axes, np.where(reach**2 > _EDGE**2 * shape.values, 0, shape.values))

    def by_row(x: Array) -> Array:
        rows = filtering.innovations(inner(builder.model(x)), likelihood.y).loglik_by_row
        return rows[likelihood.burn :]

    return LikelihoodSource(x, shape, builder.report, partial(differences, by_row))
