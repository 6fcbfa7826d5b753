"""Simulation of a stationary reduced form."""

from typing import Any

import numpy as np

from varma._checks import floats
from varma._errors import DataError
from varma._kernels import recursion
from varma._types import Array
from varma.models import clustered, moments
from varma.models import polynomials as poly
from varma.models.linalg import square_root
from varma.models.reduced import Reduced


class Simulator:
    """Draws the presample's effect from its stationary distribution, so no burn-in is needed."""

    def __init__(self, model: Reduced, mean: Array) -> None:
        ar, ma, chol = model.ar, model.ma, model.chol
        self.ar, self.ma, self.mean = ar, ma, mean
        if clustered.growth(model) > clustered.CLUSTERED:
            root = clustered.presample_root(model)
            self.root = poly.padded(root.T, len(root))
        else:
            self.root = square_root(moments.presample_cov(*model)).T
        lags = np.concatenate([ar[::-1], ma[::-1] @ chol, chol[None]])
        self.coef = np.ascontiguousarray(np.vstack(list(lags.transpose(0, 2, 1))))

    def draw(self, rng: np.random.Generator, paths: int, n: int, noise: Array | None) -> Array:
        """(paths, n, m), with Gaussian noise unless it is given."""
        m, p = len(self.mean), len(self.ar)
        state = rng.standard_normal((paths, len(self.root))).dot(self.root)
        if noise is not None:
            return (
                poly.filter_rows(self.ar, self.ma, noise, state.reshape(paths, -1, m)) + self.mean
            )
        y = rng.standard_normal((paths, n, m))
        work = np.empty((p + len(self.ma) + 2 * recursion.CHUNK_ROWS) * m)
        status = recursion.simulate(self.coef, p, self.mean, state, y, work)
        assert not status
        return y


def as_noise(noise: Any, n: int, m: int, paths: int | None) -> tuple[Array, int | None]:
    """The user's noise as (paths, n, m), and the number of paths if there is such an axis."""
    given = floats("noise", noise, error=DataError)
    if paths is None and given.ndim == 3:
        paths = len(given)
    wanted = (n, m) if paths is None else (paths, n, m)
    if given.shape != wanted and not (m == 1 and given.shape == wanted[:-1]):
        raise DataError(f"noise has the shape {given.shape}, but must be {wanted}.")
    return given.reshape(1 if paths is None else paths, n, m), paths
