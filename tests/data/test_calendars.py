import datetime
import locale
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma


def zone(name):
    if name not in zoneinfo.available_timezones():
        pytest.skip(f"the time zone {name} is not installed")
    return name


def on(y, index):
    return y[: len(index)].set_axis(pd.DatetimeIndex(list(index)))


@pytest.mark.parametrize("freq", ["B", "SMS", "bh", "W-FRI", "BME"])
def test_a_few_rows_without_a_frequency_append(fit, y, freq):
    index = pd.date_range("2024-01-01", periods=40, freq=freq)
    data = on(y, index)
    for first in range(30, 35):
        longer = fit.apply(y[:first].set_axis(index[:first])).append(data[first : first + 3])
        assert longer.data.index.equals(index[: first + 3])
        assert longer.loglik == pytest.approx(fit.model.loglik(y[: first + 3]))


@pytest.mark.parametrize(
    ("freq", "row", "days"),
    [
        ("W-FRI", 12, -1),
        ("W-MON", 21, 1),
        ("2W-FRI", 6, -1),
        ("BME", 2, -1),
        ("ME", 11, -2),
        ("BMS", 12, 1),
        ("BQE", 4, -3),
        ("W-FRI", 0, -1),
        ("W-FRI", 39, -1),
    ],
)
def test_a_date_that_a_holiday_moves_keeps_its_label_and_the_calendar(
    fit, y, freq, row, days, tmp_path
):
    regular = pd.date_range("2024-01-01", periods=43, freq=freq)
    dates = list(regular)
    dates[row] += pd.Timedelta(days=days)
    data = on(y, dates)
    x = pd.Series(np.sin(np.arange(43.0)), data.index)
    whole = varma.fit(data[:40], order=(1, 0), exog=x)
    assert whole.loglik == varma.fit(y[:40], order=(1, 0), exog=x.to_numpy()[:40]).loglik
    whole.save(tmp_path / "fit.varma")
    for one in (whole, varma.load(tmp_path / "fit.varma")):
        assert list(one.data.index) == dates[:40]
        assert one.forecast(3, exog=x).mean.index.equals(regular[40:])
    if row > 3:
        longer = whole.apply(data[:row], exog=x)
        for i in (row, row + 1):
            longer = longer.append(data[i : i + 1], exog=x[i : i + 1])
        assert list(longer.data.index) == dates[: row + 2]
        assert longer.loglik == pytest.approx(whole.apply(data[: row + 2], exog=x).loglik)


def test_regressors_on_another_weekday_are_not_taken_for_moved_dates(y):
    fridays = pd.date_range("2024-01-05", periods=40, freq="W-FRI")
    x = pd.Series(np.arange(40.0) ** 2, fridays + pd.Timedelta(days=3))
    with pytest.raises(varma.DataError, match="no row for 2024-01-05"):
        varma.fit(on(y, fridays), order=(1, 0), exog=x)


@pytest.mark.filterwarnings("ignore:The (index of y lacks|new data skip)")
@pytest.mark.parametrize("terms", [{}, {"exog_lags": 1}, {"exog_in": "equation"}])
def test_trading_days_with_holidays_take_regressors(y, terms):
    weekdays = pd.bdate_range("2024-01-01", periods=110)
    data = on(y, weekdays.delete([10, 35, 100]))
    x = pd.Series(np.random.default_rng(0).normal(size=107), data.index)
    spread, carried = data.reindex(weekdays), x.reindex(weekdays).ffill()
    expected = varma.fit(spread[:100], order=(1, 0), exog=carried, **terms)
    for exog in (x, x.to_numpy()[:98]):
        with pytest.warns(varma.DateWarning, match="2024-01-15.*keeps its last value"):
            fit = varma.fit(data[:98], order=(1, 0), exog=exog, **terms)
        assert fit.loglik == expected.loglik
    with pytest.warns(varma.DateWarning, match="keeps its last value"):
        assert_allclose(fit.forecast(3, exog=x).mean, expected.forecast(3, exog=carried).mean)
    for exog in (x[98:99], x.to_numpy()[98:99]):
        with pytest.warns(varma.DateWarning, match="keeps its last value"):
            longer = fit.append(data[98:99], exog=exog)
        assert longer.loglik == pytest.approx(expected.apply(spread[:102], exog=carried).loglik)
    with pytest.raises(varma.DataError, match="no row for 2024-01-04"):
        varma.fit(data, order=(1, 0), exog=x.drop(x.index[3]))


