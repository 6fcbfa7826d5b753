"""Turn the keywords of `fit` that describe the model's structure into a parametrisation."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import inner
from varma.api.arguments import structure
from varma.api.arguments.starts import UserStart
from varma.api.rank import rank_table
from varma.data.dataset import Dataset
from varma.model.parametrisation import Bilinear, Parametrisation, few_parameters
from varma.model.template import Template

RankRule = Literal["auto"]


class Structure(NamedTuple):
    """The keywords of `fit` that give the orders, the seasonal factors and the cointegration."""

    template: Template | None
    order: Sequence[int] | None
    kronecker: Sequence[int] | None
    seasons: tuple[int, ...]  # (P, D, Q, s)
    rank: int | str | None
    relations: object

    @property
    def has_orders(self) -> bool:
        """Whether a template, orders or Kronecker indices give the non-seasonal lags."""
        return any(keyword is not None for keyword in (self.template, self.order, self.kronecker))

    @property
    def is_empty(self) -> bool:
        """Whether the keywords give no structure. A seasonal difference alone is none."""
        has_factors = self.seasons[0] + self.seasons[2] > 0
        return not (self.has_orders or has_factors) and self.rank is None and self.relations is None

    @property
    def seasonal_diff(self) -> tuple[int, int]:
        """The number of seasonal differences D, and their period s."""
        return self.seasons[1], self.seasons[3]

    def is_cointegrated(self, starts: object) -> bool:
        """Return whether rank=, relations=, or the template (perhaps of `starts`) has a rank."""
        template = self.template if self.has_orders else getattr(starts, "template", None)
        has_rank = isinstance(template, Template) and inner(template).rank is not None
        return has_rank or self.rank is not None or self.relations is not None

    def form(self, dataset: Dataset, start: UserStart) -> Parametrisation:
        """Return the parametrisation that the keywords, or else the start, describe.

        A cointegrated model without orders is a VAR chosen by BIC, and rank="auto" runs the trace
        test.
        """
        form = structure.as_form(dataset.sample, self.template, self.order, self.kronecker)
        form = structure.with_seasons(form or start.form(dataset.sample), self.seasons)
        if form is not None:
            few_parameters(form.size)
        if not dataset.terms.cointegrated:
            assert form is not None
            return form
        structure.require_levels(dataset)
        form, rank = form or structure.var_by_bic(dataset), self.rank
        if isinstance(rank, str):
            check.choice("rank, unless it is a number,", rank, get_args(RankRule))
            if isinstance(form, Bilinear) or self.relations is not None:
                raise ArgumentError(
                    "rank='auto' goes with order= or kronecker=, and without relations=."
                )
            rank = rank_table(form, dataset).rank
        rank = None if rank is None else check.count("rank", rank)
        return structure.with_relations(form, dataset.sample, rank, self.relations)
