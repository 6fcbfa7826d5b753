"""The CRPS, the probability integral transform and the plot of calibration."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import beta

import varma
from varma.forecasting.marginals import Marginals, Tails
from varma.studies.backtest import crps_and_pit


def scores(outcomes, centre, sd, dof=np.inf, logs=False):
    actual = np.array(outcomes, dtype=float)[:, None]
    ones = np.ones_like(actual)
    law = Marginals(centre * ones, sd * ones, np.array([logs]), Tails(np.array([dof])))
    return [one[:, 0] for one in crps_and_pit(law, actual)]


def by_definition(cdf, outcome):
    below = quad(lambda x: cdf(x) ** 2, -30, outcome)[0]
    return below + quad(lambda x: (1 - cdf(x)) ** 2, outcome, 60)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("dof", "rtol"), [(np.inf, 1e-6), (1e6, 5e-4)])
@pytest.mark.parametrize("logs", [False, True])
def test_normal_and_log_normal_scores_are_the_integral_that_defines_them(logs, dof, rtol):
    law = scipy.stats.lognorm(0.6, scale=np.exp(0.5)) if logs else scipy.stats.norm(0.5, 0.6)
    outcomes = [-1, 0, 0.5, 1.7, 3, 30]
    crps, pit = scores(outcomes, 0.5, 0.6, dof, logs)
    assert_allclose(crps, [by_definition(law.cdf, one) for one in outcomes], rtol=rtol)
    assert_allclose(pit, law.cdf(outcomes), atol=1e-4)


@pytest.mark.parametrize("nu", [2.1, 3, 8])
def test_the_score_of_a_t_law_is_its_closed_form(nu):
    law, z = scipy.stats.t(nu), np.array([-500, -6, -1, 0, 0.3, 2, 40])
    exact = z * (2 * law.cdf(z) - 1) + 2 * law.pdf(z) * (nu + z**2) / (nu - 1)
    exact -= 2 * np.sqrt(nu) / (nu - 1) * beta(0.5, nu - 0.5) / beta(0.5, nu / 2) ** 2
    crps, pit = scores(1 + 2 * z, 1, 2 * law.std(), nu)
    assert_allclose(crps, 2 * exact, rtol=5e-4)
    assert_allclose(pit, law.cdf(z), atol=1e-4)


@pytest.mark.parametrize("dof", [np.inf, 4])
def test_a_certain_forecast_scores_its_absolute_error(dof):
    assert_allclose(scores([1, 3, np.nan], 1, 0, dof)[0], [0, 2, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "t", "t-garch"])
def test_a_backtest_scores_the_law_of_the_forecasts_paths(noise):
    y = varma.datasets.us_macro()[["realinv", "tbilrate"]]

    def model(past):
        codes = {"realinv": "log-diff", "tbilrate": "diff"}
        return varma.fit(past, transform=codes, prior="minnesota", noise=noise)

    rows = varma.backtest(y, model, start=len(y) - 4, steps=4, stride=4, benchmarks=()).to_frame()
    paths, count = model(y[:-4]).forecast(4, levels=True).simulate(400_000, rng=1), 400_000
    for name, found in rows.groupby("series"):
        draws, actual = np.sort(paths.sel(series=name), axis=0), y[name].to_numpy()[-4:]
        half_distance = (2 * np.arange(count) + 1 - count) @ draws / count**2
        assert_allclose(found["crps"], abs(draws - actual).mean(axis=0) - half_distance, rtol=0.02)
        assert_allclose(found["pit"], (draws <= actual).mean(axis=0), atol=0.01)


@pytest.fixture(scope="module")
def gappy(y):
    """One model lacks one origin."""

    def model(past):
        return varma.fit_ar(past) if len(past) != 290 else 1 / 0

    with pytest.warns(varma.ResamplingWarning):
        return varma.backtest(y, model, start=280, steps=2, benchmarks="random_walk")


def common(test, y, horizon):
    rows = test.to_frame().query("model == 'random_walk' and series == 'output'")
    return rows[(rows["horizon"] == horizon) & (rows["origin"] != y.index[289])]


def test_the_table_and_the_test_use_the_score_on_the_common_dates(gappy, y):
    table = gappy.table.xs(("output", 1), level=["series", "horizon"])
    assert list(table) == ["rmse", "mae", "log_score", "coverage", "n", "crps"]
    assert table["crps"]["random_walk"] == pytest.approx(common(gappy, y, 1)["crps"].mean())
    found = gappy.diebold_mariano("random_walk", "varma", loss="crps")
    assert found["difference"]["output", 1] == pytest.approx(table["crps"].diff()["random_walk"])


@pytest.mark.parametrize(("horizon", "bands"), [(None, 1), (2, 0)])
def test_the_plot_shows_the_transforms_and_a_band_unless_they_overlap(gappy, y, horizon, bands):
    axes = plt.subplots(2)[1]
    assert list(gappy.plot_calibration(axes, horizon=horizon)) == list(axes)
    x, shares = axes[0].lines[-1].get_data()
    pits = common(gappy, y, horizon or 1)["pit"]
    assert_allclose(x[1:-1], np.sort(pits))
    assert_allclose(shares, [(pits <= one).mean() for one in x])
    assert len(axes[0].collections) == bands


def test_the_plot_names_the_horizons_that_it_has(gappy):
    with pytest.raises(varma.ArgumentError, match="Choose from 1, 2"):
        gappy.plot_calibration(horizon=3)


def test_a_series_that_is_published_late_overlaps_from_the_first_horizon(y):
    test = varma.backtest(y, {}, start=290, benchmarks="ar", publication_lags={"output": 1})
    found = {one.get_title("left"): len(one.collections) for one in test.plot_calibration()}
    assert found == {"output": 0, "prices": 1}
