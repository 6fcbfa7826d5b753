"""Rebuild a sample from resampled residuals, and refit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from varma._types import Array
from varma.estimation.layout import Layout
from varma.estimation.refit import Refitter
from varma.models import polynomials as poly

SCHEMES = ("residual", "wild", "block")


def default_block(rows: int) -> int:
    """Jentsch and Lunsford's rule, capped so that a short sample still has several blocks."""
    return max(1, min(round(5.03 * rows**0.25), rows // 4))


class Draw(NamedTuple):
    """One refit; with an instrument, also its residuals and the instrument row by row."""

    theta: Array
    residuals: Array | None
    instrument: Array | None


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A draw keeps the regressors, the gaps and what the presample contributes to the data."""

    refit: Refitter
    layout: Layout
    base: Array  # the data less the effect of all residuals
    residuals: Array  # (rows, m); NaN in the rows that have none
    instrument: Array | None
    scheme: str
    block: int

    def __call__(self, rng: np.random.Generator) -> Draw:
        """One refitted model."""
        layout, data, estimate = self.layout, self.refit.data, self.refit.estimate
        phi, theta, _ = layout.reduced(estimate.theta)
        noise, instrument = self._resampled(rng)
        y = np.where(np.isnan(data.y), np.nan, self.base + poly.filter_rows(phi, theta, noise))
        found = self.refit(y)
        if instrument is None:
            return Draw(found.theta, None, None)
        params = layout.report(found.theta, found.beta)
        residuals = layout.innovations(params, y, data.x, found.method == "exact").errors
        return Draw(found.theta, residuals, instrument)

    def _resampled(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        (pool,) = np.nonzero(~np.isnan(self.residuals).any(axis=1))
        u = self.residuals[pool]
        rows = np.arange(0 if self.refit.estimate.method == "exact" else pool[0], len(self.base))
        noise = np.zeros(self.base.shape)
        picks = rng.integers(len(pool), size=len(rows))
        factors: Array = np.ones(len(rows))
        if self.scheme == "wild":
            picks[pool - rows[0]] = np.arange(len(pool))
            factors = _multipliers(len(rows), rng)
            noise[rows] = u[picks] * factors[:, None]
        elif self.scheme == "residual":
            noise[rows] = (u - u.mean(axis=0))[picks]
        else:
            # Each place in a block is centred on the mean of what can fall there.
            starts = len(pool) - self.block + 1
            place = np.arange(len(rows)) % self.block
            picks = np.repeat(rng.integers(starts, size=len(rows)), self.block)[: len(rows)] + place
            centres = np.array([u[i : i + starts].mean(axis=0) for i in range(self.block)])
            noise[rows] = u[picks] - centres[place]
        if self.instrument is None:
            return noise, None
        instrument = np.full(len(noise), np.nan)
        z = self.instrument[pool]
        instrument[rows] = (z - np.nanmean(z))[picks] * factors
        return noise, instrument


def _multipliers(count: int, rng: np.random.Generator) -> Array:
    """Random signs times the roots of exponential weights whose mean is exactly 1.

    Signs alone would leave the residuals' covariance, and their product with an instrument, the
    same in every draw. These weights give both their sampling variance.
    """
    weights = rng.exponential(size=count)
    return rng.choice([-1.0, 1.0], count) * np.sqrt(weights / weights.mean())
