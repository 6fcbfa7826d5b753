"""Growth rates, calendar means, quantiles and probabilities, against spliced paths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import varma

STEPS, PATHS = 19, 40_000
TRANSFORM = {"price": "log-diff", "rate": "diff"}
MODEL = varma.Model([[0.5, -0.002], [20, 0.3]], sigma=[[4e-5, 2e-4], [2e-4, 0.02]])
# Each quantity, and the same by pandas for a frame of dates by paths.
QUANTITIES = {
    "yearly": (lambda f: f.growth(12), lambda y: 100 * (y / y.shift(12) - 1)),
    "annualised": (
        lambda f: f.growth(3, annualised=True),
        lambda y: 100 * ((y / y.shift(3)) ** 4 - 1),
    ),
    "quarters": (lambda f: f.average("Q"), lambda y: y.groupby(y.index.asfreq("Q")).mean()),
    "annual": (
        lambda f: f.average("Y").growth(1),
        lambda y: 100 * y.groupby(y.index.asfreq("Y")).mean().pct_change(),
    ),
    "mean of rates": (
        lambda f: f.growth(12).average("Y"),
        lambda y: (100 * (y / y.shift(12) - 1)).groupby(y.index.asfreq("Y")).mean(),
    ),
}


@pytest.fixture(scope="module")
def y():
    sums = MODEL.simulate(305, rng=3).cumsum(axis=0)
    index = pd.period_range("2000-01", periods=len(sums), freq="M")  # to May 2025
    return pd.DataFrame({"price": 100 * np.exp(sums[:, 0]), "rate": 60 + sums[:, 1]}, index)


@pytest.fixture(scope="module")
def fit(y):
    return varma.fit(y, order=(1, 0), transform=TRANSFORM)


@pytest.fixture(scope="module", params=["normal", "t-garch"])
def forecast(request, y):
    fit = varma.fit(y, transform=TRANSFORM, prior="minnesota", noise=request.param)
    return fit.forecast(STEPS, levels=True)


def spliced(y, forecast, name):
    future = forecast.simulate(PATHS, rng=1).values[:, :, list(y).index(name)].T
    past = np.tile(y[name]["2023":].to_numpy()[:, None], PATHS)
    return pd.DataFrame(np.vstack([past, future]), y["2023":].index.append(forecast.mean.index))


@pytest.mark.slow
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("name", TRANSFORM)
def test_a_quantity_is_that_of_spliced_paths(y, forecast, quantity, name):
    ours, theirs = QUANTITIES[quantity]
    found = ours(forecast)
    paths = theirs(spliced(y, forecast, name)).loc[found.mean.index].to_numpy()
    unit = paths.std(axis=1)
    assert found.mean.index[-1].asfreq("M") == forecast.mean.index[-1]
    assert (abs(found.mean[name] - paths.mean(axis=1)) < 0.03 * unit).all()
    assert_allclose(found.stderr[name], unit, rtol=0.05)
    for share in (0.05, 0.5, 0.8):
        below = (paths < found.quantile(share)[name].to_numpy()[:, None]).mean(axis=1)
        assert_allclose(below, share, atol=0.012)
    level = paths[-1].mean() + unit[-1] / 2
    chance = found.probability(above=level)[name]
    assert_allclose(chance, (paths > level).mean(axis=1), atol=0.012)


def test_growth_of_logs_is_log_normal(y, fit):
    levels = fit.forecast(12, levels=True)
    scale = 100 * levels.median["price"].to_numpy() / y["price"][-12:].to_numpy()
    law = stats.lognorm(np.sqrt(levels.cov[:, 0, 0]), -100, scale)
    found = levels.growth(12)
    assert_allclose(found.mean["price"], law.mean(), atol=1e-4)
    assert_allclose(found.stderr["price"], law.std(), rtol=1e-4)
    assert_allclose(found.quantile(0.01)["price"], law.ppf(0.01), atol=1e-3)
    assert_allclose(found.probability(below=2)["price"], law.cdf(2), atol=1e-3)
    assert_allclose(np.sqrt(found.cov[:, 0, 0]), found.stderr["price"])


def test_probabilities_invert_quantiles(forecast):
    limits = forecast.quantile([0.1, 0.7])
    for step in (0, STEPS - 1):
        low, high = limits[0.1].iloc[step], limits[0.7].iloc[step]
        assert_allclose(forecast.probability(below=low).iloc[step], 0.1, atol=1e-3)
        assert_allclose(forecast.probability(above=low, below=high).iloc[step], 0.6, atol=1e-3)
    assert list(forecast.probability(above={"rate": 60})) == ["rate"]
    assert (forecast.probability(below=-1)["price"] == 0).all()


def test_a_missing_base_brings_its_own_uncertainty(y, fit):
    holed = y.copy()
    holed.loc["2024-06", "price"] = holed.loc["2025-05", "price"] = np.nan
    other = fit.apply(holed)
    found, filled = other.forecast(2, levels=True), other.impute(levels=True)
    base = filled.median.loc["2024-06", "price"]
    growth = found.growth(12)
    assert_allclose(growth.median.iloc[0, 0], 100 * (found.median.iloc[0, 0] / base - 1), atol=1e-4)
    # A year apart, the two errors are as good as independent.
    variance = found.cov[0, 0, 0] + (filled.stderr.loc["2024-06", "price"] / base) ** 2
    assert_allclose(growth.stderr.iloc[0, 0] / (100 + growth.mean.iloc[0, 0]), variance**0.5, 1e-3)
    monthly = found.growth(1).stderr.iloc[0, 0]  # a step of a two-step forecast
    assert monthly > 1.05 * fit.forecast(1, levels=True).growth(1).stderr.iloc[0, 0]


def test_only_whole_periods_are_averaged(y, fit):
    assert fit.forecast(18, levels=True).average("Y").mean.index.year.tolist() == [2025]
    with pytest.raises(varma.ArgumentError, match="completes no value"):
        fit.forecast(6, levels=True).average("Y")
    with pytest.raises(varma.ArgumentError, match="no quarterly mean"):
        fit.forecast(19, levels=True).average("Y").average("Q")


def test_weeks_average_by_the_calendar(y):
    weeks = y.set_axis(pd.date_range(end="2025-02-07", periods=len(y), freq="W-FRI"))
    forecast = varma.fit(weeks, order=(1, 0), transform=TRANSFORM).forecast(10, levels=True)
    expected = pd.concat([weeks, forecast.mean]).loc["2025-01":"2025-03"].mean()
    assert_allclose(forecast.average("Q").mean, [expected], rtol=1e-8)


def test_growth_needs_levels_and_a_positive_base(y, fit):
    with pytest.raises(varma.ArgumentError, match="levels=True"):
        fit.forecast(12).growth(12)
    low = fit.apply(y.assign(rate=y["rate"] - y["rate"].iloc[-1] + 0.2)).forecast(9, levels=True)
    assert np.isfinite(low.growth(1).mean["rate"]).tolist() == [True] + [False] * 8
    negative = fit.apply(y.assign(rate=y["rate"] - 1000)).forecast(2, levels=True)
    assert negative.growth(1).median["rate"].isna().all()


def test_a_quantity_pickles(forecast):
    found = forecast.average("Q").growth(1)
    assert_allclose(pickle.loads(pickle.dumps(found)).conf_int(), found.conf_int())


@pytest.fixture(scope="module")
def mixed(y):
    quarters = y["price"].rolling(3).mean().where(y.index.month % 3 == 0)
    data = y.assign(price=quarters)
    return data, varma.fit(
        data[:"2025-01"], order=(1, 0), transform=TRANSFORM, aggregate={"price": "mean"}
    )


def test_a_nowcast_grows_by_its_own_periods(mixed):
    fit = mixed[1]
    found = fit.nowcast(4, levels=True)
    expected = 100 * np.expm1(4 * fit.nowcast(4).mean)
    assert_allclose(found.growth(1, annualised=True).median, expected, atol=1e-4)
    months = fit.forecast(11, levels=True).average("Y").growth(1).median["price"]
    assert_allclose(found.average("Y").growth(1).median["price"], months, atol=0.01)


def test_news_in_growth_leads_from_one_nowcast_to_the_next(mixed):
    data, fit = mixed
    found = fit.news(data[:"2025-02"]).growth(1, annualised=True)
    for part, one in ((found.previous, fit), (found.updated, fit.apply(data[:"2025-02"]))):
        expected = one.nowcast(levels=True).growth(1, annualised=True).median
        assert_allclose(part["price"], expected["price"], atol=1e-4)


@pytest.mark.parametrize("quantity", ["yearly", "annual"])
def test_news_of_a_quantity_adds_up(y, quantity):
    old, newer = y[:"2025-02"], y.copy()
    newer.loc["2024-12"] *= 1.002  # a revision of the base
    fit, report = varma.fit(old, order=(1, 0), transform=TRANSFORM), QUANTITIES[quantity][0]
    found = report(fit.news(newer, "2025-12"))
    for part, one, steps in ((found.previous, fit, 10), (found.updated, fit.apply(newer), 7)):
        path = pd.concat([old if one is fit else newer, one.forecast(steps, levels=True).median])
        assert_allclose(part, QUANTITIES[quantity][1](path)[-1:], atol=1e-8)
    assert (abs(found.revisions) > 0.01).all(axis=None)
    impacts = found.to_frame().groupby("series")["impact"].sum()
    assert_allclose(impacts, (found.updated - found.previous).iloc[0])


def test_fans_centre_on_the_median_with_one_legend(y, fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    scenario = fit.forecast(12, levels=True, given={"rate": y["rate"].iloc[-1] + 0.2}).growth(12)
    (panel,) = scenario.plot(series="price", against=scenario.baseline)
    lines = {line.get_label(): line.get_ydata() for line in panel.lines}
    assert_allclose(lines["median"], scenario.median["price"])
    assert_allclose(lines["baseline"], scenario.baseline.median["price"])
    assert_allclose(lines["data"][-1], 100 * y["price"].pct_change(12).iloc[-1])
    assert len(panel.figure.legends) == 1
    with pytest.raises(varma.ArgumentError, match="other units"):
        scenario.plot(against=fit.forecast(12, levels=True))
    plt.close("all")


def test_forecasts_that_are_held_at_once_keep_their_own_regressors_and_units(y):
    x = pd.DataFrame({"x": np.sin(np.arange(len(y)))}, y.index)
    fit = varma.fit(y, order=(1, 0), transform=TRANSFORM, exog=x)
    calls = [{"exog": [k] * 4, "levels": levels} for k in (0, 50) for levels in (False, True)]
    calls.append(calls[-1] | {"parameter_uncertainty": True})
    held = [fit.forecast(4, **options) for options in calls]
    for forecast in held:
        assert_allclose(forecast.average("M").mean, forecast.mean, rtol=1e-5, atol=1e-9)
        assert_allclose(forecast.average("M").stderr, forecast.stderr, rtol=1e-2)
