import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import oracles
from tests.kernels.test_scales import random_params
from varma._kernels import shifts
from varma._kernels.status import Status


def cleaned(ar, ma, pushes, params, bounds, w):
    z, u, d = w.copy(), np.zeros(w.shape), np.zeros(w.shape)
    assert shifts.clean(ar, ma, pushes, params, bounds, z, u, d, np.empty(len(bounds))) == Status.OK
    return z, u, d


def test_the_parts_follow_the_recursion_and_the_bound_through_gaps(rng):
    m, p, q = rng.integers(1, 4), *rng.integers(0, 3, 2)
    ar, ma = rng.normal(0, 0.2, (p, m, m)), rng.normal(0, 0.2, (q, m, m))
    w, pushes = 2 * rng.standard_t(2, (60, m)), rng.normal(size=(60, m))
    w[p:] = oracles.with_gaps(w[p:], 0.15, rng)
    params, bounds = random_params(rng, m), np.array([1.5, np.inf, 3])[:m]
    z, u, d = cleaned(ar, ma, pushes, params, bounds, w)

    expected, none = pushes.copy(), np.zeros((2, m))
    for matrices, past in ((ar, z), (ma, u)):
        for lag, matrix in enumerate(matrices, 1):
            expected += np.vstack([none, past])[2 - lag : -lag] @ matrix.T
    v = (w - expected)[p:]
    h = np.transpose([oracles.squared_scales(v[:, i], *params[:, i])[:-1] for i in range(m)])
    assert_allclose(u[p:], np.nan_to_num(v.clip(-bounds * h**0.5, bounds * h**0.5)), atol=1e-10)
    assert_allclose(d[p:], np.nan_to_num(v) - u[p:], atol=1e-10)
    assert_allclose(z, np.where(np.isnan(w), expected, w - d), atol=1e-10)
    assert d.any()
    assert not d[:p].any()


def test_the_size_of_an_outlier_does_not_reach_later_rows():
    half, params = np.full((1, 1, 1), 0.5), np.array([[1.0], [0], [0], [5]])
    for size in (10.0, 1e6):
        w = np.array([[0], [size], [0], [0]])
        z, u, d = cleaned(half, half, 0 * w, params, np.array([4.0]), w)
        assert_allclose(np.hstack([z, u, d]).T, [[0, 4, 0, 0], [0, 4, -4, 2], [0, size - 4, 0, 0]])


@pytest.mark.parametrize("wrong", range(9))
def test_wrong_shapes_are_reported(wrong):
    shapes = [(1, 2, 2), (1, 2, 2), (5, 2), (4, 2), (2,), (5, 2), (5, 2), (5, 2), (2,)]
    shapes[wrong] = (*shapes[wrong][:-1], 3)
    assert shifts.clean(*map(np.ones, shapes)) == Status.BAD_SHAPE
