"""An instrument's values reach the rows whose periods contain their dates."""

import numpy as np
import pandas as pd
import pytest

import varma

MODEL = varma.Model([[0.5, 0.1], [0.2, 0.4]], sigma=[[1, 0.3], [0.3, 1]])
ROWS = 120


def fitted(index):
    y = pd.DataFrame(MODEL.simulate(len(index), rng=0), index, ["rate", "output"])
    return varma.fit(y, order=(1, 0), method="ols")


def announcements(fit, periods):
    """None, one or two surprises in each period, on random days. Also each period's sum."""
    rng, u = np.random.default_rng(1), np.nan_to_num(fit.residuals["rate"].to_numpy())
    rows = np.repeat(np.arange(len(periods)), rng.integers(0, 3, len(periods)))
    first, last = periods.start_time[rows], periods.end_time[rows]
    days = first + (last - first) * rng.uniform(size=len(rows))
    values = u[rows] + 0.5 * rng.normal(size=len(rows))
    sums = pd.Series(values).groupby(rows).sum().reindex(range(len(periods))).to_numpy()
    return pd.Series(values, days), sums


def unit_impact(fit, sums):
    u = fit.residuals.to_numpy()
    usable = ~np.isnan(sums + u[:, 0])
    covariances = np.cov(sums[usable], u[usable].T)[0, 1:]
    return covariances / covariances[0]


def impact(fit, values):
    return np.asarray(fit.irf(0, varma.Instrument(values, "rate"), size="unit"))[0, :, 0]


STAMPS = {
    "periods": lambda periods: periods,
    "first day": lambda periods: periods.start_time,
    "last day": lambda periods: periods.end_time.normalize(),
    "last month": lambda periods: periods.asfreq("M", "end").start_time,
    "decimal years": lambda periods: pd.Index(periods.year + (periods.start_time.month - 1) / 12),
}


@pytest.mark.parametrize("freq", ["M", "Q", "Y"])
@pytest.mark.parametrize("stamp", STAMPS)
def test_announcements_are_summed_within_their_periods(freq, stamp):
    periods = pd.period_range("1900", periods=ROWS, freq=freq)
    fit = fitted(STAMPS[stamp](periods))
    events, sums = announcements(fit, periods)
    for values in (events, events[::-1], events.to_period("D"), events.to_period(freq)):
        np.testing.assert_allclose(impact(fit, values), unit_impact(fit, sums))


def test_a_month_may_be_dated_by_any_of_its_days():
    periods = pd.period_range("2000", periods=ROWS, freq="M")
    fit = fitted(periods.start_time.shift(14, "D"))
    events, sums = announcements(fit, periods)
    np.testing.assert_allclose(impact(fit, events), unit_impact(fit, sums))


@pytest.mark.parametrize("freq", ["W-FRI", "D"])
def test_a_week_ends_on_its_date_and_a_day_holds_all_its_hours(freq):
    periods = pd.period_range("2000", periods=ROWS, freq=freq)
    fit = fitted(periods.end_time.normalize())
    events, sums = announcements(fit, periods)
    np.testing.assert_allclose(impact(fit, events), unit_impact(fit, sums))


def test_an_announcement_belongs_to_its_local_day():
    periods = pd.period_range("2000", periods=ROWS, freq="M")
    fit = fitted(periods.start_time)
    sums = np.nan_to_num(fit.residuals["rate"].to_numpy()) + np.cos(np.arange(ROWS))
    late = (periods.end_time.floor("h")).tz_localize("America/New_York")  # next month in UTC
    np.testing.assert_allclose(impact(fit, pd.Series(sums, late)), unit_impact(fit, sums))


def test_the_caption_counts_the_values_used():
    periods = pd.period_range("2000", periods=ROWS, freq="M")
    fit = fitted(periods)
    events, sums = announcements(fit, periods)
    used, rows = (events.index >= "2000-02").sum(), np.isfinite(sums[1:]).sum()
    events[pd.Timestamp("2030-01-05")] = 1.0
    proxy = varma.Instrument(events, "rate")
    text = f"It uses {used} of the instrument's {len(events)} values, summed to {rows} periods."
    assert text in fit.irf(0, proxy).caption
    assert fit.first_stage(proxy)["n"] == rows


@pytest.mark.parametrize("data_stamp", ["periods", "first day", "decimal years"])
@pytest.mark.parametrize("stamp", STAMPS)
def test_a_quarterly_instrument_is_refused_for_monthly_data(data_stamp, stamp):
    months = pd.period_range("2000", periods=ROWS, freq="M")
    fit = fitted(STAMPS[data_stamp](months))
    values = np.nan_to_num(fit.residuals["rate"].to_numpy())[2::3]
    with pytest.raises(varma.DataError, match="lower frequency"):
        impact(fit, pd.Series(values, STAMPS[stamp](months[::3].asfreq("Q"))))
    remedy = pd.Series(values, fit.data.index[2::3]).reindex(fit.data.index)
    np.testing.assert_allclose(impact(fit, remedy), unit_impact(fit, remedy.to_numpy()))


@pytest.mark.parametrize("freq", ["6W-THU", "13W-THU", "45D"])
def test_regular_meetings_are_events_and_not_a_lower_frequency(freq):
    months = pd.period_range("2000", periods=ROWS, freq="M")
    fit, days = fitted(months), pd.date_range("2000-03-02", "2009-11-30", freq=freq)
    values = fit.residuals["rate"][days.to_period("M")]
    expected = unit_impact(fit, values.reindex(months).to_numpy())
    np.testing.assert_allclose(impact(fit, values.set_axis(days)), expected)


def test_values_between_the_rows_are_reported():
    days = pd.bdate_range("2020-01-06", periods=ROWS)
    fit = fitted(days)
    values = fit.residuals["rate"].copy()
    values[pd.Timestamp("2020-03-15")] = 5.0  # a Sunday
    with pytest.warns(varma.DateWarning, match="1 of the instrument's values.*2020-03-15"):
        impact(fit, values)


def test_dates_that_may_begin_or_end_a_period_are_not_guessed():
    periods = pd.period_range("1900", periods=ROWS, freq="Y-JUN")
    fit = fitted(periods.end_time.normalize())
    events, sums = announcements(fit, periods)
    with pytest.warns(varma.DateWarning, match="PeriodIndex"), pytest.raises(varma.DataError):
        impact(fit, events)
    np.testing.assert_allclose(impact(fitted(periods), events), unit_impact(fit, sums))


def test_an_instrument_of_other_years_is_refused_as_such():
    fit = fitted(pd.period_range("2000", periods=ROWS, freq="M"))
    days = pd.to_datetime(["1980-01-09", "1980-03-02", "1981-01-01"])
    with pytest.raises(varma.DataError, match="No date of the instrument"):
        impact(fit, pd.Series([1.0, 2, 4], days))


def test_a_handful_of_events_is_reported_with_a_remedy_for_the_bootstrap():
    fit = fitted(pd.period_range("2000", periods=ROWS, freq="M"))
    proxy = varma.Instrument(fit.residuals["rate"].iloc[50:55], "rate")
    with pytest.warns(varma.VarmaWarning) as caught:
        fit.irf(1, proxy, "bootstrap", rng=0, resample="block", draws=50)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(issubclass(warning.category, varma.VarmaWarning) for warning in caught)
    assert "only 5 periods" in text
    assert "resample='wild'" in text
    with pytest.warns(varma.IdentificationWarning):
        assert not fit.irf(1, proxy, "bootstrap", rng=0, resample="wild", draws=50).failed
