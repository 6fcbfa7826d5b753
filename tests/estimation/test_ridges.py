"""Orders that are too high lead a search up a ridge, where the fast kernel loses digits."""

import math
from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from varma._immutable import inner
from varma.estimation.likelihood.maximise import likelihood_source
from varma.estimation.optimisation import Hessian

pytestmark = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


def decimal_loglik(model, y):
    """A Kalman filter in 50 digits, one value at a time, for as many MA as AR lags."""
    exact = np.vectorize(Decimal, otypes=[object])
    m, n = model.n_series, model.n_series * (len(model.ar) + 1)
    step = np.eye(n, k=m)
    step[:-m, :m] = model.ar.reshape(-1, m)
    step, gain = exact(step), exact(np.vstack([np.eye(m), *model.ma]))
    with localcontext(prec=50):
        cov = noise = gain @ exact(model.sigma) @ gain.T
        power, state, total = step, exact(np.zeros(n)), 0.0
        for _ in range(30):
            cov, power = cov + power @ cov @ power.T, power @ power
        for row in exact(y) - exact(model.mean):
            for i, value in enumerate(row):
                error, variance = value - state[i], cov[i, i]
                total += math.log(2 * math.pi * float(variance)) + float(error**2 / variance)
                state = state + cov[i] * error / variance
                cov = cov - np.outer(cov[i], cov[i]) / variance
            state, cov = step @ state, step @ cov @ step.T + noise
    return -total / 2


@pytest.fixture(scope="module")
def overfitted():
    samples = [np.random.default_rng(seed).normal(size=(50, 3)) for seed in range(30)]
    return [(y, varma.fit(y, order=(2, 2), starts="hrk")) for y in samples]


@pytest.mark.slow
def test_the_reported_likelihood_keeps_four_decimals(overfitted):
    for y, fit in overfitted:
        assert fit.loglik == pytest.approx(decimal_loglik(fit.model, y), abs=1e-4)


@pytest.mark.slow
def test_the_kalman_filter_climbs_no_higher_from_a_converged_fit(overfitted):
    converged = [(y, fit) for y, fit in overfitted if fit.converged]
    assert len(converged) > 10
    for y, fit in converged:
        padded = np.vstack([y, np.full(y.shape, np.nan)])  # the same likelihood, by the filter
        again = varma.fit(padded, order=(2, 2), starts=fit, maxiter=300)
        assert again.loglik < fit.loglik + 1e-4


def test_standard_errors_do_not_rest_on_an_axis_that_the_climb_has_shrunk(fit):
    record = inner(fit)
    axes, values = record.estimation.estimate.hessian()
    shrunk = np.append(1e-4, np.ones(len(values) - 1))
    shape = Hessian(axes * shrunk, values * shrunk**2)
    source = likelihood_source(
        replace(record.estimation.estimate, hessian=lambda: shape), record.y, record.dataset.x
    )
    assert_allclose(np.diagonal(source.covariance("hessian", 0)), fit.stderr**2, rtol=1e-3)
