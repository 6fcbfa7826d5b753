"""Simulation of a stationary reduced form."""

from typing import Any

import numpy as np

from varma._checks import floats
from varma._errors import DataError
from varma._types import Array
from varma.models import moments
from varma.models import polynomials as poly
from varma.models.linalg import square_root


class Simulator:
    """Draws the presample's effect from its stationary distribution, so no burn-in is needed."""

    def __init__(self, phi: Array, theta: Array, chol: Array, mean: Array) -> None:
        self.phi, self.theta, self.chol, self.mean = phi, theta, chol, mean
        self.root = square_root(moments.presample_cov(phi, theta, chol @ chol.T))

    def draw(self, rng: np.random.Generator, paths: int, n: int, noise: Array | None) -> Array:
        """(paths, n, m), with Gaussian noise unless it is given."""
        m = len(self.mean)
        state = (rng.standard_normal((paths, len(self.root))) @ self.root.T).reshape(paths, -1, m)
        if noise is None:
            noise = rng.standard_normal((paths, n, m)) @ self.chol.T
        return poly.filter_rows(self.phi, self.theta, noise, state) + self.mean


def as_noise(noise: Any, n: int, m: int, paths: int | None) -> tuple[Array, int | None]:
    """The user's noise as (paths, n, m), and the number of paths if there is such an axis."""
    given = floats("noise", noise, error=DataError)
    if paths is None and given.ndim == 3:
        paths = len(given)
    wanted = (n, m) if paths is None else (paths, n, m)
    if given.shape != wanted and not (m == 1 and given.shape == wanted[:-1]):
        raise DataError(f"noise has the shape {given.shape}, but must be {wanted}.")
    return given.reshape(1 if paths is None else paths, n, m), paths
