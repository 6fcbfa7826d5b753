"""The stretch of a sample in which every series is observed, for the tests that regress."""

from dataclasses import replace

import numpy as np

from varma.data.dataset import Dataset


def without_ragged_ends(dataset: Dataset) -> Dataset:
    """The rows from the first complete one to the last, if they have no gap.

    Otherwise, or if they are under half of the rows, the data stay as they are.
    """
    is_complete = ~np.isnan(dataset.sample.values).any(axis=1)
    (rows,) = np.nonzero(is_complete)
    if is_complete.all() or is_complete.mean() < 0.5 or (np.diff(rows) > 1).any():
        return dataset
    kept, levels = slice(rows[0], rows[-1] + 1 + dataset.lost), dataset.levels
    given = None if levels.given is None else levels.given[kept]
    levels = replace(levels, values=levels.values[kept], index=levels.index[kept], given=given)
    return replace(dataset, levels=levels, exog=dataset.exog[kept])
