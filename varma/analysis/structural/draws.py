"""Draws of a model, each with its weight, and on request with the sample that produced it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varma._types import Array, Indices, Mask
from varma.model.reduced_form import Reduced
from varma.records.shock_size import ShockSize


class DrawnSample(NamedTuple):
    """The residuals of each draw's own sample of T rows, and the dates that they came from."""

    residuals: Array  # (draws, T, m); NaN where there is none
    rows: Indices  # (draws, T): the row of the data from which each shock was taken, or -1
    multipliers: Array  # (draws, T): the factor by which a wild bootstrap multiplied that shock
    weights: Array  # (draws, T): how much each row counts in a sample moment

    @classmethod
    def of_data(cls, residuals: Array, weights: Array | None = None) -> "DrawnSample":
        """Describe residuals of the data themselves, which stand at their own dates."""
        ones = np.ones(residuals.shape[:-1])
        rows = np.broadcast_to(np.arange(residuals.shape[-2]), ones.shape)
        return cls(residuals, rows, ones, ones if weights is None else weights)

    def matched(self, series: Array) -> Array:
        """Centre an external series (T,), and resample it together with the shocks: (draws, T)."""
        is_dated = self.rows >= 0
        is_used = np.bincount(self.rows[is_dated], minlength=len(series)) > 0
        centred = series - np.nanmean(series[is_used])
        return np.where(is_dated, centred[self.rows] * self.multipliers, np.nan)


class Draws(NamedTuple):
    """A batch of draws. The estimate itself counts as a batch of one.

    The first axis of every array runs over the draws, unless `part` has picked a single one.
    """

    model: Reduced
    params: Array
    weights: Array
    sample: DrawnSample | None = None  # only for an identification scheme that uses residuals
    impact: Array | None = None  # (series, shocks) for shocks of unit variance, once identified

    @classmethod
    def of(cls, size: ShockSize, params: Array) -> "Draws":
        """Make equally likely draws from the rows of params, with the sigma that `size` gives."""
        model = size.applied.spec.form.reduced(params)._replace(sigma=size(params))
        return cls(model, params, np.ones(len(params)))

    @classmethod
    def joined(cls, batches: Sequence["Draws"]) -> "Draws":
        """Concatenate batches."""
        return _concatenated(batches)

    def part(self, which: int | slice | Indices | Mask | None) -> "Draws":
        """Select one draw or several. None turns a single draw into a batch of one."""
        return _selected(self, which)


def _concatenated(parts: Sequence[Any]) -> Any:
    """Concatenate arrays, or the matching arrays of nested named tuples."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(_concatenated, zip(*parts, strict=True)))
    return None if parts[0] is None else np.concatenate(parts)


def _selected(value: Any, which: Any) -> Any:
    """Index an array, or every array of a nested named tuple."""
    if isinstance(value, tuple):
        return type(value)(*(_selected(field, which) for field in value))
    return None if value is None else value[which]
