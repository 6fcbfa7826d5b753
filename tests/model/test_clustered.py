"""Every way to an exact likelihood, at clustered AR roots, against 80-digit arithmetic."""

from contextlib import suppress
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma.model.likelihood import Loglik, by_least_squares, loglik_at
from varma.model.presample import Presample
from varma.model.specification import Regression, Specification

decimals = np.vectorize(Decimal, otypes=[object])


def stationary_cov(step, noise):
    for _ in range(26):
        noise, step = noise + step @ noise @ step.T, step @ step
    return noise


def normal_density(cov, errors):
    """The log-density less its constant, by elimination."""
    total = 0
    while len(errors):
        total += cov[0, 0].ln() + errors[0] ** 2 / cov[0, 0]
        gain = cov[1:, 0] / cov[0, 0]
        cov, errors = cov[1:, 1:] - np.outer(gain, cov[0, 1:]), errors[1:] - gain * errors[0]
    return -total / 2


def precise_loglik(params, p, y):
    """The dense normal density of one series, less its constant, at (ar, ma, chol, mean)."""
    (*lags, chol, mean), n = params, max(p, len(params) - p - 1)
    step, impact = decimals(np.eye(n, k=1)), decimals(np.eye(n)[0])
    step[:p, 0], impact[1 : len(lags) - p + 1] = lags[:p], lags[p:]
    autocov, ahead = [], stationary_cov(step, np.outer(impact, impact) * chol**2)[:, 0]
    for _ in y:
        autocov.append(ahead[0])
        ahead = step @ ahead
    (seen,) = np.nonzero(~np.isnan(y))
    return normal_density(np.array(autocov)[abs(seen - seen[:, None])], decimals(y[seen]) - mean)


def precise(params, p, y):
    """The log-likelihood and its gradient."""
    with localcontext(prec=80):
        point, step = decimals(np.asarray(params, float)), Decimal("1e-30")
        value = precise_loglik(point, p, y)
        moved = [precise_loglik(point + step * axis, p, y) for axis in decimals(np.eye(len(point)))]
        gradient = [float((other - value) / step) for other in moved]
    return float(value) - np.isfinite(y).sum() * np.log(2 * np.pi) / 2, np.array(gradient)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [[], [0, 7, 8, 20]])
@pytest.mark.parametrize(
    ("poles", "zeros"),
    [
        ([0.97] * 5, []),
        ([0.999] * 3, []),
        ([0.9999] * 2, []),
        ([-0.9] * 6, [0.5]),
        ([0.97] * 5, [2.0]),
        ([0.97] * 5, [0.9] * 4),
    ],
)
def test_a_model_and_a_likelihood_have_the_precise_value_and_gradient(poles, zeros, gaps):
    ar, ma = -np.poly(poles)[1:], np.atleast_1d(np.poly(zeros))[1:]
    model, template = varma.Model(ar, ma, 4.0), varma.Template.pq(1, len(ar), len(ma))
    y = model.simulate(25, rng=0).ravel()
    y[gaps] = np.nan
    value, gradient = precise([*ar, *ma, 2, 0], len(ar), y)
    likelihood, theta = varma.Likelihood(template, y), template.extract(model)
    assert model.loglik(y) == pytest.approx(value, abs=1e-6)
    assert likelihood.value(theta) == pytest.approx(value, abs=1e-6)
    assert_allclose(likelihood.value_and_gradient(theta)[1], gradient[:-1], rtol=1e-5)


def test_roots_can_also_cluster_in_a_var_with_one_lag():
    step = np.vstack([-np.poly([0.97] * 5)[1:], np.eye(4, 5)])
    y = oracles.recursion([step], [], np.random.default_rng(0).normal(size=(25, 5)))
    with localcontext(prec=80):
        first = normal_density(stationary_cov(decimals(step), decimals(np.eye(5))), decimals(y[0]))
    expected = (
        float(first) - (((y[1:] - y[:-1] @ step.T) ** 2).sum() + y.size * np.log(2 * np.pi)) / 2
    )
    assert varma.Model(step).loglik(y) == pytest.approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore::varma.ForecastWarning")
@pytest.mark.parametrize("gaps", [[], [7, 20]])
def test_a_fit_has_the_precise_density_at_clustered_roots(gaps):
    ar = -np.poly([0.97] * 5)[1:]
    y = varma.Model(ar).simulate(40, rng=0).ravel()
    y[gaps] = np.nan
    noise = np.random.default_rng(0).normal(size=40)
    fit, params = varma.fit(noise, order=(5, 0)).apply(y), np.array([*ar, 1.5, 3])
    value, gradient = precise(params, 5, y)
    found = fit.log_density().value_and_gradient(params)
    assert found[0] == pytest.approx(value, abs=1e-6)
    assert_allclose(found[1][:-1], gradient[:-1], rtol=1e-5)
    # The derivative in the mean is a sum of 40 terms that cancel, each with the data's rounding.
    rounding = 40 * abs(np.append(1, ar)).sum() * np.spacing(np.nanmax(abs(y)))
    assert found[1][-1] == pytest.approx(gradient[-1], abs=rounding)
    with pytest.warns(varma.VarmaWarning, match="roots of this model cluster"):
        moved = fit.at(params)
    spec, x = inner(moved).spec, np.ones((40, 1))
    assert loglik_at(spec, params, y[:, None], x) == pytest.approx(value, abs=1e-6)
    assert_allclose(np.ravel(moved.forecast(2).mean), moved.model.forecast(y, 2)[0].ravel())


def test_least_squares_agrees_with_the_kernels_in_any_form_with_regressors(rng):
    template, rows, (k, inputs) = oracles.random_template(rng, most=3), 20, rng.integers(0, 3, 2)
    model, m = template.random(rng), template.n_series
    y, x = (
        oracles.with_gaps(model.simulate(rows, rng), 0.1, rng),
        rng.normal(size=(rows, k + inputs)),
    )
    regression = Regression(np.full((m, k + inputs), np.nan), np.zeros(inputs), np.zeros((0, 0)))
    spec = Specification(inner(template), regression, Presample())
    params = np.append(template.extract(model), rng.normal(size=m * (k + inputs)))
    value, gradient = by_least_squares(spec, y, x, params, True)
    expected = np.empty(len(params))
    assert value == pytest.approx(Loglik(spec, y, x).value(params, expected), abs=1e-8)
    assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("poles", [[1, 1], [1, 1, 1], [1, 0.97, 0.97, 0.97], [1.001] * 5])
def test_clustered_roots_on_or_inside_the_unit_circle_are_refused(poles):
    likelihood = varma.Likelihood(varma.Template.pq(1, len(poles), 0), np.arange(20.0))
    with pytest.raises(varma.NotStationaryError):
        likelihood.value([*-np.poly(poles)[1:], 1])


@pytest.mark.parametrize("odd", [0, 1e-300, 1e150, 1e300, np.inf, np.nan])
@pytest.mark.parametrize("place", [0, -2, -1])
def test_extreme_parameters_give_a_finite_result_or_a_model_error(odd, place):
    likelihood = varma.Likelihood(varma.Template.pq(1, 5, 1), np.arange(20.0))
    theta = np.array([*-np.poly([0.97] * 5)[1:], 0.5, 1])
    theta[place] = odd
    with suppress(varma.ModelError):
        assert np.isfinite(np.append(*likelihood.value_and_gradient(theta))).all()
