"""Forecast accuracy: the simple benchmarks, and the Diebold-Mariano test."""

import numpy as np
from scipy.special import stdtr

from varma._errors import DataError
from varma._types import Array
from varma.estimation import ar
from varma.estimation.covariance import long_run_products
from varma.models.polynomials import filter_rows
from varma.models.prediction import from_residuals


def random_walk(y: Array, steps: int) -> tuple[Array, Array]:
    """Means and standard errors (steps, m), from each series' last observed value."""
    mean, stderr = np.empty((2, steps, y.shape[1]))
    for i, series in enumerate(y.T):
        (seen,) = np.nonzero(~np.isnan(series))
        if len(seen) < 2:
            raise DataError("A random walk needs two observed values of each series.")
        variance = (np.diff(series[seen]) ** 2 / np.diff(seen)).mean()
        mean[:, i] = series[seen[-1]]
        stderr[:, i] = np.sqrt(variance * (len(y) - seen[-1] + np.arange(steps)))
    return mean, stderr


def vector_autoregression(y: Array, steps: int) -> tuple[Array, Array]:
    """Least squares with an intercept and the order by BIC, on the last run of complete rows."""
    (complete,) = np.nonzero(~np.isnan(y).any(axis=1))
    breaks = np.flatnonzero(np.diff(complete) > 1)
    rows = complete[breaks[-1] + 1 :] if len(breaks) else complete
    if len(rows) < ar.rows_needed(y.shape[1], 1, True):
        raise DataError("There are too few complete rows for an autoregression.")
    centre = y[rows].mean(axis=0)
    ahead = len(y) - 1 - rows[-1] + steps
    w = y[rows] - centre
    found = ar.least_squares_ar(
        w, min(12, ar.default_max_order(len(w), w.shape[1], True)), "bic", True
    )
    pushes = np.vstack(
        [filter_rows(found.ar[:0], -found.ar, w), np.tile(found.intercept, (ahead, 1))]
    )
    mean = filter_rows(found.ar, found.ar[:0], pushes)
    cov = from_residuals(found.ar, found.ar[:0], found.sigma, w[:0], ahead)[1]
    return mean[-steps:] + centre, np.sqrt(np.einsum("tii->ti", cov))[-steps:]


def autoregressions(y: Array, steps: int) -> tuple[Array, Array]:
    """`vector_autoregression` of each series alone."""
    means, stderrs = zip(
        *(vector_autoregression(series[:, None], steps) for series in y.T), strict=True
    )
    return np.hstack(means), np.hstack(stderrs)


BENCHMARKS = {"random_walk": random_walk, "ar": autoregressions, "var": vector_autoregression}


def diebold_mariano(differences: Array, overlap: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a zero mean of loss differences, NaN aside.

    Forecasts of `overlap` successive origins share errors. The variance sums that many
    autocovariances, with Harvey, Leybourne and Newbold's correction; should the sum be negative,
    Bartlett weights make it positive.
    """
    n = int((~np.isnan(differences)).sum())
    if n <= overlap + 1:
        return np.nan, np.nan
    mean = np.nanmean(differences)
    d = np.nan_to_num(differences - mean)
    total = d @ d + 2 * sum(d[k:] @ d[:-k] for k in range(1, overlap))
    if total <= 0:
        total = long_run_products(d[:, None], overlap - 1)[0, 0]
    if total <= 0:
        return np.nan, np.nan
    statistic = mean * np.sqrt(n * (n + 1 - 2 * overlap + overlap * (overlap - 1) / n) / total)
    return float(statistic), float(2 * stdtr(n - 1, -abs(statistic)))
