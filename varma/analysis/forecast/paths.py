"""Simulate forecast errors as a linear function of shocks that are not normal.

Some error distributions treat the part of a shock beyond a bound as a shift: it moves a differenced
series' level once, and does not propagate through the lags.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from varma._linalg import square_root, unit_scale
from varma._types import Array, Indices, Mask
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.model.distributions import Noise
from varma.model.reduced_form import Reduced
from varma.statespace.system import System

# The paths that are drawn at once; a judgement of memory against overhead. Each batch and row has
# its own random stream, so a value gets the same draws whichever other rows are asked for.
_BATCH = 4096


def first_simulated_row(applied: AppliedModel) -> int:
    """Return the first row whose unobserved shocks are simulated from the error distribution.

    That is the row after the last complete one, but at most 12 rows before the last with any data.
    The effect of unobserved earlier shocks is judged to have faded, and counts as normal. With
    normal errors it is the end of the sample.
    """
    rows, seen = len(applied.y), ~np.isnan(applied.y)
    if applied.distribution.is_gaussian:
        return rows
    complete, partial = (
        np.flatnonzero(has_data).max(initial=-1) + 1
        for has_data in (seen.all(axis=1), seen.any(axis=1))
    )
    return int(min(max(complete, partial - 12, applied.given), rows))


@dataclass(frozen=True, eq=False)
class ShockDistribution:
    """The distribution of a fit's shocks from row `first` on, in long-run standard deviations."""

    distribution: Noise
    model: Reduced
    first: int
    ratios: Array  # (rows + 1, m): variances over their long-run values; known, or else expected
    is_seen: Mask  # (rows, m): the shocks that are observed, and so fix the next variance
    # Each series' rank in an order that depends on neither its column nor its units. Random numbers
    # are assigned by rank, so that reordering or rescaling the series changes no draw.
    ranks: Indices

    @classmethod
    def of(cls, applied: AppliedModel, first: int, stop: int) -> "ShockDistribution":
        """Return the distribution of the fit's shocks in the rows from `first` to `stop`."""
        assert isinstance(applied, AppliedVarma)
        distribution, model, z = applied.distribution, applied.reduced, applied.long_run_errors
        is_seen = np.zeros((stop, z.shape[1]), dtype=bool)
        is_seen[: len(z)] = ~np.isnan(distribution.informative(z[:stop]))
        return cls(
            distribution,
            model,
            first,
            applied.ratios_through(max(stop, len(z)))[first : stop + 1],
            is_seen[first:],
            np.nansum(abs(z), axis=0).argsort().argsort(),
        )

    @property
    def has_known_scale(self) -> Mask:
        """A mask (rows, m) of the shocks whose variance is known, and which are therefore t."""
        known = np.ones(self.is_seen.shape, dtype=bool)
        known[1:] = self.is_seen[:-1].cumprod(axis=0) | (not self.distribution.is_changing)
        return known

    @cached_property
    def shifting(self) -> Indices:
        """The positions of the series whose large shocks are partly shifts."""
        return np.flatnonzero(np.isfinite(self.distribution.bounds(len(self.ranks))))

    def draw(self, paths: int, seed: list[int]) -> Iterator[tuple[Array, Array]]:
        """Yield for each row the shocks (paths, m), and the shifts (paths, shifting) in them.

        The variances follow the error distribution's recursion, except where the data fix them.
        """
        m, shifting = self.is_seen.shape[1], self.shifting
        sigma = self.distribution.unmixed(self.model.sigma)[1]
        bounds = self.distribution.bounds(m)[shifting]
        root = (square_root(sigma).T / unit_scale(sigma))[self.ranks.argsort()]
        ratios = np.tile(self.ratios[0], (paths, 1))
        for t, is_seen in enumerate(self.is_seen):
            rng = np.random.default_rng([*seed, 1 + self.first + t])
            squared_limits = ratios.take(shifting, 1) * bounds**2
            shocks = self.distribution.shocks(rng.standard_normal((paths, m)) @ root, ratios, rng)
            candidates, shifts = shocks.take(shifting, 1), np.zeros(squared_limits.shape)
            beyond_bound = np.flatnonzero(candidates**2 > squared_limits)
            shifts.flat[beyond_bound] = candidates.flat[beyond_bound] - np.copysign(
                squared_limits.flat[beyond_bound] ** 0.5, candidates.flat[beyond_bound]
            )
            yield shocks, shifts
            ratios[:, is_seen] = self.ratios[t + 1, is_seen]


