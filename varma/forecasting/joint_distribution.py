"""The joint distribution of predictions over several dates, and the simulation of its paths.

Simulate forecast errors as a linear function of shocks that are not normal.

Some error distributions treat the part of a shock beyond a bound as a shift: it moves a differenced
series' level once, and does not propagate through the lags.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from varma._checks import affordable
from varma._errors import DataError
from varma._linalg import square_root, symmetric, unit_scale
from varma._types import Array, Indices, Mask
from varma.data.differencing import CODES
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.model.distributions import Noise
from varma.model.observation import Cumulator
from varma.model.reduced_form import Reduced
from varma.statespace import kalman
from varma.statespace.system import Process, System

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


class ErrorSampler(Protocol):
    """A way to simulate forecast errors that are not normal."""

    is_symmetric: ClassVar[bool]

    def batches(self, paths: int, rng: np.random.Generator, dtype: type = ...) -> Iterator[Array]:
        """Yield simulated errors (paths, rows, series) in batches."""


class JointForecast(NamedTuple):
    """The distribution of consecutive rows, with `mean` (rows, m) and `cov` (rows, m, rows, m).

    It is normal if `errors` is None. Otherwise `errors` simulates the deviations from the mean, and
    conditioning subtracts their best linear prediction.
    """

    mean: Array
    cov: Array
    errors: ErrorSampler | None = None

    @classmethod
    def of(cls, system: System, rows: int) -> "JointForecast":
        """Return the normal distribution of a state space system's first `rows` observations."""
        m = len(system.design)
        affordable(
            f"The covariance across {rows} periods", 6 * (rows * m) ** 2, "Ask for fewer steps."
        )
        blocks, means = [system.design], [system.initial_mean]
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(rows - 1):
                blocks.append(blocks[-1] @ system.transition)
                means.append(system.transition @ means[-1] + system.state_intercept)
            observability = np.vstack(blocks)  # Z T^t: how row t depends on the first state
            cov = (observability @ system.initial_cov @ observability.T).reshape(rows, m, rows, m)
            cov[1:, :, 1:] += _state_noise_cov(system, observability[:-m], rows - 1)
        cov[np.arange(rows), :, np.arange(rows)] += system.obs_cov
        mean = np.array(means) @ system.design.T + system.obs_intercept
        kalman.require_finite(mean, cov)
        return cls(mean, cov)

    @classmethod
    def after(cls, applied: AppliedModel, process: Process, first: int) -> "JointForecast":
        """Return the distribution of the rows from `first` on, given the data before them."""
        system, stop = kalman.resumed(process, first), len(process.offset)
        mean, cov, _ = cls.of(system, stop - first)
        errors = None
        if not applied.distribution.is_gaussian:
            errors = PathErrors(system, ShockDistribution.of(applied, first, stop))
        return cls(mean + process.offset[first:], cov, errors)

    @classmethod
    def smoothed(cls, applied: AppliedModel, process: Process, first: int) -> "JointForecast":
        """Return the distribution of the rows from `first` on, given all data."""
        start, stop = min(first, first_simulated_row(applied)), len(process.offset)
        future = [(0, stop - len(process.y)), (0, 0)]
        known = np.pad(process.y[start:], future, constant_values=np.nan)
        return cls.after(applied, process, start).given(known).last(stop - first)

    def _with(self, mean: Array, cov: Array, linear: Callable[[Array], Array]) -> "JointForecast":
        """Return the distribution with these moments, whose errors pass through `linear` too."""
        assert isinstance(self.errors, PathErrors | None)  # mixtures are never mapped
        return JointForecast(mean, cov, self.errors and self.errors.then(linear))

    @property
    def matrix(self) -> Array:
        """The covariance as a square matrix, (rows * m, rows * m)."""
        return self.cov.reshape(self.mean.size, self.mean.size)

    @property
    def variances(self) -> Array:
        """The covariance matrix of each single row, (rows, m, m)."""
        return kalman.without_negative_variances(np.einsum("titj->tij", self.cov).copy())

    def last(self, rows: int) -> "JointForecast":
        """Return the marginal distribution of the last rows."""
        kept = slice(len(self.mean) - rows, None)
        return self._with(self.mean[kept], self.cov[kept, :, kept], itemgetter(np.s_[:, kept]))

    def given(self, values: Array) -> "JointForecast":
        """Condition on the entries of values (rows, m) that are not NaN."""
        known = ~np.isnan(values).ravel()
        if not known.any():
            return self
        matrix = self.matrix
        deviation = (values - self.mean).ravel()[known]
        block = matrix[known][:, known]
        whitener, is_possible = whitened(block, block, deviation)
        if not is_possible:
            raise cannot_occur()
        gain = matrix[:, known] @ whitener
        mean = self.mean.ravel() + gain @ (whitener.T @ deviation)
        cov = symmetric(matrix - gain @ gain.T)
        mean[known] = values.ravel()[known]
        cov[known] = 0
        cov[:, known] = 0
        residual = partial(_errors_given, known, whitener, gain)
        return self._with(mean.reshape(self.mean.shape), cov.reshape(self.cov.shape), residual)

    def updated(self, jacobian: Array, deviation: Array, sd: Array, gain: Array) -> "JointForecast":
        """Return the distribution of y + gain (deviation - jacobian (y - mean) - e).

        This is a Kalman update on n linear conditions, with `jacobian` (n, rows * m) and `gain`
        (rows * m, n). Their errors e are independent and normal with standard deviations `sd`.
        """
        matrix, noise = self.matrix, (gain * sd)[:, sd > 0]
        half = matrix - gain @ (jacobian @ matrix)
        cov = symmetric(half - half @ jacobian.T @ gain.T)
        fixed = np.diagonal(cov) <= 1e-12 * np.diagonal(matrix)  # judged to be rounding error
        cov[fixed], cov[:, fixed] = 0, 0
        mean = self.mean + (gain @ deviation).reshape(self.mean.shape)
        remaining = partial(_errors_after_update, jacobian, gain, fixed)
        joint = self._with(mean, cov.reshape(self.cov.shape), remaining)
        return joint.widened(noise.reshape(*mean.shape, -1)) if sd.any() else joint

    def of_series(self, chosen: slice | list[int]) -> "JointForecast":
        """Return the marginal distribution of the chosen series."""
        cov = self.cov[:, chosen][..., chosen]
        return self._with(self.mean[:, chosen], cov, itemgetter(np.s_[:, :, chosen]))

    def widened(self, loadings: Array) -> "JointForecast":
        """Add further errors: `loadings` (rows, m, n) times n standard normal variables."""
        cov = self.cov + np.tensordot(loadings, loadings, axes=(2, 2))
        return self._with(self.mean, cov, partial(_with_sources, np.moveaxis(loadings, 2, 0)))

    def integrated(
        self, codes: Sequence[int], differences: Sequence[Array], before: Array
    ) -> "JointForecast":
        """Undo the transforms `codes`, which gives the levels, or their logs where `logged` is set.

        `differences` has each series' differencing polynomial, and `before` (lags, m) the levels
        before the first row.
        """
        rows, m = self.mean.shape
        mean, maps = np.empty((rows, m)), np.empty((m, rows, rows))
        lags = np.subtract.outer(np.arange(rows), np.arange(rows))
        for i, (code, polynomial) in enumerate(zip(codes, differences, strict=True)):
            kind, levels = CODES[code][1], before[::-1, i]
            with np.errstate(divide="ignore", invalid="ignore"):
                past = np.log(levels) if kind == "log" else levels
                past = levels[:-1] / levels[1:] - 1 if kind == "growth" else past
            start = past[: len(polynomial) - 1]
            cumulator = Cumulator(i, -polynomial[1:], np.ones(1), 0.0, start)
            mean[:, i] = cumulator.levels(self.mean[:, i])
            maps[i] = np.tril(cumulator.summed(np.eye(1, rows)[0])[lags])
            if kind == "growth":
                # The log of a product of growth factors, linearised at their forecasts.
                factors = 1 + mean[:, i]
                if not (factors > 0).all() or not levels[0] > 0:
                    raise DataError(
                        "A series with transform 7 is, or is forecast, not positive, so it has no "
                        "growth rates. Use transform 2 or 3 for it, or pass levels=False."
                    )
                mean[:, i] = np.log(levels[0]) + np.log(factors).cumsum()
                maps[i] = np.tri(rows) / factors @ maps[i]
        return self.mapped(maps)._replace(mean=mean)

    def mapped(self, maps: Array) -> "JointForecast":
        """Multiply each series' path by its own matrix in `maps` (m, new rows, rows)."""
        (rows, m), new = self.mean.shape, maps.shape[1]
        half = maps @ self.cov.transpose(1, 0, 2, 3).reshape(m, rows, -1)
        whole = maps @ half.reshape(m, new, rows, m).transpose(3, 2, 1, 0).reshape(m, rows, -1)
        cov = np.ascontiguousarray(whole.reshape(m, new, new, m).transpose(1, 0, 2, 3))
        return self._with(_apply_maps(maps, self.mean[None])[0], cov, partial(_apply_maps, maps))

    def draw(self, paths: int, rng: np.random.Generator) -> Array:
        """Draw paths as (paths, rows, m)."""
        affordable("These paths", 2 * paths * self.mean.size, "Draw them in parts.")
        if self.errors is not None:
            noise = np.concatenate(list(self.errors.batches(paths, rng))).reshape(paths, -1)
        else:
            noise = rng.standard_normal((paths, self.mean.size)) @ square_root(self.matrix).T
        fixed = np.diagonal(self.matrix) == 0
        return self.mean + np.where(fixed, 0, noise).reshape(paths, *self.mean.shape)


