"""Define the command's arguments and help."""

import argparse
from functools import partial
from importlib.metadata import version
from typing import Any, NoReturn

from varma._files import expanded
from varma.fitting.fit_varma import METHODS
from varma.model.distributions import NOISES

# The options that are passed on to the file reader under the same names.
READER_OPTIONS = "sheet", "dayfirst", "decimal", "sep", "encoding", "missing", "date", "frequency"
_FIT_EXAMPLES = """examples:
  varma fit e1.dat --transform log-diff --forecast 8
  varma fit current.csv --columns INDPRO,CPIAUCSL,FEDFUNDS --transform fred \\
      --start 1960 --end 2019 --forecast 12 --output results
"""
_UPDATE_EXAMPLES = """examples:
  varma update macro.varma current.csv
  varma update macro.varma current.csv --refit --save macro.varma --output news.xlsx
"""


class _OneLineErrorParser(argparse.ArgumentParser):
    """An argument parser that reports a mistake in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"varma: error: {' '.join(message.split())} (see `{self.prog} --help`)\n")


def _comma_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _whole_numbers(text: str) -> tuple[int, ...]:
    """Parse "1,1" or "(1,1)" as a tuple of non-negative integers."""
    items = _comma_list(text.strip("()"))
    if not all(item.isdecimal() for item in items):
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 1,1, not {text!r}")
    return tuple(map(int, items))


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of 1 or more, not {text!r}")
    return int(text)


def _name_value_pairs(text: str) -> dict[str, str]:
    """Parse "gdp=mean,jobs=last" as a dictionary."""
    pairs = [item.rpartition("=") for item in _comma_list(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected pairs such as gdp=mean, not {text!r}")
    return {name: kind for name, _, kind in pairs}


def _integer_or_word(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def reader_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options that go to the file reader."""
    keywords = {name: getattr(options, name) for name in READER_OPTIONS}
    # Before Python 3.13, argparse turns --missing=-- into an empty list.
    return keywords | {"missing": ["--" if mark == [] else mark for mark in options.missing]}


