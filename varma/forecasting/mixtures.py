"""Mixtures of forecasts: over the draws of MCMC chains, or over the rotations of a scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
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
    """The errors of a mixture of joint distributions around its mean (rows, m).

    The components may be too large to keep, so they are computed again for each simulation.
    """

    components: Callable[[], Iterator[JointForecast]]
    probabilities: Array
    mean: Array
    is_symmetric: ClassVar[bool] = False

    def batches(
        self, paths: int, rng: np.random.Generator, dtype: type = np.float64
    ) -> Iterator[Array]:
        """Yield errors (paths, rows, m) in a random order, by systematic sampling of components."""
        errors: Array = np.empty((paths, *self.mean.shape), dtype)
        order = rng.permutation(len(self.probabilities))
        points = (rng.permutation(paths) + rng.random()) / paths
        component_of_path = order[self.probabilities[order].cumsum()[:-1].searchsorted(points)]
        for i, component in enumerate(self.components()):
            if len(chosen := np.flatnonzero(component_of_path == i)):
                errors[chosen] = component.draw(len(chosen), rng) - self.mean
        yield errors


def mixed(components: Callable[[], Iterator[JointForecast]], weights: Array) -> JointForecast:
    """Mix the joint distributions that `components` yields, in proportion to `weights`."""
    means, cov, probabilities = [], np.zeros(1), weights / weights.sum()
    for probability, component in zip(probabilities, components(), strict=True):
        means.append(component.mean)
        cov = cov + probability * component.cov
    deviations = np.array(means) - means[0]  # so that a known value gets no rounding error
    shift = np.tensordot(probabilities, deviations, 1)
    deviations = np.nan_to_num(deviations - shift) * np.sqrt(probabilities)[:, None, None]
    mean, cov = means[0] + shift, cov + np.tensordot(deviations, deviations, axes=(0, 0))
    return JointForecast(mean, cov, _MixedErrors(components, probabilities, mean))


def joint(
    units: ForecastUnits, component: Callable[[ForecastUnits], JointForecast]
) -> JointForecast:
    """Mix, with equal weights, the joint distributions that `component` gives at the draws."""
    assert units.applied.estimation.chains
    count = len(units.applied.estimation.chains.thinned(_COMPONENTS))
    return mixed(partial(_components_at_draws, units, component), np.ones(count))


def _components_at_draws(
    units: ForecastUnits, component: Callable[[ForecastUnits], JointForecast]
) -> Iterator[JointForecast]:
    return map(component, at_draws(units))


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
