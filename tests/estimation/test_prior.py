import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import varma
from benchmarks import nowcast
from tests import oracles
from varma.estimation.bayes.regression import Conjugate

UNITS = np.array([1e5, 1e-4])


def own_scales(y):
    """The residual standard deviation of each series' AR(4)."""
    found = []
    for series in np.asarray(y).T:
        x = np.column_stack([np.ones(len(y) - 4), *(series[4 - k : -k] for k in range(1, 5))])
        found.append((series[4:] - x @ np.linalg.lstsq(x, series[4:], rcond=None)[0]).std())
    return np.array(found)


def prior_deviations(y, lags, own, cross, decay=1.5):
    """As the docstring of Minnesota has them, (lags, m, m)."""
    s, is_own = own_scales(y), np.eye(y.shape[1], dtype=bool)
    first = np.where(is_own, own, cross * s[:, None] / s)
    deviations = first / np.arange(1, lags + 1)[:, None, None] ** decay
    deviations[0, is_own] = 0.5
    return deviations


def with_gaps(y):
    y = y.copy()
    y.iloc[[20, 41, 42], 0] = y.iloc[-2:, 1] = np.nan
    return y


def with_a_trend(y):
    return y.add(np.random.default_rng(0).normal(size=len(y)).cumsum() * 3, axis=0)


def with_quarters(y):
    y = y.set_axis(pd.period_range("2000-01", periods=len(y), freq="M"))
    return y.assign(prices=y["prices"].rolling(3).mean().where(y.index.month % 3 == 0))


STRUCTURES = {
    "order": (pd.DataFrame.copy, {"order": (1, 1)}),
    "conditional": (pd.DataFrame.copy, {"order": (2, 0), "method": "conditional"}),
    "template": (pd.DataFrame.copy, {"template": varma.Template.final_ma(2, 1, 1)}),
    "echelon": (pd.DataFrame.copy, {"kronecker": (1, 1)}),
    "gaps": (with_gaps, {"order": (1, 1)}),
    "rank": (with_a_trend, {"order": (2, 0), "rank": 1}),
    "seasons": (pd.DataFrame.copy, {"order": (1, 0), "seasonal_order": (1, 0, 0, 4)}),
    "aggregate": (with_quarters, {"order": (1, 0), "aggregate": {"prices": "mean"}, "starts": 1}),
    "t": (pd.DataFrame.copy, {"order": (1, 1), "noise": "t"}),
}
KINDS = STRUCTURES | {
    "equations": (pd.DataFrame.copy, {}),
    "bridges": (with_quarters, {"aggregate": {"prices": "mean"}}),
    "bridges, t": (with_quarters, {"aggregate": {"prices": "mean"}, "noise": "t"}),
    "equations, gaps": (with_gaps, {}),
    "equations, t": (pd.DataFrame.copy, {"noise": "t"}),
    "equations, t-garch, gaps": (with_gaps, {"noise": "t-garch"}),
}


@pytest.fixture(scope="module")
def heavy(model, y):
    return pd.DataFrame(oracles.student_series(model, 150, 1), y.index[:150], y.columns)


@pytest.fixture(scope="module")
def shrunk(y):
    return varma.fit(y, prior="minnesota")


@pytest.fixture(scope="module")
def mode(y):
    return varma.fit(y, order=(1, 1), prior="minnesota")


def test_the_conjugate_regression_has_the_dense_mean_and_marginal_likelihood(rng):
    rows, k = rng.integers(5, 30), rng.integers(1, 40)
    x, y = rng.normal(size=(rows, k)), rng.normal(size=rows)
    table, gaps = np.column_stack([x, y]), []
    for spread in rng.uniform(0.05, 2, (3, k)):
        found = Conjugate(table.T @ table, spread, rows)
        cov = np.eye(rows) + x * spread**2 @ x.T
        assert_allclose(found.mean, spread**2 * (x.T @ np.linalg.solve(cov, y)), atol=1e-10)
        left = np.linalg.inv(x.T @ x + np.diag(spread**-2))
        assert_allclose(found.root.T @ found.root, left, atol=1e-10)
        assert found.effective_df == pytest.approx(np.trace(x @ left @ x.T))
        # A flat prior on the log of the variance is the limit of a t law without degrees.
        gaps.append(found.evidence - scipy.stats.multivariate_t(shape=cov, df=1e-11).logpdf(y))
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("half_life", [np.inf, 60])
def test_equations_are_ridge_regressions_towards_the_prior_mean(y, half_life):
    prior = varma.Minnesota(
        own=0.2, cross=0.05, lags=2, ma=False, first_lag={"prices": 0.4}, half_life=half_life
    )
    fit, values = varma.fit(y, prior=prior), y.to_numpy()
    x = np.column_stack([np.ones(298), values[1:-1], values[:-2]])
    ages, deviations = 0.5 ** (np.arange(298)[::-1] / half_life), prior_deviations(y, 2, 0.2, 0.05)
    weights = ages * ages.sum() / (ages**2).sum()  # which add up to Kish's sample size
    for i, centre in enumerate([np.zeros(5), 0.4 * np.eye(5)[2]]):
        # The last round's variance is that of the round before, which is within 0.1% of this one.
        weighted, target = x.T * weights / fit.model.sigma[i, i], values[2:, i] - x @ centre
        precision = weighted @ x + np.diag(np.append(0, deviations[:, i] ** -2))
        step = np.linalg.solve(precision, weighted @ target)
        u, spent = target - x @ step, np.trace(np.linalg.solve(precision, weighted @ x))
        assert_allclose(fit.model.ar[:, i].ravel(), (centre + step)[1:], atol=5e-5)
        assert_allclose(fit.residuals.iloc[2:, i], u, atol=5e-4)
        assert fit.model.sigma[i, i] == pytest.approx(u @ u / (298 - spent), rel=1e-4)


