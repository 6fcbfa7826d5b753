"""The normal approximation to the posterior of a fit that was made equation by equation.

An equation's error is P^-1 (the prior's error + X' W^1/2 e), where P is its precision. The priors
are independent, and the e are correlated across the equations as the shocks are. Given the lags,
the intercepts have their own posterior, which a steady state ties to the lags of all equations.
The lags also move with the MA coefficient.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma._checks import affordable
from varma._types import Array
from varma.estimation.bayes import volatility
from varma.estimation.bayes.equations import Equations
from varma.estimation.bayes.regression import Conjugate, without_ma
from varma.models.linalg import square_root, symmetric

# With more series, the standard errors of sigma are those of so many draws.
_MOST_EXACT, _DRAWS = 30, 1000


class Part(NamedTuple):
    """One equation, in standard units. Its MA coefficient takes the first shock's place."""

    # The errors are `response` (the prior's error + X' W^1/2 e) and `along` times a normal number.
    response: Array
    prior_root: Array
    along: Array


class EquationsSource:
    """A `sandwich.Source`, and an `errors.Sampler`. `size` parameters count, from the first on."""

    def __init__(self, system: Equations, size: int) -> None:
        self.system, self.spec, self.size = system, system.spec, size
        self.regression = self.spec.regression

    def _weighted(self, i: int) -> Array:
        """X' W^1/2."""
        system = self.system
        return without_ma(system.design.regressors, system.ma[i]) * np.sqrt(system.information[i])

    def _part(self, i: int) -> Part:
        system, x = self.system, self._weighted(i)
        spread, products = system.prior(i, *system.widths[i]), np.eye(len(x) + 1)
        products[:-1, :-1] = x @ x.T
        root = Conjugate(products, spread, 0).root
        response, prior_root = root.T @ root, 1 / np.where(spread > 0, spread, np.inf)
        shocks = np.nan_to_num(system.errors[i] - system.design.shifts[i])
        slopes = without_ma(np.append(0, shocks[:-1])[None], system.ma[i])[0]
        along = -response @ (x @ (slopes * np.sqrt(system.information[i])))
        along[-1], response[-1] = 1, 0
        if self.regression.constant:  # take out the intercept's error given the others
            response[0, 0] -= 1 / (products[0, 0] + prior_root[0] ** 2)
        return Part(response, prior_root, along * system.ma_sd[i])

    @cached_property
    def _parts(self) -> list[Part]:
        return [self._part(i) for i in range(self.spec.form.m)]

    def _pulled(self, coefficients: Array) -> Array:
        """Errors (n, m, columns), changed in place by the steady states' pull on the intercepts."""
        coefficients[..., 0] -= coefficients @ self.system.at_rest @ self.system.pull.T
        return coefficients

    def _of_equations(self, coefficients: Array) -> Array:
        """Errors of params from those of the equations (n, m, columns)."""
        form, regression = self.spec.form, self.regression
        stacks = np.zeros((len(coefficients), *form.offset.shape))
        blocks = form.split(stacks)
        blocks.ar[:], terms = self.system.natural(coefficients)
        blocks.ma[:] = (coefficients[..., -1:] * np.eye(form.m))[:, None]
        terms[..., : regression.constant] -= (terms[..., regression.k :] @ regression.origin)[
            ..., None
        ]
        of_noise = np.zeros((len(stacks), self.spec.noise.size))
        return np.hstack([form.pull_back(stacks), regression.pack(terms), of_noise])[:, : self.size]

    @cached_property
    def _law_roots(self) -> Array:
        """A root of each law's covariance, whose first column alone moves its average variance."""
        system, laws = self.system, self.system.laws

        def average(points: Array) -> Array:
            scales = volatility.as_scales(points)
            h = volatility.squared_scales(system.shocks, scales)
            return np.log(h.mean(axis=1, where=system.seen) / (1 - 2 / scales[3]))

        roots = np.linalg.cholesky(laws.cov)
        pull = [
            average(laws.points + 1e-5 * axis) - average(laws.points)
            for axis in roots.transpose(2, 0, 1)
        ]
        turn, first = np.linalg.qr(np.transpose(pull)[..., None], mode="complete")
        return roots @ turn * np.sign(first[:, :1])

    def _of_shocks(self, normal: Array) -> Array:
        """Errors of params from normal numbers (n, m, m + the laws' coordinates).

        The correlations have Wishart errors, and those of its variances drive each law's.
        """
        system, form, m = self.system, self.spec.form, self.spec.form.m
        correlation, points, seen = system.correlation, system.laws.points, system.seen * 1.0
        root = square_root(correlation)
        wishart = root @ symmetric(normal[..., :m]) @ root * 2**0.5
        own = np.einsum("nii->ni", wishart)
        moved = wishart - correlation * (own[:, :, None] + own[:, None]) / 2
        moved /= np.sqrt(np.maximum(seen @ seen.T, 1))
        drivers = np.concatenate([own[..., None] / 2**0.5, normal[..., m + 1 :]], axis=2)
        errors = np.einsum("ijk,nik->nij", self._law_roots, drivers)
        moved += correlation * (errors[:, :, None, 0] + errors[:, None, :, 0])

        chol = np.linalg.cholesky(correlation)
        whitener, stacks = np.linalg.inv(chol), np.zeros((len(normal), *form.offset.shape))
        lower = whitener @ moved @ whitener.T * (np.tri(m) - np.eye(m) / 2)
        form.split(stacks).chol[:] = (system.scale * np.exp(points[:, 0]))[:, None] * chol @ lower
        found = np.zeros((len(normal), self.spec.size))
        found[:, : form.size] = form.pull_back(stacks)
        if count := len(self.spec.noise.parameters):
            high, low = (
                volatility.as_scales(points + step * errors)[[3, 1, 2]] for step in (1e-5, -1e-5)
            )
            changes = (high - low)[:count].swapaxes(0, 1) / 2e-5
            found[:, self.spec.of_regression.stop :] = changes.reshape(len(normal), -1)
        return found[:, : self.size]

    @property
    def _shock_inputs(self) -> tuple[int, int]:
        m, coordinates = self.system.laws.points.shape
        return m, m + coordinates

    def _shock_axes(self) -> Array:
        """Rows whose products are the covariance that `_of_shocks` gives."""
        return self._of_shocks(
            np.eye(math.prod(self._shock_inputs)).reshape(-1, *self._shock_inputs)
        )

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """(count, params)."""
        system, (m, rows) = self.system, self.system.seen.shape
        e = np.tensordot(square_root(system.correlation), rng.standard_normal((m, count, rows)), 1)
        found = np.empty((count, *system.coefficients.shape))
        for i, part in enumerate(self._parts):
            normal = rng.standard_normal((count, len(part.along) + 1))
            pushes = e[i] @ self._weighted(i).T + normal[:, 1:] * part.prior_root
            found[:, i] = pushes @ part.response.T + normal[:, :1] * part.along
        found = self._pulled(found)
        found[..., 0] += rng.standard_normal((count, m)) @ square_root(system.intercept_cov).T
        return self._of_equations(found) + self._of_shocks(
            rng.standard_normal((count, *self._shock_inputs))
        )

    @staticmethod
    def _own_covariance(part: Part) -> Array:
        """What an equation's prior and its MA coefficient add."""
        of_prior = part.response * part.prior_root
        return of_prior @ of_prior.T + np.outer(part.along, part.along)

    def covariance(self, kind: str, lags: int) -> Array:
        """See `sandwich.Source`."""
        system, n = self.system, self.spec.size
        affordable(
            "The covariance of all parameters", 8 * n * n, "Use stderr, or bands='posterior'."
        )
        m, columns = system.coefficients.shape
        of_data = np.vstack([one.response @ self._weighted(i) for i, one in enumerate(self._parts)])
        cov = of_data @ of_data.T * np.kron(system.correlation, np.ones((columns, columns)))
        cov += scipy.linalg.block_diag(*map(self._own_covariance, self._parts))
        if system.pull.any():
            for _ in range(2):
                cov = self._pulled(cov.reshape(-1, m, columns)).reshape(cov.shape).T
        cov[::columns, ::columns] += system.intercept_cov
        for _ in range(2):
            cov = self._of_equations(cov.reshape(-1, m, columns)).T
        axes = self._shock_axes()
        return symmetric(cov) + axes.T @ axes

    @cached_property
    def stderr(self) -> Array:
        """The roots of the covariance's diagonal."""
        form, regression, system = self.spec.form, self.regression, self.system
        m, p, k = form.m, form.p, system.k
        variances, terms = np.zeros(form.offset.shape), np.zeros((m, k))
        blocks = form.split(variances)
        # The constant in natural units, as a sum of the coefficients in standard ones.
        origin = np.append(np.zeros(regression.k), regression.origin)
        of_x = (np.eye(1, k)[0] - system.x_centre - origin) / system.x_scale
        constant = np.concatenate([of_x, -np.tile(system.centre / system.scale, p), [0]])
        sums = []
        for i, scale in enumerate(system.scale):
            part = self._part(i)
            factor = np.column_stack(
                [part.response @ self._weighted(i), part.response * part.prior_root, part.along]
            )
            own = np.einsum("ij,ij->i", factor, factor)
            blocks.ar[:, i] = own[k:-1].reshape(p, m) * (scale / system.scale) ** 2
            blocks.ma[:, i, i] = own[-1]
            terms[i] = own[:k] * (scale / system.x_scale) ** 2
            sums.append([constant @ factor, system.at_rest @ factor])
        if regression.constant:
            terms[:, 0] = self._intercept_variances(*np.swapaxes(sums, 0, 1)) * system.scale**2
        found = np.concatenate(
            [form.pull_back(variances), regression.pack(terms), np.zeros(self.spec.noise.size)]
        )
        return np.sqrt(found[: self.size] + self._shock_variances())

    def _intercept_variances(self, constants: Array, at_rest: Array) -> Array:
        """Those of constants - pull @ at_rest, and the intercepts' own.

        Each has a row of loadings for each equation: first on the e, then on its own errors.
        """
        system, rows = self.system, self.system.seen.shape[1]

        def cov(a: Array, b: Array) -> Array:
            of_data = a[:, :rows] @ b[:, :rows].T * system.correlation
            return of_data + np.diag((a[:, rows:] * b[:, rows:]).sum(axis=1))

        pulled = (system.pull @ cov(at_rest, at_rest) - 2 * cov(constants, at_rest)) @ system.pull.T
        return np.maximum((cov(constants, constants) + pulled + system.intercept_cov).diagonal(), 0)

    def _shock_variances(self) -> Array:
        if self.spec.form.m <= _MOST_EXACT:
            return (self._shock_axes() ** 2).sum(axis=0)
        rng = np.random.default_rng(0)
        batches = (rng.standard_normal((50, *self._shock_inputs)) for _ in range(_DRAWS // 50))
        return np.sum([(self._of_shocks(one) ** 2).sum(axis=0) for one in batches], axis=0) / _DRAWS
