"""Least squares routines and matrices of regressors, which the estimators share."""

import math

import numpy as np

from varma._types import Array, Mask


def lagged(series: Array, lags: int) -> Array:
    """Return lags 1..lags side by side, (rows, lags * m), with zeros before the first row."""
    rows, m = series.shape
    out = np.zeros((rows, lags, m))
    for lag in range(1, min(lags, rows) + 1):
        out[lag:, lag - 1] = series[: rows - lag]
    return out.reshape(rows, lags * m)


def with_complete_lags(w: Array, lags: int, skip: int = 0) -> Mask:
    """Mark the rows of w (T, m) after the first `skip` that have all values, and all their lags."""
    usable = np.ones(len(w), dtype=bool)
    for row in set((np.isnan(w).ravel().nonzero()[0] // w.shape[1]).tolist()):
        usable[row : row + lags + 1] = False
    usable[: max(skip, lags)] = False
    return usable


def equation_regressors(w: Array, e: Array, p: int, q: int) -> Array:
    """Return the regressors X_t in w_t = (a0 - I, ar, ma) X_t + u_t, (T, (1 + p + q) m).

    X_t = (e_t - w_t, lags of w, lags of e), for demeaned data w and estimates e of the errors u.
    """
    return np.hstack([e - w, lagged(w, p), lagged(e, q)])


def least_squares(x: Array, y: Array) -> tuple[Array, bool]:
    """Return the coefficients of y on x, and whether x is collinear.

    With the columns scaled to length 1, singular values below 1e-11 of the largest count as zero (a
    judgement: about five digits remain), and the solution is that of minimum norm.
    """
    norms = np.sqrt(np.einsum("ij,ij->j", x, x))
    norms[norms == 0] = 1
    coefficients, _, rank, _ = np.linalg.lstsq(x / norms, y, rcond=1e-11)
    return (coefficients.T / norms).T, bool(rank < len(norms))


def static_coefficients(y: Array, x: Array, pattern: Array | None = None) -> Array:
    """Regress each series of y on x over its observed rows, and return the coefficients (m, k).

    `pattern` (m, k) has NaN for the free coefficients and the values of the fixed ones.
    """
    is_free = pattern is None or np.isnan(pattern).all()
    if x.shape[1] == 1 and is_free and not np.count_nonzero(x - 1):
        means = y.T @ x / len(y)
        return np.nanmean(y, axis=0)[:, None] if math.isnan(means.sum()) else means
    coefs = np.full((y.shape[1], x.shape[1]), np.nan) if pattern is None else pattern.copy()
    observed, free = ~np.isnan(y), np.isnan(coefs)
    rest = y - x @ np.where(free, 0, coefs).T
    for i in np.flatnonzero(free.any(axis=1)):
        coefs[i, free[i]] = least_squares(x[observed[:, i]][:, free[i]], rest[observed[:, i], i])[0]
    return coefs


def concentrated_loglik(sigma: Array, rows: int) -> float:
    """Return the Gaussian log-likelihood of `rows` residuals with sample covariance sigma."""
    return float(-0.5 * rows * (len(sigma) * (np.log(2 * np.pi) + 1) + np.linalg.slogdet(sigma)[1]))