def test_equations_under_a_flat_prior_are_least_squares_with_its_standard_errors(model):
    y = varma.Model(model.ar, sigma=model.sigma, mean=model.mean).simulate(4000, rng=0)
    fit = varma.fit(y, prior=varma.Minnesota(own=1e4, cross=1e4, lags=2, ma=False))
    ols = varma.fit(y, order=(2, 0), method="ols")
    # The own first lag keeps its prior, which pulls by 4 stderr^2 times the coefficient.
    assert_allclose(fit.params, ols.params, atol=1e-3)
    assert_allclose(fit.stderr, ols.stderr, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("order", [(2, 0), (1, 1)])
def test_the_mode_is_a_maximum_of_the_documented_posterior_whose_curvature_gives_cov(y, order):
    p, y = order[0], y[:80]
    fit = varma.fit(y, order=order, prior=varma.Minnesota(own=0.1, cross=0.2, first_lag=0.3))
    ar, ma = (prior_deviations(y, max(lags, 1), 0.1, 0.2)[:lags] for lags in order)
    pilot, centre = oracles.pilot_sigma(y), 0.3 * np.eye(2) * (np.arange(p) == 0)[:, None, None]

    def log_posterior(params):
        found = fit.template.fill(params[:-2])
        value = found.loglik(y.to_numpy() - params[-2:])
        value -= (((found.ar - centre) / ar) ** 2).sum() / 2 + ((found.ma / ma) ** 2).sum() / 2
        return value - oracles.penalty(found, pilot)

    params, stderr = fit.params.to_numpy(), fit.stderr.to_numpy()
    assert_allclose(oracles.numerical_gradient(log_posterior, params) * stderr, 0, atol=1e-5)
    cov = np.linalg.inv(-oracles.numerical_hessian(log_posterior, params))
    assert_allclose((fit.cov - cov) / np.outer(stderr, stderr), 0, atol=1e-3)
    assert fit.loglik == pytest.approx(fit.model.loglik(y), abs=1e-8)


def test_a_flat_prior_gives_the_maximum_likelihood_estimate(y):
    # Own first lags have a prior whatever the settings, so they are fixed here.
    fixed = {"ar1[output,output]": 0.9, "ar1[prices,prices]": 0.8}
    flat = varma.fit(y, order=(2, 0), fixed=fixed, prior=varma.Minnesota(own=1e8, cross=1e8))
    ml = varma.fit(y, order=(2, 0), fixed=fixed)
    assert_allclose(flat.params, ml.params, atol=1e-6)
    assert_allclose(flat.stderr, ml.stderr, rtol=1e-4)
    assert flat.loglik == pytest.approx(ml.loglik, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", STRUCTURES)
def test_any_structure_shrinks_between_the_ml_estimate_and_no_cross_effects(kind, heavy):
    prepare, options = STRUCTURES[kind]
    y = prepare(heavy)
    ml = varma.fit(y, **options)
    fits = [
        varma.fit(y, prior=varma.Minnesota(own=1, cross=c), **options) for c in (1e3, 0.05, 1e-4)
    ]
    assert all(fit.converged for fit in fits)
    assert ml.loglik > fits[0].loglik > fits[1].loglik > fits[2].loglik
    assert fits[0].loglik > ml.loglik - 0.5
    crossed = fits[2].params.filter(regex=r"^(s?ar|ma|gamma)\d\[(output,prices|prices,output)\]")
    assert len(crossed) >= 2
    assert_allclose(crossed, 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_forecasts_depend_on_neither_the_units_nor_the_origin(kind, heavy):
    prepare, options = KINDS[kind]
    y = prepare(heavy)
    one, other = (
        varma.fit(data, prior="minnesota", **options).forecast(4, parameter_uncertainty=True)
        for data in (y, (y + 100) * UNITS)
    )
    assert_allclose(other.mean / UNITS - 100, one.mean, atol=1e-4)
    assert_allclose(other.stderr / UNITS, one.stderr, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_forecasts_do_not_depend_on_the_order_of_the_series(kind, heavy):
    prepare, options = KINDS[kind]
    y = prepare(heavy)
    one, other = (varma.fit(data, prior="minnesota", **options) for data in (y, y.iloc[:, ::-1]))
    assert other.loglik == pytest.approx(one.loglik, abs=1e-4)
    assert_allclose(other.forecast(4).mean[list(y)], one.forecast(4).mean, atol=1e-4)
    assert_allclose(other.forecast(4).stderr[list(y)], one.forecast(4).stderr, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_comes_back_with_its_prior(kind, heavy, tmp_path):
    prepare, options = KINDS[kind]
    fit = varma.fit(prepare(heavy), prior=varma.Minnesota(cross=0.1, first_lag=0.2), **options)
    fit.save(tmp_path / "fit")
    loaded = varma.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.stderr, fit.stderr, rtol=1e-9)
    assert_allclose(loaded.forecast(3).conf_int(), fit.forecast(3).conf_int(), rtol=1e-12)
    assert_allclose(loaded.apply(prepare(heavy), refit=True).params, fit.params, atol=1e-5)


@pytest.mark.parametrize(
    ("freq", "sums", "lags"), [("M", False, 6), ("M", True, 12), ("Q", False, 4), ("Y", False, 2)]
)
def test_the_lags_follow_the_dates(y, freq, sums, lags):
    y = y.set_axis(pd.period_range("1900", periods=len(y), freq=freq))
    fit = varma.fit(with_a_trend(y) if sums else y, prior="minnesota")
    assert (fit.method, fit.model.order) == ("minnesota", (lags, 1))


def test_equations_find_their_own_ma_terms():
    y = varma.Model(ma=np.diag([-0.85, 0.7])).simulate(2000, rng=0)
    fit = varma.fit(y, prior=varma.Minnesota(lags=1))
    alone = [varma.fit(one, order=(1, 1), method="conditional").model.ma.item() for one in y.T]
    # The prior's slope, 4 ma / (1 - ma^2), times the variance, (1 - ma^2) / (rows ma^2).
    assert_allclose(fit.model.ma[0], np.diag(alone - 4 / 2000 / np.array(alone)), atol=0.005)
    assert_allclose(fit.model.ar, 0, atol=0.06)


@pytest.mark.parametrize("options", [{}, {"order": (0, 1)}, {"order": (0, 1), "noise": "t"}])
def test_zeros_stay_off_the_unit_circle_where_series_are_differenced_too_often(options):
    y = np.diff(np.random.default_rng(2).standard_t(5, size=(101, 2)), axis=0)
    with pytest.warns(varma.VarmaWarning, match="unit circle"):
        assert abs(varma.fit(y, order=(0, 1)).model.zeros()).min() < 1.001
    assert 1.01 < abs(varma.fit(y, prior="minnesota", **options).model.zeros()).min() < 1.3


@pytest.mark.parametrize("noise", ["normal", "t-garch"])
def test_gaps_and_a_ragged_end_hardly_move_the_estimate(y, noise):
    whole, holed = (varma.fit(data, prior="minnesota", noise=noise) for data in (y, with_gaps(y)))
    assert (abs(holed.params - whole.params) < whole.stderr).all()
    assert (holed.forecast(1).stderr["prices"] > 1.3 * whole.forecast(1).stderr["prices"]).all()


def test_a_forecast_from_a_ragged_end_is_the_dense_conditional_mean(y):
    y = with_gaps(y[:60])
    fit = varma.fit(y, prior=varma.Minnesota(lags=2, ma=False))
    values = np.vstack([y, np.full((2, 2), np.nan)]).ravel()
    dense = np.tile(fit.model.mean, 62), oracles.dense_cov(fit.model, 62)
    mean, cov = oracles.conditioned(*dense, values)
    assert_allclose(fit.forecast(2).mean.to_numpy().ravel(), mean[-4:], atol=1e-9)
    assert_allclose(fit.forecast(2).cov[1], cov[-2:, -2:], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"order": (1, 0), "exog_in": "equation"}])
def test_regressors_are_not_shrunk_and_may_have_any_units(options):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"oil": rng.normal(size=200)})
    y = oracles.recursion([0.5 * np.eye(2)], [], rng.normal(size=(200, 2)) + x.values * [8, -3])
    one, other = (varma.fit(y, exog=z, prior="minnesota", **options) for z in (x, 1e6 * x))
    effects, stderr = one.params.filter(like="oil"), one.stderr.filter(like="oil")
    assert (abs(effects - [8, -3]) < 3 * stderr).all()
    assert_allclose(stderr, 200**-0.5, rtol=0.2)
    assert_allclose(other.params.filter(like="oil") * 1e6, effects, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "options"), [(30, {}), (30, {"noise": "t-garch"}), (5, {"order": (5, 0), "starts": 1})]
)
def test_more_coefficients_than_rows_forecast_better_than_the_samples_mean(m, options):
    y = varma.Model(0.5 * np.eye(m)).simulate(224, rng=0)
    fit = varma.fit(y[:24], prior="minnesota", **options)
    assert fit.model.order[0] * m > 24
    assert np.linalg.eigvalsh(fit.model.sigma).min() > 0
    assert (fit.stderr > 0).all()
    errors = oracles.conditional_residuals(fit.model, y[24:])
    assert (errors**2).mean() < ((y[24:] - y[:24].mean(axis=0)) ** 2).mean()


