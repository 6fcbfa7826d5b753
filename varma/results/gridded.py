"""Convert labelled results to xarray objects. xarray is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import xarray as xr


def xarray_dataset(
    axes: Mapping[str, pd.Index], parts: Mapping[str, Any], **attrs: Any
) -> "xr.Dataset":
    """Copy named arrays into an xarray Dataset.

    Each of `parts` is an array on all the axes, or a pair (names of its axes, array). Empty
    attributes are left out, since netCDF cannot store None.
    """
    try:
        import xarray as xr
    except ImportError:
        raise ImportError("to_xarray needs xarray. Run `pip install xarray`.") from None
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
