"""The fast path for plain tables gives what the general reader gives."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import varma
from varma._kernels.numerals import read_lines
from varma.io.readers import plain, table


def outcome(reader, content, **options):
    """Return a reader's frame or its error's type and message, and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = reader(io.BytesIO(content), **options)
        except varma.VarmaError as error:
            result = (type(error), str(error))
    return result, [
        (warning.category, str(warning.message), warning.filename) for warning in caught
    ]


@pytest.fixture
def is_fast(monkeypatch):
    """A function that asserts that both readers agree, and returns whether the fast path ran."""

    def compare(reader, content, **options):
        taken = []

        def watched(*arguments):
            taken.append(plain.read_plain(*arguments))
            return taken[-1]

        monkeypatch.setattr(table, "read_plain", watched)
        fast, fast_warnings = outcome(reader, content, **options)
        if taken == [None] and not fast_warnings:
            return False  # the general reader has just run, with nothing before it
        monkeypatch.setattr(table, "read_plain", lambda *arguments: None)
        slow, slow_warnings = outcome(reader, content, **options)
        assert fast_warnings == slow_warnings
        assert type(fast) is type(slow), (content, slow)
        if isinstance(slow, tuple):
            assert fast == slow
            return any(taken)
        pd.testing.assert_frame_equal(fast, slow, check_exact=True, check_index_type=True)
        assert fast.attrs == slow.attrs
        if any(taken):
            assert fast.to_numpy().tobytes() == slow.to_numpy().tobytes()
            assert fast.to_numpy().flags.f_contiguous == slow.to_numpy().flags.f_contiguous
        return any(taken)

    return compare


@pytest.mark.slow
def test_real_files_read_alike(shared, is_fast):
    data = next(shared.rglob("fredmd_2026-02.csv")).parent
    fast = set()
    for path in sorted(data.rglob("*.*")):
        if path.suffix != ".xlsx" and is_fast(varma.read_table, path.read_bytes()):
            assert is_fast(varma.read_fred, path.read_bytes())
            fast.add(path.name)
    assert fast >= {path.name for path in data.glob("fred[mq]d_*.csv")} | {"FEDFUNDS.csv"}


CALENDARS = [
    ("MS", "%Y-%m-%d"),
    ("MS", "%m/%d/%Y"),
    ("QS", "%d.%m.%Y"),
    ("QS", "%Y-%d-%m"),
    ("YS", "%Y-%m-%d"),
    ("MS", "%YM%m"),
    ("MS", "%Y:%m"),
    ("B", "%Y-%m-%d"),
    ("D", "%d/%m/%Y"),
    ("W", '"%Y-%m-%d"'),
    ("QS", "%YQ{}"),
]
# Names and cells, separated by |, that some rule of the general reader treats specially.
_NAMES = (
    'gdp|"a b"|a  b| a|a,b|"a,b"|a;b|a"|Löhne|M1|Q2|II|Jan|year|day|value|date2|Date|time|3-month|'
    "1990|X1990|Y1991|NA|nan|.||column 1|updated|#x|<1960 Q1>|missing = -999|x (%)|total|unit|"
    "Transform|transform|sep=;|/* a|Q1 1960 (p)|s0|\u00b2|a\u00a0b|a\x85b"
)
_CELLS = (
    "|.|NA|nan|N/A|#N/A|null|:|-|-999|1990|7|1e5|1E-400|1e999|1e|1.e2|.5|5.|+.5|-0|-0.0|--1|+|1d2|"
    'inf|0x10|1_0|1 000| 1|1 |"1"|"1,5"|1,5|1.234|5%|(5)|5 p|1.2.3|x|\u0661|\0|\r|\n|"|1990-01-01|'
    "0.1234567890123456789|9007199254740993|123456789012345|1990-13-01|2/30/1990|1990Q5|#"
)
NAMES, CELLS = _NAMES.split("|"), _CELLS.split("|")


def written_table(rng):
    """Return a random plain table as rows of cells."""
    rows, series = rng.integers(18, 45), rng.integers(1, 5)
    freq, form = CALENDARS[rng.integers(len(CALENDARS))]
    days = pd.date_range("1985-01-01", periods=rows, freq=freq)[:: rng.choice([1, 1, -1])]
    style = str(rng.choice(["{:.2f}", "{:.3f}", "{!r}", "{:.0f}", "{:.4e}"]))
    values = rng.normal(rng.choice([0, 6, 2000]), 3, (rows, series)).tolist()
    head = [[str(rng.choice(["date", "sasdate", "", "when"])), *(f"s{i}" for i in range(series))]]
    for label in [[], ["Transform:"], ["factors", "transform"]][rng.integers(3)]:
        head.append([label, *map(str, rng.integers(1, 8, series))])
    return head + [
        [day.strftime(form).format(day.quarter), *map(style.format, row)]
        for day, row in zip(days, values, strict=True)
    ]