@pytest.mark.parametrize("kind", ["naive", "zoned", "periods"])
def test_a_date_is_found_however_it_is_written(fit, y, kind):
    index = pd.date_range(
        "2020-01-01", periods=50, tz=zone("Asia/Tokyo") if kind == "zoned" else None
    )
    daily = fit.apply(y[:50].set_axis(index.to_period() if kind == "periods" else index))
    for row, text in ((40, "2020-02-10"), (51, "2020-02-21")):
        stamp = pd.Timestamp(text)
        forms = [text, stamp, stamp.date(), stamp.to_pydatetime(), np.datetime64(text)]
        for date in (*forms, stamp.to_period("D"), stamp.tz_localize(zone("Asia/Tokyo"))):
            assert daily.predict(date, date).mean.equals(daily.predict(row, row).mean)
    scenario = daily.forecast(3, given={"output": {datetime.date(2020, 2, 21): 7.0}})
    assert scenario.mean["output"].iloc[1] == pytest.approx(7)
    row = y[50:51].set_axis([datetime.date(2020, 2, 20)])
    assert daily.append(row).loglik == pytest.approx(fit.model.loglik(y[:51]))
    with pytest.raises(varma.DataError, match="is no date"):
        daily.predict(datetime.date(2019, 1, 1))


@pytest.mark.parametrize("freq", ["YS", "YE", "5YS"])
def test_nanosecond_years_append_and_continue_past_2262(fit, y, freq):
    index = pd.date_range("1900", periods=41, freq=freq, unit="ns")
    data = y[:41].set_axis(index)
    longer = fit.apply(data[:40]).append(data[40:])
    assert longer.data.index.equals(index)
    assert longer.predict(index[-1], index[-1]).mean.index[0] == index[-1]
    step = index[1].year - index[0].year
    assert longer.forecast(400).mean.index[-1].year == index[-1].year + 400 * step
    with pytest.raises(varma.DataError, match="does not continue"):
        longer.append(data[:1].set_axis(pd.DatetimeIndex(["2150-06-15"]).as_unit("ns")))


@pytest.mark.parametrize("name", ["America/Santiago", "America/Havana", "Africa/Cairo"])
@pytest.mark.parametrize("freq", ["D", "B"])
def test_days_go_on_where_the_clocks_change_at_midnight(fit, y, name, freq, tmp_path):
    days = pd.date_range("2023-02-01", periods=300, freq=freq)
    index = days.tz_localize(zone(name), np.ones(300, bool), "shift_forward")
    data = y.set_axis(index)
    early = fit.apply(data[:20])
    assert early.forecast(280).mean.index.equals(index[20:])
    early.append(data[20:290]).save(tmp_path / "fit.varma")
    for late in (fit.apply(data[:290]), varma.load(tmp_path / "fit.varma")):
        assert late.loglik == pytest.approx(fit.model.loglik(y[:290]))
        assert late.data.index.equals(index[:290])
        assert late.forecast(10).mean.index.equals(index[290:])
    for row in np.flatnonzero(index.hour):
        assert late.predict(days[row].date(), days[row]).mean.index[0] == index[row]
        assert fit.apply(data[: row + 1]).forecast(1).mean.index[0] == index[row + 1]


def test_weekly_files_read_under_a_german_locale(tmp_path):
    weeks = pd.date_range("2024-01-02", periods=9, freq="W-TUE")
    (tmp_path / "weeks.csv").write_text(
        "date,a\n" + "".join(f"{day.date()},1.5\n" for day in weeks)
    )
    before = locale.setlocale(locale.LC_TIME)
    try:
        locale.setlocale(locale.LC_TIME, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("the locale de_DE.UTF-8 is not installed")
    try:
        assert varma.read_table(tmp_path / "weeks.csv").index.equals(weeks.to_period("W-TUE"))
    finally:
        locale.setlocale(locale.LC_TIME, before)
