"""What a scenario holds: a user's conditions, as functions of the series' paths."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, DataError
from varma._types import Array, Indices
from varma.analysis.forecast.measures import (
    Average,
    Growth,
    Measure,
    Period,
    Published,
    with_slopes,
)
from varma.analysis.forecast.outlook import Outlook, require_levels
from varma.analysis.forecast.views import View
from varma.data import dates
from varma.data.scenario import as_path, as_paths, dated_rows
from varma.models.immutable import Immutable


class Condition(Immutable):
    """A condition on a series' values, growth rates or means, for `given` in `Fit.forecast`.

    Parameters
    ----------
    series
        Its name.
    path
        Values by date, the first values, or one number for all steps. A date that names several
        steps, such as ``"2026"``, holds their mean, with those that are observed already.
    growth
        Hold the per cent change over so many periods, as `Forecast.growth` reports it.
    annualised
        State that change at a compound annual rate.
    average
        ``"Q"`` or ``"Y"``: take calendar means first, as `Forecast.average` does. With
        ``growth=1``, ``"Y"`` gives annual growth.
    sd
        Make the condition soft: each value is observed with an independent normal error of this
        standard deviation, in the path's units.

    Examples
    --------
    >>> y = varma.datasets.us_macro()[["cpi", "unemp"]]
    >>> fit = varma.fit(y, order=(2, 0), transform={"cpi": "log-diff"}, method="ols")
    >>> target = varma.Condition("cpi", {"2010Q4": 2.0}, growth=4)
    >>> fit.forecast(5, levels=True, given=target).growth(4).mean["cpi"].round(2).tolist()[-1]
    2.0
    """

    series: Hashable
    growth: int | None
    annualised: bool
    average: Period | None
    sd: float
    _path: tuple[Array, Any]

    @check.flags
    def __init__(
        self,
        series: Hashable,
        path: Any,
        *,
        growth: int | None = None,
        annualised: bool = False,
        average: Period | None = None,
        sd: float = 0.0,
    ) -> None:
        spread = check.floats("sd", sd, error=ArgumentError)
        if spread.ndim or spread < 0:
            raise ArgumentError(f"sd must be one number, 0 or more, not {sd!r}.")
        if annualised and growth is None:
            raise ArgumentError("annualised=True is for growth rates. Pass growth= too.")
        self._set(
            series=series,
            growth=None if growth is None else check.count("growth", growth, 1),
            annualised=annualised,
            average=None if average is None else check.choice("average", average, "MQY"),
            sd=float(spread),
            _path=as_path(series, path),
        )

    def __repr__(self) -> str:
        values, labels = self._path
        path = values.tolist()
        if labels is not None:
            path = dict(zip(map(dates.label, labels), path, strict=True))
        names = "growth", "annualised", "average", "sd"
        options = "".join(f", {one}={getattr(self, one)!r}" for one in names if getattr(self, one))
        return f"Condition({self.series!r}, {path}{options})"


class Held(NamedTuple):
    """The mean of some rows of a measure of one series is this value, up to an error."""

    series: int
    measure: Measure
    rows: Indices
    value: float
    sd: float

    @property
    def needs(self) -> tuple[int, int]:
        """The rows of the path."""
        return self.measure.needs(self.rows[0], self.rows[-1] + 1)

    @property
    def is_single(self) -> bool:
        """Whether it fixes one value of the path."""
        return type(self.measure) is Measure and len(self.rows) == 1 and not self.sd

    def linearised(self, outlook: Outlook, point: Array) -> tuple[float, Array]:
        """What it lacks, and its slopes, where the last rows of the series' law are `point`."""
        if self.is_single:
            slopes: Array = np.zeros(len(point))
            slopes[self.rows[0] - len(outlook.known)] = 1
            target = np.log(self.value) if outlook.logs[self.series] else self.value
            return float(target - slopes @ point), slopes
        value, slopes = with_slopes(partial(self.quantity, outlook), point)
        return float(self.value - value), slopes

    def quantity(self, outlook: Outlook, values: Array) -> Array:
        """What it holds, for each column of the last rows of the series' law."""
        path = outlook.spliced(values, self.series, *self.needs)
        found = self.measure(path, self.rows[0], self.rows[-1] + 1, strict=True)
        return found[self.rows - self.rows[0]].mean(axis=0)


