"""What the command prints."""

import pandas as pd

from varma.cli.changes import Changes
from varma.cli.vintages import Vintage
from varma.data import dates
from varma.results.forecast import Forecast
from varma.results.prediction import Prediction

_MOST_RELEASES = 40
_MOST_CAUSES = 5


def forecast(found: Forecast, units: str) -> None:
    """A table for each series."""
    print(f"\nForecast{units}, with 95% intervals")
    limits = found.conf_int()
    for name, mean in found.mean.items():
        rows = pd.DataFrame(
            {"mean": mean, "lower": limits["lower"][name], "upper": limits["upper"][name]}
        )
        if mean.isna().any():  # growth from a base that may be negative has no mean
            rows.insert(1, "median", found.median[name])
        print(f"\n{name}\n{rows.rename_axis(None).to_string(float_format='{:#.6g}'.format)}")


def nowcast(found: Prediction, is_like_forecast: bool) -> None:
    """Always in levels, which it says if the forecast is not."""
    print(f"\nNowcast{'' if is_like_forecast else ' in levels'}\n{found}")


def vintage(found: Vintage) -> None:
    """The latest releases, and each series' revisions in one line."""
    releases, revisions = found.releases, found.revisions
    shown = f", of which the last {_MOST_RELEASES}" if len(releases) > _MOST_RELEASES else ""
    print(f"\nReleases: {len(releases) or 'none'}{shown}")
    if len(releases):
        print(_text(releases.tail(_MOST_RELEASES), "{:.10g}"))
    print(f"\nRevisions: {len(revisions) or 'none'}")
    rows = []
    for name, own in revisions.groupby("series", sort=False):
        largest = own.loc[own["change"].abs().idxmax()]
        first, last = own["date"].iloc[[0, -1]]
        rows.append((name, len(own), first, last, *largest[["date", "previous", "revised"]]))
    if rows:
        columns = ["series", "values", "from", "to", "largest at", "previous", "revised"]
        print(_text(pd.DataFrame(rows, columns=columns), "{:.10g}"))


def changes(found: Changes, units: str) -> None:
    """For each series, the parts of the change, and the largest causes at the last date."""
    medians = " (medians, for series modelled in logs)" if found.has_medians else ""
    print(f"\nChange in the forecast{units}{medians}")
    causes = found.causes
    for name, own in found.totals.groupby("series", sort=False):
        print(f"\n{name}\n{_text(own.drop(columns='series'), '{:.6g}')}")
        last = own["date"].iloc[-1]
        mine = causes[(causes["series"] == name) & (causes["date"] == last)]
        sizes = mine["impact"].abs()
        sizes = sizes[sizes > 1e-9 * sizes.max()]  # the rest is rounding
        largest = mine.loc[sizes.nlargest(_MOST_CAUSES).index]
        if len(largest):
            print(f"Largest causes at {dates.label(last)}:")
        for cause in largest.itertuples():
            what = "" if cause.kind == "volatility" else f" of {cause.source}"
            when = f" for {dates.label(cause.source_date)}" if cause.kind == "release" else ""
            print(f"  {cause.impact:+11.4g}  {cause.kind}{what}{when}")


def _text(table: pd.DataFrame, number: str) -> str:
    return table.to_string(index=False, float_format=number.format)
