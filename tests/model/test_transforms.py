import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from varma import transforms


@pytest.mark.parametrize(
    ("transform", "shape", "holds"),
    [
        (transforms.positive, (3,), lambda v: (v > 0).all()),
        (transforms.interval(-1, 3), (), lambda v: -1 < v < 3),
        (transforms.interval(-np.inf, 2), (), lambda v: v < 2),
        (transforms.covariance, (6,), lambda v: np.linalg.eigvalsh(v)[0] > 0),
        (transforms.stationary, (), lambda v: abs(v) < 1),
        (transforms.stationary, (5,), lambda v: varma.Model(v).is_stationary),
        (transforms.stationary, (3, 3), lambda v: varma.Model(v).is_stationary),
        (transforms.stationary, (3, 2, 2), lambda v: varma.Model(v).is_stationary),
        (transforms.invertible, (2, 3, 3), lambda v: varma.Model(ma=v).is_invertible),
    ],
)
def test_constrain_maps_into_the_set_and_unconstrain_inverts_it(transform, shape, holds):
    for free in np.random.default_rng(0).normal(size=(40, *shape)) * 1.5:
        value = transform.constrain(free)
        assert holds(value)
        assert_allclose(transform.unconstrain(value), free, atol=1e-6)


def test_every_stationary_autoregression_is_reached(rng):
    ar = varma.Template.pq(rng.integers(1, 4), rng.integers(1, 4), 0).random(rng).ar
    assert_allclose(
        transforms.stationary.constrain(transforms.stationary.unconstrain(ar)), ar, atol=1e-9
    )


def test_for_one_series_the_free_numbers_give_the_partial_autocorrelations():
    free = np.array([0.5, -2.0, 1.0])
    partial = varma.Model(transforms.stationary.constrain(free)).partial_autocorr(3)[1:, 0, 0]
    assert_allclose(partial, free / np.sqrt(1 + free**2))


@pytest.mark.parametrize(
    ("transform", "value"),
    [
        (transforms.positive, 0),
        (transforms.stationary, [0.5, 0.6]),
        (transforms.covariance, np.ones((2, 2))),
    ],
)
def test_a_value_outside_the_set_is_refused(transform, value):
    with pytest.raises(varma.ModelError):
        transform.unconstrain(value)
