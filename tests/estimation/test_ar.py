import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles

REFERENCE = oracles.reference("ar")


@pytest.fixture(scope="module")
def indpro(fred_md):
    return fred_md.loc["1960":"2019", "INDPRO"]


@pytest.mark.parametrize(
    "case", REFERENCE["cases"], ids=lambda case: f"{case['method']}-{case['mean']}"
)
def test_estimates_and_criteria_are_rldms(case):
    method = case["method"].removeprefix("durbin-levinson-")
    fit = varma.fit_ar(
        REFERENCE["y"], p_max=case["p_max"], ic=case["ic"], method=method, mean=case["mean"]
    )
    a, b = fit.model.polynomials()
    found = {
        "a": a,
        "b": b,
        "p": len(a) - 1,
        "mean": fit.model.mean,
        "sigma_chol": np.linalg.cholesky(fit.model.sigma),
    }
    found |= {"logdet_sigma": fit.ic_table["logdet_sigma"], "criterion": fit.ic_table["aic"]}
    for name, expected in case["expected"].items():
        assert_allclose(found[name], expected, rtol=0, atol=1e-8, err_msg=name)


def test_the_ar7_of_industrial_production_is_that_of_numpy_and_statsmodels(indpro):
    fit = varma.fit_ar(indpro, p_max=7, ic="max", mean="intercept", cov="hac")
    lags = [0.231402, 0.139468, 0.151112, 0.100879, -0.065743, 0.015045, -0.001585]
    newey_west = [0.058935, 0.036766, 0.043074, 0.054464, 0.038392, 0.031536, 0.042040, 0.000361]
    assert_allclose(fit.params.drop("chol[INDPRO,INDPRO]"), [*lags, 0.000900], atol=5e-7)
    assert_allclose(fit.stderr.drop("chol[INDPRO,INDPRO]"), newey_west, atol=5e-7)
    assert fit.model.sigma[0, 0] == pytest.approx(4.503291e-5, abs=5e-12)
    assert (fit.n_valid, fit.loglik) == (713, pytest.approx(2556.190558, abs=5e-7))
    assert fit.model.loglik(indpro) == pytest.approx(2572.218917, abs=5e-7)
    assert varma.fit(indpro, order=(7, 0)).loglik == pytest.approx(2572.37324, abs=5e-6)
    by_likelihood = varma.fit(indpro, order=(7, 0), method="conditional", cov="hac", hac_lags=6)
    assert_allclose(
        [*by_likelihood.stderr[:7], *by_likelihood.constants["intercept_stderr"]],
        newey_west,
        atol=6e-7,
    )


def test_a_var2_of_west_german_data_is_that_of_sas(shared):
    y = np.log(varma.read_table(shared / "data" / "e1.dat")).diff().iloc[1:76]
    model = varma.fit_ar(y, p_max=2, ic="max", mean="intercept").model
    assert_allclose(model.intercept, [-0.01672, 0.01577, 0.01293], atol=5e-6)
    assert_allclose(model.ar[0, 0], [-0.31963, 0.14599, 0.96122], atol=5e-6)


@pytest.mark.parametrize("cov", ["hessian", "opg", "robust", "hac"])
def test_conditional_maximum_likelihood_of_an_ar_is_least_squares(y, cov):
    regression = varma.fit_ar(y, p_max=3, ic="max", mean="intercept", cov=cov)
    likelihood = varma.fit(y, order=(3, 0), method="conditional", cov=cov)
    assert likelihood.loglik == pytest.approx(regression.loglik, abs=1e-9)
    assert_allclose(likelihood.params[:15], regression.params[:15], atol=1e-9)
    assert_allclose(likelihood.stderr[:15], regression.stderr[:15], rtol=1e-5)
    assert_allclose(likelihood.constants, regression.constants, rtol=1e-5)


def test_least_squares_stays_accurate_on_twice_integrated_data():
    y = np.random.default_rng(0).normal(size=(1500, 2)).cumsum(axis=0).cumsum(axis=0)
    x = np.hstack([y[2:-1], y[1:-2], y[:-3], np.ones((1497, 1))])
    expected = np.linalg.lstsq(x / abs(x).max(axis=0), y[3:], rcond=None)[0].T / abs(x).max(axis=0)
    with varma._errors.quiet():
        fit = varma.fit_ar(y, p_max=3, ic="max", mean="intercept")
    assert_allclose(np.hstack(fit.model.ar), expected[:, :6], atol=1e-9)


def test_an_explosive_estimate_warns_and_still_forecasts():
    y = varma.Model(1.05).simulate(100, noise=np.random.default_rng(0).normal(size=100))
    with pytest.warns(varma.UnitRootWarning, match="explosive"):
        fit = varma.fit_ar(y, p_max=1, mean="intercept")
    assert_allclose(fit.forecast(1).mean.iloc[0], fit.model.intercept + fit.model.ar[0] @ y[-1])


def test_a_series_that_its_past_predicts_exactly_is_refused():
    with pytest.raises(varma.DataError, match="exact function"):
        varma.fit_ar(np.arange(50.0), mean="intercept")


def test_too_high_an_order_says_how_many_rows_it_needs(y):
    with pytest.raises(varma.DataError, match=r"20 rows.*needs at least 32"):
        varma.fit_ar(y[:20], p_max=10)
