"""Convert and check a user's coefficient matrices. For one series, numbers are accepted."""

import numpy as np

from varma._checks import floats
from varma._errors import ModelError
from varma._types import Array, Numbers


def as_lags(name: str, value: Numbers | None, finite: bool = True) -> Array | None:
    """Return the argument `name` as a (lags, m, m) array, or None if it is None or empty.

    Numbers are the lags of one series, and a single matrix is one lag. An empty (0, m, m) array is
    kept, since it gives the number of series.
    """
    array = floats(name, () if value is None else value, finite=finite)
    if array.size == 0 and not (array.ndim == 3 and array.shape[1] == array.shape[2] > 0):
        return None
    lags = array.reshape(-1, 1, 1) if array.ndim < 2 else array[None] if array.ndim == 2 else array
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2]:
        raise ModelError(
            f"{name} has the shape {array.shape}, but must be (lags, series, series). "
            "For one lag you may give a square matrix, and for one series a list of numbers."
        )
    return lags


def as_square(name: str, value: Numbers | None, finite: bool = True) -> Array | None:
    """Return the argument `name`, a matrix or a number, as an (m, m) array. None stays None."""
    if value is None:
        return None
    array = floats(name, value, finite=finite)
    matrix = array.reshape(1, 1) if array.size == 1 else array
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ModelError(f"{name} has the shape {array.shape}, but must be (series, series).")
    return matrix


def count_series(**arrays: Array | None) -> int:
    """Return the number of series, which all arrays must have as their last axis; 1 by default."""
    sizes = {name: array.shape[-1] for name, array in arrays.items() if array is not None}
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} is for {size}" for name, size in sizes.items())
        raise ModelError(f"The arguments disagree on the number of series: {listed}.")
    return next(iter(sizes.values()), 1)


def require_unit_lower(a0: Array) -> None:
    """Raise an error unless a0 is unit lower triangular. NaN is allowed below the diagonal."""
    if not np.array_equal(np.triu(a0), np.eye(len(a0))):
        raise ModelError(
            "a0 must be unit lower triangular: ones on the diagonal and zeros above it. "
            "Model.from_polynomials takes other leading coefficients."
        )
