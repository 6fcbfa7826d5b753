"""Decompositions, counterfactuals and shocks of a stated size, against plain NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma

DATES = pd.period_range("2000-01", periods=240, freq="M")
NAMES = ["output", "prices", "rate"]
TRANSFORM = {"output": "log-diff", "prices": "log-diff", "rate": "level"}
AR = np.array([[0.5, 0.0, -0.1], [0.2, 0.6, 0.0], [0.1, 0.2, 0.8]])
IMPACT = np.array([[0.8, -0.6, -0.3], [0.3, 0.4, -0.2], [0.2, 0.1, 0.5]])
SIGNS = varma.Signs(
    {"demand": {"output": 1, "prices": 1, "rate": 1}, "supply": {"output": -1, "prices": 1}}
)
X = pd.DataFrame(np.random.default_rng(1).normal(1, 1, (240, 2)), DATES, ["oil", "tax"])


def levels_of(w):
    y = pd.DataFrame(w, DATES, NAMES)
    return y.assign(**{name: 100 * np.exp(y[name].cumsum() / 100) for name in NAMES[:2]})


def in_logs(y):
    return y.assign(**{name: np.log(y[name]) for name in NAMES[:2]})


def convolved(responses, shocks):
    """Each shock's effects [date, variable, shock], as sums over its past values."""
    parts = [np.einsum("sij,sj->ij", responses[t::-1], shocks[: t + 1]) for t in range(len(shocks))]
    return np.array(parts)


@pytest.fixture(scope="module")
def data():
    return levels_of(varma.Model(AR, 0.3 * np.eye(3), IMPACT @ IMPACT.T).simulate(240, rng=0))


@pytest.fixture(scope="module")
def gapped(data):
    y = data.copy()
    y.loc["2018-10", "prices"] = y.loc["2017-03", "rate"] = y.loc["2019-12", "output"] = np.nan
    return y


@pytest.fixture(scope="module")
def var(data):
    return varma.fit(data, order=(2, 0), method="ols", transform=TRANSFORM)


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"order": (2, 0)}, {"order": (1, 1), "method": "penalised"}, {"prior": "minnesota"}],
    ids=str,
)
def test_parts_are_responses_times_shocks_and_every_draw_adds_up(data, gapped, has_gaps, options):
    y = gapped if has_gaps else data
    fit = varma.fit(y, transform=TRANSFORM, **options)
    history = fit.historical_decomposition(
        rng=0, start="2017-01", levels=True, bands="posterior", draws=10
    )
    shocks = fit.structural_shocks().to_frame()["2017":].to_numpy()
    assert_allclose(
        history[..., :3], convolved(fit.irf(35, levels=True).values, shocks), atol=1e-10
    )
    logs = in_logs(y)["2017":].to_numpy()
    is_seen = ~np.isnan(logs)
    for parts in (history.values, *history.samples):
        assert_allclose(parts.sum(axis=2)[is_seen], logs[is_seen], atol=1e-10)
    assert_allclose(history.values.sum(axis=2), in_logs(fit.impute(levels=True).median)["2017":])
    assert history.samples.shape == (10, 36, 3, 4)


def test_shocks_beside_gaps_are_the_expectations_of_the_dense_normal_distribution():
    model = varma.Model([AR, -0.2 * np.eye(3)], sigma=IMPACT @ IMPACT.T)
    y = model.simulate(100, rng=0)
    y[[20, 21, 33], [0, 0, 2]] = np.nan
    fit = varma.fit(y, order=(2, 0), trend="n")
    responses = fit.irf(399).values
    loadings = np.zeros((100, 3, 400, 3))  # on 300 shocks before the sample, and those in it
    for t in range(100):
        loadings[t, :, : 301 + t] = responses[300 + t :: -1].transpose(1, 0, 2)
    is_seen = ~np.isnan(y.ravel())
    expected = np.linalg.lstsq(loadings.reshape(300, -1)[is_seen], y.ravel()[is_seen], rcond=None)
    assert_allclose(fit.structural_shocks(), expected[0].reshape(-1, 3)[300:], atol=1e-8)


@pytest.mark.parametrize("start", [None, "2017-01", "2019-01"])
@pytest.mark.parametrize("options", [{"order": (2, 0)}, {"prior": "minnesota"}], ids=str)
def test_draws_beside_a_few_gaps_are_those_of_the_kalman_smoother(
    gapped, monkeypatch, start, options
):
    fit = varma.fit(gapped, transform=TRANSFORM, **options)
    settings = {"rng": 0, "start": start, "levels": True, "bands": "posterior", "draws": 5}
    found = fit.historical_decomposition(**settings).samples
    monkeypatch.setattr("varma.structural.contributions._FEW_GAPS", 0)
    assert_allclose(found, fit.historical_decomposition(**settings).samples, atol=1e-9)


