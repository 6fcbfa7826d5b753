"""Check the arguments that give a structure: orders, indices, a template, relations, seasons."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, SmallSampleWarning, warn
from varma._immutable import inner
from varma._types import Array
from varma.data.dataset import Dataset
from varma.data.sample import Sample, require_rows
from varma.estimation.autoregression import var_order
from varma.fitting.cointegration import Relations, span_of
from varma.model import echelon
from varma.model.error_correction import ErrorCorrection, normalised_on_first
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.model.seasonal import Seasonal
from varma.model.template import Template

_HINT_ON_H = "If it is the H of beta = H phi, pass relations=varma.Relations(H), with a rank."


def as_form(
    sample: Sample,
    template: Template | None,
    order: Sequence[int] | None,
    kronecker: Sequence[int] | None,
) -> Parametrisation | None:
    """Return the parametrisation that one of the three arguments gives; None if none is given."""
    if sum(given is not None for given in (template, order, kronecker)) > 1:
        raise ArgumentError("Give only one of template, order and kronecker.")
    if order is not None:
        orders = check.counts("order", order, "(1, 1)")
        if len(orders) != 2:
            raise ArgumentError(
                f"order must be (p, q), not {order!r}. To difference, use transform=."
            )
        m = len(sample.names)
        if m > len(sample.index):  # perhaps transposed data, whose template would be huge
            require_rows(sample, m * (sum(orders) + 1) + max(orders) + 1, f"a VARMA{orders}")
        return inner(Template.pq(m, *orders))
    if kronecker is not None:
        return inner(Template.echelon(kronecker))
    if template is not None and not isinstance(template, Template):
        raise ArgumentTypeError(
            f"template must be a varma.Template, not {template!r}. For orders or Kronecker "
            "indices, write order=(p, q) or kronecker=(...)."
        )
    return None if template is None else inner(template)


def as_seasonal_order(seasonal_order: Sequence[int] | None) -> tuple[int, ...]:
    """Check the argument `seasonal_order`, and return (P, D, Q, s); zeros if it has no effect."""
    if seasonal_order is None:
        return 0, 0, 0, 0
    orders = check.counts("seasonal_order", seasonal_order, "(0, 1, 1, 12)")
    # The bound on the period is arbitrary; it only stops absurd values.
    if len(orders) != 4 or (any(orders[:3]) and not 2 <= orders[3] < 100_000) or orders[1] > 2:
        raise ArgumentError(
            "seasonal_order must be (P, D, Q, s) with a period s of 2 or more and D at most 2, "
            f"not {seasonal_order!r}."
        )
    return orders if any(orders[:3]) else (0, 0, 0, 0)


def require_seasons(dataset: Dataset, seasonal_order: tuple[int, ...]) -> None:
    """Raise an error unless a full seasonal cycle remains after the seasonal lags and differences.

    Warn if there are seasonal factors and fewer than two cycles remain.
    """
    P, D, Q, period = seasonal_order
    rows, needed = len(dataset.levels.index), (D + max(P, Q) + 1) * period
    if rows < needed:
        raise DataError(
            f"y has {rows} observations, or {rows / period:.1f} cycles of {period} seasons, but "
            f"seasonal_order={seasonal_order} needs at least {needed}. Lower it or add data."
        )
    if P + Q and rows < needed + period:
        warn(
            f"y has only {rows / period:.1f} cycles of {period} seasons, so the factors of "
            f"seasonal_order={seasonal_order} rest on few pairs of dates, and their estimates and "
            f"standard errors are unreliable. Use at least {needed + period} observations, or "
            "seasonal dummies.",
            SmallSampleWarning,
        )


def with_seasons(
    form: Parametrisation | None, seasonal_order: tuple[int, ...]
) -> Parametrisation | None:
    """Return the form multiplied by the seasonal AR and MA factors, if there are any."""
    P, _, Q, period = seasonal_order
    if not P + Q or (
        isinstance(form, Seasonal) and (P, Q, period) == (form.P, form.Q, form.period)
    ):
        return form
    if form is None or isinstance(form, Bilinear):
        raise ArgumentError("seasonal_order needs the regular factors too, such as order=(0, 1).")
    return Seasonal.around(form, P, Q, period)


def require_levels(dataset: Dataset) -> None:
    """Raise an error if the data are differenced, since a cointegrated model needs the levels."""
    if dataset.lost:
        raise ArgumentError(
            "A cointegrated model takes the levels and differences them itself, but transform or "
            "seasonal_order differences these data. Use transform='log' or none, and seasonal=True "
            "for seasons."
        )


def var_by_bic(dataset: Dataset) -> Parametrisation:
    """Return the form of the VAR whose order BIC chooses, with at least one lag."""
    return echelon.unrestricted(len(dataset.sample.names), max(1, var_order(dataset)), 0)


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
    if isinstance(relations, Relations):
        span = span_of(relations, sample, rank)
        return ErrorCorrection.around(form, normalised_on_first(m, rank or 0)).within(span)
    beta = (
        normalised_on_first(m, rank or 0) if relations is None else _beta_pattern(relations, sample)
    )
    if rank not in (None, beta.shape[1]):
        raise ArgumentError(
            f"rank is {rank}, but relations has {beta.shape[1]}. Leave out rank to impose each of "
            f"its columns as a known relation. {_HINT_ON_H}"
        )
    return ErrorCorrection.around(form, beta)


def _beta_pattern(relations: Any, sample: Sample) -> Array:
    """Return beta (m, rank), with NaN for a free weight, from the argument `relations`.

    That is an array, a frame, a dict of weights by name, or a list of such dicts.
    """
    m = len(sample.names)
    if isinstance(relations, pd.DataFrame):
        relations = [column for _, column in relations.items()]
    relations = [relations] if isinstance(relations, Mapping | pd.Series) else relations
    if isinstance(relations, list | tuple) and all(
        isinstance(relation, Mapping | pd.Series) for relation in relations
    ):
        weights = np.zeros((m, len(relations)), dtype=object)
        for j, relation in enumerate(relations):
            for name, weight in relation.items():
                if isinstance(weight, list | tuple) or np.ndim(weight):
                    raise ArgumentError(
                        f"relations gives {name!r} several weights. For known relations, pass a "
                        f"list with a dict for each. {_HINT_ON_H}"
                    )
                weights[check.position("series", name, sample.names), j] = weight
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
