"""Trim a sample to the rows in which every series is observed, for regression-based tests."""

from dataclasses import replace

import numpy as np

from varma.data.dataset import Dataset


def without_ragged_ends(dataset: Dataset) -> Dataset:
    """Drop the incomplete rows at the start and the end of the sample.

    The data are returned unchanged if an incomplete row lies between complete ones, or if fewer
    than half of the rows (a judgement) would remain.
    """
    is_complete = ~np.isnan(dataset.sample.values).any(axis=1)
    (rows,) = np.nonzero(is_complete)
    if is_complete.all() or is_complete.mean() < 0.5 or (np.diff(rows) > 1).any():
        return dataset
    kept, levels = slice(rows[0], rows[-1] + 1 + dataset.lost), dataset.levels
    given = None if levels.given is None else levels.given[kept]
    levels = replace(levels, values=levels.values[kept], index=levels.index[kept], given=given)
    return replace(dataset, levels=levels, exog=dataset.exog[kept])
