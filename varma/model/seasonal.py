"""The multiplicative seasonal VARMA of period s, with the non-seasonal (regular) factor first:

(a0 - ar(L)) (I - sar(L^s)) w = (a0 + ma(L)) (I + sma(L^s)) u, for data w and shocks u.
"""

from dataclasses import dataclass

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError
from varma._linalg import lower_root
from varma._types import Array
from varma.model import reduced_form
from varma.model.parametrisation import Bilinear, Parametrisation, Term, require_few_parameters
from varma.model.reduced_form import Blocks


@dataclass(frozen=True, eq=False)
class Seasonal(Bilinear):
    """The parametrisation of a multiplicative seasonal VARMA with seasonal orders P and Q.

    p and q are the orders after multiplying out: the regular ones plus `period` times P and Q.
    """

    P: int
    Q: int
    period: int

    @classmethod
    def around(cls, regular: Parametrisation, P: int, Q: int, period: int) -> "Seasonal":
        """Multiply a non-seasonal parametrisation by unrestricted seasonal factors."""
        m, n_added = regular.m, (P + Q) * regular.m**2
        if (P and regular.p >= period) or (Q and regular.q >= period):
            raise ArgumentError(
                f"A regular lag of {period} or more would overlap the seasonal ones. Lower the "
                "order."
            )
        p, q = regular.p + P * period, regular.q + Q * period
        check.require_few_states(m * max(p, q + 1))
        require_few_parameters(regular.size + n_added)
        # The seasonal blocks go just before chol, both in the stack and in theta.
        first_entry, first_parameter = regular.offset.size - m * m, int(regular.params_in().sum())
        new_indices = np.arange(n_added, dtype=np.intp)
        down_columns = new_indices.reshape(-1, m, m).swapaxes(1, 2).ravel()
        old_entries = regular.entries + n_added * (regular.entries >= first_entry)
        old_owners = regular.owners + n_added * (regular.owners >= first_parameter)
        entries = np.append(old_entries, first_entry + down_columns)
        owners = np.append(old_owners, first_parameter + new_indices)
        weights = np.append(regular.weights, np.ones(n_added))
        offset = np.insert(regular.offset, [-1] * (P + Q), 0, axis=0)
        order = np.argsort(owners, kind="stable")
        affine = offset, entries[order], owners[order], weights[order], regular.size + n_added
        return cls(p, q, *affine, regular.title, P, Q, period)

    @property
    def layout(self) -> dict[str, int]:
        """The number of m-by-m matrices in each block; sar and sma are the seasonal ones."""
        p, q = self.p - self.P * self.period, self.q - self.Q * self.period
        return {"a0": 1, "ar": p, "ma": q, "sar": self.P, "sma": self.Q, "chol": 1}

    @property
    def stem(self) -> str:
        """The model's name with its orders, such as VARMA(1,0)(0,1)[12]."""
        regular = f"{self.layout['ar']},{self.layout['ma']}"
        return f"{'V' * (self.m > 1)}ARMA({regular})({self.P},{self.Q})[{self.period}]"

    def terms(self) -> list[Term]:
        """List the products of matrices that make up the expanded AR and MA polynomials."""
        terms = []
        for side, start, sign in (("ar", 0, -1), ("ma", self.p, 1)):
            regular, seasonal = (range(len(self.offset))[self.spans[n]] for n in (side, f"s{side}"))
            terms += [Term(start + i, 1, left) for i, left in enumerate(regular, 1)]
            for j, right in enumerate(seasonal, 1):
                lag = start + j * self.period
                terms.append(Term(lag, 1, 0, right))
                terms += [Term(lag + i, sign, left, right) for i, left in enumerate(regular, 1)]
        return terms

    def factored(self, model: Blocks) -> Array:
        """Return the factors' matrices in the order of `layout`, read from the product's lags."""
        regular = model.ar[: self.layout["ar"]], model.ma[: self.layout["ma"]]
        seasonal_lags = slice(self.period - 1, None, self.period)
        sar, sma = model.ar[seasonal_lags][: self.P], model.ma[seasonal_lags][: self.Q]
        seasonal = model.over_a0(sar), model.over_a0(sma)
        return np.concatenate([model.a0[None], *regular, *seasonal, model.chol[None]])

    def mirrored(self, stack: Array) -> tuple[Array, bool] | None:
        """Reflect each MA factor's roots out of the unit circle; None if none lies inside.

        Return the new stack, and whether its exact likelihood is the same. Matrix factors do not
        commute, so reflecting the regular one is only approximate for several series if Q > 0.
        """
        sma = self.spans["sma"]
        if has_root_inside := polynomials.radius(-stack[sma]) > 1:
            stack = stack.copy()
            stack[sma], sigma = reduced_form.invertible(stack[sma], stack[-1])
            stack[-1] = lower_root(sigma)
        if (regular := super().mirrored(stack)) is not None:
            return regular[0], self.m == 1 or not self.Q
        return (stack, True) if has_root_inside else None