def test_the_baseline_is_the_forecast_from_before_the_start(var):
    history = var.historical_decomposition(start="2017-01", levels=True)
    forecast = var.predict("2017-01", dynamic=True, levels=True).median
    assert_allclose(history.sel(component="baseline"), in_logs(forecast))


def test_each_draw_of_a_rotation_is_its_own_convolution_and_keeps_its_weight(var):
    shocks = varma.Restrictions(["money"]).zero("money", "output").sign("money", "rate", +1)
    options = {"bands": "rotations", "draws": 30, "levels": True, "alpha": 0.5}
    history = var.historical_decomposition(shocks, 0, start="2018-01", **options)
    responses = var.irf(23, shocks, rng=0, levels=True)
    assert_allclose(history, var.historical_decomposition(shocks, 0, start="2018-01", levels=True))
    errors = var.residuals["2018":].to_numpy() @ np.linalg.inv(var.model.sigma)
    for parts, paths in zip(history.samples, responses.samples[:30], strict=True):
        assert_allclose(parts[..., :1], convolved(paths, errors @ paths[0]), atol=1e-10)
    assert_allclose(history.weights, responses.weights[:30] / responses.weights[:30].sum())
    assert np.ptp(history.weights) > 0
    rates = history.growth(12)
    is_below = rates.samples[:, -1, 1, 0] < rates.upper[-1, 1, 0]
    assert rates.weights @ is_below == pytest.approx(0.75, abs=rates.weights.max())


@pytest.mark.parametrize("start", [None, "2000-01", "2000-06", "2017-01", "2019-06"])
def test_growth_is_the_change_of_the_parts_in_every_draw(var, data, start):
    history = var.historical_decomposition(
        SIGNS, 0, start=start, levels=True, bands="rotations", draws=39, alpha=(0.5, 0.1)
    )
    rates, factors = history.growth(12), np.array([100, 100, 1])
    expected = (factors * in_logs(data).diff(12)).dropna()[start:]
    assert rates.labels["date"].equals(expected.index)
    assert_allclose(rates.samples.sum(axis=3) - expected.to_numpy(), 0, atol=1e-9)
    supply = history.sel(component="supply")
    changes = factors * (supply - supply.shift(12, fill_value=0))
    assert_allclose(rates.sel(component="supply"), changes.loc[expected.index], atol=1e-12)
    ordered, table = np.sort(rates.samples, axis=0), rates.to_frame()
    for column, rank in {"lower": 1, "lower_50": 9, "median": 19, "upper": 37}.items():
        assert_allclose(table[column], ordered[rank].ravel(), atol=1e-9)


def test_growth_leaves_the_other_series_in_levels(var):
    history = var.historical_decomposition(start="2017-01", levels=True)
    mixed = history.growth(12, series="prices")
    assert_allclose(mixed.sel(variable="rate"), history.sel(variable="rate"))
    assert_allclose(mixed.sel(variable="prices"), history.growth(12).sel(variable="prices"))
    later = mixed.growth(1, series="rate").sel(variable="rate")
    assert_allclose(later, history.growth(1).sel(variable="rate"))
    assert_allclose(pickle.loads(pickle.dumps(mixed)), mixed)


def test_a_counterfactual_is_the_models_recursion_without_that_shock(var, data):
    history = var.historical_decomposition(
        rng=0, start="2017-01", levels=True, bands="posterior", draws=39, alpha=0.1
    )
    w, impact, model = var.data.to_numpy().copy(), var.irf(0)[0], var.model
    shocks = np.asarray(var.structural_shocks()) * [1, 1, 0]
    for t in range(len(w) - 36, len(w)):
        lags = sum(model.ar[i] @ (w[t - 1 - i] - model.mean) for i in range(2))
        w[t] = model.mean + lags + impact @ shocks[t]
    path = history.counterfactual(without="rate")
    assert_allclose(path["rate"], w[-36:, 2])
    assert_allclose(path["prices"], data.loc["2016-12", "prices"] * np.exp(w[-36:, 1].cumsum()))
    draws = np.sort(np.exp(np.delete(history.samples[:, :, 1], 2, axis=2).sum(axis=2)), axis=0)
    bands = history.counterfactual_bands("rate").xs("prices", axis=1, level=1)
    assert_allclose(bands[["lower", "median", "upper"]].T, draws[[1, 19, 37]])
    rates = history.growth(12).counterfactual(["rate"])["prices"]
    assert_allclose(rates[12:], 100 * np.log(path["prices"]).diff(12)[12:])


