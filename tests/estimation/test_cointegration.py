"""Cointegrated models, against statsmodels and a dense Gaussian formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen, select_coint_rank

import varma
from tests import oracles
from varma._errors import quiet
from varma._immutable import inner
from varma.estimation import likelihood_estimators
from varma.fitting import rank
from varma.model.likelihood import Loglik

CASES = {"n": "n", "c": "ci", "drift": "co", "ct": "coli"}
ALPHA, BETA = (
    np.array([[-0.4, 0.1], [0.1, -0.3], [0.2, 0.1]]),
    np.array([[1, 0], [0, 1], [-1, -0.5]]),
)
SIGMA = np.array([[1, 0.3, 0.1], [0.3, 2, 0.2], [0.1, 0.2, 0.5]])
MODEL = varma.Model.from_error_correction(
    ALPHA, BETA, 0.2 * np.eye(3), np.diag([0.5, -0.4, 0.6]), SIGMA
)
quietly = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


@pytest.fixture(scope="module")
def levels():
    dates = pd.period_range("1960Q1", periods=240, freq="Q")
    drift = np.outer(np.arange(240), [0.2, 0.1, 0.2]) + 50
    return pd.DataFrame(MODEL.simulate(240, rng=3) + drift, dates, ["c", "i", "y"])


@pytest.fixture(scope="module")
def ec(levels):
    return varma.fit(levels, order=(1, 1), rank=2, trend="drift", starts="hrk")


@quietly
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("trend", CASES)
def test_without_an_ma_part_the_fit_is_statsmodels_vecm(levels, trend, rank):
    x = np.random.default_rng(0).normal(1, 1, (244, 1))
    options = {"seasonal": True, "exog": x[:240], "exog_in": "equation", "method": "conditional"}
    fit = varma.fit(levels, order=(3, 0), rank=rank, trend=trend, **options)
    theirs = VECM(
        levels.to_numpy(), x[:240], None, None, None, "none", 2, rank, CASES[trend], 4
    ).fit()
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-8)
    assert_allclose(fit.beta, theirs.beta, atol=1e-9)
    assert_allclose(fit.alpha, theirs.alpha, atol=1e-9)
    assert_allclose(fit.alpha_stderr, theirs.stderr_alpha, rtol=1e-3 if trend != "ct" else 0.03)
    kept = 1 if trend in ("c", "ct") else rank  # beyond, statsmodels mixes in the constant's
    found, expected = fit.beta_stderr.to_numpy()[:, :kept], theirs.stderr_beta[:, :kept]
    assert_allclose(found, expected, rtol=1e-3 if trend != "ct" else 0.05)
    assert_allclose(fit.model.ar, theirs.var_rep, atol=1e-9)
    assert_allclose(
        fit.forecast(4, exog=x[240:]).mean, theirs.predict(4, exog_fc=x[240:]), rtol=1e-9
    )
    held = fit.params[["gamma1[c,c]"]]  # which sends the fit through the optimiser
    climbed = varma.fit(levels, order=(3, 0), rank=rank, trend=trend, fixed=held, **options)
    assert climbed.loglik == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize(("trend", "code"), [("n", -1), ("drift", 0)])
def test_the_rank_statistics_are_johansens(levels, trend, code):
    table, theirs = (
        varma.rank_test(levels, order=(3, 0), trend=trend).table,
        coint_johansen(levels, code, 2),
    )
    assert_allclose(table["trace"], theirs.lr1, rtol=1e-7)
    assert_allclose(table["max_eigenvalue"], theirs.lr2, rtol=1e-7)
    assert_allclose(table["trace_critical"], theirs.cvt[:, 1], rtol=0.012)
    assert_allclose(table["max_eigenvalue_critical"], theirs.cvm[:, 1], rtol=0.012)


@pytest.mark.parametrize(
    ("trend", "published"),
    [  # the trace's 5% points of MacKinnon, Haug and Michelis (1999), for 1, 2, 5 and 12 trends
        ("n", [4.130, 12.321, 60.061, 311.129]),
        ("c", [9.165, 20.262, 76.973, 348.978]),
        ("drift", [3.841, 15.495, 69.819, 334.984]),
        ("ct", [12.518, 25.872, 88.804, 374.908]),
    ],
)
def test_published_critical_values_have_their_p_values(trend, published):
    pairs = zip((1, 2, 5, 12), published, strict=True)
    assert_allclose([rank.rank_pvalue("trace", trend, *pair) for pair in pairs], 0.05, atol=0.002)


def test_one_trend_with_drift_is_chi_square_into_the_tails():
    found = [rank.rank_pvalue("trace", "drift", 1, x) for x in (0.1, 1, 10, 15)]
    assert_allclose(found, [0.7518, 0.3173, 1.565e-3, 1.075e-4], rtol=0.3, atol=0)


def test_lutkepohls_interest_rate_and_inflation(shared):
    y = varma.read_table(shared / "data" / "e6.dat")
    fit = varma.fit(y, order=(4, 0), rank=1, trend="drift", seasonal=True, method="conditional")
    assert fit.loglik == pytest.approx(801.865221, abs=1e-6)
    assert_allclose(fit.beta["ec1"], [1, -0.252402], atol=1e-6)
    assert_allclose(fit.alpha["ec1"], [-0.624799, 0.407571], atol=1e-6)
    assert_allclose(fit.alpha_stderr["ec1"], [0.166504, 0.176301], rtol=1e-4)


def dense(fit, y):
    record = inner(fit)
    path = record.spec.mean_path(record.params, record.dataset.x)
    return oracles.cointegrated_moments(fit.model, fit.beta.to_numpy(), path, y[0] - path[0])


@quietly
@pytest.mark.parametrize("rank", [0, 1, 2, 3])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_exact_likelihood_is_the_density_given_the_first_row(levels, rank, gaps):
    series = levels if rank < 3 else levels.diff()[1:]
    fit = varma.fit(series, order=(1, 1), rank=rank, trend="drift", seasonal=True, starts="hrk")
    y = series.to_numpy()[:40].copy()
    if gaps:
        y[[3, 4, 20, 39], [0, 0, 2, 1]] = np.nan
    short = fit.apply(series[:40] * 0 + y)
    mean, cov = dense(short, y)
    expected = oracles.log_density(y[1:], mean[1:], cov[3:, 3:])
    record = inner(short)
    assert short.loglik == pytest.approx(expected, abs=1e-5)
    kernel = Loglik(record.spec, record.y, record.dataset.x).value(record.params)
    assert kernel == pytest.approx(expected, abs=1e-5)
    filled = oracles.conditioned(mean[1:].ravel(), cov[3:, 3:], y[1:].ravel())[0]
    assert_allclose(short.impute().mean[1:], filled.reshape(-1, 3), atol=1e-5)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"order": (2, 2), "rank": 1, "trend": "drift", "exog_in": "mean"},
        {"kronecker": (2, 1, 1), "rank": 2, "trend": "ct", "exog_in": "equation"},
        {
            "order": (1, 0),
            "relations": {"i": 2, "y": np.nan},
            "trend": "drift",
            "exog_in": "equation",
        },
        {"order": (1, 1), "rank": 0, "trend": "n", "exog_in": "mean"},
    ],
)
def test_the_gradient_matches_finite_differences(levels, options, gaps):
    x = np.random.default_rng(0).normal(size=240)
    record = inner(varma.fit(levels, exog=x, starts="hrk", maxiter=3, **options))
    y = record.y[:50].copy()
    if gaps:
        y[[0, 1, 30], [1, 1, 0]] = np.nan
    loglik, gradient = Loglik(record.spec, y, record.dataset.x[:50]), np.empty(len(record.params))
    loglik.value(record.params, gradient)
    assert_allclose(
        gradient, oracles.numerical_gradient(loglik.value, record.params), rtol=2e-5, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("late", [0, 9])
def test_nothing_depends_on_the_order_or_the_units_of_the_series(levels, late):
    y, units = levels.copy(), pd.Series({"y": 1000, "c": 0.01, "i": 1})
    y.iloc[:late, 1] = np.nan
    one, other = (
        varma.fit(data, order=(1, 1), rank=2, trend="drift", starts="hrk")
        for data in (y, (y * units)[units.index])
    )
    assert other.loglik + 239 * np.log(10) == pytest.approx(one.loglik, abs=1e-6)
    assert_allclose((other.forecast(8).mean / units)[y.columns], one.forecast(8).mean, rtol=1e-6)
    assert_allclose(other.beta[:2], np.eye(2))


def test_a_series_outside_the_relation_may_come_first(levels):
    walk = pd.Series(np.random.default_rng(1).normal(size=240).cumsum(), levels.index, name="w")
    y = pd.concat([walk, levels[["c", "y"]]], axis=1)
    fits = [varma.fit(data, order=(2, 0), rank=1, trend="drift") for data in (y, y.iloc[:, ::-1])]
    assert fits[0].converged
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-7)


@pytest.mark.slow
def test_the_truth_is_found_and_its_restrictions_are_tested(levels, ec):
    assert (abs(ec.beta - BETA) <= 3 * ec.beta_stderr).all(axis=None)
    assert varma.rank_test(levels, order=(1, 1), trend="drift").rank == 2
    assert varma.fit(levels, order=(2, 0), rank="auto", trend="drift").rank == 2
    known = varma.fit(
        levels, order=(1, 1), trend="drift", relations=[{"c": 1, "y": -1}, {"i": 2, "y": -1}]
    )
    test = varma.lr_test(known, ec)
    wald = ec.wald_test(["beta[y,ec1]", "beta[y,ec2]"], [-1, -0.5])
    assert (test.df, test.statistic) == (2, pytest.approx(wald.statistic, rel=0.15))
    exogenous = varma.fit(
        levels, ec.template, trend="drift", fixed={"alpha[y,ec1]": 0, "alpha[y,ec2]": 0}
    )
    assert varma.lr_test(exogenous, ec).pvalue < 0.001
    with pytest.raises(varma.ArgumentError, match="rank_test"):
        varma.lr_test(varma.fit(levels, order=(1, 1), rank=1, trend="drift", starts="hrk"), ec)


def test_only_the_permanent_shock_lasts(ec):
    responses = ec.irf(300, "long_run")
    assert list(responses.labels["shock"]) == ["permanent1", "transitory1", "transitory2"]
    assert_allclose(responses[0] @ responses[0].T, ec.model.sigma)
    assert_allclose(responses[-1, :, 1:], 0, atol=1e-9)
    assert_allclose(ec.beta.T @ responses[-1], 0, atol=1e-9)
    assert responses[-1, 0, 0] > 0.1
    assert_allclose(ec.model.irf(300, "long_run"), responses)


@pytest.mark.parametrize("shocks", ["cholesky", "long_run"])
def test_delta_and_bootstrap_bands_agree(ec, shocks):
    delta = ec.irf(12, shocks, "delta").stderr[[1, 12], :, 0]
    assert_allclose(
        ec.irf(12, shocks, "bootstrap", 0, draws=150).stderr[[1, 12], :, 0], delta, rtol=0.3
    )


@pytest.mark.filterwarnings("ignore:This scenario takes shocks")
def test_all_that_a_fit_does_works_in_levels(levels, ec, tmp_path):
    assert_allclose(ec.historical_decomposition("long_run").values.sum(axis=2), levels)
    assert_allclose(ec.expectations(3).iloc[-1], ec.forecast(3).mean.iloc[-1])
    assert_allclose(ec.predict().mean[1:] + ec.residuals[1:], levels[1:])
    longer = ec.append(ec.forecast(1).mean)
    assert_allclose(longer.forecast(2).mean, ec.forecast(3).mean[1:])
    assert ec.forecast(4, given={"y": 100}).mean["y"].tolist() == [100] * 4
    assert (ec.forecast(20, parameter_uncertainty=True).stderr > ec.forecast(20).stderr).all(
        axis=None
    )
    assert ec.apply(levels[:-8], refit=True).converged
    assert abs(ec.relations.mean()).max() < 0.2
    assert "alpha beta' w[t-1]" in ec.summary()
    assert len(ec.plot_relations()) == 2
    ec.save(tmp_path / "fit")
    assert varma.load(tmp_path / "fit").summary() == ec.summary()
    test = varma.backtest(
        levels, lambda y: varma.fit(y, starts=ec, trend="drift"), start=-4, benchmarks=None
    )
    assert test.table["n"].tolist() == [4, 4, 4]


def test_the_lag_augmented_test_is_the_wald_test_of_the_first_lags(levels):
    longer, fit = (varma.fit(levels, order=(p, 0), method="ols") for p in (3, 2))
    expected = longer.wald_test(["ar1[c,y]", "ar2[c,y]"])
    cointegrated = varma.fit(levels, order=(2, 0), rank=2, trend="drift")
    for found in (fit.granger_test("y", "c", augment=1), cointegrated.granger_test("y", "c")):
        assert (found.statistic, found.df) == (pytest.approx(expected.statistic), 2)


def test_the_reverse_echelon_form_restricts_the_ma_side(levels):
    with varma._errors.quiet():
        fit = varma.fit(levels, kronecker=(2, 1, 1), rank=2, trend="drift", starts="hrk")
    # Lütkepohl (2005), section 14.1: only row 1 has two lags, and only its own shock at lag 1.
    free = np.array([[[1, 0, 0], [1, 1, 1], [1, 1, 1]], [[1, 1, 1], [0, 0, 0], [0, 0, 0]]], bool)
    assert ((fit.model.ma != 0) == free).all()
    assert fit.model.ar[0].all()
    assert fit.model.a0[1:, 0].all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rank": 4}, "at most 3"),
        ({"rank": 1, "transform": "log-diff"}, "takes the levels"),
        ({"rank": 1, "order": (0, 1)}, "lags of the levels"),
        ({"rank": 1, "method": "hrk"}, "method='exact'"),
        ({"rank": 1, "seasonal_order": (1, 0, 0, 4)}, "seasonal=True"),
        ({"rank": "many"}, "'auto'"),
        ({"trend": "drift"}, "needs rank="),
        ({"relations": [np.nan, np.nan, np.nan]}, "not identified"),
        ({"relations": {"c": 1}, "rank": 2}, "Leave out rank"),
    ],
)
def test_bad_input_is_refused_with_its_cause(levels, options, words):
    with pytest.raises(varma.ArgumentError, match=words):
        varma.fit(levels, **{"order": (2, 0)} | options)


def test_the_rank_is_chosen_by_the_trace_where_the_largest_eigenvalue_disagrees():
    disagreed = 0
    for seed in range(20):
        y = varma.Model(np.diag([1, 0.85, 0.85])).simulate(
            150, noise=np.random.default_rng(seed).normal(size=(150, 3))
        )
        trace, largest = (
            select_coint_rank(y, -1, 1, method).rank for method in ("trace", "maxeig")
        )
        assert varma.rank_test(y, order=(2, 0), trend="n").rank == trace
        disagreed += trace != largest
    assert disagreed


@quietly
@pytest.mark.parametrize("rank", [1, 2])
def test_the_exact_search_for_a_var_begins_no_lower_than_johansens_estimate(levels, rank):
    trending = levels + np.outer(np.arange(240), [3, 1, 2])
    model = {"order": (3, 0), "rank": rank}
    johansen = varma.fit(trending, method="conditional", **model)
    there = varma.fit(trending, fixed=johansen.params, **model)
    assert varma.fit(trending, maxiter=1, **model).loglik > there.loglik


@pytest.mark.slow
def test_the_rank_test_reaches_the_maxima_of_fit_and_says_when_its_choice_is_fragile(fred_levels):
    y = fred_levels.loc["1985":, ["TB6MS", "GS5", "GS10"]]
    with pytest.warns(varma.IdentificationWarning, match="give rank 2.*penalised estimates give 1"):
        test = varma.rank_test(y, order=(2, 1))
    with quiet():
        fits = [varma.fit(y, order=(2, 1), rank=rank, method="conditional") for rank in range(4)]
    assert (test.rank, test.method, set(test.status)) == (2, "conditional", {"converged"})
    assert (test.table["loglik"] > [fit.loglik - 1e-6 for fit in fits[:3]]).all()
    assert test.table["loglik"][0] + test.table["trace"][0] / 2 > fits[3].loglik - 1e-6


@pytest.mark.slow
def test_the_rank_test_does_not_rest_on_an_ma_root_on_the_unit_circle():
    y = np.random.default_rng(0).normal(size=(200, 2))  # whose differences have two such roots
    test = varma.rank_test(y, order=(1, 1))
    assert (test.rank, test.method, set(test.status)) == (2, "penalised", {"converged"})
    assert "from penalised estimates" in repr(test)


def test_the_rank_test_reports_the_fits_that_have_not_converged(levels, monkeypatch):
    real = likelihood_estimators.estimate_penalised

    def unconverged(spec, *data):
        return replace(real(spec, *data), converged=spec.form.rank != 1)

    monkeypatch.setattr(rank, "estimate_penalised", unconverged)
    with pytest.warns(varma.ConvergenceWarning, match=r"ranks 1 \(not converged\)"):
        test = varma.rank_test(levels, order=(1, 1), trend="drift")
    assert "The fit at rank 1 is not converged." in repr(test)


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_under_a_strong_ma_part_the_rank_test_has_the_ratios_of_the_penalised_fits(shared):
    y, options = varma.read_table(shared / "data" / "e6.dat"), {"order": (1, 1), "seasonal": True}
    test = varma.rank_test(y, **options)
    fits = [varma.fit(y, rank=rank, method="penalised", **options) for rank in range(3)]
    assert test.method == "penalised"
    assert_allclose(test.table["trace"], [2 * (fits[2].loglik - f.loglik) for f in fits[:2]], 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_the_rank_test_does_not_depend_on_the_order_of_the_series(shared):
    y = varma.read_table(shared / "data" / "svars_usa.csv")
    one, other = (varma.rank_test(y.iloc[:, at], order=(2, 1)) for at in ([0, 1, 2], [0, 2, 1]))
    assert_allclose(one.table, other.table, atol=1e-6)
