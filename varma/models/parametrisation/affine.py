"""The sparse affine map from free parameters to a model's matrices."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.models import polynomials as poly
from varma.models import reflection
from varma.models.linalg import lower_root, upper_triangle
from varma.models.reduced import Blocks, Reduced

_MAP = "offset", "entries", "owners", "weights", "size"


@dataclass(frozen=True, eq=False)
class Parametrisation:
    """stack = offset + H theta, where the stack holds the (m, m) matrices that `layout` names.

    H is sparse: parameter owners[i] adds weights[i] times itself to stack.flat[entries[i]].
    """

    p: int
    q: int
    offset: Array
    entries: Indices
    owners: Indices
    weights: Array
    size: int
    title: str

    @classmethod
    def of_pattern(cls, pattern: Blocks, title: str = "") -> Self:
        """NaN is free. theta runs down the columns of each matrix."""
        return cls(len(pattern.ar), len(pattern.ma), *free_entries(pattern.stack()), title)

    @property
    def m(self) -> int:
        """The number of series."""
        return self.offset.shape[1]

    @property
    def layout(self) -> dict[str, int]:
        """The blocks of the stack, and how many matrices each has."""
        return {"a0": 1, "ar": self.p, "ma": self.q, "chol": 1}

    @property
    def rank(self) -> int | None:
        """The number of cointegrating relations; None if the model is stationary."""
        return None

    @property
    def unit_roots(self) -> int | None:
        """The number of common trends; None if the model is stationary."""
        return None if self.rank is None else self.m - self.rank

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each block lies in the stack."""
        ends = np.cumsum(list(self.layout.values())).tolist()
        return dict(zip(self.layout, map(slice, [0, *ends], ends), strict=False))

    @property
    def label(self) -> str:
        """Such as VARMA(2,1), restricted."""
        return f"{self.stem}, {self.title}" if self.title else self.stem

    @property
    def stem(self) -> str:
        """The label without the restrictions."""
        p, q = self.p, self.q
        return "V" * (self.m > 1) + (
            f"AR({p})" if q == 0 else f"MA({q})" if p == 0 else f"ARMA({p},{q})"
        )

    @cached_property
    def free(self) -> Mask:
        """The entries of the stack that some parameter moves."""
        free = np.zeros(self.offset.shape, dtype=bool)
        free.flat[self.entries] = True
        return free

    @cached_property
    def is_unrestricted(self) -> bool:
        """Whether all but a0 is free, with theta in its usual order."""
        pairs: Any = zip(_MAP, free_entries(self.unrestricted_pattern()), strict=True)
        return all(np.array_equal(getattr(self, name), plain) for name, plain in pairs)

    def unrestricted_pattern(self) -> Array:
        """A stack with NaN for every entry that can be free."""
        stack = np.full(self.offset.shape, np.nan)
        stack[0], stack[-1] = np.eye(self.m), free_chol(self.m)
        return stack

    @cached_property
    def is_selection(self) -> bool:
        """Whether each parameter is one entry of the stack, and no more."""
        is_own = len(self.entries) == self.free.sum() and not self.offset[self.free].any()
        is_plain = np.array_equal(self.owners, np.arange(self.size)) and (self.weights == 1).all()
        return bool(is_own and is_plain)

    @cached_property
    def has_a0(self) -> bool:
        """Whether a0 can be other than I."""
        return bool(self.free[0].any() or np.tril(self.offset[0], -1).any())

    @cached_property
    def widest_equation(self) -> int:
        """The most free coefficients in any one equation."""
        return int(self.free[:-1].sum(axis=(0, 2)).max())

    def without_ma(self) -> "Parametrisation | None":
        """The autoregression that it nests, if setting its MA parameters to zero gives one."""
        span, of_ma = self.spans["ma"], self.moves("ma")
        if type(self) is not Parametrisation or self.offset[span].any():
            return None
        if (of_ma & self.moves("a0", "ar", "chol")).any():
            return None
        kept, size = ~of_ma[self.owners], self.m**2
        entries = self.entries[kept] - self.q * size * (self.entries[kept] >= span.stop * size)
        owners = (np.cumsum(~of_ma) - 1)[self.owners[kept]]
        offset = np.delete(self.offset, span, axis=0)
        return Parametrisation(
            self.p, 0, offset, entries, owners, self.weights[kept], int((~of_ma).sum()), ""
        )

    def same_as(self, other: "Parametrisation") -> bool:
        """Whether each theta means the same in both."""
        return (self.stem, self.layout) == (other.stem, other.layout) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in _MAP
        )

    def fill(self, theta: Array) -> Array:
        """The stack at theta, or at each row of it. Entries of theta beyond `size` are ignored."""
        size, lead = self.offset.size, theta.shape[:-1]
        if self.is_selection:
            stack = np.empty((*lead, size))
            stack[:] = self.offset.ravel()
            stack[..., self.entries] = theta[..., : self.size]
            return stack.reshape(lead + self.offset.shape)
        entries = self.entries
        if lead:
            size *= len(theta)
            entries = (np.arange(0, size, self.offset.size)[:, None] + entries).ravel()
        parts = np.bincount(entries, (self.weights * theta[..., self.owners]).ravel(), size)
        return self.offset + parts.reshape(lead + self.offset.shape)

    def split(self, stack: np.ndarray) -> Blocks:
        """Views of the blocks of a stack, or of several."""
        ar, ma = stack[..., self.spans["ar"], :, :], stack[..., self.spans["ma"], :, :]
        return Blocks(stack[..., 0, :, :], ar, ma, stack[..., -1, :, :])

    def blocks(self, theta: Array) -> Blocks:
        """The model's matrices at theta, or at each row of it."""
        return self.multiplied(self.fill(theta))

    def multiplied(self, stack: Array) -> Blocks:
        """The model's matrices from a stack, or from several."""
        return self.split(stack)

    def factored(self, model: Blocks) -> Array:
        """The inverse of `multiplied`, for a model of these orders."""
        return model.stack()

    def reduced(self, theta: Array) -> Reduced:
        """The reduced form at theta, or at each row of it."""
        return self.blocks(theta).reduced()

    def radii(self, theta: Array) -> tuple[float, float]:
        """The largest moduli of the inverse poles, imposed unit roots aside, and inverse zeros."""
        return self.pole_radius(theta), self.reduced(theta).zero_radius

    def pole_radius(self, theta: Array) -> float:
        """The first of the `radii`."""
        blocks = self.blocks(theta)
        return poly.radius(blocks.divided(blocks.ar), self.unit_roots or 0)

    def mirrored(self, stack: Array) -> tuple[Array, bool] | None:
        """A stack with its zeros reflected out of the unit circle, unless none lies inside.

        Also whether it has the same exact likelihood.
        """
        stack = stack.copy()
        blocks = self.split(stack)
        if poly.radii(-(ma := blocks.divided(blocks.ma))[None], 1)[0] <= 1:
            return None
        ma, sigma = reflection.invertible(ma, blocks.chol)
        blocks.ma[:], blocks.chol[:] = blocks.a0 @ ma, lower_root(sigma)
        return stack, True

    @property
    def can_reorder(self) -> bool:
        """Whether `in_order` and `reordered` apply."""
        return self.is_unrestricted

    def in_order(self, order: Indices) -> "Parametrisation":
        """The same family, with series i taken from place order[i]."""
        return self

    def reordered(self, order: Indices, theta: Array, coefs: Array) -> tuple[Array, Array]:
        """A model, or several, as the family `in_order` has it."""
        return self.coordinates(self._permuted(order, theta)), coefs[..., order, :]

    def _permuted(self, order: Indices, theta: Array) -> Array:
        stack = self.fill(theta)[..., order, :]
        factor = upper_triangle(self.split(stack).chol.swapaxes(-1, -2)).swapaxes(-1, -2)
        stack = stack[..., order]
        self.split(stack).chol[:] = factor * np.sign(np.einsum("...ii->...i", factor))[..., None, :]
        return stack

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

    def coordinates(self, stack: Array) -> Array:
        """The least-squares theta for a stack, or for each of several."""
        if self.is_selection:
            return stack.reshape(*stack.shape[:-3], self.offset.size).take(self.entries, axis=-1)
        pulled = self.pull_back(stack - self.offset)
        if self.free.sum() == len(self.entries):  # the columns of H are orthogonal
            return pulled / np.bincount(self.owners, self.weights**2, self.size)
        dense = self.dense()
        return np.linalg.solve(dense.T @ dense, pulled.T).T

    def moves(self, *names: str) -> Mask:
        """Which parameters move an entry of these blocks; by default, of any but chol."""
        moved = np.zeros(self.size, dtype=bool)
        for name in names or list(self.layout)[:-1]:
            moved |= self._movers[name]
        return moved

    def per_row(self, *names: str) -> Array:
        """How many parameters move each row of these blocks. A tied one counts in shares."""
        _, row, _ = np.unravel_index(self.entries, self.offset.shape)
        shares = self.moves(*names)[self.owners] / np.bincount(self.owners)[self.owners]
        return np.bincount(row, shares, self.m).astype(float)

    @cached_property
    def _movers(self) -> dict[str, Mask]:
        block = self.entries // self.m**2
        return {
            name: np.bincount(self.owners, (span.start <= block) & (block < span.stop), self.size)
            > 0
            for name, span in self.spans.items()
        }

    def dense(self) -> Array:
        """H as a matrix."""
        matrix = np.zeros((self.offset.size, self.size))
        matrix[self.entries, self.owners] = self.weights
        return matrix

    def unit_factors(self, scale: Array) -> Array:
        """What turns a stack into that of the series y / scale."""
        factor = np.empty(self.offset.shape)
        factor[:-1] = scale / scale[:, None]
        factor[-1] = 1 / scale[:, None]
        return factor

    def in_units(self, scale: Array) -> tuple[Self, Array]:
        """The family for the series y / scale, and the factors that turn theta into its theta."""
        factor = self.unit_factors(scale)
        if self.is_selection and (self.offset * factor == self.offset).all():
            return self, factor.ravel()[self.entries]
        weights = self.weights * factor.ravel()[self.entries]
        norms = np.sqrt(np.bincount(self.owners, weights**2, self.size))
        scaled = replace(self, offset=self.offset * factor, weights=weights / norms[self.owners])
        return scaled, norms

    def entry_names(self, entries: Sequence[int], series: Sequence[Hashable]) -> list[str]:
        """Such as ar1[gdp,rate]: the matrix and lag, the equation and the variable."""
        matrices = [(name, lag + 1) for name, count in self.layout.items() for lag in range(count)]
        places = np.unravel_index(np.array(entries, dtype=int), self.offset.shape)
        return [
            self._entry_name(matrices[block][0], matrices[block][1], series, i, j)
            for block, i, j in zip(*(part.tolist() for part in places), strict=True)
        ]

    def _entry_name(self, block: str, lag: int, series: Sequence[Hashable], i: int, j: int) -> str:
        return f"{block}{'' if block in ('a0', 'chol') else lag}[{series[i]},{series[j]}]"

    def names(self, series: Sequence[Hashable]) -> list[str]:
        """Each parameter is named after the first entry that it moves, counting down the columns.

        An entry that no other parameter moves goes before one that is shared.
        """
        block, row, column = np.unravel_index(self.entries, self.offset.shape)
        shared = np.bincount(self.entries)[self.entries] > 1
        order = np.lexsort((row, column, block, shared, self.owners))
        leading = self.entries[order][np.unique(self.owners[order], return_index=True)[1]].tolist()
        if len(set(leading)) < self.size:
            return [f"theta{i + 1}" for i in range(self.size)]
        return self.entry_names(leading, series)


def free_entries(stack: Array) -> tuple[Array, Indices, Indices, Array, int]:
    """The offset, entries, owners, weights and size at which each NaN is one parameter."""
    block, column, row = np.nonzero(np.isnan(stack).transpose(0, 2, 1))
    entries, n = np.ravel_multi_index((block, row, column), stack.shape), len(block)
    return np.nan_to_num(stack), entries, np.arange(n, dtype=np.intp), np.ones(n), n


def free_chol(m: int) -> Array:
    """The pattern of an unrestricted sigma."""
    return np.where(np.tri(m), np.nan, 0.0)


def few_parameters(count: int) -> None:
    """Refuse a template that no optimiser could handle."""
    if count > check.MAX_PARAMETERS:
        raise ArgumentError(
            f"This template has {count:,} or more parameters, and the limit is "
            f"{check.MAX_PARAMETERS:,}. Use fewer series, lower orders or an echelon form."
        )
