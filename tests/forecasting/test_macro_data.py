"""Tests and forecasts on long lags, on levels, at a ragged end and in 2020."""

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import coint_johansen

import varma

trending = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")


def textbook(y, p, **options):
    return varma.fit(y, order=(p, 0), method="ols", **options)


@pytest.fixture(scope="module")
def ragged(fred_levels):
    """Log levels through 2025, of which one starts late and one ends early."""
    y = 100 * np.log(fred_levels.loc["1985":, ["INDPRO", "CPIAUCSL", "CMRMTSPLx"]])
    y.iloc[:5, 1] = np.nan
    assert y.iloc[-1].isna().tolist() == [False, False, True]
    return y


@pytest.mark.slow
@trending
@pytest.mark.parametrize(("p", "lags"), [(12, 18), (12, 36), (1, 3)])
def test_the_portmanteau_test_warns_where_it_rejects_a_true_model(ramey, p, lags):
    fit = textbook(ramey, p)
    samples = fit.model.simulate(len(ramey), rng=0, paths=20)
    pvalues = [VAR(y).fit(p).test_whiteness(lags, adjusted=True).pvalue for y in samples]
    assert np.mean(np.less(pvalues, 0.05)) > 0.3
    with pytest.warns(varma.SmallSampleWarning, match="rejects a true model"):
        fit.portmanteau(lags)


@trending
def test_the_summary_doubts_the_portmanteau_test_of_a_long_var_only(ramey):
    assert "true model" in " ".join(textbook(ramey, 12).summary().split())
    short = textbook(ramey.diff()[1:], 2)
    assert "true model" not in " ".join(short.summary().split())
    short.portmanteau()


def test_the_rank_test_leaves_out_ragged_ends(ragged):
    found = varma.rank_test(ragged, order=(2, 0), trend="drift")
    assert_allclose(found.table["trace"], coint_johansen(ragged.dropna(), 0, 1).lr1, rtol=1e-6)


@trending
def test_the_lag_augmented_test_leaves_out_ragged_ends(ragged):
    y = ragged.dropna().to_numpy()
    lags = sm.add_constant(np.hstack([y[3 - i : -i] for i in (1, 2, 3)]))
    expected = sm.OLS(y[3:, 0], lags).fit().wald_test(np.eye(10)[[3, 6]], use_f=False, scalar=True)
    options = {"order": (2, 0), "rank": 1, "trend": "drift"}
    found = varma.fit(ragged, **options).granger_test("CMRMTSPLx", "INDPRO")
    assert found.pvalue == pytest.approx(scipy.stats.chi2.sf(expected.statistic, 2), rel=1e-5)


def test_ragged_ends_are_left_out_of_differences_and_regressors_alike(ragged, fred_levels):
    options = {"order": (1, 0), "transform": "diff", "exog": fred_levels["UNRATE"].diff()}
    whole, cut = (
        varma.fit(y, **options).granger_test("INDPRO", augment=1) for y in (ragged, ragged.dropna())
    )
    assert whole.statistic == pytest.approx(cut.statistic)


@pytest.mark.parametrize(
    "ahead",
    [
        lambda fit: fit.predict(end="2021-04"),
        lambda fit: fit.expectations(12),
        lambda fit: fit.impute(),
    ],
)
def test_every_kind_of_forecast_from_april_2020_warns(ragged, ahead):
    y = ragged[:"2020-04"].copy()
    y.iloc[-1, 2] = np.nan
    fit = varma.fit(y, order=(1, 0), transform="diff")
    fit.predict(end="2021-04", dynamic="2019-06")
    fit.predict()
    with pytest.warns(varma.ForecastWarning, match="cannot be trusted"):
        ahead(fit)


def test_the_news_of_april_2020_warns(ragged):
    fit = varma.fit(ragged[:"2019-10"], order=(1, 0), transform="diff")
    fit.news(ragged[:"2020-01"])
    with pytest.warns(varma.ForecastWarning, match="cannot be trusted"):
        fit.news(ragged[:"2020-04"])


@trending
def test_long_run_restrictions_on_levels_warn(ramey):
    fit = textbook(ramey, 12)
    assert fit.model.is_stationary
    for call in (fit.irf, fit.fevd):
        with pytest.warns(varma.UnitRootWarning, match="Long-run restrictions"):
            call(4, "long_run")


def test_a_cointegrated_fit_is_not_told_to_use_rank(ramey):
    fit = varma.fit(ramey, order=(2, 0), rank=1, trend="drift", method="conditional")
    for call in (fit.plot_spectrum, fit.plot_autocorr, fit.model.state_space):
        with pytest.raises(varma.NotStationaryError, match="cointegrated") as caught:
            call()
        assert "rank=" not in str(caught.value)


@pytest.mark.parametrize(
    "select",
    [
        lambda y: varma.select_order(y, p_max=2, q_max=0),
        lambda y: varma.select_kronecker(y, index_max=1),
    ],
)
def test_a_choice_of_orders_on_levels_warns_of_the_unit_root(select):
    walks = np.random.default_rng(1).normal(size=(300, 2)).cumsum(axis=0)
    with pytest.warns(varma.UnitRootWarning, match="For the chosen"):
        select(walks)
