import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma._kernels.status import Status
from varma.model.likelihood import Loglik
from varma.model.presample import Conditional, Presample
from varma.model.specification import Regression, Specification


def with_zero_at(model, modulus):
    """Scale the MA part so that its smallest zero has this modulus."""
    factor = abs(model.zeros()[0]) / modulus
    ma = model.ma * factor ** np.arange(1, len(model.ma) + 1)[:, None, None]
    return varma.Model(model.ar, ma, model.sigma, a0=model.a0)


def assert_three_routes_agree(model, y):
    dense = oracles.log_density(y, model.mean, oracles.dense_cov(model, len(y)))
    assert model.loglik(y) == pytest.approx(dense, abs=1e-9)
    assert model.state_space().loglik(y) == pytest.approx(dense, abs=1e-9)


def assert_gradient_is_right(likelihood, theta):
    value, gradient = likelihood.value_and_gradient(theta)
    assert value == pytest.approx(likelihood.value(theta), abs=1e-10)
    assert_allclose(
        gradient, oracles.numerical_gradient(likelihood.value, theta), rtol=1e-6, atol=1e-6
    )


def test_the_exact_likelihood_is_the_dense_density_and_the_kalman_filters(rng):
    model = oracles.random_template(rng).random(rng)
    for rows in (1, 2, *rng.integers(3, 70, 3)):
        assert_three_routes_agree(model, model.simulate(rows, rng))


@pytest.mark.slow
@pytest.mark.parametrize("modulus", [1.0, 0.98, 0.5])
def test_it_is_so_with_zeros_on_and_inside_the_unit_circle(rng, modulus):
    template = varma.Template.pq(rng.integers(1, 4), rng.integers(3), rng.integers(1, 3))
    model = with_zero_at(template.random(rng), modulus)
    y = model.simulate(rng.integers(1, 80), rng)
    assert_three_routes_agree(model, y)
    assert_gradient_is_right(varma.Likelihood(template, y), template.extract(model))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 3, 4, 5, 17, 60])
def test_an_autoregressions_gramian_serves_one_point_after_another(rng, rows):
    template = varma.Template.pq(2, 4, 0)
    y = rng.normal(size=(rows, 2))
    likelihood = varma.Likelihood(template, y)
    for model in (template.random(rng), template.random(rng)):
        dense = oracles.log_density(y, 0, oracles.dense_cov(model, rows))
        assert likelihood.value(template.extract(model)) == pytest.approx(dense, abs=1e-9)
        assert_gradient_is_right(likelihood, template.extract(model))


@pytest.mark.parametrize("ma", [[-2, 1], [-3, 3, -1]])
def test_it_is_so_with_repeated_zeros_on_the_unit_circle(ma):
    model = varma.Model(0.5, ma)
    y = model.simulate(20, rng=0)
    assert model.loglik(y) == pytest.approx(
        oracles.log_density(y, 0, oracles.dense_cov(model, 20)), abs=1e-8
    )


@pytest.mark.parametrize("poles", [[0.9999] * 2, [0.995] * 3, [0.997, 0.996, 0.995], [0.98] * 4])
def test_it_keeps_its_digits_next_to_repeated_unit_roots(poles):
    model = varma.Model(-np.poly(poles)[1:])
    y = model.simulate(40, rng=0).ravel()
    exact = oracles.rational_ar_loglik(model.ar.ravel(), y)
    assert model.loglik(y) == pytest.approx(exact, abs=1e-3)
    assert model.state_space().loglik(y) == pytest.approx(exact, abs=1e-2)


def test_it_is_so_with_gaps(rng):
    template = oracles.random_template(rng, most=3)
    model = template.random(rng)
    y = oracles.with_gaps(model.simulate(40, rng), rng.choice([0.1, 0.6]), rng)
    assert_three_routes_agree(model, y)
    assert_gradient_is_right(varma.Likelihood(template, y), template.extract(model))


