"""Read the future values that a user holds fixed."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma._types import Array
from varma.data import dates
from varma.data.sample import as_frame


def as_scenario(given: Any, names: Sequence[Hashable], future: pd.Index) -> Array:
    """(steps, m), with NaN where a value is free."""
    scenario = np.full((len(future), len(names)), np.nan)
    if isinstance(given, pd.Series):
        given = {given.name if len(names) > 1 else names[0]: given}
    elif given is not None and not isinstance(given, Mapping):
        frame = as_frame(given)
        given = _by_name(given, names, len(future)) if frame is None else frame
    for name, path in () if given is None else given.items():
        path = pd.Series(path) if isinstance(path, Mapping) else path
        values = check.floats(f"The path of {name!r}", path, finite=False, error=DataError)
        if values.ndim == 0:
            values = np.full(len(future), values)
        rows = np.arange(len(values))
        if isinstance(path, pd.Series) and not dates.is_positional(path.index):
            rows = np.array([_row(future, date) for date in path.index], dtype=int)
        if (
            values.ndim > 1
            or np.isinf(values).any()
            or (rows < 0).any()
            or (rows >= len(future)).any()
        ):
            raise DataError(
                f"The path of {name!r} must be finite numbers within the {len(future)} steps from "
                f"{dates.span(future)}. Shorten it or raise steps."
            )
        scenario[rows, check.position("series", name, names)] = values
    return scenario


def _by_name(given: Any, names: Sequence[Hashable], steps: int) -> dict[Hashable, Array]:
    """The columns of an array."""
    values = check.floats("given", given, finite=False, error=DataError)
    if values.shape[1:] != (len(names),) and not (values.ndim == 1 == len(names)):
        raise DataError(f"given has the shape {values.shape}, but must be {(steps, len(names))}.")
    return dict(zip(names, values.reshape(len(values), -1).T, strict=True))


def _row(future: pd.Index, date: Any) -> int:
    try:
        return int(np.atleast_1d(np.arange(len(future))[future.get_loc(date)])[0])
    except (KeyError, IndexError, TypeError):
        return int(dates.positions(future, pd.Index([date]))[0])
