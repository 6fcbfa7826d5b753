"""The joint distribution of predictions over several dates, and the simulation of its paths.

`JointForecast` has the mean and MSE matrix. If the shocks are not normal, `PathErrors` also writes
the forecast errors as a linear function of them, for simulation. Some error distributions treat the
part of a shock beyond a bound as a shift: it moves a differenced series' level once, and does not
propagate through the lags. A row is a date, and m is the number of series.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import scipy

from varma._checks import affordable
from varma._errors import DataError
from varma._linalg import nonzero_sds, square_root, symmetric
from varma._types import Array, Mask
from varma.data.differencing import CODES
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.model.observation import Cumulator
from varma.statespace import kalman
from varma.statespace.system import Process, System


def first_simulated_row(applied: AppliedModel) -> int:
    """Return the first row whose unobserved shocks are simulated from the error distribution.

    It follows the last complete row, but is at most 12 rows before the data's end (a judgement).
    Earlier unobserved shocks are treated as normal. With normal errors it is the end of the sample.
    """
    rows, seen = len(applied.y), ~np.isnan(applied.y)
    if applied.distribution.is_gaussian:
        return rows
    after_complete = np.flatnonzero(seen.all(axis=1)).max(initial=-1) + 1
    after_data = np.flatnonzero(seen.any(axis=1)).max(initial=-1) + 1
    return int(min(max(after_complete, after_data - 12, applied.presample_rows), rows))


def require_affordable_covariance(rows: int, m: int) -> None:
    """Refuse a joint distribution of so many rows and series, if it would not fit in memory."""
    size = 6 * (int(rows) * m) ** 2  # a rough count, with temporary arrays
    remedy = "Ask for fewer steps, or for dates nearer the end of the data."
    affordable(f"The covariance across {rows:,} periods", size, remedy)


class ErrorSampler(Protocol):
    """A way to simulate forecast errors that are not normal."""

    is_symmetric: ClassVar[bool]  # whether -errors has the same distribution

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
    def after(cls, applied: AppliedModel, process: Process, first: int) -> "JointForecast":
        """Return the distribution of the rows from `first` on, given the data before them."""
        system, stop = kalman.resumed(process, first), len(process.offset)
        rows, m = stop - first, system.shape[0]
        require_affordable_covariance(rows, m)
        if system.dated:  # constant matrices allow the quicker way below
            mean, cov = kalman.joint_forecast(system, rows)
            kalman.require_finite(mean, cov)
            return cls(mean + process.offset[first:], cov)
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
        errors = None
        if not applied.distribution.is_gaussian:
            errors = PathErrors(system, _ShockDistribution(applied, first, stop))
        return cls(mean + process.offset[first:], cov, errors)

    @classmethod
    def smoothed(cls, applied: AppliedModel, process: Process, first: int) -> "JointForecast":
        """Return the distribution of the rows from `first` on, given all data."""
        start, stop = min(first, first_simulated_row(applied)), len(process.offset)
        future = [(0, stop - len(process.y)), (0, 0)]
        known = np.pad(process.y[start:], future, constant_values=np.nan)
        return cls.after(applied, process, start).given(known).last(stop - first)

    def _with(self, mean: Array, cov: Array, linear: Callable[[Array], Array]) -> "JointForecast":
        """Return a distribution with these moments, whose simulated errors are linear(old ones)."""
        assert isinstance(self.errors, PathErrors | None)  # mixtures are never mapped
        return JointForecast(mean, cov, self.errors and self.errors.then(linear))

    @property
    def matrix(self) -> Array:
        """The covariance as a square matrix, (rows * m, rows * m)."""
        return self.cov.reshape(self.mean.size, self.mean.size)

    @property
    def cov_by_row(self) -> Array:
        """The covariance matrix of each single row, (rows, m, m)."""
        return kalman.without_negative_variances(np.einsum("titj->tij", self.cov).copy())

    @property
    def variances(self) -> Array:
        """The variance of each value, (rows, m)."""
        return np.einsum("tii->ti", self.cov_by_row)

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
        whitener = whitening_matrix(block, block, deviation)
        gain = matrix[:, known] @ whitener
        mean = self.mean.ravel() + gain @ (whitener.T @ deviation)
        cov = symmetric(matrix - gain @ gain.T)
        mean[known] = values.ravel()[known]
        cov[known], cov[:, known] = 0, 0
        residual = partial(_remaining_errors, known, whitener, gain, known)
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
        remaining = partial(_remaining_errors, slice(None), jacobian.T, gain, fixed)
        joint = self._with(mean, cov.reshape(self.cov.shape), remaining)
        return joint.widened(noise.reshape(*mean.shape, -1)) if sd.any() else joint

    def of_series(self, chosen: slice | list[int]) -> "JointForecast":
        """Return the marginal distribution of the chosen series."""
        cov = self.cov[:, chosen][..., chosen]
        return self._with(self.mean[:, chosen], cov, itemgetter(np.s_[:, :, chosen]))

    def widened(self, loadings: Array) -> "JointForecast":
        """Add further errors: `loadings` (rows, m, n) times n standard normal variables."""
        cov = self.cov + np.tensordot(loadings, loadings, axes=(2, 2))
        add_sources = partial(np.append, values=np.moveaxis(loadings, 2, 0), axis=0)
        return self._with(self.mean, cov, add_sources)

    def integrated(
        self, codes: Sequence[int], differences: Sequence[Array], before: Array
    ) -> "JointForecast":
        """Undo the transforms, keys of CODES. Series in logs or growth rates become log levels.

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
        affordable("These paths", 4 * paths * self.mean.size, "Draw them in parts.")
        if self.errors is not None:
            noise = np.concatenate(list(self.errors.batches(paths, rng))).reshape(paths, -1)
        else:
            noise = rng.standard_normal((paths, self.mean.size)) @ square_root(self.matrix).T
        fixed = np.diagonal(self.matrix) == 0
        return self.mean + np.where(fixed, 0, noise).reshape(paths, *self.mean.shape)


