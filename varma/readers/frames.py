"""Select series from those found in a file, and align them on common dates in a DataFrame."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma.readers import header, spelling
from varma.readers.numbercolumns import read_numbers
from varma.readers.sheet import RawSeries, require_few_cells

# The usual spellings. Any mix of capitals is read too.
Frequency = Literal[
    "daily", "weekly", "monthly", "quarterly", "annual", "yearly", "D", "W", "M", "Q", "Y", "A"
]
_FREQUENCIES = {"D": "daily", "W": "weekly", "M": "monthly", "Q": "quarterly", "Y": "annual"}
_SYNONYMS = _FREQUENCIES | {"A": "annual", "YEARLY": "annual"}
_UNDATED = "undated"


class TableSeries(NamedTuple):
    """The series of one table, and whether another table lies to its left."""

    series: list[RawSeries]
    is_beside: bool


def frequency_named(name: str | None) -> str | None:
    """Return "daily", "weekly", ... or "annual" for the user's word or letter, or None for None."""
    if name is None:
        return None
    if isinstance(name, str):
        name = _SYNONYMS.get(name.upper(), name.lower())
    return check.choice("frequency", name, _FREQUENCIES.values())


def select_series(
    tables: list[TableSeries], frequency: str | None, wanted: list[str | int]
) -> tuple[list[RawSeries], list[str]]:
    """Return the series to read, all of one frequency, and warnings about those left out.

    `wanted` has the names or positions from columns=, and is empty for all series. The default
    frequency is the highest that has all the wanted names. Each warning continues the file's name.
    """
    groups = _group_by_frequency(tables)
    if frequency is not None and frequency not in groups:
        raise DataError(
            f"it has no {frequency} series, but {_and_list(list(groups))} ones. frequency= "
            "chooses among them, and converts nothing."
        )
    names = {key for key in wanted if isinstance(key, str)}
    candidates = [name for name, group in groups.items() if names <= {s.name for s in group}]
    if not candidates and not frequency and names <= {s.name for g in groups.values() for s in g}:
        raise DataError("the series in columns= differ in frequency. Read each frequency alone.")
    group = groups[frequency or (candidates or list(groups))[0]]
    warnings = []
    if frequency is None and len(candidates) > 1:
        warnings.append(
            f"has {_and_list(candidates)} series. The {candidates[0]} ones were read; choose "
            "with frequency=."
        )
    repeats = [series for series in group if series.is_repeat]
    kept = [series for series in group if not series.is_repeat]
    if wanted:
        titles = [series.name for series in kept + repeats]
        positions = dict.fromkeys(check.position("series", key, titles) for key in wanted)
        return [(kept + repeats)[position] for position in positions], warnings
    if repeats:
        warnings.append(
            f"has further tables with the same names and dates, from {repeats[0].places[0]}. The "
            f"first was read; ask for the others with columns=, as "
            f"{check.listing((series.name for series in repeats), 3)}."
        )
    return kept, warnings


def _and_list(names: list[str]) -> str:
    """Join names as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def assemble_frame(chosen: list[RawSeries], decimal: str, na_marks: frozenset[str]) -> pd.DataFrame:
    """Convert the series' cells and return a frame with a row for each date that any one has."""
    # The series of a table share one index object, which is aligned only once.
    indexes = {id(series.dates): series.dates for series in chosen}
    indexes = dict(zip(indexes, _with_common_dtype(list(indexes.values())), strict=True))
    first, *others = indexes.values()
    index = (first.append(others).unique() if others else first).sort_values()
    require_few_cells(len(index) * len(chosen))
    rows = {key: index.get_indexer(dates) for key, dates in indexes.items()}
    columns: dict[str, Any] = {}
    for series in chosen:
        if series.is_text:
            words = np.full(len(index), "", dtype=object)
            words[rows[id(series.dates)]] = [
                _text_or_blank(cell, na_marks) for cell in series.cells
            ]
            columns[series.name] = words.tolist()
        else:
            columns[series.name] = np.full(len(index), np.nan)
            columns[series.name][rows[id(series.dates)]] = read_numbers(series, decimal, na_marks)
    return pd.DataFrame(columns, None if isinstance(index, pd.RangeIndex) else index.rename("date"))


def _text_or_blank(cell: str, na_marks: frozenset[str]) -> str:
    """Return a text cell, or "" if it marks a missing value. In text, NC is taken for a place."""
    return "" if cell.lower() in na_marks and cell != "NC" else cell


