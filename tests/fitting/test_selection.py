from dataclasses import replace

import numpy as np
import pytest

import varma
from benchmarks.designs import HARD_DESIGNS, KRONECKER_DESIGNS
from varma._errors import quiet
from varma.estimation import likelihood_estimators
from varma.estimation.likelihood import maximise
from varma.fitting import form_search


@pytest.mark.slow
@pytest.mark.parametrize("indices", KRONECKER_DESIGNS, ids=str)
def test_the_true_indices_are_found(indices):
    assert KRONECKER_DESIGNS[indices].kronecker_indices() == indices
    found = [
        varma.select_kronecker(y).best
        for y in KRONECKER_DESIGNS[indices].simulate(500, rng=0, paths=4)
    ]
    assert found.count(indices) >= 3


def test_many_series_are_searched_row_by_row():
    model = varma.Model(np.diag([0.8, 0, 0.7, 0, 0, -0.6]), np.diag([0.5, 0, 0, 0, 0.8, 0]))
    found = varma.select_kronecker(model.simulate(600, rng=0))
    assert found.best == (1, 0, 1, 0, 1, 1)
    assert len(found.table) < 100


def test_the_table_holds_every_candidate_and_the_finalists_criteria(y, fit):
    found = varma.select_order(y, p_max=3, q_max=2, ic="hqic")
    assert found.best == (1, 1)
    assert len(found.table) == 12
    assert found.table["screen"].notna().all()
    assert tuple(found.table.loc[0, ["loglik", "hqic", "n_params"]]) == pytest.approx(
        (fit.loglik, fit.hqic, 13)
    )


def test_without_a_structure_fit_chooses_an_echelon_form(y, fit):
    assert varma.fit(y).loglik == pytest.approx(fit.loglik)


def test_a_short_sample_lowers_the_largest_order(y):
    assert max(map(max, varma.select_kronecker(y[:20]).table["kronecker"])) == 1
    assert max(map(sum, varma.select_order(y[:20], p_max=9).table["order"])) == 2
    assert varma.select_order(y[:5]).best == (0, 0)


def test_a_candidate_that_fails_is_a_row_that_says_why(y, monkeypatch):
    real = maximise._run_search

    def failing(problem, *arguments):
        if problem.form.p == problem.form.q == 1:
            raise varma.ModelError("No luck.")
        return real(problem, *arguments)

    monkeypatch.setattr(maximise, "_run_search", failing)
    found = varma.select_order(y)
    assert found.best != (1, 1)
    assert found.table.set_index("order")["note"][(1, 1)] == "No luck."
    assert found.table.set_index("order")["status"][(1, 1)] == "failed"


def test_gaps_do_not_stop_the_choice(y):
    assert varma.select_kronecker(
        y.mask(np.arange(600).reshape(300, 2) % 23 == 0), index_max=2
    ).best == (1, 1)


