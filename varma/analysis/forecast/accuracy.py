"""Forecast accuracy: the simple benchmarks, and the Diebold-Mariano test."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.special import stdtr

from varma._errors import DataError
from varma._types import Array
from varma.estimation.covariance.sandwich import long_run_products
from varma.estimation.regression import ar
from varma.models.polynomials import padded
from varma.models.statespace import passes, smoothing
from varma.models.statespace.extended import extended_system


def random_walk(y: Array, rows: int) -> tuple[Array, Array]:
    """Means and standard errors of the last rows, from each series' last observed value."""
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
    """Least squares with an intercept and the order by BIC, forecast from all that is observed.

    Series of a lower frequency make a VAR of their own, on their own rows.
    """
    mean, stderr = np.full((2, *y.shape), np.nan)
    seen = [np.flatnonzero(~np.isnan(series)) for series in y.T]
    steps = np.array([max(np.gcd.reduce(np.diff(own)), 1) for own in seen])
    for step in np.unique(steps):
        (group,) = np.nonzero(steps == step)
        own = np.ix_(np.arange(seen[group[0]][:1].sum() % step, len(y), step), group)
        mean[own], stderr[own] = _completed(y[own])
    return mean[-rows:], stderr[-rows:]


def _completed(y: Array) -> tuple[Array, Array]:
    """The VAR's estimates of the rows after the last complete one."""
    (complete,), m = np.nonzero(~np.isnan(y).any(axis=1)), y.shape[1]
    if len(complete) < ar.rows_needed(m, 1, True):
        raise DataError("There are too few complete observations for an autoregression.")
    centre, end = y[complete].mean(axis=0), complete[-1] + 1
    w = y[complete[0] : end] - centre
    found = ar.least_squares_ar(
        w, min(12, ar.default_max_order(len(complete), m, True)), "bic", True
    )
    system = extended_system(found.ar, found.ar[:0], found.sigma, stationary=False)[0]
    pushes = padded(found.intercept[None], len(system.transition) // m)
    system = passes.after(system._replace(state_intercept=pushes[::-1].ravel()), w)
    mean, variance = y.copy(), np.zeros(y.shape)
    if end < len(y):
        mean[end:], variance[end:] = smoothing.impute(system, y[end:] - centre)
        mean[end:] += centre
    return mean, np.sqrt(np.maximum(variance, 0))


def autoregressions(y: Array, rows: int) -> tuple[Array, Array]:
    """`vector_autoregression` of each series alone."""
    means, stderrs = zip(*(vector_autoregression(one[:, None], rows) for one in y.T), strict=True)
    return np.hstack(means), np.hstack(stderrs)


Benchmark = Literal["random_walk", "ar", "var"]
BENCHMARKS: dict[Benchmark, Callable[[Array, int], tuple[Array, Array]]] = {
    "random_walk": random_walk,
    "ar": autoregressions,
    "var": vector_autoregression,
}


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
