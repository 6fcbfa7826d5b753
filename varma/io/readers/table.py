"""`read_table`: read a file, select its series and align them on common dates.

The general reader splits the file into cells, finds the tables among them, parses their dates and
splits them into series, still as text. It then selects the series that were asked for, and converts
only those to numbers. `read_plain` is a fast path to the same result for the usual text file.
"""

import itertools
import numbers
from collections.abc import Iterable
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning, warn
from varma._files import File, name_of
from varma.io.readers import formats, headers
from varma.io.readers.cells import (
    MISSING,
    Block,
    ParsedFile,
    RawSeries,
    Sheet,
    holds_numbers,
    is_amount,
    require_calculated,
    require_few_cells,
)
from varma.io.readers.date_columns import dated_tables
from varma.io.readers.layout import find_blocks
from varma.io.readers.plain import read_plain
from varma.io.readers.series import declared_marks, detect_decimal_mark, read_numbers, table_series

DecimalMark = Literal[".", ","]
Columns = str | int | Iterable[str | int] | None
MissingMarks = str | float | Iterable[str | float]
# The usual spellings. Any mix of capitals is read too.
Frequency = Literal[
    "daily", "weekly", "monthly", "quarterly", "annual", "yearly", "D", "W", "M", "Q", "Y", "A"
]
_FREQUENCIES = {"D": "daily", "W": "weekly", "M": "monthly", "Q": "quarterly", "Y": "annual"}
_SYNONYMS = _FREQUENCIES | {"A": "annual", "YEARLY": "annual"}
_UNDATED = "undated"
_Table = list[RawSeries]  # the series of one table
_Keys = list[str | int]  # names or positions of columns


@check.flags
def read_table(
    path: File,
    sheet: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: MissingMarks = (),
    columns: Columns = None,
    date: Columns = None,
    frequency: Frequency | None = None,
) -> pd.DataFrame:
    r"""Read time series from CSV, TSV, blank-separated text, JMulTi, Excel, Stata or Parquet.

    The encoding, separator, decimal mark, header and dates are detected in the file. The dates may
    run down or across, in wide or long form, or as a grid of years by months. Where the file is
    ambiguous, the error names the cause and the remedy.

    Parameters
    ----------
    path, sheet
        The file's name or a file object, and the sheet of a workbook that has several. A file
        object is read from its position, and stays open.
    dayfirst
        Whether 01/02/1960 is the first of February.
    decimal, sep, encoding
        ``"."`` or ``","``; the separator, with ``" "`` for blanks; a codec such as ``"cp1250"``.
    missing
        Marks for a missing value, in addition to the usual ones such as ``.`` and ``NA`` and
        those that the file declares.
    columns
        The series to read, by their names or positions in the result. A bad value in another
        series does no harm.
    date
        The column of dates, by name or position; or those of year, month or quarter, and day.
    frequency
        ``"annual"``, ``"quarterly"``, ``"monthly"``, ``"weekly"`` or ``"daily"``: which series to
        read from a file with several frequencies. The default is the highest, with a warning.
        Nothing is aggregated.

    Returns
    -------
    DataFrame
        One column per series and the oldest row first, on a PeriodIndex if the dates are regular.
        In a wide table, a column of text stays text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "gdp.csv")
    ...     _ = path.write_text("date;gdp\n2020Q1;1,5\n2020Q2;2,5\n2020Q3;3,5")
    ...     y = varma.read_table(path)
    >>> y["gdp"].tolist()
    [1.5, 2.5, 3.5]
    """
    options = (sheet, dayfirst, decimal, sep, encoding, missing)
    return parse_file(path, *options, columns=columns, date=date, frequency=frequency).frame


