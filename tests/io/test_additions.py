"""What a file holds beside its series: codes of dates, totals, vintages and added columns."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

import varma

MONTHS = pd.period_range("1988-01", periods=24, freq="M", name="date")
Y = pd.DataFrame({"a": 50.5 + np.arange(24) ** 2, "b": np.arange(24) % 5 + 20.25}, MONTHS)


def read(text, **options):
    return varma.read_table(io.StringIO(text), **options)


def test_havers_date_codes_are_no_series(shared):
    y = varma.read_table(shared / "data" / "made_up_haver.csv")
    assert (y.shape, str(y.index[0]), y.iloc[0, 0]) == ((14, 1), "1988-01", 60.5)


def test_havers_remarks_do_not_name_the_series():
    head = "198801 *M,IP@USECON,LR@USECON\n.DESC,Output,Jobless\n.AGG,Sum,Average\n"
    y = read(head + "198801,1.5,2\n198802,2.5,3\n198803,3.5,4")
    assert list(y) == ["Output", "Jobless"]


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(
    "codes",
    [
        MONTHS.strftime("%Y%m"),
        MONTHS.strftime("%Y%m%d"),
        (1988 + np.arange(24) / 12).round(3),
        (MONTHS.to_timestamp() - pd.Timestamp("1899-12-30")).days,
    ],
    ids=["months", "days", "decimal years", "Excel"],
)
def test_a_column_that_repeats_the_dates_is_read_only_by_name(codes, place):
    table = Y.copy()
    table.insert(place, "code", codes)
    pd.testing.assert_frame_equal(read(table.to_csv()), Y)
    assert read(table.to_csv(), columns="code")["code"].tolist() == list(map(float, codes))


def test_a_series_near_the_years_is_kept():
    table = Y.assign(c=np.linspace(1988.3, 1989.4, 24))
    assert list(read(table.to_csv())) == ["a", "b", "c"]


def test_alfreds_vintages_are_refused_by_the_name_of_their_column(shared):
    path = shared / "data" / "made_up_alfred.csv"
    with pytest.raises(varma.DataError, match=r"vintages.*'realtime_start_date'"):
        varma.read_table(path)
    latest = pd.read_csv(path).drop_duplicates("period_start_date", keep="last")
    assert read(latest.to_csv(index=False))["GDPC1"]["2018Q2"] == 101.1


def test_vintages_that_revise_many_dates_are_refused_too():
    rows = [
        f"{month},{i},{day}"
        for i, month in enumerate(MONTHS)
        for day in ("2001-01-05", "2002-03-07")
    ]
    with pytest.raises(varma.DataError, match="vintages"):
        read("\n".join(["period_start_date,x,realtime_start_date", *rows]))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("head", [b"RDX3\nX\n", b"X\n\0\0\0\3"], ids=["rda", "rds"])
def test_a_compressed_r_file_is_called_an_r_file(module, head):
    with pytest.raises(varma.DataError, match=r"an R data file.*Export"):
        varma.read_table(io.BytesIO(module.compress(head + bytes(99))))


def test_a_last_row_of_sums_is_left_out_but_another_total_is_a_series():
    summed = Y.assign(Total=(Y["a"] + Y["b"]).round(1)).T.to_csv()
    pd.testing.assert_frame_equal(read(summed), Y)
    assert list(read(summed, columns="Total")) == ["Total"]
    assert list(read(Y.assign(Total=Y.mean(axis=1)).T.to_csv())) == ["a", "b", "Total"]


def test_names_may_stand_to_the_right_of_dates_that_run_across():
    pd.testing.assert_frame_equal(read(Y.T.assign(name=list(Y)).to_csv(index=False)), Y)


@pytest.mark.parametrize("form", ["%Y %m", "%Y_%m", "%m %Y", "%Y %m %d"])
def test_blanks_and_underscores_may_separate_the_parts_of_dates(form):
    table = Y.set_axis(MONTHS.strftime(form))
    for text in (table.to_csv(), table.T.to_csv()):
        pd.testing.assert_frame_equal(read(text), Y)


@pytest.mark.parametrize("form", ["FY{}", "{}H1", "{}-W01"])
def test_unreadable_dates_across_do_not_give_an_undated_frame_silently(form):
    table = Y.set_axis([form.format(2000 + i) for i in range(24)]).T
    with pytest.raises(varma.DataError, match="not dates that can be read"):
        read(table.to_csv())
    with pytest.warns(varma.DateWarning, match="not dates that can be read"):
        read(table.to_csv(index=False))


def test_distant_years_are_not_taken_for_excels_day_counts():
    with pytest.raises(varma.DataError, match="no regular dates"):
        read("year,a\n1950,1.5\n1975,2.5\n2020,4.5")


def fred(labels):
    """Return the cells of a FRED file, in which a is differenced."""
    codes = pd.DataFrame({"sasdate": labels, "a": "2", "b": "1"})
    data = Y.astype(str).assign(sasdate=[f"{month.month}/1/{month.year}" for month in MONTHS])
    return pd.concat([codes, data], ignore_index=True)


@pytest.mark.parametrize("labels", [["Transform:"], ["factors", "transform"]])
@pytest.mark.parametrize("order", ["b a sasdate", "a sasdate b", "sasdate b a"])
@pytest.mark.parametrize("numbered", [False, True])
def test_freds_columns_may_come_in_any_order(labels, order, numbered):
    y = varma.read_fred(io.StringIO(fred(labels)[order.split()].to_csv(index=numbered)))
    pd.testing.assert_frame_equal(y.sort_index(axis=1), Y.assign(a=Y["a"].diff()))


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize(("cell", "words"), [("ok", "left out"), ("2.5", "stay in levels")])
def test_a_column_added_to_a_fred_file_gets_a_warning(place, cell, words):
    table = fred(["Transform:"])
    table.insert(place, "mine", ["", *[cell] * 24])
    with pytest.warns(varma.VarmaWarning, match=words):
        y = varma.read_fred(io.StringIO(table.to_csv(index=False)))
    pd.testing.assert_frame_equal(y[["a", "b"]], Y.assign(a=Y["a"].diff()))
    assert y.attrs["codes"] == {"a": 2, "b": 1} | ({"mine": 1} if cell == "2.5" else {})
