"""The joint distribution of a process over consecutive dates, with conditioning and linear maps."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from varma._checks import affordable
from varma._errors import DataError
from varma._linalg import square_root, symmetric, unit_scale
from varma._types import Array, Mask
from varma.analysis.forecast.paths import PathErrors, ShockDistribution, first_simulated_row
from varma.data.differencing import CODES
from varma.estimation.applied import AppliedModel
from varma.model.observation import Cumulator
from varma.statespace import kalman
from varma.statespace.system import Process, System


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
