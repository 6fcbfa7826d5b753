"""Bands come from the sample of the estimate, and each draw carries the sample behind it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from varma.estimation.likelihood_estimators import Refitter
from varma.structural.identification import SCHEMES
from varma.structural.schemes import Scheme


@pytest.fixture(scope="module")
def var(y):
    return varma.fit_ar(y, p_max=2, ic="max")


def instrument_for(model, y):
    first = model.residuals(y)[:, 0] + np.random.default_rng(0).normal(size=len(y)) / 2
    return pd.Series(first, y.index)


def band(fit, shocks, bands="bootstrap"):
    responses = fit.irf(2, shocks, bands, 0, draws=50)
    return np.array([responses.lower, responses.values, responses.upper])


@pytest.mark.slow
@pytest.mark.parametrize("bands", ["bootstrap", "posterior"])
@pytest.mark.parametrize("rows", [slice(1, None), slice(100, None), slice(-50)])
@pytest.mark.parametrize("is_dated", [True, False])
def test_apply_to_other_rows_leaves_an_instruments_bands(var, model, y, rows, bands, is_dated):
    z = instrument_for(model, y)
    proxy = varma.Instrument(z if is_dated else z.to_numpy(), "output")
    moved = var.apply(y[rows])
    assert_allclose(band(moved, proxy, bands), band(var, proxy, bands), rtol=1e-10)


def test_on_other_series_an_instrument_explains_their_own_residuals(var, model, y):
    other = pd.DataFrame(model.simulate(300, rng=2), y.index, y.columns)
    z, moved = instrument_for(model, other), var.apply(other)
    residuals = moved.residuals[2:]
    expected = residuals.apply(z[2:].cov)
    responses = moved.irf(0, varma.Instrument(z, "output"), "bootstrap", 0, size="unit", draws=200)
    assert_allclose(responses.values[0, :, 0], expected / expected["output"], rtol=1e-8)
    assert 0 < np.ptp([responses.lower[0, 1, 0], responses.upper[0, 1, 0]]) < 0.5


class FromResiduals(Scheme):
    """The Cholesky factor of the residuals' covariance, which ignores the draw's own sigma."""

    def __init__(self, applied, shocks, order):
        super().__init__(applied, shocks, order)
        self.sample = applied.on_sample()

    def impact(self, draw):
        u = np.nan_to_num(draw.sample.residuals)
        weights = draw.sample.weights / draw.sample.weights.sum(axis=-1, keepdims=True)
        return np.linalg.cholesky(np.einsum("...t,...ti,...tj->...ij", weights, u, u))


@pytest.mark.parametrize("bands", ["bootstrap", "posterior"])
def test_a_scheme_that_uses_residuals_gets_their_sampling_error(var, bands, monkeypatch):
    """A standard deviation s from T normal values has the standard error s / sqrt(2 T)."""
    monkeypatch.setitem(SCHEMES, "from residuals", FromResiduals)
    impacts = var.irf(0, "from residuals", bands, 0, draws=500).samples[:, 0, 0, 0]
    assert impacts.std() == pytest.approx((var.model.sigma[0, 0] / (2 * 298)) ** 0.5, rel=0.15)


def test_a_bootstrap_of_non_invertible_parameters_is_refused():
    fit = varma.fit(varma.Model(ma=0.5).simulate(300, rng=0), order=(0, 1))
    given = fit.at({fit.params.filter(like="ma1").index[0]: 2.0})
    with pytest.raises(varma.ModelError, match=r"modulus 0\.5, inside the unit circle"):
        given.irf(2, "cholesky", "bootstrap", 0, draws=20)


def test_a_programming_error_in_a_refit_is_not_reported_as_failed_draws(fit, monkeypatch):
    monkeypatch.setattr(Refitter, "__call__", lambda *_: [][0])
    with pytest.raises(IndexError):
        fit.irf(2, "cholesky", "bootstrap", 0, draws=10)


@pytest.mark.parametrize("bands", ["bootstrap", "posterior"])
def test_samples_is_a_plain_array_and_draws_still_serves_as_a_count(var, bands):
    first = var.irf(2, "cholesky", bands, 0, draws=50)
    assert type(first.samples) is np.ndarray
    assert first.samples.shape == (50, 3, 2, 2)
    assert_array_equal(first.draws[:], first.samples)
    assert_array_equal(var.irf(2, "cholesky", bands, 0, draws=first.draws).samples, first.samples)
    assert len(var.draws(first.draws, rng=0)) == 50


@pytest.mark.parametrize("revision", [1e-9, 0.1])
def test_revised_data_and_other_kinds_of_date_leave_an_instruments_bands(var, model, y, revision):
    proxy = varma.Instrument(instrument_for(model, y), "output")
    revised = y + revision * np.random.default_rng(1).normal(size=y.shape)
    for data in (revised[100:], revised[100:].to_timestamp()):
        assert_allclose(band(var.apply(data), proxy), band(var, proxy), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("resample", ["residual", "wild"])
def test_bootstrap_bands_at_a_dates_volatility_are_around_its_response(resample):
    y = varma.datasets.us_macro()[["infl", "tbilrate"]]
    fit = varma.fit(y[:"2000"], order=(1, 0), noise="t-garch").append(y["2001":])
    for date in (
        fit.volatility["tbilrate"].idxmax(),
        fit.volatility["tbilrate"].idxmin(),
        "2009Q1",
    ):
        options = {"volatility": date, "rng": 0, "draws": 100, "alpha": 0.5}
        ours = fit.irf(0, bands="bootstrap", resample=resample, bias_correct=False, **options)
        lower, value, upper = (np.diagonal(x[0]) for x in (ours.lower, ours.values, ours.upper))
        assert (lower < value).all()
        assert (value < upper).all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["t", "t-garch"])
def test_wild_bands_under_t_shocks_are_around_the_impact(noise):
    changes = varma.datasets.us_macro()[["infl", "tbilrate"]].diff()[1:]
    if noise == "t":  # the real changes would give it barely two degrees of freedom
        changes = np.random.default_rng(0).standard_t(5, (300, 2))
    fit = varma.fit(changes, order=(1, 0), noise=noise)
    ours = fit.irf(0, bands="bootstrap", resample="wild", rng=0, draws=100, alpha=0.5)
    lower, value, upper = (np.diagonal(x[0]) for x in (ours.lower, ours.values, ours.upper))
    assert (lower < value).all()
    assert (value < upper).all()
