"""The data and the forecast as one path, and the distribution of its growth rates and means."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from varma._checks import affordable
from varma._errors import ArgumentError
from varma._linalg import square_root
from varma._types import Array, Mask
from varma.analysis.forecast import tabulated
from varma.analysis.forecast.joint import JointForecast
from varma.analysis.forecast.measures import Measure
from varma.analysis.forecast.predictive import PATHS
from varma.data import dates
from varma.data.sample import Sample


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
    # The aggregates, whose data are sums or means of several rows, and a function that returns the
    # smoothed means and variances of the past's single rows.
    latent: Mask | bool = False
    imputed: Callable[[], tuple[Array, Array]] | None = None
    # For a scenario: the least `back` that its conditions need, and `Scenario.projected`.
    min_back: int = 0
    projected: Callable[[Array, Array, int], Array] | None = None
    _joints: dict[int, JointForecast] = field(default_factory=dict, init=False)
    _errors: dict[int, Array] = field(default_factory=dict, init=False)
    _measured: dict[tuple[str, ...], "MeasuredForecast"] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_joints": {}, "_errors": {}, "_measured": {}}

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
        """Return the cached joint distribution of the last `back` past rows and the future."""
        if back not in self._joints:
            self._joints[back] = self.compute_joint(back)
        return self._joints[back]

    def remember(self, back: int, joint: JointForecast) -> None:
        """Cache a joint distribution that the caller has computed already."""
        self._joints[back] = joint

    def errors(self, back: int) -> Array:
        """Return simulated errors (m, rows, paths) of a joint distribution that is not normal.

        The seed is fixed: this is a numerical integration, and no random result.
        """
        if back not in self._errors:
            joint = self.joint(back)
            assert joint.errors is not None
            affordable("These intervals", PATHS * joint.mean.size, "Ask for fewer steps.")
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


class MeasuredForecast:
    """A forecast in the units of a measure, at the measure's dates that end after the data."""

    def __init__(self, predictive: PathDistribution, measure: Measure) -> None:
        self.predictive, self.measure = predictive, measure
        self.start = int(np.searchsorted(measure.last, len(predictive.past.index)))
        self.stop = len(measure.index)
        if measure.is_ratio:
            require_levels(predictive)
        if self.start == self.stop:
            raise ArgumentError(
                f"The forecast, {dates.span(predictive.future)}, completes no value in these "
                f"units: {', '.join(measure.words)}. Raise steps, or choose a shorter period."
            )
        self.rows = measure.needs(self.start, self.stop)
        self.back = max(predictive.back(self.rows[0]), predictive.min_back)
        self.index = measure.index[self.start :]

    @property
    def history(self) -> Sample:
        """The measure at the earlier dates. An aggregate's high-frequency values are estimates."""
        predictive, values = self.predictive, self.predictive.past.values
        if np.any(predictive.latent) and predictive.imputed is not None:
            mean = predictive.imputed()[0]
            mean = np.where(predictive.logs, np.exp(mean * predictive.logs), mean)
            values = np.where(predictive.latent, mean, values)
        if self.start:
            values = self.measure(values[slice(*self.measure.needs(0, self.start))], 0, self.start)
        return Sample(values[: self.start], predictive.past.names, self.measure.index[: self.start])

    def measured(self, values: Array, series: int, strict: bool = False) -> Array:
        """Return the measure (dates, paths) of one series' draws (rows, paths) of the joint.

        With `strict`, growth from a value that is not positive is NaN.
        """
        if self.predictive.projected is not None:
            centre = self.predictive.joint(self.back).mean[:, series]
            values = self.predictive.projected(values, centre, series)
        path = self.predictive.spliced(values, series, *self.rows)
        return self.measure(path, self.start, self.stop, strict)

    def draw(self, paths: int, rng: np.random.Generator, is_normal: bool = False) -> Array:
        """Draw the measure as (paths, dates, m); with `is_normal`, as if the errors were normal."""
        joint = self.predictive.joint(self.back)
        draws = (joint._replace(errors=None) if is_normal else joint).draw(paths, rng).T
        return np.array([self.measured(of_series, i) for i, of_series in enumerate(draws)]).T

    def cov(self) -> Array:
        """Return the covariances (dates, m, m): simulated correlations, scaled to `stderr`."""
        draws = self.draw(PATHS, np.random.default_rng(0), is_normal=True)
        errors = np.moveaxis(draws - draws.mean(axis=0), 0, 2)
        norms = np.sqrt((errors**2).sum(axis=2))
        errors *= (self.marginals.stderr / np.where(norms > 0, norms, np.inf))[..., None]
        return errors @ errors.swapaxes(1, 2)

    @cached_property
    def marginals(self) -> tabulated.Tabulated:
        """The marginal distribution of each value."""
        return tabulated.Tabulated(self._moments, self._quantiles)

    def _normal_draws(self, joint: JointForecast, series: int) -> Array:
        """Return fixed normal draws (rows, paths) with exactly one series' mean and covariance."""
        root = square_root(joint.cov[:, series, :, series])
        return joint.mean[:, [series]] + root @ tabulated.matched_normal(len(root))

    def _moments(self) -> Array:
        """Return the means and standard deviations (2, dates, m) under normal errors.

        Those have the true errors' covariance. Under t errors a growth rate has no moments.
        """
        joint, moments = self.predictive.joint(self.back), []
        for i, centre in enumerate(joint.mean.T[..., None]):
            central = self.measured(centre, i, strict=True)
            errors = self.measured(self._normal_draws(joint, i), i, strict=True) - central
            moments.append([central[:, 0] + errors.mean(axis=1), errors.std(axis=1)])
        return np.stack(moments, axis=2)

    def _quantiles(self) -> Array:
        """Return the quantiles (scores, dates, m); NaN where the mean path has no measure.

        Symmetric errors count with both signs.
        """
        joint, tables = self.predictive.joint(self.back), []
        for i, centre in enumerate(joint.mean.T[..., None]):
            central = self.measured(centre, i, strict=True)
            if joint.errors is None:
                errors = self.measured(self._normal_draws(joint, i), i) - central
                table = tabulated.controlled(errors, tabulated.matched_normal(len(centre)))
            else:
                errors = self.predictive.errors(self.back)[i]
                signs = (1, -1) if joint.errors.is_symmetric else (1,)
                sides = [self.measured(centre + sign * errors, i) - central for sign in signs]
                table = tabulated.empirical(np.hstack(sides, dtype=np.float32))
            tables.append(central.T + table)
        return np.stack(tables, axis=2)


def require_levels(predictive: PathDistribution) -> None:
    """Raise an error if the series are transformed, since growth rates need their levels."""
    if not predictive.is_levels:
        raise ArgumentError(
            "Growth rates are those of the levels, and these series are transformed. "
            "Pass levels=True."
        )
