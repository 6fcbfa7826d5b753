"""Reading wide tables: formats of dates and numbers, faulty files, and published files."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma

DATES = {
    "M": [
        "%Y-%m-01",
        "%Y-%m",
        "%Y:%m",
        "%Ym{m}",
        "%YM%m",
        "01/%m/%Y",
        "{m}/1/%Y",
        "01.%m.%Y",
        "%Y/%m/%d",
        "%b %Y",
        "%d-%b-%Y",
        "%b-%y",
        "%Y%m",
        "%Y%m%d",
        "%Y.%m",
        "{decimal}",
        "%Y-%m-%d 00:00:00",
        "%Y|{m}",
        "%Y|%B",
        "%y-%b",
    ],
    "Q": [
        "%YQ%q",
        "%Y Q%q",
        "%Yq%q",
        "%Y:%q",
        "%YT%q",
        "Q%q %Y",
        "%Y-Q%q",
        "%Y.%q",
        "{decimal}",
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%qQ%y",
        "Q%q-%y",
        "%yQ%q",
        "%Y|%q",
        "%Y|Q%q",
        "%Y|{m}",
    ],
    "Y": ["%Y", "%Y-12-31", "01/01/%Y"],
}


def random_file(rng):
    """Return a random frame, and its bytes in a random format of dates, numbers and text."""
    freq, rows, m = (
        rng.choice(list(DATES), p=[0.5, 0.4, 0.1]),
        rng.integers(26, 50),
        rng.integers(1, 5),
    )
    index = pd.period_range(
        f"{rng.integers(1930, 1975)}-{rng.integers(1, 13)}",
        periods=rows,
        freq=str(freq),
        name="date",
    )
    values = (rng.normal(size=(rows, m)) * 10.0 ** rng.integers(0, 6, m)).round(
        rng.choice([1, 2, 4])
    )
    frame = pd.DataFrame(
        np.where(rng.random((rows, m)) < 0.05, np.nan, values),
        index,
        ["gdp", "prix été", "M2", "r_10"][:m],
    )
    form, sep, decimal = (
        str(rng.choice(DATES[freq])),
        str(rng.choice(list(",;\t| "))),
        rng.choice(list(".,")),
    )
    missing, grouping = (
        rng.choice([".", "NA", "#N/A", "" if sep != " " else "NaN"]),
        rng.choice(["", ","]),
    )
    table = [
        ["year", "period"]
        if "|" in form
        else [rng.choice(["DATE", "obs" if form[-2] != "." else "date"])]
    ]
    table[0] += list(frame)
    for date, row in zip(index, frame.to_numpy(), strict=True):
        start = date.start_time
        dates = date.strftime(
            form.format(m=start.month, decimal=f"{start.year + (start.month - 1) / 12:.3f}")
        ).split("|")
        numbers = (
            missing
            if np.isnan(x)
            else f"{x:{grouping}}".translate(str.maketrans(".,", decimal + ",."[decimal == ","]))
            for x in row
        )
        table.append([*dates, *numbers])
    table[1:] = table[1:][:: rng.choice([1, -1])]
    table.insert(rng.integers(1, rows), [])
    if rng.random() < 0.5:
        table = [
            ["Table 3"],
            ["Seasonally adjusted, 2015 prices"],
            [],
            *table,
            [],
            ["Source: a statistical office, 2024"],
        ]
    text = io.StringIO()
    csv.writer(text, delimiter=sep, lineterminator=rng.choice(["\n", "\r\n", "\r"])).writerows(
        table
    )
    return frame, text.getvalue().encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    )


def read(folder, content, **options):
    """Write text or bytes to a file in the folder, and read it with `read_table`."""
    path = folder / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return varma.read_table(path, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_random_tables_read_back(rng, tmp_path):
    for _ in range(8):
        frame, content = random_file(rng)
        pd.testing.assert_frame_equal(read(tmp_path, content), frame, obj=repr(content[:200]))


@pytest.mark.slow
def test_damaged_tables_give_a_frame_or_a_data_error(rng, tmp_path):
    for _ in range(10):
        content = bytearray(random_file(rng)[1])
        for place in rng.integers(len(content), size=rng.integers(1, 12)):
            content[place : place + rng.integers(30)] = rng.choice(
                list(b'0129,;."\n\t -Q/\0\xff'), rng.integers(4)
            ).tolist()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", varma.VarmaWarning)
            try:
                assert len(read(tmp_path, bytes(content)))
            except varma.DataError:
                continue


@pytest.mark.parametrize(
    ("content", "message", "keyword", "expected"),
    [
        (
            "date,x\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3",
            "dayfirst=",
            {"dayfirst": True},
            ("2020-02", 1),
        ),
        ("year;x\n2000;1,234\n2001;2,345\n2002;987", "decimal=", {"decimal": "."}, ("2000", 1234)),
        ("year;x\n2000;1.234\n2001;2.345\n2002;987", "decimal=", {"decimal": ","}, ("2000", 1234)),
        (
            "year,x\n2000,1\n2001,-\n2002,3",
            "line 3 has '-'.*missing='-'",
            {"missing": "-"},
            ("2000", 1),
        ),
        ("x\n1,5\n2,25\n3,5", "sep=';'", {"sep": ";"}, ("0", 1.5)),
    ],
)
def test_an_ambiguous_file_names_the_keyword_that_settles_it(
    tmp_path, content, message, keyword, expected
):
    with pytest.raises(varma.DataError, match=message):
        read(tmp_path, content)
    frame = read(tmp_path, content, **keyword)
    assert (str(frame.index[0]), frame["x"].iloc[0]) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("date,x\n2000Q1,1\n2000Q1,2\n2000Q2,3", "2000Q1 occurs again on line 3"),
        ("date,x\n2000Q1,1\n2000Q2,2\noops,3\n2000Q4,4", "line 5 looks like data"),
        ("date,x\n2000Q1,1\n2000Q2,2\n2000Q?,3", "line 4 looks like data"),
        (
            "date,x\nmrt-2000,1\napr-2000,2\nmei-2000,3\njun-2000,4\njul-2000,5",
            "'mei-2000' is not a readable date",
        ),
        ("date,x\n2000Q1,1\n2000Q2,2\nx2000Q3,3", "'x2000Q3' is not a readable date"),
        ("x,y\n" + "1,1\n" * 2 + "label,2\n" * 9, "'label' is not a readable date or number"),
        ("Zeit;x\n1. Quartal 2000;1\n2. Quartal 2000;2", "'Zeit' holds no regular dates"),
        ("date,x\n31-Jan,1\n28-Feb,2\n31-Mar,3", "not a date that can be read"),
        ("date,x\n2000Q1,1\n2000Q5,2", "no quarter 5"),
        ("date,x\n2000Q1,1\n2000Q2,2,345.5\n2000Q3,3", "line 3 has 3 cells"),
        ("a b c\n1.5 2 3\n4.5 6\n7.5 8 9", "mark each missing value"),
        ("date,x,y\n2000Q1,1.5 bn,1\n2000Q2,2.5 bn,2", "'1.5 bn'.*columns="),
        ("date;x\n2000Q1;1.5\n2000Q2;2,5", "'2,5'"),
        ("date,x\n2000Q1,1.5%\n2000Q2,0.02", "fractions or percentages"),
        ("date,x\n2000Q1,(1.5)\n2000Q2,-2", "also has minus signs"),
        ("name,2000Q1,,2000Q2,2000Q3\ngdp,1,9,2,3", "column 3, which has no date"),
        ("date,x\n2001 Q1,1\nQ4,2\nQ3,3\nQ2,4\n2000 Q1,5", "year of 'Q3'.*not clear"),
        ("year,Q3,Q4,Q1,Q2\n2000,1,2,3,4\n2001,1,2,3,4\n2002,1,2,3,4", "which calendar year"),
        ("k,date,x\na,2000,1\na,2001,2\nb,2000,3\nb,2001,4\nb,2001,5", "again on line 6"),
        ("<1.2.1990>\na b\n1 2\n3 4", "dayfirst="),
        ("<1990 X7>\na b\n1 2\n3 4", "start date <1990 X7>"),
        (b"PAR1\0\0 not Parquet", "damaged|further package"),
        (b"PK\x03\x04 not a workbook", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(varma.DataError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "columns", "first", "shape"),
    [
        ("1.5 2\n3.5 4\n", ["y1", "y2"], "0", (2, 2)),
        ("1.5\n2.5\n0.5", ["y1"], "0", (3, 1)),
        ("x\n1.5\n\n2.5\nNA\n0.5", ["x"], "0", (4, 1)),
        ('"a" "b"\n"1" 1.5 2\n"2" 2.5 3', ["a", "b"], "0", (2, 2)),
        (",a,b\n0,1.5,2\n1,2.5,3", ["a", "b"], "0", (2, 2)),
        ("date,1,2,10\n2000-01,1,2,3\n2000-02,1,2,3", ["1", "2", "10"], "2000-01", (2, 3)),
        ("date,a,a\n,%,bn\n2000Q1,1,2\n2000Q2,1,2\nTotal,2,4", ["a", "a.1"], "2000Q1", (2, 2)),
        (
            "country,date,a\nUS,2000Q1,1\nUS,2000Q2,2\nUS,2000Q3,2",
            ["country", "a"],
            "2000Q1",
            (3, 2),
        ),
        ("year,qtr,a\n2000,3,1\n,4,2\n2001,1,3\n,2,4", ["a"], "2000Q3", (4, 1)),
        ("price,a\n1871,1\n1650,2\n1999,2\n1702,2", ["price", "a"], "0", (4, 2)),
        ("/* note\n */\n<1960 M11>\na b\n1 2\n3 4", ["a", "b"], "1960-11", (2, 2)),
        ("date,a\n36526,1\n36557,2\n36586,3", ["a"], "2000-01", (3, 1)),
        ("date,a\n2020-01-03,1\n2020-01-06,2\n2020-01-07,3", ["a"], "2020-01-03 00:00:00", (3, 1)),
        ("fecha;a\ndic-1999;1\nene-2000;2\nfeb-2000;3", ["a"], "1999-12", (3, 1)),
        ("date,a\n1999-IV,1\n2000-I,2\n2000-II,3", ["a"], "1999Q4", (3, 1)),
        ("Monat;a\n11.1999;1\n12.1999;2\n01.2000;3", ["a"], "1999-11", (3, 1)),
        ("1.99975e+03 1\n2.0e+03 2\n2.00025e+03 3", ["y1"], "1999Q4", (3, 1)),
        ("t,a\n1999.958,1\n2000.042,2\n2000.125,3", ["a"], "1999-12", (3, 1)),
        ("date,year,a\n2000Q4,2000,1\n2001Q1,2001,2", ["a"], "2000Q4", (2, 1)),
        ("mark1,output2\n1.5,1\n2.5,2", ["mark1", "output2"], "0", (2, 2)),
        (
            ",a,b\nbasis,mean,mean\nupdated,2020-01-02,2020-01-03\n2000Q1,1,2\n2000Q2,1,2",
            ["a", "b"],
            "2000Q1",
            (2, 2),
        ),
        ("Saved on March 3, 2024\ndate,a\n2000Q1,1\n2000Q2,2", ["a"], "2000Q1", (2, 1)),
        ("a,b\n,1\n,2\n,3\n,4\n1.5,5\n2.5,6", ["a", "b"], "0", (6, 2)),
    ],
)
def test_unusual_tables_give_these_names_dates_and_shapes(tmp_path, content, columns, first, shape):
    frame = read(tmp_path, content)
    assert (list(frame), str(frame.index[0]), frame.shape) == (columns, first, shape)


def test_a_guessed_encoding_is_reported_if_names_are_not_ascii(tmp_path):
    content = "rok;příjem\n2000;1,5\n2001;2,5\n2002;1".encode("cp1250")
    with pytest.warns(varma.VarmaWarning, match="encoding="):
        read(tmp_path, content)
    assert list(read(tmp_path, content, encoding="cp1250")) == ["příjem"]


def test_workbooks_and_stata_files_give_the_same_frame(tmp_path):
    frame = varma.datasets.us_macro().iloc[:12, :3]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["A sheet of notes"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        frame.to_timestamp().to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    frame.to_timestamp().to_stata(tmp_path / "data.dta", convert_dates={"date": "tq"})
    for name in ("book.xlsx", "data.dta"):
        pd.testing.assert_frame_equal(varma.read_table(tmp_path / name), frame)
    with pytest.raises(varma.DataError, match="'Notes', 'Data'"):
        varma.read_table(tmp_path / "book.xlsx", sheet="data")


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(varma.DataError, match="limit"):
        varma.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("sep", "decimal", "dates"),
    [(",", ".", "{m}/1/{y}"), (";", ",", "01.{m:02}.{y}"), (",", ".", "{m}/1/{short}")],
)
def test_read_fred_applies_each_code_also_to_a_file_saved_by_a_spreadsheet(
    tmp_path, sep, decimal, dates
):
    x = np.random.default_rng(0).uniform(1, 2, 30).round(4)
    rows = [["sasdate", *"abcdefg"], ["Transform:", *"1234567"]]
    rows += [
        [
            dates.format(m=t % 12 + 1, y=1959 + t // 12, short=59 + t // 12),
            *[str(x[t]).replace(".", decimal)] * 7,
        ]
        for t in range(30)
    ]
    (tmp_path / "fred.csv").write_text("\n".join(map(sep.join, [*rows, [""] * 8])))
    frame = varma.read_fred(tmp_path / "fred.csv")
    log = np.log(x)
    expected = [
        x,
        np.diff(x),
        np.diff(x, 2),
        log,
        np.diff(log),
        np.diff(log, 2),
        np.diff(x[1:] / x[:-1]),
    ]
    for name, values in zip(frame, expected, strict=True):
        assert_allclose(frame[name].dropna(), values, atol=1e-14)
    assert (str(frame.index[0]), len(frame), frame.attrs["codes"]["g"]) == ("1959-01", 30, 7)
    assert_allclose(varma.read_fred(tmp_path / "fred.csv", transform=False)["g"], x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "last", "series", "value"),
    [
        ("fredmd_2025-09.csv", "1959-01", "2025-08", 126, 2583.56),
        ("fredmd_2023-01_padded_dates.csv", "1959-01", "2022-12", 127, 2442.158),
        ("fredqd_to_2025Q2.csv", "1959Q1", "2025Q2", 245, 3352.129),
        ("FEDFUNDS.csv", "1954Q3", "2026Q2", 1, 1.03),
        ("fredgraph_old_DATE_dots.csv", "1947Q2", "2022Q1", 2, np.nan),
        ("fredgraph_xls_title_rows.csv", "1953-04", "2019-05", 2, 0.47),
        ("e1.dat", "1960Q1", "1982Q4", 3, 180),
        ("e6.dat", "1972Q2", "1998Q4", 2, -0.00313258),
        ("manufac.csv", "1972-01", "2008-12", 2, 4.396915247167632),
        ("q-gdp-ukcaus.txt", "1980Q1", "2011Q2", 3, 172436),
        ("insee_pib_fr.csv", "1949Q1", "2023Q2", 15, 3.2),
        ("flour-price.dat", "0", "99", 3, 107.1),
        ("lminkmus.dat", "1850", "1911", 2, 10.2962),
        ("gas-furnace.csv", "0", "295", 2, -0.109),
        ("dayfirst_descending_Global_production.csv", "1973-01", "2021-10", 1, 54389),
        ("destatis_61111-0002.csv", "1991-01", "2021-12", 3, 64),
        ("bqdata.csv", "1948Q1", "1987Q4", 3, 252.4),
        ("ramey_govdat3908.csv", "1939Q1", "2008Q4", 75, 0.5),
        ("ramey_Monetarydat.xlsx", "1959-01", "2024-01", 15, 3.089518565558154),
    ],
)
def test_real_files_read_as_their_publishers_mean_them(shared, name, first, last, series, value):
    # At Destatis a dash is an exact zero, and elsewhere a missing value: the reader must be told.
    options = {
        "ramey_Monetarydat.xlsx": {"sheet": "Monthly"},
        "destatis_61111-0002.csv": {"missing": "-"},
    }
    frame = varma.read_table(shared / "data" / name, **options.get(name, {}))
    assert (str(frame.index[0]), str(frame.index[-1]), frame.shape[1]) == (first, last, series)
    assert (np.diff(frame.index.astype("int64")) == 1).all()
    assert (frame.dtypes == "float64").all()
    assert frame.iloc[0, 0] == pytest.approx(value, nan_ok=True)
