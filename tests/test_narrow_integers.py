"""Every kind of model fits where NumPy's default integer has 32 bits, as in 1.26 on Windows."""

import sys

import numpy as np
import pandas as pd
import pytest

import varma
from tests.conftest import local_level
from varma.model import echelon


class NarrowNumpy:
    """NumPy, but its functions return 32-bit integers unless they are asked for a type.

    That is stricter than Windows, where functions such as `nonzero` return 64 bits.
    """

    def __getattr__(self, name):
        thing = getattr(np, name)
        if not callable(thing) or isinstance(thing, type | np.ufunc):
            return thing

        def call(*args, **options):
            result = thing(*args, **options)
            if any(one is np.intp or one is np.int64 for one in (*args, *options.values())):
                return result
            return tuple(map(narrowed, result)) if type(result) is tuple else narrowed(result)

        return call


def narrowed(values):
    if isinstance(values, np.ndarray) and values.dtype == np.int64:
        narrow = values.astype(np.int32)
        return narrow if (narrow == values).all() else values
    return values


def forget_forms():
    for thing in vars(echelon).values():
        if hasattr(thing, "cache_clear"):
            thing.cache_clear()


@pytest.fixture
def narrow(monkeypatch):
    def switch():
        forget_forms()
        for name, module in list(sys.modules.items()):
            if name.startswith("varma.") and getattr(module, "np", None) is np:
                monkeypatch.setattr(module, "np", NarrowNumpy())

    yield switch
    forget_forms()


def with_gaps(y):
    y = y.copy()
    y.iloc[[3, 40, 41], 0] = np.nan
    return y


def with_quarters(y):
    y = y.set_axis(pd.period_range("2000-01", periods=len(y), freq="M"))
    return y.assign(prices=y["prices"].rolling(3).mean().where(y.index.month % 3 == 0))


def with_a_trend(y):
    return y.add(np.random.default_rng(0).normal(size=len(y)).cumsum() * 3, axis=0)


def fit_level(_):
    start = {"noise": 1, "shock": 1}
    transforms = dict.fromkeys(start, varma.transforms.positive)
    return varma.fit_state_space(varma.datasets.nile(), local_level, start, transforms, burn=1)


FITS = {
    "order": lambda y: varma.fit(y, order=(1, 1)),
    "conditional": lambda y: varma.fit(y, order=(1, 1), method="conditional"),
    "kronecker": lambda y: varma.fit(y, kronecker=(1, 0)),
    "search": lambda y: varma.fit(y),
    "fixed": lambda y: varma.fit(y, order=(1, 0), fixed={"ar1[output,prices]": 0.2}),
    "tied": lambda y: varma.fit(y, varma.Template.pq(2, 1, 0).tie("ar1[y1,y1]", "ar1[y2,y2]")),
    "final MA": lambda y: varma.fit(y, varma.Template.final_ma(2, 1, 1)),
    "exog": lambda y: varma.fit(y["output"], order=(1, 1), exog=y[["prices"]]),
    "rank": lambda y: varma.fit(with_a_trend(y), order=(1, 1), rank=1, starts="hrk"),
    "drift": lambda y: varma.fit(with_a_trend(y), order=(2, 0), rank=1, trend="drift"),
    "seasonal": lambda y: varma.fit(y["output"], order=(1, 0), seasonal_order=(1, 0, 0, 4)),
    "prior": lambda y: varma.fit(y, order=(1, 1), prior="minnesota"),
    "noise": lambda y: varma.fit(y, order=(1, 1), noise="t"),
    "minnesota": lambda y: varma.fit(y, prior="minnesota"),
    "minnesota t-garch": lambda y: varma.fit(with_gaps(y), prior="minnesota", noise="t-garch"),
    "t-garch": lambda y: varma.fit(with_gaps(y), order=(1, 0), noise="t-garch"),
    "prior and rank": lambda y: varma.fit(with_a_trend(y), order=(2, 0), rank=1, prior="minnesota"),
    "prior and seasons": lambda y: varma.fit(
        y["output"], order=(1, 0), seasonal_order=(0, 0, 1, 4), prior="minnesota"
    ),
    "prior and aggregate": lambda y: varma.fit(
        with_quarters(y), prior=varma.Minnesota(lags=1), aggregate={"prices": "mean"}
    ),
    "gaps in levels": lambda y: varma.fit(with_gaps(y.cumsum()), order=(1, 0), transform="diff"),
    "aggregate": lambda y: varma.fit(with_quarters(y), order=(1, 0), aggregate={"prices": "mean"}),
    "gaps": lambda y: varma.fit(with_gaps(y), order=(1, 1)),
    "state space": fit_level,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("kind", FITS)
def test_a_fit_does_not_depend_on_the_default_integer(kind, y, narrow):
    expected = FITS[kind](y[:150])
    narrow()
    found = FITS[kind](y[:150])
    assert found.loglik == pytest.approx(expected.loglik)
    np.testing.assert_allclose(found.params, expected.params)
    assert str(found.summary()) == str(expected.summary())
    if kind != "exog":
        np.testing.assert_allclose(found.forecast(3).mean, expected.forecast(3).mean)
