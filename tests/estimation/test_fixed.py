"""Restrictions by the series' own names, and parameters as starts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma

METHODS = ["exact", "conditional"]


@pytest.fixture(scope="module")
def x(y):
    return pd.DataFrame(np.random.default_rng(5).normal(1, 2, (300, 2)), y.index, ["oil", "tax"])


def test_a_coefficient_is_restricted_by_its_name_in_three_ways_that_agree(fit, y):
    by_position = fit.template.restrict("ar1[y1,y2]", 0.1)
    assert fit.template.restrict("ar1[output,prices]", 0.1) == by_position
    assert fit.template.tie("ma1[output,output]", "ma1[prices,prices]").n_params == 10
    found = varma.fit(y, order=(1, 1), fixed={"ar1[output,prices]": 0.1})
    assert found.model.ar[0, 0, 1] == 0.1
    assert found.params.equals(varma.fit(y, by_position).params)
    assert varma.lr_test(found, fit).df == 1


@pytest.mark.parametrize("method", METHODS)
def test_fixed_means_equal_a_fit_to_the_data_less_those_means(y, method):
    means = {"mean[output]": 1.2, "mean[prices]": -2.0}
    found = varma.fit(y, order=(1, 1), fixed=means, method=method)
    expected = varma.fit(y - np.array([1.2, -2]), order=(1, 1), trend="n", method=method)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose(found.stderr, expected.stderr, rtol=1e-4)
    assert_allclose(found.model.mean, [1.2, -2])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("place", ["mean", "equation"])
def test_a_coefficient_fixed_at_its_estimate_leaves_the_maximum_where_it_is(y, x, method, place):
    options = {"order": (1, 1), "exog": x, "exog_in": place, "method": method, "trend": "ct"}
    free = varma.fit(y, **options)
    held = free.params[["oil[prices]", "trend[output]"]]
    found = varma.fit(y, fixed=held, **options)
    assert found.loglik == pytest.approx(free.loglik, abs=1e-7)
    assert_allclose(found.params, free.params.drop(held.index), atol=1e-4)
    lower = varma.fit(y, fixed={"oil[prices]": 0.0}, **options)
    z = free.params["oil[prices]"] / free.stderr["oil[prices]"]
    assert varma.lr_test(lower, free).statistic == pytest.approx(z**2, rel=0.05, abs=0.01)


def test_a_fixed_mean_is_saved_and_is_not_nested_in_another(y, tmp_path):
    found = varma.fit(y, order=(1, 0), fixed={"mean[output]": 1.0})
    found.save(tmp_path / "fit")
    assert varma.load(tmp_path / "fit").summary() == found.summary()
    assert found.append(y[-1:].to_numpy(), refit=True).model.mean[0] == 1.0
    with pytest.raises(varma.ArgumentError, match="special case"):
        varma.lr_test(found, varma.fit(y, order=(2, 0), fixed={"mean[output]": 0.0}))


def test_params_serve_as_starts_of_the_same_model_or_a_larger_one(fit, y):
    for starts in (fit.params, fit.params[::-1], fit.params.to_numpy()):
        again = varma.fit(y, order=(1, 1), starts=starts)
        assert again.iterations <= 1
        assert again.loglik == pytest.approx(fit.loglik, abs=1e-8)
    larger = varma.fit(y, order=(2, 1), starts=fit.params)
    assert larger.loglik == pytest.approx(varma.fit(y, order=(2, 1), starts=fit).loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"ar1[output,price]": 0}}, "Did you mean"),
        ({"fixed": ["mean[output]"]}, "must be a dict"),
        ({"fixed": {"mean[output]": 0}, "method": "hrk"}, "with method='exact'"),
        ({"fixed": {"mean[output]": 0}, "method": "ols"}, "restrictions"),
        ({"starts": np.zeros(3)}, "there are 9 parameters"),
        ({"starts": pd.Series({"ar1[a,b]": 1.0})}, "starts lacks"),
    ],
)
def test_what_cannot_be_fixed_or_started_from_is_refused(y, options, words):
    with pytest.raises(varma.VarmaError, match=words):
        varma.fit(y, order=(1, 0), **options)


def test_the_hessian_of_the_search_is_that_of_a_fresh_computation(fit, y):
    swapped = y[["prices", "output"]]
    for data in (y, swapped):  # the search puts one of the two into another order
        searched = varma.fit(data, order=(1, 1))
        warm = varma.fit(data, order=(1, 1), starts=searched)
        assert_allclose(searched.cov, warm.cov, rtol=1e-3, atol=1e-8)
