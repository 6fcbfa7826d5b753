"""Split a dated table into its series, and convert their text to numbers.

A wide table has a column for each series. In a long table dates repeat, and "key" columns say which
series a row belongs to. A grid has a row for each year and a column for each month or quarter. The
thresholds in these rules are judgements. `na_marks` are the cell texts that mean a missing value.
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma._types import Array
from varma.data import dates
from varma.io.readers import headers
from varma.io.readers.cells import (
    DATE_NAME,
    NUMBER,
    RELEASE_DATE_NAME,
    Block,
    DatedTable,
    RawSeries,
    Sheet,
    StoredNumber,
    holds_numbers,
    is_amount,
    is_date,
    is_full_date,
    is_missing,
    is_number,
    month_number,
    mostly,
    parse_amount,
    part_of_year,
    require_calculated,
    to_float,
)

# The name given to the one series of a grid.
_GRID_SERIES_NAME = "value"
_VALUE_NAME = re.compile(r"(obs(ervation)?[_ ]?)?(value|wert|valeur|valor|valore)", re.IGNORECASE)
_FLAG_NAME = re.compile(r"flag|status|note|comment|symbol|conf|qualit", re.IGNORECASE)
_PLAIN_NUMBER_CHARACTERS = re.compile(r"[-+.0-9eE]*")
# The pieces of a note that declares a mark for missing values.
_NA_WORD = r"(?:missing|not available|unavailable|no data|fehlend\w*|manquant\w*)"
_NA_PHRASE = rf"{_NA_WORD}(?: (?:values?|data|observations?|codes?|flag|werte?))*(?: are| is)?"
_NA_NUMBER = r"""["']?-?\d+(?:[.,]\d+)?["']?(?![\w%]|[-/.]\d)"""
# After a mere colon, a number may be a count of missing values or their year. It is a mark only if
# it looks like one: negative, or nines.
_NA_CODE = r"""["']?(?:-\d+|9{3,}|99(?=[.,]9))(?:[.,]\d+)?["']?(?![\w%]|[-/.]\d)"""
_NA_SYMBOL = r"""["']?(?:[-*\u2013\u2014]{1,3}|x)["']?(?=[\s.,;]|$)(?! ?\w)"""
_OR = r"(?:,? or |,? and |, | )"
_DECLARATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_NA_PHRASE} (?:indicated|denoted|coded|marked|shown|represented|set|given|recorded)"
        rf"(?: by| as| with| to)?:? ((?:{_NA_NUMBER}|{_NA_SYMBOL})(?:{_OR}{_NA_NUMBER}){{0,5}})",
        rf"{_NA_PHRASE} ?[:= ] ?({_NA_CODE}(?:{_OR}{_NA_CODE}){{0,5}})",
        rf"""(?<![^\s(])({_NA_CODE}(?:{_OR}{_NA_CODE}){{0,5}}|["']?(?:[-*\u2013\u2014]{{1,3}}|x)["']?)"""
        rf" ?(?:[=:]|denotes?|indicates?|means?|marks?|represents?|is|for)"
        rf" ?(?:an? |data )?{_NA_WORD}",
    )
]


def table_series(
    table: DatedTable, block: Block, na_marks: frozenset[str], wanted: list[str]
) -> list[RawSeries]:
    """Return the series in a table. Its source `block` says which columns had no header.

    `wanted` has the names from columns=. If they all name columns of a grid, such as Q1, those are
    read as annual series instead.
    """
    series = []
    for part in _unfold_grid(table, block, na_marks, wanted):
        if part.dates.is_unique and not _is_one_long_series(part, na_marks):
            for name, cells in part.columns.items():
                is_text, is_unnamed = _is_text_column(cells, na_marks), name in block.unnamed
                series.append(RawSeries(name, part.dates, cells, part.places, is_text, is_unnamed))
        else:
            series += _long_table_series(part, na_marks)
    return series


