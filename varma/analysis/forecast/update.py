"""News in the units that are published: growth rates and calendar means."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.analysis.forecast import nowcast
from varma.analysis.forecast.measures import Measure, with_slopes
from varma.analysis.forecast.nowcast import Decomposition
from varma.analysis.forecast.views import view_of
from varma.data import dates
from varma.data.dataset import Dataset
from varma.records.base import Record

_YEAR = 366  # rows that finish any period
_NODES = 12  # of the quadrature along the releases


@dataclass(frozen=True, eq=False)
class Update:
    """Newer data for a record, and the rows whose forecasts are asked about."""

    record: Record
    newer: Dataset
    exog: Any
    rows: Indices
    phases: Indices  # a row at which each series has a value

    def measured(
        self, recipe: Sequence[Callable[[Measure], Measure]]
    ) -> tuple[Decomposition, pd.DataFrame, dict[Hashable, tuple[str, ...]]]:
        """The parts, where there is a forecast, and each series' units.

        Each series is measured at its own frequency, in the periods that hold the rows.
        """
        index, names = self.newer.sample.index, self.newer.sample.names
        if 7 in self.newer.codes:
            raise ArgumentError(
                f"The level of {names[self.newer.codes.index(7)]!r} compounds its growth rates "
                "(transform 7), so its news do not add up. Use transform 5 or 6, or drop it."
            )
        calendar = dates.joined(index, dates.following(index, self._steps(self.rows[-1]) + _YEAR))
        groups = []
        spans = np.array(self.newer.spans)
        for span, phase in sorted({*zip(spans, self.phases % spans, strict=True)}):
            own = np.arange(phase, len(calendar), span)
            measure = Measure(calendar[own])
            for step in recipe:
                measure = step(measure)
            ends = own[measure.last], own[measure.first] - span
            (dated,) = np.nonzero(
                np.subtract(*(np.searchsorted(self.rows, e, "right") for e in ends))
            )
            if len(dated):
                series = np.flatnonzero((spans == span) & (self.phases % spans == phase))
                groups.append(
                    (measure, series, dated, own[slice(*measure.needs(dated[0], dated[-1] + 1))])
                )
        if not groups:
            raise ArgumentError(
                "These dates lie too near the start of the data. Choose later ones."
            )
        rows, view = (
            np.unique(np.concatenate([one[3] for one in groups])),
            view_of(self.record, True),
        )
        steps = self._steps(rows[-1])
        x = self.newer.through(steps, self.exog if steps else None)[1]
        levels = nowcast.news(view, self.record.on(self.newer), x, rows)

        shown = groups[0][0].index[groups[0][2]]
        for measure, _, dated, _ in groups[1:]:
            shown = shown.union(measure.index[dated])
        fields = "previous", "revisions", "weights", "volatility"
        found = {
            name: np.zeros((*getattr(levels, name).shape[:-2], len(shown), len(names)))
            for name in fields
        }
        is_target = np.zeros((len(shown), len(names)), dtype=bool)
        for measure, series, dated, needed in groups:
            source = np.ix_(np.searchsorted(rows, needed), series)
            own_parts = levels._replace(**{k: getattr(levels, k)[..., *source] for k in fields})
            parts = _measured(own_parts, measure, dated, view.logs[series])
            place = np.ix_(shown.get_indexer(measure.index[dated]), series)
            is_target[place] = np.isfinite(parts.previous)
            for name in fields:
                found[name][..., place[0], place[1]] = np.nan_to_num(getattr(parts, name))
        units = {names[i]: measure.words for measure, series, *_ in groups for i in series}
        return levels._replace(**found), pd.DataFrame(is_target, shown, list(names)), units

    def _steps(self, row: int) -> int:
        return max(0, int(row) + 1 - len(self.newer.sample.index))


def _measured(parts: Decomposition, measure: Measure, dated: Indices, logs: Mask) -> Decomposition:
    """The parts of a measure of the central path, from those of the path.

    A release's weight is its slope averaged along the straight line on which all releases move the
    path, so the impacts add up and depend on no order (Aumann and Shapley, 1974).
    """

    def of(paths: Array) -> Array:
        natural = paths.copy()
        natural[:, logs] = np.exp(paths[:, logs])
        return measure(natural, dated[0], dated[-1] + 1, strict=True)[dated - dated[0]]

    vintages = np.cumsum([parts.previous, *parts.revisions], axis=0)
    move = np.tensordot(parts.observed - parts.expected, parts.weights, axes=1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    slopes = [with_slopes(of, vintages[-1] + (1 + node) / 2 * move)[1] for node in nodes]
    values, released = np.array([of(one) for one in vintages]), vintages[-1] + move
    volatility = of(released + parts.volatility) - of(released)
    return parts._replace(
        previous=values[0] + 0 * (values[-1] + volatility),
        revisions=np.diff(values, axis=0),
        weights=np.einsum("oit,nti->noi", np.tensordot(weights / 2, slopes, 1), parts.weights),
        volatility=volatility,
    )