def _group_by_frequency(all_tables: list[TableSeries]) -> dict[str, list[RawSeries]]:
    """Group the series by frequency, highest first, with distinct names within each group."""
    tables: dict[str, list[TableSeries]] = {}
    for table in all_tables:
        # Rows that are empty but for a year are subheadings.
        used = [s for s in table.series if not s.is_text and any(s.cells)]
        for name in dict.fromkeys(_frequency_of(dates) for dates in _distinct_indexes(used)):
            index_ids = {
                id(dates)
                for dates in _distinct_indexes(table.series)
                if _frequency_of(dates) == name
            }
            series = [s for s in table.series if id(s.dates) in index_ids]
            tables.setdefault(name, []).append(TableSeries(series, table.is_beside))
    if not tables:
        table = next(table for table in all_tables if table.series)
        tables = {_frequency_of(table.series[0].dates): [table]}
    if _UNDATED in tables and sum(map(len, tables.values())) > 1:
        place = tables[_UNDATED][-1].series[0].places[0]
        raise DataError(
            f"{place} looks like data, but begins a table without dates, so it is not clear how "
            "it belongs to the other rows. Remove it, or the rows that separate them."
        )
    order = [name for name in [*_FREQUENCIES.values(), _UNDATED] if name in tables]
    return _drop_empty_duplicates(
        {name: _with_distinct_names(_merge_continued_series(tables[name])) for name in order}
    )


def _drop_empty_duplicates(groups: dict[str, list[RawSeries]]) -> dict[str, list[RawSeries]]:
    """Drop a series from each frequency at which it has no numbers, if it has some at another.

    In a table with both years and quarters, an annual series is empty under the quarters.
    """
    if len(groups) == 1:
        return groups

    def has_numbers(series: RawSeries) -> bool:
        return any(map(spelling.is_amount, series.cells))

    filled = {series.name for group in groups.values() for series in group if has_numbers(series)}
    kept = {
        name: [series for series in group if has_numbers(series) or series.name not in filled]
        for name, group in groups.items()
    }
    return {name: group for name, group in kept.items() if group}


def _distinct_indexes(series: list[RawSeries]) -> list[pd.Index]:
    """Return the series' index objects, each once."""
    return list({id(item.dates): item.dates for item in series}.values())


def _frequency_of(dates: pd.Index) -> str:
    """Return the name of the dates' frequency.

    Timestamps count as weekly if their median step is within two days of a week, and else as daily.
    """
    if isinstance(dates, pd.PeriodIndex):
        return _FREQUENCIES[dates.freqstr[0]]
    if not isinstance(dates, pd.DatetimeIndex):
        return _UNDATED
    distinct = dates.unique().sort_values()
    days = (distinct[1:] - distinct[:-1]).days
    return "weekly" if len(days) and 5 <= np.median(days) <= 9 else "daily"


def _merge_continued_series(tables: list[TableSeries]) -> list[RawSeries]:
    """Return the tables' series, joining those that have the same name and no date in common.

    A series that shares a name and dates with one in a table above is marked as a repeat.
    """
    merged: list[RawSeries] = []
    positions: dict[str, int] = {}
    for table in tables:
        earlier = dict(positions)
        for series in table.series:
            is_repeat = False
            if series.name in earlier:
                first = merged[earlier[series.name]]
                before, after = _with_common_dtype([first.dates, series.dates])
                if not after.isin(before).any():
                    merged[earlier[series.name]] = first._replace(
                        dates=before.append(after),
                        cells=first.cells + series.cells,
                        places=first.places + series.places,
                    )
                    continue
                is_repeat = not table.is_beside
            positions.setdefault(series.name, len(merged))
            merged.append(series._replace(is_repeat=is_repeat))
    return merged


def _with_distinct_names(group: list[RawSeries]) -> list[RawSeries]:
    """Name unnamed series y1, y2, ... by position, and number repeated names."""
    names = (f"y{i + 1}" if s.is_unnamed else s.name for i, s in enumerate(group))
    return [
        s._replace(name=name) for s, name in zip(group, header.distinct_names(names), strict=True)
    ]


def _with_common_dtype(indexes: list[pd.Index]) -> list[pd.Index]:
    """Return the indexes with one dtype: as they are if they agree, and else as timestamps."""
    if len({index.dtype for index in indexes}) == 1:
        return indexes
    if any(getattr(index, "tz", None) for index in indexes):
        raise DataError("its tables have times in different zones. Write them all in one.")
    return [
        pd.DatetimeIndex(index.asfreq("D").asi8.astype("datetime64[D]").astype("datetime64[s]"))
        if isinstance(index, pd.PeriodIndex)
        else index.as_unit("s")
        for index in indexes
    ]
