"""The base class of the identification schemes, which map reduced forms to impact matrices."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from varma._errors import ArgumentError, DataError, ModelError
from varma._parallel import failure_reason
from varma._types import Array
from varma.analysis.quantiles import median
from varma.analysis.structural import residuals
from varma.analysis.structural.draws import DrawnSample, Draws
from varma.analysis.structural.impacts import FirstStage, unit_variance
from varma.analysis.structural.restrictions.rotations import RotationSearch
from varma.estimation.applied import AppliedVarma
from varma.records.shock_size import ShockSize

# The number of admissible rotations to draw at the estimate: the default of `draws`.
AT_ESTIMATE = 1000
# `central` compares responses up to this step. A judgement: five years of quarterly data.
_MEDIAN_TARGET_STEPS = 20


class NoRotationError(ModelError):
    """No rotation meets the restrictions at the estimate, although one may at posterior draws."""


class Scheme:
    """An identification of structural shocks. By default, each series has one shock."""

    phrase = ""  # describes the identification in a caption
    size_phrase = "one standard deviation"  # describes the size of the shocks
    takes_ordering = False
    is_set = False  # whether the shocks are set-identified: a model admits many impact matrices
    is_weighted = False  # whether those matrices carry importance weights
    search: RotationSearch | None = None  # the search for rotations at the estimate
    # A scheme that uses residuals names here the data whose residuals identify it. Every draw then
    # carries a `DrawnSample`, from which `impact` must take them.
    sample: AppliedVarma | None = None

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        """`shocks` is the user's argument, and `order` the series' positions in `ordering`."""
        self.applied, self.order, self.shock_size = applied, order, ShockSize(applied)
        self.labels: list[Hashable] = list(applied.dataset.sample.names)
        # The series to which each shock belongs; None if the shocks belong to no series.
        self.series: list[int] | None = list(range(len(self.labels)))

    def impact(self, draw: Draws) -> Array:
        """Return the (..., m, shocks) impact matrix of one draw or many, or raise a ModelError."""
        raise NotImplementedError

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Give each draw one impact matrix. Drop any that has none, and note why in `failures`."""
        with suppress(ModelError, DataError):  # if the batch fails, each draw is tried alone
            return draws._replace(impact=self.impact(draws))
        impacts = {}
        for i in range(len(draws.params)):
            try:
                impacts[i] = self.impact(draws.part(i))
            except (ModelError, DataError) as error:
                failures.append(failure_reason(error))
        kept = draws.part(np.array(list(impacts), dtype=np.intp))
        shape = len(impacts), self.applied.spec.form.m, len(self.labels)
        return kept._replace(impact=np.reshape(list(impacts.values()), shape))

    def accepted(self, draws: Draws, rng: np.random.Generator, search: RotationSearch) -> Draws:
        """Return the admissible pairs of a posterior draw and an impact matrix.

        Under set identification a draw recurs in proportion to the share of rotations it admits.
        """
        return self.identified(draws, rng, [])

    @property
    def caveat(self) -> str:
        """The note for a result that shows only the `central` one of many admissible rotations."""
        if not self.is_set:
            return ""
        return (
            "The restrictions admit many rotations, and this is the one nearest to their median "
            "responses. Others give other results: try several rng."
        )

    def central(self, draws: Draws) -> Draws:
        """Return the draw whose responses are nearest to the pointwise medians (Fry and Pagan)."""
        responses = draws.model.responses(_MEDIAN_TARGET_STEPS, draws.impact)
        spread = responses.std(axis=0)
        deviations = (responses - median(responses, draws.weights)) / np.where(spread, spread, 1)
        return draws.part(int((deviations**2).sum(axis=(1, 2, 3)).argmin()))

    def estimate(self) -> Draws:
        """Return the estimate as a batch of one draw, not yet identified."""
        draws = Draws.of(self.shock_size, self.applied.params[None])
        if self.sample is None:
            return draws
        errors = residuals.rescaled_residuals(self.sample, self.shock_size)
        return draws._replace(sample=DrawnSample.of_data(errors[None]))

    def with_samples(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Give draws that have no sample of their own the residuals of the data, if any are needed.

        Exponential weights on the rows (the Bayesian bootstrap) supply the sampling error of the
        residuals' moments.
        """
        if self.sample is None or draws.sample is not None:
            return draws
        errors = residuals.rescaled_residuals_of_draws(self.sample, draws.params, self.shock_size)
        weights = rng.exponential(size=errors.shape[:-1])
        return draws._replace(sample=DrawnSample.of_data(errors, weights))

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        """Identify the estimate. Return a representative draw, and the batch of admissible ones.

        A set-identified scheme seeks `count` rotations, but stops at `enough` if they are rare.
        """
        draws = self.estimate()
        draws = draws._replace(impact=self.impact(draws.part(0))[None])
        return draws.part(0), draws

    def sized(self, impact: Array, size: str) -> Array:
        """Scale the impact matrix for size="unit", so that each shock moves its series by 1."""
        if size == "sd":
            return impact
        if self.series is None:
            raise ArgumentError(
                "size='unit' needs shocks that each belong to a series. Scale the result instead."
            )
        return impact / impact[..., self.series, np.arange(len(self.series))][..., None, :]

    def shocks(self, draw: Draws, errors: Array) -> Array:
        """Recover the (T, shocks) structural shocks by GLS of the errors u_t on their impacts."""
        impact, sigma = draw.impact, draw.model.sigma
        assert impact is not None
        whitener = np.linalg.inv(draw.model.chol)
        if np.linalg.matrix_rank(whitener @ unit_variance(impact, sigma)) < impact.shape[1]:
            raise ModelError("The columns of shocks are linearly dependent. Drop a redundant one.")
        return errors @ (np.linalg.pinv(whitener @ impact) @ whitener).T

    def require_uncorrelated(self) -> None:
        """Raise an error if the shocks are correlated, so that their effects do not add up."""

    def first_stage(self) -> FirstStage | None:
        """Return the first-stage regression, if the scheme has an instrument."""
        return None
