"""The posterior of the intercepts under priors on the means, given the AR coefficients.

The intercepts c have a normal likelihood, and the means are A(1)^-1 c, with A(1) = I - sum A_l. A
mean's prior is the user's normal steady state, or a mixture of normal distributions. Any of these
may have zero variance.
"""

from typing import NamedTuple

import numpy as np

from varma._types import Array
from varma.estimation.bayes.regression import probabilities

# A mixture prior can raise a mean's variance, which the normal prior that replaces it cannot. So
# the replacement removes at least this share of the variance: any small positive number would do.
_MIN_VARIANCE_REDUCTION = 1e-3
# Iterations of expectation propagation: a judgement, with no test of convergence.
_EP_ITERATIONS = 20


class NormalMixture(NamedTuple):
    """A prior on one mean: equally likely normal components, with these centres and sds."""

    centres: Array
    sds: Array

    def posterior(self, estimate: float, variance: float) -> tuple[float, float]:
        """Return the posterior mean and variance, given a normal estimate with this variance."""
        total = variance + self.sds**2
        weights = probabilities(-(np.log(total) + (estimate - self.centres) ** 2 / total) / 2)
        gain = self.sds**2 / total
        means = self.centres + gain * (estimate - self.centres)
        mean = weights @ means
        return float(mean), float(weights @ (gain * variance + (means - mean) ** 2))


def condition_intercepts(
    estimate: Array, cov: Array, to_means: Array, centres: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """Update the intercepts N(estimate, cov) by independent normal priors on n of the means.

    Those means are `to_means` (n, m) times the intercepts, and their priors are N(centres,
    variances). Return the posterior mean, the posterior covariance and the gain (m, n), as in a
    Kalman update.
    """
    gain = np.linalg.solve(to_means @ cov @ to_means.T + np.diag(variances), to_means @ cov).T
    return estimate + gain @ (centres - to_means @ estimate), cov - gain @ to_means @ cov, gain


def intercepts_under_mixtures(
    estimate: Array, cov: Array, ar_at_one: Array, priors: dict[int, NormalMixture]
) -> tuple[Array, Array]:
    """Return the posterior mean and covariance of the intercepts N(estimate, cov).

    `priors` has the priors of the means by the position of their series, and `ar_at_one` is A(1).

    The method is expectation propagation (Minka, 2001). Each mixture is replaced by the normal
    prior that gives its mean the same two posterior moments, given the data and the replacements of
    the other mixtures.
    """
    if not priors:
        return estimate, cov
    to_means = np.linalg.inv(ar_at_one)[list(priors)]
    estimated_means, means_cov = to_means @ estimate, to_means @ cov @ to_means.T
    centres, variances = estimated_means, means_cov.diagonal() / _MIN_VARIANCE_REDUCTION
    for _ in range(_EP_ITERATIONS if len(priors) > 1 else 1):
        precision = np.linalg.inv(means_cov + np.diag(variances))
        # The cavity distribution of each mean: its posterior from the data and the other priors.
        cavity_means = centres + precision @ (estimated_means - centres) / precision.diagonal()
        cavity_variances = 1 / precision.diagonal() - variances
        cases = zip(priors.values(), cavity_means, cavity_variances, strict=True)
        means, posterior_variances = np.transpose(
            [prior.posterior(*cavity) for prior, *cavity in cases]
        )
        reduction = np.maximum(1 - posterior_variances / cavity_variances, _MIN_VARIANCE_REDUCTION)
        centres, variances = (
            cavity_means + (means - cavity_means) / reduction,
            cavity_variances * (1 / reduction - 1),
        )
    return condition_intercepts(estimate, cov, to_means, centres, variances)[:2]
