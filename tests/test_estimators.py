"""An estimator declares its features and options, and the package needs nothing else of it."""

import inspect
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma import _checks as check
from varma.data.dataset import Dataset
from varma.estimation.applied import AppliedVarma
from varma.estimation.autoregression import as_blocks
from varma.estimation.covariance import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.estimator import Estimator, Option, Request
from varma.estimation.registry import ESTIMATORS
from varma.estimation.regression_covariance import RegressionSource
from varma.fitting.forms import as_form
from varma.fitting.result import wrap_and_warn
from varma.model import echelon


class Ridge(Estimator):
    """A toy: ridge regression for a VAR(1) around the sample mean."""

    name = label = subject = "ridge"
    methods = ("ridge",)
    options = {"weight": Option(1.0, partial(check.number, low=0))}  # noqa: RUF012

    def default_form(self, dataset, request):
        return echelon.unrestricted(len(dataset.sample.names), 1, 0)

    def from_arrays(self, spec, y, x, /, *, weight):
        w = y - y.mean(axis=0)
        ar = np.linalg.solve(w[:-1].T @ w[:-1] + weight * np.eye(len(w.T)), w[:-1].T @ w[1:]).T
        u = w[1:] - w[:-1] @ ar.T
        theta = spec.form.coordinates(as_blocks(ar[None], u.T @ u / len(u)).stack())
        return Estimate(
            spec, theta, y.mean(axis=0)[:, None], "ridge", np.nan, np.arange(len(y)) > 0
        )

    def source(self, estimate, dataset, y):
        return RegressionSource(estimate, y, dataset.x)


def ridge(y, order=None, cov="hessian", **keywords):
    """The toy's entry point."""
    dataset, options = Dataset.of(y, "c"), CovarianceOptions.of(cov, None)
    form = as_form(dataset.sample, None, order, None)
    estimate = ESTIMATORS["ridge"].run(dataset, Request(keywords, cov), form)
    return wrap_and_warn(varma.Fit, AppliedVarma.of(VarmaEstimation(estimate, dataset, options)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "ridge", Ridge())


def augmented_least_squares(y, weight):
    """Ridge regression as least squares with dummy observations."""
    w = (y - y.mean()).to_numpy()
    lags, now = np.vstack([w[:-1], weight**0.5 * np.eye(2)]), np.vstack([w[1:], np.zeros((2, 2))])
    return np.linalg.lstsq(lags, now, rcond=None)[0].T


def with_gap(y):
    return y.assign(prices=y["prices"].mask(np.arange(len(y)) == 5))


def test_a_new_estimator_fits_and_forecasts_with_its_option(y):
    fit, ar = ridge(y, weight=200), augmented_least_squares(y, 200)
    assert_allclose(fit.model.ar[0], ar)
    assert_allclose(fit.forecast(1).mean.iloc[0], y.mean() + ar @ (y.iloc[-1] - y.mean()))
    assert fit.method == "ridge"
    assert "ridge" in fit.summary()


def test_an_option_has_its_declared_default_also_through_fit(y):
    for fit in (ridge(y), varma.fit(y, method="ridge")):
        assert_allclose(fit.model.ar[0], augmented_least_squares(y, 1))


def test_an_option_is_remembered_through_refits_and_a_file(y, tmp_path):
    ridge(y[:100], weight=200).append(y[100:200], refit=True).save(tmp_path / "ridge.varma")
    fit = varma.load(tmp_path / "ridge.varma").append(y[200:], refit=True)
    assert_allclose(fit.model.ar[0], augmented_least_squares(y, 200))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: ridge(y, weight=-1), "weight must be"),
        (lambda y: ridge(y, degree=2), r"ridge takes no degree\. Leave it out\.$"),
        (lambda y: ridge(y, order=(1, 1)), "cannot fit MA terms.*'penalised' or 'hrk'"),
        (lambda y: ridge(y, cov="hac"), "ridge has no cov='hac'"),
        (lambda y: ridge(y).with_cov("opg").stderr, "ridge has no cov='opg'"),
        (lambda y: varma.fit(y, method="ridge", prior="minnesota"), "takes no prior"),
        (lambda y: varma.fit(y, method="ridge", noise="t"), "only normal noise"),
        (lambda y: varma.fit(y, method="ridge", order=(1, 0), rank=1), "cointegrated"),
        (lambda y: varma.fit(y, method="ridge", exog=y["output"].rename("x") ** 2), "regressors"),
        (lambda y: varma.fit(y, method="ridge", fixed={"mean[output]": 0}), "restrictions"),
        (lambda y: varma.fit(y, method="ridge", maxiter=2), "takes no maxiter"),
    ],
)
def test_a_new_estimator_is_refused_what_it_does_not_declare(y, call, message):
    with pytest.raises(varma.ArgumentError, match=message):
        call(y)


def test_gaps_are_refused_in_a_fit_and_in_a_refit(y):
    for call in (ridge, partial(ridge(y).apply, refit=True)):
        with pytest.raises(varma.DataError, match=r"ridge needs complete.*'exact' or 'penalised'"):
            call(with_gap(y))


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize(
    ("options", "offered"),
    [
        ({"method": "ols", "order": (1, 1)}, "exact conditional penalised hrk"),
        ({"method": "ols", "maxiter": 50, "rank": 1}, "exact conditional penalised"),
        ({"method": "ols", "fixed": {"mean[output]": 1}}, "exact conditional penalised"),
        ({"method": "hrk", "noise": "t"}, "conditional penalised"),
        ({"method": "hrk", "prior": "minnesota"}, "exact conditional penalised"),
        ({"method": "hrk", "exog_in": "equation"}, "exact conditional penalised ols"),
        ({"method": "conditional", "y": with_gap}, "exact penalised ols"),
    ],
)
def test_the_methods_that_a_refusal_offers_take_the_call(y, options, offered):
    x = pd.Series(np.random.default_rng(0).normal(size=len(y)), y.index, name="x")
    options = {"order": (1, 0), "exog": x if "exog_in" in options else None} | options
    options["y"] = options["y"](y) if "y" in options else y
    with pytest.raises(varma.VarmaError) as refusal:
        varma.fit(**options)
    methods = re.findall(r"'(\w+)'", re.search("fit with ([^,]*)", str(refusal.value))[1])
    assert methods == offered.split()
    for method in methods:
        assert np.isfinite(varma.fit(**options | {"method": method}).loglik)


def test_hrk_refuses_a_cointegrated_template(y):
    template = varma.fit(y, order=(2, 0), rank=1).template
    with pytest.raises(varma.ArgumentError, match="HRK cannot fit a cointegrated model"):
        varma.hrk(y, template)


@pytest.mark.parametrize(("function", "key"), [(varma.hrk, "hrk"), (varma.fit_ar, "ols")])
def test_an_entry_point_shows_the_declared_defaults(function, key):
    shown = inspect.signature(function).parameters
    for name, option in ESTIMATORS[key].options.items():
        assert shown[name].default == option.default
