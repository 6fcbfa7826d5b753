"""Compare models with reference values from the R package RLDM, kept in tests/reference."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from tests import oracles

close = partial(assert_allclose, rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", oracles.reference("models"), ids=lambda case: case["name"])
def test_every_property_of_a_model_is_rldms(case):
    given, expected, y = case["model"], case["expected"], case["y"]
    chol = np.array(given["sigma_chol"])
    model = varma.Model.from_polynomials(given["a"], given["b"], chol @ chol.T)
    template = oracles.rldm_template(case["template"])
    close(template.extract(model), oracles.rldm_theta(template, case["theta"]))
    for found, side in zip(model.polynomials(), "ab", strict=True):
        close(found, given[side])
    close(model.autocov(5), expected["autocov"])
    close(model.partial_autocorr(5), expected["partial_autocorr"])
    close(model.irf(5), expected["irf"])
    close(model.irf(5, "cholesky"), expected["irf_cholesky"])
    close(model.fevd(6), expected["fevd"])
    spectrum = model.spectrum(2 * np.pi * np.arange(8) / 8)
    close(spectrum.real, expected["spectrum_re"])
    close(spectrum.imag, expected["spectrum_im"])
    for found, name in ((model.poles(), "poles"), (model.zeros(), "zeros")):
        roots = np.array(expected[name]["re"]) + 1j * np.array(expected[name]["im"])
        close(np.sort_complex(found.round(10)), np.sort_complex(roots.round(10)))
    close(model.residuals(y), expected["residuals"])
    close(model.loglik(y), expected["loglik_exact"])
    close(model.loglik(y, "conditional", skip=2), expected["loglik_conditional_skip2"])
    close(model.loglik(y, "concentrated", skip=2), expected["loglik_concentrated_skip2"])
    mean, cov = model.forecast(y, 4, "conditional")
    close(mean, expected["forecast_conditional"])
    close(cov, expected["forecast_cov"])
    wanted = expected["portmanteau"]
    test = varma.portmanteau(model.residuals(y), wanted["lags"], wanted["n_params"])
    close(
        [test.statistic, test.df, test.pvalue],
        [wanted[name] for name in ("statistic", "df", "pvalue")],
    )


@pytest.mark.parametrize(
    "case", oracles.reference("echelon"), ids=lambda case: str(case["kronecker"])
)
def test_echelon_parameters_stand_where_rldm_has_them(case):
    template = varma.Template.echelon(case["kronecker"])
    assert template.n_params == case["n_params"]
    model = template.fill(oracles.rldm_theta(template, np.arange(1.0, template.n_params + 1)))
    for found, side in zip(model.polynomials(), "ab", strict=True):
        found[0] -= np.eye(template.n_series)
        assert_array_equal(found, case[side])
    close(np.linalg.cholesky(model.sigma), case["sigma_chol"])


def test_the_autocovariances_of_an_ar7_are_the_published_ones():
    model = varma.Model([0.2, -0.1, 0.05, -0.05, 0.02, -0.02, 0.01], sigma=0.5)
    assert_allclose(model.autocov(2).ravel(), [0.52248632, 0.09320012, -0.0271827], atol=5e-9)
