"""Split a sample into what the model propagates and one-off shifts."""

from typing import NamedTuple

import numpy as np

from varma._kernels import shifts as kernel
from varma._types import Array
from varma.models.reduced import Reduced


class Cleaned(NamedTuple):
    """The z, u and d of the kernel `shifts`, each (rows, m)."""

    series: Array
    shocks: Array
    shifts: Array


def cleaned(model: Reduced, w: Array, pushes: Array, scales: Array, bounds: Array) -> Cleaned:
    """For scales (v, a, b, nu), and bounds in each date's standard deviations.

    The first p rows are given. A gap in those takes the series' next value.
    """
    z, first, columns = w.copy("C"), w[: len(model.ar)], np.arange(w.shape[1])
    if np.isnan(first).any():
        following = np.nan_to_num(w[(~np.isnan(w)).argmax(axis=0), columns])
        z[: len(first)] = np.where(np.isnan(first), following, first)
    u, d = np.zeros(w.shape), np.zeros(w.shape)
    ar, ma, pushes, scales = map(np.ascontiguousarray, (model.ar, model.ma, pushes, scales))
    in_scales, h = bounds / np.sqrt(1 - 2 / scales[3]), np.empty(len(columns))
    status = kernel.clean(ar, ma, pushes, scales, in_scales, z, u, d, h)
    assert not status
    return Cleaned(z, u, d)
