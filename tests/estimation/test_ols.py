import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import varma

pytestmark = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")


def in_our_order(table, deterministic, m):
    """statsmodels lists the deterministic terms and regressors first."""
    table = np.asarray(table).reshape(-1, m)
    return np.concatenate([table[deterministic:].ravel(), table[:deterministic].ravel()])


def assert_is_statsmodels(y, p, trend, exog=None):
    future = None if exog is None else exog[len(y) :]
    past = None if exog is None else exog[: len(y)]
    fit = varma.fit(y, order=(p, 0), method="ols", trend=trend, exog=past)
    theirs, m = VAR(y.to_numpy(), past).fit(p, trend=trend), y.shape[1]
    table = fit.to_frame().loc[lambda rows: ~rows.index.str.startswith("chol")]
    for ours, expected in (("estimate", theirs.params), ("stderr", theirs.stderr)):
        assert_allclose(table[ours], in_our_order(expected, theirs.k_exog, m), rtol=1e-6, atol=1e-9)
    assert_allclose(fit.model.sigma, theirs.sigma_u, rtol=1e-9)
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-7)
    assert_allclose(fit.residuals[p:], theirs.resid, atol=1e-8)
    assert fit.residuals[:p].isna().all(axis=None)

    responses, reference = fit.irf(6, bands="delta"), theirs.irf(6)
    assert_allclose(responses, reference.orth_irfs, atol=1e-9)
    assert_allclose(responses.upper - responses, 1.959963985 * reference.stderr(True), atol=1e-6)
    granger = theirs.test_causality(0, 1, kind="wald")
    assert fit.granger_test(1, 0).statistic == pytest.approx(granger.test_statistic, rel=1e-5)
    assert fit.granger_test(1, 0).df == granger.df
    if trend != "n":
        white = theirs.test_whiteness(p + 6, adjusted=True)
        assert fit.portmanteau(p + 6).pvalue == pytest.approx(white.pvalue, rel=1e-6)
    _, lower, upper = theirs.forecast_interval(y.to_numpy()[-p:], 5, exog_future=future)
    assert_allclose(fit.forecast(5, exog=future).conf_int(), np.hstack([lower, upper]), atol=1e-7)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("regressors", [False, True])
def test_everything_is_statsmodels(y, trend, regressors):
    exog = 5 + np.random.default_rng(0).normal(size=(305, 2)) if regressors else None
    assert_is_statsmodels(y.cumsum(), 3, trend, exog)


@pytest.mark.parametrize("trend", ["c", "ct"])
@pytest.mark.filterwarnings("ignore:.*portmanteau:varma.SmallSampleWarning")
def test_twelve_lags_of_log_levels_are_statsmodels(ramey, trend):
    assert_is_statsmodels(ramey, 12, trend)


def test_a_sample_that_ends_in_april_2020_is_statsmodels(fred_levels):
    y = 100 * np.log(fred_levels.loc["1985":"2020-04", ["INDPRO", "PAYEMS", "CPIAUCSL"]])
    fit, theirs = varma.fit(y, order=(4, 0), method="ols"), VAR(y.to_numpy()).fit(4)
    assert not fit.model.is_stationary
    with pytest.warns(varma.ForecastWarning):
        assert_allclose(fit.forecast(3).mean, theirs.forecast(y.to_numpy(), 3))
    for call in (fit.historical_decomposition, lambda: fit.irf(4, bands="bootstrap")):
        with pytest.raises(varma.ModelError, match="explosive"):
            call()


def test_seasons_lagged_regressors_and_a_transform_are_the_plain_regression(y):
    x = pd.Series(np.random.default_rng(0).normal(size=300), y.index, name="x")
    fit = varma.fit(
        y,
        order=(1, 0),
        method="ols",
        seasonal=True,
        exog=x,
        exog_lags=2,
        transform="diff",
        cov="robust",
    )
    changes = y.diff()[1:]
    dummies = pd.get_dummies(changes.index.quarter, dtype=float).set_axis(changes.index)
    columns = [changes.shift(), *(x[1:].shift(lag) for lag in range(3)), dummies]
    plain = sm.OLS(changes["prices"], pd.concat(columns, axis=1), missing="drop").fit(
        cov_type="HC0"
    )
    names = [
        "ar1[prices,output]",
        "ar1[prices,prices]",
        "x[prices]",
        "x.L1[prices]",
        "x.L2[prices]",
    ]
    assert_allclose(fit.params[names], plain.params[:5])
    assert_allclose(fit.stderr[names], plain.bse[:5])
    assert_allclose(fit.residuals["prices"].dropna(), plain.resid, atol=1e-10)
    seasons = plain.params[5:].to_numpy()
    assert_allclose(fit.params.filter(regex="season.*prices"), (seasons - seasons.mean())[1:])


def test_a_refit_is_the_fit_to_all_rows(y):
    options = {"order": (2, 0), "method": "ols", "trend": "ct"}
    again = varma.fit(y[:-9], **options).append(y[-9:], refit=True)
    assert again.summary() == varma.fit(y, **options).summary()
    assert "y[t] = intercept + ar1 y[t-1] + ar2 y[t-2] + B x[t] + u[t]" in again.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"order=\(p, 0\)"),
        ({"order": (1, 1)}, "conditional"),
        ({"order": (1, 0), "maxiter": 3000}, "does not iterate"),
        ({"order": (1, 0), "starts": 5}, "does not iterate"),
        ({"order": (1, 0), "exog": np.arange(300.0) ** 2, "exog_in": "mean"}, "into the equation"),
    ],
)
def test_what_least_squares_cannot_do_is_refused(y, options, message):
    with pytest.raises(varma.ArgumentError, match=message):
        varma.fit(y, method="ols", **options)
