"""Read a user's coefficient matrices, and impose linear restrictions on a parametrisation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, ModelError, VarmaWarning, warn
from varma._types import Array, Numbers
from varma.data.sample import default_names
from varma.model.parametrisation import Parametrisation
from varma.model.reduced_form import Blocks


def as_lags(name: str, value: Numbers | None, finite: bool = True) -> Array:
    """Return the argument `name` as a (lags, m, m) array.

    Numbers are the lags of one series, and a single matrix is one lag. None or an empty list gives
    the shape (0, 0, 0), which leaves the number of series open.
    """
    array = check.floats(name, () if value is None else value, finite=finite)
    if array.size == 0 and not (array.ndim == 3 and array.shape[1] == array.shape[2] > 0):
        return np.zeros((0, 0, 0))
    lags = array.reshape(-1, 1, 1) if array.ndim < 2 else array[None] if array.ndim == 2 else array
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2]:
        raise ModelError(
            f"{name} has the shape {array.shape}, but must be (lags, series, series). "
            "For one lag you may give a square matrix, and for one series a list of numbers."
        )
    return lags


def as_square(name: str, value: Numbers | None, finite: bool = True) -> Array | None:
    """Return the argument `name`, a matrix or a number, as an (m, m) array. None stays None."""
    if value is None:
        return None
    array = check.floats(name, value, finite=finite)
    matrix = array.reshape(1, 1) if array.size == 1 else array
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ModelError(f"{name} has the shape {array.shape}, but must be (series, series).")
    return matrix


def count_series(**arrays: Array | None) -> int:
    """Return the number of series, which all arrays must have as their last axis; 1 by default."""
    sizes = {name: a.shape[-1] for name, a in arrays.items() if a is not None and a.shape[-1]}
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} is for {size}" for name, size in sizes.items())
        raise ModelError(f"The arguments disagree on the number of series: {listed}.")
    return next(iter(sizes.values()), 1)


def require_unit_lower(a0: Array) -> None:
    """Raise an error unless a0 is unit lower triangular. NaN is allowed below the diagonal."""
    if not np.array_equal(np.triu(a0), np.eye(len(a0))):
        raise ModelError(
            "a0 must be unit lower triangular: ones on the diagonal and zeros above it. "
            "Model.from_polynomials takes other leading coefficients."
        )


def linear_system(
    weights: Any, values: Any, names: Sequence[str], aliases: Sequence[str] = ()
) -> tuple[Array, Array]:
    """Return R and r of the restrictions R theta = r, from the user's `weights` and `values`.

    `weights` is a matrix, a parameter's name, a dict of names and weights, or a list of names and
    dicts. `names` lists the parameters, and `aliases` may give each a second name.
    """
    if isinstance(weights, pd.Series | pd.DataFrame):
        table = pd.DataFrame(weights).T if isinstance(weights, pd.Series) else weights
        if not table.columns.equals(pd.RangeIndex(table.shape[1])):  # it names the parameters
            weights = table.to_dict("records")
        values = _in_order_of(values, table.index)
    elif isinstance(weights, list | tuple) and all(isinstance(row, str) for row in weights):
        values = _in_order_of(values, weights)
    rows = [weights] if isinstance(weights, str | Mapping) else weights
    if isinstance(rows, list | tuple) and all(isinstance(row, str | Mapping) for row in rows):
        matrix = np.zeros((len(rows), len(names)))
        for i, row in enumerate(rows):
            for name, weight in ({row: 1} if isinstance(row, str) else row).items():
                known = aliases if aliases and name not in names else names
                column = check.position("parameter", name, known)
                matrix[i, column] += check.number(f"The weight of {name}", weight)
            if isinstance(row, Mapping):
                _check_weights_dict(row, values)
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


def _in_order_of(values: Any, labels: Sequence[Any]) -> Any:
    """Return a Series of right-hand sides at the restrictions' labels, if it has them all."""
    has_labels = isinstance(values, pd.Series) and set(labels) <= set(values.index)
    return values.loc[list(labels)] if has_labels else values


def _check_weights_dict(row: Mapping[str, float], values: Any) -> None:
    """Raise an error, or warn, if a dict of weights seems to be meant as values to impose."""
    remedy = "A dict holds weights. To give parameters values, pass their names, then the values."
    if not any(row.values()):
        raise ArgumentError(f"The weights {dict(row)} are all zero, and restrict nothing. {remedy}")
    if len(row) == 1 and abs(*row.values()) != 1 and not np.any(values):
        warn(f"{dict(row)} says that this parameter is 0. {remedy}", VarmaWarning)


