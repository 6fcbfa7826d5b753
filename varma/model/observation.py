"""How the modelled series become the observed ones: directly, as levels, or as aggregates.

A differenced series with a gap, or one that is seen only in aggregates, gets a cumulator: its last
levels join the state, and what is observed is a level or a weighted sum of levels. Levels are on
the scale that is differenced, so often logs. An unknown level before the sample has a flat prior.
"""

from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varma import _polynomials as polynomials
from varma._types import Array, Indices, Mask
from varma.data import differencing
from varma.data.aggregates import Aggregate
from varma.data.dataset import Dataset
from varma.statespace.system import Matrices, Shortcut, System


class Cumulator(NamedTuple):
    """level_t = recursion . (level_{t-1}, ...) + w_t; observed is weights . (level_t, ...)."""

    series: int
    recursion: Array
    weights: Array
    constant: float  # added to what is observed
    before: Array  # the levels that the recursion starts from, the latest first; NaN if unknown

    @property
    def lags(self) -> int:
        """Its states."""
        return max(len(self.recursion), len(self.weights) - 1)

    def levels(self, w: Array) -> Array:
        """From the modelled series. Unknown first levels count as zero."""
        start = (
            np.convolve(self.recursion, np.nan_to_num(self.before)[::-1])
            if len(self.before)
            else w[:0]
        )
        pushes = w + polynomials.padded(start[len(self.before) - 1 :], len(w))
        return self.summed(pushes)

    def summed(self, pushes: Array) -> Array:
        """The recursion from zeros."""
        lags = self.recursion[:, None, None]
        return polynomials.filter_rows(lags, lags[:0], pushes[:, None])[:, 0]

    def observed(self, w: Array) -> Array:
        """What each row would show."""
        whole = np.append(np.nan_to_num(self.before)[::-1], self.levels(w))
        return np.convolve(whole, self.weights)[len(self.before) : len(whole)] + self.constant


