"""One equation's posterior, given the weights of its rows.

For a known MA coefficient, filtering both sides by 1 / (1 + ma L) leaves a conjugate regression.
Its marginal likelihood gives the posterior of that coefficient, and that of the tightness.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from varma._types import Array
from varma.models.polynomials import filter_rows

# The log marginal likelihood is smooth in arcsin(ma), in which the information is constant. So it
# is computed at Chebyshev points of that, and interpolated.
_REACH = np.arcsin(0.99)
_ANGLES = np.cos(np.linspace(np.pi, 0, 11))
NODES = np.sin(_REACH * _ANGLES)
_NONE = 1e-50  # stands for a prior standard deviation of 0


@cache
def _quadrature() -> tuple[Array, Array]:
    """Points with equal steps in their arcsine, and the map to them from the nodes."""
    angles, degree = np.linspace(-1, 1, 2001), len(NODES) - 1
    at_nodes, at_points = (np.polynomial.chebyshev.chebvander(x, degree) for x in (_ANGLES, angles))
    return np.sin(_REACH * angles), at_points @ np.linalg.inv(at_nodes)


def root_posterior(evidence: Array, prior: Callable[[Array], Array]) -> tuple[float, float]:
    """The mean and standard deviation of a coefficient, whose `prior` density need not sum to 1.

    `evidence` has the log marginal likelihoods at `NODES`.
    """
    points, interpolation = _quadrature()
    with np.errstate(divide="ignore"):
        mass = probabilities(
            interpolation @ evidence + np.log(prior(points) * np.sqrt(1 - points**2))
        )
    mean = mass @ points
    return float(mean), float(np.sqrt(mass @ (points - mean) ** 2))


def probabilities(logs: Array) -> Array:
    """From their logs, up to a constant."""
    shares = np.exp(logs - logs.max())
    return shares / shares.sum()


def without_ma(series: Array, ma: float) -> Array:
    """Each row through 1 / (1 + ma L)."""
    lag = np.full((1, 1, 1), -ma)
    return filter_rows(lag, lag[:0], series[..., None])[..., 0] if ma else series


class Conjugate:
    """The regression of the last of some columns on the others, from their weighted products.

    The coefficients have independent normal priors around 0, with these standard deviations in
    units of the error's. The log of that has a flat prior.
    """

    def __init__(self, products: Array, spread: Array, rows: float) -> None:
        self.spread, bordered = np.maximum(spread, _NONE), products.copy()
        bordered.flat[: -1 : len(spread) + 2] += self.spread**-2
        bordered[-1, -1] *= 1 + 1e-13  # so that an exact fit leaves something
        self.factor, failed = dpotrf(bordered.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the posterior's precision is singular")
        pivots = self.factor.diagonal()
        self.evidence = float(-np.log(pivots[:-1] * self.spread).sum() - rows * np.log(pivots[-1]))

    @property
    def misfit(self) -> float:
        """The sum of squared errors, with the prior's."""
        return float(self.factor[-1, -1] ** 2)

    @property
    def mean(self) -> Array:
        """The posterior's."""
        last = np.zeros(len(self.factor))
        last[-1] = self.factor[-1, -1]
        return -dtrtrs(self.factor, last, lower=True, trans=True)[0][:-1]

    @property
    def root(self) -> Array:
        """R' R is the posterior's covariance, if the weighted errors have variance 1."""
        return np.tril(dtrtri(self.factor[:-1, :-1], lower=True)[0])

    @property
    def spent(self) -> float:
        """The effective number of coefficients: the trace of the hat matrix."""
        root = self.root
        return len(root) - float(np.einsum("ij,ij->j", root, root) @ self.spread**-2)
