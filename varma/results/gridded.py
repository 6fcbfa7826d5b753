"""Labelled results as xarray's objects. xarray is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import xarray as xr


def dataset(axes: Mapping[str, pd.Index], parts: Mapping[str, Any], **attrs: Any) -> "xr.Dataset":
    """Copies of the parts: each an array on all the axes, or a pair of axes' names and an array.

    Empty attributes are left out, since netCDF has no None.
    """
    try:
        import xarray as xr
    except ImportError:
        raise ImportError("to_xarray needs xarray. Run `pip install xarray`.") from None
    variables = {}
    for name, part in parts.items():
        dims, values = part if isinstance(part, tuple) else (tuple(axes), part)
        variables[name] = dims, np.array(values)
    # A tuple is one name. The levels of a MultiIndex would become coordinates, and could clash.
    coords = {name: (name, axis.to_flat_index().rename(name)) for name, axis in axes.items()}
    return xr.Dataset(variables, coords, {name: value for name, value in attrs.items() if value})


def data_array(
    axes: Mapping[str, pd.Index], parts: Mapping[str, Any], **attrs: Any
) -> "xr.DataArray":
    """The first of the parts, with the others as its coordinates."""
    whole = dataset(axes, parts, **attrs)
    first, *others = parts
    return whole.set_coords(others)[first].assign_attrs(whole.attrs)