@dataclass(frozen=True, eq=False)
class PathErrors:
    """The errors of a state space system's first observations, after some linear maps.

    They are linear in these sources: each row's shocks and shifts, and
    standard normal variables for the rest of the initial state.
    """

    system: System
    shocks: ShockDistribution
    maps: tuple[Callable[[Array], Array], ...] = ()  # each acts on errors (paths, rows, series)
    is_symmetric: ClassVar[bool] = True

    def then(self, linear: Callable[[Array], Array]) -> "PathErrors":
        """Return the errors after one more linear map, which may append standard normal sources."""
        return replace(self, maps=(*self.maps, linear))

    @property
    def _draw_shape(self) -> tuple[int, int]:
        """The number of rows, and the number of shocks and shifts in each."""
        rows, m = self.shocks.is_seen.shape
        return rows, m + len(self.shocks.shifting)

    @cached_property
    def loadings(self) -> Array:
        """The effect of each source on each error, (sources, rows, series).

        The shocks and shifts come first, row by row, and the normal sources last.
        """
        system, volatility, (rows, drawn) = self.system, self.system.volatility, self._draw_shape
        assert volatility is not None
        scale = unit_scale(system.initial_cov)
        remaining_cov = (system.initial_cov - volatility.first_noise) / scale / scale[:, None]
        values, vectors = (
            np.linalg.eigh(remaining_cov)
            if remaining_cov.any()
            else (np.zeros(0), remaining_cov[:, :0])
        )
        # Fix the eigenvectors' signs, which depend on rounding errors and would change the draws.
        if vectors.size:
            leading = (abs(vectors) > abs(vectors).max(axis=0) / 2).argmax(axis=0)
            vectors = vectors * np.sign(vectors[leading, np.arange(len(values))])
        # On this unit scale, an eigenvalue under 1e-10 is taken for a rounding error.
        roots = (vectors * np.sqrt(abs(values)))[:, values > 1e-10] * scale[:, None]
        states = np.hstack([volatility.loadings * unit_scale(volatility.sigma), roots])
        m = len(volatility.sigma)
        effects = np.empty((rows, len(states.T), len(system.design)))
        for lag in range(rows):
            effects[lag], states = (system.design @ states).T, system.transition @ states
        # The shock includes the shift, so take the ordinary response off the shift's.
        of_shifts = self._shift_effects() - effects[:, self.shocks.shifting]
        of_drawn = np.concatenate([effects[:, :m], of_shifts], axis=1)
        by_row = np.zeros((rows, drawn, rows, len(system.design)))
        for row in range(rows):
            by_row[row, :, row:] = of_drawn[: rows - row].swapaxes(0, 1)
        flat: Array = np.concatenate(
            [by_row.reshape(rows * drawn, rows, -1), effects[:, m:].swapaxes(0, 1)]
        )
        for linear in self.maps:
            flat = linear(flat)
        return flat

    def _shift_effects(self) -> Array:
        """Return the responses (lags, shifting, series) to shifts of one standard deviation.

        A shift enters the cumulated levels, but not the AR and MA lags.
        """
        shocks, system, rows = self.shocks, self.system, self._draw_shape[0]
        model, m = shocks.model, len(shocks.ranks)
        pulses: Array = np.zeros((len(shocks.shifting), rows, m))
        pulses[:, 0] = np.diag(model.scale)[shocks.shifting]
        pulses = shocks.distribution.spread(model, pulses)
        lags = m * max(len(model.ar), len(model.ma) + 1)
        states, effects = np.zeros((len(pulses), len(system.transition))), []
        for lag in range(rows):
            states[:, :lags] = 0
            states[:, :m] = pulses[:, lag]
            effects.append(states @ system.design.T)
            states = states @ system.transition.T
        return np.array(effects)

    def exact_dof(self) -> Array:
        """Return the degrees of freedom (rows, series) of the errors that are exactly t.

        Those are due to a single shock of known variance. The others have no closed form, and get
        NaN.
        """
        shocks, squares, drawn = self.shocks, self.loadings**2, self._draw_shape[1]
        row, series = np.nonzero(shocks.has_known_scale)
        known = squares[row * drawn + series]
        # By convention, other sources with a millionth of the squared loadings are negligible.
        is_single = known.max(axis=0) >= (1 - 1e-6) * squares.sum(axis=0)
        return np.where(is_single, shocks.distribution.dof[series[known.argmax(axis=0)]], np.nan)

    def batches(
        self, paths: int, rng: np.random.Generator, dtype: type = np.float64
    ) -> Iterator[Array]:
        """Yield simulated errors (paths, rows, series) in batches; float32 does for quantiles."""
        entropy, shape = rng.integers(2**63, size=2).tolist(), self.loadings.shape[1:]
        loadings: Array = self.loadings.reshape(len(self.loadings), -1).astype(dtype, copy=False)
        (rows, drawn), m = self._draw_shape, len(self.shocks.ranks)
        of_drawn = loadings[: rows * drawn].reshape(rows, drawn, -1)
        of_shocks, of_shifts = (
            part.reshape(-1, loadings.shape[1]) for part in np.split(of_drawn, [m], 1)
        )
        of_normal, blocks = loadings[rows * drawn :], _staircase(of_shocks)
        for batch, done in enumerate(range(0, paths, _BATCH)):
            count, seed = min(_BATCH, paths - done), [*entropy, batch]
            shocks: Array = np.empty((count, rows, m), dtype)
            shifts: Array = np.empty((count, rows, drawn - m), dtype)
            for t, (shock, shift) in enumerate(self.shocks.draw(count, seed)):
                shocks[:, t], shifts[:, t] = shock, shift
            errors: Array = np.empty((count, loadings.shape[1]), dtype)
            flat = shocks.reshape(count, -1)
            for columns, depth in blocks:
                np.matmul(flat[:, :depth], of_shocks[:depth, columns], out=errors[:, columns])
            errors += _sparse(shifts.reshape(count, -1)) @ of_shifts
            if len(of_normal):
                normal = np.random.default_rng([*seed, 0]).standard_normal((len(of_normal), count))
                errors += normal.T.astype(dtype) @ of_normal
            yield errors.reshape(count, *shape)


def _staircase(loadings: Array, width: int = 128) -> list[tuple[slice, int]]:
    """Split the columns into blocks, each with the number of rows down to its last nonzero one.

    An error depends on no later shock, so a product by blocks skips about half of the matrix. The
    width only affects speed.
    """
    blocks = [slice(first, first + width) for first in range(0, loadings.shape[1], width)]
    used = (np.flatnonzero(loadings[:, block].any(axis=1)) for block in blocks)
    return [(block, int(rows.max(initial=0)) + 1) for block, rows in zip(blocks, used, strict=True)]


def _sparse(matrix: Array) -> csr_array:
    """Convert a matrix with few nonzero entries to CSR, several times as fast as SciPy does."""
    places = np.flatnonzero(matrix != 0)
    return csr_array((matrix.flat[places], np.unravel_index(places, matrix.shape)), matrix.shape)
