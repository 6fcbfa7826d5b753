"""What each kind of bootstrap keeps of the data, seen from its bands."""

import numpy as np
import pytest

import varma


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


@pytest.mark.parametrize("method", ["exact", "conditional", "hrk"])
def test_bands_of_a_varma_cover(model, method):
    truth, covered = model.irf(4, "cholesky"), []
    for seed in range(12):
        fit = varma.fit(model.simulate(300, seed), order=(1, 1), method=method)
        found = fit.irf(4, "cholesky", "bootstrap", seed, draws=39, alpha=0.1)
        covered.append((found.lower[:] <= truth) & (truth <= found.upper[:]))
    assert 0.8 < np.mean(covered) < 0.98
