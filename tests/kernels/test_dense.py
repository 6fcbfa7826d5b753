import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from varma._kernels import dense, loops


@pytest.mark.parametrize("transposed", [False, True])
def test_products_match_numpy_at_every_tile_shape_and_through_blas(transposed):
    rng = np.random.default_rng(0)
    shapes = [(m, n, k) for m in range(1, 19) for n in (*range(1, 10), 17, 40) for k in {1, 3, m}]
    for m, n, k in [*shapes, (70, 50, 90), (1, 400, 300), (300, 1, 400)]:
        a, b, c = rng.normal(size=(m, k)), rng.normal(size=(k, n)), rng.normal(size=(m, n))
        expected = c + a @ b
        dense.add_product(a.T.copy() if transposed else a, b, c, transposed)
        assert_allclose(c, expected, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 5, 8, 9, 30, 120])
def test_inverse_and_log_determinant_match_numpy(n):
    a = np.random.default_rng(n).normal(size=(n, n))
    a[0, 0] *= n == 1  # needs a pivot
    inverse = a.copy()
    assert dense.invert_in_place(inverse, np.empty(3 * n)) == pytest.approx(np.linalg.slogdet(a)[1])
    assert_allclose(inverse @ a, np.eye(n), atol=1e-10)


@pytest.mark.parametrize("n", [3, 120])
def test_a_singular_matrix_has_no_log_determinant(n):
    assert np.isnan(dense.invert_in_place(np.zeros((n, n)), np.empty(3 * n)))


@pytest.mark.slow
def test_an_unknown_instruction_set_is_refused_with_the_known_ones(monkeypatch):
    monkeypatch.setenv("VARMA_SIMD", "abacus")
    run = subprocess.run([sys.executable, "-c", "import varma"], capture_output=True, text=True)
    assert run.returncode == 1
    assert str(loops.available) in run.stderr