@pytest.mark.parametrize(
    ("m", "p", "q", "rows"), [(9, 1, 1, 30), (17, 1, 2, 20), (7, 15, 1, 5), (2, 1, 1, 20_011)]
)
def test_large_models_and_long_samples_match_the_kalman_filter(m, p, q, rows):
    template = varma.Template.pq(m, p, q)
    model = template.random(0)
    loglik, theta = (
        Loglik.of(inner(template), model.simulate(rows, rng=0), "exact", 0),
        template.extract(model),
    )
    gradients = np.empty((2, len(theta)))
    assert (
        loglik.objective.compute(theta, gradients[0])
        == loglik.kalman.compute(theta, gradients[1])
        == Status.OK
    )
    assert loglik.objective.loglik == pytest.approx(loglik.kalman.loglik, rel=1e-11)
    assert_allclose(*gradients, atol=1e-7)


@pytest.mark.parametrize("method", ["exact", "conditional", "concentrated"])
def test_gradients_match_finite_differences(rng, method):
    template = oracles.random_template(rng, most=3)
    model = template.random(rng)
    likelihood = varma.Likelihood(
        template, model.simulate(rng.integers(15, 90), rng), method, rng.integers(4)
    )
    assert_gradient_is_right(likelihood, template.extract(model))


@pytest.mark.parametrize(
    ("method", "filtered"), [("exact", False), ("exact", True), ("conditional", False)]
)
def test_regressors_in_the_mean_and_in_the_equation_have_the_right_value_and_gradient(
    rng, method, filtered
):
    template, rows, (k, inputs) = oracles.random_template(rng, most=3), 37, rng.integers(0, 3, 2)
    model, m = template.random(rng), template.n_series
    x, beta, push = (
        rng.normal(size=(rows, k + inputs)),
        rng.normal(size=(m, k)),
        rng.normal(size=(m, inputs)),
    )
    w = model.simulate(rows, rng)
    driven = oracles.recursion(model.reduced().ar, [], x[:, k:] @ np.linalg.solve(model.a0, push).T)
    regression = Regression(np.full((m, k + inputs), np.nan), np.zeros(inputs), np.zeros((0, 0)))
    spec = Specification(
        inner(template), regression, Presample() if method == "exact" else Conditional()
    )
    loglik = Loglik(spec, w + x[:, :k] @ beta.T + driven, x, filtered)
    params = np.concatenate([template.extract(model), beta.T.ravel(), push.T.ravel()])
    gradient = np.empty(len(params))
    assert loglik.value(params, gradient) == pytest.approx(model.loglik(w, method), abs=1e-9)
    assert_allclose(
        gradient, oracles.numerical_gradient(loglik.value, params), rtol=1e-6, atol=1e-6
    )


def test_the_conditional_likelihood_is_the_density_of_the_residuals(rng):
    model = oracles.random_template(rng).random(rng)
    y, reduced = model.simulate(45, rng), model.reduced()
    u = oracles.recursion(-reduced.ma, -reduced.ar, y)[3:]
    for method, sigma in (("conditional", model.sigma), ("concentrated", u.T @ u / 42)):
        expected = oracles.log_density(u, 0, np.kron(np.eye(42), sigma))
        assert model.loglik(y, method, skip=3) == pytest.approx(expected, abs=1e-9)


def test_the_likelihood_does_not_depend_on_the_units(model, y):
    units = np.array([1e8, 1e-8])
    ratio = units[:, None] / units
    scaled = varma.Model(
        model.ar * ratio, model.ma * ratio, model.sigma * np.outer(units, units), model.mean * units
    )
    assert scaled.loglik(y * units) == pytest.approx(model.loglik(y), abs=1e-9)
    assert scaled.state_space().loglik(y * units) == pytest.approx(model.loglik(y), abs=1e-9)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ([1.2, 0, 1], "stationary"),
        ([0.5, 0, 0], "singular"),
        ([np.nan, 0, 1], "NaN"),
        ([0.5, 1], "3 parameters"),
        ([0, 1e300, 1], "finite"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(theta, message, gaps):
    rng = np.random.default_rng(0)
    likelihood = varma.Likelihood(
        varma.Template.pq(1, 1, 1), oracles.with_gaps(rng.normal(size=30), gaps, rng)
    )
    with pytest.raises(varma.ModelError, match=message):
        likelihood.value_and_gradient(np.array(theta, dtype=float))


def test_one_likelihood_serves_several_threads_and_pickles(y):
    template = varma.Template.pq(2, 1, 1)
    likelihood = varma.Likelihood(template, y)
    thetas = [template.extract(template.random(seed)) for seed in range(8)] * 50
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(likelihood.value, thetas))
    assert found == list(map(pickle.loads(pickle.dumps(likelihood)).value, thetas))
