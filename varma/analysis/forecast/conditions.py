"""The conditions of a scenario: turn the user's input into constraints on the series' paths."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError
from varma._immutable import Immutable
from varma._types import Array, Indices, Numbers
from varma.analysis.forecast.measures import (
    Average,
    Growth,
    Measure,
    Period,
    Published,
    with_jacobian,
)
from varma.analysis.forecast.outlook import PathDistribution, require_levels
from varma.analysis.forecast.views import ForecastUnits
from varma.data import dates
from varma.data.scenario import as_path, as_paths, dated_rows


class Condition(Immutable):
    """A condition on a series' values, growth rates or means, for `given` in `Fit.forecast`.

    Parameters
    ----------
    series
        The name of the series.
    path
        Values by date, the first values, or one number for all steps. A date that names several
        steps, such as ``"2026"``, fixes their mean, including any that are observed already.
    growth
        Condition on the per cent change over so many periods, as `Forecast.growth` reports it.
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
    _path: tuple[Array, pd.Index | None]

    @check.flags
    def __init__(
        self,
        series: Hashable,
        path: Numbers | Sequence[float] | Mapping[Any, float],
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
        options = "".join(
            f", {name}={getattr(self, name)!r}" for name in names if getattr(self, name)
        )
        return f"Condition({self.series!r}, {path}{options})"


class Constraint(NamedTuple):
    """One constraint: the mean of some rows of a measure of one series equals `value`.

    If `sd` is positive, it does so up to a normal error with that standard deviation.
    """

    series: int
    measure: Measure
    rows: Indices
    value: float
    sd: float

    @property
    def needs(self) -> tuple[int, int]:
        """The start and stop of the rows of the path that the constraint depends on."""
        return self.measure.needs(self.rows[0], self.rows[-1] + 1)

    @property
    def is_single(self) -> bool:
        """Whether the constraint fixes one value of the path exactly."""
        return type(self.measure) is Measure and len(self.rows) == 1 and not self.sd

    def linearised(self, predictive: PathDistribution, point: Array) -> tuple[float, Array]:
        """Return the target less the constrained quantity, and that quantity's gradient.

        `point` has the series' last rows on the scale of the joint distribution. A single value is
        compared on that scale too, where the constraint is linear.
        """
        if self.is_single:
            gradient: Array = np.zeros(len(point))
            gradient[self.rows[0] - len(predictive.known)] = 1
            target = np.log(self.value) if predictive.logs[self.series] else self.value
            return float(target - gradient @ point), gradient
        value, gradient = with_jacobian(partial(self.quantity, predictive), point)
        return float(self.value - value), gradient

    def quantity(self, predictive: PathDistribution, values: Array) -> Array:
        """Return the constrained quantity for each column of `values`, the series' last rows."""
        path = predictive.spliced(values, self.series, *self.needs)
        measured = self.measure(path, self.rows[0], self.rows[-1] + 1, strict=True)
        return measured[self.rows - self.rows[0]].mean(axis=0)


def constraints_of(
    given: Any, units: ForecastUnits, predictive: PathDistribution
) -> list[Constraint]:
    """Return the constraints that the argument `given` of `Fit.forecast` states."""
    parts = given if isinstance(given, list | tuple) else [given]
    if not any(isinstance(item, Condition | dict) for item in parts):
        parts = [given] if len(parts) else []  # the rows of an array
    conditions = []
    for item in parts:
        if isinstance(item, Condition):
            conditions.append(item)
        else:
            paths = as_paths(item, predictive.past.names, len(predictive.future))
            conditions += [Condition(name, path) for name, path in paths]
    # With one more row, a date in a period that the forecast does not finish is seen to overrun it.
    path = Measure(dates.joined(predictive.index, dates.following(predictive.index, 1)))
    return [c for item in conditions for c in _constraints(item, path, units, predictive)]


def _constraints(
    condition: Condition, path: Measure, units: ForecastUnits, predictive: PathDistribution
) -> Iterator[Constraint]:
    """Yield a constraint for each date of a condition that the data do not settle already."""
    name, (values, labels) = condition.series, condition._path  # noqa: SLF001
    series, end = check.position("series", name, predictive.past.names), len(predictive.known)
    base = path if condition.average is None else Average(path, condition.average)
    measure = _with_growth(base, condition, predictive)
    if labels is None:
        ahead = np.flatnonzero((measure.last >= len(predictive.past.index)) & (measure.last < end))
        values = np.full(len(ahead), values) if values.ndim == 0 else values
        targets = [(ahead[k : k + 1], value) for k, value in enumerate(values) if value == value]
    else:
        targets = dated_rows(name, values, labels, measure.index)
    for rows, value in targets:
        if not len(rows) or measure.last[rows[-1]] >= end:
            raise DataError(
                f"The path of {name!r} must lie within the {len(predictive.future)} steps from "
                f"{dates.span(predictive.future)}, or in periods not yet fully observed. Shorten "
                "it or raise steps, so that each period is covered to its end."
            )
        if condition.growth and condition.growth % len(rows) and not condition.annualised:
            raise ArgumentError(
                f"growth={condition.growth} counts single steps, but a date of {name!r} names "
                f"{len(rows)} of them. Count in steps, as in growth={len(rows)}, or pass "
                "average='Q' or 'Y' for the growth of the periods' means."
            )
        constraint = Constraint(series, measure, rows, value, condition.sd)
        if condition.average is None:
            constraint = _as_published(constraint, condition, path, units, predictive)
        if predictive.logs[series] and not measure.is_ratio and value <= 0:
            raise DataError(
                f"The path of {name!r} has {value:g}, but a level that is modelled in logs or "
                "growth rates must be positive. For a growth rate, use Condition(growth=...)."
            )
        if _is_undetermined(constraint, predictive, name):
            yield constraint


def _with_growth(measure: Measure, condition: Condition, predictive: PathDistribution) -> Measure:
    """Return the growth rate of a measure if the condition is on one, or else the measure."""
    if condition.growth is None:
        return measure
    require_levels(predictive)
    return Growth(measure, condition.growth, condition.annualised)


def _as_published(
    constraint: Constraint,
    condition: Condition,
    path: Measure,
    units: ForecastUnits,
    predictive: PathDistribution,
) -> Constraint:
    """Restate a constraint on whole periods of an aggregate as one on its published values.

    Any other constraint is returned as it is.
    """
    dataset, series = units.applied.dataset, constraint.series
    span, rows = dataset.spans[series], constraint.measure.last[constraint.rows]
    if span == 1 or len(rows) % span:
        return constraint
    phase = np.flatnonzero(~np.isnan(predictive.past.values[:, series]))[-1]
    weights, constant = units.published_weights(series)
    published = Published(path, weights, constant, bool(predictive.logs[series]))
    measure = _with_growth(published, condition, predictive)
    period_ends = np.flatnonzero(np.isin(measure.last, rows[(rows - phase) % span == 0]))
    return constraint._replace(measure=measure, rows=period_ends)


def _is_undetermined(constraint: Constraint, predictive: PathDistribution, name: Hashable) -> bool:
    """Return whether a constraint involves an unobserved value.

    Raise an error if the data contradict it, or if it involves a value too early to be estimated.
    """
    first, stop = constraint.needs
    known = predictive.known[first:stop, constraint.series]
    if np.isnan(known).any():
        too_early = max(0, len(predictive.past.index) - predictive.max_back - first)
        if np.isnan(known[:too_early]).any():
            raise DataError(
                f"The path of {name!r} lies too near the start of the data. Use later dates."
            )
        return True
    rows = constraint.rows
    values = constraint.measure(known, rows[0], rows[-1] + 1)[rows - rows[0]]
    # The tolerance admits rounding errors only.
    if not np.isclose(values.mean(), constraint.value, rtol=1e-9, atol=0):
        raise DataError(
            f"The path of {name!r} has {constraint.value:g} for "
            f"{dates.label(constraint.measure.index[constraint.rows[-1]])}, but the data have "
            f"{values.mean():g}. Drop that date, or revise the data with apply."
        )
    return False