def held_by(given: Any, view: View, outlook: Outlook) -> list[Held]:
    """From the argument `given`."""
    parts = given if isinstance(given, list | tuple) else [given]
    if not any(isinstance(one, Condition | dict) for one in parts):
        parts = [given] if len(parts) else []  # the rows of an array
    conditions = []
    for one in parts:
        if isinstance(one, Condition):
            conditions.append(one)
        else:
            paths = as_paths(one, outlook.past.names, len(outlook.future))
            conditions += [Condition(name, path) for name, path in paths]
    # One row more shows a period that the forecast does not finish.
    path = Measure(dates.joined(outlook.index, dates.following(outlook.index, 1)))
    return [held for one in conditions for held in _held(one, path, view, outlook)]


def _held(condition: Condition, path: Measure, view: View, outlook: Outlook) -> Iterator[Held]:
    name, (values, labels) = condition.series, condition._path  # noqa: SLF001
    series, end = check.position("series", name, outlook.past.names), len(outlook.known)
    base = path if condition.average is None else Average(path, condition.average)
    measure = _with_growth(base, condition, outlook)
    if labels is None:
        ahead = np.flatnonzero((measure.last >= len(outlook.past.index)) & (measure.last < end))
        values = np.full(len(ahead), values) if values.ndim == 0 else values
        found = [(ahead[k : k + 1], value) for k, value in enumerate(values) if value == value]
    else:
        found = dated_rows(name, values, labels, measure.index)
    for rows, value in found:
        if not len(rows) or measure.last[rows[-1]] >= end:
            raise DataError(
                f"The path of {name!r} must lie within the {len(outlook.future)} steps from "
                f"{dates.span(outlook.future)}, or in periods that the data leave open. Shorten it "
                "or raise steps, so that each period is covered to its end."
            )
        if condition.growth and condition.growth % len(rows) and not condition.annualised:
            raise ArgumentError(
                f"growth={condition.growth} counts single steps, but a date of {name!r} names "
                f"{len(rows)} of them. Count in steps, as in growth={len(rows)}, or hold the "
                "growth of the periods' means with average='Q' or 'Y'."
            )
        held = Held(series, measure, rows, value, condition.sd)
        if condition.average is None:
            held = _as_published(held, condition, path, view, outlook)
        if outlook.logs[series] and not measure.is_ratio and value <= 0:
            raise DataError("A level that is modelled in logs or growth rates must be positive.")
        if _is_open(held, outlook, name):
            yield held


def _with_growth(measure: Measure, condition: Condition, outlook: Outlook) -> Measure:
    if condition.growth is None:
        return measure
    require_levels(outlook)
    return Growth(measure, condition.growth, condition.annualised)


def _as_published(
    held: Held, condition: Condition, path: Measure, view: View, outlook: Outlook
) -> Held:
    """Whole periods of an aggregate mean the values that will be published for them."""
    dataset, series = view.record.dataset, held.series
    span, rows = dataset.spans[series], held.measure.last[held.rows]
    if span == 1 or len(rows) % span:
        return held
    phase = np.flatnonzero(~np.isnan(outlook.past.values[:, series]))[-1]
    weights, constant = view.published_weights(series)
    published = Published(path, weights, constant, bool(outlook.logs[series]))
    measure = _with_growth(published, condition, outlook)
    own = np.flatnonzero(np.isin(measure.last, rows[(rows - phase) % span == 0]))
    return held._replace(measure=measure, rows=own)


def _is_open(held: Held, outlook: Outlook, name: Hashable) -> bool:
    """Whether the data leave it open. If they settle it, they must agree."""
    first, stop = held.needs
    known = outlook.known[first:stop, held.series]
    if np.isnan(known).any():
        if np.isnan(known[: max(0, len(outlook.past.index) - outlook.reach - first)]).any():
            raise DataError(f"The path of {name!r} lies too near the start of the data.")
        return True
    values = held.measure(known, held.rows[0], held.rows[-1] + 1)[held.rows - held.rows[0]]
    if not np.isclose(values.mean(), held.value, rtol=1e-9, atol=0):
        raise DataError(
            f"The path of {name!r} has {held.value:g} for "
            f"{dates.label(held.measure.index[held.rows[-1]])}, but the data have "
            f"{values.mean():g}. Drop that date, or revise the data with apply."
        )
    return False
