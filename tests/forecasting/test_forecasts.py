import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles


def dense_future(fit, steps):
    """The joint moments of the last three rows and the next `steps`, given the 27 before them."""
    values = np.append(fit.data[-30:-3], np.full(2 * (steps + 3), np.nan))
    mean, cov = oracles.conditioned(
        np.tile(fit.model.mean, 30 + steps), oracles.dense_cov(fit.model, 30 + steps), values
    )
    return mean[54:], cov[54:, 54:]


def test_a_scenario_is_dense_conditioning(fit, y):
    ragged = y[-30:].copy()
    ragged.iloc[-1, 0] = np.nan
    short, path = fit.apply(ragged), [0.0, np.nan, 3.0]
    values = np.append(ragged[-3:], np.column_stack([np.full(5, np.nan), [*path, np.nan, np.nan]]))
    mean, cov = oracles.conditioned(*dense_future(short, 5), values)
    for given in (
        {"prices": path},
        {"prices": {"2025Q1": 0, "2025Q3": 3}},
        values[6:].reshape(5, 2),
    ):
        found = short.forecast(5, given=given)
        assert_allclose(np.ravel(found), mean[6:], atol=1e-9)
        assert_allclose(found.cov, oracles.diagonal_blocks(cov, 2)[3:], atol=1e-9)
    paths = found.simulate(40_000, rng=0)
    assert (paths[:, 2, 1] == 3).all()
    assert_allclose(np.cov(paths[:].reshape(-1, 10).T), cov[6:, 6:], atol=0.1)
    with pytest.raises(varma.DataError, match="within the 2 steps"):
        short.forecast(2, given={"prices": path})


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.filterwarnings("ignore:This scenario takes shocks")
def test_levels_use_the_covariance_across_horizons(y, ragged):
    logs = np.column_stack([y["output"].cumsum() / 50, (y["prices"] + 2).cumsum().cumsum()])
    levels = np.column_stack([np.exp(logs[:, 0]), logs[:, 1]])
    fit = varma.fit(levels, order=(1, 1), transform=["log-diff", 3])
    levels[-1, 0] *= np.nan if ragged else 1
    fit = fit.apply(levels[-32:])
    mean, cov = oracles.conditioned(
        *dense_future(fit, 4), np.append(fit.data[-3:], np.full(8, np.nan))
    )
    sums = np.kron(np.tri(7), np.diag([1, 0])) + np.kron(np.tri(7) @ np.tri(7), np.diag([0, 1]))
    start = np.column_stack(
        [np.full(7, logs[-4, 0]), logs[-4, 1] + np.arange(1, 8) * (logs[-4, 1] - logs[-5, 1])]
    )
    centre = (start + (sums @ mean).reshape(7, 2))[3:]
    spread = np.sqrt(np.diagonal(sums @ cov @ sums.T)[6:]).reshape(4, 2)
    found = fit.forecast(4, levels=True)
    upper = centre + 1.959963985 * spread
    assert_allclose(
        found.conf_int()["upper"], np.column_stack([np.exp(upper[:, 0]), upper[:, 1]]), rtol=1e-8
    )
    assert_allclose(found.mean["y1"], np.exp(centre[:, 0] + spread[:, 0] ** 2 / 2), rtol=1e-8)
    assert_allclose(found.simulate(50_000, rng=0)[:].std(axis=0), found.stderr, rtol=0.02)
    assert fit.forecast(4, levels=True, given={"y1": [np.nan, 500]}).mean["y1"].iloc[
        1
    ] == pytest.approx(500)


def test_levels_of_differenced_growth_rates_compound_the_forecasts(y):
    level = 100 * np.cumprod(1.01 + (y["output"] - 1).cumsum() / 1e4)
    fit = varma.fit(level, order=(1, 1), transform=7)
    paths = fit.forecast(6).simulate(20_000, rng=0)[:, :, 0]
    paths = level.iloc[-1] * np.cumprod(
        level.iloc[-1] / level.iloc[-2] + paths.cumsum(axis=1), axis=1
    )
    found = fit.forecast(6, levels=True)
    assert_allclose(np.ravel(found), paths.mean(axis=0), rtol=1e-4)
    assert_allclose(np.ravel(found.stderr), paths.std(axis=0), rtol=0.02)


def test_parameter_uncertainty_adds_the_delta_methods_variance(y):
    fit = varma.fit_ar(y["output"], p_max=1, mean="intercept")
    slope = np.array([y["output"].iloc[-1], 0, 1])
    expected = (fit.forecast(1).cov.item() + slope @ fit.cov @ slope) * 299 / (299 - 2)
    assert fit.forecast(1, parameter_uncertainty=True).cov.item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "shape",
    [
        lambda mean: mean,
        lambda mean: mean.iloc[0],
        lambda mean: mean.to_numpy()[0],
        lambda mean: mean.iloc[:, ::-1],
        lambda mean: mean.iloc[0, ::-1].to_dict(),
        lambda mean: mean.iloc[0, ::-1].rename(None),
        lambda mean: mean.iloc[:, ::-1].to_dict("list"),
        lambda mean: pl.DataFrame(mean.iloc[:, ::-1].to_dict("list")),
    ],
)
def test_appending_the_one_step_forecast_gives_the_two_step_one(fit, shape):
    longer = fit.append(shape(fit.forecast(1).mean))
    pd.testing.assert_frame_equal(longer.forecast(1).mean, fit.forecast(2).mean[1:], atol=1e-10)
    assert longer.params.equals(fit.params)
    assert longer.stderr.equals(fit.stderr)
    assert longer.loglik == pytest.approx(fit.model.loglik(longer.data))


