"""Reading fiscal periods, time zones and times of day."""

import io

import numpy as np
import pandas as pd
import pytest

import varma


def through_parquet(frame):
    pytest.importorskip("pyarrow")
    return varma.read_table(io.BytesIO(frame.to_parquet()))


def read(text, **options):
    return varma.read_table(io.StringIO(text), **options)


def random_frame_on(index):
    values = np.random.default_rng(0).normal(size=(len(index), 2)).round(3)
    return pd.DataFrame(values, index.rename("date"), ["a", "b"])


@pytest.mark.parametrize("freq", ["Q-MAR", "Q-JAN", "Y-JUN", "Q", "Y", "M", "W-WED"])
def test_stored_periods_keep_their_calendar(freq):
    frame = random_frame_on(pd.period_range("2001-05-09", periods=12, freq=freq))
    for saved in (frame, frame[::-1], frame.reset_index(), frame.reset_index().melt("date")):
        pd.testing.assert_frame_equal(through_parquet(saved), frame)


def test_a_grid_by_stored_fiscal_years_is_refused():
    years = pd.period_range("2001", periods=5, freq="Y-JUN")
    with pytest.raises(varma.DataError, match="fiscal"):
        through_parquet(pd.DataFrame(np.ones((5, 4)) / 2, years, ["Q1", "Q2", "Q3", "Q4"]))


@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30", "2021-06-01"])
def test_hourly_dates_survive_a_clock_change(start):
    frame = random_frame_on(pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin"))
    for saved in (frame, frame.reset_index().melt("date")):
        result = through_parquet(saved)
        assert str(result.index.tz) == "Europe/Berlin"
        assert list(result.index) == list(frame.index)
        np.testing.assert_array_equal(result, frame)
    in_utc = frame.tz_convert("UTC").to_csv(date_format="%Y-%m-%dT%H:%M:%SZ")
    for text in (frame.to_csv(), in_utc):
        assert list(read(text).index) == list(frame.index)


def test_days_stay_days_across_a_clock_change():
    frame = random_frame_on(pd.date_range("2021-03-20", periods=20, tz="Europe/Berlin"))
    for saved in (frame, frame.reset_index().melt("date")):
        pd.testing.assert_frame_equal(through_parquet(saved), frame.tz_localize(None).to_period())


def test_times_with_and_without_a_zone_are_refused():
    with pytest.raises(varma.DataError, match="zone"):
        read("date,a\n2021-01-01 01:00+01:00,1\n2021-01-01 02:00,2\n2021-01-01 03:00,3")


@pytest.mark.parametrize("days_apart", [3, 45])
@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("date,time", "%Y-%m-%d,%H:%M"),
        ("Datum,Beginn", "%d.%m.%Y,%H:%M:%S"),
        ("date,time", "%m/%d/%Y,%I:%M %p"),
        ("date,time", "%Y%m%d,%H%M"),
        ("year,month,day,time", "%Y,%m,%d,%H:%M"),
        ("date", "%d/%m/%Y %H:%M"),
    ],
)
def test_a_time_of_day_is_part_of_an_events_date(heading, form, days_apart):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2001-01-15") + pd.to_timedelta(np.arange(200) // 2 * days_apart, "D")
    minutes = np.tile([480, 780], 100) + 5 * rng.integers(0, 20, 200)
    frame = random_frame_on(days + pd.to_timedelta(minutes, "min"))
    lines = [f"{date:{form}},{a},{b}" for date, a, b in frame.itertuples()]
    result = read("\n".join([f"{heading},a,b", *lines]))
    assert list(result.index) == list(frame.index)
    assert list(result) == ["a", "b"]
    np.testing.assert_array_equal(result, frame)


def test_a_time_of_release_does_not_split_the_series_of_a_long_table():
    lines = [
        f"2020-01-{day},{key},{day - 5}:{i}5,{day}.{i}"
        for day in range(13, 19)
        for i, key in enumerate(["gold", "oil"])
    ]
    result = read("\n".join(["date,good,fixed at,price", *lines]))
    assert (list(result), len(result), result["oil"].iloc[0]) == (["gold", "oil"], 6, 13.1)


def test_date_may_name_a_column_of_times():
    text = "d,t,a\n2020-01-13,9:30,1.5\n2020-01-13,14:00,2.5\n2020-01-17,8:00,3.5"
    assert read(text, date=["d", "t"]).index[1] == pd.Timestamp("2020-01-13 14:00")


def test_an_event_without_its_time_is_refused_by_line():
    with pytest.raises(varma.DataError, match=r"line 4 .* time of day"):
        read("date,time,a\n2020-01-13,9:30,1.5\n2020-01-13,14:00,2.5\n2020-01-17,noon,3.5")