@dataclass(frozen=True, eq=False)
class Observation:
    """Series that are not cumulated are observed as they are modelled."""

    cumulators: tuple[Cumulator, ...] = ()

    @classmethod
    def of(
        cls, dataset: Dataset, everything: bool = False, also: Container[int] = ()
    ) -> tuple["Observation", Array]:
        """With what it observes. It cumulates the series that need it, or all differenced ones."""
        y, lost, spans = dataset.sample.values, dataset.lost, dataset.spans
        if not (everything or also) and not np.isnan(dataset.levels.values).any():
            return cls(), y
        # The change in a growth rate is nearly the second difference of the log.
        codes = [6 if code == 7 and everything else code for code in dataset.codes]
        base, y, cumulators = differencing.base(dataset.levels, codes), y.copy(), []
        for i, code in enumerate(codes):
            recursion = -differencing.polynomial(code, dataset.seasonal_diff)[1:]
            aggregate = dataset.aggregates[i] if spans[i] > 1 else Aggregate()
            weights, constant = aggregate.weights(differencing.CODES[code][1] == "log")
            first = lost - len(recursion)
            (seen,) = np.nonzero(~np.isnan(base[first:, i]))
            has_gap = dataset.keeps_levels and code != 7 and (np.diff(seen) > 1).any()
            if len(weights) > 1 or (len(recursion) and (everything or has_gap or i in also)):
                before = base[first:lost, i][::-1] + (np.nan if len(weights) > 1 else 0)
                base[: first + len(weights) - 1, i] = np.nan  # these began before the first level
                y[:, i] = base[lost:, i]
                cumulators.append(Cumulator(i, recursion, weights, constant, before))
        return cls(tuple(cumulators)), y

    @property
    def series(self) -> list[int]:
        """Those that are cumulated."""
        return [one.series for one in self.cumulators]

    def of_series(self, chosen: Indices) -> "Observation":
        """For these series alone."""
        places = {series: place for place, series in enumerate(chosen.tolist())}
        kept = (one for one in self.cumulators if one.series in places)
        return Observation(tuple(one._replace(series=places[one.series]) for one in kept))

    def homogeneous(self) -> "Observation":
        """For data from which the effect of the first levels and the constants is taken out."""
        parts = (one._replace(constant=0.0, before=0 * one.before) for one in self.cumulators)
        return Observation(tuple(parts))

    def levels(self, w: Array) -> Array:
        """The modelled series (rows, m), with the cumulated ones summed to their levels."""
        out = w.copy()
        for one in self.cumulators:
            out[:, one.series] = one.levels(w[:, one.series])
        return out

    def observed(self, w: Array) -> Array:
        """What each row of the modelled series would show."""
        out = w.copy() if self.cumulators else w
        for one in self.cumulators:
            out[:, one.series] = one.observed(w[:, one.series])
        return out

    def pull_back(self, d_observed: Array) -> Array:
        """The adjoint of `observed`, which is the same filter backwards in time."""
        return self.homogeneous().observed(d_observed[::-1])[::-1]

    def modelled(self, y: Array) -> Array:
        """The modelled series, with NaN wherever a level that they need is unknown."""
        w = y.copy()
        for one in self.cumulators:
            whole, lags = (
                np.append(one.before[::-1], y[:, one.series]),
                np.append(1, -one.recursion),
            )
            w[:, one.series] = sum(
                c * whole[len(lags) - 1 - k : len(whole) - k] for k, c in enumerate(lags) if c
            )
        return w

    def approximate(self, y: Array) -> Array:
        """Return the modelled series, differenced from linearly interpolated levels.

        An aggregate is dated at the middle of its period. Series without a cumulator keep their
        missing values.
        """
        w = y.copy()
        for one in self.cumulators:
            average = (y[:, one.series] - one.constant) / one.weights.sum()
            levels = interpolate(average, delay=(len(one.weights) - 1) / 2)
            whole, d = np.append(one.before[::-1], levels), len(one.recursion)
            w[:, one.series] = np.convolve(whole, np.append(1, -one.recursion))[d : len(whole)]
        return w

    def given(self, y: Array) -> Mask:
        """The first values that tell the unknown first levels, and nothing of the model."""
        given = np.zeros(y.shape, dtype=bool)
        for one in self.homogeneous().cumulators:
            starts = np.eye(len(one.before))[np.isnan(one.before)]
            effects = np.array(
                [one._replace(before=start).observed(0.0 * given[:, 0]) for start in starts]
            )
            rows: list[int] = []
            for row in np.flatnonzero(~np.isnan(y[:, one.series])).tolist():
                if len(rows) == len(starts):
                    break
                if np.linalg.matrix_rank(effects[:, [*rows, row]]) > len(rows):
                    rows.append(row)
            given[rows, one.series] = True
        return given

    def extended(self, core: Matrices) -> tuple[Matrices, Array]:
        """Matrices, or several, with the last levels behind the state; and the levels' design."""
        n, added = core.transition.shape[-1], sum(one.lags for one in self.cumulators)
        transition, noise = (_enlarged(a, added, added) for a in (core.transition, core.noise))
        design = _enlarged(core.design, 0, added)
        levels = design.copy()
        for one in self.cumulators:
            level = levels[..., one.series, :]
            level[..., n : n + len(one.recursion)] = one.recursion
            transition[..., n, :] = level
            transition[..., n + 1 : n + one.lags, n : n + one.lags - 1] = np.eye(one.lags - 1)
            design[..., one.series, :] = one.weights[0] * level
            design[..., one.series, n : n + len(one.weights) - 1] += one.weights[1:]
            n += one.lags
        return Matrices(transition, design, noise), levels

    def after(self, shortcut: Shortcut, deviations: Array, most: int) -> tuple[int, Array | None]:
        """A shortcut of the modelled series, extended to the levels while those are all seen."""
        complete = int(np.append(np.isnan(deviations[:most]).any(axis=1), True).argmax())
        rows, mean = shortcut(complete)
        if mean is None or any(np.isnan(one.before).any() for one in self.cumulators):
            return 0, None
        past = deviations[:rows][::-1]
        levels = [polynomials.padded(past[:, one.series], one.lags) for one in self.cumulators]
        return rows, np.concatenate([mean, *levels])

    def augmented(self, system: System) -> tuple[System, Array]:
        """`extended`, for a whole system."""
        if not self.cumulators:
            return system, system.design
        matrices, levels = self.extended(Matrices(*system[:3]))
        unknown = np.concatenate(
            [polynomials.padded(np.isnan(one.before), one.lags) for one in self.cumulators]
        )
        more = len(unknown)
        whole = System(
            *matrices,
            system.obs_cov,
            np.append(system.state_intercept, np.zeros(more)),
            system.obs_intercept,
            np.append(system.initial_mean, np.zeros(more)),
            _enlarged(system.initial_cov, more, more),
            np.append(system.diffuse, unknown > 0),
            np.append(system.stationary, np.zeros(more, dtype=bool)),
        )
        return whole, levels


def interpolate(series: Array, delay: float = 0) -> Array:
    """Interpolate a series linearly between its observed values. It stays NaN beyond them.

    Each observed value describes the date `delay` rows before its own.
    """
    (seen,) = np.nonzero(~np.isnan(series))
    if not len(seen):
        return series
    return np.interp(np.arange(len(series)), seen - delay, series[seen], np.nan, np.nan)


def _enlarged(matrices: Array, rows: int, columns: int) -> Array:
    """With more rows and columns of zeros. `numpy.pad` would take a tenth of a gradient's time."""
    *lead, height, width = matrices.shape
    out = np.zeros((*lead, height + rows, width + columns))
    out[..., :height, :width] = matrices
    return out
