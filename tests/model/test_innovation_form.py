"""The minimal state space form, and the Kullback-Leibler divergence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles


def test_the_form_has_as_many_states_as_the_degree_and_the_models_responses(rng):
    indices, units = rng.integers(0, 4, 3), 10.0 ** rng.integers(-4, 5, 3)
    plain = varma.Template.echelon(indices).random(rng).reduced()
    ar, ma = (lags * units[:, None] / units for lags in (plain.ar, plain.ma))
    A, K, C = varma.Model(ar, ma, plain.sigma * np.outer(units, units)).innovation_form()
    assert len(A) == indices.sum()
    responses = [C @ np.linalg.matrix_power(A, j) @ K * units / units[:, None] for j in range(12)]
    assert_allclose(responses, plain.irf(12)[1:], atol=1e-9)


def test_a_common_factor_costs_no_state_and_a_unit_root_keeps_its_own():
    assert_allclose(varma.Model([0.9, -0.2], -0.4).innovation_form()[0], [[0.5]])
    assert_allclose(varma.Model(1, 0.3).innovation_form()[0], [[1]])
    assert [part.shape for part in varma.Model(sigma=np.eye(2)).innovation_form()] == [
        (0, 0),
        (0, 2),
        (2, 0),
    ]


@pytest.mark.slow
def test_the_divergence_is_what_a_further_row_adds_to_that_of_two_dense_normals(rng):
    first, second = (varma.Template.pq(2, *rng.integers(0, 3, 2)).random(rng) for _ in range(2))
    truth = varma.Model(first.ar, first.ma, first.sigma, rng.normal(size=2))
    other = second.reflect(second.zeros()[:1])  # no longer invertible, but the same process

    def total(rows):
        ratio = np.linalg.solve(
            cov := oracles.dense_cov(second, rows), oracles.dense_cov(truth, rows)
        )
        shift = np.tile(truth.mean, rows)
        squares = np.trace(ratio) + shift @ np.linalg.solve(cov, shift)
        return (squares - 2 * rows - np.linalg.slogdet(ratio)[1]) / 2

    assert truth.kl_divergence(other) == pytest.approx(total(161) - total(160), rel=1e-5)
    assert second.kl_divergence(other) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("truth", "other", "expected"),
    [
        (varma.Model(1), varma.Model(0.9), np.inf),
        (varma.Model(), varma.Model(ma=-1), np.inf),
        (varma.Model(), varma.Model(1), 0.5),
        (varma.Model(1, 0.5), varma.Model(1), 0.125),
        (varma.Model(ma=-1), varma.Model(ma=-1), 0),
    ],
)
def test_a_unit_root_makes_the_divergence_infinite_unless_it_is_shared(truth, other, expected):
    assert truth.kl_divergence(other) == pytest.approx(expected, abs=1e-9)
