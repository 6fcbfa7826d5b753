"""Aggregates, gaps in levels, news and multipliers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.varmax import VARMAX

import varma
from tests import oracles
from varma._immutable import inner
from varma.forecasting.levels import forecast_units
from varma.model.likelihood import Loglik

MODEL = varma.Model([[0.6, 0.1], [0.4, 0.3]], sigma=[[1, 0.6], [0.6, 1]], mean=[0.3, 0.5])
WEIGHTS = {"mean": [1 / 3] * 3, "sum": [1, 1, 1], "last": [0, 0, 1]}


def monthly(kind, order=1, rows=240):
    y = MODEL.simulate(rows, rng=0)
    for _ in range(order):
        y = y.cumsum(axis=0)
    frame = pd.DataFrame(
        y + 100, pd.period_range("2000-01", periods=rows, freq="M"), ["jobs", "gdp"]
    )
    quarters = pd.period_range("2000Q1", periods=rows // 3, freq="Q")
    gdp = pd.Series(frame["gdp"].to_numpy().reshape(-1, 3) @ WEIGHTS[kind], quarters, name="gdp")
    return varma.join_frequencies(frame["jobs"], gdp)


@pytest.fixture(scope="module")
def mixed():
    return varma.fit(
        monthly("mean")[:-2], order=(1, 0), transform="diff", aggregate={"gdp": "mean"}
    )


def dense(model, y, kind):
    """Levels are a flat first row plus summed changes: the contrasts' density, and the levels."""
    rows = len(y)
    summing = np.kron(np.tri(rows)[:, 1:], np.eye(2))
    mean = summing @ np.tile(model.mean, rows - 1)
    cov = summing @ oracles.dense_cov(model, rows - 1) @ summing.T
    seen = np.eye(2 * rows)
    for t in range(2, rows):
        seen[2 * t + 1, 2 * t - 3 : 2 * t + 2 : 2] = WEIGHTS[kind]
    known = ~np.isnan(y.ravel())
    seen, values, first = seen[known], y.ravel()[known], np.tile(np.eye(2), (rows, 1))
    series = np.tile([0, 1], rows)[known]
    contrasts = np.vstack([np.diff(np.eye(len(values))[series == i], axis=0) for i in (0, 1)])
    moved = contrasts @ seen
    loglik = oracles.log_density(contrasts @ values, moved @ mean, moved @ cov @ moved.T)
    system = np.block([[seen @ cov @ seen.T, seen @ first], [(seen @ first).T, np.zeros((2, 2))]])
    links = np.hstack([cov @ seen.T, first])
    weights = np.linalg.solve(system, links.T).T
    levels = mean + weights[:, :-2] @ (values - seen @ mean)
    return (
        loglik,
        levels.reshape(rows, 2),
        (np.diagonal(cov) - (weights * links).sum(axis=1)).reshape(rows, 2),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", WEIGHTS)
def test_likelihood_and_months_are_those_of_the_dense_formula(kind):
    y = monthly(kind)
    y.iloc[[0, 10, 11, 25], 0] = y.iloc[14, 1] = np.nan
    fit = varma.fit(y, order=(1, 0), transform="diff", aggregate={"gdp": kind}).apply(y[:40])
    loglik, levels, variance = dense(fit.model, y.to_numpy()[:40], kind)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    months = fit.impute(levels=True)
    assert_allclose(months.mean, levels, atol=1e-7)
    assert_allclose(months.stderr**2, variance, atol=1e-7)
    assert_allclose(fit.impute().mean, np.diff(levels, axis=0), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "sum"])
@pytest.mark.parametrize(
    ("transform", "order"), [("level", 0), ("diff", 1), ("diff2", 2), ("log-diff", 1)]
)
def test_imputed_months_add_up_to_their_quarters(kind, transform, order):
    y = monthly(kind, order)
    fit = varma.fit(y, order=(1, 0), transform=transform, aggregate={"gdp": kind}, starts="hrk")
    months = fit.impute(levels=True).median["gdp"].to_numpy().reshape(-1, 3)
    if transform == "log-diff":  # the mean of the logs stands for the log of the mean
        months = np.exp(np.log(months).mean(axis=1, keepdims=True)) + 0 * months
    assert fit.converged
    assert_allclose(months @ WEIGHTS[kind], y["gdp"].dropna(), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["mean", "equation"])
