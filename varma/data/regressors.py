"""Deterministic terms and a user's regressors."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError, DateWarning, warn
from varma._types import Array, Mask
from varma.data import calendars, dates
from varma.data.frames import as_frame, is_categorical
from varma.data.sample import Sample, as_sample

ExogIn = Literal["mean", "equation"]
Trend = Literal["n", "c", "drift", "ct"]
# How many of a constant and a linear trend each has. "drift" is for cointegrated models.
TRENDS = {"n": 0, "c": 1, "drift": 2, "ct": 2}
_may_wait = ContextVar("may_wait", default=False)


@dataclass(frozen=True)
class Terms:
    """Which regressors a model has, in the order: constant, trend, seasons, each lag of exog."""

    trend: str = "n"
    period: int = 0
    exog: tuple[Hashable, ...] = ()
    lags: int = 0
    in_equation: bool = False
    cointegrated: bool = False

    @property
    def constant(self) -> bool:
        """Whether the first regressor is all ones."""
        return self.trend != "n"

    @property
    def inputs(self) -> int:
        """How many of the last regressors enter the difference equation."""
        return len(self.exog) * (self.lags + 1) * self.in_equation

    @property
    def names(self) -> list[str]:
        """One for each regressor."""
        names = ["mean", "trend"][: TRENDS[self.trend]]
        names += [f"season{season}" for season in range(2, self.period + 1)]
        for lag in range(self.lags + 1):
            names += [f"{name}.L{lag}" if lag else str(name) for name in self.exog]
        return names

    @cached_property
    def shift(self) -> Array:
        """S with d[t-1] = S d[t], for the constant, the trend and the seasons."""
        if TRENDS[self.trend] < 2 and not self.period:
            return np.eye(int(self.constant))
        rows = np.zeros((self.period + 4, 0))
        d = Terms(self.trend, self.period).matrix(rows, 0, 0)
        return np.round(np.linalg.pinv(d[1:]) @ d[:-1]).T

    def matrix(self, exog: Array, season: int, elapsed: int) -> Array:
        """The regressors of len(exog) rows, which begin `elapsed` rows after one in `season`.

        Seasonal effects add up to zero over a year, so that the constant stays the mean. Before
        the sample, exog stands at its first row.
        """
        if not (TRENDS[self.trend] > 1 or self.period or self.exog):
            return np.ones((len(exog), int(self.constant)))
        time = np.arange(len(exog))
        columns = [np.ones(len(exog)), time + elapsed + 1.0][: TRENDS[self.trend]]
        seasons = (time + elapsed + season) % max(self.period, 1)
        columns += [(seasons == s) - 1.0 * (seasons == 0) for s in range(1, self.period)]
        lags = [exog[np.maximum(time - lag, 0)] for lag in range(self.lags + 1)]
        return np.ascontiguousarray(np.column_stack([*columns, *lags]))


@contextmanager
def waiting() -> Iterator[None]:
    """In a backtest's window, a fit leaves out the regressors that have not yet moved."""
    token = _may_wait.set(True)
    try:
        yield
    finally:
        _may_wait.reset(token)


def still_waiting(exog: Array, y: Array, lags: int, has_constant: bool) -> Mask:
    """While `waiting`: those with a lag that is zero or constant wherever some series is seen."""
    found = np.zeros(exog.shape[1], dtype=bool)
    for lag, seen in itertools.product(range(lags + 1), ~np.isnan(y.T)) if _may_wait.get() else ():
        values = exog[np.maximum(np.flatnonzero(seen) - lag, 0)]
        found |= (values == values[:1] * has_constant).all(axis=0)
    return found


def seasonal_period(seasonal: Any, index: pd.Index) -> int:
    """False is no seasons; True takes the period from the dates."""
    if not isinstance(seasonal, bool | np.bool_):
        return check.count("seasonal", seasonal, 2)
    if seasonal and not dates.per_year(index):
        raise ArgumentError(
            "seasonal=True needs monthly or quarterly dates. Give the period, such as seasonal=4."
        )
    return dates.per_year(index) if seasonal else 0


def aligned(
    exog: Any,
    rows: Sample | pd.Index,
    names: Sequence[Hashable] | None,
    purpose: str,
    past: tuple[pd.Index, Array] | None = None,
) -> tuple[Array, tuple[Hashable, ...]]:
    """Regressors for the rows of data or for future dates, and their names.

    Frames are matched by date and by name. `past` has the dates and regressors before these rows.
    """
    index = rows.index if isinstance(rows, Sample) else rows
    if exog is None:
        if names:
            raise DataError(
                f"The model has the regressors {check.listing(names)}, so {purpose} needs exog= "
                f"with the shape ({len(index)}, {len(names)}), for {dates.span(index)}."
            )
        return np.zeros((len(index), 0)), ()
    if names is not None and not names:
        raise DataError("exog was given, but the model has no regressors. Leave it out.")
    given = rows.given if isinstance(rows, Sample) else None
    count = len(index) if given is None else int(given.sum())
    sample = _named(exog, names, count, index)
    values, wanted = sample.values, (len(index), len(names or sample.names))
    absent = np.zeros(len(index), bool)
    if not dates.is_positional(sample.index) and not dates.is_positional(index):
        known = ~np.isnan(values).all(axis=1)
        own = sample.index if known.all() else sample.index[known]
        dates.require_no_finer(own, index if past is None else past[0], "exog")
        found = dates.positions(sample.index, index)
        values, absent = values[found], found < 0
    if values.shape == (wanted[1], 1) and count == 1 and np.ndim(exog) == 1:
        values = values.T
    if given is not None and len(values) == count < len(index):
        values, absent = values[np.maximum(np.cumsum(given) - 1, 0)], ~given
    if values.shape != wanted:
        raise DataError(
            f"exog has the shape {sample.values.shape}, but {purpose} needs {wanted}: a row for "
            f"each of {dates.span(index)}, and a column for each regressor."
        )
    if absent.any() or np.isnan(values).any():
        closed = _closed(rows, absent, sample.index, past)
        if (absent & ~closed).any():
            raise DataError(
                f"exog has no row for {dates.label(index[(absent & ~closed).argmax()])}. "
                f"{purpose.capitalize()} needs {len(index)} rows, for {dates.span(index)}."
            )
        values = _carried(np.where(absent[:, None], np.nan, values), closed, index, past)
    return values, tuple(names or sample.names)


