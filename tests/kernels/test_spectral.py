import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from tests import oracles
from varma._immutable import inner
from varma._kernels.spectral import Spectra
from varma._kernels.status import Status
from varma.estimation.likelihood import starts

ROWS, GRID = 200, (starts._FREQUENCIES, starts._SHARES)
# The kernel's radii for the long VAR and the MA part, and its ridge.
AR_RADIUS, MA_RADIUS, RIDGE = 0.999, 0.99, 1e-4


def spectra_of(form, chol):
    white = np.empty((form.size, form.size))
    entries, owners = (np.asarray(one, np.intp) for one in (form.entries, form.owners))
    is_ar = form.params_in("ar") & ~form.params_in("ma", "chol")
    template = form.p, form.q, entries, owners, form.weights, is_ar
    return Spectra(ROWS, chol, *template, white), white


def informed(spectra, form, theta, regress=False):
    stacks, out = form.fill(theta)[None].copy(), np.empty((1, form.size, form.size))
    assert spectra.inform(stacks, out, regress) == Status.OK
    return stacks[0], out[0]


def at(lags, z):
    return np.einsum("fk,kij->fij", z[:, None] ** np.arange(1, len(lags) + 1), lags)


def whitened_slopes(form, stack, long_ar, chol):
    """The residuals' transfer function, and minus its slopes, as real vectors over the grid."""
    z, p = np.exp(-1j * GRID[0]), form.p
    series = np.linalg.inv(np.eye(form.m) - at(long_ar, AR_RADIUS * z)) @ chol
    whitener = np.linalg.inv((stack[0] + at(stack[1 + p : -1], MA_RADIUS * z)) @ chol)

    def flat(transfer):
        values = np.sqrt(ROWS * GRID[1])[:, None, None] * whitener @ transfer
        return np.append(values.real, values.imag)

    slopes = [
        flat(d[0] @ (chol - series) + at(d[1 : 1 + p], z) @ series + at(d[1 + p : -1], z) @ chol)
        for d in form.fill(np.eye(form.size)) - form.offset
    ]
    return flat((stack[0] - at(stack[1 : 1 + p], z)) @ series), np.array(slopes)


def random_case(rng):
    template = oracles.random_template(rng, most=3)
    model, m = template.random(rng), template.n_series
    long_ar = varma.Template.pq(m, rng.integers(4), 0).random(rng).ar.copy()
    chol = np.linalg.cholesky(model.sigma)
    spectra, white = spectra_of(inner(template), chol)
    spectra.use_autoregression(long_ar, *GRID)
    return inner(template), template.extract(model), long_ar, chol, spectra, white


def test_the_information_on_the_lags_is_the_complex_sum_over_the_grid(rng):
    form, theta, long_ar, chol, spectra, white = random_case(rng)
    stack, found = informed(spectra, form, theta)
    slopes, lags = whitened_slopes(form, stack, long_ar, chol)[1], ~form.params_in("chol")
    assert_array_equal(stack, form.fill(theta))
    assert_allclose((found - RIDGE * white)[lags], (slopes @ slopes.T)[lags], rtol=1e-9, atol=1e-8)


def test_the_regression_is_least_squares_over_the_grid_and_moves_only_the_ar_part(rng):
    form, theta, long_ar, chol, spectra, white = random_case(rng)
    residuals, slopes = whitened_slopes(form, form.fill(theta), long_ar, chol)
    is_ar, expected = form.params_in("ar") & ~form.params_in("ma", "chol"), theta.copy()
    normal = (slopes @ slopes.T + RIDGE * white)[is_ar][:, is_ar]
    expected[is_ar] += np.linalg.solve(normal, slopes[is_ar] @ residuals)
    assert_allclose(informed(spectra, form, theta, True)[0], form.fill(expected), atol=1e-9)


def test_the_grid_integrates_over_half_the_circle_with_a_total_weight_of_one():
    frequencies, shares = GRID
    assert shares.sum() == pytest.approx(1, abs=1e-14)
    assert_allclose(np.cos(np.outer(np.arange(1, 9), frequencies)) @ shares, 0, atol=1e-4)


