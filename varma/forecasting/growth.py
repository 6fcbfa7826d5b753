"""Forecasts of growth rates and calendar means, which are functions of both data and forecast.

`PathDistribution` joins the data and the forecast into one path. A `Measure` is a function of that
path; each takes another as its input, as in the growth of annual means. `MeasuredForecast` is the
distribution of a measure.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, VarmaWarning, warn
from varma._linalg import square_root
from varma._types import Array, Indices, Mask
from varma.data import dates
from varma.data.sample import Sample
from varma.forecasting import marginals
from varma.forecasting.joint_distribution import JointForecast
from varma.forecasting.marginals import PATHS, QuantileTable

Period = Literal["M", "Q", "Y"]
_PER_YEAR = {"M": 12, "Q": 4, "Y": 1}
_MEANS = {"M": "monthly mean", "Q": "quarterly mean", "Y": "annual mean"}


class Measure:
    """The identity measure, which reports the path's values, and the base class of the others.

    `index` has the measure's dates, and `words` its units for labels. `is_ratio` says whether a
    growth rate is involved, and `is_mean` whether a calendar mean is.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index, self.per_year = index, dates.periods_in_year(index)
        # The first and last row of the path in each of the measure's periods.
        self.first: Indices = np.arange(len(index))
        self.last: Indices = self.first
        self.words: tuple[str, ...] = ()
        self.is_ratio = self.is_mean = False

    def of_series(self, name: Hashable) -> "Measure":
        """Return the measure to apply to one series. It has the same dates and the same `needs`."""
        return self

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """Return the start and stop of the path's rows that these rows of the measure depend on."""
        return start, stop

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        """Return rows `start` to `stop` of the measure, from the rows of the path that it `needs`.

        The path is (rows, ...) and may be complex. With `strict`, a growth rate that does not
        exist is NaN: see `Growth`.
        """
        return path


class Growth(Measure):
    """Per cent changes over `periods` rows of another measure, or their compound annual rate.

    There is no rate from a base that is not positive, and no compound rate to a negative value. A
    simulated path that crosses zero must still rank correctly among the others. So unless `strict`,
    the change is divided by the base's absolute value, and compounding keeps the factor's sign.

    If `series` names some series, `of_series` leaves the others in the parent's units.
    """

    def __init__(
        self, parent: Measure, periods: int, annualised: bool, series: Sequence[Hashable] = ()
    ) -> None:
        self.parent, self.lag = parent, check.count("periods", periods, 1)
        self.annualised, self.series = annualised, series
        if annualised and not parent.per_year:
            raise ArgumentError(
                "annualised=True needs monthly, quarterly or annual dates. Give the data a "
                "PeriodIndex of those, take average('M') of days or weeks first, or compound "
                "the rates yourself."
            )
        self.power = parent.per_year / self.lag if annualised else 1
        self.index, self.per_year = parent.index[periods:], parent.per_year
        self.first, self.last = parent.first[periods:], parent.last[periods:]
        self.is_mean = parent.is_mean
        unit = dates.period_name(self.per_year)
        words = f"% on a {unit} earlier" if periods == 1 else f"% over {periods} {unit}s"
        words += annualised * ", annualised" + bool(series) * f" for {', '.join(map(str, series))}"
        self.words, self.is_ratio = (*parent.words, words), True

    def of_series(self, name: Hashable) -> Measure:
        parent = self.parent.of_series(name)
        if self.series and name not in self.series:
            return _Later(parent, self.lag)
        is_same = parent is self.parent and not self.series
        return self if is_same else Growth(parent, self.lag, self.annualised)

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return self.parent.needs(start, stop + self.lag)

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        values = self.parent(path, start, stop + self.lag, strict)
        base, later = values[: -self.lag], values[self.lag :]
        with np.errstate(all="ignore"):
            factors = later / base
            factors = np.where(base.real < 0, 2 - factors, factors)  # 1 + (later - base) / |base|
            if strict:
                exists = (base.real > 0) & ((later.real >= 0) | (self.power == 1))
                factors = np.where(exists, factors, np.nan)
            if self.power != 1:
                signs = np.sign(factors.real)
                factors = signs * (signs * factors) ** self.power
            return 100 * (factors - 1)


class _Later(Measure):
    """Another measure from its row `lag` on, which has the dates of that measure's `Growth`."""

    def __init__(self, parent: Measure, lag: int) -> None:
        self.parent, self.lag = parent, lag
        self.index, self.per_year = parent.index[lag:], parent.per_year
        self.first, self.last = parent.first[lag:], parent.last[lag:]
        self.words, self.is_ratio, self.is_mean = parent.words, parent.is_ratio, parent.is_mean

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return self.parent.needs(start, stop + self.lag)

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        return self.parent(path, start, stop + self.lag, strict)[self.lag :]


