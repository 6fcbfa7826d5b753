"""What a fit's predictions are reported in: the series as they are modelled, or their levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from varma._errors import DataError
from varma._types import Array, Mask
from varma.analysis.forecast.joint import Joint, logged
from varma.analysis.forecast.paths import edge
from varma.data import differencing
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.models import polynomials as poly
from varma.models.statespace import passes, smoothing
from varma.models.statespace.system import Process
from varma.records.base import AppliedModel
from varma.records.varma import AppliedVarma


@dataclass(frozen=True)
class View:
    """The series as they are modelled."""

    applied: AppliedModel

    @property
    def logs(self) -> Mask:
        """The series whose law is that of their logs."""
        return np.zeros(self.applied.y.shape[1], dtype=bool)

    @property
    def past(self) -> Sample:
        """The data."""
        return self.applied.dataset.sample

    @property
    def observer(self) -> AppliedModel:
        """The record whose state holds what it reports."""
        return self.applied

    def on(self, applied: AppliedModel) -> Self:
        """The same view of another record."""
        return replace(self, applied=applied)

    def process(self, params: Array, x: Array) -> Process:
        """One whose last m series are those that it reports."""
        return self.applied.process(params, x, "modelled")

    def stretch(self, params: Array, x: Array, first: int, stop: int | None = None) -> Joint:
        """These rows of x, given the data before `stop`."""
        process = self.process(params, x)
        process = process._replace(offset=process.offset[:stop], y=process.y[:stop])
        whole = Joint.smoothed(self.observer, process, first)
        return whole.of_series(slice(-self.applied.y.shape[1], None))

    def future(self, params: Array, x: Array, back: int = 0) -> Joint:
        """The last `back` rows of the sample, and those after it."""
        return self.stretch(params, x, len(self.applied.y) - back)

    def slopes(self, params: Array, x: Array, back: int) -> Array:
        """Of the mean of `future`, along each independent standard error of the parameters."""
        return self._expected_slopes(params, x, len(self.applied.y) - back, "modelled")

    def _expected_slopes(self, params: Array, x: Array, first: int, of: str) -> Array:
        """Those of the rows of a process from `first` on, which need no joint covariance."""
        applied, m = self.applied, self.applied.y.shape[1]
        return applied.estimation.errors.slopes(
            lambda point: passes.expected(applied.process(point, x, of), first)[:, -m:],
            params,
            (len(x) - first) * m,
        )

    def effects(self, changes: Array, centre: Array) -> Array:
        """Of changes (steps, m, n) in the modelled series, near a path that has one row more."""
        return changes

    @property
    def is_levels(self) -> bool:
        """Whether it reports the series as the user gave them."""
        return not self.applied.dataset.is_transformed

    def published_weights(self, series: int) -> tuple[Array, float]:
        """Those on an aggregate's single rows that make its values, and a constant."""
        dataset = self.applied.dataset
        code, aggregate = dataset.codes[series], dataset.aggregates[series]
        weights, constant = aggregate.weights(differencing.CODES[code][1] == "log")
        if self.is_levels:
            return weights, constant
        for _ in range(differencing.CODES[code][2]):  # (1 - L^span) / (1 - L)
            weights, constant = np.convolve(weights, np.ones(aggregate.span)), 0.0
        return weights, constant * (not dataset.seasonal_diff[0])

    def marginals(self, x: Array, known: int) -> tuple[Array, Array]:
        """Means and covariances of the rows after the `known` ones, each on its own."""
        applied, m = self.observer, self.applied.y.shape[1]
        process = self.process(applied.params, x)
        mean, cov = passes.forecast(passes.resumed(process, known), len(x) - known)
        return (mean + process.offset[known:])[:, -m:], cov[:, -m:, -m:]

    def free_future(self, x: Array) -> tuple[Array, Array]:
        """The means and covariances of `future` without a scenario, as cheaply as it can."""
        return self.marginals(x, len(self.applied.y))

    def imputed(self) -> tuple[Array, Array]:
        """Means and variances for the rows of `past`, given all data."""
        applied = self.applied
        if not np.isnan(applied.y).any() and not applied.cumulated:
            return applied.y, np.zeros(applied.y.shape)
        return self._smoothed(applied.dataset.sample.values)

    def _smoothed(self, known: Array, states: Sequence[int] = ()) -> tuple[Array, Array]:
        """The filter begins at the first gap. Any of these states follow as further series."""
        applied, rows = self.applied, len(known)
        process = self.on(applied.dated()).process(applied.params, applied.dataset.x)
        picks = np.eye(len(process.system.transition))[list(states)]
        process = process.with_unseen(picks, np.zeros((rows, len(picks))))
        known = np.where(np.array(applied.dataset.spans) == 1, known, np.nan)
        known = np.hstack([known, np.full((rows, len(picks)), np.nan)])
        is_open = np.isnan(known)
        has_gap = is_open.any(axis=1) | np.isnan(applied.y).any(axis=1)
        done, system = process.past_known(int(has_gap.argmax()))
        width, offset = known.shape[1], process.offset
        mean, variance = process.deviations, np.zeros(offset.shape)
        mean[done:], variance[done:] = smoothing.impute(system, mean[done:])
        return np.where(is_open, (mean + offset)[:, -width:], known), variance[:, -width:] * is_open

    def at_own_frequency(self, series: int) -> Array:
        """The lag polynomial from what `observer` observes of a series to what is published."""
        dataset = self.applied.dataset
        if series not in self.applied.cumulated:
            return np.ones(1)
        code = 6 if dataset.codes[series] == 7 else dataset.codes[series]
        return differencing.polynomial(code, dataset.seasonal_diff, dataset.spans[series])


