"""Tabulated predictive distributions, and their tails."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import ndtr

import varma
from varma.forecasting.marginals import SCORES, QuantileTable

TAILS = np.array([1e-7, 1e-4, 1e-3, 0.3, 1 - 1e-3, 1 - 1e-4, 1 - 1e-7])


def table_of(distribution):
    return QuantileTable(distribution.ppf(ndtr(SCORES))[:, None, None])


@pytest.mark.parametrize("distribution", [scipy.stats.norm(1, 2), scipy.stats.lognorm(0.7)])
def test_normal_and_log_normal_tails_are_extrapolated_exactly(distribution):
    far = TAILS[[0, 1, -2, -1]]
    table, exact = table_of(distribution), distribution.ppf(far)
    assert_allclose(table.quantiles(far).ravel(), exact, rtol=1e-9)
    assert_allclose([table.cdf(x).item() for x in exact], far, rtol=1e-9)


@pytest.mark.parametrize("nu", [3, 5, 10])
def test_a_t_tail_is_followed_as_closely_as_the_paths_could_estimate_it(nu):
    """Three of the paths lie beyond 0.01%, so that quantile has an error of 1 / (nu sqrt(3))."""
    quantile = table_of(scipy.stats.t(nu)).quantiles(np.array([1e-4])).item()
    assert quantile == pytest.approx(scipy.stats.t.ppf(1e-4, nu), rel=1 / (nu * np.sqrt(3)))


def test_there_is_no_probability_outside_the_support():
    known = QuantileTable(np.full((len(SCORES), 1, 1), 2.0))
    assert (known.quantiles(TAILS) == 2).all()
    assert [known.cdf(x).item() for x in (1.9, 2, 2.1)] == [0, 1, 1]
    assert table_of(scipy.stats.lognorm(0.7)).cdf(-1.0).item() == 0
    assert np.isnan(known.cdf(np.nan))


@pytest.fixture(scope="module")
def data():
    return varma.datasets.us_macro()[["infl", "tbilrate"]]


def garch(y):
    return varma.fit(y, order=(1, 0), noise="t-garch")


@pytest.fixture(scope="module")
def forecast(data):
    return garch(data[:-4]).forecast(4)


@pytest.fixture(scope="module")
def sampled(data):
    pytest.importorskip("nutpie")
    return varma.fit(data[["infl"]], order=(1, 0)).sample(rng=0)


def assert_inverses(prediction):
    for p in TAILS:
        level = prediction.quantile(p)["infl"].iloc[-1]
        below = prediction.probability(below=level)["infl"].iloc[-1]
        assert_allclose([below, 1 - below], [p, 1 - p], rtol=1e-5)


def test_probabilities_invert_the_quantiles_of_paths_and_of_their_means(forecast):
    assert_inverses(forecast)
    assert_inverses(forecast.average("Y"))


def test_probabilities_invert_the_quantiles_of_mixtures(sampled):
    assert_inverses(sampled.forecast(2))
    assert_inverses(sampled.predict())


def test_a_mean_of_one_value_has_the_tails_of_that_value(forecast):
    """The first step is left out: the forecast has its closed form, and the mean simulates it."""
    means = forecast.average("Q")
    assert_allclose(means.quantile(TAILS)[1:], forecast.quantile(TAILS)[1:], rtol=1e-4)


@pytest.mark.parametrize("p", [1e-5, 1e-4, 1 - 1e-3])
def test_the_transform_of_an_outcome_at_a_quantile_is_its_probability(data, forecast, p):
    y = data.copy()
    y.iloc[-4:] = forecast.quantile(p).to_numpy()
    test = varma.backtest(y, garch, start=len(y) - 4, steps=4, stride=4, benchmarks=())
    assert_allclose(test.to_frame()["pit"], p, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1e-3, 1e-4])
def test_far_limits_leave_out_their_share_of_other_paths(forecast, p):
    """Within three Poisson standard deviations of the number of the table's paths beyond them."""
    paths = np.asarray(forecast.simulate(400_000, rng=1))
    lower, upper = np.hsplit(forecast.conf_int(2 * p).to_numpy(), 2)
    outside = ((paths < lower) | (paths > upper)).mean(axis=0)
    assert abs(np.log(outside / (2 * p))).max() < 3 / np.sqrt(2 * p * 2**14)