def test_the_information_of_an_arma_is_box_and_jenkinss():
    ar, ma, scale = 0.6, 0.3, 2.0
    form = inner(varma.Template.pq(1, 1, 1))
    spectra, _ = spectra_of(form, np.array([[scale]]))
    spectra.use_autoregression(((ar + ma) * (-ma) ** np.arange(40))[:, None, None], *GRID)
    link = 1 / (1 + ar * ma)
    expected = [[1 / (1 - ar**2), link, 0], [link, 1 / (1 - ma**2), 0], [0, 0, 2 / scale**2]]
    found = informed(spectra, form, np.array([ar, ma, scale]))[1]
    # The radii shrink the MA coefficient by 1%, which moves these by less than half of that.
    assert_allclose(found / ROWS, expected, rtol=5e-3)


def test_the_white_information_is_the_curvature_of_the_expected_loglik_of_white_noise(model):
    form, chol = inner(varma.Template.pq(2, 1, 0)), np.linalg.cholesky(model.sigma)

    def expected_loglik(theta):
        _, ar, root = form.fill(theta)
        sigma, errors = root @ root.T, model.sigma + ar @ model.sigma @ ar.T
        return -ROWS / 2 * (np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, errors)))

    theta = form.coordinates(np.array([np.eye(2), np.zeros((2, 2)), chol]))
    expected = -oracles.numerical_hessian(expected_loglik, theta)
    spectra, white = spectra_of(form, chol)
    spectra.use_autoregression(np.zeros((0, 2, 2)), *GRID)
    assert_allclose(white, expected, atol=1e-4)
    assert_allclose(informed(spectra, form, theta)[1], (1 + RIDGE) * expected, atol=1e-4)


def test_with_moments_an_autoregression_has_the_information_and_the_step_of_least_squares(model):
    form, chol = inner(varma.Template.pq(2, 1, 0)), np.linalg.cholesky(model.sigma)
    w = model.simulate(ROWS + 1, rng=0) - model.mean
    table = np.hstack([0 * w[1:], w[:-1], w[1:]])
    spectra, _ = spectra_of(form, chol)
    spectra.use_moments(table.T @ table)
    theta = form.coordinates(np.array([np.eye(2), np.zeros((2, 2)), chol]))
    stack, found = informed(spectra, form, theta, True)
    products = w[:-1].T @ w[:-1] + RIDGE * ROWS * model.sigma
    assert_allclose(stack[1], np.linalg.solve(products, w[:-1].T @ w[1:]).T, atol=1e-10)
    d = (form.fill(np.eye(form.size)) - form.offset)[:4, 1]
    expected = np.einsum("sia,ij,tjb,ab->st", d, np.linalg.inv(model.sigma), d, products)
    assert_allclose(found[:4, :4], expected, rtol=1e-10)


def test_wrong_shapes_and_a_missing_grid_are_refused():
    spectra, _ = spectra_of(inner(varma.Template.pq(1, 1, 1)), np.eye(1))
    stacks, out = np.ones((1, 4, 1, 1)), np.empty((1, 3, 3))
    assert spectra.inform(stacks, out, False) == Status.BAD_SHAPE
    with pytest.raises(ValueError, match="a column per regressor"):
        spectra.use_moments(np.eye(3))
    with pytest.raises(ValueError, match="wrong shape"):
        spectra.use_autoregression(np.ones((1, 2, 2)), *GRID)
    spectra.use_moments(np.eye(4))
    assert spectra.inform(stacks, np.empty((2, 3, 3)), False) == Status.BAD_SHAPE
    assert spectra.inform(np.ones((1, 3, 1, 1)), out, False) == Status.BAD_SHAPE
    one = np.ones(1, np.intp)
    with pytest.raises(ValueError, match="out of range"):
        Spectra(9, np.eye(1), 0, 0, 2 * one, 0 * one, np.ones(1), np.ones(1, bool), np.eye(1))
