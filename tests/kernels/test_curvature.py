import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma._kernels.callback import Callback
from varma.estimation.optimisation import INTERRUPT_INTERVAL, LONG_STEP, finish, numerical_hessian
from varma.model.likelihood import Loglik


def quadratic(information):
    return Callback(lambda x, _: (-x @ information @ x / 2, -information @ x), len(information))


def information_of(shape):
    back = np.linalg.inv(shape.axes)
    return back.T * shape.values @ back


@pytest.mark.parametrize("cost", [1, INTERRUPT_INTERVAL / 2])
def test_a_well_curved_function_takes_one_gradient_for_each_parameter_and_one_more(rng, cost):
    n = rng.integers(1, 9)
    root = rng.normal(size=(n, 3 * n)) * 10 ** rng.uniform(-3, 3, (n, 1))
    information = root @ root.T
    objective, guess = quadratic(information), np.diag(1 / np.diagonal(information))
    shape = numerical_hessian(objective, np.sqrt(np.diagonal(guess)), guess, cost)
    assert objective.evaluations == n + 1
    assert_allclose(shape.axes.T @ information @ shape.axes, np.eye(n), atol=1e-7)
    root = np.linalg.cholesky(information)
    assert_allclose(root.T @ shape.inverse() @ root, np.eye(n), atol=1e-7)


def test_forward_differences_give_the_hessian_of_a_likelihood(model):
    template = varma.Template.pq(2, 1, 1)
    loglik = Loglik.of(inner(template), model.simulate(300, rng=0), "exact", 0, model.mean)
    theta = template.extract(model)
    shape = numerical_hessian(loglik.objective, theta, np.eye(11) / 300, 1)
    assert loglik.objective.evaluations == 12
    expected = -oracles.numerical_hessian(loglik.value, theta)
    assert_allclose(shape.axes.T @ expected @ shape.axes, np.eye(11), atol=1e-5)


@pytest.mark.parametrize("least", [1e-5, 0, -0.5])
def test_a_ridge_or_a_saddle_gets_central_differences_and_keeps_its_sign(least):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    information = turn * [least, 1, 2] @ turn.T
    objective = quadratic(information)
    shape = numerical_hessian(objective, np.ones(3), np.eye(3), 1)
    assert objective.evaluations == 4 + 6
    assert_allclose(shape.values, [least, 1, 2], atol=1e-10)
    assert_allclose(information_of(shape), information, atol=1e-10)
    assert np.linalg.eigvalsh(shape.inverse()).min() > 0


def test_forward_differences_stop_at_the_first_block_that_fails():
    information = np.diag([1, 1, -1, *[1] * 17])
    objective = quadratic(information)
    shape = numerical_hessian(objective, np.ones(20), np.eye(20), INTERRUPT_INTERVAL / 2)
    assert objective.evaluations == 4 + 40
    assert_allclose(information_of(shape), information, atol=1e-10)


def test_rounding_in_the_gradient_is_noticed_and_gets_longer_steps():
    information = np.array([[2, 0.6137], [0.6137, 1]])
    objective = Callback(lambda x, _: (0.0, -(information @ x).round(8)), 2)
    shape = numerical_hessian(objective, np.array([0.123456789, 0.7]), np.diag([0.7, 1.3]), 1)
    assert objective.evaluations == 3 + 4
    assert_allclose(information_of(shape), information, atol=1e-4)


@pytest.mark.parametrize("room", [1e-5, 5e-7])
def test_steps_shorten_next_to_a_wall(room):
    objective = Callback(lambda x, _: None if x[0] > room else (0.0, x * [-3, 1]), 2)
    assert_allclose(numerical_hessian(objective, np.zeros(2), np.eye(2), 1).values, [-1, 3])


def test_there_is_no_curvature_on_a_wall():
    objective = Callback(lambda x, _: None if x[0] > 0 else (0.0, -x), 2)
    assert numerical_hessian(objective, np.zeros(2), np.eye(2), 1) is None


def test_a_finish_that_starts_on_a_saddle_ends_at_a_maximum():
    def twin_peaks(x, _):
        return -((x[0] ** 2 - 1) ** 2) - x[1] ** 2, np.array(
            [4 * x[0] * (1 - x[0] ** 2), -2 * x[1]]
        )

    optimum = finish(Callback(twin_peaks, 2), np.zeros(2), np.eye(2), 100, 1)
    assert optimum.converged
    assert_allclose(abs(optimum.x), [1, 0], atol=1e-8)
    assert_allclose(information_of(optimum.hessian), np.diag([8, 2]), atol=1e-4)


def test_a_long_step_outweighs_rounding_errors_in_the_gradient():
    rng = np.random.default_rng(0)
    bowl = Callback(lambda x, _: (-x @ x / 2, 1e-5 * rng.normal(size=3) - x), 3)
    assert_allclose(
        numerical_hessian(bowl, np.zeros(3), np.eye(3), 1, LONG_STEP).values, 1, atol=0.03
    )


def test_long_steps_are_central_only_in_the_directions_that_are_far_from_quadratic(rng):
    turn = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    information, bent = turn * rng.uniform(0.5, 2, 30) @ turn.T, turn[:, 0]

    def gradient(x):  # rounding rules out short steps, and a cubic term long forward ones
        return (100 * (bent @ x) ** 2 * bent - information @ x).round(8)

    objective = Callback(lambda x, _: (0.0, gradient(x)), 30)
    shape = numerical_hessian(objective, np.zeros(30), np.diag(rng.uniform(1, 2, 30)), 1, LONG_STEP)
    assert objective.evaluations == 31 + 31 + 4
    assert_allclose(shape.inverse(), np.linalg.inv(information), atol=2e-4)
