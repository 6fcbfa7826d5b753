"""The joint Gaussian distribution of a stretch of rows: scenarios, levels and simulated paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varma._checks import affordable
from varma._errors import DataError
from varma._types import Array, Mask
from varma.data.differencing import CODES
from varma.models.linalg import square_root, symmetric, unit_scale
from varma.models.parts.observation import Carried
from varma.models.statespace import passes
from varma.models.statespace.system import Process, System


class Joint(NamedTuple):
    """mean is (rows, m), and cov is (rows, m, rows, m)."""

    mean: Array
    cov: Array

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
            cov, added = (
                (seen @ part @ seen.T).reshape(rows, m, rows, m)
                for part in (system.initial_cov, system.state_noise)
            )
            for t in range(1, rows):
                cov[t, :, 1:] += added[t - 1, :, :-1]
                added[t, :, 1:] += added[t - 1, :, :-1]
        cov[np.arange(rows), :, np.arange(rows)] += system.obs_cov
        mean = np.array(means) @ system.design.T + system.obs_intercept
        passes.require_finite(mean, cov)
        return cls(mean, cov)

    @classmethod
    def after(cls, process: Process, first: int) -> "Joint":
        """The rows of a process from `first` on, given those before."""
        system, rows = passes.resumed(process, first), len(process.offset) - first
        mean, cov = cls.of(system, rows)
        if process.later is not None:
            gain, extra = process.later
            psi = []
            for _ in extra:
                psi.append(system.design @ gain)
                gain = system.transition @ gain
            for step in range(1, len(process.offset) - len(process.y)):
                at = len(process.y) - first + step
                effect = np.vstack(psi[: rows - at])
                cov[at:, :, at:] += (effect @ extra[step] @ effect.T).reshape(
                    cov[at:, :, at:].shape
                )
        return cls(mean + process.offset[first:], cov)

    @classmethod
    def smoothed(cls, process: Process, first: int) -> "Joint":
        """The same rows, given all that is observed."""
        future = [(0, len(process.offset) - len(process.y)), (0, 0)]
        return cls.after(process, first).given(
            np.pad(process.y[first:], future, constant_values=np.nan)
        )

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
        return Joint(self.mean[-rows:], self.cov[-rows:, :, -rows:])

    def given(self, values: Array) -> "Joint":
        """Condition on the entries of values (rows, m) that are not NaN."""
        known = ~np.isnan(values).ravel()
        if not known.any():
            return self
        matrix = self.matrix
        gap = (values - self.mean).ravel()[known]
        scale = unit_scale(matrix)[known]
        levels, vectors = np.linalg.eigh(matrix[known][:, known] / scale / scale[:, None])
        free = levels > 1e-13 * len(levels)
        if (abs(vectors[:, ~free].T @ (gap / scale)) > 1e-5).any():
            raise DataError(
                "The model says that these values cannot occur together: some follow from the "
                "others. Fix fewer of them."
            )
        whitener = vectors[:, free] / np.sqrt(levels[free]) / scale[:, None]
        gain = matrix[:, known] @ whitener
        mean = self.mean.ravel() + gain @ (whitener.T @ gap)
        cov = symmetric(matrix - gain @ gain.T)
        mean[known] = values.ravel()[known]
        cov[known] = 0
        cov[:, known] = 0
        return Joint(mean.reshape(self.mean.shape), cov.reshape(self.cov.shape))

    def of_series(self, chosen: slice) -> "Joint":
        """The marginal distribution of some series."""
        return Joint(self.mean[:, chosen], self.cov[:, chosen, :, chosen])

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
            one = Carried(i, -polynomial[1:], np.ones(1), 0.0, past[: len(polynomial) - 1])
            mean[:, i] = one.levels(self.mean[:, i])
            maps[i] = np.tril(one.summed(np.eye(1, rows)[0])[lags])
            if first == "growth":
                # The log of a product of growth factors, linearised at their forecasts.
                factors = 1 + mean[:, i]
                if not (factors > 0).all() or not levels[0] > 0:
                    raise DataError("A series with transform 7 is, or is forecast, not positive.")
                mean[:, i] = np.log(levels[0]) + np.log(factors).cumsum()
                maps[i] = np.tri(rows) / factors @ maps[i]
        return Joint(mean, self.mapped(maps).cov)

    def mapped(self, maps: Array) -> "Joint":
        """Each series times its own matrix of maps (m, new rows, rows)."""
        (rows, m), new = self.mean.shape, maps.shape[1]
        half = maps @ self.cov.transpose(1, 0, 2, 3).reshape(m, rows, -1)
        whole = maps @ half.reshape(m, new, rows, m).transpose(3, 2, 1, 0).reshape(m, rows, -1)
        cov = np.ascontiguousarray(whole.reshape(m, new, new, m).transpose(1, 0, 2, 3))
        return Joint(np.einsum("ist,ti->si", maps, self.mean), cov)

    def draw(self, paths: int, rng: np.random.Generator, factors: Array) -> Array:
        """(paths, rows, m), with the errors times these factors."""
        affordable("These paths", 2 * paths * self.mean.size, "Draw them in parts.")
        noise = rng.standard_normal((paths, self.mean.size)) @ square_root(self.matrix).T
        fixed = np.diagonal(self.matrix) == 0
        return self.mean + factors * np.where(fixed, 0, noise).reshape(paths, *self.mean.shape)


def logged(codes: Sequence[int]) -> Mask:
    """The series that `Joint.integrated` gives as logs."""
    return np.array([CODES[code][1] != "level" for code in codes])
