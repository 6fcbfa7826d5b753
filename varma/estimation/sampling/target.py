"""A fit's posterior, in coordinates in which it is nearly standard normal.

To the fit's own density it adds priors for what that leaves free:

- Jeffreys' for sigma, which is prod_i chol_ii^-k_i for k_i free entries in row i;
- a flat one for the deterministic terms of the equation, such as the intercept a(1) mean;
- for t shocks, that of the Bayesian VARMA.
"""

from math import log

import numpy as np
from scipy.special import expit

from varma._kernels.student import FEWEST, MOST
from varma._linalg import square_root, upper_triangle
from varma._types import Array
from varma.estimation.bayes.volatility import PRIOR_MEAN, PRIOR_SD
from varma.estimation.estimate import Estimate
from varma.estimation.likelihood.gauss_newton import approximate
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.optimise import convergence
from varma.estimation.sampling.density import StandardDensity
from varma.estimation.sampling.funnels import NonCentredGroup, non_centred_groups

# A judgement: in standard units, only regressors' coefficients can be much more uncertain than
# this. It keeps a flat Hessian from stretching the coordinates, and does not change the posterior.
_MAX_SD = 1.0


class WhitenedPosterior:
    """The log posterior in whitened coordinates u, with u = 0 at the mode. Not thread-safe."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.problem = problem = Standardised(estimate.spec, y, x)
        self.centre = problem.units.pack(estimate.theta, estimate.coefs)
        self.size = problem.size
        self._density = StandardDensity(problem, self.centre)
        self._powers = problem.form.per_row("chol") * self._density.loadings.any(axis=1)
        # With the non-centred groups last, a triangular root regresses each on what comes before.
        groups = non_centred_groups(problem, self.centre, x)
        last = [place for places, _, _ in groups for place in places]
        self._centred = np.delete(np.arange(self.size), last)
        order = [*self._centred, *last]
        self._root = np.empty((self.size, self.size))
        lower = upper_triangle(square_root(self._covariance())[order].T).T
        self._root[np.ix_(order, order)] = lower
        self._groups = [NonCentredGroup(*group, self._root, self.centre) for group in groups]
        self._root[:, last] = 0

    def _covariance(self) -> Array:
        """Return the inverse Hessian at the mode, with the variances capped by `_MAX_SD`."""
        problem, point = self.problem, self.centre
        guess = approximate(problem).inverse_curvature(point)
        hessian = convergence.numerical_hessian(
            problem.loglik.objective, point, guess, problem.cost()
        )
        root = square_root(guess if hessian is None else hessian.inverse())
        bounded = np.delete(root, problem.spec.of_regression, axis=0) / _MAX_SD
        return root @ np.linalg.solve(np.eye(self.size) + bounded.T @ bounded, root.T)

    def _point(self, u: Array) -> tuple[Array, float]:
        """Return the parameters in standard units, and the non-centred groups' log prior."""
        point = self.centre + self._root @ u
        return point, sum([group.move(point, u) for group in self._groups])

    def white(self, theta: Array, coefs: Array) -> Array:
        """Return the coordinates u of an estimate."""
        goal, u, centred = self.problem.units.pack(theta, coefs), np.zeros(self.size), self._centred
        root = self._root[np.ix_(centred, centred)]
        u[centred] = np.linalg.solve(root, (goal - self.centre)[centred])
        for group in self._groups:
            u[group.places] = group.coordinates(goal - self._point(u)[0])
        return u

    def params(self, u: Array) -> Array:
        """Return `fit.params` for each row of u."""
        points = np.array([self._point(row)[0] for row in u])
        return self.problem.natural.report(*self.problem.units.unpack(points))

    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the log posterior up to a constant, and its gradient."""
        (point, value), density, d_point = self._point(u), self._density, np.zeros(self.size)
        value += density(point, d_point)
        if not value > -np.inf:
            return -np.inf, np.zeros(self.size)
        value -= self._powers @ np.log(density.diagonal)
        d_point -= (self._powers / density.diagonal) @ density.loadings
        if size := self.problem.spec.noise.size:
            value += _noise_prior(point[-size:], d_point[-size:])
        parts = [(group.places, group.pull_back(d_point)) for group in reversed(self._groups)]
        gradient = d_point @ self._root
        for places, part in parts:
            gradient[places] = part
        return value, gradient


def _noise_prior(free: Array, d_free: Array) -> float:
    """Return the t distribution's log prior, and add its gradient to `d_free` in place.

    The prior is normal in log(nu - FEWEST), and in the two logits of any t-GARCH recursion.
    """
    share = min(max(float(expit(free[0])), 1e-300), 1 - 1e-16)
    normal = np.array([log((MOST - FEWEST) * share), *free[1:]])
    scale = PRIOR_SD[1 : 1 + len(free)]
    scores = (normal - PRIOR_MEAN[1 : 1 + len(free)]) / scale
    gradient = -scores / scale
    gradient[0] = gradient[0] * (1 - share) - share
    d_free += gradient
    return log(1 - share) - float(scores @ scores) / 2
