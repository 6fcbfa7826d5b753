"""Constants, trends and seasons as part of the mean, or as terms of the difference equation.

Such regressors are a linear function of their next values: d[t-1] = shift d[t]. The mean B d[t]
therefore puts the term C d[t] into the equation, with C = a0 B - sum_i ar_i B shift^i.
"""

import numpy as np

from varma._errors import DataError
from varma._types import Array


def in_equation(a0: Array, ar: Array, shift: Array, in_mean: Array) -> Array:
    """C (m, k) from B."""
    return (_operator(a0, ar, shift) @ in_mean.T.ravel()).reshape(in_mean.T.shape).T


def in_mean(a0: Array, ar: Array, shift: Array, in_equation: Array) -> Array:
    """B (m, k) from C."""
    if not in_equation.any():
        return in_equation
    try:
        solution = np.linalg.solve(_operator(a0, ar, shift), in_equation.T.ravel())
    except np.linalg.LinAlgError:
        raise DataError(
            "The model has a unit root, so its intercept implies no mean. Difference the data, or "
            "use mean='sample' or trend='n'."
        ) from None
    return solution.reshape(in_equation.T.shape).T


def _operator(a0: Array, ar: Array, shift: Array) -> Array:
    """The matrix that maps the stacked columns of B to those of C."""
    powers = [np.eye(len(shift))]
    for _ in ar:
        powers.append(powers[-1] @ shift)
    size = len(shift) * len(a0)
    return np.einsum("lba,lij->aibj", powers, np.concatenate([a0[None], -ar])).reshape(size, size)
