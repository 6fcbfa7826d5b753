"""Turn the arguments `rank` and `relations` of `fit` into an error-correction form."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Immutable
from varma._linalg import column_echelon
from varma._types import Array, TableLike
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.estimation.autoregression import var_order
from varma.model import echelon
from varma.model.error_correction import ErrorCorrection, normalised_on_first
from varma.model.parametrisation import Bilinear, Parametrisation

# A weight whose term is below this share of the largest in its column of H counts as zero. The
# value is a judgement: a few hundred times the machine precision.
_NEGLIGIBLE_SHARE = 1e-13
_HINT_ON_H = "If it is the H of beta = H phi, pass relations=varma.Relations(H), with a rank."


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


def levels_form(dataset: Dataset, form: Parametrisation | None) -> Parametrisation:
    """Refuse differenced data. Return `form`, or if it is None a VAR whose order BIC chooses."""
    if dataset.lost:
        raise ArgumentError(
            "A cointegrated model takes the levels and differences them itself, but transform or "
            "seasonal_order differences these data. Use transform='log' or none, and seasonal=True "
            "for seasons."
        )
    return form or echelon.unrestricted(len(dataset.sample.names), max(1, var_order(dataset)), 0)


def with_relations(
    form: Parametrisation, sample: Sample, rank: int | None, relations: Any
) -> Parametrisation:
    """Return the error-correction form with the lags of `form` and this rank or these relations."""
    m = len(sample.names)
    if form.m != m:  # `Estimator.require_estimable` reports the mismatch
        return form
    if rank is not None and rank > m:
        raise ArgumentError(f"rank is {rank}, but {m} series have at most {m} relations. Lower it.")
    if isinstance(form, Bilinear):
        if form.rank is None or relations is not None or rank not in (None, form.rank):
            raise ArgumentError(
                "rank= and relations= go with order= or kronecker=, not with seasonal factors or "
                "the template of another rank. For seasons, use seasonal=True."
            )
        return form
    if relations is None or isinstance(relations, Relations):
        span = None if relations is None else _span_of(relations, sample, rank)
        unrestricted = ErrorCorrection.around(form, normalised_on_first(m, rank or 0))
        return unrestricted if span is None else unrestricted.within(span)
    beta = _beta_pattern(relations, sample)
    if rank not in (None, beta.shape[1]):
        raise ArgumentError(
            f"rank is {rank}, but relations has {beta.shape[1]}. Leave out rank to impose each of "
            f"its columns as a known relation. {_HINT_ON_H}"
        )
    return ErrorCorrection.around(form, beta)


def _beta_pattern(relations: Any, sample: Sample) -> Array:
    """Return beta (m, rank), NaN where free, from an array, frame, dict or list of dicts."""
    m = len(sample.names)
    if isinstance(relations, pd.DataFrame):
        relations = [column for _, column in relations.items()]
    relations = [relations] if isinstance(relations, Mapping | pd.Series) else relations
    is_list = isinstance(relations, list | tuple)
    if is_list and all(isinstance(relation, Mapping | pd.Series) for relation in relations):
        weights = np.zeros((m, len(relations)), dtype=object)
        for j, relation in enumerate(relations):
            rows = check.labelled("series", relation.keys(), sample.names)
            for row, (name, weight) in zip(rows, relation.items(), strict=True):
                if isinstance(weight, list | tuple) or np.ndim(weight):
                    raise ArgumentError(
                        f"relations gives {name!r} several weights. For known relations, pass a "
                        f"list with a dict for each. {_HINT_ON_H}"
                    )
                weights[row, j] = weight
        relations = weights
    beta = check.floats("relations", relations, finite=False, error=ArgumentError)
    beta = beta[:, None] if beta.ndim == 1 else beta
    if beta.ndim == 2 and len(beta) < m == beta.shape[1]:
        raise ArgumentError(
            f"relations has the shape {beta.shape}, but needs a row for each of the {m} series and "
            f"a column for each relation. Transpose it. {_HINT_ON_H}"
        )
    if beta.ndim != 2 or len(beta) != m or beta.shape[1] > m or np.isinf(beta).any():
        raise ArgumentError(
            f"relations has the shape {beta.shape}, but must be ({m}, rank), with NaN for a weight "
            "to estimate; or a dict such as {'long': 1, 'short': -1}; or varma.Relations(H)."
        )
    return beta


def _span_of(relations: Relations, sample: Sample, rank: int | None) -> Array:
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
    if names == tuple(range(len(weights))) and not set(names) <= set(sample.names):
        names = None  # pandas' default labels
    if names is None and len(weights) != m:
        raise ArgumentError(
            f"H has {len(weights)} rows, but y has {m} series. Give one row for each series, and "
            "none for a constant or a trend, which stay free."
        )
    rows = range(m) if names is None else check.labelled("series", names, sample.names)
    span = np.zeros((m, s))
    span[list(rows)] = weights
    # A computed H, such as a null space, has rounding errors in the place of zeros, and a relation
    # must not be normalised on one of those.
    sizes = abs(span) * np.nanmax(abs(sample.values), axis=0)[:, None]
    span[sizes < _NEGLIGIBLE_SHARE * sizes.max(axis=0)] = 0
    _require_independent(span)
    return span


def _names_and_rows(H: Any) -> tuple[tuple[Hashable, ...] | None, Any]:
    """Return the series names that label the rows of H, or None, and the rows themselves."""
    if isinstance(H, pd.DataFrame | pd.Series):
        return tuple(H.index), H.to_numpy()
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
