"""Checks and factors of covariance matrices."""

import numpy as np

from varma._errors import ModelError
from varma._kernels import factor
from varma._types import Array


def symmetric(matrix: Array) -> Array:
    """The symmetric part of a matrix, or of a stack of them."""
    return 0.5 * (matrix + matrix.swapaxes(-1, -2))


def unit_scale(cov: Array) -> Array:
    """Standard deviations from a covariance matrix, with 1 in the place of 0."""
    scale = np.sqrt(abs(np.diagonal(cov)))
    return np.where(scale > 0, scale, 1.0)


def covariance(name: str, cov: Array) -> Array:
    """Check that a square matrix is symmetric and positive semi-definite, in any units."""
    if np.count_nonzero(cov) == np.count_nonzero(np.diagonal(cov) > 0):  # a diagonal of variances
        return symmetric(cov)
    scale = unit_scale(cov)
    correlation = cov / scale / scale[:, None]
    if abs(correlation - correlation.T).max() > 1e-8:
        raise ModelError(f"{name} is not symmetric. Give a covariance matrix, not its factor.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise ModelError(
            f"{name} is not positive definite or semi-definite, so it is no covariance matrix. "
            "Check that variances are positive and correlations lie between -1 and 1."
        )
    return symmetric(cov)


def square_root(cov: Array) -> Array:
    """A factor R with R R' = cov, which may be singular. It varies continuously with cov."""
    scale = unit_scale(cov)
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def lower_root(cov: Array) -> Array:
    """The Cholesky factor, with a zero column where a variable is a function of those before."""
    root = np.zeros(cov.shape)
    for j in range(len(cov)):
        column = cov[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > 1e-14 * cov[j, j]:
            root[j:, j] = column / np.sqrt(column[0])
    return root


def upper_triangle(matrix: Array) -> Array:
    """R with R' R = matrix' matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def positive_inverse(matrix: Array) -> Array:
    """That of an information or covariance matrix; positive definite whatever rounding has done."""
    out = np.empty(matrix.shape)
    factor.positive_inverse(np.ascontiguousarray(matrix), out)
    return out


def column_echelon(matrix: Array) -> Array:
    """The basis of a matrix's columns that is I in the first rows that are independent.

    An entry is zero if its terms cancel to ten digits, which the units of neither the rows nor the
    columns affect.
    """
    basis, rank = matrix.astype(float), 0
    for row in basis:
        if not row[rank:].any():
            continue
        largest = abs(basis[:, rank:]).max(axis=0)
        pivot = rank + int(np.argmax(abs(row[rank:]) / np.where(largest > 0, largest, 1)))
        basis[:, [rank, pivot]] = basis[:, [pivot, rank]]
        column = basis[:, rank] / row[rank]
        removed = np.outer(column, row)
        basis -= removed
        basis[abs(basis) <= 1e-10 * abs(removed)] = 0
        basis[:, rank] = column + 0.0  # which has no negative zeros
        rank += 1
    return basis[:, :rank]
