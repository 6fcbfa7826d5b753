"""Seasonal factors and differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import varma
from tests import oracles
from varma._immutable import inner
from varma.model.likelihood import Loglik

AR, SAR = np.array([[0.5, 0.3], [-0.1, 0.4]]), np.array([[0.4, 0], [0.3, -0.2]])
MA, SMA = np.array([[0.4, 0], [0.3, 0.3]]), np.array([[0.5, 0.2], [0, -0.6]])
ZERO = np.zeros((2, 2))
MODEL = varma.Model([AR, ZERO, ZERO, SAR, -AR @ SAR], [MA, ZERO, ZERO, SMA, MA @ SMA])


@pytest.fixture(scope="module")
def seasonal():
    return varma.fit(
        MODEL.simulate(1500, rng=0), order=(1, 1), seasonal_order=(1, 0, 1, 4), starts="hrk"
    )


def test_the_regular_factor_stands_on_the_left(seasonal):
    truth = seasonal.template.extract(MODEL)
    assert_allclose(truth[:16], np.transpose([AR, MA, SAR, SMA], (0, 2, 1)).ravel())
    assert (abs(seasonal.params[:19] - truth) < 3.5 * seasonal.stderr[:19]).all()
    assert list(seasonal.params.index[[8, 12]]) == ["sar1[y1,y1]", "sma1[y1,y1]"]


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_the_likelihood_and_its_gradient_are_those_of_the_dense_formula(seasonal, gaps):
    y = oracles.with_gaps(seasonal.data.to_numpy()[:30], gaps, np.random.default_rng(0))
    record, model = inner(seasonal), seasonal.model
    loglik, gradient = Loglik(record.spec, y, record.dataset.x[:30]), np.empty(21)
    expected = oracles.log_density(y, model.mean, oracles.dense_cov(model, 30))
    assert loglik.value(record.params, gradient) == pytest.approx(expected, abs=1e-8)
    assert_allclose(gradient, oracles.numerical_gradient(loglik.value, record.params), atol=1e-6)


def test_the_airline_model(shared):
    y = varma.read_table(shared / "data" / "bjsgairl.dat")
    fit = varma.fit(y, order=(0, 1), seasonal_order=(0, 1, 1, 12), transform="log-diff", trend="n")
    assert fit.loglik == pytest.approx(244.696484, abs=1e-5)
    assert_allclose(fit.params[:2], [-0.4018, -0.5569], atol=1e-4)
    forecast = fit.forecast(12, levels=True)
    assert_allclose(np.log(forecast.median.iloc[[0, 11], 0]), [6.11019, 6.16802], atol=2e-5)
    assert_allclose(np.sqrt(forecast.cov[[0, 11], 0, 0]), [0.03671, 0.08156], rtol=1e-3)


@pytest.mark.slow
def test_housing_sales_and_starts(shared):
    y = varma.read_table(shared / "data" / "m-hsoldhst6312.dat")
    fit = varma.fit(y, order=(0, 3), seasonal_order=(0, 1, 1, 12), transform="log-diff", trend="n")
    assert fit.converged
    assert fit.loglik == pytest.approx(1281.38443, abs=1e-5)


@pytest.mark.parametrize("holes", [[], [2, 40, 41, 118]])
@pytest.mark.filterwarnings("ignore:This scenario takes shocks")
def test_levels_undo_the_seasonal_difference_as_statsmodels_does(holes, tmp_path):
    noise = varma.Model(0.5, [0, 0, 0, -0.5]).simulate(120, rng=1).ravel()
    y = pd.Series(
        noise.reshape(-1, 4).cumsum(axis=0).ravel().cumsum(),
        pd.period_range("1990Q1", periods=120, freq="Q"),
    )
    y.iloc[holes] = np.nan
    fit = varma.fit(y, order=(1, 0), seasonal_order=(0, 1, 1, 4), transform="diff", trend="n")
    ar, sma, chol = fit.params
    theirs = SARIMAX(y, order=(1, 1, 0), seasonal_order=(0, 1, 1, 4), initial_variance=1e9).smooth(
        [ar, sma, chol**2]
    )
    ours, expected = fit.forecast(9, levels=True), theirs.get_forecast(9)
    assert_allclose(ours.mean.iloc[:, 0], expected.predicted_mean, rtol=1e-5)
    assert_allclose(ours.stderr.iloc[:, 0], expected.se_mean, rtol=1e-5)
    assert_allclose(fit.irf(9, None, levels=True)[:, 0, 0], theirs.impulse_responses(9))
    assert_allclose(
        fit.impute(levels=True).mean.iloc[:, 0],
        theirs.smoother_results.smoothed_forecasts[0],
        atol=1e-3,
    )
    assert_allclose(
        fit.predict("1995", levels=True).mean.iloc[:, 0], theirs.predict("1995Q1"), atol=1e-4
    )
    assert fit.forecast(5, levels=True, given={"y1": {"2021Q1": 3.0}}).mean.iloc[-1, 0] == 3
    fit.save(tmp_path / "fit")
    assert varma.load(tmp_path / "fit").forecast(9, levels=True).mean.equals(ours.mean)


def test_a_zero_inside_the_circle_is_reflected_factor_by_factor(seasonal):
    form = inner(seasonal).spec.form
    stack = form.fill(inner(seasonal).params)
    stack[form.spans["sma"]] *= 3
    mirrored, is_same = form.mirrored(stack)
    before, after = (seasonal.template.fill(form.coordinates(one)) for one in (stack, mirrored))
    assert (is_same, before.is_invertible, after.is_invertible) == (True, False, True)
    assert_allclose(after.autocov(9), before.autocov(9), atol=1e-10)


def test_seasonal_fits_have_bands_tests_and_restrictions(seasonal):
    delta = seasonal.irf(5, bands="delta").stderr[4:]
    assert_allclose(
        seasonal.irf(5, bands="bootstrap", rng=0, draws=60).stderr[4:], delta, rtol=0.35
    )
    assert seasonal.granger_test("y2").pvalue < 1e-6
    smaller = varma.fit(seasonal.data, seasonal.template.restrict("sar1[y1,y2]"), starts=seasonal)
    z = seasonal.params["sar1[y1,y2]"] / seasonal.stderr["sar1[y1,y2]"]
    assert varma.lr_test(smaller, seasonal).statistic == pytest.approx(z**2, rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seasonal_order": (0, 1, 1, 12)}, "2.5 cycles"),
        ({"seasonal_order": (0, 1, 1)}, "P, D, Q, s"),
        ({"seasonal_order": (1, 0, 0, 1)}, "period s of 2"),
        ({"seasonal_order": (0, 0, 1, 2), "order": (0, 2)}, "overlap"),
        ({"seasonal_order": (0, 0, 1, 4), "order": None}, "regular factors"),
    ],
)
def test_bad_seasons_are_refused(y, options, words):
    with pytest.raises(varma.VarmaError, match=words):
        varma.fit(y[:30], **{"order": (0, 1)} | options)


@pytest.mark.parametrize("months", [36, 42, 47])
def test_the_airline_model_warns_below_four_cycles(months):
    ma = np.convolve([1, -0.4], [1, *[0] * 11, -0.5])[1:, None, None]
    changes = np.asarray(varma.Model(ma=ma).simulate(48, rng=0)).ravel()
    y = changes.reshape(4, 12).cumsum(axis=0).ravel().cumsum()
    airline = {"order": (0, 1), "seasonal_order": (0, 1, 1, 12), "transform": "diff", "trend": "n"}
    with pytest.warns(varma.VarmaWarning) as caught:
        fit = varma.fit(y[:months], **airline)
    assert any(
        one.category is varma.SmallSampleWarning and "cycles" in str(one.message) for one in caught
    )
    assert fit.n_valid == months - 13
    assert np.isfinite(fit.forecast(12, levels=True).mean).all(axis=None)
