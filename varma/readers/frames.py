"""Choose among a file's series, and put them on common dates."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma.readers import header, spelling
from varma.readers.numbercolumns import read_numbers
from varma.readers.sheet import Series, require_few_cells

# The usual spellings. Any mix of capitals is read too.
Frequency = Literal[
    "daily", "weekly", "monthly", "quarterly", "annual", "yearly", "D", "W", "M", "Q", "Y", "A"
]
_FREQUENCIES = {"D": "daily", "W": "weekly", "M": "monthly", "Q": "quarterly", "Y": "annual"}
_SYNONYMS = _FREQUENCIES | {"A": "annual", "YEARLY": "annual"}
_UNDATED = "undated"


class Found(NamedTuple):
    """The series of one table."""

    series: list[Series]
    is_beside: bool


def frequency_named(name: Any) -> str | None:
    """The user's word or letter for a frequency, as the word."""
    if name is None:
        return None
    if isinstance(name, str):
        name = _SYNONYMS.get(name.upper(), name.lower())
    return check.choice("frequency", name, _FREQUENCIES.values())


def choose(
    found: list[Found], frequency: str | None, wanted: list[Any]
) -> tuple[list[Series], list[str]]:
    """The series of one frequency, and what the user must be told of those that are left out."""
    groups = _by_frequency(found)
    if frequency is not None and frequency not in groups:
        raise DataError(
            f"it has no {frequency} series, but {_in_words(list(groups))} ones. frequency= chooses "
            "among them, and converts nothing."
        )
    names = {key for key in wanted if isinstance(key, str)}
    fitting = [name for name, group in groups.items() if names <= {s.name for s in group}]
    if not fitting and not frequency and names <= {s.name for g in groups.values() for s in g}:
        raise DataError("the series in columns= differ in frequency. Read each frequency alone.")
    group = groups[frequency or (fitting or list(groups))[0]]
    notes = []
    if frequency is None and len(fitting) > 1:
        notes.append(
            f"has {_in_words(fitting)} series. The {fitting[0]} ones were read; choose with "
            "frequency=."
        )
    repeats = [series for series in group if series.is_repeat]
    kept = [series for series in group if not series.is_repeat]
    if wanted:
        titles = [series.name for series in kept + repeats]
        places = dict.fromkeys(check.position("series", key, titles) for key in wanted)
        return [(kept + repeats)[place] for place in places], notes
    if repeats:
        notes.append(
            f"has further tables with the same names and dates, from {repeats[0].places[0]}. The "
            f"first was read; ask for the others with columns=, as "
            f"{check.listing((series.name for series in repeats), 3)}."
        )
    return kept, notes


def _in_words(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def assemble(chosen: list[Series], decimal: str, marks: frozenset[str]) -> pd.DataFrame:
    """The frame, with a row for each date that any of the series has."""
    indexes = {id(series.dates): series.dates for series in chosen}
    indexes = dict(zip(indexes, _comparable(list(indexes.values())), strict=True))
    first, *others = indexes.values()
    index = (first.append(others).unique() if others else first).sort_values()
    require_few_cells(len(index) * len(chosen))
    rows = {key: index.get_indexer(own) for key, own in indexes.items()}
    columns: dict[str, Any] = {}
    for series in chosen:
        if series.is_text:
            words = np.full(len(index), "", dtype=object)
            words[rows[id(series.dates)]] = [_word(cell, marks) for cell in series.cells]
            columns[series.name] = words.tolist()
        else:
            columns[series.name] = np.full(len(index), np.nan)
            columns[series.name][rows[id(series.dates)]] = read_numbers(series, decimal, marks)
    return pd.DataFrame(columns, None if isinstance(index, pd.RangeIndex) else index.rename("date"))


def _word(cell: str, marks: frozenset[str]) -> str:
    """Among words, NC is a place rather than a gap."""
    return "" if cell.lower() in marks and cell != "NC" else cell


def _by_frequency(found: list[Found]) -> dict[str, list[Series]]:
    """The finest first, each with distinct names."""
    tables: dict[str, list[Found]] = {}
    for table in found:
        # Rows that are empty but for a year are subheadings.
        used = [s for s in table.series if not s.is_text and any(s.cells)]
        for name in dict.fromkeys(_frequency(dates) for dates in _indexes(used)):
            own = {id(dates) for dates in _indexes(table.series) if _frequency(dates) == name}
            series = [s for s in table.series if id(s.dates) in own]
            tables.setdefault(name, []).append(Found(series, table.is_beside))
    if not tables:
        table = next(table for table in found if table.series)
        tables = {_frequency(table.series[0].dates): [table]}
    if _UNDATED in tables and sum(map(len, tables.values())) > 1:
        place = tables[_UNDATED][-1].series[0].places[0]
        raise DataError(
            f"{place} looks like data, but begins a table without dates, so it is not clear how "
            "it belongs to the other rows. Remove it, or the rows that part them."
        )
    order = [name for name in [*_FREQUENCIES.values(), _UNDATED] if name in tables]
    return _without_shadows({name: _named(_merged(tables[name])) for name in order})


def _without_shadows(groups: dict[str, list[Series]]) -> dict[str, list[Series]]:
    """An annual series has only gaps under the quarters of a table that holds both."""
    if len(groups) == 1:
        return groups

    def has_numbers(series: Series) -> bool:
        return any(map(spelling.is_amount, series.cells))

    filled = {series.name for group in groups.values() for series in group if has_numbers(series)}
    kept = {
        name: [series for series in group if has_numbers(series) or series.name not in filled]
        for name, group in groups.items()
    }
    return {name: group for name, group in kept.items() if group}


def _indexes(series: list[Series]) -> list[pd.Index]:
    return list({id(one.dates): one.dates for one in series}.values())


def _frequency(dates: pd.Index) -> str:
    if isinstance(dates, pd.PeriodIndex):
        return _FREQUENCIES[dates.freqstr[0]]
    if not isinstance(dates, pd.DatetimeIndex):
        return _UNDATED
    distinct = dates.unique().sort_values()
    days = (distinct[1:] - distinct[:-1]).days
    return "weekly" if len(days) and 5 <= np.median(days) <= 9 else "daily"


def _merged(tables: list[Found]) -> list[Series]:
    """A name that comes again on other dates continues its series."""
    merged: list[Series] = []
    places: dict[str, int] = {}
    for table in tables:
        earlier = dict(places)
        for series in table.series:
            is_repeat = False
            if series.name in earlier:
                first = merged[earlier[series.name]]
                before, after = _comparable([first.dates, series.dates])
                if not after.isin(before).any():
                    merged[earlier[series.name]] = first._replace(
                        dates=before.append(after),
                        cells=first.cells + series.cells,
                        places=first.places + series.places,
                    )
                    continue
                is_repeat = not table.is_beside
            places.setdefault(series.name, len(merged))
            merged.append(series._replace(is_repeat=is_repeat))
    return merged


def _named(group: list[Series]) -> list[Series]:
    names = (f"y{i + 1}" if s.is_unnamed else s.name for i, s in enumerate(group))
    return [s._replace(name=name) for s, name in zip(group, header.distinct(names), strict=True)]


def _comparable(indexes: list[pd.Index]) -> list[pd.Index]:
    """Days and weeks on different calendars all become timestamps."""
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