def _unfold_grid(
    table: DatedTable, block: Block, na_marks: frozenset[str], wanted: list[str]
) -> list[DatedTable]:
    """Unfold a grid into one monthly or quarterly column, and leave any other table as it is.

    Further numeric columns of a grid, such as annual averages, are returned as a second table.
    """
    is_annual = table.dates.dtype.name.startswith("period[Y")
    if not is_annual or not (parts := _grid_columns(table, block, wanted)):
        return [table]
    if table.dates.freqstr != "Y-DEC":
        raise DataError("its months or quarters stand beside fiscal years. Give each row one date.")
    others = {name: cells for name, cells in table.columns.items() if name not in parts}
    keys = [name for name, cells in others.items() if not holds_numbers(cells, na_marks)]
    letters = {part[0] for part in map(part_of_year, parts) if part}
    freq, per_year = ("Q", 4) if letters == {"Q"} else ("M", 12)
    ordinals = (table.dates.asi8[:, None] * per_year + list(parts.values())).ravel() - 1
    cells = [table.columns[name][row] for row in range(len(table.places)) for name in parts]
    filled = ordinals[[not is_missing(cell, na_marks) for cell in cells]]
    if not len(filled):
        return [table]
    kept = np.flatnonzero((ordinals >= filled.min()) & (ordinals <= filled.max()))
    rows = table.take((kept // len(parts)).tolist(), [] if table.dates.is_unique else keys)
    index = pd.PeriodIndex.from_ordinals(ordinals[kept], freq=freq)
    columns = rows.columns | {_GRID_SERIES_NAME: [cells[i] for i in kept]}
    grid = DatedTable(index, columns, rows.places)
    return [grid, table._replace(columns=others)] if len(others) > len(keys) else [grid]


def _grid_columns(table: DatedTable, block: Block, wanted: list[str]) -> dict[str, int]:
    """Map each column of a grid to its month or quarter, or return {} if the table is no grid.

    A grid has all twelve months or four quarters, three or more months by name, or twelve numbered
    or unnamed columns. So M1 to M3 and Q1 to Q5 are ordinary series.
    """
    names = list(table.columns)
    parts = {name: part for name in names if (part := part_of_year(name))}

    def is_grid_column(name: str) -> bool:
        if name in names:
            return name.isdecimal() or name in parts
        return bool(block.unnamed and re.fullmatch(r"y\d+", name))

    if wanted and all(map(is_grid_column, wanted)):
        return {}
    for letter, count in (("M", 12), ("Q", 4)):
        numbers = {name: number for name, (kind, number) in parts.items() if kind == letter}
        order = list(numbers.values())
        has_fifth = any(re.fullmatch(r"[QT]5|V", name, re.IGNORECASE) for name in names)
        is_complete = sorted(order) == list(range(1, count + 1)) and not (count == 4 and has_fifth)
        is_spelt_out = len(set(order)) == len(order) > 2 and all(map(month_number, numbers))
        if not is_complete and not is_spelt_out:
            continue
        if any(f"{name}.1" in table.columns for name in numbers):
            raise DataError("its months or quarters head several columns each. Save one grid only.")
        if order[0] > order[-1] and all((b - a) % count == 1 for a, b in itertools.pairwise(order)):
            raise DataError(
                f"its years begin with {next(iter(numbers))!r}, so it is not clear which calendar "
                "year each column belongs to. Arrange the grid by calendar years."
            )
        return numbers
    numbered = [name for name in names if name.isdecimal()]
    if [name.lstrip("0") for name in numbered] != [str(month) for month in range(1, 13)]:
        numbered = names if len(names) == 12 and set(names) <= block.unnamed else []
    if numbered:
        warn(
            "Twelve columns without names beside the years were read as the months of one series. "
            "If they are annual series, name them in columns= ('y1', 'y2', ... if there is no "
            "header).",
            DateWarning,
        )
    return {name: month for month, name in enumerate(numbered, 1)}


def _is_one_long_series(table: DatedTable, na_marks: frozenset[str]) -> bool:
    """Tell whether it is a long table of one series: a "value" column, and constant text keys."""
    if not any(map(_VALUE_NAME.fullmatch, table.columns)):
        return False
    fixed = [cells for cells in table.columns.values() if len(set(cells)) == 1]
    return len(table.places) > 1 and sum(_is_text_column(cells, na_marks) for cells in fixed) > 1


def _long_table_series(table: DatedTable, na_marks: frozenset[str]) -> list[RawSeries]:
    """Return a series for each combination of keys and each column of values in a long table."""
    keys = _key_columns(table, na_marks)
    labels = {name: _unify_spelling(table.columns[name]) for name in keys}
    if len(set(zip(table.dates.asi8, *labels.values(), strict=True))) < len(table.places):
        labels = {name: table.columns[name] for name in keys}
    groups: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(table.places)):
        groups.setdefault(tuple(cells[row] for cells in labels.values()), []).append(row)
    values = _value_columns(table, keys, list(groups.values()), na_marks)
    firsts = {name: [cells[rows[0]] for rows in groups.values()] for name, cells in labels.items()}
    names = headers.distinct_names(headers.names_from_labels(firsts)) if keys else [""]
    series = []
    for key, rows in zip(names, groups.values(), strict=True):
        part = table.take(rows, values)
        for name, cells in part.columns.items():
            full_name = f"{key} | {name}" if key and len(values) > 1 else key or name
            series.append(RawSeries(full_name, part.dates, cells, part.places))
    return series


def _unify_spelling(cells: list[str]) -> list[str]:
    """Replace variants of a key, such as a stray GDP or gdp. among many gdp, by the commonest."""
    commonest: dict[str, str] = {}
    replacement = {}
    for cell, _ in Counter(cells).most_common():
        plain = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
        replacement[cell] = commonest.setdefault(plain, cell)
    return [replacement[cell] for cell in cells]


def _key_columns(table: DatedTable, na_marks: frozenset[str]) -> list[str]:
    """Return the columns that say which series a row belongs to.

    These are the text columns and, if dates still repeat, numeric codes and then flags. Raise an
    error if no columns distinguish two rows with the same date.
    """
    ordinals = table.dates.asi8.tolist()
    varying = {name: cells for name, cells in table.columns.items() if len(set(cells)) > 1}

    def first_repeat(names: list[str]) -> int | None:
        """Return the first row that repeats an earlier row's date and keys, or None."""
        seen = set()
        for row, key in enumerate(zip(ordinals, *(varying[name] for name in names), strict=True)):
            if key in seen:
                return row
            seen.add(key)
        return None

    def series_count(names: list[str]) -> int:
        """Return the number of series that these keys would give."""
        return len(set(zip(*(varying[name] for name in names), strict=True)))

    # Among words, NA and NC are country codes and not missing values.
    words = [
        name
        for name, cells in varying.items()
        if not _VALUE_NAME.fullmatch(name)
        and (all(map(str.isalpha, cells)) or not holds_numbers(cells, na_marks))
    ]
    # Flags and release dates change within a series, so they are keys only as a last resort.
    descriptive = [name for name in words if not _annotates_rows(name, varying[name])]
    codes = [n for n in varying if n not in words and _is_numeric_key(n, varying[n], ordinals)]
    attributes = [name for name in words if name not in descriptive and all(varying[name])]
    keys = list(descriptive)
    for name in codes + attributes:
        if first_repeat(keys) is not None and series_count([*keys, name]) > series_count(keys):
            keys.append(name)
    row = first_repeat(keys)
    # Keys that leave under 1.5 rows to a series label single rows, not series.
    is_too_fine = len(set(ordinals)) < len(ordinals) < 1.5 * series_count(keys)
    if row is None and (is_too_fine or not _number_columns(table, keys, na_marks)):
        row = first_repeat([])
    # ALFRED lists a value only for the days on which it held, so its vintages are no series.
    vintages = list(filter(RELEASE_DATE_NAME.search, varying))
    is_unusable = row is not None or any("realtime" in name.lower() for name in keys)
    if is_unusable and vintages and first_repeat([*descriptive, *codes, *vintages]) is None:
        raise DataError(
            f"it has several vintages of a date, which the column {vintages[0]!r} tells apart. "
            "Keep one row for each date of a series, such as its latest vintage."
        )
    if row is not None:
        raise DataError(
            f"the date {dates.label(table.dates[row])} occurs again on {table.places[row]}, and no "
            "column tells the two apart as different series. Correct or remove one of them."
        )
    for name in keys:
        require_calculated(varying[name], table.places)
    return [name for name in varying if name in keys]


def _annotates_rows(name: str, cells: list[str]) -> bool:
    """Return whether a text column describes single observations, as flags and dates do."""
    return bool(
        _FLAG_NAME.search(name)
        or RELEASE_DATE_NAME.search(name)
        or 2 * cells.count("") > len(cells)
        or ("" in cells and max(map(len, cells)) <= 3)
        or DATE_NAME.fullmatch(name)
        or mostly(is_full_date, cells)
    )


def _is_numeric_key(name: str, cells: list[str], ordinals: list[int]) -> bool:
    """Return whether a column has few distinct whole numbers, in a table whose dates repeat."""
    return (
        not _VALUE_NAME.fullmatch(name)
        and all(map(str.isdecimal, cells))
        and 2 * len(set(cells)) <= len(cells)
        and 1.5 * len(set(ordinals)) <= len(ordinals)
    )


def _number_columns(table: DatedTable, keys: list[str], na_marks: frozenset[str]) -> list[str]:
    """Return the columns other than keys that hold numbers or are named "value", unless empty."""
    return [
        name
        for name, cells in table.columns.items()
        if name not in keys
        and (_VALUE_NAME.fullmatch(name) or holds_numbers(cells, na_marks))
        and not all(is_missing(cell, na_marks) for cell in cells)
    ]


def _value_columns(
    table: DatedTable, keys: list[str], groups: list[list[int]], na_marks: frozenset[str]
) -> list[str]:
    """Return the numeric columns that hold observations. `groups` has each series' rows.

    A column that never changes within a series, such as its multiplier, only describes the series.
    It is left out, unless no other would remain.
    """
    numeric = _number_columns(table, keys, na_marks)
    varying = [
        name
        for name in numeric
        if _VALUE_NAME.fullmatch(name)
        or any(len({table.columns[name][row] for row in rows}) > 1 for rows in groups)
    ]
    return varying or numeric


def _is_text_column(column: list[str], na_marks: frozenset[str]) -> bool:
    """Return whether a column is text. "1.5 bn" counts as a number, so it fails when parsed."""

    def is_like_number(cell: str) -> bool:
        return is_amount(cell) or bool(re.match(r"\W{0,2}\d", cell) and not is_date(cell))

    return not mostly(is_like_number, [cell for cell in column if not is_missing(cell, na_marks)])


def declared_marks(sheet: Sheet) -> set[str]:
    """Return the missing-value marks declared in notes such as "-999 = not available"."""
    # To bound the work, only the first and last 200 rows are searched, and only the start of each.
    rows = list(sheet.rows.values())
    notes = [sheet.comment, *(" ".join(row[:60]) for row in rows[:200] + rows[200:][-200:])]
    na_marks = set()
    for note in notes:
        if re.search(_NA_WORD, note, re.IGNORECASE):
            text = " ".join(note[:20_000].replace("_", " ").split())
            for pattern in _DECLARATIONS:
                for listed in pattern.findall(text):
                    na_marks |= {mark.strip("\"'").lower() for mark in re.split(_OR, listed)}
    return na_marks


def detect_decimal_mark(columns: Iterable[list[str]], separator: str) -> str:
    """Return "." or ",", from the first cell that is a valid number under only one of them.

    If no cell decides, the mark is ".". But 1,234 is then an error, and so is 1.234 in a file
    separated by semicolons.
    """
    ambiguous = ""
    for column in columns:
        for cell in column:
            if isinstance(cell, StoredNumber) or not ("." in cell or "," in cell):
                continue
            text = (parse_amount(cell) or ("",))[0]
            possible = [mark for mark, number in NUMBER.items() if number.fullmatch(text)]
            if len(possible) == 1:
                return possible[0]
            if possible and ("," in text or separator == ";"):
                ambiguous = cell
    if ambiguous:
        raise DataError(
            f"in {ambiguous!r} the mark may be decimal or group thousands. Pass decimal='.' or ','."
        )
    return "."


def read_numbers(series: RawSeries, decimal: str, na_marks: frozenset[str]) -> Array:
    """Return a series' cells as floats, NaN if missing. A mark of -999 also covers -999.00."""
    require_calculated(series.cells, series.places)
    cells = ["" if is_missing(cell, na_marks) else cell for cell in series.cells]
    values = None
    if decimal == "." and _PLAIN_NUMBER_CHARACTERS.fullmatch("".join(cells)):
        with suppress(ValueError):  # the usual column, several times faster than cell by cell
            values = np.array([float(cell or "nan") for cell in cells])
    if values is None:
        values = _parse_formatted_numbers(series, cells, decimal)
    for mark in filter(is_number, na_marks):
        point = decimal if NUMBER[decimal].fullmatch(mark) else ".,".replace(decimal, "")
        values[values == to_float(mark, point)] = np.nan
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise DataError(
            f"{_locate(series, row)}, which is too large for a number. Correct it, or pass "
            f"missing={cells[row]!r} if it means no value."
        )
    return values


def _locate(series: RawSeries, row: int) -> str:
    """Begin an error message with a cell's place, text and series."""
    return f"{series.places[row]} has {series.cells[row]!r} in the series {series.name!r}"


def _parse_formatted_numbers(series: RawSeries, cells: list[str], decimal: str) -> Array:
    """Convert cells that may have thousands separators, brackets, per cent signs or flags.

    (1.5) is -1.5, and 1.5% is 1.5. Raise an error if the series mixes brackets with minus signs, or
    percentages with other non-zero numbers.
    """
    values = np.full(len(cells), np.nan)
    bracketed, percent = np.zeros((2, len(cells)), dtype=bool)

    for row, cell in enumerate(cells):
        if isinstance(cell, StoredNumber):
            values[row] = float(cell)
        elif (amount := parse_amount(cell)) and NUMBER[decimal].fullmatch(amount[0]):
            text, bracketed[row], percent[row] = amount
            values[row] = to_float(text, decimal)
        elif cell:
            remedy = f"or pass missing={cell!r} if it means no value"
            if any(map(str.isdigit, cell)):
                remedy = "or leave the series out with columns="
            raise DataError(
                f"{_locate(series, row)}, which is not a number with the decimal mark "
                f"{decimal!r}. Correct it, {remedy}."
            )
    if bracketed.any() and (values < 0).any():
        raise DataError(
            f"{_locate(series, int(bracketed.argmax()))}, which also has minus signs, so the "
            "brackets may not mean a negative number. Write all negative numbers in one way."
        )
    if percent.any() and (abs(values[~percent]) > 0).any():
        raise DataError(
            f"{_locate(series, int(percent.argmax()))}, whose numbers without % may be fractions "
            "or percentages. Write them all in one way."
        )
    return np.where(bracketed, -values, values)
