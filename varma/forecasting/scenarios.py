"""Conditional forecasts: read a user's conditions, and impose them through all or some shocks.

For the stacked path y and the conditions C y + error = v, the scenario is y + K (v - C y - error),
where K = V C' (C V C' + S)^-1. V is the covariance that the driving shocks give to y, and S that of
the conditions' errors. If all shocks drive, that is the conditional distribution. Otherwise the
other shocks keep their distribution, and the driving shocks take the least norm that meets the
conditions (Antolín-Díaz, Petrella and Rubio-Ramírez, 2021).
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError, DateWarning, warn
from varma._immutable import Immutable
from varma._types import Array, Indices, Numbers
from varma.data import dates
from varma.data.sample import as_frame, plain_index
from varma.forecasting import growth
from varma.forecasting.growth import Measure, PathDistribution, Period
from varma.forecasting.joint_distribution import JointForecast, whitening_matrix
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


def _as_path(name: Hashable, path: Any) -> tuple[Array, pd.Index | None]:
    """Return a path's values (a number or a vector, NaN where free) and its dates, if any."""
    path = pd.Series(path) if isinstance(path, Mapping) else path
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

    def single_target(self, predictive: PathDistribution) -> tuple[int, float]:
        """Return the row (from the end) and the value, in logs if so modelled, of a fixed value."""
        target = np.log(self.value) if predictive.logs[self.series] else self.value
        return self.rows[0] - len(predictive.known), target

    def linearised(self, predictive: PathDistribution, point: Array) -> tuple[float, Array]:
        """Return the target less the constrained quantity, and that quantity's gradient.

        `point` has the series' last rows on the scale of the joint distribution. A single value is
        compared on that scale too, where the constraint is linear.
        """
        if self.is_single:
            row, target = self.single_target(predictive)
            gradient: Array = np.zeros(len(point))
            gradient[row] = 1
            return float(target - gradient @ point), gradient
        value, gradient = growth.with_jacobian(partial(self.quantity, predictive), point)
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
    conditions = [c for item in parts for c in _as_conditions(item, predictive)]
    # The extra row reveals a date whose period runs past the end of the forecast.
    path = Measure(dates.joined(predictive.index, dates.following(predictive.index, 1)))
    return [c for item in conditions for c in _constraints(item, path, units, predictive)]


def _as_conditions(given: Any, predictive: PathDistribution) -> list[Condition]:
    """Convert a Condition, Series, dict, frame or array (steps, m) to a list of conditions."""
    names, steps = predictive.past.names, len(predictive.future)
    if isinstance(given, Condition):
        return [given]
    if isinstance(given, pd.Series):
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
        values = np.full(len(ahead), values) if values.ndim == 0 else values
        targets = [(ahead[k : k + 1], value) for k, value in enumerate(values) if value == value]
    else:
        targets = _dated_rows(name, values, labels, measure.index)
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
            by_rows.setdefault(tuple(_scenario_rows(index, date)), []).append(value)
    labels = plain_index(labels) if labels.inferred_type == "string" else labels
    per_row = dates.per_year(labels) / (dates.per_year(index) or dates.is_annual(index) or np.inf)
    for rows, parts in by_rows.items():
        if rows and len(parts) not in (1, per_row):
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
    return growth.Growth(measure, condition.growth, condition.annualised)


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
    # The tolerance admits rounding errors only.
    if not np.isclose(actual, constraint.value, rtol=1e-9, atol=0):
        raise DataError(
            f"The path of {name!r} has {constraint.value:g} for "
            f"{dates.label(measure.index[rows[-1]])}, but the data have {actual:g}. Drop that "
            "date, or revise the data with apply."
        )
    return False


# Conventional limits for Newton's method on nonlinear constraints: the number of iterations, and
# the relative step at which it has converged.
_MAX_ITERATIONS, _TOLERANCE = 100, 1e-9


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

    def require_enough(self, met: int, needed: int) -> None:
        """Raise an error if these shocks can meet fewer constraints than are `needed`."""
        if met < needed:
            raise DataError(
                f"The shocks {check.listing(self.labels)} can meet only {met} of these "
                f"{needed} conditions. A shock moves nothing before its date, nor on impact a "
                "series that is ordered before it, and meets one condition for each step. Add "
                "shocks to driven_by, drop conditions, or make them soft with Condition(sd=...)."
            )


