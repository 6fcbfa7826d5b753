import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from varma import _polynomials as polynomials
from varma._kernels import dynamics
from varma._kernels.status import Status


@pytest.mark.parametrize(
    ("m", "p", "q", "k"), [(1, 3, 0, 1), (3, 0, 2, 5), (6, 4, 9, 1), (9, 2, 1, 9)]
)
def test_responses_follow_the_recursion_for_any_strides(rng, m, p, q, k):
    ar, ma = (rng.normal(size=(m, 4, m, lags)).transpose(1, 3, 2, 0) / m for lags in (p, q))
    impact, expected = rng.normal(size=(4, m, k)), []
    for step in range(8):
        own = impact if step == 0 else ma[:, step - 1] @ impact if step <= q else 0 * impact
        expected.append(own + sum(ar[:, i] @ expected[-1 - i] for i in range(min(step, p))))
    assert_allclose(
        polynomials.impulse_responses(ar, ma, 7, impact), np.stack(expected, 1), atol=1e-10
    )


def test_squaring_agrees_with_eigenvalues_near_clustered_roots_in_any_units(rng):
    changes = rng.normal(size=(60, 5, 5, 5)) / 12
    changes[:, 0] += 0.3 * np.eye(5)
    lags = np.diff(np.pad(changes, ((0, 0), (1, 1), (0, 0), (0, 0))), axis=1)
    lags[:, 0] += np.eye(5) * 0.998 + rng.normal(size=(60, 5, 5)) / 1000
    radii, units = polynomials.radii(lags), 10.0 ** rng.integers(-5, 5, size=5)
    is_clear = abs(radii - 1) > 2e-5
    assert 0 < (radii < 1).sum() < 60
    assert_array_equal(
        polynomials.are_stable(lags * units[:, None] / units)[is_clear], radii[is_clear] < 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 8])
@pytest.mark.parametrize("rank", [0, 2])
def test_imposed_unit_roots_do_not_count(rng, p, rank):
    changes = rng.normal(size=(80, p - 1, 3, 3)) / 5
    lags = np.diff(np.pad(changes, ((0, 0), (1, 1), (0, 0), (0, 0))), axis=1)
    beta = rng.normal(size=(80, rank, 3))
    lags[:, 0] += np.eye(3) - (beta + rng.normal(size=beta.shape) / 2).swapaxes(1, 2) @ beta / 5
    expected = [polynomials.radius(one, 3 - rank) < 1 for one in lags]
    assert_array_equal(polynomials.are_stable(lags, 3 - rank), expected)


def test_wrong_shapes_are_refused():
    lags, out = np.zeros((2, 1, 3, 3)), np.empty((2, 4, 3, 1))
    assert dynamics.respond(lags, lags, np.zeros((2, 3, 2)), out, np.empty(19)) == Status.BAD_SHAPE
    assert dynamics.respond(lags, lags, np.zeros((2, 3, 1)), out, np.empty(9)) == Status.BAD_SHAPE
    assert dynamics.are_stable(lags, np.empty(2, dtype=bool), np.empty(5)) == Status.BAD_SHAPE
