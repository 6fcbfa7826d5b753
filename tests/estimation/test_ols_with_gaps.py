"""Least squares leaves out the rows that lack a value or a lag, and all else works as usual."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import varma
from tests.pairs.agreement import ONE_ROW
from varma._immutable import inner

pytestmark = pytest.mark.filterwarnings("ignore:Least squares leaves out")
P = 2


@pytest.fixture(scope="module")
def levels():
    y = varma.datasets.us_macro()[["realgdp", "cpi", "unemp"]].copy()
    y.iloc[:5, 2] = y.iloc[70, 1] = y.iloc[120:122] = y.iloc[-1, 0] = np.nan
    return y


def regression(w, p=P):
    table = pd.concat([w, *(w.shift(lag) for lag in range(1, p + 1))], axis=1).dropna()
    m = w.shape[1]
    return table.iloc[:, :m], np.column_stack([table.iloc[:, m:], np.ones(len(table))])


@pytest.mark.parametrize("transform", ["log", "log-diff"])
def test_the_estimate_is_the_regression_on_rows_with_all_lags(levels, transform):
    fit = varma.fit(levels, order=(P, 0), method="ols", transform=transform)
    targets, design = regression(fit.data)
    assert fit.n_valid == len(targets)
    for name in levels:
        ols = sm.OLS(targets[name].to_numpy(), design).fit()
        names = [f"ar{lag}[{name},{other}]" for lag in (1, 2) for other in levels]
        names.append(f"intercept[{name}]")
        np.testing.assert_allclose(fit.params[names], ols.params, rtol=1e-6)
        np.testing.assert_allclose(fit.stderr[names], ols.bse, rtol=1e-6)
        np.testing.assert_allclose(fit.with_cov("robust").stderr[names], ols.HC0_se, rtol=1e-6)
        np.testing.assert_allclose(fit.residuals.loc[targets.index, name], ols.resid, atol=1e-9)
    assert fit.apply(levels).loglik == pytest.approx(fit.loglik, abs=1e-6)


def test_newey_west_pairs_rows_by_their_dates(levels):
    fit = varma.fit(levels, order=(P, 0), method="ols", transform="log-diff")
    targets, design = regression(fit.data)
    terms = np.linalg.pinv(design)[0] * fit.residuals.loc[targets.index, "realgdp"]
    variance = (terms**2).sum() + (terms * terms.shift(1, "Q")).sum()  # Bartlett's weight is 1 / 2
    found = fit.with_cov("hac", 1).stderr["ar1[realgdp,realgdp]"]
    assert found == pytest.approx(variance**0.5)


def test_a_warning_and_the_summary_count_the_rows_left_out(levels):
    lost = len(levels) - P - len(regression(levels)[0])
    with pytest.warns(varma.VarmaWarning, match=f"leaves out {lost} rows"):
        fit = varma.fit(levels, order=(P, 0), method="ols", transform="log")
    assert f"{lost} with missing values" in str(fit.summary())


def test_the_forecast_goes_on_from_the_last_observed_levels():
    y = varma.datasets.us_macro()[["realgdp", "cpi"]].copy()
    y.iloc[-8, 1] = np.nan
    fit = varma.fit(y, order=(P, 0), method="ols", transform="log-diff")
    w, model = fit.data.to_numpy(), fit.model
    change = model.mean + sum(model.ar[i] @ (w[-1 - i] - model.mean) for i in range(P))
    expected = y.iloc[-1] * np.exp(change)
    np.testing.assert_allclose(fit.forecast(1, levels=True).median.iloc[0], expected)


ESTIMATORS = {
    "textbook": lambda y, **options: varma.fit(y, order=(P, 0), method="ols", **options),
    "intercept": lambda y, **k: varma.fit_ar(y, p_max=P, ic="max", mean="intercept", **k),
    "sample mean": lambda y, **options: varma.fit_ar(y, p_max=P, ic="max", **options),
}


@pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("rows", [slice(None), slice(125, None)], ids=["gaps", "ragged end"])
def test_a_bootstrap_refit_is_the_fit_to_its_sample(levels, name, rows):
    y = levels.iloc[rows]
    other = y * np.exp(np.random.default_rng(0).normal(0, 0.01, y.shape))
    fit, expected = (ESTIMATORS[name](data, transform="log-diff") for data in (y, other))
    estimation = inner(fit).estimation
    samples = np.array([inner(expected).estimation.y] * 2)
    if estimation.spec.observation.cumulators:  # a draw starts from the data's first levels
        samples[..., :2] += np.log(y / other).iloc[0, :2].to_numpy()
    refit = estimation.estimator.refitter(estimation.estimate, estimation.y, estimation.dataset.x)
    np.testing.assert_allclose(refit(samples), [expected.params] * 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_gap_hardly_moves_estimates_standard_errors_and_bands(name):
    y = pd.DataFrame(varma.Model([[0.5, 0.2], [0.1, 0.4]], mean=[3, -1]).simulate(600, rng=0))
    whole, gappy = ESTIMATORS[name](y), ESTIMATORS[name](y.mask(y == y.iloc[300, 0]))
    assert gappy.n_valid == whole.n_valid - P - 1
    assert (abs(gappy.params - whole.params) < ONE_ROW * whole.stderr).all()
    np.testing.assert_allclose(gappy.stderr, whole.stderr, rtol=0.02)
    bands = [fit.irf(2, bands="bootstrap", rng=0).stderr[1:] for fit in (gappy, whole)]
    np.testing.assert_allclose(*bands, rtol=0.1)


def test_the_mean_of_a_late_series_has_the_standard_error_of_its_own_rows():
    y = np.random.default_rng(0).normal(size=(2000, 2))
    y[:1500, 1] = np.nan
    found = varma.fit_ar(y, p_max=0).stderr[["mean[y1]", "mean[y2]"]]
    np.testing.assert_allclose(found, [2000**-0.5, 500**-0.5], rtol=0.1)


def test_orders_are_compared_on_the_same_rows(levels):
    fit = varma.fit_ar(levels, p_max=3, mean="intercept", transform="log-diff")
    targets, design = regression(fit.data, 3)
    residuals = sm.OLS(targets.to_numpy(), design[:, [0, 1, 2, -1]]).fit().resid
    expected = np.linalg.slogdet(residuals.T @ residuals / len(targets))[1]
    assert fit.ic_table.loc[1, "logdet_sigma"] == pytest.approx(expected)


def test_the_lag_augmented_test_leaves_out_the_same_rows(levels):
    fit = varma.fit(levels, order=(P, 0), method="ols", transform="log")
    targets, design = regression(fit.data, P + 1)
    expected = sm.OLS(targets["cpi"].to_numpy(), design).fit().f_test(np.eye(10)[[2, 5]]).fvalue
    assert fit.granger_test("unemp", "cpi", augment=1).statistic == pytest.approx(2 * expected)


def test_gaps_that_leave_too_few_rows_are_refused_with_a_remedy(levels):
    y = levels.copy()
    y.iloc[::5, 2] = np.nan
    with pytest.raises(varma.DataError, match=r"Only 0 rows have all.*drop 'unemp'"):
        varma.fit(y, order=(4, 0), method="ols", transform="log")
    with pytest.raises(varma.DataError, match="Only 0 rows have all"):
        varma.fit_ar(y, p_max=4, transform="log")
    assert varma.fit(y, order=(1, 0), method="ols", transform="log").n_valid > 100


def test_a_dummy_on_a_row_that_is_left_out_is_refused_as_such(levels):
    dummy = pd.Series(np.arange(len(levels)) == 71, levels.index, float, "strike")
    with pytest.raises(varma.DataError, match="'strike' are zero or collinear on the rows"):
        varma.fit(levels, order=(P, 0), method="ols", transform="log", exog=dummy)


@pytest.mark.parametrize("name", ["ar1[cpi,unemp]", "intercept[cpi]", "mean[cpi]"])
def test_fixed_values_are_refused_as_such(levels, name):
    with pytest.raises(varma.ArgumentError, match=r"cannot impose the values of fixed=.*'exact'"):
        varma.fit(levels, order=(P, 0), method="ols", fixed={name: 0})


def test_a_var_in_levels_is_not_told_to_difference():
    y = np.log(varma.datasets.us_macro()[["realgdp", "realcons", "cpi"]])
    assert not varma.fit(y, order=(4, 0), method="ols").notes
    assert not varma.fit_ar(y, mean="intercept").notes
    growing = 1.03 ** np.arange(200) + np.random.default_rng(0).normal(size=200)
    with pytest.warns(varma.UnitRootWarning, match="explosive"):
        varma.fit(growing, order=(2, 0), method="ols")
