"""Check the matrices, start and labels that a user gives to `StateSpace`."""

from collections.abc import Hashable, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ModelError
from varma._linalg import covariance
from varma._types import Array, Mask
from varma.data import dates
from varma.data.sample import default_names
from varma.statespace.system import Start, initial_state

# The arguments that may vary over time, with the number of axes that each has at one date.
AXES = dict.fromkeys(["transition", "design", "state_cov", "selection", "obs_cov"], 2)
AXES |= {"state_intercept": 1, "obs_intercept": 1}


def checked_start(
    init: Any, transition: Array, noise: Array, intercept: Array
) -> tuple[Array, Array, Mask, Mask]:
    """Check `init`, and return the first state's mean, cov, and diffuse and stationary masks."""
    n = len(transition)
    kinds = [init] * n if isinstance(init, str) else init
    if isinstance(kinds, list | tuple) and all(isinstance(kind, str) for kind in kinds):
        if len(kinds) != n:
            raise ModelError(f"init lists {len(kinds)} starts, but there are {n} states.")
        for kind in dict.fromkeys(kinds):
            check.choice("init", kind, get_args(Start))
        return initial_state(kinds, transition, noise, intercept)
    if not isinstance(init, list | tuple) or len(init) != 2:
        raise ModelError(
            f"init must be one of {check.listing(get_args(Start))}, a list of those for the "
            f"states, or (mean, cov), not {init!r}."
        )
    mean, none = _vector("The mean of init", init[0], n), np.zeros(n, dtype=bool)
    return mean, as_variance("The cov of init", init[1], n), none, none


def as_matrix(
    name: str, value: Any, rows: int | None, columns: int | None, dated: bool = False
) -> Array:
    """Check a matrix argument, where None allows any size. A vector is one row or column.

    If `dated`, it may have the dates as a first axis.
    """
    given = check.floats(name, value)
    array = given
    if given.ndim < 2:
        one_row = rows == 1 or (rows is None and given.size == columns)
        array = given.reshape((1, -1) if one_row else (-1, 1))
    wanted = zip((rows, columns), array.shape[-2:], strict=True)
    if (
        array.ndim > 2 + dated
        or not array.size
        or any(size not in (None, got) for size, got in wanted)
    ):
        shape = f"{rows or 'any'}, {columns or 'any'}"
        or_dated = f", or (dates, {shape})" * dated
        raise ModelError(f"{name} has the shape {given.shape}, but must be ({shape}){or_dated}.")
    return array


def as_intercept(name: str, value: Any, size: int) -> tuple[Array, Any, pd.Index | None]:
    """Check an intercept, which may have the dates as a first axis.

    Return it, an object whose index has any labels of its entries, and any labels of its dates.
    """
    array = check.floats(name, 0.0 if value is None else value)
    if array.shape in ((), (size,), (size, 1)):
        return array.ravel() + np.zeros(size), value, None
    if not array.size or array.shape[1:] not in ((size,), () if size == 1 else None):
        raise ModelError(
            f"{name} has the shape {array.shape}, but must be ({size},), or (dates, {size})."
        )
    is_dated = isinstance(value, pd.Series | pd.DataFrame) and not dates.is_positional(value.index)
    labels = value.T if isinstance(value, pd.DataFrame) and size > 1 else None
    return array.reshape(-1, size), labels, value.index if is_dated else None


def oriented(value: Any, size: int, by_rows: bool = False) -> Any:
    """Make a frame of a Series that stands for a matrix of one row.

    The matrix has `size` columns, or with `by_rows` so many rows.
    """
    if isinstance(value, pd.Series) and len(value) > 1 and size == (1 if by_rows else len(value)):
        return pd.DataFrame([value.to_numpy()], columns=value.index)
    return value


def _vector(name: str, value: Any, size: int) -> Array:
    """Check a vector argument. None means zeros, and a scalar is repeated."""
    array = check.floats(name, 0.0 if value is None else value)
    if array.shape not in ((), (size,), (size, 1)):
        raise ModelError(f"{name} has the shape {array.shape}, but must be ({size},).")
    return array.ravel() + np.zeros(size)


def as_variance(name: str, value: Any, size: int, dated: bool = False) -> Array:
    """Check a covariance argument. A vector or scalar gives the diagonal."""
    array = check.floats(name, value)
    if array.shape in ((), (size,)):
        array = np.diag(array + np.zeros(size))
    elif array.ndim == 1:
        or_dated = f", or (dates, {size}, {size})" * dated
        raise ModelError(f"{name} has the shape {array.shape}, but must be ({size},){or_dated}.")
    return covariance(name, as_matrix(name, array, size, size, dated))


def as_labels(
    name: str, given: Sequence[Hashable] | None, size: int, stem: str
) -> tuple[Hashable, ...]:
    """Return the argument `name` as `size` distinct labels; by default stem1, stem2, ..."""
    if given is None:
        return default_names(size, stem)
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(set(names)) != size or len(names) != size:
        raise ModelError(f"{name} must be {size} different labels, not {names!r}.")
    return names


def require_one_length(arrays: dict[str, Array]) -> None:
    """Raise an error unless all the arguments that vary over time have as many dates."""
    shapes = {name: values.shape for name, values in arrays.items() if values.ndim > AXES[name]}
    if len({shape[0] for shape in shapes.values()}) > 1:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ModelError(
            f"The first axes run over the dates, and so must be equally long, but the shapes are: "
            f"{listed}."
        )