def test_the_gradient_with_an_aggregate_matches_finite_differences(place):
    y, x = monthly("mean", 2, 90), np.random.default_rng(1).normal(size=90)
    y.iloc[20, 0] = np.nan
    with varma._errors.quiet():
        fit = varma.fit(
            y,
            kronecker=(2, 1),
            transform=["diff", "diff2"],
            aggregate={"gdp": "mean"},
            exog=x,
            exog_in=place,
            starts="hrk",
            maxiter=2,
        )
    record = inner(fit)
    params = np.append(record.estimation.estimate.theta, record.estimation.estimate.coefs.T)
    spec = replace(record.spec, regression=replace(record.spec.regression, reported=0))
    loglik, gradient = Loglik(spec, record.y, record.dataset.x), np.empty(len(params))
    loglik.value(params, gradient)
    assert_allclose(
        gradient, oracles.numerical_gradient(loglik.value, params), rtol=1e-4, atol=1e-4
    )


def test_a_gap_in_a_level_loses_only_that_level():
    y = pd.Series(np.random.default_rng(0).normal(size=60).cumsum())
    y[[10, 30, 31]] = np.nan
    fit, seen = varma.fit(y, order=(0, 0), transform="diff", trend="n"), y.dropna()
    steps = np.diff(seen.index)
    assert fit.model.sigma.item() == pytest.approx((np.diff(seen) ** 2 / steps).mean(), rel=1e-6)
    assert_allclose(fit.impute(levels=True).mean["y1"], y.interpolate())
    assert_allclose(fit.predict(12, 12, levels=True).mean, [[y[11]]])
    assert_allclose(fit.residuals.loc[11], y[11] - y[9])


def test_a_nowcast_is_the_mean_of_its_months_and_sharpens_with_each(mixed):
    y, quarter = monthly("mean"), mixed.nowcast(2, levels=True)
    months = pd.concat([mixed.impute(levels=True).mean[-1:], mixed.forecast(5, levels=True).mean])
    assert_allclose(quarter.mean["gdp"], months["gdp"].to_numpy().reshape(2, 3).mean(axis=1))
    assert list(map(str, quarter.mean.index)) == ["2019-12", "2020-03"]
    assert_allclose(
        mixed.nowcast(2).mean["gdp"], np.diff([y["gdp"].iloc[-4], *quarter.mean["gdp"]])
    )
    y.iloc[-1, 1] = np.nan
    errors = [mixed.apply(y[: 240 - back]).nowcast().stderr.iloc[0, 0] for back in (3, 2, 1, 0)]
    assert (np.diff(errors) < 0).all()


@pytest.mark.slow
def test_fits_with_aggregates_decompose_resample_and_save(mixed, tmp_path):
    assert_allclose(mixed.historical_decomposition().values.sum(axis=2), mixed.impute().mean)
    delta = mixed.irf(2, bands="delta").stderr[1:, :, 0]
    assert_allclose(
        mixed.irf(2, bands="bootstrap", rng=0, draws=25).stderr[1:, :, 0], delta, rtol=0.5
    )
    mixed.save(tmp_path / "fit")
    assert varma.load(tmp_path / "fit").nowcast().mean.equals(mixed.nowcast().mean)
    assert len(mixed.nowcast().plot()) == 1


