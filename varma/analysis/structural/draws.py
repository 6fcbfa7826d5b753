"""Weighted draws of a model, and of its impacts. The estimate itself is one such draw."""

from typing import Any, NamedTuple

import numpy as np

from varma._types import Array, Indices
from varma.models.reduced import Reduced
from varma.records.varma import VarmaRecord


class Draws(NamedTuple):
    """All fields run over the draws first, unless `part` has picked a single one."""

    model: Reduced
    params: Array
    weights: Array
    # Only for a scheme that has an instrument: the residuals and that series, row by row.
    residuals: Array | None = None
    instrument: Array | None = None
    # Only once a scheme has identified them: (series, shocks), for shocks of unit variance.
    impact: Array | None = None

    @classmethod
    def of(cls, record: VarmaRecord, params: Array) -> "Draws":
        """Equally likely ones, from params (draws, size)."""
        return cls(record.spec.form.reduced(params), params, np.ones(len(params)))

    @classmethod
    def at_estimate(cls, record: VarmaRecord, instrument: Array | None = None) -> "Draws":
        """A single one."""
        draws = cls.of(record, record.params[None])
        if instrument is None:
            return draws
        return draws._replace(residuals=residual_pool(record)[None], instrument=instrument[None])

    def part(self, which: int | slice | Indices) -> "Draws":
        """One or some of them."""
        others: list[Any] = [None if one is None else one[which] for one in self[1:]]
        return Draws(Reduced._make(one[which] for one in self.model), *others)


def residual_pool(record: VarmaRecord) -> Array:
    """The residuals of the counted rows, all brought to the covariance sigma."""
    return record.white_residuals @ record.reduced.chol.T
