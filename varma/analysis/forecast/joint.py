"""The joint law of a stretch of rows: scenarios, levels and simulated paths."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from varma._checks import affordable
from varma._errors import DataError
from varma._types import Array, Mask
from varma.analysis.forecast.paths import PathErrors, Shocks, edge
from varma.data.differencing import CODES
from varma.models.linalg import square_root, symmetric, unit_scale
from varma.models.parts.observation import Cumulator
from varma.models.statespace import passes
from varma.models.statespace.system import Process, System
from varma.records.base import AppliedModel


class Errors(Protocol):
    """The law of a stretch's errors, where that is not normal."""

    is_symmetric: ClassVar[bool]

    def batches(self, paths: int, rng: np.random.Generator, dtype: type = ...) -> Iterator[Array]:
        """Draws (paths, rows, series), some at a time."""


class Joint(NamedTuple):
    """mean is (rows, m), and cov is (rows, m, rows, m). They are the whole law if it is normal.

    Otherwise `errors` has it, and conditioning takes out the best linear prediction.
    """

    mean: Array
    cov: Array
    errors: Errors | None = None

    @classmethod
    def of(cls, system: System, rows: int) -> "Joint":
        """The first observations of a system, of which row t sees the first state through Z T^t."""
        m = len(system.design)
        affordable(
            f"The covariance across {rows} periods", 6 * (rows * m) ** 2, "Ask for fewer steps."
        )
        reach, means = [system.design], [system.initial_mean]
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(rows - 1):
                reach.append(reach[-1] @ system.transition)
                means.append(system.transition @ means[-1] + system.state_intercept)
            seen = np.vstack(reach)
            cov = (seen @ system.initial_cov @ seen.T).reshape(rows, m, rows, m)
            cov[1:, :, 1:] += _later_noise(system, seen[:-m], rows - 1)
        cov[np.arange(rows), :, np.arange(rows)] += system.obs_cov
        mean = np.array(means) @ system.design.T + system.obs_intercept
        passes.require_finite(mean, cov)
        return cls(mean, cov)

    @classmethod
    def after(cls, applied: AppliedModel, process: Process, first: int) -> "Joint":
        """The rows of a record's process from `first` on, given those before."""
        system, stop = passes.resumed(process, first), len(process.offset)
        mean, cov, _ = cls.of(system, stop - first)
        errors = None
        if not applied.distribution.is_gaussian:
            errors = PathErrors(system, Shocks.of(applied, first, stop))
        return cls(mean + process.offset[first:], cov, errors)

    @classmethod
    def smoothed(cls, applied: AppliedModel, process: Process, first: int) -> "Joint":
        """The same rows, given all that is observed."""
        start, future = (
            min(first, edge(applied)),
            [(0, len(process.offset) - len(process.y)), (0, 0)],
        )
        known = np.pad(process.y[start:], future, constant_values=np.nan)
        return cls.after(applied, process, start).given(known).last(len(process.offset) - first)

    def _with(self, mean: Array, cov: Array, linear: Callable[[Array], Array]) -> "Joint":
        """The moments after a map, which is also to act on the errors (paths, rows, m)."""
        assert isinstance(self.errors, PathErrors | None)  # a mixture is made last
        return Joint(mean, cov, self.errors and self.errors.then(linear))

    @property
    def matrix(self) -> Array:
        """cov as a square matrix."""
        return self.cov.reshape(self.mean.size, self.mean.size)

    @property
    def variances(self) -> Array:
        """Each row's own covariance, (rows, m, m)."""
        return passes.without_negative_variances(np.einsum("titj->tij", self.cov).copy())

    def last(self, rows: int) -> "Joint":
        """The marginal distribution of the last rows."""
        kept = slice(len(self.mean) - rows, None)
        return self._with(self.mean[kept], self.cov[kept, :, kept], itemgetter(np.s_[:, kept]))

    def given(self, values: Array) -> "Joint":
        """Condition on the entries of values (rows, m) that are not NaN."""
        known = ~np.isnan(values).ravel()
        if not known.any():
            return self
        matrix = self.matrix
        gap = (values - self.mean).ravel()[known]
        block = matrix[known][:, known]
        whitener, is_possible = whitened(block, block, gap)
        if not is_possible:
            raise cannot_occur()
        gain = matrix[:, known] @ whitener
        mean = self.mean.ravel() + gain @ (whitener.T @ gap)
        cov = symmetric(matrix - gain @ gain.T)
        mean[known] = values.ravel()[known]
        cov[known] = 0
        cov[:, known] = 0
        residual = partial(_unexplained, known, whitener, gain)
        return self._with(mean.reshape(self.mean.shape), cov.reshape(self.cov.shape), residual)

    def updated(self, rows: Array, gap: Array, spread: Array, gain: Array) -> "Joint":
        """The law of y + gain (gap - rows (y - mean) - errors), with normal errors of that sd."""
        matrix, noise = self.matrix, (gain * spread)[:, spread > 0]
        half = matrix - gain @ (rows @ matrix)
        cov = symmetric(half - half @ rows.T @ gain.T)
        fixed = np.diagonal(cov) <= 1e-12 * np.diagonal(matrix)
        cov[fixed], cov[:, fixed] = 0, 0
        mean = self.mean + (gain @ gap).reshape(self.mean.shape)
        found = self._with(mean, cov.reshape(self.cov.shape), partial(_offset, rows, gain, fixed))
        return found.widened(noise.reshape(*mean.shape, -1)) if spread.any() else found

    def of_series(self, chosen: slice | list[int]) -> "Joint":
        """The marginal distribution of some series."""
        cov = self.cov[:, chosen][..., chosen]
        return self._with(self.mean[:, chosen], cov, itemgetter(np.s_[:, :, chosen]))

    def widened(self, slopes: Array) -> "Joint":
        """With further errors, which are slopes (rows, m, n) times independent normal numbers."""
        cov = self.cov + np.tensordot(slopes, slopes, axes=(2, 2))
        return self._with(self.mean, cov, partial(_with_sources, np.moveaxis(slopes, 2, 0)))

    def integrated(
        self, codes: Sequence[int], differences: Sequence[Array], before: Array
    ) -> "Joint":
        """From transformed series to their levels, or log levels where `logged` says so.

        `differences` are the polynomials to undo, and `before` the levels before the first row.
        """
        rows, m = self.mean.shape
        mean, maps = np.empty((rows, m)), np.empty((m, rows, rows))
        lags = np.subtract.outer(np.arange(rows), np.arange(rows))
        for i, (code, polynomial) in enumerate(zip(codes, differences, strict=True)):
            first, levels = CODES[code][1], before[::-1, i]
            with np.errstate(divide="ignore", invalid="ignore"):
                past = np.log(levels) if first == "log" else levels
                past = levels[:-1] / levels[1:] - 1 if first == "growth" else past
            one = Cumulator(i, -polynomial[1:], np.ones(1), 0.0, past[: len(polynomial) - 1])
            mean[:, i] = one.levels(self.mean[:, i])
            maps[i] = np.tril(one.summed(np.eye(1, rows)[0])[lags])
            if first == "growth":
                # The log of a product of growth factors, linearised at their forecasts.
                factors = 1 + mean[:, i]
                if not (factors > 0).all() or not levels[0] > 0:
                    raise DataError("A series with transform 7 is, or is forecast, not positive.")
                mean[:, i] = np.log(levels[0]) + np.log(factors).cumsum()
                maps[i] = np.tri(rows) / factors @ maps[i]
        return self.mapped(maps)._replace(mean=mean)

    def mapped(self, maps: Array) -> "Joint":
        """Each series times its own matrix of maps (m, new rows, rows)."""
        (rows, m), new = self.mean.shape, maps.shape[1]
        half = maps @ self.cov.transpose(1, 0, 2, 3).reshape(m, rows, -1)
        whole = maps @ half.reshape(m, new, rows, m).transpose(3, 2, 1, 0).reshape(m, rows, -1)
        cov = np.ascontiguousarray(whole.reshape(m, new, new, m).transpose(1, 0, 2, 3))
        return self._with(_mapped(maps, self.mean[None])[0], cov, partial(_mapped, maps))

    def draw(self, paths: int, rng: np.random.Generator) -> Array:
        """(paths, rows, m)."""
        affordable("These paths", 2 * paths * self.mean.size, "Draw them in parts.")
        if self.errors is not None:
            noise = np.concatenate(list(self.errors.batches(paths, rng))).reshape(paths, -1)
        else:
            noise = rng.standard_normal((paths, self.mean.size)) @ square_root(self.matrix).T
        fixed = np.diagonal(self.matrix) == 0
        return self.mean + np.where(fixed, 0, noise).reshape(paths, *self.mean.shape)


