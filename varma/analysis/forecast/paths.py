"""The errors of a stretch of rows as a linear function of shocks that are not normal."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varma._types import Array, Indices, Mask
from varma.models.linalg import square_root, unit_scale
from varma.models.parts.noise import Noise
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
    correlation: Array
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
            model.sigma / model.scale / model.scale[:, None],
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

    def draw(self, paths: int, seed: list[int]) -> Array:
        """(paths, rows, m), by the law's own recursion."""
        out = np.empty((paths, *self.is_seen.shape))
        root, ratios = (
            square_root(self.correlation)[self.ranks.argsort()],
            np.tile(self.ratios[0], (paths, 1)),
        )
        for t, is_seen in enumerate(self.is_seen):
            rng = np.random.default_rng([*seed, 1 + self.first + t])
            out[:, t] = self.law.shocks(rng.standard_normal(ratios.shape) @ root, ratios, rng)
            ratios[:, is_seen] = self.ratios[t + 1, is_seen]
        return out


@dataclass(frozen=True, eq=False)
class PathErrors:
    """Those of a system's first observations, after some linear maps."""

    system: System
    shocks: Shocks
    maps: tuple[Callable[[Array], Array], ...] = ()  # each acts on errors (paths, rows, series)

    def then(self, linear: Callable[[Array], Array]) -> "PathErrors":
        """After one more map. It may also add sources of error, which are standard normal."""
        return replace(self, maps=(*self.maps, linear))

    @cached_property
    def loadings(self) -> Array:
        """(sources, rows, series): first of each row's shocks, and then of normal numbers."""
        system, (rows, m) = self.system, self.shocks.is_seen.shape
        volatility = system.volatility
        assert volatility is not None
        scale = unit_scale(system.initial_cov)
        rest = (system.initial_cov - volatility.first_noise) / scale / scale[:, None]
        values, vectors = np.linalg.eigh(rest) if rest.any() else (np.zeros(0), rest[:, :0])
        roots = (vectors * np.sqrt(abs(values)))[:, values > 1e-10] * scale[:, None]
        states = np.hstack([volatility.loadings * unit_scale(volatility.sigma), roots])
        found = np.zeros((rows * m + roots.shape[1], rows, len(system.design)))
        of_shocks = found[: rows * m].reshape(rows, m, rows, -1)
        for lag in range(rows):
            effects, earlier = (system.design @ states).T, np.arange(rows - lag)
            of_shocks[earlier, :, earlier + lag], found[rows * m :, lag] = effects[:m], effects[m:]
            states = system.transition @ states
        for linear in self.maps:
            found = linear(found)
        return found

    def single_dof(self) -> Array:
        """For each value that one shock of known scale makes alone, its degrees of freedom.

        NaN for the others, whose laws have no closed form.
        """
        shocks, parts = self.shocks, self.loadings**2
        known = np.flatnonzero(shocks.has_known_scale)
        parts[: shocks.is_seen.size] *= shocks.ratios[:-1].reshape(-1, 1, 1)
        is_single = parts[known].max(axis=0) >= (1 - 1e-6) * parts.sum(axis=0)
        series = known[parts[known].argmax(axis=0)] % len(shocks.ranks)
        return np.where(is_single, shocks.law.dof[series], np.nan)

    def batches(self, paths: int, rng: np.random.Generator) -> Iterator[Array]:
        """Draws (paths, rows, series), some at a time."""
        entropy, shape = rng.integers(2**63, size=2).tolist(), self.loadings.shape[1:]
        loadings = self.loadings.reshape(len(self.loadings), -1)
        of_shocks, of_normal = np.split(loadings, [self.shocks.is_seen.size])
        for batch, done in enumerate(range(0, paths, _BATCH)):
            count, seed = min(_BATCH, paths - done), [*entropy, batch]
            errors = self.shocks.draw(count, seed).reshape(count, -1) @ of_shocks
            if len(of_normal):
                normal = np.random.default_rng([*seed, 0]).standard_normal((len(of_normal), count))
                errors += normal.T @ of_normal
            yield errors.reshape(count, *shape)
