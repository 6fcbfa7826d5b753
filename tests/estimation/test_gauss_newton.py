"""The residuals' Jacobian, against finite differences and a dense regression."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from varma._immutable import inner
from varma.estimation import gauss_newton
from varma.estimation.least_squares import equation_regressors


@pytest.mark.parametrize("batch", [300, 2**18], ids=["in batches", "at once"])
def test_the_matrix_and_the_step_are_those_of_the_differenced_residuals(rng, batch, monkeypatch):
    monkeypatch.setattr(gauss_newton, "_BATCH_NUMBERS", batch)
    template = varma.Template.echelon((2, 1))
    model, form = template.random(rng), inner(template)
    theta, w, valid = template.extract(model), model.simulate(60, rng=rng), rng.random(60) > 0.2
    blocks, n = form.blocks(theta), form.params_in().sum()
    u = blocks.reduced().residuals(w)

    def white(step):
        moved = form.reduced(theta + np.pad(step[:n], (0, form.size - n))).residuals(w - step[n:])
        return np.linalg.solve(blocks.chol, moved[valid].T).ravel()

    dense = np.column_stack([(white(-h) - white(h)) / 2e-6 for h in 1e-6 * np.eye(n + 2)])
    effects = gauss_newton.joined(
        (equation_regressors(w, u, form.p, form.q), gauss_newton.lag_tangent(form)),
        gauss_newton.mean_effects(blocks, np.ones((60, 1)), np.eye(2)[..., None]),
    )
    jacobian = gauss_newton.ResidualJacobian(blocks, *effects, valid)
    assert_allclose(jacobian.matrix(), dense.T @ dense, rtol=1e-6, atol=1e-5)
    expected = np.linalg.lstsq(dense, white(np.zeros(n + 2)), rcond=None)[0]
    assert_allclose(jacobian.step(u), expected, rtol=1e-4, atol=1e-5)


def test_the_step_keeps_the_digits_that_normal_equations_lose(rng):
    x = rng.normal(size=(80, 1)) + 1e-7 * rng.normal(size=(80, 3))
    blocks = inner(varma.Template.pq(1, 0, 0)).blocks(np.ones(1))
    jacobian = gauss_newton.ResidualJacobian(blocks, x, np.eye(3)[..., None], np.ones(80, bool))
    u = rng.normal(size=(80, 1))
    assert_allclose(jacobian.step(u), np.linalg.lstsq(x, u[:, 0], rcond=None)[0], rtol=1e-4)
