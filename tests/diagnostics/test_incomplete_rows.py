"""Residual tests use every residual, also in rows where another series is missing."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import varma


@pytest.fixture(scope="module")
def mixed():
    """Monthly series, of which the first has a seasonal lag that the fit lacks, and a quarterly."""
    rng = np.random.default_rng(0)
    e = rng.standard_t(6, (373, 3)) @ np.array([[1, 0.6, 0.5], [0, 0.8, 0.3], [0, 0, 0.8]])
    e[13:, 0] += 0.5 * e[:-13, 0].copy()
    y = pd.DataFrame(e[13:], pd.period_range("1990-01", periods=360, freq="M"), ["a", "b", "q"])
    return y.assign(q=y["q"].rolling(3).mean().where(y.index.month % 3 == 0))


@pytest.mark.parametrize("noise", ["t", "t-garch"])
def test_an_aggregate_leaves_the_tests_of_the_monthly_series_alone(mixed, noise):
    fit = varma.fit(mixed, prior="minnesota", noise=noise, aggregate={"q": "mean"})
    alone = varma.fit(mixed[["a", "b"]], prior="minnesota", noise=noise)
    assert fit.standardised_residuals["a"].count() == alone.standardised_residuals["a"].count()
    found, expected = (one.diagnostics(24).loc[["a", "b"], "ljung_box"] for one in (fit, alone))
    np.testing.assert_allclose(found, expected, rtol=0.05)
    assert fit.diagnostics(24).loc["a", "ljung_box_pvalue"] < 1e-4
    assert fit.portmanteau(24).pvalue < 0.01
    assert "q has a residual every 3 rows" in str(fit.summary())
    assert "dates that have all series" in fit.normality_test().null
    assert np.isnan(fit.diagnostics(2).loc["q", "ljung_box"])


def test_a_late_series_costs_the_others_no_residuals(mixed):
    y = mixed[["a", "b"]].copy()
    y.iloc[:90, 1] = np.nan
    fit = varma.fit(y, order=(1, 0), noise="t")
    nu, z = fit.params["nu"], fit.standardised_residuals["a"].iloc[1:]
    scores = stats.norm.ppf(stats.t.cdf(z * np.sqrt(nu / (nu - 2)), nu))
    expected = acorr_ljungbox(scores, [20])["lb_stat"].item()
    assert fit.diagnostics(20).loc["a", "ljung_box"] == pytest.approx(expected)


def test_the_portmanteau_test_holds_its_size_for_correlated_series_with_gaps():
    rng, root = np.random.default_rng(0), np.linalg.cholesky(0.9 + 0.1 * np.eye(3))
    pvalues = []
    for _ in range(300):
        u = rng.normal(size=(240, 3)) @ root.T
        u[np.arange(240) % 3 > 0, 0] = u[100, 1] = np.nan
        pvalues.append(varma.portmanteau(u, 6).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("noise", ["normal", "t", "t-garch"])
def test_with_a_prior_the_level_after_a_gap_is_in_the_likelihood(noise):
    y = varma.datasets.us_macro()[["realgdp", "cpi"]].iloc[:126].copy()
    y.iloc[[30, 60, 61, 90]] = np.nan
    fit = varma.fit(y, transform="log-diff", prior="minnesota", noise=noise)
    assert fit.n_valid == 126 - 1 - fit.model.order[0] - 4
    assert fit.apply(y).loglik == pytest.approx(fit.loglik)
