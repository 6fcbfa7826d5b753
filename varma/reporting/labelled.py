"""Labelled arrays of three axes, and the conversion of results to xarray (imported on use)."""

import copy as copying
import html
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias, overload

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from varma._checks import choice, listing, position, positions
from varma._errors import ArgumentError, ArgumentTypeError, DateWarning, warn
from varma._immutable import Immutable
from varma._optional import optional
from varma._types import Array
from varma.data import dates
from varma.reporting.tables import without_maths

if TYPE_CHECKING:
    import xarray as xr


# One name of a series, shock or state, or several. A whole number that is no name is a position.
Labels: TypeAlias = Hashable | Iterable[Hashable]
NewLabels: TypeAlias = Mapping[Any, Hashable] | Labels  # old name to new, or all the new names


class LabelledArray(Immutable, NDArrayOperatorsMixin):
    """Numbers on three labelled axes.

    Indexing, arithmetic and NumPy's functions act on the array `values`, and give plain arrays.
    The limits of a band are of this type, and responses, paths and decompositions extend it.
    """

    values: Array
    _axes: dict[str, pd.Index]
    _quantity: str  # what the values are, such as "response"
    _note = ""  # printed below the table or chart

    def __init__(self, values: Array, axes: Mapping[str, Any], quantity: str) -> None:
        labels = {name: as_index(axis) for name, axis in axes.items()}
        self._set(values=values, _axes=labels, _quantity=quantity)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return self.values.shape

    @property
    def ndim(self) -> int:
        """The number of axes, which is always three."""
        return self.values.ndim

    @property
    def labels(self) -> dict[str, pd.Index]:
        """Each axis' labels, by the axis' name."""
        return {name: axis.copy() for name, axis in self._axes.items()}

    # The result's type depends on the number of keywords, which a type checker cannot count.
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
        """Select one label on each of the named axes.

        Parameters
        ----------
        labels
            The label to select, by the name of its axis, as in ``sel(shock="rate")``.

        Returns
        -------
        DataFrame, Series or float
            A DataFrame if two axes remain, a Series if one does, and otherwise a number.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.irf(2).sel(shock="unemp", variable="unemp").round(2).tolist()
        [0.24, 0.39, 0.47]
        """
        values: Any = self.values
        axes = dict(self._axes)
        for name, label in labels.items():
            axis = list(axes).index(choice("An axis", name, axes))
            index = axes.pop(name)
            is_dated = name == "date" or isinstance(index, dates.DATED)
            if is_dated and len(rows := dates.rows_of(index, label)):
                at = int(rows[0])
                if len(rows) > 1:
                    warn(
                        f"{label!r} names {len(rows)} dates, and only the first is selected. Name "
                        f"one, such as {dates.label(index[at])!r}.",
                        DateWarning,
                    )
            else:
                at = position(name, label, index)
            values = values.take(at, axis=axis)
        rest = [index.rename(name) for name, index in axes.items()]
        if len(rest) == 2:
            return pd.DataFrame(values, *rest)
        return pd.Series(values, rest[0], name=self._quantity) if rest else values[()]

    def to_frame(self) -> pd.DataFrame:
        """Return the values as a long table.

        Returns
        -------
        DataFrame
            One row for each number, with its labels. The widest band of `Responses` is in ``lower``
            and ``upper``, and an inner one in columns such as ``lower_68``.
        """
        coordinates = zip(self._axes.items(), np.indices(self.shape).reshape(3, -1), strict=True)
        labels = {name: axis[at] for (name, axis), at in coordinates}
        return pd.DataFrame(labels | {name: part.ravel() for name, part in self._columns().items()})

    def to_xarray(self) -> "xr.DataArray":
        """Convert to an xarray DataArray. This needs ``pip install xarray``.

        Returns
        -------
        DataArray
            Any ``lower``, ``upper``, ``stderr``, ``median`` and inner limits such as ``lower_68``
            are coordinates of the same shape. Selection applies to them, but arithmetic does not,
            unless you first make them variables with ``reset_coords()``. ``attrs`` has any
            ``caption`` and ``units``, and the widest band's ``coverage``.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> responses = fit.irf(2, bands="delta").to_xarray()
        >>> responses.sel(shock="unemp", variable="unemp")["upper"].dims
        ('step',)
        """
        return xarray_data_array(self._axes, self._parts(), **self._attrs())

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
                f"{listing(self._axes)}."
            )
        return self.values[key]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return with_note(repr(self._wide_table()), self._note)

    def _repr_html_(self) -> str:
        return html_with_note(self._wide_table(), self._note)

    def _with(self, **changes: Any) -> Self:
        """Return a copy with some attributes replaced."""
        other = copying.copy(self)
        other.__setstate__(changes)
        return other

    def _columns(self) -> dict[str, Array]:
        """Return the arrays for `to_frame`: the values, and then any others of their shape."""
        return {self._quantity: self.values}

    def _parts(self) -> dict[str, Array]:
        """Return the arrays for `to_xarray`, which may be more than the `_columns`."""
        return self._columns()

    def _attrs(self) -> dict[str, Any]:
        """Return the attributes for `to_xarray`."""
        return {"caption": self._note}

    def _wide_table(self) -> pd.DataFrame:
        """Return the table to print, with the first axis as rows and the others as columns."""
        rows, *others = (axis.rename(name) for name, axis in self._axes.items())
        columns = pd.MultiIndex.from_product(others)
        return pd.DataFrame(self.values.reshape(len(self), -1), rows, columns)


