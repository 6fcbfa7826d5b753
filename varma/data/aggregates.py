"""Temporal aggregates: series observed only as sums, means or last values over several rows."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, DateWarning, warn
from varma._types import Array, Indices, Shaped
from varma.data import dates
from varma.data.sample import Sample, as_frame, as_sample

AggregateKind = Literal["mean", "sum", "last"]
KINDS = get_args(AggregateKind)


class Aggregate(NamedTuple):
    """The rule by which an observed value comes from the `span` rows that end at its row."""

    kind: str = "last"
    span: int = 1

    def weights(self, logged: bool) -> tuple[Array, float]:
        """Return the weights on those rows and a constant to add.

        For a `logged` series, the mean of the logs approximates the log of the mean.
        """
        if self.kind == "last":
            return np.ones(1), 0.0
        if self.kind == "sum" and not logged:
            return np.ones(self.span), 0.0
        return np.full(self.span, 1 / self.span), np.log(self.span) * (self.kind == "sum")


def as_aggregates(aggregate: Any, levels: Sample, differenced: list[bool]) -> tuple[Aggregate, ...]:
    """Return each series' Aggregate from `aggregate=`; report low-frequency series it omits."""
    if aggregate is not None and not isinstance(aggregate, Mapping):
        raise ArgumentTypeError(
            f"aggregate must be a dict such as {{'gdp': 'mean'}}, not {aggregate!r}."
        )
    given = aggregate or {}
    chosen = dict(zip(check.labelled("series", given, levels.names), given.values(), strict=True))
    aggregates = [Aggregate()] * len(levels.names)
    missing = np.isnan(levels.values)
    # A series of lower frequency lacks about half of its rows or more. The margin is a judgement.
    sparse = (np.ones(len(missing)) @ missing > 0.45 * len(missing)).nonzero()[0].tolist()
    for i in {*chosen, *sparse}:
        (rows,) = np.nonzero(~np.isnan(levels.values[:, i]))
        spacing = int(np.gcd.reduce(np.diff(rows))) if len(rows) > 2 else 0
        if i in chosen:
            aggregates[i] = _declared_aggregate(chosen[i], levels, i, rows, spacing)
        elif spacing > 1:
            _report_undeclared(levels, i, spacing, differenced[i])
    return tuple(aggregates)


def _declared_aggregate(how: Any, levels: Sample, i: int, rows: Indices, spacing: int) -> Aggregate:
    """Check `how`, a kind or (kind, span), against series i's observed `rows`, `spacing` apart."""
    name, is_pair = levels.names[i], isinstance(how, tuple | list) and len(how) == 2
    kind = check.choice(f"The aggregate of {name!r}", how[0] if is_pair else how, KINDS)
    span = check.count("The rows of an aggregate", how[1], 2) if is_pair else spacing
    if span < 2 or spacing % span:
        raise DataError(
            f"Series {name!r} cannot be an aggregate: it needs one value in the last row of each "
            "of its periods, and NaN in the others. varma.join_frequencies lays out such a frame."
        )
    per_year = dates.per_year(levels.index)
    has_calendar = not is_pair and per_year and not per_year % span
    if has_calendar and (dates.season(levels.index, per_year) + rows[0] + 1) % span:
        raise DataError(
            f"Series {name!r} has a value at {dates.label(levels.index[rows[0]])}, which ends no "
            "period of the calendar. Move each value to the last row of its period, as "
            f"varma.join_frequencies does. For fiscal periods, pass {(kind, span)}."
        )
    return Aggregate(kind, span)


def _report_undeclared(levels: Sample, i: int, spacing: int, differenced: bool) -> None:
    """Warn of a low-frequency series that `aggregate=` omits, or refuse it if it is differenced."""
    name, per_year = levels.names[i], dates.per_year(levels.index)
    remedy = f"Tell varma.fit what it is, with aggregate={{{name!r}: 'mean'}}, or 'sum' or 'last'."
    cause = f"Series {name!r} has a lower frequency than the others: a value every {spacing} rows."
    if differenced:
        raise DataError(f"{cause} {remedy}")
    if per_year in (spacing, 4 * spacing):  # annual values, or quarterly ones in monthly data
        warn(f"{cause} Each is taken as the value of its own row alone. {remedy}", DateWarning)


def require_spacing(levels: Sample, aggregates: tuple[Aggregate, ...]) -> None:
    """Refuse new data in which the values of an aggregate are not whole spans apart."""
    for i, (_, span) in enumerate(aggregates):
        (rows,) = np.nonzero(~np.isnan(levels.values[:, i]))
        for row in rows[(rows - rows[:1]) % span != 0][:1]:
            raise DataError(
                f"There is a value of {levels.place(row, i)}, but that series has one every {span} "
                "rows. Put it in the last row of its period."
            )


def join_frequencies(*frames: Shaped | Mapping[Any, Any]) -> pd.DataFrame:
    """Put monthly, quarterly and annual series into one frame, on the finest of their calendars.

    Parameters
    ----------
    frames
        DataFrames or Series with periods or timestamps, which may be any day of their period.

    Returns
    -------
    DataFrame
        Each value stands in the last row of its period, as ``fit(aggregate=...)`` takes it.

    Examples
    --------
    >>> import pandas as pd
    >>> jobs = pd.Series(1.0, pd.period_range("2020-01", periods=4, freq="M"), name="jobs")
    >>> gdp = pd.Series([9.0], pd.period_range("2020Q1", periods=1, freq="Q"), name="gdp")
    >>> varma.join_frequencies(jobs, gdp)["gdp"].tolist()
    [nan, nan, 9.0, nan]
    """
    if not frames or any(as_frame(frame) is None for frame in frames):
        raise ArgumentTypeError("join_frequencies takes DataFrames or Series with dates.")
    samples = [as_sample(frame, "a frame") for frame in frames]
    periods = [_as_periods(sample.index) for sample in samples]
    finest = min(periods, key=lambda index: index[0].end_time - index[0].start_time).freq
    parts = [
        sample.frame(sample.values, index.asfreq(finest, "end"))
        for sample, index in zip(samples, periods, strict=True)
    ]
    first = min(index[0].asfreq(finest, "start") for index in periods)
    calendar = pd.period_range(first, max(part.index[-1] for part in parts), name=periods[0].name)
    joined = pd.concat([part.reindex(calendar) for part in parts], axis=1)
    if not joined.columns.is_unique:
        twice = joined.columns[joined.columns.duplicated()]
        raise ArgumentError(f"Several frames have a series {check.listing(twice)}. Rename them.")
    return joined


def _as_periods(index: pd.Index) -> pd.PeriodIndex:
    """Convert dates to consecutive months, quarters or years, or raise an error."""
    months = dates.months_apart(index)
    for step, freq in ((1, "M"), (3, "Q"), (12, "Y")):
        is_periods = isinstance(index, pd.PeriodIndex) and index.freqstr[0] == freq
        if is_periods and (months == step or len(index) == 1):
            return index
        if isinstance(index, pd.DatetimeIndex) and months == step:
            return dates.periods_of(index, freq)
    raise DataError(
        f"The dates {dates.span(index)} are not months, quarters or years. Give the frame a "
        "PeriodIndex of one of those, or take means of finer data with resample."
    )
