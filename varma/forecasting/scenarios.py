"""Conditional forecasts: read a user's conditions, and impose them through all or some shocks.

For the stacked path y and the conditions C y + error = v, the scenario is y + K (v - C y - error),
where K = V C' (C V C' + S)^-1. V is the covariance that the driving shocks give to y, and S that of
the conditions' errors. If all shocks drive, that is the conditional distribution. Otherwise the
other shocks keep their distribution, and the driving shocks take the least norm that meets the
conditions (Antolín-Díaz, Petrella and Rubio-Ramírez, 2021).
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma._errors import ArgumentError, DataError, DateWarning, ForecastWarning, warn
from varma._immutable import Immutable
from varma._linalg import nonzero_sds
from varma._types import Array, Indices, Numbers
from varma.data import dates
from varma.data.sample import as_frame, plain_index
from varma.forecasting import growth
from varma.forecasting.growth import Growth, Measure, PathDistribution, Period
from varma.forecasting.joint_distribution import (
    JointForecast,
    require_affordable_covariance,
    whitening_matrix,
)
from varma.forecasting.levels import ForecastUnits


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
        ``"M"``, ``"Q"`` or ``"Y"``: take calendar means first, as `Forecast.average` does. With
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
            _path=_as_path(series, path),
        )

    def __repr__(self) -> str:
        values, labels = self._path
        path = values.tolist()
        if labels is not None:
            path = dict(zip(map(dates.label, labels), path, strict=True))
        settings = {key: getattr(self, key) for key in ("growth", "annualised", "average", "sd")}
        options = "".join(f", {key}={value!r}" for key, value in settings.items() if value)
        return f"Condition({self.series!r}, {path}{options})"


def _from_xarray(values: Any) -> Any:
    """Convert a labelled xarray object of one or two dimensions to pandas; leave anything else."""
    has_labels = getattr(values, "coords", None) and len(values.dims) in (1, 2)
    return values.to_pandas() if has_labels else values


def _as_path(name: Hashable, path: Any) -> tuple[Array, pd.Index | None]:
    """Return a path's values (a number or a vector, NaN where free) and its dates, if any."""
    path = pd.Series(path) if isinstance(path, Mapping) else path
    path = _from_xarray(path)
    values = check.floats(f"The path of {name!r}", path, finite=False, error=DataError)
    if values.ndim > 1 or np.isinf(values).any():
        raise DataError(f"The path of {name!r} must be finite numbers, one for each date.")
    if not isinstance(path, pd.Series) or dates.is_positional(path.index):
        return values, None
    labels = path.index
    return values, plain_index(labels, "given") if isinstance(labels, pd.MultiIndex) else labels


class Constraint(NamedTuple):
    """One date of a `Condition`: the mean of `measure` over `rows` is `value`, plus N(0, sd^2).

    The measure is one series' values, or their growth rates or calendar means.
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

    @property
    def is_one_rate(self) -> bool:
        """Whether the constraint fixes one growth rate exactly."""
        return isinstance(self.measure, Growth) and len(self.rows) == 1 and not self.sd

    @property
    def date(self) -> str:
        """The constraint's date or dates, for a message."""
        index = self.measure.index[self.rows]
        return dates.span(index) if len(index) > 1 else dates.label(index[0])

    def is_linear(self, predictive: PathDistribution) -> bool:
        """Tell whether `excess` is linear in the joint distribution's values."""
        if predictive.logs[self.series]:
            return len(self.rows) == 1 and not self.sd and not self.measure.is_mean
        return self.is_one_rate or not self.measure.is_ratio

    def single_target(self, predictive: PathDistribution) -> tuple[int, float]:
        """Return the row (from the end) and the value, in logs if so modelled, of a fixed value."""
        target = np.log(self.value) if predictive.logs[self.series] else self.value
        return self.rows[0] - len(predictive.known), target

    def linearised(self, predictive: PathDistribution, point: Array) -> tuple[float, Array]:
        """Return minus the `excess` at `point`, the series' last rows, and the excess' gradient."""
        if self.is_single:
            row, target = self.single_target(predictive)
            gradient: Array = np.zeros(len(point))
            gradient[row] = 1
            return float(target - gradient @ point), gradient
        excess, gradient = growth.with_jacobian(partial(self.excess, predictive), point)
        return -float(excess), gradient

    @np.errstate(all="ignore")
    def excess(self, predictive: PathDistribution, values: Array) -> Array:
        """Return how far each column of `values` exceeds the target, in its most linear form.

        A hard constraint on a series in logs is compared in logs. On any other series, a growth
        rate says that the value is a given multiple of its base.
        """
        if predictive.logs[self.series] and not self.sd:
            origin = -100.0 * self.measure.is_ratio  # from which a growth rate has a log
            return np.log((self.quantity(predictive, values) - origin) / (self.value - origin))
        if self.is_one_rate and isinstance(rate := self.measure, Growth):
            path, row = predictive.spliced(values, self.series, *self.needs), self.rows[0]
            levels = rate.parent(path, row, row + rate.lag + 1)
            return levels[-1] - (1 + self.value / 100) ** (1 / rate.power) * levels[0]
        return self.quantity(predictive, values) - self.value

    def quantity(self, predictive: PathDistribution, values: Array, strict: bool = False) -> Array:
        """Return the constrained quantity for each column of `values`, the series' last rows."""
        path = predictive.spliced(values, self.series, *self.needs)
        measured = self.measure(path, self.rows[0], self.rows[-1] + 1, strict)
        return measured[self.rows - self.rows[0]].mean(axis=0)