def whitening_matrix(cov: Array, reference: Array, deviation: Array | None = None) -> Array:
    """Return W with W' cov W = I, so that W W' is a generalised inverse of `cov`.

    Raise an error if errors of that covariance cannot equal `deviation`. Both thresholds are
    judgements of rounding error, in units in which the `reference` covariance has unit variances.
    """
    scale = nonzero_sds(reference)
    eigenvalues, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    free = eigenvalues > 1e-13 * len(cov)
    if deviation is not None and (abs(vectors[:, ~free].T @ (deviation / scale)) > 1e-5).any():
        raise DataError(
            "These values contradict each other, or the data: in this model they cannot occur "
            "together. Fix fewer of them."
        )
    return vectors[:, free] / np.sqrt(eigenvalues[free]) / scale[:, None]


def _remaining_errors(used: Any, weights: Array, gain: Array, fixed: Mask, errors: Array) -> Array:
    """Return e - gain @ weights.T @ e[used] for each path e of errors, or 0 where `fixed`."""
    flat = errors.reshape(len(errors), -1)
    return np.where(fixed, 0, flat - flat[:, used] @ weights @ gain.T).reshape(errors.shape)


def _apply_maps(maps: Array, errors: Array) -> Array:
    """Apply each series' matrix (m, new rows, rows) to errors (paths, rows, m)."""
    return (maps @ errors.T).T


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


# The paths that are drawn at once; a judgement of memory against overhead. Each batch and row has
# its own random stream, so a value gets the same draws whichever other rows are asked for.
_BATCH = 4096


