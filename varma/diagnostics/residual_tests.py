"""Tests of residuals for autocorrelation, non-normality and changing variance.

Tests of residuals for autocorrelation, normality and constant variance. NaN means missing.
"""

import numpy as np
from scipy.special import chdtrc, fdtr

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, DataError
from varma._linalg import lower_root
from varma._types import Array
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.estimation import notes
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.model.moments import correlations, sample_autocovariances


def marginal_normal_scores(applied: AppliedModel) -> Array:
    """Return the standardised residuals (T, m), transformed to standard normal series by series."""
    return applied.distribution.normal_scores(applied.standardised_residuals)


def joint_normal_scores(applied: AppliedModel) -> Array:
    """Return residuals (T, m) that are jointly normal under the model, with constant covariance."""
    return applied.distribution.joint_scores(
        applied.standardised_residuals, applied.white_residuals
    )


def _whitened_residuals(u: Array) -> Array:
    """Whiten residuals (T, m). If a row is only partly observed, just standardise each series."""
    partial = np.isnan(u).any(axis=1) & ~np.isnan(u).all(axis=1)
    filled = np.nan_to_num(u)
    cov = filled.T @ filled / (~np.isnan(u)).sum(axis=0)
    root = lower_root(np.diag(np.diagonal(cov)) if partial.any() else cov)
    if not np.diagonal(root).all():
        raise DataError("The residuals are constant or collinear. Test them without those series.")
    return np.where(np.isnan(u), np.nan, filled @ np.linalg.inv(root).T)


def _lag_products(e: Array, lags: int) -> tuple[Array, Array]:
    """Return sum_t e_{t+k} e_t' for k = 1..lags, and the number of observed pairs in each sum."""
    seen = (~np.isnan(e)).astype(float)
    filled = np.nan_to_num(e)
    sums, pairs = (np.array([x[k:].T @ x[:-k] for k in range(1, lags + 1)]) for x in (filled, seen))
    return sums, pairs


def portmanteau_test(u: Array, lags: int, n_params: int) -> ChiSquareTest:
    """Run Hosking's portmanteau test on residuals (N, m) of a model with `n_params` coefficients.

    The statistic N^2 sum_k tr(C_k' C_0^-1 C_k C_0^-1) / (N - k) is summed over pairs of series,
    each with its own number of observations.
    """
    if lags >= len(u):
        raise ArgumentError(f"lags is {lags}, but there are only {len(u)} observations. Lower it.")
    sums, pairs = _lag_products(_whitened_residuals(u), lags)
    df = int((pairs > 0).sum()) - n_params
    if df < 1:
        raise ArgumentError(
            f"With {n_params} coefficients the test needs at least "
            f"{n_params // u.shape[1] ** 2 + 1} lags, not {lags}. Raise lags."
        )
    statistic = float((sums**2 / np.maximum(pairs, 1)).sum())
    null = f"no autocorrelation at lags 1 to {lags}"
    return ChiSquareTest("Portmanteau test", null, statistic, df)


def mardia(u: Array) -> ChiSquareTest:
    """Test normality by Mardia's skewness and kurtosis, which ignore the order of the series."""
    u = u[~np.isnan(u).any(axis=1)]
    n, m = u.shape
    if n < m + 2:
        raise DataError(f"The test needs {m + 2} or more complete observations, not {n}.")
    e = _whitened_residuals(u - u.mean(axis=0))
    skewness = sum((((e * series[:, None]).T @ e / n) ** 2).sum() for series in e.T)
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
    """Return the SERIES_TESTS of one standardised residual series; NaN if short or constant."""
    observed = e[~np.isnan(e)]
    n = len(observed)
    if n < 4 or np.ptp(observed) == 0:
        return np.full(len(SERIES_TESTS), np.nan)
    sums, pairs = _lag_products(_whitened_residuals(e[:, None] - observed.mean()), lags)
    box = (n + 2) / n * (sums**2 / np.maximum(pairs, 1)).sum()
    white = (observed - observed.mean()) / observed.std()
    skew, kurtosis = (white**3).mean(), (white**4).mean()
    bera = n * (skew**2 / 6 + (kurtosis - 3) ** 2 / 24)
    third = round(n / 3)
    ratio = (observed[-third:] ** 2).sum() / max((observed[:third] ** 2).sum(), 1e-300)
    below = fdtr(third, third, ratio)
    tests = box, chdtrc((pairs > 0).sum(), box), bera, chdtrc(2, bera), skew, kurtosis
    return np.array([*tests, ratio, 2 * min(below, 1 - below)])


