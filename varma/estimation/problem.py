"""A likelihood in standard units, where optimisers and finite differences are at ease."""

import copy

import numpy as np

from varma._errors import ModelError, NotStationaryError
from varma._types import Array
from varma.estimation import pilot
from varma.estimation.estimate import Data, Estimate
from varma.estimation.regression import static_coefficients
from varma.models import admissible, deterministic
from varma.models.affine import Affine
from varma.models.loglik import REACHES, Loglik, Reach
from varma.models.polynomials import ON_CIRCLE
from varma.models.template import Template


class Problem:
    """Each series is cleared of its least-squares mean and scaled; regressors are orthonormal.

    Its parameters are (theta, beta, push) in those units. Given the first rows, the deterministic
    terms move into the equation: an intercept passes smoothly through a unit root, and a mean does
    not.
    """

    def __init__(
        self,
        template: Template,
        data: Data,
        method: str,
        skip: int,
        reach: Reach = REACHES[0],
        given: int = 0,
    ) -> None:
        rows, self.m = data.y.shape
        self.template, self._given = template, given
        in_mean = data.x.shape[1] - data.inputs
        self.centre = np.zeros((self.m, data.x.shape[1]))
        self.centre[:, :in_mean] = static_coefficients(data.y, data.x[:, :in_mean])
        w = data.y - data.x @ self.centre.T
        seen = ~np.isnan(w)
        self.scale = np.sqrt((np.where(seen, w, 0) ** 2).sum(axis=0) / seen.sum(axis=0))

        self._shift = data.shift if given else np.zeros((0, 0))
        moved = len(self._shift)
        self.k, self.inputs = in_mean - moved, data.inputs + moved
        x, inputs = np.split(np.roll(data.x, -moved, axis=1), [self.k], axis=1)

        # The natural regressors are the standard ones times this triangle.
        self.triangle = np.zeros((data.x.shape[1],) * 2)
        parts = []
        for block, part in ((slice(self.k), x), (slice(self.k, None), inputs)):
            basis, triangle = np.linalg.qr(part) if part.size else (part, np.zeros((0, 0)))
            parts.append(basis * np.sqrt(rows))
            self.triangle[block, block] = triangle / np.sqrt(rows)

        self.form, self.factors = template._form.in_units(self.scale)
        self.x = np.ascontiguousarray(np.hstack(parts))
        self._method, self._skip, self._reach = method, skip, reach
        self._filtered = _beyond_invertible(self.form, method)
        self._set_data(w / self.scale)
        self.size = self.form.size + self.centre.size
        self.n_values = int(seen[skip:].sum())
        # The natural log-likelihood less the standard one.
        self.jacobian = -float(seen[skip:].sum(axis=0) @ np.log(self.scale))

    @classmethod
    def of(cls, estimate: Estimate, data: Data) -> "Problem":
        """The problem that a likelihood estimate solved."""
        skip = 0 if estimate.method == "exact" else int(estimate.counted.argmax())
        return cls(estimate.template, data, estimate.method, skip, given=estimate.given)

    def rounded(self) -> "Problem":
        """The same problem, with the data rounded to a power of 2 near 1/2000 of their noise."""
        w = pilot.bridged(self.y)
        pairs = np.hstack([w[:-1], w[1:]])
        products = pairs.T @ pairs / len(pairs) + 1e-14 * np.eye(2 * self.m)
        noise = abs(np.linalg.eigvalsh(products)[0]) ** 0.5
        grid = 2.0 ** (np.floor(np.log2(noise + 1e-300)) - 11)
        if grid <= 1e-11:
            return self
        return self._with_data(np.round(self.y / grid) * grid + 0.0)

    def resampled(self, data: Data) -> "Problem":
        """The problem, in these same units, of other series with the same gaps and regressors."""
        return self._with_data((data.y - data.x @ self.centre.T) / self.scale)

    def _with_data(self, y: Array) -> "Problem":
        other = copy.copy(self)
        other._set_data(y)
        return other

    def _set_data(self, y: Array) -> None:
        self.y = np.ascontiguousarray(y)
        arguments = self.form, self.y, self._method, self._skip, self.x, self.inputs, self._filtered
        self.loglik = Loglik(*arguments, self._reach, self._given)
        self._strict = Loglik(*arguments, given=self._given)

    def value(self, params: Array) -> float:
        """The log-likelihood in natural units."""
        try:
            return self._strict.value(params) + self.jacobian
        except ModelError:  # at the very edge, the Kalman filter may decline what a climb accepted
            return self.loglik.value(params) + self.jacobian

    def cost(self, kalman: bool = False) -> float:
        """Roughly the microseconds of one value and gradient, for budgets that need no clock."""
        rows, m, form = len(self.y), self.m, self.form
        if kalman or self.loglik.filtered:
            states = m * max(form.p, form.q + 1)
            return rows * (0.6 + states**2 / 50 + states**3 / 4000)
        passes = rows * m * (m + 2) * (form.p + 2 * form.q + 1) / 6000
        return 4 + passes + (m * max(form.p, form.q)) ** 3 / 100 + self.size**2 / 1000

    def pack(self, theta: Array, beta: Array) -> Array:
        """Standard parameters from natural ones; beta (m, k + inputs)."""
        beta, moved = beta - self.centre, len(self._shift)
        if moved:
            beta[:, :moved] = deterministic.in_equation(*self._ar_side(theta), beta[:, :moved])
        standard = np.roll(beta, -moved, axis=1) @ self.triangle.T / self.scale[:, None]
        return np.concatenate([theta * self.factors, self.flatten(standard)])

    def flatten(self, beta: Array) -> Array:
        """The kernels' order: the mean's coefficients by rows, then the inputs'."""
        return np.concatenate([beta[:, : self.k].ravel(), beta[:, self.k :].ravel()])

    def unpack(self, params: Array) -> tuple[Array, Array]:
        """The inverse of `pack`."""
        n = self.form.size
        split = n + self.m * self.k
        mean = params[n:split].reshape(self.m, self.k)
        push = params[split:].reshape(self.m, self.inputs)
        beta = np.hstack([mean, push]) * self.scale[:, None] @ np.linalg.inv(self.triangle).T
        theta, moved = params[:n] / self.factors, len(self._shift)
        if moved:
            beta = np.roll(beta, moved, axis=1)
            beta[:, :moved] = deterministic.in_mean(*self._ar_side(theta), beta[:, :moved])
        return theta, beta + self.centre

    def _ar_side(self, theta: Array) -> tuple[Array, Array, Array]:
        stack = self.template._form.fill(theta)
        return stack[0], stack[1 : self.form.p + 1], self._shift


def _beyond_invertible(form: Affine, method: str) -> bool:
    """Do fixed values hold a zero inside the unit circle? Refuses any that leave no model."""
    if not form.offset[1:-1].any():
        return False
    poles, zeros = admissible.radii(form, admissible.anchor(form, poles=method == "exact"))
    if method == "exact" and poles >= 1 - ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary model in this template: its fixed values put a pole on or inside "
            "the unit circle. Difference the data, or use method='conditional'."
        )
    if method != "exact" and zeros > 1 + 1e-6:
        raise ModelError(
            "The template's fixed values put a zero inside the unit circle, so the conditional "
            "likelihood explodes. Change or free them, or use method='exact'."
        )
    return zeros > 1 + 1e-6
