"""An array of draws that also stands for their number, as `Responses.draws` has to."""

import operator
from typing import Any

import numpy as np

from varma._types import Array


class CountedDraws(np.ndarray):
    """An array, which is a number wherever an array cannot be one: in `int`, `if` and `print`.

    That number is at first the count of draws. Arithmetic with other numbers acts on both, so
    ``if draws == 1000`` and ``(draws > 0).mean(axis=0)`` each mean what they seem to. Indexing and
    all other operations give plain arrays.
    """

    number: Any

    @classmethod
    def of(cls, values: Array, number: Any) -> "CountedDraws":
        """A view of these values."""
        found = values.view(cls)
        found.number = number
        return found

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        def plain(one: Any) -> Any:
            return np.asarray(one) if isinstance(one, CountedDraws) else one

        for name in options.keys() & {"out", "where"}:
            given = options[name]
            options[name] = tuple(map(plain, given)) if name == "out" else plain(given)
        numbers = [getattr(one, "number", one) for one in inputs]
        if method != "__call__" or options or ufunc.nout > 1 or any(map(np.ndim, numbers)):
            return getattr(ufunc, method)(*map(plain, inputs), **options)
        with np.errstate(all="ignore"):  # only one of the two is meant
            number = ufunc(*numbers).item()
            shapes = {np.shape(one) for one in inputs} - {()}
            # Two counts can be compared, though their arrays cannot.
            values = ufunc(*map(plain, inputs)) if len(shapes) == 1 else np.asarray(number)
        return self.of(values, number)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def _scalar(self) -> Any:
        """A view that NumPy has made is only an array."""
        return getattr(self, "number", np.asarray(self))

    def __bool__(self) -> bool:
        return bool(self._scalar())

    def __int__(self) -> int:
        return int(self._scalar())

    def __index__(self) -> int:
        return operator.index(self._scalar())

    def __float__(self) -> float:
        return float(self._scalar())

    def __round__(self, digits: int | None = None) -> Any:
        return round(self._scalar(), digits)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self._scalar())

    def __format__(self, spec: str) -> str:
        return format(self._scalar(), spec)

    def __str__(self) -> str:
        return str(self._scalar())

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        if not hasattr(self, "number"):
            return np.asarray(self).__reduce__()
        return self.of, (np.asarray(self), self.number)
