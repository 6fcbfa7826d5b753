"""Quantiles of weighted draws."""

from typing import NamedTuple

import numpy as np

from varma._types import Array


class Ordered(NamedTuple):
    """Draws sorted along their last axis, with the cumulative probability (`places`) of each."""

    values: Array
    places: Array  # one row for all, if the weights are equal

    @classmethod
    def of(cls, draws: Array, weights: Array) -> "Ordered":
        """Sort draws (..., n) that have the weights (n,).

        With equal weights, draw i has the cumulative probability i / (n + 1), its expected value.
        """
        if np.ptp(weights):
            order = draws.argsort()
            values, shares = np.take_along_axis(draws, order, -1), (weights / weights.mean())[order]
        else:
            values, shares = np.sort(draws), np.ones(len(weights))
        return cls(values, (shares.cumsum(axis=-1) + (1 - shares) / 2) / (len(weights) + 1))

    def quantile(self, share: Array | float) -> Array:
        """Return the quantiles at the probability `share`, which may differ for each row of draws.

        They are linear between the draws, and never beyond the smallest and the largest.
        """
        *shape, count = self.values.shape
        above = np.broadcast_to((self.places <= np.expand_dims(share, -1)).sum(axis=-1), shape)
        pair = np.stack([above - 1, above], axis=-1).clip(0, count - 1)
        (low, high), (left, right) = (
            np.moveaxis(np.take_along_axis(array, pair, axis=-1), -1, 0)
            for array in np.broadcast_arrays(*self)
        )
        return low + (high - low) * (share - left) / np.where(right > left, right - left, np.inf)


def median(draws: Array, weights: Array) -> Array:
    """Return the weighted median of draws (n, ...) over their first axis."""
    return Ordered.of(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), weights).quantile(0.5)


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size: how many unweighted draws give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))
