"""A fit on other data than its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma._immutable import inner
from varma.statespace import kalman


def weekly_pattern(index):
    noise = np.random.default_rng(0).normal(size=len(index)) / 10
    return pd.Series(
        0.1 * np.arange(len(index)) + 5 * (np.arange(len(index)) % 7 > 4) + noise, index
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "ols"])
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-06", periods=200),
        pd.period_range("1990-03", periods=200, freq="M"),
        pd.RangeIndex(200),
        pd.Index(1900 + np.arange(200) / 12),
    ],
)
def test_the_trend_and_the_seasons_follow_the_dates(index, method, tmp_path):
    y = weekly_pattern(index)
    fit = varma.fit(y.iloc[20:120], order=(1, 0), trend="ct", seasonal=7, method=method)
    expected = fit.append(y.iloc[120:]).forecast(7).mean
    for first in (3, 45, 150):
        applied = fit.apply(y.iloc[first:-2]).append(y.iloc[-2:])
        applied.save(tmp_path / "fit.varma")
        for one in (applied, varma.load(tmp_path / "fit.varma")):
            assert_allclose(one.forecast(7).mean, expected, atol=1e-8)
    fresh = varma.fit(y.iloc[45:], order=(1, 0), trend="ct", seasonal=7, method=method)
    assert_allclose(fit.apply(y.iloc[45:], refit=True).params, fresh.params, atol=1e-5)


def test_a_month_may_be_dated_by_any_of_its_days():
    y = weekly_pattern(pd.date_range("1990", periods=100, freq="MS"))
    fit = varma.fit(y, order=(1, 0), trend="ct", seasonal=7)
    for later in (y[30:].to_period(), y[30:].shift(1, freq="ME")):
        assert_allclose(fit.apply(later).forecast(2).mean, fit.forecast(2).mean)
    with pytest.warns(varma.DateWarning, match="not labelled like"):
        fit.apply(y.to_numpy())


def test_errors_that_belie_the_model_warn(fit, y):
    fit.append(fit.forecast(1).mean + 3 * fit.forecast(1).stderr).forecast(1)
    outlier = fit.forecast(1).mean + np.array([0, 12])
    with pytest.warns(varma.ForecastWarning, match="2025Q1.*'prices'"):
        longer = fit.append(outlier)
    with pytest.warns(varma.ForecastWarning):
        longer.forecast(1)
    with pytest.warns(varma.ForecastWarning):
        fit.apply(y + 12)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::varma.InvertibilityWarning",
    "ignore::varma.IdentificationWarning",
    "ignore::varma.ConvergenceWarning",
)
def test_a_fit_that_never_forgets_2020_says_so(fred_levels):
    y = fred_levels.loc["1985":, ["INDPRO", "UNRATE", "PAYEMS", "CPIAUCSL", "FEDFUNDS"]]
    codes = [fred_levels.attrs["codes"][name] for name in y]
    varma.fit(y[:"2019"], transform=codes).apply(y).forecast(12)  # the default fit does forget
    fit = varma.fit(y[:"2019"], order=(1, 1), transform=codes)
    fit.forecast(1)
    with pytest.warns(varma.ForecastWarning, match="never forgets.*method='penalised'"):
        later = fit.apply(y)
    with pytest.warns(varma.ForecastWarning):
        later.forecast(12, levels=True)


@pytest.mark.slow
def test_a_gap_costs_the_benchmarks_only_its_own_rows():
    y = varma.Model([[0.9, 0.1], [0, 0.8]], mean=[5, 9]).simulate(420, rng=0)
    gappy = y.copy()
    gappy[385] = np.nan
    whole, holed = (
        varma.backtest(one, {}, start=390, steps=2, benchmarks=["ar", "var"]).table
        for one in (y, gappy)
    )
    assert_allclose(holed["rmse"], whole["rmse"], rtol=0.01)
    assert_allclose(holed["n"], whole["n"])


def test_the_var_benchmark_uses_the_observed_part_of_a_ragged_row():
    model = varma.Model(0.9 * np.eye(2), sigma=[[1, 0.9], [0.9, 1]], mean=[5, 9])
    y = model.simulate(5000, rng=0)
    y[-2, 0] = np.nan
    found = varma.backtest(y, {}, start=-1, benchmarks=["var"]).to_frame()["mean"]
    assert_allclose(found, model.forecast(y[:-1], 1)[0][0], atol=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {"order": (1, 1)},
        {"order": (2, 0)},
        {"order": (1, 1), "method": "conditional", "trend": "ct"},
        {"order": (2, 0), "rank": 1},
        {"order": (1, 0), "exog_in": "equation", "exog_lags": 1},
    ],
    ids=str,
)
def test_appending_row_by_row_forecasts_as_one_filter_over_all_rows_does(y, options):
    y = y.cumsum().assign(prices=y["prices"]) if "rank" in options else y.copy()
    x = pd.Series(np.random.default_rng(0).normal(size=300), y.index, name="x")
    x = x if "exog_in" in options else None
    y.iloc[[291, 294], [0, 1]] = [[np.nan, np.nan], [y.iloc[294, 0], np.nan]]
    fit = varma.fit(y[:290], exog=x, **options)
    for row in range(290, 296):
        fit = fit.append(y[row : row + 1], exog=x)
    record = inner(fit)
    whole = record.process(record.params, record.dataset.ahead(3, x)[1])
    mean, cov = kalman.forecast(kalman.system_after(whole.system, whole.deviations), 3)
    forecast = fit.forecast(3, exog=x)
    assert_allclose(forecast.mean, mean + whole.offset[-3:], atol=1e-8)
    assert_allclose(forecast.cov, cov, atol=1e-8)
