"""Types and checks of the arguments that several entry points share."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from varma._types import Numbers


class _LazyFrame(Protocol):
    """A polars LazyFrame, which has no shape."""

    def collect(self) -> object: ...


# A table of numbers: an array, a frame, a Series, nested lists, or a dict of columns. NumPy's
# ArrayLike would admit a string, such as a file's name.
TableLike: TypeAlias = (
    Numbers | Sequence[float] | Sequence[Sequence[float]] | Mapping[Any, Any] | _LazyFrame
)
