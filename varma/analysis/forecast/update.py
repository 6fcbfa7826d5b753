"""Convert a news decomposition of levels into one of growth rates or calendar means."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.analysis.forecast import nowcast
from varma.analysis.forecast.measures import Measure, with_jacobian
from varma.analysis.forecast.nowcast import NewsDecomposition
from varma.analysis.forecast.views import forecast_units
from varma.data import dates
from varma.data.dataset import Dataset
from varma.estimation.applied import AppliedModel

_YEAR = 366  # enough further rows to finish any calendar period, even of daily data
_NODES = 12  # of the Gauss-Legendre rule in `_measured`; judged ample for so smooth an integrand


@dataclass(frozen=True, eq=False)
class NewsInputs:
    """A fit, a newer vintage of its data, and the rows whose forecasts are decomposed."""

    applied: AppliedModel
    newer: Dataset
    exog: Any
    rows: Indices
    phases: Indices  # a row at which each series has a value

    def measured(
        self, recipe: Sequence[Callable[[Measure], Measure]]
    ) -> tuple[NewsDecomposition, pd.DataFrame, dict[Hashable, tuple[str, ...]]]:
        """Decompose the news in the measure that the steps of `recipe` build from the levels.

        Return the decomposition, a mask (dates by series) of the values that have a forecast, and
        each series' units in words. Each series is measured at its own frequency, in the periods
        that contain the target rows.
        """
        index, names = self.newer.sample.index, self.newer.sample.names
        if 7 in self.newer.codes:
            raise ArgumentError(
                f"The level of {names[self.newer.codes.index(7)]!r} compounds its growth rates "
                "(transform 7), so its news do not add up. Use transform 5 or 6, or drop it."
            )
        calendar = dates.joined(index, dates.following(index, self._steps(self.rows[-1]) + _YEAR))
        # For each frequency and phase: the measure, its series, its target rows, and the rows of
        # the path that those need.
        groups = []
        spans = np.array(self.newer.spans)
        for span, phase in sorted({*zip(spans, self.phases % spans, strict=True)}):
            period_ends = np.arange(phase, len(calendar), span)
            measure = Measure(calendar[period_ends])
            for step in recipe:
                measure = step(measure)
            ends = period_ends[measure.last], period_ends[measure.first] - span
            (targets,) = np.nonzero(
                np.subtract(*(np.searchsorted(self.rows, end, "right") for end in ends))
            )
            if len(targets):
                series = np.flatnonzero((spans == span) & (self.phases % spans == phase))
                needed = period_ends[slice(*measure.needs(targets[0], targets[-1] + 1))]
                groups.append((measure, series, targets, needed))
        if not groups:
            raise ArgumentError(
                "These dates lie too near the start of the data. Choose later ones."
            )
        rows = np.unique(np.concatenate([group[3] for group in groups]))
        units = forecast_units(self.applied, levels=True)
        steps = self._steps(rows[-1])
        x = self.newer.through(steps, self.exog if steps else None)[1]
        levels = nowcast.news(units, self.applied.on(self.newer), x, rows)

        target_dates = groups[0][0].index[groups[0][2]]
        for measure, _, targets, _ in groups[1:]:
            target_dates = target_dates.union(measure.index[targets])
        fields = "previous", "revisions", "weights", "volatility"
        combined = {
            name: np.zeros((*getattr(levels, name).shape[:-2], len(target_dates), len(names)))
            for name in fields
        }
        is_target = np.zeros((len(target_dates), len(names)), dtype=bool)
        for measure, series, targets, needed in groups:
            source = np.ix_(np.searchsorted(rows, needed), series)
            of_group = levels._replace(**{k: getattr(levels, k)[..., *source] for k in fields})
            parts = _measured(of_group, measure, targets, units.logs[series])
            place = np.ix_(target_dates.get_indexer(measure.index[targets]), series)
            is_target[place] = np.isfinite(parts.previous)
            for name in fields:
                combined[name][..., place[0], place[1]] = np.nan_to_num(getattr(parts, name))
        words = {names[i]: measure.words for measure, series, *_ in groups for i in series}
        has_forecast = pd.DataFrame(is_target, target_dates, list(names))
        return levels._replace(**combined), has_forecast, words

    def _steps(self, row: int) -> int:
        """Return how many steps after the newer data this row lies, or 0 if it is within them."""
        return max(0, int(row) + 1 - len(self.newer.sample.index))


def _measured(
    parts: NewsDecomposition, measure: Measure, targets: Indices, logs: Mask
) -> NewsDecomposition:
    """Convert the decomposition of the mean path into that of a measure's rows `targets`.

    A release's weight is the measure's derivative, averaged along the straight line on which all
    releases together move the path. So the impacts add up, and do not depend on the order of the
    releases (Aumann and Shapley, 1974).
    """

    def measure_of(paths: Array) -> Array:
        natural = paths.copy()
        natural[:, logs] = np.exp(paths[:, logs])
        return measure(natural, targets[0], targets[-1] + 1, strict=True)[targets - targets[0]]

    vintages = np.cumsum([parts.previous, *parts.revisions], axis=0)
    move = np.tensordot(parts.observed - parts.expected, parts.weights, axes=1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    jacobians = [
        with_jacobian(measure_of, vintages[-1] + (1 + node) / 2 * move)[1] for node in nodes
    ]
    values, released = np.array([measure_of(path) for path in vintages]), vintages[-1] + move
    volatility = measure_of(released + parts.volatility) - measure_of(released)
    return parts._replace(
        previous=values[0] + 0 * (values[-1] + volatility),  # NaN if any part is
        revisions=np.diff(values, axis=0),
        weights=np.einsum("oit,nti->noi", np.tensordot(weights / 2, jacobians, 1), parts.weights),
        volatility=volatility,
    )
