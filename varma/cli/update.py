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
    is_mixed = max(dataset.spans) > 1
    if is_mixed and units.growth and not units.average:
        raise ArgumentError(
            "The fit's series differ in frequency, so --growth needs one for all: add --average Q "
            "or --average Y."
        )
    vintage = vintages.read(options, dataset)
    title = units.title(vintage.data.index, steps, dataset.is_transformed)

    new = old.apply(vintage.data, refit=options.refit)
    forecast = new.forecast(steps, levels=True)
    nowcast = new.nowcast(levels=True) if is_mixed else None
    span, forecast = forecast.mean.index, units.of(forecast)
    if nowcast is not None:
        span = span.union(nowcast.mean.index)
    if units.average:  # news would finish a period that the forecast leaves incomplete
        span = span[dates.periods_of(span, units.average) <= forecast.mean.index[-1]]
    moved = changes.between(old, new if options.refit else None, vintage.data, span, units)

    if options.output:
        tables = {
            "changes": moved.totals,
            "news": moved.causes,
            "releases": vintage.releases,
            "revisions": vintage.revisions,
        }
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
        printing.changes(moved, title)
    else:
        print("\nThe file holds nothing new, so the forecast is as it was.")
    printing.forecast(forecast, title)
    if nowcast is not None:
        printing.nowcast(nowcast, units.are_levels)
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
    if inner(fit).chains:
        raise ArgumentError(
            f"{path} holds a sampled fit, which has no news. Update the file of the fit before "
            "sample(), or this one in Python, with fit.apply."
        )
    if regressors := inner(fit).dataset.terms.exog:
        raise ArgumentError(
            f"{path} has regressors ({check.listing(regressors)}), whose future the command cannot "
            "take. Update it in Python, with fit.news and fit.apply."
        )
    return fit
