"""A backtest scores each forecast against its own series and date."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma


def var(y):
    return varma.fit(y, order=(1, 0), method="ols")


def means(y, model, **options):
    return varma.backtest(y, model, start=-4, benchmarks=None, **options).to_frame()["mean"]


@pytest.mark.parametrize("relabel", [lambda y: y.add_prefix("US "), lambda y: y.to_numpy()])
def test_series_that_lose_their_names_and_order_are_still_found(y, relabel):
    found = means(y, lambda past: var(relabel(past.iloc[:, ::-1])), refit_every=2)
    assert_allclose(found, means(y, var, refit_every=2))


def test_a_model_that_drops_the_last_rows_forecasts_from_the_origin(y):
    found = means(y, lambda past: var(past[:-2]))
    assert_allclose(found[:2], var(y[:-6]).apply(y[:-4]).forecast(1).mean.iloc[0])


def test_a_model_of_other_values_warns(y):
    with pytest.warns(varma.VarmaWarning, match="scored against y"):
        means(y, lambda past: var(past.diff()[1:]))
    means(y, lambda past: varma.fit(past, order=(1, 0), method="ols", transform="diff"))


def test_a_series_is_read_by_its_labels(y, model):
    truth = pd.Series({"ar1[y2,y1]": 7.0})
    study = varma.monte_carlo(model, var, 100, 2, rng=0, truth=truth)
    assert study.truth["ar1[y2,y1]"] == 7
    assert list(varma.compare(pd.Series({"small": var(y)})).index) == ["small"]
