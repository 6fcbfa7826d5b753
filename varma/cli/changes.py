"""Decompose the change in a forecast that newer data cause, in the units of the report."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import exprel

from varma._immutable import inner
from varma.cli.units import ReportUnits
from varma.data import dates
from varma.fitting.fit import Fit
from varma.forecasting.levels import forecast_units


@dataclass(frozen=True)
class ForecastChanges:
    """The change in a forecast, decomposed.

    `totals` has a row for each date and series, and `causes` one for each date, series and cause.
    `has_medians` says that some series are modelled in logs, so that their forecasts are medians.
    """

    totals: pd.DataFrame
    causes: pd.DataFrame
    has_medians: bool


def forecast_changes(
    old: Fit, refitted: Fit | None, data: pd.DataFrame, span: pd.Index, units: ReportUnits
) -> ForecastChanges:
    """Decompose the change from the `old` fit's forecast to that given `data`, over `span`.

    The parts are due to revisions, releases, volatility (unless the errors are normal) and, if
    there is a `refitted` fit, its new parameters.
    """
    start, end = dates.label(span[0]), dates.label(span[-1])
    if span.dtype.kind in "iu":
        start, end = span[0], span[-1]
    news = units.convert(old.news(data, start, end, levels=True))
    previous, updated = news.previous, news.updated
    parts = {"revisions": news.revisions, "releases": news.releases}
    if not inner(old).distribution.is_gaussian:
        parts["volatility"] = news.volatility
    if refitted is not None:
        final = units.convert(refitted.news(data, start, end, levels=True)).updated
        parts["parameters"], updated = final - updated, final

    # For a series modelled in logs, the parts sum to log a - log b. Multiplied by the logarithmic
    # mean of the two levels, (a - b) / (log a - log b), they sum to a - b.
    in_logs = forecast_units(inner(old), True).logs & units.are_levels
    scale = np.ones(previous.shape)
    before, after = previous.to_numpy(copy=True), updated.to_numpy(copy=True)
    scale[:, in_logs] = np.exp(before[:, in_logs]) * exprel(after[:, in_logs] - before[:, in_logs])
    before[:, in_logs], after[:, in_logs] = np.exp(before[:, in_logs]), np.exp(after[:, in_logs])

    index, names = previous.axes
    columns = {name: part.to_numpy() * scale for name, part in parts.items()}
    columns = {"previous": before, **columns, "updated": after, "change": after - before}
    labels = {"date": index.repeat(len(names)), "series": list(names) * len(index)}
    totals = pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})
    causes = news.to_frame()
    factors = scale[index.get_indexer(causes["date"]), names.get_indexer(causes["series"])]
    causes = causes.assign(weight=causes["weight"] * factors, impact=causes["impact"] * factors)
    return ForecastChanges(totals.dropna(subset="updated"), causes, bool(in_logs.any()))
