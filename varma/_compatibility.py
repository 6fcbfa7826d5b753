"""An array of draws that also acts as their count, for older programs using `Responses.draws`."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from varma._types import Array


def _on_number(function: Callable[..., Any]) -> Any:
    """Return a method that applies `function` to `self.number`, or if unset to the array."""
    return lambda self, *args: function(getattr(self, "number", np.asarray(self)), *args)


class CountedDraws(np.ndarray):
    """An array that acts as a number where no array would do: in `int`, `if` and `print`.

    `number` starts as the count of draws. Operations with scalars act on it and on the array, so
    ``if draws == 1000`` tests the count, and ``(draws > 0).mean(axis=0)`` uses the draws. Indexing
    and all other operations give plain arrays.
    """

    number: Any

    @classmethod
    def of(cls, values: Array, number: Any) -> "CountedDraws":
        """Return a view of `values` that also stands for `number`."""
        draws = values.view(cls)
        draws.number = number
        return draws

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply a NumPy ufunc to the array, and also to `number` if the other inputs allow it."""

        def plain(part: Any) -> Any:
            return np.asarray(part) if isinstance(part, CountedDraws) else part

        for name in options.keys() & {"out", "where"}:
            given = options[name]
            options[name] = tuple(map(plain, given)) if name == "out" else plain(given)
        numbers = [getattr(part, "number", part) for part in inputs]
        if method != "__call__" or options or ufunc.nout > 1 or any(map(np.ndim, numbers)):
            return getattr(ufunc, method)(*map(plain, inputs), **options)
        with np.errstate(all="ignore"):  # the caller uses only the number or the array
            number = ufunc(*numbers).item()
            shapes = {np.shape(part) for part in inputs} - {()}
            # Two counts can be compared, though their arrays cannot.
            values = ufunc(*map(plain, inputs)) if len(shapes) == 1 else np.asarray(number)
        return self.of(values, number)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    __bool__ = _on_number(bool)
    __int__ = _on_number(int)
    __index__ = _on_number(operator.index)
    __float__ = _on_number(float)
    __round__ = _on_number(round)
    __hash__ = _on_number(hash)
    __format__ = _on_number(format)
    __str__ = _on_number(str)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        if not hasattr(self, "number"):
            return np.asarray(self).__reduce__()
        return self.of, (np.asarray(self), self.number)
