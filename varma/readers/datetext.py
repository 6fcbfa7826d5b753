"""Read a column of dates as people write them."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from varma._errors import DataError, DateWarning, warn
from varma._types import Indices
from varma.data.calendars import calendar_of
from varma.readers.clock import iso_time
from varma.readers.spelling import month_number

_Days = Callable[[Indices, Indices, Indices], pd.Index]  # from years, months and days
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_ROMAN_QUARTER = re.compile(r"(\d{4})\W(I{1,3}|IV)")
# Spelt out, since strftime answers in the language of the locale.
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
# How a fraction names a part of the year: its factor, the first part's value, the parts in a year,
# and the rounding allowed.
_FRACTIONS = (
    (10, 1, 4, 1e-6),  # 1960.1 to 1960.4
    (100, 1, 12, 1e-6),  # 1960.01 to 1960.12
    (12, 0, 12, 0.07),  # the start of a month or quarter
    (12, 0.5, 12, 0.07),  # its middle
)


def from_text(cells: Sequence[str], dayfirst: bool | None) -> pd.Index:
    """Dates that share one form, such as 1960Q1, 1960:1, Jan-60 or 31/01/1960."""
    if ":" not in "".join(cells):
        return _without_clock(cells, dayfirst, _days)
    days = [re.sub(r"[ T]0?0:00(:00(\.0+)?)?Z?$| 12:00(:00)? ?AM$", "", cell) for cell in cells]
    if any(re.search(r"\d[ T]\d\d?:\d\d", day) for day in days):
        return _with_clock(cells, dayfirst)
    return _without_clock(days, dayfirst, _days)


def _without_clock(cells: Sequence[str], dayfirst: bool | None, days: _Days) -> pd.Index:
    if re.search("[IV]", "".join(cells).upper()):
        cells = [_with_quarter_letter(cell) for cell in cells]
    tokens = list(map(_TOKEN.findall, cells))
    forms = ["".join(map(_kind, row)) for row in tokens]
    if len(set(forms)) > 1 and "ynn" in forms and dayfirst is not None:
        tokens = [
            [row[2], *row[:2][:: -1 if dayfirst else 1]] if form == "nny" else row
            for row, form in zip(tokens, forms, strict=True)
        ]
        forms = ["".join(map(_kind, row)) for row in tokens]
    form = forms[0]
    for cell, other in zip(cells, forms, strict=True):
        if other != form:
            raise DataError(f"the dates {cells[0]!r} and {cell!r} have different forms. Use one.")
    if "?" in form or not form:
        raise _unreadable(cells[0])
    parts = np.array([list(map(_value, column)) for column in zip(*tokens, strict=True)])
    if form in ("yqn", "qny", "nqy"):
        return _periods(parts[form.index("y")], parts[form.index("n")], 4)
    if form in ("qnn", "nqn"):  # Q1-60, 1Q60 and 60Q1
        numbers = [i for i in range(3) if form[i] == "n"]
        short, long = sorted(numbers, key=lambda i: len(tokens[0][i]))
        return _periods(_centuries(parts[long]), parts[short], 4)
    if form == "nM" and _is_year(*parts):
        return _periods(_centuries(parts[0]), parts[1], 12)
    if form in ("ymn", "yM", "My", "ny", "Mn"):
        year = parts[form.index("y")] if "y" in form else _centuries(parts[1])
        return _periods(year, parts[form.index("M" if "M" in form else "n")], 12)
    if form == "yn":
        return from_year_and_part(*parts)
    if form in ("ynn", "yMn"):
        return _unswapped(*parts) if days is _days else days(*parts)
    if form not in ("nny", "nnn", "nMy", "nMn", "Mny"):
        raise _unreadable(cells[0])
    year = parts[2] if form[2] == "y" else _centuries(parts[2])
    if "M" in form:
        dayfirst = form[0] == "n"
    if dayfirst is not None:
        month, day = parts[1::-1] if dayfirst else parts[:2]
        if month.max() > 12:
            cell = cells[int(month.argmax())]
            raise DataError(f"{cell!r} does not exist with dayfirst={dayfirst}. Check both.")
        return days(year, month, day)
    return _either_order(year, parts[0], parts[1], cells, days)


def on_calendar(index: pd.Index, stored: Any) -> pd.Index:
    """In the time zone or the fiscal year that their text does not show."""
    if isinstance(stored, datetime.tzinfo):
        return index.tz_convert(stored) if getattr(index, "tz", None) else index
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] == stored.freqstr[0]:
        return pd.PeriodIndex.from_ordinals(index.asi8, freq=stored)
    return index


def _unreadable(cell: str) -> DataError:
    return DataError(f"{cell!r} is no date that can be read. Write it like 1960-01-31 or 1960Q1.")


def _unswapped(year: Indices, month: Indices, day: Indices) -> pd.Index:
    """A spreadsheet that expects the day first turns 3/1/1959, 6/1/1959, ... into January days."""
    if set(month) == {1} and day.max() <= 12 and 1 < len(set(year)) <= len(year) / 2:
        index = _periods(year, day, 12)
        if _filled(index) >= 0.9:
            warn(
                "The dates all lie between 1 and 12 January, as when a spreadsheet has swapped "
                f"day and month. They were read as {index.min()} to {index.max()}.",
                DateWarning,
            )
            return index
    return _days(year, month, day)


def _is_year(number: Indices, month: Indices) -> bool:
    """60-Jan, and not 31-Jan: the number moves by one from December to January, and else stays."""
    steps = abs((np.diff(number * 12 + month) + 600) % 1200 - 600)
    return set(steps) in ({1}, {3}, {6}) and bool(np.ptp(number))


def _with_quarter_letter(cell: str) -> str:
    """1960-IV becomes 1960Q4."""
    found = _ROMAN_QUARTER.fullmatch(cell.upper())
    return f"{found[1]}Q{['I', 'II', 'III', 'IV'].index(found[2]) + 1}" if found else cell


def from_year_and_part(year: Indices, part: Indices) -> pd.Index:
    """The part is a quarter if it never passes 4 although the years go on, and else a month."""
    quarterly = 1 < part.max() <= 4 and np.ptp(year) > 0
    return _periods(year, part, 4 if quarterly else 12)


def from_numbers(values: np.ndarray, named: bool, from_1904: bool) -> pd.Index | None:
    """Years, decimal years, 1960.1, 196001, 19600131; and Excel's day counts if `named` as dates.

    None unless the numbers fall on a calendar, which data hardly ever do.
    """
    if np.isnan(values).any() or abs(values).max() > 3e7 or (len(values) < 3 and not named):
        return None
    for option in _readings(values, named, from_1904):
        try:
            index = option()
        except (ValueError, OverflowError):
            continue
        monotone = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if (
            index.year.min() >= 1200
            and index.year.max() <= 2200
            and (named or monotone)
            and _filled(index) >= (0.5 if named else 0.9)
        ):
            return index
    return None


def _readings(values: np.ndarray, named: bool, from_1904: bool) -> Iterator[Callable[[], pd.Index]]:
    whole = np.floor(values + 0.004).astype(np.intp)
    fraction = values - whole
    if fraction.any():
        for factor, first, per_year, slack in _FRACTIONS:
            part = fraction * factor - first
            if abs(part - np.round(part)).max() < slack:
                yield partial(_periods, whole, np.round(part).astype(np.intp) + 1, per_year)
        if named:  # 01.1960
            yield partial(_periods, np.round(fraction * 1e4).astype(np.intp), whole, 12)
        return
    yield partial(_periods, whole, np.ones_like(whole), 1)
    yield partial(_periods, whole // 10, whole % 10, 4)
    yield partial(from_year_and_part, whole // 100, whole % 100)
    yield partial(_days, whole // 10_000, whole // 100 % 100, whole % 100)
    if named and np.ptp(whole) > 5 * len(whole):  # closer ones could just as well count rows
        epoch = pd.Timestamp("1904-01-01" if from_1904 else "1899-12-30")
        yield lambda: _days(*_split_days(epoch + pd.to_timedelta(whole, "D")))


def from_tag(tag: str, rows: int, dayfirst: bool | None) -> pd.Index:
    """JMulTi gives only the first date: <1960 Q1>, <1960 M1>, <1960>, or a day.

    A day may be followed by the number of days in the week that have data: <1960-02-01 (5)>.
    """
    text = tag.strip().upper()
    if found := re.fullmatch(r"([12]\d{3}) *(?:([QM]) *(\d\d?))?", text):
        per_year = {"Q": 4, "M": 12, None: 1}[found[2]]
        first = _periods(np.array([int(found[1])]), np.array([int(found[3] or 1)]), per_year)[0]
        return pd.period_range(first, periods=rows)
    week = re.search(r"(?: *\(([57])\)| +D?([57])D?)$", text) if text[4:6] != " D" else None
    day = _tagged_day(text[: week.start()] if week else text, dayfirst)
    if week and "5" in week.groups():
        if day.weekday() > 4:
            raise DataError(f"its start date <{tag}> is no weekday. Correct it, or dayfirst=.")
        days = np.busday_offset(np.array([day], dtype="datetime64[D]"), np.arange(rows))
        return pd.DatetimeIndex(days.astype("datetime64[s]"))
    if week:
        return pd.period_range(day, periods=rows, freq="D")
    warn(
        f"The start date <{tag}> does not say which days have data. The rows were dated by every "
        f"calendar day from {day}; if they skip weekends, write the tag as <{day} (5)>.",
        DateWarning,
    )
    return pd.period_range(day, periods=rows, freq="D")


def _tagged_day(tag: str, dayfirst: bool | None) -> datetime.date:
    """<1960 D32>, <1960-02-01> or <1.2.1960>."""
    options = set()
    if found := re.fullmatch(r"([12]\d{3}) *D *(\d{1,3})", tag):
        day = datetime.date(int(found[1]), 1, 1) + datetime.timedelta(int(found[2]) - 1)
        options = {(int(found[1]), day.month, day.day)} if day.year == int(found[1]) else set()
    elif found := re.fullmatch(r"(\d{1,4})[-./ ](\d\d?)[-./ ](\d{1,4})(?: *D)?", tag):
        a, b, c = map(int, found.groups())
        orders = {True: {(c, b, a)}, False: {(c, a, b)}, None: {(c, b, a), (c, a, b)}}
        options = {(a, b, c)} if a > 31 else orders[dayfirst]
    days = []
    for year, month, number in options:
        if 1000 <= year < 3000:
            with suppress(ValueError):
                days.append(datetime.date(year, month, number))
    if len(days) > 1:
        raise DataError(
            f"in <{tag}> the day may come first or second. Pass dayfirst=True or False."
        )
    if not days:
        raise DataError(
            f"its start date <{tag}> is not like <1960 Q1>, <1960 M1>, <1960> or <1960-01-31>."
        )
    return days[0]


@lru_cache(maxsize=1024)  # the years, months and days repeat
def _value(token: str) -> int:
    return int(token) if token.isdecimal() else month_number(token)


@lru_cache(maxsize=1024)
def _kind(token: str) -> str:
    """y a year, n a smaller number, q and m the letters for quarter and month, M a month."""
    if token.isdigit():
        return "?" if len(token) > 4 or not token.isascii() else "y" if len(token) == 4 else "n"
    return {"q": "q", "t": "q", "k": "q", "m": "m"}.get(
        token.lower(), "M" if month_number(token) else "?"
    )


def _centuries(years: Indices) -> Indices:
    """Two-digit years run on through the centuries, and end no later than next year."""
    years = years[0] + np.append(0, np.cumsum((np.diff(years) + 50) % 100 - 50))
    return years + (datetime.date.today().year + 1 - years.max()) // 100 * 100


def _periods(year: Indices, part: Indices, per_year: int) -> pd.PeriodIndex:
    """Months that fall once a quarter, or once a year, become quarters or years."""
    if part.min() < 1 or part.max() > per_year:
        bad = int(((part < 1) | (part > per_year)).argmax())
        raise DataError(
            f"the year {year[bad]} has no {'month' if per_year == 12 else 'quarter'} {part[bad]}."
        )
    if year.min() < 1 or year.max() > 9999:
        raise DataError(f"its dates run from the year {year.min()} to {year.max()}. Correct them.")
    ordinals = (year - 1970) * per_year + part - 1
    freq = {1: "Y", 4: "Q", 12: "M"}[per_year]
    index = pd.PeriodIndex.from_ordinals(ordinals, freq=freq)
    step = np.gcd.reduce(np.diff(ordinals)) if per_year == 12 else 0
    return index.asfreq("Y" if step % 12 == 0 else "Q") if step and step % 3 == 0 else index


def _split_days(index: pd.DatetimeIndex) -> tuple[Indices, Indices, Indices]:
    return np.asarray(index.year), np.asarray(index.month), np.asarray(index.day)


def _exact_days(year: Indices, month: Indices, day: Indices) -> pd.DatetimeIndex:
    try:
        dates = map(datetime.date, year.tolist(), month.tolist(), day.tolist())
        days = np.fromiter(map(datetime.date.toordinal, dates), np.int64)
    except ValueError as error:
        raise DataError(f"a date does not exist ({error}). Correct it.") from None
    return pd.DatetimeIndex((np.datetime64("0000-12-31") + days).astype("datetime64[s]"))


def _days(year: Indices, month: Indices, day: Indices) -> pd.Index:
    """As the periods that they stand for, if they are regular."""
    index = _exact_days(year, month, day)
    gaps = np.diff(np.unique(index.to_numpy().astype("datetime64[D]"))).astype(int)
    if not len(gaps) or (
        gaps.min() >= 24
        and len(np.unique(12 * year + month)) == len(gaps) + 1
        and (gaps != 28).any()
    ):
        return _periods(year, month, 12)
    if (gaps == 1).all():
        return index.to_period("D")
    return index.to_period(f"W-{_WEEKDAYS[index[0].weekday()]}") if (gaps == 7).all() else index


def _either_order(
    year: Indices, first: Indices, second: Indices, cells: Sequence[str], days: _Days
) -> pd.Index:
    """Month first or day first: the reading that exists, or the only one that fills a calendar."""
    readings = []
    for month, day in ((first, second), (second, first)):
        try:
            readings.append(days(year, month, day))
        except DataError as error:
            refusal = error
    if not readings:
        raise refusal
    if len(readings) == 1 or readings[0].equals(readings[1]):
        return readings[0]
    regular = [index for index in readings if _filled(index) >= 0.5]
    if len(regular) != 1:
        example = cells[int((first != second).argmax())]
        raise DataError(
            f"in {example!r} the day may come first or second. Pass dayfirst=True or False."
        )
    return regular[0]


def _filled(index: pd.Index) -> float:
    """The share of its calendar that the dates fill."""
    distinct = index.unique().sort_values()
    if len(distinct) < 2 or len(distinct) < 0.9 * len(index):
        return float(len(index) == 1)
    calendar = calendar_of(distinct)
    steps = np.diff(distinct.asi8) if isinstance(index, pd.PeriodIndex) else np.ones(1)
    return 0.0 if calendar is None or steps.min() > 10 else len(distinct) / len(calendar)


def _with_clock(cells: Sequence[str], dayfirst: bool | None) -> pd.Index:
    """Times count only if they tell some dates apart. Offsets that change give times in UTC."""
    split = [re.split(r"(?<=\d)[ T](?=\d\d?:\d\d)", cell + " 0:00")[:2] for cell in cells]
    days = [day for day, _ in split]
    times = [iso_time(time.removesuffix(" 0:00")) for _, time in split]
    if len(set(days)) == len(cells) or len({(time or "")[:8] for time in times}) == 1:
        return from_text(days, dayfirst)
    codes, distinct = pd.factorize(np.array(days, dtype=object))
    dates = _without_clock(list(distinct), dayfirst, _exact_days)[codes]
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