@pytest.mark.parametrize("exog_in", ["mean", "equation"])
def test_a_regressors_part_is_its_multipliers_times_its_values(data, exog_in):
    fit = varma.fit(data, order=(1, 0), transform=TRANSFORM, exog=X, exog_lags=1, exog_in=exog_in)
    history = fit.historical_decomposition(start="2018-01", levels=True)
    assert list(history.labels["component"]) == [*NAMES, "oil", "tax", "baseline"]
    multipliers = fit.irf(23, impulse=["oil", "tax"], levels=True).values
    assert_allclose(history[..., 3:5], convolved(multipliers, X["2018":].to_numpy()), atol=1e-12)
    assert_allclose(history.values.sum(axis=2), in_logs(data)["2018":])
    # A call of an earlier release keeps the regressors in the baseline.
    whole, apart = (fit.historical_decomposition(regressors=flag) for flag in (None, True))
    assert_allclose(whole[..., -1], apart[..., 3:].sum(axis=2))


def test_an_outlier_belongs_to_its_shock_and_only_its_bounded_part_propagates():
    shocks = np.random.default_rng(0).normal(size=(240, 3))
    shocks[220] = 0, 40, 0
    w = np.zeros((240, 3))
    for t in range(1, 240):
        w[t] = AR @ (w[t - 1] * (t != 221)) + IMPACT @ shocks[t]
    y = levels_of(w).assign(rate=w[:, 2].cumsum())
    fit = varma.fit(y, transform=TRANSFORM | {"rate": "diff"}, prior="minnesota", noise="t")
    date = DATES[220]
    assert fit.shifts.loc[date, "output"] < -0.1
    error = fit.residuals.loc[date].to_numpy()
    direction = pd.DataFrame({"supply": error}, NAMES)
    with pytest.warns(varma.IdentificationWarning, match="include an outlier of .* 2018-05"):
        history = fit.apply(y[: DATES[225]]).historical_decomposition(direction, start=date)
    apart = fit.apply(y[: DATES[225]]).historical_decomposition(start=date, outliers=True)
    assert_allclose(apart.sel(component="outliers")[:1], fit.shifts.loc[[date]])
    assert_allclose(apart[..., -1], history[..., -1], atol=1e-12)
    assert_allclose(
        history.sel(date=date),
        np.c_[error, 0 * error, w[220] * [0.01, 0.01, 1] - error],
        atol=1e-12,
    )
    # The baseline is the forecast, so no part of the outlier is left in it.
    forecast = fit.apply(y[: DATES[219]]).forecast(6).mean
    assert_allclose(history.sel(component="baseline"), forecast, atol=1e-12)
    later = fit.structural_shocks(direction).to_frame()["supply"]
    assert later[date] == pytest.approx(1)
    bounded = (fit.model.ar[0] + fit.model.ma[0]) @ (error - fit.shifts.loc[date].to_numpy())
    assert_allclose(history[1, :, 0], bounded + later[date + 1] * error, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The shocks include an outlier")
def test_supply_raised_prices_from_2020_under_t_shocks_as_under_normal_ones(fred_levels):
    transform = {"DPCERA3M086SBEA": "log-diff", "PCEPI": "log-diff", "GS1": "diff"}
    output, prices, _ = transform
    signs = varma.Signs({"supply": {output: -1, prices: 1}, "demand": {output: 1, prices: 1}})
    y, effects = fred_levels.loc["1984":"2024", list(transform)], []
    for noise in ("normal", "t-garch"):
        fit = varma.fit(y, transform=transform, prior="minnesota", noise=noise)
        history = fit.historical_decomposition(
            signs, 0, start="2020-01", levels=True, bands="rotations"
        )
        effects.append(100 * history.median.sel(date="2022-12", variable=prices)["supply"])
    assert min(effects) > 1


def test_the_chart_has_a_panel_with_bands_for_each_component(var):
    history = var.historical_decomposition(
        SIGNS, 0, start="2018-01", levels=True, bands="rotations"
    )
    rates = history.growth(12)
    (stacked,) = rates.plot(variables="prices")
    panels = stacked.figure.axes
    assert [panel.get_title("left")[:-9] for panel in panels[1:]] == [
        "demand",
        "supply",
        "other shocks",
    ]
    assert_allclose(panels[2].lines[0].get_ydata(), rates.median[:, 1, 1])
    assert (
        panels[2].collections[0].get_paths()[0].vertices[:, 1].max() == rates.upper[:, 1, 1].max()
    )
    assert rates.plot().shape == (3,)
    path, actual = history.plot_counterfactual("supply")[1].lines
    assert_allclose(path.get_ydata(), history.counterfactual_bands("supply")["median"]["prices"])
    assert_allclose(actual.get_ydata(), np.exp(history.values[:, 1].sum(axis=1)))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda fit: fit.historical_decomposition(start="2020-01"), "start must be a date from"),
        (lambda fit: fit.historical_decomposition(bands="delta"), "bands must be one of"),
        (lambda fit: fit.historical_decomposition().growth(12), "levels=True"),
        (lambda fit: fit.historical_decomposition(levels=True).growth(240), "fewer periods"),
        (lambda fit: fit.historical_decomposition().counterfactual("baseline"), "shock or regr"),
        (lambda fit: fit.historical_decomposition().counterfactual_bands("rate"), "no draws"),
        (lambda fit: fit.irf(2, size={"rate": 1, "prices": 1}), "only one impact"),
        (lambda fit: fit.irf(2, size={"rate": 0}), "no response"),
        (lambda fit: fit.irf(2, size={"output": 1}), "some shock has none"),
    ],
)
def test_bad_arguments_are_refused(var, call, text):
    with pytest.raises(varma.VarmaError, match=text):
        call(var)


