"""Define the command's arguments and help."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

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


def parser() -> argparse.ArgumentParser:
    """Return the argument parser of `varma` and its subcommands."""
    top = _OneLineErrorParser(
        prog="varma",
        description="Fit multivariate ARMA models, and forecast with them.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"varma {version('varma')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    fit = commands.add_parser(
        "fit",
        help="fit a model to the series in a file",
        description="Fit a VARMA model to the series in a file, and print its summary.",
        epilog=_FIT_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    fit.add_argument(
        "file", metavar="FILE", type=Path, help="CSV, text, JMulTi, Excel, Parquet or Stata"
    )
    add = fit.add_argument_group("data").add_argument
    add("--columns", metavar="A,B", help="the series to model (default: all columns of numbers)")
    add(
        "--start",
        metavar="DATE",
        help="the first date, such as 1960 or 1960Q2; a row number from 0 if the file has no dates",
    )
    add("--end", metavar="DATE", help="the last date")
    add(
        "--transform",
        metavar="HOW",
        type=_comma_list,
        help="log, diff, log-diff, diff2, log-diff2, growth-diff, level or a FRED code; one "
        "for all series or one for each, as in log-diff,level; or fred, for the codes in a FRED-MD "
        "or FRED-QD file",
    )

    model = fit.add_argument_group("model")
    add = model.add_mutually_exclusive_group().add_argument
    add(
        "--order",
        metavar="P,Q",
        type=_whole_numbers,
        help="an unrestricted VARMA(P,Q) (default: BIC chooses a form)",
    )
    add("--kronecker", metavar="N,N", type=_whole_numbers, help="an echelon form, by its indices")
    add = model.add_argument
    add(
        "--seasonal-order",
        metavar="P,D,Q,S",
        type=_whole_numbers,
        help="seasonal factors and differences",
    )
    add(
        "--rank",
        metavar="R",
        type=_integer_or_word,
        help="cointegrating relations: a number, or auto",
    )
    add(
        "--aggregate",
        metavar="A=HOW",
        type=_name_value_pairs,
        help="series of a lower frequency: mean, sum or last",
    )
    add("--prior", choices=["minnesota"], help="shrink the coefficients; it chooses the lags too")
    add(
        "--noise",
        choices=list(NOISES),
        help="the error distribution (default: normal)",
    )
    add(
        "--method",
        choices=list(METHODS),
        help="the estimator (default: as varma.fit chooses)",
    )
    add(
        "--trend",
        choices=["n", "c", "drift", "ct"],
        default="c",
        help="no mean, a mean, a drift (with --rank), or a mean and a trend (default: c)",
    )
    add("--seasonal", action="store_true", help="add seasonal dummies")
    add(
        "--starts",
        metavar="HOW",
        type=_integer_or_word,
        default="auto",
        help="auto (default), thorough, hrk or a number",
    )
    add(
        "--cov",
        choices=["hessian", "opg", "robust", "hac"],
        default="hessian",
        help="the standard errors (default: hessian)",
    )

    _add_result_options(
        fit, "forecast this many steps, in levels", "save the fit, for varma update or varma.load"
    )
    _add_reader_options(fit)
    _add_update_command(commands)

    demo = commands.add_parser(
        "demo", help="fit and forecast the bundled US data", allow_abbrev=False
    )
    demo.add_argument(
        "--chart",
        metavar="PATH",
        type=Path,
        default=Path("varma-demo.png"),
        help="where to save the chart (default: %(default)s)",
    )
    return top


def _add_update_command(commands: "argparse._SubParsersAction[_OneLineErrorParser]") -> None:
    update = commands.add_parser(
        "update",
        help="bring a saved fit up to date, and show what changed",
        description="Give a saved fit newer data. Print the releases, the revisions, and how "
        "they\nmoved the forecast. Nothing is written without --save or --output.",
        epilog=_UPDATE_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = update.add_argument
    add("fit", metavar="FIT", type=Path, help="a fit from --save")
    add(
        "file",
        metavar="FILE",
        type=Path,
        help="a newer vintage, or only new and revised rows; untransformed",
    )
    add("--end", metavar="DATE", help="the last date to take from the file")
    add(
        "--append",
        action="store_true",
        help="the file has only new values; rows without dates follow the fit's",
    )
    add("--refit", action="store_true", help="estimate the parameters again (default: keep them)")
    _add_result_options(
        update,
        "forecast this many steps (default: a year of months or quarters, else 1)",
        "save the updated fit; name FIT itself to replace it",
    )
    _add_reader_options(update)


def _add_result_options(
    command: argparse.ArgumentParser, forecast_help: str, save_help: str
) -> None:
    """Add the options for forecasts and output files, which `fit` and `update` share."""
    add = command.add_argument_group("results").add_argument
    add("--forecast", metavar="STEPS", type=_positive_integer, help=forecast_help)
    add(
        "--growth",
        metavar="N",
        type=_positive_integer,
        help="report per cent changes over N periods",
    )
    add(
        "--annualised",
        "--annualized",
        action="store_true",
        help="at a compound annual rate; alone, it implies --growth 1",
    )
    add(
        "--average",
        type=str.upper,
        choices=["Y", "Q", "M"],
        help="report calendar means, of which --growth then counts N",
    )
    add(
        "--output",
        metavar="PATH",
        type=Path,
        help="a workbook if it ends in .xlsx; otherwise a folder for tables (CSV) and charts (PNG)",
    )
    add("--save", metavar="PATH", type=Path, help=save_help)
    add("--overwrite", action="store_true", help="let --output and --save replace files that exist")


def _add_reader_options(command: argparse.ArgumentParser) -> None:
    """Add the options that say how to read an ambiguous data file."""
    add = command.add_argument_group("only where the file is ambiguous").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/1960 is in February",
    )
    add(
        "--date",
        metavar="COLUMN",
        type=_comma_list,
        help="the column or columns that hold the dates",
    )
    add("--frequency", metavar="NAME", help="which of a file's frequencies, such as quarterly")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--sep", metavar="CHAR", help="the separator")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add(
        "--missing",
        metavar="MARK",
        action="append",
        default=[],
        help="a further mark for missing values",
    )
