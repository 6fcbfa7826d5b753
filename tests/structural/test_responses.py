import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR

import varma
from tests import oracles
from varma._immutable import inner
from varma.estimation.likelihood_estimators import Refitter
from varma.structural import bands, bootstrap
from varma.structural.responses import ResponseOutput

SIGNS = varma.Signs(
    {"demand": {"output": 1, "prices": 1}, "supply": {"output": 1, "prices": -1}}, steps=1
)


@pytest.fixture(scope="module")
def instrument(model, y):
    """Tracks the shock whose impact is the first column of the Cholesky factor, for 250 dates."""
    first = model.residuals(y)[:, 0] + np.random.default_rng(0).normal(size=300) / 2
    return varma.Instrument(pd.Series(first, y.index)[50:], "output")


def test_for_a_var_responses_bands_and_shares_are_statsmodels(y):
    fit, theirs = varma.fit_ar(y, p_max=2, ic="max", mean="intercept"), VAR(y.to_numpy()).fit(2)
    theirs._results.sigma_u = theirs.sigma_u_mle
    reference = theirs.irf(8)
    for shocks, orth in (("cholesky", True), (None, False)):
        found, summed = (
            fit.irf(8, shocks, "delta", cumulative=summed, bias_correct=False)
            for summed in (False, True)
        )
        assert_allclose(found, reference.orth_irfs if orth else reference.irfs, atol=1e-10)
        assert_allclose(found.upper[:] - found[:], 1.959963985 * reference.stderr(orth), atol=1e-7)
        assert_allclose(summed.stderr, reference.cum_effect_stderr(orth), atol=1e-7)
    assert_allclose(fit.fevd(8), theirs.fevd(8).decomp.transpose(1, 0, 2), atol=1e-10)


def test_each_scheme_meets_its_restrictions(fit):
    sigma = fit.model.sigma
    reverse, long_run = (
        fit.irf(0, ordering=["prices", "output"])[0],
        fit.irf(300, "long_run", ordering=["prices", "output"], cumulative=True),
    )
    signed = fit.irf(1, SIGNS, rng=0)
    for impact in (reverse, long_run[0], signed[0]):
        assert_allclose(impact @ impact.T, sigma)
    assert reverse[1, 0] == 0
    assert long_run.sel(step=300, variable="prices")["output"] == pytest.approx(0, abs=1e-10)
    assert (np.sign(signed) == [[1, 1], [1, -1]]).all()
    assert_allclose(
        fit.irf(0, "generalised")[0], np.column_stack([fit.irf(0)[0, :, 0], reverse[:, 1]])
    )
    assert_allclose(np.diagonal(fit.irf(0, "long_run", size="unit")[0]), 1)
    assert_allclose(fit.irf(3, {"prices": 2})[:, :, 0], 2 * fit.model.irf(3)[:, :, 1])
    for shocks in ("cholesky", "long_run", SIGNS):
        assert_allclose(fit.fevd(5, shocks, rng=0)[:].sum(axis=2), 1)


def test_an_instrument_recovers_its_shock_and_a_weak_one_warns(fit, instrument):
    impact = fit.irf(0, instrument)[0, :, 0]
    assert_allclose(impact, fit.irf(0)[0, :, 0], atol=0.12)
    assert impact @ np.linalg.solve(fit.model.sigma, impact) == pytest.approx(1)
    with pytest.warns(varma.IdentificationWarning, match="weak"):
        fit.irf(0, varma.Instrument(np.random.default_rng(5).normal(size=300), "output"))


def test_names_choose_and_a_misspelt_one_lists_the_others(fit):
    part = fit.irf(4, impulse="prices", response=["output"], bands="delta")
    assert_array_equal(part, fit.irf(4)[:, :1, 1:])
    assert list(part.to_frame()) == [
        "step",
        "variable",
        "shock",
        "response",
        "stderr",
        "lower",
        "upper",
    ]
    with pytest.raises(
        varma.ArgumentError, match=r"Did you mean 'prices'\? Choose from 'output', 'prices'"
    ):
        fit.irf(4, impulse="price")
    with pytest.raises(varma.ArgumentError, match="lists each"):
        fit.irf(4, ordering=["prices"])


def test_responses_compute_like_arrays(fit):
    found = fit.irf(3, bands="delta", bias_correct=False)
    assert_allclose(found.upper + found.lower, 2 * found)
    assert (found.lower <= found).all()
    with pytest.raises(varma.ArgumentTypeError, match="immutable"):
        found *= 2
    with pytest.raises(varma.ArgumentTypeError, match="sel"):
        found["output"]


