"""Every argument is honoured or refused."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma


def flags():
    for name in varma.__all__:
        thing = getattr(varma, name)
        members = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
        for label, function in [(name, thing), *members]:
            if inspect.isfunction(function) and not label.startswith("_"):
                for one in inspect.signature(function).parameters.values():
                    if one.annotation in (bool, bool | None):
                        yield pytest.param(function, one.name, id=f"{name}.{label}-{one.name}")


@pytest.mark.parametrize(("function", "name"), list(flags()))
def test_a_flag_takes_nothing_but_true_or_false(function, name):
    for value in ("no", ["output"], 2):
        with pytest.raises(varma.ArgumentTypeError, match=f"{name} must be True or False"):
            function(**{name: value})


def test_dynamic_takes_the_date_from_which_no_data_are_used(fit, y):
    found = fit.predict("2008Q1", "2010Q4", dynamic="2009Q1").mean
    assert_allclose(found[:"2008Q4"], (y - fit.residuals)["2008Q1":"2008Q4"])
    assert_allclose(found["2009Q1":], fit.model.forecast(y[:"2008Q4"], 8)[0])
    with pytest.raises(varma.DataError, match="no date"):
        fit.predict(dynamic="yes")


def test_cumulative_takes_the_names_of_the_series_to_sum(fit):
    plain = fit.model.irf(4, "cholesky")
    for names in ("prices", ["prices"]):
        found = fit.irf(4, cumulative=names)
        assert_allclose(found[:, 0], plain[:, 0])
        assert_allclose(found[:, 1], plain[:, 1].cumsum(axis=0))
    with pytest.raises(varma.ArgumentError, match="no series 'growth'"):
        fit.irf(4, cumulative=["growth"])


def test_regressors_for_the_past_must_be_the_fits_own(y):
    x = pd.Series(np.random.default_rng(0).normal(size=300), y.index, name="x")
    fit = varma.fit(y[:-4], order=(1, 0), exog=x)
    assert_allclose(fit.predict("2000", exog=x).mean, fit.predict("2000").mean)
    for other in (2 * x, 2 * x[:-4].to_numpy()):
        with pytest.raises(varma.ArgumentError, match=r"fit\.apply"):
            fit.predict("2000", exog=other)
    with pytest.raises(varma.ArgumentError, match="another value"):
        fit.predict("2000", "2024Q4", exog=2 * x)
    with pytest.warns(varma.VarmaWarning, match="only its later rows"):
        fit.forecast(2, exog=2 * x)


def test_hrk_through_fit_takes_maxiter_and_a_start(y, model):
    def through(**options):
        return varma.fit(y, order=(1, 1), method="hrk", **options)

    assert through().iterations == 1
    assert_allclose(through(maxiter=3).params, varma.hrk(y, order=(1, 1), maxiter=3).params)
    noise = varma.Model(model.ar, model.ma, model.sigma, y.mean()).residuals(y)
    assert_allclose(
        through(starts=model).params, varma.hrk(y, order=(1, 1), e=noise).params, atol=0.02
    )
    assert through(starts=model).long_ar_order is None
    with pytest.raises(varma.ArgumentError, match="does not search"):
        through(starts="thorough")


def test_a_weight_is_not_mistaken_for_a_value(fit):
    template = varma.Template.pq(1, 1, 0)
    with pytest.raises(varma.ArgumentError, match="holds weights"):
        template.restrict({"ar1[y1,y1]": 0})
    with pytest.raises(varma.ArgumentError, match="holds weights"):
        fit.wald_test({"mean[output]": 0})
    with pytest.warns(varma.VarmaWarning, match="this parameter is 0"):
        template.restrict({"ar1[y1,y1]": 0.5})


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.irf(2, draws=50),
        lambda fit: fit.irf(2, bands="delta", resample="wild"),
        lambda fit: fit.irf(2, simultaneous=True),
        lambda fit: fit.irf(2, bands="bootstrap", draws=30, block=5),
        lambda fit: varma.fit(fit.data, order=(1, 0), exog_lags=2),
        lambda fit: varma.hrk(fit.data, order=(1, 0), e=fit.residuals),
        lambda fit: varma.hrk(fit.data, order=(1, 1), e=fit.residuals, p_max=3),
    ],
)
def test_a_keyword_that_needs_another_says_so(fit, call):
    with pytest.warns(varma.VarmaWarning, match="no effect"):
        call(fit)


def test_a_start_is_matched_by_name(y):
    y = y * [1, 1e4] + [0, 1e7]
    fit, swapped = varma.fit(y, order=(1, 1)), y[["prices", "output"]]
    again = varma.fit(swapped, starts=fit)
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert again.iterations <= 2
    with pytest.raises(varma.ArgumentError, match="in that order"):
        varma.fit(swapped, starts=varma.fit(y, kronecker=(1, 0)))
    with pytest.raises(varma.ArgumentError, match="same series"):
        varma.fit(swapped.rename(columns={"output": "jobs"}), starts=fit)


def test_nested_fits_are_matched_by_name(y):
    lower = np.array([[np.nan, 0], [np.nan, np.nan]])
    small = varma.fit(y, varma.Template.pattern(lower))
    nesting, other = (varma.Template.pattern([one, one]) for one in (lower.T, lower))
    assert varma.lr_test(small, varma.fit(y.iloc[:, ::-1], nesting)).df == 3
    with pytest.raises(varma.ArgumentError, match="special case"):
        varma.lr_test(small, varma.fit(y.iloc[:, ::-1], other))
