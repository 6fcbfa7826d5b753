"""Cointegrating relations: a user's restrictions on them, and a fit's estimates of them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Immutable
from varma._linalg import column_echelon
from varma._types import Array, TableLike
from varma.data.sample import Sample
from varma.estimation.applied import AppliedVarma
from varma.forecasting.levels import ForecastUnits
from varma.model.error_correction import ErrorCorrection

# A weight whose term is below this share of the largest in its column of H counts as zero. The
# value is a judgement: a few hundred times the machine precision.
_ROUNDING = 1e-13


class Relations(Immutable):
    """Johansen's restriction ``beta = H phi``, for the argument `relations` of `fit`.

    Every relation is a combination of the s columns of H, with weights phi that are estimated. A
    constant or a trend in the relations stays free. `lr_test` against the fit without the
    restriction has ``rank * (series - s)`` degrees of freedom.

    Parameters
    ----------
    H
        ``(series, s)``, with independent columns and ``rank <= s``; a vector is one column. A
        DataFrame's index or a dict's keys name the series, and a list of dicts has one for each
        column. A series that is not named takes no part in the relations.

    Examples
    --------
    >>> model = varma.Model.from_error_correction([-0.3, 0.2, 0.1], [1, -1, 0.5])
    >>> y = model.simulate(300, rng=0)
    >>> opposite = varma.Relations([[1, 0], [-1, 0], [0, 1]])
    >>> fit = varma.fit(y, order=(1, 0), rank=1, relations=opposite)
    >>> fit.beta["ec1"].round(1).tolist()
    [1.0, -1.0, 0.5]
    >>> varma.lr_test(fit, varma.fit(y, order=(1, 0), rank=1)).df
    1
    """

    _weights: Array
    _names: tuple[Hashable, ...] | None

    def __init__(self, H: TableLike) -> None:
        names, rows = _names_and_rows(H)
        weights = check.floats("H", rows, error=ArgumentError)
        if weights.ndim not in (1, 2) or not weights.size:
            raise ArgumentError(
                f"H has the shape {weights.shape}, but must be (series, s), with a column for each "
                "combination of the series that may enter the relations."
            )
        weights = weights.reshape(len(weights), -1)
        if len(weights) < weights.shape[1]:
            raise ArgumentError(
                f"H has the shape {weights.shape}, but needs a row for each series, and at most as "
                "many columns. If its rows are the combinations of the series, transpose it."
            )
        _require_independent(weights)
        self._set(_weights=weights, _names=names)

    def __repr__(self) -> str:
        rows = self._weights.tolist()
        named = rows if self._names is None else dict(zip(self._names, rows, strict=True))
        return f"Relations({named})"


def span_of(relations: Relations, sample: Sample, rank: int | None) -> Array:
    """Return H (m, s) in the order of the sample's series, after checking it against the rank."""
    weights, names = relations._weights, relations._names  # noqa: SLF001
    m, s = len(sample.names), weights.shape[1]
    if not rank:
        raise ArgumentError(
            f"Relations(H) needs the number of relations, which H does not fix. Pass rank=1, or up "
            f"to the {s} columns of H; varma.rank_test estimates it."
            if s > 1
            else "Relations(H) needs the number of relations. H has one column, so pass rank=1."
        )
    if rank > s:
        raise ArgumentError(
            f"rank is {rank}, but the columns of H span at most {s}. Lower the rank, or add "
            "columns to H."
        )
    if names is None and len(weights) != m:
        raise ArgumentError(
            f"H has {len(weights)} rows, but y has {m} series. Give one row for each series, and "
            "none for a constant or a trend, which stay free."
        )
    rows = range(m) if names is None else [check.position("series", n, sample.names) for n in names]
    if len(set(rows)) < len(rows):
        raise ArgumentError("H names a series twice. Give each series one row.")
    span = np.zeros((m, s))
    span[list(rows)] = weights
    # A computed H, such as a null space, has rounding errors in the place of zeros, and a relation
    # must not be normalised on one of those.
    sizes = abs(span) * np.nanmax(abs(sample.values), axis=0)[:, None]
    span[sizes < _ROUNDING * sizes.max(axis=0)] = 0
    _require_independent(span)
    return span


def _names_and_rows(H: Any) -> tuple[tuple[Hashable, ...] | None, Any]:
    """Return the series names that label the rows of H, or None, and the rows themselves."""
    if isinstance(H, pd.DataFrame | pd.Series):
        return None if H.index.equals(pd.RangeIndex(len(H))) else tuple(H.index), H.to_numpy()
    if isinstance(H, Mapping):
        return tuple(H), list(H.values())
    if isinstance(H, list | tuple) and all(isinstance(column, Mapping | pd.Series) for column in H):
        columns = [dict(column) for column in H]
        names = tuple({name: None for column in columns for name in column})
        return names, [[column.get(name, 0) for column in columns] for name in names]
    return None, H


def _require_independent(weights: Array) -> None:
    """Raise an error if the columns of H are linearly dependent."""
    if (rank := column_echelon(weights).shape[1]) < weights.shape[1]:
        raise ArgumentError(
            f"H has the shape {weights.shape} and the rank {rank}, so its columns are linearly "
            "dependent. Give a row for each series, and drop the columns that are redundant."
        )


def equilibrium_errors(applied: AppliedVarma) -> Array:
    """Return beta' (y_t - mean_t), of shape (rows, rank), with missing values imputed."""
    spec, x = applied.spec, applied.dataset.x[:, : applied.spec.regression.k]
    w = ForecastUnits(applied).imputed()[0] - x @ spec.coefs(applied.params)[:, : x.shape[1]].T
    return w @ alpha_or_beta(applied, "beta")


def alpha_or_beta(applied: AppliedVarma, name: str) -> Array:
    """Return the loadings "alpha" or the cointegrating vectors "beta", of shape (m, rank)."""
    form = applied.spec.form
    assert isinstance(form, ErrorCorrection)
    return getattr(form, name)(form.fill(applied.params))


def alpha_or_beta_stderr(applied: AppliedVarma, name: str) -> Array:
    """Return the standard errors of "alpha" or "beta", (m, rank); zero for fixed entries."""
    form = applied.spec.form
    free = np.flatnonzero(form.moves(name))
    jacobian = getattr(form, name)(form.fill(np.eye(form.size)[free]) - form.offset)
    cov = applied.estimation.cov[np.ix_(free, free)]
    return np.sqrt(abs(np.einsum("aij,ab,bij->ij", jacobian, cov, jacobian)))