def test_compare_tabulates_fits_and_objects_to_unlike_ones(y, fit):
    var = varma.fit(y[["prices", "output"]], order=(2, 0))
    table = varma.compare({"varma": fit, "var": var})
    assert table["bic"].to_dict() == {"varma": fit.bic, "var": var.bic}
    with pytest.warns(varma.VarmaWarning, match="different observations"):
        varma.compare([fit, varma.fit_ar(y)])
    with pytest.raises(varma.DataError, match="different data"):
        varma.compare([fit, fit.apply(y + 0.1)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_without_a_structure_takes_the_choice_of_select_form(fred_md, seed):
    y = fred_md.loc["1960":"2019"].dropna(axis=1).sample(3, axis=1, random_state=seed)
    found, chosen = varma.fit(y), varma.select_form(y).fit
    assert (found.template, found.method) == (chosen.template, chosen.method)
    assert found.params.equals(chosen.params)


@pytest.mark.parametrize(
    ("truth", "name"),
    [
        (varma.Model([[[0.5, 0.3], [-0.3, 0.4]], [[-0.4, 0], [0.2, 0.3]]]), "VAR(2)"),
        (varma.Model([[0.6, 0.3], [-0.3, 0.5]], np.diag([0.6, -0.7])), "diagonal MA (1, 1)"),
        (varma.Model(ma=0.8), "diagonal MA (0, 1)"),
        (KRONECKER_DESIGNS[1, 2, 0], "echelon (1, 2, 0)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_select_form_finds_each_kind_of_form_and_tabulates_fits_that_can_be_repeated(truth, name):
    y = truth.simulate(600, rng=0)
    found = varma.select_form(y)
    fitted = found.table[found.table["status"] == "converged"]
    assert found.best == name == fitted["form"].iloc[0]
    assert fitted["bic"].is_monotonic_increasing
    assert set(found.table["status"]) == {"converged", "screened"}
    for one in fitted.itertuples():
        with quiet():
            again = varma.fit(y, one.template, method=one.method)
        assert (again.bic, len(again.params)) == pytest.approx((one.bic, one.n_params))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_spurious_peaks_do_not_overturn_the_screen_in_short_samples():
    truth = (1, 1, 1, 0, 0, 0)
    found = [varma.select_kronecker(y) for y in HARD_DESIGNS[truth].simulate(100, rng=0, paths=12)]
    assert [one.best for one in found].count(truth) >= 10
    assert all(one.fit.converged and abs(one.fit.model.zeros()).min() > 1.01 for one in found)


@pytest.mark.parametrize("select", [varma.select_form, varma.select_kronecker, varma.select_order])
def test_an_unconverged_fit_cannot_win_and_is_not_passed_over_silently(y, select, monkeypatch):
    real, winner = likelihood_estimators.estimate_penalised, select(y)

    def unconverged(spec, *arguments, **options):
        found = real(spec, *arguments, **options)
        return replace(found, converged=spec.size != len(winner.fit.params))

    monkeypatch.setattr(form_search, "estimate_penalised", unconverged)
    with pytest.warns(varma.ConvergenceWarning, match="lower criterion.*not converged"):
        found = select(y)
    assert found.best != winner.best
    assert found.table.set_index(found.table.columns[0])["status"][winner.best] == "not converged"


@pytest.fixture(scope="module")
def over_differenced():
    return np.diff(np.random.default_rng(2).normal(size=(201, 1)), axis=0)


def test_the_default_keeps_its_penalty_where_the_likelihood_ends_on_the_circle(over_differenced):
    found = varma.fit(over_differenced)
    assert (found.method, found.model.order) == ("penalised", (0, 1))
    assert varma.lr_test(varma.fit(over_differenced, order=(0, 0)), found, 9, 0).pvalue == 0.1
    plain = varma.fit(over_differenced, method="exact")
    assert (plain.method, plain.converged, plain.model.order[1]) == ("exact", True, 0)


def test_a_refit_of_the_default_decides_again_on_the_penalty(over_differenced, tmp_path):
    regular = varma.Model(ma=-0.5).simulate(200, rng=0)
    varma.fit(regular).save(tmp_path / "fit.varma")
    fit = varma.load(tmp_path / "fit.varma")
    moved = fit.apply(over_differenced, refit=True)
    assert (fit.method, moved.method) == ("exact", "penalised")
    assert moved.params.equals(varma.fit(over_differenced).params)
    assert moved.apply(regular, refit=True).params.equals(fit.params)


@pytest.mark.parametrize("method", ["exact", "conditional", "penalised", "hrk"])
def test_a_chosen_form_is_estimated_by_the_method_that_is_named(y, method):
    found = varma.fit(y, method=method)
    assert found.method == method
    expected = varma.fit(y, found.template, method=method)
    assert found.params.to_numpy() == pytest.approx(expected.params.to_numpy(), abs=1e-5)


def test_a_chosen_form_has_the_coefficients_that_are_fixed():
    y = varma.Model([[0.6, 0.3], [-0.3, 0.5]], np.diag([0.6, -0.7])).simulate(600, rng=0)
    assert varma.fit(y, fixed={"ma1[y1,y2]": 0.1}).model.ma[0, 0, 1] == 0.1
    with pytest.raises(varma.ArgumentError, match=r"ma1\[y1,y9\]"):
        varma.fit(y, fixed={"ma1[y1,y9]": 0})


@pytest.mark.slow
def test_a_form_whose_fixed_value_is_a_unit_root_gives_way_to_the_next(over_differenced):
    model = varma.fit(over_differenced, fixed={"ma1[y1,y1]": -1}).model
    assert (model.ma[0].item(), model.order[1]) == (-1, 2)
    assert abs(model.zeros()).min() > 1.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("options", [{}, {"method": "conditional"}, {"noise": "t"}], ids=str)
def test_a_tiny_sample_gets_a_form_that_it_can_bear(rng, options):
    y = rng.normal(size=(12, 2)).cumsum(axis=0)
    assert varma.fit(y, **options).model.order[0] <= 1


def test_a_limit_on_iterations_does_not_change_the_choice(y, fit):
    with pytest.warns(varma.ConvergenceWarning, match="maxiter"):
        assert varma.fit(y, maxiter=1).model.order == fit.model.order


@pytest.mark.parametrize("ic", ["aic", "bic"])
def test_the_var_among_the_candidates_has_the_order_that_the_criterion_chooses(y, ic):
    lags = varma.fit_ar(y, ic=ic, mean="intercept", common_sample=True).model.order[0]
    assert f"VAR({lags})" in set(varma.select_form(y, ic=ic).table["form"])
