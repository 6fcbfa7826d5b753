"""The dates, draws, refusals and notes that a user of restrictions meets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from varma import Restrictions
from varma._immutable import inner
from varma.structural import draws, rotations
from varma.structural.identification import scheme_of
from varma.structural.rotations import LinearEffects

pytestmark = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")

Y = varma.datasets.us_macro()[["realgdp", "unemp", "tbilrate"]].set_axis(list("abc"), axis=1)
Y = Y.assign(a=100 * np.log(Y["a"]))
X = Restrictions("x")
RATE = X.sign("x", "c", 1)


@pytest.fixture(scope="module")
def var():
    return varma.fit(Y, order=(2, 0), method="ols", transform={"a": "diff"})


def with_gaps(*cells, **options):
    y = Y.assign(a=Y["a"].diff())[1:]
    for date, series in cells:
        y.loc[date, series] = np.nan
    return varma.fit(y, prior=varma.Minnesota(lags=2, **options))


@pytest.mark.parametrize(
    ("dates", "span"),
    [
        (["1980Q1", "1980Q2", "1980Q3"], ("1980Q1", "1980Q3")),
        (pd.period_range("1980Q1", "1981Q1", freq="Q"), ("1980Q1", "1981Q1")),
        (["1980", "1981", "1982"], ("1980Q1", "1982Q4")),
        ("1979-10", "1979Q4"),
        ("2009", ("2009Q1", "2009Q3")),
        (2009, ("2009Q1", "2009Q3")),
    ],
)
def test_dates_that_name_one_span_are_that_span(var, dates, span):
    ours, theirs = (var.irf(1, RATE.dominates("x", "c", one), rng=0) for one in (dates, span))
    assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: X.dominates("x", "c", ["1974Q1", "1979Q4", "1980Q4"]), "not the consecutive"),
        (lambda: X.dominates("x", "c", ["1980Q1", "1985Q2", "1980Q2"]), "not the consecutive"),
        (lambda: X.dominates("x", "c", slice("1980Q1", "1981Q1", 2)), "Drop the step"),
        (lambda: X.dominates("x", "c", "1959"), "begins before the sample.*only start the lags"),
        (lambda: X.shock_sign("x", "Volcker", 1), "names no row"),
        (lambda: X.shock_sign("x", "2009-10", 1), "outside the sample"),
        (lambda: X.zero("x", "c").dominates("x", "c", "1980Q4"), "unmoved on impact"),
        (
            lambda: X.zero("x", "a", [0, 1]).dominates("x", "a", ("1980Q3", "1980Q4"), levels=True),
            "unmoved at the steps 0 to 1",
        ),
        (
            lambda: X.sign("x", "b", 1, range(3)).sign("x", "b", -1, 2, cumulative=True),
            "contradict.*raises b at step 2; 'x' lowers b, cumulated at step 2",
        ),
        (
            lambda: X.sign("x", "a", -1, range(40)).zero("x", "a", 39, levels=True),
            "contradict.*37 more",
        ),
        (
            lambda: (
                X.sign("x", "a", 1, [4, 6], levels=True)
                .sign("x", "a", 1, 5)
                .sign("x", "a", -1, 5, levels=True)
            ),
            "contradict",
        ),
    ],
)
def test_it_is_refused_without_a_search(var, monkeypatch, make, message):
    monkeypatch.delattr(rotations.RotationSearch, "rounds")
    with pytest.raises(varma.ArgumentError, match=message):
        var.irf(2, make())


def test_near_contradictions_are_admitted(var):
    shocks = X.sign("x", "a", 1, [0, 2]).sign("x", "a", -1, 3, levels=True)
    path = var.irf(3, shocks, rng=0, draws=5)[:, 0, 0]
    assert path.sum() < 0 < min(path[0], path[2])
    shocks = X.zero("x", "c").dominates("x", "c", ("1980Q1", "1982Q4"), "each")
    assert scheme_of(inner(var), shocks).is_set


def test_a_narrative_needs_data_at_its_date():
    fit = with_gaps(("1980Q4", "c"), ("1990Q1", list("abc")))
    with pytest.raises(varma.ArgumentError, match="'c' has no value in 1980Q4"):
        fit.irf(1, X.dominates("x", "c", "1980"))
    with pytest.raises(varma.ArgumentError, match="No series has a value in 1990Q1"):
        fit.irf(1, X.shock_sign("x", "1990Q1", 1))
    assert fit.irf(1, X.dominates("x", "c", ("1980Q3", "1981Q1")), rng=0).accepted > 0


def test_a_shock_without_restrictions_warns_unless_it_is_the_remainder(var):
    with pytest.warns(varma.IdentificationWarning, match="Nothing restricts 'y'"):
        var.irf(1, Restrictions(["x", "y"]).sign("x", "c", 1), rng=0)
    full = Restrictions(["x", "y", "z"]).sign("x", "c", 1).sign("y", "a", 1)
    assert var.irf(1, full, rng=0).shape == (2, 3, 3)


@pytest.mark.parametrize("bands", [None, "rotations"])
@pytest.mark.parametrize("draws", [10, 2500])
def test_draws_is_the_number_of_rotations(var, bands, draws):
    assert len(var.irf(1, RATE.sign("x", "a", -1), bands, 0, draws=draws).draws) == draws


def test_few_posterior_draws_shorten_only_a_long_search_at_the_estimate(var, monkeypatch):
    assert_array_equal(var.irf(1, RATE, "posterior", 0, draws=10), var.irf(1, RATE, rng=0))
    schemes, central = [], type(scheme_of(inner(var), RATE)).central
    monkeypatch.setattr(
        "varma.structural.set_identification.Restricted.central",
        lambda self, draws: schemes.append(self) or central(self, draws),
    )
    var.irf(0, X.ratio("x", "b", "a", 0, 0.00002), "posterior", 0, draws=4)
    assert 4 <= schemes[0].search.kept < 100


def test_the_warning_on_rotations_does_not_speak_of_a_posterior(var, monkeypatch):
    monkeypatch.setattr(LinearEffects, "volume", lambda self, model, zeros, h: h[:, 2, 0] ** -2.0)
    with pytest.warns(varma.IdentificationWarning, match="Ask for more draws"):
        var.irf(0, X.zero("x", "a"), "rotations", 0)


@pytest.mark.parametrize(
    ("gap", "ma", "is_direct"),
    [
        ("2000Q1", True, True),
        ("1970Q1", False, True),
        ("1980Q2", False, False),
        ("1980Q2", True, False),
    ],
)
def test_gaps_that_cannot_matter_take_no_smoother(monkeypatch, gap, ma, is_direct):
    record = inner(with_gaps((gap, "b"), ma=ma))
    params = record.params + record.estimation.errors.draw(3, np.random.default_rng(0))
    rows = record.dataset.sample.index.get_loc("1980Q4") + np.arange(2)
    smoothed = [draws.smoothed_errors(record.at(one))[rows] for one in params]
    if is_direct:
        monkeypatch.delattr(draws, "smoothed_errors")
    assert_allclose(draws.whole_errors_of_draws(record, params, rows), smoothed, atol=1e-8)


@pytest.mark.parametrize("is_set", [True, False])
def test_results_of_one_rotation_say_so(var, is_set):
    plt = pytest.importorskip("matplotlib.pyplot")
    shocks = RATE if is_set else RATE.zero("x", ["a", "b"])
    scenario = var.forecast(8, given={"c": [1]}, shocks=shocks, driven_by="x", rng=0)
    history = var.historical_decomposition(shocks, 0).rename(["money"])
    dated = var.structural_shocks(shocks, 0).flip().rename(["money"])
    for result in (scenario, scenario.average("Y"), history, dated):
        assert ("admit many rotations" in repr(result)) == is_set
        figure = result.plot()[0].figure
        assert ("admit many rotations" in figure.get_supxlabel()) == is_set
        plt.close(figure)
    assert ("admit many rotations" in scenario._repr_html_()) == is_set
    assert "rotations" not in repr(scenario.baseline)