class _ShockDistribution:
    """The distribution of the shocks in rows `first` to `stop`, in long-run standard deviations."""

    def __init__(self, applied: AppliedModel, first: int, stop: int) -> None:
        assert isinstance(applied, AppliedVarma)
        self.distribution, self.model, self.first = applied.distribution, applied.reduced, first
        z, m = applied.long_run_errors, applied.y.shape[1]
        # The variances over their long-run values, (rows + 1, m); known, or else expected.
        self.ratios = applied.ratios_through(max(stop, len(z)))[first : stop + 1]
        is_seen = np.zeros((stop, m), dtype=bool)
        is_seen[: len(z)] = ~np.isnan(self.distribution.informative(z[:stop]))
        self.is_seen = is_seen[first:]  # (rows, m): observed shocks, which fix the next variance
        self.shifting = np.flatnonzero(np.isfinite(self.distribution.bounds(m)))  # can have shifts
        self.per_row = m + len(self.shifting)  # the number of shocks and shifts in a row
        # Random numbers go to the series by these ranks, which depend on neither their columns nor
        # their units. So reordering or rescaling the series changes no draw.
        self.ranks = np.nansum(abs(z), axis=0).argsort().argsort()

    def draw(self, paths: int, seed: list[int]) -> Iterator[tuple[Array, Array]]:
        """Yield for each row the shocks (paths, m), and the shifts (paths, shifting) in them.

        The variances follow the error distribution's recursion, except where the data fix them.
        """
        m, shifting = self.is_seen.shape[1], self.shifting
        sigma = self.distribution.unmixed(self.model.sigma)[1]
        bounds = self.distribution.bounds(m)[shifting]
        root = (square_root(sigma).T / nonzero_sds(sigma))[self.ranks.argsort()]
        ratios = np.tile(self.ratios[0], (paths, 1))
        for t, is_seen in enumerate(self.is_seen):
            rng = np.random.default_rng([*seed, 1 + self.first + t])
            squared_limits = ratios.take(shifting, 1) * bounds**2
            shocks = self.distribution.shocks(rng.standard_normal((paths, m)) @ root, ratios, rng)
            candidates, shifts = shocks.take(shifting, 1), np.zeros(squared_limits.shape)
            beyond = np.flatnonzero(candidates**2 > squared_limits)
            large = candidates.flat[beyond]
            shifts.flat[beyond] = large - np.copysign(squared_limits.flat[beyond] ** 0.5, large)
            yield shocks, shifts
            ratios[:, is_seen] = self.ratios[t + 1, is_seen]


