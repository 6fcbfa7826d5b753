import datetime

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import varma
from tests.io import layouts
from tests.io.test_table import read


def in_arrow(frame):
    return pyarrow.Table.from_pandas(frame.reset_index(), preserve_index=False)


def arrow_backed(frame):
    return in_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype).set_index("date")


def dated_frames(frame):
    """A frame on periods, in each type that has dates."""
    stamps = frame.to_timestamp()
    days, tokyo = (
        stamps.set_axis(pd.Index(stamps.index.date, name="date")),
        stamps.tz_localize("+09:00"),
    )
    text = frame.set_axis(frame.index.astype(str))
    yield from (frame, frame.convert_dtypes(), text, arrow_backed(text))
    yield from (pyarrow.Table.from_pandas(frame), pd.concat({"AT": frame}, names=["country"]))
    yield stamps.set_axis(pd.CategoricalIndex(stamps.index))
    yield frame.set_axis(frame.index.astype(object))
    yield tokyo.set_axis([date.isoformat() for date in tokyo.index])
    for one in (stamps, days, tokyo):
        yield from (one, arrow_backed(one), in_arrow(one))
    yield from (polars.from_arrow(in_arrow(stamps)), polars.from_arrow(in_arrow(days)).lazy())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_one_table_gives_the_same_fit_in_every_layout_and_type_of_frame(seed, tmp_path):
    frame = layouts.random_frame(np.random.default_rng(seed))
    frequency, last = frame.index.freqstr[0], frame.index[-1]
    files = (
        read(tmp_path, layouts.as_text(layout(frame)), frequency=frequency, decimal=".")
        for layout in layouts.LAYOUTS
    )
    diagonal = varma.Template.pattern(ar=[np.diag([np.nan] * 3)])
    expected = varma.fit(frame.to_numpy(), diagonal, starts="hrk")
    for data in (*files, *dated_frames(frame)):
        fit = varma.fit(data, diagonal, starts="hrk")
        assert_allclose(fit.params, expected.params, rtol=1e-9)
        forecast = fit.forecast(1).mean
        assert list(forecast) == list(frame)
        assert pd.Period(str(forecast.index[0])[:10], frequency) == last + 1
    values = frame.to_numpy()
    for data in (values.tolist(), np.asfortranarray(values), np.ma.masked_invalid(values)):
        assert varma.fit(data, diagonal, starts="hrk").loglik == expected.loglik


def test_newest_first_and_repeated_dates_are_refused_in_every_type_of_frame(y):
    y = y[:12].rename_axis("date")
    for data in dated_frames(y[::-1]):
        with pytest.raises(varma.DataError, match="not sorted"):
            varma.fit_ar(data)
    for data in dated_frames(y.iloc[[0, 1, 1, 2]]):
        with pytest.raises(varma.DataError, match=r"more than once.*panel"):
            varma.fit_ar(data)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(1950 + np.arange(12) / 4),
        pd.to_timedelta(range(12), unit="h"),
        pd.Index(range(1950, 1962), dtype="int64[pyarrow]"),
        pd.MultiIndex.from_product([[1950, 1951, 1952], [1, 2, 3, 4]]),
    ],
)
def test_other_labels_that_tell_the_time_must_be_in_order(fit, y, index):
    data = y[:12].set_axis(index)
    assert fit.apply(data).loglik == fit.apply(y[:12]).loglik
    with pytest.raises(varma.DataError, match="not sorted"):
        fit.apply(data[::-1])


def test_a_zone_of_polars_keeps_december_in_december(y):
    months = pd.date_range("2000-12", periods=300, freq="MS", tz="Asia/Tokyo", name="date")
    fit = varma.fit(polars.from_arrow(in_arrow(y.set_axis(months))), order=(1, 0), seasonal=True)
    expected = varma.fit(
        y.set_axis(pd.period_range("2000-12", periods=300, freq="M")), order=(1, 0), seasonal=True
    )
    assert fit.data.index.equals(months)
    assert_allclose(fit.params, expected.params)


QUARTERS = pd.period_range("2000Q1", periods=20, freq="Q")


@pytest.mark.parametrize("units", [["AT", "DE"], [1, 2], pd.to_datetime(["2020-01", "2021-01"])])
@pytest.mark.parametrize("times", [QUARTERS, QUARTERS.to_timestamp(), range(1980, 2000), range(20)])
def test_a_panel_is_refused_with_the_remedy(y, units, times):
    panel = y[:40].set_axis(pd.MultiIndex.from_product([units, times], names=["unit", "time"]))
    for data in (panel, panel.swaplevel().sort_index()):
        with pytest.raises(varma.DataError, match=r"is a panel.*xs\(.*unstack"):
            varma.fit_ar(data)


def test_a_long_frame_of_polars_is_a_panel():
    days = [datetime.date(2000, month, 1) for month in (1, 2, 3)]
    with pytest.raises(varma.DataError, match="panel"):
        varma.fit_ar(polars.DataFrame({"unit": list("aaabbb"), "date": days * 2, "gdp": range(6)}))


def test_finer_regressors_are_refused_however_they_are_dated(y):
    months = pd.period_range("1950-01", periods=960, freq="M")
    x = pd.Series(np.random.default_rng(0).normal(size=960), months, name="x")
    for data in (y, y.to_timestamp()):
        for exog in (x, x.to_timestamp()):
            with pytest.raises(varma.DataError, match=r"higher frequency.*resample"):
                varma.fit(data, order=(1, 0), exog=exog)
    means = x.to_timestamp().resample("QS").mean()
    fit = varma.fit(y.to_timestamp(), order=(1, 0), exog=means)
    assert fit.loglik == varma.fit(y, order=(1, 0), exog=means.to_numpy()[:300]).loglik
    with pytest.raises(varma.DataError, match="higher frequency"):
        fit.forecast(1, exog=x.to_timestamp()[900:])
    weeks, days = (
        pd.date_range("2000-01-07", periods=n, freq=f) for n, f in ((100, "W-FRI"), (960, "B"))
    )
    with pytest.raises(varma.DataError, match="higher frequency"):
        varma.fit(y[:100].set_axis(weeks), order=(1, 0), exog=x.set_axis(days))


def test_finer_new_rows_and_scenarios_that_fill_no_row_are_refused(fit):
    rows = pd.DataFrame(1.0, pd.date_range("2025", periods=3, freq="MS"), ["output", "prices"])
    with pytest.raises(varma.DataError, match="fall into one row"):
        fit.append(rows)
    with pytest.raises(varma.DataError, match="several values for 2025Q1"):
        fit.forecast(2, given=rows[:2])


def test_a_categorical_regressor_is_refused_unless_it_is_a_dummy(y):
    codes = np.arange(300) % 3
    x = pd.DataFrame({"regime": pd.Categorical(codes)})
    arrow = pyarrow.table({"regime": pyarrow.array(codes).dictionary_encode()})
    words = pd.Series(pd.Categorical.from_codes(codes, list("abc")))
    for exog in (
        x,
        x["regime"].array,
        words,
        arrow,
        arrow["regime"],
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        with pytest.raises(varma.DataError, match=r"categorical.*get_dummies"):
            varma.fit(y, order=(1, 0), exog=exog)
    assert (
        "regime_2[output]"
        in varma.fit(y, order=(1, 0), exog=pd.get_dummies(x, drop_first=True)).params
    )
    dummy = pd.Series(codes // 2)
    first, second = (
        varma.fit(y, order=(1, 0), exog=one) for one in (dummy, dummy.astype("category"))
    )
    assert first.loglik == second.loglik
