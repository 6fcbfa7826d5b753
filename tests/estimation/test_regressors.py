import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.varmax import VARMAX

import varma
from tests import oracles


@pytest.fixture(scope="module")
def exog():
    values = varma.Model(0.6 * np.eye(2), mean=[5, 0]).simulate(310, rng=7)
    return pd.DataFrame(values, pd.period_range("1950Q1", periods=310, freq="Q"), ["oil", "tax"])


@pytest.fixture(scope="module")
def regression(y, exog):
    return varma.fit(
        y + exog[:300].to_numpy() @ [[1, 0], [2, -1]],
        order=(1, 1),
        exog=exog,
        trend="ct",
        seasonal=True,
    )


@pytest.mark.slow
def test_the_coefficients_are_generalised_least_squares_at_the_fitted_errors(regression, exog):
    seasons = np.eye(4)[np.arange(300) % 4]
    x = np.column_stack(
        [np.ones(300), np.arange(1, 301), seasons[:, 1:] - seasons[:, :1], exog[:300]]
    )
    x = np.kron(x, np.eye(2))
    weighted = np.linalg.solve(oracles.dense_cov(regression.model, 300), x)
    assert_allclose(
        regression.params[11:],
        np.linalg.solve(x.T @ weighted, weighted.T @ np.ravel(regression.data)),
        atol=1e-6,
    )
    assert regression.params["tax[prices]"] == pytest.approx(-1, abs=0.2)
    assert "Regression with VARMA(1,1) errors on: trend, season2" in " ".join(
        regression.summary().split()
    )


@pytest.mark.filterwarnings("ignore:Estimation of VARMA")
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_regressors_in_the_equation_are_statsmodels_varmax(y, exog, gaps):
    x = exog[:300].to_numpy(copy=True)
    x[0] = x[1]  # statsmodels holds the presample at the second row, and varma at the first
    data = y.to_numpy() + oracles.recursion(
        [np.array([[0.7, 0.2], [-0.2, 0.5]])], [], x @ [[1, 0], [2, -1]]
    )
    data[1:] = oracles.with_gaps(data[1:], gaps, np.random.default_rng(0))
    fit = varma.fit(data, order=(1, 1), exog=x, exog_in="equation")
    model, push = fit.model, fit.params[-4:].to_numpy().reshape(2, 2).T
    params = [
        model.intercept,
        model.ar,
        model.ma,
        push,
        np.linalg.cholesky(model.sigma)[np.tril_indices(2)],
    ]
    theirs = VARMAX(data, x, order=(1, 1), tolerance=0).filter(
        np.concatenate(params, axis=None), cov_type="none"
    )
    assert fit.converged
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(
        fit.forecast(10, exog=exog[300:].to_numpy()).mean,
        theirs.forecast(10, exog=exog[300:].to_numpy()),
        atol=1e-7,
    )
    assert "difference equation (VARMAX): x1, x2" in fit.summary()


def test_lagged_regressors_in_a_conditional_var_are_least_squares(y, exog):
    fit = varma.fit(
        y, order=(1, 0), method="conditional", exog=exog["oil"], exog_lags=1, exog_in="equation"
    )
    x = np.column_stack([y[:-1], np.ones(299), exog["oil"][1:300], exog["oil"][:299]])
    assert_allclose(
        fit.params.drop(fit.params.index[4:7]),
        np.linalg.lstsq(x, y[1:], rcond=None)[0].ravel(),
        atol=1e-7,
    )


def test_future_regressors_are_matched_by_name_and_date(regression, exog):
    expected = regression.forecast(4, exog=exog[300:304].to_numpy()).mean
    assert_allclose(
        regression.forecast(4, exog=exog[["tax", "oil"]].assign(more=1).to_timestamp()).mean,
        expected,
    )
    longer = regression.append(expected[:1], exog=exog)
    assert_allclose(longer.forecast(3, exog=exog).mean, expected[1:])


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (lambda x: None, r"shape \(4, 2\), for 2025Q1 to 2025Q4"),
        (lambda x: np.ones((3, 2)), r"needs \(4, 2\)"),
        (lambda x: x[["oil"]], "lacks the columns 'tax'"),
        (lambda x: x[:302], "no row for 2025Q3"),
    ],
)
def test_wrong_future_regressors_are_refused_with_the_right_shape(
    regression, exog, future, message
):
    with pytest.raises(varma.DataError, match=message):
        regression.forecast(4, exog=future(exog))


def test_collinear_or_missing_regressors_are_named(y, exog):
    with pytest.raises(varma.DataError, match="'one' are constant or collinear"):
        varma.fit(y, order=(1, 0), exog=exog.assign(one=1))
    with pytest.raises(varma.DataError, match="'prices' is an exact function of"):
        varma.fit(y, order=(1, 0), exog=2 * y["prices"].rename("twice"))
    with pytest.raises(varma.DataError, match="'oil' is missing at 1950Q1"):
        varma.fit(y, order=(1, 0), exog=exog.shift())


def test_seasons_follow_the_calendar(y):
    fit = varma.fit(
        y[2:] + 20 * (y.index.quarter[2:] == 2)[:, None], order=(1, 1), seasonal=True, method="hrk"
    )
    assert fit.params["season2[output]"] == pytest.approx(15, abs=0.5)
    assert fit.forecast(4).mean["output"].idxmax().quarter == 2