def chosen_series(series: Any, names: Sequence[Hashable]) -> list[Hashable]:
    """Return the names that the argument `series` of a growth rate selects; none if it is all."""
    chosen = sorted(check.positions("series", series, names))
    return [names[i] for i in chosen] if len(chosen) < len(names) else []


def warn_of_longer_span(measure: Measure, span: int, names: Sequence[Hashable]) -> None:
    """Warn if the periods of a growth rate of aggregates may have been meant as rows of the data.

    The aggregates have a value every `span` rows, so only a multiple of that can be such a count.
    """
    if isinstance(measure, Growth) and not measure.is_mean and span > 1 and not measure.lag % span:
        warn(
            f"An aggregate counts its own periods here, so growth({measure.lag}) of "
            f"{check.listing(names)} is {measure.words[-1]}, which is {measure.lag * span} rows "
            f"of the data. For its growth over {measure.lag} rows, as in forecast(...)."
            f"growth({measure.lag}), use growth({measure.lag // span}).",
            VarmaWarning,
        )


class Average(Measure):
    """Means of another measure over the calendar months, quarters or years that it fully covers."""

    def __init__(self, parent: Measure, period: str) -> None:
        self.parent, self.period = parent, check.choice("period", period, _PER_YEAR)
        self.per_year = _PER_YEAR[period]
        if not isinstance(parent.index, pd.PeriodIndex | pd.DatetimeIndex):
            raise ArgumentError("A calendar mean needs dates. Give the data a PeriodIndex.")
        if parent.per_year % self.per_year:
            raise ArgumentError(
                f"These are values by {dates.period_name(parent.per_year)}, which have no "
                f"{_MEANS[period]}. Choose a longer period."
            )
        periods = dates.periods_of(parent.index, period)
        edges = np.append(np.unique(periods.asi8, return_index=True)[1], len(periods))
        if parent.per_year:
            is_whole = np.diff(edges)[[0, -1]] == parent.per_year // self.per_year
        else:  # days or weeks: the first period may have begun before the data
            after, has_calendar = dates.following(parent.index, 1), dates.has_calendar(parent.index)
            has_ended = has_calendar and periods[-1] not in dates.periods_of(after, period)
            is_whole = np.array([False, has_ended])
        # Period j has the parent's rows edges[j] to edges[j + 1] - 1.
        self.edges = edges[int(not is_whole[0]) : len(edges) - int(not is_whole[1])]
        self.index = periods[self.edges[:-1]]
        self.first, self.last = parent.first[self.edges[:-1]], parent.last[self.edges[1:] - 1]
        self.words, self.is_ratio = (*parent.words, _MEANS[period]), parent.is_ratio
        self.is_mean = True

    def of_series(self, name: Hashable) -> Measure:
        parent = self.parent.of_series(name)
        return self if parent is self.parent else Average(parent, self.period)

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        return self.parent.needs(self.edges[start], self.edges[stop])

    def __call__(self, path: Array, start: int, stop: int, strict: bool = False) -> Array:
        edges = self.edges[start : stop + 1]
        values = self.parent(path, edges[0], edges[-1], strict)
        return np.array([part.mean(axis=0) for part in np.split(values, edges[1:-1] - edges[0])])


def with_jacobian(function: Callable[[Any], Any], point: Array) -> tuple[Array, Array]:
    """Return a function's value at a path (rows, ...), and its derivative by each row.

    The derivatives are on a new last axis. The function must treat the path's columns separately. A
    complex step makes them exact to rounding (Squire and Trapp, 1998).
    """
    step, rows = 1e-30, len(point)  # any step whose square vanishes in rounding will do
    directions = np.eye(rows).reshape(rows, *(1,) * (point.ndim - 1), rows)
    values = function(point[..., None] + 1j * step * directions)
    return values.real[..., 0], values.imag / step


