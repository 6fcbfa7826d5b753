"""A matrix that is quadratic in the parameters, tabulated once for fast repeated evaluation."""

from collections.abc import Callable

import numpy as np

from varma._types import Array
from varma.model.parametrisation import Parametrisation


class QuadraticMatrix:
    """A matrix function J(theta) of the AR coefficients, expanded around the point `at`.

    `function` maps rows of theta to matrices. It must be linear but for products with beta or the
    seasonal AR factor, as in alpha beta'. Differences with a step of 1 are then exact.
    """

    def __init__(
        self, function: Callable[[Array], Array], form: Parametrisation, at: Array
    ) -> None:
        self._at, self._constant = at, function(at[None])[0]
        axes = np.eye(len(at))
        self._factors = np.flatnonzero(form.moves(*{"beta", "sar"} & set(form.layout)))

        def jacobian(point: Array) -> Array:
            values = function(np.vstack([point, point + axes]))
            return (values[1:] - values[0]).reshape(len(at), self._constant.size)

        self._jacobian = jacobian(at)
        products = np.array([jacobian(at + axes[i]) - self._jacobian for i in self._factors])
        self._products = products.reshape(len(self._factors), self._jacobian.size)

    def __call__(self, theta: Array) -> Array:
        """Return J at a vector that begins with theta, and remember the point for `pull_back`."""
        self._step, self._local = theta[: len(self._at)] - self._at, self._jacobian
        if len(self._factors):
            change = self._step[self._factors] @ self._products
            self._local = self._jacobian + change.reshape(self._jacobian.shape)
        return self._constant + (self._step @ self._local).reshape(self._constant.shape)

    def pull_back(self, d_matrix: Array) -> Array:
        """Convert a gradient in J to the gradient in theta, at the point of the last call."""
        flat = d_matrix.ravel()
        gradient = self._local @ flat
        if len(self._factors):
            gradient[self._factors] += self._products @ np.outer(self._step, flat).ravel()
        return gradient
