"""All that the rest of the package asks of a scheme of identification."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from varma._errors import ArgumentError, DataError, ModelError, quiet
from varma._types import Array
from varma.analysis.runner import described
from varma.analysis.structural import impacts, residuals
from varma.analysis.structural.draws import Draws
from varma.records.shock_size import ShockSize
from varma.records.varma import VarmaRecord


class Scheme:
    """Maps draws of a model to impacts and weights. By default, each series has a shock."""

    phrase = ""  # for a caption
    size = "one standard deviation"  # of its shocks
    takes_ordering = False
    is_vectorised = True  # whether `impact` also takes many draws at once
    is_set = False  # whether it admits many impacts for one model
    instrument: Array | None = None  # row by row

    def __init__(self, record: VarmaRecord, shocks: Any, order: list[int]) -> None:
        self.record, self.order, self.shock_size = record, order, ShockSize(record)
        self.labels: list[Hashable] = list(record.dataset.sample.names)
        # The series to which each shock belongs, where there is one.
        self.own: list[int] | None = list(range(len(self.labels)))

    def impact(self, draw: Draws) -> Array:
        """The one that it admits, (series, shocks). A ModelError says why there is none."""
        raise NotImplementedError

    def admitted(self, draw: Draws, wanted: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Up to so many of one draw's impacts, with their weights; 0 asks for a fair trial.

        In a fair trial the model's weight grows with the chance that it meets the restrictions.
        """
        return self.impact(draw)[None], np.ones(1)

    def identify(
        self, draws: Draws, wanted: int, rng: np.random.Generator, failures: list[str]
    ) -> Draws:
        """Each draw with each of its `admitted` impacts. Those that fail go to `failures`."""
        if self.is_vectorised:
            with suppress(ModelError, DataError):  # then each draw is tried alone
                return draws._replace(impact=self.impact(draws))
        m, k = draws.model.sigma.shape[-1], len(self.labels)
        which: list[int] = []
        found: list[Array] = [np.zeros((0, m, k))]
        weights: list[Array] = [np.zeros(0)]
        for i in range(len(draws.params)):
            try:
                with quiet():
                    impact, weight = self.admitted(draws.part(i), wanted, rng)
            except (ModelError, DataError) as error:
                failures.append(described(error))
                continue
            which += [i] * len(impact)
            found.append(impact)
            weights.append(weight)
        kept = draws.part(np.array(which, dtype=np.intp))
        return kept._replace(
            impact=np.concatenate(found), weights=kept.weights * np.concatenate(weights)
        )

    def estimate(self) -> Draws:
        """The estimate as one draw, not yet identified."""
        draws = Draws.of(self.shock_size, self.record.params[None])
        if self.instrument is None:
            return draws
        pool = residuals.pool(self.record, self.shock_size)
        return draws._replace(residuals=pool[None], instrument=self.instrument[None])

    def at_estimate(self, rng: np.random.Generator) -> tuple[Draws, Draws]:
        """The one draw that stands for the estimate, and all that were admitted there."""
        draws = self.estimate()
        draws = draws._replace(impact=self.impact(draws.part(0))[None])
        return draws.part(0), draws

    def sized(self, impact: Array, size: str) -> Array:
        """A unit shock moves its own series by 1 on impact."""
        if size == "sd":
            return impact
        if self.own is None:
            raise ArgumentError(
                "size='unit' needs shocks that each belong to a series. Scale the result instead."
            )
        return impact / impact[..., self.own, np.arange(len(self.own))][..., None, :]

    def shocks(self, draw: Draws, errors: Array) -> Array:
        """The structural shocks behind these prediction errors."""
        assert draw.impact is not None
        return impacts.structural_shocks(draw.impact, draw.model.sigma, errors)

    def require_uncorrelated(self) -> None:
        """Refuse to add up the effects of shocks that overlap."""

    def first_stage(self) -> impacts.FirstStage | None:
        """The strength of its instrument, if it has one."""
        return None