class ImposedScenario(NamedTuple):
    """A scenario's joint distribution, and the size of the shocks that it needs."""

    joint: JointForecast
    squares: float  # the sum of the squared standardised shocks and errors that it needs
    rank: int  # the number of conditions that do not follow from the others
    shocks: Array | None  # (steps, drivers): the expected values of the driving shocks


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

    def imposed(self, joint: JointForecast) -> ImposedScenario:
        """Impose the constraints, linearised at the path that meets them (by Newton's method)."""
        cov, error_sd = joint.matrix, np.array([constraint.sd for constraint in self.constraints])
        loadings = self.drivers and self.drivers.loadings(self.units, joint.mean)
        point, sd = joint.mean, np.sqrt(abs(np.diagonal(cov))).reshape(joint.mean.shape)
        is_linear = all(constraint.is_single for constraint in self.constraints)
        for _ in range(_MAX_ITERATIONS):
            residuals, jacobian = self._linearised(point)
            deviation = residuals + jacobian @ (point - joint.mean).ravel()
            cross_cov = cov @ jacobian.T
            deviation_cov = jacobian @ cross_cov + np.diag(error_sd**2)
            whitener = whitening_matrix(deviation_cov, deviation_cov, deviation)
            if self.drivers is not None and loadings is not None:
                cross_cov, needed = loadings @ (jacobian @ loadings).T, whitener.shape[1]
                driven_cov = jacobian @ cross_cov + np.diag(error_sd**2)
                whitener = whitening_matrix(driven_cov, deviation_cov)
                self.drivers.require_enough(whitener.shape[1], needed)
            gain = cross_cov @ whitener @ whitener.T
            move = joint.mean + (gain @ deviation).reshape(point.shape) - point
            if is_linear or (abs(move) <= _TOLERANCE * (sd + abs(point))).all():
                break
            # Damp the step to at most 1 in logs, beyond which the exponential is far from linear.
            point = point + move / max(1, abs(move[:, self.predictive.logs]).max(initial=0))
        else:
            raise DataError("No path meets these conditions. Check their values and their units.")
        z, shocks = whitener.T @ deviation, None
        if self.drivers is not None and loadings is not None:
            roots = self.drivers.roots
            standardised = ((jacobian @ loadings).T @ whitener @ z).reshape(len(roots), -1)
            shocks = np.einsum("tij,tj->ti", roots, standardised)
        updated = joint.updated(jacobian, deviation, error_sd, gain)
        for c in self.constraints:
            if c.is_single:  # remove the rounding error from a fixed value
                row, target = c.single_target(self.predictive)
                updated.mean[row, c.series] = target
        return ImposedScenario(updated, float(z @ z), len(z), shocks)

    def projected(self, draws: Array, centre: Array, series: int) -> Array:
        """Move one series' draws (rows, paths) by the least that meets its hard constraints.

        The draws meet the constraints as linearised at the mean path `centre`, so a mean of levels
        that are modelled in logs is off in the second order. The residuals are taken in logs, in
        which they are nearly linear even far from the centre.
        """
        hard = [c for c in self.constraints if c.series == series and not c.sd]
        if not self.predictive.logs[series] or all(c.is_single for c in hard):
            return draws
        # A growth rate is measured from -100%, so that it has a log.
        origins = np.array([[-100.0 * c.measure.is_ratio] for c in hard])
        targets = np.array([[c.value] for c in hard]) - origins
        jacobian = np.array([c.linearised(self.predictive, centre)[1] for c in hard])
        jacobian /= np.where([[c.is_single] for c in hard], 1, targets)
        draws, pending, inverse = draws.copy(), np.arange(draws.shape[1]), np.linalg.pinv(jacobian)
        for _ in range(_MAX_ITERATIONS):
            quantities = np.array([c.quantity(self.predictive, draws[:, pending]) for c in hard])
            with np.errstate(all="ignore"):
                residuals = np.log(targets / (quantities - origins))
            residuals = np.nan_to_num(residuals, posinf=0, neginf=0)
            is_off = abs(residuals).max(axis=0) > 1e-12  # more than a rounding error
            if not len(pending := pending[is_off]):
                break
            draws[:, pending] += inverse @ residuals[:, is_off]
        return draws

    def _linearised(self, point: Array) -> tuple[Array, Array]:
        """Return the n constraints' residuals at a path (rows, m), and C as (n, rows * m)."""
        series = [constraint.series for constraint in self.constraints]
        residuals, jacobian = np.empty(len(series)), np.zeros((len(series), *point.shape))
        for k, (i, constraint) in enumerate(zip(series, self.constraints, strict=True)):
            residuals[k], jacobian[k, :, i] = constraint.linearised(self.predictive, point[:, i])
        if not np.isfinite(residuals).all() or not np.isfinite(jacobian).all():
            name = self.predictive.past.names[series[np.isfinite(residuals).argmin()]]
            raise DataError(
                f"The condition on {name!r} takes growth from a value that is not positive. "
                "State it for the level."
            )
        return residuals, jacobian.reshape(len(jacobian), -1)
