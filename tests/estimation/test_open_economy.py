"""An exogenous block, seasonal dummies for some series, and the warnings about means."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma

DATES = pd.period_range("1990-01", periods=360, freq="M")
NAMES, FOREIGN = ["oil", "world", "cpi", "rate"], ["oil", "world"]
AR = np.array([[0.4, 0.1, 0, 0], [0.1, 0.5, 0, 0], [0.2, 0.1, 0.4, 0], [0, 0.2, 0.4, 0.5]])
MODEL = varma.Model(AR, sigma=0.6 + 0.4 * np.eye(4), mean=[1, 2, 3, 4])
PATTERN = np.array([2, 1, 1, 0, 1, -1, 0, -1, 0, 0, 0, -3])


def sample(seed=0):
    return pd.DataFrame(MODEL.simulate(360, rng=seed), DATES, NAMES)


def with_seasons(y):
    return y.assign(cpi=y["cpi"] + np.tile(PATTERN, 30))


def with_quarterly(y):
    return y.assign(
        gdp=(y["world"] + sample(9)["cpi"]).rolling(3).mean().where(DATES.month % 3 == 0)
    )


@pytest.mark.parametrize(
    "options", [{}, {"noise": "t"}, {"order": (1, 1)}, {"kronecker": (2, 1, 1, 1)}], ids=str
)
def test_domestic_shocks_never_move_an_exogenous_block(options):
    fit = varma.fit(sample(), prior=varma.Minnesota(exogenous=FOREIGN), **options)
    assert (fit.method == "minnesota") == (options.keys() <= {"noise"})
    assert "ar1[oil,cpi]" not in fit.params
    assert fit.params["ar1[cpi,oil]"] > 0
    assert "do not affect oil, world" in str(fit.summary())
    for one in (fit, fit.apply(sample(1), refit=True)):
        assert_allclose(
            one.irf(12, "cholesky", "posterior", 0, draws=5).samples[:, :, :2, 2:], 0, atol=1e-14
        )


def test_an_exogenous_block_is_forecast_as_if_alone_whatever_the_domestic_priors():
    y = sample().cumsum()
    options = {"transform": "diff"}
    prior = varma.Minnesota(exogenous=FOREIGN, steady_state={"oil": (1.1, 0.1), "cpi": 2.9})
    fit = varma.fit(y, prior=prior, **options)
    alone = varma.fit(
        y[FOREIGN], prior=varma.Minnesota(steady_state={"oil": (1.1, 0.1)}), **options
    )
    assert_allclose(fit.forecast(24).mean[FOREIGN], alone.forecast(24).mean, rtol=1e-5)
    assert fit.model.mean[2] == pytest.approx(2.9)
    assert_allclose(fit.stderr, np.sqrt(np.diag(fit.cov)), rtol=1e-8)
    assert fit.constants.loc["cpi", "mean_stderr"] < 1e-6


def test_an_exogenous_aggregate_is_bridged_to_its_own_block():
    y, options = with_quarterly(sample()), {"aggregate": {"gdp": "mean"}}
    fit = varma.fit(y, prior=varma.Minnesota(exogenous=[*FOREIGN, "gdp"]), **options)
    responses = fit.irf(12, None).values
    assert_allclose(responses[:, 4, 2:4], 0, atol=1e-14)
    assert (responses[1:, 4, 1] > 0).all()
    with pytest.raises(varma.ArgumentError, match="no series of the higher frequency in its"):
        varma.fit(y, prior=varma.Minnesota(exogenous="gdp"), **options)


@pytest.mark.parametrize(
    ("block", "options", "text"),
    [(NAMES, {}, "names all"), (["gas"], {}, "gas"), (FOREIGN, {"rank": 1}, "Leave out rank")],
)
def test_an_impossible_block_is_refused(block, options, text):
    with pytest.raises(varma.ArgumentError, match=text):
        varma.fit(sample(), prior=varma.Minnesota(exogenous=block), **options)


def test_dummies_for_one_series_are_the_others_fixed_at_zero():
    y = with_seasons(sample())[["cpi", "rate"]]
    fixed = {f"season{season}[rate]": 0 for season in range(2, 13)}
    expected = varma.fit(y, order=(1, 0), seasonal=True, fixed=fixed)
    pd.testing.assert_series_equal(
        varma.fit(y, order=(1, 0), seasonal="cpi").params, expected.params
    )
    with pytest.raises(varma.ArgumentError, match="Pass seasonal=True"):
        varma.fit(y, order=(1, 0), seasonal=["cpi"], method="ols")


@pytest.mark.parametrize("has_aggregate", [False, True])
def test_with_a_prior_a_seasonal_pattern_moves_only_its_own_series(has_aggregate):
    y = with_quarterly(sample()) if has_aggregate else sample()
    options = {"aggregate": {"gdp": "mean"}} if has_aggregate else {}
    fit = varma.fit(with_seasons(y), prior="minnesota", seasonal=["cpi"], **options)
    distant = fit.forecast(240).mean[-12:]
    assert_allclose(distant.drop(columns="cpi").std(), 0, atol=1e-9)
    assert_allclose(distant["cpi"] - distant["cpi"].mean(), PATTERN, atol=0.55)  # three sds
    assert_allclose(fit.stderr, np.sqrt(np.diag(fit.cov)), rtol=1e-6)
    fit.save(file := io.BytesIO())
    assert varma.load(io.BytesIO(file.getvalue())).summary() == fit.summary()


@pytest.mark.slow
def test_the_posterior_of_the_dummies_has_the_spread_of_their_estimates():
    options = {"prior": varma.Minnesota(lags=2), "seasonal": ["world", "cpi"]}
    fits = [varma.fit(with_seasons(sample(seed) * [1, 5, 1, 1]), **options) for seed in range(20)]
    for name, truth in (("cpi", PATTERN[1:]), ("world", 0)):
        labels = [f"season{season}[{name}]" for season in range(2, 13)]
        z = np.array([(fit.params[labels] - truth) / fit.stderr[labels] for fit in fits])
        assert np.sqrt((z**2).mean()) == pytest.approx(1, abs=0.15)
    assert_allclose(fits[0].draws(4000, rng=0).std(), fits[0].stderr, rtol=0.08)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"prior": "minnesota"}, ["cpi"]), ({"order": (1, 0), "method": "ols"}, True)],
)
def test_seasonal_residuals_warn_and_the_remedy_works(options, remedy):
    y = with_seasons(sample())
    with pytest.warns(varma.VarmaWarning, match="residuals of 'cpi'.* have a seasonal") as caught:
        fit = varma.fit(y[["oil", "cpi"]].assign(oil=sample(1)["oil"]), **options)
    assert f"seasonal={remedy}" in str(caught[0].message)
    assert "seasonal pattern" in " ".join(str(fit.summary()).split())
    varma.fit(fit.data, seasonal=remedy, **options)


def test_a_steady_state_reports_how_it_moves_other_means_and_warns_if_that_is_far():
    y = sample()
    free = varma.fit(y, prior="minnesota")
    near = varma.fit(y, prior=varma.Minnesota(steady_state={"cpi": free.model.mean[2] + 0.01}))
    moved = f"oil from {free.model.mean[0]:.3g} to {near.model.mean[0]:.3g}"
    assert moved in " ".join(str(near.summary()).split())
    with pytest.warns(varma.VarmaWarning, match="moves the means of related series.* oil from"):
        varma.fit(y, prior=varma.Minnesota(steady_state={"cpi": 2}))


def test_a_drift_that_crashes_have_moved_warns_and_the_remedy_works():
    growth = np.random.default_rng(0).normal(0.01, 0.01, (360, 2))
    growth[5::17, 0] -= 0.1
    y = pd.DataFrame(np.exp(growth.cumsum(axis=0)), DATES, ["oil", "world"])
    options = {"order": (1, 0), "transform": "log-diff", "noise": "t"}
    mean = np.log(y["oil"]).diff().mean()
    with pytest.warns(varma.VarmaWarning, match=f"oil 1.*% a year, against {1200 * mean:.1f}%"):
        varma.fit(y, **options)
    varma.fit(y, fixed={"mean[oil]": mean}, **options)


def test_growth_rates_of_some_series_leave_the_others_in_levels():
    y = 100 + sample().cumsum() / 10
    fit = varma.fit(y[:-1], order=(1, 0), transform="log-diff")
    annual = fit.forecast(25, levels=True).average("Y")
    mixed, rates = annual.growth(1, series=["cpi"]), annual.growth(1)
    for part in ("mean", "median", "stderr"):
        expected = getattr(annual, part).assign(cpi=getattr(rates, part)["cpi"])
        assert_allclose(getattr(mixed, part), expected, rtol=1e-3)
    titles = [panel.get_title("left") for panel in mixed.plot(series=["cpi", "rate"])]
    assert titles == ["cpi, annual mean, % on a year earlier", "rate, annual mean"]
    news = fit.news(y, "2020-06")
    expected = np.exp(fit.news(y, "2020-06", levels=True).updated)
    expected["cpi"] = news.growth(12).updated["cpi"]
    assert_allclose(news.growth(12, series="cpi").updated, expected)
