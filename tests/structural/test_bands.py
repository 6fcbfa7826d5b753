"""Bootstrap bands are Kilian's, and posterior draws stay in the model."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR

import varma
from benchmarks.kilian import kilian_draws
from varma import _parallel as parallel
from varma import _polynomials as polynomials
from varma._immutable import inner
from varma.structural import bootstrap
from varma.structural.bands import BandOptions, percentile_bands
from varma.structural.bootstrap import Resampler
from varma.structural.identification import scheme_of
from varma.structural.uncertainty import PosteriorBands

pytestmark = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")


def long_var(y):
    return varma.fit_ar(y, p_max=12, ic="max", mean="intercept")


def drawn(fit, count):
    options = BandOptions("posterior", 0, 0.1, draws=count)
    source = PosteriorBands(
        scheme_of(inner(fit), "cholesky"), None, options, np.random.default_rng(0)
    )
    return np.concatenate([batch.params for batch in source.batches()])


@pytest.mark.slow
def test_bands_of_a_var_in_levels_are_as_near_to_kilians_as_those_are_to_themselves(ramey):
    y = ramey[["LIP", "LCPI", "FFR"]]
    found = varma.fit(y, order=(4, 0), method="ols").irf(
        36, bands="bootstrap", rng=0, alpha=0.32, draws=400
    )
    one, other = (
        np.quantile(kilian_draws(y.to_numpy(), 4, 36, 400, seed), [0.16, 0.84], axis=0)[:, 1:]
        for seed in (1, 2)
    )
    ours, width = np.array([found.lower[1:], found.upper[1:]]), one[1] - one[0]
    apart, from_both = abs(one - other) / width, (abs(ours - one) + abs(ours - other)) / 2 / width
    assert found.bias_corrected
    assert from_both.mean() < 1.5 * apart.mean()


@pytest.mark.filterwarnings("ignore:The residuals of 'NONBORRES', 'TOTRESNS' have a seasonal")
def test_the_monetary_shock_of_the_best_known_var_lowers_output(monetary_levels):
    fit = varma.fit(monetary_levels, order=(12, 0), method="ols")
    found = fit.irf(
        24, bands="bootstrap", rng=0, alpha=0.32, draws=120, impulse="FFR", response="LIP"
    )
    limits = [100 * part[-1].item() for part in (found.lower, found, found.upper)]
    assert_allclose(limits, [-0.42, -0.32, -0.16], atol=0.06)


def test_a_correction_is_shortened_to_the_unit_circle_and_spares_explosive_draws():
    form, shift = inner(varma.Template.pq(2, 1, 0)), np.array([-0.04, 0, 0, -0.1, 0, 0, 0])
    draws = np.array([[root, 0, 0, 0.5, 1, 0, 1] for root in (0.9, 0.99, 1.01)])
    moved = bootstrap.subtract_bias(form, draws, shift)
    assert_allclose(moved[:, [0, 3]], [[0.94, 0.6], [1, 0.525], [1.01, 0.5]], atol=1e-3)
    assert moved[1, 0] < 1


def test_powers_of_a_companion_tell_stability_as_its_eigenvalues_do(rng):
    lags = rng.normal(size=(1, 6, 4, 4)) / 5
    wanted = np.array([0.5, 0.99, 0.9995, 1.0005, 1.01, 3])
    lags = polynomials.damped(lags.repeat(6, axis=0), wanted / polynomials.radii(lags))
    assert_array_equal(polynomials.are_stable(lags), wanted < 1)


def test_a_draw_has_the_first_shocks_that_a_conditional_fit_takes_as_zero():
    """Their echo raises the residuals' variance. The given row reveals 1 / var(y) of the first."""
    model, rows = varma.Model(0.5, 0.95), 60
    fixed = {"ar1[y1,y1]": 0.5, "ma1[y1,y1]": 0.95}
    fit = varma.fit(
        model.simulate(rows + 1, 3), order=(1, 1), method="conditional", trend="n", fixed=fixed
    )
    found = fit.irf(0, bands="bootstrap", rng=0, draws=1500, alpha=0.999, bias_correct=False)
    shocks = np.random.default_rng(0).normal(size=(20_000, rows + 1))
    shocks[:, 0] *= np.sqrt(1 - 1 / (1 + (0.5 + 0.95) ** 2 / (1 - 0.5**2)))
    residuals = shocks[:, 1:] - shocks[:, :1] * (-0.95) ** np.arange(1, rows + 1)
    expected = np.median(np.sqrt((residuals**2).mean(axis=1)))
    assert expected > 1.03
    assert (found.lower[0] / found[0]).item() == pytest.approx(expected, abs=0.02)


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("q", [1, 2])
def test_first_shocks_do_not_upset_coefficients_that_cancel(q):
    """(I - NL) w = (I - NL) v is w = v for a nilpotent N of any size."""
    big, own = np.array([[0, 1000.0], [0, 0]]), 0.5 * (q - 1) * np.eye(2)
    y = varma.Model(np.zeros((2, 2)), own).simulate(200, 0)
    y[0] = 0
    lags = {"ar1": big, "ma1": own - big, "ma2": -big @ own}
    fixed = {
        f"{name}[y{i + 1},y{j + 1}]": lags[name][i, j]
        for name in list(lags)[: q + 1]
        for i, j in np.ndindex(2, 2)
    }
    record = inner(varma.fit(y, order=(1, q), method="conditional", trend="n", fixed=fixed))
    resampler = Resampler(scheme_of(record, "cholesky"), BandOptions("bootstrap", 0, 0.1))
    samples = []
    resampler.refit = lambda drawn: samples.extend(drawn) or []
    resampler((50, np.random.default_rng(0)))
    assert abs(np.array(samples)).max() < 2 * abs(y).max()


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_correction_that_would_scatter_the_later_responses_is_left_out(shared):
    """This sample's fit is near a ridge. On one, where a fit stops would turn on rounding."""
    sample = 3
    y = varma.read_fred(shared / "data" / "fredmd_2025-09.csv").loc["1960":"2019"]
    truth = varma.fit(y[["INDPRO", "UNRATE", "CPIAUCSL", "FEDFUNDS"]], order=(1, 1), starts="hrk")
    y = truth.model.simulate(720, list(parallel.generators(0, 100))[sample])
    fit = varma.fit(y, order=(1, 1), starts="hrk")
    found, plain = (
        fit.irf(24, bands="bootstrap", rng=sample, alpha=0.1, draws=99, bias_correct=correct)
        for correct in (True, False)
    )
    assert not found.bias_corrected
    assert_allclose(found.stderr[1:], plain.stderr[1:], rtol=0.03)


