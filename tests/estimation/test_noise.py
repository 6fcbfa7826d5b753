import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner

KINDS = {
    "t": {"order": (1, 1), "noise": "t"},
    "t-garch": {"order": (1, 1), "noise": "t-garch"},
    "mode": {"order": (1, 1), "noise": "t-garch", "prior": "minnesota"},
    "equations, t": {"noise": "t", "prior": "minnesota"},
    "equations": {"noise": "t-garch", "prior": "minnesota"},
}
CHANGING, JOINT = ["t-garch", "mode", "equations"], ["t", "t-garch", "mode"]


@pytest.fixture(scope="module")
def y(model):
    dates = pd.period_range("1900Q1", periods=400, freq="Q")
    values = oracles.student_series(model, 400, 0, 5, 0.2, 0.93)
    return pd.DataFrame(values, dates, ["output", "prices"])


@pytest.fixture(scope="module")
def fits(y):
    return {kind: varma.fit(y, **options) for kind, options in KINDS.items()}


def ratios_of(fit, y):
    """From the row p to the one after y."""
    u = oracles.conditional_residuals(fit.model, y)
    if len(fit.shifts):
        u = oracles.ShrunkLaw.of(fit, bounded=True).filter(y)[1]
    return oracles.variance_ratios(u, fit.model.sigma, *inner(fit).distribution.values)


def loglik_at(fit, y, params):
    size = len(fit.template.param_names)
    model = fit.template.fill(params[:size])
    u = oracles.conditional_residuals(model, y.to_numpy() - params[size : size + 2])
    return oracles.student_loglik(u, model.sigma, *params[size + 2 :])


def after_a_storm(fit):
    """The fit with four more rows, whose shocks are of five standard deviations."""
    for sign in (1, -1, -1, 1):
        fit = fit.append(fit.forecast(1).mean + 5 * sign * np.sqrt(np.diagonal(fit.model.sigma)))
    return fit


def future_cov(fit, steps):
    """Of all the next rows, from the moving average form and the expected scales."""
    model, b = fit.model, inner(fit).distribution.values[2]
    spreads = np.sqrt(1 + (ratios_of(fit, fit.data)[-1] - 1) * b ** np.arange(steps)[:, None])
    psi = np.asarray(model.irf(steps, None))
    loads = np.block([[psi[i - j] * (i >= j) for j in range(steps)] for i in range(steps)])
    loads = loads * spreads.ravel()
    return loads @ np.kron(np.eye(steps), model.sigma) @ loads.T


@pytest.mark.parametrize("kind", JOINT)
def test_the_loglik_is_scipys_t_density_of_the_residuals(fits, y, kind):
    fit = fits[kind]
    assert fit.n_valid == 399
    assert fit.loglik == pytest.approx(loglik_at(fit, y, fit.params.to_numpy()), abs=1e-8)
    assert fit.apply(y[:99]).loglik == pytest.approx(loglik_at(fit, y[:99], fit.params.to_numpy()))


def test_the_equations_loglik_is_that_of_t_margins_under_a_normal_copula(fits, y):
    fit = fits["equations"]
    u, nu = oracles.conditional_residuals(fit.model, y), inner(fit).distribution.dof
    scale = np.sqrt(np.diagonal(fit.model.sigma))
    margins = scipy.stats.t(nu, scale=scale * np.sqrt(ratios_of(fit, y)[:-1] * (nu - 2) / nu))
    scores = scipy.stats.norm.ppf(margins.cdf(u))
    joint = scipy.stats.multivariate_normal(cov=fit.model.sigma / np.outer(scale, scale))
    copula = joint.logpdf(scores).sum() - scipy.stats.norm.logpdf(scores).sum()
    assert fit.loglik == pytest.approx(margins.logpdf(u).sum() + copula, abs=1e-7)


def test_white_noise_has_scipys_estimate_of_a_t_law():
    y = 3 + 2 * np.random.default_rng(0).standard_t(4, 500)
    fit, (nu, mean, scale) = varma.fit(y, order=(0, 0), noise="t"), scipy.stats.t.fit(y)
    assert_allclose(fit.params, [scale * np.sqrt(nu / (nu - 2)), mean, nu], rtol=1e-4)


