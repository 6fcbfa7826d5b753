"""The normal approximation to the posterior of a fit that was made equation by equation.

Each equation has its own regression's covariance, with its MA coefficient linearised. Across
equations, the errors are correlated as the shocks are. The tightness and the scales count as known.
"""

from functools import cached_property

import numpy as np

from varma._checks import affordable
from varma._types import Array
from varma.estimation.bayes.equations import Equations
from varma.estimation.bayes.minnesota import FIRST
from varma.estimation.estimate import Estimate
from varma.models.parts.noise.student import CopulaT
from varma.models.polynomials import filter_rows


class EquationsSource:
    """See `sandwich.Source`. It also gives standard errors and draws without the whole matrix."""

    def __init__(self, estimate: Estimate, y: Array, x: Array) -> None:
        self.estimate, self.spec = estimate, estimate.spec
        self.system = system = Equations(estimate.spec, y, x, estimate.options)
        form, self.params = estimate.spec.form, estimate.params
        self.model = form.reduced(estimate.theta)
        self.residuals = (
            estimate.spec.innovations(self.params, y, x).errors[form.p :] / system.scale
        )
        variances = (self.model.scale / system.scale) ** 2
        self.scales = np.array([variances, 0 * variances, 0 * variances, np.inf + variances])
        if isinstance(self.spec.noise, CopulaT) and self.spec.noise.values is not None:
            nu, a, b = self.spec.noise.values
            self.scales = np.array([variances * (nu - 2) / nu, a, b, nu])
        self.rows = system.seen.sum(axis=0).mean() / (1 + 3 / self.scales[3].mean())

    def _covariance(self, i: int) -> Array:
        """Of equation i, in standard units, with its MA coefficient in the first shock's place."""
        system, options, u = self.system, self.estimate.options, self.residuals[:, i]
        ma = float(self.model.ma[0, i, i]) if len(self.model.ma) else 0.0
        x = system.filtered(ma)[0].copy()
        lag = np.full((1, 1, 1), -ma)
        x[-1] = filter_rows(lag, lag[:0], np.append(0, np.nan_to_num(u[:-1]))[:, None])[:, 0]
        spread = system.prior(i, options["chosen_own"][i], options["chosen_cross"][i])
        spread[-1] = min(spread[-1], FIRST)
        # Discounted rows hold less information than they weigh, and so do those of a t law.
        discounts, nu = system.discounts[system.seen[:, i]], self.scales[3, i]
        share = discounts.sum() ** 2 / (discounts @ discounts) / len(discounts) * (1 - 2 / (nu + 3))
        x *= np.sqrt(share * system.weights(i, u, self.scales[:, i])) * spread[:, None]
        return np.linalg.inv(x @ x.T + np.eye(len(x))) * spread * spread[:, None]

    @cached_property
    def _roots(self) -> list[Array]:
        """Symmetric, so that nothing depends on the order of the series."""
        roots = []
        for i in range(self.spec.form.m):
            values, vectors = np.linalg.eigh(self._covariance(i))
            roots.append(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
        return roots

    def _errors(self, coefficients: Array, of_chol: Array) -> Array:
        """Errors of params from those of the equations (n, m, columns) and of chol^-1 d chol."""
        form, regression = self.spec.form, self.spec.regression
        stacks = np.zeros((len(coefficients), *form.offset.shape))
        blocks = form.split(stacks)
        blocks.ar[:], terms = self.system.natural(coefficients)
        blocks.ma[:] = (coefficients[..., -1:] * np.eye(form.m))[:, None]
        blocks.chol[:] = self.model.chol @ of_chol
        terms[..., : regression.constant] -= (terms[..., regression.k :] @ regression.origin)[
            ..., None
        ]
        return np.hstack([form.pull_back(stacks), regression.pack(terms)])

    def _chol_spread(self) -> Array:
        m = self.spec.form.m
        return np.sqrt((np.tri(m) - np.eye(m) / 2) / self.rows)

    def _correlated(self, normal: Array) -> Array:
        """From independent normal numbers (n, m, columns) to errors of the equations."""
        mixed = (self.model.chol / self.model.scale[:, None]) @ normal
        return np.stack([mixed[:, i] @ root for i, root in enumerate(self._roots)], axis=1)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """(count, params)."""
        m, columns = self.spec.form.m, len(self._roots[0])
        of_chol = rng.standard_normal((count, m, m)) * self._chol_spread()
        coefficients = self._correlated(rng.standard_normal((count, m, columns)))
        of_chol[:, range(m), range(m)] = np.expm1(of_chol[:, range(m), range(m)])
        return self._errors(coefficients, of_chol)

    def covariance(self, kind: str, lags: int) -> Array:
        """See `sandwich.Source`."""
        m, n = self.spec.form.m, len(self.params)
        affordable(
            "The covariance of all parameters", 8 * n * n, "Use stderr, or bands='posterior'."
        )
        columns = len(self._roots[0])
        normal = np.eye(m * columns).reshape(-1, m, columns)
        of_chol = np.eye(m * m).reshape(-1, m, m) * self._chol_spread()
        of_lags = self._errors(self._correlated(normal), np.zeros((len(normal), m, m)))
        of_sigma = self._errors(np.zeros((m * m, m, columns)), of_chol)
        return of_lags.T @ of_lags + of_sigma.T @ of_sigma

    @cached_property
    def stderr(self) -> Array:
        """The roots of the covariance's diagonal."""
        form, regression, system = self.spec.form, self.spec.regression, self.system
        m, p, k = form.m, form.p, system.k
        variances, terms = np.zeros(form.offset.shape), np.zeros((m, k))
        blocks = form.split(variances)
        # The constant in natural units, as a sum of the coefficients in standard ones.
        origin = np.append(np.zeros(regression.k), regression.origin)
        constant = np.concatenate(
            [
                (np.eye(1, k)[0] - system.x_centre - origin) / system.x_scale,
                -np.tile(system.centre / system.scale, p),
                [0],
            ]
        )
        for i in range(m):
            cov, scale = self._covariance(i), system.scale[i]
            own = np.diagonal(cov)
            blocks.ar[:, i] = own[k:-1].reshape(p, m) * (scale / system.scale) ** 2
            blocks.ma[:, i, i] = own[-1]
            terms[i] = own[:k] * (scale / system.x_scale) ** 2
            terms[i, : regression.constant] = constant @ cov @ constant * scale**2
        blocks.chol[:] = self.model.chol**2 @ self._chol_spread() ** 2
        return np.sqrt(np.append(form.pull_back(variances), regression.pack(terms)))
