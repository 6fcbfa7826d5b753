import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from tests import oracles
from tests.pages import BLOCK, ROOT
from varma import Template


def test_a_random_model_is_admissible_and_fill_undoes_extract(rng):
    template = oracles.random_template(rng)
    model = template.random(rng)
    assert model.is_stationary
    assert model.is_invertible
    again = template.fill(template.extract(model))
    for name in ("a0", "ar", "ma", "sigma"):
        assert_allclose(getattr(again, name), getattr(model, name), atol=1e-12)
    assert len(set(template.param_names)) == template.n_params
    assert pickle.loads(pickle.dumps(template)) == template


def test_fixed_values_stay_and_a_random_model_works_around_them():
    model = Template.pattern(ar=[1.5, np.nan], ma=[np.nan, 0.3]).random(0)
    assert (model.ar[0], model.ma[1]) == (1.5, 0.3)
    assert model.is_stationary
    with pytest.raises(varma.NotStationaryError, match="fixed values"):
        Template.pattern(ar=[1.5], ma=[np.nan]).random(0)


def test_extract_names_what_breaks_the_restrictions():
    template = Template.pattern(ar=[[np.nan, 0], [0, np.nan]])
    with pytest.raises(varma.ModelError, match=r"ar1\[y1,y2\]"):
        template.extract(varma.Model([[0.5, 0.1], [0, 0.5]]))
    with pytest.raises(varma.ModelError, match="order"):
        template.extract(varma.Model(ma=np.eye(2)))


def test_restrictions_hold_at_every_theta(rng):
    whole = Template.pq(2, 1, 1)
    weights, values = np.zeros((3, whole.n_params)), rng.normal(size=3)
    weights[:, :8] = rng.normal(size=(3, 8))
    template = whole.restrict(weights, values)
    theta = rng.uniform(0.5, 1, template.n_params)
    assert template.n_params == whole.n_params - 3
    assert_allclose(weights @ whole.extract(template.fill(theta)), values, atol=1e-9)
    assert_allclose(template.extract(template.fill(theta)), theta, atol=1e-7)


def test_tie_affine_and_final_ma_agree():
    tied = Template.diagonal_ma(2, 0, 1).tie("ma1[y1,y1]", "ma1[y2,y2]")
    h, matrix = np.zeros(12), np.zeros((12, 4))
    h[[0, 3]] = matrix[[4, 7, 8, 9, 11], [0, 0, 1, 2, 3]] = 1
    assert tied == Template.affine(2, 0, 1, h, matrix) == Template.final_ma(2, 0, 1)
    assert_array_equal(tied.fill([0.3, 1, 0, 1]).ma[0], 0.3 * np.eye(2))


def test_each_equation_of_the_diagonal_form_may_have_its_own_order():
    names = Template.diagonal_ma(2, 0, (2, 0)).param_names
    assert names[:3] == ("ma1[y1,y1]", "ma2[y1,y1]", "chol[y1,y1]")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Template.pq(0, 1, 1), "at least 1"),
        (lambda: Template.pq(2, 1.5, 1), "whole number"),
        (lambda: Template.echelon(2), "such as"),
        (lambda: Template.echelon([]), "at least 1"),
        (lambda: Template.pattern(a0=[[np.nan]]), "unit lower"),
        (lambda: Template.pattern(sigma="lower"), "diagonal"),
        (lambda: Template.pq(1, 1, 0).restrict("ar1[y1,y2]"), "Did you mean"),
        (lambda: Template.pq(1, 1, 0).restrict("chol[y1,y1]"), "fixed at zero"),
        (lambda: Template.pq(1, 1, 0).restrict(["ar1[y1,y1]"] * 2, [0, 1]), "contradicts"),
        (lambda: Template.affine(1, 1, 0, [1, 0, 1], [[0, 0], [1, 2], [0, 0]]), "dependent"),
        (Template, "Template.pq"),
    ],
)
def test_bad_templates_are_refused_with_the_cause(make, message):
    with pytest.raises(varma.VarmaError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")  # of roots near the unit circle
@pytest.mark.parametrize(
    "truth",
    [
        varma.Model(0.9, 0.4),
        varma.Model(0.98, -0.5),
        varma.Model([1.3, -0.32]),
        varma.Model([[0.97, 0.1], [0, 0.8]]),
        varma.Model([[0.9, 0.2], [-0.2, 0.7]], [[0.4, -0.1], [0.2, 0.5]]),
    ],
    ids=str,
)
def test_the_recipe_of_the_manual_climbs_as_high_as_a_fit_from_the_same_start(truth):
    blocks = BLOCK.finditer((ROOT / "docs" / "models.md").read_text(encoding="utf-8"))
    (code,) = (block["code"] for block in blocks if "def maximise" in block["code"])
    exec(code.partition("\nscaled =")[0], recipe := {"np": np, "varma": varma})
    template = varma.Template.pq(truth.n_series, *truth.order)
    start = varma.Model(sigma=np.eye(truth.n_series))
    for seed in range(30):
        y = truth.simulate(200, seed)
        y /= y.std(axis=0)
        found = recipe["maximise"](template, y, template.extract(start))
        assert found.loglik(y) > varma.fit(y, template, trend="n", starts=start).loglik - 1e-4


def test_the_remedies_for_the_likelihood_of_a_cointegrated_template_work():
    y = varma.Model.from_error_correction([-0.5, 0], [1, -1]).simulate(100, rng=0)
    fit = varma.fit(y, order=(1, 0), rank=1, trend="n")
    with pytest.raises(varma.NotStationaryError, match=r"'conditional', or .*log_density"):
        varma.Likelihood(fit.template, y)
    found = varma.Likelihood(fit.template, y, "conditional").value(fit.params)
    assert found == pytest.approx(fit.model.loglik(y, "conditional"))
    assert fit.log_density().value(fit.params) == pytest.approx(fit.loglik)
    assert np.isfinite(fit.template.random(rng=0).simulate(5, rng=0)).all()
