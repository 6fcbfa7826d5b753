"""Compute a fit's predictions in the units asked for: the modelled series, or their levels.

In both, x holds the regressors for the rows of the sample and of the forecast, and so sets the
horizon. A series is "cumulated" if the state vector contains its level, which gaps and aggregation
require. Transforms go by FRED code: 1 is none, 6 "log-diff2" and 7 "growth-diff".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from varma import _polynomials as polynomials
from varma._errors import DataError
from varma._types import Array, Mask
from varma.data.differencing import CODES, polynomial
from varma.data.sample import Sample
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting.joint_distribution import JointForecast, first_simulated_row
from varma.statespace import kalman, smoothing
from varma.statespace.system import Process


@dataclass(frozen=True)
class ForecastUnits:
    """A fit's predictions of the series as they are modelled, that is, after any transform."""

    applied: AppliedModel

    @property
    def logs(self) -> Mask:
        """A mask of the series whose predictive distribution is that of their logs."""
        return np.zeros(self.applied.y.shape[1], dtype=bool)

    @property
    def past(self) -> Sample:
        """The data in these units."""
        return self.applied.dataset.sample

    @property
    def observer(self) -> AppliedModel:
        """The applied model whose Kalman filter observes the series in these units."""
        return self.applied

    def on(self, applied: AppliedModel) -> Self:
        """Return these units for another model applied to data."""
        return replace(self, applied=applied)

    def process(self, params: Array, x: Array) -> Process:
        """Return a state space form whose last m series are in these units."""
        return self.applied.process(params, x, "modelled")

    def joint_of_rows(
        self, params: Array, x: Array, first: int, stop: int | None = None
    ) -> JointForecast:
        """Return the distribution of the rows `first` to `stop`, given the data before `stop`."""
        process = self.process(params, x)
        process = process._replace(offset=process.offset[:stop], y=process.y[:stop])
        joint = JointForecast.smoothed(self.observer, process, first)
        return joint.of_series(slice(-self.applied.y.shape[1], None))

    def future(self, params: Array, x: Array, back: int = 0) -> JointForecast:
        """Return the distribution of the sample's last `back` rows and of the forecast's rows."""
        return self.joint_of_rows(params, x, len(self.applied.y) - back)

    def mean_jacobian(self, params: Array, x: Array, back: int) -> Array:
        """Return the Jacobian (rows, m, n) of `future`'s mean in n whitened estimation errors."""
        return self._process_jacobian(params, x, len(self.applied.y) - back, "modelled")

    def _process_jacobian(self, params: Array, x: Array, first: int, of: str) -> Array:
        """Return `mean_jacobian` for the rows from `first` on, without a joint covariance.

        `of` is "modelled" or "levels", as in `AppliedModel.process`.
        """
        applied, m = self.applied, self.applied.y.shape[1]
        return applied.estimation.errors.jacobian(
            lambda point: kalman.expected(applied.process(point, x, of), first)[:, -m:],
            params,
            (len(x) - first) * m,
        )

    def effects(self, changes: Array, centre: Array) -> Array:
        """Convert n small changes (steps, m, n) of the modelled series' path to these units.

        `centre` (steps + 1, m) is the path at which to linearise. It begins one row earlier.
        """
        return changes

    @property
    def is_levels(self) -> bool:
        """Whether the series are in the units in which the user gave them."""
        return not self.applied.dataset.is_transformed

    def published_weights(self, series: int) -> tuple[Array, float]:
        """Return the lag weights and the constant that turn a series' rows into its aggregate."""
        dataset = self.applied.dataset
        code, aggregate = dataset.codes[series], dataset.aggregates[series]
        weights, constant = aggregate.weights(CODES[code][1] == "log")
        if self.is_levels:
            return weights, constant
        for _ in range(CODES[code][2]):  # (1 - L^span) / (1 - L)
            weights, constant = np.convolve(weights, np.ones(aggregate.span)), 0.0
        return weights, constant * (not dataset.seasonal_diff[0])

    def marginals(self, x: Array, known: int) -> tuple[Array, Array]:
        """Forecast from the first `known` rows: means (steps, m) and covariances (steps, m, m)."""
        applied, m = self.observer, self.applied.y.shape[1]
        process = self.process(applied.params, x)
        mean, cov = kalman.forecast(kalman.resumed(process, known), len(x) - known)
        return (mean + process.offset[known:])[:, -m:], cov[:, -m:, -m:]

    def future_moments(self, x: Array) -> tuple[Array, Array]:
        """Return each forecast step's mean and covariance, without a scenario."""
        return self.marginals(x, len(self.applied.y))

    def imputed(self) -> tuple[Array, Array]:
        """Return the means and variances (rows, m) of the rows of `past`, given all data."""
        applied = self.applied
        if not np.isnan(applied.y).any() and not applied.cumulated:
            return applied.y, np.zeros(applied.y.shape)
        return self._smoothed(self.past.values)

    def _smoothed(self, known: Array, states: Sequence[int] = ()) -> tuple[Array, Array]:
        """Return the data `known` with its gaps filled by the Kalman smoother, and the variances.

        An aggregate's high-frequency values all count as gaps. The state variables at the positions
        `states` are appended as further series.
        """
        applied, rows = self.applied, len(known)
        process = self.on(applied.with_dated_volatility()).process(
            applied.params, applied.dataset.x
        )
        selector = np.eye(process.system.shape[1])[list(states)]
        process = process.with_unobserved(selector, np.zeros((rows, len(selector))))
        known = np.where(np.array(applied.dataset.spans) == 1, known, np.nan)
        known = np.hstack([known, np.full((rows, len(selector)), np.nan)])
        is_missing = np.isnan(known)
        has_gap = is_missing.any(axis=1) | np.isnan(applied.y).any(axis=1)
        done, system = process.skip_known_rows(int(has_gap.argmax()))
        width, offset = known.shape[1], process.offset
        mean, variance = process.deviations, np.zeros(offset.shape)
        mean[done:], variance[done:] = smoothing.impute(system, mean[done:])
        filled = np.where(is_missing, (mean + offset)[:, -width:], known)
        return filled, variance[:, -width:] * is_missing

    def aggregation_weights(self, series: int) -> Array:
        """Return the differencing polynomial from a series of `observer.y` to these units."""
        dataset = self.applied.dataset
        if series not in self.applied.cumulated:
            return np.ones(1)
        code = 6 if dataset.codes[series] == 7 else dataset.codes[series]
        return polynomial(code, dataset.seasonal_diff, dataset.spans[series])


