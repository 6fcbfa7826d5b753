"""Growth through zero, and scenarios that are fixed, redundant, absurd or easily misread."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import varma
from varma import Condition

TRANSFORM = {"INDPRO": "log-diff", "CPI": "log-diff", "UNRATE": "diff", "FEDFUNDS": "diff"}
pytestmark = pytest.mark.filterwarnings("ignore:From .* on, the prediction errors")


@pytest.fixture(scope="module")
def y(fred_levels):
    return fred_levels.rename(columns={"CPIAUCSL": "CPI"}).loc["1985":, list(TRANSFORM)]


def var(y):
    return varma.fit(y, order=(3, 0), transform=TRANSFORM, method="ols")


@pytest.fixture(scope="module")
def fit(y):
    return var(y[:"2019"])


@pytest.fixture(scope="module")
def at_zero(y):
    return var(y[:"2015-06"])


def scenario(fit, given, **options):
    return fit.forecast(24, given=given, **{"levels": True} | options)


@pytest.mark.parametrize("periods", [1, 3, 5])
def test_an_annualised_quantile_compounds_the_quantile_of_the_level(y, at_zero, periods):
    levels, base = at_zero.forecast(1, levels=True), y["FEDFUNDS"][:"2015-06"].iloc[-periods]
    found = levels.growth(periods, annualised=True)
    for q in stats.norm.cdf([-0.25, 0, 1.25]).tolist():  # points of the quantile table
        expected = (levels.quantile(q)["FEDFUNDS"] / base) ** (12 / periods)
        assert_allclose(1 + found.quantile(q)["FEDFUNDS"] / 100, expected, rtol=1e-3)
    assert found.quantile(0.05)["FEDFUNDS"].item() < -100
    assert found.mean["FEDFUNDS"].isna().all()


@pytest.mark.parametrize("annualised", [False, True])
def test_growth_is_negative_as_often_as_the_level_falls(at_zero, annualised):
    levels = at_zero.forecast(3, levels=True)
    changes = at_zero.forecast(3)
    expected = stats.norm.cdf(0, changes.mean["FEDFUNDS"], changes.stderr["FEDFUNDS"])
    found = levels.growth(1, annualised=annualised).probability(below=0)["FEDFUNDS"]
    assert_allclose(found, expected, atol=0.02)


def test_news_have_no_compound_rate_to_a_negative_value(y, at_zero):
    news = at_zero.news(y[:"2015-07"], "2015-08", "2016-06", levels=True)
    is_negative = (news.previous["FEDFUNDS"] < 0) | (news.updated["FEDFUNDS"] < 0)
    assert is_negative.any()
    assert news.growth(6, annualised=True).updated["FEDFUNDS"][is_negative].isna().all()


def test_a_growth_condition_may_lift_a_baseline_that_falls_below_zero(at_zero):
    found = scenario(at_zero, Condition("FEDFUNDS", 10, growth=1))
    assert_allclose(found.median["FEDFUNDS"], 0.13 * 1.1 ** np.arange(1, 25))


@pytest.mark.slow
@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("name", ["CPI", "UNRATE"])
def test_a_fixed_rate_is_neither_above_nor_below_itself(fit, name, uncertain):
    given = Condition(name, 2, growth=12)
    rates = scenario(fit, given, parameter_uncertainty=uncertain).growth(12)
    for found in (rates, rates.average("Y")):
        assert (found.probability(above=2)[name] == 0).all()
        assert (found.probability(below=2)[name] == 0).all()
        assert (found.probability(above=1.9999, below=2.0001)[name] == 1).all()


def test_a_fixed_level_in_logs_is_neither_above_nor_below_itself(fit):
    found = fit.forecast(1, levels=True, given={"CPI": 259.0})
    assert found.probability(above=259)["CPI"].item() == 0
    assert found.probability(below=259)["CPI"].item() == 0


def test_an_aggregates_growth_states_its_span_and_warns_of_a_count_of_months(y):
    data = y.loc["2000":"2019-02", ["INDPRO", "CPI"]]
    data = data.assign(CPI=data["CPI"].where(data.index.month % 3 == 0))
    options = {"transform": "log-diff", "prior": "minnesota", "aggregate": {"CPI": "last"}}
    fit = varma.fit(data[:"2019-01"], **options)
    news, newer = fit.news(data), fit.apply(data)
    for result in (news, newer.nowcast(levels=True)):
        with pytest.warns(varma.VarmaWarning, match=r"12 quarters.*use growth\(4\)"):
            assert "% over 12 quarters" in repr(result.growth(12))
    expected = newer.forecast(1, levels=True).growth(12).median["CPI"]
    assert_allclose(news.growth(4).updated["CPI"], expected, atol=1e-4)
    assert news.average("Q").growth(3).updated.shape == (1, 2)
    with pytest.raises(varma.ArgumentError, match="the limit is"):
        fit.nowcast(10**12)


def test_a_condition_that_the_forecast_is_too_short_for_is_refused(fit):
    given = Condition("CPI", 3, average="Y", growth=1)
    with pytest.raises(varma.DataError, match="raise steps"):
        fit.forecast(11, levels=True, given=given)
    found = fit.forecast(12, levels=True, given=given).average("Y").growth(1)
    assert_allclose(found.median["CPI"], 3)


@pytest.mark.parametrize(
    ("given", "options", "remedy", "corrected"),
    [
        ({"FEDFUNDS": 1.5}, {"levels": False}, "pass levels=True", {"FEDFUNDS": 1.5}),
        ({"FEDFUNDS": [1.5]}, {"levels": False}, "pass levels=True", {"FEDFUNDS": [1.5]}),
        ({"CPI": 2.0}, {}, "growth=12", Condition("CPI", 2, growth=12)),
        ({"FEDFUNDS": 150}, {}, "divide them by 100", {"FEDFUNDS": 1.5}),
        ({"UNRATE": 0.04}, {}, "multiply them by 100", {"UNRATE": 4.0}),
        (
            Condition("INDPRO", {"2020Q2": -2}, growth=1, annualised=True),
            {},
            "average='Q'",
            Condition("INDPRO", {"2020Q2": -2}, growth=1, annualised=True, average="Q"),
        ),
        (Condition("CPI", [259], growth=12), {}, "leave out growth=", {"CPI": [259]}),
        ({"UNRATE": [3.5, 35, 3.5]}, {}, "Check the values of 'UNRATE'", {"UNRATE": [3.5] * 3}),
        (
            {"FEDFUNDS": 1.5},
            {"driven_by": "CPI"},
            "make the conditions soft",
            Condition("FEDFUNDS", 1.5, sd=0.2),
        ),
    ],
)
def test_an_absurd_scenario_names_a_remedy_that_works(fit, given, options, remedy, corrected):
    with pytest.warns(varma.ForecastWarning, match=remedy):
        scenario(fit, given, **options)
    scenario(fit, corrected, **options | {"levels": True})  # any warning would fail the test


def test_a_scenario_too_absurd_to_compute_names_its_slip(fit):
    with pytest.raises(varma.DataError, match="growth=12"):
        scenario(fit, {"CPI": {"2020": 2.0}})


@pytest.mark.slow
@pytest.mark.parametrize("end", ["2007", "2015-11", "2019", "2025-06"])
@pytest.mark.parametrize("is_garch", [False, True])
def test_policy_paths_and_stress_tests_are_quiet(y, end, is_garch):
    data, options = y[:end], {"prior": "minnesota", "noise": "t-garch"}
    fit = varma.fit(data, transform=TRANSFORM, **options) if is_garch else var(data)
    last, months = data.iloc[-1], np.arange(1, 25)
    for path in (last["FEDFUNDS"] + 1, last["FEDFUNDS"] + 0.25 * (months // 3)):
        scenario(fit, {"FEDFUNDS": path}, driven_by="FEDFUNDS")
    slump = {
        "UNRATE": np.linspace(last["UNRATE"], 10, 19)[1:],
        "FEDFUNDS": np.maximum(last["FEDFUNDS"] - 0.8 * months, 0.1),
        "INDPRO": last["INDPRO"] * np.linspace(0.99, 0.85, 12),
    }
    assert scenario(fit, slump).plausibility.df == 54


def test_an_exploding_solution_is_refused_as_such(fit):
    with pytest.raises(varma.DataError, match="explode"):
        scenario(fit, {"UNRATE": 3.6}, driven_by="CPI")
    scenario(fit, {"UNRATE": 3.6}, driven_by=["CPI", "UNRATE"])
    scenario(fit, Condition("UNRATE", 3.6, sd=0.1), driven_by="CPI")
    with pytest.raises(varma.DataError, match="only 23 of these 24"):
        scenario(fit, {"UNRATE": 3.6}, driven_by="FEDFUNDS")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CPI", "UNRATE"])
@pytest.mark.parametrize(
    ("needed", "date", "implied"),
    [
        ({"growth": 12}, "2021", {"growth": 1, "average": "Y"}),
        ({"growth": 4, "average": "Q"}, "2021", {"growth": 1, "average": "Y"}),
        ({"growth": 1, "annualised": True}, "2021-06", {"growth": 12}),
        ({"growth": 12}, "2021", {"growth": 12}),
    ],
)
def test_an_implied_rate_changes_nothing_and_another_is_refused(fit, name, needed, date, implied):
    rates = Condition(name, 2, **needed)
    expected = scenario(fit, rates)
    found = scenario(fit, [Condition(name, {date: 2}, **implied), rates])
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-7)
    assert found.plausibility.df == expected.plausibility.df
    with pytest.raises(varma.DataError, match=r"contradict.* is 3, but the others make it 2"):
        scenario(fit, [Condition(name, {date: 3}, **implied), rates])


def test_labelled_paths_are_matched_by_their_labels(fit):
    months = pd.period_range("2020-02", periods=4, freq="M")
    paths = pd.DataFrame({"FEDFUNDS": 1.5, "UNRATE": [3.5, 3.6, 3.7, 3.8]}, months)
    kinds = [[paths[name] for name in paths], [row for _, row in paths.iterrows()], [paths]]
    for given in kinds:
        assert_allclose(scenario(fit, given).median.loc[months, list(paths)], paths)
    pytest.importorskip("xarray")
    labelled = paths.to_timestamp().to_xarray()
    for given in (labelled, labelled.to_dataarray().T, {name: labelled[name] for name in paths}):
        assert_allclose(scenario(fit, given).median.loc[months, list(paths)], paths)


def test_input_that_has_no_effect_is_pointed_out(y, fit):
    with pytest.warns(varma.VarmaWarning, match="no effect: rng"):
        fit.forecast(1, rng=0)
    with pytest.warns(varma.DateWarning, match="only the first"):
        fit.forecast(3).simulate(2, rng=0).sel(date="2020Q1")
    with pytest.raises(varma.ArgumentError, match="no forecast of 'INDPRO' for '2021-01'"):
        fit.news(y[:"2020-01"], "2020-02", "2020-06").plot(date="2021-01")
    other = varma.fit_ar(y[:"2019"].add_prefix("US ").diff()[1:], p_max=1).forecast(2)
    with pytest.raises(varma.ArgumentError, match="none of the series"):
        fit.forecast(2, levels=True).plot(against=other)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, y: fit.news(y, "2020", "5000"),
        lambda fit, y: fit.forecast(12, levels=True).growth(400).simulate(10**6),
        lambda fit, y: fit.forecast(10**4, given={"CPI": 0}, driven_by="CPI"),
        lambda fit, y: fit.forecast(10**4).quantile(np.linspace(0.1, 0.9, 10**5)),
        lambda fit, y: varma.monte_carlo(fit.model, varma.fit_ar, 10**8, 2),
        lambda fit, y: varma.backtest(np.sin(np.arange(20_000)), start=100, steps=10**9),
    ],
)
def test_a_huge_request_is_refused_before_it_allocates(y, fit, call):
    tracemalloc.start()
    try:
        with pytest.raises(varma.ArgumentError, match="the limit is"):
            call(fit, y[:"2020-01"])
        assert tracemalloc.get_traced_memory()[1] < 50_000_000
    finally:
        tracemalloc.stop()