def damage(rows, rng):
    """Make one random change to the rows, in place, that may need the general reader."""
    row, column = rng.integers(1, len(rows)), rng.integers(len(rows[0]))
    if min(map(len, rows)) <= column:
        return
    kind, cell = rng.integers(10), CELLS[rng.integers(len(CELLS))]
    if kind < 3:
        rows[0][column] = NAMES[rng.integers(len(NAMES))]
    elif kind < 5:
        rows[row][column] = cell
    elif kind == 5:  # a late start
        for line in rows[1:row]:
            line[column] = CELLS[rng.integers(7)] if column else line[0]
    elif kind == 6:  # numbers that could be dates
        for year, line in enumerate(rows[1:], 1960):
            line[column] = str(year)
        rows[1][column] = cell
    elif kind == 7:
        rows.insert(row, [rows[row - 1].copy(), [""] * len(rows[0]), [cell]][rng.integers(3)])
    elif kind == 8:
        rows[row] = [rows[row][:-1], [*rows[row], cell]][rng.integers(2)]
    else:
        rows.insert(rng.integers(len(rows)), rows.pop(row))


OPTIONS = [{}] * 6 + [
    {"dayfirst": True},
    {"dayfirst": False},
    {"columns": [1, "s0", 0]},
    {"columns": "s1"},
    {"decimal": "."},
    {"sep": ";"},
    {"missing": "7"},
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_damaged_tables_read_alike(seed, is_fast):
    rng, fast = np.random.default_rng(seed), 0
    for _ in range(200):
        rows = written_table(rng)
        for _ in range(rng.choice([0, 1, 1, 2, 3])):
            damage(rows, rng)
        separator, end = str(rng.choice(list(",,;\t"))), str(rng.choice(["\n", "\r\n"]))
        text = end.join(map(separator.join, rows)) + end * rng.integers(3)
        content = text.encode(rng.choice(["utf-8", "utf-8-sig", "cp1252"]), "replace")
        reader = varma.read_fred if rng.random() < 0.3 else varma.read_table
        fast += is_fast(reader, content, **OPTIONS[rng.integers(len(OPTIONS))])
    assert 20 < fast < 180, "each reader must have read some of the tables"


def test_a_column_of_years_under_a_missing_value_still_begins_another_table(is_fast):
    lines = [f"{1960 + i}-01-01,{i}.5,{1970 + i if i else '.'},{i}.25" for i in range(30)]
    assert not is_fast(varma.read_table, "\n".join(["date,a,b,c", *lines]).encode())


@pytest.mark.slow
def test_numbers_have_the_bits_that_float_gives_them(rng):
    cells = ["-0", "1e999", "5.", ".5", "4.9e-324", "9007199254740993", "0.000000000000001"]
    for digits in rng.integers(1, 22, 20_000):
        text, point = "".join(map(str, rng.integers(0, 10, digits))), rng.integers(digits + 1)
        cells.append(f"{'-' * (point % 2)}{text[:point]}.{text[point:]}")
    values = np.empty((1, len(cells)))
    line = ",".join(["label", *cells]) + "\n"
    assert read_lines(line.encode(), ord(","), frozenset(), values) == [b"label"]
    assert values.tobytes() == np.array(list(map(float, cells))).tobytes()


@pytest.mark.parametrize("rows", [5, 30])
@pytest.mark.parametrize("cell", ["1e400", "-1E+999"])
def test_a_number_that_overflows_is_refused_as_inf_is(rows, cell):
    lines = [f"{1960 + i}-01-01,{cell if i == 3 else i + 0.5},{i}.25" for i in range(rows)]
    content = "\n".join(["sasdate,a,b", "Transform:,1,1", *lines]).encode()
    for reader, options in [(varma.read_table, {}), (varma.read_fred, {"transform": False})]:
        with pytest.raises(varma.DataError, match=r"line 6 has .* series 'a', which is too large"):
            reader(io.BytesIO(content), **options)
    assert np.isnan(varma.read_table(io.BytesIO(content), missing=cell)["a"].iloc[3])
