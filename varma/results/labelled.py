"""A labelled array of three axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from varma import _checks as check
from varma._errors import ArgumentTypeError
from varma._types import Array
from varma.data import dates
from varma.models.immutable import Immutable
from varma.results.summary.render import without_maths


class LabelledArray(Immutable, NDArrayOperatorsMixin):
    """Numbers on three labelled axes.

    Indexing, arithmetic and NumPy's functions act on the array `values`, and give plain arrays.
    """

    values: Array
    _axes: dict[str, pd.Index]
    _quantity: str

    def __init__(self, values: Array, axes: Mapping[str, Any], quantity: str) -> None:
        labels = {name: _as_index(axis) for name, axis in axes.items()}
        self._set(values=values, _axes=labels, _quantity=quantity)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return self.values.shape

    @property
    def ndim(self) -> int:
        """Three."""
        return self.values.ndim

    @property
    def labels(self) -> dict[str, pd.Index]:
        """Each axis' labels, by the axis' name."""
        return dict(self._axes)

    def sel(self, **labels: Any) -> Any:
        """Fix one or two axes by name, as in ``sel(shock="rate")``: a DataFrame or a Series."""
        values: Any = self.values
        axes = dict(self._axes)
        for name, label in labels.items():
            axis = list(axes).index(check.choice("An axis", name, axes))
            kept = axes.pop(name)
            if isinstance(kept, pd.PeriodIndex | pd.DatetimeIndex):
                label = next(iter(dates.rows_of(kept, label)), label)
            values = values.take(check.position(name, label, kept), axis=axis)
        left = [axis.rename(name) for name, axis in axes.items()]
        if len(left) == 2:
            return pd.DataFrame(values, *left)
        return pd.Series(values, left[0], name=self._quantity) if len(left) == 1 else values[()]

    def to_frame(self) -> pd.DataFrame:
        """One row for each number, with its labels."""
        places = np.indices(self.shape).reshape(3, -1)
        labels = {
            name: axis[at] for (name, axis), at in zip(self._axes.items(), places, strict=True)
        }
        return pd.DataFrame(labels | {name: part.ravel() for name, part in self._columns().items()})

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype=dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, LabelledArray) for out in options.get("out", ())):
            raise ArgumentTypeError("A result is immutable. Write x = x * 2 rather than x *= 2.")
        arrays = (part.values if isinstance(part, LabelledArray) else part for part in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, key: Any) -> Any:
        if any(isinstance(part, str) for part in (key if isinstance(key, tuple) else (key,))):
            raise ArgumentTypeError(
                f"Brackets take positions. Choose by name with .sel(), on the axes "
                f"{check.listing(self._axes)}."
            )
        return self.values[key]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return repr(self._wide())

    def _repr_html_(self) -> str:
        return without_maths(self._wide().to_html(max_rows=40))

    def _columns(self) -> dict[str, Array]:
        return {self._quantity: self.values}

    def _wide(self) -> pd.DataFrame:
        first, *others = (axis.rename(name) for name, axis in self._axes.items())
        return pd.DataFrame(
            self.values.reshape(len(self), -1), first, pd.MultiIndex.from_product(others)
        )


def _as_index(labels: Any) -> pd.Index:
    if isinstance(labels, pd.Index):
        return labels
    return pd.Index(labels if isinstance(labels, range) else list(labels), tupleize_cols=False)
