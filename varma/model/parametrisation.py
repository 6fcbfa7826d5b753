"""Affine and bilinear maps from the free parameters theta to the matrices of a VARMA in m series

a0 w_t = sum_i ar_i w_{t-i} + a0 u_t + sum_j ma_j u_{t-j},    cov(u_t) = sigma = chol chol'.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, NotStationaryError
from varma._linalg import lower_root, upper_triangle
from varma._types import Array, Indices, Mask
from varma.model import reduced_form
from varma.model.reduced_form import Blocks, Reduced

# The fields of a Parametrisation that define its affine map, in the order of `free_entries`.
_AFFINE_FIELDS = "offset", "entries", "owners", "weights", "size"


@dataclass(frozen=True, eq=False)
class Parametrisation:
    """A family of VARMA models, as the affine map stack = offset + H theta.

    The stack is an (n, m, m) array of the matrices that `layout` lists: here a0, ar, ma and chol.
    H is sparse: for each i, weights[i] * theta[owners[i]] is added to stack.flat[entries[i]].
    """

    p: int
    q: int
    offset: Array
    entries: Indices
    owners: Indices
    weights: Array
    size: int  # the length of theta
    title: str  # the kind of restrictions, such as "echelon form (2, 1)"; empty if there are none

    @classmethod
    def of_pattern(cls, pattern: Blocks, title: str = "") -> Self:
        """Make the family in which each NaN of `pattern` is a parameter, in vec order."""
        return cls(len(pattern.ar), len(pattern.ma), *free_entries(pattern.stack()), title)

    @cached_property
    def m(self) -> int:
        """The number of series."""
        return self.offset.shape[1]

    @property
    def layout(self) -> dict[str, int]:
        """The name of each block of the stack, in order, and its number of matrices."""
        return {"a0": 1, "ar": self.p, "ma": self.q, "chol": 1}

    @property
    def rank(self) -> int | None:
        """The cointegrating rank; None unless the form is an error-correction form."""
        return None

    @property
    def unit_roots(self) -> int | None:
        """The number of common trends, m - rank; None unless the form has a cointegrating rank."""
        return None if self.rank is None else self.m - self.rank

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The slice of the stack's first axis that each block occupies."""
        ends = np.cumsum(list(self.layout.values())).tolist()
        return dict(zip(self.layout, map(slice, [0, *ends], ends), strict=False))

    @property
    def label(self) -> str:
        """The name of the model with its restrictions, such as "VARMA(2,1), restricted"."""
        return f"{self.stem}, {self.title}" if self.title else self.stem

    @property
    def stem(self) -> str:
        """The name of the model without its restrictions, such as "VARMA(2,1)"."""
        p, q = self.p, self.q
        name = f"AR({p})" if q == 0 else f"MA({q})" if p == 0 else f"ARMA({p},{q})"
        return "V" * (self.m > 1) + name

    @cached_property
    def free(self) -> Mask:
        """A mask of the entries of the stack that depend on theta."""
        free = np.zeros(self.offset.shape, dtype=bool)
        free.flat[self.entries] = True
        return free

    @cached_property
    def is_unrestricted(self) -> bool:
        """Whether a0 = I and all else is free, with theta in vec order."""
        pairs: Any = zip(_AFFINE_FIELDS, free_entries(self.unrestricted_pattern()), strict=True)
        return all(np.array_equal(getattr(self, name), value) for name, value in pairs)

    def unrestricted_pattern(self) -> Array:
        """Return the stack of the unrestricted model of these orders, with NaN where it is free."""
        stack = np.full(self.offset.shape, np.nan)
        stack[0], stack[-1] = np.eye(self.m), free_chol(self.m)
        return stack

    @cached_property
    def is_selection(self) -> bool:
        """Whether H is a selection matrix: each parameter equals one entry of the stack."""
        is_unshared = len(self.entries) == self.free.sum() and not self.offset[self.free].any()
        is_in_order = np.array_equal(self.owners, np.arange(self.size))
        return bool(is_unshared and is_in_order and (self.weights == 1).all())

    @cached_property
    def has_a0(self) -> bool:
        """Whether a0 can differ from the identity."""
        return bool(self.free[0].any() or np.count_nonzero(self.offset[0]) > self.m)

    @cached_property
    def widest_equation(self) -> int:
        """The largest number of free coefficients in one equation."""
        return int(self.free[:-1].sum(axis=(0, 2)).max())

    def without_ma(self) -> "Parametrisation | None":
        """Return the nested VAR in which the MA parameters are zero, or None if there is none.

        There is none if an MA coefficient has a nonzero offset or is tied to another block, or if
        this is a subclass.
        """
        span, is_ma = self.spans["ma"], self.params_in("ma")
        if type(self) is not Parametrisation or self.offset[span].any():
            return None
        if (is_ma & self.params_in("a0", "ar", "chol")).any():
            return None
        kept, offset = ~is_ma[self.owners], np.delete(self.offset, span, axis=0)
        is_chol = self.entries >= span.stop * self.m**2
        entries = (self.entries - is_chol * self.q * self.m**2)[kept]
        owners, size = (np.cumsum(~is_ma) - 1)[self.owners[kept]], int((~is_ma).sum())
        return Parametrisation(self.p, 0, offset, entries, owners, self.weights[kept], size, "")

    def same_as(self, other: "Parametrisation") -> bool:
        """Return whether every theta gives the same model in both parametrisations."""
        return (self.stem, self.layout) == (other.stem, other.layout) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in _AFFINE_FIELDS
        )

    def fill(self, theta: Array) -> Array:
        """Return the stack offset + H theta[:size], or one stack for each row of a 2-D theta."""
        size, lead = self.offset.size, theta.shape[:-1]
        if self.is_selection and not lead:
            stack = self.offset.copy()
            stack.put(self.entries, theta[: self.size])
            return stack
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
        """Return views of the a0, ar, ma and chol blocks of a stack, or of several stacks."""
        ar, ma = stack[..., self.spans["ar"], :, :], stack[..., self.spans["ma"], :, :]
        return Blocks(stack[..., 0, :, :], ar, ma, stack[..., -1, :, :])

    def blocks(self, theta: Array) -> Blocks:
        """Return the model's matrices at theta, or at each row of a 2-D theta."""
        return self.multiplied(self.fill(theta))

    def multiplied(self, stack: Array) -> Blocks:
        """Return the model's matrices from a stack, or several. Subclasses multiply out factors."""
        return self.split(stack)

    def factored(self, model: Blocks) -> Array:
        """Return the stack of a model with this family's orders: the inverse of `multiplied`."""
        return model.stack()

    def reduced(self, theta: Array) -> Reduced:
        """Return the reduced form at theta, or at each row of a 2-D theta."""
        return self.blocks(theta).reduced()

    def radii(self, theta: Array) -> tuple[float, float]:
        """Return the largest moduli of the inverse AR and MA roots, ignoring imposed unit roots."""
        return self.pole_radius(theta), self.reduced(theta).zero_radius

    def pole_radius(self, theta: Array) -> float:
        """Return the largest modulus of an inverse AR root, ignoring imposed unit roots."""
        blocks = self.blocks(theta)
        return polynomials.radius(blocks.over_a0(blocks.ar), self.unit_roots or 0)

    def mirrored(self, stack: Array) -> tuple[Array, bool] | None:
        """Reflect the MA roots inside the unit circle to the outside; None if there are none.

        Return the new stack, which may break the restrictions, and whether its exact likelihood is
        the same.
        """
        stack = stack.copy()
        blocks = self.split(stack)
        if polynomials.radii(-(ma := blocks.over_a0(blocks.ma))[None], 1)[0] <= 1:
            return None
        ma, sigma = reduced_form.invertible(ma, blocks.chol)
        blocks.ma[:], blocks.chol[:] = blocks.a0 @ ma, lower_root(sigma)
        return stack, True

    @property
    def has_degree(self) -> bool:
        """Whether this is the whole of a form from `echelon.of_degree`, with nothing else fixed."""
        return type(self) is Parametrisation and self.title.startswith("degree")

    @property
    def can_reorder(self) -> bool:
        """Whether the series can be permuted, with `in_order` and `reordered`."""
        return self.is_unrestricted or self.has_degree

    def in_order(self, order: Indices) -> "Parametrisation":
        """Return the family for the permuted series: new series i is old order[i]."""
        if self.is_unrestricted:
            return self
        pattern = np.where(self.free, np.nan, self.offset)[:, order[:, None], order]
        return self.of_pattern(self.split(pattern)._replace(chol=free_chol(self.m)), self.title)

    def reordered(self, order: Indices, theta: Array, coefs: Array) -> tuple[Array, Array]:
        """Return theta and the regressors' coefficients (..., m, k) for the permuted series.

        The new theta belongs to the family `in_order(order)`. Leading axes run over models.
        """
        stack = self._permuted_stack(order, theta)
        return self.in_order(order).coordinates(stack), coefs[..., order, :]

    def _permuted_stack(self, order: Indices, theta: Array) -> Array:
        """Return the stack at theta with rows and columns permuted, and chol triangular again."""
        stack = self.fill(theta)[..., order, :]
        factor = upper_triangle(self.split(stack).chol.swapaxes(-1, -2)).swapaxes(-1, -2)
        stack = stack[..., order]
        self.split(stack).chol[:] = factor * np.sign(np.einsum("...ii->...i", factor))[..., None, :]
        return stack

    def adjoint(self, d_stack: Array) -> Array:
        """Return H' d_stack: the gradient (..., size) in theta, from the stack's (..., n, m, m)."""
        flat = d_stack.reshape(-1, self.offset.size)
        d_theta = np.zeros((self.size, len(flat)))
        parts = (flat[:, self.entries] * self.weights).T
        if len(self.owners) == self.size:
            d_theta[self.owners] = parts
        else:
            np.add.at(d_theta, self.owners, parts)
        return d_theta.T.reshape((*d_stack.shape[:-3], self.size))

    def coordinates(self, stack: Array) -> Array:
        """Return the theta whose stack is nearest to `stack` by least squares, or one for each."""
        if self.is_selection:
            return stack.reshape(*stack.shape[:-3], self.offset.size).take(self.entries, axis=-1)
        right_side = self.adjoint(stack - self.offset)
        if self.free.sum() == len(self.entries):  # the columns of H are orthogonal
            return right_side / np.bincount(self.owners, self.weights**2, self.size)
        dense = self.dense()
        return np.linalg.solve(dense.T @ dense, right_side.T).T

    def params_in(self, *names: str) -> Mask:
        """Return a mask of the parameters that enter the named blocks; by default all but chol."""
        if (key := frozenset(names)) not in self._masks:
            is_named = np.zeros(self.offset.shape, dtype=bool)
            for name in names or list(self.layout)[:-1]:
                is_named[self.spans[name]] = True
            counts = np.bincount(self.owners, is_named.ravel()[self.entries], self.size)
            self._masks[key] = counts > 0
        return self._masks[key].copy()

    @cached_property
    def _masks(self) -> dict[frozenset[str], Mask]:
        """The results of `params_in` so far."""
        return {}

    def per_row(self, *names: str) -> Array:
        """Return the number of parameters of the named blocks in each of the m equations.

        A parameter that enters several entries is split equally among them.
        """
        _, row, _ = np.unravel_index(self.entries, self.offset.shape)
        shares = self.params_in(*names)[self.owners] / np.bincount(self.owners)[self.owners]
        return np.bincount(row, shares, self.m).astype(float)

    def dense(self) -> Array:
        """Return H as a dense (offset.size, size) matrix."""
        matrix = np.zeros((self.offset.size, self.size))
        matrix[self.entries, self.owners] = self.weights
        return matrix

    def unit_factors(self, scale: Array) -> Array:
        """Return the entrywise factors that turn a stack for y into the stack for y / scale."""
        factor = np.empty(self.offset.shape)
        factor[:-1] = scale / scale[:, None]
        factor[-1] = 1 / scale[:, None]
        return factor

    def in_units(self, scale: Array) -> tuple[Self, Array]:
        """Return the family for y / scale, and factors f: f * theta is the same model in it."""
        factor = self.unit_factors(scale)
        if self.is_selection and (self.offset * factor == self.offset).all():
            return self, factor.ravel()[self.entries]
        weights = self.weights * factor.ravel()[self.entries]
        norms = np.sqrt(np.bincount(self.owners, weights**2, self.size))
        scaled = replace(self, offset=self.offset * factor, weights=weights / norms[self.owners])
        return scaled, norms

    def entry_names(self, entries: Sequence[int], series: Sequence[Hashable]) -> list[str]:
        """Return the names of these entries of the flattened stack.

        A name such as ar1[gdp,rate] gives the matrix and lag, the equation and the variable.
        The columns of alpha and beta are the cointegrating relations ec1, ec2, ...
        """
        matrices = [(name, lag + 1) for name, count in self.layout.items() for lag in range(count)]
        places = np.transpose(np.unravel_index(np.array(entries, dtype=int), self.offset.shape))
        names = []
        for matrix, i, j in places.tolist():
            block, lag = matrices[matrix]
            column = f"ec{j + 1}" if block in ("alpha", "beta") else series[j]
            has_lag = block not in ("a0", "alpha", "beta", "chol")
            names.append(f"{block}{lag if has_lag else ''}[{series[i]},{column}]")
        return names

    def names(self, series: Sequence[Hashable]) -> list[str]:
        """Return the name of each parameter: that of the first entry it enters, down the columns.

        An entry that depends on no other parameter is preferred to a shared one. If two names would
        be equal, the parameters are called theta1, theta2, ...
        """
        block, row, column = np.unravel_index(self.entries, self.offset.shape)
        shared = np.bincount(self.entries)[self.entries] > 1
        order = np.lexsort((row, column, block, shared, self.owners))
        leading = self.entries[order][np.unique(self.owners[order], return_index=True)[1]].tolist()
        if len(set(leading)) < self.size:
            return [f"theta{i + 1}" for i in range(self.size)]
        return self.entry_names(leading, series)


