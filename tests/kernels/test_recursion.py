import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._kernels.recursion import arma_filter
from varma._kernels.status import Status
from varma._polynomials import filter_rows


@pytest.mark.parametrize("m", [1, 2, 3, 4, 5, 6, 7, 8, 9, 17])
@pytest.mark.parametrize(
    ("p", "q", "rows"), [(0, 0, 3), (3, 2, 2), (1, 0, 40), (0, 3, 40), (2, 2, 530)]
)
def test_the_recursion_matches_a_plain_loop_and_inverts_itself(m, p, q, rows):
    rng = np.random.default_rng(m)
    ar, ma = (rng.normal(size=(k, m, m)) * 0.2 / np.sqrt(m) for k in (p, q))
    x = rng.normal(size=(2, rows, m))
    out = filter_rows(ar, ma, x)
    assert_allclose(out[1], oracles.recursion(ar, ma, x[1]), atol=1e-12)
    assert_allclose(filter_rows(-ma, -ar, out), x, atol=1e-12)


def test_shapes_that_disagree_give_a_status():
    lags, x = np.zeros((1, 2, 2)), np.zeros((1, 5, 3))
    assert arma_filter(lags, lags, x, x, x.copy(), np.zeros((2, 2, 2))) == Status.BAD_SHAPE


@pytest.mark.parametrize(("m", "p", "q"), [(1, 0, 0), (1, 2, 3), (3, 0, 1), (4, 2, 0), (9, 1, 2)])
def test_simulation_is_the_recursion_of_the_generators_normal_numbers(m, p, q):
    model = varma.Template.pq(m, p, q).random(0)
    model = varma.Model(model.ar, model.ma, model.sigma, np.arange(m))
    rng = np.random.default_rng(1)
    rng.standard_normal((2, m * max(p, q, 1)))  # the presample's
    noise = rng.standard_normal((2, 1100, m)) @ np.linalg.cholesky(model.sigma).T
    assert_allclose(
        model.simulate(1100, rng=1, paths=2), model.simulate(1100, rng=1, noise=noise), atol=1e-12
    )
