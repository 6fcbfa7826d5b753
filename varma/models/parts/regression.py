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
        """Return an unrestricted regression. With inputs, it reports an intercept, not a mean."""
        pattern = np.full((m, len(terms.names)), np.nan)
        has_intercept = terms.in_equation and terms.constant and not terms.cointegrated
        return cls(pattern, origin, terms.shift, terms.trend, int(has_intercept))

    @classmethod
    def none(cls, m: int) -> "Regression":
        """Return the regression without regressors, for m series of mean zero."""
        return cls(np.zeros((m, 0)), np.zeros(0), np.zeros((0, 0)))

    @property
    def constant(self) -> bool:
        """Whether the first regressor is all ones."""
        return self.trend != "n"

    def of_relations(self, anchors: Mask) -> "Regression":
        """Restrict the regression for a cointegrated model, in which only beta' y has a mean.

        `anchors`, the series on which beta is normalised, carry that mean. Under "drift" their
        trends follow from the other series' trends.
        """
        pattern = self.pattern.copy()
        pattern[~anchors, : self.constant] = 0
        if self.trend == "drift":
            pattern[anchors, 1] = 0
        return replace(self, pattern=pattern)

    @property
    def inputs(self) -> int:
        """The number of regressors that enter the equation."""
        return len(self.origin)

    @property
    def k(self) -> int:
        """The number of regressors that enter the mean."""
        return self.pattern.shape[1] - self.inputs

    @cached_property
    def free(self) -> Mask:
        """A flat mask of the free coefficients, regressor by regressor."""
        return np.isnan(self.pattern).T.ravel()

    @property
    def has_intercept(self) -> bool:
        """Whether users see an intercept in the place of the mean."""
        return self.constant and self.reported > 0

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """Return a label for each free coefficient."""
        terms = ["intercept", *regressors[1:]] if self.has_intercept else regressors
        names = [f"{term}[{name}]" for term in terms for name in series]
        return [name for name, free in zip(names, self.free, strict=True) if free]

    def pack(self, coefs: Array) -> Array:
        """Return the free entries of coefs (..., m, k) as a vector."""
        flat = coefs.swapaxes(-1, -2).reshape((*coefs.shape[:-2], self.pattern.size))
        return flat[..., self.free]

    def fill(self, values: Array) -> Array:
        """Return coefs (..., m, k) from its free entries, inverting `pack`."""
        flat = np.empty((*values.shape[:-1], self.pattern.size))
        flat[:] = self.pattern.T.ravel()
        flat[..., self.free] = values
        return flat.reshape(values.shape[:-1] + self.pattern.T.shape).swapaxes(-1, -2)

    def report(self, blocks: Blocks | None, coefs: Array) -> Array:
        """Return the free coefficients as users see them, with C for the `reported` terms."""
        if n := self.reported:
            assert blocks is not None
            coefs = coefs.copy()
            coefs[..., :n] = in_equation(blocks, self.shift[:n, :n], coefs[..., :n])
            coefs[..., 0] -= coefs[..., self.k :] @ self.origin
        return self.pack(coefs)

    def coefs(self, blocks: Blocks | None, values: Array) -> Array:
        """Return coefs (..., m, k) from the values that users see, inverting `report`."""
        coefs = self.fill(values)
        if n := self.reported:
            assert blocks is not None
            coefs[..., 0] += coefs[..., self.k :] @ self.origin
            coefs[..., :n] = in_mean(blocks, self.shift[:n, :n], coefs[..., :n])
        return coefs

    def mean_and_intercept(self, blocks: Blocks, values: Array) -> Array:
        """Return the mean and the intercept, (..., 2, m), with all other regressors at zero."""
        coefs = self.fill(values)
        first = coefs[..., 0] if self.constant else np.zeros(coefs.shape[:-1])
        if not self.has_intercept:
            return np.stack([first, (blocks.level @ first[..., None])[..., 0]], axis=-2)
        mean = replace(self, origin=0 * self.origin).coefs(blocks, values)[..., 0]
        return np.stack([mean, first], axis=-2)


def in_equation(blocks: Blocks, shift: Array, in_mean: Array) -> Array:
    """Return the terms' coefficients C (..., m, k) in the equation, from B in the mean."""
    return (mean_to_equation(blocks, shift) @ _column(in_mean)).reshape(in_mean.shape)


def in_mean(blocks: Blocks, shift: Array, in_equation: Array) -> Array:
    """Return the terms' coefficients B (..., m, k) in the mean, from C in the equation."""
    if not in_equation.any():
        return in_equation
    try:
        solution = np.linalg.solve(mean_to_equation(blocks, shift), _column(in_equation))
    except np.linalg.LinAlgError:
        raise DataError(
            "The model has a unit root, so its intercept implies no mean. Difference the data, or "
            "use mean='sample' or trend='n'."
        ) from None
    return solution.reshape(in_equation.shape)


def implied_mean(blocks: Blocks, intercept: Array) -> Array:
    """Return the mean a(1)^-1 intercept."""
    return in_mean(blocks, np.eye(1), intercept[:, None])[:, 0]


def _column(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], -1, 1)


def mean_to_equation(blocks: Blocks, shift: Array) -> Array:
    """Return the matrix that maps B to C, both flattened row by row."""
    lags = np.concatenate([blocks.a0[..., None, :, :], -blocks.ar], axis=-3)
    powers = [np.eye(len(shift))]
    for _ in range(lags.shape[-3] - 1):
        powers.append(powers[-1] @ shift)
    size = len(shift) * lags.shape[-1]
    return np.einsum("lba,...lij->...iajb", powers, lags).reshape(*lags.shape[:-3], size, size)
