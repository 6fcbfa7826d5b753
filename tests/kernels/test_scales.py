import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from tests import oracles
from varma._kernels import scales
from varma._kernels.status import Status


def random_params(rng, count):
    """The rows v, a, b and nu."""
    return rng.uniform([0.3, 0, 0.5, 2.5], [3, 0.4, 0.99, 50], (count, 4)).T.copy()


def dense_loglik(u, v, a, b, nu):
    h = oracles.squared_scales(u, v, a, b, nu)[:-1]
    return np.nansum(scipy.stats.t.logpdf(u, nu, scale=np.sqrt(h)))


def test_scales_follow_the_recursion_through_gaps(rng):
    rows, m = rng.integers(0, 60), rng.integers(1, 5)
    u, params = oracles.with_gaps(rng.standard_t(3, (rows, m)), 0.2, rng), random_params(rng, m)
    out = np.full((rows + 1, m), np.nan)
    assert scales.scales(u, params, out) == Status.OK
    for i in range(m):
        assert_allclose(out[:, i], oracles.squared_scales(u[:, i], *params[:, i]), rtol=1e-12)


def test_an_outlier_of_any_size_moves_a_scale_only_so_far():
    (v, a, b, nu), out = (2, 0.1, 0.9, 5), np.empty((2, 1))
    assert scales.scales(np.array([[1e12]]), np.array([[v], [a], [b], [nu]]), out) == Status.OK
    assert out[1, 0] == pytest.approx(v * (1 + a * nu), rel=1e-12)


@pytest.mark.parametrize("trials", [1, 16, 17, 35])
@pytest.mark.parametrize("rows", [1, 16, 17, 18, 90])
def test_logliks_are_scipys_t_densities_for_any_number_of_rows_and_trials(rows, trials):
    rng = np.random.default_rng(rows)
    u, params = oracles.with_gaps(rng.standard_t(3, rows), 0.2, rng), random_params(rng, trials)
    out = np.full(trials + 1, np.nan)
    assert scales.logliks(u, params, out[:-1]) == Status.OK
    assert_allclose(out[:-1], [dense_loglik(u, *one) for one in params.T], atol=1e-10)
    assert np.isnan(out[-1])


def test_logliks_survive_a_long_run_of_huge_errors():
    u, params, out = np.full(200, 1e6), np.array([[1], [0.3], [0.95], [20]]), np.empty(1)
    assert scales.logliks(u, params, out) == Status.OK
    assert out[0] == pytest.approx(dense_loglik(u, *params[:, 0]), rel=1e-12)


def test_wrong_shapes_are_reported():
    u = np.ones((5, 2))
    for params, out in (((3, 2), (6, 2)), ((4, 1), (6, 2)), ((4, 2), (5, 2)), ((4, 2), (6, 1))):
        assert scales.scales(u, np.ones(params), np.empty(out)) == Status.BAD_SHAPE
    for trials in ((3, 2), (4, 3)):
        assert scales.logliks(np.ones(5), np.ones(trials), np.empty(2)) == Status.BAD_SHAPE
