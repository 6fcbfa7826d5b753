"""Parameters that the others can leave all but free, and coordinates that take that out.

Such parameters b put the terms J(theta) b into the equation. The mean does so through a(1), which
vanishes at a unit root, and a relation through its loadings. So the chains move s = R(theta) b,
where R'R = J'J. A flat prior on s is one on those terms; a flat prior on b is 1 / det R.
"""

from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from varma._types import Array, Indices
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression.least_squares import static_coefficients
from varma.estimation.regression.long_var import filled_by_ar1
from varma.estimation.sampling.quadratic import Quadratic
from varma.models.linalg import upper_triangle
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.regression import in_equation


class Funnel:
    """It takes over the columns `places` of the root of a covariance of all parameters."""

    def __init__(
        self, places: Indices, effect: Quadratic, is_flat: bool, root: Array, centre: Array
    ) -> None:
        """`is_flat` says whether the prior is flat in b, and not in s."""
        self.places, self._effect, self._is_flat = places, effect, is_flat
        own = root[np.ix_(places, places)]
        self._carried = root[:, places] @ np.linalg.inv(own)  # b's effect on itself and later ones
        self._halved = np.triu(np.ones(own.shape)) - np.eye(len(own)) / 2
        self._spread = np.linalg.solve(self._inverse_at(centre), own)

    def _inverse_at(self, point: Array) -> Array:
        self._matrix = self._effect(point)
        root, failed = dpotrf(self._matrix.T @ self._matrix)
        return np.full(root.shape, np.nan) if failed else dtrtri(root)[0]

    def move(self, point: Array, u: Array) -> float:
        """Add b to the point. Returns the log of its prior in s."""
        self._inverse, self._s = self._inverse_at(point), self._spread @ u[self.places]
        point += self._carried @ (self._inverse @ self._s)
        return float(np.log(self._inverse.diagonal()).sum()) if self._is_flat else 0.0

    def white(self, change: Array) -> Array:
        """The u that would have made the last `move` this change."""
        return np.linalg.solve(self._inverse @ self._spread, change[self.places])

    def pull_back(self, slopes: Array) -> Array:
        """The gradient in its u. What passes through R is added to the slopes in the point.

        dR = Phi(R'^-1 d(J'J) R^-1) R, where Phi keeps the upper triangle, with half the diagonal.
        """
        inverse = self._inverse
        of_s = slopes @ self._carried @ inverse
        inner = of_s[:, None] * self._s
        if self._is_flat:
            inner.flat[:: len(inner) + 1] += 1
        half = inverse @ (inner * self._halved) @ inverse.T
        of_theta = self._effect.pull_back(self._matrix @ (half + half.T))
        slopes[: len(of_theta)] -= of_theta
        return of_s @ self._spread


def funnels_of(
    problem: Standardised, centre: Array, x: Array
) -> list[tuple[Indices, Quadratic, bool]]:
    """The first arguments of each `Funnel`. The J of one depends on no later one."""
    form, found = problem.form, []
    theta, terms = centre[: form.size], problem.units.in_mean
    if form.rank and (is_beta := form.moves("beta") & ~form.moves("alpha")).any():
        places = np.flatnonzero(is_beta)
        rough = problem.rough
        levels = filled_by_ar1(rough - problem.x @ static_coefficients(rough, problem.x).T)
        effect = Quadratic(partial(_of_relations, form, theta, places, levels), form, theta)
        found.append((places, effect, True))
    if len(terms) and form.p:
        found.append((terms, Quadratic(partial(_of_terms, problem, centre, x), form, theta), False))
    return found


def _of_relations(
    form: Parametrisation, centre: Array, places: Indices, levels: Array, thetas: Array
) -> Array:
    """J for rows of theta: the changes in alpha beta', whitened, on orthonormal levels."""
    before = form.blocks(thetas).level
    changes = [form.blocks(thetas + step).level - before for step in np.eye(form.size)[places]]
    return _columns(form.blocks(centre).chol, np.array(changes), levels)


def _of_terms(problem: Standardised, centre: Array, x: Array, thetas: Array) -> Array:
    """The same of the equation's deterministic terms."""
    spec, units = problem.natural, problem.units
    shift, points = spec.regression.shift, np.tile(centre, (len(thetas), 1))
    points[:, : spec.form.size] = thetas
    theta, coefs = units.unpack(points)
    changes = [units.unpack(points + step)[1] - coefs for step in np.eye(spec.size)[units.in_mean]]
    blocks = spec.form.blocks(theta)
    terms = [in_equation(blocks, shift, one[..., : len(shift)]) for one in changes]
    chol = spec.form.blocks(units.unpack(centre)[0]).chol
    return _columns(chol, np.array(terms), x[:, : len(shift)])


def _columns(chol: Array, changes: Array, regressors: Array) -> Array:
    """(points, m k, parameters) from the changes (parameters, points, m, k) in coefficients."""
    white = np.linalg.inv(chol) @ changes @ upper_triangle(regressors).T
    return np.moveaxis(white.reshape(*white.shape[:2], -1), 0, -1)
