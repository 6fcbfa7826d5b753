"""Turn the arguments order, kronecker, template and seasonal_order into a parametrisation."""

from collections.abc import Hashable, Mapping, Sequence
from math import gcd
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import (
    ArgumentError,
    ArgumentTypeError,
    DataError,
    SmallSampleWarning,
    TemplateWarning,
    warn,
)
from varma._immutable import inner
from varma._types import BySeries
from varma.data.dataset import Dataset
from varma.data.sample import Sample, require_rows
from varma.model.parametrisation import Bilinear, Parametrisation
from varma.model.seasonal import Seasonal
from varma.model.template import Template


def as_form(
    sample: Sample,
    template: Template | None,
    order: Sequence[int] | None,
    kronecker: BySeries | None,
) -> Parametrisation | None:
    """Return the parametrisation that one of the three arguments gives; None if none is given."""
    if sum(given is not None for given in (template, order, kronecker)) > 1:
        raise ArgumentError("Give only one of template, order and kronecker.")
    if order is not None:
        orders = check.counts("order", _in_order("order", order, ("p", "q")), "(1, 1)")
        if len(orders) != 2:
            raise ArgumentError(
                f"order must be (p, q), not {order!r}. To difference, use transform=; a "
                "cointegrated model differences the data itself."
            )
        m = len(sample.names)
        if m > len(sample.index):  # perhaps transposed data, whose template would be huge
            require_rows(sample, m * (sum(orders) + 1) + max(orders) + 1, f"a VARMA{orders}")
        return inner(Template.pq(m, *orders))
    if kronecker is not None:
        return inner(Template.echelon(_in_order("kronecker", kronecker, sample.names)))
    if template is not None and not isinstance(template, Template):
        raise ArgumentTypeError(
            f"template must be a varma.Template, not {template!r}. For orders or Kronecker "
            "indices, write order=(p, q) or kronecker=(...)."
        )
    if template is None:
        return None
    form, fitted = inner(template), template._series  # noqa: SLF001
    is_permuted = set(fitted) == set(sample.names) and tuple(fitted) != sample.names
    if is_permuted and not form.is_unrestricted:
        warn(
            f"The template comes from a fit to {check.listing(fitted)}, and its restrictions go by "
            "position, so they now fall on other series. Put the columns of y in that order.",
            TemplateWarning,
        )
    return form


def _in_order(argument: str, values: Any, names: Sequence[Hashable]) -> Any:
    """Return the values of a dict or Series in the order of `names`, and anything else as it is."""
    if not isinstance(values, Mapping | pd.Series):
        return values
    if (labels := list(values.keys())) == list(range(len(labels))) and len(labels) != len(names):
        return [values[label] for label in labels]  # the caller reports the wrong length
    kind = "series" if argument == "kronecker" else f"entry of {argument}"
    by_position = dict(zip(check.labelled(kind, labels, names), labels, strict=True))
    if absent := [name for i, name in enumerate(names) if i not in by_position]:
        raise ArgumentError(f"{argument} lacks {check.listing(absent)}. Give a number for each.")
    return [values[by_position[i]] for i in range(len(names))]


def as_seasonal_order(seasonal_order: Sequence[int] | None) -> tuple[int, ...]:
    """Check the argument `seasonal_order`, and return (P, D, Q, s); zeros if it has no effect."""
    if seasonal_order is None:
        return 0, 0, 0, 0
    given = _in_order("seasonal_order", seasonal_order, ("P", "D", "Q", "s"))
    orders = check.counts("seasonal_order", given, "(0, 1, 1, 12)")
    # The bound on the period is arbitrary; it only stops absurd values.
    if len(orders) != 4 or (any(orders[:3]) and not 2 <= orders[3] < 100_000) or orders[1] > 2:
        raise ArgumentError(
            "seasonal_order must be (P, D, Q, s) with a period s of 2 or more and D at most 2, "
            f"not {seasonal_order!r}."
        )
    return orders if any(orders[:3]) else (0, 0, 0, 0)


def require_seasons(dataset: Dataset, seasonal_order: tuple[int, ...]) -> None:
    """Raise an error unless the data have a full cycle beyond the seasonal lags and differences.

    Warn if they have fewer than two and P + Q > 0. With D > 0, each series must show every season.
    """
    P, D, Q, period = seasonal_order
    for name, span in zip(dataset.levels.names, dataset.spans, strict=True):
        if D and gcd(span, period) > 1:
            raise ArgumentError(
                f"A seasonal difference needs the level of each season, but {name!r} is seen only "
                f"every {span} rows, so it could be neither imputed nor forecast. Set D to 0 in "
                "seasonal_order, or adjust the data for seasons."
            )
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
    has_factors = isinstance(form, Seasonal) and (P, Q, period) == (form.P, form.Q, form.period)
    if not P + Q or has_factors:
        return form
    if isinstance(form, Bilinear):
        raise ArgumentError(
            f"The template, a {form.label}, cannot take these seasonal factors. Leave out "
            "seasonal_order, or pass order= in the place of the template."
        )
    if form is None:
        raise ArgumentError("seasonal_order needs the regular factors too, such as order=(0, 1).")
    return Seasonal.around(form, P, Q, period)
