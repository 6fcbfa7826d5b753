"""The errors of a stretch of rows as a linear function of shocks that are not normal."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from varma._types import Array, Indices, Mask
from varma.models.linalg import square_root, unit_scale
from varma.models.parts.noise import Noise
from varma.models.reduced import Reduced
from varma.models.statespace.ending import RECENT
from varma.models.statespace.system import System
from varma.records.base import Record
from varma.records.varma import VarmaRecord

# Paths that are drawn at once. Each batch and row has its own stream, so a value gets the same
# draws whichever other rows are asked for.
_BATCH = 4096


def edge(record: Record) -> int:
    """The row from which unseen shocks must keep their own law, so as to keep their tails.

    That is the one after the last complete row, but no more than a year of months before the data
    end. What is unknown of earlier rows has faded, and counts as normal.
    """
    rows, seen = len(record.y), ~np.isnan(record.y)
    if record.law.is_gaussian:
        return rows
    complete, partial = (
        np.flatnonzero(found).max(initial=-1) + 1 for found in (seen.all(axis=1), seen.any(axis=1))
    )
    return int(min(max(complete, partial - RECENT, record.given), rows))


@dataclass(frozen=True, eq=False)
class Shocks:
    """The law of a fit's shocks from row `first` on, in their long-run standard deviations."""

    law: Noise
    model: Reduced
    first: int
    ratios: Array  # (rows + 1, m): known, or else expected
    is_seen: Mask  # (rows, m): where data have moved the volatility
    # The series in an order that depends on neither their places nor their units.
    ranks: Indices

    @classmethod
    def of(cls, record: Record, first: int, stop: int) -> "Shocks":
        """Those of these rows."""
        assert isinstance(record, VarmaRecord)
        law, model, z = record.law, record.reduced, record.long_run_errors
        is_seen = np.zeros((stop, z.shape[1]), dtype=bool)
        is_seen[: len(z)] = ~np.isnan(law.informative(z[:stop]))
        return cls(
            law,
            model,
            first,
            record.ratios_through(max(stop, len(z)))[first : stop + 1],
            is_seen[first:],
            np.nansum(abs(z), axis=0).argsort().argsort(),
        )

    @property
    def has_known_scale(self) -> Mask:
        """The shocks that have the one-step law, (rows, m)."""
        known = np.ones(self.is_seen.shape, dtype=bool)
        known[1:] = self.is_seen[:-1].cumprod(axis=0) | (not self.law.is_changing)
        return known

    @cached_property
    def shifting(self) -> Indices:
        """The series that have shifts."""
        return np.flatnonzero(np.isfinite(self.law.bounds(len(self.ranks))))

    def draw(self, paths: int, seed: list[int]) -> Iterator[tuple[Array, Array]]:
        """Row by row, by the law's own recursion: the shocks (paths, m), and their shifts."""
        m, shifting = self.is_seen.shape[1], self.shifting
        sigma, bounds = self.law.unmixed(self.model.sigma)[1], self.law.bounds(m)[shifting]
        root = (square_root(sigma).T / unit_scale(sigma))[self.ranks.argsort()]
        ratios = np.tile(self.ratios[0], (paths, 1))
        for t, is_seen in enumerate(self.is_seen):
            rng = np.random.default_rng([*seed, 1 + self.first + t])
            squared_limits = ratios.take(shifting, 1) * bounds**2
            shocks = self.law.shocks(rng.standard_normal((paths, m)) @ root, ratios, rng)
            own, shifts = shocks.take(shifting, 1), np.zeros(squared_limits.shape)
            rare = np.flatnonzero(own**2 > squared_limits)
            shifts.flat[rare] = own.flat[rare] - np.copysign(
                squared_limits.flat[rare] ** 0.5, own.flat[rare]
            )
            yield shocks, shifts
            ratios[:, is_seen] = self.ratios[t + 1, is_seen]