def ljung_box_lags(rows: int) -> int:
    """Return the default number of lags for the Ljung-Box test. The cap of 40 is a judgement."""
    return max(1, min(40, rows // 2))


def portmanteau_lags(rows: int, m: int, n_params: int) -> int:
    """Return the default lags: sqrt(rows), or more to leave over m^2 degrees of freedom."""
    return max(round(rows**0.5), n_params // m**2 + 2)


# A judgement: real errors have fat tails, so only a tiny p-value is a sign of a wrong model.
_MISFIT_PVALUE = 1e-8


def recent_misfit(e: Array) -> tuple[int, int]:
    """Find a series whose latest standardised errors (T, m) are too large, or too one-sided.

    The last row, the last four and all rows are tested. Return the series, and the number of last
    rows that gives the smallest p-value; or (0, 0) if no test rejects.
    """
    is_seen = ~np.isnan(e)
    e = np.where(is_seen, e, 0)
    if chdtrc(1, (e**2).sum(axis=0).max()) >= _MISFIT_PVALUE:  # no p-value below is smaller
        return 0, 0
    # Row k of these is for the last k + 1 rows.
    counts, squares, sums = (np.cumsum(x[::-1], axis=0) for x in (is_seen, e**2, e))
    counts = np.maximum(counts, 1)
    pvalues = np.minimum(chdtrc(counts, squares), chdtrc(1, sums**2 / counts))
    tested = pvalues[[0, min(4, len(e)) - 1, -1]].min(axis=0)
    i = int(np.lexsort((-squares[-1], tested))[0])
    return (i, int(pvalues[:, i].argmin()) + 1) if tested[i] < _MISFIT_PVALUE else (0, 0)


def autocorrelations(y: Array, lags: int) -> Array:
    """Return the sample corr(y_{t+k}, y_t) for k = 0..lags, from the observed pairs."""
    rows, w = len(y), y - np.nanmean(y, axis=0)
    sums, pairs = (sample_autocovariances(x, lags) for x in (np.nan_to_num(w), 1.0 - np.isnan(w)))
    share = (1 - np.arange(lags + 1) / rows)[:, None, None]
    return correlations(sums * share / np.where(pairs > 0, pairs, np.nan))


def portmanteau_caveat(applied: AppliedModel, rows: int, df: int) -> str | None:
    """Return a warning if a 5% portmanteau test has a size of about 20% or more; otherwise None.

    With k coefficients the statistic's mean exceeds df by about k^2 / (m rows). An estimated unit
    root uses up no degrees of freedom, which adds m to the excess. The warning is given if the
    total exceeds sqrt(2 df), the standard deviation of the chi-square distribution.
    """
    m, k, persistent = applied.y.shape[1], applied.estimation.dynamic_parameters, 0
    if isinstance(applied, AppliedVarma) and k:
        poles = abs(polynomials.inverse_roots(applied.reduced.ar))
        near = int(notes.is_near(1 - poles, rows, notes.POSSIBLE).sum())
        persistent = max(0, min(near, m) - (applied.spec.form.unit_roots or 0))
    if k**2 / (m * rows) + m * persistent <= (2 * df) ** 0.5:
        return None
    return (
        f"With {k} coefficients for {rows} observations"
        f"{' and AR roots near the unit circle' if persistent else ''}, the portmanteau test at "
        "these lags rejects a true model far too often. Take many more lags, or find the "
        "statistic's distribution with varma.monte_carlo."
    )


def checked_lags(applied: AppliedModel, lags: int) -> int:
    """Check that `lags` is positive and less than the number of residuals, and return it."""
    if check.count("lags", lags, 1) >= (rows := int(applied.counted.sum())):
        raise ArgumentError(f"lags is {lags}, but there are only {rows} residuals. Lower it.")
    return int(lags)