def test_levels_undo_each_series_own_differencing(y):
    levels = y.assign(output=np.exp(y["output"].cumsum() / 100))
    fit = varma.fit(levels, order=(1, 1), transform={"output": "log-diff"})
    found = fit.irf(5, levels=True)
    assert_allclose(found[:, 0], fit.irf(5)[:, 0].cumsum(axis=0))
    assert_allclose(found[:, 1], fit.irf(5)[:, 1])


@pytest.mark.parametrize("resample", ["residual", "wild", "block"])
def test_the_bootstrap_agrees_with_the_delta_method_under_a_trend_and_a_regressor(y, resample):
    x = np.random.default_rng(0).normal(size=300)
    fit = varma.fit(y + 3 * x[:, None] + np.arange(300)[:, None], order=(1, 0), exog=x, trend="ct")
    found = fit.irf(3, None, "bootstrap", rng=0, draws=80, resample=resample)
    assert (found.draws, found.failed) == (80, 0)
    assert np.median(
        found.stderr[1:] / fit.with_cov("robust").irf(3, None, "delta").stderr[1:]
    ) == pytest.approx(1, abs=0.3)


def test_the_wild_bootstrap_varies_the_impact_as_much_as_resampling_does(y, instrument):
    fit = varma.fit_ar(y)
    for shocks in ("cholesky", instrument):
        wild, plain = (
            fit.irf(0, shocks, "bootstrap", 0, draws=150, resample=kind).stderr[0, :, 0]
            for kind in ("wild", "residual")
        )
        assert_allclose(wild, plain, rtol=0.25)


def test_a_refit_ends_within_a_fiftieth_of_a_standard_error_of_the_maximum(model, fit):
    samples = model.simulate(300, 2, 5)
    found = Refitter(inner(fit).estimation.estimate, inner(fit).y, inner(fit).dataset.x)(samples)
    for params, other in zip(found, samples, strict=True):
        expected = varma.fit(other, starts=fit)
        assert (abs(params - expected.params) < expected.stderr / 50).all()


def test_a_refitter_finds_what_a_warm_start_finds(model, fit, monkeypatch):
    monkeypatch.setattr("varma.estimation.likelihood_estimators.REFIT_GAIN", 1e-9)
    other = model.simulate(300, rng=2)
    found, expected = (
        Refitter(inner(fit).estimation.estimate, inner(fit).y, inner(fit).dataset.x)(other[None])[
            0
        ],
        varma.fit(other, starts=fit),
    )
    assert_allclose(found, expected.params, atol=1e-5)


def test_the_bias_correction_moves_an_ar1_band_by_twice_kendalls_bias():
    y = varma.Model(0.6).simulate(60, rng=0)
    fit = varma.fit_ar(y, p_max=1, ic="max", mean="intercept")
    plain, moved = (
        fit.irf(1, None, "bootstrap", 0, draws=400, alpha=0.5, bias_correct=wanted)
        for wanted in (False, True)
    )
    assert (plain.bias_corrected, moved.bias_corrected) == (False, True)
    kendall = (1 + 3 * fit.model.ar.item()) / 60
    assert (moved.lower[1] - plain.lower[1]).item() == pytest.approx(2 * kendall, rel=0.3)


def test_the_bias_correction_leaves_a_ridge_alone():
    noise = np.random.default_rng(0).normal(size=(200, 11))
    # Adding any multiple of this nilpotent matrix to ar and taking it from ma changes no response.
    template, ridge = varma.Template.pq(2, 1, 1), np.array([0, 0, 1, 0, 0, 0, -1, 0, 0, 0, 0])
    theta = template.extract(varma.Model(np.diag([0.5, 0.4]), np.diag([0, -0.4])))
    draws = theta + 0.001 * (noise + 1)
    assert bootstrap.estimate_bias(inner(template), theta, draws) is not None
    assert (
        bootstrap.estimate_bias(
            inner(template), theta, draws + 1000 * np.outer(noise[::-1, 0], ridge)
        )
        is None
    )


def test_a_seed_fixes_the_bootstrap_whatever_the_workers(fit, instrument):
    for shocks in (SIGNS, instrument):
        first, second = (
            fit.irf(2, shocks, "bootstrap", 1, draws=30, resample="block", n_jobs=jobs)
            for jobs in (None, 2)
        )
        assert_array_equal(first.lower, second.lower)
        assert (first.lower[:] < first.upper[:]).all()


