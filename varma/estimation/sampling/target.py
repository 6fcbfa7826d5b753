"""A fit's posterior, in coordinates in which it is nearly standard normal.

To the fit's own density it adds priors for what that leaves free:

- Jeffreys' for sigma, which is prod_i chol_ii^-k_i for k_i free entries in row i;
- a flat one for the deterministic terms of the equation, such as the intercept a(1) mean;
- for t shocks, that of the shrunk model.
"""

from math import log

import numpy as np
from scipy.special import expit

from varma._kernels.student import FEWEST, MOST
from varma._types import Array
from varma.estimation.bayes.volatility import PRIOR_MEAN, PRIOR_SD
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.gauss_newton import approximate
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.sampling.density import StandardDensity
from varma.estimation.sampling.funnels import Funnel, funnels_of
from varma.models.linalg import square_root, upper_triangle

# In standard units, only a regression's coefficient can be uncertain by much more than this.
_WIDEST = 1.0


class Target:
    """A function of white coordinates u, for one thread at a time."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.problem = problem = Standardised(estimate.spec, y, x)
        self.centre = problem.units.pack(estimate.theta, estimate.coefs)
        self.size = problem.size
        self._density = StandardDensity(problem, self.centre)
        self._powers = problem.form.per_row("chol") * self._density.loadings.any(axis=1)
        # With the funnels last, a triangular root gives each its regression on what comes before.
        found = funnels_of(problem, self.centre, x)
        last = [place for places, _, _ in found for place in places]
        self._plain = np.delete(np.arange(self.size), last)
        order = [*self._plain, *last]
        self._root = np.empty((self.size, self.size))
        lower = upper_triangle(square_root(self._covariance())[order].T).T
        self._root[np.ix_(order, order)] = lower
        self._funnels = [Funnel(*one, self._root, self.centre) for one in found]
        self._root[:, last] = 0

    def _covariance(self) -> Array:
        """The inverse Hessian, with a floor on the curvature."""
        problem, point = self.problem, self.centre
        guess = approximate(problem).inverse_curvature(point)
        shape = convergence.curvature(problem.loglik.objective, point, guess, problem.cost())
        root = square_root(guess if shape is None else shape.inverse())
        bounded = np.delete(root, problem.spec.of_regression, axis=0) / _WIDEST
        return root @ np.linalg.solve(np.eye(self.size) + bounded.T @ bounded, root.T)

    def _point(self, u: Array) -> tuple[Array, float]:
        """In standard parameters; and the funnels' part in the log density."""
        point = self.centre + self._root @ u
        return point, sum([funnel.move(point, u) for funnel in self._funnels])

    def white(self, theta: Array, coefs: Array) -> Array:
        """The coordinates of an estimate."""
        goal, u, plain = self.problem.units.pack(theta, coefs), np.zeros(self.size), self._plain
        u[plain] = np.linalg.solve(self._root[np.ix_(plain, plain)], (goal - self.centre)[plain])
        for funnel in self._funnels:
            u[funnel.places] = funnel.white(goal - self._point(u)[0])
        return u

    def params(self, u: Array) -> Array:
        """Those that users see, for each row of u."""
        points = np.array([self._point(one)[0] for one in u])
        return self.problem.natural.report(*self.problem.units.unpack(points))

    def __call__(self, u: Array) -> tuple[float, Array]:
        """The log density up to a constant, and its gradient."""
        (point, value), density, slopes = self._point(u), self._density, np.zeros(self.size)
        value += density(point, slopes)
        if not value > -np.inf:
            return -np.inf, np.zeros(self.size)
        value -= self._powers @ np.log(density.diagonal)
        slopes -= (self._powers / density.diagonal) @ density.loadings
        if size := self.problem.spec.noise.size:
            value += _noise_prior(point[-size:], slopes[-size:])
        pulls = [(one.places, one.pull_back(slopes)) for one in reversed(self._funnels)]
        gradient = slopes @ self._root
        for places, pull in pulls:
            gradient[places] = pull
        return value, gradient


def _noise_prior(free: Array, slopes: Array) -> float:
    """Normal in log(nu - FEWEST), and in the kernel's two logits. It adds to the slopes."""
    share = min(max(float(expit(free[0])), 1e-300), 1 - 1e-16)
    normal = np.array([log((MOST - FEWEST) * share), *free[1:]])
    scale = PRIOR_SD[1 : 1 + len(free)]
    scores = (normal - PRIOR_MEAN[1 : 1 + len(free)]) / scale
    pull = -scores / scale
    pull[0] = pull[0] * (1 - share) - share
    slopes += pull
    return log(1 - share) - float(scores @ scores) / 2
