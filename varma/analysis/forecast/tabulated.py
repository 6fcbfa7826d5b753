"""Laws that have no closed form, as tables of their quantiles."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from varma._checks import frozen
from varma._types import Array

# The normal scores of a table's quantiles. Beyond 0.06% and 99.94% too few draws fall.
SCORES = np.arange(-65, 66) / 20
_PAIRS = 2048


class Tabulated:
    """Laws (rows, m), with the members of `Predictive` that a result shows.

    The means and standard deviations, and the table (rows, m, scores), are computed on first use.
    """

    def __init__(self, moments: Callable[[], Array], table: Callable[[], Array]) -> None:
        self._sources = moments, table

    @cached_property
    def _moments(self) -> Array:
        return self._sources[0]()

    @property
    def mean(self) -> Array:
        """The expected values."""
        return self._moments[0]

    @property
    def stderr(self) -> Array:
        """The standard deviations."""
        return self._moments[1]

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Scores and quantiles. The tails go on with the slope of their last unit of score."""
        table = self._sources[1]()
        unit, far = int(np.searchsorted(SCORES, SCORES[0] + 1)), 40
        lowest = table[..., :1] - far * (table[..., unit, None] - table[..., :1])
        highest = table[..., -1:] + far * (table[..., -1:] - table[..., -1 - unit, None])
        scores = np.r_[SCORES[0] - far, SCORES, SCORES[-1] + far]
        return scores, np.concatenate([lowest, table, highest], axis=2)

    @property
    def median(self) -> Array:
        """The middle quantile."""
        return self.quantile(0.5)

    def quantile(self, share: float) -> Array:
        """The values that leave this share below."""
        scores, table = self._table
        row, part = divmod(np.interp(ndtri(share), scores, np.arange(len(scores))), 1)
        return table[..., int(row)] + part * (table[..., int(row) + 1] - table[..., int(row)])

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The limits that leave out alpha."""
        return self.quantile(alpha / 2), self.quantile(1 - alpha / 2)

    def cdf(self, levels: Array) -> Array:
        """The chance of no more than each series' level."""
        scores, table = self._table
        found = [
            [np.interp(level, one, scores) for level, one in zip(levels, row, strict=True)]
            for row in table
        ]
        return ndtr(found) + 0 * table[..., len(scores) // 2]


@lru_cache(maxsize=4)
def matched_normal(rows: int) -> Array:
    """Antithetic normal numbers (rows, paths) whose covariance is exactly the identity."""
    half: Array = np.random.default_rng(0).standard_normal((rows, max(_PAIRS, 4 * rows)))
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return frozen(np.hstack([half, -half]))


def controlled(values: Array, normal: Array) -> Array:
    """The table for draws (rows, paths) that are a function of `matched_normal`.

    Their linear part is a control variate: its law is known, so each order statistic gets the
    score of the control's (Hesterberg and Nelson, 1998). That is exact for a monotone function of
    a linear one, such as the growth rate of a series that is modelled in logs.
    """
    slopes = np.nan_to_num(values) @ normal.T
    slopes[~slopes.any(axis=1), 0] = 1  # a value that is known
    controls = np.sort(slopes / np.linalg.norm(slopes, axis=1, keepdims=True) @ normal)
    pairs = zip(controls, np.sort(values), strict=True)
    return np.array([np.interp(SCORES, scores, one) for scores, one in pairs])


def empirical(values: Array) -> Array:
    """The table for any draws (rows, paths)."""
    rows, parts = np.divmod(ndtr(SCORES) * (values.shape[1] - 1), 1)
    ordered, rows = np.sort(values), rows.astype(int)
    return ordered[:, rows] + parts * (ordered[:, rows + 1] - ordered[:, rows])
