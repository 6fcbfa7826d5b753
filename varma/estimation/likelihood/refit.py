"""Maximum likelihood on many samples that resemble one another, as those of a bootstrap do."""

from contextlib import suppress
from typing import Any

import numpy as np

from varma._errors import ModelError, VarmaError
from varma._kernels.climb import Climb, Stage
from varma._running import estimating
from varma._types import Array
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.gauss_newton import approximate
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.likelihood.region import Region
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.optimise.schedule import DEAR_CLIMB, MAXITER, REFITTED


class Refitter:
    """Most of a small fit's time goes into its units and first curvature, so samples share them.

    A climb ends where it gains no more. That may be on a ridge, where the coefficients never settle
    though the responses do, or at an edge of the model: leaving such samples out would leave out a
    part of the estimator's distribution.
    """

    @estimating()
    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.estimate, self.y, self.x = estimate, y, x
        problem = Standardised(estimate.spec, y, x)
        approximation = approximate(problem)
        self.region, self.cost = Region(approximation), problem.cost()
        self.start = problem.units.pack(estimate.theta, estimate.coefs)
        self.inverse = approximation.inverse_curvature(self.start)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.estimate, self.y, self.x)

    @estimating()
    def __call__(self, samples: Array) -> list[Array | VarmaError]:
        """For each of the samples, params, or the reason why it has none."""
        if not len(self.start):
            return [self.estimate.params] * len(samples)
        region, spec = self.region, self.estimate.spec
        points = np.tile(self.start, (len(samples), 1))
        problems = list(region.problem.resampled(samples))
        climbs = tuple(map(self._climb, problems, points))
        objectives = tuple(problem.loglik.objective for problem in problems)
        convergence.ascend_all(climbs, objectives, MAXITER, self.cost, REFITTED)
        is_lost = np.array([climb.loglik == -np.inf for climb in climbs])
        for i in np.flatnonzero(~region.are_plain(points)).tolist():
            is_lost[i] |= not region.acceptable(points[i])
            points[i] = self.start if is_lost[i] else region.normalised(points[i])
        thetas, coefs = region.problem.units.unpack(points)
        found: list[Array | VarmaError] = list(spec.report(thetas, coefs))
        for i, climb in enumerate(climbs):
            is_over = climb.stage in (Stage.SETTLED, Stage.CLIMBING) and climb.iterations < MAXITER
            if is_lost[i] or not is_over:
                found[i] = self._searched(thetas[i], coefs[i], samples[i])
        return found

    def _climb(self, problem: Standardised, x: Array) -> Climb:
        """One that will work on x in place."""
        inverse = self.inverse.copy()
        if self.cost * problem.size > DEAR_CLIMB and problem.spec.noise.is_gaussian:
            with suppress(np.linalg.LinAlgError, VarmaError):  # then the shared ones must do
                approximation = approximate(problem)
                if not problem.form.q:
                    x[:] = self.region.on(problem).near(approximation.first())
                inverse = approximation.inverse_curvature(x)
        return Climb(x, inverse)

    def _searched(self, theta: Array, coefs: Array, y: Array) -> Array | VarmaError:
        try:
            found = estimate_ml(self.estimate.spec, y, self.x, (theta, coefs))
        except VarmaError as error:
            return error
        if not found.converged and found.iterations >= MAXITER:
            return ModelError("The refit was still rising at the iteration limit.")
        return found.params
