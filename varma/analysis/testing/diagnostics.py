"""Tests on residuals, which may have gaps."""

import numpy as np
from scipy.special import chdtrc, fdtr

from varma._errors import ArgumentError, DataError
from varma._types import Array
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.models.linalg import lower_root
from varma.models.moments import correlations, sample_autocovariances


def whitened(u: Array) -> Array:
    """Residuals with the second moment I; with gaps in some series, each has the moment 1."""
    partial = np.isnan(u).any(axis=1) & ~np.isnan(u).all(axis=1)
    filled = np.nan_to_num(u)
    cov = filled.T @ filled / (~np.isnan(u)).sum(axis=0)
    root = lower_root(np.diag(np.diagonal(cov)) if partial.any() else cov)
    if not np.diagonal(root).all():
        raise DataError("The residuals are constant or collinear, so they cannot be tested.")
    return np.where(np.isnan(u), np.nan, filled @ np.linalg.inv(root).T)


def lag_products(e: Array, lags: int) -> tuple[Array, Array]:
    """sum_t e_{t+k} e_t' for k = 1..lags, and how many pairs each sum has."""
    seen = (~np.isnan(e)).astype(float)
    filled = np.nan_to_num(e)
    sums, pairs = (np.array([x[k:].T @ x[:-k] for k in range(1, lags + 1)]) for x in (filled, seen))
    return sums, pairs


def portmanteau(u: Array, lags: int, n_params: int) -> ChiSquareTest:
    """Hosking's N^2 sum_k tr(C_k' C_0^-1 C_k C_0^-1) / (N - k), written per pair of series."""
    if lags >= len(u):
        raise ArgumentError(f"lags is {lags}, but there are only {len(u)} observations. Lower it.")
    sums, pairs = lag_products(whitened(u), lags)
    df = int((pairs > 0).sum()) - n_params
    if df < 1:
        raise ArgumentError(
            f"With {n_params} coefficients the test needs at least "
            f"{n_params // u.shape[1] ** 2 + 1} lags, not {lags}."
        )
    statistic = float((sums**2 / np.maximum(pairs, 1)).sum())
    return ChiSquareTest(
        "Portmanteau test", f"no autocorrelation at lags 1 to {lags}", statistic, df
    )


def mardia(u: Array) -> ChiSquareTest:
    """Mardia's skewness and kurtosis together. Neither depends on the order of the series."""
    u = u[~np.isnan(u).any(axis=1)]
    n, m = u.shape
    if n < m + 2:
        raise DataError(f"The test needs {m + 2} or more complete observations, not {n}.")
    e = whitened(u - u.mean(axis=0))
    skewness = sum((((e * one[:, None]).T @ e / n) ** 2).sum() for one in e.T)
    excess = ((e**2).sum(axis=1) ** 2).mean() - m * (m + 2) * (n - 1) / (n + 1)
    statistic = n * skewness / 6 + n * excess**2 / (8 * m * (m + 2))
    df = m * (m + 1) * (m + 2) // 6 + 1
    return ChiSquareTest("Mardia's test", "the errors are jointly normal", float(statistic), df)


SERIES_TESTS = (
    "ljung_box",
    "ljung_box_pvalue",
    "jarque_bera",
    "jarque_bera_pvalue",
    "skew",
    "kurtosis",
    "heteroskedasticity",
    "heteroskedasticity_pvalue",
)


def series_tests(e: Array, lags: int) -> Array:
    """SERIES_TESTS for one series of standardised residuals; NaN if it is too short."""
    seen = e[~np.isnan(e)]
    n = len(seen)
    if n < 4 or np.ptp(seen) == 0:
        return np.full(len(SERIES_TESTS), np.nan)
    sums, pairs = lag_products(whitened(e[:, None] - seen.mean()), lags)
    box = (n + 2) / n * (sums**2 / np.maximum(pairs, 1)).sum()
    white = (seen - seen.mean()) / seen.std()
    skew, kurtosis = (white**3).mean(), (white**4).mean()
    bera = n * (skew**2 / 6 + (kurtosis - 3) ** 2 / 24)
    third = round(n / 3)
    ratio = (seen[-third:] ** 2).sum() / max((seen[:third] ** 2).sum(), 1e-300)
    below = fdtr(third, third, ratio)
    tests = box, chdtrc((pairs > 0).sum(), box), bera, chdtrc(2, bera), skew, kurtosis
    return np.array([*tests, ratio, 2 * min(below, 1 - below)])


def box_lags(rows: int) -> int:
    """The default for Ljung-Box."""
    return max(1, min(40, rows // 2))


def portmanteau_lags(rows: int, m: int, n_params: int) -> int:
    """The square root of the rows, or as many as the parameters need."""
    return max(round(rows**0.5), n_params // m**2 + 2)


# Real errors have fat tails, so only what is all but impossible under the model counts.
_IMPOSSIBLE = 1e-8


def misfit(e: Array) -> tuple[int, int]:
    """Where the last standardised errors are too large, or too much of one sign.

    Returns the series, and the number of last rows (0 if there is no misfit). All rows, the last
    four and the last one are tested. The misfit dates from where its chance is least.
    """
    is_seen = e == e
    e = np.where(is_seen, e, 0)
    if chdtrc(1, (e**2).sum(axis=0).max()) >= _IMPOSSIBLE:  # which bounds every chance below
        return 0, 0
    # Row k of these is for the last k + 1 rows.
    seen, squares, sums = (np.cumsum(one[::-1], axis=0) for one in (is_seen, e**2, e))
    seen = np.maximum(seen, 1)
    chances = np.minimum(chdtrc(seen, squares), chdtrc(1, sums**2 / seen))
    tested = chances[[0, min(4, len(e)) - 1, -1]].min(axis=0)
    i = int(np.lexsort((-squares[-1], tested))[0])
    return (i, int(chances[:, i].argmin()) + 1) if tested[i] < _IMPOSSIBLE else (0, 0)


def autocorrelations(y: Array, lags: int) -> Array:
    """Sample corr(y_{t+k}, y_t) for k = 0..lags, each from the pairs that are observed."""
    rows, w = len(y), y - np.nanmean(y, axis=0)
    sums, pairs = (sample_autocovariances(x, lags) for x in (np.nan_to_num(w), 1.0 - np.isnan(w)))
    share = (1 - np.arange(lags + 1) / rows)[:, None, None]
    return correlations(sums * share / np.where(pairs > 0, pairs, np.nan))
