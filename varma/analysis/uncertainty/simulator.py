"""Simulate samples that have a fit's regressors, missing values and presample."""

import numpy as np

from varma._polynomials import filter_rows
from varma._types import Array
from varma.analysis.structural import decomposition
from varma.estimation.applied import AppliedVarma
from varma.estimation.estimation import VarmaEstimation


class SampleSimulator:
    """Draws samples from the fitted model, `truth`, around the data's path without errors.

    If the estimator sets the presample errors to zero, a sample still has such errors, as the data
    had. A bootstrap then includes the effect of that assumption.
    """

    def __init__(self, estimation: VarmaEstimation) -> None:
        self.applied = AppliedVarma.of(estimation)
        self.truth = estimation.spec.form.reduced(estimation.unbiased()[0])
        self.baseline = decomposition.baseline_path(self.applied)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one sample (rows, m), whose shocks have the fitted error distribution."""
        distribution, scale = self.applied.distribution, self.truth.scale
        shocks = rng.standard_normal(self.baseline.shape) @ self.truth.chol.T / scale
        if not distribution.is_gaussian:
            variances = np.ones((1, len(scale)))  # updated in place for each row
            shocks = np.vstack([distribution.shocks(row[None], variances, rng) for row in shocks])
        return self.samples((shocks * scale)[None], rng)[0]

    def samples(self, noise: Array, rng: np.random.Generator) -> Array:
        """Return the series, as observed, that the errors `noise` (count, rows, m) generate."""
        applied, spec, (ar, ma, _) = self.applied, self.applied.spec, self.truth
        q, given = len(ma), applied.given
        if q:
            # Padding makes room for the q errors before row `given`, even if q > given.
            noise = np.pad(noise, ((0, 0), (q, 0), (0, 0)))
            if not spec.presample.is_exact:
                first = self._presample_errors(len(noise), rng)
                noise[:, given : given + q] = first * np.sqrt(applied.ratios[given])
            noise = filter_rows(ar[:0], ma, noise)[:, q:]
        noise[:, :given] = 0
        samples = filter_rows(ar, ar[:0], noise)
        samples += self.baseline
        if applied.cumulated:
            samples = np.array([spec.observation.observed(y) for y in samples])
        samples[:, np.isnan(applied.y)] = np.nan
        return samples

    def white_shocks(self, count: int, rows: int, rng: np.random.Generator) -> Array:
        """Draw uncorrelated shocks of unit variance, (count, rows, m)."""
        return rng.standard_normal((count, rows, self.baseline.shape[1]))

    def _presample_errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the q errors before the first predicted row, conditional on the presample rows.

        Unconditional errors would contradict the presample. On a ridge of the likelihood, a huge MA
        coefficient times such an error would lack the AR term that cancels it.
        """
        chol, q = self.truth.chol, len(self.truth.ma)
        white = self.white_shocks(count, q, rng)
        responses = self.truth.responses(len(self.baseline) + q) @ chol
        root = _conditional_shock_root(responses, self.applied.given, q)
        return (white.reshape(count, -1) @ root).reshape(white.shape) @ chol.T


def _conditional_shock_root(responses: Array, rows: int, last: int) -> Array:
    """Return a square root of the covariance of the `last` shocks, given the last `rows` of y.

    For unit shocks e these rows are R e, and Cov(e | R e) = I - Q Q' for an orthonormal basis Q of
    R's rows. e goes back as far as `responses` (steps, m, m), so the model need not be stationary.
    """
    steps, m, _ = responses.shape
    loadings = np.zeros((steps, m, rows, m))
    for back in range(rows):
        loadings[: steps - back, :, back] = responses[: steps - back][::-1].transpose(0, 2, 1)
    basis = np.linalg.qr(loadings.reshape(steps * m, rows * m))[0][-last * m :]
    variances, vectors = np.linalg.eigh(np.eye(last * m) - basis @ basis.T)
    return vectors * np.sqrt(variances.clip(0)) @ vectors.T
