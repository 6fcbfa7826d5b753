"""Simulate bootstrap samples from resampled residuals, and refit the model to each."""

import copy
from typing import Literal, get_args

import numpy as np

from varma import _checks as check
from varma import _parallel as parallel
from varma._errors import ArgumentError, VarmaError
from varma._linalg import lower_root
from varma._polynomials import filter_rows
from varma._types import Array, Indices
from varma.analysis.structural import residuals
from varma.analysis.structural.draws import DrawnSample, Draws
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.simulator import SampleSimulator
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.least_squares import least_squares
from varma.forecasting.levels import ForecastUnits
from varma.records.shock_size import ShockSize

Resampling = Literal["residual", "wild", "block"]


class Resampler(SampleSimulator):
    """A simulator whose errors are resampled residuals, scaled to their new dates' volatility.

    With `keeps_samples`, each draw carries its residuals and the dates that its errors came from.
    """

    def __init__(
        self,
        estimation: VarmaEstimation,
        size: ShockSize,
        options: BandOptions,
        keeps_samples: bool,
    ) -> None:
        x = estimation.dataset.x
        self.refit = estimation.estimator.refitter(estimation.estimate, estimation.y, x)
        super().__init__(estimation)
        self.size, self.keeps_samples, applied = size, keeps_samples, self.applied
        self.scheme = check.choice("resample", options.resample, get_args(Resampling))
        white = applied.white_residuals
        if max(applied.dataset.spans) > 1:
            if self.scheme != "residual" or keeps_samples:
                raise ArgumentError(
                    "An aggregate's shocks are unobserved, so the bootstrap draws normal ones, "
                    "which cannot keep their dates. Use resample='residual', and no instrument."
                )
            # A pool of normal shocks replaces the residuals. Its size is a judgement.
            white = np.random.default_rng(0).standard_normal((20_000, white.shape[1]))
        (self.dates,) = np.nonzero(~np.isnan(white).any(axis=1))
        complete = white[self.dates]
        rows = len(complete)
        # Jentsch and Lunsford's block length, capped so that a short sample has four blocks.
        default = max(1, min(round(5.03 * rows**0.25), rows // 4))
        self.block = default if options.block is None else options.block
        if rows < max(8, 2 * check.count("block", self.block, 1)):
            raise ArgumentError(
                f"{rows} complete observations are too few for blocks of {self.block}: the "
                "bootstrap needs two blocks, and at least 8 rows. Lower block, or add data."
            )
        # Rescale the residuals to the sigma that is corrected for degrees of freedom.
        cov = np.atleast_2d(np.cov(complete, rowvar=False, bias=True))
        cov = cov if applied.distribution.is_gaussian else np.eye(len(cov))
        self.residuals = complete @ (self.truth.chol @ np.linalg.pinv(lower_root(cov))).T
        values = applied.spec.form.size + keeps_samples * (white.size + 3 * len(white))
        draws = options.draws
        check.affordable(f"{draws} draws", 3 * draws * values, "Ask for fewer draws.")

    def with_coefficients(self, theta: Array) -> "Resampler":
        """Return a copy that simulates with the AR and MA coefficients in theta.

        The baseline path keeps its first p rows, and its deterministic terms are estimated again.
        """
        applied, spec, other = self.applied, self.applied.spec, copy.copy(self)
        other.truth = spec.form.reduced(theta)._replace(sigma=self.truth.sigma)
        old, new, p = self.truth.ar, other.truth.ar, spec.form.p
        x, coefs, k = applied.dataset.x, spec.coefs(applied.params), spec.regression.k
        # Cointegrating relations keep their means. Otherwise the first `moved` regressors adjust.
        moved = len(spec.regression.shift) if spec.form.rank is None else 0
        mean = x[:, moved:k] @ coefs[:, moved:k].T
        # The input of the AR recursion that reproduces the baseline path: a(L) (baseline - mean).
        inputs = filter_rows(old[:0], -old, self.baseline - mean)
        inputs[:p] = filter_rows(new[:0], -new, self.baseline - mean)[:p]
        w = ForecastUnits(applied).imputed()[0] - mean
        changes = (filter_rows(old[:0], old - new, w) - w)[p:]
        inputs[p:] += x[p:, :moved] @ least_squares(x[p:, :moved], changes)[0]
        other.baseline = mean + filter_rows(new, new[:0], inputs)
        return other

    def __call__(self, task: tuple[int, np.random.Generator]) -> tuple[Draws, list[str]]:
        """Refit `count` samples for the task (count, rng). Return the draws and any failures."""
        spec, x = self.applied.spec, self.applied.dataset.x
        noise, rows, multipliers = self._resampled(*task)
        if self.applied.distribution.is_changing:
            noise *= np.sqrt(self.applied.ratios[:-1])
        samples = self.samples(noise, task[1])
        refits = self.refit(samples)
        failures = [parallel.failure_reason(fit) for fit in refits if isinstance(fit, VarmaError)]
        kept = [i for i, fit in enumerate(refits) if not isinstance(fit, VarmaError)]
        params = np.array([refits[i] for i in kept]).reshape(len(kept), spec.size)
        samples, model = samples[kept] if failures else samples, spec.form.reduced(params)
        model = model._replace(sigma=self.size.of_samples(params, samples, model.sigma))
        draws = Draws(model, params, np.ones(len(params)))
        if not self.keeps_samples:
            return draws, failures
        if residuals.has_conditional_residuals(self.applied):
            errors = residuals.inverse_filter(spec, params, samples, x)
        else:
            errors = np.empty(samples.shape)
            for i, y in enumerate(samples):
                errors[i] = spec.innovations(params[i], y, x).errors
        sample = DrawnSample(errors, rows[kept], multipliers[kept], np.ones(errors.shape[:-1]))
        return draws._replace(sample=sample), failures

    def white_shocks(self, count: int, rows: int, rng: np.random.Generator) -> Array:
        """Draw whitened residuals with replacement, (count, rows, m)."""
        picks = rng.integers(len(self.residuals), size=(count, rows))
        return self.residuals.take(picks, axis=0) @ np.linalg.pinv(self.truth.chol).T

    def _resampled(self, count: int, rng: np.random.Generator) -> tuple[Array, Indices, Array]:
        """Draw errors (count, T, m). Return them with the rows and multipliers of `DrawnSample`."""
        u, skip = self.residuals, self.applied.skip
        shape = count, len(self.baseline) - skip
        picks = rng.integers(len(u), size=shape)
        noise = np.zeros((count, *self.baseline.shape))
        rows, multipliers = np.full(noise.shape[:2], -1), np.ones(noise.shape[:2])
        if self.scheme == "wild":
            picks[:, self.dates - skip] = np.arange(len(u))
            multipliers[:, skip:] = _wild_multipliers(shape, rng)
            noise[:, skip:] = u.take(picks, axis=0) * multipliers[:, skip:, None]
        elif self.scheme == "residual":
            noise[:, skip:] = (u - u.mean(axis=0)).take(picks, axis=0)
        else:
            # Each position in a block is centred on the mean of the residuals that can fall there.
            starts = len(u) - self.block + 1
            block, position = np.divmod(np.arange(shape[1]), self.block)
            picks = rng.integers(starts, size=(count, block[-1] + 1))[:, block] + position
            centres = np.array([u[i : i + starts].mean(axis=0) for i in range(self.block)])
            noise[:, skip:] = u.take(picks, axis=0) - centres[position]
        rows[:, skip:] = self.dates[picks]
        return noise, rows, multipliers


def _wild_multipliers(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw random signs times the square roots of exponential weights, whose row means are 1.

    Signs alone would leave the residuals' covariance, and their product with an instrument, the
    same in every draw. These weights give both their sampling variance.
    """
    weights = rng.exponential(size=shape)
    return rng.choice([-1.0, 1.0], shape) * np.sqrt(weights / weights.mean(axis=1, keepdims=True))
