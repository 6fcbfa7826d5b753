"""The commands `varma fit`, `varma update` and `varma demo`, and what they print."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma import datasets
from varma._errors import ArgumentError, DataError, VarmaError, quiet
from varma._files import replace_files
from varma._immutable import inner
from varma.cli import output, vintages
from varma.cli.options import reader_keywords
from varma.cli.units import ReportUnits
from varma.cli.vintages import ForecastChanges, Vintage
from varma.data import dates, differencing
from varma.fitting import fit_varma, forms, regressions
from varma.fitting.fit import Fit
from varma.fitting.fit_varma import Plan
from varma.fitting.loading import load
from varma.forecasting.forecasts import Forecast
from varma.forecasting.prediction import Prediction
from varma.io.readers import fred, table
from varma.io.readers.cells import ParsedFile
from varma.model.template import Template

# The options that `varma.fit` takes under the same names. Those of its `Plan` choose the estimator.
_DATASET_OPTIONS = "aggregate", "trend", "seasonal"
_FORM_OPTIONS = "order", "kronecker", "seasonal_order", "rank"
_PLAN_OPTIONS = *_FORM_OPTIONS, "prior", "noise", "method", "starts", "cov"
# Without --columns, a joint fit of more series is slow and probably unintended (a judgement).
_MAX_JOINT_SERIES = 20


def run_fit(options: Namespace) -> None:
    """Run `varma fit`: read the file, fit the model, and write and print the results."""
    units, steps, parsed = ReportUnits(options), options.forecast, _read_data(options)
    given = {name: value for name, value in vars(options).items() if value is not None}
    keywords = {name: given[name] for name in _PLAN_OPTIONS + _DATASET_OPTIONS if name in given}
    plan = Plan.of(**{name: given[name] for name in _PLAN_OPTIONS if name in given})
    y = _numeric_series(parsed.frame, plan) if options.columns is None else parsed.frame
    transform: Any = options.transform
    if transform == ["fred"]:
        codes = fred.transformation_codes(parsed._replace(frame=y), options.file)
        transform = [codes[name] for name in y]
    elif transform is not None:
        transform = [int(item) if item.isdecimal() else item for item in transform]
        transform = transform[0] if len(transform) == 1 else transform
    rows_lost = max(map(differencing.rows_lost, differencing.as_codes(transform, list(y))))
    if options.seasonal_order:
        _, count, _, period = forms.as_seasonal_order(options.seasonal_order)
        rows_lost += count * period
    y = _select_rows(y, options.start, options.end, rows_lost)
    if steps:  # before the fit, which may take a while
        size = 8 * steps * y.shape[1] ** 2  # each step has an (m, m) covariance
        check.affordable(f"--forecast {steps}", size, "Ask for fewer steps.")
    title = units.title_suffix(y, steps, transform is not None or rows_lost > 0)
    output.prepare_paths(options)

    result = fit_varma.fit(y, transform=transform, **keywords)
    forecast = units.convert(result.forecast(steps, levels=True)) if steps else None
    nowcast = result.nowcast(levels=True) if options.aggregate else None
    output.write_results(options, result, forecast, title, nowcast, {})
    print(result.summary())
    if forecast is not None:
        _print_forecast(forecast, title)
    if nowcast is not None:
        _print_nowcast(nowcast, units.are_levels)


def _read_data(options: Namespace) -> ParsedFile:
    """Read the data file with the command's options.

    --columns is split at commas, unless the whole of it is the name of one series.
    """
    keywords = reader_keywords(options)
    if options.columns is None:
        return table.parse_file(options.file, **keywords)
    names = [name.strip() for name in options.columns.split(",")]
    if "," in options.columns:
        with suppress(VarmaError), quiet():  # the warnings of a wrong guess would mislead
            table.parse_file(options.file, columns=[options.columns], **keywords)
            names = [options.columns]
    return table.parse_file(options.file, columns=names, **keywords)


def _numeric_series(frame: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Return the numeric columns, or raise an error if they are too many to estimate jointly."""
    frame = frame.select_dtypes("number")
    if frame.shape[1] > _MAX_JOINT_SERIES and plan.estimator.is_joint:
        raise ArgumentError(
            f"The file has {frame.shape[1]} series. Choose some with --columns: "
            f"{check.listing(frame, 10)}. Or fit them all with --prior minnesota and no "
            "other model options."
        )
    return frame


