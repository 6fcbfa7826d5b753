"""The distribution of single values: what intervals and scores are made from."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from varma._types import Array, Mask


class Predictive(NamedTuple):
    """Normal laws; of the logs where `logs`, which broadcasts with the others, says so."""

    centre: Array
    spread: Array
    logs: Mask

    @classmethod
    def of(cls, centre: Array, variance: Array, logs: Mask | None = None) -> "Predictive":
        """From the moments."""
        logs = np.zeros(centre.shape[-1], dtype=bool) if logs is None else logs
        return cls(centre, np.sqrt(np.maximum(variance, 0)), logs)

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
        width = ndtri(1 - alpha / 2) * self.spread
        return self.natural(self.centre - width), self.natural(self.centre + width)

    def log_density(self, values: Array) -> Array:
        """Minus infinity where a value cannot occur."""
        with np.errstate(all="ignore"):
            modelled = np.where(self.logs, np.log(values), values)
            z = (modelled - self.centre) / self.spread
            score = -(z**2 + np.log(2 * np.pi)) / 2 - np.log(self.spread) - self.logs * modelled
        return np.nan_to_num(score, nan=-np.inf, neginf=-np.inf)

    @property
    def _log_variance(self) -> Array:
        return np.where(self.logs, self.spread**2, 0)
