"""Parametrisations whose coefficients are sums of products of two matrices.

The error-correction form (alpha beta') and the multiplicative seasonal model are of this kind.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from varma._types import Array, Indices
from varma.models.parametrisation.affine import Parametrisation
from varma.models.reduced import Blocks


class Term(NamedTuple):
    """The term sign * stack[left] @ stack[right] of matrix `target` in (a0, ar, ma, chol)."""

    target: int
    sign: float
    left: int
    right: int | None = None  # None stands for I
    transposed: bool = False  # whether the right factor is transposed


@dataclass(frozen=True, eq=False)
class Bilinear(Parametrisation):
    """A parametrisation whose stack of matrices holds factors of the model's coefficients.

    The stack is affine in theta. p and q are the orders after multiplying out.
    """

    def terms(self) -> list[Term]:
        """Return the terms that add up to the AR and MA coefficients."""
        raise NotImplementedError

    @cached_property
    def _all_terms(self) -> list[Term]:
        """All terms, including the two that copy a0 and chol."""
        return [Term(0, 1, 0), *self.terms(), Term(self.p + self.q + 1, 1, len(self.offset) - 1)]

    def multiplied(self, stack: Array) -> Blocks:
        """Return the model's matrices by multiplying out the factors in a stack, or in several."""
        factors = np.moveaxis(stack, -3, 0)
        out = np.zeros((self.p + self.q + 2, *factors.shape[1:]))
        for target, sign, left, right, transposed in self._all_terms:
            if right is None:
                out[target] += sign * factors[left]
            else:
                right_factor = factors[right].swapaxes(-1, -2) if transposed else factors[right]
                out[target] += sign * factors[left] @ right_factor
        ar, ma = (np.moveaxis(lags, 0, -3) for lags in np.split(out[1:-1], [self.p]))
        return Blocks(out[0], ar, ma, out[-1])

    def products(self, one: int) -> tuple[Indices, Array]:
        """Return the terms as products of scalars, for the kernel `Objective`.

        The result is (n, 3) indices (target, first, second) and n weights. Each adds weight *
        v[first] * v[second] to entry `target` of the flattened (a0, ar, ma, chol), where v starts
        with the flattened stack and v[one] = 1. Products that are always zero are left out.
        """
        m, can_be_nonzero = self.m, (self.free | (self.offset != 0)).ravel()
        i, j, k = np.indices((m, m, m)).reshape(3, -1)
        rows, weights = [], []
        for target, sign, left, right, transposed in self._all_terms:
            first = (left * m + i) * m + k
            if right is None:
                second, kept = np.full(len(i), one), can_be_nonzero[first] & (k == j)
            else:
                second = (right * m + j) * m + k if transposed else (right * m + k) * m + j
                kept = can_be_nonzero[first] & can_be_nonzero[second]
            rows.append(np.column_stack([(target * m + i) * m + j, first, second])[kept])
            weights.append(np.full(kept.sum(), float(sign)))
        return np.vstack(rows).astype(np.intp), np.concatenate(weights)
