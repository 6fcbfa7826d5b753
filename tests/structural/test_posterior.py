import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import varma
from tests import oracles
from varma._immutable import inner
from varma.structural import uncertainty
from varma.structural.bands import BandOptions
from varma.structural.identification import scheme_of

IMPACT = np.array([[1.0, -0.5], [0.8, 1.0]])
KINDS = {
    "ml": {"order": (1, 0)},
    "mode": {"order": (1, 0), "prior": "minnesota"},
    "t": {"order": (1, 0), "noise": "t"},
    "equations": {"prior": varma.Minnesota(lags=1)},
    "equations, t-garch": {"prior": varma.Minnesota(lags=1), "noise": "t-garch"},
}
TRUTH = varma.Model([[0.6, 0.2], [-0.2, 0.4]], sigma=IMPACT @ IMPACT.T)


@pytest.fixture(scope="module")
def shocks():
    rng = np.random.default_rng(0)
    return rng.normal(size=(500, 2)) * np.sqrt(8 / rng.chisquare(10, (500, 1)))


@pytest.fixture(scope="module")
def fits(shocks):
    y = pd.DataFrame(oracles.recursion(TRUTH.ar, [], shocks @ IMPACT.T) + 3, columns=["a", "b"])
    return {kind: varma.fit(y, **options) for kind, options in KINDS.items()}


def width(result):
    return np.asarray(result.upper) - np.asarray(result.lower)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_estimate_for_their_mean_and_cov_for_their_covariance(fits, kind):
    fit = fits[kind]
    z = inner(fit).estimation.errors.draw(20_000, np.random.default_rng(0)) / fit.stderr.values
    assert_allclose(fit.stderr, np.sqrt(np.diagonal(fit.cov)), rtol=1e-9)
    assert_allclose(z.mean(axis=0), 0, atol=0.04)
    assert_allclose(np.cov(z.T), fit.cov / np.outer(fit.stderr, fit.stderr), atol=0.04)


