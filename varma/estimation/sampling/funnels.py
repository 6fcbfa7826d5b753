"""A non-centred parametrisation of the means and cointegrating relations, for MCMC.

Such parameters b enter the equation as J(theta) b, and are barely identified where J is small. For
the mean J is a(1), which vanishes at a unit root; for a relation it is the loadings. So the chains
sample s = R(theta) b, where R'R = J'J. A flat prior on s is flat in the equation's terms, and a
flat prior on b has the density 1 / det R in s.
"""

from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from varma._linalg import upper_triangle
from varma._types import Array, Indices
from varma.estimation.likelihood.standardised import Standardised
from varma.estimation.regression.least_squares import static_coefficients
from varma.estimation.regression.long_var import filled_by_ar1
from varma.estimation.sampling.quadratic import QuadraticMatrix
from varma.model.parametrisation import Parametrisation
from varma.model.specification import in_equation


class NonCentredGroup:
    """The map from the sampler's coordinates u[places] to one group b of parameters.

    `effect` is J, and `is_flat` says that the prior is flat in b rather than in s. At the mode
    `centre`, the map agrees with the columns `places` of `root`, a root of the whole covariance.
    """

    def __init__(
        self, places: Indices, effect: QuadraticMatrix, is_flat: bool, root: Array, centre: Array
    ) -> None:
        self.places, self._effect, self._is_flat = places, effect, is_flat
        block = root[np.ix_(places, places)]
        # The regression of all parameters on b, which moves b itself and the later groups.
        self._carried = root[:, places] @ np.linalg.inv(block)
        self._halved = np.triu(np.ones(block.shape)) - np.eye(len(block)) / 2
        self._spread = np.linalg.solve(self._inverse_at(centre), block)

    def _inverse_at(self, point: Array) -> Array:
        """Return R^-1, or NaN if J is singular, and remember J."""
        self._matrix = self._effect(point)
        root, failed = dpotrf(self._matrix.T @ self._matrix)
        return np.full(root.shape, np.nan) if failed else dtrtri(root)[0]

    def move(self, point: Array, u: Array) -> float:
        """Add b = R^-1 s to `point` in place, and return the log prior density of s."""
        self._inverse, self._s = self._inverse_at(point), self._spread @ u[self.places]
        point += self._carried @ (self._inverse @ self._s)
        return float(np.log(self._inverse.diagonal()).sum()) if self._is_flat else 0.0

    def coordinates(self, change: Array) -> Array:
        """Return the u[places] for which the last `move` would have added `change`."""
        return np.linalg.solve(self._inverse @ self._spread, change[self.places])

    def pull_back(self, d_point: Array) -> Array:
        """Return the gradient in u[places], and add to `d_point` the part that comes through R.

        dR = Phi(R'^-1 d(J'J) R^-1) R, where Phi keeps the upper triangle, with half the diagonal.
        """
        inverse = self._inverse
        d_s = d_point @ self._carried @ inverse
        inner = d_s[:, None] * self._s
        if self._is_flat:
            inner.flat[:: len(inner) + 1] += 1
        half = inverse @ (inner * self._halved) @ inverse.T
        d_theta = self._effect.pull_back(self._matrix @ (half + half.T))
        d_point[: len(d_theta)] -= d_theta
        return d_s @ self._spread


def non_centred_groups(
    problem: Standardised, centre: Array, x: Array
) -> list[tuple[Indices, QuadraticMatrix, bool]]:
    """Return (places, effect, is_flat) for the relations and then the deterministic terms.

    The order matters: a group's J may depend only on the groups before it.
    """
    form, groups = problem.form, []
    theta, terms = centre[: form.size], problem.units.in_mean
    if form.rank and (is_beta := form.moves("beta") & ~form.moves("alpha")).any():
        places = np.flatnonzero(is_beta)
        rough = problem.rough
        levels = filled_by_ar1(rough - problem.x @ static_coefficients(rough, problem.x).T)
        effect = partial(_relations_effect, form, theta, places, levels)
        groups.append((places, QuadraticMatrix(effect, form, theta), True))
    if len(terms) and form.p:
        effect = partial(_mean_effect, problem, centre, x)
        groups.append((terms, QuadraticMatrix(effect, form, theta), False))
    return groups


def _relations_effect(
    form: Parametrisation, centre: Array, places: Indices, levels: Array, thetas: Array
) -> Array:
    """Return the relations' J for each row of `thetas`, from the changes in alpha beta'."""
    before = form.blocks(thetas).level
    changes = [form.blocks(thetas + step).level - before for step in np.eye(form.size)[places]]
    return _whitened_effect(form.blocks(centre).chol, np.array(changes), levels)


def _mean_effect(problem: Standardised, centre: Array, x: Array, thetas: Array) -> Array:
    """Return the mean's J for each row of `thetas`, from the changes in the deterministic terms."""
    spec, units = problem.natural, problem.units
    shift, points = spec.regression.shift, np.tile(centre, (len(thetas), 1))
    points[:, : spec.form.size] = thetas
    theta, coefs = units.unpack(points)
    changes = [units.unpack(points + step)[1] - coefs for step in np.eye(spec.size)[units.in_mean]]
    blocks = spec.form.blocks(theta)
    terms = [in_equation(blocks, shift, change[..., : len(shift)]) for change in changes]
    chol = spec.form.blocks(units.unpack(centre)[0]).chol
    return _whitened_effect(chol, np.array(terms), x[:, : len(shift)])


def _whitened_effect(chol: Array, changes: Array, regressors: Array) -> Array:
    """Return J (points, m k, parameters) from changes (parameters, points, m, k) in coefficients.

    The changes are whitened by sigma's factor `chol`, and refer to orthonormalised regressors.
    """
    white = np.linalg.inv(chol) @ changes @ upper_triangle(regressors).T
    return np.moveaxis(white.reshape(*white.shape[:2], -1), 0, -1)
