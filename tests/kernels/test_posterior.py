from dataclasses import replace

import numpy as np
import pytest

import varma
from tests import oracles
from varma._immutable import inner
from varma._kernels.objective import Objective
from varma._kernels.posterior import Barrier, Posterior
from varma._kernels.status import Status
from varma.model.distributions import NOISES
from varma.model.likelihood import Loglik, kernel_map
from varma.model.presample import Conditional, Presample
from varma.model.specification import Penalty, Prior, Regression, Specification


def barrier_of(template, root, strength):
    form = inner(template)
    spec = Specification(form, Regression.none(form.m), Presample())
    density = Barrier(np.zeros((9, form.m)), np.zeros((9, 0)), 0, form.p, form.q, root, strength)
    return Objective(density, *kernel_map(spec, 0))


def random_sigma(m, rng):
    factor = rng.normal(size=(m, m + 2))
    return factor @ factor.T


def test_the_barrier_sums_the_squares_of_the_inverse_filter(rng):
    template = oracles.random_template(rng, most=3)
    model, penalty = template.random(rng), Penalty(random_sigma(template.n_series, rng), 0.7)
    found = oracles.assert_gradient(
        barrier_of(template, penalty.root, 0.7), template.extract(model)
    )
    assert found == pytest.approx(-0.7 * oracles.penalty(model, penalty.sigma), abs=1e-10)
    if model.order[1]:
        assert found == pytest.approx(-penalty.value(model.reduced().ma), abs=1e-10)


@pytest.mark.parametrize("ma", [-0.9999, -0.5, 0, 0.95])
def test_the_barrier_of_one_lag_has_its_closed_form(ma):
    barrier = barrier_of(varma.Template.pq(1, 0, 1), np.array([[3.0]]), 2)
    assert barrier.compute(np.array([ma, 1.0])) == Status.OK
    assert barrier.loglik == pytest.approx(-(ma**2) / (1 - ma**2), rel=1e-10)


@pytest.mark.parametrize("ma", [-1, 1, 1.01, 50])
def test_the_posterior_declines_zeros_on_and_inside_the_unit_circle(ma):
    template = varma.Template.pq(1, 0, 1)
    likelihood = Loglik.of(inner(template), np.arange(9.0), "exact", 0).objective
    posterior = Posterior(likelihood, barrier_of(template, np.eye(1), 1), np.eye(2), np.zeros(2))
    assert posterior.compute(np.array([ma, 1.0]), np.empty(2)) == Status.NOT_STATIONARY


def test_the_posterior_passes_on_the_likelihoods_refusal():
    template = varma.Template.pq(1, 1, 0)
    likelihood = Loglik.of(inner(template), np.arange(9.0), "exact", 0).objective
    posterior = Posterior(likelihood, barrier_of(template, np.eye(1), 1), np.eye(2), np.zeros(2))
    assert posterior.compute(np.array([0.5, 0.0])) == Status.SINGULAR


@pytest.mark.parametrize("kind", ["normal", "t-garch"])
def test_the_posterior_adds_a_normal_log_density_and_the_barrier_to_the_likelihood(rng, kind):
    template, noise = oracles.random_template(rng, most=3), NOISES[kind]
    model, form = template.random(rng), inner(template)
    shape, y, x = form.offset.shape, model.simulate(30, rng), np.ones((30, 1))
    prior = Prior(rng.normal(size=shape), rng.uniform(0, 9, shape))
    penalty = Penalty(random_sigma(form.m, rng))
    regression = Regression(np.full((form.m, 1), np.nan), np.zeros(0), np.zeros((0, 0)))
    presample = Presample() if noise.is_gaussian else Conditional(form.p, form.p)
    spec = Specification(form, regression, presample, noise=noise)
    theta = template.extract(model)
    params = np.concatenate([theta, rng.normal(size=form.m + noise.size)])

    def misfit(theta):
        return (prior.precision * (form.fill(theta) - prior.mean) ** 2).sum() / 2

    expected = Loglik(spec, y, x).value(params) - misfit(theta) + misfit(0 * theta)
    expected -= oracles.penalty(model, penalty.sigma)
    found = oracles.assert_gradient(
        Loglik(replace(spec, prior=prior, penalty=penalty), y, x).objective, params
    )
    assert found == pytest.approx(expected, abs=1e-9)


def test_a_prior_of_another_size_is_refused():
    template = varma.Template.pq(1, 0, 1)
    with pytest.raises(ValueError, match="a column per series"):
        barrier_of(template, np.eye(2), 1)
    barrier = barrier_of(template, np.eye(1), 1)
    for rows, size in ((3, 3), (1, 2)):
        with pytest.raises(ValueError, match="does not suit"):
            Posterior(barrier, barrier, np.eye(rows), np.zeros(size))


def test_the_prior_is_on_the_coefficients_where_a_restriction_links_them(rng):
    sums = {"ar1[y1,y1]": 1, "ar2[y1,y1]": 1}
    form = inner(varma.Template.pq(1, 2, 0).restrict(sums, 0.9))
    prior = Prior(rng.normal(size=(4, 1, 1)), rng.uniform(1, 9, (4, 1, 1)))
    (precision, pull), theta = prior.quadratic(form), rng.normal(size=form.size)
    misfits = [
        (prior.precision * (form.fill(x) - prior.mean) ** 2).sum() for x in (0 * theta, theta)
    ]
    assert 2 * pull @ theta - theta @ precision @ theta == pytest.approx(misfits[0] - misfits[1])
