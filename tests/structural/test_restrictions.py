"""Zeros, signs, bounds and narrative, against closed forms and plain simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import varma
from varma import Restrictions
from varma._immutable import inner
from varma.structural import rotations
from varma.structural.bands import BandOptions
from varma.structural.identification import scheme_of
from varma.structural.rotations import LinearEffects
from varma.structural.uncertainty import PosteriorBands

pytestmark = pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")

Y = varma.datasets.us_macro()[["realgdp", "unemp", "tbilrate"]].set_axis(list("abc"), axis=1)
Y = Y.assign(a=100 * np.log(Y["a"]))
KINDS = {
    "var": {"order": (2, 0), "method": "ols", "transform": {"a": "diff"}},
    "varma": {"order": (1, 1), "transform": {"a": "diff"}},
    "cointegrated": {"order": (2, 0), "rank": 2, "method": "conditional", "trend": "drift"},
    "shrunk": {"prior": varma.Minnesota(lags=2), "noise": "t-garch", "transform": {"a": "diff"}},
}
ALL = (
    Restrictions(["money", "demand"])
    .sign("money", "c", +1, range(2))
    .zero("money", "a")
    .sign("demand", "a", +1, [0, 3], levels=True)
    .ratio("demand", "b", "a", -1, 0)
    .shock_sign("money", "1980Q4", +1)
    .dominates("money", "c", ("1980Q3", "1980Q4"), over="each")
)


@pytest.fixture(scope="module")
def fits():
    return {kind: varma.fit(Y, **options) for kind, options in KINDS.items()}


@pytest.fixture
def var(fits):
    return fits["var"]


def triangular(names, steps):
    found = Restrictions(["x", "y", "z"]).zero("y", names[0], steps)
    return found.zero("z", names[:2], steps)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("names", ["abc", "cab"])
def test_triangular_zeros_are_cholesky(fits, kind, names):
    ours = fits[kind].irf(8, triangular(list(names), 0))
    theirs = fits[kind].irf(8, ordering=list(names), impulse=list(names))
    assert_allclose(ours, theirs, atol=1e-11)
    assert ours.median is None
    assert ours.accepted is None


@pytest.mark.parametrize("kind", ["var", "varma", "shrunk"])
def test_long_run_zeros_are_blanchard_and_quah(fits, kind):
    ours = fits[kind].irf(8, triangular(list("abc"), "long_run"))
    assert_allclose(ours, fits[kind].irf(8, "long_run"), atol=1e-10)


@pytest.mark.filterwarnings("ignore::varma.ResamplingWarning")
@pytest.mark.parametrize("bands", ["delta", "bootstrap", "posterior"])
@pytest.mark.parametrize(("steps", "named"), [(0, "cholesky"), ("long_run", "long_run")])
def test_exact_zeros_have_the_named_scheme_s_bands(var, bands, steps, named):
    options = {} if bands == "delta" else {"draws": 60}
    ours = var.irf(4, triangular(list("abc"), steps), bands, 0, **options)
    theirs = var.irf(4, named, bands, 0, **options)
    assert_allclose(ours.upper, theirs.upper, atol=1e-7)


def test_transitory_shocks_need_as_many_zeros_as_there_are_trends(fits):
    shocks = Restrictions(["trend", "t1", "t2"]).zero("t2", "b")
    shocks = shocks.zero("t1", list("abc"), "long_run").zero("t2", list("abc"), "long_run")
    ours, theirs = (np.asarray(fits["cointegrated"].irf(6, one)) for one in (shocks, "long_run"))
    assert_allclose(ours, theirs, atol=1e-10)
    with pytest.raises(varma.ArgumentError, match="its zeros leave that response at zero"):
        fits["cointegrated"].irf(
            2, Restrictions("t").zero("t", "a", "long_run").sign("t", "c", 1, "long_run")
        )


def test_short_and_long_run_zeros_mix(var):
    shocks = Restrictions(["supply", "demand", "money"]).zero("demand", "a", "long_run")
    shocks = shocks.zero("money", "a", [0, "long_run"]).sign("money", "c", -1)
    found = np.asarray(var.irf(3000, shocks, levels=True))
    assert_allclose(found[0] @ found[0].T, var.model.sigma)
    assert_allclose([found[0, 0, 2], *found[-1, 0, 1:]], 0, atol=1e-10)
    assert found[0, 2, 2] < 0 < found[-1, 0, 0]
    with pytest.raises(varma.ModelError, match=r"break a restriction.*'money'"):
        var.irf(2, shocks.sign("money", "b", -int(np.sign(found[0, 1, 2]))))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kept_draw_meets_every_restriction(fits, kind):
    fit, record = fits[kind], inner(fits[kind])
    scheme, options = scheme_of(record, ALL), BandOptions("posterior", 0, 0.1, draws=25)
    (batch, *_) = PosteriorBands(scheme, None, options, np.random.default_rng(0)).batches()
    row = record.dataset.sample.index.get_loc("1980Q4")
    assert len(batch.params) > 1
    for draw in map(batch.part, range(len(batch.params))):
        psi, sigma = draw.model.responses(3) @ draw.impact, draw.model.sigma
        assert_allclose(draw.impact.T @ np.linalg.solve(sigma, draw.impact), np.eye(2), atol=1e-10)
        assert (psi[:2, 2, 0] > 0).all()
        assert abs(psi[0, 0, 0]) < 1e-12
        assert psi[0, 0, 1] > 0 < (psi[3, 0, 1] if kind == "cointegrated" else psi[:, 0, 1].sum())
        assert -1 <= psi[0, 1, 1] / psi[0, 0, 1] <= 0
        last = scipy.linalg.null_space(np.linalg.solve(sigma, draw.impact).T)
        whole = np.hstack([draw.impact, last / np.sqrt(last.T @ np.linalg.solve(sigma, last))])
        at = record.at(draw.params)
        shocks = np.linalg.solve(whole, (at.innovations.errors - at.shifts)[[row, row - 1]].T).T
        parts = abs(((draw.model.responses(1) @ whole)[:, 2] * shocks).sum(axis=0))
        assert shocks[0, 0] > 0
        assert parts[0] > parts[1:].max() - 1e-3 * (kind == "varma")
    assert fit.structural_shocks(ALL, 0).to_frame().loc["1980Q4", "money"] > 0
    history = np.asarray(fit.historical_decomposition(ALL, 0))
    assert_allclose(history.sum(axis=2), fit.impute().mean, atol=1e-8)
    held = {"c": {"2009Q4": 1.0}}
    driven = fit.forecast(2, given=held, shocks=ALL, driven_by=["money"], rng=0).mean
    assert driven["c"].iloc[0] == pytest.approx(1)
    assert driven["a"].iloc[0] == pytest.approx(fit.forecast(1).mean["a"].iloc[0])


@pytest.mark.filterwarnings("ignore:The importance weights")  # its units lie far apart on purpose
def test_the_weights_of_zeros_are_the_volume_element_by_a_numerical_jacobian(var):
    """Arias, Rubio-Ramírez and Waggoner's formula, on a chart of the spheres of the draws."""
    shocks = Restrictions(["x", "y"]).zero("x", "a", 2, levels=True).zero("y", "b", "long_run")
    scheme, (m, p) = scheme_of(inner(var), shocks), (3, 2)
    rng = np.random.default_rng(0)
    models = PosteriorBands(scheme, None, BandOptions("posterior", 0, 0.1, draws=5), rng)
    (draws, *_) = models.batches()

    def zeros(ar, chol):
        psi = [chol, ar[0] @ chol, (ar[0] @ ar[0] + ar[1]) @ chol]
        return sum(psi)[0], np.linalg.solve(np.eye(m) - ar.sum(axis=0), chol)[1]

    def structural(x, columns):
        """A0 and A+ from the lags, sigma, and an angle for the first column."""
        ar, sigma = x[:18].reshape(p, m, m), np.zeros((m, m))
        sigma[np.tril_indices(m)] = x[18:24]
        chol = np.linalg.cholesky(sigma + np.tril(sigma, -1).T)
        first, second = zeros(ar, chol)
        q1 = columns[:, 0] - first * (first @ columns[:, 0]) / (first @ first)
        q1 /= np.linalg.norm(q1)
        q1 = np.cos(x[24]) * q1 + np.sin(x[24]) * np.cross(first / np.linalg.norm(first), q1)
        q2 = np.cross(q1, second)
        q2 *= np.sign(q2 @ columns[:, 1]) / np.linalg.norm(q2)
        a0 = np.linalg.inv(chol @ np.column_stack([q1, q2, np.cross(q1, q2)]))
        return np.append(a0, a0 @ ar)

    expected = []
    for draw in map(draws.part, range(len(draws.params))):
        ar, _, sigma = draw.model
        columns = np.linalg.solve(draw.model.chol, draw.impact)
        x = np.concatenate([ar.ravel(), sigma[np.tril_indices(m)], [0]])
        slopes = np.array(
            [structural(x + h, columns) - structural(x - h, columns) for h in 1e-6 * np.eye(25)]
        )
        volume = np.exp(np.linalg.slogdet(slopes @ slopes.T)[1] / 2)
        expected.append(volume * np.linalg.det(sigma) ** ((2 * m + m * p + 1) / 2))
    assert len(expected) > 2
    assert_allclose(draws.weights / draws.weights[0], np.array(expected) / expected[0], rtol=1e-5)


