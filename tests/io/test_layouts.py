"""Reading long, transposed, stacked and side-by-side tables, and choosing among their series."""

import datetime
import json
import types
import warnings

import numpy as np
import pandas as pd
import pytest

import varma
from tests.io import layouts
from tests.io.test_table import read

NAN = np.nan


@pytest.mark.slow
def test_one_table_reads_the_same_in_every_layout(rng, tmp_path):
    frame = layouts.random_frame(rng)
    frequency = frame.index.freqstr[0]
    for layout in layouts.LAYOUTS:
        text = layouts.as_text(layout(frame), str(rng.choice(list(",;\t"))))
        result = read(tmp_path, text, frequency=frequency, decimal=".")
        pd.testing.assert_frame_equal(result, frame, obj=layout.__name__)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_mutated_layouts_give_a_frame_or_a_data_error(rng, tmp_path):
    frame = layouts.random_frame(rng)
    for layout in layouts.LAYOUTS:
        content = layouts.mutated(layouts.as_text(layout(frame)).encode(), rng)
        try:
            result = read(tmp_path, content)
        except varma.DataError:
            continue
        assert result.size
        assert result.index.is_unique


@pytest.mark.slow
def test_the_agencies_files_read_as_expected(shared):
    folder = shared / "data" / "agencies"
    for name, main in json.loads((folder / "expected.json").read_text("utf-8")).items():
        options = {"missing": "-"} if "missing='-'" in main["note"] else {}
        for expected in [main, *main.get("other_tables", [])]:
            frequency = None if expected is main else expected["frequency"]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", varma.VarmaWarning)
                frame = varma.read_table(folder / name, frequency=frequency, **options)
            if "named series only" in main["note"]:
                frame = frame.drop(columns=frame.filter(regex=r"^y\d+$").columns)
            ends = [str(frame.index[0]), str(frame.index[-1])]
            assert list(frame.shape) == expected["shape"], name
            assert ends == [expected["first"], expected["last"]], name
            for series, date, value in expected["cells"]:
                wanted = pytest.approx(NAN if value is None else value, nan_ok=True)
                assert frame.loc[date, series] == wanted, name


@pytest.mark.parametrize(
    ("content", "first", "expected"),
    [
        (
            "date,a,date,b\n2000Q1,1,2000Q2,3\n2000Q2,2,2000Q3,4",
            "2000Q1",
            {"a": [1, 2, NAN], "b": [NAN, 3, 4]},
        ),
        (
            "year,a,,year,b\n2000,1,,2001,4\n2001,2,,2002,5\n2002,3,,,",
            "2000",
            {"a": [1, 2, 3], "b": [NAN, 4, 5]},
        ),
        (
            "date,a,,date,b\n2000,1,,2000,1\n2001,2,,2001,2\n2002,3,,2002,3\n2003,4,,,4",
            "2000",
            {"a": [1, 2, 3, 4], "b": [1, 2, 3, 4]},
        ),
        (
            ",2000,2001,2002\nQ1,1,5,9\nQ2,2,6,\nQ3,3,7,\nQ4,4,8,",
            "2000Q1",
            {"value": list(range(1, 10))},
        ),
        (
            "id,year,x,z\n7,2000,1.5,5\n7,2001,2.5,6\n9,2000,3.5,7\n9,2001,4.5,8",
            "2000",
            {"7 | x": [1.5, 2.5], "7 | z": [5, 6], "9 | x": [3.5, 4.5], "9 | z": [7, 8]},
        ),
        (
            "geo,year,x\nNA,2000,1\nNA,2001,2\nNC,2000,3\nNC,2001,4",
            "2000",
            {"NA": [1, 2], "NC": [3, 4]},
        ),
        (
            "geo,sex,year,x\nA,m,2000,1\nA,f,2000,2\nB,m,2000,3\nA,m,2001,4\nA,f,2001,5\nB,m,2001,6",
            "2000",
            {"A | m": [1, 4], "A | f": [2, 5], "B | m": [3, 6]},
        ),
        (
            "t1,a,t2,b\n2000Q1,1,2000Q2,3\n2000Q2,2,2000Q3,4",
            "2000Q1",
            {"a": [1, 2, NAN], "b": [NAN, 3, 4]},
        ),
        ("year,Jan,Feb,Mar\n2000,1,2,3", "2000-01", {"value": [1, 2, 3]}),
        ("year,M1,M2,M3\n2000,1,2,3", "2000", {"M1": [1], "M2": [2], "M3": [3]}),
        ("name,2000,2001\ngdp,1.5,2.5", "2000", {"gdp": [1.5, 2.5]}),
        (
            "k,date,x\na,2000,1\nA,2001,2\na,2002,3\nb,2000,4\nb,2001,5\nb,2002,6\nTotal,,21",
            "2000",
            {"a": [1, 2, 3], "b": [4, 5, 6]},
        ),
        ("name,X2000,X2001,X2002\ngdp,1,2,3", "2000", {"gdp": [1, 2, 3]}),
        ("date,x\n2000 Q3,1\nQ4,2\n2001 Q1,3\nQ2,4", "2000Q3", {"x": [1, 2, 3, 4]}),
        ("date,x\n2000Q1,1\n2000Q2,2\ndate,x\n2000Q3,3", "2000Q1", {"x": [1, 2, 3]}),
        ("2000 1 30 1.5\n2000 1 31 2.5\n2000 2 1 3.5", "2000-01-30", {"y1": [1.5, 2.5, 3.5]}),
        ("-9 = not available\ndate,x\n2000Q1,-9\n2000Q2,2", "2000Q1", {"x": [NAN, 2]}),
        ("Missing values: 2\ndate,x\n2000Q1,1\n2000Q2,2", "2000Q1", {"x": [1, 2]}),
        ("<1990-01-05 (5)>\nx\n1\n2", "1990-01-05 00:00:00", {"x": [1, 2]}),
        (
            "date,2001Q1,2001Q2\n2000Q1,1,3\n2000Q2,2,4",
            "2000Q1",
            {"2001Q1": [1, 2], "2001Q2": [3, 4]},
        ),
    ],
)
def test_small_files_give_these_series(tmp_path, content, first, expected):
    frame = read(tmp_path, content)
    assert str(frame.index[0]) == first
    np.testing.assert_equal(frame.to_dict("list"), expected)