@dataclass(frozen=True, eq=False)
class PathErrors:
    """A simulator of a state space system's forecast errors, to which it applies the `maps`.

    Their sources are each row's shocks and shifts, and normal errors in the initial state.
    """

    system: System
    shocks: _ShockDistribution
    maps: tuple[Callable[[Array], Array], ...] = ()  # each acts on errors (paths, rows, series)
    is_symmetric: ClassVar[bool] = True

    def then(self, linear: Callable[[Array], Array]) -> "PathErrors":
        """Return the errors after a further linear map, which may append normal sources."""
        return replace(self, maps=(*self.maps, linear))

    @cached_property
    def loadings(self) -> Array:
        """The effect of each source on each error, (sources, rows, series).

        The shocks and shifts come first, row by row, and the normal sources last.
        """
        system, (rows, m) = self.system, self.shocks.is_seen.shape
        volatility = system.volatility
        assert volatility is not None
        size = 6 * rows**2 * self.shocks.per_row * len(system.design)  # with temporary arrays
        affordable(f"Simulating {rows:,} periods", size, "Ask for fewer steps.")
        scale = nonzero_sds(system.initial_cov)
        remaining_cov = (system.initial_cov - volatility.first_noise) / scale / scale[:, None]
        values, vectors = np.zeros(0), remaining_cov[:, :0]
        if remaining_cov.any():
            values, vectors = np.linalg.eigh(remaining_cov)
            # Fix the eigenvectors' signs, which depend on rounding and would change the draws.
            leading = (abs(vectors) > abs(vectors).max(axis=0) / 2).argmax(axis=0)
            vectors = vectors * np.sign(vectors[leading, np.arange(len(values))])
        # On this unit scale, an eigenvalue under 1e-10 is taken for a rounding error.
        roots = (vectors * np.sqrt(abs(values)))[:, values > 1e-10] * scale[:, None]
        states = np.hstack([volatility.loadings * nonzero_sds(volatility.sigma), roots])
        effects = np.empty((rows, len(states.T), len(system.design)))
        for lag in range(rows):
            effects[lag], states = (system.design @ states).T, system.transition @ states
        # A drawn shock includes its shift, so a shift adds only the difference of the responses.
        of_shifts = self._shift_effects() - effects[:, self.shocks.shifting]
        of_drawn = np.concatenate([effects[:, :m], of_shifts], axis=1)
        by_row = np.zeros((rows, self.shocks.per_row, rows, len(system.design)))
        for row in range(rows):
            by_row[row, :, row:] = of_drawn[: rows - row].swapaxes(0, 1)
        of_normal = effects[:, m:].swapaxes(0, 1)
        flat: Array = np.concatenate([by_row.reshape(-1, *by_row.shape[2:]), of_normal])
        for linear in self.maps:
            flat = linear(flat)
        return flat

    def _shift_effects(self) -> Array:
        """Return the responses (steps, shifting, series) to shifts of one standard deviation."""
        shocks, system = self.shocks, self.system
        model, (rows, m) = shocks.model, shocks.is_seen.shape
        pulses: Array = np.zeros((len(shocks.shifting), rows, m))
        pulses[:, 0] = np.diag(model.scale)[shocks.shifting]
        pulses = shocks.distribution.spread(model, pulses)
        lags = m * max(len(model.ar), len(model.ma) + 1)
        states, effects = np.zeros((len(pulses), len(system.transition))), []
        for lag in range(rows):
            states[:, :lags] = 0  # a shift enters the cumulated levels, not the AR and MA lags
            states[:, :m] = pulses[:, lag]
            effects.append(states @ system.design.T)
            states = states @ system.transition.T
        return np.array(effects)

    def exact_dof(self) -> Array:
        """Return the degrees of freedom (rows, series) of errors that are exactly t, else NaN."""
        # An error is exactly t if it is due to a single shock of known variance.
        shocks, squares = self.shocks, self.loadings**2
        has_known_variance = np.ones(shocks.is_seen.shape, dtype=bool)
        if shocks.distribution.is_changing:
            has_known_variance[1:] = shocks.is_seen[:-1].cumprod(axis=0)
        row, series = np.nonzero(has_known_variance)
        known = squares[row * shocks.per_row + series]
        # By convention, other sources with a millionth of the squared loadings are negligible.
        is_single = known.max(axis=0) >= (1 - 1e-6) * squares.sum(axis=0)
        return np.where(is_single, shocks.distribution.dof[series[known.argmax(axis=0)]], np.nan)

    def batches(
        self, paths: int, rng: np.random.Generator, dtype: type = np.float64
    ) -> Iterator[Array]:
        """Yield simulated errors (paths, rows, series) in batches; quantiles need only float32."""
        entropy, shape = rng.integers(2**63, size=2).tolist(), self.loadings.shape[1:]
        loadings: Array = self.loadings.reshape(len(self.loadings), -1).astype(dtype, copy=False)
        (rows, m), drawn = self.shocks.is_seen.shape, self.shocks.per_row
        of_drawn = loadings[: rows * drawn].reshape(rows, drawn, -1)
        of_shocks = of_drawn[:, :m].reshape(-1, loadings.shape[1])
        of_shifts = of_drawn[:, m:].reshape(-1, loadings.shape[1])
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
            errors += scipy.sparse.csr_array(shifts.reshape(count, -1)) @ of_shifts
            if len(of_normal):
                normal = np.random.default_rng([*seed, 0]).standard_normal((len(of_normal), count))
                errors += normal.T.astype(dtype) @ of_normal
            yield errors.reshape(count, *shape)


def _staircase(loadings: Array, width: int = 128) -> list[tuple[slice, int]]:
    """Split the columns into blocks, each with the number of rows down to its last nonzero row.

    An error depends on no later shock, so a product by blocks skips about half of the matrix. The
    width only affects speed.
    """
    blocks = [slice(first, first + width) for first in range(0, loadings.shape[1], width)]
    used = (np.flatnonzero(loadings[:, block].any(axis=1)) for block in blocks)
    return [(block, int(rows.max(initial=0)) + 1) for block, rows in zip(blocks, used, strict=True)]