@pytest.mark.parametrize("noise", ["t", "t-garch"])
def test_the_estimate_is_a_maximum_whose_curvature_gives_the_standard_errors(y, noise):
    y = y[["output"]][:200]
    fit = varma.fit(y, order=(1, 0), noise=noise)

    def loglik(params):
        chol, mean, w = params[1], params[2], y.to_numpy()
        u = w[1:] - mean - params[0] * (w[:-1] - mean)
        return oracles.student_loglik(u, np.array([[chol**2]]), *params[3:])

    params = fit.params.to_numpy()
    assert_allclose(oracles.numerical_gradient(loglik, params) * fit.stderr, 0, atol=1e-5)
    cov = np.linalg.inv(-oracles.numerical_hessian(loglik, params))
    assert_allclose(fit.stderr, np.sqrt(np.diagonal(cov)), rtol=1e-3)


@pytest.mark.parametrize("cov", ["hessian", "opg", "robust"])
def test_a_known_model_is_recovered_within_any_kind_of_standard_error(model, cov):
    y = oracles.student_series(model, 3000, 1, 6, 0.15, 0.9)
    fit = varma.fit(y, order=(1, 1), noise="t-garch", starts=1)
    truth = np.concatenate([fit.template.extract(model), model.mean, [6, 0.15, 0.9]])
    stderr = fit.with_cov(cov).stderr
    assert (abs(fit.params - truth) < 3 * stderr).all()
    assert_allclose(stderr, fit.stderr, rtol=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_depends_on_neither_the_units_nor_the_order_of_the_series(fits, y, kind):
    fit, units = fits[kind], np.array([1e6, 1e-3])
    other = varma.fit((y * units).iloc[:, ::-1], **KINDS[kind])
    assert other.loglik == pytest.approx(fit.loglik - fit.n_valid * np.log(1e3), abs=1e-5)
    assert_allclose(other.volatility[list(y)] / units, fit.volatility, rtol=1e-4)
    assert_allclose(other.forecast(3).mean[list(y)] / units, fit.forecast(3).mean, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_volatility_is_the_recursion_on_the_residuals(fits, y, kind):
    fit = fits[kind]
    expected = np.sqrt(ratios_of(fit, y)[:-1] * np.diagonal(fit.model.sigma))
    assert fit.volatility.index.equals(y.index)
    assert_allclose(fit.volatility[-len(expected) :], expected, rtol=1e-10)
    assert_allclose(fit.predict().stderr[-len(expected) :], expected, rtol=1e-8)


def test_normal_noise_has_a_constant_volatility(y):
    fit = varma.fit(y, order=(1, 0))
    assert_allclose(fit.volatility, np.tile(np.sqrt(np.diagonal(fit.model.sigma)), (400, 1)))


def test_the_plot_of_volatility_has_a_band_of_twice_its_size(fits):
    fit = fits["t-garch"]
    for panel, name in zip(fit.plot_volatility(), fit.volatility, strict=True):
        top = max(
            path.vertices[:, 1].max() for one in panel.collections[:1] for path in one.get_paths()
        )
        assert top == pytest.approx(2 * fit.volatility[name].max())


@pytest.mark.parametrize("kind", CHANGING)
@pytest.mark.filterwarnings("ignore:The latest data have outliers")
def test_append_moves_the_scale_on_and_forecasts_start_from_it(fits, kind):
    calm, fit = fits[kind], after_a_storm(fits[kind])
    assert_allclose(fit.params, calm.params)
    assert_allclose(fit.volatility[:400], calm.volatility)
    assert_allclose(fit.volatility[400:401], calm.forecast(1).stderr)
    assert (fit.forecast(1).stderr.to_numpy() > 1.5 * calm.forecast(1).stderr.to_numpy()).all()
    assert_allclose(fit.forecast(6).cov, oracles.diagonal_blocks(future_cov(fit, 6), 2), rtol=1e-8)


@pytest.mark.parametrize("kind", CHANGING)
@pytest.mark.filterwarnings("ignore:The latest data have outliers")
def test_scenarios_start_from_todays_volatility(fits, kind):
    fit = after_a_storm(fits[kind])
    given = np.array([[np.nan, 4], [np.nan, np.nan], [1, np.nan]])
    free = fit.forecast(3).mean.to_numpy().ravel()
    mean, cov = oracles.conditioned(free, future_cov(fit, 3), given.ravel())
    scenario = fit.forecast(3, given=given)
    assert_allclose(scenario.mean.to_numpy().ravel(), mean, atol=1e-8)
    assert_allclose(scenario.cov, oracles.diagonal_blocks(cov, 2), atol=1e-7)


@pytest.mark.parametrize("kind", CHANGING)
def test_a_dynamic_prediction_starts_from_the_volatility_of_its_own_date(fits, y, kind):
    past = fits[kind].predict(y.index[300], y.index[303], dynamic=True)
    assert_allclose(past.conf_int(), fits[kind].apply(y[:300]).forecast(4).conf_int(), atol=1e-8)


@pytest.mark.parametrize("kind", ["t-garch", "equations"])
@pytest.mark.filterwarnings("ignore:The latest data have outliers")
def test_intervals_and_simulated_paths_have_t_tails(fits, kind):
    fit = after_a_storm(fits[kind])
    forecast, nu = fit.forecast(1), inner(fit).distribution.dof
    law = scipy.stats.t(nu, forecast.mean, forecast.stderr * np.sqrt((nu - 2) / nu))
    assert_allclose(forecast.conf_int(0.01)["upper"], law.ppf(0.995), rtol=1e-9)
    shares = law.cdf(np.asarray(forecast.simulate(20_000, rng=0))[:, 0])
    assert min(scipy.stats.kstest(one, "uniform").pvalue for one in shares.T) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["t-garch", "equations"])
def test_level_forecasts_of_logged_series_are_finite_with_a_log_normal_mean(y, kind):
    levels = 100 * np.exp(y.cumsum() / 100)
    fit = varma.fit(levels, transform="log-diff", **KINDS[kind])
    forecast = fit.forecast(40, levels=True)
    changes, summing = fit.forecast(40), np.kron(np.tri(40), np.eye(2))
    stderr = np.sqrt(np.diagonal(summing @ future_cov(fit, 40) @ summing.T)).reshape(40, 2)
    law = scipy.stats.lognorm(stderr, scale=levels.values[-1] * np.exp(changes.mean.cumsum()))
    assert_allclose(forecast.mean, law.mean(), rtol=1e-6)
    assert_allclose(forecast.stderr, law.std(), rtol=1e-5)
    first = np.tile(levels.values[-1], 2) * np.exp(changes.conf_int().iloc[0])
    assert_allclose(forecast.conf_int().iloc[0], first, rtol=1e-6)
    assert np.isfinite(forecast.simulate(500, rng=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_outlier_is_listed_in_the_summary_and_hardly_moves_the_estimate(model, y, kind):
    pulse = np.zeros(y.shape)
    pulse[200] = 60, -90
    clean = pd.DataFrame(oracles.student_series(model, 400, 2, 10), y.index, y.columns)
    before, fit = (
        varma.fit(data, **KINDS[kind] | {"noise": "t"})
        for data in (clean, clean + oracles.recursion(model.ar, model.ma, pulse))
    )
    listed = str(fit.summary()).partition("Outliers")[2]
    assert float(re.search(r"1950Q1\s+\((.*?)\)", listed)[1]) < 0.01
    assert "1950Q1" not in str(before.summary())
    assert_allclose(fit.forecast(1).stderr, before.forecast(1).stderr, rtol=0.25)


def test_rows_with_gaps_do_not_count_and_hardly_move_the_estimate(fits, y):
    y = y.copy()
    y.iloc[[50, 51, 200], 0] = y.iloc[-1, 1] = np.nan
    fit, whole = varma.fit(y, **KINDS["t-garch"]), fits["t-garch"]
    assert fit.n_valid == 399 - 4
    assert (abs(fit.params - whole.params) < whole.stderr).all()
    assert np.isfinite(fit.volatility).all(axis=None)


def test_criteria_count_the_noises_parameters_and_prefer_the_true_noise(fits, y):
    normal = varma.fit(y, order=(1, 1), method="conditional")
    table = varma.compare([normal, fits["t"], fits["t-garch"]])
    assert table["n_params"].tolist() == [13, 14, 16]
    assert_allclose(table["bic"], -2 * table["loglik"] + table["n_params"] * np.log(399))
    assert table["bic"].is_monotonic_decreasing
    with pytest.warns(varma.VarmaWarning, match="different observations"):
        varma.compare([varma.fit(y, order=(1, 1)), fits["t"]])


def test_likelihood_ratios_test_lags_but_not_the_noise(fits, y):
    small = varma.fit(y, order=(1, 0), noise="t")
    test = varma.lr_test(small, fits["t"])
    assert (test.df, test.statistic) == (4, pytest.approx(2 * (fits["t"].loglik - small.loglik)))
    normal = varma.fit(y, order=(1, 1), method="conditional")
    for pair in ((normal, fits["t"]), (fits["t"], fits["t-garch"])):
        with pytest.raises(varma.ArgumentError, match="differ in their noise"):
            varma.lr_test(*pair)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The latest data have outliers")
def test_a_saved_fit_comes_back_with_todays_volatility(fits, kind, tmp_path):
    fit = fits[kind].append(fits[kind].forecast(1).mean + 6)
    fit.save(tmp_path / "fit")
    loaded = varma.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.volatility, fit.volatility, rtol=1e-12)
    assert_allclose(loaded.forecast(3).conf_int(), fit.forecast(3).conf_int(), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "garch"}, "t-garch"),
        ({"noise": "t", "method": "exact"}, "no exact likelihood"),
        ({"noise": "t", "method": "hrk"}, "only normal noise"),
        ({"noise": "t", "fixed": {"nu": 5}}, "cannot be fixed"),
    ],
)
def test_options_that_contradict_the_noise_are_refused(y, options, message):
    with pytest.raises(varma.ArgumentError, match=message):
        varma.fit(y, order=(1, 0), **options)


