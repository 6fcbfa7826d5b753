"""The estimators on series that trend."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import varma
from tests import oracles
from varma._immutable import inner

trending = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")


@pytest.fixture(scope="module")
def integrated():
    """An IMA(1,1) with a drift."""
    return (varma.Model(ma=-0.6).simulate(400, rng=0) + 0.1).cumsum(axis=0)


def conditional_least_squares(y, p, start):
    """(intercept, ar..., ma) of one series, by SciPy."""
    lags = np.column_stack([np.ones(len(y) - p), *(y[p - i : -i] for i in range(1, p + 1))])

    def residuals(x):
        return scipy.signal.lfilter([1], [1, x[-1]], y[p:] - lags @ x[:-1])

    return scipy.optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14, x_scale="jac").x


@trending
def test_the_conditional_fit_of_production_is_conditional_least_squares(fred_levels):
    y = 100 * np.log(fred_levels.loc["1960":"2019", "INDPRO"])
    fit = varma.fit(y, order=(2, 1), method="conditional")
    expected = conditional_least_squares(y.to_numpy(), 2, [0, 1.8, -0.8, -0.5])
    assert fit.converged
    assert expected[-1] == pytest.approx(-0.60, abs=0.01)
    assert_allclose([*fit.model.intercept, *fit.params[:3]], expected, atol=1e-5)


@trending
@pytest.mark.parametrize("trend", ["c", "ct"])
def test_a_constant_added_to_the_data_moves_only_the_mean(integrated, trend):
    low, high = (
        varma.fit(integrated + shift, order=(1, 1), method="conditional", trend=trend)
        for shift in (0, 100)
    )
    assert low.params.iloc[1] == pytest.approx(-0.6, abs=0.1)
    assert_allclose(high.params[:3], low.params[:3], atol=1e-6)
    assert_allclose(high.forecast(4).mean, low.forecast(4).mean + 100, atol=1e-5)


@trending
def test_an_explosive_conditional_fit_forecasts_from_its_own_residuals():
    y = (
        100 * 1.01 ** np.arange(200)
        + varma.Model(1, -0.8)
        .simulate(200, noise=np.random.default_rng(0).normal(size=200))
        .ravel()
    )
    fit = varma.fit(y, order=(1, 1), method="conditional")
    model, u = fit.model, oracles.conditional_residuals(fit.model, y[:, None])
    assert not model.is_stationary
    assert fit.loglik == pytest.approx(oracles.conditional_loglik(model, y[:, None]))
    assert_allclose(fit.residuals[1:], u, atol=1e-8)
    expected = model.intercept + model.ar[0] @ y[-1:] + model.ma[0] @ u[-1]
    assert_allclose(fit.forecast(1).mean.iloc[0], expected)
    assert_allclose(fit.expectations(1).iloc[-1], expected)
    assert np.isnan(fit.predict().mean.iloc[0, 0])
    assert_allclose(fit.predict().mean[1:] + u, y[1:, None])


@trending
@pytest.mark.parametrize("options", [{}, {"maxiter": 5}, {"stage3": True}])
def test_hrk_takes_first_rows_far_from_the_mean_as_given(ramey, options):
    with pytest.warns(varma.RepairWarning, match="zero presample"):
        fit = varma.hrk(ramey, order=(2, 1), mean="intercept", **options)
    u = oracles.conditional_residuals(fit.model, ramey)[-fit.n_valid :]
    assert_allclose(fit.model.sigma, u.T @ u / len(u), rtol=1e-6)
    assert fit.model.sigma[-1, -1] ** 0.5 == pytest.approx(0.61, abs=0.02)


def test_hrk_and_the_granger_test_warn_of_a_unit_root():
    walks = np.random.default_rng(1).normal(size=(300, 2)).cumsum(axis=0)
    with pytest.warns(varma.UnitRootWarning, match="unit root"):
        varma.hrk(walks, order=(1, 0), mean="intercept")
    fit = varma.fit(walks, order=(1, 0), method="ols")
    with pytest.warns(varma.UnitRootWarning, match="rejects too often"):
        fit.granger_test("y1")


@pytest.mark.parametrize("method", ["ols", "yule-walker"])
def test_demeaning_a_trend_warns_and_names_the_intercept(ramey, method):
    with pytest.warns(varma.UnitRootWarning) as caught:
        varma.fit_ar(ramey, p_max=12, ic="max", method=method)
    assert any("mean='intercept'" in str(warning.message) for warning in caught)


def test_one_sample_gives_statsmodels_criteria(y):
    own, common = (
        varma.fit_ar(y, p_max=6, mean="intercept", common_sample=same) for same in (False, True)
    )
    assert own.ic_table["rows"].tolist() == list(range(300, 293, -1))
    assert set(common.ic_table["rows"]) == {294}
    theirs = VAR(y.to_numpy()).select_order(6)
    assert_allclose(common.ic_table[["aic", "bic"]], pd.DataFrame(theirs.ics)[["aic", "bic"]])
    assert common.n_valid == 300 - theirs.aic


@trending
def test_gertler_and_karadis_data_take_seven_lags_on_one_sample(shared):
    y = varma.read_table(shared / "data" / "gk_VAR_data.csv")[["gs1", "logcpi", "logip", "ebp"]]
    orders = [
        varma.fit_ar(y, p_max=12, mean="intercept", common_sample=same).template.order[0]
        for same in (False, True)
    ]
    assert orders == [12, 7]


@pytest.mark.slow
@trending
def test_an_exact_var_in_levels_has_delta_bands_like_those_of_least_squares(ramey):
    exact, plain = (
        varma.fit(ramey, order=(12, 0), method=method).irf(6, bands="delta").stderr[:]
        for method in ("exact", "ols")
    )
    assert np.median(exact[plain > 0] / plain[plain > 0]) == pytest.approx(1, abs=0.05)


def test_delta_bands_need_no_standard_errors_of_the_means(fit):
    cov = fit.cov.to_numpy(copy=True)
    cov[-2:] = cov[:, -2:] = np.nan
    lacking = copy.deepcopy(fit)
    inner(lacking).estimation.covariances["hessian", 0] = cov
    assert_allclose(lacking.irf(3, bands="delta").upper, fit.irf(3, bands="delta").upper, rtol=1e-6)
    with pytest.raises(varma.ModelError, match="do not determine"):
        lacking.forecast(2, parameter_uncertainty=True)


@trending
def test_with_an_intercept_the_price_response_is_statsmodels_and_around_the_mean_it_is_not(ramey):
    expected = VAR(ramey.to_numpy()).fit(12).irf(48).irfs[48, 2, 4]
    intercept, demeaned = (
        varma.fit_ar(ramey, p_max=12, ic="max", mean=mean).irf(48, None)[48, 2, 4]
        for mean in ("intercept", "sample")
    )
    assert intercept == pytest.approx(expected, rel=1e-5)
    assert abs(demeaned) > 10 * abs(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_varma_in_levels_ends_above_the_var_that_it_nests(monetary_levels):
    var = varma.fit(monetary_levels, order=(2, 0))
    fit = varma.fit(monetary_levels, order=(2, 1), starts="hrk")
    assert var.loglik == pytest.approx(7144, abs=1)
    assert fit.loglik > 7295
    assert fit.model.loglik(monetary_levels) == pytest.approx(fit.loglik, abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("p", [1, 2])
def test_in_levels_the_listed_maxima_are_maxima_and_the_best_has_delta_bands(shared, p):
    table = varma.read_fred(shared / "data" / "fredqd_to_2025Q2.csv", transform=False)[
        "1960":"2025Q1"
    ]
    y = np.log(table[["GDPC1", "GDPCTPI", "M2REAL"]]).join(table[["UNRATE", "FEDFUNDS"]])
    fit, white_noise = varma.fit(y, order=(p, 1)), varma.fit(y, order=(0, 0))
    assert fit.optima["loglik"].min() > white_noise.loglik
    if not fit.converged or abs(fit.model.zeros()).min() < 1.001:  # standard errors do not hold
        fit = varma.fit(y, order=(p, 1), method="penalised")
    assert (fit.irf(4, bands="delta").stderr[1:] > 0).all()
