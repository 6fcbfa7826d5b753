"""Scenarios against dense Gaussian formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma import Condition

STEPS, NAMES = 10, ["price", "slack", "rate"]
TRANSFORM = {"price": "log-diff", "slack": "diff"}
MODEL = varma.Model(
    [[0.5, -0.002, -0.001], [5, 0.3, 0.1], [20, -0.3, 0.8]],
    ma=0.2 * np.eye(3),
    sigma=[[4e-5, -2e-4, 3e-4], [-2e-4, 0.02, -0.01], [3e-4, -0.01, 0.05]],
)


@pytest.fixture(scope="module")
def y():
    w = MODEL.simulate(242, rng=5)
    values = [100 * np.exp(w[:, 0].cumsum()), 20 + w[:, 1].cumsum(), 4 + w[:, 2]]
    index = pd.period_range(end="2026-02", periods=len(w), freq="M")
    return pd.DataFrame(np.transpose(values), index, NAMES)


@pytest.fixture(scope="module")
def fit(y):
    return varma.fit(y, order=(1, 1), transform=TRANSFORM, method="conditional", starts="hrk")


def logs(frame):
    return frame.assign(price=np.log(frame["price"])).to_numpy()


def dense(fit, rows, values, sd=0.0, driving=(0, 1, 2), **identification):
    """The mean and the variances of y = b + R e, and the squared norm of the shocks."""
    psi = np.asarray(fit.irf(STEPS - 1, levels=True, **identification))
    loadings = np.zeros((STEPS, 3, STEPS, 3))
    for t in range(STEPS):
        loadings[t:, :, t] = psi[: STEPS - t]
    every = loadings.reshape(3 * STEPS, -1)
    own = loadings[..., list(driving)].reshape(3 * STEPS, -1)
    base, rows = logs(fit.forecast(STEPS, levels=True).median).ravel(), np.array(rows)
    errors = sd * np.eye(len(rows))
    least = np.linalg.pinv(np.hstack([rows @ own, errors]))
    gain, gap = own @ least[: own.shape[1]], values - rows @ base
    factor = np.hstack([every - gain @ rows @ every, gain @ errors])
    squares = ((least @ gap) ** 2).sum()
    return (base + gain @ gap).reshape(-1, 3), (factor**2).sum(axis=1).reshape(-1, 3), squares


def row(series, weights):
    found = np.zeros((STEPS, 3))
    found[list(weights), NAMES.index(series)] = list(weights.values())
    return found.ravel()


def agrees(found, expected):
    assert_allclose(logs(found.median), expected[0], atol=1e-8)
    assert_allclose(np.einsum("tii->ti", found.cov), expected[1], atol=1e-12, rtol=1e-6)
    assert found.plausibility.statistic == pytest.approx(expected[2])


# These identities hold for absurd scenarios too.
ABSURD = pytest.mark.filterwarnings("ignore:This scenario takes shocks")


@ABSURD
@pytest.mark.parametrize("year", ["2026", 2026, pd.Period("2026", "Y")])
def test_a_year_is_its_mean_with_the_observed_months(y, fit, year):
    found = fit.forecast(STEPS, levels=True, given={"slack": {year: 22.0}})
    rows = [row("slack", dict.fromkeys(range(10), 1 / 12))]
    agrees(found, dense(fit, rows, [22 - y["slack"]["2026"].sum() / 12]))
    assert found.average("Y").conf_int().xs("slack", axis=1, level=1).to_numpy() == pytest.approx(
        22
    )


@pytest.mark.parametrize("stamps", [False, True])
def test_a_quarterly_path_holds_the_quarters_means(fit, stamps):
    path = pd.Series([4.5, 5.0], pd.period_range("2026Q2", periods=2, freq="Q"))
    path = path.to_timestamp().asfreq("QS") if stamps else path
    rows = [row("rate", dict.fromkeys(range(k, k + 3), 1 / 3)) for k in (1, 4)]
    agrees(fit.forecast(STEPS, levels=True, given={"rate": path}), dense(fit, rows, [4.5, 5]))


def test_months_that_fill_a_quarter_give_it_their_mean(y):
    quarterly = varma.fit(y[2::3].to_timestamp().to_period("Q"), order=(1, 0), transform=TRANSFORM)
    months = pd.Series([3.0, 4, 8], pd.period_range("2026-01", periods=3, freq="M"))
    assert quarterly.forecast(1, given={"rate": months}).mean["rate"].tolist() == [5]
    with pytest.raises(varma.DataError, match="do not fill it"):
        quarterly.forecast(1, given={"rate": months[:2]})


def test_a_growth_rate_is_a_difference_of_logs(y, fit):
    given = [
        Condition("price", {"2026-12": 2.0}, growth=12),
        Condition("price", {"2026-07": 5.0}, growth=3, annualised=True),
    ]
    rows = [row("price", {9: 1}), row("price", {4: 1, 1: -1})]
    values = [np.log(1.02 * y["price"]["2025-12"]), np.log(1.05) / 4]
    agrees(fit.forecast(STEPS, levels=True, given=given), dense(fit, rows, values))


@pytest.mark.parametrize("driving", [None, ["rate"]])
def test_a_soft_condition_is_an_observation_with_an_error(fit, driving):
    given = Condition("rate", [5.0, np.nan, 5.5], sd=0.3)
    found = fit.forecast(STEPS, levels=True, given=given, driven_by=driving)
    rows = [row("rate", {0: 1}), row("rate", {2: 1})]
    agrees(found, dense(fit, rows, [5, 5.5], 0.3, (2,) if driving else (0, 1, 2)))


@pytest.mark.parametrize(
    "identification", [{}, {"ordering": NAMES[::-1]}, {"shocks": "long_run"}], ids=str
)
@pytest.mark.parametrize("driving", [["rate"], ["slack", "rate"]])
def test_driving_shocks_take_the_least_norm(fit, driving, identification):
    given = {"rate": {"2026-04": 3.0, "2026-09": 2.5}}
    found = fit.forecast(STEPS, levels=True, given=given, driven_by=driving, **identification)
    rows, places = [row("rate", {1: 1}), row("rate", {6: 1})], map(NAMES.index, driving)
    agrees(found, dense(fit, rows, [3, 2.5], 0, tuple(places), **identification))


@ABSURD
@pytest.mark.parametrize("noise", ["normal", "t-garch"])
@pytest.mark.parametrize("shocks", ["cholesky", "generalised", "signs", "vector"])
def test_a_scenario_of_one_shock_is_the_sum_of_its_responses(y, noise, shocks):
    fit = varma.fit(y, transform=TRANSFORM, prior="minnesota", noise=noise)
    named = {"signs": varma.Signs({"policy": {"rate": 1, "price": -1}}), "vector": [0, 0.1, 1]}
    shocks, name = named.get(shocks, shocks), {"signs": "policy", "vector": 0}.get(shocks, "rate")
    found = fit.forecast(
        STEPS, levels=True, given={"rate": 3}, driven_by=name, shocks=shocks, rng=0
    )
    psi = np.asarray(fit.irf(STEPS - 1, shocks, rng=0, impulse=name, levels=True))[..., 0]
    sizes = found.driving_shocks.to_numpy()[:, 0]
    expected = np.transpose([np.convolve(sizes, one)[:STEPS] for one in psi.T])
    assert_allclose(logs(found.median) - logs(found.baseline.median), expected, atol=1e-9)
    assert_allclose(found.difference["slack"], expected[:, 1], atol=1e-9)
    assert (found.simulate(5, rng=0).values[..., 2] == 3).all()


def test_annual_growth_of_logs_is_met_by_the_central_path(y, fit):
    given = Condition("price", {"2026": 30.0}, average="Y", growth=1)
    found = fit.forecast(STEPS, levels=True, given=given)
    means = pd.concat([y, found.median])["price"].groupby(lambda date: date.year).mean()
    assert means[2026] / means[2025] == pytest.approx(1.3, abs=1e-9)
    spread = [one.average("Y").growth(1).stderr["price"].item() for one in (found, found.baseline)]
    assert spread[0] < 1e-6 * spread[1]


def test_a_value_at_the_ragged_edge_is_as_good_as_data(y, fit):
    ragged = y.copy()
    ragged.loc["2026-02", ["price", "slack"]] = np.nan
    found = fit.apply(ragged).forecast(3, levels=True, given=y[-2:])
    expected = fit.forecast(3, levels=True)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-7)
    ours, theirs = (one.growth(1).quantile(0.9)["price"] for one in (found, expected))
    assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "sum", "last"])
def test_a_quarter_of_an_aggregate_is_its_published_value(y, kind):
    data = y.assign(price=y["price"].where(y.index.month % 3 == 0))
    fit = varma.fit(data, order=(1, 0), transform=TRANSFORM, aggregate={"price": kind}, starts=1)
    value = 1.01 * data["price"]["2025-12"]
    newer = pd.DataFrame({"price": value}, pd.PeriodIndex(["2026-03"], freq="M"), NAMES)
    for levels, given in [
        (True, {"price": {"2026Q1": value}}),
        (True, Condition("price", {"2026Q1": 1.0}, growth=3)),
        (False, {"price": {"2026Q1": np.log(1.01)}}),
    ]:
        expected = fit.append(newer).forecast(2, levels=levels).conf_int()
        found = fit.forecast(3, levels=levels, given=given).conf_int()[1:]
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"given": {"slack": [21]}, "driven_by": "rate"}, "can meet only 0 of these 1"),
        ({"given": {"slack": 21, "price": 90}, "driven_by": "price"}, "only 10 of these 20"),
        ({"given": {"rate": {"2027": 3}}}, "raise steps"),
        ({"given": {"rate": {"2025": 30}}}, "the data have"),
        ({"given": [{"rate": [3]}, {"rate": [4]}]}, "cannot occur together"),
        ({"given": Condition("price", -150, growth=1)}, "No path meets|not positive"),
        ({"given": Condition("price", 2, growth=1), "levels": False}, "levels=True"),
        ({"driven_by": "rate"}, "Pass that as given"),
        ({"given": {"rate": 3}, "shocks": "long_run"}, "Name those too"),
        (
            {"given": {"rate": 3}, "driven_by": "rate", "parameter_uncertainty": True},
            "Set it to False",
        ),
    ],
)
def test_what_cannot_be_met_is_refused(fit, options, text):
    with pytest.raises(varma.VarmaError, match=text):
        fit.forecast(STEPS, **{"levels": True} | options)


def test_a_year_that_the_forecast_does_not_finish_is_refused(fit):
    with pytest.raises(varma.DataError, match="covered to its end"):
        fit.forecast(9, levels=True, given={"rate": {"2026": 3}})


@pytest.mark.parametrize("noise", ["normal", "t-garch"])
def test_every_path_of_a_volatile_series_meets_a_mean_of_its_levels(y, noise):
    wild = y.assign(price=y["price"] ** 25)
    fit = varma.fit(wild, transform=TRANSFORM, prior="minnesota", noise=noise)
    held = 2 * wild["price"].iloc[-1]
    given = [Condition("price", {"2027": 1.0}, average="Y", growth=1), {"price": {"2027-03": held}}]
    found = fit.forecast(22, levels=True, given=given)
    assert_allclose(found.average("Y").growth(1).quantile([0.01, 0.99]).iloc[1, ::3], 1, atol=1e-6)
    paths = found.simulate(50, rng=0).values[..., 0]
    before = (wild["price"]["2026"].sum() + paths[:, :10].sum(axis=1)) / 12
    assert_allclose(paths[:, 10:].mean(axis=1) / before, 1.01)
    assert_allclose(paths[:, 12], held)


def test_what_is_easily_misread_is_pointed_out(fit):
    with pytest.raises(varma.ArgumentError, match="counts single steps"):
        fit.forecast(STEPS, levels=True, given=Condition("price", {"2026Q4": 4}, growth=4))
    path = pd.Series([4.0, 5], pd.to_datetime(["2026-04-01", "2026-07-01"]))
    with pytest.warns(varma.DateWarning, match="those months alone"):
        fit.forecast(STEPS, given={"rate": path})
    with pytest.warns(varma.ForecastWarning, match="standard deviations in all"):
        fit.forecast(STEPS, levels=True, given={"slack": [np.nan, 30]}, driven_by="rate")
