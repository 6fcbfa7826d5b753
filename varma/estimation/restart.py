"""An estimate as the start of another on other data."""

from dataclasses import replace

import numpy as np

from varma._types import Array
from varma.data.dataset import Dataset
from varma.estimation.estimate import Estimate


def restarted(start: Estimate, old: Dataset, new: Dataset) -> Estimate:
    """In the new data's units, and without the regression if that no longer means the same."""
    spec = start.spec
    if not np.array_equal(replace(new, clock=None).x, new.x):  # trend and seasons begin anew
        start = replace(start, coefs=spec.regression.pattern)
    if ((units := _change_of_units(old, new)) != 1).any():
        theta = start.theta.copy()
        theta[: spec.form.size] *= spec.form.in_units(1 / units)[1]
        start = replace(start, theta=theta, coefs=spec.regression.pattern)
    return start


def _change_of_units(old: Dataset, new: Dataset) -> Array:
    """How much more each series moves, in whole powers of 4: ordinary new data give 1."""
    moves = np.array(
        [
            [abs(np.diff(w[w == w])).sum() / len(w) for w in one.sample.values.T]
            for one in (old, new)
        ]
    )
    return 4.0 ** np.round(np.log2(moves[1] / moves[0]) / 2) if moves.all() else np.ones(1)
