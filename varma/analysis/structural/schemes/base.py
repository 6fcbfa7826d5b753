"""All that the rest of the package asks of a scheme of identification."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from varma._errors import ArgumentError, DataError, ModelError
from varma._types import Array
from varma.analysis.quantiles import median
from varma.analysis.runner import described
from varma.analysis.structural import impacts, residuals
from varma.analysis.structural.draws import DrawnSample, Draws
from varma.analysis.structural.restrictions.rotations import Search
from varma.records.shock_size import ShockSize
from varma.records.varma import AppliedVarma

# The rotations that are sought at the estimate, and the steps over which one stands for them all.
AT_ESTIMATE, _TARGET_STEPS = 1000, 20


class NoRotationError(ModelError):
    """The estimate admits none, though other models of its posterior may."""


class Scheme:
    """Maps draws of a model to impacts and weights. By default, each series has a shock."""

    phrase = ""  # for a caption
    size = "one standard deviation"  # of its shocks
    takes_ordering = False
    is_set = False  # whether it admits many impacts for one model
    is_weighted = False  # whether those carry importance weights
    search: Search | None = None  # the one that found them at the estimate
    # A scheme that uses residuals names here the data whose residuals identify it. Every draw then
    # carries a `DrawnSample`, from which `impact` must take them.
    sample: AppliedVarma | None = None

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        self.applied, self.order, self.shock_size = applied, order, ShockSize(applied)
        self.labels: list[Hashable] = list(applied.dataset.sample.names)
        # The series to which each shock belongs, where there is one.
        self.own: list[int] | None = list(range(len(self.labels)))

    def impact(self, draw: Draws) -> Array:
        """The one that it admits, (series, shocks), for one draw or many. Or a ModelError."""
        raise NotImplementedError

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Each draw with one impact. Those that have none go to `failures`."""
        with suppress(ModelError, DataError):  # then each draw is tried alone
            return draws._replace(impact=self.impact(draws))
        impacts = {}
        for i in range(len(draws.params)):
            try:
                impacts[i] = self.impact(draws.part(i))[None]
            except (ModelError, DataError) as error:
                failures.append(described(error))
        kept = draws.part(np.array(list(impacts), dtype=np.intp))
        return kept._replace(impact=np.concatenate([self.no_impacts, *impacts.values()]))

    def accepted(self, draws: Draws, rng: np.random.Generator, search: Search) -> Draws:
        """Models and impacts are accepted together, so a model counts by the share it admits."""
        return self.identified(draws, rng, [])

    @property
    def no_impacts(self) -> Array:
        """Those of no draws."""
        return np.zeros((0, self.applied.spec.form.m, len(self.labels)))

    @property
    def caveat(self) -> str:
        """For a result that rests on the `central` draw alone."""
        if not self.is_set:
            return ""
        return (
            "The restrictions admit many rotations, and this is the one nearest to their median "
            "responses. Others give other results: try several rng."
        )

    def central(self, draws: Draws) -> Draws:
        """Fry and Pagan: the draw nearest to the pointwise medians, which no model need attain."""
        responses = draws.model.responses(_TARGET_STEPS, draws.impact)
        spread = responses.std(axis=0)
        gaps = (responses - median(responses, draws.weights)) / np.where(spread > 0, spread, 1)
        return draws.part(int((gaps**2).sum(axis=(1, 2, 3)).argmin()))

    def estimate(self) -> Draws:
        """The estimate as one draw, not yet identified."""
        draws = Draws.of(self.shock_size, self.applied.params[None])
        if self.sample is None:
            return draws
        pool = residuals.pool(self.sample, self.shock_size)
        return draws._replace(sample=DrawnSample.of_data(pool[None]))

    def with_samples(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Give draws that have no sample of their own the residuals of the data, if any are needed.

        Exponential weights on the rows (the Bayesian bootstrap) supply the sampling error of the
        residuals' moments.
        """
        if self.sample is None or draws.sample is not None:
            return draws
        pools = residuals.pools(self.sample, draws.params, self.shock_size)
        weights = rng.exponential(size=pools.shape[:-1])
        return draws._replace(sample=DrawnSample.of_data(pools, weights))

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        """The one draw that stands for the estimate, and all that were admitted there.

        Of a set it seeks `count`, but where they are rare it settles for `enough`.
        """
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
