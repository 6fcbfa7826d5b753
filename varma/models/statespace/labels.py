"""The names of a state space model's states, series and shocks."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ModelError
from varma.data.sample import default_names


def labels(name: str, given: Any, size: int, stem: str) -> tuple[Hashable, ...]:
    """Those that are given, or else numbered ones."""
    if given is None:
        return default_names(size, stem)
    found = (given,) if isinstance(given, str) else tuple(given)
    if len(set(found)) != size or len(found) != size:
        raise ModelError(f"{name} must be {size} different labels, not {found!r}.")
    return found


def shared_labels(
    kind: str, given: Sequence[Hashable] | None, by_rows: list[Any], by_columns: list[Any]
) -> Sequence[Hashable] | None:
    """Those of the matrices that have any. Dynare's x(-1) and x may differ, but not in order."""
    axes = [one.index for one in by_rows if isinstance(one, pd.DataFrame | pd.Series)]
    axes += [one.columns for one in by_columns if isinstance(one, pd.DataFrame)]
    found = [list(axis) for axis in axes if not isinstance(axis, pd.RangeIndex)]
    if given is not None:
        found.insert(0, list(given))
    for first, second in combinations(found, 2):
        if first != second and set(first) == set(second):
            raise ModelError(
                f"The {kind} come in two orders: {check.listing(first)}, and "
                f"{check.listing(second)}. Put all matrices into one."
            )
    return found[0] if given is None and found else given
