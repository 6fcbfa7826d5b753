"""Which fit a call gets, however its defaults are spelt."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma.cli import main

CALLS = {
    "prior": {"prior": "minnesota"},
    "prior, t-garch": {"prior": "minnesota", "noise": "t-garch"},
    "exact": {"order": (1, 1)},
    "t": {"order": (1, 0), "noise": "t"},
    "ols": {"order": (1, 0), "method": "ols"},
    "hrk": {"order": (1, 1), "method": "hrk"},
}
DEFAULTS = {
    name: one.default
    for name, one in inspect.signature(varma.fit).parameters.items()
    if one.default is not one.empty
}
SHORT = varma.Minnesota(lags=1, ma=False)


@pytest.fixture(scope="module")
def x():
    dates = pd.period_range("1950Q1", periods=300, freq="Q")
    return pd.DataFrame({"oil": np.random.default_rng(0).normal(size=300)}, dates)


@pytest.fixture(scope="module")
def y(x):
    """A VARX(1), whose multipliers halve with each step."""
    shocks = np.random.default_rng(1).standard_t(8, (300, 2)) + x.values * [4, -2]
    return pd.DataFrame(oracles.recursion([0.5 * np.eye(2)], [], shocks), x.index, ["a", "b"])


def assert_same(one, other):
    assert one.method == other.method
    pd.testing.assert_series_equal(one.params, other.params, check_exact=True)


def test_the_signature_shows_none_where_the_package_chooses():
    assert [DEFAULTS[name] for name in ("method", "exog_in", "maxiter", "fixed")] == [None] * 4


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("call", CALLS)
def test_passing_every_default_or_an_empty_fixed_is_leaving_them_out(y, x, call):
    options = CALLS[call] | {"exog": x}
    plain = varma.fit(y, **options)
    assert_same(varma.fit(y, **DEFAULTS | options), plain)
    assert_same(varma.fit(y, fixed={}, **options), plain)


@pytest.mark.parametrize("named", [{"method": "exact"}, {"exog_in": "mean"}, {"maxiter": 3000}])
def test_maximum_likelihood_takes_the_values_that_it_would_choose(y, x, named):
    assert_same(*(varma.fit(y, order=(1, 0), exog=x, **more) for more in (named, {})))


@pytest.mark.parametrize("named", [{"method": "exact"}, {"exog_in": "mean"}])
def test_with_a_prior_the_exact_method_or_regressors_in_the_mean_ask_for_the_joint_mode(
    y, x, named
):
    found = varma.fit(y, prior=SHORT, exog=x, **named)
    assert_same(found, varma.fit(y, order=(1, 0), prior="minnesota", exog=x))
    assert_allclose(np.asarray(found.irf(2, impulse="oil"))[1:], 0)


def test_the_estimator_by_equations_refuses_a_limit_on_iterations(y):
    with pytest.raises(varma.ArgumentError, match="does not iterate"):
        varma.fit(y, prior="minnesota", maxiter=3000)


@pytest.mark.parametrize(
    "options", [{"order": (1, 0)}, {"method": "conditional"}, {"fixed": {"ar1[a,b]": 0}}]
)
def test_a_joint_mode_refuses_a_half_life(y, options):
    with pytest.raises(varma.ArgumentError, match="half_life"):
        varma.fit(y, prior=varma.Minnesota(half_life=8), **options)


def test_one_fixed_zero_keeps_regressors_in_the_equation(y, x):
    expected = np.outer(0.5 ** np.arange(4), [4, -2])
    for fixed in (None, {"ar1[a,b]": 0}):
        fit = varma.fit(y, prior=SHORT, exog=x, fixed=fixed)
        assert_allclose(np.asarray(fit.irf(3, impulse="oil"))[..., 0], expected, atol=0.15)
    assert fit.model.ar[0, 0, 1] == 0


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("call", CALLS)
def test_a_refit_in_other_units_forecasts_the_same(y, call):
    fit, units = varma.fit(y, **CALLS[call]), np.array([1e4, 1e-2])
    again = fit.apply(y * units, refit=True)
    assert again.method == fit.method
    assert_allclose(again.forecast(3).mean / units, fit.forecast(3).mean, atol=1e-3)
    assert_allclose(again.forecast(3).stderr / units, fit.forecast(3).stderr, rtol=1e-4)


def test_least_squares_has_the_textbooks_likelihood_also_when_applied_to_its_own_data(y):
    fit, lags = varma.fit(y, **CALLS["ols"]), np.column_stack([np.ones(299), y[:-1]])
    u = y.values[1:] - lags @ np.linalg.lstsq(lags, y[1:], rcond=None)[0]
    expected = -299 / 2 * (np.linalg.slogdet(2 * np.pi * u.T @ u / 299)[1] + 2)
    assert (fit.loglik, fit.apply(y).loglik) == pytest.approx((expected, expected), abs=1e-8)


@pytest.mark.slow
def test_the_command_takes_22_series_with_a_prior_and_an_aggregate(tmp_path):
    dates = pd.period_range("2000-01", periods=120, freq="M")
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 22)), dates).add_prefix("s")
    y["s0"] = y["s0"].rolling(3).mean().where(dates.month % 3 == 0)
    path, saved = str(tmp_path / "wide.csv"), str(tmp_path / "fit.varma")
    y.to_csv(path)
    assert (
        main(["fit", path, "--prior", "minnesota", "--aggregate", "s0=mean", "--save", saved]) == 0
    )
    expected = varma.fit(y, prior="minnesota", aggregate={"s0": "mean"})
    assert_allclose(varma.load(saved).nowcast().mean, expected.nowcast().mean, atol=1e-8)


def test_a_start_with_another_transform_warns_and_the_remedy_works(y):
    start = varma.hrk(y, order=(1, 0), transform="diff")
    with pytest.warns(varma.VarmaWarning, match=r"Pass transform=\['diff', 'diff'\]"):
        varma.fit(y, starts=start)
    assert varma.fit(y, starts=start, transform=["diff", "diff"]).converged