def free_entries(stack: Array) -> tuple[Array, Indices, Indices, Array, int]:
    """Return the `_AFFINE_FIELDS` that make each NaN of the stack a parameter, in vec order."""
    block, column, row = np.nonzero(np.isnan(stack).transpose(0, 2, 1))
    entries, n = np.ravel_multi_index((block, row, column), stack.shape), len(block)
    return np.nan_to_num(stack), entries, np.arange(n, dtype=np.intp), np.ones(n), n


def free_chol(m: int) -> Array:
    """Return the pattern of an unrestricted Cholesky factor: NaN on and below the diagonal."""
    return np.where(np.tri(m), np.nan, 0.0)


def require_few_parameters(count: int) -> None:
    """Raise an error if a template has too many parameters for numerical optimisation."""
    if count > check.MAX_PARAMETERS:
        raise ArgumentError(
            f"This template has {count:,} or more parameters, and the limit is "
            f"{check.MAX_PARAMETERS:,}. Use fewer series, lower orders or an echelon form."
        )


class Term(NamedTuple):
    """A summand sign * stack[left] @ stack[right] of the matrix [a0, *ar, *ma, chol][target]."""

    target: int
    sign: float
    left: int
    right: int | None = None  # None stands for I
    transposed: bool = False  # whether the right factor is transposed