def test_news_is_that_of_statsmodels(y):
    old, new = y[:-3].copy(), y[:-1].copy()
    old.iloc[-1, 1] = new.iloc[-1, 0] = np.nan
    new.iloc[-5, 0] += 0.7
    fit = varma.fit(old, order=(1, 1), trend="n", starts="hrk")
    model = fit.model
    params = np.concatenate(
        [model.ar.ravel(), model.ma.ravel(), np.linalg.cholesky(model.sigma)[np.tril_indices(2)]]
    )
    with pytest.warns(Warning, match="VARMA"):
        theirs = (
            VARMAX(old, order=(1, 1), trend="n")
            .smooth(params)
            .news(new, start=y.index[-2], end=y.index[-1])
        )
    ours = fit.news(new, y.index[-2], y.index[-1])
    assert_allclose(ours.previous, theirs.prev_impacted_forecasts, atol=1e-8)
    assert_allclose(ours.revisions, theirs.revision_impacts.astype(float), atol=1e-8)
    assert_allclose(ours.releases, theirs.update_impacts.astype(float), atol=1e-8)
    table = ours.to_frame().query("kind == 'release' and series == 'prices'").tail(4)
    assert_allclose(table["weight"], theirs.weights.iloc[:, -1], atol=1e-8)
    assert_allclose(table["observed"] - table["expected"], theirs.news, atol=1e-8)


@pytest.mark.parametrize("levels", [False, True])
def test_the_parts_of_the_news_add_up_to_the_new_nowcast(mixed, levels):
    newer = monthly("mean")[:-1]
    newer.iloc[-3] += 0.5
    news = mixed.news(newer[-3:], levels=levels)
    assert_allclose(news.previous["gdp"], mixed.nowcast(levels=levels).mean["gdp"])
    assert_allclose(news.updated["gdp"], mixed.apply(newer).nowcast(levels=levels).mean["gdp"])
    impacts = news.to_frame().query("series == 'gdp'")["impact"]
    assert impacts.sum() == pytest.approx((news.updated - news.previous)["gdp"].item())
    assert [bar.get_width() for bar in news.plot().patches] == impacts.tolist()


def test_a_backtest_with_publication_lags_scores_nowcasts(mixed):
    y = monthly("mean")
    test = varma.backtest(
        y, mixed.apply, start="2019-01", steps=2, publication_lags={"gdp": 1}, refit_every=5
    )
    table = test.to_frame().query("series == 'gdp'").set_index(["model", "date", "horizon"])
    known = y[:"2019-06"].copy()
    known.iloc[-1, 1] = np.nan
    date = pd.Period("2019-06", "M")
    assert table.loc[("varma", date, 0), "mean"] == pytest.approx(
        mixed.apply(known).nowcast(levels=True).mean.iloc[0, 0]
    )
    assert table.loc[("random_walk", date, 0), "mean"] == y.loc["2019-03", "gdp"]
    assert set(table.index.unique("model")) == {"varma", "random_walk", "ar", "var"}
    assert test.to_frame().query("series == 'jobs'")["horizon"].min() == 1


def test_a_backtest_takes_the_future_of_regressors_as_known(y):
    def model(past, x):
        return varma.fit(past, order=(1, 0), exog=x, method="ols")

    output, prices = y["output"], y["prices"]
    test = varma.backtest(
        output, model, start=-3, steps=2, exog=prices, benchmarks=None, refit_every=3
    )
    fit = model(output[:-3], prices)
    expected = fit.append(output[-3:-2], exog=prices).forecast(2, exog=prices).mean["output"]
    assert_allclose(test.to_frame()["mean"][2:4], expected)
    assert "'prices' is taken as known" in repr(test)


# The first index is one too high, so the draws can run along a ridge.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*bias was not corrected:varma.ResamplingWarning")
@pytest.mark.parametrize("place", ["mean", "equation"])
def test_multipliers_are_what_a_pulse_adds_to_the_forecast(y, place):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), y.index, ["oil", "tax"])
    fit = varma.fit(
        y.cumsum(),
        kronecker=(2, 1),
        transform="diff",
        exog=x,
        exog_lags=1,
        exog_in=place,
        starts="hrk",
    )
    pulse = np.zeros((6, 2))
    pulse[0, 1] = 1
    high, low = (fit.forecast(6, exog=future, levels=True).mean for future in (pulse, 0 * pulse))
    found = fit.irf(5, impulse="tax", levels=True, bands="delta")
    assert_allclose(found[:, :, 0], high - low, atol=1e-9)
    drawn = fit.irf(5, impulse="tax", levels=True, bands="bootstrap", rng=0, draws=100)
    assert_allclose(drawn.stderr[:2], found.stderr[:2], rtol=0.3)


