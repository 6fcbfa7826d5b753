"""Weighted draws of a model, and of its impacts. The estimate itself is one such draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varma._types import Array, Indices, Mask
from varma.models.reduced import Reduced
from varma.records.shock_size import ShockSize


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
    def of(cls, size: ShockSize, params: Array) -> "Draws":
        """Equally likely ones, from params (draws, size), whose sigma is that of this size."""
        model = size.record.spec.form.reduced(params)._replace(sigma=size(params))
        return cls(model, params, np.ones(len(params)))

    @classmethod
    def joined(cls, batches: Sequence["Draws"]) -> "Draws":
        """One batch after the other."""
        models, *fields = zip(*batches, strict=True)
        others: list[Any] = [None if one[0] is None else np.concatenate(one) for one in fields]
        return cls(Reduced._make(map(np.concatenate, zip(*models, strict=True))), *others)

    def part(self, which: int | slice | Indices | Mask | None) -> "Draws":
        """One or some of them. None makes a batch of a single one."""
        others: list[Any] = [None if one is None else one[which] for one in self[1:]]
        return Draws(Reduced._make(one[which] for one in self.model), *others)