@dataclass(frozen=True, eq=False)
class Bilinear(Parametrisation):
    """A parametrisation whose stack holds factors of the coefficients, such as alpha and beta.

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
        """Return the model's matrices from a stack of factors, or several, as sums of `terms`."""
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


# Where the template allows, `anchor` and `random_theta` keep the inverse roots within this radius.
# The value is a judgement of what is well inside the unit circle.
_SAFE_RADIUS = 0.9


def moved_towards(point: Array, home: Array, shares: Iterable[float]) -> Iterator[Array]:
    """Yield home + share (point - home) for each share, to back off to a stable model `home`."""
    return (home + share * (point - home) for share in shares)


def anchor(form: Parametrisation, poles: bool = True, zeros: bool = True) -> Array:
    """Return a theta near white noise: stationary if `poles`, and invertible if `zeros`.

    Fixed values can make the model nearest to white noise unstable. A search then lowers the
    spectral radii and returns the best theta that it finds, which the caller must check.
    """
    white_noise = np.zeros(form.offset.shape)
    white_noise[0] = white_noise[-1] = np.eye(form.m)
    theta = form.coordinates(white_noise)

    def total_radius(theta: Array) -> float:
        return float(np.maximum(form.radii(theta), _SAFE_RADIUS)[[poles, zeros]].sum())

    best, target = total_radius(theta), _SAFE_RADIUS * (poles + zeros)
    is_coefficient = ~form.params_in("chol")
    if best <= target or not is_coefficient.any():
        return theta
    # Radii are not smooth where roots meet, so this is a random search with a shrinking step.
    # The step sizes and the number of trials are judgements.
    rng = np.random.default_rng(0)
    for step in np.geomspace(1, 0.003, 1500):
        trial = theta + step * is_coefficient * rng.standard_normal(form.size)
        if (value := total_radius(trial)) < best:
            theta, best = trial, value
            if best <= target:
                break
    return theta


