"""Functions that write a frame as rows of cells, one for each layout that the readers know."""

import csv
import io

import numpy as np
import pandas as pd


def random_frame(rng):
    """Return three monthly or quarterly series with a few missing values."""
    freq = str(rng.choice(["M", "Q"]))
    start = f"{rng.integers(1950, 2000)}-{rng.integers(1, 13)}"
    index = pd.period_range(start, periods=rng.integers(26, 40), freq=freq, name="date")
    values = (rng.normal(size=(len(index), 3)) * [1, 30, 2000]).round(2)
    values[2:-2][rng.random((len(index) - 4, 3)) < 0.05] = np.nan
    return pd.DataFrame(values, index, ["gdp", "prices", "rate"])


def cells(values, gap="", spell=str):
    """Return values as text, with `gap` for NaN."""
    return [gap if np.isnan(x) else spell(x) for x in values]


def part(date):
    """Return the month's name or the quarter of a period, such as Feb or Q1."""
    names = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
    return names[date.month - 1] if date.freqstr == "M" else f"Q{date.quarter}"


def wide(frame, **spelling):
    return [["date", *frame], *([str(t), *cells(row, **spelling)] for t, row in frame.iterrows())]


def declared(frame):
    """Write a wide table under a note that declares its mark for missing values."""
    return [["Missing values are coded as -999."], *wide(frame, gap="-999.00")]


def accounting(frame):
    """Write a wide table of percentages, with negative numbers in brackets."""
    return wide(frame, gap="#DIV/0!", spell=lambda x: f"({-x}%)" if x < 0 else f"{abs(x)}%")


def remarks(frame):
    """Write a wide table with rows of remarks between the header and the data."""
    names, *rows = wide(frame)
    starts = ["From", "1950-01", "1951-01", "1952-01"]
    return [["", *names[1:]], starts, ["Remarks", "new", "old", "linked"], *rows]


def days(frame):
    """Write a wide table with columns for the year, month and day."""
    rows = ([t.year, t.month, 1, *cells(row)] for t, row in frame.iterrows())
    return [["year", "month", "day", *frame], *rows]


def across(frame):
    """Write a row for each series, with flagged values, a title and a footer."""
    rows = ([name, *cells(frame[name], ": c", lambda x: f"{x} p")] for name in frame)
    return [["A title"], ["series", *map(str, frame.index)], *rows, ["Source: an office"]]


def across_in_two_rows(frame):
    """Write a row for each series, under a row of years and one of months or quarters."""
    years = frame.index.year
    once = ["" if i and year == years[i - 1] else year for i, year in enumerate(years)]
    rows = ([i, name, *cells(frame[name])] for i, name in enumerate(frame, 1))
    return [["Line", "", *once], ["", "", *map(part, frame.index)], *rows]


def long(frame):
    """Write a row for each observation, as Eurostat does."""
    rows = (
        ["2024-05-06", "AT", name, str(t), *cells([x], ":"), "p" * (t.month == 12)]
        for name in frame
        for t, x in frame[name].items()
    )
    return [["LAST UPDATE", "geo", "item", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG"], *rows]


def side_by_side(frame):
    """Write two tables beside each other, the second with its dates descending."""
    left, right = wide(frame.iloc[:, :1]), wide(frame.iloc[::-1, 1:])
    return [[*a, "", *b] for a, b in zip(left, right, strict=True)]


def with_years(frame):
    """Write a wide table with annual rows above the monthly or quarterly ones."""
    years = ([year, 1.5, 2.5, 3.5] for year in frame.index.year.unique())
    names, *rows = wide(frame)
    return [names, *years, *rows]


def stacked(frame):
    """Write two tables below each other."""
    return [*wide(frame.iloc[:, :2]), [], ["Another table"], *wide(frame.iloc[:, 2:])]


def grids(frame):
    """Write a row for each series and year, with a column for each month or quarter."""
    parts = [part(t) for t in pd.period_range("2000-01", "2000-12", freq=frame.index.freq)]
    rows = [["series", "year", *parts]]
    for name in frame:
        for year, values in frame[name].groupby(frame.index.year):
            known = dict(zip(map(part, values.index), cells(values), strict=True))
            rows.append([name, year, *(known.get(key, "") for key in parts)])
    return rows


LAYOUTS = [wide, declared, accounting, remarks, days, across, across_in_two_rows, long]
LAYOUTS += [side_by_side, with_years, stacked, grids]


def as_text(rows, sep=","):
    text = io.StringIO()
    csv.writer(text, delimiter=sep, lineterminator="\n").writerows(rows)
    return text.getvalue()


def mutated(content, rng):
    """Return the content with a few stretches of bytes or lines replaced, dropped or repeated."""
    pieces = [*(bytes([b]) for b in b'0129,;."\n\t -Q/:%()#\0\xff'), b"2000", b"Jan", b"date"]
    pieces += [b"<1960 Q1>\n", b"1e999", b"9" * 25, "\u00b2".encode(), "\u0663".encode()]
    for _ in range(rng.integers(1, 6)):
        if rng.random() < 0.3:
            lines = content.split(b"\n")
            at, other = rng.integers(len(lines), size=2)
            lines[at : at + rng.choice([0, 1, 30])] = lines[other : other + rng.integers(3)]
            content = b"\n".join(lines)
        else:
            at = rng.integers(min(len(content), rng.choice([80, 10**6])) + 1)
            new = b"".join(pieces[i] for i in rng.integers(len(pieces), size=rng.integers(3)))
            content = content[:at] + new + content[at + rng.integers(8) :]
    return content