@dataclass(frozen=True, eq=False)
class PathDistribution:
    """The observed past, and the joint distribution of the future and of recent missing values.

    The path is the rows of `past` followed by those of `future`. `back` counts the last rows of the
    past that a joint distribution includes.
    """

    past: Sample
    future: pd.Index
    logs: Mask  # the series whose joint distribution is that of their logs
    compute_joint: Callable[[int], JointForecast]  # computes the joint distribution, given `back`
    max_back: int  # the largest `back` that `compute_joint` accepts
    is_levels: bool  # whether the series are as the user gave them, and not transformed
    latent: Mask | bool = False  # the series seen only at a lower frequency
    imputed: Callable[[], tuple[Array, Array]] | None = None  # the past's smoothed means, variances
    min_back: int = 0  # the least `back` that a scenario's conditions need
    # Given (draws, mean path, series), moves the draws so that they meet a scenario's conditions.
    projected: Callable[[Array, Array, int], Array] | None = None
    span: int = 1  # the rows of the data in one row of the path; more than 1 in a nowcast
    joints: dict[int, JointForecast] = field(default_factory=dict, init=False)  # cached, by `back`
    _errors: dict[int, Array] = field(default_factory=dict, init=False)
    _measured: dict[tuple[str, ...], "MeasuredForecast"] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"joints": {}, "_errors": {}, "_measured": {}}

    def require_levels(self) -> None:
        """Raise an error if the series are transformed, since growth rates need their levels."""
        if not self.is_levels:
            raise ArgumentError(
                "Growth rates are those of the levels, and these series are transformed. "
                "Pass levels=True."
            )

    def measured_by(self, measure: Measure) -> "MeasuredForecast":
        """Return the forecast in the units of `measure`; the same object for the same units."""
        if measure.words not in self._measured:
            self._measured[measure.words] = MeasuredForecast(self, measure)
        return self._measured[measure.words]

    @cached_property
    def index(self) -> pd.Index:
        """The dates of the whole path."""
        if dates.has_calendar(self.past.index) or not isinstance(self.future, pd.RangeIndex):
            return dates.joined(self.past.index, self.future)
        return pd.RangeIndex(self.future[0] - len(self.past.index), self.future[-1] + 1)

    @cached_property
    def known(self) -> Array:
        """The path (rows, m) in the data's units, with NaN where a value is uncertain."""
        past = np.where(self.latent, np.nan, self.past.values)
        return np.pad(past, [(0, len(self.future)), (0, 0)], constant_values=np.nan)

    def back(self, first: int, series: slice | list[int] = slice(None)) -> int:
        """Return how many rows of the past a joint distribution needs for the path from `first` on.

        They go back to the first missing value of these series, but are at most `max_back`.
        """
        gaps = np.argwhere(np.isnan(self.known[first : len(self.past.index), series]))
        return min(len(self.past.index) - first - gaps[0, 0], self.max_back) if len(gaps) else 0

    def joint(self, back: int) -> JointForecast:
        """Return the joint distribution of the last `back` past rows and the future."""
        if back not in self.joints:
            self.joints[back] = self.compute_joint(back)
        return self.joints[back]

    def errors(self, back: int) -> Array:
        """Return simulated errors (m, rows, paths) of a joint distribution that is not normal.

        The seed is fixed, since the draws only serve for numerical integration.
        """
        if back not in self._errors:
            joint = self.joint(back)
            assert joint.errors is not None
            size = 2 * PATHS * joint.mean.size  # up to four copies, in single precision
            check.affordable("These intervals", size, "Ask for fewer steps.")
            batches = joint.errors.batches(PATHS, np.random.default_rng(0), np.float32)
            self._errors[back] = np.ascontiguousarray(np.concatenate(list(batches)).T)
        return self._errors[back]

    def spliced(self, values: Array, series: int, first: int, stop: int) -> Array:
        """Return rows `first` to `stop` of one series' path, (rows, n), in the data's units.

        Observed values come from the data. The others come from `values` (last rows, n), which are
        on the scale of the joint distribution, and so in logs where it is.
        """
        known, begin = self.known[first:stop, series], len(self.known) - len(values)
        path = np.empty((len(known), values.shape[1]), values.dtype)
        to_data_units = np.exp if self.logs[series] else np.positive
        with np.errstate(over="ignore"):  # a path from far out in a heavy tail
            for row, value in enumerate(known):
                if np.isnan(value) and first + row >= begin:
                    to_data_units(values[first + row - begin], out=path[row])
                else:
                    path[row] = value
        return path