@pytest.mark.slow
def test_the_weighted_result_does_not_depend_on_the_order_of_the_shocks(var):
    def squares(names):
        shocks = Restrictions(names).zero("x", "b", 1).zero("y", "c").sign("x", "a", 1)
        found = var.irf(
            0, shocks.sign("y", "a", 1), "posterior", 0, draws=40_000, impulse=["x", "y"]
        )
        values = found.draws[:, 0] ** 2 / np.diagonal(var.model.sigma)[:, None]
        return np.average(values, 0, found.weights), values.mean(axis=0)

    (one, plain), (other, other_plain) = squares(["x", "y"]), squares(["y", "x"])
    assert abs(plain - other_plain).max() > 0.03
    assert_allclose(one, other, atol=0.015)


def test_a_narrative_s_weight_is_one_over_its_chance():
    """With two series, |t1 e1| > |t2 e2| has the chance 2 / pi times an angle."""
    fit = varma.fit(Y[["b", "c"]], order=(2, 0), method="ols")
    shocks = Restrictions("x").shock_sign("x", "1980Q4", 1).dominates("x", "c", "1980Q4")
    found = fit.irf(0, shocks, rng=0)
    chance = np.arcsin(abs(found.draws[:, 0, 1, 0]) / fit.model.sigma[1, 1] ** 0.5)
    assert np.ptp(np.log(chance)) > 0.5
    assert np.std(np.log(found.weights * chance)) < 0.05


