"""Build the deterministic terms, and align the user's exogenous regressors with the data."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError, DateWarning, switched, warn
from varma._types import Array, Mask
from varma.data import calendars, dates
from varma.data.sample import Sample, as_frame, as_sample, is_categorical, plain_index

ExogIn = Literal["mean", "equation"]
Seasons: TypeAlias = bool | int | Iterable[Hashable]  # for all series, a period, or series' names
Trend = Literal["n", "c", "drift", "ct"]
# The number of trend terms: 1 is a constant, 2 adds a linear trend. "drift" needs cointegration.
TRENDS = {"n": 0, "c": 1, "drift": 2, "ct": 2}
_drops_constant = ContextVar("drops_constant", default=False)


@dataclass(frozen=True)
class Terms:
    """The regressors of a model, in the order: constant, trend, seasonal dummies, lags of exog.

    `period` is the number of seasons or 0, and `exog` has the names. `in_equation` says that exog
    enters the difference equation, as in a VARMAX model, and not the mean.
    """

    trend: str = "n"  # a key of TRENDS
    period: int = 0
    exog: tuple[Hashable, ...] = ()
    lags: int = 0  # exog enters at the lags 0 to `lags`
    in_equation: bool = False
    cointegrated: bool = False  # whether the model has a cointegration rank
    seasonal_series: tuple[int, ...] = ()  # the positions of those with dummies; empty for all

    @property
    def seasons(self) -> slice:
        """The positions of the seasonal dummies among the regressors."""
        return slice(TRENDS[self.trend], TRENDS[self.trend] + max(self.period - 1, 0))

    def used_by(self, series: int) -> Mask:
        """Mark the regressors that have a coefficient for this series."""
        is_used = np.ones(len(self.names), dtype=bool)
        is_used[self.seasons] = not self.seasonal_series or series in self.seasonal_series
        return is_used

    @property
    def constant(self) -> bool:
        """Whether the first regressor is all ones."""
        return self.trend != "n"

    @property
    def inputs(self) -> int:
        """The number of regressors that enter the difference equation. They come last."""
        return len(self.exog) * (self.lags + 1) * self.in_equation

    @property
    def names(self) -> list[str]:
        """The name of each regressor."""
        names = ["mean", "trend"][: TRENDS[self.trend]]
        names += [f"season{season}" for season in range(2, self.period + 1)]
        for lag in range(self.lags + 1):
            names += [f"{name}.L{lag}" if lag else str(name) for name in self.exog]
        return names

    @cached_property
    def shift(self) -> Array:
        """The lag operator on the deterministic terms d: the matrix S with d[t-1] = S d[t]."""
        if TRENDS[self.trend] < 2 and not self.period:  # at most a constant
            return np.eye(int(self.constant))
        rows = np.zeros((self.period + 4, 0))  # enough dates to determine S
        d = Terms(self.trend, self.period).matrix(rows, 0, 0)
        return np.round(np.linalg.pinv(d[1:]) @ d[:-1]).T

    def matrix(self, exog: Array, season: int, elapsed: int) -> Array:
        """Return the (T, k) regressors for T rows of `exog`. Its presample repeats row 0.

        The trend is 1 at a date in `season` (from 0), `elapsed` rows before the first. Seasonal
        effects add up to zero over a year, so that the constant stays the mean.
        """
        if TRENDS[self.trend] < 2 and not (self.period or self.exog):  # at most a constant
            return np.ones((len(exog), int(self.constant)))
        time = np.arange(len(exog))
        columns = [np.ones(len(exog)), time + elapsed + 1.0][: TRENDS[self.trend]]
        seasons = (time + elapsed + season) % max(self.period, 1)
        columns += [(seasons == s) - 1.0 * (seasons == 0) for s in range(1, self.period)]
        lags = [exog[np.maximum(time - lag, 0)] for lag in range(self.lags + 1)]
        return np.ascontiguousarray(np.column_stack([*columns, *lags]))


def drop_constant_exog() -> AbstractContextManager[None]:
    """Make fits drop the regressors that are still constant, as in a backtest's early windows."""
    return switched(_drops_constant, True)