def conditions_of(given: Any, predictive: PathDistribution) -> list[Condition]:
    """Return the conditions that the argument `given` of `Fit.forecast` states."""
    if not isinstance(given, list | tuple):
        return [] if given is None else _as_conditions(given, predictive)
    names = set(predictive.past.names)
    if given and all(isinstance(row, pd.Series) and set(row.index) <= names for row in given):
        return _as_conditions(pd.DataFrame(list(given)), predictive)  # rows, labelled by series
    if any(isinstance(item, Condition | Mapping | pd.Series | pd.DataFrame) for item in given):
        return [c for item in given for c in _as_conditions(item, predictive)]
    return _as_conditions(given, predictive) if given else []  # the rows of an array


def constraints_of(
    conditions: Sequence[Condition], units: ForecastUnits, predictive: PathDistribution
) -> list[Constraint]:
    """Return a constraint for each date of the conditions that the data do not settle already."""
    if not conditions:
        return []
    require_affordable_covariance(len(predictive.future), len(predictive.logs))
    # The extra row reveals a date whose period runs past the end of the forecast.
    path = Measure(dates.joined(predictive.index, dates.following(predictive.index, 1)))
    return [c for item in conditions for c in _constraints(item, path, units, predictive)]


def _as_conditions(given: Any, predictive: PathDistribution) -> list[Condition]:
    """Convert a Condition, Series, dict, frame or array (steps, m) to a list of conditions."""
    names, steps = predictive.past.names, len(predictive.future)
    if isinstance(given := _from_xarray(given), Condition):
        return [given]
    if isinstance(given, pd.Series):
        if len(names) > 1 and given.name not in names and given.index.isin(names).any():
            raise DataError(
                "given is a Series of values by name, which does not say for how long they hold. "
                "Pass given.to_dict() for all steps, or [given] for one row."
            )
        return [Condition(given.name if len(names) > 1 else names[0], given)]
    paths = given if isinstance(given, Mapping) else as_frame(given)
    if paths is None:
        table = check.floats("given", given, finite=False, error=DataError)
        if table.shape[1:] != (len(names),) and not (table.ndim == 1 == len(names)):
            raise DataError(f"given has the shape {table.shape}, but must be {steps, len(names)}.")
        paths = dict(zip(names, table.reshape(len(table), -1).T, strict=True))
    return [Condition(name, path) for name, path in paths.items()]