def parse_file(
    path: File,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    missing: MissingMarks = (),
    *,
    columns: Columns = None,
    date: Columns = None,
    frequency: str | None = None,
    continues: str = "",
) -> ParsedFile:
    """Read a file as `read_table` does, and also return the rows around its data.

    `continues` is as in `Sheet`. It matters only for fewer rows than the fast path takes.
    """
    if decimal is not None:
        check.choice("decimal", decimal, get_args(DecimalMark))
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ArgumentError(f"sep must be one character, such as ';', not {sep!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise ArgumentTypeError(f"encoding must be a name such as 'cp1250', not {encoding!r}.")
    wanted, date_keys = _column_keys("columns", columns), _column_keys("date", date)
    if len(date_keys) > 3:
        raise ArgumentError("date takes at most three columns: year, month or quarter, and day.")
    frequency = frequency_named(frequency)
    given = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    try:
        source = formats.read_file(path, sheet, encoding)
        na_marks = MISSING | {str(mark).lower() for mark in given}
        if isinstance(source, formats.TextFile):
            may_be_plain = na_marks == MISSING and decimal != "," and not (date_keys or frequency)
            if may_be_plain and (parsed := read_plain(source, sep, dayfirst, wanted)):
                return parsed
            source = formats.split_cells(source, sep)
        source = source._replace(continues=continues)
        na_marks |= declared_marks(source)
        blocks, tables = _find_series(source, na_marks, dayfirst, date_keys, wanted)
        chosen, notes = _select_series(tables, frequency, wanted)
        evidence = _decimal_mark_evidence(chosen, blocks, na_marks)
        decimal = decimal or detect_decimal_mark(evidence, source.separator)
        frame = _assemble_frame(chosen, decimal, na_marks)
        if not wanted and (totals := _totals(chosen, frame)):
            frame = frame.drop(columns=totals)
    except DataError as error:
        raise DataError(f"Cannot read {name_of(path)}: {error}") from None
    non_ascii = [name for name in frame if not name.isascii()]
    if source.guessed_encoding and non_ascii:
        notes.append(
            "is not UTF-8, and was read as Windows-1252. If the names "
            f"{check.listing(non_ascii, 5)} look wrong, pass encoding=."
        )
    for note in notes:
        warn(f"{name_of(path)} {note}", VarmaWarning)
    return ParsedFile(frame, blocks[0].remarks)


def _column_keys(name: str, value: Any) -> _Keys:
    """Return the argument `name` as a checked list of column names or positions; [] for None."""
    if value is None:
        return []
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    keys = np.atleast_1d(value).tolist() if isinstance(value, np.ndarray) else value
    keys = list(keys) if is_several else [value]
    if any(isinstance(key, bool) or not isinstance(key, str | numbers.Integral) for key in keys):
        raise ArgumentTypeError(f"{name} must be names or positions of columns, not {value!r}.")
    if not keys or len(set(keys)) < len(keys):
        raise ArgumentError(f"{name} must name one column or more, each once, not {value!r}.")
    return keys


def frequency_named(name: str | None) -> str | None:
    """Return "daily", "weekly", ... or "annual" for the user's word or letter, or None for None."""
    if name is None:
        return None
    if isinstance(name, str):
        name = _SYNONYMS.get(name.upper(), name.lower())
    return check.choice("frequency", name, _FREQUENCIES.values())


def _find_series(
    sheet: Sheet, na_marks: frozenset[str], dayfirst: bool | None, date: _Keys, wanted: _Keys
) -> tuple[list[Block], list[_Table]]:
    """Return the sheet's tables as blocks, and their series. `wanted` is the user's columns=."""
    names = [key for key in wanted if isinstance(key, str)]
    try:
        blocks = find_blocks(sheet, na_marks)
        # Keep the blocks that have the named dates, so that no series gets another table's dates.
        headings = {key for key in date if isinstance(key, str)}
        blocks = [block for block in blocks if headings <= set(block.columns)] or blocks
        tables = []
        for block in blocks:
            titles = list(block.columns)
            date_names = [titles[check.position("column", key, titles)] for key in date]
            for table in dated_tables(block, sheet, date_names, dayfirst, names):
                series = table_series(table, block, na_marks, names)
                series = [s._replace(is_total=s.name == block.total) for s in series]
                tables.append([s._replace(is_beside=block.is_beside) for s in series])
        if all(s.is_text for series in tables for s in series):
            first = check.listing((cells[0] for cells in blocks[0].columns.values()), 5)
            raise DataError(
                f"it has no column of numbers; {blocks[0].places[0]} holds {first}. Check sep=, "
                "and that numbers carry no units."
            )
        if len(blocks) > 1 and sheet.start:
            raise DataError(f"it has one start date, but another table on {blocks[1].places[0]}.")
    except DataError:
        # Formulas without results in the place of dates or names are the likelier cause.
        for line, row in sheet.rows.items():
            require_calculated(row, itertools.repeat(f"line {line}"))
        raise
    return blocks, tables


def _decimal_mark_evidence(
    chosen: list[RawSeries], blocks: list[Block], na_marks: frozenset[str]
) -> Iterable[list[str]]:
    """Yield the columns from which to detect the decimal mark, the chosen series first.

    The first column of each block comes last, since it may hold dates such as 1960.1.
    """
    yield from (series.cells for series in chosen if not series.is_text)
    for block in blocks:
        first, *others = block.columns.values()
        yield from (cells for cells in [*others, first] if holds_numbers(cells, na_marks))


def _select_series(
    tables: list[_Table], frequency: str | None, wanted: _Keys
) -> tuple[list[RawSeries], list[str]]:
    """Return the series to read, all of one frequency, and warnings about those left out.

    `wanted` has the names or positions from columns=, and is empty for all series. The default
    frequency is the highest that has all the wanted names. Each warning is the rest of a sentence
    that begins with the file's name.
    """
    groups = _group_by_frequency(tables)
    if frequency is not None and frequency not in groups:
        remedy = "Choose among them with" if len(groups) > 1 else "Leave out"
        raise DataError(
            f"it has no {frequency} series, but {_and_list(list(groups))} ones, and nothing is "
            f"converted. {remedy} frequency=."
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


def _group_by_frequency(all_tables: list[_Table]) -> dict[str, list[RawSeries]]:
    """Group the series by frequency, highest first, with distinct names within each group."""
    tables: dict[str, list[_Table]] = {}
    for table in all_tables:
        # Series often share one index object, whose frequency is then computed once.
        indexes = {id(series.dates): series.dates for series in table}
        frequency = {key: _frequency_of(dates) for key, dates in indexes.items()}
        # Rows that are empty but for a year are subheadings, and not annual series.
        for name in {frequency[id(s.dates)] for s in table if not s.is_text and any(s.cells)}:
            tables.setdefault(name, []).append([s for s in table if frequency[id(s.dates)] == name])
    if not tables:
        table = next(filter(None, all_tables))
        tables = {_frequency_of(table[0].dates): [table]}
    if _UNDATED in tables and sum(map(len, tables.values())) > 1:
        place = tables[_UNDATED][-1][0].places[0]
        raise DataError(
            f"{place} looks like data, but begins a table without dates, so it is not clear how "
            "it belongs to the other rows. Remove it, or the rows that separate them."
        )
    order = [name for name in [*_FREQUENCIES.values(), _UNDATED] if name in tables]
    groups = {name: _merge_continued_series(tables[name]) for name in order}
    return _drop_empty_duplicates(groups) if len(groups) > 1 else groups


def _drop_empty_duplicates(groups: dict[str, list[RawSeries]]) -> dict[str, list[RawSeries]]:
    """Drop a series from each frequency at which it has no numbers, if it has some at another.

    In a table with both years and quarters, an annual series is empty under the quarters.
    """

    def has_numbers(series: RawSeries) -> bool:
        return any(map(is_amount, series.cells))

    filled = {series.name for group in groups.values() for series in group if has_numbers(series)}
    kept = {
        name: [series for series in group if has_numbers(series) or series.name not in filled]
        for name, group in groups.items()
    }
    return {name: group for name, group in kept.items() if group}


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


def _merge_continued_series(tables: list[_Table]) -> list[RawSeries]:
    """Return the tables' series, joining those that have the same name and no date in common.

    A series that shares a name and dates with one in a table above is marked as a repeat.
    Unnamed series become y1, y2, ... by position, and repeated names are numbered.
    """
    merged: list[RawSeries] = []
    positions: dict[str, int] = {}
    for table in tables:
        earlier = dict(positions)
        for series in table:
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
                is_repeat = not series.is_beside
            positions.setdefault(series.name, len(merged))
            merged.append(series._replace(is_repeat=is_repeat))
    names = (f"y{i}" if s.is_unnamed else s.name for i, s in enumerate(merged, 1))
    return [s._replace(name=n) for s, n in zip(merged, headers.distinct_names(names), strict=True)]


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


def _totals(chosen: list[RawSeries], frame: pd.DataFrame) -> list[str]:
    """Return the rows labelled as totals that are just the sum of the series above them.

    Any other total, such as an overall rate, is a series of its own. Each term of the sum may have
    been rounded by half a unit of its last digit.
    """
    totals, parts = [], []
    for series in chosen:
        if not series.is_total:
            parts += [series.name] * (not series.is_text)
            continue
        if len(parts) > 1 and not series.is_text:
            terms, total = frame[parts].to_numpy(), frame[series.name].to_numpy()
            error = abs(np.nansum(terms, axis=1) - total)[~np.isnan(total)]
            if (error <= (len(parts) * _last_digit(terms) + _last_digit(total)) / 2).all():
                totals.append(series.name)
        parts = []
    return totals


def _last_digit(values: np.ndarray) -> float:
    """Return the unit of the last decimal that the values use, among a spreadsheet's 15 digits."""
    values = values[~np.isnan(values)]
    least = 1e-14 * abs(values).max(initial=0)
    units = (10.0**-n for n in range(15) if (abs(values.round(n) - values) <= least).all())
    return max(next(units, 0.0), least)


def _assemble_frame(
    chosen: list[RawSeries], decimal: str, na_marks: frozenset[str]
) -> pd.DataFrame:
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
            # "nc" marks a missing value, but in a column of text "NC" is taken for a place.
            texts = ["" if c.lower() in na_marks and c != "NC" else c for c in series.cells]
            words[rows[id(series.dates)]] = texts
            columns[series.name] = words.tolist()
        else:
            columns[series.name] = np.full(len(index), np.nan)
            columns[series.name][rows[id(series.dates)]] = read_numbers(series, decimal, na_marks)
    return pd.DataFrame(columns, None if isinstance(index, pd.RangeIndex) else index.rename("date"))
