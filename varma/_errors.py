"""The package's errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent) + os.sep
is_quiet = ContextVar("is_quiet", default=False)  # true within `quiet`


class VarmaError(Exception):
    """Base of every error that a user's input can cause."""


class ArgumentError(VarmaError, ValueError):
    """An option has a value that is not allowed."""


class ArgumentTypeError(VarmaError, TypeError):
    """An argument is of the wrong kind."""


class DataError(VarmaError, ValueError):
    """The data, or the file that holds them, cannot be used as they are."""


class ModelError(VarmaError, ValueError):
    """The matrices do not define a model, or the model cannot do what was asked."""


class NotStationaryError(ModelError):
    """A stationary model is needed, and this one has an AR root on or inside the unit circle."""


class VarmaWarning(UserWarning):
    """Base of the package's warnings."""


class ConvergenceWarning(VarmaWarning):
    """The optimiser stopped at a point that is not a verified maximum, or chains have not mixed."""


class DateWarning(VarmaWarning):
    """Dates are missing from the index, or follow no regular calendar."""


class ForecastWarning(VarmaWarning):
    """The latest data have outliers, or errors that the model no longer describes."""


class IdentificationWarning(VarmaWarning):
    """The data do not determine some parameters: AR and MA roots cancel, or there is a ridge."""


class InvertibilityWarning(VarmaWarning):
    """An estimate has an MA root on or inside the unit circle."""


class RepairWarning(VarmaWarning):
    """A Hannan-Rissanen-Kavalieris iterate was not invertible, and was shrunk until it was."""


class ResamplingWarning(VarmaWarning):
    """Some draws of a simulation or bootstrap, or some windows of a backtest, failed."""


class SmallSampleWarning(VarmaWarning):
    """There are too many parameters for the number of observations."""


class TemplateWarning(VarmaWarning):
    """An estimator could not impose all of a template's restrictions, and dropped some."""


class UnitRootWarning(VarmaWarning):
    """An estimate has an AR root near, on or inside the unit circle."""


def warn(message: str, category: type[VarmaWarning]) -> None:
    """Warn at the line of the user's code that called into the package."""
    if is_quiet.get():
        return
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_unused(needs: str, **given: bool) -> None:
    """Warn of the keywords that were given but have no effect without the argument `needs`."""
    if names := [name for name, was_given in given.items() if was_given]:
        warn(f"Without {needs}, these have no effect: {', '.join(names)}.", VarmaWarning)


@contextmanager
def switched(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    """Set a context variable within the block, and restore it afterwards."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def quiet() -> AbstractContextManager[None]:
    """Silence varma's warnings and progress bars in this thread, for one task of a larger job."""
    return switched(is_quiet, True)
