"""The error-correction form of a cointegrated model, for the series w less their mean path:

a0 diff(w)_t = alpha beta' w_{t-1} + sum_i gamma_i diff(w)_{t-i} + a0 u_t + sum_j ma_j u_{t-j}
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from varma._errors import ArgumentError
from varma._linalg import column_echelon
from varma._types import Array, Indices, Mask
from varma.model.parametrisation import Bilinear, Parametrisation, Term, free_entries
from varma.model.reduced_form import Blocks

# The title of a form whose cointegrating vectors lie in a given subspace.
_SUBSPACE_TITLE = "beta = H phi"


@dataclass(frozen=True, eq=False)
class ErrorCorrection(Bilinear):
    """The parametrisation of a cointegrated VARMA by alpha, beta, gamma and its MA part.

    Its "stack" is the (n, m, m) array of a0, alpha, beta, each gamma, each ma and sigma's Cholesky
    factor; alpha and beta fill `rank` columns. The stack is affine in the free parameters theta. To
    identify beta, its rows `anchors` are fixed. p counts the lags in levels, so gamma has p - 1.
    """

    relations: int  # the cointegrating rank

    @classmethod
    def around(cls, levels: Parametrisation, beta: Array) -> "ErrorCorrection":
        """Make the error-correction form of a parametrisation in levels.

        `beta` (m, rank) is a pattern in which NaN is free. An echelon form becomes the reverse
        echelon form of Lütkepohl and Claessen (1997), which restricts the MA side as the ordinary
        one restricts the AR side.
        """
        m, rank = beta.shape
        free = levels.split(levels.free)
        has_lag = np.asarray(free.ar.any(axis=2))
        if not levels.p or not has_lag[0].all():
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
        gamma = np.where(has_lag[1:, :, None], np.full(m, np.nan), 0.0)
        stack = np.concatenate([a0[None], factors, gamma, ma, chol[None]])
        title = levels.title.replace("echelon", "reverse echelon")
        form = cls(levels.p, levels.q, *free_entries(stack), title, rank)
        form.anchors  # noqa: B018  (raises an error if beta is not identified)
        return form

    def within(self, span: Array) -> "ErrorCorrection":
        """Return this form with the restriction beta = H phi, where H is `span`, (m, s).

        This form's beta must be `normalised_on_first`. With H in column echelon form, phi (s, rank)
        consists of beta's rows at the s pivots of H, and its first `rank` rows are normalised to I.
        """
        basis, rank = column_echelon(span), self.rank
        if basis.shape[1] == self.m:
            return self
        pivots = (basis != 0).argmax(axis=0)[rank:]
        pattern = np.where(self.free, np.nan, self.offset)
        self.beta(pattern)[:] = 0
        self.beta(pattern)[pivots] = np.nan
        offset, free_positions, _, _, size = free_entries(pattern)
        self.beta(offset)[:] = basis[:, :rank]

        # Each entry of phi enters beta in every row where its column of the basis is nonzero.
        entries, weights = [np.array([entry]) for entry in free_positions], [np.ones(1)] * size
        beta_positions = self.beta(np.arange(offset.size).reshape(offset.shape))
        for pivot, column in zip(pivots, basis.T[rank:], strict=True):
            for relation in beta_positions.T:
                parameter = free_positions.tolist().index(relation[pivot])
                entries[parameter], weights[parameter] = relation[column != 0], column[column != 0]
        owners = np.repeat(np.arange(size, dtype=np.intp), [len(group) for group in entries])
        affine = offset, np.concatenate(entries), owners, np.concatenate(weights), size
        title = f"{self.title}, {_SUBSPACE_TITLE}" if self.title else _SUBSPACE_TITLE
        return ErrorCorrection(self.p, self.q, *affine, title, rank)

    @cached_property
    def span(self) -> Array | None:
        """A basis (m, s) of the smallest subspace that contains every beta; None if s = m."""
        if self.is_unrestricted or not self.rank:
            return None
        linear_part = replace(self, offset=np.zeros(self.offset.shape))
        derivatives = self.beta(linear_part.fill(np.eye(self.size)[self.params_in("beta")]))
        basis = column_echelon(np.hstack([self.beta(self.offset), *derivatives]))
        return basis if basis.shape[1] < self.m else None

    @cached_property
    def is_free_in_span(self) -> bool:
        """Whether the form is unrestricted, except perhaps for beta = H phi."""
        if self.title != _SUBSPACE_TITLE or self.span is None:
            return self.is_unrestricted
        return self.same_as(self._unrestricted().within(self.span))

    @property
    def can_reorder(self) -> bool:
        """Whether `in_order` and `reordered` can permute the series."""
        return self.is_free_in_span

    def in_order(self, order: Indices) -> "ErrorCorrection":
        """Return the form for the permuted series: new series i is old order[i]."""
        return self if self.span is None else self._unrestricted().within(self.span[order])

    def _unrestricted(self) -> "ErrorCorrection":
        """Return the unrestricted error-correction form with the same orders and rank."""
        fields = free_entries(self.unrestricted_pattern())
        return ErrorCorrection(self.p, self.q, *fields, "", self.rank)

    def read_off(self, stack: Array) -> Array:
        """Return the theta of a stack, or of several, that satisfies the restrictions exactly.

        The form may have no restriction but beta = H phi, so that each parameter equals the first
        entry that it enters. Least squares would square the ratios of units, and lose digits.
        """
        first_entries = self.entries[np.searchsorted(self.owners, np.arange(self.size))]
        return stack.reshape(*stack.shape[:-3], self.offset.size).take(first_entries, axis=-1)

    @property
    def layout(self) -> dict[str, int]:
        """The number of matrices in each block of the stack, in order."""
        gamma = self.p - 1
        return {"a0": 1, "alpha": 1, "beta": 1, "ar": 0, "gamma": gamma, "ma": self.q, "chol": 1}

    @property
    def rank(self) -> int:
        return self.relations

    @property
    def stem(self) -> str:
        """The model's name without its restrictions, such as "VARMA(2,1) of rank 1"."""
        return f"{super().stem} of rank {self.rank}"

    @cached_property
    def anchors(self) -> Mask:
        """An (m,) mask of beta's normalising rows: the first `rank` fixed and independent ones."""
        fixed_rows = self.beta(self.offset) * ~self.beta(self.free).any(axis=1, keepdims=True)
        # Rows are scaled so that units do not affect the rank; 1e-300 avoids dividing by zero.
        fixed_rows /= abs(fixed_rows).max(axis=1, initial=1e-300, keepdims=True)
        chosen = np.zeros(self.m, dtype=bool)
        for i in range(self.m):
            chosen[i] = True
            chosen[i] = self.rank > 0 and np.linalg.matrix_rank(fixed_rows[chosen]) == chosen.sum()
        if chosen.sum() < self.rank:
            raise ArgumentError(
                f"These relations are not identified. For {self.rank} of the series, give the "
                "weights in every relation, such as 1 in one relation and 0 in the others."
            )
        return chosen

    @cached_property
    def selector(self) -> Array:
        """The (m, rank) matrix c with beta' c = I at every theta, zero outside `anchors` rows."""
        selector = np.zeros((self.m, self.rank))
        selector[self.anchors] = np.linalg.inv(self.beta(self.offset)[self.anchors].T)
        return selector

    def alpha(self, stack: np.ndarray) -> np.ndarray:
        """Return a view (..., m, rank) of the loadings in a stack."""
        return stack[..., self.spans["alpha"].start, :, : self.rank]

    def beta(self, stack: np.ndarray) -> np.ndarray:
        """Return a view (..., m, rank) of the cointegrating vectors in a stack."""
        return stack[..., self.spans["beta"].start, :, : self.rank]

    def on_common_trends(self, stack: Array, vector: Array) -> Array:
        """Project a vector v (..., m) onto beta' v = 0, changing only its `anchors` entries."""
        projection = self.selector @ self.beta(stack).swapaxes(-1, -2)
        return vector - (projection @ vector[..., None])[..., 0]

    def unrestricted_pattern(self) -> Array:
        """Return the stack with NaN where an unrestricted form is free; beta starts with I."""
        stack = super().unrestricted_pattern()
        stack[1:3, :, self.rank :] = 0
        self.beta(stack)[: self.rank] = np.eye(self.rank)
        return stack

    def terms(self) -> list[Term]:
        """Return the summands of the coefficients in levels, where gamma_p = 0:

        ar_1 = a0 + alpha beta' + gamma_1,    ar_i = gamma_i - gamma_{i-1}
        """
        alpha, beta, gamma, ma = (self.spans[n].start for n in ("alpha", "beta", "gamma", "ma"))
        terms = [Term(1, 1, 0), Term(1, 1, alpha, beta, transposed=True)]
        for i in range(self.p - 1):
            terms += [Term(i + 1, 1, gamma + i), Term(i + 2, -1, gamma + i)]
        return terms + [Term(self.p + 1 + j, 1, ma + j) for j in range(self.q)]

    def factored(self, model: Blocks) -> Array:
        """Convert a model in levels to a stack, by factoring sum(ar) - a0 into alpha beta'."""
        gamma = -model.ar[:0:-1].cumsum(axis=0)[::-1]
        factors = np.zeros((2, self.m, self.m))
        stack = np.concatenate([model.a0[None], factors, gamma, model.ma, model.chol[None]])
        if self.rank:
            scale = np.linalg.norm(model.chol, axis=1)[:, None]
            self.alpha(stack)[:] = alpha = -model.ar_at_one @ self.selector
            self.beta(stack)[:] = scipy.linalg.lstsq(alpha / scale, -model.ar_at_one / scale)[0].T
        return stack

    def unit_factors(self, scale: Array) -> Array:
        """Return the entrywise factors that turn a stack for y into the stack for y / scale.

        Each cointegrating relation has the units of a series on which beta is normalised.
        """
        factor, units = super().unit_factors(scale), scale[self.anchors]
        self.alpha(factor)[:], self.beta(factor)[:] = units / scale[:, None], scale[:, None] / units
        return factor

    def reordered(self, order: Indices, theta: Array, coefs: Array) -> tuple[Array, Array]:
        """Permute the series in theta and the regressors' coefs (..., m, k); renormalise beta."""
        stack, rows_permuted = self._permuted_stack(order, theta), self.fill(theta)[..., order, :]
        form = self.in_order(order)
        normalising_rows = self.beta(rows_permuted)[..., form.anchors, :]
        stack[..., 1:3, :, :] = 0
        self.alpha(stack)[:] = self.alpha(rows_permuted) @ normalising_rows.swapaxes(-1, -2)
        self.beta(stack)[:] = self.beta(rows_permuted) @ np.linalg.inv(normalising_rows)
        return form.read_off(stack), coefs[..., order, :]


def normalised_on_first(m: int, rank: int) -> Array:
    """Return the (m, rank) pattern of a beta whose first rows are I and whose others are NaN."""
    return np.vstack([np.eye(rank), np.full((m - rank, rank), np.nan)])
