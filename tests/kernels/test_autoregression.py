import numpy as np
import pytest
from numpy.testing import assert_allclose

from varma._kernels.autoregression import LagProducts
from varma._kernels.status import Status


def dense(w, p, intercept, first):
    """Least squares on the rows from `first` on: ar, the intercept and the residuals."""
    rows, m = w.shape
    lags = [w[first - lag : rows - lag] for lag in range(1, p + 1)]
    x = np.hstack([np.full((rows - first, 1), float(intercept)), *lags])
    found = np.linalg.lstsq(x, w[first:], rcond=None)[0]
    return found[1:].reshape(p, m, m).swapaxes(1, 2), found[0], w[first:] - x @ found


def solved(w, p, intercept):
    rows, m = w.shape
    shapes = (p, m, m), (m, int(intercept)), (m, m), (rows - p, m)
    out = [np.full((1, *shape), np.nan) for shape in shapes]
    status = products_of(w, p, intercept).solve(w[None], *out)
    ar, constant, sigma, u = (one[0] for one in out)
    return status, ar, constant.sum(axis=1), u, sigma


def products_of(w, p, intercept):
    return LagProducts(w.shape[1], p, np.ones((len(w), int(intercept))))


def random_case(rng):
    """Some samples span several of the kernel's chunks."""
    m, p, rows = rng.integers(1, 6), rng.integers(5), rng.choice([45, 258, 700])
    return rng.normal(size=(rows, m)) @ rng.normal(size=(m, m)) + rng.normal(size=m), p


@pytest.mark.parametrize("intercept", [False, True])
def test_the_solution_is_that_of_least_squares_on_a_matrix_of_lags(rng, intercept):
    w, p = random_case(rng)
    status, *found = solved(w, p, intercept)
    ar, constant, u = dense(w, p, intercept, p)
    assert status == Status.OK
    for one, expected in zip(found, (ar, constant, u, u.T @ u / len(u)), strict=True):
        assert_allclose(one, expected, atol=1e-10)


@pytest.mark.parametrize("common_sample", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_log_dets_are_those_of_a_regression_for_each_order(rng, intercept, common_sample):
    w, p = random_case(rng)
    out = np.empty(p + 1)
    assert products_of(w, p, intercept).log_dets(w, common_sample, out) == Status.OK
    for k, found in enumerate(out):
        u = dense(w, k, intercept, p if common_sample else k)[2]
        assert found == pytest.approx(np.linalg.slogdet(u.T @ u / len(u))[1], abs=1e-8)


def test_twice_integrated_series_keep_the_digits_that_normal_equations_lose():
    w = np.random.default_rng(0).normal(size=(2000, 2)).cumsum(axis=0).cumsum(axis=0)
    status, ar, *_ = solved(w, 3, True)
    assert status == Status.OK
    assert_allclose(ar, dense(w, 3, True, 3)[0], atol=1e-10)


def test_orders_that_fit_exactly_are_singular():
    w, out = np.sin(0.7 * np.arange(50))[:, None], np.empty(4)
    assert products_of(w, 3, False).log_dets(w, True, out) == Status.OK
    assert np.isnan(out).tolist() == [False, False, True, True]
    assert solved(w, 2, False)[0] == Status.SINGULAR


def test_wrong_shapes_are_refused():
    w = np.random.default_rng(0).normal(size=(20, 2))
    for data, p in ((w, 20), (w, -1), (np.empty((20, 0)), 1)):
        with pytest.raises(ValueError, match="more rows than lags"):
            products_of(data, p, True)
    products, shapes = products_of(w, 1, True), [(1, 1, 2, 2), (1, 2, 1), (1, 2, 2), (1, 19, 2)]
    assert products.log_dets(w, True, np.empty(3)) == Status.BAD_SHAPE
    for wrong in range(4):
        out = [np.empty(np.add(shape, i == wrong)) for i, shape in enumerate(shapes)]
        assert products.solve(w[None], *out) == Status.BAD_SHAPE
