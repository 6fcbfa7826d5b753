"""Simulate a stationary VARMA model."""

import numpy as np

from varma import _polynomials as polynomials
from varma._checks import floats
from varma._errors import DataError
from varma._kernels import recursion
from varma._linalg import square_root
from varma._types import Array, Numbers
from varma.models import clustered, moments
from varma.models.reduced import Reduced


class Simulator:
    """A generator of sample paths of a stationary model.

    The presample's contribution to the first rows is drawn from its stationary distribution, so no
    burn-in is needed.
    """

    def __init__(self, model: Reduced, mean: Array) -> None:
        ar, ma, chol = model.ar, model.ma, model.chol
        self.ar, self.ma, self.mean = ar, ma, mean
        # root' root is the covariance of the presample's contribution. If the AR roots cluster,
        # that covariance is inaccurate, so its square root is computed directly.
        if clustered.growth(model) > clustered.CLUSTERED:
            root = clustered.presample_root(model)
            self.root = polynomials.padded(root.T, len(root))
        else:
            self.root = square_root(moments.presample_cov(*model)).T
        lags = np.concatenate([ar[::-1], ma[::-1] @ chol, chol[None]])
        self.coef = np.ascontiguousarray(np.vstack(list(lags.transpose(0, 2, 1))))

    def draw(self, rng: np.random.Generator, paths: int, n: int, noise: Array | None) -> Array:
        """Return a (paths, n, m) array of samples, driven by `noise` or else by normal errors."""
        m, p = len(self.mean), len(self.ar)
        state = rng.standard_normal((paths, len(self.root))).dot(self.root)
        if noise is not None:
            return (
                polynomials.filter_rows(self.ar, self.ma, noise, state.reshape(paths, -1, m))
                + self.mean
            )
        y = rng.standard_normal((paths, n, m))
        work = np.empty((p + len(self.ma) + 2 * recursion.CHUNK_ROWS) * m)
        status = recursion.simulate(self.coef, p, self.mean, state, y, work)
        assert not status
        return y


def as_noise(noise: Numbers, n: int, m: int, paths: int | None) -> tuple[Array, int | None]:
    """Check the user's errors, and return them as (paths, n, m) with the number of paths.

    That number is None if neither `paths` nor the shape of `noise` asks for an axis of paths.
    """
    errors = floats("noise", noise, error=DataError)
    if paths is None and errors.ndim == 3:
        paths = len(errors)
    expected_shape = (n, m) if paths is None else (paths, n, m)
    if errors.shape != expected_shape and not (m == 1 and errors.shape == expected_shape[:-1]):
        raise DataError(f"noise has the shape {errors.shape}, but must be {expected_shape}.")
    return errors.reshape(1 if paths is None else paths, n, m), paths