def test_free_columns_are_uniform():
    rng = np.random.default_rng(0)
    first = rotations.random_columns([np.zeros((1, 0, 3))] * 2, 4000, rng)[0][:, :, 0].T
    whole = rotations.completed(first, rng)
    assert_allclose(whole @ whole.swapaxes(1, 2) - np.eye(3), 0, atol=1e-9)
    for column in whole[:, 0].T:  # Archimedes: a sphere's height is uniform
        assert scipy.stats.kstest(column, "uniform", (-1, 2)).pvalue > 0.01


def test_signs_are_short_for_restrictions(var):
    short = varma.Signs({"x": {"a": 1, "b": -1}}, 2)
    long = Restrictions("x").sign("x", "a", 1, range(3)).sign("x", "b", -1, range(3))
    assert_array_equal(var.irf(3, short, rng=0).draws[:], var.irf(3, long, rng=0).draws[:])


def test_the_share_accepted_is_that_of_the_angle():
    fit = varma.fit(Y[["b", "c"]], order=(2, 0), method="ols")
    sigma = fit.model.sigma
    angle = np.arccos(-sigma[0, 1] / np.sqrt(sigma[0, 0] * sigma[1, 1]))
    found = fit.irf(0, varma.Signs({"x": {"b": 1, "c": 1}}), rng=0)
    assert found.accepted == pytest.approx(angle / np.pi, rel=0.1)
    assert found.effective == pytest.approx(1000)