@pytest.mark.parametrize("options", [{"prior": "minnesota"}, {"order": (1, 0), "method": "ols"}])
def test_a_conditional_posterior_keeps_explosive_draws_and_a_history_warns_of_them(options):
    y = np.random.default_rng(0).normal(size=(150, 2)).cumsum(axis=0)
    y[:, 0] += 1.025 ** np.arange(150)
    fit = varma.fit(y, **options)
    assert polynomials.radii(inner(fit).spec.form.reduced(drawn(fit, 100)).ar).max() > 1
    with pytest.warns(varma.UnitRootWarning, match=r"\d+ of 100 posterior draws are explosive"):
        fit.historical_decomposition(bands="posterior", rng=0, draws=100)


def test_delta_bands_correct_sigma_as_least_squares_does(y):
    found, reference = long_var(y).irf(4, bands="delta"), VAR(y.to_numpy()).fit(12).irf(4)
    assert_allclose(
        found.upper, reference.orth_irfs + 1.959963985 * reference.stderr(True), atol=1e-7
    )


@pytest.mark.filterwarnings(
    "ignore::varma.IdentificationWarning", "ignore::varma.InvertibilityWarning"
)
def test_draws_along_a_ridge_are_kept_and_left_uncorrected_with_a_warning(shared):
    y = varma.read_fred(shared / "data" / "fredqd_to_2025Q2.csv").loc["1960":"2019"]
    fit = varma.fit(y[["GDPC1", "UNRATE"]], order=(2, 2))
    with pytest.warns(varma.ResamplingWarning, match="bias was not corrected"):
        found = fit.irf(8, bands="bootstrap", rng=0, draws=50)
    assert (found.failed, found.bias_corrected) == (0, False)
    plain = fit.irf(8, bands="bootstrap", rng=0, draws=50, bias_correct=False)
    assert_allclose(found.stderr[1:], plain.stderr[1:], rtol=0.03)