def _constraints(
    condition: Condition, path: Measure, units: ForecastUnits, predictive: PathDistribution
) -> Iterator[Constraint]:
    """Yield a constraint for each date of a condition that the data do not settle already."""
    name, (values, labels) = condition.series, condition._path  # noqa: SLF001
    series, end = check.position("series", name, predictive.past.names), len(predictive.known)
    base = path if condition.average is None else growth.Average(path, condition.average)
    measure, span = _with_growth(base, condition, predictive), units.applied.dataset.spans[series]
    if labels is None:
        ahead = np.flatnonzero((measure.last >= len(predictive.past.index)) & (measure.last < end))
        # One number needs at least one date, or it would be lost.
        values = np.full(max(len(ahead), 1), values) if values.ndim == 0 else values
        targets = [(ahead[k : k + 1], value) for k, value in enumerate(values) if value == value]
    else:
        targets = _dated_rows(name, values, labels, measure.index)
    for rows, value in targets:
        if not len(rows) or measure.last[rows[-1]] >= end:
            units_of_path = f" ({', '.join(measure.words)})" if measure.words else ""
            raise DataError(
                f"The path of {name!r}{units_of_path} must lie within the {len(predictive.future)} "
                f"steps from {dates.span(predictive.future)}, or in periods not yet fully "
                "observed. Shorten it or raise steps, so that each period is covered to its end."
            )
        if condition.growth and condition.growth % len(rows):
            text = (
                f"growth={condition.growth} counts single steps, but a date of {name!r} names "
                f"{len(rows)} of them. Count in steps, as in growth={len(rows)}, or for the growth "
                "of the periods' means pass average='Q' with quarters, or average='Y' with years."
            )
            if not condition.annualised:
                raise ArgumentError(text)
            # Annual rates have a mean that makes sense, though it is seldom the one that is meant.
            warn(f"{text} As it stands, it fixes the mean of the steps' rates.", ForecastWarning)
        constraint = Constraint(series, measure, rows, value, condition.sd)
        if condition.average is None and span > 1 and len(rows) % span == 0:
            # Whole periods of an aggregate: the condition is on the values that will be published.
            published = _with_growth(_Published(path, units, series), condition, predictive)
            phase = np.flatnonzero(~np.isnan(predictive.past.values[:, series]))[-1]
            named = measure.last[rows]
            ends = np.flatnonzero(np.isin(published.last, named[(named - phase) % span == 0]))
            constraint = constraint._replace(measure=published, rows=ends)
        if predictive.logs[series] and not measure.is_ratio and value <= 0:
            raise DataError(
                f"The path of {name!r} has {value:g}, but a level that is modelled in logs or "
                "growth rates must be positive. For a growth rate, use Condition(growth=...)."
            )
        is_compound = isinstance(measure, Growth) and measure.power != 1
        if measure.is_ratio and value <= -100 and (predictive.logs[series] or is_compound):
            raise DataError(
                f"The path of {name!r} has a growth rate of {value:g}%, which leads to a level "
                "that is not positive. Give a rate above -100."
            )
        if _is_undetermined(constraint, predictive, name):
            yield constraint


def _dated_rows(
    name: Hashable, values: Array, labels: pd.Index, index: pd.Index
) -> list[tuple[Indices, float]]:
    """Pair each value of a path with the rows of the index that its date names, possibly none.

    Monthly values that fill a row of quarterly or annual data are replaced by their mean.
    """
    period = (labels.freqstr or "").lstrip("B")[:1] if isinstance(labels, pd.DatetimeIndex) else ""
    is_quarterly = isinstance(labels, pd.DatetimeIndex) and dates.per_year(labels) == 4
    if period in ("Q", "Y") and dates.per_year(index) > (4 if period == "Q" else 1):
        labels = dates.periods_of(labels, period)
    elif is_quarterly and labels.is_quarter_start.all() and dates.per_year(index) == 12:
        warn(
            f"The path of {name!r} has the first days of quarters, which fix those months alone. "
            "To fix the quarters' means, pass path.to_period('Q'); for months, to_period('M').",
            DateWarning,
        )
    by_rows: dict[tuple[int, ...], list[float]] = {}
    for date, value in zip(labels, values, strict=True):
        if not np.isnan(value):
            if not len(named := _scenario_rows(index, date)):
                raise DataError(
                    f"The path of {name!r} must lie within the forecast, but {dates.label(date)} "
                    "does not. If it is later, raise steps, so that its period is covered to its "
                    "end. Otherwise drop it, or write it as the data's dates are written."
                )
            by_rows.setdefault(tuple(named), []).append(value)
    labels = plain_index(labels) if labels.inferred_type == "string" else labels
    per_row = dates.per_year(labels) / (dates.periods_in_year(index) or np.inf)
    for rows, parts in by_rows.items():
        if len(parts) not in (1, per_row):
            raise DataError(
                f"The path of {name!r} has several values for {dates.label(index[rows[0]])}, but "
                "they do not fill it. Give one for each step, at the frequency of the data."
            )
    return [(np.array(rows, np.intp), float(np.mean(parts))) for rows, parts in by_rows.items()]


