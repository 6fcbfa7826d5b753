"""A likelihood in standard units, where optimisers and finite differences are at ease."""

import copy
from dataclasses import replace

import numpy as np

from varma._errors import ModelError, NotStationaryError
from varma._types import Array, Mask
from varma.estimation.optimise import schedule
from varma.estimation.regression import long_var
from varma.estimation.regression.least_squares import static_coefficients
from varma.models.parametrisation import admissible
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.likelihood import REACHES, Loglik, Reach
from varma.models.parts.noise import complete_rows
from varma.models.parts.observation import Observation
from varma.models.parts.regression import Regression, in_equation, in_mean
from varma.models.parts.specification import Specification
from varma.models.polynomials import ON_CIRCLE


class Standardised:
    """Each series is cleared of its least-squares mean and scaled; regressors are orthonormal.

    `spec`, `y` and `x` are in those units. Given the first rows, the deterministic terms move into
    the equation, behind the inputs: an intercept passes smoothly through a unit root, and a mean
    does not.
    """

    def __init__(self, spec: Specification, y: Array, x: Array, reach: Reach = REACHES[0]) -> None:
        self.natural, self._reach = spec, reach
        regression, presample = spec.regression, spec.presample
        k, free = regression.k, np.isnan(regression.pattern)
        self.centre, rough = np.zeros(free.shape), spec.observation.approximate(y)
        if spec.form.rank is None:
            self.centre[:, :k] = static_coefficients(rough, x[:, :k], regression.pattern[:, :k])
            self.scale = np.sqrt(np.nanmean((rough - x @ self.centre.T) ** 2, axis=0))
        else:  # levels have no mean, and no spread but that of their changes
            self.scale = np.array([np.diff(one[~np.isnan(one)]).std() for one in rough.T])
        self._offset = spec.observation.observed(x @ self.centre.T)

        can_move = (
            presample.given and spec.form.rank is None and free[:, : len(regression.shift)].all()
        )
        self._moved = len(regression.shift) if can_move else 0
        x, free, known = (
            self._rolled(part) for part in (x, free, regression.pattern - self.centre)
        )
        # The natural regressors are the standard ones times this. A coefficient that is fixed stays
        # so only if its regressor mixes with no other.
        self._mixing = np.diag(np.sqrt((x**2).mean(axis=0)))
        is_input = np.arange(x.shape[1]) >= k - self._moved
        for group in (free.all(axis=0) & ~is_input, free.all(axis=0) & is_input):
            if group.sum() > 1:
                triangle = np.linalg.qr(x[:, group], mode="r")
                self._mixing[np.ix_(group, group)] = triangle / np.sqrt(len(x))
        self._unmixing = np.linalg.inv(self._mixing)
        self.x = np.ascontiguousarray(x @ self._unmixing)
        pattern = known * np.diagonal(self._mixing) / self.scale[:, None]

        self.form, self._factors = spec.form.in_units(self.scale)
        standard = Regression(
            pattern, np.zeros(is_input.sum()), regression.shift[:0, :0], regression.trend
        )
        observation = spec.observation.homogeneous()
        prior = spec.prior and spec.prior.in_units(spec.form, self.scale)
        self.spec = replace(
            spec, form=self.form, regression=standard, observation=observation, prior=prior
        )
        self.counted: Mask | None = None
        self._filtered = _beyond_invertible(self.form, presample.is_exact)
        self.set_data((y - self._offset) / self.scale)
        counted = (~np.isnan(y) & ~spec.given_values(y)).sum(axis=0)
        if self.counted is not None:
            counted = np.full(len(counted), self.counted.sum())
        self.size = spec.size
        self.n_values = int(counted.sum())
        # The natural log-likelihood less the standard one.
        self.jacobian = -float(counted @ np.log(self.scale))

    @property
    def has_few_gaps(self) -> bool:
        """Whether filling them would hardly move the maxima."""
        return (
            0 < np.isnan(self.y).sum() <= min(schedule.FEW_GAPS * self.y.size, schedule.MOST_GAPS)
        )

    def filled(self) -> "Standardised":
        """A problem like this one, with complete data that the fast kernels take."""
        other = copy.copy(self)
        other.spec = replace(self.spec, observation=Observation())
        other.set_data(self._filled(self.y))
        return other

    def rounded(self) -> "Standardised":
        """The same problem, with the data rounded to a power of 2 near 1/2000 of their noise."""
        w = long_var.bridged(self.rough)
        pairs = np.hstack([w[:-1], w[1:]])
        products = pairs.T @ pairs / len(pairs) + 1e-14 * np.eye(2 * self.form.m)
        noise = abs(np.linalg.eigvalsh(products)[0]) ** 0.5
        grid = 2.0 ** (np.floor(np.log2(noise + 1e-300)) - 11)
        if grid <= 1e-11:
            return self
        return self._with_data(np.round(self.y / grid) * grid + 0.0)

    def resampled(self, y: Array) -> "Standardised":
        """The problem, in these same units, of other series with the same gaps and regressors."""
        return self._with_data((y - self._offset) / self.scale)

    def _with_data(self, y: Array) -> "Standardised":
        other = copy.copy(self)
        other.set_data(y)
        return other

    def set_data(self, y: Array) -> None:
        """Take these series, which are in standard units. Under t shocks, gaps are filled."""
        spec = self.spec
        if not spec.noise.is_normal and (self.counted is None or np.isnan(y).any()):
            self.counted = complete_rows(y, spec.presample.skip)
            y = self._filled(y) if np.isnan(y).any() else y
        if not spec.noise.is_normal:
            spec = replace(spec, observation=Observation())
        self.y = np.ascontiguousarray(y)
        self.loglik = Loglik(spec, self.y, self.x, self._filtered, self._reach, self.counted)
        self._strict = Loglik(spec, self.y, self.x, self._filtered, None, self.counted)

    def _filled(self, y: Array) -> Array:
        w = self.spec.observation.approximate(y)
        path = self.x @ static_coefficients(w, self.x).T
        return long_var.filled(w - path) + path

    @property
    def rough(self) -> Array:
        """The modelled series, for starts."""
        return self.loglik.spec.observation.approximate(self.y)

    def likelihood(self, params: Array) -> float:
        """`value` without the prior."""
        plain = Loglik(
            replace(self.loglik.spec, prior=None),
            self.y,
            self.x,
            self._filtered,
            None,
            self.counted,
        )
        return plain.value(params) + self.jacobian

    def value(self, params: Array) -> float:
        """The log-likelihood in natural units, plus any log prior."""
        try:
            return self._strict.value(params) + self.jacobian
        except ModelError:  # at the very edge, the Kalman filter may decline what a climb accepted
            return self.loglik.value(params) + self.jacobian

    def cost(self, kalman: bool = False) -> float:
        """See `schedule.cost`."""
        form, kalman = self.form, kalman or self.loglik.filtered
        cost = schedule.cost(len(self.y), form.m, form.p, form.q, self.size, kalman)
        cost *= 1 if self.spec.noise.is_normal else schedule.STUDENT
        return 2 * cost + schedule.GENERAL_FILTER if kalman and self.loglik.is_general else cost

    def pack(self, theta: Array, beta: Array) -> Array:
        """Standard parameters from natural ones."""
        beta = beta - self.centre
        if n := self._moved:
            blocks = self.natural.form.blocks(theta)
            beta[:, :n] = in_equation(blocks, self.natural.regression.shift, beta[:, :n])
        standard = self._rolled(beta) @ self._mixing.T / self.scale[:, None]
        n, noise = self.form.size, self.spec.noise
        of_noise: Array | list[float] = (
            noise.unbounded(theta[n:] if len(theta) > n else noise.start) if noise.names else []
        )
        return np.concatenate(
            [theta[:n] * self._factors, self.spec.regression.pack(standard), of_noise]
        )

    def unpack(self, params: Array) -> tuple[Array, Array]:
        """The inverse of `pack`, for one point or for several."""
        theta = params[..., : self.form.size] / self._factors
        if self.spec.noise.names:
            of_noise = self.spec.noise.bounded(params[..., self.spec.of_regression.stop :])
            theta = np.concatenate([theta, of_noise], axis=-1)
        standard = self.spec.regression.fill(params[..., self.spec.of_regression])
        beta = standard * self.scale[:, None] @ self._unmixing.T
        if n := self._moved:
            beta, blocks = np.roll(beta, n, axis=-1), self.natural.form.blocks(theta)
            beta[..., :n] = in_mean(blocks, self.natural.regression.shift, beta[..., :n])
        return theta, self.natural.completed(theta, beta + self.centre)

    def _rolled(self, columns: np.ndarray) -> np.ndarray:
        return np.roll(columns, -self._moved, axis=1) if self._moved else columns


def _beyond_invertible(form: Parametrisation, is_exact: bool) -> bool:
    """Do fixed values hold a zero inside the unit circle? Refuses any that leave no model."""
    if form.rank is not None or not form.offset[1:-1].any():
        return False
    poles, zeros = form.radii(admissible.anchor(form, poles=is_exact))
    if is_exact and poles >= 1 - ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary model in this template: its fixed values put an AR root on or "
            "inside the unit circle. Difference the data, or use rank= or method='conditional'."
        )
    if not is_exact and zeros > 1 + 1e-6:
        raise ModelError(
            "The template's fixed values put an MA root inside the unit circle, so the "
            "conditional likelihood explodes. Change or free them, or use method='exact'."
        )
    return zeros > 1 + 1e-6
