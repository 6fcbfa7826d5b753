"""The error covariance that scales impulse responses and variance decompositions.

With changing volatility, the long-run sigma may be typical of no date in the sample. The errors
then have the sample's average variances, or the variances at one date.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from varma._types import Array
from varma.estimation.applied import AppliedVarma
from varma.model.distributions import Noise
from varma.statespace import smoothing

# The step of the forward differences: a judgement, between truncation and rounding error.
_SIZE_STEP = 1e-5


class ShockSize:
    """The error covariance at one `row` of the data, or on average over the estimation sample."""

    def __init__(self, applied: AppliedVarma, row: int | None = None) -> None:
        is_average = row is None and applied.distribution.is_changing
        self.applied, self.row = applied.on_sample() if is_average else applied, row

    @cached_property
    def ratios(self) -> Array:
        """The error variances divided by their long-run values, (m,), at the estimate."""
        applied = self.applied
        if not applied.distribution.is_changing:
            return np.ones(applied.y.shape[1])
        return _variance_ratios(self.row, applied.distribution, applied.long_run_errors)

    def of_samples(self, params: Array, samples: Array, sigma: Array) -> Array:
        """Return the covariances of a bootstrap's refits, whose long-run covariances are sigma.

        Each is measured on its own simulated sample, if the estimate's sample has the date.
        """
        applied, size = self.applied, self
        if not applied.distribution.is_changing:
            return sigma
        if self.row is not None and applied.is_moved:
            date = applied.dataset.sample.index[[self.row]]
            (row,) = applied.estimation.dataset.sample.index.get_indexer(date)
            if row < 0 or not applied.has_series_of_sample:
                return self._on_data(params)
            size = ShockSize(applied.on_sample(), row)
        spec, x = size.applied.spec, size.applied.dataset.x
        ratios = np.empty(sigma.shape[:-1])
        for i, (draw, y) in enumerate(zip(params, samples, strict=True)):
            z = smoothing.in_standard_deviations(spec.innovations(draw, y, x))
            ratios[i] = _variance_ratios(size.row, spec.noise.at(draw, spec.form.m), z)
        return applied.distribution.covariance(sigma, ratios)

    def _on_data(self, params: Array) -> Array:
        """Return the covariance for each row of params, by filtering the data's volatility anew."""
        applied = self.applied
        sizes = [ShockSize(applied.at(draw), self.row).ratios for draw in params]
        ratios = np.reshape(sizes, (len(params), applied.y.shape[1]))
        return applied.distribution.covariance(applied.spec.form.reduced(params).sigma, ratios)

    def __call__(self, params: Array) -> Array:
        """Return the error covariance for each row of params, (draws, m, m).

        With changing volatility, its Cholesky factor is linearised at the estimate. That factor is
        well determined, unlike the long-run sigma and the volatility's parameters, so this works
        even for draws outside their range. MCMC draws stay in range, and need no approximation.
        """
        applied = self.applied
        if not applied.distribution.is_changing:
            return applied.spec.form.reduced(params).sigma
        if applied.estimation.chains:
            return self._on_data(params)
        deviations = np.vstack([0 * applied.params, params - applied.params])
        points = applied.params + _SIZE_STEP * deviations
        sigma, m = applied.spec.form.reduced(points).sigma, applied.y.shape[1]
        inputs = np.array([applied.spec.noise.at(point, m).values for point in points])
        inputs = np.concatenate([np.log(np.einsum("nii->ni", sigma))[:, None] / 2, inputs], axis=1)
        ratios = self.ratios * np.exp(((inputs - inputs[0]) * self._jacobian).sum(axis=1))
        chols = np.linalg.cholesky(applied.distribution.covariance(sigma, ratios))
        chols = chols[0] + (chols[1:] - chols[0]) / _SIZE_STEP
        return chols @ chols.swapaxes(1, 2)

    @cached_property
    def _jacobian(self) -> Array:
        """Derivatives of log `ratios`, by log long-run scale and by the distribution's `values`."""
        distribution, z = self.applied.distribution, self.applied.long_run_errors
        shifted = [_variance_ratios(self.row, distribution, z * np.exp(-_SIZE_STEP))]
        for step in _SIZE_STEP * np.eye(len(distribution.values))[..., None]:
            perturbed = replace(distribution, values=distribution.values + step)
            shifted.append(_variance_ratios(self.row, perturbed, z))
        return np.log(np.array(shifted) / self.ratios) / _SIZE_STEP


def _variance_ratios(row: int | None, distribution: Noise, z: Array) -> Array:
    """Return the variances over the long-run ones at this row, or for None their sample average.

    z holds the prediction errors divided by their long-run standard deviations.
    """
    ratios = distribution.ratios(z)
    return np.mean(ratios[:-1], axis=0, where=~np.isnan(z)) if row is None else ratios[row]