def _named(exog: Any, names: Sequence[Hashable] | None, rows: int, index: pd.Index) -> Sample:
    """The columns with these names, or all of them."""
    if isinstance(exog, pd.Series) and names and rows == 1 and set(exog.index) >= set(names):
        exog = exog.to_dict()  # one row, by name
    elif isinstance(exog, pd.Series) and exog.name is None:
        exog = exog.rename(names[0] if names else "x1")
    frame = as_frame(exog)
    if frame is None:
        if is_categorical(getattr(exog, "dtype", getattr(exog, "type", None))):
            _require_dummy("x1", np.asarray(exog))
        return as_sample([exog] if isinstance(exog, int | float) else exog, "exog")
    if names and (absent := [name for name in names if name not in frame.columns]):
        raise DataError(
            f"exog lacks the columns {check.listing(absent)}; "
            f"it has {check.listing(frame.columns)}."
        )
    if names and tuple(frame.columns) != tuple(names):
        frame = frame[list(names)]
    for i, dtype in enumerate(frame.dtypes):
        if is_categorical(dtype):
            _require_dummy(frame.columns[i], frame.iloc[:, i].dropna())
    return as_sample(frame, "exog", regular=dates.is_positional(index))


def _require_dummy(name: Hashable, categories: Any) -> None:
    """A category of zeros and ones is its own dummy."""
    if not set(categories) <= {0, 1}:
        raise DataError(
            f"The regressor {name!r} is categorical, and one slope would treat its categories as "
            "amounts. Make dummies with pandas.get_dummies(exog, drop_first=True), or convert it "
            "with astype(float) if they are amounts."
        )


def _closed(
    rows: Sample | pd.Index, absent: Mask, dated: pd.Index, past: tuple[pd.Index, Array] | None
) -> Mask:
    """The rows that need no regressors, such as holidays.

    In data, nothing is observed in them, but something is later. In the future of business days,
    they are the days that daily regressors skip.
    """
    if isinstance(rows, Sample):
        empty = np.asarray(np.isnan(rows.values).all(axis=1))
        return empty & (np.cumsum(~empty[::-1])[::-1] > 0)
    if past is None or not isinstance(rows, pd.DatetimeIndex):
        return np.zeros(len(rows), bool)
    is_daily = isinstance(dated, pd.DatetimeIndex) and 1 <= calendars.spacing(dated) < 5
    if not (is_daily and isinstance(rows.freq, pd.offsets.BusinessDay)):
        return np.zeros(len(rows), bool)
    days, known = calendars.day_numbers(rows), calendars.day_numbers(dated)
    following = known[np.minimum(np.searchsorted(known, days), len(known) - 1)]
    return absent & (days < following) & (following <= days + calendars.MONTHLY_SLACK)


def _carried(
    values: Array, closed: Mask, index: pd.Index, past: tuple[pd.Index, Array] | None
) -> Array:
    """In closed rows, a missing regressor keeps its last value."""
    gaps = np.isnan(values) & closed[:, None]
    before = np.full(values.shape[1], np.nan) if past is None else past[1][-1]
    source = np.maximum.accumulate(np.where(gaps, 0, np.arange(1, len(values) + 1)[:, None]))
    values = np.take_along_axis(np.vstack([before, values]), source, axis=0)
    carried = (gaps & ~np.isnan(values)).any(axis=1)
    if carried.any():
        warn(
            f"exog lacks {carried.sum()} of the dates that have no data, the first being "
            f"{dates.label(index[carried.argmax()])}. There each regressor keeps its last value, "
            "which acts on other dates only through exog_lags, exog_in='equation' or differences. "
            "For other values, such as zero for a change, add those rows to exog.",
            DateWarning,
        )
    return values


def require_observed(exog: Array, names: Sequence[Hashable], index: pd.Index) -> None:
    """Regressors may have no gaps."""
    if names and np.isnan(exog).any():
        row, column = np.argwhere(np.isnan(exog))[0]
        raise DataError(
            f"The regressor {names[column]!r} is missing at {dates.label(index[row])}. "
            "Fill it, or cut the sample."
        )
