"""How the modelled series become the observed ones: directly, as levels, or as aggregates.

A differenced series with a gap, or one seen only in temporal aggregates, gets a cumulator: its last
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
    """The rule that turns one differenced series w into levels, and those into observations.

    level_t = recursion . (level_{t-1}, ...) + w_t, and y_t = weights . (level_t, ...) + constant.
    """

    series: int  # its position among the m series
    recursion: Array
    weights: Array
    constant: float
    before: Array  # the levels that the recursion starts from, the latest first; NaN if unknown

    @property
    def lags(self) -> int:
        """The number of past levels that the state must contain."""
        return max(len(self.recursion), len(self.weights) - 1)

    def levels(self, w: Array) -> Array:
        """Return the levels of the modelled series w (T). Unknown first levels count as zero."""
        if n := len(self.before):
            start = np.convolve(self.recursion, np.nan_to_num(self.before)[::-1])
            w = w + polynomials.padded(start[n - 1 :], len(w))
        return self.summed(w)

    def summed(self, w: Array) -> Array:
        """Return the levels that the recursion makes of w (T), starting from zero levels."""
        lags = self.recursion[:, None, None]
        return polynomials.filter_rows(lags, lags[:0], w[:, None])[:, 0]

    def observed(self, w: Array) -> Array:
        """Return what would be observed at each date, given the modelled series w (T)."""
        whole = np.append(np.nan_to_num(self.before)[::-1], self.levels(w))
        return np.convolve(whole, self.weights)[len(self.before) : len(whole)] + self.constant


@dataclass(frozen=True, eq=False)
class Observation:
    """The map from modelled to observed series. A series without a cumulator is unchanged."""

    cumulators: tuple[Cumulator, ...] = ()

    @classmethod
    def of(
        cls, dataset: Dataset, everything: bool = False, also: Container[int] = ()
    ) -> tuple["Observation", Array]:
        """Return the map for a dataset, and the (T, m) values that are observed through it.

        Differenced series without gaps are cumulated only if in `also`, or if `everything` is set.
        """
        y, lost, spans = dataset.sample.values, dataset.lost, dataset.spans
        if not (everything or also) and not np.isnan(dataset.levels.values).any():
            return cls(), y
        # The change in a growth rate (code 7) is nearly the second difference of the log (code 6).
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
        """The positions of the series that are cumulated."""
        return [rule.series for rule in self.cumulators]

    def of_series(self, chosen: Indices) -> "Observation":
        """Return the map for the chosen series alone, which are numbered in that order."""
        places = {series: place for place, series in enumerate(chosen.tolist())}
        kept = (rule for rule in self.cumulators if rule.series in places)
        return Observation(tuple(rule._replace(series=places[rule.series]) for rule in kept))

    def homogeneous(self) -> "Observation":
        """Return the linear part of the map, with zero constants and zero known first levels."""
        parts = (rule._replace(constant=0.0, before=0 * rule.before) for rule in self.cumulators)
        return Observation(tuple(parts))

    def levels(self, w: Array) -> Array:
        """Return the modelled series w (T, m), with the cumulated ones summed to their levels."""
        out = w.copy()
        for rule in self.cumulators:
            out[:, rule.series] = rule.levels(w[:, rule.series])
        return out

    def observed(self, w: Array) -> Array:
        """Return what would be observed at each date, given the modelled series w (T, m)."""
        out = w.copy() if self.cumulators else w
        for rule in self.cumulators:
            out[:, rule.series] = rule.observed(w[:, rule.series])
        return out

    def adjoint(self, d_observed: Array) -> Array:
        """Turn a (T, m) gradient with respect to `observed(w)` into that with respect to w."""
        return self.homogeneous().observed(d_observed[::-1])[::-1]

    def modelled(self, y: Array) -> Array:
        """Difference the observed levels y (T, m) into the modelled series; NaN next to a gap."""
        w = y.copy()
        for rule in self.cumulators:
            levels, d = np.append(rule.before[::-1], y[:, rule.series]), len(rule.recursion)
            lags = enumerate(np.append(1, -rule.recursion))
            w[:, rule.series] = sum(c * levels[d - k : len(levels) - k] for k, c in lags if c)
        return w

    def approximate(self, y: Array) -> Array:
        """Return the modelled series, differenced from linearly interpolated levels.

        An aggregate is dated at the middle of its period. Series without a cumulator keep their
        missing values.
        """
        w = y.copy()
        for rule in self.cumulators:
            average = (y[:, rule.series] - rule.constant) / rule.weights.sum()
            levels = interpolate(average, delay=(len(rule.weights) - 1) / 2)
            whole, d = np.append(rule.before[::-1], levels), len(rule.recursion)
            w[:, rule.series] = np.convolve(whole, np.append(1, -rule.recursion))[d : len(whole)]
        return w

    def given(self, y: Array) -> Mask:
        """Return a mask of the first values of y, which only determine unknown first levels."""
        given = np.zeros(y.shape, dtype=bool)
        for rule in self.homogeneous().cumulators:
            # Take each value that adds to the rank of the unknown levels' effects on the data.
            starts, zeros = np.eye(len(rule.before))[np.isnan(rule.before)], np.zeros(len(y))
            effects = np.array([rule._replace(before=start).observed(zeros) for start in starts])
            rows: list[int] = []
            for row in np.flatnonzero(~np.isnan(y[:, rule.series])).tolist():
                if len(rows) == len(starts):
                    break
                if np.linalg.matrix_rank(effects[:, [*rows, row]]) > len(rows):
                    rows.append(row)
            given[rows, rule.series] = True
        return given

    def extended(self, core: Matrices) -> tuple[Matrices, Array]:
        """Append past levels to the state. Return the matrices, and the state-to-levels map."""
        n, added = core.transition.shape[-1], sum(rule.lags for rule in self.cumulators)
        transition, noise = (_enlarged(a, added, added) for a in (core.transition, core.noise))
        design = _enlarged(core.design, 0, added)
        levels = design.copy()
        for rule in self.cumulators:
            level = levels[..., rule.series, :]
            level[..., n : n + len(rule.recursion)] = rule.recursion
            transition[..., n, :] = level
            transition[..., n + 1 : n + rule.lags, n : n + rule.lags - 1] = np.eye(rule.lags - 1)
            design[..., rule.series, :] = rule.weights[0] * level
            design[..., rule.series, n : n + len(rule.weights) - 1] += rule.weights[1:]
            n += rule.lags
        return Matrices(transition, design, noise), levels

    def after(self, shortcut: Shortcut, y: Array, max_rows: int) -> tuple[int, Array | None]:
        """Return how many first rows need no Kalman filter, and the extended state after them.

        `shortcut` gives both for the state without levels, and y is the data less the mean. At most
        `max_rows` rows are skipped.
        """
        complete = int(np.append(np.isnan(y[:max_rows]).any(axis=1), True).argmax())
        rows, mean = shortcut(complete)
        if mean is None or any(np.isnan(rule.before).any() for rule in self.cumulators):
            return 0, None
        past = y[:rows][::-1]
        levels = [polynomials.padded(past[:, rule.series], rule.lags) for rule in self.cumulators]
        return rows, np.concatenate([mean, *levels])

    def augmented(self, system: System) -> tuple[System, Array]:
        """Apply `extended` to a `System`, in which unknown first levels become diffuse states."""
        if not self.cumulators:
            return system, system.design
        matrices, levels = self.extended(Matrices(*system[:3]))
        unknown = [polynomials.padded(np.isnan(rule.before), rule.lags) for rule in self.cumulators]
        is_diffuse = np.concatenate(unknown) > 0
        added = len(is_diffuse)
        return System(
            *matrices,
            system.obs_cov,
            np.append(system.state_intercept, np.zeros(added)),
            system.obs_intercept,
            np.append(system.initial_mean, np.zeros(added)),
            _enlarged(system.initial_cov, added, added),
            np.append(system.diffuse, is_diffuse),
            np.append(system.stationary, np.zeros(added, dtype=bool)),
        ), levels


def interpolate(series: Array, delay: float = 0) -> Array:
    """Interpolate a series linearly between its observed values. It stays NaN beyond them.

    Each observed value describes the date `delay` rows before its own.
    """
    (seen,) = np.nonzero(~np.isnan(series))
    if not len(seen):
        return series
    return np.interp(np.arange(len(series)), seen - delay, series[seen], np.nan, np.nan)


def _enlarged(matrices: Array, rows: int, columns: int) -> Array:
    """Append rows and columns of zeros. `numpy.pad` would take a tenth of a gradient's time."""
    *lead, height, width = matrices.shape
    out = np.zeros((*lead, height + rows, width + columns))
    out[..., :height, :width] = matrices
    return out