def test_too_few_complete_rows_are_refused(y):
    with pytest.raises(varma.DataError, match="only 50% of the dates"):
        varma.fit(y.assign(prices=y["prices"][::2]), order=(1, 0), noise="t")


@pytest.mark.parametrize("options", [{"prior": "minnesota"}, {"order": (2, 0)}])
def test_the_pandemic_does_not_blow_up_the_standard_error_of_payrolls(fred_levels, options):
    y = fred_levels.loc["1985":"2025-06", ["PAYEMS", "INDPRO", "UNRATE"]]

    def fitted(data, noise):
        return varma.fit(data, transform=[5, 5, 2], noise=noise, **options)

    def thousands(fit):
        return fit.forecast(1, levels=True).stderr["PAYEMS"].item()

    fit = fitted(y, "t-garch")
    assert 50 < thousands(fit) < 1.5 * thousands(fitted(y[:"2019"], "normal")) < 300
    assert "2020-04" in str(fit.summary()).partition("Outliers")[2]
    # Each outlier raises the scale only so far, so it peaks after the last of their run.
    assert "2020-05" <= str(fit.volatility["PAYEMS"].idxmax()) <= "2021-03"


def test_the_loglik_with_gaps_is_that_of_the_same_data_applied(model):
    y = oracles.student_series(model, 400, 0, 5, 0.2, 0.93)
    y[50, 0] = np.nan
    fit = varma.fit(y, order=(1, 1), noise="t")
    assert fit.apply(y).loglik == pytest.approx(fit.loglik)


def test_tails_that_leave_the_variance_undetermined_are_reported():
    y = varma.Model(0.5).simulate(500, noise=np.random.default_rng(0).standard_t(1.8, (500, 1)))
    with pytest.warns(varma.IdentificationWarning, match="degrees of freedom"):
        varma.fit(y, order=(1, 0), noise="t")