def test_the_median_is_weighted_is_plotted_and_turns_with_the_draws(var):
    found = var.irf(3, ALL, "posterior", 0, alpha=0.32, draws=600)
    below = np.tensordot(found.weights, found.draws[:] < np.asarray(found.median), 1)
    assert_allclose(below[1:], 0.5, atol=found.weights.max())
    assert "The line is the pointwise median" in found.caption
    line = found.plot()[2, 0].get_lines()[0]
    assert_allclose(line.get_ydata(), found.median[:, 2, 0])
    assert_allclose(found.flip().median, -np.asarray(found.median), atol=1e-12)
    assert_allclose(found.to_frame()["median"], np.ravel(found.median))


def test_draws_are_an_array_and_still_their_count(var):
    found = var.irf(3, bands="posterior", rng=0, draws=30)
    for draws in (
        found.draws,
        pickle.loads(pickle.dumps(found)).draws,
        pickle.loads(pickle.dumps(found.draws)),
    ):
        assert np.asarray(draws).shape == draws.shape == (30, 4, 3, 3)
        assert (draws, f"{draws:4d}", str(draws), len(range(draws))) == (30, "  30", "30", 30)
        assert 20 < draws + found.failed <= 30 != draws - 1
        assert round(float(np.sqrt(draws)) ** 2) == 30
        assert draws != var.irf(1).draws
        assert_array_equal((draws > 0).mean(axis=0), (draws[:] > 0).mean(axis=0))
        assert_array_equal(np.median(100 * draws, axis=0), np.median(100 * draws[:], axis=0))
    assert not var.irf(1).draws


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda r: r.sign("x", "a", 1, range(3)).sign("x", "a", -1, 2),
            "raises a at step 2; 'x' lowers",
        ),
        (lambda r: r.sign("x", "a", 1, levels=True).zero("x", 0), "contradict"),
        (lambda r: r.sign("x", "b", 1, 4, levels=True).zero("x", "b", 4), "contradict"),
        (lambda r: r.sign("x", ["a", "b"], 1).ratio("x", "a", "b", high=-1), "contradict"),
        (lambda r: r.ratio("x", "a", "b", 1).ratio("x", "a", "b", high=0), "contradict"),
        (lambda r: r.zero("x", "b").ratio("x", "a", "b", 1), "contradict"),
        (
            lambda r: r.shock_sign("x", "1980Q1", 1).shock_sign("x", pd.Period("1980Q1"), -1),
            "contradict",
        ),
        (
            lambda r: r.dominates("x", "a", "1980").dominates("y", "a", ("1980Q1", "1980Q4")),
            "contradict",
        ),
        (lambda r: r.zero("x", ["a", "b", "c"]), "too many zeros: 'x' has 3"),
        (lambda r: r.zero("x", ["a", "b"]).zero("y", "a", [1, 2]), "room for 1 beside 'x'"),
        (lambda r: r.shock_sign("x", "1950Q1", 1), "outside the sample"),
        (lambda r: r.dominates("x", "a", ("2009Q1", "2010Q1")), "outside the sample"),
        (lambda r: r.shock_sign("x", "1959Q3", 1), "only start the lags"),
        (lambda r: r.shock_sign("x", "1980", 1), "several dates"),
        (lambda r: r.dominates("x", "a", ("1981", "1980")), "backwards"),
        (lambda r: r.zero("x", "b", "long_run", levels=True), "modelled as stationary"),
        (lambda r: r.sign("z", "a", 1), "no shock 'z'"),
        (lambda r: r.sign("x", "d", 1), "no series 'd'"),
        (lambda r: r.sign("x", "a", 0), "use zero"),
        (lambda r: r.sign("x", "a", 1, "longrun"), "long_run"),
        (lambda r: r.ratio("x", "a", "b"), "needs a bound"),
    ],
)
def test_what_cannot_hold_is_refused_before_any_search(var, monkeypatch, make, message):
    monkeypatch.delattr(rotations.RotationSearch, "rounds")
    with pytest.raises(varma.ArgumentError, match=message):
        var.irf(2, make(Restrictions(["x", "y"])))


