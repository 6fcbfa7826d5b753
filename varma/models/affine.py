"""The sparse affine map from free parameters to a model's matrices."""

from typing import NamedTuple

import numpy as np

from varma._types import Array, Indices, Mask


class Affine(NamedTuple):
    """stack = offset + H theta, where the stack holds (a0, ar, ma, chol) as (p + q + 2, m, m).

    H is sparse: parameter owners[i] adds weights[i] times itself to stack.flat[entries[i]].
    """

    p: int
    q: int
    offset: Array
    entries: Indices
    owners: Indices
    weights: Array
    size: int

    @classmethod
    def constant(cls, stack: Array, p: int, q: int) -> "Affine":
        """The family of one model."""
        none = np.zeros(0, dtype=np.intp)
        return cls(p, q, stack, none, none, np.zeros(0), 0)

    def fill(self, theta: Array) -> Array:
        """The stack at theta, or at each row of it. Entries of theta beyond `size` are ignored."""
        size, lead = self.offset.size, theta.shape[:-1]
        entries = self.entries
        if lead:
            size *= len(theta)
            entries = (np.arange(0, size, self.offset.size)[:, None] + entries).ravel()
        parts = np.bincount(entries, (self.weights * theta[..., self.owners]).ravel(), size)
        return self.offset + parts.reshape(lead + self.offset.shape)

    def pull_back(self, d_stack: Array) -> Array:
        """H' d_stack; any leading axes of d_stack stay."""
        flat = d_stack.reshape(-1, self.offset.size)
        pulled = np.zeros((self.size, len(flat)))
        parts = (flat[:, self.entries] * self.weights).T
        if len(self.owners) == self.size:
            pulled[self.owners] = parts
        else:
            np.add.at(pulled, self.owners, parts)
        return pulled.T.reshape((*d_stack.shape[:-3], self.size))

    def moves(self, blocks: slice) -> Mask:
        """Which parameters move an entry of these blocks of the stack."""
        inside = np.zeros(self.offset.shape)
        inside[blocks] = 1
        return np.bincount(self.owners, inside.ravel()[self.entries], self.size) > 0

    def level(self, stack: Array) -> Array:
        """a(1) = a0 - sum(ar) of a stack, which turns the mean into the intercept."""
        return stack[0] - stack[1 : self.p + 1].sum(axis=0)

    def dense(self) -> Array:
        """H as a matrix."""
        matrix = np.zeros((self.offset.size, self.size))
        matrix[self.entries, self.owners] = self.weights
        return matrix

    def in_units(self, scale: Array) -> tuple["Affine", Array]:
        """The family for the series y / scale, and the factors that turn theta into its theta."""
        factor = np.empty(self.offset.shape)
        factor[:-1] = scale / scale[:, None]
        factor[-1] = 1 / scale[:, None]
        weights = self.weights * factor.ravel()[self.entries]
        norms = np.sqrt(np.bincount(self.owners, weights**2, self.size))
        scaled = self._replace(offset=self.offset * factor, weights=weights / norms[self.owners])
        return scaled, norms