def parser() -> argparse.ArgumentParser:
    """Return the argument parser of `varma` and its subcommands."""
    description = "Fit multivariate ARMA models, and forecast with them."
    top = _OneLineErrorParser(prog="varma", description=description, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"varma {version('varma')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    layout = argparse.RawDescriptionHelpFormatter
    command = partial(commands.add_parser, formatter_class=layout, allow_abbrev=False)
    _define_fit(command("fit", help="fit a model to the series in a file"))
    _define_update(command("update", help="bring a saved fit up to date, and show what changed"))
    add = partial(_add, command("demo", help="fit, simulate and forecast the bundled US data"))
    chart = "where to save the chart (default: %(default)s)"
    add("--chart", "PATH", chart, expanded, default="varma-demo.png")
    return top


def _add(
    group: Any, name: str, metavar: str | None, text: str, convert: Any = None, **settings: Any
) -> None:
    """Add an argument that takes a value to a parser or group. `text` is its help."""
    group.add_argument(name, metavar=metavar, help=text, type=convert, **settings)


def _define_fit(command: argparse.ArgumentParser) -> None:
    command.description = "Fit a VARMA model to the series in a file, and print its summary."
    command.epilog = _FIT_EXAMPLES
    _add(command, "file", "FILE", "CSV, text, JMulTi, Excel, Parquet or Stata", expanded)

    add = partial(_add, command.add_argument_group("data"))
    add("--columns", "A,B", "the series to model (default: all columns of numbers)")
    start = "the first date, such as 1960 or 1960Q2; a row number from 0 if the file has no dates"
    add("--start", "DATE", start)
    add("--end", "DATE", "the last date")
    transform = (
        "log, diff, log-diff, diff2, log-diff2, growth-diff, level or a FRED code; one for all "
        "series or one for each, as in log-diff,level; or fred, for the codes in a FRED-MD or "
        "FRED-QD file"
    )
    add("--transform", "HOW", transform, _comma_list)

    model = command.add_argument_group("model")
    add = partial(_add, model.add_mutually_exclusive_group())
    order = "an unrestricted VARMA(P,Q) (default: BIC chooses a form)"
    add("--order", "P,Q", order, _whole_numbers)
    add("--kronecker", "N,N", "an echelon form, by its indices", _whole_numbers)
    add = partial(_add, model)
    add("--seasonal-order", "P,D,Q,S", "seasonal factors and differences", _whole_numbers)
    add("--rank", "R", "cointegrating relations: a number, or auto", _integer_or_word)
    add("--aggregate", "A=HOW", "series of a lower frequency: mean, sum or last", _name_value_pairs)
    add("--prior", None, "shrink the coefficients; it chooses the lags too", choices=["minnesota"])
    add("--noise", None, "the error distribution (default: normal)", choices=list(NOISES))
    add("--method", None, "the estimator (default: as varma.fit chooses)", choices=list(METHODS))
    trend = "no mean, a mean, a drift (with --rank), or a mean and a trend (default: c)"
    add("--trend", None, trend, choices=["n", "c", "drift", "ct"], default="c")
    model.add_argument("--seasonal", action="store_true", help="add seasonal dummies")
    add("--seasonal-for", "A,B", "add them only for these series", _comma_list, dest="seasonal")
    starts = "auto (default), thorough, hrk or a number"
    add("--starts", "HOW", starts, _integer_or_word, default="auto")
    cov = "the standard errors (default: hessian)"
    add("--cov", None, cov, choices=["hessian", "opg", "robust", "hac"], default="hessian")

    save = "save the fit, for varma update or varma.load"
    _add_shared_options(command, "forecast this many steps, in levels", save)


def _define_update(command: argparse.ArgumentParser) -> None:
    command.description = (
        "Give a saved fit newer data. Print the releases, the revisions, and how they\n"
        "moved the forecast. Nothing is written without --save or --output."
    )
    command.epilog = _UPDATE_EXAMPLES
    add, switch = partial(_add, command), partial(command.add_argument, action="store_true")
    add("fit", "FIT", "a fit from --save", expanded)
    add("file", "FILE", "a newer vintage, or only new and revised rows; untransformed", expanded)
    add("--end", "DATE", "the last date to take from the file")
    switch("--append", help="the file has only new values; rows without dates follow the fit's")
    switch("--refit", help="estimate the parameters again (default: keep them)")
    forecast = "forecast this many steps (default: a year of months or quarters, else 1)"
    _add_shared_options(command, forecast, "save the updated fit; name FIT itself to replace it")


def _add_shared_options(command: argparse.ArgumentParser, forecast: str, save: str) -> None:
    """Add the options of both `fit` and `update`, given the help for --forecast and --save."""
    group = command.add_argument_group("results")
    add, switch = partial(_add, group), partial(group.add_argument, action="store_true")
    add("--forecast", "STEPS", forecast, _positive_integer)
    add("--growth", "N", "report per cent changes over N periods", _positive_integer)
    growth_of = "only for these series, and the others in levels; alone, it implies --growth 1"
    add("--growth-of", "A,B", growth_of, _comma_list)
    annualised = "at a compound annual rate; alone, it implies --growth 1"
    switch("--annualised", "--annualized", help=annualised)
    average = "report calendar means, of which --growth then counts N"
    add("--average", None, average, str.upper, choices=["Y", "Q", "M"])
    output = "a workbook if it ends in .xlsx; otherwise a folder for tables (CSV) and charts (PNG)"
    add("--output", "PATH", output, expanded)
    add("--save", "PATH", save, expanded)
    switch("--overwrite", help="let --output and --save replace files that exist")

    group = command.add_argument_group("only where the file is ambiguous")
    add = partial(_add, group)
    add("--sheet", "NAME", "the sheet of a workbook")
    dayfirst = "whether 01/02/1960 is in February"
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help=dayfirst)
    add("--date", "COLUMN", "the column or columns that hold the dates", _comma_list)
    add("--frequency", "NAME", "which of a file's frequencies, such as quarterly")
    add("--decimal", "MARK", "the decimal mark, . or ,")
    add("--sep", "CHAR", "the separator")
    add("--encoding", "NAME", "such as cp1250")
    add("--missing", "MARK", "a further mark for missing values", action="append", default=[])
