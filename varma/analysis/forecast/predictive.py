"""The distribution of single values: what intervals and scores are made from."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from varma._types import Array, Mask
from varma.models.parts.noise import student_density


class Predictive(NamedTuple):
    """Normal laws, or t laws of that spread; of the logs where `logs` says so. All broadcast.

    The exponential of a t law has no moments, so those of the normal law stand in for them.
    """

    centre: Array
    spread: Array
    logs: Mask
    dof: Array

    @classmethod
    def of(
        cls, centre: Array, variance: Array, logs: Mask | None = None, dof: Array | None = None
    ) -> "Predictive":
        """From the moments."""
        logs = np.zeros(centre.shape[-1], dtype=bool) if logs is None else logs
        return cls(
            centre,
            np.sqrt(np.maximum(variance, 0)),
            logs,
            np.full(len(logs), np.inf) if dof is None else dof,
        )

    def natural(self, values: Array) -> Array:
        """Undo the logs."""
        return np.where(self.logs, np.exp(np.where(self.logs, values, 0)), values)

    @property
    def mean(self) -> Array:
        """The expected values."""
        return self.natural(self.centre + self._log_variance / 2)

    @property
    def stderr(self) -> Array:
        """The standard deviations."""
        return np.where(self.logs, self.mean * np.sqrt(np.expm1(self._log_variance)), self.spread)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The limits that leave out alpha."""
        is_t, dof = self._tails
        quantile = np.where(
            is_t, stdtrit(dof, 1 - alpha / 2) * np.sqrt(1 - 2 / dof), ndtri(1 - alpha / 2)
        )
        width = quantile * self.spread
        return self.natural(self.centre - width), self.natural(self.centre + width)

    def log_density(self, values: Array) -> Array:
        """Minus infinity where a value cannot occur."""
        with np.errstate(all="ignore"):
            modelled = np.where(self.logs, np.log(values), values)
            z = (modelled - self.centre) / self.spread
            is_t, dof = self._tails
            score = np.where(is_t, student_density(z**2, dof, 1), -(z**2 + np.log(2 * np.pi)) / 2)
            score = score - np.log(self.spread) - self.logs * modelled
        return np.nan_to_num(score, nan=-np.inf, neginf=-np.inf)

    def tails(self, paths: int, rng: np.random.Generator) -> Array:
        """Factors (paths, 1, m) that turn the errors of normal paths into those of these laws."""
        is_t, dof = self._tails
        if not is_t.any():
            return np.ones((1, 1, 1))
        return np.where(is_t, np.sqrt((dof - 2) / chdtri(dof, rng.random((paths, 1, 1)))), 1)

    @property
    def _tails(self) -> tuple[Mask, Array]:
        is_t = np.isfinite(self.dof)
        return is_t, np.where(is_t, self.dof, 3)

    @property
    def _log_variance(self) -> Array:
        return np.where(self.logs, self.spread**2, 0)