def droppable_columns(exog: Array, y: Array, lags: int, has_constant: bool) -> Mask:
    """Mark the columns of exog that a fit drops, which is none outside `drop_constant_exog`.

    A column is dropped if, for some lag and some series of y, it is zero wherever that series is
    observed. If the model has a constant, it is enough that the column is constant there.
    """
    constant = np.zeros(exog.shape[1], dtype=bool)
    if _drops_constant.get():
        for lag, observed in itertools.product(range(lags + 1), ~np.isnan(y.T)):
            values = exog[np.maximum(np.flatnonzero(observed) - lag, 0)]
            constant |= (values == values[:1] * has_constant).all(axis=0)
    return constant


def seasons_of(seasonal: Any, levels: Sample) -> tuple[int, tuple[int, ...]]:
    """Return the argument `seasonal` as `Terms.period` and `Terms.seasonal_series`."""
    is_named = isinstance(seasonal, Iterable) and not isinstance(seasonal, Mapping)
    if not is_named and not isinstance(seasonal, bool | np.bool_):
        return check.count("seasonal, unless it is True or a list of series,", seasonal, 2), ()
    seasonal = list(seasonal) if is_named and not isinstance(seasonal, str) else seasonal
    if not seasonal:
        return 0, ()
    chosen = sorted(check.positions("series", seasonal, levels.names)) if is_named else []
    if not (period := dates.per_year(levels.index)):
        raise ArgumentError(
            f"seasonal={seasonal!r} needs monthly or quarterly dates. Give the period, such as "
            "seasonal=4, or give the data a PeriodIndex."
        )
    return period, tuple(chosen) if len(chosen) < len(levels.names) else ()


