"""Maximum likelihood on many samples that resemble one another, as those of a bootstrap do."""

from contextlib import suppress
from typing import Any

import numpy as np

from varma._errors import ModelError, VarmaError
from varma._kernels.climb import Climb as Bfgs
from varma._kernels.climb import Stage, advance_all
from varma._parallel import estimating
from varma._types import Array
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.gauss_newton import approximate
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.likelihood.region import AdmissibleRegion
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.optimise.schedule import MAXITER, REFIT_GAIN, SLICE

# Both are judgements. If BFGS takes more microseconds than this, a new initial Hessian is worth it.
_EXPENSIVE_REFIT = 20_000
_SHARED_ITERATIONS = 50  # most refits end within these, in one kernel call that releases the GIL


class Refitter:
    """Refits an estimate to new samples, which share its units and initial Hessian to save time.

    A refit counts even if it stops on a ridge or at the edge of the parameter space: leaving such
    samples out would truncate the estimator's distribution.
    """

    @estimating()
    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.estimate, self.y, self.x = estimate, y, x
        problem = Standardised(estimate.spec, y, x)
        approximation = approximate(problem)
        self.region, self.cost = AdmissibleRegion(approximation, problem), problem.cost()
        self.start = problem.units.pack(estimate.theta, estimate.coefs)
        self.inverse = approximation.inverse_curvature(self.start)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.estimate, self.y, self.x)

    @estimating()
    def __call__(self, samples: Array) -> list[Array | VarmaError]:
        """Return the params for each of the samples (n, T, m), or the error that prevents them."""
        if not len(self.start):
            return [self.estimate.params] * len(samples)
        region, spec = self.region, self.estimate.spec
        points = np.tile(self.start, (len(samples), 1))
        problems = list(region.problem.resampled(samples))
        runs = tuple(map(self._new_bfgs, problems, points))
        objectives = tuple(problem.loglik.objective for problem in problems)
        iterations = min(int(SLICE / self.cost / len(runs)), _SHARED_ITERATIONS)
        advance_all(runs, objectives, iterations, REFIT_GAIN)
        for bfgs, objective in zip(runs, objectives, strict=True):
            convergence.run_bfgs(bfgs, objective, MAXITER, self.cost, REFIT_GAIN)
        has_failed = np.array([bfgs.loglik == -np.inf for bfgs in runs])
        for i in np.flatnonzero(~region.are_normalised(points)).tolist():
            has_failed[i] |= not region.is_acceptable(points[i])
            points[i] = self.start if has_failed[i] else region.normalised(points[i])
        thetas, coefs = region.problem.units.unpack(points)
        results: list[Array | VarmaError] = list(spec.report(thetas, coefs))
        for i, bfgs in enumerate(runs):
            has_ended = bfgs.stage in (Stage.SETTLED, Stage.CLIMBING) and bfgs.iterations < MAXITER
            if has_failed[i] or not has_ended:
                results[i] = self._full_fit(thetas[i], coefs[i], samples[i])
        return results

    def _new_bfgs(self, problem: Standardised, x: Array) -> Bfgs:
        """Return a BFGS run that works on x in place. A large VAR first gets a better x."""
        inverse = self.inverse.copy()
        if self.cost * problem.size > _EXPENSIVE_REFIT and problem.spec.noise.is_gaussian:
            with suppress(np.linalg.LinAlgError, VarmaError):  # keep the shared start
                approximation = approximate(problem)
                if not problem.form.q:
                    region = AdmissibleRegion(self.region.approximation, problem)
                    x[:] = region.point_near(approximation.first_start())
                inverse = approximation.inverse_curvature(x)
        return Bfgs(x, inverse)

    def _full_fit(self, theta: Array, coefs: Array, y: Array) -> Array | VarmaError:
        """Refit by `estimate_ml` from (theta, coefs), for a sample on which BFGS alone failed."""
        try:
            refit = estimate_ml(self.estimate.spec, y, self.x, (theta, coefs))
        except VarmaError as error:
            return error
        if not refit.converged and refit.iterations >= MAXITER:
            return ModelError("The refit was still rising at the iteration limit.")
        return refit.params
