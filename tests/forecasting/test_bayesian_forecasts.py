"""A shrunk fit's paths, intervals, responses and imputations, against the plain law."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import varma
from tests import oracles

PRIOR = varma.Minnesota(lags=2)
TRUTH = varma.Model([[0.6, 0.2], [0.3, 0.4]], np.diag([0.4, -0.3]), [[1, 1.2], [1.2, 4]], [0.5, 1])
BOUNDED = [True, False]  # a is differenced, and b is not
STEPS, PATHS = 12, 20_000
FOUR = {"INDPRO": 5, "PAYEMS": 5, "CPIAUCSL": 5, "FEDFUNDS": 2}

pytestmark = pytest.mark.filterwarnings("ignore::varma.ForecastWarning")


@pytest.fixture(scope="module")
def levels():
    """With outliers in both series, the last of them in the last row."""
    w = oracles.ShrunkLaw(TRUTH, 4, 0.2, 0.9, BOUNDED).simulate(400, np.random.default_rng(0))[0]
    w[[200, -1], 0] += 25, -25
    w[300, 1] += 25
    y = pd.DataFrame(w, pd.period_range("1980-01", periods=400, freq="M"), ["a", "b"])
    return y.assign(a=y["a"].cumsum())


@pytest.fixture(scope="module", params=["t", "t-garch"])
def fit(request, levels):
    return varma.fit(levels, transform=["diff", "level"], prior=PRIOR, noise=request.param)


@pytest.fixture(scope="module")
def paths(fit):
    law = oracles.ShrunkLaw.of(fit, BOUNDED, PATHS)
    law.filter(fit.data)
    return law.simulate(STEPS, np.random.default_rng(1))


def cumulated(paths, levels):
    return np.stack([paths[..., 0].cumsum(axis=1) + levels["a"].iloc[-1], paths[..., 1]], axis=-1)


def test_volatility_residuals_and_shifts_are_those_of_the_recursion(fit):
    volatility, errors, shifts = oracles.ShrunkLaw.of(fit, BOUNDED).filter(fit.data)
    assert_allclose(fit.volatility[2:], volatility, rtol=1e-9)
    assert_allclose(fit.residuals[2:], errors, atol=1e-9)
    dates = shifts.any(axis=1)
    assert fit.shifts.index.equals(fit.data.index[2:][dates])
    assert_allclose(fit.shifts, shifts[dates], atol=1e-9)
    assert {"1996-09", "2013-04"} <= set(fit.shifts.index.astype(str))


def test_the_point_forecast_goes_on_from_the_rows_without_their_shifts(fit):
    law, expected = oracles.ShrunkLaw.of(fit, BOUNDED), []
    law.filter(fit.data)
    for _ in range(STEPS):
        expected.append(law.expected[0])
        law.see(expected[-1])
    assert_allclose(fit.forecast(STEPS).mean, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("in_levels", [False, True])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.32])
def test_intervals_leave_out_their_share_of_the_laws_paths(fit, paths, levels, in_levels, alpha):
    limits, share = fit.forecast(STEPS, levels=in_levels).conf_int(alpha), alpha / 2
    paths = cumulated(paths, levels) if in_levels else paths
    error = np.sqrt(share * (1 - share) * (1 / PATHS + 1 / 16_384))
    for outside in (paths < limits["lower"].values, paths > limits["upper"].values):
        assert_allclose(outside.mean(axis=0), share, atol=4.5 * error)


def test_simulated_paths_have_the_laws_joint_distribution(fit, paths):
    forecast = fit.forecast(STEPS)
    centre, stderr = forecast.mean.to_numpy(), forecast.stderr.to_numpy()
    ours, theirs = (
        (one - centre) / stderr for one in (np.asarray(forecast.simulate(PATHS, rng=2)), paths)
    )
    statistics = {
        "the last step": lambda z: z[:, -1, 0],
        "the worst month": lambda z: z[..., 0].min(axis=1),
        "the roughness": lambda z: np.median(abs(np.diff(z[..., 1])), axis=1),
        "the copula": lambda z: z[:, 0, 0] * z[:, 0, 1],
    }
    for name, statistic in statistics.items():
        assert scipy.stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 1e-3, name


def test_a_simulated_outlier_propagates_only_up_to_its_bound(fit):
    forecast = fit.forecast(2)
    errors = np.asarray(forecast.simulate(200_000, rng=0)) - forecast.mean.to_numpy()
    bound, model = 4 * forecast.stderr.iloc[0, 0], fit.model
    first, second = errors[abs(errors[:, 0, 0]) > bound].swapaxes(0, 1)
    cut = first.clip([-bound, -np.inf], [bound, np.inf])
    shocks = (second - cut @ (model.ar[0] + model.ma[0]).T)[:, 0] * np.sign(first[:, 0])
    assert scipy.stats.binomtest((shocks > 0).sum(), len(shocks)).pvalue > 1e-3


def test_independent_t_shocks_make_bad_months_binomial():
    y = np.random.default_rng(0).standard_t(4, 2000)
    prior = varma.Minnesota(lags=1, ma=False)
    forecast = varma.fit(y, prior=prior, noise="t").forecast(12)
    bad = np.asarray(forecast.simulate(100_000, rng=0)) < forecast.conf_int()["lower"].values
    expected = scipy.stats.binom.sf(2, 12, 0.025)
    assert (bad.sum(axis=1) >= 3).mean() == pytest.approx(expected, rel=0.25)


@pytest.mark.filterwarnings("ignore:Without noise=")
def test_a_shock_has_the_average_volatility_or_that_of_a_date(fit):
    law = oracles.ShrunkLaw.of(fit, BOUNDED)
    volatility = law.filter(fit.data)[0]
    sizes = {None: np.sqrt((volatility**2).mean(axis=0)), "1996-10": volatility[198]}
    for date, size in sizes.items():
        impact = size[:, None] * np.linalg.cholesky(law.correlation)
        expected = np.asarray(fit.model.irf(4, None)) @ impact
        assert_allclose(fit.irf(4, volatility=date), expected, rtol=1e-9 if date else 2e-3)
        squares = (expected**2).cumsum(axis=0)
        shares = squares / squares.sum(axis=2, keepdims=True)
        assert_allclose(fit.fevd(5, volatility=date), shares, atol=1e-9 if date else 1e-3)


@pytest.mark.parametrize("fit", ["t-garch"], indirect=True)
def test_a_volatility_of_no_date_in_the_sample_is_refused(fit):
    with pytest.raises(varma.VarmaError, match="1900"):
        fit.irf(2, volatility="1900-01")


@pytest.mark.filterwarnings("ignore::varma.IdentificationWarning")
@pytest.mark.parametrize("options", [{"order": (2, 0)}, {"prior": "minnesota"}])
@pytest.mark.filterwarnings("ignore:Fitted growth differs from its sample mean")
def test_a_shock_of_one_standard_deviation_is_about_as_large_as_the_residuals(fred_levels, options):
    y = fred_levels.loc["1960":"2019", list(FOUR)]
    fit = varma.fit(y, transform=FOUR, noise="t-garch", **options)
    sizes = np.linalg.norm(np.asarray(fit.irf(0))[0], axis=1)
    assert (sizes / fit.residuals.std()).between(0.75, 1.25).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.IdentificationWarning")
def test_posterior_bands_cover_the_impacts_under_persistent_volatility():
    truth = varma.Model(0.5 * np.eye(2), sigma=TRUTH.sigma)
    law, inside = oracles.ShrunkLaw(truth, 5, 0.15, 0.98, paths=40), []
    for y in law.simulate(1500, np.random.default_rng(0)):
        ratios = oracles.variance_ratios(y[1:] - 0.5 * y[:-1], truth.sigma, 5, 0.15, 0.98)
        impact = np.sqrt(ratios[:-1].mean(axis=0))[:, None] * np.linalg.cholesky(truth.sigma)
        fit = varma.fit(y, prior=varma.Minnesota(lags=1), noise="t-garch")
        found = fit.irf(0, bands="posterior", alpha=0.1, draws=200, rng=0)
        is_inside = (np.asarray(found.lower) < impact) & (impact < np.asarray(found.upper))
        inside.append(is_inside[0][np.tril_indices(2)])
    assert 0.83 < np.mean(inside) < 0.96


def test_a_gap_is_imputed_at_the_volatility_of_its_own_date(levels):
    y = levels[["b"]]
    fit = varma.fit(y, prior=varma.Minnesota(lags=1, ma=False), noise="t-garch")
    ar, mean, stderrs = fit.model.ar.item(), fit.model.mean.item(), []
    nu = fit.params["nu[b]"]
    for row in (100, 302):
        holed = y.copy()
        holed.iloc[row] = np.nan
        gapped = fit.apply(holed)
        now, later = gapped.volatility["b"].to_numpy()[row : row + 2] ** 2
        assert now == pytest.approx(oracles.ShrunkLaw.of(fit).filter(y)[0][row - 1, 0] ** 2)
        before, after = y["b"].to_numpy()[[row - 1, row + 1]] - mean
        variance, found = 1 / (1 / now + ar**2 / later), gapped.impute()
        expected = mean + variance * ar * (before / now + after / later)
        assert found.mean.iloc[row, 0] == pytest.approx(expected)
        # The standard error approximates that under t shocks of these two variances.
        grid, shock = np.linspace(-60, 60, 6001), scipy.stats.t(nu, scale=np.sqrt(1 - 2 / nu))
        mass = shock.pdf((grid - ar * before) / now**0.5) * shock.pdf(
            (after - ar * grid) / later**0.5
        )
        stderrs.append(np.average((mean + grid - expected) ** 2, weights=mass) ** 0.5)
        assert found.stderr.iloc[row, 0] == pytest.approx(stderrs[-1], rel=0.15)
    assert stderrs[1] > 1.3 * stderrs[0]


def test_the_funds_rate_of_may_1980_is_imputed_with_that_years_doubt(fred_levels):
    y = fred_levels.loc["1960":"2019", list(FOUR)].copy()
    y.loc[["1980-05", "2013-05"], "FEDFUNDS"] = np.nan
    found = varma.fit(y, transform=FOUR, prior="minnesota", noise="t-garch").impute(levels=True)
    mean, stderr = found.mean["FEDFUNDS"], found.stderr["FEDFUNDS"]
    assert stderr["1980-05"] > 10 * stderr["2013-05"]
    assert abs(mean["1980-05"] - 10.98) < 4 * stderr["1980-05"]


def test_news_ends_at_the_forecast_from_the_new_data(fit, levels):
    old, new = levels[:-3].copy(), levels.copy()
    old.iloc[-1, 1] = new.iloc[-1, 1] = np.nan
    date = levels.index[-1] + 2
    news = fit.apply(old).news(new, date, date)
    assert_allclose(news.updated, fit.apply(new).forecast(2).mean[-1:], atol=1e-8)
    impacts = news.to_frame().groupby("series")["impact"].sum()
    assert_allclose([impacts], news.updated - news.previous, atol=1e-8)