def test_the_equations_loglik_is_the_conditional_likelihood_of_their_model(shrunk, y):
    assert shrunk.n_valid == 296
    assert shrunk.loglik == pytest.approx(oracles.conditional_loglik(shrunk.model, y), abs=1e-8)


@pytest.mark.parametrize("name", ["shrunk", "mode"])
def test_criteria_and_likelihood_ratios_are_refused_with_the_reason(name, fit, request):
    found = request.getfixturevalue(name)
    for criterion in ("aic", "bic", "hqic"):
        with pytest.raises(varma.ModelError, match="prior has no information criteria"):
            getattr(found, criterion)
    for pair in ((found, fit), (fit, found)):
        with pytest.raises(varma.ArgumentError, match="with a prior"):
            varma.lr_test(*pair)
        with pytest.raises(varma.ArgumentError, match="with a prior"):
            varma.compare(pair)
    assert "AIC" in str(fit.summary())
    assert "AIC" not in str(found.summary())


@pytest.mark.parametrize("kind", ["opg", "robust", "hac"])
@pytest.mark.parametrize("name", ["shrunk", "mode"])
def test_covariances_from_scores_are_refused(name, kind, request):
    with pytest.raises(varma.VarmaError, match="prior"):
        request.getfixturevalue(name).with_cov(kind).stderr.to_numpy()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "flat"}, "prior must be"),
        ({"prior": "minnesota", "cov": "robust"}, "without a prior"),
        ({"prior": "minnesota", "order": (1, 0), "method": "ols"}, "takes no prior"),
        ({"prior": "minnesota", "maxiter": 5}, "does not iterate"),
        ({"prior": varma.Minnesota(lags=2), "order": (1, 0)}, "without an order or a template"),
        ({"prior": varma.Minnesota(first_lag={"wages": 1})}, "wages"),
    ],
)
def test_options_that_contradict_a_prior_are_refused(y, options, message):
    with pytest.raises(varma.ArgumentError, match=message):
        varma.fit(y, **options)


