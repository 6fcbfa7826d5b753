import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from varma._kernels import factor
from varma._kernels.status import Status


def companion(lags):
    k, m, _ = lags.shape
    return np.vstack([np.hstack(lags), np.eye((k - 1) * m, k * m)])


def test_inverse_roots_are_the_companion_matrixs_eigenvalues(rng):
    k, m = rng.integers(1, 5, 2)
    lags, s = rng.normal(size=(k, m, m)), k * m
    out = np.empty((2, s))
    assert factor.inverse_roots(lags, out, np.empty(s * (s + 4))) == Status.OK
    expected = np.linalg.eigvals(companion(lags))
    assert_allclose(np.sort_complex(out[0] + 1j * out[1]), np.sort_complex(expected), atol=1e-10)


def test_radii_are_their_largest_moduli(rng):
    k, m = rng.integers(1, 5, 2)
    lags, s, out = rng.normal(size=(3, k, m, m)), k * m, np.empty(3)
    assert factor.radii(lags, out, np.empty(s * (s + 6))) == Status.OK
    assert_allclose(out, [abs(np.linalg.eigvals(companion(one))).max() for one in lags], rtol=1e-10)


@pytest.mark.parametrize("ratio", [0.3, 0.98, 1 - 1e-6, 1 + 1e-6, 1.02, 3])
def test_a_floor_replaces_the_radii_below_it_and_no_others(rng, ratio):
    k, m = rng.integers(1, 5, 2)
    units = 10 ** rng.uniform(-2, 2, m)
    lags, s, out = rng.normal(size=(k, m, m)) * units / units[:, None], k * m, np.empty(1)
    radius = abs(np.linalg.eigvals(companion(lags))).max()
    assert factor.radii(lags[None], out, np.empty(2 * s * (s + 3)), radius / ratio) == Status.OK
    assert_allclose(out, max(radius, radius / ratio), rtol=1e-9)
    assert factor.radii(lags[None], out, np.empty(s * (s + 6)), 1) == Status.BAD_SHAPE


def test_no_lags_have_the_radius_zero():
    out = np.ones(2)
    assert factor.radii(np.empty((2, 0, 3, 3)), out, np.empty(0)) == Status.OK
    assert_array_equal(out, 0)
    assert factor.inverse_roots(np.empty((0, 3, 3)), np.empty((2, 0)), np.empty(0)) == Status.OK


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_lags_that_are_not_finite_have_no_roots_and_an_infinite_radius(value):
    lags, out = np.array([[[[0.5, value], [0, 0.5]]], [[[0.5, 0], [0, 0.25]]]]), np.empty(2)
    assert factor.inverse_roots(lags[0], np.empty((2, 2)), np.empty(12)) == Status.NOT_FINITE
    assert factor.radii(lags, out, np.empty(16)) == Status.OK
    assert_array_equal(out, [np.inf, 0.5])


def test_the_positive_inverse_of_a_positive_matrix_is_its_inverse(rng):
    n = rng.integers(1, 40)
    root, out = rng.normal(size=(n, 2 * n)), np.empty((n, n))
    assert factor.positive_inverse(root @ root.T, out) == Status.OK
    assert_allclose(out @ root @ root.T, np.eye(n), atol=1e-10)
    assert_array_equal(out, out.T)


@pytest.mark.parametrize(("link", "ridge"), [(1, 1e-8), (1 + 1e-6, 1e-4), (1.5, 1)])
def test_the_positive_inverse_adds_the_least_ridge_that_will_do(link, ridge):
    a, out = np.array([[4, 2 * link], [2 * link, 1.0]]), np.empty((2, 2))
    assert factor.positive_inverse(a, out) == Status.OK
    assert_allclose(out, np.linalg.inv(a + ridge * np.diag([4, 1])), rtol=1e-6)


@pytest.mark.parametrize("a", [[[1, 3], [3, 1]], [[0, 0], [0, 0]]])
def test_the_positive_inverse_of_a_hopeless_matrix_is_the_identity(a):
    out = np.empty((2, 2))
    assert factor.positive_inverse(np.array(a, dtype=float), out) == Status.OK
    assert_array_equal(out, np.eye(2))


def test_wrong_shapes_and_short_workspaces_are_reported():
    lags = np.ones((1, 2, 2))
    assert factor.inverse_roots(lags, np.empty((2, 2)), np.empty(11)) == Status.BAD_SHAPE
    assert factor.inverse_roots(lags, np.empty((2, 3)), np.empty(99)) == Status.BAD_SHAPE
    assert factor.radii(lags[None], np.empty(1), np.empty(15)) == Status.BAD_SHAPE
    assert factor.radii(lags[None], np.empty(2), np.empty(99)) == Status.BAD_SHAPE
    assert factor.positive_inverse(np.eye(2), np.empty((3, 3))) == Status.BAD_SHAPE


def test_subset_residuals_are_those_of_least_squares(rng):
    x, used = rng.normal(size=(30, 6)), rng.random((8, 4)) < 0.5
    targets, out = rng.integers(4, 6, 8).astype(np.intp), np.empty((8, 6))
    assert not factor.subset_residuals(x.T @ x, used, targets, out, np.empty(42))
    for mask, target, weights in zip(used, targets, out, strict=True):
        design = x[:, :4][:, mask]
        fitted = design @ np.linalg.lstsq(design, x[:, target], rcond=None)[0]
        assert_allclose(x @ weights, x[:, target] - fitted, atol=1e-10)
    assert factor.subset_residuals(x.T @ x, used, targets + 2, out, np.empty(42))
