"""Print forecasts, nowcasts and the report of an update."""

import pandas as pd

from varma.cli.changes import ForecastChanges
from varma.cli.vintages import Vintage
from varma.data import dates
from varma.forecasting.forecasts import Forecast
from varma.forecasting.prediction import Prediction

# Chosen to keep the report short; --output writes all rows.
_MAX_RELEASES_SHOWN = 40
_MAX_CAUSES_SHOWN = 5


def print_forecast(forecast: Forecast, title_suffix: str) -> None:
    """Print a table of means and 95% intervals for each series."""
    print(f"\nForecast{title_suffix}, with 95% intervals")
    limits = forecast.conf_int()
    for name, mean in forecast.mean.items():
        rows = pd.DataFrame(
            {"mean": mean, "lower": limits["lower"][name], "upper": limits["upper"][name]}
        )
        if mean.isna().any():  # growth from a base that may be negative has no mean
            rows.insert(1, "median", forecast.median[name])
        print(f"\n{name}\n{rows.rename_axis(None).to_string(float_format='{:#.6g}'.format)}")


def print_nowcast(nowcast: Prediction, forecast_in_levels: bool) -> None:
    """Print a nowcast. It is always in levels, and the heading says so if the forecast is not."""
    print(f"\nNowcast{'' if forecast_in_levels else ' in levels'}\n{nowcast}")


def print_vintage(vintage: Vintage) -> None:
    """Print the latest releases, and a line for each series that sums up its revisions."""
    releases, revisions = vintage.releases, vintage.revisions
    shown = (
        f", of which the last {_MAX_RELEASES_SHOWN}" if len(releases) > _MAX_RELEASES_SHOWN else ""
    )
    print(f"\nReleases: {len(releases) or 'none'}{shown}")
    if len(releases):
        print(_format_table(releases.tail(_MAX_RELEASES_SHOWN), "{:.10g}"))
    print(f"\nRevisions: {len(revisions) or 'none'}")
    rows = []
    for name, revised in revisions.groupby("series", sort=False):
        largest = revised.loc[revised["change"].abs().idxmax()]
        first, last = revised["date"].iloc[[0, -1]]
        rows.append((name, len(revised), first, last, *largest[["date", "previous", "revised"]]))
    if rows:
        columns = ["series", "values", "from", "to", "largest at", "previous", "revised"]
        print(_format_table(pd.DataFrame(rows, columns=columns), "{:.10g}"))


def print_changes(changes: ForecastChanges, title_suffix: str) -> None:
    """Print the parts of the change in each series' forecast, and the last date's main causes."""
    medians = " (medians, for series modelled in logs)" if changes.has_medians else ""
    print(f"\nChange in the forecast{title_suffix}{medians}")
    causes = changes.causes
    for name, totals in changes.totals.groupby("series", sort=False):
        print(f"\n{name}\n{_format_table(totals.drop(columns='series'), '{:.6g}')}")
        last = totals["date"].iloc[-1]
        at_last = causes[(causes["series"] == name) & (causes["date"] == last)]
        sizes = at_last["impact"].abs()
        sizes = sizes[sizes > 1e-9 * sizes.max()]  # smaller impacts are rounding error
        largest = at_last.loc[sizes.nlargest(_MAX_CAUSES_SHOWN).index]
        if len(largest):
            print(f"Largest causes at {dates.label(last)}:")
        for cause in largest.itertuples():
            what = "" if cause.kind == "volatility" else f" of {cause.source}"
            when = f" for {dates.label(cause.source_date)}" if cause.kind == "release" else ""
            print(f"  {cause.impact:+11.4g}  {cause.kind}{what}{when}")


def _format_table(table: pd.DataFrame, number_format: str) -> str:
    return table.to_string(index=False, float_format=number_format.format)
