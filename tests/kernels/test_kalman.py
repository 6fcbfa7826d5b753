import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma.statespace import kalman, smoothing
from varma.statespace.system import Volatility

ROWS = 14


def sample(ss, rng):
    y = oracles.with_gaps(rng.normal(size=(ROWS, len(ss.design))) * 2, 0.25, rng)
    y[rng.integers(2, ROWS)] = np.nan
    y[0, 0] = 1.0  # a diffuse state that decays unseen is beyond the dense formula
    return y


def dense_moments(ss, y, seen):
    """Of all states and observations given the first rows; flat in the diffuse states."""
    mean, cov, slope = oracles.dense_system(ss, len(y))
    values = np.concatenate([np.full(len(y) * len(ss.transition), np.nan), y.ravel()])
    values[len(values) - y[seen:].size :] = np.nan
    known, slope = ~np.isnan(values), slope[:, np.isinf(np.diagonal(ss.initial_cov))]
    cov = cov + slope @ slope.T  # any variance may be added to what is diffuse
    weighted = np.linalg.solve(cov[known][:, known], slope[known])
    information = slope[known].T @ weighted
    mean = mean + slope @ np.linalg.solve(information, weighted.T @ (values - mean)[known])
    loglik = oracles.log_density(values, mean, cov) - np.linalg.slogdet(information)[1] / 2
    left = slope - cov[:, known] @ weighted
    mean, cov = oracles.conditioned(mean, cov, values)
    return loglik, mean, cov + left @ np.linalg.solve(information, left.T)


