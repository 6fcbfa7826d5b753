"""Read the future values that a user holds fixed."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import DataError
from varma._types import Array, Indices
from varma.data import dates
from varma.data.frames import as_frame, plain_index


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
            rows = _rows(future, path.index, name)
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


def _rows(future: pd.Index, labels: pd.Index, name: Hashable) -> Indices:
    """The step of each label, or -1."""
    if isinstance(labels, pd.MultiIndex):
        labels = plain_index(labels, "given")
    rows = np.array([_row(future, date) for date in labels], dtype=np.intp)
    steps, counts = np.unique(rows[rows >= 0], return_counts=True)
    if (counts > 1).any():
        date = dates.label(future[steps[counts.argmax()]])
        raise DataError(
            f"The path of {name!r} has several values for {date}. "
            "Give one for each step, at the frequency of the data."
        )
    return rows


def _row(future: pd.Index, date: Any) -> int:
    rows = dates.rows_of(future, date)
    return int(rows[0] if len(rows) else dates.positions(future, plain_index(pd.Index([date])))[0])
