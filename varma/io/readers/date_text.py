"""Parse a column of dates, written as text or as numbers, and any times, into a pandas index.

A "part" of a year is a month or quarter, counted from 1. A guessed format is accepted if its dates
cover half of the periods in their range, or 90% where a wrong guess is likelier: both judgements.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma._types import Indices
from varma.data.calendars import LAST_YEAR, calendar_of
from varma.io.readers.cells import ROMAN_QUARTERS, is_date, month_number, mostly

_TIME_NAME = re.compile(r"time|clock|zeit|heure|\bh?ora\b|hhmm", re.IGNORECASE)
_TIME = re.compile(
    r"(?P<hour>[01]?\d|2[0-3])(?P<mark>[:.h]?)(?P<minute>[0-5]\d)"
    r"(?P<second>:[0-5]\d(?:\.\d+)?)? ?(?:(?P<half>[ap])\.?m\.?)?(?P<zone>Z|[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_UNREADABLE = "is not a date that can be read. Write it like 1960-01-31 or 1960Q1."
_AMBIGUOUS_DAY = "the day may come first or second. Pass dayfirst=True or False."
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_ROMAN_QUARTER = re.compile(r"(\d{4})\W(I{1,3}|IV)")
# Spelt out, since strftime answers in the language of the locale.
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
# The ways in which decimals denote a part of the year: fraction * factor - first counts the parts
# from 0. Each row is (factor, first, parts per year, tolerance). A decimal year that was rounded to
# two places is off by up to 12 * 0.005 = 0.06 months, hence 0.07.
_YEAR_FRACTIONS = (
    (10, 1, 4, 1e-6),  # 1960.1 to 1960.4
    (100, 1, 12, 1e-6),  # 1960.01 to 1960.12
    (12, 0, 12, 0.07),  # the start of a month or quarter
    (12, 0.5, 12, 0.07),  # its middle
)


def parse_dates(cells: Sequence[str], dayfirst: bool | None) -> pd.Index:
    """Parse dates that share one format, such as 1960Q1, 1960:1, Jan-60 or 31/01/1960.

    Regular dates give a PeriodIndex, and others a DatetimeIndex. A time of midnight is ignored.
    """
    if ":" not in "".join(cells):
        return _parse_without_times(cells, dayfirst, has_times=False)
    days = [re.sub(r"[ T]0?0:00(:00(\.0+)?)?Z?$| 12:00(:00)? ?AM$", "", cell) for cell in cells]
    if any(re.search(r"\d[ T]\d\d?:\d\d", day) for day in days):
        return _parse_with_times(cells, dayfirst)
    return _parse_without_times(days, dayfirst, has_times=False)


def _parse_without_times(cells: Sequence[str], dayfirst: bool | None, has_times: bool) -> pd.Index:
    """Parse dates without times of day, by the pattern of their tokens.

    The pattern has a letter from `_token_kind` for each token: 1960Q1 is "yqn" and 31-Jan-60 is
    "nMn". If the caller `has_times` to add, days stay timestamps even if they are regular.
    """
    build_days = _day_timestamps if has_times else _days_or_periods
    if re.search("[IV]", "".join(cells).upper()):  # 1960-IV becomes 1960Q4
        matches = ((cell, _ROMAN_QUARTER.fullmatch(cell.upper())) for cell in cells)
        cells = [f"{m[1]}Q{ROMAN_QUARTERS[m[2]]}" if m else cell for cell, m in matches]
    tokens = list(map(_TOKEN.findall, cells))
    forms = ["".join(map(_token_kind, row)) for row in tokens]
    if len(set(forms)) > 1 and "ynn" in forms and dayfirst is not None:  # make "nny" into "ynn"
        tokens = [
            [row[2], *row[:2][:: -1 if dayfirst else 1]] if form == "nny" else row
            for row, form in zip(tokens, forms, strict=True)
        ]
        forms = ["".join(map(_token_kind, row)) for row in tokens]
    form = forms[0]
    for cell, other in zip(cells, forms, strict=True):
        if other != form:
            raise DataError(f"the dates {cells[0]!r} and {cell!r} have different forms. Use one.")
    if "?" in form or not form:
        raise DataError(f"{cells[0]!r} {_UNREADABLE}")
    parts = np.array([list(map(_token_value, column)) for column in zip(*tokens, strict=True)])
    if form in ("yqn", "qny", "nqy"):
        return _period_index(parts[form.index("y")], parts[form.index("n")], 4)
    if form in ("qnn", "nqn"):  # Q1-60, 1Q60 and 60Q1
        numbers = [i for i in range(3) if form[i] == "n"]
        short, long = sorted(numbers, key=lambda i: len(tokens[0][i]))
        return _period_index(_expand_two_digit_years(parts[long]), parts[short], 4)
    if form == "nM" and _is_two_digit_year(*parts):
        return _period_index(_expand_two_digit_years(parts[0]), parts[1], 12)
    if form in ("ymn", "yM", "My", "ny", "Mn"):
        year = parts[form.index("y")] if "y" in form else _expand_two_digit_years(parts[1])
        return _period_index(year, parts[form.index("M" if "M" in form else "n")], 12)
    if form == "yn":
        return _quarters_or_months(*parts)
    if form in ("ynn", "yMn"):
        return build_days(*parts) if has_times else _repair_swapped_days(*parts)
    if form not in ("nny", "nnn", "nMy", "nMn", "Mny"):
        raise DataError(f"{cells[0]!r} {_UNREADABLE}")
    year = parts[2] if form[2] == "y" else _expand_two_digit_years(parts[2])
    if "M" in form:
        dayfirst = form[0] == "n"
    if dayfirst is not None:
        month, day = parts[1::-1] if dayfirst else parts[:2]
        if month.max() > 12:
            cell = cells[int(month.argmax())]
            raise DataError(f"{cell!r} does not exist with dayfirst={dayfirst}. Leave that out.")
        return build_days(year, month, day)
    return _infer_day_month_order(parts[0], parts[1], cells, partial(build_days, year))


def _repair_swapped_days(year: Indices, month: Indices, day: Indices) -> pd.Index:
    """Return the index of these days, undoing a swap of day and month with a warning.

    A day-first spreadsheet turns 3/1/1959 (March), 6/1/1959 (June), ... into days of January.
    """
    if set(month) == {1} and day.max() <= 12 and 1 < len(set(year)) <= len(year) / 2:
        index = _period_index(year, day, 12)
        if _calendar_coverage(index) >= 0.9:
            warn(
                "The dates all lie between 1 and 12 January, as when a spreadsheet has swapped "
                f"day and month. They were read as {index.min()} to {index.max()}.",
                DateWarning,
            )
            return index
    return _days_or_periods(year, month, day)


def _is_two_digit_year(number: Indices, month: Indices) -> bool:
    """Return whether the number in dates like 60-Jan is a year rather than a day.

    It is if it varies, and the dates then move in equal steps of 1, 3 or 6 months.
    """
    # Modulo the 1200 months of a century, so that 99-Dec to 00-Jan is one step.
    steps = abs((np.diff(number * 12 + month) + 600) % 1200 - 600)
    return set(steps) in ({1}, {3}, {6}) and bool(np.ptp(number))


def _quarters_or_months(year: Indices, part: Indices) -> pd.Index:
    """Return quarters if the largest part is 2, 3 or 4 and the year changes, and else months."""
    quarterly = 1 < part.max() <= 4 and np.ptp(year) > 0
    return _period_index(year, part, 4 if quarterly else 12)


def parse_numeric_dates(cells: list[str], named: bool, from_1904: bool) -> pd.Index | None:
    """Parse numbers such as 1960, 1960.25, 1960.1, 196001 or 19600131 as dates, or return None.

    They count as dates only if they fill a calendar between the years 1200 and 2200, which data
    hardly ever do. In a `named` column, one with a heading such as "date", they may be sparser or
    out of order, or be Excel's day counts (from 1904 if `from_1904`).
    """
    values = unsigned_numbers(cells)
    distinct, rows = np.unique(values, return_inverse=True)
    if len(distinct) == len(values):
        rows = np.arange(len(values))
    elif len(distinct) == 1:
        return None
    else:  # the dates of a long table repeat, so each is judged once
        values = distinct
    # 3e7 is the year 3000 written as yyyymmdd.
    if np.isnan(values).any() or abs(values).max() > 3e7 or (len(values) < 3 and not named):
        return None
    for parse in _numeric_date_parsers(values, named, from_1904):
        try:
            index = parse()
        except (ValueError, OverflowError):
            continue
        monotone = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if (
            index.year.min() >= 1200
            and index.year.max() <= 2200
            and (named or monotone)
            and _calendar_coverage(index) >= (0.5 if named else 0.9)
        ):
            return index[rows]
    return None


def may_be_dates(values: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return which columns of values (n, m) could be numeric dates within a year of `years` (n,).

    It is a quick test for 1960.25, 19601, 196001, 19600131 and Excel's day counts.
    """
    readings = np.array([values, values / 10, values / 100, values / 1e4, 1900 + values / 365.25])
    return np.asarray((abs(readings - years[:, None] - 0.5) < 1).all(axis=1).any(axis=0))


