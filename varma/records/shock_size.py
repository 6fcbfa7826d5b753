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
from varma.records.varma import VarmaRecord

_STEP = 1e-5


class ShockSize:
    """Of a record's shocks, on average over the sample of its estimate, or at one of its rows."""

    def __init__(self, record: VarmaRecord, row: int | None = None) -> None:
        self.record = record.on_sample() if row is None and record.law.is_changing else record
        self.row = row

    @cached_property
    def ratios(self) -> Array:
        """Its variances over the long-run ones, at the estimate."""
        record = self.record
        if not record.law.is_changing:
            return np.ones(record.y.shape[1])
        return _ratios(self.row, record.law, record.long_run_errors)

    def of_samples(self, params: Array, samples: Array, sigma: Array) -> Array:
        """Return the covariances of a bootstrap's refits, whose long-run covariances are sigma.

        Each is measured on its own simulated sample, if the estimate's sample has the date.
        """
        record, size = self.record, self
        if not record.law.is_changing:
            return sigma
        if self.row is not None and record.is_moved:
            date = record.dataset.sample.index[[self.row]]
            (row,) = record.estimation.dataset.sample.index.get_indexer(date)
            if row < 0 or not record.has_series_of_sample:
                return self._on_data(params)
            size = ShockSize(record.on_sample(), row)
        spec, x = size.record.spec, size.record.dataset.x
        ratios = np.empty(sigma.shape[:-1])
        for i, (draw, y) in enumerate(zip(params, samples, strict=True)):
            z = filtering.in_standard_deviations(spec.innovations(draw, y, x))
            ratios[i] = _ratios(size.row, spec.noise.at(draw, spec.form.m), z)
        return record.law.covariance(sigma, ratios)

    def _on_data(self, params: Array) -> Array:
        """Return the covariance for each row of params, by filtering the data's volatility anew."""
        record = self.record
        sizes = [ShockSize(record.at(draw), self.row).ratios for draw in params]
        ratios = np.reshape(sizes, (len(params), record.y.shape[1]))
        return record.law.covariance(record.spec.form.reduced(params).sigma, ratios)

    def __call__(self, params: Array) -> Array:
        """For each row of params.

        Its Cholesky factor is linearised at the estimate. Unlike the long-run sigma and the noise's
        parameters, it is well determined, so that holds even for draws that leave their range.
        Those of chains stay within it, and need no approximation.
        """
        record = self.record
        if not record.law.is_changing:
            return record.spec.form.reduced(params).sigma
        if record.estimation.chains:
            return self._on_data(params)
        points = record.params + _STEP * np.vstack([0 * record.params, params - record.params])
        sigma, m = record.spec.form.reduced(points).sigma, record.y.shape[1]
        moves = np.array([record.spec.noise.at(one, m).values for one in points])
        moves = np.concatenate([np.log(np.einsum("nii->ni", sigma))[:, None] / 2, moves], axis=1)
        ratios = self.ratios * np.exp(((moves - moves[0]) * self._slopes).sum(axis=1))
        chols = np.linalg.cholesky(record.law.covariance(sigma, ratios))
        chols = chols[0] + (chols[1:] - chols[0]) / _STEP
        return chols @ chols.swapaxes(1, 2)

    @cached_property
    def _slopes(self) -> Array:
        """Of each log ratio, in the log of its series' long-run scale and in its law's `values`."""
        record, z = self.record, self.record.long_run_errors
        law = record.law
        found = [_ratios(self.row, law, z * np.exp(-_STEP))]
        for step in _STEP * np.eye(len(law.values))[..., None]:
            found.append(_ratios(self.row, replace(law, values=law.values + step), z))
        return np.log(np.array(found) / self.ratios) / _STEP


def _ratios(row: int | None, law: Noise, z: Array) -> Array:
    """Return the variances over the long-run ones at this row, or for None their sample average.

    z are the prediction errors in their long-run standard deviations.
    """
    ratios = law.ratios(z)
    return np.mean(ratios[:-1], axis=0, where=~np.isnan(z)) if row is None else ratios[row]