def test_other_data_are_matched_by_name_unless_one_side_has_none(fit, y):
    swapped = y.iloc[:, ::-1].to_dict("list")
    for named in (swapped, pl.DataFrame(swapped), pl.DataFrame(swapped).lazy(), y.to_numpy()):
        assert fit.apply(named).loglik == pytest.approx(fit.loglik)
    assert varma.fit(y.to_numpy(), starts=fit).apply(y).loglik == pytest.approx(fit.loglik)
    with pytest.raises(varma.DataError, match="lack the series 'prices'"):
        fit.apply(y.rename(columns={"prices": "rate"}))


def test_a_scenario_may_be_one_number_or_any_frame(fit):
    expected = fit.forecast(3, given={"prices": [1, 1, 1]})
    for given in ({"prices": 1}, pl.DataFrame({"prices": [1, 1, 1]}), [[None, 1]] * 3):
        assert_allclose(fit.forecast(3, given=given), expected)


def test_one_row_of_regressors_may_be_a_number_or_named(y):
    fit = varma.fit(y["output"], order=(1, 0), exog=y["prices"])
    for exog in (2, {"prices": 2}, pd.Series({"output": 0, "prices": 2})):
        assert_allclose(fit.forecast(1, exog=exog), fit.forecast(1, exog=[[2]]))


def test_append_counts_the_dates_that_it_skips_and_news_needs_dates_in_order(fit, y):
    early = fit.apply(y[:-8])
    with pytest.warns(varma.DateWarning, match=f"5 dates, from {y.index[-8]} to {y.index[-4]}"):
        early.append(y[-3:])
    with pytest.raises(varma.ArgumentError, match="lies before start"):
        early.news(y, y.index[-1], y.index[-3])


def test_append_fills_a_ragged_edge_reports_a_skipped_date_and_refuses_a_revision(fit, y):
    ragged = fit.apply(y[:-1].assign(prices=y["prices"][:-2]))
    assert ragged.append(y[-2:]).data.equals(y)
    with pytest.warns(varma.DateWarning, match="skip 2024Q3"):
        assert fit.apply(y[:-2]).append(y[-1:]).data.iloc[-2].isna().all()
    with pytest.raises(varma.DataError, match="another value for series 'output' at 2024Q4"):
        fit.append(y[-1:] + 1)


@pytest.mark.parametrize(
    "estimator",
    [
        lambda y: varma.fit(y, order=(1, 1), trend="ct"),
        lambda y: varma.hrk(y, order=(1, 1), maxiter=2),
        lambda y: varma.fit_ar(y, p_max=2, ic="max"),
    ],
)
def test_a_refit_on_appended_rows_is_the_fit_to_all(y, estimator):
    assert_allclose(
        estimator(y[:250]).append(y[250:], refit=True).params, estimator(y).params, atol=1e-6
    )


def test_predictions_are_one_step_inside_the_sample_and_forecasts_beyond(fit, y):
    found = fit.predict("2024", "2025")
    assert found.mean.equals(fit.predict(2024, 2025).mean)
    assert found.mean.equals(fit.predict(296, 303).mean)
    assert found.mean.equals(fit.predict(-4, 303).mean)
    assert_allclose(found.mean[:4], (y - fit.residuals)[-4:])
    assert_allclose(found.conf_int()[4:], fit.forecast(4).conf_int())
    assert_allclose(fit.predict("2024Q1", dynamic=True), fit.apply(y[:-4]).forecast(4))
    assert_allclose(fit.expectations(3).loc["2023Q4"], fit.apply(y[:-4]).forecast(3).mean.iloc[-1])
    with pytest.raises(varma.DataError, match="run from 1950Q1"):
        fit.predict("1900")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2000", periods=300, freq="B", tz="UTC"),
        pd.date_range("1950", periods=300, freq="QE"),
        pd.RangeIndex(300),
        pd.RangeIndex(1700, 2000),
    ],
)
def test_appended_rows_continue_any_index(fit, y, index):
    data = y.set_axis(index)
    for new in (data[-2:], data.to_numpy()[-2:].tolist()):
        pd.testing.assert_frame_equal(
            fit.apply(data[:-2]).append(new).forecast(2).mean, fit.apply(data).forecast(2).mean
        )


@pytest.mark.parametrize("surprise", [-2, 2])
def test_a_scenario_moves_the_other_series_by_the_regression_of_their_shocks(fit, surprise):
    free, sigma = fit.forecast(1).mean.iloc[0], fit.model.sigma
    found = fit.forecast(1, given={"prices": free["prices"] + surprise}).mean.iloc[0]
    assert found["output"] - free["output"] == pytest.approx(surprise * sigma[0, 1] / sigma[1, 1])