def _select_rows(
    y: pd.DataFrame, start: str | None, end: str | None, rows_lost: int
) -> pd.DataFrame:
    """Return rows `start` to `end`, and `rows_lost` earlier ones to difference; trim empty ends."""
    rows = dates.between(y.index, start, end)
    kept = y.iloc[max(0, rows.start - rows_lost) : rows.stop]
    if not rows or kept.isna().all(axis=None):
        raise DataError(
            f"--start and --end select no data. The file runs from {dates.span(y.index)}: "
            "write them like that."
        )
    return kept.loc[kept.first_valid_index() : kept.last_valid_index()]


def run_update(options: Namespace) -> None:
    """Run `varma update`: apply a saved fit to newer data, and report what changed."""
    output.prepare_paths(options)
    old = _load_updatable_fit(options.fit)
    dataset, units = inner(old).dataset, ReportUnits(options)
    steps = options.forecast or dates.per_year(dataset.levels.index) or 1
    size = 8 * steps * len(dataset.levels.names) ** 2  # each step has an (m, m) covariance
    check.affordable(f"--forecast {steps}", size, "Ask for fewer steps.")
    is_mixed = max(dataset.spans) > 1
    if is_mixed and units.growth and not units.average:
        raise ArgumentError(
            "The fit's series differ in frequency, so --growth needs one for all: add --average Q "
            "or --average Y."
        )
    vintage = vintages.read_vintage(options, dataset)
    title_suffix = units.title_suffix(vintage.data, steps, dataset.is_transformed)

    new = old.apply(vintage.data, refit=options.refit)
    forecast = new.forecast(steps, levels=True)
    nowcast = new.nowcast(levels=True) if is_mixed else None
    span, forecast = forecast.mean.index, units.convert(forecast)
    if nowcast is not None:
        span = span.union(nowcast.mean.index)
    if units.average:  # drop a last period that the forecast does not cover in full
        span = span[dates.periods_of(span, units.average) <= forecast.mean.index[-1]]
    refitted = new if options.refit else None
    changes = vintages.forecast_changes(old, refitted, vintage.data, span, units)

    tables = {"changes": changes.totals, "news": changes.causes}
    tables |= {"releases": vintage.releases, "revisions": vintage.revisions}
    output.write_results(options, new, forecast, title_suffix, nowcast, tables)

    if options.refit:
        print(f"{new.summary()}\n")
    print(f"Data: {dates.span(vintage.data.index)} (before: {dates.span(dataset.levels.index)})")
    print(f"Parameters: {'estimated again' if options.refit else 'unchanged'}")
    _print_vintage(vintage)
    if options.refit or len(vintage.releases) or len(vintage.revisions):
        _print_changes(changes, title_suffix)
    else:
        print("\nThe file holds nothing new, so the forecast is as it was.")
    _print_forecast(forecast, title_suffix)
    if nowcast is not None:
        _print_nowcast(nowcast, units.are_levels)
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


def run_demo(options: Namespace) -> None:
    """Run `varma demo`: estimate, simulate and forecast US consumption, investment and GDP."""
    y, template = (
        datasets.us_macro()[["realcons", "realinv", "realgdp"]],
        Template.echelon((1, 0, 0)),
    )
    print(f"1. The template, an echelon form with the Kronecker indices (1, 0, 0):\n{template!r}")
    start = regressions.hrk(y, template, transform="log-diff")
    result = fit_varma.fit(y, starts=start, transform="log-diff")
    print(f"\n2. The exact likelihood, maximised from the HRK estimate:\n\n{result.summary()}")
    again = fit_varma.fit(result.model.simulate(10_000, rng=0), template, starts="hrk")
    estimates = {"HRK": start.params, "likelihood": result.params}
    table = pd.DataFrame(estimates).assign(simulated=again.params.to_numpy())
    print("\n3. Both estimates, and that from 10,000 quarters simulated from the second:")
    print(table.rename_axis(None).to_string(float_format="{:.4f}".format))
    forecast = result.forecast(8, levels=True).growth(4)
    print("\n4. Median forecasts of growth, in per cent on a year earlier:")
    print(forecast.median.rename_axis(None).to_string(float_format="{:.1f}".format))
    if content := output.chart(forecast.plot):
        replace_files({options.chart: content})
        print(f"\nSaved the chart as {options.chart}")


