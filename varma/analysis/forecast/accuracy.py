"""Forecast accuracy: the simple benchmarks, and the Diebold-Mariano test."""

import numpy as np
from scipy.special import stdtr

from varma._errors import DataError
from varma._types import Array
from varma.estimation.covariance.sandwich import long_run_products
from varma.estimation.regression import ar
from varma.models.polynomials import padded
from varma.models.statespace import passes
from varma.models.statespace.extended import extended_system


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
    """Least squares with an intercept and the order by BIC, forecast from all that is observed."""
    complete = ~np.isnan(y).any(axis=1)
    if complete.sum() < ar.rows_needed(y.shape[1], 1, True):
        raise DataError("There are too few complete rows for an autoregression.")
    w = y - y[complete].mean(axis=0)
    w = w[complete.argmax() :]
    p_max = min(12, ar.default_max_order(complete.sum(), y.shape[1], True))
    found = ar.least_squares_ar(w, p_max, "bic", True)
    system = extended_system(found.ar, found.ar[:0], found.sigma, stationary=False)[0]
    pushes = padded(found.intercept[None], len(system.transition) // y.shape[1])
    system = system._replace(state_intercept=pushes[::-1].ravel())
    mean, cov = passes.forecast(passes.after(system, w), steps)
    return mean + y[complete].mean(axis=0), np.sqrt(np.einsum("tii->ti", cov))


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
