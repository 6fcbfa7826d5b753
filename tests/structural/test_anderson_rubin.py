"""Bands that hold with a weak instrument, against the formulas of a VAR(1)."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import varma
from benchmarks.identification import BURN, VAR, sample

pytestmark = pytest.mark.filterwarnings("ignore::varma.IdentificationWarning")


def banded(strength, rng, **options):
    shocks = rng.standard_normal((BURN + 200, 2))
    y, z = sample(VAR, shocks), strength * shocks[BURN:, 0] + rng.standard_normal(200)
    fit, options = varma.fit(y, order=(1, 0), method="ols"), {"size": "unit"} | options
    return y, z, fit.irf(1, varma.Instrument(z, "y1"), "anderson-rubin", **options)


def test_the_limits_are_where_the_test_begins_to_reject(rng):
    y, z, found = banded(0.5, rng)
    x, z = np.column_stack([np.ones(199), y[:-1]]), z[1:]
    projector = np.linalg.pinv(x)
    coefs = projector @ y[1:]
    u, z = y[1:] - x @ coefs, z - x @ projector @ z
    gamma = u.T @ z / 199
    of_gamma = (u * z[:, None] - gamma) / 199
    for i in range(2):
        for limit in found.lower.values[1, i, 0], found.upper.values[1, i, 0]:
            weights = coefs[1:, i] - limit * np.eye(2)[0]
            parts = of_gamma @ weights + gamma @ projector[1:] * u[:, i]
            assert_allclose((gamma @ weights) ** 2 / (parts @ parts), scipy.stats.chi2.isf(0.05, 1))


def test_an_irrelevant_instrument_gives_infinite_limits_and_a_hatched_chart():
    found = banded(0, np.random.default_rng(0))[2]
    assert found.lower.values.ravel().tolist() == [1, *[-np.inf] * 3]
    assert found.flip().upper.values.ravel().tolist() == [-1, *[np.inf] * 3]
    assert "unbounded" in found.caption
    assert all(panel.patches[0].get_hatch() for panel in found.plot().ravel())


def test_a_shock_of_one_standard_deviation_is_refused():
    with pytest.raises(varma.ArgumentError, match="size='unit'"):
        banded(1, np.random.default_rng(0), size="sd")
