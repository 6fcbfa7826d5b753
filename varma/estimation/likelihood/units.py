"""Convert parameters to and from standard units, in which optimisation is well conditioned."""

from dataclasses import replace

import numpy as np

from varma._types import Array, Indices
from varma.estimation.regression.least_squares import static_coefficients
from varma.model.specification import Regression, Specification, in_equation, in_mean


class UnitConversion:
    """The map to units in which series are centred and scaled, and regressors are orthonormal.

    `natural` is the user's specification, and `spec` the standardised one. If the likelihood
    conditions on first rows, deterministic terms move from the mean into the equation, because an
    intercept passes smoothly through a unit root and a mean does not. With `linear` they stay, and
    `pack` is affine except in the error distribution's parameters.
    """

    def __init__(self, spec: Specification, y: Array, x: Array, linear: bool = False) -> None:
        self.natural, regression = spec, spec.regression
        k, free = regression.k, np.isnan(regression.pattern)
        self.centre, rough = np.zeros(free.shape), spec.observation.approximate(y)
        if spec.form.rank is None:
            self.centre[:, :k] = static_coefficients(rough, x[:, :k], regression.pattern[:, :k])
            residuals = rough.T - self.centre @ x.T
            seen = residuals == residuals
            self.scale = np.sqrt((residuals**2).sum(axis=1, where=seen) / seen.sum(axis=1))
        else:  # integrated series have no mean or variance, so scale by their differences
            self.scale = np.array([np.diff(series[~np.isnan(series)]).std() for series in rough.T])

        can_move = spec.presample.given and spec.form.rank is None and not linear
        n_terms = len(regression.shift)
        self._n_moved = n_terms if can_move and free[:, :n_terms].all() else 0
        x, free, known = map(self._rolled, (x, free, regression.pattern - self.centre))
        # The natural regressors are the standard ones times this. A coefficient that is fixed stays
        # so only if its regressor mixes with no other.
        sizes = np.sqrt((x**2).sum(axis=0) / len(x))
        self._mixing, self._unmixing = np.diag(sizes), np.diag(1 / sizes)
        is_input = np.arange(x.shape[1]) >= k - self._n_moved
        for group in (free.all(axis=0) & ~is_input, free.all(axis=0) & is_input):
            if group.sum() > 1:
                triangle = np.linalg.qr(x[:, group], mode="r")
                self._mixing[np.ix_(group, group)] = triangle / np.sqrt(len(x))
                self._unmixing = np.linalg.inv(self._mixing)
        pattern = known * np.diagonal(self._mixing) / self.scale[:, None]

        form, self._factors = spec.form.in_units(self.scale)
        origin = np.zeros(len(sizes) - k + self._n_moved)
        self.spec = replace(
            spec,
            form=form,
            regression=Regression(pattern, origin, regression.shift[:0, :0], regression.trend),
            observation=spec.observation.homogeneous(),
            prior=spec.prior and spec.prior.in_units(spec.form, self.scale),
            penalty=spec.penalty and spec.penalty.in_units(self.scale),
        )

    def regressors(self, x: Array) -> Array:
        """Return the regressors x in standard units."""
        return np.ascontiguousarray(self._rolled(x) @ self._unmixing)

    def pack(self, theta: Array, coefs: Array) -> Array:
        """Return the standardised parameter vector for theta and coefs in the user's units."""
        coefs = coefs - self.centre
        if n := self._n_moved:
            blocks = self.natural.form.blocks(theta)
            coefs[:, :n] = in_equation(blocks, self.natural.regression.shift, coefs[:, :n])
        standard = self._rolled(coefs) @ self._mixing.T / self.scale[:, None]
        n, noise = self.spec.form.size, self.spec.noise
        parts = [theta[:n] * self._factors, self.spec.regression.pack(standard)]
        if noise.size:
            parts.append(noise.unbounded(theta[n:] if len(theta) > n else noise.start))
        return np.concatenate(parts)

    def unpack(self, params: Array) -> tuple[Array, Array]:
        """Return theta and coefs in the user's units, for one standardised vector or several."""
        theta = params[..., : self.spec.form.size] / self._factors
        if self.spec.noise.size:
            of_noise = self.spec.noise.bounded(params[..., self.spec.of_regression.stop :])
            theta = np.concatenate([theta, of_noise], axis=-1)
        standard = self.spec.regression.fill(params[..., self.spec.of_regression])
        coefs = standard * self.scale[:, None] @ self._unmixing.T
        if n := self._n_moved:
            coefs, blocks = np.roll(coefs, n, axis=-1), self.natural.form.blocks(theta)
            coefs[..., :n] = in_mean(blocks, self.natural.regression.shift, coefs[..., :n])
        return theta, self.natural.completed(theta, coefs + self.centre)

    @property
    def slopes(self) -> tuple[Array, Array]:
        """The Jacobian of a linear `pack`: its diagonal for theta, and its block for coefs."""
        free = self.natural.regression.free
        return self._factors, np.kron(self._mixing, np.diag(1 / self.scale))[free][:, free]

    @property
    def in_mean(self) -> Indices:
        """The indices of the standardised parameters of deterministic terms in the mean."""
        spec = self.natural
        terms = 0 if self._n_moved else len(spec.regression.shift)
        return spec.form.size + np.arange(spec.regression.free[: terms * spec.form.m].sum())

    def _rolled(self, columns: np.ndarray) -> np.ndarray:
        """Put the columns of the terms that move into the equation last, after the inputs."""
        return np.roll(columns, -self._n_moved, axis=1) if self._n_moved else columns