def whitened(cov: Array, reference: Array, gap: Array) -> tuple[Array, bool]:
    """W with W' cov W = I and W W' a generalised inverse; and whether cov admits the gap.

    A variance counts as zero if it is a rounding error of the `reference` covariance.
    """
    scale = unit_scale(reference)
    levels, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    free = levels > 1e-13 * len(levels)
    is_possible = not (abs(vectors[:, ~free].T @ (gap / scale)) > 1e-5).any()
    return vectors[:, free] / np.sqrt(levels[free]) / scale[:, None], is_possible


def cannot_occur() -> DataError:
    """For values that contradict each other."""
    return DataError(
        "The model says that these values cannot occur together: some follow from the others, or "
        "from the data. Fix fewer of them."
    )


def _offset(rows: Array, gain: Array, fixed: Mask, errors: Array) -> Array:
    flat = errors.reshape(len(errors), -1)
    return np.where(fixed, 0, flat - flat @ rows.T @ gain.T).reshape(errors.shape)


def _later_noise(system: System, seen: Array, rows: int) -> Array:
    """What the state noise of so many rows after the first adds to their covariance."""
    m = len(system.design)
    if system.volatility is None:
        added = (seen @ system.state_noise @ seen.T).reshape(rows, m, rows, m)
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
        # The covariance of state t with row t, which the later rows see through Z T^lag.
        weighted = (noises[t::-1] @ of_series[: t + 1]).reshape(-1, m)
        link = of_state[:, : t + 1].reshape(len(loadings), -1) @ weighted
        column, own = seen[: (rows - t) * m] @ link, slice(t * m, (t + 1) * m)
        column[:m] = symmetric(column[:m])
        added[t * m :, own], added[own, t * m :] = column, column.T
    return added.reshape(rows, m, rows, m)


def _unexplained(known: Mask, whitener: Array, gain: Array, errors: Array) -> Array:
    flat = errors.reshape(len(errors), -1)
    return np.where(known, 0, flat - flat[:, known] @ whitener @ gain.T).reshape(errors.shape)


def _with_sources(more: Array, loadings: Array) -> Array:
    return np.concatenate([loadings, more])


def _mapped(maps: Array, errors: Array) -> Array:
    return (maps @ errors.T).T


def logged(codes: Sequence[int]) -> Mask:
    """The series that `Joint.integrated` gives as logs."""
    return np.array([CODES[code][1] != "level" for code in codes])
