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


def dense_loglik(u, v, a, b, nu, rounding=0):
    h = oracles.squared_scales(u, v, a, b, nu)[:-1]
    return np.nansum(scipy.stats.t.logpdf(np.sqrt(u**2 + rounding), nu, scale=np.sqrt(h)))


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
    out, rounding = np.full(trials + 1, np.nan), rng.choice([0, 0.1], rows)
    assert scales.logliks(u, rounding, params, out[:-1]) == Status.OK
    assert_allclose(out[:-1], [dense_loglik(u, *one, rounding) for one in params.T], atol=1e-10)
    assert np.isnan(out[-1])


def test_logliks_survive_a_long_run_of_huge_errors():
    u, params, out = np.full(200, 1e6), np.array([[1], [0.3], [0.95], [20]]), np.empty(1)
    assert scales.logliks(u, 0 * u, params, out) == Status.OK
    assert out[0] == pytest.approx(dense_loglik(u, *params[:, 0]), rel=1e-12)


def test_advance_scales_each_row_of_shocks_and_follows_the_recursion(rng):
    m, paths = rng.integers(1, 4), rng.integers(1, 5)
    params, ratios = random_params(rng, m), np.ones((paths, m))
    shocks = rng.standard_t(3, (12, paths, m))
    errors = shocks.copy()
    for row in errors:
        assert scales.advance(row, np.zeros((m, 0)), params, ratios) == Status.OK
    for path, i in np.ndindex(paths, m):
        expected = oracles.squared_scales(errors[:, path, i], *params[:, i]) / params[0, i]
        assert_allclose(errors[:, path, i], shocks[:, path, i] * np.sqrt(expected[:-1]), rtol=1e-12)
        assert ratios[path, i] == pytest.approx(expected[-1], rel=1e-12)


def test_advance_turns_normal_scores_into_each_series_quantiles_even_beyond_its_table():
    law, nodes = scipy.stats.t([3, 30]), np.arange(scales.NODES) * scales.NODE_SPACING
    table = law.isf(scipy.stats.norm.sf(nodes[:, None])).T.copy()
    scores = np.tile(np.append(np.linspace(-5, 5, 334), [nodes[-1], 50])[:, None], 2)
    z, params = scores.copy(), random_params(np.random.default_rng(0), 2)
    assert scales.advance(z, table, params, np.ones(z.shape)) == Status.OK
    assert_allclose(z[:-2], law.ppf(scipy.stats.norm.cdf(scores[:-2])), rtol=1e-3)
    assert_allclose(z[-2], table[:, -1])
    assert (z[-1] > z[-2]).all()


def test_wrong_shapes_are_reported():
    u = np.ones((5, 2))
    for params, out in (((3, 2), (6, 2)), ((4, 1), (6, 2)), ((4, 2), (5, 2)), ((4, 2), (6, 1))):
        assert scales.scales(u, np.ones(params), np.empty(out)) == Status.BAD_SHAPE
    for rows, trials in ((5, (3, 2)), (5, (4, 3)), (4, (4, 2))):
        status = scales.logliks(np.ones(5), np.ones(rows), np.ones(trials), np.empty(2))
        assert status == Status.BAD_SHAPE
    right = [(5, 2), (2, 9), (4, 2), (5, 2)]
    for i, shape in ((0, (5, 3)), (1, (3, 9)), (1, (2, 1)), (2, (3, 2)), (3, (4, 2))):
        assert (
            scales.advance(*map(np.ones, [*right[:i], shape, *right[i + 1 :]])) == Status.BAD_SHAPE
        )
