"""The filter by roots of low rank, against dense normal laws and the plain filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._kernels.low_rank import LowRankFilter
from varma.model.state_space_form import extended_system
from varma.statespace import kalman, smoothing
from varma.statespace.system import Process, Volatility

M, LAGS, ROWS = 4, 6, 60


def long_system(rng, changing):
    ar = rng.normal(size=(LAGS, M, M)) * 0.06
    root = rng.normal(size=(M, M)) + 2 * np.eye(M)
    sigma = root @ root.T
    system, loadings = extended_system(ar, 0.3 * np.eye(M)[None], sigma, stationary=False)
    scales = rng.uniform(0.3, 3, (ROWS + 1, M)) if changing else np.ones((ROWS + 1, M))
    volatility = Volatility(loadings, sigma, scales)
    return system._replace(initial_cov=volatility.first_noise, volatility=volatility)


def dense_cov(system):
    loadings, sigma, scales = system.volatility
    seen = [
        system.design @ np.linalg.matrix_power(system.transition, lag) @ loadings
        for lag in range(ROWS)
    ]
    chol = np.linalg.cholesky(sigma)
    factor = np.block(
        [[seen[t - s] * (t >= s) * scales[s] @ chol for s in range(ROWS)] for t in range(ROWS)]
    )
    return factor @ factor.T


def ragged(rng):
    y = rng.normal(size=(ROWS, M))
    y[:5, 0] = y[8] = y[-2:, 1:] = np.nan
    return y


@pytest.mark.slow
@pytest.mark.parametrize("changing", [False, True])
def test_it_gives_the_dense_likelihood_and_moments(rng, changing):
    system, y = long_system(rng, changing), ragged(rng)
    kernel = kalman.run(system, y, ("filtered_cov",)).kernel
    assert isinstance(kernel, LowRankFilter)
    assert not kernel.record["filtered_cov"][-3].any()  # the gaps' trace has faded

    cov, zero = dense_cov(system), np.zeros(y.size)
    assert kernel.loglik == pytest.approx(oracles.log_density(y.ravel(), zero, cov), abs=1e-8)
    mean, left = oracles.conditioned(zero, cov, y.ravel())
    found, variance = smoothing.impute(system, y)
    assert_allclose(found.ravel(), mean, atol=1e-9)
    assert_allclose(variance.ravel(), np.diagonal(left), atol=1e-9)

    y[-4:] = np.nan
    mean = oracles.conditioned(zero, cov, y.ravel())[0].reshape(y.shape)
    assert_allclose(kalman.expected(Process(system, 0 * mean, y[:-4]), 7), mean[7:], atol=1e-9)


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("complete", [False, True])
def test_it_keeps_and_ends_with_what_the_plain_filter_does(rng, monkeypatch, changing, complete):
    system, y = long_system(rng, changing), rng.normal(size=(ROWS, M)) if complete else ragged(rng)

    def output():
        return [*vars(smoothing.smoothed(system, y)).values(), *kalman.system_after(system, y)[6:8]]

    found = output()
    monkeypatch.setattr(kalman, "_LOW_RANK_MIN_STATES", np.inf)
    for one, expected in zip(found, output(), strict=True):
        assert_allclose(one, expected, atol=1e-9)


def test_an_overflow_in_an_unseen_state_is_refused(rng):
    system = long_system(rng, False)._replace(volatility=None)
    transition = np.eye(len(system.transition), k=M)
    transition[-1] = 0
    transition[:, -1] = 0
    transition[-1, -1] = 1e10
    with pytest.raises(varma.ModelError, match="overflowed"):
        kalman.run(system._replace(transition=transition), ragged(rng))


def test_a_level_that_starts_late_stays_diffuse_until_it_is_seen(rng):
    ss = varma.StateSpace(np.eye(2), np.eye(2), np.eye(2), init="diffuse")
    y = rng.normal(size=(50, 2)).cumsum(axis=0)
    y[:40, 1] = np.nan
    out = ss.filter(y)
    assert np.isinf(out.error_cov[:41, 1, 1]).all()
    assert_allclose(out.errors[41:], np.diff(y, axis=0)[40:], atol=1e-12)
    assert_allclose(out.error_cov[41:, 1, 1], 1)
