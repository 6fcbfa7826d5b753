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
        is_own = row is not None or not (record.is_moved and record.law.is_changing)
        self.record = record if is_own else replace(record, dataset=record.estimated_on)
        self.row = row

    def _ratios(self, law: Noise, z: Array) -> Array:
        """For errors z in their long-run standard deviations."""
        ratios = law.ratios(z)
        if self.row is not None:
            return ratios[self.row]
        return np.mean(ratios[:-1], axis=0, where=~np.isnan(z))

    @cached_property
    def ratios(self) -> Array:
        """Its variances over the long-run ones, at the estimate."""
        record = self.record
        if not record.law.is_changing:
            return np.ones(record.y.shape[1])
        return self._ratios(record.law, record.long_run_errors)

    def of_samples(self, params: Array, samples: Array, sigma: Array) -> Array:
        """Those of refits to other series, whose long-run covariances are sigma."""
        record, spec = self.record, self.record.spec
        if not record.law.is_changing:
            return sigma
        ratios = np.empty(sigma.shape[:-1])
        for i, (one, y) in enumerate(zip(params, samples, strict=True)):
            z = filtering.in_standard_deviations(spec.innovations(one, y, record.dataset.x))
            ratios[i] = self._ratios(spec.noise.at(one, spec.form.m), z)
        return record.law.covariance(sigma, ratios)

    def __call__(self, params: Array) -> Array:
        """For each row of params.

        Its Cholesky factor is linearised at the estimate. Unlike the long-run sigma and the noise's
        parameters, it is well determined, so that holds even for draws that leave their range.
        Those of chains stay within it, and need no approximation.
        """
        record = self.record
        if not record.law.is_changing:
            return record.spec.form.reduced(params).sigma
        if record.chains:
            sizes = (ShockSize(record.at(one), self.row).ratios for one in params)
            ratios = np.array(list(sizes)).reshape(len(params), record.y.shape[1])
            return record.law.covariance(record.spec.form.reduced(params).sigma, ratios)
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
        found = [self._ratios(law, z * np.exp(-_STEP))]
        for step in _STEP * np.eye(len(law.values))[..., None]:
            found.append(self._ratios(replace(law, values=law.values + step), z))
        return np.log(np.array(found) / self.ratios) / _STEP
