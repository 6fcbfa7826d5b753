import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import varma


@pytest.mark.parametrize("n", [1, 2, 7, 20, 60])
@pytest.mark.parametrize("radius", [0.0, 0.9, 0.9999])
def test_the_solution_is_scipys_and_has_a_tiny_residual(n, radius):
    a, q = np.random.default_rng(n).normal(size=(2, n, n))
    a *= radius / abs(np.linalg.eigvals(a)).max()
    x = varma.solve_lyapunov(a, q)
    assert_allclose(x, scipy.linalg.solve_discrete_lyapunov(a, q), atol=1e-8 * abs(x).max())
    assert abs(a @ x @ a.T + q - x).max() < 1e-14 * abs(x).max()


def test_a_large_equation_has_a_tiny_residual():
    n = 100
    a, root = np.random.default_rng(n).normal(size=(2, n, n))
    a *= 0.999 / abs(np.linalg.eigvals(a)).max()
    q = root + root.T
    x = varma.solve_lyapunov(a, q)
    assert np.linalg.norm(a @ x @ a.T + q - x) < 3e-15 * np.linalg.norm(x)


def test_a_tiny_entry_that_links_very_different_scales_counts():
    x = varma.solve_lyapunov([[0, 1e-12], [0, 0]], np.diag([1e-12, 1e12]))
    assert x[0, 0] == pytest.approx(2e-12, abs=0)


@pytest.mark.parametrize("a", [[[1.0]], [[1.5]], [[0, 1], [-1, 0]], [[2, 1], [-1, 0]]])
def test_an_unstable_matrix_is_refused(a):
    with pytest.raises(varma.NotStationaryError, match="modulus"):
        varma.solve_lyapunov(a, np.eye(len(a)))


@pytest.mark.parametrize(
    ("a", "q"), [([[np.nan]], [[1]]), ([[0.5]], [[np.inf]]), (np.eye(2) / 2, np.eye(3)), ([], [])]
)
def test_bad_matrices_are_refused(a, q):
    with pytest.raises(varma.ModelError):
        varma.solve_lyapunov(a, q)
