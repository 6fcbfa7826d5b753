"""Type aliases that every layer uses."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

# All are float64 or complex128; NumPy's stubs lose that through its linear algebra.
Array: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# For a result that is None only where its caller knows so, such as the bands that were not asked
# for. A checker knows the members of `X | MaybeNone`, and demands no test for None before each use.
MaybeNone: TypeAlias = Any


class Shaped(Protocol):
    """An array, Series or DataFrame.

    Without pandas' stubs its classes are Any, and a union with one would let each misspelling pass.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...


# No Sequence, since a string is one.
Numbers: TypeAlias = float | list[Any] | tuple[Any, ...] | Shaped
