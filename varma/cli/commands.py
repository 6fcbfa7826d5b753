"""The commands `varma fit` and `varma demo`."""

import re
from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd

from varma import _checks as check
from varma import datasets
from varma._errors import ArgumentError, DataError, VarmaError
from varma.cli import output, paths, printing
from varma.cli.options import READER_OPTIONS
from varma.cli.units import ReportUnits
from varma.data import dates, differencing
from varma.fitting import fit_varma, forms
from varma.fitting.fit_varma import Plan
from varma.io.readers import fred, table
from varma.io.readers.cells import ParsedFile

# These options describe the data, and play no part in the choice of an estimator.
_DATASET_OPTIONS = "aggregate", "trend", "seasonal"
# The options that are passed to `varma.fit` under the same names.
_FIT_OPTIONS = (
    "order",
    "kronecker",
    "seasonal_order",
    "rank",
    "prior",
    "noise",
    "method",
    "starts",
    "cov",
    *_DATASET_OPTIONS,
)
_KEYWORD_PATTERN = "|".join([*READER_OPTIONS, *_FIT_OPTIONS, "columns", "transform"])
# With more series and no --columns, the user probably did not mean to fit them all (a judgement).
# Only a prior that is estimated equation by equation stays fast.
_MAX_JOINT_SERIES = 20


def keywords_as_flags(message: str) -> str:
    """Rewrite a library message for the command line, so that sheet= becomes --sheet."""
    message = message.replace("dayfirst=True or False", "--dayfirst or --no-dayfirst")
    message = re.sub(r"\bseasonal_order\b(?!=)", "--seasonal-order", message)
    return re.sub(
        rf"\b({_KEYWORD_PATTERN})=(?=(\S)?)",
        lambda match: f"--{match[1].replace('_', '-')}" + " " * (match[2] not in (None, ".", ",")),
        message,
    )


def run_fit(options: Namespace) -> None:
    """Run `varma fit`: read the file, fit the model, and write and print the results."""
    units = ReportUnits.from_options(options)
    parsed = _read_data(options)
    keywords = {
        name: getattr(options, name) for name in _FIT_OPTIONS if getattr(options, name) is not None
    }
    plan = Plan.of(**{name: keywords[name] for name in keywords if name not in _DATASET_OPTIONS})
    y = _numeric_series(parsed.frame, plan) if options.columns is None else parsed.frame
    transform: Any = options.transform
    if transform == ["fred"]:
        codes = fred.transformation_codes(parsed, options.file)
        transform = [codes[name] for name in y]
    elif transform is not None:
        transform = [int(item) if item.isdecimal() else item for item in transform]
        transform = transform[0] if len(transform) == 1 else transform
    rows_lost = max(map(differencing.rows_lost, differencing.as_codes(transform, list(y))))
    if options.seasonal_order:
        _, count, _, period = forms.as_seasonal_order(options.seasonal_order)
        rows_lost += count * period
    y = _select_rows(y, options.start, options.end, rows_lost)
    if options.forecast:  # before the fit, which may take a while
        n_bytes = 8 * options.forecast * y.shape[1] ** 2  # an (m, m) covariance a step
        check.affordable(f"--forecast {options.forecast}", n_bytes, "Ask for fewer steps.")
    title = units.title_suffix(y.index, options.forecast, transform is not None or rows_lost > 0)
    paths.prepare_paths(options)

    result = fit_varma.fit(y, transform=transform, **keywords)
    if options.save:
        result.save(options.save)
    forecast = (
        units.convert(result.forecast(options.forecast, levels=True)) if options.forecast else None
    )
    nowcast = result.nowcast(levels=True) if options.aggregate else None
    if options.output:
        output.write_results(options.output, result, forecast, title, nowcast, {})
    print(result.summary())
    if forecast is not None:
        printing.print_forecast(forecast, title)
    if nowcast is not None:
        printing.print_nowcast(nowcast, units.are_levels)


def run_demo(options: Namespace) -> None:
    """Run `varma demo`: fit and forecast US GDP, consumption, investment and unemployment."""
    y = datasets.us_macro()[["realgdp", "realcons", "realinv", "unemp"]]
    transform = ["log-diff", "log-diff", "log-diff", "level"]
    result = fit_varma.fit(y, transform=transform, prior="minnesota", noise="t-garch")
    forecast = result.forecast(8, levels=True)
    print(result.summary())
    printing.print_forecast(forecast, " in levels")
    if output.save_chart(forecast.plot, options.chart):
        print(f"\nSaved the chart as {options.chart}")


def _read_data(options: Namespace) -> ParsedFile:
    """Read the data file with the command's options.

    --columns is split at commas, unless the whole of it is the name of one series.
    """
    keywords = {name: getattr(options, name) for name in READER_OPTIONS}
    if options.columns is None:
        return table.parse_file(options.file, **keywords)
    if "," in options.columns:
        with suppress(VarmaError):
            return table.parse_file(options.file, columns=[options.columns], **keywords)
    names = [name.strip() for name in options.columns.split(",")]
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
    """Return the rows from `start` to `end`, and the earlier ones that differencing uses up.

    Empty rows at either end are dropped.
    """
    rows = dates.between(y.index, start, end)
    kept = y.iloc[max(0, rows.start - rows_lost) : rows.stop]
    if not rows or kept.isna().all(axis=None):
        raise DataError(
            f"--start and --end select no data. The file runs from {dates.span(y.index)}: "
            "write them like that."
        )
    return kept.loc[kept.first_valid_index() : kept.last_valid_index()]
