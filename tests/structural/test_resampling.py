"""What each kind of bootstrap keeps of the data, seen from its bands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from varma._immutable import inner
from varma.structural.draws import residuals_of_samples


def test_blocks_keep_the_clusters_of_volatility():
    rows, block = 600, 30
    u = np.random.default_rng(0).choice([-1, 1], rows) * np.repeat([1, 3, 1, 1, 3, 1] * 2, 50)
    fit = varma.fit(u.astype(float), order=(1, 0), method="ols")
    squares = fit.residuals.dropna().to_numpy().ravel() ** 2

    def impact_stderr(length):  # by the delta method, from the variance of the blocks' means
        means = np.convolve(squares, np.ones(length) / length, "valid")
        return np.sqrt(means.var() * length / rows / squares.mean()) / 2

    assert impact_stderr(block) > 4 * impact_stderr(1)
    for options, length in (({"resample": "block", "block": block}, block), ({}, 1)):
        found = fit.irf(0, bands="bootstrap", rng=0, draws=300, **options)
        assert found.stderr[0, 0, 0] == pytest.approx(impact_stderr(length), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "conditional", "hrk"])
def test_bands_of_a_varma_cover(model, method):
    truth, covered = model.irf(4, "cholesky"), []
    for seed in range(12):
        fit = varma.fit(model.simulate(300, seed), order=(1, 1), method=method)
        found = fit.irf(4, "cholesky", "bootstrap", seed, draws=39, alpha=0.1)
        covered.append((found.lower[:] <= truth) & (truth <= found.upper[:]))
    assert 0.8 < np.mean(covered) < 0.98


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize(("gaps", "by_least_squares"), [(0, True), (2, True), (12, False)])
def test_an_exact_var_is_refitted_by_least_squares_unless_gaps_are_many(gaps, by_least_squares):
    truth = varma.Model([[[0.7, 0.1], [0.2, 0.5]], [[0.1, 0], [0, 0.1]]])
    y, sample = truth.simulate(120, rng=0, paths=2)
    y[10 : 10 + 8 * gaps : 8, 0] = sample[10 : 10 + 8 * gaps : 8, 0] = np.nan
    estimation = inner(varma.fit(y, order=(2, 0))).estimation
    refit = estimation.estimator.refitter(estimation.estimate, y, estimation.dataset.x)
    expected = varma.fit(sample, order=(2, 0), method="ols" if by_least_squares else "exact")
    tolerance = 1e-9 if by_least_squares else 2e-3
    assert_allclose(refit(sample[None])[0][:8], expected.params[:8], atol=tolerance)


def test_an_explosive_refit_of_an_exact_var_has_least_squares_residuals(rng):
    y = rng.standard_normal((60, 1))
    fit = varma.fit(y, order=(1, 0), trend="n")
    errors = residuals_of_samples(inner(fit), np.array([[1.1, 1.0]]), y[None])[0]
    assert np.isnan(errors[0]).all()
    assert_allclose(errors[1:], y[1:] - 1.1 * y[:-1])
