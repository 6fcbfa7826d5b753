"""Check or make up the names of a state space model's states, series and shocks."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ModelError
from varma.data.sample import default_names


def labels(
    name: str, given: Sequence[Hashable] | None, size: int, stem: str
) -> tuple[Hashable, ...]:
    """Return the argument `name` as `size` distinct labels; by default stem1, stem2, ..."""
    if given is None:
        return default_names(size, stem)
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(set(names)) != size or len(names) != size:
        raise ModelError(f"{name} must be {size} different labels, not {names!r}.")
    return names


def shared_labels(
    kind: str, given: Sequence[Hashable] | None, by_rows: list[Any], by_columns: list[Any]
) -> Sequence[Hashable] | None:
    """Return the `given` labels, or else the first that a pandas argument has, or else None.

    The labels are sought in the index of each of `by_rows` and the columns of each of `by_columns`.
    The same labels in two orders are an error. Different labels are allowed, since Dynare calls a
    state x in rows and x(-1) in columns.
    """
    axes = [matrix.index for matrix in by_rows if isinstance(matrix, pd.DataFrame | pd.Series)]
    axes += [matrix.columns for matrix in by_columns if isinstance(matrix, pd.DataFrame)]
    candidates = [list(axis) for axis in axes if not isinstance(axis, pd.RangeIndex)]
    if given is not None:
        candidates.insert(0, list(given))
    for first, second in combinations(candidates, 2):
        if first != second and set(first) == set(second):
            raise ModelError(
                f"The {kind} come in two orders: {check.listing(first)}, and "
                f"{check.listing(second)}. Put all matrices into one order."
            )
    return candidates[0] if given is None and candidates else given
