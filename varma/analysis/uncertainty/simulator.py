"""Simulate samples like a fit's own: with its regressors, its gaps and its presample."""

import numpy as np

from varma._types import Array
from varma.analysis.structural import decomposition
from varma.models.polynomials import filter_rows
from varma.records.estimation import VarmaEstimation
from varma.records.varma import AppliedVarma


class Simulator:
    """Draws from the fitted model, which is the `truth` of a bootstrap.

    Where the estimate takes the shocks of its first rows as zero, a draw has shocks there all the
    same, as the data had. Only then does it show what that assumption costs.
    """

    def __init__(self, estimation: VarmaEstimation) -> None:
        self.applied = AppliedVarma.of(estimation)
        self.truth = estimation.spec.form.reduced(estimation.unbiased()[0])
        self.base = decomposition.baseline_path(self.applied)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one sample (rows, m), whose shocks have the fitted error distribution."""
        distribution, scale = self.applied.distribution, self.truth.scale
        shocks = rng.standard_normal(self.base.shape) @ self.truth.chol.T / scale
        if not distribution.is_gaussian:
            variances = np.ones((1, len(scale)))  # each row moves them on to the next
            shocks = np.vstack([distribution.shocks(row[None], variances, rng) for row in shocks])
        return self.samples((shocks * scale)[None], rng)[0]

    def samples(self, noise: Array, rng: np.random.Generator) -> Array:
        """Return the series (count, rows, m) that these shocks make, as they would be observed."""
        applied, spec, (ar, ma, _) = self.applied, self.applied.spec, self.truth
        q, given = len(ma), applied.given
        if q:
            # With q rows in front, the q shocks before row `given` have a place even if q > given.
            noise = np.pad(noise, ((0, 0), (q, 0), (0, 0)))
            if not spec.presample.is_exact:
                first = self._first_shocks(len(noise), rng)
                noise[:, given : given + q] = first * np.sqrt(applied.ratios[given])
            noise = filter_rows(ar[:0], ma, noise)[:, q:]
        noise[:, :given] = 0
        samples = filter_rows(ar, ar[:0], noise)
        samples += self.base
        if applied.cumulated:
            samples = np.array([spec.observation.observed(y) for y in samples])
        samples[:, np.isnan(applied.y)] = np.nan
        return samples

    def white_shocks(self, count: int, rows: int, rng: np.random.Generator) -> Array:
        """Draw uncorrelated shocks of unit variance, (count, rows, m)."""
        return rng.standard_normal((count, rows, self.base.shape[1]))

    def _first_shocks(self, count: int, rng: np.random.Generator) -> Array:
        """The q shocks before the first predicted row, as far as the given rows leave them free.

        The given rows are held, so no shock may be drawn that would have moved them. On a ridge, a
        huge MA coefficient times such a shock would lack the AR term that cancels it.
        """
        chol, q = self.truth.chol, len(self.truth.ma)
        white = self.white_shocks(count, q, rng)
        root = _unrevealed(self.truth.responses(len(self.base) + q) @ chol, self.applied.given, q)
        return (white.reshape(count, -1) @ root).reshape(white.shape) @ chol.T


def _unrevealed(responses: Array, rows: int, last: int) -> Array:
    """A root of the covariance of the `last` unit shocks, given the values of so many last `rows`.

    The rows are R e, and Cov(e | R e) = I - Q Q' for an orthonormal basis Q of R's rows. The shocks
    e go back as far as the `responses` (steps, m, m) do, so the model need not be stationary.
    """
    steps, m, _ = responses.shape
    loadings = np.zeros((steps, m, rows, m))
    for back in range(rows):
        loadings[: steps - back, :, back] = responses[: steps - back][::-1].transpose(0, 2, 1)
    basis = np.linalg.qr(loadings.reshape(steps * m, rows * m))[0][-last * m :]
    variances, axes = np.linalg.eigh(np.eye(last * m) - basis @ basis.T)
    return axes * np.sqrt(variances.clip(0)) @ axes.T
