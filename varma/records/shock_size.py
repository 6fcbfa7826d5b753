"""The covariance of the shocks that responses and variance shares are about.

Where the volatility changes, the long-run sigma may be that of no date in the sample. The shocks
then have the sample's average variances, or those of one date.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from varma._types import Array
from varma.models.parts.noise import Noise
from varma.models.statespace import filtering
from varma.records.varma import AppliedVarma

_STEP = 1e-5


class ShockSize:
    """Of a record's shocks, on average over the sample of its estimate, or at one of its rows."""

    def __init__(self, applied: AppliedVarma, row: int | None = None) -> None:
        self.applied = (
            applied.on_sample() if row is None and applied.distribution.is_changing else applied
        )
        self.row = row

    @cached_property
    def ratios(self) -> Array:
        """Its variances over the long-run ones, at the estimate."""
        applied = self.applied
        if not applied.distribution.is_changing:
            return np.ones(applied.y.shape[1])
        return _ratios(self.row, applied.distribution, applied.long_run_errors)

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
            z = filtering.in_standard_deviations(spec.innovations(draw, y, x))
            ratios[i] = _ratios(size.row, spec.noise.at(draw, spec.form.m), z)
        return applied.distribution.covariance(sigma, ratios)

    def _on_data(self, params: Array) -> Array:
        """Return the covariance for each row of params, by filtering the data's volatility anew."""
        applied = self.applied
        sizes = [ShockSize(applied.at(draw), self.row).ratios for draw in params]
        ratios = np.reshape(sizes, (len(params), applied.y.shape[1]))
        return applied.distribution.covariance(applied.spec.form.reduced(params).sigma, ratios)

    def __call__(self, params: Array) -> Array:
        """For each row of params.

        Its Cholesky factor is linearised at the estimate. Unlike the long-run sigma and the noise's
        parameters, it is well determined, so that holds even for draws that leave their range.
        Those of chains stay within it, and need no approximation.
        """
        applied = self.applied
        if not applied.distribution.is_changing:
            return applied.spec.form.reduced(params).sigma
        if applied.estimation.chains:
            return self._on_data(params)
        points = applied.params + _STEP * np.vstack([0 * applied.params, params - applied.params])
        sigma, m = applied.spec.form.reduced(points).sigma, applied.y.shape[1]
        moves = np.array([applied.spec.noise.at(one, m).values for one in points])
        moves = np.concatenate([np.log(np.einsum("nii->ni", sigma))[:, None] / 2, moves], axis=1)
        ratios = self.ratios * np.exp(((moves - moves[0]) * self._slopes).sum(axis=1))
        chols = np.linalg.cholesky(applied.distribution.covariance(sigma, ratios))
        chols = chols[0] + (chols[1:] - chols[0]) / _STEP
        return chols @ chols.swapaxes(1, 2)

    @cached_property
    def _slopes(self) -> Array:
        """Of each log ratio, in the log of its series' long-run scale and in its law's `values`."""
        applied, z = self.applied, self.applied.long_run_errors
        distribution = applied.distribution
        found = [_ratios(self.row, distribution, z * np.exp(-_STEP))]
        for step in _STEP * np.eye(len(distribution.values))[..., None]:
            found.append(
                _ratios(self.row, replace(distribution, values=distribution.values + step), z)
            )
        return np.log(np.array(found) / self.ratios) / _STEP


def _ratios(row: int | None, distribution: Noise, z: Array) -> Array:
    """Return the variances over the long-run ones at this row, or for None their sample average.

    z are the prediction errors in their long-run standard deviations.
    """
    ratios = distribution.ratios(z)
    return np.mean(ratios[:-1], axis=0, where=~np.isnan(z)) if row is None else ratios[row]
