import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from tests import oracles
from varma._kernels.hrk import Round
from varma._kernels.status import Status


def regressors(w, e, p, q):
    """Valid from the row max(p, q) on."""
    of_w = [np.roll(w, lag, axis=0) for lag in range(1, p + 1)]
    of_e = [np.roll(e, lag, axis=0) for lag in range(1, q + 1)]
    return np.hstack([e - w, *of_w, *of_e, np.ones((len(w), 1))])


def regressed(w, e, free, known, p, q, valid):
    """The status, and (a0 - I, ar, ma, constant) side by side."""
    m = w.shape[1]
    stack, constant = np.zeros((p + q + 2, m, m)), np.empty(m)
    status = Round(w, free, known, p, q).regress(e, valid, stack, constant)
    return status, np.column_stack([stack[0] - np.eye(m), *stack[1:-1], constant])


def round_of(w, p, q):
    shape = w.shape[1], (1 + p + q) * w.shape[1] + 1
    return Round(w, np.ones(shape, dtype=bool), np.zeros(shape), p, q)


def stack_of(model):
    return np.array([model.a0, *model.ar, *model.ma, np.full(model.a0.shape, np.nan)])


def test_each_equation_is_least_squares_on_its_free_regressors_and_the_valid_rows(rng):
    m, p, q = rng.integers(1, 5), rng.integers(3), rng.integers(3)
    (w, e), k = rng.normal(size=(2, 90, m)), (1 + p + q) * m + 1
    # Neighbours with the same regressors share a factor, and an equation may have none.
    patterns = np.vstack([rng.random((2, k)) < 0.6, np.zeros(k, dtype=bool)])
    free = patterns[rng.choice(3, m, p=[0.6, 0.3, 0.1])]
    known, valid = np.where(free, 0, rng.normal(size=(m, k))), rng.random(90) < 0.9
    valid[: max(p, q)] = False
    x, expected = regressors(w, e, p, q)[valid], known.copy()
    for i in np.flatnonzero(free.any(axis=1)):
        target = w[valid, i] - x @ known[i]
        expected[i, free[i]] = np.linalg.lstsq(x[:, free[i]], target, rcond=None)[0]
    status, found = regressed(w, e, free, known, p, q, valid)
    assert status == Status.OK
    assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize(("gap", "status"), [(2e-4, Status.OK), (1e-6, Status.ILL_CONDITIONED)])
def test_nearly_collinear_regressors_are_solved_in_full_or_declined(gap, status):
    w, other = np.random.default_rng(0).normal(size=(2, 200, 1))
    e, free, valid = w + gap * other, np.array([[False, True, True, True]]), np.arange(200) > 0
    reported, found = regressed(w, e, free, np.zeros((1, 4)), 1, 1, valid)
    assert reported == status
    if status == Status.OK:
        expected = np.linalg.lstsq(regressors(w, e, 1, 1)[1:, 1:], w[1:, 0], rcond=None)[0]
        assert_allclose(found[0, 1:], expected, rtol=1e-10)


@pytest.mark.parametrize("conditional", [False, True])
def test_the_filter_gives_the_residuals_their_covariance_and_their_density(rng, conditional):
    model = oracles.random_template(rng).random(rng)
    (p, q), reduced, mean = model.order, model.reduced(), rng.normal(size=model.n_series)
    w, valid, stack = model.simulate(50, rng), rng.random(50) < 0.8, stack_of(model)
    expected = oracles.recursion(-reduced.ma, -reduced.ar, w)
    if conditional:
        expected[:p], expected[p:] = 0, oracles.conditional_residuals(model, w)
    kernel, residuals = round_of(w + mean, p, q), np.empty(w.shape)
    assert kernel.filter(stack, mean, p * conditional, valid, residuals) == Status.OK
    assert_allclose(residuals, expected, atol=1e-11)
    sigma = expected[valid].T @ expected[valid] / valid.sum()
    assert_allclose(stack[-1], np.linalg.cholesky(sigma), atol=1e-11)
    density = scipy.stats.multivariate_normal(cov=sigma).logpdf(expected[valid])
    assert kernel.loglik == pytest.approx(density.sum(), abs=1e-9)


def test_the_zero_radius_is_that_of_the_reduced_ma_part(rng):
    m, p, q = rng.integers(1, 4), rng.integers(3), rng.integers(1, 3)
    stack = rng.normal(size=(p + q + 2, m, m))
    stack[0] = np.tril(stack[0], -1) + np.eye(m)
    top = -np.linalg.solve(stack[0], np.hstack(stack[1 + p : -1]))
    expected = abs(np.linalg.eigvals(np.vstack([top, np.eye((q - 1) * m, q * m)]))).max()
    assert round_of(np.ones((9, m)), p, q).zero_radius(stack) == pytest.approx(expected, rel=1e-10)


def test_collinear_residuals_are_singular():
    w, stack = np.random.default_rng(0).normal(size=(30, 1)) * [1, 2], np.array([np.eye(2)] * 2)
    status = round_of(w, 0, 0).filter(stack, np.zeros(2), 0, np.ones(30, bool), np.empty((30, 2)))
    assert status == Status.SINGULAR


def test_wrong_shapes_are_refused():
    w, valid, stack, mean = np.ones((9, 2)), np.ones(9, bool), np.ones((3, 2, 2)), np.ones(2)
    kernel = round_of(w, 1, 0)
    assert kernel.regress(w[1:], valid, stack, mean) == Status.BAD_SHAPE
    assert kernel.regress(w, valid[1:], stack, mean) == Status.BAD_SHAPE
    assert kernel.filter(stack[1:], mean, 0, valid, w.copy()) == Status.BAD_SHAPE
    assert kernel.filter(stack, mean, 10, valid, w.copy()) == Status.BAD_SHAPE
    with pytest.raises(ValueError, match="does not suit"):
        kernel.zero_radius(stack[1:])
    with pytest.raises(ValueError, match="a column per regressor"):
        Round(w, np.ones((2, 4), bool), np.ones((2, 4)), 1, 0)