def continuing_dates(cells: Sequence[str], dayfirst: bool | None, freq: str) -> pd.Index | None:
    """Parse dates that continue data of the frequency `freq`, if they cannot show it themselves.

    Two dates have one step, which may skip rows, and 1960:1 to 1960:3 may be months or quarters.
    Return None for any other dates, and for those that are written at another frequency.
    """
    distinct, rows = np.unique(cells, return_inverse=True)
    texts = distinct.tolist()
    if freq == "Q" and all(re.fullmatch(r"\d{4}[-/:_ ][1-4]", text) for text in texts):
        return parse_dates([f"{text[:4]}Q{text[5]}" for text in texts], None)[rows]
    if len(texts) > 2:
        return None
    if freq == "T":
        return _parse_with_times(texts, dayfirst, keeps_times=True)[rows]
    tokens = [_TOKEN.findall(text) for text in texts]
    if freq != "D" and dayfirst is None and all(len(row) > 2 for row in tokens):
        # Such data are dated by the first of a month, so 4/1/1960 is no 4th of January.
        first, second = (all(row[i].lstrip("0") == "1" for row in tokens) for i in (0, 1))
        dayfirst = None if first == second else first
    # One at a time, so that months are not taken for quarters or years.
    each = [index for text in texts if (index := _single_date(text, dayfirst, freq)) is not None]
    return each[0].append(each[1:])[rows] if len(each) == len(texts) else None