def _scenario_rows(index: pd.Index, date: Any) -> Indices:
    """Return the rows that a date names, or else the row that it matches but for a holiday."""
    if isinstance(index, dates.DATED) and isinstance(date, int | np.integer):
        date = str(date)  # a year
    rows = dates.rows_of(index, date)
    if not len(rows):
        rows = dates.positions(index, plain_index(pd.Index([date])))
    return rows[rows >= 0]


def _with_growth(measure: Measure, condition: Condition, predictive: PathDistribution) -> Measure:
    """Return the growth rate of a measure if the condition asks for it, or else the measure."""
    if condition.growth is None:
        return measure
    predictive.require_levels()
    if condition.growth >= len(measure.index) > 0:
        raise DataError(
            f"growth={condition.growth} for {condition.series!r} reaches back beyond the first "
            f"date, {dates.label(measure.index[0])}. Take it over fewer periods."
        )
    return Growth(measure, condition.growth, condition.annualised)


class _Published(Measure):
    """The value that a low-frequency series would have if its period ended at each row.

    That is constant + sum of weights[j] path[t - j], or the same in logs for a series in logs.
    """

    def __init__(self, path: Measure, units: ForecastUnits, series: int) -> None:
        self.weights, self.constant = units.published_weights(series)
        self.in_logs, lags = units.logs[series], len(self.weights) - 1
        super().__init__(path.index[lags:])
        self.first = self.last = path.last[lags:]

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """Return the start and stop of the path's rows that enter these published values."""
        return start, stop + len(self.weights) - 1

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        """Return the published values `start` to `stop`, from the path's rows that it `needs`."""
        base = np.log(path) if self.in_logs else path
        total: Any = self.constant
        for row, weight in enumerate(self.weights[::-1]):
            total = total + weight * base[row : row + stop - start]
        return np.exp(total) if self.in_logs else total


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
    measure, rows = constraint.measure, constraint.rows
    actual = measure(known, rows[0], rows[-1] + 1)[rows - rows[0]].mean()
    # The tolerance admits rounding errors only. Those of a growth rate are relative to 100.
    if not np.isclose(actual, constraint.value, rtol=1e-9, atol=1e-9 * measure.is_ratio):
        raise DataError(
            f"The path of {name!r} has {constraint.value:.12g} for "
            f"{dates.label(measure.index[rows[-1]])}, but the data have {actual:.12g}. Drop that "
            "date, or revise the data with apply."
        )
    return False


# Conventional limits for Newton's method on nonlinear constraints: the number of iterations, and
# the relative step at which it has converged.
_MAX_ITERATIONS, _TOLERANCE = 100, 1e-9


class OutOfReachError(DataError):
    """Newton's method finds no path that meets a scenario's conditions."""


def _damped(move: Array, in_logs: Array) -> Array:
    """Shorten a step to at most 1 in logs, beyond which the exponential is far from linear."""
    return move / max(1, abs(in_logs).max(initial=0))