def align_exog(
    exog: Any,
    rows: Sample | pd.Index,
    names: Sequence[Hashable] | None,
    purpose: str,
    past: tuple[pd.Index, Array] | None = None,
) -> tuple[Array, tuple[Hashable, ...]]:
    """Return exog as a (rows, regressors) array for a sample or future dates, and its names.

    Frames are matched by date and by the model's regressor `names` (None for a new fit). `past` has
    the dates and regressors before these rows. Errors name the `purpose`, such as "the forecast".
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
    sample = _select_exog(exog, names, count, index)
    values, shape = sample.values, (len(index), len(names or sample.names))
    absent = np.zeros(len(index), bool)
    if not dates.is_positional(sample.index) and not dates.is_positional(index):
        known = ~np.isnan(values).all(axis=1)
        exog_dates = sample.index if known.all() else sample.index[known]
        dates.require_no_finer(exog_dates, index if past is None else past[0], "exog")
        matches = dates.positions(sample.index, index)
        values, absent = values[matches], matches < 0
    if values.shape == (shape[1], 1) and count == 1 and np.ndim(exog) == 1:
        values = values.T  # a vector for a single date is a row
    if given is not None and len(values) == count < len(index):  # exog skips the same dates as y
        values, absent = values[np.maximum(np.cumsum(given) - 1, 0)], ~given
    if values.shape != shape:
        raise DataError(
            f"exog has the shape {sample.values.shape}, but {purpose} needs {shape}: a row for "
            f"each of {dates.span(index)}, and a column for each regressor."
        )
    if absent.any() or np.isnan(values).any():
        optional = _optional_rows(rows, absent, sample.index, past)
        if (absent & ~optional).any():
            raise DataError(
                f"exog has no row for {dates.label(index[(absent & ~optional).argmax()])}. "
                f"{purpose.capitalize()} needs {len(index)} rows, for {dates.span(index)}."
            )
        values = _fill_forward(np.where(absent[:, None], np.nan, values), optional, index, past)
    return values, tuple(names or sample.names)


def _select_exog(exog: Any, names: Sequence[Hashable] | None, rows: int, index: pd.Index) -> Sample:
    """Convert exog to a Sample of the columns with these names, or of all columns for None."""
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
        lacks, has = check.listing(absent), check.listing(frame.columns)
        raise DataError(f"exog lacks the columns {lacks}; it has {has}.")
    if names and tuple(frame.columns) != tuple(names):
        frame = frame[list(names)]
    for i, dtype in enumerate(frame.dtypes):
        if is_categorical(dtype):
            _require_dummy(frame.columns[i], frame.iloc[:, i].dropna())
    return as_sample(frame, "exog", regular=dates.is_positional(index))


def _require_dummy(name: Hashable, categories: Any) -> None:
    """Refuse a categorical regressor, unless its categories are 0 and 1."""
    if not set(categories) <= {0, 1}:
        raise DataError(
            f"The regressor {name!r} is categorical, and one coefficient would take its categories "
            "as amounts. Make dummies with pandas.get_dummies(exog, drop_first=True), or convert "
            "it with astype(float) if they are amounts."
        )


def _optional_rows(
    rows: Sample | pd.Index, absent: Mask, exog_dates: pd.Index, past: tuple[pd.Index, Array] | None
) -> Mask:
    """Mark the rows that need no regressors, such as holidays.

    In a sample, these are the empty rows before the last observation. Among future business days,
    they are the days that daily regressors skip.
    """
    if isinstance(rows, Sample):
        empty = np.asarray(np.isnan(rows.values).all(axis=1))
        return empty & (np.cumsum(~empty[::-1])[::-1] > 0)
    is_business = isinstance(rows, pd.DatetimeIndex) and isinstance(rows.freq, pd.offsets.BDay)
    is_daily = isinstance(exog_dates, pd.DatetimeIndex) and 1 <= calendars.spacing(exog_dates) < 5
    if past is None or not (is_business and is_daily):
        return np.zeros(len(rows), bool)
    days, known = calendars.day_numbers(rows), calendars.day_numbers(exog_dates)
    following = known[np.minimum(np.searchsorted(known, days), len(known) - 1)]
    return absent & (days < following) & (following <= days + calendars.MONTHLY_SLACK)


def _fill_forward(
    values: Array, optional: Mask, index: pd.Index, past: tuple[pd.Index, Array] | None
) -> Array:
    """Replace missing regressors in the `optional` rows by their last values, with a warning."""
    missing = np.isnan(values) & optional[:, None]
    before = np.full(values.shape[1], np.nan) if past is None else past[1][-1]
    source = np.maximum.accumulate(np.where(missing, 0, np.arange(1, len(values) + 1)[:, None]))
    values = np.take_along_axis(np.vstack([before, values]), source, axis=0)
    carried = (missing & ~np.isnan(values)).any(axis=1)
    if carried.any():
        warn(
            f"exog lacks {carried.sum()} of the dates that have no data, the first being "
            f"{dates.label(index[carried.argmax()])}. There each regressor keeps its last value, "
            "which matters if the model carries it to other dates, by lags, differences or a "
            "state. For other values, such as zero for a change, put them into exog.",
            DateWarning,
        )
    return values


def require_observed(exog: Array, names: Sequence[Hashable], index: pd.Index) -> None:
    """Refuse missing values in the regressors."""
    if names and np.isnan(exog).any():
        row, column = np.argwhere(np.isnan(exog))[0]
        raise DataError(
            f"The regressor {names[column]!r} is missing at {dates.label(index[row])}. "
            "Fill it, or cut the sample."
        )


def first_revision(exog: Any, names: Sequence[Hashable], index: pd.Index, fitted: Array) -> str:
    """Return where a dated exog first departs from the `fitted` values, in words, or ""."""
    frame = as_frame(exog)
    if frame is None or dates.is_positional(frame.index):
        return ""
    if isinstance(exog, pd.Series) and exog.name is None:
        frame.columns = names[:1] or [None]
    rows = dates.positions(plain_index(frame.index, "exog"), index)
    for name, old in zip(names, fitted.T, strict=True):
        if name in frame and (rows >= 0).any():
            new = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
            # The tolerance is a judgement, which lets rounding errors pass.
            differs = (rows >= 0) & (abs(new[rows] - old) > 1e-9 * abs(old))
            if differs.any():
                return f"{name!r} at {dates.label(index[differs.argmax()])}"
    return ""