def _single_date(cell: str, dayfirst: bool | None, freq: str) -> pd.Index | None:
    """Return one date as a day, or as its period of `freq`; None if it is written more coarsely."""
    # Such as February or the second quarter; and August or a twelfth of the year.
    if re.fullmatch(r"\d{4}[.,]08" + r"|\d{4}[/:_ ]?0[2-4]" * (freq == "Q"), cell):
        raise DataError(f"the date {cell!r} has two readings. Write it like 1960-01 or 1960Q1.")
    cell = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.split(r"[ T](?=\d\d?:\d\d)", cell)[0])
    if is_date(cell):
        index = _parse_without_times([cell], dayfirst, has_times=True)
    else:
        index = parse_numeric_dates([cell], named=True, from_1904=False)
    if isinstance(index, pd.DatetimeIndex):
        return index if freq == "D" else index.to_period(freq)
    if index is None or freq == "D":
        return None
    is_year_start = re.fullmatch(r"\d{4}[.,]0+", cell)
    return index.asfreq(freq, "start") if is_year_start or index.freqstr[0] in ("M", freq) else None


def unsigned_numbers(cells: list[str]) -> np.ndarray:
    """Return the cells as unsigned numbers with either decimal mark, and NaN for other cells."""
    is_unsigned = re.compile(r"\d+([.,]\d*)?([eE]\+\d+)?").fullmatch
    return np.array([float(c.replace(",", ".")) if is_unsigned(c) else np.nan for c in cells])


