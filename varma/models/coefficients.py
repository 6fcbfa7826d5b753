"""Read a user's coefficient matrices, in which scalars serve for one series."""

from typing import Any

import numpy as np

from varma._checks import floats
from varma._errors import ModelError
from varma._types import Array


def as_lags(name: str, value: Any, finite: bool = True) -> Array | None:
    """(lags, m, m) from numbers (one series), one matrix (one lag) or matrices; None if empty."""
    array = floats(name, () if value is None else value, finite=finite)
    if array.size == 0 and not (array.ndim == 3 and array.shape[1] == array.shape[2] > 0):
        return None
    lags = array.reshape(-1, 1, 1) if array.ndim < 2 else array[None] if array.ndim == 2 else array
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2]:
        raise ModelError(
            f"{name} has the shape {array.shape}, but must be (lags, series, series). "
            "One square matrix serves for one lag, and a list of numbers for one series."
        )
    return lags


def as_square(name: str, value: Any, finite: bool = True) -> Array | None:
    """(m, m) from a matrix or a number."""
    if value is None:
        return None
    array = floats(name, value, finite=finite)
    matrix = array.reshape(1, 1) if array.size == 1 else array
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ModelError(f"{name} has the shape {array.shape}, but must be (series, series).")
    return matrix


def count_series(**arrays: Array | None) -> int:
    """The number of series on which the arrays that are given agree; 1 if none is."""
    sizes = {name: array.shape[-1] for name, array in arrays.items() if array is not None}
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} is for {size}" for name, size in sizes.items())
        raise ModelError(f"The arguments disagree on the number of series: {found}.")
    return next(iter(sizes.values()), 1)


def require_unit_lower(a0: Array) -> None:
    """NaN may stand below the diagonal only."""
    if not np.array_equal(np.triu(a0), np.eye(len(a0))):
        raise ModelError(
            "a0 must be unit lower triangular: ones on the diagonal and zeros above it. "
            "Model.from_polynomials takes other leading coefficients."
        )
