"""Bands hold the truth as often as they say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR

import varma
from varma.analysis.uncertainty import bias
from varma.analysis.uncertainty.bands import percentile

pytestmark = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")


def long_var(y):
    return varma.fit_ar(y, p_max=12, ic="max", mean="intercept")


def test_bands_of_a_var_with_twelve_lags_in_levels_cover(ramey):
    model, covered = long_var(ramey).model, []
    truth = model.irf(24, "cholesky")
    for seed in range(12):
        found = long_var(model.simulate(336, seed)).irf(
            24, "cholesky", "bootstrap", seed, draws=39, alpha=0.1
        )
        assert found.bias_corrected
        assert ((found.lower <= found) & (found <= found.upper)).all()
        covered.append((found.lower[:] <= truth) & (truth <= found.upper[:]))
    coverage = np.mean(covered, axis=0)
    assert np.diagonal(coverage[0]).mean() > 0.82
    assert 0.85 < coverage[1:].mean() < 0.95


def test_delta_bands_correct_sigma_as_least_squares_does(y):
    found, reference = long_var(y).irf(4, bands="delta"), VAR(y.to_numpy()).fit(12).irf(4)
    assert_allclose(
        found.upper, reference.orth_irfs + 1.959963985 * reference.stderr(True), atol=1e-7
    )


@pytest.mark.parametrize("ordering", [[0, 1, 2], [2, 0, 1]])
def test_corrected_draws_of_sigma_centre_on_an_unbiased_cholesky_factor(ordering):
    rng, sigma = np.random.default_rng(0), np.array([[1, 0.5, 0], [0.5, 2, 1], [0, 1, 3.0]])

    def estimates(sigma):  # 15 degrees of freedom, divided by 25 rows
        u = rng.multivariate_normal(np.zeros(3), sigma, (20_000, 15))
        return u.swapaxes(1, 2) @ u / 25

    def mean_factor(sigmas):
        return np.linalg.cholesky(sigmas[:, ordering][:, :, ordering]).mean(axis=0)

    back = np.argsort(ordering)
    typical = mean_factor(estimates(sigma))[back]
    estimate = typical @ typical.T
    centre, draws = bias.corrected_sigmas(estimate, 2 * estimate, estimates(2 * estimate), ordering)
    assert_allclose(centre, sigma, atol=0.05)
    assert_allclose(mean_factor(draws), mean_factor(sigma[None]), atol=0.02)


@pytest.mark.filterwarnings(
    "ignore::varma.IdentificationWarning", "ignore::varma.InvertibilityWarning"
)
def test_draws_along_a_ridge_are_kept_and_corrected(shared):
    y = varma.read_fred(shared / "data" / "fredqd_to_2025Q2.csv").loc["1960":"2019"]
    fit = varma.fit(y[["GDPC1", "UNRATE"]], order=(2, 2))
    found = fit.irf(8, bands="bootstrap", rng=0, draws=50)
    assert (found.failed, found.bias_corrected) == (0, True)
    plain = fit.irf(8, bands="bootstrap", rng=0, draws=50, bias_correct=False)
    assert_allclose(found.stderr[1:], plain.stderr[1:], rtol=0.15)
    signs = varma.Signs({"boom": {"GDPC1": 1, "UNRATE": -1}})
    with pytest.warns(varma.ResamplingWarning, match="bias was not corrected"):
        assert not fit.irf(8, signs, "bootstrap", rng=0, draws=50).bias_corrected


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
    found = percentile(draws, 0.1, False, weights)
    assert_allclose(found, [[[-0.645, -1.645]], [[2.645, 1.645]], [[1, 1]]], atol=0.03)
    assert_allclose(percentile(draws, 0.1, False, 1e-9 * weights), found, rtol=1e-9)


@pytest.mark.parametrize("weights", [None, np.full(49, 7.0)])
def test_equal_weights_put_each_draw_at_its_expected_place(weights):
    draws = np.random.default_rng(0).normal(size=(49, 3, 2))
    expected = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    assert_allclose(percentile(draws, 0.1, False, weights)[:2], expected)


def test_a_weighted_simultaneous_band_holds_its_share_of_the_weight():
    paths = np.random.default_rng(0).normal(size=(20_000, 6, 1)).cumsum(axis=1)
    weights = np.exp(0.2 * paths[:, -1, 0])
    lower, upper, _ = percentile(paths, 0.1, True, weights)
    inside = ((lower <= paths) & (paths <= upper)).all(axis=(1, 2))
    assert np.average(inside, weights=weights) == pytest.approx(0.9, abs=0.003)
