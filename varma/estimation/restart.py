"""Turn an estimate into starting values for a fit to other data."""

from dataclasses import replace

import numpy as np

from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.estimate import Estimate


def restarted(start: Estimate, old: Dataset, new: Dataset) -> Estimate:
    """Rescale an estimate to the new data's units, and drop its coefs if they no longer apply."""
    spec = start.spec
    if not np.array_equal(replace(new, clock=None).x, new.x):  # trend and seasons begin anew
        start = replace(start, coefs=spec.regression.pattern)
    if ((units := _change_of_units(old, new)) != 1).any():
        theta = start.theta.copy()
        theta[: spec.form.size] *= spec.form.in_units(1 / units)[1]
        start = replace(start, theta=theta, coefs=spec.regression.pattern)
    return start


def _change_of_units(old: Dataset, new: Dataset) -> Array:
    """Return each series' ratio of mean absolute changes, as a power of 4 to ignore noise."""
    before, after = (
        np.array([abs(np.diff(w[~np.isnan(w)])).sum() / len(w) for w in dataset.sample.values.T])
        for dataset in (old, new)
    )
    if not (before.all() and after.all()):
        return np.ones(1)
    return 4.0 ** np.round(np.log2(after / before) / 2)