# The most rows to print: judgements, to keep the report short. --output writes all rows.
_MAX_RELEASES, _MAX_CAUSES = 40, 5


def _print_forecast(forecast: Forecast, title_suffix: str) -> None:
    """Print each series' means and 95% intervals, and its medians where those differ."""
    print(f"\nForecast{title_suffix}, with 95% intervals")
    limits = forecast.conf_int()
    lower, upper = limits["lower"], limits["upper"]
    for name, mean in forecast.mean.items():
        rows = pd.DataFrame({"mean": mean, "lower": lower[name], "upper": upper[name]})
        if not np.allclose(mean, forecast.median[name], rtol=1e-12, atol=0):  # beyond rounding
            rows.insert(1, "median", forecast.median[name])
        print(f"\n{name}\n{rows.rename_axis(None).to_string(float_format='{:#.6g}'.format)}")


def _print_nowcast(nowcast: Prediction, forecast_in_levels: bool) -> None:
    """Print a nowcast. It is always in levels, and the heading says so if the forecast is not."""
    print(f"\nNowcast{'' if forecast_in_levels else ' in levels'}\n{nowcast}")


def _print_vintage(vintage: Vintage) -> None:
    """Print the newly released values, and a line for each series that sums up its revisions."""
    releases, revisions = vintage.releases, vintage.revisions
    shown = f", of which the last {_MAX_RELEASES}" if len(releases) > _MAX_RELEASES else ""
    print(f"\nReleases: {len(releases) or 'none'}{shown}")
    if len(releases):
        print(_format_table(releases.tail(_MAX_RELEASES), "{:.10g}"))
    print(f"\nRevisions: {len(revisions) or 'none'}")
    rows = []
    for name, revised in revisions.groupby("series", sort=False):
        largest = revised.loc[revised["change"].abs().idxmax()]
        first, last = revised["date"].iloc[[0, -1]]
        rows.append((name, len(revised), first, last, *largest[["date", "previous", "revised"]]))
    if rows:
        columns = ["series", "values", "from", "to", "largest at", "previous", "revised"]
        print(_format_table(pd.DataFrame(rows, columns=columns), "{:.10g}"))


def _print_changes(changes: ForecastChanges, title_suffix: str) -> None:
    """Print each series' forecast change by kind of cause, and the last date's main causes."""
    medians = " (medians, for series modelled in logs)" if changes.has_medians else ""
    print(f"\nChange in the forecast{title_suffix}{medians}")
    causes = changes.causes
    for name, totals in changes.totals.groupby("series", sort=False):
        print(f"\n{name}\n{_format_table(totals.drop(columns='series'), '{:.6g}')}")
        last = totals["date"].iloc[-1]
        at_last = causes[(causes["series"] == name) & (causes["date"] == last)]
        sizes = at_last["impact"].abs()
        sizes = sizes[sizes > 1e-9 * sizes.max()]  # smaller impacts are rounding error
        largest = at_last.loc[sizes.nlargest(_MAX_CAUSES).index]
        if len(largest):
            print(f"Largest causes at {dates.label(last)}:")
        for cause in largest.itertuples():
            what = "" if cause.kind == "volatility" else f" of {cause.source}"
            when = f" for {dates.label(cause.source_date)}" if cause.kind == "release" else ""
            print(f"  {cause.impact:+11.4g}  {cause.kind}{what}{when}")


def _format_table(table: pd.DataFrame, number_format: str) -> str:
    return table.to_string(index=False, float_format=number_format.format)
