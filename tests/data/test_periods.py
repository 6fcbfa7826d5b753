"""A written date means the period of the calendar that it names, on every kind of index."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from varma.data import dates

# In each, row 11 is October to December 1980.
QUARTERS = {
    "periods": pd.period_range("1978Q1", periods=60, freq="Q"),
    **{f: pd.date_range("1978", periods=60, freq=f) for f in ("QS", "QE", "BQS", "BQE", "QS-OCT")},
    "no freq": pd.DatetimeIndex(pd.date_range("1978", periods=60, freq="QS").to_numpy()),
    "zoned": pd.date_range("1978", periods=60, freq="QS", tz="Asia/Tokyo"),
}
SPELLINGS = ["1980Q4", "1980-q4", "1980:Q4", "1980-10", "1980M11", "Dec 1980", "1980-11-15"]
SPELLINGS += [pd.Period("1980Q4"), pd.Period("1980-11"), pd.Period("1981Q3", "Q-MAR")]
SPELLINGS += [pd.Timestamp("1980-12-31"), datetime.date(1980, 10, 1), np.datetime64("1980-11-02")]


@pytest.mark.parametrize("kind", QUARTERS)
def test_every_spelling_of_a_quarter_finds_its_row(kind):
    index = QUARTERS[kind]
    for date in SPELLINGS:
        assert dates.rows_of(index, date).tolist() == [11], date
        assert dates.locate(index[:8], date) == 11, date
    assert dates.rows_of(index, "1980").tolist() == [8, 9, 10, 11]
    assert dates.between(index, "1980Q4", "1981Q1") == range(11, 13)
    assert dates.between(index, "1977Q4", "1993Q1") == range(60)
    for date in ("1977Q4", "", "soon", "NaT", None, pd.NaT, 11, ["1980Q4"]):
        assert not len(dates.rows_of(index, date)), date


@pytest.mark.parametrize(
    ("index", "date", "rows"),
    [
        (pd.period_range("1980Q1", periods=9, freq="Q-MAR"), "1980Q4", [3]),
        (pd.period_range("1980Q1", periods=9, freq="Q-MAR"), "1980-10", [6]),
        (pd.period_range("1979", periods=9, freq="Y-JUN"), "1980", [1]),
        (pd.period_range("1979", periods=9, freq="Y-JUN"), "1980Q4", [2]),
        (pd.period_range("1980-09-29", periods=9, freq="W"), "1980-10", [0, 1, 2, 3]),
        (pd.period_range("1980-09-29", periods=9, freq="W"), "1980-10-06/1980-10-12", [1]),
        (pd.date_range("1980", periods=30, freq="ME"), "1980Q4", [9, 10, 11]),
        (pd.date_range("1980-09-26", periods=3, freq="W-FRI"), "1980Q4", [1, 2]),
        (pd.date_range("1979", periods=9, freq="YS"), "1980Q4", [1]),
        (pd.date_range("1980", periods=9, freq="QS-DEC"), "1980Q4", [3]),
        (pd.date_range("1980", periods=9, freq="QS-DEC"), "1980-11", []),
        (pd.date_range("1979", periods=9, freq="YE-JUN"), "1980-10", []),
        (pd.date_range("1980", periods=9, freq="h", tz="CET"), "1980-01-01 02:00", [2]),
        (pd.date_range("1980", periods=9, freq="h", tz="CET"), "1980-01-01T02:00+00:00", [3]),
        (pd.RangeIndex(1979, 1990), "1980", [1]),
        (pd.RangeIndex(1979, 1990), 1980, [1]),
        (pd.Index(np.round(1980 + np.arange(30) / 12, 2)), "1980Q2", [3, 4, 5]),
        (pd.Index(np.round(1980 + np.arange(30) / 12, 2)), "1980-02", [1]),
        (pd.RangeIndex(3000), "1980", []),
        (pd.Index(["1980", "later"]), "1980", [0]),
    ],
)
def test_other_calendars(index, date, rows):
    assert dates.rows_of(index, date).tolist() == rows


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["QS", "QE"])
def test_a_fit_reads_quarters_alike_on_timestamps_and_periods(kind, rng):
    y = pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", "b"])
    shocks = varma.Restrictions("x").shock_sign("x", "1980Q4", 1).dominates("x", "a", "1980Q4")

    def results(index):
        fit = varma.fit(y.set_axis(index), order=(1, 0), method="ols")
        held = fit.forecast(8, given={"a": {"1993Q4": 3}})
        assert held.mean["a"].iloc[3] == pytest.approx(3)
        months = fit.forecast(8, given={"a": {"1993-10": 2, "1993-11": 3, "1993-12": 4}})
        assert_allclose(months, held)
        yield fit.predict(start="1980Q4", end="1981Q1")
        yield fit.historical_decomposition().sel(date="1980Q4")
        yield fit.irf(2, shocks, rng=0)

    for ours, theirs in zip(results(QUARTERS[kind]), results(QUARTERS["periods"]), strict=True):
        assert_allclose(ours, theirs)
