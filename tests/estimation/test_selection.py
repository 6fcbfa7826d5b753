import numpy as np
import pytest

import varma
from benchmarks.designs import KRONECKER_DESIGNS
from varma.estimation.selection import search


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
    real = search.estimate_ml

    def failing(spec, *arguments, **options):
        if spec.form.p == spec.form.q == 1:
            raise varma.ModelError("No luck.")
        return real(spec, *arguments, **options)

    monkeypatch.setattr(search, "estimate_ml", failing)
    found = varma.select_order(y)
    assert found.best != (1, 1)
    assert found.table.set_index("order")["note"][(1, 1)] == "No luck."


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


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_without_a_structure_takes_the_choice_of_select_kronecker(fred_md, seed):
    y = fred_md.loc["1960":"2019"].dropna(axis=1).sample(3, axis=1, random_state=seed)
    assert varma.fit(y).template == varma.select_kronecker(y).fit.template