@pytest.mark.parametrize("bands", [None, "posterior"])
def test_a_search_that_finds_nothing_ends_and_names_the_obstacle(var, monkeypatch, bands):
    monkeypatch.setattr(rotations, "_BUDGET_UNTIL_FIRST", 200_000)
    shocks = Restrictions("x").sign("x", "c", 1).ratio("x", "a", "b", 1, 1 + 1e-12)
    with pytest.raises(varma.ModelError, match=r"failed most.*ratio of impacts a / b"):
        var.irf(2, shocks, bands, 0)


def test_the_posterior_may_admit_what_the_estimate_does_not(monkeypatch):
    monkeypatch.setattr(rotations, "_BUDGET_UNTIL_FIRST", 200_000)
    fit = varma.fit(pd.DataFrame({"c": np.random.default_rng(1).normal(size=200)}), order=(1, 0))
    shocks = Restrictions("x").sign("x", "c", 1)
    shocks = shocks.sign("x", "c", -int(np.sign(fit.model.ar[0, 0, 0])), 1)
    with pytest.raises(varma.ModelError, match="the estimate all but rules them out"):
        fit.irf(1, shocks)
    found = fit.irf(1, shocks, "posterior", 0, draws=20)
    assert found[1, 0, 0] * fit.model.ar[0, 0, 0] < 0


def test_a_small_effective_sample_warns(var, monkeypatch):
    monkeypatch.setattr(rotations, "_BUDGET_UNTIL_FIRST", 200_000)
    monkeypatch.setattr(rotations, "_BUDGET_PER_ROTATION", 0)
    with pytest.warns(varma.IdentificationWarning, match="too small an effective sample"):
        var.irf(0, Restrictions("x").ratio("x", "b", "a", 0, 0.0002), rng=0)
    monkeypatch.undo()
    monkeypatch.setattr(LinearEffects, "volume", lambda self, model, *_: model.sigma[:, 0, 0] ** 50)
    with pytest.warns(varma.IdentificationWarning, match=r"effective sample is only \d+ of 1000"):
        var.irf(0, Restrictions("x").zero("x", "a"), "posterior", 0)


def test_weighted_draws_take_no_bootstrap(var):
    with pytest.raises(varma.ArgumentError, match="'posterior', 'rotations', not 'bootstrap'"):
        var.irf(2, ALL, "bootstrap")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("levels", [False, True])
def test_no_other_shock_explains_more_than_the_max_share_one(fits, kind, levels):
    paths = np.asarray(fits[kind].irf(19, levels=levels))[:, 0]
    largest = np.linalg.svd(paths)[1][0] ** 2 / (paths**2).sum()
    shock = varma.MaxShare("a", 20, levels=levels)
    found = fits[kind].fevd(20, shock, "delta", levels=levels)
    assert found[-1, 0, 0] == pytest.approx(largest)
    assert fits[kind].irf(19, shock, levels=levels)[:, 0, 0].sum() > 0
