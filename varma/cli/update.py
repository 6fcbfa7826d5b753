"""The command `varma update`."""

from argparse import Namespace
from pathlib import Path

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import inner
from varma.cli import changes, output, paths, printing, vintages
from varma.cli.units import ReportUnits
from varma.data import dates
from varma.fitting.fit import Fit
from varma.fitting.loading import load


def run_update(options: Namespace) -> None:
    """Run `varma update`: apply a saved fit to newer data, and report what changed."""
    paths.prepare_paths(options)
    old = _load_updatable_fit(options.fit)
    dataset, units = inner(old).dataset, ReportUnits.from_options(options)
    steps = options.forecast or dates.per_year(dataset.levels.index) or 1
    n_bytes = 8 * steps * len(dataset.levels.names) ** 2  # an (m, m) covariance a step
    check.affordable(f"--forecast {steps}", n_bytes, "Ask for fewer steps.")
    is_mixed = max(dataset.spans) > 1
    if is_mixed and units.growth and not units.average:
        raise ArgumentError(
            "The fit's series differ in frequency, so --growth needs one for all: add --average Q "
            "or --average Y."
        )
    vintage = vintages.read_vintage(options, dataset)
    title_suffix = units.title_suffix(vintage.data.index, steps, dataset.is_transformed)

    new = old.apply(vintage.data, refit=options.refit)
    forecast = new.forecast(steps, levels=True)
    nowcast = new.nowcast(levels=True) if is_mixed else None
    span, forecast = forecast.mean.index, units.convert(forecast)
    if nowcast is not None:
        span = span.union(nowcast.mean.index)
    if units.average:  # drop a last period that the forecast does not cover in full
        span = span[dates.periods_of(span, units.average) <= forecast.mean.index[-1]]
    decomposition = changes.forecast_changes(
        old, new if options.refit else None, vintage.data, span, units
    )

    if options.output:
        tables = {
            "changes": decomposition.totals,
            "news": decomposition.causes,
            "releases": vintage.releases,
            "revisions": vintage.revisions,
        }
        output.write_results(options.output, new, forecast, title_suffix, nowcast, tables)
    # After the tables: once the old fit is replaced, the news cannot be computed again.
    if options.save:
        new.save(options.save)

    if options.refit:
        print(f"{new.summary()}\n")
    print(f"Data: {dates.span(vintage.data.index)} (before: {dates.span(dataset.levels.index)})")
    print(f"Parameters: {'estimated again' if options.refit else 'unchanged'}")
    printing.print_vintage(vintage)
    if options.refit or len(vintage.releases) or len(vintage.revisions):
        printing.print_changes(decomposition, title_suffix)
    else:
        print("\nThe file holds nothing new, so the forecast is as it was.")
    printing.print_forecast(forecast, title_suffix)
    if nowcast is not None:
        printing.print_nowcast(nowcast, units.are_levels)
    if options.save:
        print(f"\nSaved the updated fit as {options.save}")
    else:
        print(f"\n{options.fit} is unchanged. To keep the updated fit, add --save PATH.")


def _load_updatable_fit(path: Path) -> Fit:
    """Load a fit, or raise an error if it is of a kind that the command cannot update."""
    fit = load(path)
    if not isinstance(fit, Fit):
        raise ArgumentError(
            f"{path} holds a state space fit, which has no news. Update it in Python, with "
            "fit.apply."
        )
    if inner(fit).estimation.chains:
        raise ArgumentError(
            f"{path} holds a sampled fit, which has no news. Update the file of the fit before "
            "sample(), or this one in Python, with fit.apply."
        )
    if regressors := inner(fit).dataset.terms.exog:
        raise ArgumentError(
            f"{path} has regressors ({check.listing(regressors)}), whose future values the "
            "command cannot take. Update it in Python, with fit.news and fit.apply."
        )
    return fit