def restricted_form(form: Parametrisation, matrix: Array, values: Array) -> Parametrisation:
    """Return the form with the restrictions matrix @ theta = values imposed.

    By Gauss-Jordan elimination, each restriction removes the last parameter in it. The others keep
    their meaning. Redundant restrictions are ignored. The relative tolerances for zero, 1e-12 and
    1e-10, are judgements of the rounding error.
    """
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
    eliminated, rows = list(pivots), list(pivots.values())
    kept = np.setdiff1d(np.arange(form.size), eliminated)
    dense = form.dense()
    offset = form.offset + (dense[:, eliminated] @ system[rows, -1]).reshape(form.offset.shape)
    reduced = dense[:, kept] - dense[:, eliminated] @ system[rows][:, kept]
    return checked_form(form, offset, reduced)


def checked_form(like: Parametrisation, offset: Array, matrix: Array) -> Parametrisation:
    """Return a copy of `like` whose a0, ar, ma and chol are offset + matrix @ theta, if valid.

    Every theta must give a unit lower triangular a0 and a lower triangular Cholesky factor, and
    different thetas must give different models.
    """
    free = matrix.any(axis=1).reshape(offset.shape)
    pattern = like.split(np.where(free, np.nan, offset))
    if not np.triu(like.free[0]).any():  # as it can be in `echelon.of_degree`, in another order
        require_unit_lower(pattern.a0)
    if np.triu(pattern.chol, 1).any() or not np.diagonal(pattern.chol).all():
        raise ModelError(
            "The Cholesky factor of sigma must be lower triangular, and no entry of its diagonal "
            "may be fixed at zero."
        )
    norms = np.linalg.norm(matrix, axis=0)
    if len(norms) and (not norms.all() or np.linalg.matrix_rank(matrix / norms) < len(norms)):
        raise ModelError("The columns of H are linearly dependent. Drop the redundant parameters.")
    owners, entries = (np.ascontiguousarray(index) for index in np.nonzero(matrix.T))
    sparse: Any = {"entries": entries, "owners": owners, "weights": matrix[entries, owners]}
    return replace(like, offset=offset, size=matrix.shape[1], title="restricted", **sparse)


def nearest(form: Parametrisation, model: Blocks) -> tuple[Array, str]:
    """Return the theta nearest to a model, and the name of what breaks the restrictions.

    The name is "" if nothing does. The tolerances, 1e-7 for a product such as alpha beta' and 1e-8
    for an entry, are judgements: about half of the digits of a float.
    """
    ar, ma = polynomials.padded(model.ar, form.p), polynomials.padded(model.ma, form.q)
    padded = model._replace(ar=ar, ma=ma)
    if np.triu(form.free[0]).any() and type(form) is Parametrisation:
        padded = _with_a0_of(form, padded)
    stack = form.factored(padded)
    theta, distance = project(form, stack)
    scale = np.linalg.norm(model.chol, axis=1)
    if abs((form.multiplied(stack).stack() - padded.stack()) * scale / scale[:, None]).max() > 1e-7:
        return theta, "product of factors"
    if model.ar[form.p :].any() or model.ma[form.q :].any():
        return theta, f"order {len(model.ar), len(model.ma)}"
    worst = [int(distance.argmax())] if distance.max() > 1e-8 else []
    return theta, "".join(form.entry_names(worst, default_names(form.m)))


def _with_a0_of(form: Parametrisation, model: Blocks) -> Blocks:
    """Multiply a model's reduced form by the a0 of the family that suits it best.

    A `Model` cannot have an a0 that is triangular only in another order of the series. That a0
    times the reduced lags equals the family's lags is linear in theta, so least squares finds it.
    """
    scale, lags = np.linalg.norm(model.chol, axis=1), model.over_a0(model.stack()[1:-1])
    stacks = form.fill(np.eye(form.size + 1, form.size))  # the last is at theta = 0
    misfits = ((stacks[:, :1] @ lags - stacks[:, 1:-1]) * scale / scale[:, None]).reshape(
        len(stacks), -1
    )
    columns = misfits[:-1] - misfits[-1]
    norms = np.linalg.norm(columns, axis=1) + ~columns.any(axis=1)
    a0 = form.fill(np.linalg.lstsq(columns.T / norms, -misfits[-1], rcond=None)[0] / norms)[0]
    return Blocks(a0, a0 @ lags[: form.p], a0 @ lags[form.p :], model.chol)


def project(form: Parametrisation, stack: Array) -> tuple[Array, Array]:
    """Return the least squares theta for a stack (n, m, m) of matrices, and each entry's misfit.

    The matrices are those of `form.layout`. Each series is first divided by the standard deviation
    of its error. The misfit is absolute, or relative for entries that then exceed 1 in size.
    """
    scale = np.linalg.norm(form.split(stack).chol, axis=1)
    scaled, factors = form.in_units(scale)
    target = stack * form.unit_factors(scale)
    theta = scaled.coordinates(target)
    distance = abs(scaled.fill(theta) - target) / np.maximum(1, abs(target))
    if len(form.entries) == form.size == form.free.sum():  # no ties: avoid rounding by rescaling
        return form.coordinates(stack), distance
    return theta / factors, distance
