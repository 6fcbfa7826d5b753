"""The prior on the means, `Minnesota(steady_state=...)`."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma._immutable import inner

pytestmark = pytest.mark.filterwarnings("ignore:The steady state moves the means of related")


def fitted(y, steady_state, settings=None, **options):
    prior = varma.Minnesota(steady_state=steady_state, **settings or {})
    return varma.fit(y, prior=prior, **options)


def far_ahead(fit):
    return fit.forecast(400).mean.iloc[-1]


def reloaded(fit):
    file = io.BytesIO()
    fit.save(file)
    file.seek(0)
    return varma.load(file)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "t-garch"])
@pytest.mark.parametrize("held", [{"prices": -1.0}, {"prices": (-1.0, 0), "output": 0.5}])
def test_forecasts_return_to_a_fixed_mean(y, held, noise):
    fit = fitted(y, held, noise=noise)
    assert_allclose(far_ahead(fit)[list(held)], [-1, 0.5][: len(held)])
    assert_allclose(fit.model.ar, fitted(y, None, noise=noise).model.ar)
    assert "fixed at -1 for prices" in str(fit.summary())


def test_a_single_series_with_a_fixed_mean_has_bands(y):
    for value in np.linspace(-3, -1, 6):
        fit = fitted(y[["prices"]], {"prices": value})
        assert far_ahead(fit).item() == pytest.approx(value)
        assert np.isfinite(fit.irf(2, bands="posterior", rng=0).lower).all()


def test_the_means_are_those_of_generalised_least_squares_with_the_prior_as_one_more_row(y):
    fit = fitted(y, {"prices": (-1.5, 0.1)}, {"lags": 1, "ma": False, "half_life": np.inf})
    ar, values = fit.model.ar[0], y.to_numpy()
    whitener = np.linalg.inv(np.linalg.cholesky(fit.model.sigma))
    targets = np.append((values[1:] - values[:-1] @ ar.T) @ whitener.T, -1.5 / 0.1)
    design = np.vstack([np.tile(whitener @ (np.eye(2) - ar), (len(y) - 1, 1)), [0, 1 / 0.1]])
    expected = np.linalg.lstsq(design, targets, rcond=None)[0]
    assert_allclose(fit.model.mean, expected, atol=2e-3)
    assert abs(expected - fitted(y, None).model.mean).min() > 0.05


def test_a_wide_prior_leaves_the_estimate_and_its_errors(y):
    wide, flat = fitted(y, {"prices": (0, 1e6)}), fitted(y, None)
    assert_allclose(wide.params, flat.params)
    assert_allclose(wide.stderr, flat.stderr)


@pytest.mark.parametrize("sd", [0, 0.01])
def test_a_tight_prior_is_the_posterior_of_its_mean(y, sd):
    fit = fitted(y, {"prices": (0.0, sd)})
    record, cov = inner(fit), np.asarray(fit.cov)
    assert record.estimation.constants()[1][0, 1] == pytest.approx(sd, abs=3e-4)
    assert_allclose(fit.stderr, np.sqrt(cov.diagonal()))
    source = record.estimation.estimator.source(
        record.estimation.estimate, record.dataset, record.y
    )
    errors = source.errors(200, np.random.default_rng(0))
    means = [record.spec.mean_and_intercept(record.params + 1e-4 * one)[0, 1] for one in errors]
    assert np.std(means) / 1e-4 == pytest.approx(sd, abs=2e-3)


def test_a_steady_state_replaces_the_drift_prior_of_its_series_alone(y):
    fit = fitted((y - y.mean()).cumsum(), {"prices": 0.1}, transform="diff")
    assert far_ahead(fit)["prices"] == pytest.approx(0.1)
    assert "1/2 for output." in " ".join(str(fit.summary()).split())


def test_a_steady_state_is_the_annual_mean_with_regressors_at_their_sample_mean(y):
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(5, 1, 299)}, y.index[:299])
    data = y[:299] + x.to_numpy() + np.resize([3, -1, 0, -2], 299)[:, None]
    fit = fitted(data, {"prices": 2.0}, {"lags": 2}, exog=x, seasonal=True)
    forecast = fit.forecast(200, exog=np.full((200, 1), x["x"][2:].mean()))
    assert forecast.mean["prices"][-4:].mean() == pytest.approx(2)


def test_a_persistent_level_is_centred_short_of_a_random_walk():
    fit = fitted(varma.datasets.us_macro()[["unemp", "infl"]][1:], {"unemp": 5})
    assert far_ahead(fit)["unemp"] == pytest.approx(5)
    assert "0.9 for unemp" in " ".join(str(fit.summary()).split())


def test_with_mixed_frequencies_only_high_frequency_series_take_a_steady_state(y):
    mixed = y.assign(output=y["output"].rolling(4).mean().where(y.index.quarter == 4))
    options = {"aggregate": {"output": "mean"}}
    assert far_ahead(fitted(mixed, {"prices": -1}, **options))["prices"] == pytest.approx(-1)
    with pytest.raises(varma.ArgumentError, match="'output' is an aggregate"):
        fitted(mixed, {"output": 1}, **options)


@pytest.mark.slow
def test_a_steady_state_survives_saving_pickling_and_refitting(y):
    fit = fitted(y[:280], {"prices": -1, "output": (0.5, 0.2)})
    fresh = fitted(y, {"prices": -1, "output": (0.5, 0.2)})
    for copy in (fit, reloaded(fit), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        assert_allclose(copy.append(y[280:], refit=True).params, fresh.params)
        assert_allclose(copy.apply(y[["prices", "output"]], refit=True).params, fresh.params)


@pytest.mark.slow
def test_a_backtest_uses_the_steady_state(y):
    test = varma.backtest(
        y, lambda past: fitted(past, {"prices": -1}), start=240, steps=60, refit_every=60
    )
    rows = test.to_frame().query("model == 'varma' and series == 'prices' and horizon > 55")
    assert_allclose(rows["mean"], -1, atol=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"price": 1}, "Did you mean 'prices'"),
        ({"prices": (1, -1)}, "The sd of the steady state of 'prices' must be finite and lie in"),
        ({"prices": np.nan}, "must be finite"),
        ({"prices": (1, np.nan)}, "must be finite"),
        ({"prices": (1, 2, 3)}, r"a value or \(value, sd\)"),
        ({"prices": "2%"}, "must be a number"),
        ({"prices": 1, 1: 2}, "twice"),
        (0.02, "must be a dict"),
    ],
)
def test_bad_input_is_named(y, given, message):
    with pytest.raises(varma.VarmaError, match=message):
        fitted(y, given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "n"}, "every mean is zero"),
        ({"trend": "ct"}, "move with time"),
        ({"settings": {"first_lag": 1}}, "without a mean"),
        ({"order": (1, 0)}, "joint posterior mode"),
        ({"order": (2, 0), "rank": 1}, "joint posterior mode"),
        ({"method": "exact"}, "joint posterior mode"),
    ],
)
def test_a_model_that_cannot_take_a_steady_state_says_why(y, options, message):
    with pytest.raises(varma.ArgumentError, match=message):
        fitted(y, {"prices": -1}, **options)


def test_the_remedy_for_a_joint_mode_works(y):
    fit = fitted(y, None, order=(1, 0), fixed={"mean[prices]": -1})
    assert far_ahead(fit)["prices"] == pytest.approx(-1)


def test_an_explosive_estimate_is_refused(y):
    with pytest.raises(varma.DataError, match="return to no steady_state"):
        fitted(y.assign(output=y["output"] + 1.03 ** np.arange(300)), {"prices": -1})


def test_a_value_in_other_units_gets_a_warning(y):
    with pytest.warns(varma.VarmaWarning, match="Check the units"):
        fitted(y / 1200, {"prices": 2})


def test_five_year_forecasts_rest_on_two_per_cent_inflation(shared):
    levels = varma.read_fred(shared / "data" / "fredmd_2026-02.csv", transform=False).loc["1960":]
    codes = {"INDPRO": 5, "PAYEMS": 5, "PCEPI": 5, "FEDFUNDS": 2}
    held, free = (
        fitted(levels[list(codes)], given, transform=codes, noise="t-garch").forecast(120).mean
        for given in ({"PCEPI": 2 / 1200}, None)
    )
    assert 1200 * held["PCEPI"].iloc[59] == pytest.approx(2, abs=0.15)
    assert 1200 * held["PCEPI"].iloc[-1] == pytest.approx(2, abs=0.02)
    assert 1200 * free["PCEPI"].iloc[59] > 2.7
