"""Bases for objects that never change after they are made."""

from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")
F = TypeVar("F", bound="Facade[Any]")


class Immutable:
    """Refuses assignment, and holds its arrays read-only."""

    def _set(self, **values: Any) -> None:
        for value in values.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable. Make a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Facade(Immutable, Generic[T]):
    """A public class that checks, labels and delegates to a plain object, which users never see."""

    _inner: T


def inner(facade: Facade[T]) -> T:
    """The plain object. This is the package's one way in."""
    return facade._inner  # noqa: SLF001


def wrap(kind: type[F], value: Any, **others: Any) -> F:
    """A public object around a plain one that needs no checks."""
    facade = kind.__new__(kind)
    facade.__setstate__(others | {"_inner": value})
    return facade