@pytest.mark.slow
@pytest.mark.parametrize("init", ["stationary", "known", "diffuse"])
def test_likelihood_and_moments_equal_dense_conditioning(rng, init):
    ss = varma.StateSpace(**oracles.random_system(rng, init))
    y, (m, n) = sample(ss, rng), ss.design.shape
    out = ss.smooth(y)

    def assert_states(mean, cov, seen, rows):
        _, dense_mean, dense_cov = dense_moments(ss, y, seen)
        scale = 1 + abs(cov[rows]).max() if init == "diffuse" else 1
        assert_allclose(
            mean[rows], dense_mean[: ROWS * n].reshape(ROWS, n)[rows], atol=1e-8 * scale
        )
        assert_allclose(
            cov[rows],
            oracles.diagonal_blocks(dense_cov[: ROWS * n, : ROWS * n], n)[rows],
            atol=1e-8 * scale,
        )

    loglik = dense_moments(ss, y, ROWS)[0]
    assert (ss.loglik(y), out.loglik) == pytest.approx((loglik, loglik), abs=1e-8)
    assert ss.loglik(y, burn=3) == pytest.approx(out.loglik_by_row[3:].sum(), abs=1e-8)
    assert_states(out.smoothed_state, out.smoothed_cov, ROWS, slice(None))
    for t in np.flatnonzero(np.isfinite(out.predicted_cov).all(axis=(1, 2))):
        assert_states(out.predicted_state, out.predicted_cov, t, t)
        assert_states(out.filtered_state, out.filtered_cov, t + 1, t)
    _, mean, cov = dense_moments(ss, y, ROWS - 2)
    forecast = ss.forecast(y[:-2], 2)
    assert_allclose(forecast[0].ravel(), mean[-2 * m :], atol=1e-8)
    assert_allclose(forecast[1], oracles.diagonal_blocks(cov[-2 * m :, -2 * m :], m), atol=1e-8)
    assert_allclose(out.predictions[-2], forecast[0][0], atol=1e-8)
    assert_allclose(out.errors, y - out.predictions, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("init", "burn"), [("stationary", 0), ("known", 2), ("diffuse", 0), ("diffuse", 1)]
)
def test_the_adjoint_matches_finite_differences_in_every_matrix(rng, init, burn):
    keywords = oracles.random_system(rng, init)
    keywords["obs_cov"] = keywords["obs_cov"] + 0.1 * np.eye(len(keywords["design"]))
    moves = {
        name: rng.normal(size=np.shape(value)) for name, value in keywords.items() if name != "init"
    }
    moves |= {name: moves[name] + moves[name].T for name in ("state_cov", "obs_cov")}
    y = sample(varma.StateSpace(**keywords), rng)
    parts = kalman.gradient(inner(varma.StateSpace(**keywords)), y, burn)[1]
    for name, move in moves.items():

        def moved(step, name=name, move=move):
            return varma.StateSpace(**keywords | {name: keywords[name] + step[0] * move})

        def pulled(step):
            return sum(
                (part * field).sum() for part, field in zip(parts, inner(moved(step)), strict=False)
            )

        slopes = (
            oracles.numerical_gradient(f, np.zeros(1))
            for f in (pulled, lambda s: moved(s).loglik(y, burn))
        )
        assert_allclose(*slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("init", ["stationary", "diffuse"])
@pytest.mark.parametrize("seed", range(4))
def test_the_simulation_smoothers_draws_have_the_smoothed_moments(seed, init):
    rng = np.random.default_rng(seed)
    ss = varma.StateSpace(**oracles.random_system(rng, init))
    y, size = sample(ss, rng), ROWS * len(ss.transition)
    draws = ss.simulate_smoothed(y, rng, paths=20_000).reshape(-1, size)
    _, mean, cov = dense_moments(ss, y, ROWS)
    spread = np.sqrt(abs(np.diagonal(cov)[:size])) + 1e-6
    assert abs((draws.mean(axis=0) - mean[:size]) / spread).max() < 0.035
    assert abs((np.cov(draws.T) - cov[:size, :size]) / np.outer(spread, spread)).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("calm", [0, 80])
def test_a_noise_that_changes_by_row_gives_the_dense_likelihood_and_moments(rng, calm):
    # Over the calm rows the filter settles, and it must leave that steady state again.
    (n, m, k), rows = rng.integers(1, 4, 3), calm + ROWS
    transition, design = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    transition *= 0.6 / abs(np.linalg.eigvals(transition)).max()
    loadings, root = rng.normal(size=(n, k)), rng.normal(size=(k, k))
    sigma, scales, y = root @ root.T, rng.uniform(0.2, 3, (rows + 1, k)), rng.normal(size=(rows, m))
    scales[:calm], y[calm + 1 :] = 1, oracles.with_gaps(y[calm + 1 :], 0.25, rng)
    ss = varma.StateSpace(transition, design, np.eye(n), obs_cov=0.5 * np.eye(m))
    system = inner(ss)._replace(volatility=Volatility(loadings, sigma, scales))

    noises = [loadings * one @ sigma @ (loadings * one).T for one in scales[1:-1]]
    powers = [np.linalg.matrix_power(transition, lag) for lag in range(rows)]
    spread = np.block([[powers[i - j] * (i >= j) for j in range(rows)] for i in range(rows)])
    both, size = np.vstack([spread, np.kron(np.eye(rows), design) @ spread]), rows * n
    cov = both @ scipy.linalg.block_diag(ss.initial_cov, *noises) @ both.T
    cov[size:, size:] += 0.5 * np.eye(y.size)

    def given(seen):
        known = np.where(np.arange(rows)[:, None] < seen, y, np.nan)
        values = np.append(np.full(size, np.nan), known)
        mean, left = oracles.conditioned(np.zeros(len(cov)), cov, values)
        return mean[:size].reshape(rows, n), oracles.diagonal_blocks(left[:size, :size], n)

    loglik = oracles.log_density(y.ravel(), np.zeros(y.size), cov[size:, size:])
    assert kalman.loglik(system, y, 0) == pytest.approx(loglik, abs=1e-8)
    for found, expected in zip(smoothing.smooth(system, y), given(rows), strict=True):
        assert_allclose(found, expected, atol=1e-8)
    out, (mean, left) = smoothing.filtered(system, y), given(rows - 1)
    assert_allclose(out.predicted_state[rows - 1], mean[-1], atol=1e-8)
    assert_allclose(out.predicted_cov[rows - 1], left[-1], atol=1e-8)


@pytest.mark.slow
def test_the_steady_state_is_left_at_a_gap_and_found_again(model):
    y = model.simulate(260, rng=0)
    y[[100, 101, 200], [0, 1, 0]] = np.nan
    ss = model.state_space()
    mean, cov = oracles.conditioned(
        np.tile(model.mean, 260), oracles.dense_cov(model, 260), y.ravel()
    )
    out = ss.smooth(y)
    assert_allclose(out.smoothed_state[:, :2] + model.mean, mean.reshape(-1, 2), atol=1e-9)
    assert_allclose(out.smoothed_cov[:, :2, :2], oracles.diagonal_blocks(cov, 2), atol=1e-9)


@pytest.mark.slow
def test_covariances_stay_symmetric_and_semi_definite_over_a_million_rows():
    rng, model = np.random.default_rng(0), varma.Model(0.95, -1.0)
    out = model.state_space().smooth(oracles.with_gaps(model.simulate(1_000_000, rng), 0.001, rng))
    for cov in (out.predicted_cov, out.filtered_cov, out.smoothed_cov):
        assert np.array_equal(cov, cov.transpose(0, 2, 1))
        assert min(cov[:, 0, 0].min(), cov[:, 1, 1].min()) >= 0
        assert (cov[:, 0, 0] * cov[:, 1, 1] - cov[:, 0, 1] ** 2).min() > -1e-15