class Levels(View):
    """The levels, or their logs where those are modelled."""

    @property
    def logs(self) -> Mask:
        return logged(self.applied.dataset.codes)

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
        dataset, found = self.applied.dataset, np.empty(changes.shape)
        for i, (code, polynomial) in enumerate(
            zip(dataset.codes, dataset.differences, strict=True)
        ):
            lags = -polynomial[1:, None, None]
            found[:, i] = poly.filter_rows(lags, lags[:0], changes[:, i].T[..., None])[..., 0].T
            if code == 7:  # the log of a product of growth factors
                found[:, i] = (found[:, i] / np.exp(np.diff(centre[:, i]))[:, None]).cumsum(axis=0)
        return found

    def future(self, params: Array, x: Array, back: int = 0) -> Joint:
        """A series that is not cumulated is summed up from its last known level.

        Where the data end raggedly, the stretch therefore begins inside the sample, and is
        conditioned on what was observed there.
        """
        applied, dataset, cumulated = self.applied, self.applied.dataset, self.applied.cumulated
        process = applied.process(params, x, "levels")
        codes, differences, first = self._summation(back)
        before, known = np.split(dataset.levels.values, [first + dataset.lost])
        if cumulated:
            stretch = Joint.smoothed(applied, process, first).of_series(slice(-len(codes), None))
            known = np.nan * known
        else:
            stretch = Joint.after(applied, process, first)
        steps, logs = len(x) - len(applied.y), self.logs
        known = np.pad(known, [(0, steps), (0, 0)], constant_values=np.nan)
        if (known[:, logs] <= 0).any():
            raise DataError("A level that is modelled in logs or growth rates must be positive.")
        known[:, logs] = np.log(known[:, logs])
        before = before[len(before) - dataset.lost :]
        found = stretch.integrated(codes, differences, before).given(known).last(back + steps)
        if ((found.mean + np.einsum("tii->ti", found.variances))[:, logs] > 700).any():
            raise DataError("The forecasts overflow in levels. Ask for fewer steps.")
        return found

    def _summation(self, back: int) -> tuple[list[int], list[Array], int]:
        """The transforms and differences that the process leaves to undo, and from which row."""
        applied, dataset, cumulated = self.applied, self.applied.dataset, self.applied.cumulated
        codes = [1 if i in cumulated else code for i, code in enumerate(dataset.codes)]
        differences = [
            np.ones(1) if i in cumulated else one for i, one in enumerate(dataset.differences)
        ]
        depths = [len(one) - 1 + (code == 7) for code, one in zip(codes, differences, strict=True)]
        first = _last_anchor(dataset, depths, min(edge(applied), len(applied.y) - back))
        return codes, differences, first

    def slopes(self, params: Array, x: Array, back: int) -> Array:
        applied, dataset = self.applied, self.applied.dataset
        codes, _, first = self._summation(back)
        is_unused = np.isnan(applied.y[first:]) & ~np.isnan(
            self.past.values[first + dataset.lost :]
        )
        if 7 in dataset.codes or is_unused.any():  # the levels are no sums of what is filtered
            size = (len(x) - first) * len(codes)
            return applied.estimation.errors.slopes(
                lambda one: self.future(one, x, back).mean, params, size
            )
        changes = self._expected_slopes(params, x, first, "levels")
        found = self.effects(changes, np.zeros(0))
        found[:, applied.cumulated] = changes[:, applied.cumulated]
        return found[len(applied.y) - back - first :]

    def free_future(self, x: Array) -> tuple[Array, Array]:
        found = self.future(self.applied.params, x)
        return found.mean, found.variances

    def imputed(self) -> tuple[Array, Array]:
        """With the first rows, which differencing takes."""
        applied, dataset = self.observer, self.applied.dataset
        first = dataset.levels.values[: dataset.lost].copy()
        first[:, self.logs] = np.log(first[:, self.logs])
        first[:, np.array(dataset.spans) > 1] = np.nan
        spread, m = 0 * first, first.shape[1]
        # The first state holds the levels before it, behind the states of the modelled series.
        places, states, end = [], [], 0
        cumulators = (
            applied.spec.observation.cumulators if isinstance(applied, AppliedVarma) else ()
        )
        for one in reversed(cumulators):
            end -= one.lags
            for lag in np.flatnonzero(np.isnan(one.before)).tolist():
                places.append((-1 - lag, one.series))
                states.append(end + lag)
        mean, variance = applied.y, 0 * applied.y
        if states or np.isnan(applied.y).any():
            mean, variance = self._smoothed(applied.y, states)
        for column, place in enumerate(places, m):
            first[place], spread[place] = mean[0, column], variance[0, column]
        return np.vstack([first, mean[:, :m]]), np.vstack([spread, variance[:, :m]])

    def at_own_frequency(self, series: int) -> Array:
        return np.ones(1)


def view_of(applied: AppliedModel, levels: bool) -> View:
    """The one that the argument `levels` names."""
    return Levels(applied) if levels and applied.dataset.is_transformed else View(applied)


def _last_anchor(dataset: Dataset, depths: list[int], most: int) -> int:
    """The most transformed rows after which each series' last `depths` levels are known."""
    missing, lost = np.isnan(dataset.levels.values), dataset.lost
    needed = np.arange(lost, 0, -1)[:, None] <= depths
    for rows in range(most, -1, -1):
        if not (missing[rows : rows + lost] & needed).any():
            return rows
    raise DataError("There is no date at which the levels of all differenced series are known.")