def whitened(cov: Array, reference: Array, deviation: Array) -> tuple[Array, bool]:
    """Return W with W' cov W = I, and whether errors of covariance `cov` can equal `deviation`.

    W W' is a generalised inverse of `cov`. Both thresholds are judgements of rounding error, in
    units in which the `reference` covariance has unit variances.
    """
    scale = unit_scale(reference)
    eigenvalues, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    free = eigenvalues > 1e-13 * len(cov)
    is_possible = not (abs(vectors[:, ~free].T @ (deviation / scale)) > 1e-5).any()
    return vectors[:, free] / np.sqrt(eigenvalues[free]) / scale[:, None], is_possible


def cannot_occur() -> DataError:
    """Return the error for conditions that contradict each other or the data."""
    return DataError(
        "The model says that these values cannot occur together: some follow from the others, or "
        "from the data. Fix fewer of them."
    )


def _errors_after_update(jacobian: Array, gain: Array, fixed: Mask, errors: Array) -> Array:
    """Return the errors (paths, rows, m) that remain after `updated`."""
    flat = errors.reshape(len(errors), -1)
    return np.where(fixed, 0, flat - flat @ jacobian.T @ gain.T).reshape(errors.shape)


def _state_noise_cov(system: System, observability: Array, rows: int) -> Array:
    """Return the covariance (rows, m, rows, m) that state noise adds after the first row.

    `observability` stacks Z T^t for t < rows, with the design Z and the transition T.
    """
    m = len(system.design)
    if system.volatility is None:
        added = (observability @ system.state_noise @ observability.T).reshape(rows, m, rows, m)
        for t in range(1, rows):
            added[t, :, 1:] += added[t - 1, :, :-1]
        return added
    loadings, sigma, scales = system.volatility
    states = [loadings]
    for _ in range(rows - 1):
        states.append(system.transition @ states[-1])
    of_state = np.stack(states, axis=1)  # (states, lags, shocks)
    of_series = np.tensordot(system.design, of_state, 1).transpose(1, 2, 0)
    noises = scales[1 : rows + 1, :, None] * sigma * scales[1 : rows + 1, None]
    added = np.empty((rows * m, rows * m))
    for t in range(rows):
        # The covariance of state t with row t, from which Z T^lag gives that of later rows.
        weighted = (noises[t::-1] @ of_series[: t + 1]).reshape(-1, m)
        cross_cov = of_state[:, : t + 1].reshape(len(loadings), -1) @ weighted
        column, row = observability[: (rows - t) * m] @ cross_cov, slice(t * m, (t + 1) * m)
        column[:m] = symmetric(column[:m])
        added[t * m :, row], added[row, t * m :] = column, column.T
    return added.reshape(rows, m, rows, m)


def _errors_given(known: Mask, whitener: Array, gain: Array, errors: Array) -> Array:
    """Subtract from errors (paths, rows, m) their linear prediction from the `known` entries."""
    flat = errors.reshape(len(errors), -1)
    return np.where(known, 0, flat - flat[:, known] @ whitener @ gain.T).reshape(errors.shape)


def _with_sources(more: Array, loadings: Array) -> Array:
    """Append the loadings of further normal variables along the first axis."""
    return np.concatenate([loadings, more])


def _apply_maps(maps: Array, errors: Array) -> Array:
    """Apply each series' matrix (m, new rows, rows) to errors (paths, rows, m)."""
    return (maps @ errors.T).T


def logged(codes: Sequence[int]) -> Mask:
    """Return a mask of the series whose levels are forecast in logs."""
    return np.array([CODES[code][1] != "level" for code in codes])