class MeasuredForecast(marginals.Tabulated):
    """A forecast in the units of a measure, at the measure's dates that end after the data."""

    def __init__(self, predictive: PathDistribution, measure: Measure) -> None:
        self.predictive, self.measure = predictive, measure
        self.start = int(np.searchsorted(measure.last, len(predictive.past.index)))
        self.stop = len(measure.index)
        if measure.is_ratio:
            predictive.require_levels()
        if isinstance(measure, Growth) and measure.lag >= len(measure.parent.index) > 0:
            raise ArgumentError(
                f"growth({measure.lag}) reaches back beyond the first date, "
                f"{dates.label(measure.parent.index[0])}. Take it over fewer periods."
            )
        if self.start == self.stop:
            raise ArgumentError(
                f"The forecast, {dates.span(predictive.future)}, completes no value in these "
                f"units: {', '.join(measure.words)}. Forecast further ahead, or average over a "
                "shorter period."
            )
        self.rows = measure.needs(self.start, self.stop)
        self.back = max(predictive.back(self.rows[0]), predictive.min_back)
        self.index = measure.index[self.start :]
        self.by_series = [measure.of_series(name) for name in predictive.past.names]

    @property
    def history(self) -> Sample:
        """The measure at the earlier dates. An aggregate's high-frequency values are estimates."""
        predictive, values = self.predictive, self.predictive.past.values
        if np.any(predictive.latent) and predictive.imputed is not None:
            mean = predictive.imputed()[0]
            mean = np.where(predictive.logs, np.exp(mean * predictive.logs), mean)
            values = np.where(predictive.latent, mean, values)
        if self.start:
            needed = values[slice(*self.measure.needs(0, self.start))]
            columns = zip(self.by_series, needed.T, strict=True)
            values = np.array([own(path, 0, self.start, strict=True) for own, path in columns]).T
        return Sample(values[: self.start], predictive.past.names, self.measure.index[: self.start])

    def _apply_measure(self, values: Array, series: int, strict: bool = False) -> Array:
        """Apply the measure to a series' draws (rows, paths) from the joint distribution."""
        if self.predictive.projected is not None:
            centre = self.predictive.joint(self.back).mean[:, series]
            values = self.predictive.projected(values, centre, series)
        path = self.predictive.spliced(values, series, *self.rows)
        return self.by_series[series](path, self.start, self.stop, strict)

    def _require_affordable(self, paths: int, series: int, remedy: str) -> None:
        """Refuse to keep this many paths of so many series, if they would not fit in memory."""
        rows = self.back + len(self.predictive.future)
        # Rough counts of copies. One series at a time is spliced to its data, and measured.
        size = paths * (4 * rows * series + 8 * (self.rows[1] - self.rows[0]))
        check.affordable(f"{paths:,} paths of {rows:,} periods", size, remedy)

    def draw(self, paths: int, rng: np.random.Generator, is_normal: bool = False) -> Array:
        """Draw the measure as (paths, dates, m); with `is_normal`, as if the errors were normal."""
        remedy = "Ask for fewer steps." if is_normal else "Ask for fewer paths or steps."
        self._require_affordable(paths, len(self.predictive.logs), remedy)
        joint = self.predictive.joint(self.back)
        draws = (joint._replace(errors=None) if is_normal else joint).draw(paths, rng).T
        return np.array([self._apply_measure(of_series, i) for i, of_series in enumerate(draws)]).T

    def cov(self) -> Array:
        """Return the covariances (dates, m, m): simulated correlations, scaled to `stderr`."""
        draws = self.draw(PATHS, np.random.default_rng(0), is_normal=True)
        errors = np.moveaxis(draws - draws.mean(axis=0), 0, 2)
        norms = np.sqrt((errors**2).sum(axis=2))
        errors *= (self.stderr / np.where(norms > 0, norms, np.inf))[..., None]
        return errors @ errors.swapaxes(1, 2)

    def _normal_draws(self, joint: JointForecast, series: int) -> Array:
        """Return fixed normal draws (rows, paths) with exactly one series' mean and covariance."""
        self._require_affordable(2 * marginals.pairs(len(joint.mean)), 1, "Ask for fewer steps.")
        root = square_root(joint.cov[:, series, :, series])
        return joint.mean[:, [series]] + root @ marginals.matched_normal(len(root))

    @cached_property
    def _moments(self) -> Array:
        """The means and standard deviations (2, dates, m), under normal shocks."""
        # Under t errors a growth rate has no moments, so take normal errors of the same covariance.
        joint, moments = self.predictive.joint(self.back), []
        for i, centre in enumerate(joint.mean.T[..., None]):
            central = self._apply_measure(centre, i, strict=True)
            errors = self._apply_measure(self._normal_draws(joint, i), i, strict=True) - central
            moments.append([central[:, 0] + errors.mean(axis=1), errors.std(axis=1)])
        return np.stack(moments, axis=2)

    @cached_property
    def _table(self) -> QuantileTable:
        """The quantiles of the measure over simulated paths."""
        # The quantiles are NaN where the mean path has no growth rate.
        joint, tables = self.predictive.joint(self.back), []
        for i, centre in enumerate(joint.mean.T[..., None]):
            central = self._apply_measure(centre, i, strict=True)
            if joint.errors is None:
                errors = self._apply_measure(self._normal_draws(joint, i), i) - central
                table = marginals.controlled_quantiles(
                    errors, marginals.matched_normal(len(centre))
                )
            else:
                self._require_affordable(PATHS, 1, "Ask for fewer steps.")
                errors = self.predictive.errors(self.back)[i]
                signs = (1, -1) if joint.errors.is_symmetric else (1,)
                sides = [self._apply_measure(centre + sign * errors, i) - central for sign in signs]
                table = marginals.empirical_quantiles(np.hstack(sides))
            tables.append(central.T + table)
        return QuantileTable(np.stack(tables, axis=2))
