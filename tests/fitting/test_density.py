"""A fit's log density, its draws, and the fit at one of them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import varma

pytestmark = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")


@pytest.fixture(scope="module")
def y():
    return varma.datasets.us_macro()[["infl", "unemp"]]


@pytest.fixture(scope="module")
def fit(y):
    return varma.fit(y, order=(1, 1))


@pytest.fixture(scope="module")
def level():
    def build(shock, error):
        return varma.StateSpace(1, 1, shock, obs_cov=error, init="diffuse")

    start = {"shock": 1000, "error": 10_000}
    bounds = dict.fromkeys(start, varma.transforms.positive)
    return varma.fit_state_space(varma.datasets.nile(), build, start, bounds)


def assert_gradient(fit):
    density, point = fit.log_density(), ((fit.params + fit.draws(1, 0).iloc[0]) / 2).to_numpy()
    steps = np.diag(1e-4 * fit.stderr)
    slopes = [(density.value(point + one) - density.value(point - one)) / 2e-4 for one in steps]
    assert_allclose(density.value_and_gradient(point)[1] * fit.stderr, slopes, rtol=1e-4, atol=1e-4)


def test_the_density_is_that_of_a_dense_normal_law():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 1))
    y = varma.Model(0.5, mean=9).simulate(40, rng) + 2 * x
    y[[3, 20]] = np.nan
    density, seen = varma.fit(y, order=(1, 0), exog=x).log_density(), ~np.isnan(y[:, 0])
    cov = 1.2**2 * 0.7 ** abs(np.subtract.outer(range(40), range(40))) / (1 - 0.7**2)
    law = scipy.stats.multivariate_normal((8 + 1.5 * x[:, 0])[seen], cov[seen][:, seen])
    assert density.value([0.7, 1.2, 8, 1.5]) == pytest.approx(law.logpdf(y[seen, 0]))


@pytest.mark.parametrize(
    "options",
    [
        {"kronecker": (1, 2)},
        {"order": (2, 0), "method": "ols", "trend": "ct", "seasonal": True},
        {"order": (1, 1), "noise": "t-garch", "prior": "minnesota"},
        {"order": (2, 0), "rank": 1, "trend": "drift"},
        {"order": (1, 0), "seasonal_order": (1, 0, 0, 4), "exog_in": "equation", "exog_lags": 1},
    ],
)
def test_the_gradient_is_the_slope_in_every_parameter(y, options):
    x = {"exog": varma.datasets.us_macro()[["tbilrate"]]} if "exog_in" in options else {}
    assert_gradient(varma.fit(y, **options, **x))


@pytest.mark.parametrize(
    "change",
    [
        {"ar1[unemp,unemp]": 1.5},
        {"ma1[infl,infl]": -2},
        {"chol[infl,infl]": 0},
        {"chol[unemp,unemp]": -0.3},
    ],
)
def test_outside_the_region_the_density_is_minus_infinity(fit, change):
    value, gradient = fit.log_density().value_and_gradient(change)
    assert value == fit.log_density().value(change) == -np.inf
    assert not gradient.any()


@pytest.mark.parametrize("odd", [np.nan, np.inf, 1e300])
def test_so_it_is_at_a_samplers_wildest_steps(fit, odd):
    density = fit.log_density()
    for step in np.eye(len(fit.params), dtype=bool):
        assert density.value(np.where(step, odd, fit.params)) < fit.loglik - 1000


def test_an_estimate_on_the_unit_circle_is_in_its_region():
    with pytest.warns(varma.InvertibilityWarning):
        fit = varma.fit(np.diff(np.random.default_rng(0).normal(size=60), 2), order=(0, 1))
    assert fit.params.iloc[0] == pytest.approx(-1, abs=1e-6)
    assert fit.log_density().value(fit.params) == pytest.approx(fit.loglik)


def test_a_moved_fit_has_the_density_of_its_new_data(fit, y):
    moved = fit.apply(y[50:])
    assert moved.log_density().value(fit.params) == pytest.approx(moved.loglik)


def test_threads_may_share_a_density(fit):
    density, points = fit.log_density(), list(fit.draws(200, rng=0).to_numpy())
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(density.value, points)) == list(map(density.value, points))


@pytest.mark.slow
def test_draws_give_the_posterior_bands(fit):
    own = [fit.at(row).model.irf(4, "cholesky") for row in fit.draws(500, rng=0).to_numpy()]
    bands = fit.irf(4, bands="posterior", draws=4000, alpha=0.5, rng=1)
    lower, upper = np.asarray(bands.lower), np.asarray(bands.upper)
    assert (abs(np.quantile(own, 0.75, axis=0) - upper) <= 0.2 * (upper - lower)).all()


@pytest.mark.parametrize("order", [None, (1, 0)])
def test_draws_keep_the_shocks_parameters_in_range_and_their_errors(y, order):
    fit = varma.fit(y.diff()[1:], order=order, prior="minnesota", noise="t-garch")
    draws = fit.draws(2000, rng=0)
    nu, a, b = (draws.filter(regex=f"^{name}").to_numpy() for name in ("nu", "garch_a", "garch_b"))
    assert ((nu > 2.1) & (a > 0) & (a < b) & (b < 1)).all()
    limits = fit.conf_int(0.5).filter(regex="^(nu|garch_b)", axis=0)
    assert_allclose(draws[limits.index].quantile([0.25, 0.75]).T, limits, rtol=0.05)


@pytest.mark.parametrize("noise", ["t", "t-garch"])
@pytest.mark.parametrize("seed", [0, 2])
def test_draws_from_normal_data_have_light_tails_and_a_density(noise, seed):
    fit = varma.fit(varma.Model(ar=0.5).simulate(200, seed), order=(1, 0), noise=noise)
    draws, density = fit.draws(200, rng=0), fit.log_density()
    assert fit.params["nu"] > 150
    assert draws["nu"].quantile(0.1) > 6  # 1 / nu has the standard error sqrt(2 / (3 rows)), 0.06
    assert np.isfinite([density.value(one) for one in draws.to_numpy()]).all()


@pytest.mark.parametrize(("seed", "is_on_limit"), [(0, True), (1, False)])
def test_the_summary_names_a_parameter_on_its_limit(seed, is_on_limit):
    fit = varma.fit(varma.Model(ar=0.5).simulate(200, seed), order=(1, 0), noise="t")
    assert (fit.params["nu"] > 199.99) == is_on_limit
    assert ("On a limit" in str(fit.summary())) == is_on_limit


@pytest.mark.filterwarnings("ignore::varma.SmallSampleWarning")
def test_draws_keep_the_signs_of_sigmas_factor():
    fit = varma.fit(np.random.default_rng(0).normal(size=(5, 1)), order=(0, 0))
    assert (fit.draws(20_000, rng=0)["chol[y1,y1]"] > 0).all()


def test_given_parameters_have_no_uncertainty_and_can_start_a_refit(fit, y):
    other = fit.at({"ma1[infl,infl]": 0.0})
    assert other.model.ma[0, 0, 0] == 0
    assert other.loglik == pytest.approx(other.model.loglik(y))
    assert "given, and not estimated" in str(other.summary())
    assert "given parameters" in repr(other)
    assert other.apply(y, refit=True).loglik == pytest.approx(fit.loglik)
    for call in (other.draws, lambda: other.irf(2, bands="delta")):
        with pytest.raises(varma.ModelError, match="no uncertainty"):
            call()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ([1, 2], "13 parameters"),
        ({"ar1[infl,infll]": 0}, "Did you mean"),
        ({"ar1[unemp,unemp]": 1.5}, "unit circle"),
        ({"chol[infl,infl]": 0}, "singular"),
        (np.full(13, np.nan), "NaN"),
    ],
)
def test_parameters_that_make_no_model_are_refused(fit, params, message):
    with pytest.raises(varma.VarmaError, match=message):
        fit.at(params)


def test_a_series_of_parameters_is_matched_by_name(fit):
    draw = fit.draws(1, rng=0).iloc[0]
    assert_allclose(fit.at(draw[::-1]).params, draw)


@pytest.mark.slow
def test_a_state_space_fit_has_a_density_and_draws(level, tmp_path):
    assert_gradient(level)
    assert level.log_density().value([-1, 10_000]) == -np.inf
    assert (level.draws(300, rng=0) > 0).all(axis=None)
    other = level.at([500, 20_000])
    expected = varma.StateSpace(1, 1, 500, obs_cov=20_000, init="diffuse").loglik(level.data)
    assert other.loglik == pytest.approx(expected) == level.log_density().value([500, 20_000])
    other.save(tmp_path / "fit.varma")
    assert varma.load(tmp_path / "fit.varma").summary() == other.summary()
