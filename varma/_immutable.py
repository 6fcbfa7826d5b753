"""Base classes for objects that cannot be changed after they are made."""

from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")
F = TypeVar("F", bound="Facade[Any]")


class Immutable:
    """An object that refuses assignment to its attributes, and whose arrays are read-only."""

    def _set(self, **values: Any) -> None:
        """Set attributes during construction, and make those that are arrays read-only."""
        for value in values.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled or copied object, and make its arrays read-only again."""
        self._set(**state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable. Make a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Facade(Immutable, Generic[T]):
    """A public class that wraps an internal object, which users never see.

    The public class checks arguments and labels results; the internal object computes.
    """

    _inner: T


def inner(facade: Facade[T]) -> T:
    """Return the internal object of a public one. Other classes reach it only through here."""
    return facade._inner  # noqa: SLF001


def wrap(kind: type[F], value: Any, **others: Any) -> F:
    """Wrap `value` in a `kind`, without __init__ or its checks. `others` are more attributes."""
    facade = kind.__new__(kind)
    facade.__setstate__(others | {"_inner": value})
    return facade
