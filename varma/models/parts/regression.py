"""The regressors' part of a model: in the mean, or as terms of the difference equation.

Constants, trends and seasons are a linear function of their next values: d[t-1] = shift d[t]. The
mean B d[t] therefore puts the term C d[t] into the equation, with C = a0 B - sum_i ar_i B shift^i.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varma._errors import DataError
from varma._types import Array, Mask
from varma.data.regressors import Terms
from varma.models.reduced import Blocks


@dataclass(frozen=True, eq=False)
class Regression:
    """The coefficients coefs (m, k) of regressors x, where `pattern` has NaN for the free ones.

    The last len(origin) columns of x are inputs: they enter the equation, measured from `origin`.
    The others enter the mean, and the first len(shift) of them are deterministic. For the first
    `reported` of those, users see C in the place of B.
    """

    pattern: Array
    origin: Array
    shift: Array
    trend: str = "n"
    reported: int = 0

    @classmethod
    def of(cls, terms: Terms, m: int, origin: Array) -> "Regression":
        """All free. A model with inputs has an intercept, since its mean moves with them."""
        pattern = np.full((m, len(terms.names)), np.nan)
        has_intercept = terms.in_equation and terms.constant and not terms.cointegrated
        return cls(pattern, origin, terms.shift, terms.trend, int(has_intercept))

    @classmethod
    def none(cls, m: int) -> "Regression":
        """For data of mean zero."""
        return cls(np.zeros((m, 0)), np.zeros(0), np.zeros((0, 0)))

    @property
    def constant(self) -> bool:
        """Whether the first regressor is all ones."""
        return self.trend != "n"

    def of_relations(self, anchors: Mask) -> "Regression":
        """For a cointegrated model, whose levels have a mean only in their relations.

        The anchors carry those means. Under "drift" their trends follow from the others'.
        """
        pattern = self.pattern.copy()
        pattern[~anchors, : self.constant] = 0
        if self.trend == "drift":
            pattern[anchors, 1] = 0
        return replace(self, pattern=pattern)

    @property
    def inputs(self) -> int:
        """How many regressors enter the equation."""
        return len(self.origin)

    @property
    def k(self) -> int:
        """How many enter the mean."""
        return self.pattern.shape[1] - self.inputs

    @cached_property
    def free(self) -> Mask:
        """Which coefficients are parameters, regressor by regressor."""
        return np.isnan(self.pattern).T.ravel()

    @property
    def has_intercept(self) -> bool:
        """Whether users see an intercept in the place of the mean."""
        return self.constant and self.reported > 0

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """One for each parameter."""
        terms = ["intercept", *regressors[1:]] if self.has_intercept else regressors
        names = [f"{term}[{one}]" for term in terms for one in series]
        return [name for name, free in zip(names, self.free, strict=True) if free]

    def pack(self, coefs: Array) -> Array:
        """The free entries of coefs (..., m, k)."""
        return coefs.swapaxes(-1, -2).reshape((*coefs.shape[:-2], self.pattern.size))[
            ..., self.free
        ]

    def fill(self, values: Array) -> Array:
        """The inverse of `pack`."""
        flat = np.empty((*values.shape[:-1], self.pattern.size))
        flat[:] = self.pattern.T.ravel()
        flat[..., self.free] = values
        return flat.reshape(values.shape[:-1] + self.pattern.T.shape).swapaxes(-1, -2)

    def report(self, blocks: Blocks | None, coefs: Array) -> Array:
        """The parameters that users see."""
        if n := self.reported:
            assert blocks is not None
            coefs = coefs.copy()
            coefs[..., :n] = in_equation(blocks, self.shift[:n, :n], coefs[..., :n])
            coefs[..., 0] -= coefs[..., self.k :] @ self.origin
        return self.pack(coefs)

    def coefs(self, blocks: Blocks | None, values: Array) -> Array:
        """The inverse of `report`."""
        coefs = self.fill(values)
        if n := self.reported:
            assert blocks is not None
            coefs[..., 0] += coefs[..., self.k :] @ self.origin
            coefs[..., :n] = in_mean(blocks, self.shift[:n, :n], coefs[..., :n])
        return coefs

    def mean_and_intercept(self, blocks: Blocks, values: Array) -> Array:
        """(..., 2, m), where all other regressors are zero."""
        coefs = self.fill(values)
        first = coefs[..., 0] if self.constant else np.zeros(coefs.shape[:-1])
        if not self.has_intercept:
            return np.stack([first, (blocks.level @ first[..., None])[..., 0]], axis=-2)
        mean = replace(self, origin=0 * self.origin).coefs(blocks, values)[..., 0]
        return np.stack([mean, first], axis=-2)


def in_equation(blocks: Blocks, shift: Array, in_mean: Array) -> Array:
    """C (..., m, k) from B."""
    return (operator(blocks, shift) @ _column(in_mean)).reshape(in_mean.shape)


def in_mean(blocks: Blocks, shift: Array, in_equation: Array) -> Array:
    """B (..., m, k) from C."""
    if not in_equation.any():
        return in_equation
    try:
        solution = np.linalg.solve(operator(blocks, shift), _column(in_equation))
    except np.linalg.LinAlgError:
        raise DataError(
            "The model has a unit root, so its intercept implies no mean. Difference the data, or "
            "use mean='sample' or trend='n'."
        ) from None
    return solution.reshape(in_equation.shape)


def implied_mean(blocks: Blocks, intercept: Array) -> Array:
    """a(1)^-1 intercept."""
    return in_mean(blocks, np.eye(1), intercept[:, None])[:, 0]


def _column(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], -1, 1)


def operator(blocks: Blocks, shift: Array) -> Array:
    """The matrix that maps the rows of B to those of C."""
    lags = np.concatenate([blocks.a0[..., None, :, :], -blocks.ar], axis=-3)
    powers = [np.eye(len(shift))]
    for _ in range(lags.shape[-3] - 1):
        powers.append(powers[-1] @ shift)
    size = len(shift) * lags.shape[-1]
    return np.einsum("lba,...lij->...iajb", powers, lags).reshape(*lags.shape[:-3], size, size)
