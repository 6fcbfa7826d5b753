"""The three ways to name a structure, and the data that go with it."""

from collections.abc import Sequence

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma.data.sample import Sample
from varma.data.variation import require_rows
from varma.models.immutable import inner
from varma.models.parametrisation.affine import Parametrisation
from varma.models.template import Template


def as_form(
    sample: Sample,
    template: Template | None,
    order: Sequence[int] | None,
    kronecker: Sequence[int] | None,
) -> Parametrisation | None:
    """The template that one of the three arguments describes; None if none is given."""
    if sum(given is not None for given in (template, order, kronecker)) > 1:
        raise ArgumentError("Give only one of template, order and kronecker.")
    if order is not None:
        orders = check.counts("order", order, "(1, 1)")
        if len(orders) != 2:
            raise ArgumentError(
                f"order must be (p, q), not {order!r}. To difference, use transform=."
            )
        m = len(sample.names)
        if m > len(sample.index):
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
