"""Linear restrictions on an affine family of models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, VarmaWarning, warn
from varma._types import Array, Indices
from varma.models.affine import Affine
from varma.models.coefficients import require_unit_lower


def linear_system(weights: Any, values: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and r of R theta = r, from a matrix, or from names and dicts of names and weights."""
    rows = [weights] if isinstance(weights, str | Mapping) else weights
    if isinstance(rows, list | tuple) and all(isinstance(row, str | Mapping) for row in rows):
        matrix = np.zeros((len(rows), len(names)))
        for i, row in enumerate(rows):
            for name, weight in ({row: 1} if isinstance(row, str) else row).items():
                column = check.position("parameter", name, names)
                matrix[i, column] += check.number(f"The weight of {name}", weight)
            if isinstance(row, Mapping):
                _check_weights(row, values)
    else:
        matrix = np.atleast_2d(check.floats("weights", weights, error=ArgumentError))
    values = check.floats("values", values, error=ArgumentError)
    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise ArgumentError(
            f"weights has the shape {matrix.shape}, but must be (restrictions, {len(names)})."
        )
    if values.shape not in ((), (len(matrix),)):
        raise ArgumentError(f"values must be one number or {len(matrix)}, one per restriction.")
    return matrix, values + np.zeros(len(matrix))


def _check_weights(row: Mapping[str, float], values: Any) -> None:
    """A dict holds weights, which are easily mistaken for the values to impose."""
    remedy = "A dict holds weights. To give parameters values, pass their names, then the values."
    if not any(row.values()):
        raise ArgumentError(f"The weights {dict(row)} are all zero, and restrict nothing. {remedy}")
    if len(row) == 1 and abs(*row.values()) != 1 and not np.any(values):
        warn(f"{dict(row)} says that this parameter is 0. {remedy}", VarmaWarning)


def restricted_form(form: Affine, matrix: Array, values: Array) -> Affine:
    """Eliminate one parameter per restriction, its last. The others keep their meaning."""
    system = np.column_stack([matrix, values])
    pivots: dict[int, int] = {}
    for i, row in enumerate(system):
        row[abs(row) < 1e-12 * abs(matrix[i]).max()] = 0
        (used,) = np.nonzero(row[:-1])
        if not len(used):
            if abs(row[-1]) > 1e-10 * abs(values).max():
                raise ModelError(f"Restriction {i + 1} contradicts those before it. Drop one.")
            continue
        pivots[int(used[-1])] = i
        row /= row[used[-1]]
        others = np.arange(len(system)) != i
        system[others] -= np.outer(system[others, used[-1]], row)
    gone, rows = list(pivots), list(pivots.values())
    kept = np.setdiff1d(np.arange(form.size), gone)
    dense = form.dense()
    offset = form.offset + (dense[:, gone] @ system[rows, -1]).reshape(form.offset.shape)
    reduced = dense[:, kept] - dense[:, gone] @ system[rows][:, kept]
    return checked_form(form.p, form.q, offset, reduced)


def checked_form(p: int, q: int, offset: Array, matrix: Array) -> Affine:
    """The family offset + matrix theta, if every theta gives a model, and each a different one."""
    free = matrix.any(axis=1).reshape(offset.shape)
    stack = np.where(free, np.nan, offset)
    require_unit_lower(stack[0])
    if np.triu(stack[-1], 1).any() or not np.diagonal(stack[-1]).all():
        raise ModelError(
            "The Cholesky factor of sigma must be lower triangular, and no entry of its diagonal "
            "may be fixed at zero."
        )
    norms = np.linalg.norm(matrix, axis=0)
    if len(norms) and (not norms.all() or np.linalg.matrix_rank(matrix / norms) < len(norms)):
        raise ModelError("The columns of H are linearly dependent. Drop the redundant parameters.")
    owners, entries = (np.ascontiguousarray(index) for index in np.nonzero(matrix.T))
    return Affine(p, q, offset, entries, owners, matrix[entries, owners], matrix.shape[1])


def leading_entries(form: Affine) -> Indices:
    """For each parameter, the first entry that it moves, counting down the columns.

    An entry that no other parameter moves goes before one that is shared.
    """
    block, row, column = np.unravel_index(form.entries, form.offset.shape)
    shared = np.bincount(form.entries)[form.entries] > 1
    order = np.lexsort((row, column, block, shared, form.owners))
    return form.entries[order][np.unique(form.owners[order], return_index=True)[1]]


def coordinates(form: Affine, stack: Array) -> Array:
    """The least-squares theta for a stack, or for each of several."""
    pulled = form.pull_back(stack - form.offset)
    if np.bincount(form.entries).max(initial=0) <= 1:  # the columns of H are orthogonal
        return pulled / np.bincount(form.owners, form.weights**2, form.size)
    dense = form.dense()
    return np.linalg.solve(dense.T @ dense, pulled.T).T


def project(form: Affine, stack: Array, scale: Array) -> tuple[Array, Array]:
    """The theta nearest to a stack, and how far each entry is off, in units of `scale`."""
    scaled, factors = form.in_units(scale)
    target = Affine.constant(stack, form.p, form.q).in_units(scale)[0].offset
    theta = coordinates(scaled, target)
    gap = abs(scaled.fill(theta) - target) / np.maximum(1, abs(target))
    if len(form.entries) == form.size == len(set(form.entries)):  # exact to the last digit
        return coordinates(form, stack), gap
    return theta / factors, gap