@pytest.mark.parametrize(
    "options", [{"trend": "ct"}, {"trend": "n"}, {"seasonal": True}, {"exog_lags": 1}]
)
def test_the_equations_standard_errors_are_those_of_cov_with_any_regressors(y, options):
    x = pd.Series(np.random.default_rng(0).normal(7, 3, len(y)), y.index, name="oil")
    fit = varma.fit(y, prior="minnesota", exog=x, **options)
    assert_allclose(fit.stderr, np.sqrt(np.diagonal(fit.cov)), rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_bands_of_responses_are_near_the_delta_methods_and_hold_the_truth(fits, kind):
    drawn = fits[kind].irf(2, bands="posterior", rng=0, alpha=(0.32, 0.002))
    delta = fits[kind].irf(2, bands="delta", alpha=0.32)
    (lower, upper), truth = drawn.bands[0.68], TRUTH.irf(2, "cholesky")
    assert_allclose(np.asarray(upper) - np.asarray(lower), width(delta), rtol=0.12, atol=1e-12)
    assert (np.asarray(drawn.lower) <= truth).all()
    assert (np.asarray(drawn.upper) >= truth).all()


@pytest.mark.parametrize("kind", ["mode", "equations"])
def test_bands_of_variance_shares_are_the_percentiles_over_the_drawn_models(fits, kind):
    fit = fits[kind]
    shares = fit.fevd(4, bands="posterior", rng=0, draws=50, alpha=0.2)
    draws = (fit.params.values + inner(fit).estimation.errors.draw(50, np.random.default_rng(0)))[
        :, :-2
    ]
    squares = np.array([fit.template.fill(one).irf(3, "cholesky") for one in draws]) ** 2
    expected = squares.cumsum(axis=1) / squares.cumsum(axis=1).sum(axis=-1, keepdims=True)
    ordered = np.sort(expected, axis=0)
    for limit, place in ((shares.lower, 4), (shares.upper, 44)):
        assert (ordered[place] - 1e-12 <= np.asarray(limit)).all()
        assert (np.asarray(limit) <= ordered[place + 1] + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_bands_of_a_history_hold_each_shocks_true_contribution(fits, shocks, kind):
    # All dates share one error of the estimates, in which a's mean is 1.9 standard errors low.
    history = fits[kind].historical_decomposition(bands="posterior", rng=0, draws=300, alpha=0.01)
    chol = np.linalg.cholesky(TRUTH.sigma)
    first = np.linalg.solve(chol, IMPACT @ shocks.T)[0]
    truth = oracles.recursion(TRUTH.ar, [], np.outer(first, chol[:, 0]))[20:]
    lower, upper = (np.asarray(one)[20:, :, 0] for one in (history.lower, history.upper))
    assert ((lower < truth) & (truth < upper)).mean() > 0.9
    assert (upper - lower).mean() < 0.75 * truth.std()


@pytest.mark.parametrize("kind", ["mode", "equations, t-garch"])
def test_signs_hold_in_every_draw_and_the_posterior_widens_their_set(fits, kind):
    signs = varma.Signs({"demand": {"a": 1, "b": 1}}, steps=1)
    drawn = fits[kind].irf(6, signs, "posterior", 0, draws=500, alpha=0.004)
    assert (np.asarray(drawn.lower)[:2] > 0).all()
    rotated = fits[kind].irf(6, signs, "rotations", 0, alpha=0.004)
    assert (width(drawn)[-1] > width(rotated)[-1]).all()


def test_a_sign_on_impact_alone_leaves_a_uniform_angle(fits):
    record, rng = inner(fits["equations"]), np.random.default_rng(0)
    signs = scheme_of(record, varma.Signs({"up": {"a": 1}}))
    source = uncertainty.PosteriorBands(
        signs, None, BandOptions("posterior", 0, 0.1, draws=3000), rng
    )
    sines = [one.impact[:, 0, 0] / one.model.sigma[:, 0, 0] ** 0.5 for one in source.batches()]
    angles = np.arcsin(np.concatenate(sines))
    assert len(angles) == 3000
    assert scipy.stats.kstest(angles, "uniform", (0, np.pi / 2)).pvalue > 0.01


def test_signs_that_the_posterior_seldom_admits_warn_of_few_draws(fits, monkeypatch):
    monkeypatch.setattr(uncertainty, "_MAX_TRIES_PER_DRAW", 0)
    monkeypatch.setattr(uncertainty, "_POSTERIOR_BATCH_VALUES", 500)
    with pytest.warns(varma.ResamplingWarning, match=r"Only \d+ of 900 draws"):
        fits["equations"].irf(2, varma.Signs({"up": {"a": 1}}), "posterior", 0, draws=900)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mode", "equations, t-garch"])
def test_an_instruments_band_holds_the_truth_and_widens_with_its_noise(fits, shocks, kind):
    noise = np.random.default_rng(1).normal(size=500)
    sharp, rough = (
        fits[kind].irf(0, varma.Instrument(z, "a"), "posterior", 0, size="unit", draws=1000)
        for z in (shocks[:, 0] + 0.3 * noise, shocks[:, 0] + 2 * noise)
    )
    for one, spread in ((sharp, 0.3), (rough, 2)):
        assert np.asarray(one.lower)[0, 1, 0] < 0.8 < np.asarray(one.upper)[0, 1, 0]
        # The standard error of instrumental variables, where b - 0.8 a is 1.4 times a shock.
        stderr = 1.4 * np.sqrt((1 + spread**2) / 500)
        assert width(one)[0, 1, 0] == pytest.approx(2 * 1.96 * stderr, rel=0.3)


def test_a_history_takes_bands_under_signs_and_an_instrument(fits, shocks):
    fit, truth = fits["equations"], oracles.recursion(TRUTH.ar, [], shocks[:, :1] * IMPACT[:, 0])
    proxy = varma.Instrument(shocks[:, 0] + np.random.default_rng(1).normal(size=500), "a")
    for scheme in (proxy, varma.Signs({"demand": {"a": 1, "b": 1}})):
        history = fit.historical_decomposition(scheme, 0, bands="posterior", draws=300, alpha=0.01)
        lower, upper = (np.asarray(one)[20:, :, 0] for one in (history.lower, history.upper))
        assert ((lower < truth[20:]) & (truth[20:] < upper)).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, "minnesota"])