def _independent(
    hard: list[Constraint], predictive: PathDistribution, mean: Array, cov: Array
) -> list[Constraint]:
    """Return one series' hard constraints without those that follow from the others.

    Raise an error if they contradict each other. `mean` and `cov` are those of the series' path.
    A constraint follows from others if its gradient is a combination of theirs on a path that meets
    them: twelve equal rates on a year earlier fix annual growth, but unequal ones do not. So the
    constraints are met in stages, from those that span the fewest rows to those that span the most.
    """
    name, point = predictive.past.names[hard[0].series], mean
    kept: list[Constraint] = []
    for width in sorted({c.needs[1] - c.needs[0] for c in hard}):
        candidates = kept + [c for c in hard if c.needs[1] - c.needs[0] == width]
        basis, kept, implied = np.zeros((0, len(point))), [], []
        for c in candidates:
            gradient = growth.with_jacobian(partial(c.quantity, predictive), point)[1]
            _require_rate(c, predictive, gradient)
            rest = gradient - basis.T @ (basis @ gradient)
            rest -= basis.T @ (basis @ rest)  # Gram-Schmidt needs a second pass to be accurate
            # Half of a float's digits is the conventional tolerance for a rank.
            if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(gradient):
                basis, kept = np.vstack([basis, rest / np.linalg.norm(rest)]), [*kept, c]
            else:
                implied.append((c, np.sqrt(abs(gradient @ cov @ gradient))))
        point = _nearest_path(kept, predictive, point, np.sqrt(abs(np.diagonal(cov))))
        for c, sd in implied:
            # As in `whitening_matrix`, 1e-5 standard deviations are taken for a rounding error.
            if abs((value := c.quantity(predictive, point[:, None])[0]) - c.value) > 1e-5 * sd:
                units = f" ({', '.join(c.measure.words)})" if c.measure.words else ""
                raise DataError(
                    f"The conditions on {name!r} contradict each other, so they cannot occur "
                    f"together: the value for {c.date}{units} is {c.value:.10g}, but the others "
                    f"make it {value:.10g}. Drop it, or make it soft with Condition(sd=...)."
                )
    return kept


def _nearest_path(
    hard: list[Constraint], predictive: PathDistribution, point: Array, sd: Array
) -> Array:
    """Return a path of one series that meets independent constraints, by Newton's method."""
    if not hard:
        return point
    for _ in range(_MAX_ITERATIONS):
        linearised = [c.linearised(predictive, point) for c in hard]
        residuals, jacobian = map(np.array, zip(*linearised, strict=True))
        if not np.isfinite(residuals).all() or not np.isfinite(jacobian).all():
            break
        norms = np.linalg.norm(jacobian, axis=1)
        move = np.linalg.lstsq(jacobian / norms[:, None], residuals / norms, rcond=None)[0]
        point = point + _damped(move, move * predictive.logs[hard[0].series])
        if (abs(move) <= _TOLERANCE * (sd + abs(point))).all():
            return point
    raise OutOfReachError(
        f"No path meets the conditions on {predictive.past.names[hard[0].series]!r}: they "
        "contradict each other, or the data. Check their values and their units."
    )


def _require_rate(constraint: Constraint, predictive: PathDistribution, values: Array) -> None:
    """Raise an error if `values`, which derive from a constraint's growth rate, do not exist."""
    if constraint.measure.is_ratio and not np.isfinite(values).all():
        raise DataError(
            f"The condition on {predictive.past.names[constraint.series]!r} for {constraint.date} "
            "takes growth from a value that is not positive. State it for the level."
        )


class Drivers(NamedTuple):
    """The structural shocks through which a scenario's conditions are met."""

    labels: list[Hashable]
    roots: Array  # (steps, shocks, shocks): Cholesky factors of their covariance at each step
    responses: Array  # (steps, m, shocks), of the modelled series

    def loadings(self, units: ForecastUnits, centre: Array) -> Array:
        """Return the path's responses (rows * m, steps * shocks) to the standardised shocks.

        `centre` is the mean path (rows, m), which must begin at least one row before the future.
        """
        steps, m, k = self.responses.shape
        responses = np.zeros((steps, m, steps, k))
        for t, root in enumerate(self.roots):
            responses[t:, :, t] = self.responses[: steps - t] @ root
        effects = units.effects(responses.reshape(steps, m, -1), centre[-steps - 1 :])
        return np.pad(effects, [(len(centre) - steps, 0), (0, 0), (0, 0)]).reshape(centre.size, -1)

    def refusal(self, effects: Array, needed: int) -> DataError:
        """Return the error for constraints that these shocks cannot meet.

        `effects` has each constraint's responses to the shocks and to its own error, in its
        standard deviations. If their zeros leave each constraint a shock of its own, a solution
        exists, but it is too large to compute.
        """
        remedy = (
            "Add shocks to driven_by, fix fewer dates, or make the conditions soft with "
            "Condition(sd=...)."
        )
        is_moved = abs(effects) > 1e-10  # smaller effects are rounding errors
        met = scipy.sparse.csgraph.structural_rank(scipy.sparse.csr_array(is_moved))
        if met < needed:
            return DataError(
                f"The shocks {check.listing(self.labels)} can meet only {met} of these "
                f"{needed} conditions. A shock moves nothing before its date, nor on impact a "
                f"series that is ordered before it, and meets one condition for each step. {remedy}"
            )
        return DataError(
            f"The shocks {check.listing(self.labels)} would have to explode to meet these "
            "conditions. They move the series much less at first than later, so each must offset "
            f"the earlier ones and be larger than they were. {remedy}"
        )


