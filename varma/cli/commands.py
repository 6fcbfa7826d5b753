"""What `varma fit` and `varma demo` do."""

import re
from argparse import Namespace
from contextlib import suppress
from typing import Any

import pandas as pd

from varma import _checks as check
from varma import datasets
from varma._errors import ArgumentError, DataError, VarmaError
from varma.api import fitting
from varma.api.arguments import structure
from varma.api.plan import Plan
from varma.cli import output, paths, printing
from varma.cli.options import READING
from varma.cli.units import Units
from varma.data import dates, differencing
from varma.readers import fred, table
from varma.readers.sheet import ParsedFile

_OF_DATA = "aggregate", "trend", "seasonal"
_FITTING = (
    "order",
    "kronecker",
    "seasonal_order",
    "rank",
    "prior",
    "noise",
    "method",
    "starts",
    "cov",
    *_OF_DATA,
)
_OPTIONS = "|".join([*READING, *_FITTING, "columns", "transform"])


def in_options(message: str) -> str:
    """A message of the library, with its keywords spelt as the command's options."""
    message = message.replace("dayfirst=True or False", "--dayfirst or --no-dayfirst")
    message = re.sub(r"\bseasonal_order\b(?!=)", "--seasonal-order", message)
    return re.sub(
        rf"\b({_OPTIONS})=(?=(\S)?)",
        lambda found: f"--{found[1].replace('_', '-')}" + " " * (found[2] not in (None, ".", ",")),
        message,
    )


def fit(options: Namespace) -> None:
    """Read, fit, print, and write what was asked for."""
    units = Units.asked(options)
    parsed = _parsed(options)
    keywords = {
        name: getattr(options, name) for name in _FITTING if getattr(options, name) is not None
    }
    plan = Plan.of(**{name: keywords[name] for name in keywords if name not in _OF_DATA})
    y = _numbers(parsed.frame, plan) if options.columns is None else parsed.frame
    transform: Any = options.transform
    if transform == ["fred"]:
        codes = fred.transformation_codes(parsed, options.file)
        transform = [codes[name] for name in y]
    elif transform is not None:
        transform = [int(item) if item.isdecimal() else item for item in transform]
        transform = transform[0] if len(transform) == 1 else transform
    lost = max(map(differencing.rows_lost, differencing.as_codes(transform, list(y))))
    if options.seasonal_order:
        _, count, _, period = structure.as_seasonal_order(options.seasonal_order)
        lost += count * period
    y = _rows(y, options.start, options.end, lost)
    if options.forecast:  # before the fit, which may take a while
        size = 8 * options.forecast * y.shape[1] ** 2
        check.affordable(f"--forecast {options.forecast}", size, "Ask for fewer steps.")
    title = units.title(y.index, options.forecast, transform is not None or lost > 0)
    paths.prepare(options)

    result = fitting.fit(y, transform=transform, **keywords)
    if options.save:
        result.save(options.save)
    forecast = (
        units.of(result.forecast(options.forecast, levels=True)) if options.forecast else None
    )
    nowcast = result.nowcast(levels=True) if options.aggregate else None
    if options.output:
        output.write(options.output, result, forecast, title, nowcast, {})
    print(result.summary())
    if forecast is not None:
        printing.forecast(forecast, title)
    if nowcast is not None:
        printing.nowcast(nowcast, units.are_levels)


def demo(options: Namespace) -> None:
    """Output, its two large components and unemployment, from the bundled data."""
    y = datasets.us_macro()[["realgdp", "realcons", "realinv", "unemp"]]
    transform = ["log-diff", "log-diff", "log-diff", "level"]
    result = fitting.fit(y, transform=transform, prior="minnesota", noise="t-garch")
    forecast = result.forecast(8, levels=True)
    print(result.summary())
    printing.forecast(forecast, " in levels")
    if output.chart(forecast.plot, options.chart):
        print(f"\nSaved the chart as {options.chart}")


def _parsed(options: Namespace) -> ParsedFile:
    """--columns is a list, unless the file has one series whose name has all its commas."""
    keywords = {name: getattr(options, name) for name in READING}
    if options.columns is None:
        return table.parse_file(options.file, **keywords)
    if "," in options.columns:
        with suppress(VarmaError):
            return table.parse_file(options.file, columns=[options.columns], **keywords)
    names = [name.strip() for name in options.columns.split(",")]
    return table.parse_file(options.file, columns=names, **keywords)


def _numbers(frame: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Only a prior that works equation by equation takes very many."""
    frame = frame.select_dtypes("number")
    if frame.shape[1] > 20 and plan.estimator.is_joint:
        raise ArgumentError(
            f"The file has {frame.shape[1]} series. Choose some with --columns: "
            f"{check.listing(frame, 10)}. Or fit them all with --prior minnesota, and "
            "neither a structure nor --method."
        )
    return frame


def _rows(y: pd.DataFrame, start: str | None, end: str | None, lost: int) -> pd.DataFrame:
    """The sample, with the earlier rows that its differences need, less empty rows at its ends."""
    rows = dates.between(y.index, start, end)
    kept = y.iloc[max(0, rows.start - lost) : rows.stop]
    if not rows or kept.isna().all(axis=None):
        raise DataError(
            f"--start and --end select no data. The file runs from {dates.span(y.index)}: "
            "write them like that."
        )
    return kept.loc[kept.first_valid_index() : kept.last_valid_index()]
