"""Split a sample into the part that the model propagates and one-off shifts (outliers)."""

from typing import NamedTuple

import numpy as np

from varma._kernels import shifts as kernel
from varma._types import Array
from varma.models.reduced import Reduced


class Cleaned(NamedTuple):
    """A sample without its outliers. Each field is (T, m)."""

    series: Array  # the data less the shifts, with predictions in place of missing values
    shocks: Array  # the prediction errors, clipped at their bounds
    shifts: Array  # what the clipping removed


def cleaned(model: Reduced, w: Array, pushes: Array, scales: Array, bounds: Array) -> Cleaned:
    """Run the model's recursion over w (T, m), clipping each prediction error at its bound.

    `pushes` (T, m) is the regressors' contribution to each equation. `scales` (4, m) has the
    parameters (v, a, b, nu) of the volatility recursion in `_kernels/scales.pyx`, and `bounds` (m)
    is in conditional standard deviations. The recursion conditions on the first p rows, where a
    missing value is replaced by the first observed value of its series.
    """
    z, presample, columns = w.copy("C"), w[: len(model.ar)], np.arange(w.shape[1])
    if np.isnan(presample).any():
        first_observed = np.nan_to_num(w[(~np.isnan(w)).argmax(axis=0), columns])
        z[: len(presample)] = np.where(np.isnan(presample), first_observed, presample)
    u, d = np.zeros(w.shape), np.zeros(w.shape)
    ar, ma, pushes, scales = map(np.ascontiguousarray, (model.ar, model.ma, pushes, scales))
    # A t variable's standard deviation is its scale over sqrt(1 - 2 / nu).
    bounds_in_scales, work = bounds / np.sqrt(1 - 2 / scales[3]), np.empty(len(columns))
    status = kernel.clean(ar, ma, pushes, scales, bounds_in_scales, z, u, d, work)
    assert not status
    return Cleaned(z, u, d)
