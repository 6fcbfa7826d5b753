"""The correlation matrix of the errors, where some series are missing at some dates."""

import numpy as np

from varma._linalg import symmetric
from varma._types import Array

# EM stops when no covariance of the standardised scores changes by more than the tolerance. Both
# values are judgements; the tolerance is far below a correlation's sampling error.
_EM_MAX_ITERATIONS, _EM_TOLERANCE = 500, 1e-5


def copula_correlations(scores: Array) -> Array:
    """Estimate the (m, m) correlation matrix of normal scores (T, m), in which NaN is missing.

    The EM algorithm finds the posterior mode of their covariance, which is then scaled to a unit
    diagonal. The prior is inverse Wishart around the identity, and worth m^2 / T observations. That
    is negligible in a long sample, and keeps the result positive definite in a short one.
    """
    scores = scores[~np.isnan(scores).all(axis=1)]
    (rows, m), eye = scores.shape, np.eye(scores.shape[1])
    missing, prior_rows = np.isnan(scores), m**2 / rows
    z = np.nan_to_num(scores / np.sqrt(np.nanmean(scores**2, axis=0)))
    patterns, pattern_of_row = np.unique(missing, axis=0, return_inverse=True)
    groups = [z[pattern_of_row.ravel() == i] for i in range(len(patterns))]
    products, counts = (
        np.array([group.T @ group for group in groups]),
        np.bincount(pattern_of_row.ravel()),
    )
    both_missing = patterns[:, :, None] & patterns[:, None]
    cov = (products.sum(axis=0) + prior_rows * eye) / (rows + prior_rows)
    for _ in range(_EM_MAX_ITERATIONS * bool(missing.any())):
        # E step, for each pattern of missing values: given the observed entries, a row has the mean
        # fill @ z and the covariance conditional_cov. The M step averages the expected products.
        precision = np.linalg.inv(cov)
        conditional_cov = np.linalg.inv(np.where(both_missing, precision, eye)) * both_missing
        fill = eye - conditional_cov @ precision
        moments = fill @ products @ fill.swapaxes(1, 2) + counts[:, None, None] * conditional_cov
        previous, cov = cov, symmetric(moments.sum(axis=0) + prior_rows * eye) / (rows + prior_rows)
        if abs(cov - previous).max() < _EM_TOLERANCE:
            break
    scale = np.sqrt(np.diagonal(cov))
    return cov / scale / scale[:, None]
