"""Quantiles of weighted draws."""

from typing import NamedTuple

import numpy as np

from varma._types import Array


class Ordered(NamedTuple):
    """Draws sorted along their last axis, and the share of the law that lies below each."""

    values: Array
    places: Array  # one row for all, if the weights are equal

    @classmethod
    def of(cls, draws: Array, weights: Array) -> "Ordered":
        """With equal weights, draw i of n stands at i / (n + 1), which is its expected place."""
        if np.ptp(weights):
            order = draws.argsort()
            values, shares = np.take_along_axis(draws, order, -1), (weights / weights.mean())[order]
        else:
            values, shares = np.sort(draws), np.ones(len(weights))
        return cls(values, (shares.cumsum(axis=-1) + (1 - shares) / 2) / (len(weights) + 1))

    def quantile(self, share: Array | float) -> Array:
        """Linear between the draws, and no further out than the first and the last."""
        *shape, count = self.values.shape
        above = np.broadcast_to((self.places <= np.expand_dims(share, -1)).sum(axis=-1), shape)
        pair = np.stack([above - 1, above], axis=-1).clip(0, count - 1)
        (low, high), (left, right) = (
            np.moveaxis(np.take_along_axis(one, pair, axis=-1), -1, 0)
            for one in np.broadcast_arrays(*self)
        )
        return low + (high - low) * (share - left) / np.where(right > left, right - left, np.inf)


def median(draws: Array, weights: Array) -> Array:
    """Over the first axis."""
    return Ordered.of(np.ascontiguousarray(np.moveaxis(draws, 0, -1)), weights).quantile(0.5)


def effective_size(weights: Array) -> float:
    """Kish: the number of equally likely, independent draws that would give a mean as well."""
    return float(weights.sum() ** 2 / (weights @ weights))
