"""A user's function as the shocks, and a user's fixed impacts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma


@pytest.mark.parametrize("bands", ["bootstrap", "posterior"])
def test_a_function_of_the_model_has_the_bands_of_the_built_in_scheme(fit, bands):
    own = fit.irf(3, lambda model, _: np.linalg.cholesky(model.sigma), bands, 0, draws=30)
    assert_allclose(own.samples, fit.irf(3, "cholesky", bands, 0, draws=30).samples, atol=1e-12)


def test_residuals_keep_their_dates_so_a_function_can_match_an_instrument(y):
    fit = varma.fit(y, order=(1, 0), method="ols")
    z = fit.residuals.iloc[:, 0] + np.random.default_rng(0).normal(size=len(y))

    def rule(model, residuals):
        cross = residuals.apply(lambda u: np.cov(u, z.loc[residuals.index])[0, 1])
        return pd.DataFrame({"own": cross / cross.iloc[0]})[::-1]

    instrument = varma.Instrument(z, y.columns[0])
    expected = fit.irf(3, instrument, "bootstrap", 0, draws=30, size="unit")
    found = fit.irf(3, rule, "bootstrap", 0, draws=30)
    assert_allclose(found.samples, expected.samples)
    assert list(found.labels["shock"]) == ["own"]


def test_the_caption_says_why_given_impacts_have_no_band(fit):
    assert "count as known" in fit.irf(2, np.eye(2), "delta").caption
