"""The Bayesian VARMA's estimates, on real data and on data from known models."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from benchmarks import calibration, nowcast
from tests import oracles
from varma import _parallel as parallel

BAYESIAN = {"prior": "minnesota", "noise": "t-garch"}
NOISES = ["normal", "t", "t-garch"]


def correlation(fit):
    sigma = fit.model.sigma
    return sigma[0, 1] / np.sqrt(sigma[0, 0] * sigma[1, 1])


def months(values, names=None):
    return pd.DataFrame(values, pd.period_range("1980-01", periods=len(values), freq="M"), names)


@pytest.mark.parametrize("noise", NOISES)
def test_a_late_start_keeps_the_correlation_of_two_yields(fred_levels, noise):
    y = fred_levels.loc["1960":"2019", ["GS5", "GS10"]]
    changes = y.diff()["2000":].corr().iloc[0, 1]
    late = y.assign(GS10=y["GS10"]["2000":])
    fit = varma.fit(late, transform="diff", prior="minnesota", noise=noise)
    assert changes - 0.03 < correlation(fit) < 0.99


def test_a_late_series_keeps_the_estimate_of_the_rows_that_it_has():
    """In this sample the marginal likelihood of its MA term is irregular near the unit circle."""
    design = calibration.DESIGNS["one series starts halfway"]
    y = calibration.sample(design, list(parallel.generators(0, 75))[26])[1]
    late, cut = (varma.fit(one, transform="diff", **BAYESIAN) for one in (y, y.dropna()))
    own = [f"{block}[{y.columns[-1]},{y.columns[-1]}]" for block in ("ar1", "ma1")]
    assert (abs(late.params - cut.params)[own] < cut.stderr[own]).all()
    assert_allclose(late.stderr[own], cut.stderr[own], rtol=0.3)


def test_payrolls_keep_their_growth_whichever_row_is_the_last(fred_levels):
    y = fred_levels.loc["2000":, ["PAYEMS"]]
    growth = 1200 * np.log(y["PAYEMS"]).diff()
    found = [
        1200 * varma.fit(y[:stop], transform="log-diff", **BAYESIAN).model.mean.item()
        for stop in range(-4, 0)
    ]
    assert growth.mean() < min(found) <= max(found) < growth.quantile(0.75)
    assert np.ptp(found) < 0.1


@pytest.mark.parametrize("rows", [120, 132, 143, 144])
def test_airline_passengers_keep_their_growth_with_seasonal_dummies(shared, rows):
    y = months(np.loadtxt(shared / "data" / "bjsgairl.dat").ravel()[:rows])
    fit = varma.fit(y, transform="log-diff", seasonal=True, prior="minnesota")
    expected = np.log(y).diff(12).mean().item()
    assert fit.forecast(60).mean[-12:].sum().item() == pytest.approx(expected, abs=0.015)


def test_a_plain_drift_overrules_the_prior_of_none_and_a_faint_one_does_not():
    noise = np.random.default_rng(0).normal(size=(400, 2))
    changes = noise - noise.mean(axis=0) + [0.4, 0.04]  # 8 and 0.8 standard errors
    means = varma.fit(changes.cumsum(axis=0), transform="diff", prior="minnesota").model.mean
    assert_allclose(means, [0.4, 0], atol=0.01)


def test_no_drift_leaks_from_other_series_into_inflation(fred_levels):
    codes = dict.fromkeys(["INDPRO", "PAYEMS", "RPI", "DPCERA3M086SBEA", "RETAILx", "MANEMP"], 5)
    codes |= dict.fromkeys(["CPIAUCSL", "PCEPI", "M2SL", "OILPRICEx", "WPSFD49207", "BUSLOANS"], 6)
    codes |= dict.fromkeys(["UNRATE", "FEDFUNDS", "GS10", "CUMFNS"], 2) | {"HOUST": 4, "AWHMAN": 1}
    fit = varma.fit(fred_levels.loc["1960":"2019", list(codes)], transform=codes, **BAYESIAN)
    # In points a year, annualised inflation has changed by about 0.01 over the sample.
    assert abs(12 * 1200 * fit.forecast(600).mean["CPIAUCSL"].iloc[-1]) < 0.03


@pytest.mark.filterwarnings("ignore::varma.ForecastWarning")
@pytest.mark.parametrize("is_refitted", [False, True])
def test_april_2020_is_a_listed_shift_and_is_not_extrapolated(fred_levels, is_refitted):
    y = fred_levels.loc["1960":"2020-04", ["INDPRO", "PAYEMS", "UNRATE"]]
    fit = varma.fit(y[:"2019"], transform=[5, 5, 2], **BAYESIAN).apply(y, refit=is_refitted)
    april, ahead = y.iloc[-1], fit.forecast(12, levels=True).median.iloc[-1]
    assert abs(ahead["UNRATE"] - april["UNRATE"]) < 3
    assert ahead["PAYEMS"] > 0.95 * april["PAYEMS"]
    assert (fit.shifts.loc["2020-04"] / fit.data.loc["2020-04"]).between(0.6, 1).all()
    assert "2020-04" in re.split("[Ss]hifts", str(fit.summary()), maxsplit=1)[1]


def test_no_warning_advises_the_noise_that_the_fit_has(fred_levels, recwarn):
    y = fred_levels.loc["1960":"2020-04", ["INDPRO", "PAYEMS", "UNRATE"]]
    varma.fit(y, transform=[5, 5, 2], **BAYESIAN).forecast(12)
    assert not [one for one in recwarn if "t-garch" in str(one.message)]


@pytest.mark.parametrize("ma", [-0.9, 0.33, 0.9])
def test_any_ma_coefficient_is_recovered_with_its_asymptotic_standard_error(ma):
    y = varma.Model(ma=ma).simulate(3000, rng=0)
    fit, ml = varma.fit(y, prior=varma.Minnesota(lags=1)), varma.fit(y, order=(1, 1))
    found, stderr = fit.params["ma1[y1,y1]"], fit.stderr["ma1[y1,y1]"]
    assert stderr == pytest.approx(np.sqrt((1 - ma**2) / 3000) / abs(ma), rel=0.2)
    assert abs(found - ml.params["ma1[y1,y1]"]) < 0.5 * stderr


def test_each_error_distribution_is_recovered_within_its_standard_errors():
    truth = {"nu": [3.5, 12], "garch_a": [0.3, 0.05], "garch_b": [0.9, 0.98]}
    process = oracles.ShrunkLaw(
        varma.Model(0.4 * np.eye(2), sigma=[[1, 1], [1, 4]]), *map(np.array, truth.values())
    )
    y = process.simulate(5000, np.random.default_rng(0))[0]
    fit = varma.fit(y, prior=varma.Minnesota(lags=1), noise="t-garch")
    for name, values in truth.items():
        found, stderr = (one.filter(regex=f"^{name}") for one in (fit.params, fit.stderr))
        assert (abs(found - values) < 3 * stderr).all()
        assert (stderr < 0.3 * found).all()
    assert correlation(fit) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("transform", "lag"), [("diff", 0), ("level", 1)])
def test_gaps_in_a_random_walk_give_it_no_momentum(noise, transform, lag):
    rng = np.random.default_rng(0)
    y = oracles.with_gaps(rng.standard_t(8, 4000).cumsum(), 0.2, rng)
    prior = varma.Minnesota(lags=2, ma=False)
    fit = varma.fit(y, transform=transform, prior=prior, noise=noise)
    assert_allclose(fit.model.ar.ravel(), [lag, 0], atol=0.05)
    assert fit.model.sigma.item() == pytest.approx(8 / 6, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_intervals_of_a_rate_that_moves_in_steps_allow_for_steps(shared):
    y = (
        varma.read_table(shared / "data" / "bis_policy_rates.xlsx")
        .filter(regex="US|United")
        .dropna()
    )
    inside = []
    for year in range(1994, 2022):
        fit = varma.fit(y[: str(year)], transform="diff", **BAYESIAN)
        lower, upper = fit.forecast(12, levels=True).conf_int().iloc[-1]
        inside += [lower < one < upper for one in y[f"{year + 1}-12" :].iloc[:1, 0]]
    assert upper - lower > 2 * 0.25  # from December 2021: a step either way
    assert np.mean(inside) > 0.75


@pytest.mark.parametrize("options", [{}, {"noise": "t-garch"}, {"order": (1, 1)}])
def test_a_refit_in_other_units_rescales_the_coefficients(y, options):
    fit, units = varma.fit(y, prior="minnesota", **options), np.array([1000, 0.1])
    again = fit.apply(y * units, refit=True)
    assert_allclose(again.model.ar / units[:, None] * units, fit.model.ar, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.ForecastWarning")
def test_twelve_indicators_nowcast_gdp_about_as_well_as_a_factor_model(shared, fred_levels):
    logged = "INDPRO PAYEMS RETAILx DPCERA3M086SBEA W875RX1 CMRMTSPLx CLAIMSx HOUST AMDMNOx BUSINVx"
    codes = dict.fromkeys(logged.split(), 5) | {"UNRATE": 2, "AWHMAN": 2}
    gdp = varma.read_fred(shared / "data" / "fredqd_to_2025Q2.csv", transform=False)["GDPC1"]
    y = varma.join_frequencies(fred_levels[list(codes)], gdp)["1985":"2019"]
    fit = nowcast.FIT(y[:"2004"], prior="minnesota", transform=codes | {"GDPC1": 5})
    growth = 400 * np.log(y["GDPC1"].dropna()).diff()["2005":]
    errors = np.zeros((len(growth), 4))
    for row, known in np.ndindex(errors.shape):
        last = growth.index[row]
        recent = y[last - 17 : last - 3 + known].copy()  # earlier months have faded
        recent.loc[last:, "GDPC1"] = np.nan
        errors[row, known] = growth[last] - 400 * fit.apply(recent).nowcast(1).mean.loc[last].item()
    rmse = np.sqrt((errors**2).mean(axis=0))
    # The RMSEs of statsmodels' DynamicFactorMQ, with two factors of order 2.
    assert (rmse < 1.05 * np.array([1.85, 1.68, 1.58, 1.59])).all()


@pytest.mark.parametrize(
    ("half_life", "words"),
    [(None, "half-life of 30 years"), (20, "half-life of 5 years"), (np.inf, "no half-life")],
)
def test_the_summary_states_the_prior_that_was_used(y, half_life, words):
    prior = varma.Minnesota(own=0.3, cross=0.07, first_lag={"prices": 0.6}, half_life=half_life)
    text = " ".join(str(varma.fit(y, prior=prior).summary()).split())
    for part in (words, "0.3 for later own lags", "0.07 for other series", "0.6 for prices"):
        assert part in text
