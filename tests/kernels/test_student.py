import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma._kernels.status import Status
from varma._kernels.student import Student
from varma.model.distributions import NOISES
from varma.model.likelihood import Loglik
from varma.model.presample import Conditional
from varma.model.specification import Regression, Specification


def objective_of(template, y, kind, x=None, inputs=0, counted=None):
    x, form = np.zeros((len(y), 0)) if x is None else x, inner(template)
    pattern = np.full((form.m, x.shape[1]), np.nan)
    regression = Regression(pattern, np.zeros(inputs), np.zeros((0, 0)))
    spec = Specification(form, regression, Conditional(form.p, form.p), noise=NOISES[kind])
    return Loglik(spec, y, x, counted=counted).objective


@pytest.mark.parametrize("kind", ["t", "t-garch"])
def test_the_value_is_scipys_t_density_of_the_residuals_and_the_gradient_its_slope(rng, kind):
    template, rows, (k, inputs) = oracles.random_template(rng, most=3), 41, rng.integers(0, 3, 2)
    model, m = template.random(rng), template.n_series
    x, beta = rng.normal(size=(rows, k + inputs)), rng.normal(size=(m, k + inputs))
    pushes = x[:, k:] @ np.linalg.solve(model.a0, beta[:, k:]).T
    w = oracles.student_series(model, rows, rng)
    y = w + x[:, :k] @ beta[:, :k].T + oracles.recursion(model.reduced().ar, [], pushes)
    counted = (np.arange(rows) >= model.order[0]) & (rng.random(rows) > 0.1)
    noise = np.array([rng.uniform(2.5, 30), rng.uniform(0.02, 0.4), rng.uniform(0.5, 0.99)])
    noise = noise[: NOISES[kind].size]
    params = np.concatenate(
        [template.extract(model), beta.T.ravel(), NOISES[kind].unbounded(noise)]
    )

    u = oracles.conditional_residuals(model, w)
    u[~counted[model.order[0] :]] = np.nan
    found = oracles.assert_gradient(objective_of(template, y, kind, x, inputs, counted), params)
    assert found == pytest.approx(oracles.student_loglik(u, model.sigma, *noise), abs=1e-9)


@pytest.mark.parametrize("nu", [2.11, 11.9, 24.1, 199])
def test_the_gradient_is_right_over_the_whole_range_of_degrees_of_freedom(nu):
    y = np.random.default_rng(0).standard_t(4, (60, 1))
    params = np.append([0.3, 0.2, 1.5], NOISES["t-garch"].unbounded(np.array([nu, 0.1, 0.9])))
    oracles.assert_gradient(objective_of(varma.Template.pq(1, 1, 1), y, "t-garch"), params)


def test_any_free_parameters_give_a_finite_variance_and_positive_scales(rng):
    free = rng.normal(size=3) * 4
    nu, a, b = values = NOISES["t-garch"].bounded(free)
    assert nu > 2
    assert 0 < a < b < 1
    assert_allclose(NOISES["t-garch"].unbounded(values), free, atol=1e-8)


@pytest.mark.parametrize(
    ("theta", "status"), [([0.5, 0, 0, 0], Status.SINGULAR), ([0, 1e30, 1, 0], Status.NOT_FINITE)]
)
def test_a_zero_variance_and_overflowing_residuals_are_declined(theta, status):
    y = np.random.default_rng(0).normal(size=(40, 1))
    objective = objective_of(varma.Template.pq(1, 1, 1), y, "t")
    assert objective.compute(np.array(theta, dtype=float)) == status


@pytest.mark.parametrize(("given", "flags"), [(0, 4), (5, 5), (-1, 5)])
def test_rows_that_do_not_suit_the_data_are_refused(given, flags):
    with pytest.raises(ValueError, match="an entry per row"):
        Student(np.ones((5, 1)), np.ones((5, 0)), 0, 1, 0, given, np.ones(flags, np.uint8), False)
