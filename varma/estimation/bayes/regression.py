"""The posterior of one equation of the Bayesian VARMA, given the weights of its rows.

For a known MA coefficient, filtering both sides by 1 / (1 + ma L) leaves a regression with a
conjugate prior. Its marginal likelihood gives the posterior of that coefficient, and that of the
prior's tightness.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from varma._polynomials import filter_rows
from varma._types import Array

# An AR(1) or MA(1) coefficient is integrated over its arcsine, in which the Fisher information is
# constant. The bound of 0.99 and the seven first nodes are judgements.
_MAX_ANGLE = np.arcsin(0.99)
_FIRST_NODES = np.linspace(-1, 1, 7)  # as fractions of the largest angle
NODES = np.sin(_MAX_ANGLE * _FIRST_NODES)  # the first coefficients tried, if both signs are allowed
# Also by judgement, refinement ends when it moves less than 2.5% of the probability, which is half
# the sum of the absolute changes.
_MAX_REFINEMENTS, _TOLERANCE = 10, 2 * 0.025
_MIN_PRIOR_SD = 1e-50  # stands for 0, and still has a finite precision


def root_posterior(
    evidence: Callable[[float], float], prior: Callable[[Array], Array], sign: int = 0
) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of a coefficient between -0.99 and 0.99.

    `evidence` is its log marginal likelihood, and `prior` its prior density up to a constant. A
    `sign` of 1 or -1 confines it to that side of zero.

    The marginal likelihood is expensive, so it is evaluated at a few nodes and interpolated by a
    cubic spline. In a long sample the posterior is far narrower than the first nodes are apart. So
    each round adds a node on either side of the posterior mean, until the posterior stops changing.
    """
    # Slow to import. Of SciPy's cubic splines, this one has the least overhead for each call.
    from scipy.interpolate import splev, splrep

    angles = np.linspace(-_MAX_ANGLE * (sign <= 0), _MAX_ANGLE * (sign >= 0), 1001)
    coefficients = np.sin(angles)
    log_prior = np.log(prior(coefficients) * np.cos(angles))
    log_prior[[0, -1]] -= np.log(2)  # the trapezoid rule
    evaluated: dict[float, float] = {}
    new = _MAX_ANGLE * (sign * _FIRST_NODES[_FIRST_NODES >= 0] if sign else _FIRST_NODES)
    mass: Array = np.zeros(len(angles))
    for _ in range(_MAX_REFINEMENTS):
        evaluated |= {
            angle: evidence(np.sin(angle)) for angle in new.tolist() if angle not in evaluated
        }
        spline = splrep(*np.transpose(sorted(evaluated.items())))
        before, mass = mass, probabilities(splev(angles, spline) + log_prior)
        if abs(mass - before).sum() < _TOLERANCE:
            break
        centre = mass @ angles
        offset = 1.5 * np.sqrt(mass @ (angles - centre) ** 2)  # a judgement, in posterior sd
        new = np.clip([centre - offset, centre + offset], angles[0], angles[-1])
    mean = mass @ coefficients
    return float(mean), float(np.sqrt(mass @ (coefficients - mean) ** 2))


def probabilities(logs: Array) -> Array:
    """Return probabilities that sum to 1, from their logs up to a constant."""
    shares = np.exp(logs - logs.max())
    return shares / shares.sum()


def without_ma(series: Array, ma: float) -> Array:
    """Filter each series by 1 / (1 + ma L). Time is the last axis."""
    lag = np.full((1, 1, 1), -ma)
    return filter_rows(lag, lag[:0], series[..., None])[..., 0] if ma else series


class Conjugate:
    """The posterior of a linear regression of y on X under a conjugate normal prior.

    `products` is [X y]' W [X y] for the rows' weights W, and `rows` the effective sample size. The
    coefficients have independent normal priors with mean 0 and standard deviations `spread` times
    the error's. The log of the error's standard deviation has a flat prior. `evidence` is the log
    marginal likelihood, up to a constant.
    """

    def __init__(self, products: Array, spread: Array, rows: float) -> None:
        self.spread, bordered = np.maximum(spread, _MIN_PRIOR_SD), products.copy()
        bordered.flat[: -1 : len(spread) + 2] += self.spread**-2
        bordered[-1, -1] *= 1 + 1e-13  # so that an exact fit leaves a positive pivot
        # The Cholesky factor of [[X'WX + prior precision, X'Wy], [y'WX, y'Wy]] has all results.
        self.factor, failed = dpotrf(bordered.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the posterior's precision is singular")
        pivots = self.factor.diagonal()
        self.evidence = float(-np.log(pivots[:-1] * self.spread).sum() - rows * np.log(pivots[-1]))

    @property
    def misfit(self) -> float:
        """The weighted sum of squared residuals plus the prior's penalty, at the posterior mean."""
        return float(self.factor[-1, -1] ** 2)

    @property
    def mean(self) -> Array:
        """The posterior mean of the coefficients."""
        last = np.zeros(len(self.factor))
        last[-1] = self.factor[-1, -1]
        return -dtrtrs(self.factor, last, lower=True, trans=True)[0][:-1]

    @property
    def root(self) -> Array:
        """A triangular R such that R' R is the posterior covariance, for an error variance of 1."""
        return np.tril(dtrtri(self.factor[:-1, :-1], lower=True)[0])

    @property
    def spent(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix."""
        root = self.root
        return len(root) - float(np.einsum("ij,ij->j", root, root) @ self.spread**-2)