@pytest.mark.parametrize("bands", ["posterior", "bootstrap", "rotations"])
def test_a_stated_size_holds_in_every_draw(var, bands):
    options = {"impulse": "demand", "draws": 20}
    plain = var.irf(6, SIGNS, bands, 0, **options).samples
    sized = var.irf(6, SIGNS, bands, 0, size={"rate": -0.25}, **options)
    assert_allclose(sized.samples, -0.25 * plain / plain[:, :1, 2:])
    assert "moves rate by -0.25 on impact" in sized.caption


def test_a_stated_size_scales_the_bands_of_a_unit_shock_and_of_a_regressor(var, data):
    instrument = varma.Instrument(var.residuals["rate"] + 0.5 * X["oil"], "rate")
    for shocks, bands in (("cholesky", "delta"), (instrument, "anderson-rubin")):
        unit = var.irf(4, shocks, bands, impulse="rate", size="unit")
        cut = var.irf(4, shocks, bands, impulse="rate", size={"rate": -0.25})
        assert_allclose(cut.upper, -0.25 * unit.lower, atol=1e-10)
    fit = varma.fit(data, order=(1, 0), method="ols", transform=TRANSFORM, exog=X)
    one, ten = (fit.irf(4, bands="delta", impulse="oil", size=s) for s in ("sd", {"oil": 10}))
    assert_allclose(ten.lower, 10 * one.lower, rtol=1e-6)


def test_a_caption_names_the_kind_of_bootstrap(var):
    responses = var.irf(2, bands="bootstrap", resample="wild", draws=20, rng=0)
    assert "from 20 wild bootstrap draws" in responses.caption


def test_a_stated_size_warns_if_it_reverses_draws(var):
    with pytest.warns(varma.IdentificationWarning, match="size reverses those draws"):
        var.irf(2, SIGNS, "rotations", 0, impulse="supply", size={"rate": 0.25})


def test_a_scenario_mixes_the_scenarios_of_its_weighted_rotations(var):
    shocks = varma.Restrictions(["money"]).zero("money", "output").sign("money", "rate", +1)
    shocks = shocks.ratio("money", "prices", "rate", -0.01, 0)
    options = {"given": {"rate": [2.0, 2.0]}, "driven_by": "money"}
    mixed = var.forecast(4, shocks=shocks, rng=0, rotations=20, **options)
    rotations = var.irf(0, shocks, rng=0)
    weights = rotations.weights[:20] / rotations.weights[:20].sum()
    singles = [
        var.forecast(4, shocks=pd.DataFrame(impact, NAMES, ["money"]), **options)
        for impact in rotations.samples[:20, 0]
    ]
    means, sds = (np.array([getattr(one, part) for one in singles]) for part in ("mean", "stderr"))
    mean = np.tensordot(weights, means, 1)
    sd = np.sqrt(np.tensordot(weights, sds**2 + (means - mean) ** 2, 1))
    assert_allclose(mixed.mean, mean, atol=1e-10)
    assert_allclose(mixed.stderr, sd, atol=1e-7)
    paths = mixed.simulate(20_000, rng=0).values
    assert_allclose(paths[:, :2, 2], 2, atol=1e-6)
    assert_allclose(paths.std(axis=0)[:, :2], sd[:, :2], rtol=0.03)
    assert_allclose(pickle.loads(pickle.dumps(mixed)).median, mixed.median)
