"""The distribution of the rows after a sample."""

from typing import NamedTuple

import numpy as np

from varma._errors import DataError
from varma._types import Array
from varma.analysis.joint import Joint, logged
from varma.data.dataset import Dataset
from varma.data.differencing import rows_lost
from varma.models import passes
from varma.models.system import System


class Process(NamedTuple):
    """y is `offset` (rows, m) plus the observations of `system`. The rows may outrun the sample."""

    system: System
    offset: Array


def marginal(process: Process, y: Array) -> tuple[Array, Array]:
    """Means and covariances of the rows of the offset after y, one row at a time."""
    rows = len(y)
    start = passes.after(process.system, y - process.offset[:rows])
    mean, cov = passes.forecast(start, len(process.offset) - rows)
    return mean + process.offset[rows:], cov


def joint(process: Process, dataset: Dataset, given: Array, levels: bool) -> Joint:
    """The rows after the sample, with the values of `given` (steps, m) fixed where not NaN.

    In levels, a series is summed up from its last known level. Where the data end raggedly, the
    stretch therefore begins inside the sample, and is conditioned on what was observed there.
    """
    y = dataset.sample.values
    first = _last_anchor(dataset) if levels else len(y)
    start = passes.after(process.system, y[:first] - process.offset[:first])
    stretch = Joint.of(start, len(process.offset) - first)
    stretch = stretch._replace(mean=stretch.mean + process.offset[first:])
    if not levels:
        return stretch.given(given)
    padded = np.vstack([np.ones((2, y.shape[1])), dataset.levels.values, given])
    known = padded[first + dataset.lost :]
    before = known[:2]
    known = known[2:]
    logs = logged(dataset.codes)
    if (known[:, logs] <= 0).any():
        raise DataError("A level that is modelled in logs or growth rates must be positive.")
    known[:, logs] = np.log(known[:, logs])
    with np.errstate(divide="ignore"):
        return stretch.integrated(dataset.codes, before).given(known).last(len(given))


def _last_anchor(dataset: Dataset) -> int:
    """The last count of transformed rows after which every level needed to go on is known."""
    missing = np.isnan(dataset.levels.values)
    needed = np.arange(2, 0, -1)[:, None] <= [rows_lost(code) for code in dataset.codes]
    missing = np.vstack([np.ones_like(needed), missing])
    for rows in range(len(dataset.sample.index), -1, -1):
        if not (missing[rows + dataset.lost :][:2] & needed).any():
            return rows
    raise DataError("There is no date at which the levels of all differenced series are known.")
