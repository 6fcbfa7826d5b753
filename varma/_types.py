"""Type aliases that every layer uses."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Arrays are always float64 or complex128, but NumPy's stubs lose that type in linear algebra.
Array: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# `X | MaybeNone` types a result that is None only when the caller expects it, such as bands that
# were not asked for. A type checker then knows X's members, and demands no test for None.
MaybeNone: TypeAlias = Any


class Shaped(Protocol):
    """The type of an array, Series or DataFrame.

    Without stubs, pandas' classes are Any, and a union with Any would accept misspelt options.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...


# Sequence is avoided, since it would admit a string.
Numbers: TypeAlias = float | list[Any] | tuple[Any, ...] | Shaped
# A whole number for each series: in their order, or by name in a dict or Series.
BySeries: TypeAlias = Sequence[int] | Mapping[Any, int] | Shaped


class _LazyFrame(Protocol):
    """A polars LazyFrame, which has no shape."""

    def collect(self) -> object: ...


# A table of numbers: an array, a frame, a Series, nested lists, or a dict of columns. NumPy's
# ArrayLike would admit a string, such as a file's name.
TableLike: TypeAlias = (
    Numbers | Sequence[float] | Sequence[Sequence[float]] | Mapping[Any, Any] | _LazyFrame
)