@pytest.mark.parametrize("gaps", [[], [20, 41]])
def test_no_draw_is_lost_where_the_noise_is_poorly_determined(model, prior, gaps):
    y = oracles.student_series(model, 150, 1)
    proxy = varma.Instrument(np.diff(y[:, 0], prepend=0), "y1")
    y[gaps, 0] = np.nan
    fit = varma.fit(y, order=(1, 1), noise="t-garch", prior=prior)
    assert fit.params["garch_a"] < 1.96 * fit.stderr["garch_a"]
    history = fit.historical_decomposition(bands="posterior", rng=0, draws=40)
    assert (width(history)[1:, :, 0] > 0).all()
    assert (width(fit.irf(2, proxy, "posterior", 0, draws=40)) > 0).all()


def test_the_seed_alone_decides_the_bands(fits):
    one, same, other = (
        width(fits["equations"].irf(3, bands="posterior", rng=seed, draws=30)) for seed in (1, 1, 2)
    )
    assert_array_equal(one, same)
    assert not np.array_equal(one, other)


@pytest.mark.parametrize("kind", ["mode", "equations"])
def test_a_bootstrap_of_a_fit_with_a_prior_is_refused(fits, kind):
    with pytest.raises(varma.ArgumentError, match="bands='posterior'"):
        fits[kind].irf(3, bands="bootstrap")


@pytest.mark.slow
@pytest.mark.parametrize(("m", "rtol"), [(2, 0.1), (8, 0.3)])
@pytest.mark.parametrize("noise", ["normal", "t-garch"])
def test_parameter_uncertainty_adds_the_variance_of_the_forecast_over_draws(m, rtol, noise):
    # Eight series have so many parameters that 200 random directions stand in for them.
    y = varma.Model(0.5 * np.eye(m)).simulate(120, rng=0)
    fit = varma.fit(y, prior=varma.Minnesota(ma=False), noise=noise)
    plain, wide = fit.forecast(1), fit.forecast(1, parameter_uncertainty=True)
    record, means, is_intercept = inner(fit), [], fit.params.index.str.startswith("intercept")
    for params in record.params + record.estimation.errors.draw(1500, np.random.default_rng(1)):
        ar, intercept = record.spec.form.reduced(params).ar, params[is_intercept]
        means.append(intercept + np.einsum("lij,lj->i", ar, y[::-1][: len(ar)]))
    assert_allclose(wide.mean, plain.mean, atol=1e-10)
    assert_allclose(np.diagonal(wide.cov[0] - plain.cov[0]), np.var(means, axis=0), rtol=rtol)


@pytest.mark.parametrize("method", ["exact", "conditional"])
def test_a_likelihoods_posterior_spends_degrees_of_freedom_as_the_inverse_wishart_does(method):
    y = np.random.default_rng(0).normal(size=(300, 4))
    found, exact = (varma.fit(y, order=(10, 0), method=one) for one in (method, "ols"))
    ours, theirs = (fit.draws(4000, rng=0) for fit in (found, exact))
    assert ours["chol[y1,y1]"].median() == pytest.approx(theirs["chol[y1,y1]"].median(), rel=0.02)
    spreads = (ours.filter(regex="^ar").std() / theirs.filter(regex="^ar").std()).median()
    assert spreads == pytest.approx(1, abs=0.03)
