"""Keep labelled matrices, vectors and data from being read in the wrong order."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from varma._checks import listing
from varma._errors import ModelError


def shared_labels(
    kind: str, given: Sequence[Hashable] | None, by_rows: Sequence[Any], by_columns: Sequence[Any]
) -> Sequence[Hashable] | None:
    """Return the `given` labels, or else the first that a pandas argument has, or else None.

    The labels are sought in the index of each of `by_rows` and the columns of each of `by_columns`.
    A list of frames counts as its frames. The same labels in two orders are an error. Different
    labels are allowed, since Dynare calls a state x in rows and x(-1) in columns.
    """
    axes = [frame.index for frame in _frames(by_rows)]
    axes += [frame.columns for frame in _frames(by_columns) if frame.ndim == 2]
    candidates = [list(axis) for axis in axes if not isinstance(axis, pd.RangeIndex)]
    if given is not None:
        candidates.insert(0, list(given))
    for first, second in combinations(candidates, 2):
        if first != second and set(first) == set(second):
            raise ModelError(
                f"The {kind} come in two orders: {listing(first)}, and {listing(second)}. Put "
                "all matrices into one order."
            )
    return candidates[0] if given is None and candidates else given


def require_one_order(kind: str, *matrices: Any) -> None:
    """Raise an error if the rows and columns of these matrices list `kind` in several orders."""
    shared_labels(kind, None, matrices, matrices)


def matching_order(name: str, labels: Sequence[Hashable], names: Sequence[Hashable]) -> list[int]:
    """Return the positions that put the `labels` of the argument `name` into the order of `names`.

    Other labels stand for the names at their positions, unless one in common contradicts that.
    """
    places = {label: i for i, label in enumerate(labels)}
    if len(labels) == len(names) and places.keys() == set(names):
        return [places[wanted] for wanted in names]
    if any(places.get(wanted, i) != i for i, wanted in enumerate(names)):
        raise ModelError(
            f"{name} has the labels {listing(labels)}, but must have {listing(names)}. Rename them."
        )
    return list(range(len(labels)))


def _frames(arguments: Sequence[Any]) -> list[Any]:
    """Return the frames and Series among the arguments, and the frames in lists among them."""
    listed = [part for value in arguments if isinstance(value, list | tuple) for part in value]
    frames = [value for value in arguments if isinstance(value, pd.DataFrame | pd.Series)]
    return frames + [part for part in listed if isinstance(part, pd.DataFrame)]