@dataclass(frozen=True, eq=False)
class PathErrors:
    """Those of a system's first observations, after some linear maps."""

    system: System
    shocks: Shocks
    maps: tuple[Callable[[Array], Array], ...] = ()  # each acts on errors (paths, rows, series)
    is_symmetric: ClassVar[bool] = True

    def then(self, linear: Callable[[Array], Array]) -> "PathErrors":
        """After one more map. It may also add sources of error, which are standard normal."""
        return replace(self, maps=(*self.maps, linear))

    @property
    def _drawn(self) -> tuple[int, int]:
        """The rows, and the sources of error that the law draws for each."""
        rows, m = self.shocks.is_seen.shape
        return rows, m + len(self.shocks.shifting)

    @cached_property
    def loadings(self) -> Array:
        """(sources, rows, series): first of what the law draws, and then of normal numbers."""
        system, volatility, (rows, drawn) = self.system, self.system.volatility, self._drawn
        assert volatility is not None
        scale = unit_scale(system.initial_cov)
        rest = (system.initial_cov - volatility.first_noise) / scale / scale[:, None]
        values, vectors = np.linalg.eigh(rest) if rest.any() else (np.zeros(0), rest[:, :0])
        # An eigenvector's sign turns on rounding errors, and would choose among the draws.
        if vectors.size:
            leading = (abs(vectors) > abs(vectors).max(axis=0) / 2).argmax(axis=0)
            vectors = vectors * np.sign(vectors[leading, np.arange(len(values))])
        roots = (vectors * np.sqrt(abs(values)))[:, values > 1e-10] * scale[:, None]
        states, m = (
            np.hstack([volatility.loadings * unit_scale(volatility.sigma), roots]),
            len(volatility.sigma),
        )
        effects = np.empty((rows, len(states.T), len(system.design)))
        for lag in range(rows):
            effects[lag], states = (system.design @ states).T, system.transition @ states
        # A shift has its own effect, in the place of the shock's.
        of_shifts = self._shift_effects() - effects[:, self.shocks.shifting]
        of_drawn = np.concatenate([effects[:, :m], of_shifts], axis=1)
        found = np.zeros((rows, drawn, rows, len(system.design)))
        for row in range(rows):
            found[row, :, row:] = of_drawn[: rows - row].swapaxes(0, 1)
        flat: Array = np.concatenate(
            [found.reshape(rows * drawn, rows, -1), effects[:, m:].swapaxes(0, 1)]
        )
        for linear in self.maps:
            flat = linear(flat)
        return flat

    def _shift_effects(self) -> Array:
        """(lags, shifting, series). A shift reaches the cumulated levels, but no lag."""
        shocks, system, rows = self.shocks, self.system, self._drawn[0]
        model, m = shocks.model, len(shocks.ranks)
        pulses: Array = np.zeros((len(shocks.shifting), rows, m))
        pulses[:, 0] = np.diag(model.scale)[shocks.shifting]
        pulses, lags = shocks.law.spread(model, pulses), m * max(len(model.ar), len(model.ma) + 1)
        states, effects = np.zeros((len(pulses), len(system.transition))), []
        for lag in range(rows):
            states[:, :lags] = 0
            states[:, :m] = pulses[:, lag]
            effects.append(states @ system.design.T)
            states = states @ system.transition.T
        return np.array(effects)

    def single_dof(self) -> Array:
        """For each value that one shock of known scale makes alone, its degrees of freedom.

        NaN for the others, whose laws have no closed form.
        """
        shocks, parts, drawn = self.shocks, self.loadings**2, self._drawn[1]
        row, series = np.nonzero(shocks.has_known_scale)
        known = parts[row * drawn + series]
        is_single = known.max(axis=0) >= (1 - 1e-6) * parts.sum(axis=0)
        return np.where(is_single, shocks.law.dof[series[known.argmax(axis=0)]], np.nan)

    def batches(
        self, paths: int, rng: np.random.Generator, dtype: type = np.float64
    ) -> Iterator[Array]:
        """Draws (paths, rows, series), some at a time. Single precision does for quantiles."""
        entropy, shape = rng.integers(2**63, size=2).tolist(), self.loadings.shape[1:]
        loadings: Array = self.loadings.reshape(len(self.loadings), -1).astype(dtype, copy=False)
        (rows, drawn), m = self._drawn, len(self.shocks.ranks)
        of_drawn = loadings[: rows * drawn].reshape(rows, drawn, -1)
        of_shocks, of_shifts = (
            part.reshape(-1, loadings.shape[1]) for part in np.split(of_drawn, [m], 1)
        )
        of_normal, steps = loadings[rows * drawn :], _staircase(of_shocks)
        for batch, done in enumerate(range(0, paths, _BATCH)):
            count, seed = min(_BATCH, paths - done), [*entropy, batch]
            shocks: Array = np.empty((count, rows, m), dtype)
            shifts: Array = np.empty((count, rows, drawn - m), dtype)
            for t, (shock, shift) in enumerate(self.shocks.draw(count, seed)):
                shocks[:, t], shifts[:, t] = shock, shift
            errors: Array = np.empty((count, loadings.shape[1]), dtype)
            flat = shocks.reshape(count, -1)
            for columns, depth in steps:
                np.matmul(flat[:, :depth], of_shocks[:depth, columns], out=errors[:, columns])
            errors += _sparse(shifts.reshape(count, -1)) @ of_shifts
            if len(of_normal):
                normal = np.random.default_rng([*seed, 0]).standard_normal((len(of_normal), count))
                errors += normal.T.astype(dtype) @ of_normal
            yield errors.reshape(count, *shape)


def _staircase(loadings: Array, width: int = 128) -> list[tuple[slice, int]]:
    """Blocks of columns, and their rows that are not zero: a value needs no later shocks."""
    blocks = [slice(first, first + width) for first in range(0, loadings.shape[1], width)]
    used = (np.flatnonzero(loadings[:, block].any(axis=1)) for block in blocks)
    return [(block, int(rows.max(initial=0)) + 1) for block, rows in zip(blocks, used, strict=True)]


def _sparse(matrix: Array) -> csr_array:
    """SciPy's own conversion takes several times as long to find the few entries."""
    places = np.flatnonzero(matrix != 0)
    return csr_array((matrix.flat[places], np.unravel_index(places, matrix.shape)), matrix.shape)
