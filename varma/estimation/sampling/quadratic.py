"""A matrix that is a polynomial in a form's parameters, tabulated for thousands of evaluations."""

from collections.abc import Callable

import numpy as np

from varma._types import Array
from varma.models.parametrisation.affine import Parametrisation


class Quadratic:
    """J(theta) for a function of the AR part. Its only products are those of a form's two factors.

    The function takes rows of theta. Differences of any length are exact for it.
    """

    def __init__(
        self, function: Callable[[Array], Array], form: Parametrisation, at: Array
    ) -> None:
        self._at, self._constant = at, function(at[None])[0]
        axes = np.eye(len(at))
        self._factors = np.flatnonzero(form.moves(*{"beta", "sar"} & set(form.layout)))

        def slopes(point: Array) -> Array:
            values = function(np.vstack([point, point + axes]))
            return (values[1:] - values[0]).reshape(len(at), self._constant.size)

        self._slopes = slopes(at)
        products = np.array([slopes(at + axes[i]) - self._slopes for i in self._factors])
        self._products = products.reshape(len(self._factors), self._slopes.size)

    def __call__(self, theta: Array) -> Array:
        """J at a vector that begins with theta. It remembers that for `pull_back`."""
        self._step, self._local = theta[: len(self._at)] - self._at, self._slopes
        if len(self._factors):
            change = self._step[self._factors] @ self._products
            self._local = self._slopes + change.reshape(self._slopes.shape)
        return self._constant + (self._step @ self._local).reshape(self._constant.shape)

    def pull_back(self, slopes: Array) -> Array:
        """The gradient in theta, from that in J."""
        flat = slopes.ravel()
        gradient = self._local @ flat
        if len(self._factors):
            gradient[self._factors] += self._products @ np.outer(self._step, flat).ravel()
        return gradient
