"""Matrices that vary over time, against a dense Gaussian formula and against statsmodels."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma import StateSpace, transforms
from varma._immutable import inner
from varma.estimation.state_space import Builder, StateSpaceLikelihood
from varma.statespace import kalman, smoothing

ROWS, STEPS = 9, 3
SHAPES = {
    "transition": (3, 3),
    "design": (2, 3),
    "state_cov": (2, 2),
    "selection": (3, 2),
    "obs_cov": (2, 2),
    "state_intercept": (3,),
    "obs_intercept": (2,),
}


def random_matrices(rng, rows):
    """Each argument at every date, and the same with a random part of them constant."""
    every, given = {}, {}
    for name, shape in SHAPES.items():
        values = rng.normal(size=(rows, *shape)) * (0.3 if name == "transition" else 1)
        if name.endswith("cov"):
            values = values @ values.swapaxes(1, 2) + 0.1 * np.eye(2)
        if name == "transition":  # the last state may start diffuse, beside stationary ones
            values[:, :2, 2] = 0
        varies = rng.random() < 0.6
        every[name] = values if varies else values[:1].repeat(rows, axis=0)
        given[name] = values if varies else values[0]
    return every, given


def cut(given, rows):
    return {
        name: one[:rows] if one.ndim > len(SHAPES[name]) else one for name, one in given.items()
    }


def dense(every, mean, cov):
    """The mean and covariance of all states and then all observations."""
    rows, selection = len(every["design"]), every["selection"]
    recursion = np.eye(3 * rows)
    recursion[3:, :-3] -= scipy.linalg.block_diag(*every["transition"][:-1])
    both = np.vstack([np.eye(3 * rows), scipy.linalg.block_diag(*every["design"])])
    both = both @ np.linalg.inv(recursion)
    noise = selection @ every["state_cov"] @ selection.swapaxes(1, 2)
    mean = both @ np.concatenate([mean, *every["state_intercept"][:-1]])
    cov = both @ scipy.linalg.block_diag(cov, *noise[:-1]) @ both.T
    mean[3 * rows :] += every["obs_intercept"].ravel()
    cov[3 * rows :, 3 * rows :] += scipy.linalg.block_diag(*every["obs_cov"])
    return mean, cov


@pytest.mark.parametrize("start", ["stationary", "diffuse"])
def test_likelihood_smoother_imputation_and_forecasts_are_those_of_the_dense_formula(rng, start):
    every, given = random_matrices(rng, ROWS + STEPS)
    init, y = ["stationary"] * 2 + [start], oracles.with_gaps(rng.normal(size=(ROWS, 2)), 0.25, rng)
    y[0, 0] = 1
    model, first = StateSpace(**cut(given, ROWS), init=init), {k: v[0] for k, v in every.items()}
    at_first, wide = StateSpace(**first, init=init), 1e8
    mean, cov = dense(
        every, at_first.initial_mean, np.nan_to_num(at_first.initial_cov, posinf=wide)
    )
    values, n = np.full(len(mean), np.nan), 3 * (ROWS + STEPS)
    values[n : n + y.size] = y.ravel()
    loglik = oracles.log_density(values, mean, cov) + np.log(wide) / 2 * (start == "diffuse")
    mean, cov = oracles.conditioned(mean, cov, values)

    close = {"atol": 1e-9} if start == "stationary" else {"atol": 1e-4, "rtol": 1e-5}
    found, of_states = model.smooth(y), oracles.diagonal_blocks(cov[:n, :n], 3)
    assert_allclose([model.loglik(y), found.loglik], loglik, **close)
    assert_allclose(found.smoothed_state, mean[: 3 * ROWS].reshape(-1, 3), **close)
    assert_allclose(found.smoothed_cov, of_states[:ROWS], **close)
    expected, of_series = mean[n:].reshape(-1, 2), oracles.diagonal_blocks(cov[n:, n:], 2)
    imputed, variances = smoothing.impute(inner(model), y)
    assert_allclose(imputed, expected[:ROWS], **close)
    assert_allclose(variances, np.einsum("tii->ti", of_series[:ROWS]), **close)
    longer = StateSpace(**given, init=init)
    ahead, errors = longer.forecast(y, STEPS)
    assert_allclose(ahead, expected[ROWS:], **close)
    assert_allclose(errors, of_series[ROWS:], **close)
    joint = kalman.joint_forecast(kalman.system_after(inner(longer), y), STEPS)[1]
    assert_allclose(joint.reshape(2 * STEPS, -1), cov[-2 * STEPS :, -2 * STEPS :], **close)


def test_a_diffuse_start_with_gaps_is_smoothed_as_by_statsmodels(rng):
    smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    every, given = random_matrices(rng, 40)
    every["obs_cov"] = given["obs_cov"] = every["obs_cov"] * np.eye(2)
    for matrices in every, given:  # statsmodels loses digits if the first rows barely show a state
        matrices["transition"] = matrices["transition"] / 2 + np.eye(3) / 2
    y = oracles.with_gaps(rng.normal(size=(40, 2)), 0.2, rng)
    y[:3] = rng.normal(size=(3, 2))
    theirs = smoother.KalmanSmoother(2, 3, 2, tolerance=0)
    theirs.bind(y)
    for name, values in every.items():
        theirs[name] = np.asfortranarray(np.moveaxis(values, 0, -1))
    theirs.initialize_diffuse()
    expected, found = theirs.smooth(), StateSpace(**given, init="diffuse").smooth(y)
    assert_allclose(found.loglik, expected.llf_obs.sum(), rtol=1e-6)
    assert_allclose(found.smoothed_state[1:], expected.smoothed_state.T[1:], rtol=1e-6, atol=1e-6)
    # With a varying transition, their first state is not that of generalised least squares.
    means = np.array([dense(every, start, np.eye(3))[0][120:] for start in np.eye(4, 3)])
    seen, cov = ~np.isnan(y.ravel()), dense(every, np.zeros(3), np.eye(3))[1][120:, 120:]
    columns = np.vstack([means[:3], y.ravel()]) - means[3]
    white = np.linalg.solve(np.linalg.cholesky(cov[seen][:, seen]), columns.T[seen])
    first = np.linalg.lstsq(white[:, :3], white[:, 3], rcond=None)[0]
    assert_allclose(found.smoothed_state[0], first, rtol=1e-6, atol=1e-6)
    assert_allclose(found.smoothed_cov[3:], expected.smoothed_state_cov.T[3:], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("burn", [0, 2])
@pytest.mark.parametrize("start", ["stationary", "diffuse"])
def test_the_gradient_is_that_of_finite_differences(rng, start, burn):
    given, y = (
        random_matrices(rng, ROWS)[1],
        oracles.with_gaps(rng.normal(size=(ROWS, 2)), 0.2, rng),
    )
    y[0, 0], moves = 1, {name: 1 + 0.1 * rng.normal(size=one.shape) for name, one in given.items()}

    def build(scales):
        pairs = zip(given.items(), scales, strict=True)
        moved = {k: v * (np.exp(s) if k.endswith("cov") else moves[k] ** s) for (k, v), s in pairs}
        return StateSpace(**moved, init=["stationary"] * 2 + [start])

    likelihood = StateSpaceLikelihood(Builder(build, {"scales": np.zeros(7)}, None, None), y, burn)
    expected = oracles.numerical_gradient(likelihood.value, np.zeros(7), 1e-3)
    assert_allclose(likelihood.value_and_gradient(np.zeros(7))[1], expected, rtol=1e-5, atol=1e-6)


def test_simulated_and_smoothed_draws_have_the_dense_moments():
    rng = np.random.default_rng(1)
    every, y = random_matrices(rng, 4)[0], np.array([[1, 2], [np.nan, 0], [-1, 1], [0, np.nan]])
    model, (mean, cov) = StateSpace(**every, init=(1, 2)), dense(every, np.ones(3), 2 * np.eye(3))
    given_y = oracles.conditioned(mean, cov, np.append(np.full(12, np.nan), y))
    series, states = model.simulate_with_states(4, rng, paths=50_000)
    for draws, (mean, cov) in (  # noqa: B020
        (np.hstack([states.reshape(-1, 12), series.reshape(-1, 8)]), (mean, cov)),
        (model.simulate_smoothed(y, rng, 50_000).reshape(-1, 12), given_y),
    ):
        size = draws.shape[1]
        sd = np.sqrt(np.diagonal(cov)[:size])
        assert abs((draws.mean(axis=0) - mean[:size]) / sd).max() < 0.02
        assert abs((np.cov(draws.T) - cov[:size, :size]) / np.outer(sd, sd)).max() < 0.03


X = pd.DataFrame(np.random.default_rng(0).normal(size=(70, 2)), columns=["a", "b"])
X.index = pd.period_range("2000Q1", periods=70, freq="Q")
Y = (X @ [1.0, -2.0] + np.random.default_rng(1).normal(size=70)).rename("y")


def regression(exog, noise, drift=0.0):
    return StateSpace(np.eye(2), exog[:, None], [drift, 0], obs_cov=noise, init="diffuse")


def fitted(y, **fixed):
    start = {"noise": 2.0, "drift": 0.01}
    positive = dict.fromkeys(start, transforms.positive)
    return varma.fit_state_space(y, regression, start, positive, fixed, exog=X)


def test_constant_coefficients_give_least_squares_and_its_prediction_intervals():
    fit, x, future = fitted(Y[:60], drift=0.0), X[:60].to_numpy(), X[60:].to_numpy()
    beta, (squares,), *_ = np.linalg.lstsq(x, Y[:60], rcond=None)
    assert fit.params["noise"] == pytest.approx(squares / 58, rel=1e-5)
    assert_allclose(fit.smoothed_states().mean.iloc[0], beta)
    forecast = fit.forecast(10, exog=X[["b", "a"]])
    cov = fit.params["noise"] * (np.eye(10) + future @ np.linalg.solve(x.T @ x, future.T))
    assert_allclose(forecast.mean["y"], future @ beta)
    assert_allclose(forecast.stderr["y"] ** 2, np.diagonal(cov))
    given = fit.forecast(10, exog=X, given={"y": [5.0]}).mean["y"]
    assert_allclose(given, future @ beta + cov[0] / cov[0, 0] * (5 - future[0] @ beta))


def test_a_fit_with_regressors_keeps_the_identities():
    y = Y.mask(Y.index == Y.index[30])
    fit = fitted(y[:50], drift=0.05)
    longer = fit.append(y[50:55], exog=X).append(y[55:60], exog=X)
    whole, ahead = fit.apply(y[:60], exog=X), longer.forecast(4, exog=X)
    assert longer.loglik == pytest.approx(
        regression(X[:60].to_numpy(), **fit.values).loglik(y[:60])
    )
    assert_allclose(whole.predict(end=63, exog=X).mean[-4:], ahead.mean)
    assert_allclose(
        fit.append(y[50:60], exog=X, refit=True).params, fitted(y[:60], drift=0.05).params, 1e-4
    )
    uncertain = longer.forecast(4, exog=X, parameter_uncertainty=True)
    assert (uncertain.stderr > ahead.stderr).all(axis=None)
    assert longer.log_density().value(fit.params) == pytest.approx(longer.loglik)
    assert longer.at({"noise": 3.0}).model.design.shape == (60, 1, 2)
    longer.save(file := io.BytesIO())
    for copy in (varma.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(longer))):
        assert copy.summary() == longer.summary()
        assert_allclose(copy.impute().stderr, whole.impute().stderr)
        assert_allclose(copy.smoothed_states().mean, whole.smoothed_states().mean)


def tied():
    """A fit whose build has the regressors inside it."""
    build, y = lambda noise: regression(X[:60].to_numpy(), noise), Y[:60]
    return varma.fit_state_space(y, build, {"noise": 1}, {"noise": transforms.positive})


MODEL = regression(X.to_numpy(), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.loglik(Y[1:]), r"shape \(70, 1, 2\).*must be \(69, 1, 2\)"),
        (lambda: MODEL.smooth([*Y, 1]), r"must be \(71, 1, 2\)"),
        (lambda: MODEL.forecast(Y[:68], 3), r"must be \(71, 1, 2\).*future dates"),
        (lambda: StateSpace(0.5, np.ones((5, 1, 1)), 1).simulate(6), r"must be \(6, 1, 1\)"),
        (lambda: StateSpace(0.5, np.ones((5, 1, 1)), np.ones((4, 1, 1))), r"state_cov \(4, 1, 1\)"),
        (lambda: StateSpace(0.5, np.ones((5, 1, 2)), 1), r"or \(dates, any, 1\)"),
        (lambda: StateSpace(0.5, 1, [[[1]], [[-1]]]), "not positive"),
        (lambda: StateSpace(0.5, 1, 1, obs_intercept=np.ones((4, 2))), r"or \(dates, 1\)"),
        (lambda: StateSpace(0.5, 1, 1, obs_intercept=X["a"][1:]).loglik(Y[:-1]), "dates of y"),
        (lambda: MODEL.irf(4), r"constant matrices.*design\[-1\]"),
        (lambda: varma.Model.from_state_space(MODEL), "constant matrices"),
        (lambda: tied().forecast(2), r"must be \(62, 1, 2\).*exog="),
        (lambda: tied().apply(Y[10:]), "other dates.*exog="),
        (lambda: fitted(Y[:60]).forecast(2), "exog"),
    ],
)
def test_matrices_that_do_not_suit_the_dates_are_refused(call, message):
    with pytest.raises(varma.VarmaError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.IdentificationWarning")
def test_a_variance_that_starts_far_out_at_zero_can_leave_it_in_a_refit(rng):
    def level(noise, shock):
        return varma.StateSpace(1, 1, shock, obs_cov=noise, init="diffuse")

    smooth = 1e6 * np.convolve(rng.normal(size=201), [1, 0.5], "valid").cumsum()  # needs no noise
    noisy, start = smooth + 3e6 * rng.normal(size=200), {"noise": 1e-300, "shock": 1e12}
    positive = dict.fromkeys(start, varma.transforms.positive)
    fit = varma.fit_state_space(smooth, level, start, positive)
    assert np.isnan(fit.stderr["noise"])
    fresh = varma.fit_state_space(noisy, level, start | {"noise": 1e12}, positive)
    assert_allclose(fit.apply(noisy, refit=True).loglik, fresh.loglik, atol=1e-4)
