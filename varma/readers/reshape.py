"""From a dated table to its series, whether it is wide, long, or a grid of years by months."""

import itertools
import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma.data import dates
from varma.readers import header, spelling
from varma.readers.numbercolumns import is_text
from varma.readers.sheet import Block, Series, Table, require_calculated

_VALUE = "value"  # the name of a grid's one series
_VALUE_NAME = re.compile(r"(obs(ervation)?[_ ]?)?(value|wert|valeur|valor|valore)", re.IGNORECASE)
_FLAG_NAME = re.compile(r"flag|status|note|comment|symbol|conf|qualit", re.IGNORECASE)


def series_of(table: Table, block: Block, marks: frozenset[str], wanted: list[str]) -> list[Series]:
    """`wanted` has the names that the user asked for: these columns are no cells of a grid."""
    found = []
    for part in _unfolded(table, block, marks, wanted):
        if part.dates.is_unique and not _is_one_long_series(part, marks):
            found += [
                Series(
                    name,
                    part.dates,
                    cells,
                    part.places,
                    is_text(cells, marks),
                    name in block.unnamed,
                )
                for name, cells in part.columns.items()
            ]
        else:
            found += _from_long(part, marks)
    return found


def _unfolded(table: Table, block: Block, marks: frozenset[str], wanted: list[str]) -> list[Table]:
    """A grid as one column, and what else it has, such as averages, as an annual table."""
    if not table.dates.dtype.name.startswith("period[Y"):
        return [table]
    parts = _grid_columns(table, block, wanted)
    if not parts:
        return [table]
    if table.dates.freqstr != "Y-DEC":
        raise DataError("its months or quarters stand beside fiscal years. Give each row one date.")
    others = {name: cells for name, cells in table.columns.items() if name not in parts}
    keys = [name for name, cells in others.items() if not spelling.holds_numbers(cells, marks)]
    letters = {part[0] for part in map(spelling.part_of_year, parts) if part}
    freq, per_year = ("Q", 4) if letters == {"Q"} else ("M", 12)
    ordinals = (table.dates.asi8[:, None] * per_year + list(parts.values())).ravel() - 1
    cells = [table.columns[name][row] for row in range(len(table.places)) for name in parts]
    filled = ordinals[[not spelling.is_gap(cell, marks) for cell in cells]]
    if not len(filled):
        return [table]
    kept = np.flatnonzero((ordinals >= filled.min()) & (ordinals <= filled.max()))
    rows = table.take((kept // len(parts)).tolist(), [] if table.dates.is_unique else keys)
    index = pd.PeriodIndex.from_ordinals(ordinals[kept], freq=freq)
    grid = Table(index, rows.columns | {_VALUE: [cells[i] for i in kept]}, rows.places)
    return [grid, Table(table.dates, others, table.places)] if len(others) > len(keys) else [grid]


def _grid_columns(table: Table, block: Block, wanted: list[str]) -> dict[str, int]:
    """The columns of months or quarters, each with its number. M1 to M3, or Q1 to Q5, are none."""
    names = list(table.columns)
    if wanted and _VALUE not in wanted and all(_may_name(name, table, block) for name in wanted):
        return {}
    parts = {name: part for name in names if (part := spelling.part_of_year(name))}
    for letter, count in (("M", 12), ("Q", 4)):
        numbers = {name: number for name, (kind, number) in parts.items() if kind == letter}
        order = list(numbers.values())
        goes_on = any(re.fullmatch(r"[QT]5|V", name, re.IGNORECASE) for name in names)
        is_whole = sorted(order) == list(range(1, count + 1)) and not (count == 4 and goes_on)
        is_spelt_out = len(set(order)) == len(order) > 2 and all(
            map(spelling.month_number, numbers)
        )
        if not is_whole and not is_spelt_out:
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


def _may_name(name: str, table: Table, block: Block) -> bool:
    if name in table.columns:
        return name.isdecimal() or spelling.part_of_year(name) is not None
    return bool(block.unnamed and re.fullmatch(r"y\d+", name))


def _is_one_long_series(table: Table, marks: frozenset[str]) -> bool:
    """A column called value, among several of words that only describe it."""
    if not any(map(_VALUE_NAME.fullmatch, table.columns)):
        return False
    fixed = [cells for cells in table.columns.values() if len(set(cells)) == 1]
    return len(table.places) > 1 and sum(is_text(cells, marks) for cells in fixed) > 1


def _from_long(table: Table, marks: frozenset[str]) -> list[Series]:
    """One series for each key and each column of values."""
    keys = _keys(table, marks)
    labels = {name: _in_one_spelling(table.columns[name]) for name in keys}
    if len(set(zip(table.dates.asi8, *labels.values(), strict=True))) < len(table.places):
        labels = {name: table.columns[name] for name in keys}
    groups: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(table.places)):
        groups.setdefault(tuple(cells[row] for cells in labels.values()), []).append(row)
    values = _value_columns(table, keys, list(groups.values()), marks)
    firsts = {name: [cells[rows[0]] for rows in groups.values()] for name, cells in labels.items()}
    names = header.distinct(header.names_from_labels(firsts)) if keys else [""]
    found = []
    for key, rows in zip(names, groups.values(), strict=True):
        part = table.take(rows, values)
        for name, cells in part.columns.items():
            full_name = f"{key} | {name}" if key and len(values) > 1 else key or name
            found.append(Series(full_name, part.dates, cells, part.places))
    return found


def _in_one_spelling(cells: list[str]) -> list[str]:
    """A stray GDP or gdp. among many gdp is the same key."""
    usual: dict[str, str] = {}
    spelt = {}
    for cell, _ in Counter(cells).most_common():
        plain = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
        spelt[cell] = usual.setdefault(plain, cell)
    return [spelt[cell] for cell in cells]


def _keys(table: Table, marks: frozenset[str]) -> list[str]:
    """The columns that say which series a row belongs to: words, and if need be numeric codes."""
    when = table.dates.asi8.tolist()
    varying = {name: cells for name, cells in table.columns.items() if len(set(cells)) > 1}

    def repeated(names: list[str]) -> int | None:
        """The first row whose date and keys were there before."""
        seen = set()
        for row, key in enumerate(zip(when, *(varying[name] for name in names), strict=True)):
            if key in seen:
                return row
            seen.add(key)
        return None

    def count(names: list[str]) -> int:
        return len(set(zip(*(varying[name] for name in names), strict=True)))

    words = [
        name
        for name, cells in varying.items()
        if not _VALUE_NAME.fullmatch(name) and _holds_words(cells, marks)
    ]
    # Flags and stamps change within a series, so they are keys only if nothing else will do.
    plain = [name for name in words if not _is_attribute(name, varying[name])]
    codes = [name for name in varying if name not in words and _is_code(name, varying[name], when)]
    spare = [name for name in words if name not in plain and all(varying[name])]
    keys = list(plain)
    for name in codes + spare:
        if repeated(keys) is not None and count([*keys, name]) > count(keys):
            keys.append(name)
    row = repeated(keys)
    is_too_fine = len(set(when)) < len(when) < 1.5 * count(keys)
    if row is None and (is_too_fine or not _number_columns(table, keys, marks)):
        row = repeated([])
    if row is not None:
        raise DataError(
            f"the date {dates.label(table.dates[row])} occurs again on {table.places[row]}, and no "
            "column tells the two apart as different series. Correct or remove one of them."
        )
    for name in keys:
        require_calculated(varying[name], table.places)
    return [name for name in varying if name in keys]


def _holds_words(cells: list[str], marks: frozenset[str]) -> bool:
    """Country codes such as NA and NC look like gaps."""
    return all(map(str.isalpha, cells)) or not spelling.holds_numbers(cells, marks)


def _is_attribute(name: str, cells: list[str]) -> bool:
    return bool(
        _FLAG_NAME.search(name)
        or spelling.STAMP_NAME.search(name)
        or 2 * cells.count("") > len(cells)
        or ("" in cells and max(map(len, cells)) <= 3)
        or spelling.DATE_NAME.fullmatch(name)
        or spelling.mostly(spelling.is_full_date, cells)
    )


def _is_code(name: str, cells: list[str], when: list[int]) -> bool:
    """Few whole numbers, in a table where most dates repeat."""
    return (
        not _VALUE_NAME.fullmatch(name)
        and all(map(str.isdecimal, cells))
        and 2 * len(set(cells)) <= len(cells)
        and 1.5 * len(set(when)) <= len(when)
    )


def _number_columns(table: Table, keys: list[str], marks: frozenset[str]) -> list[str]:
    return [
        name
        for name, cells in table.columns.items()
        if name not in keys
        and (_VALUE_NAME.fullmatch(name) or spelling.holds_numbers(cells, marks))
        and not all(spelling.is_gap(cell, marks) for cell in cells)
    ]


def _value_columns(
    table: Table, keys: list[str], groups: list[list[int]], marks: frozenset[str]
) -> list[str]:
    """Numbers that never change within a series, such as its multiplier, only describe it."""
    numeric = _number_columns(table, keys, marks)
    moving = [
        name
        for name in numeric
        if _VALUE_NAME.fullmatch(name)
        or any(len({table.columns[name][row] for row in rows}) > 1 for rows in groups)
    ]
    return moving or numeric
