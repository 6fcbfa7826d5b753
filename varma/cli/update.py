"""What `varma update` does."""

from argparse import Namespace
from pathlib import Path

from varma import _checks as check
from varma._errors import ArgumentError
from varma.api.loading import load
from varma.cli import changes, output, paths, printing, vintages
from varma.cli.units import Units
from varma.data import dates
from varma.models.immutable import inner
from varma.results.fit import Fit


def update(options: Namespace) -> None:
    """Move a saved fit to newer data, and report what changed."""
    paths.prepare(options)
    old = _loaded(options.fit)
    dataset, units = inner(old).dataset, Units.asked(options)
    steps = options.forecast or dates.per_year(dataset.levels.index) or 1
    size = 8 * steps * len(dataset.levels.names) ** 2
    check.affordable(f"--forecast {steps}", size, "Ask for fewer steps.")
    vintage = vintages.read(options, dataset)
    units.require_possible(vintage.data.index, steps)

    new = old.apply(vintage.data, refit=options.refit)
    forecast = new.forecast(steps, levels=True)
    nowcast = new.nowcast(levels=True) if max(dataset.spans) > 1 else None
    span = forecast.mean.index
    if nowcast is not None and units.are_levels:
        span = span.union(nowcast.mean.index)
    moved = changes.between(old, new if options.refit else None, vintage.data, span, units)
    forecast = units.of(forecast)

    if options.output:
        tables = {
            "changes": moved.totals,
            "news": moved.causes,
            "releases": vintage.releases,
            "revisions": vintage.revisions,
        }
        title = units.title(dataset.is_transformed)
        output.write(options.output, new, forecast, title, nowcast, tables)
    # After the tables: once the old fit is replaced, its news cannot be had again.
    if options.save:
        new.save(options.save)

    if options.refit:
        print(f"{new.summary()}\n")
    print(f"Data: {dates.span(vintage.data.index)} (before: {dates.span(dataset.levels.index)})")
    print(f"Parameters: {'estimated again' if options.refit else 'unchanged'}")
    printing.vintage(vintage)
    if options.refit or len(vintage.releases) or len(vintage.revisions):
        printing.changes(moved, units.title(dataset.is_transformed))
    else:
        print("\nThe file holds nothing new, so the forecast is as it was.")
    printing.forecast(forecast, units.title(dataset.is_transformed))
    if nowcast is not None:
        print(f"\nNowcast\n{nowcast}")
    if options.save:
        print(f"\nSaved the updated fit as {options.save}")
    else:
        print(f"\n{options.fit} is unchanged. To keep the updated fit, add --save PATH.")


def _loaded(path: Path) -> Fit:
    fit = load(path)
    if not isinstance(fit, Fit):
        raise ArgumentError(
            f"{path} holds a state space fit, which has no news. Update it in Python, with "
            "fit.apply."
        )
    if regressors := inner(fit).dataset.terms.exog:
        raise ArgumentError(
            f"{path} has regressors ({check.listing(regressors)}), whose future the command cannot "
            "take. Update it in Python, with fit.news and fit.apply."
        )
    return fit
