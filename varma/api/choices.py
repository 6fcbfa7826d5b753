"""From the keywords of `fit` that name a structure to its parametrisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma.api.arguments import starts as warm
from varma.api.arguments import structure
from varma.api.rank import rank_table
from varma.data.dataset import Dataset
from varma.estimation.bayes.minnesota import Minnesota, default_lags
from varma.models.immutable import inner
from varma.models.parametrisation import forms
from varma.models.parametrisation.affine import Parametrisation, few_parameters
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.parts.observation import Observation
from varma.models.template import Template


class Structure(NamedTuple):
    """Those keywords."""

    template: Template | None
    order: Sequence[int] | None
    kronecker: Sequence[int] | None
    seasons: tuple[int, ...]
    rank: int | str | None
    relations: Any

    @property
    def has_orders(self) -> bool:
        """Whether the regular lags are named."""
        return any(one is not None for one in (self.template, self.order, self.kronecker))

    @property
    def is_empty(self) -> bool:
        """Whether it names nothing but, perhaps, a seasonal difference."""
        has_factors = self.seasons[0] + self.seasons[2] > 0
        return not (self.has_orders or has_factors) and self.rank is None and self.relations is None

    @property
    def seasonal_diff(self) -> tuple[int, int]:
        """As `Dataset` takes it."""
        return self.seasons[1], self.seasons[3]

    def is_cointegrated(self, starts: Any) -> bool:
        """By its own keywords, or by a template that it or the start brings."""
        brought = self.template if self.has_orders else getattr(starts, "template", None)
        has_rank = isinstance(brought, Template) and inner(brought).rank is not None
        return has_rank or self.rank is not None or self.relations is not None

    def for_prior(self, prior: Minnesota, dataset: Dataset, by_equation: bool) -> Parametrisation:
        """What a prior chooses. For a joint fit to aggregates, which is dear, a short VAR."""
        structure.require_seasons(dataset, self.seasons)
        observation, y = Observation.of(dataset)
        lags = prior.lags or default_lags(dataset, observation.approximate(y))
        if max(dataset.spans) > 1 and by_equation:
            is_differenced = np.array([len(one) > 1 for one in dataset.differences])
            return forms.bridged(np.array(dataset.spans) > 1, is_differenced, lags, bool(prior.ma))
        if max(dataset.spans) > 1:
            return forms.unrestricted(y.shape[1], prior.lags or min(lags, 3), 0)
        return forms.diagonal_ma(y.shape[1], lags, int(bool(prior.ma)))

    def form(
        self, dataset: Dataset, starts: Any, prior: Minnesota | None
    ) -> Parametrisation | None:
        """None if the data are to choose."""
        structure.require_seasons(dataset, self.seasons)
        if prior is not None and (prior.lags or prior.half_life or not prior.ma):
            raise ArgumentError(
                "A prior's lags, ma and half_life are for a fit without a structure. Leave them "
                "out."
            )
        form = structure.as_form(dataset.sample, self.template, self.order, self.kronecker)
        form = structure.with_seasons(form or warm.form_of(starts, dataset.sample), self.seasons)
        if form is not None:
            few_parameters(form.size)
        if not dataset.terms.cointegrated:
            return form
        structure.require_levels(dataset)
        form, rank = form or structure.lags_by_bic(dataset), self.rank
        if isinstance(rank, str):
            check.choice("rank, unless it is a number,", rank, ("auto",))
            if isinstance(form, Bilinear) or self.relations is not None:
                raise ArgumentError(
                    "rank='auto' goes with order= or kronecker=, and without relations=."
                )
            rank = rank_table(form, dataset).rank
        rank = None if rank is None else check.count("rank", rank)
        return structure.with_relations(form, dataset.sample, rank, self.relations)
