"""The error-correction form of a cointegrated model:

a0 diff(w)_t = alpha beta' w_{t-1} + sum_i gamma_i diff(w)_{t-i} + a0 u_t + sum_j ma_j u_{t-j}
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.models.linalg import column_echelon
from varma.models.parametrisation.affine import Parametrisation, free_entries
from varma.models.parametrisation.bilinear import Bilinear, Term
from varma.models.reduced import Blocks

_IN_SPAN = "beta = H phi"  # the title of such a form


@dataclass(frozen=True, eq=False)
class ErrorCorrection(Bilinear):
    """alpha and beta fill the first `relations` columns of their matrices in the stack.

    In `relations` rows of beta, its anchors, every entry is fixed. That identifies it.
    """

    relations: int

    @classmethod
    def around(cls, levels: Parametrisation, beta: Array) -> "ErrorCorrection":
        """With the orders of a form in levels, and a pattern for beta in which NaN is free.

        An echelon form becomes the reverse echelon form of Lütkepohl and Claessen (1997), which
        restricts the MA side as the plain one does the AR side.
        """
        m, rank = beta.shape
        free = levels.split(levels.free)
        lags = np.asarray(free.ar.any(axis=2))
        if not levels.p or not lags[0].all():
            raise ArgumentError(
                "With rank=, p counts the lags of the levels, so it and each Kronecker index must "
                "be at least 1. For no lagged differences, use 1."
            )
        a0, _, ma, chol = levels.split(np.where(levels.free, np.nan, levels.offset))
        if levels.title.startswith("echelon"):
            ma = np.where(free.ar, np.nan, 0.0)
        elif not free.ar.all() or len(levels.entries) > levels.size:
            raise ArgumentError(
                "Restrictions on the AR part in levels, and ties, do not carry over to the "
                "error-correction form. Use order= or kronecker=, with fixed= or relations=."
            )
        factors = np.zeros((2, m, m))
        factors[0, :, :rank], factors[1, :, :rank] = np.nan, beta
        gamma = np.where(lags[1:, :, None], np.full(m, np.nan), 0.0)
        stack = np.concatenate([a0[None], factors, gamma, ma, chol[None]])
        title = levels.title.replace("echelon", "reverse echelon")
        form = cls(levels.p, levels.q, *free_entries(stack), title, rank)
        form.anchors  # noqa: B018  (refuses relations that are not identified)
        return form

    def within(self, span: Array) -> "ErrorCorrection":
        """The form with beta = span phi, for one whose beta is `normalised_on_first`.

        With the span in echelon form, phi is beta's rows for the first series that the span leaves
        independent. Those are normalised as the whole of a free beta is.
        """
        basis, rank = column_echelon(span), self.rank
        if basis.shape[1] == self.m:
            return self
        pivots = (basis != 0).argmax(axis=0)[rank:]
        pattern = np.where(self.free, np.nan, self.offset)
        self.beta(pattern)[:] = 0
        self.beta(pattern)[pivots] = np.nan
        offset, own, _, _, size = free_entries(pattern)
        self.beta(offset)[:] = basis[:, :rank]

        # Each weight in phi also moves the series that are tied to its own.
        entries, weights = [np.array([entry]) for entry in own], [np.ones(1)] * size
        places = self.beta(np.arange(offset.size).reshape(offset.shape))
        for pivot, column in zip(pivots, basis.T[rank:], strict=True):
            for relation in places.T:
                owner = own.tolist().index(relation[pivot])
                entries[owner], weights[owner] = relation[column != 0], column[column != 0]
        return replace(
            self,
            offset=offset,
            entries=np.concatenate(entries),
            owners=np.repeat(np.arange(size, dtype=np.intp), [len(one) for one in entries]),
            weights=np.concatenate(weights),
            size=size,
            title=f"{self.title}, {_IN_SPAN}" if self.title else _IN_SPAN,
        )

    @cached_property
    def span(self) -> Array | None:
        """A basis (m, s) of the least space that holds every beta; None if that is all of them."""
        if self.is_unrestricted or not self.rank:
            return None
        moves = replace(self, offset=np.zeros(self.offset.shape))
        slopes = self.beta(moves.fill(np.eye(self.size)[self.moves("beta")]))
        basis = column_echelon(np.hstack([self.beta(self.offset), *slopes]))
        return basis if basis.shape[1] < self.m else None

    @cached_property
    def is_free_in_span(self) -> bool:
        """Whether it has no restriction, or only that of `within`."""
        if self.title != _IN_SPAN or self.span is None:
            return self.is_unrestricted
        return self.same_as(self._unrestricted().within(self.span))

    @property
    def can_reorder(self) -> bool:
        return self.is_free_in_span

    def in_order(self, order: Indices) -> "ErrorCorrection":
        return self if self.span is None else self._unrestricted().within(self.span[order])

    def _unrestricted(self) -> "ErrorCorrection":
        fields = free_entries(self.unrestricted_pattern())
        return ErrorCorrection(self.p, self.q, *fields, "", self.rank)

    def read_off(self, stack: Array) -> Array:
        """The theta of a stack, or of several, that lies in a form which `is_free_in_span`.

        Each parameter is the first entry that it moves. Least squares would square the ratios of
        the series' units.
        """
        own = self.entries[np.searchsorted(self.owners, np.arange(self.size))]
        return stack.reshape(*stack.shape[:-3], self.offset.size).take(own, axis=-1)

    @property
    def layout(self) -> dict[str, int]:
        return {
            "a0": 1,
            "alpha": 1,
            "beta": 1,
            "ar": 0,
            "gamma": self.p - 1,
            "ma": self.q,
            "chol": 1,
        }

    @property
    def rank(self) -> int:
        return self.relations

    @property
    def stem(self) -> str:
        return f"{super().stem} of rank {self.rank}"

    @cached_property
    def anchors(self) -> Mask:
        """The first series whose rows of beta are fixed and independent."""
        known = self.beta(self.offset) * ~self.beta(self.free).any(axis=1, keepdims=True)
        chosen = np.zeros(self.m, dtype=bool)
        for i in range(self.m):
            chosen[i] = True
            rows = (
                known[chosen]
                / np.maximum(abs(known[chosen]).max(axis=1, initial=0), 1e-300)[:, None]
            )
            chosen[i] = self.rank > 0 and np.linalg.matrix_rank(rows) == chosen.sum()
        if chosen.sum() < self.rank:
            raise ArgumentError(
                f"These relations are not identified. For {self.rank} of the series, give the "
                "weights in every relation, such as 1 in one relation and 0 in the others."
            )
        return chosen

    @cached_property
    def selector(self) -> Array:
        """The constant (m, rank) with beta' selector = I, which is zero outside the anchors."""
        selector = np.zeros((self.m, self.rank))
        selector[self.anchors] = np.linalg.inv(self.beta(self.offset)[self.anchors].T)
        return selector

    def alpha(self, stack: np.ndarray) -> np.ndarray:
        """A view (..., m, rank) of a stack."""
        return stack[..., self.spans["alpha"].start, :, : self.rank]

    def beta(self, stack: np.ndarray) -> np.ndarray:
        """A view (..., m, rank) of a stack."""
        return stack[..., self.spans["beta"].start, :, : self.rank]

    def on_common_trends(self, stack: Array, vector: Array) -> Array:
        """The vector (..., m) with its anchors' entries changed so that beta' vector = 0."""
        return (
            vector - (self.selector @ self.beta(stack).swapaxes(-1, -2) @ vector[..., None])[..., 0]
        )

    def unrestricted_pattern(self) -> Array:
        stack = super().unrestricted_pattern()
        stack[1:3, :, self.rank :] = 0
        self.beta(stack)[: self.rank] = np.eye(self.rank)
        return stack

    def terms(self) -> list[Term]:
        """ar_1 = a0 + alpha beta' + gamma_1, and ar_i = gamma_i - gamma_{i-1}."""
        found = [
            Term(1, 1, 0),
            Term(1, 1, self.spans["alpha"].start, self.spans["beta"].start, True),
        ]
        for lag in range(1, self.p):
            gamma = self.spans["gamma"].start + lag - 1
            found += [Term(lag, 1, gamma), Term(lag + 1, -1, gamma)]
        return found + [Term(self.p + 1 + j, 1, self.spans["ma"].start + j) for j in range(self.q)]

    def factored(self, model: Blocks) -> Array:
        gamma = -model.ar[:0:-1].cumsum(axis=0)[::-1]
        stack = np.concatenate(
            [model.a0[None], np.zeros((2, self.m, self.m)), gamma, model.ma, model.chol[None]]
        )
        scale = np.linalg.norm(model.chol, axis=1)[:, None]
        self.alpha(stack)[:] = alpha = -model.level @ self.selector
        self.beta(stack)[:] = (
            scipy.linalg.lstsq(alpha / scale, -model.level / scale)[0].T if self.rank else 0
        )
        return stack

    def unit_factors(self, scale: Array) -> Array:
        """Each relation is measured in the units of an anchor."""
        factor, units = super().unit_factors(scale), scale[self.anchors]
        self.alpha(factor)[:], self.beta(factor)[:] = units / scale[:, None], scale[:, None] / units
        return factor

    def reordered(self, order: Indices, theta: Array, coefs: Array) -> tuple[Array, Array]:
        """The relations are normalised anew, on the series that now come first."""
        stack, old = self._permuted(order, theta), self.fill(theta)[..., order, :]
        form = self.in_order(order)
        top = self.beta(old)[..., form.anchors, :]
        stack[..., 1:3, :, :] = 0
        self.alpha(stack)[:] = self.alpha(old) @ top.swapaxes(-1, -2)
        self.beta(stack)[:] = self.beta(old) @ np.linalg.inv(top)
        return form.read_off(stack), coefs[..., order, :]

    def _entry_name(self, block: str, lag: int, series: Sequence[Hashable], i: int, j: int) -> str:
        if block in ("alpha", "beta"):
            return f"{block}[{series[i]},ec{j + 1}]"
        return super()._entry_name(block, lag, series, i, j)


def normalised_on_first(m: int, rank: int) -> Array:
    """The pattern of a beta whose first rows are I, and whose others are free."""
    return np.vstack([np.eye(rank), np.full((m - rank, rank), np.nan)])