def test_a_state_space_fit_takes_new_rows(nile_fit):
    nile = varma.datasets.nile()
    early = nile_fit.apply(nile[:-10])
    assert early.loglik == pytest.approx(nile_fit.model.loglik(nile[:-10], burn=1))
    assert_allclose(early.append(nile[-10:]).forecast(2).mean, nile_fit.forecast(2).mean)
    assert nile_fit.apply(nile[:-10], refit=True).loglik > early.loglik


def test_frames_that_hide_a_lower_frequency_are_refused():
    y = monthly("mean")
    with pytest.raises(varma.DataError, match=r"'gdp' has a lower frequency.*aggregate="):
        varma.fit(y, order=(1, 0), transform="log-diff")
    with pytest.warns(varma.DateWarning, match="aggregate="):
        varma.fit(monthly("last", 0), order=(1, 0))
    with pytest.raises(varma.DataError, match="last row of its period"):
        varma.fit(y.assign(gdp=y["gdp"].shift(-2)), order=(1, 0), aggregate={"gdp": "mean"})
    with pytest.raises(varma.DataError, match="cannot be an aggregate"):
        varma.fit(y.bfill(), order=(1, 0), aggregate={"gdp": "mean"})
    mixed = pd.concat([y[["jobs"]], y[["gdp"]].dropna().to_timestamp().to_period("Q")])
    with pytest.raises(varma.DataError, match="join_frequencies"):
        varma.fit(mixed)


@pytest.mark.parametrize(("months", "quarters"), [(3, 1), (4, 2), (6, 2), (7, 3)])
def test_a_nowcast_covers_every_quarter_that_has_begun(mixed, months, quarters):
    y = monthly("mean")[: 228 + months].copy()
    y.iloc[228:, 1] = np.nan
    found = mixed.apply(y).nowcast().mean.index.astype(str).tolist()
    assert found == ["2019-03", "2019-06", "2019-09"][:quarters]


@pytest.mark.parametrize("revision", [-1, 1])
def test_a_revision_either_way_moves_a_var_forecast_by_its_coefficients(y, revision):
    fit, revised = varma.fit(y, order=(1, 0), method="ols"), y.copy()
    revised.iloc[-1, 1] += revision
    assert_allclose(fit.news(revised).revisions.iloc[0], revision * fit.model.ar[0, :, 1])


@pytest.mark.parametrize("kind", WEIGHTS)
def test_quarters_among_months_take_no_seasonal_difference(kind):
    with pytest.raises(varma.ArgumentError, match="'gdp' is seen only every 3 rows"):
        varma.fit(
            monthly(kind), order=(1, 0), seasonal_order=(0, 1, 0, 12), aggregate={"gdp": kind}
        )


@pytest.mark.slow
@pytest.mark.parametrize("levels", [False, True])
def test_parameter_uncertainty_has_the_jacobian_of_the_joint_mean(levels):
    y = varma.Model(0.4 * np.eye(3)).simulate(150, rng=0).cumsum(axis=0)
    y[-5, 0] = y[-2:, 1] = np.nan
    record = inner(varma.fit(y, transform="diff", prior="minnesota", noise="t-garch"))
    view, x = forecast_units(record, levels), record.dataset.ahead(3, None)[1]
    expected = record.estimation.errors.jacobian(
        lambda one: view.future(one, x, 1).mean, record.params, 12
    )
    assert_allclose(view.mean_jacobian(record.params, x, 1), expected, atol=1e-8)


@pytest.mark.parametrize("dated", [True, False])
def test_undated_regressors_of_news_begin_after_the_fits_sample(y, dated):
    y = y if dated else y.reset_index(drop=True)
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(y))}, y.index)
    fit = varma.fit(y.iloc[:-4], order=(1, 0), exog=x.iloc[:-4], method="ols")
    found = fit.news(y.iloc[:-2], y.index[-1], exog=x.to_numpy()[-4:]).updated
    expected = fit.apply(y.iloc[:-2], exog=x.iloc[:-2]).forecast(2, exog=x.iloc[-2:]).mean
    np.testing.assert_allclose(found, expected.iloc[-1:])
