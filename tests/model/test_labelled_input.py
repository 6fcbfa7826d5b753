"""Models, templates and state space models read labelled input by its labels, or refuse it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from varma import Model, StateSpace, Template

NAMES = ["output", "prices"]
A = pd.DataFrame([[0.5, 0.1], [0.2, 0.3]], NAMES, NAMES)
COV = pd.DataFrame([[1.0, 0.4], [0.4, 2.0]], NAMES, NAMES)
VECTOR = pd.Series([1.0, 2.0], NAMES)


@pytest.mark.parametrize(
    "make",
    [
        lambda order: Model(A[order]),
        lambda order: Model([A, A.loc[order, order] / 9]),
        lambda order: Model(A, sigma=COV.loc[order, order]),
        lambda order: Model(A, mean=VECTOR[order]),
        lambda order: Model.from_polynomials([COV, A], [COV, A], mean=VECTOR[order]),
        lambda order: Model.from_error_correction(-VECTOR / 9, VECTOR[order]),
        lambda order: Template.pattern(A, A.loc[order, order]),
        lambda order: StateSpace(A, A[order], COV),
        lambda order: StateSpace(A, VECTOR[order], 1),
        lambda order: StateSpace(A, np.eye(2), VECTOR[order]),
        lambda order: StateSpace(A, np.eye(2), 1, init=(VECTOR[order], 1)),
        lambda order: StateSpace(A, np.eye(2), 1, state_names=order),
        lambda order: StateSpace(0.5, VECTOR, 1, obs_cov=VECTOR[order]),
        lambda order: StateSpace(0.5, 1, VECTOR[order], VECTOR),
        lambda order: StateSpace.from_abcd(A, VECTOR, VECTOR[order], 1),
        lambda order: varma.solve_lyapunov(A, COV.loc[order, order]),
    ],
)
def test_matrices_in_two_orders_are_refused_and_in_one_accepted(make):
    make(NAMES)
    with pytest.raises(varma.ModelError, match="two orders"):
        make(NAMES[::-1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: StateSpace(A, A, COV),
        lambda: StateSpace.from_abcd(A.values, np.eye(2), A.values, COV.values, series_names=NAMES),
        lambda: Model(A, sigma=COV).state_space(names=NAMES),
    ],
)
def test_a_state_space_model_that_names_its_series_matches_data_by_name(make, y):
    model = pickle.loads(pickle.dumps(make()))
    assert model.loglik(y[NAMES[::-1]]) == model.loglik(y.to_numpy())
    assert model.loglik(y.set_axis(["a", "b"], axis=1)) == model.loglik(y.to_numpy())
    with pytest.raises(varma.ModelError, match="Rename them"):
        model.loglik(y.set_axis(["prices", "b"], axis=1))


def test_a_state_space_fit_does_not_depend_on_the_order_of_named_columns(y):
    def build(size):
        return StateSpace(A, A, COV * size**2)

    fits = [varma.fit_state_space(data, build, {"size": 1}) for data in (y.values, y[NAMES[::-1]])]
    assert fits[0].loglik == fits[1].loglik
    assert list(fits[1].data) == NAMES


def test_impulses_are_matched_to_the_shocks_by_name():
    model = StateSpace(A, A, COV, shock_names=NAMES)
    assert_array_equal(model.irf(2, VECTOR.iloc[::-1]), model.irf(2, [1, 2]))


def test_theta_and_the_data_of_a_likelihood_are_matched_by_name(fit, y):
    template, anonymous = fit.template, Template.pq(2, 1, 1)
    theta = fit.params.iloc[: template.n_params]
    for labelled in (theta, theta.set_axis(template.param_names)):
        assert_allclose(template.fill(labelled.iloc[::-1]).ar, fit.model.ar)
    w = y - fit.model.mean
    for likelihood in (varma.Likelihood(template, w[NAMES[::-1]]), varma.Likelihood(anonymous, w)):
        copied = pickle.loads(pickle.dumps(likelihood))
        assert copied.value(theta.iloc[::-1]) == pytest.approx(fit.loglik)
    with pytest.warns(varma.VarmaWarning, match="read by position"):
        assert_allclose(anonymous.fill(theta).ar, fit.model.ar)


def test_restrictions_are_matched_by_name():
    template = Template.pq(1, 2, 0)
    first, second, chol = template.param_names
    expected = template.restrict([1, 2, 0], 0.5)
    assert template.restrict(pd.Series({chol: 0, second: 2, first: 1}), 0.5) == expected
    assert template.restrict(pd.DataFrame({second: [2], first: [1]}), 0.5) == expected
    fixed = template.restrict([first, second], pd.Series({second: 0.2, first: 0.1}))
    assert_allclose(fixed.fill([1]).ar.ravel(), [0.1, 0.2])
