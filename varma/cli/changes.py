"""How newer data moved a forecast, as tables in the units in which it is printed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import exprel

from varma.analysis.forecast.views import view_of
from varma.cli.units import Units
from varma.data import dates
from varma.models.immutable import inner
from varma.results.fit import Fit


@dataclass(frozen=True)
class Changes:
    """`totals` has a row for each forecast, and `causes` one for each forecast and cause."""

    totals: pd.DataFrame
    causes: pd.DataFrame
    has_medians: bool


def between(
    old: Fit, refitted: Fit | None, data: pd.DataFrame, span: pd.Index, units: Units
) -> Changes:
    """The news of the data over these dates, and what new parameters add to it."""
    start, end = dates.label(span[0]), dates.label(span[-1])
    if span.dtype.kind in "iu":
        start, end = span[0], span[-1]
    news = units.of(old.news(data, start, end, levels=True))
    previous, updated = news.previous, news.updated
    parts = {"revisions": news.revisions, "releases": news.releases}
    if not inner(old).law.is_gaussian:
        parts["volatility"] = news.volatility
    if refitted is not None:
        final = units.of(refitted.news(data, start, end, levels=True)).updated
        parts["parameters"], updated = final - updated, final

    # The news of a level that is modelled in logs adds up in logs. Times the logarithmic mean of
    # the two levels, (a - b) / (log a - log b), it adds up in levels.
    logs = view_of(inner(old), True).logs & units.are_levels
    scale = np.ones(previous.shape)
    before, after = previous.to_numpy(copy=True), updated.to_numpy(copy=True)
    scale[:, logs] = np.exp(before[:, logs]) * exprel(after[:, logs] - before[:, logs])
    before[:, logs], after[:, logs] = np.exp(before[:, logs]), np.exp(after[:, logs])

    index, names = previous.axes
    columns = {name: part.to_numpy() * scale for name, part in parts.items()}
    columns = {"previous": before, **columns, "updated": after, "change": after - before}
    labels = {"date": index.repeat(len(names)), "series": list(names) * len(index)}
    totals = pd.DataFrame(labels | {name: one.ravel() for name, one in columns.items()})
    causes = news.to_frame()
    factors = scale[index.get_indexer(causes["date"]), names.get_indexer(causes["series"])]
    causes = causes.assign(weight=causes["weight"] * factors, impact=causes["impact"] * factors)
    return Changes(totals.dropna(subset="updated"), causes, bool(logs.any()))
