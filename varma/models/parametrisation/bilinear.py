"""Parametrisations whose matrices are sums of products of two factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varma._types import Array, Indices
from varma.models.parametrisation.affine import Parametrisation
from varma.models.reduced import Blocks


class Term(NamedTuple):
    """Matrix `target` of the model's (a0, ar, ma, chol) gains sign stack[left] stack[right]."""

    target: int
    sign: float
    left: int
    right: int | None = None  # None stands for I
    transposed: bool = False  # whether the right factor is


@dataclass(frozen=True, eq=False)
class Bilinear(Parametrisation):
    """The stack holds the factors. p and q are the orders once those are multiplied out."""

    def terms(self) -> list[Term]:
        """All but those of a0 and chol."""
        raise NotImplementedError

    @cached_property
    def _terms(self) -> list[Term]:
        return [Term(0, 1, 0), *self.terms(), Term(self.p + self.q + 1, 1, len(self.offset) - 1)]

    def multiplied(self, stack: Array) -> Blocks:
        factors = np.moveaxis(stack, -3, 0)
        out = np.zeros((self.p + self.q + 2, *factors.shape[1:]))
        for target, sign, left, right, transposed in self._terms:
            if right is None:
                out[target] += sign * factors[left]
            else:
                other = factors[right].swapaxes(-1, -2) if transposed else factors[right]
                out[target] += sign * factors[left] @ other
        ar, ma = (np.moveaxis(lags, 0, -3) for lags in np.split(out[1:-1], [self.p]))
        return Blocks(out[0], ar, ma, out[-1])

    def products(self, one: int) -> tuple[Indices, Array]:
        """`multiplied` entry by entry, as `Objective` takes it. The value at `one` is 1."""
        m, used = self.m, (self.free | (self.offset != 0)).ravel()
        i, j, k = np.indices((m, m, m)).reshape(3, -1)
        rows, weights = [], []
        for target, sign, left, right, transposed in self._terms:
            first = (left * m + i) * m + k
            if right is None:
                second, kept = np.full(len(i), one), used[first] & (k == j)
            else:
                second = (right * m + j) * m + k if transposed else (right * m + k) * m + j
                kept = used[first] & used[second]
            rows.append(np.column_stack([(target * m + i) * m + j, first, second])[kept])
            weights.append(np.full(kept.sum(), float(sign)))
        return np.vstack(rows).astype(np.intp), np.concatenate(weights)