def random_theta(form: Parametrisation, rng: np.random.Generator) -> Array:
    """Draw the theta of a stationary and invertible model.

    A random perturbation of the model nearest to white noise is scaled down until the AR and MA
    spectral radii are within their bounds. Its size and the scaling steps are judgements.
    """
    centre = anchor(form)
    bounds = np.array(form.radii(centre))
    if bounds.max() >= 1 - polynomials.ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary and invertible model in this template: its fixed values put a "
            "root on or inside the unit circle. Change or free them."
        )
    # Where fixed values force a radius above the safe one, allow half of the way from there to 1.
    bounds = np.maximum(_SAFE_RADIUS, np.where(bounds > _SAFE_RADIUS, (1 + bounds) / 2, 0))
    m = form.m
    change = rng.standard_normal(form.offset.shape) * 0.7 / np.sqrt(m)
    change[-1] = np.tril(change[-1], -1) + np.diag(rng.uniform(-0.3, 0.5, m))
    is_ma = np.repeat([name in ("ma", "sma") for name in form.layout], list(form.layout.values()))
    sides = np.flatnonzero(~is_ma[:-1]), np.flatnonzero(is_ma)  # the AR and the MA matrices
    for attempt in range(200):
        theta = form.coordinates(form.fill(centre) + change)
        outside = np.array(form.radii(theta)) > bounds
        if not outside.any():
            return theta
        # Shrink the side that is outside. After 20 attempts shrink both, as they may be linked.
        for side, shrink in zip(sides, outside, strict=True):
            change[side] *= 0.8 if shrink or attempt > 20 else 1.0
    return centre
