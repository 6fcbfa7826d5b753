"""Draws that are computed together equal those that are computed one by one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from varma._immutable import inner
from varma.estimation.estimator import Estimator
from varma.statespace import smoothing
from varma.structural import draws

pytestmark = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")

Y = varma.datasets.us_macro()[["infl", "unemp", "tbilrate"]] + [0, 1000, 0]
X = pd.DataFrame({"x": np.random.default_rng(0).normal(50, 1, len(Y))}, Y.index)
VARS = {
    "ols": lambda: varma.fit(Y, order=(3, 0), method="ols"),
    "no constant": lambda: varma.fit(Y, order=(2, 0), method="ols", trend="n"),
    "terms": lambda: varma.fit(Y, order=(1, 0), method="ols", trend="ct", exog=X, exog_lags=2),
    "conditional": lambda: varma.fit(Y, order=(2, 0), method="conditional", trend="ct"),
    "sample mean": lambda: varma.fit_ar(Y, p_max=2, ic="max"),
    "intercept": lambda: varma.fit_ar(Y, p_max=2, ic="max", mean="intercept"),
    "zero mean": lambda: varma.fit_ar(Y, p_max=2, ic="max", mean="zero"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", VARS)
def test_the_refits_of_a_var_are_its_estimator_s(rng, kind):
    record = inner(VARS[kind]())
    data = record.estimation.estimate, record.y, record.dataset.x
    samples = record.y + rng.normal(size=(3, *record.y.shape)) / 3
    expected = Estimator.refitter(record.estimation.estimator, *data)(samples)
    in_errors = (
        np.array(record.estimation.estimator.refitter(*data)(samples)) - expected
    ) / record.estimation.errors.stderr
    assert abs(in_errors).max() < (2e-3 if kind == "conditional" else 1e-7)


def test_a_singular_sample_fails_alone():
    record = inner(VARS["ols"]())
    samples = np.array([record.y, record.y[:, [0, 1, 1]]])
    kept, failed = record.estimation.estimator.refitter(
        record.estimation.estimate, record.y, record.dataset.x
    )(samples)
    assert_allclose(kept, record.params, rtol=1e-7)
    assert isinstance(failed, varma.DataError)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"order": (2, 0), "rank": 1}, {"kronecker": (1, 0, 1), "exog": X, "exog_in": "equation"}],
)
def test_the_inverse_filter_gives_each_draw_s_prediction_errors(rng, options):
    record = inner(varma.fit(Y, method="conditional", **options))
    params = record.params * (1 + rng.normal(size=(3, len(record.params))) / 1e4)
    found = draws.inverse_filter(record.spec, params, record.y, record.dataset.x)
    assert_allclose(found, [record.at(one).innovations.errors for one in params], atol=1e-7)


@pytest.mark.parametrize("rank", [None, 1])
def test_an_autoregression_s_shocks_are_those_of_the_whole_sample_s_smoother(rank):
    record = inner(varma.fit(Y, order=(3, 0), rank=rank))
    process = record.process(record.params, record.dataset.x, "modelled")
    system = process.system
    states = smoothing.smooth(system, process.deviations)[0]
    expected = (states[1:] - states[:-1] @ system.transition.T) @ system.design.T
    assert_allclose(draws.smoothed_errors(record)[1:], expected, atol=1e-8)


def test_two_threads_give_the_same_bands():
    fit = VARS["ols"]()
    one, two = (fit.irf(8, bands="bootstrap", rng=0, draws=99, n_jobs=n) for n in (1, 2))
    assert_array_equal(one.lower, two.lower)