def test_the_highest_frequency_is_read_and_the_others_are_named(tmp_path):
    content = "date,x\n2000,1\n2001,2\n2000Q1,3\n2000Q2,4"
    with pytest.warns(varma.VarmaWarning, match="quarterly and annual.*frequency="):
        assert read(tmp_path, content)["x"].tolist() == [3, 4]
    assert read(tmp_path, content, frequency="annual")["x"].tolist() == [1, 2]
    with pytest.raises(varma.DataError, match="no monthly series"):
        read(tmp_path, content, frequency="monthly")


def test_a_second_table_with_the_same_names_is_reported_and_can_be_chosen(tmp_path):
    content = "date,x\n2000Q1,1\n2000Q2,2\nWeighted\ndate,x\n2000Q1,3\n2000Q2,4"
    with pytest.warns(varma.VarmaWarning, match=r"line 6.*'x\.1'"):
        assert read(tmp_path, content).to_dict("list") == {"x": [1, 2]}
    assert read(tmp_path, content, columns="x.1").to_dict("list") == {"x.1": [3, 4]}


def test_twelve_unnamed_columns_are_months_unless_they_are_asked_for(tmp_path):
    content = "\n".join(f"{year} " + " ".join(["1.5"] * 12) for year in range(2000, 2004))
    with pytest.warns(varma.DateWarning, match="months of one series"):
        assert read(tmp_path, content).shape == (48, 1)
    assert read(tmp_path, content, columns=["y1", "y12"]).shape == (4, 2)


def test_columns_chooses_series_and_ignores_bad_values_in_the_others(tmp_path):
    content = "date,a,b,c\n2000Q1,1,2 kg,3\n2000Q2,4,5 kg,6"
    assert list(read(tmp_path, content, columns=["c", 0])) == ["c", "a"]
    with pytest.raises(varma.ArgumentError, match="no series 'z'"):
        read(tmp_path, content, columns="z")


def test_date_chooses_the_columns_of_dates(tmp_path):
    content = "ordered,paid,x\n2000-01,2000-03,1\n2000-02,2000-04,2"
    assert str(read(tmp_path, content, date="paid").index[0]) == "2000-03"
    content = "x,mm,yyyy\n1.5,12,2000\n2.5,1,2001"
    assert str(read(tmp_path, content, date=["yyyy", "mm"]).index[0]) == "2000-12"


def test_other_dates_between_the_numbers_are_reported(tmp_path):
    with pytest.warns(varma.DateWarning, match="'paid' holds other dates"):
        read(tmp_path, "date,x,paid,y\n2000-01,1,2000-03,5\n2000-02,2,2000-04,6")


def test_a_series_is_left_out_of_a_frequency_at_which_it_has_no_numbers(tmp_path):
    content = "key,2000,2001,2000-Q1,2000-Q2\na,1,2,:,:\nq,:,:,3,4"
    assert read(tmp_path, content, frequency="Q").to_dict("list") == {"q": [3, 4]}


def test_a_daily_start_tag_dates_the_rows(tmp_path):
    with pytest.warns(varma.DateWarning, match="every calendar day"):
        assert str(read(tmp_path, "<31.1.1990>\nx\n1\n2").index[-1]) == "1990-02-01"


def test_weeks_do_not_depend_on_the_locales_names_for_days(tmp_path, monkeypatch):
    class GermanDate(datetime.date):
        def strftime(self, form):
            return "Fr"

    monkeypatch.setattr(
        "varma.io.readers.date_text.datetime", types.SimpleNamespace(date=GermanDate)
    )
    frame = read(tmp_path, "date,x\n2020-01-03,1\n2020-01-10,2\n2020-01-17,3")
    assert frame.index.freqstr == "W-FRI"


def test_a_long_table_that_would_spread_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("varma.io.readers.cells.MAX_CELLS", 1000)
    rows = [f"key{i // 2},{1900 + (i + 1) // 2},1.5" for i in range(100)]
    with pytest.raises(varma.DataError, match="limit"):
        read(tmp_path, "\n".join(["k,year,x", *rows]))


def test_a_zero_in_a_logged_fred_series_does_not_stop_the_others(tmp_path):
    path = tmp_path / "fred.csv"
    path.write_text("sasdate,a,b\nTransform:,4,4\n2000-01,1,1\n2000-02,1,0\n2000-03,1,1")
    assert varma.read_fred(path, columns="a").attrs["codes"] == {"a": 4}
    with pytest.warns(varma.VarmaWarning, match="b in 2000-02"):
        np.testing.assert_equal(varma.read_fred(path)["b"].tolist(), [0, NAN, 0])
