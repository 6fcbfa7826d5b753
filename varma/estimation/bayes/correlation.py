"""The correlations of shocks that are seen at different dates."""

import numpy as np

from varma._types import Array
from varma.models.linalg import symmetric

_MOST_ITERATIONS, _CONVERGED = 500, 1e-5


def correlations(scores: Array) -> Array:
    """The posterior mode for normal scores (rows, m) with NaN, by the EM algorithm.

    The prior is inverse Wishart around the identity, and worth m^2 / rows observations. That is
    next to nothing in a long sample, and keeps the result definite in a short one.
    """
    scores = scores[~np.isnan(scores).all(axis=1)]
    (rows, m), eye = scores.shape, np.eye(scores.shape[1])
    missing, prior = np.isnan(scores), m**2 / rows
    z = np.nan_to_num(scores / np.sqrt(np.nanmean(scores**2, axis=0)))
    patterns, which = np.unique(missing, axis=0, return_inverse=True)
    groups = [z[which.ravel() == i] for i in range(len(patterns))]
    products, counts = np.array([one.T @ one for one in groups]), np.bincount(which.ravel())
    unseen = patterns[:, :, None] & patterns[:, None]
    cov = (products.sum(axis=0) + prior * eye) / (rows + prior)
    for _ in range(_MOST_ITERATIONS * bool(missing.any())):
        # Given the seen ones, the unseen have the covariance `rest` and the mean `fill` z.
        precision = np.linalg.inv(cov)
        rest = np.linalg.inv(np.where(unseen, precision, eye)) * unseen
        fill = eye - rest @ precision
        moments = fill @ products @ fill.swapaxes(1, 2) + counts[:, None, None] * rest
        before, cov = cov, symmetric(moments.sum(axis=0) + prior * eye) / (rows + prior)
        if abs(cov - before).max() < _CONVERGED:
            break
    scale = np.sqrt(np.diagonal(cov))
    return cov / scale / scale[:, None]
