"""What `varma fit` and `varma demo` do."""

import re
from argparse import Namespace
from typing import Any

import pandas as pd

from varma import _checks as check
from varma import datasets
from varma._errors import ArgumentError, DataError
from varma.api import fitting
from varma.cli import output
from varma.data import dates, differencing
from varma.readers import fred, table
from varma.results.prediction import Forecast

_OPTIONS = (
    "sheet|decimal|sep|encoding|missing|method|transform|order|kronecker|starts|trend|seasonal"
)


def in_options(message: str) -> str:
    """A message of the library, with its keywords spelt as the command's options."""
    message = message.replace("dayfirst=True or False", "--dayfirst or --no-dayfirst")
    return re.sub(
        rf"\b({_OPTIONS}|dayfirst)=(?=(\S)?)",
        lambda found: f"--{found[1]}" if found[2] in (None, ".", ",") else f"--{found[1]} ",
        message,
    )


def fit(options: Namespace) -> None:
    """Read, fit, print, and write what was asked for."""
    reading = (
        getattr(options, name)
        for name in ("sheet", "dayfirst", "decimal", "sep", "encoding", "missing")
    )
    parsed = table.parse(options.file, *reading)
    y = _columns(parsed.frame, options.columns)
    transform: Any = options.transform
    if transform == ["fred"]:
        codes = fred.codes_of(parsed, options.file)
        transform = [codes[name] for name in y]
    elif transform is not None:
        transform = [int(item) if item.isdecimal() else item for item in transform]
        transform = transform[0] if len(transform) == 1 else transform
    lost = max(map(differencing.rows_lost, differencing.as_codes(transform, list(y))))
    y = _rows(y, options.start, options.end, lost)
    if options.forecast:  # before the fit, which may take a while
        size = 8 * options.forecast * y.shape[1] ** 2
        check.affordable(f"--forecast {options.forecast}", size, "Ask for fewer steps.")
    output.prepare(options.output, options.save)

    keywords = {
        name: getattr(options, name)
        for name in ("order", "kronecker", "method", "trend", "seasonal", "starts", "cov")
    }
    result = fitting.fit(y, transform=transform, **keywords)
    if options.save:
        result.save(options.save)
    forecast = result.forecast(options.forecast, levels=True) if options.forecast else None
    if options.output:
        output.write(options.output, result, forecast)
    print(result.summary())
    if forecast is not None:
        _print_forecast(forecast, transform is not None)


def demo(options: Namespace) -> None:
    """Output, unemployment and the interest rate, from the bundled data."""
    y = datasets.us_macro()[["realgdp", "unemp", "tbilrate"]]
    result = fitting.fit(y, order=(1, 1), transform={"realgdp": "log-diff"})
    forecast = result.forecast(8, levels=True)
    print(result.summary())
    _print_forecast(forecast, True)
    if output.chart(forecast.plot, options.chart):
        print(f"\nSaved the chart as {options.chart}")


def _print_forecast(forecast: Forecast, transformed: bool) -> None:
    print(f"\nForecast{' in levels' if transformed else ''}, with 95% intervals")
    limits = forecast.conf_int()
    for name, mean in forecast.mean.items():
        rows = pd.DataFrame(
            {"mean": mean, "lower": limits["lower"][name], "upper": limits["upper"][name]}
        )
        print(f"\n{name}\n{rows.rename_axis(None).to_string(float_format='{:#.6g}'.format)}")


def _columns(frame: pd.DataFrame, wanted: str | None) -> pd.DataFrame:
    if wanted is None:
        frame = frame.select_dtypes("number")
        if frame.shape[1] > 20:
            raise ArgumentError(
                f"The file has {frame.shape[1]} series. Choose some with --columns: "
                f"{check.listing(frame, 10)}."
            )
        return frame
    names = [wanted] if wanted in frame else [name.strip() for name in wanted.split(",")]
    return frame.iloc[:, [check.position("column", name, list(frame)) for name in names]]


def _rows(y: pd.DataFrame, start: str | None, end: str | None, lost: int) -> pd.DataFrame:
    """The sample, with the earlier rows that its differences need, less empty rows at its ends."""
    try:
        first, last = (int(d) if d and dates.is_positional(y.index) else d for d in (start, end))
        rows = range(len(y))[y.index.slice_indexer(first, last)]
    except (KeyError, TypeError, ValueError):
        rows = range(0)
    kept = y.iloc[max(0, rows.start - lost) : rows.stop]
    if not rows or kept.isna().all(axis=None):
        raise DataError(
            f"--start and --end select no data. The file runs from {dates.span(y.index)}: "
            "write them like that."
        )
    return kept.loc[kept.first_valid_index() : kept.last_valid_index()]
