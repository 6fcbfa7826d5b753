"""The posterior predictive distribution of a fit with MCMC chains: a mixture over their draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from varma._checks import affordable
from varma._errors import ArgumentError
from varma._parallel import one_blas_thread
from varma._progress import progress
from varma._types import Array
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.forecasting.joint_distribution import JointForecast
from varma.forecasting.levels import ForecastUnits
from varma.forecasting.marginals import (
    PATHS,
    SCORES,
    Marginals,
    QuantileTable,
    Tabulated,
    empirical_quantiles,
)

# The posterior draws in a mixture. The Monte Carlo error of its mean is then 1 / sqrt(512), under a
# twentieth, of the standard deviation that parameter uncertainty adds.
_COMPONENTS = 512


def at_draws(units: ForecastUnits) -> Iterator[ForecastUnits]:
    """Yield `units` with its model's parameters set to each of `_COMPONENTS` posterior draws."""
    applied = units.applied
    assert isinstance(applied, AppliedVarma)
    assert applied.estimation.chains
    draws = applied.estimation.chains.thinned(_COMPONENTS)
    with one_blas_thread, progress("Posterior", len(draws), " draws") as bar:
        for params in draws:
            yield units.on(applied.at(params))
            bar.advance(1)


@dataclass(frozen=True, eq=False)
class _MixedErrors:
    """The errors of a mixture of `count` joint distributions around its mean (rows, m).

    `component` gives the distribution at one posterior draw. The components may be too large to
    keep, so they are computed again for each simulation.
    """

    units: ForecastUnits
    component: Callable[[ForecastUnits], JointForecast]
    mean: Array
    count: int
    is_symmetric: ClassVar[bool] = False

    def batches(
        self, paths: int, rng: np.random.Generator, dtype: type = np.float64
    ) -> Iterator[Array]:
        """Yield errors (paths, rows, m) in a random order, spread evenly over the components."""
        errors: Array = np.empty((paths, *self.mean.shape), dtype)
        component_of_path = rng.permutation(np.resize(rng.permutation(self.count), paths))
        for i, units in enumerate(at_draws(self.units)):
            if len(chosen := np.flatnonzero(component_of_path == i)):
                errors[chosen] = self.component(units).draw(len(chosen), rng) - self.mean
        yield errors


def joint(
    units: ForecastUnits, component: Callable[[ForecastUnits], JointForecast]
) -> JointForecast:
    """Mix, with equal weights, the joint distributions that `component` gives at the draws."""
    means, cov = [], np.zeros(1)
    for at_draw in map(component, at_draws(units)):
        means.append(at_draw.mean)
        cov = cov + at_draw.cov
    deviations = np.array(means) - means[0]  # so that a known value gets no rounding error
    mean = means[0] + deviations.mean(axis=0)
    deviations = np.nan_to_num(deviations - deviations.mean(axis=0))
    cov = (cov + np.tensordot(deviations, deviations, axes=(0, 0))) / len(means)
    return JointForecast(mean, cov, _MixedErrors(units, component, mean, len(means)))


def marginals(
    units: ForecastUnits, component: Callable[[ForecastUnits], Marginals]
) -> Marginals | Tabulated:
    """Mix the marginals that `component` gives at the draws; without chains, use the estimate."""
    if not units.applied.estimation.chains:
        return component(units)
    components = map(component, at_draws(units))
    first = next(components)
    # Each component keeps a centre and a spread, and their moments take as many copies again.
    affordable("These predictions", 4 * _COMPONENTS * first.centre.size, "Ask for fewer dates.")
    return _MixedMarginals([first, *components])


@dataclass(eq=False)
class _MixedMarginals(Tabulated):
    """The mixture, with equal weights, of the marginal distributions at posterior draws."""

    components: list[Marginals]

    @cached_property
    def _moments(self) -> Array:
        """The means and standard errors, stacked. A series in logs is taken as log-normal."""
        first = self.components[0]
        deviations = np.array([component.centre - first.centre for component in self.components])
        within = np.mean([component.spread**2 for component in self.components], axis=0)
        variance = within + deviations.var(axis=0)
        mixture = Marginals.of(first.centre + deviations.mean(axis=0), variance, first.logs)
        return np.array([mixture.mean, mixture.stderr])

    @cached_property
    def _table(self) -> QuantileTable:
        """The mixture's quantiles, by simulation."""
        first, count, rng = self.components[0], len(self.components), np.random.default_rng(0)
        is_uncertain, paths_each = first.spread > 0, PATHS // count
        affordable("These intervals", PATHS * int(is_uncertain.sum()), "Ask for fewer dates.")
        errors: Array = np.empty((is_uncertain.sum(), count, paths_each), np.float32)
        for i, component in enumerate(self.components):
            shift = component.centre - first.centre
            draws = shift + component.tails.draw(paths_each, component.spread, rng)
            errors[:, i] = draws[:, is_uncertain].T
        table = np.zeros((len(SCORES), *is_uncertain.shape))
        table[:, is_uncertain] = empirical_quantiles(
            errors.reshape(len(errors), count * paths_each)
        )
        return QuantileTable(first.natural(first.centre + table))


def require_no_chains(applied: AppliedModel, subject: str) -> None:
    """Raise an error if the fit has chains. `subject` names what needs fixed parameters."""
    if applied.estimation.chains:
        raise ArgumentError(
            f"{subject} needs fixed parameters, but a sampled fit's forecasts average over its "
            "chains. Use the fit before sample(), which is also fit.at(fit.params)."
        )
