"""A few gaps, as unknowns that the likelihood of complete data integrates out."""

from typing import NamedTuple

import numpy as np

from varma._types import Array, Indices
from varma.models import polynomials as poly
from varma.models.parts.specification import Specification


class Gaps(NamedTuple):
    """The modelled series are w, plus z effects at the cells. Each missing value is one z.

    A missing level moves all the differences that it enters.
    """

    w: Array
    cells: Indices  # (n, 2): rows and series
    effects: Array  # (unknowns, n)

    @classmethod
    def of(cls, spec: Specification, y: Array) -> "Gaps | None":
        """None for aggregates, and where an unknown value is one that the likelihood is given."""
        rows, missing = np.arange(len(y)), np.isnan(y)
        cumulated = {one.series: one for one in spec.observation.cumulators}
        if missing[: spec.presample.skip].any() or missing.all(axis=0).any():
            return None
        if any(len(one.weights) > 1 or np.isnan(one.before).any() for one in cumulated.values()):
            return None
        w, effects = y.copy(), np.zeros((missing.sum(), *y.shape))
        effects[np.arange(len(effects)), *np.nonzero(missing)] = 1
        for i, seen in enumerate(~missing.T):
            w[:, i] = np.interp(rows, rows[seen], y[seen, i])
        for i, one in cumulated.items():
            lags = -one.recursion[:, None, None]
            w[:, [i]] = poly.filter_rows(
                lags[:0], lags, (w[:, i] - one.observed(0.0 * rows))[:, None]
            )
            effects[..., [i]] = poly.filter_rows(lags[:0], lags, effects[..., [i]])
        moved = effects.any(axis=0)
        cells = np.ascontiguousarray(np.argwhere(moved), dtype=np.intp)
        return cls(w, cells, np.ascontiguousarray(effects[:, moved]))
