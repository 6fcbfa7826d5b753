"""Filters that go on from those of an older vintage, against passes over all rows."""

import gc
import pickle
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma.models.immutable import inner
from varma.models.statespace import filtering, passes
from varma.records.varma import VarmaRecord

pytestmark = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")

KNOWN = 150
MODELS = {
    "moving average": {"order": (1, 1)},
    "levels": {"order": (1, 0), "transform": "diff"},
    "mixed": {"prior": "minnesota", "transform": "diff", "aggregate": {"c": "mean"}},
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    rng, options = np.random.default_rng(0), MODELS[request.param]
    shocks = rng.standard_t(5, (180, 3)) * (1 + 2 * (np.arange(180) // 30 % 2))[:, None]
    shocks[[100, 144, 152], 0] += 60
    y = pd.DataFrame(shocks, pd.period_range("2000-01", periods=180, freq="M"), list("abc"))
    y = y.ewm(alpha=0.6).mean()
    if "transform" in options:
        y = y.cumsum()
    if "aggregate" in options:
        y["c"] = y["c"].rolling(3).mean().where(y.index.month % 3 == 0)
    y.iloc[[40, 137, 146], 1] = np.nan
    return varma.fit(y.iloc[:KNOWN], noise="t-garch", **options), y


def revised(y, row):
    y = y.copy()
    y.iloc[row, 0] += 3
    return y


def assert_as_from_the_first_row(fit, firsts=(100, -13, -2)):
    record = inner(fit)
    fresh = replace(record)
    vars(fresh).update(_recent_leg=None, _recent=None)
    for name, expected in vars(fresh.unscaled).items():
        assert_allclose(vars(record.unscaled)[name], expected, rtol=1e-8, atol=1e-9, err_msg=name)
    x = record.dataset.x
    whole = fresh.process(fresh.params, x)._replace(waypoint=None)
    for first in np.mod(firsts, len(x)).tolist():
        found = passes.expected(record.process(record.params, x), first)
        assert_allclose(found, passes.expected(whole, first), rtol=1e-8, atol=1e-9)
    errors = filtering.in_standard_deviations(fresh.innovations)[-12:]
    assert_allclose(record.recent_errors, errors, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("stop", [141, KNOWN, 151, 180])
@pytest.mark.parametrize("row", [2, 110, 137, 139, 140])
def test_a_revised_vintage_is_filtered_as_from_the_first_row(case, stop, row):
    fit, y = case
    moved = fit.apply(revised(y, row).iloc[:stop])
    assert (inner(moved)._inherited is None) == (row == 2)
    assert_as_from_the_first_row(moved)


def test_appended_rows_keep_no_older_record_and_pickle_no_filter(case):
    fit, y = case
    first = fit.append(y.iloc[KNOWN : KNOWN + 1])
    older, last = weakref.ref(inner(first)), first
    del first
    for row in range(KNOWN + 1, KNOWN + 16):
        last = last.append(y.iloc[row : row + 1])
    gc.collect()
    assert older() is None
    assert inner(last)._inherited is not None
    assert_as_from_the_first_row(last)
    assert pickle.loads(pickle.dumps(inner(last)))._inherited is None


def test_a_series_that_begins_in_the_last_rows_shares_no_pass(case):
    fit, y = case
    late = y.copy()
    late.iloc[:142, 1] = np.nan
    older = fit.apply(late.iloc[:KNOWN])
    late.iloc[142, 1] += 5
    assert_as_from_the_first_row(older.apply(late), firsts=(-13, -2))


def test_news_is_that_of_passes_over_all_rows(case, monkeypatch):
    fit, y = case
    newer = revised(y, 120).iloc[: KNOWN + 2]
    newer.iloc[145, 1] += 1
    found = fit.news(newer)
    monkeypatch.setattr(VarmaRecord, "_is_dear", lambda self, rows: False)
    expected = fit.news(newer)
    for name in "previous", "revisions", "releases", "volatility", "updated":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8, atol=1e-9)
