"""A labelled array of three axes."""

import copy as copying
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._types import Array
from varma.data import dates
from varma.models.immutable import Immutable
from varma.results import gridded
from varma.results.summary.render import without_maths

if TYPE_CHECKING:
    import xarray as xr


class LabelledArray(Immutable, NDArrayOperatorsMixin):
    """Numbers on three labelled axes.

    Indexing, arithmetic and NumPy's functions act on the array `values`, and give plain arrays.
    The limits of a band are of this type, and responses, paths and decompositions extend it.
    """

    values: Array
    _axes: dict[str, pd.Index]
    _quantity: str
    _note = ""  # what a reader of its table or chart must know

    def __init__(self, values: Array, axes: Mapping[str, Any], quantity: str) -> None:
        labels = {name: as_index(axis) for name, axis in axes.items()}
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
        return {name: axis.copy() for name, axis in self._axes.items()}

    # Types cannot count keywords, so each axis and each full set of them is named.
    @overload
    def sel(self, *, step: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, horizon: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, variable: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, shock: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, date: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, component: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, path: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, series: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, lag: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, lagged: Hashable) -> pd.DataFrame: ...
    @overload
    def sel(self, *, step: Hashable, variable: Hashable, shock: Hashable) -> np.float64: ...
    @overload
    def sel(self, *, horizon: Hashable, variable: Hashable, shock: Hashable) -> np.float64: ...
    @overload
    def sel(self, *, date: Hashable, variable: Hashable, component: Hashable) -> np.float64: ...
    @overload
    def sel(self, *, path: Hashable, date: Hashable, series: Hashable) -> np.float64: ...
    @overload
    def sel(self, *, lag: Hashable, series: Hashable, lagged: Hashable) -> np.float64: ...
    @overload
    def sel(self, **labels: Hashable) -> pd.Series: ...
    def sel(self, **labels: Any) -> Any:
        """Fix axes by name.

        Parameters
        ----------
        labels
            A label for each axis to fix, as in ``sel(shock="rate")``.

        Returns
        -------
        DataFrame, Series or float
            As two axes, one or none remain.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.irf(2).sel(shock="unemp", variable="unemp").round(2).tolist()
        [0.24, 0.39, 0.47]
        """
        values: Any = self.values
        axes = dict(self._axes)
        for name, label in labels.items():
            axis = list(axes).index(check.choice("An axis", name, axes))
            kept = axes.pop(name)
            is_dated = name == "date" or isinstance(kept, pd.PeriodIndex | pd.DatetimeIndex)
            if is_dated and len(rows := dates.rows_of(kept, label)):
                place = int(rows[0])
            else:
                place = check.position(name, label, kept)
            values = values.take(place, axis=axis)
        left = [axis.rename(name) for name, axis in axes.items()]
        if len(left) == 2:
            return pd.DataFrame(values, *left)
        return pd.Series(values, left[0], name=self._quantity) if len(left) == 1 else values[()]

    def to_frame(self) -> pd.DataFrame:
        """The numbers as a long table.

        Returns
        -------
        DataFrame
            One row for each number, with its labels. The widest band of `Responses` is in ``lower``
            and ``upper``, and an inner one in columns such as ``lower_68``.
        """
        places = np.indices(self.shape).reshape(3, -1)
        labels = {
            name: axis[at] for (name, axis), at in zip(self._axes.items(), places, strict=True)
        }
        return pd.DataFrame(labels | {name: part.ravel() for name, part in self._columns().items()})

    def to_xarray(self) -> "xr.DataArray":
        """The numbers with their labels, for xarray. It needs ``pip install xarray``.

        Returns
        -------
        DataArray
            Any ``lower``, ``upper``, ``stderr``, ``median`` and inner limits such as ``lower_68``
            are coordinates of the same shape. They follow a selection, but not arithmetic: for
            that, first make a Dataset of them all by ``reset_coords()``. ``attrs`` has any
            ``caption`` and ``units``, and the widest band's ``coverage``.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> responses = fit.irf(2, bands="delta").to_xarray()
        >>> responses.sel(shock="unemp", variable="unemp")["upper"].dims
        ('step',)
        """
        return gridded.data_array(self._axes, self._parts(), **self._attrs())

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
        return noted(repr(self._wide()), self._note)

    def _repr_html_(self) -> str:
        return noted_html(self._wide(), self._note)

    def _with(self, **changes: Any) -> Self:
        other = copying.copy(self)
        other.__setstate__(changes)
        return other

    def _columns(self) -> dict[str, Array]:
        return {self._quantity: self.values}

    def _parts(self) -> dict[str, Array]:
        """The values, and then all that has their shape."""
        return self._columns()

    def _attrs(self) -> dict[str, Any]:
        return {"caption": self._note}

    def _wide(self) -> pd.DataFrame:
        first, *others = (axis.rename(name) for name, axis in self._axes.items())
        return pd.DataFrame(
            self.values.reshape(len(self), -1), first, pd.MultiIndex.from_product(others)
        )


def noted(table: str, note: str) -> str:
    """A printed table, with any note below it."""
    return f"{table}\n{textwrap.fill(note, 100)}" if note else table


def noted_html(table: pd.DataFrame, note: str) -> str:
    """The same for a notebook."""
    return without_maths(table.to_html(max_rows=40)) + (f"<p>{note}</p>" if note else "")


def renamed(kind: str, old: Sequence[Hashable], new: Any) -> list[Hashable]:
    """Labels after a dict from old names to new ones, or a name for each; None keeps them."""
    labels = list(old)
    if isinstance(new, Mapping):
        for key, name in new.items():
            labels[check.position(kind, key, old)] = name
    elif new is not None:
        labels = list(new) if np.iterable(new) and not isinstance(new, str) else [new]
    if not all(isinstance(name, Hashable) for name in labels):
        raise ArgumentTypeError(
            f"A {kind}'s name must be text or a number: {check.listing(labels)}."
        )
    if not len(old) == len(labels) == len(set(labels)):
        raise ArgumentError(
            f"Each {kind} of {check.listing(old)} needs a name of its own, but the names are "
            f"{check.listing(labels)}. A dict renames only some."
        )
    return labels


def signs(shocks: Any, names: Sequence[Hashable]) -> Array:
    """-1 for the named shocks, or for all if None, and 1 for the others."""
    return np.where(np.isin(range(len(names)), check.positions("shock", shocks, names)), -1.0, 1.0)


def as_index(labels: Any) -> pd.Index:
    if isinstance(labels, pd.Index):
        return labels
    return pd.Index(labels if isinstance(labels, range) else list(labels), tupleize_cols=False)
