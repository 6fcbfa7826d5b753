"""Nested bands, units, names and signs of shocks, and an instrument's strength."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import varma


@pytest.fixture(scope="module")
def var(y):
    return varma.fit(y, order=(2, 0), method="ols")


@pytest.fixture(scope="module")
def macro():
    y = varma.datasets.us_macro()[["realgdp", "tbilrate"]]
    return varma.fit(y, order=(2, 0), method="ols", transform=["log-diff", "level"])


@pytest.mark.parametrize("bands", ["delta", "bootstrap", "posterior"])
def test_nested_bands_are_those_of_separate_calls_on_the_same_draws(var, bands):
    options = {"bands": bands, "rng": 0} | ({} if bands == "delta" else {"draws": 40})
    both = var.irf(4, alpha=(0.32, 0.1), **options)
    for alpha, level in ((0.32, 0.68), (0.1, 0.9)):
        single = var.irf(4, alpha=alpha, **options)
        assert_allclose(both.bands[level], (single.lower, single.upper))
    assert_allclose(both.lower, single.lower)
    assert list(both.to_frame()) == [*single.to_frame(), "lower_68", "upper_68"]
    assert "68% and 90% pointwise" in both.caption


@pytest.mark.parametrize("alpha", [(), (0.1, 68), "wide", [[0.1]]])
def test_a_bad_alpha_is_refused(var, alpha):
    with pytest.raises(varma.VarmaError, match="alpha"):
        var.irf(2, bands="delta", alpha=alpha)


def test_a_flipped_shock_is_that_of_the_opposite_impact(var):
    impact, options = np.array([[1.0, 0], [0.5, 1]]), {"bands": "delta", "alpha": (0.32, 0.1)}
    flipped = var.irf(4, impact, **options).flip("shock2")
    pd.testing.assert_frame_equal(
        flipped.to_frame(), var.irf(4, impact * [1, -1], **options).to_frame()
    )
    assert "shock2 is reversed" in flipped.caption
    assert "reversed" not in flipped.flip("shock2").caption
    for name in ("structural_shocks", "historical_decomposition"):
        method = getattr(var, name)
        assert_allclose(method(impact).flip("shock2"), method(impact * [1, -1]), atol=1e-12)
    assert_allclose(var.fevd(4, impact).flip("shock2"), var.fevd(4, impact * [1, -1]))


def test_names_reach_the_values_and_the_bands(var):
    old = var.irf(3, bands="delta")
    new = old.rename({"prices": "supply"}, variables=["GDP", "CPI"])
    assert_allclose(new.upper.sel(shock="supply")["GDP"], old.upper.sel(shock="prices")["output"])
    assert list(old.labels["shock"]) == ["output", "prices"]
    history = var.historical_decomposition(bands="posterior", draws=5, rng=0).rename(["d", "s"])
    assert list(history.lower.labels["component"]) == ["d", "s", "baseline"]
    assert list(var.structural_shocks().rename(["d", "s"]).to_frame()) == ["d", "s"]
    for names in ("one", ["a", "a"], {"output": "prices"}, {"wages": "w"}):
        with pytest.raises(varma.ArgumentError):
            old.rename(names)


def test_a_chart_shows_logs_in_per_cent_and_the_size_of_the_shock(macro):
    responses = macro.irf(4, impulse="realgdp", levels=True)
    gdp, rate = responses.plot()[:, 0]
    assert_allclose(gdp.lines[0].get_ydata(), 100 * responses[:, 0, 0])
    assert_allclose(rate.lines[0].get_ydata(), responses[:, 1, 0])
    assert (gdp.get_ylabel(), gdp.get_xlabel()) == ("per cent", "quarters")
    assert f"{100 * np.sqrt(macro.model.sigma[0, 0]):.3g}%" in responses.caption
    assert macro.irf(4).plot()[0, 0].get_ylabel() == "growth, % points"
    assert macro.irf(4, cumulative=True).plot()[0, 0].get_ylabel() == "per cent"


def test_a_unit_shock_to_a_log_is_charted_as_one_per_cent(macro):
    axes = macro.irf(2, size="unit").plot()
    assert_allclose([axes[i, i].lines[0].get_ydata()[0] for i in (0, 1)], 1)


def test_the_user_can_say_what_the_fit_does_not_know_of_units(var):
    responses = var.irf(2)
    axes = responses.plot(percent="output", units={"prices": "index points"})
    assert_allclose(axes[0, 1].lines[0].get_ydata(), 100 * responses[:, 0, 1])
    assert [panel.get_ylabel() for panel in axes[:, 0]] == ["per cent", "index points"]


def test_the_first_stage_is_a_regression_on_the_instrument(var):
    u = var.residuals["prices"].dropna()[50:]
    z = u + np.random.default_rng(0).normal(size=len(u))
    instrument, regression = (
        varma.Instrument(z, "prices"),
        sm.OLS(u, sm.add_constant(z.rename("z"))),
    )
    plain, robust = regression.fit(), regression.fit(cov_type="HC0")
    assert_allclose(
        var.first_stage(instrument), [plain.fvalue, robust.fvalue, plain.rsquared, len(u)]
    )
    assert_allclose(var.irf(2, instrument).first_stage_f, robust.fvalue)
    assert var.irf(2).first_stage_f is None


@pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")
def test_gertler_and_karadis_first_stage(shared):
    y, z = (varma.read_table(shared / "data" / f"gk_{name}_data.csv") for name in ("VAR", "factor"))
    fit = varma.fit(y[["gs1", "logcpi", "logip", "ebp"]], order=(12, 0), method="ols")
    found = fit.first_stage(varma.Instrument(z["ff4_tc"]["1991":], "gs1"))
    assert_allclose(found[["f", "robust_f"]], [21.55, 17.64], atol=0.01)
