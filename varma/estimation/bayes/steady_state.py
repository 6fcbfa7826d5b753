"""The posterior of the means, given the lags' coefficients.

The intercepts c have a normal likelihood, and the means are (I - sum ar)^-1 c. Some means have a
prior: the user's normal law, or a mixture of normal laws. Any of these may be a single point.
"""

from typing import NamedTuple

import numpy as np

from varma._types import Array
from varma.estimation.bayes.regression import probabilities

# A mixture can add to a mean's variance, and a normal law cannot. It takes at least this share.
_LEAST = 1e-3
_SWEEPS = 20


class Mixture(NamedTuple):
    """Normal laws that are equally likely."""

    centres: Array
    spreads: Array

    def posterior(self, estimate: float, variance: float) -> tuple[float, float]:
        """The mean and variance, after an estimate with a normal error."""
        total = variance + self.spreads**2
        mass = probabilities(-(np.log(total) + (estimate - self.centres) ** 2 / total) / 2)
        trust = self.spreads**2 / total
        means = self.centres + trust * (estimate - self.centres)
        mean = mass @ means
        return float(mean), float(mass @ (trust * variance + (means - mean) ** 2))


def conditioned(
    estimate: Array, cov: Array, to_means: Array, centres: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """The intercepts' mean, covariance and gain, under normal priors on `to_means` times them."""
    gain = np.linalg.solve(to_means @ cov @ to_means.T + np.diag(variances), to_means @ cov).T
    return estimate + gain @ (centres - to_means @ estimate), cov - gain @ to_means @ cov, gain


def intercepts(
    estimate: Array, cov: Array, level: Array, priors: dict[int, Mixture]
) -> tuple[Array, Array]:
    """Their posterior mean and covariance. `level` is I - sum ar.

    By expectation propagation (Minka, 2001): each prior is replaced by the normal law that gives
    its mean the same two moments, given the data and the others' replacements.
    """
    if not priors:
        return estimate, cov
    to_means = np.linalg.inv(level)[list(priors)]
    found, spread = to_means @ estimate, to_means @ cov @ to_means.T
    centres, variances = found, spread.diagonal() / _LEAST
    for _ in range(_SWEEPS if len(priors) > 1 else 1):
        precision = np.linalg.inv(spread + np.diag(variances))
        # What the data and the other priors say of each mean.
        others = centres + precision @ (found - centres) / precision.diagonal()
        doubts = 1 / precision.diagonal() - variances
        pairs = zip(priors.values(), others, doubts, strict=True)
        means, left = np.transpose([prior.posterior(*told) for prior, *told in pairs])
        taken = np.maximum(1 - left / doubts, _LEAST)
        centres, variances = others + (means - others) / taken, doubts * (1 / taken - 1)
    return conditioned(estimate, cov, to_means, centres, variances)[:2]