class Solution(NamedTuple):
    """A scenario's n constraints, linearised at the path that meets them."""

    jacobian: Array  # (n, rows * m)
    deviation: Array  # (n,): the targets less the baseline
    whitener: Array  # (n, rank): of the deviation's covariance through the driving shocks
    gain: Array  # (rows * m, n)
    shocks: Array | None  # (steps, drivers): the expected values of the driving shocks

    @property
    def squares(self) -> float:
        """The sum of the squared standardised shocks and errors that the constraints need."""
        return float(((self.deviation @ self.whitener) ** 2).sum())

    @property
    def rank(self) -> int:
        """The number of constraints that do not follow from the others."""
        return self.whitener.shape[1]

    @property
    def largest(self) -> float:
        """The most standard deviations by which a target misses its forecast from the others."""
        precision = self.whitener @ self.whitener.T
        return float(abs(precision @ self.deviation / nonzero_sds(precision)).max(initial=0))


class ImposedScenario(NamedTuple):
    """A scenario's joint distribution, and the size of the shocks that it needs."""

    joint: JointForecast
    solution: Solution


@dataclass(frozen=True, eq=False)
class Scenario:
    """Constraints on a forecast, to be met by the `drivers` or, if None, by all shocks."""

    units: ForecastUnits
    predictive: PathDistribution
    constraints: list[Constraint]
    drivers: Drivers | None

    @property
    def back(self) -> int:
        """The number of last rows of the past that the joint distribution must include."""
        needed = [self.predictive.back(c.needs[0], [c.series]) for c in self.constraints]
        return max([*needed, int(self.drivers is not None)])

    def without_redundancy(self, joint: JointForecast) -> "Scenario":
        """Drop the constraints that follow from the others, and refuse contradictory ones."""
        kept = [c for c in self.constraints if c.sd]
        for i in sorted({c.series for c in self.constraints}):
            hard = [c for c in self.constraints if c.series == i and not c.sd]
            if not all(c.is_single for c in hard):
                hard = _independent(hard, self.predictive, joint.mean[:, i], joint.cov[:, i, :, i])
            kept += hard
        return replace(self, constraints=kept)

    def imposed(self, joint: JointForecast) -> ImposedScenario:
        """Return the distribution under the constraints."""
        solution, error_sd = self.solved(joint), np.array([c.sd for c in self.constraints])
        updated = joint.updated(solution.jacobian, solution.deviation, error_sd, solution.gain)
        for c in self.constraints:
            if c.is_single:  # remove the rounding error from a fixed value
                row, target = c.single_target(self.predictive)
                updated.mean[row, c.series] = target
        return ImposedScenario(updated, solution)

    def solved(self, joint: JointForecast) -> Solution:
        """Find the central path that meets the constraints, by Newton's method."""
        cov, error_sd = joint.matrix, np.array([constraint.sd for constraint in self.constraints])
        # A rough count of the Jacobian, the gain, the constraints' covariance and their copies.
        size = 6 * len(error_sd) * (len(error_sd) + len(cov)) + 6 * cov.size
        check.affordable(f"{len(error_sd):,} conditions", size, "Ask for fewer steps.")
        loadings = self.drivers and self.drivers.loadings(self.units, joint.mean)
        point, sd = joint.mean, np.sqrt(abs(np.diagonal(cov))).reshape(joint.mean.shape)
        is_linear = all(c.is_linear(self.predictive) for c in self.constraints)
        refusal: DataError = OutOfReachError(
            "No path meets these conditions within reach of the forecast. Check their values and "
            "their units."
        )
        for iteration in range(_MAX_ITERATIONS):
            residuals, jacobian = self._linearised(point)
            if not np.isfinite(residuals).all() or not np.isfinite(jacobian).all():
                raise refusal
            deviation = residuals + jacobian @ (point - joint.mean).ravel()
            cross_cov = cov @ jacobian.T
            deviation_cov = jacobian @ cross_cov + np.diag(error_sd**2)
            whitener = whitening_matrix(deviation_cov, deviation_cov)
            if self.drivers is not None and loadings is not None:
                effects, needed = jacobian @ loadings, whitener.shape[1]
                cross_cov, sources = loadings @ effects.T, np.hstack([effects, np.diag(error_sd)])
                whitener = whitening_matrix(sources @ sources.T, deviation_cov)
                if not iteration:  # later paths may have exploded, and so hide the cause
                    scaled = sources / nonzero_sds(deviation_cov)[:, None]
                    refusal = self.drivers.refusal(scaled, needed)
                if whitener.shape[1] < needed:
                    raise refusal
            gain = cross_cov @ whitener @ whitener.T
            move = joint.mean + (gain @ deviation).reshape(point.shape) - point
            if is_linear or (abs(move) <= _TOLERANCE * (sd + abs(point))).all():
                break
            point = point + _damped(move, move[:, self.predictive.logs])
        else:
            raise refusal
        whitening_matrix(deviation_cov, deviation_cov, deviation)  # refuses what cannot occur
        for c in self.constraints:
            if c.measure.is_ratio and not self.predictive.logs[c.series]:
                rate = c.quantity(self.predictive, (point + move)[:, [c.series]], strict=True)
                _require_rate(c, self.predictive, rate)
        shocks = None
        if self.drivers is not None:
            roots = self.drivers.roots
            standardised = effects.T @ whitener @ (whitener.T @ deviation)
            shocks = np.einsum("tij,tj->ti", roots, standardised.reshape(len(roots), -1))
        return Solution(jacobian, deviation, whitener, gain, shocks)

    def projected(self, draws: Array, centre: Array, series: int) -> Array:
        """Move one series' draws (rows, paths) by the least that meets its hard constraints.

        The draws meet the constraints as linearised at the mean path `centre`, so a mean of levels
        that are modelled in logs is off in the second order, and so is a mean of growth rates.
        """
        hard = [c for c in self.constraints if c.series == series and not c.sd]
        if all(c.is_single for c in hard):
            return draws
        inverse = np.linalg.pinv([c.linearised(self.predictive, centre)[1] for c in hard])
        rounding = 1e-12 * (1 if self.predictive.logs[series] else abs(centre).max())  # a judgement
        moved, pending = draws.copy(), np.arange(draws.shape[1])
        previous = np.full(len(pending), np.inf)
        for _ in range(_MAX_ITERATIONS):
            excess = np.array([c.excess(self.predictive, moved[:, pending]) for c in hard])
            move = inverse @ np.nan_to_num(excess, posinf=0, neginf=0)
            size = abs(move).max(axis=0)
            # Steps grow only for a path whose growth rates have a base near zero. Leave it be.
            is_off = (size > rounding) & (self.predictive.logs[series] | (size < previous))
            pending, previous = pending[is_off], size[is_off]
            if not len(pending):
                break
            moved[:, pending] -= move[:, is_off]
        return moved

    def _linearised(self, point: Array) -> tuple[Array, Array]:
        """Return the n constraints' residuals at a path (rows, m), and C as (n, rows * m)."""
        count = len(self.constraints)
        residuals, jacobian = np.empty(count), np.zeros((count, *point.shape))
        for k, c in enumerate(self.constraints):
            linearised = c.linearised(self.predictive, point[:, c.series])
            residuals[k], jacobian[k, :, c.series] = linearised
        return residuals, jacobian.reshape(count, point.size)
