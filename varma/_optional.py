"""Import the packages that only some features need."""

from importlib import import_module
from typing import Any


def optional(module: str, feature: str) -> Any:
    """Import a module that `feature` needs, and say how to install it if it is absent.

    A package that is installed but fails to load raises its own error, which names the cause.
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        package = module.partition(".")[0]
        raise ImportError(f"{feature} needs {package}. Run `pip install {package}`.") from error