class _LevelUnits(ForecastUnits):
    """A fit's predictions of the levels of transformed series, or of their logs."""

    @property
    def logs(self) -> Mask:
        return np.array([CODES[code][1] != "level" for code in self.applied.dataset.codes])

    @property
    def past(self) -> Sample:
        return self.applied.dataset.levels

    @cached_property
    def observer(self) -> AppliedModel:
        return self.applied.in_levels()

    def process(self, params: Array, x: Array) -> Process:
        return self.observer.process(params, x, "levels")

    @property
    def is_levels(self) -> bool:
        return True

    def effects(self, changes: Array, centre: Array) -> Array:
        """Sum up the changes to undo the differences. Only "growth-diff" uses `centre`."""
        dataset = self.applied.dataset
        sums = polynomials.undifferenced(changes.copy(), dataset.differences)
        for i, code in enumerate(dataset.codes):
            if code == 7:  # the log of a product of growth factors
                sums[:, i] = (sums[:, i] / np.exp(np.diff(centre[:, i]))[:, None]).cumsum(axis=0)
        return sums

    def future(self, params: Array, x: Array, back: int = 0) -> JointForecast:
        """Return the joint distribution of the levels, by summing up the modelled differences.

        The sums start from the last known levels. If some series end early, that is inside the
        sample, and the sums are conditioned on the levels observed later.
        """
        applied, dataset = self.applied, self.applied.dataset
        process = applied.process(params, x, "levels")
        codes, differences, first = self._integration_start(back)
        before, known = np.split(dataset.levels.values, [first + dataset.lost])
        if applied.cumulated:
            joint = JointForecast.smoothed(applied, process, first)
            joint, known = joint.of_series(slice(-len(codes), None)), np.nan * known
        else:
            joint = JointForecast.after(applied, process, first)
        steps, logs = len(x) - len(applied.y), self.logs
        known = np.pad(known, [(0, steps), (0, 0)], constant_values=np.nan)
        if (known[:, logs] <= 0).any():
            raise DataError(
                "A level that is modelled in logs or growth rates must be positive. Correct the "
                "last rows of the data, or choose another transform."
            )
        known[:, logs] = np.log(known[:, logs])
        before = before[len(before) - dataset.lost :]
        joint = joint.integrated(codes, differences, before).given(known).last(back + steps)
        # The exponential of a float64 overflows at about 709.
        if ((joint.mean + joint.variances)[:, logs] > 700).any():
            raise DataError("The forecasts overflow in levels. Ask for fewer steps.")
        return joint

    def _integration_start(self, back: int) -> tuple[list[int], list[Array], int]:
        """Return the transforms and differences that are left to undo, and the row to start at.

        Just before that row, each series needs as many known levels as its differences have lags.
        """
        applied, dataset = self.applied, self.applied.dataset
        codes, differences = list(dataset.codes), list(dataset.differences)
        for i in applied.cumulated:
            codes[i], differences[i] = 1, np.ones(1)
        depths = [len(differences[i]) - 1 + (code == 7) for i, code in enumerate(codes)]
        missing, lost = np.isnan(dataset.levels.values), dataset.lost
        needed = np.arange(lost, 0, -1)[:, None] <= depths
        for first in range(min(first_simulated_row(applied), len(applied.y) - back), -1, -1):
            if not (missing[first : first + lost] & needed).any():
                return codes, differences, first
        raise DataError(
            "There is no date at which the levels of all differenced series are known. Pass "
            "levels=False, or fill a gap."
        )

    def mean_jacobian(self, params: Array, x: Array, back: int) -> Array:
        applied, dataset = self.applied, self.applied.dataset
        first = self._integration_start(back)[2]
        has_level = ~np.isnan(self.past.values[first + dataset.lost :])
        # The mean is no plain sum of expected differences under transform 7, or if a level is
        # known whose difference is not.
        if 7 in dataset.codes or (has_level & np.isnan(applied.y[first:])).any():
            size = (len(x) - first) * len(dataset.codes)
            errors = applied.estimation.errors
            return errors.jacobian(lambda point: self.future(point, x, back).mean, params, size)
        changes = self._process_jacobian(params, x, first, "levels")
        jacobian = self.effects(changes, np.zeros(0))
        jacobian[:, applied.cumulated] = changes[:, applied.cumulated]
        return jacobian[len(applied.y) - back - first :]

    def future_moments(self, x: Array) -> tuple[Array, Array]:
        joint = self.future(self.applied.params, x)
        return joint.mean, joint.cov_by_row

    def imputed(self) -> tuple[Array, Array]:
        """Return the smoothed levels and variances, with the first rows that differencing drops."""
        applied, dataset = self.observer, self.applied.dataset
        head = dataset.levels.values[: dataset.lost].copy()
        head[:, self.logs] = np.log(head[:, self.logs])
        head[:, np.array(dataset.spans) > 1] = np.nan
        head_variance, m = 0 * head, head.shape[1]
        # Unknown presample levels are smoothed as states: the last entries of the first state.
        places, states, end = [], [], 0
        spec = applied.spec if isinstance(applied, AppliedVarma) else None
        for cumulator in reversed(spec.observation.cumulators if spec else ()):
            end -= cumulator.lags
            for lag in np.flatnonzero(np.isnan(cumulator.before)).tolist():
                places.append((-1 - lag, cumulator.series))
                states.append(end + lag)
        mean, variance = applied.y, 0 * applied.y
        if states or np.isnan(applied.y).any():
            mean, variance = self._smoothed(applied.y, states)
        for column, place in enumerate(places, m):
            head[place], head_variance[place] = mean[0, column], variance[0, column]
        return np.vstack([head, mean[:, :m]]), np.vstack([head_variance, variance[:, :m]])

    def aggregation_weights(self, series: int) -> Array:
        return np.ones(1)


def forecast_units(applied: AppliedModel, levels: bool) -> ForecastUnits:
    """Return the units that a method's argument `levels` asks for."""
    in_levels = levels and applied.dataset.is_transformed
    return _LevelUnits(applied) if in_levels else ForecastUnits(applied)
