"""Type aliases that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# All are float64 or complex128; NumPy's stubs lose that through its linear algebra.
Array: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
