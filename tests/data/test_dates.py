import datetime

import numpy as np
import pandas as pd
import polars
import pytest

import varma
from varma.data.sample import as_sample

FREQUENCIES = [
    "MS",
    "ME",
    "QS",
    "QE",
    "QS-DEC",
    "YS",
    "YE-JUN",
    "2MS",
    "BME",
    "B",
    "D",
    "W-FRI",
    "h",
    pd.DateOffset(months=1),
]


def forecast_dates(fit, index):
    return (
        fit.apply(pd.DataFrame(np.ones((len(index), 2)), index, ["output", "prices"]))
        .forecast(5)
        .mean.index
    )


@pytest.mark.parametrize("freq", FREQUENCIES, ids=str)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_timestamps_continue_without_a_frequency_and_across_a_missing_date(fit, freq, zone):
    whole = pd.date_range("2020-03-15", periods=45, freq=freq, tz=zone)
    assert forecast_dates(fit, pd.DatetimeIndex(list(whole[:40]))).equals(whole[40:])
    with pytest.warns(
        varma.DateWarning, match=f"lacks 1 of its dates, the first being {whole[7]:%Y-%m-%d}"
    ):
        assert forecast_dates(fit, whole[:40].delete(7)).equals(whole[40:])


@pytest.mark.parametrize(
    "whole",
    [
        pd.period_range("1999-11", periods=15, freq="M"),
        pd.period_range("1999-11", periods=45, freq="M")[::3],
        pd.Index(np.arange(1900, 1975, 5)),
        pd.Index(1990 + np.arange(15) / 4),
    ],
)
def test_periods_and_numbers_continue(fit, whole):
    assert list(forecast_dates(fit, whole[:10])) == list(whole[10:])


def test_a_missing_date_is_a_gap(fit, y):
    with pytest.warns(varma.DateWarning, match="1952Q3"):
        found = fit.apply(y.drop(y.index[10]))
    assert found.loglik == pytest.approx(fit.model.loglik(y.mask(y == y.iloc[10])))


def test_dates_without_a_calendar_are_reported_and_the_future_is_numbered(fit):
    for index in (
        pd.to_datetime(["2000-01-01", "2000-02-17", "2001-09-03", "2001-09-04"]),
        pd.Index([199911, 199912, 200001, 200002]),
    ):
        with pytest.warns(varma.DateWarning, match="no regular calendar"):
            assert list(forecast_dates(fit, index)) == [4, 5, 6, 7, 8]


def test_repeated_or_unsorted_dates_are_refused(y):
    with pytest.raises(varma.DataError, match="1950Q1 occurs more than once"):
        varma.fit_ar(y.iloc[[0, 0, 1, 2]])
    with pytest.raises(varma.DataError, match=r"2024Q3 follows 2024Q4.*sort_index"):
        varma.fit_ar(y[::-1])


def test_every_container_gives_the_same_numbers():
    expected, days = (
        np.array([[1.0, 2], [np.nan, 4], [5, 6]]),
        [datetime.date(2000, month, 1) for month in (1, 2, 3)],
    )
    columns = {"a": [1, None, 5], "b": [2, 4, 6]}
    frames = [
        polars.DataFrame({"day": days} | columns),
        pd.DataFrame(columns, days, dtype="Int64"),
        pd.DataFrame(columns, list(map(str, days)), dtype=object),
    ]
    for data in (
        *frames,
        columns,
        np.ma.masked_invalid(expected),
        np.asfortranarray(expected, dtype="f4"),
        [[1, 2], [None, 4], [5, 6]],
    ):
        np.testing.assert_array_equal(as_sample(data).values, expected)
    for frame in frames:
        assert (as_sample(frame).names, as_sample(frame).index.freqstr) == (("a", "b"), "MS")


def test_the_bundled_data_are_statsmodels():
    import statsmodels.datasets as theirs

    macro, nile = varma.datasets.us_macro(), varma.datasets.nile()
    np.testing.assert_array_equal(macro, theirs.macrodata.load().data[list(macro)])
    np.testing.assert_array_equal(nile.reset_index(), theirs.nile.load().data)


def test_rounded_decimal_years_go_on_by_whole_months():
    y = pd.Series(np.random.default_rng(0).normal(size=100).cumsum())
    y.index = np.round(2000 + np.arange(100) / 12, 3)
    fit = varma.fit(y, order=(1, 0), transform="diff")
    future = fit.forecast(3).mean.index
    np.testing.assert_allclose(future, y.index[-1] + np.arange(1, 4) / 12, rtol=1e-11)
    assert fit.news(y, future[-1]).updated.index.tolist() == [future[-1]]
