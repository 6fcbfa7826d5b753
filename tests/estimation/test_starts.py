"""The MA parts from which the search for a higher maximum starts."""

import numpy as np
import pytest

from varma.estimation.likelihood import starts


@pytest.mark.parametrize(("m", "q"), [(4, 1), (2, 2)])
def test_a_varied_start_moves_a_zero_or_a_pair_to_the_circle_and_keeps_the_rest(m, q):
    def inverse_zeros(ma):
        return np.linalg.eigvals(np.vstack([-np.hstack(ma), np.eye(m * q)[:-m]]))

    turn = np.random.default_rng(0).normal(size=(m, m))
    diagonals = [[0.2, -0.3, 0.5, -0.6]] if q == 1 else [[0.7, -0.9], [0.1, 0.18]]
    parent = np.array([turn @ np.diag(one) @ np.linalg.inv(turn) for one in diagonals])
    old, draws = inverse_zeros(parent), starts.random_starts(0, 12, m, q)
    assert set(draws.pair) == {False, True}
    for child, is_pair in zip(
        starts.with_moved_roots(np.array([parent] * 12), draws), draws.pair, strict=True
    ):
        new = inverse_zeros(child)
        assert np.isclose(abs(new), 0.95, atol=1e-3).sum() == 1 + is_pair
        assert (abs(new[:, None] - old).min(axis=1) < 1e-3).sum() == 3 - is_pair
