"""Tests of residuals for autocorrelation, non-normality and changing variance. NaN is missing."""

import numpy as np
import pandas as pd
import scipy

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
    standardised = applied.standardised_residuals
    white = np.where(np.isnan(standardised), np.nan, applied.innovations.standardised_errors)
    return applied.distribution.joint_scores(standardised, white)


def checked_lags(applied: AppliedModel, lags: int) -> int:
    """Check that `lags` is positive and less than the number of residuals, and return it."""
    if check.count("lags", lags, 1) >= (rows := int(applied.residual_rows.sum())):
        raise ArgumentError(f"lags is {lags}, but there are only {rows} residuals. Lower it.")
    return int(lags)


def ljung_box_lags(applied: AppliedModel, lags: int | None = None, cap: int = 40) -> int:
    """Return the checked `lags`, or by default half the sample up to `cap` (a judgement)."""
    default = max(1, min(cap, int(applied.residual_rows.sum()) // 2))
    return default if lags is None else checked_lags(applied, lags)


def portmanteau_test(u: Array, lags: int, n_params: int) -> ChiSquareTest:
    """Run Hosking's portmanteau test on residuals (N, m) of a model with `n_params` coefficients.

    For complete data the statistic is N^2 sum_k tr(C_k' C_0^-1 C_k C_0^-1) / (N - k).
    """
    if lags >= len(u):
        raise ArgumentError(f"lags is {lags}, but there are only {len(u)} observations. Lower it.")
    statistic, terms = _squared_correlations(u, lags)
    if (df := terms - n_params) < 1:
        raise ArgumentError(
            f"With {n_params} coefficients the test needs at least "
            f"{n_params // u.shape[1] ** 2 + 1} lags, not {lags}. Raise lags."
        )
    null = f"no autocorrelation at lags 1 to {lags}"
    return ChiSquareTest("Portmanteau test", null, statistic, df)


def portmanteau_of_fit(
    applied: AppliedModel, lags: int | None = None
) -> tuple[ChiSquareTest, int, str | None]:
    """Return a fit's portmanteau test, its lags, and a warning if it rejects too often.

    By default lags is sqrt(rows), raised until the degrees of freedom exceed m^2.
    """
    rows, n_params = int(applied.residual_rows.sum()), applied.estimation.dynamic_parameters
    default = max(round(rows**0.5), n_params // applied.y.shape[1] ** 2 + 2)
    lags = default if lags is None else checked_lags(applied, lags)
    test = portmanteau_test(joint_normal_scores(applied), lags, n_params)
    return test, lags, _portmanteau_caveat(applied, rows, test.df)


def _portmanteau_caveat(applied: AppliedModel, rows: int, df: int) -> str | None:
    """Return a warning if a 5% portmanteau test has a size of about 20% or more; otherwise None.

    With k coefficients the statistic's mean exceeds df by about k^2 / (m rows). An estimated unit
    root uses up no degrees of freedom, which adds m to the excess. The warning is given if the
    total exceeds sqrt(2 df), the standard deviation of the chi-square distribution.
    """
    m, k, persistent = applied.y.shape[1], applied.estimation.dynamic_parameters, 0
    if isinstance(applied, AppliedVarma) and k:
        poles = abs(polynomials.inverse_roots(applied.reduced.ar))
        near = int(notes.is_near(1 - poles, rows, notes.DF_CRITICAL).sum())
        persistent = max(0, min(near, m) - (applied.spec.form.unit_roots or 0))
    if k**2 / (m * rows) + m * persistent <= (2 * df) ** 0.5:
        return None
    return (
        f"With {k} coefficients for {rows} observations"
        f"{' and AR roots near the unit circle' if persistent else ''}, the portmanteau test at "
        "these lags rejects a true model far too often. Take many more lags, or find the "
        "statistic's distribution with varma.monte_carlo."
    )


def mardia(u: Array) -> ChiSquareTest:
    """Test normality by Mardia's skewness and kurtosis, which ignore the order of the series."""
    dates, u = (~np.isnan(u)).any(axis=1).sum(), u[~np.isnan(u).any(axis=1)]
    n, m = u.shape
    if n < m + 2:
        raise DataError(f"The test needs {m + 2} or more complete observations, not {n}.")
    e = _whitened_residuals(u - u.mean(axis=0))
    skewness = sum((((e * series[:, None]).T @ e / n) ** 2).sum() for series in e.T)
    excess = ((e**2).sum(axis=1) ** 2).mean() - m * (m + 2) * (n - 1) / (n + 1)
    statistic = n * skewness / 6 + n * excess**2 / (8 * m * (m + 2))
    df = m * (m + 1) * (m + 2) // 6 + 1
    null = "the errors are jointly normal"
    null += f", at the {n} of {dates} dates that have all series" if n < dates else ""
    return ChiSquareTest("Mardia's test", null, float(statistic), df)


def series_tests(applied: AppliedModel, lags: int) -> pd.DataFrame:
    """Tabulate each series' Ljung-Box, Jarque-Bera and variance tests; NaN if short or constant."""
    columns = ["ljung_box", "ljung_box_pvalue", "jarque_bera", "jarque_bera_pvalue"]
    columns += ["skew", "kurtosis", "heteroskedasticity", "heteroskedasticity_pvalue"]
    table = np.full((applied.y.shape[1], len(columns)), np.nan)
    for row, e in zip(table, marginal_normal_scores(applied).T, strict=True):
        observed = e[~np.isnan(e)]
        if (n := len(observed)) < 4 or np.ptp(observed) == 0:
            continue
        squares, df = _squared_correlations(e[:, None] - observed.mean(), lags)
        ljung_box = (n + 2) / n * squares
        row[:2] = (ljung_box, scipy.special.chdtrc(df, ljung_box)) if df else np.nan
        z = (observed - observed.mean()) / observed.std()
        skew, kurtosis = (z**3).mean(), (z**4).mean()
        jarque_bera = n * (skew**2 / 6 + (kurtosis - 3) ** 2 / 24)
        row[2:6] = jarque_bera, scipy.special.chdtrc(2, jarque_bera), skew, kurtosis
        third = round(n / 3)  # an F test of the last third's variance against the first's
        ratio = (observed[-third:] ** 2).sum() / max((observed[:third] ** 2).sum(), 1e-300)
        below = scipy.special.fdtr(third, third, ratio)
        row[6:] = ratio, 2 * min(below, 1 - below)
    return pd.DataFrame(table, list(applied.dataset.sample.names), columns)


# A judgement: real errors have fat tails, so only a tiny p-value is a sign of a wrong model.
_MISFIT_PVALUE = 1e-8


def recent_misfit(e: Array) -> tuple[int, int]:
    """Find a series whose latest standardised errors (T, m) are too large, or too one-sided.

    The last row, the last four and all rows are tested. Return the series, and the number of last
    rows that gives the smallest p-value; or (0, 0) if no test rejects.
    """
    is_seen = ~np.isnan(e)
    e = np.where(is_seen, e, 0)
    if (
        scipy.special.chdtrc(1, (e**2).sum(axis=0).max()) >= _MISFIT_PVALUE
    ):  # bounds all the p-values
        return 0, 0
    # Row k of these is for the last k + 1 rows.
    counts, squares, sums = (np.cumsum(x[::-1], axis=0) for x in (is_seen, e**2, e))
    counts = np.maximum(counts, 1)
    pvalues = np.minimum(
        scipy.special.chdtrc(counts, squares), scipy.special.chdtrc(1, sums**2 / counts)
    )
    tested = pvalues[[0, min(4, len(e)) - 1, -1]].min(axis=0)
    i = int(np.lexsort((-squares[-1], tested))[0])
    return (i, int(pvalues[:, i].argmin()) + 1) if tested[i] < _MISFIT_PVALUE else (0, 0)


def autocorrelations(y: Array, lags: int) -> Array:
    """Return corr(y_{t+k}, y_t) for k = 0..lags, (lags + 1, m, m), from the observed pairs."""
    rows, w = len(y), y - np.nanmean(y, axis=0)
    sums, pairs = (sample_autocovariances(x, lags) for x in (np.nan_to_num(w), 1.0 - np.isnan(w)))
    share = (1 - np.arange(lags + 1) / rows)[:, None, None]
    return correlations(sums * share / np.where(pairs > 0, pairs, np.nan))


def _whitened_residuals(u: Array) -> Array:
    """Make the observed residuals of each row of u (T, m) uncorrelated, and of variance 1.

    Their correlations come from the complete rows. If those are fewer than half of the rows, and
    fewer than two for each series (a judgement), the series are taken as uncorrelated.
    """
    is_seen = ~np.isnan(u)
    complete, rows = u[is_seen.all(axis=1)], is_seen.any(axis=1).sum()
    has_correlations = len(complete) >= min(rows / 2, 2 * u.shape[1])
    cov = complete.T @ complete if has_correlations else np.diag(np.nansum(u**2, axis=0))
    if not np.diagonal(lower_root(cov)).all():
        raise DataError("The residuals are constant or collinear. Test them without those series.")
    white = np.full(u.shape, np.nan)
    patterns, pattern_of_row = np.unique(is_seen, axis=0, return_inverse=True)
    for i, seen in enumerate(patterns):
        block = np.ix_(pattern_of_row.ravel() == i, seen)
        white[block] = u[block] @ np.linalg.inv(np.linalg.cholesky(cov[np.ix_(seen, seen)])).T
    return white / np.sqrt(np.nanmean(white**2, axis=0))


def _squared_correlations(u: Array, lags: int) -> tuple[float, int]:
    """Return the sum of n r^2 over lags 1..lags and pairs of series, and its number of terms.

    r is a correlation of the whitened residuals u (T, m), from the n pairs of observed values.
    """
    e = _whitened_residuals(u)
    filled, seen = np.nan_to_num(e), 1.0 - np.isnan(e)
    sums, pairs = (np.array([x[k:].T @ x[:-k] for k in range(1, lags + 1)]) for x in (filled, seen))
    return float((sums**2 / np.maximum(pairs, 1)).sum()), int((pairs > 0).sum())
