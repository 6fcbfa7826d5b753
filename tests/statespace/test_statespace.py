import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma import StateSpace

NILE = varma.datasets.nile()


@pytest.mark.parametrize("init", [(0, 1e6), "approximate_diffuse"])
def test_the_nile_likelihood_is_fultons(init):
    assert StateSpace(1, 1, 1469.1, obs_cov=15099, init=init).loglik(NILE, burn=1) == pytest.approx(
        -632.537695048, abs=1e-9
    )


def test_a_diffuse_level_gives_the_likelihood_of_the_differences_at_any_height():
    arima = StateSpace(
        [[1, 1, 0], [0, 0.5, 1], [0, 0, 0]],
        [1, 1, 0],
        2e4,
        [0, 1, -0.3],
        init=["diffuse", "stationary", "stationary"],
    )
    expected = varma.Model(0.5, -0.3, 2e4).loglik(NILE.diff().dropna())
    assert arima.loglik(NILE, burn=1) == pytest.approx(expected, abs=1e-9)
    assert arima.loglik(NILE + 1e10, burn=1) == pytest.approx(expected, abs=1e-5)


def test_states_have_infinite_variance_until_the_data_determine_them():
    trend = StateSpace([[1, 1], [0, 1]], [1, 0], [10, 1], obs_cov=100, init="diffuse")
    out = trend.filter(NILE)
    assert np.isinf(out.filtered_cov[:3, [0, 1], [0, 1]]).tolist() == [
        [False, True],
        [False, False],
        [False, False],
    ]
    assert np.isnan(out.standardised_errors[:3, 0]).tolist() == [True, True, False]
    assert_allclose(out.filtered_state[1], [NILE.iloc[1], NILE.iloc[1] - NILE.iloc[0]])
    with pytest.raises(varma.ModelError, match="never determine"):
        trend.forecast([1.0], 1)


def test_a_diffuse_state_that_is_never_observed_affects_no_other():
    plain = StateSpace(1, 1, 1469.1, obs_cov=15099, init="diffuse")
    with_lag = StateSpace([[1, 0], [1, 0]], [1, 0], [1469.1, 0], obs_cov=15099, init="diffuse")
    out = with_lag.smooth(NILE)
    assert np.isinf(out.smoothed_cov).sum() == np.isinf(out.smoothed_cov[0, 1, 1]) == 1
    assert_allclose(out.smoothed_state[1:, 1], plain.smooth(NILE).smoothed_state[:-1, 0])
    assert out.loglik == pytest.approx(plain.loglik(NILE))
    assert_allclose(with_lag.forecast(NILE, 2)[1], plain.forecast(NILE, 2)[1])


def test_simulation_and_responses_follow_the_matrices():
    rng = np.random.default_rng(3)
    ss = StateSpace(**oracles.random_system(rng))
    y, states = ss.simulate_with_states(3, rng, paths=100_000)
    draws = np.hstack([states.reshape(len(y), -1), y.reshape(len(y), -1)])
    mean, cov, _ = oracles.dense_system(ss, 3)
    spread = np.sqrt(np.diagonal(cov))
    assert abs((draws.mean(axis=0) - mean) / spread).max() < 0.015
    assert abs((np.cov(draws.T) - cov) / np.outer(spread, spread)).max() < 0.02
    impact = ss.selection @ np.linalg.cholesky(ss.state_cov)
    assert_allclose(ss.irf(2, "cholesky")[2], ss.design @ ss.transition @ ss.transition @ impact)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StateSpace(1, 1, 1), "init='diffuse'"),
        (lambda: StateSpace(np.eye(2) / 2, [1, 0, 0], 1), r"design has the shape \(3,\)"),
        (lambda: StateSpace(0.5, 1, -1), "state_cov is not positive"),
        (lambda: StateSpace(0.5, 1, 1, init="vague"), "'stationary'"),
        (
            lambda: StateSpace([[1, 0], [1, 0]], [1, 0], 1, init=["diffuse", "stationary"]),
            "depends on",
        ),
        (lambda: StateSpace(0.5, [[1], [2]], 1).loglik(np.ones((5, 2))), "measurement error"),
        (lambda: StateSpace(0.5, 1, 1).loglik(np.ones((5, 2))), "2 series"),
        (lambda: StateSpace(0.5, 1, 1).loglik(np.ones(5), burn=5), "only 5 observations"),
        (lambda: StateSpace(1, 1, 1, init="diffuse").simulate(5), "cannot be drawn"),
    ],
)
def test_bad_systems_are_refused_with_the_cause(make, message):
    with pytest.raises(varma.VarmaError, match=message):
        make()