@pytest.mark.parametrize(
    "setting", [{"own": 0}, {"cross": -1}, {"decay": np.nan}, {"lags": 0}, {"half_life": 1}]
)
def test_settings_out_of_range_are_refused_by_name(setting):
    with pytest.raises(varma.ArgumentError, match=next(iter(setting))):
        varma.Minnesota(**setting)


def test_many_series_without_a_prior_warn_before_the_search_begins(monkeypatch):
    def search(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("varma.fitting.form_search.search_forms", search)
    y = np.random.default_rng(0).normal(size=(200, 10))
    warned = pytest.warns(varma.VarmaWarning, match="10 series.*prior='minnesota'")
    with warned, pytest.raises(KeyboardInterrupt):
        varma.fit(y)
    with pytest.raises(KeyboardInterrupt):  # and no warning, which would be an error
        varma.fit(y[:, :9])


@pytest.mark.slow
def test_the_minnesota_benchmark_is_refitted_every_few_origins_and_moves_on_between(heavy):
    test = varma.backtest(heavy, {}, start=-5, refit_every=3, benchmarks=["minnesota"])
    found = test.to_frame()
    assert (len(found), set(found["model"]), len(test.failures)) == (10, {"minnesota"}, 0)
    for stop, fitted in zip(range(145, 150), [145, 145, 145, 148, 148], strict=True):
        fit = varma.fit(heavy[:fitted], prior="minnesota", noise="t-garch")
        forecast = (fit.append(heavy[fitted:stop]) if stop > fitted else fit).forecast(1)
        rows, columns = found[found["date"] == heavy.index[stop]], ["mean", "lower", "upper"]
        assert_allclose(rows[columns], forecast.to_frame()[columns], atol=1e-10)


def test_a_backtest_fits_only_as_often_as_refit_every_says(y):
    lengths = []

    def estimator(data):
        lengths.append(len(data))
        return varma.fit(data, prior="minnesota")

    test = varma.backtest(y, estimator, start=-10, stride=2, refit_every=2, benchmarks=None)
    assert lengths == [290, 294, 298]
    assert test.table["n"].tolist() == [5, 5]


def test_sigma_allows_for_the_coefficients_spent():
    y = varma.Model(0.5 * np.eye(30)).simulate(260, rng=0)[:60]
    assert np.diagonal(varma.fit(y, prior="minnesota").model.sigma).mean() > 0.8


def test_a_granger_test_says_that_the_prior_weakens_it(y):
    with pytest.warns(varma.VarmaWarning, match="rejects too seldom"):
        varma.fit(y, prior="minnesota").granger_test("output")


def mixed(rows, seed):
    """A quarterly mean of 0.8 a - 0.5 b + an AR(1), ordered between the monthly a and b."""
    a, b = varma.Model([[0.6, 0.2], [0, 0.4]], mean=[1, 2]).simulate(rows, rng=seed).T
    unseen = 3 + 0.8 * a - 0.5 * b + varma.Model(0.5, sigma=0.1).simulate(rows, rng=seed + 1)[:, 0]
    y = pd.DataFrame(
        {"a": a, "q": unseen, "b": b}, pd.period_range("1900-01", periods=rows, freq="M")
    )
    return y.assign(q=y["q"].rolling(3).mean().where(y.index.month % 3 == 0)), unseen


def test_a_bridge_finds_the_regression_and_leaves_the_monthly_model_alone():
    y, unseen = mixed(1200, 0)
    fit, alone = (
        varma.fit(y, prior="minnesota", aggregate={"q": "mean"}),
        varma.fit(y[["a", "b"]], prior="minnesota"),
    )
    assert_allclose(fit.forecast(6).mean[["a", "b"]], alone.forecast(6).mean, atol=1e-8)
    assert fit.stderr["ar1[a,b]"] == pytest.approx(alone.stderr["ar1[a,b]"], rel=1e-6)
    sigma = fit.model.sigma
    assert_allclose(np.linalg.solve(sigma[::2, ::2], sigma[::2, 1]), [0.8, -0.5], atol=0.05)
    months = fit.impute()
    assert_allclose(months.mean["q"].rolling(3).mean()[y["q"].notna()], y["q"].dropna())
    errors = ((months.mean["q"] - unseen) / months.stderr["q"])[12:]
    assert errors.std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_bridge_takes_regressors_more_series_than_quarters_and_a_round_trip(tmp_path):
    y = mixed(90, 2)[0]
    rng = np.random.default_rng(0)
    y = y.join(pd.DataFrame(y[["a"]].to_numpy() + rng.normal(size=(90, 32)), y.index))
    x = pd.Series(rng.normal(size=90), y.index, name="x")
    options = {"prior": varma.Minnesota(lags=1), "aggregate": {"q": "mean"}, "trend": "ct"}
    fit = varma.fit(y[:-1], exog=x, **options)
    found = fit.nowcast(exog=x)
    assert abs(found.mean.iloc[0, 0] - y["q"].iloc[-1]) < 3 * found.stderr.iloc[0, 0] < 3
    fit.save(tmp_path / "fit.varma")
    assert_allclose(varma.load(tmp_path / "fit.varma").nowcast(exog=x).mean, found.mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.ForecastWarning")  # September 2008
def test_the_gdp_nowcast_gains_each_month_and_is_no_worse_than_a_bridge_regression(shared):
    y = nowcast.levels(*(shared / "data" / f"fred{n}.csv" for n in ("md_2025-09", "qd_to_2025Q2")))
    growth = 400 * np.log(y["GDPC1"].dropna()).diff()["2005":]
    fit = nowcast.FIT(y[:"2004"], prior="minnesota")
    rmse = [np.sqrt((nowcast.errors(fit, y, growth, months) ** 2).mean()) for months in range(4)]
    assert rmse == sorted(rmse, reverse=True)
    assert rmse[-1] <= 1.62
