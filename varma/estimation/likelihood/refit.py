"""Maximum likelihood on many samples that resemble one another, as those of a bootstrap do."""

import numpy as np

from varma._errors import ModelError
from varma._kernels.climb import Stage
from varma._running import estimating
from varma._types import Array
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.gauss_newton import approximate
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.likelihood.region import Region
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.optimise.schedule import DEAR_CLIMB, MAXITER


class Refitter:
    """Most of a small fit's time goes into its units and first curvature, so samples share them.

    A climb ends where it gains no more. That may be on a ridge, where the coefficients never settle
    though the responses do, or at an edge of the model: leaving such samples out would leave out a
    part of the estimator's distribution.
    """

    @estimating()
    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.estimate, self.x = estimate, x
        problem = Standardised(estimate.spec, y, x)
        approximation = approximate(problem)
        self.region = Region(approximation)
        self.start = problem.units.pack(estimate.theta, estimate.beta)
        self.inverse = approximation.inverse_curvature(self.start)

    @estimating()
    def __call__(self, y: Array) -> Estimate:
        """The estimate for y, without notes and other maxima."""
        problem = self.region.problem.resampled(y)
        region, objective = self.region.on(problem), problem.loglik.objective
        x, inverse = self.start.copy(), self.inverse.copy()
        if not len(x):
            return self.estimate
        if problem.cost() * problem.size > DEAR_CLIMB and problem.spec.noise.is_normal:
            approximation = approximate(problem)
            x = x if problem.form.q else region.near(approximation.completed(approximation.first()))
            inverse = approximation.inverse_curvature(x)
        climb = convergence.ascend(objective, x, inverse, MAXITER, problem.cost(), 1e-8)
        if climb.loglik == -np.inf or not region.acceptable(x):
            return self._searched(self.estimate, y)
        loglik, (theta, beta) = (
            climb.loglik + problem.jacobian,
            problem.units.unpack(region.normalised(x)),
        )
        old = self.estimate
        found = Estimate(old.spec, theta, beta, old.method, loglik, old.counted)
        is_over = climb.stage in (Stage.SETTLED, Stage.CLIMBING) and climb.iterations < MAXITER
        return found if is_over else self._searched(found, y)

    def _searched(self, start: Estimate, y: Array) -> Estimate:
        found = estimate_ml(start.spec, y, self.x, (start.theta, start.beta))
        if not found.converged and found.iterations >= MAXITER:
            raise ModelError("The refit was still rising at the iteration limit.")
        return found