def test_a_legacy_random_state_seeds_the_bootstrap(fit):
    first, second = (
        fit.irf(1, bands="bootstrap", rng=np.random.Generator(bits), draws=30)
        for bits in (
            np.random.RandomState(0)._bit_generator,
            np.random.RandomState(0)._bit_generator,
        )
    )
    assert_array_equal(first.lower, second.lower)


def test_failed_draws_are_counted_and_reported(y, monkeypatch):
    real = Refitter.__call__

    def failing(self, samples):
        pairs = zip(samples, real(self, samples), strict=True)
        return [params if y[9, 0] > 0 else varma.ModelError("Planted.") for y, params in pairs]

    monkeypatch.setattr(Refitter, "__call__", failing)
    with pytest.warns(
        varma.ResamplingWarning, match="of 20 bootstrap draws failed.*ModelError: Planted"
    ):
        found = varma.fit(y, order=(1, 1)).irf(2, bands="bootstrap", rng=0, draws=20)
    assert 0 < found.failed == 20 - found.draws


def test_simultaneous_bands_hold_whole_paths():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(8, 1, 1, 5))
    slopes[0] = 0  # a response that is fixed on impact
    draws, later = np.moveaxis(slopes @ rng.normal(size=(5, 20_000)), -1, 0).reshape(2, -1, 8, 1, 1)
    for found in (
        bands.delta_bands(np.zeros((8, 1, 1)), slopes, 0.1, True),
        bands.percentile_bands(draws, [0.1], True)[0.1],
    ):
        assert ((found.lower <= later) & (later <= found.upper)).all(
            axis=1
        ).mean() == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("estimator", [varma.fit, varma.hrk, lambda y, order: varma.fit_ar(y)])
def test_the_history_adds_up_and_its_baseline_forgets_the_presample(y, estimator, instrument):
    fit = estimator(y, order=(1, 1))
    for shocks in ("cholesky", instrument):
        history = fit.historical_decomposition(shocks)
        assert_allclose(history[:].sum(axis=2), y, atol=1e-9)
        assert_allclose(history.sel(component="baseline").iloc[-1], fit.model.mean, atol=1e-7)
    shocks = fit.structural_shocks().to_frame().dropna()
    assert_allclose(shocks.T @ shocks / len(shocks), np.eye(2), atol=0.05)
    last = np.einsum("svk,sk->vk", fit.irf(199)[:], shocks[::-1][:200])
    assert_allclose(fit.historical_decomposition()[-1, :, :2], last, atol=1e-8)


def test_with_gaps_the_history_adds_up_to_the_imputed_data(fit, y):
    gappy = fit.apply(oracles.with_gaps(y.to_numpy(), 0.1, np.random.default_rng(0)))
    history = gappy.historical_decomposition()
    assert_allclose(history[:].sum(axis=2), gappy.impute(), atol=1e-9)
    assert_allclose(history[-1, :, -1], fit.model.mean, atol=1e-7)


@pytest.mark.parametrize("shocks", ["cholesky", "generalised", [[1.0], [0.5]]])
def test_bootstrap_draws_give_the_same_responses_together_as_one_by_one(y, shocks, monkeypatch):
    fit = varma.fit(y.cumsum(), kronecker=(1, 0), transform="diff", starts="hrk")
    options = {"bands": "bootstrap", "rng": 0, "draws": 12, "bias_correct": False}

    def limits():
        shares = fit.fevd(5, shocks, **options)
        return fit.irf(5, shocks, levels=True, **options).lower, shares.upper

    together = limits()
    never = property(lambda self: False, lambda self, value: None)
    monkeypatch.setattr(ResponseOutput, "is_vectorised", never, raising=False)
    assert_allclose(together[0], limits()[0], atol=1e-12)
    assert_allclose(together[1], limits()[1], atol=1e-12)


def test_a_generalised_shock_is_its_series_residual_over_its_standard_deviation(y):
    found = varma.fit(y, order=(2, 0), method="ols").structural_shocks("generalised")
    theirs = VAR(y.to_numpy()).fit(2)
    assert_allclose(found.to_frame()[2:], theirs.resid / np.sqrt(np.diagonal(theirs.sigma_u)))


def test_the_estimate_under_signs_is_the_central_rotation():
    """With sigma = I, the shocks that raise both series fill a quarter circle evenly."""
    y = varma.Model(0.9 * np.eye(2)).simulate(5000, rng=0)
    fit = varma.fit(y, order=(1, 0), method="ols")
    impact = fit.irf(0, varma.Signs({"boom": {"y1": 1, "y2": 1}}), rng=0)
    assert_allclose(impact[0, :, 0], [0.5**0.5] * 2, atol=0.1)
