"""One equation's posterior, given the weights of its rows.

For a known MA coefficient, filtering both sides by 1 / (1 + ma L) leaves a conjugate regression.
Its marginal likelihood gives the posterior of that coefficient, and that of the tightness.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from varma._types import Array
from varma.models.polynomials import filter_rows

# A root's posterior is integrated over its arcsine, in which the information is constant.
_REACH = np.arcsin(0.99)
_FIRST = np.linspace(-1, 1, 7)
NODES = np.sin(_REACH * _FIRST)  # where the quadrature over both signs begins
# It has settled when new nodes move less than 2.5% of the probability.
_MOST_REFINEMENTS, _SETTLED = 10, 2 * 0.025
_NONE = 1e-50  # stands for a prior standard deviation of 0


def root_posterior(
    evidence: Callable[[float], float], prior: Callable[[Array], Array], sign: int = 0
) -> tuple[float, float]:
    """The mean and standard deviation of a coefficient, whose `prior` density need not sum to 1.

    `evidence` is its log marginal likelihood, and a `sign` confines it to one side of zero. In a
    long sample the posterior is far narrower than the first nodes are apart. So two more go to
    the flanks of the posterior that a spline through the others gives, until that has settled.
    """
    # Slow to import. Of SciPy's cubic splines, this one has the least overhead for each call.
    from scipy.interpolate import splev, splrep

    angles = np.linspace(-_REACH * (sign <= 0), _REACH * (sign >= 0), 1001)
    points = np.sin(angles)
    log_prior = np.log(prior(points) * np.cos(angles))
    log_prior[[0, -1]] -= np.log(2)  # the trapezoid rule
    known: dict[float, float] = {}
    new = _REACH * (sign * _FIRST[_FIRST >= 0] if sign else _FIRST)
    mass: Array = np.zeros(len(angles))
    for _ in range(_MOST_REFINEMENTS):
        known |= {one: evidence(np.sin(one)) for one in new.tolist() if one not in known}
        spline = splrep(*np.transpose(sorted(known.items())))
        before, mass = mass, probabilities(splev(angles, spline) + log_prior)
        if abs(mass - before).sum() < _SETTLED:
            break
        centre = mass @ angles
        flank = 1.5 * np.sqrt(mass @ (angles - centre) ** 2)
        new = np.clip([centre - flank, centre + flank], angles[0], angles[-1])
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