def test_posterior_draws_of_an_exact_fit_are_stationary_and_invertible(fred_levels):
    y = fred_levels.loc["1985":, ["UNRATE", "FEDFUNDS", "GS10"]].dropna()
    fit = varma.fit(y, order=(1, 1), prior="minnesota")
    models = [fit.template.fill(one[:-3]) for one in drawn(fit, 200)]
    assert len(models) == 200
    assert min(abs(np.append(one.poles(), one.zeros())).min() for one in models) > 1
    proxy = varma.Instrument(y["FEDFUNDS"].diff(), "FEDFUNDS")
    assert fit.irf(400, proxy, "posterior", 0, draws=100).draws == 100


def test_the_textbook_var_has_its_normal_inverse_wishart_posterior(y):
    y = y[:14]
    fit, theirs = varma.fit(y, order=(1, 0), method="ols"), VAR(y.to_numpy()).fit(1)
    draws = pd.DataFrame(drawn(fit, 4000), columns=fit.params.index)
    dof, x = theirs.df_resid, theirs.endog_lagged
    sigmas = scipy.stats.invwishart(dof, dof * theirs.sigma_u).rvs(4000, random_state=1)
    for name, expected in zip(
        draws.filter(like="chol"),
        np.linalg.cholesky(sigmas)[:, [0, 1, 1], [0, 0, 1]].T,
        strict=True,
    ):
        assert scipy.stats.ks_2samp(draws[name], expected).pvalue > 0.005
    spread = np.sqrt(np.linalg.inv(x.T @ x)[1, 1] * theirs.sigma_u[1, 1] * dof / (dof - 1))
    law = scipy.stats.t(dof - 1, theirs.coefs[0, 1, 0], spread)
    assert scipy.stats.kstest(draws["ar1[prices,output]"], law.cdf).pvalue > 0.005


def test_a_seed_sequence_and_a_restored_generator_repeat_their_draws(y, model):
    fit, seed, rng = varma.fit_ar(y), np.random.SeedSequence(1), np.random.default_rng(2)
    state = rng.bit_generator.state

    def restored():
        rng.bit_generator.state = state
        return rng

    for run in (
        lambda rng: fit.irf(2, bands="bootstrap", rng=rng, draws=5).lower[:],
        lambda rng: varma.monte_carlo(model, varma.fit_ar, 80, 3, rng).estimates.fillna(0),
    ):
        assert_array_equal(run(seed), run(seed))
        assert_array_equal(run(restored()), run(restored()))
        assert not np.array_equal(run(restored()), run(rng))


def test_weighted_percentiles_are_those_of_the_law_that_the_weights_make():
    # Weights exp(z) turn a standard normal law into one around 1, and leave another alone.
    draws = np.random.default_rng(0).normal(size=(200_000, 1, 2))
    weights = np.exp(draws[:, 0, 0])
    found = percentile_bands(draws, [0.1], False, weights)[0.1]
    assert_allclose(found, [[[-0.645, -1.645]], [[2.645, 1.645]], [[1, 1]]], atol=0.03)
    assert_allclose(percentile_bands(draws, [0.1], False, 1e-9 * weights)[0.1], found, rtol=1e-9)


@pytest.mark.parametrize("weights", [None, np.full(49, 7.0)])
def test_equal_weights_put_each_draw_at_its_expected_place(weights):
    draws = np.random.default_rng(0).normal(size=(49, 3, 2))
    expected = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    assert_allclose(percentile_bands(draws, [0.1], False, weights)[0.1][:2], expected)


def test_a_weighted_simultaneous_band_holds_its_share_of_the_weight():
    paths = np.random.default_rng(0).normal(size=(20_000, 6, 1)).cumsum(axis=1)
    weights = np.exp(0.2 * paths[:, -1, 0])
    lower, upper, _ = percentile_bands(paths, [0.1], True, weights)[0.1]
    inside = ((lower <= paths) & (paths <= upper)).all(axis=(1, 2))
    assert np.average(inside, weights=weights) == pytest.approx(0.9, abs=0.003)