def with_note(table: str, note: str) -> str:
    """Put any note below a printed table."""
    return f"{table}\n{textwrap.fill(note, 100)}" if note else table


def html_with_note(table: pd.DataFrame, note: str) -> str:
    """Render a table as HTML for a notebook, with any note below it."""
    paragraph = f"<p>{html.escape(note, quote=False)}</p>" if note else ""
    return without_maths(table.to_html(max_rows=40) + paragraph)


def renamed_labels(kind: str, old: Sequence[Hashable], new: Any) -> list[Hashable]:
    """Rename the labels of a `kind` such as "shock", by a dict, a full list or None (no change)."""
    labels = list(old)
    is_by_name = isinstance(new, pd.Series) and not dates.is_positional(new.index)
    if isinstance(new, Mapping) or is_by_name:
        for key, name in new.items():
            labels[position(kind, key, old)] = name
    elif new is not None:
        labels = list(new) if np.iterable(new) and not isinstance(new, str) else [new]
    if not all(isinstance(name, Hashable) for name in labels):
        raise ArgumentTypeError(f"A {kind}'s name must be text or a number: {listing(labels)}.")
    if not len(old) == len(labels) == len(set(labels)):
        raise ArgumentError(
            f"Each {kind} of {listing(old)} needs a name of its own, but the names are "
            f"{listing(labels)}. To rename only some, pass a dict."
        )
    return labels


def flip_signs(shocks: Any, names: Sequence[Hashable]) -> Array:
    """Return a sign for each of `names`: -1 if it is among `shocks` (None means all), else 1."""
    return np.where(np.isin(range(len(names)), positions("shock", shocks, names)), -1.0, 1.0)


def as_index(labels: Any) -> pd.Index:
    """Return the labels as a pandas Index, in which a tuple stays a single label."""
    if isinstance(labels, pd.Index):
        return labels
    return pd.Index(labels if isinstance(labels, range) else list(labels), tupleize_cols=False)


def xarray_dataset(
    axes: Mapping[str, pd.Index], parts: Mapping[str, Any], **attrs: Any
) -> "xr.Dataset":
    """Copy named arrays into an xarray Dataset.

    Each of `parts` is an array on all the axes, or a pair (names of its axes, array). Empty
    attributes are left out, since netCDF cannot store None.
    """
    xr = optional("xarray", "to_xarray")
    variables = {}
    for name, part in parts.items():
        dims, values = part if isinstance(part, tuple) else (tuple(axes), part)
        variables[name] = dims, np.array(values)
    # Flatten any MultiIndex: xarray would turn its levels into coordinates, whose names may clash.
    coords = {name: (name, axis.to_flat_index().rename(name)) for name, axis in axes.items()}
    return xr.Dataset(variables, coords, {name: value for name, value in attrs.items() if value})


def xarray_data_array(
    axes: Mapping[str, pd.Index], parts: Mapping[str, Any], **attrs: Any
) -> "xr.DataArray":
    """Copy the first of `parts` into an xarray DataArray, with the others as its coordinates."""
    combined = xarray_dataset(axes, parts, **attrs)
    first, *others = parts
    return combined.set_coords(others)[first].assign_attrs(combined.attrs)