def _numeric_date_parsers(
    values: np.ndarray, named: bool, from_1904: bool
) -> Iterator[Callable[[], pd.Index]]:
    """Yield a function for each way of reading the numbers as dates, in order of preference."""
    # The margin, a day and a half, keeps a year that was rounded to 1959.999 in 1960.
    whole = np.floor(values + 0.004).astype(np.intp)
    fraction = values - whole
    if fraction.any():
        for factor, first, per_year, tolerance in _YEAR_FRACTIONS:
            part = fraction * factor - first
            if abs(part - np.round(part)).max() < tolerance:
                yield partial(_period_index, whole, np.round(part).astype(np.intp) + 1, per_year)
        if named:  # 01.1960
            yield partial(_period_index, np.round(fraction * 1e4).astype(np.intp), whole, 12)
        return
    yield partial(_period_index, whole, np.ones_like(whole), 1)
    yield partial(_period_index, whole // 10, whole % 10, 4)
    yield partial(_quarters_or_months, whole // 100, whole % 100)
    yield partial(_days_or_periods, whole // 10_000, whole // 100 % 100, whole % 100)
    # Closer ones could just as well count rows, and smaller ones be years.
    if named and np.ptp(whole) > 5 * len(whole) and whole.max() > LAST_YEAR:
        epoch = pd.Timestamp("1904-01-01" if from_1904 else "1899-12-30")

        def from_day_counts() -> pd.Index:
            days = epoch + pd.to_timedelta(whole, "D")
            return _days_or_periods(*map(np.asarray, (days.year, days.month, days.day)))

        yield from_day_counts


def dates_from_start_tag(tag: str, rows: int, dayfirst: bool | None) -> pd.Index:
    """Return `rows` dates from the start tag of a JMulTi data file, given without its brackets.

    The tag is <1960 Q1>, <1960 M1>, <1960>, or a day and any days per week: <1960-02-01 (5)>.
    """
    text = tag.strip().upper()
    if match := re.fullmatch(r"([12]\d{3}) *(?:([QM]) *(\d\d?))?", text):
        per_year = {"Q": 4, "M": 12, None: 1}[match[2]]
        year, part = np.array([int(match[1])]), np.array([int(match[3] or 1)])
        return pd.period_range(_period_index(year, part, per_year)[0], periods=rows)
    week = re.search(r"(?: *\(([57])\)| +D?([57])D?)$", text) if text[4:6] != " D" else None
    day = _parse_tag_day(text[: week.start()] if week else text, dayfirst)
    if week and "5" in week.groups():
        if day.weekday() > 4:
            raise DataError(f"its start date, {day}, is on a weekend. Correct the tag <{tag}>.")
        days = np.busday_offset(np.array([day], dtype="datetime64[D]"), np.arange(rows))
        return pd.DatetimeIndex(days.astype("datetime64[s]"))
    if not week:
        warn(
            f"The start date <{tag}> does not say which days have data. The rows were dated by "
            f"every calendar day from {day}; if they skip weekends, write the tag as <{day} (5)>.",
            DateWarning,
        )
    return pd.period_range(day, periods=rows, freq="D")


def _parse_tag_day(tag: str, dayfirst: bool | None) -> datetime.date:
    """Parse the day in a start tag such as <1960 D32>, <1960-02-01> or <1.2.1960>."""
    candidates = set()
    if match := re.fullmatch(r"([12]\d{3}) *D *(\d{1,3})", tag):
        day = datetime.date(int(match[1]), 1, 1) + datetime.timedelta(int(match[2]) - 1)
        candidates = {(int(match[1]), day.month, day.day)} if day.year == int(match[1]) else set()
    elif match := re.fullmatch(r"(\d{1,4})[-./ ](\d\d?)[-./ ](\d{1,4})(?: *D)?", tag):
        a, b, c = map(int, match.groups())
        orders = {True: {(c, b, a)}, False: {(c, a, b)}, None: {(c, b, a), (c, a, b)}}
        candidates = {(a, b, c)} if a > 31 else orders[dayfirst]
    days = []
    for year, month, number in candidates:
        if 1000 <= year < 3000:
            with suppress(ValueError):
                days.append(datetime.date(year, month, number))
    if len(days) > 1:
        raise DataError(f"in <{tag}> {_AMBIGUOUS_DAY}")
    if not days:
        raise DataError(
            f"its start date <{tag}> is not like <1960 Q1>, <1960 M1>, <1960> or <1960-01-31>."
        )
    return days[0]


@lru_cache(maxsize=1024)  # the years, months and days repeat
def _token_value(token: str) -> int:
    """Return the value of a number or of a month's name, and 0 for any other token."""
    return int(token) if token.isdecimal() else month_number(token)


@lru_cache(maxsize=1024)
def _token_kind(token: str) -> str:
    """Classify a token of a date by one letter.

    y is a four-digit year, n a shorter number, M the name of a month, q and m the letters that mark
    a quarter and a month, and ? anything else.
    """
    if token.isdigit():
        return "?" if len(token) > 4 or not token.isascii() else "y" if len(token) == 4 else "n"
    markers = {"q": "q", "t": "q", "k": "q", "m": "m"}  # as in 1960Q1, 1960T1, 1960K1 and 1960m1
    return markers.get(token.lower(), "M" if month_number(token) else "?")


def _expand_two_digit_years(years: Indices) -> Indices:
    """Add centuries so that neighbours are within 50 years and none is later than next year."""
    years = years[0] + np.append(0, np.cumsum((np.diff(years) + 50) % 100 - 50))
    return years + (datetime.date.today().year + 1 - years.max()) // 100 * 100


def _period_index(year: Indices, part: Indices, per_year: int) -> pd.PeriodIndex:
    """Return the periods with these years and parts, where a year has 1, 4 or 12 parts.

    Months that are all whole quarters or years apart become quarters or years.
    """
    if part.min() < 1 or part.max() > per_year:
        bad = int(((part < 1) | (part > per_year)).argmax())
        unit = "month" if per_year == 12 else "quarter"
        raise DataError(f"the year {year[bad]} has no {unit} {part[bad]}. Correct that date.")
    if year.min() < 1 or year.max() > 9999:
        raise DataError(f"its dates run from the year {year.min()} to {year.max()}. Correct them.")
    ordinals = (year - 1970) * per_year + part - 1
    freq = {1: "Y", 4: "Q", 12: "M"}[per_year]
    index = pd.PeriodIndex.from_ordinals(ordinals, freq=freq)
    step = np.gcd.reduce(np.diff(ordinals)) if per_year == 12 else 0
    return index.asfreq("Y" if step % 12 == 0 else "Q") if step and step % 3 == 0 else index


def _day_timestamps(year: Indices, month: Indices, day: Indices) -> pd.DatetimeIndex:
    """Return these days as timestamps in seconds, a unit that covers any year."""
    try:
        dates = map(datetime.date, year.tolist(), month.tolist(), day.tolist())
        days = np.fromiter(map(datetime.date.toordinal, dates), np.int64)
    except ValueError as error:
        raise DataError(f"a date does not exist ({error}). Correct it.") from None
    return pd.DatetimeIndex((np.datetime64("0000-12-31") + days).astype("datetime64[s]"))


def _days_or_periods(year: Indices, month: Indices, day: Indices) -> pd.Index:
    """Return these days as periods if they are regular, and otherwise as timestamps.

    Days in distinct months, at least 24 days apart (February less a long weekend),
    stand for months, quarters or years, unless every step is four weeks.
    """
    index = _day_timestamps(year, month, day)
    steps = np.diff(np.unique(index.to_numpy().astype("datetime64[D]"))).astype(int)
    in_distinct_months = len(np.unique(12 * year + month)) == len(steps) + 1
    if not len(steps) or (in_distinct_months and steps.min() >= 24 and (steps != 28).any()):
        return _period_index(year, month, 12)
    if (steps == 1).all():
        return index.to_period("D")
    return index.to_period(f"W-{_WEEKDAYS[index[0].weekday()]}") if (steps == 7).all() else index


def _infer_day_month_order(
    first: Indices, second: Indices, cells: Sequence[str], build: Callable[..., pd.Index]
) -> pd.Index:
    """Return the dates `build(month, day)`, deciding whether `first` or `second` is the month.

    The order is the only one in which all dates exist, or else the only one in which they fill half
    of a calendar. Raise an error if that does not decide.
    """
    candidates = []
    for month, day in ((first, second), (second, first)):
        try:
            candidates.append(build(month, day))
        except DataError as error:
            last_error = error
    if not candidates:
        raise last_error
    if len(candidates) == 1 or candidates[0].equals(candidates[1]):
        return candidates[0]
    regular = [index for index in candidates if _calendar_coverage(index) >= 0.5]
    if len(regular) != 1:
        example = cells[int((first != second).argmax())]
        raise DataError(f"in {example!r} {_AMBIGUOUS_DAY}")
    return regular[0]


def _calendar_coverage(index: pd.Index) -> float:
    """Return the number of distinct dates over the number of regular periods in their range.

    It is 0 if they are irregular, over a tenth are repeats, or all lie over ten periods apart.
    """
    distinct = index.unique().sort_values()
    if len(distinct) < 2 or len(distinct) < 0.9 * len(index):
        return float(len(index) == 1)
    calendar = calendar_of(distinct)
    steps = np.diff(distinct.asi8) if isinstance(index, pd.PeriodIndex) else np.ones(1)
    return 0.0 if calendar is None or steps.min() > 10 else len(distinct) / len(calendar)


def _parse_with_times(
    cells: Sequence[str], dayfirst: bool | None, keeps_times: bool = False
) -> pd.Index:
    """Parse dates with times of day.

    Unless it `keeps_times`, they are dropped if they are all the same or no day repeats. If the
    offset from UTC changes, the result is in UTC.
    """
    split = [re.split(r"(?<=\d)[ T](?=\d\d?:\d\d)", cell + " 0:00")[:2] for cell in cells]
    days = [day for day, _ in split]
    times = [_iso_time(time.removesuffix(" 0:00")) for _, time in split]
    are_needless = len(set(days)) == len(cells) or len({(time or "")[:8] for time in times}) == 1
    if are_needless and not keeps_times:
        return parse_dates(days, dayfirst)
    codes, distinct = pd.factorize(np.array(days, dtype=object))
    dates = _parse_without_times(list(distinct), dayfirst, has_times=True)[codes]
    zones = {re.sub(r"^[\d:.]+", "", time or "") for time in times}
    if None in times or isinstance(dates, pd.PeriodIndex) or ("" in zones and len(zones) > 1):
        raise DataError(
            "times of day must be written like 1960-01-31 14:30, all with a zone or all without."
        )
    texts = [f"{day}T{time}" for day, time in zip(dates.strftime("%Y-%m-%d"), times, strict=True)]
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", utc=len(zones) > 1))
    except ValueError as error:
        raise DataError(f"a time does not exist ({error}). Correct it.") from None


def _iso_time(cell: str) -> str | None:
    """Return a time such as 14:30, 2:30 PM, 14.30 or 1430 as 14:30:00, or None if it is no time.

    An offset from UTC is kept.
    """
    if not (match := _TIME.fullmatch(cell)):
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return f"{hour:02}:{match['minute']}{match['second'] or ':00'}{match['zone'] or ''}"


def holds_times(name: str, cells: list[str]) -> bool:
    """Return whether a column holds mostly times of day.

    Cells without a colon could be numbers, so they count only if the column is named like "time".
    """
    is_named = bool(_TIME_NAME.search(name))
    return any(cells) and mostly(
        lambda cell: (is_named or ":" in cell) and _iso_time(cell) is not None, cells
    )


def join_days_and_times(days: list[str], times: list[str], places: list[str]) -> list[str]:
    """Return each day with its time as one cell. `places` locates the rows for error messages."""
    cells = []
    for day, time, place in zip(days, times, places, strict=True):
        if (plain := _iso_time(time)) is None:
            raise DataError(
                f"{place} has {time!r} in the place of a time of day. Write it like 14:30."
            )
        cells.append(f"{day} {plain}")
    return cells
