"""Forecast accuracy: the simple benchmark forecasts, and the Diebold-Mariano test.

A benchmark takes y (T, m), with NaN for what is to be forecast. It returns the means and standard
errors of the last `rows` rows, each (rows, m).
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.special import stdtr

from varma._errors import DataError
from varma._polynomials import padded
from varma._types import Array
from varma.estimation import autoregression
from varma.estimation.covariance import long_run_products
from varma.model.state_space_form import extended_system
from varma.statespace import kalman, smoothing


def random_walk(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast each series by its last observed value, as a random walk without drift."""
    mean, stderr = np.empty((2, rows, y.shape[1]))
    for i, series in enumerate(y.T):
        (seen,) = np.nonzero(~np.isnan(series))
        if len(seen) < 2:
            raise DataError("A random walk needs two observed values of each series.")
        variance = (np.diff(series[seen]) ** 2 / np.diff(seen)).mean()
        mean[:, i] = series[seen[-1]]
        stderr[:, i] = np.sqrt(
            variance * np.maximum(np.arange(len(y) - rows, len(y)) - seen[-1], 0)
        )
    return mean, stderr


def vector_autoregression(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast from all that is observed, by a least squares VAR with an intercept and BIC's order.

    The series of each frequency have a separate VAR, on the rows at which they are observed.
    """
    mean, stderr = np.full((2, *y.shape), np.nan)
    seen = [np.flatnonzero(~np.isnan(series)) for series in y.T]
    steps = np.array([max(np.gcd.reduce(np.diff(times)), 1) for times in seen])
    for step in np.unique(steps):
        (group,) = np.nonzero(steps == step)
        block = np.ix_(np.arange(seen[group[0]][:1].sum() % step, len(y), step), group)
        mean[block], stderr[block] = _fill_last_rows(y[block])
    return mean[-rows:], stderr[-rows:]


def _fill_last_rows(y: Array) -> tuple[Array, Array]:
    """Fit a VAR, and return y and its standard errors (T, m) with the last rows estimated.

    Those are the rows after the last complete one. The order is at most 12, by convention a year of
    months.
    """
    (complete,), m = np.nonzero(~np.isnan(y).any(axis=1)), y.shape[1]
    if len(complete) < autoregression.rows_needed(m, 1, True):
        raise DataError("There are too few complete observations for an autoregression.")
    centre, end = y[complete].mean(axis=0), complete[-1] + 1
    w = y[complete[0] : end] - centre
    var = autoregression.least_squares_ar(
        w, min(12, autoregression.default_max_order(len(complete), m, True)), "bic", True
    )
    system = extended_system(var.ar, var.ar[:0], var.sigma, stationary=False)[0]
    intercept = padded(var.intercept[None], len(system.transition) // m)
    system = kalman.system_after(system._replace(state_intercept=intercept[::-1].ravel()), w)
    mean, variance = y.copy(), np.zeros(y.shape)
    if end < len(y):
        mean[end:], variance[end:] = smoothing.impute(system, y[end:] - centre)
        mean[end:] += centre
    return mean, np.sqrt(np.maximum(variance, 0))


def autoregressions(y: Array, rows: int) -> tuple[Array, Array]:
    """Forecast each series by a univariate autoregression, as `vector_autoregression` does."""
    means, stderrs = zip(
        *(vector_autoregression(series[:, None], rows) for series in y.T), strict=True
    )
    return np.hstack(means), np.hstack(stderrs)


Benchmark = Literal["random_walk", "ar", "var"]
BENCHMARKS: dict[Benchmark, Callable[[Array, int], tuple[Array, Array]]] = {
    "random_walk": random_walk,
    "ar": autoregressions,
    "var": vector_autoregression,
}


def diebold_mariano(differences: Array, overlap: int) -> tuple[float, float]:
    """Test that loss differences have mean zero; return the statistic and two-sided p-value.

    Differences that are NaN are left out. Forecasts from `overlap` successive origins share errors,
    so the variance sums the autocovariances up to lag overlap - 1, with Harvey, Leybourne and
    Newbold's small-sample correction. If that sum is not positive, it takes Bartlett weights. Both
    results are NaN if there are too few differences or they do not vary.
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
