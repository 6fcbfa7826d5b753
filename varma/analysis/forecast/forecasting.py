"""Compute a fit's forecasts, scenarios, in-sample predictions and imputed values.

Throughout, x holds the regressors for the rows of the sample and of the forecast. `uncertain` says
whether to include parameter uncertainty, and `back` counts last rows of the sample.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ForecastWarning, warn
from varma._types import Array
from varma.analysis.forecast import mixtures, nowcast, surprises
from varma.analysis.forecast.joint import JointForecast
from varma.analysis.forecast.outlook import PathDistribution
from varma.analysis.forecast.paths import first_simulated_row
from varma.analysis.forecast.predictive import Marginals, tails
from varma.analysis.forecast.scenario import ImposedScenario, Scenario
from varma.analysis.forecast.views import ForecastUnits, forecast_units
from varma.data.dataset import Dataset
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.statespace import smoothing

# A scenario warns if its shocks exceed so many standard deviations in all. A judgement: this is of
# the order of the fall in payrolls in April 2020.
_MAX_SCENARIO_SDS = 100


def path_distribution(
    units: ForecastUnits, x: Array, future: pd.Index, uncertain: bool
) -> PathDistribution:
    """Return the predictive distribution of the path over the dates `future`.

    Equal forecasts that exist at the same time share this object, and so its simulated paths.
    """
    applied, joint = units.applied, partial(_future_joint, units, x, uncertain, None)
    max_back, latent = len(applied.y) - applied.given, np.array(applied.dataset.spans) > 1
    predictive = PathDistribution(
        units.past, future, units.logs, joint, max_back, units.is_levels, latent, units.imputed
    )
    key = type(units), uncertain, len(x), x[len(applied.y) :].tobytes()
    return applied.in_use.setdefault(key, predictive)


def baseline(units: ForecastUnits, x: Array) -> tuple[Marginals, Array]:
    """Return the forecast's marginal distributions and each step's covariance (steps, m, m).

    The joint distribution of all steps is more expensive, and is computed only where needed.
    """
    mean, cov = units.future_moments(x)
    shape = tails(units.applied.distribution, partial(units.future, units.applied.params, x))
    return Marginals.of(mean, np.einsum("tii->ti", cov), units.logs, shape), cov


def under_scenario(
    scenario: Scenario, x: Array, uncertain: bool
) -> tuple[PathDistribution, ImposedScenario]:
    """Return the path's distribution under a scenario, and the shocks that the scenario needs."""
    units, steps = scenario.units, len(scenario.predictive.future)
    outcome = scenario.imposed(units.future(units.applied.params, x, scenario.back))
    predictive = replace(
        scenario.predictive,
        compute_joint=partial(_future_joint, units, x, uncertain, scenario),
        min_back=scenario.back,
        projected=scenario.projected,
    )
    if scenario.drivers is not None and outcome.squares > _MAX_SCENARIO_SDS**2:
        warn(
            f"This scenario takes shocks of {outcome.squares**0.5:.3g} standard deviations in all, "
            "so the model says nothing useful about it. Shocks that barely move a series at first "
            "must offset each other ever more. Hold fewer dates, or make the conditions soft.",
            ForecastWarning,
        )
    if uncertain:
        return predictive, outcome._replace(joint=predictive.joint(0))
    predictive.remember(scenario.back, outcome.joint)
    return predictive, outcome._replace(joint=outcome.joint.last(steps))


def _future_joint(
    units: ForecastUnits, x: Array, uncertain: bool, scenario: Scenario | None, back: int
) -> JointForecast:
    """Return the joint distribution of the last `back` rows and the future, under any scenario.

    Parameter uncertainty comes from a sampled fit's draws, or else from the delta method.
    """
    applied, at = units.applied, partial(_joint_at, x, scenario, back, units)
    if not uncertain:
        return at(applied.params)
    if applied.estimation.chains:
        return mixtures.joint(units, partial(_joint_at, x, scenario, back))
    # The covariance is taken where sigma is corrected for degrees of freedom; the mean is not.
    corrected, factor = applied.estimation.unbiased()
    joint = at(corrected)
    if scenario is None:
        jacobian = units.mean_jacobian(corrected, x, back)
    else:
        errors = applied.estimation.errors
        jacobian = errors.slopes(lambda params: at(params).mean, corrected, joint.mean.size)
    mean = joint.mean if corrected is applied.params else at(applied.params).mean
    return joint.widened(factor * jacobian)._replace(mean=mean)


def _joint_at(
    x: Array,
    scenario: Scenario | None,
    back: int,
    units: ForecastUnits,
    params: Array | None = None,
) -> JointForecast:
    """Return `_future_joint` for known parameters, which by default are the fit's."""
    params = units.applied.params if params is None else params
    if scenario is None:
        return units.future(params, x, back)
    joint = scenario.imposed(units.future(params, x, max(back, scenario.back))).joint
    return joint.last(back + len(x) - len(units.applied.y))


def published_levels(applied: AppliedModel, x: Array, back: int) -> Marginals:
    """Return the distributions of the last `back` rows and the future, as published levels."""
    mixtures.require_no_chains(applied, "A backtest")
    units, rows = forecast_units(applied, levels=True), len(applied.y)
    if back or max(applied.dataset.spans) > 1:
        joint = nowcast.as_published(units, x, np.arange(rows - back, len(x)))
        return Marginals.of_joint(joint, units.logs)
    return baseline(units, x)[0]


def predict(units: ForecastUnits, x: Array, known: int, rows: slice) -> Marginals:
    """Predict these rows: one step ahead within the first `known` rows, then from those alone."""
    applied, m = units.observer, units.applied.y.shape[1]
    known, stop = int(np.clip(known, applied.given, len(applied.y))), rows.stop
    process = units.on(units.applied.dated()).process(applied.params, x)
    innovations = applied.innovations
    if applied.cumulated:
        innovations = smoothing.innovations(process.system, process.deviations)
    mean = (innovations.predictions[:known] + process.offset[:known])[:, -m:]
    mean -= applied.surprises[:known]
    variance = np.einsum("tii->ti", innovations.error_cov[:known])[:, -m:]
    mean[: applied.given], mean[np.isinf(variance)] = np.nan, np.nan
    joint = None
    if stop > known:
        earlier = units.on(units.applied.until(known)) if known < len(applied.y) else units
        ahead, cov = earlier.marginals(x, known)
        mean, variance = np.vstack([mean, ahead]), np.vstack([variance, np.einsum("tii->ti", cov)])
        joint = partial(earlier.joint_of_rows, applied.params, x, known, stop)
    return Marginals.of(mean[rows], variance[rows], units.logs, tails(applied.distribution, joint))


def impute(units: ForecastUnits) -> Marginals:
    """Return the distribution of each value given all data. A ragged end is forecast."""
    applied, joint = units.applied, None
    if (first := first_simulated_row(applied)) < len(applied.y):
        dated = units.on(applied.dated())
        joint = partial(dated.joint_of_rows, applied.params, applied.dataset.x, first)
    mean, variance = units.imputed()
    if not applied.distribution.is_gaussian:
        variance[-len(applied.y) :] *= _gap_variance_factors(applied)
    return Marginals.of(mean, variance, units.logs, tails(applied.distribution, joint))


def _gap_variance_factors(applied: AppliedModel) -> Array:
    """Return factors (T, m) on the smoother's variances, from the standardised error z after a gap.

    Under heavy tails a large z shows that some shock in the gap was large, though not which. If the
    shocks shared one scale, the factor would be 1 + (z^2 - 1) / (nu - 1). Independent shocks have
    6 s (1 - s) times that effect, to first order, for the last shock's share s in z's variance.
    """
    assert isinstance(applied, AppliedVarma)
    z = smoothing.in_standard_deviations(applied.innovations)
    share = (applied.volatility**2 / np.einsum("tii->ti", applied.innovations.error_cov)).clip(0, 1)
    nu = applied.distribution.dof
    factors = 1 + np.minimum(6 * share * (1 - share), 1) * (z**2 - 1) / (nu - 1)
    factors[:, np.array(applied.dataset.spans) > 1] = np.nan
    return pd.DataFrame(factors).bfill().fillna(1).to_numpy()


def expectations(applied: AppliedModel, x: Array, horizon: int) -> Array:
    """Return E(y[t + horizon] | data up to t) of the modelled series, for each row t."""
    process, m = applied.process(applied.params, x, "modelled"), applied.y.shape[1]
    system = process.system
    ahead = system.design[-m:] @ np.linalg.matrix_power(system.transition, horizon)
    means = smoothing.filtered_means(system, process.deviations) @ ahead.T
    means[: max(applied.given - 1, 0)] = np.nan
    return means + process.offset[horizon:, -m:]


def require_affordable(dataset: Dataset, steps: int) -> None:
    """Raise an error if a forecast of so many steps would not fit in memory."""
    width = len(dataset.sample.names) ** 2 + dataset.x.shape[1] + 25  # a rough count for each step
    check.affordable(f"A forecast of {steps} steps", 8 * steps * width, "Ask for fewer steps.")


def warn_of_misfit(applied: AppliedModel) -> None:
    """Warn if the last prediction errors have outliers, or show that the model no longer fits."""
    if text := surprises.misfit_message(applied):
        warn(text, ForecastWarning)
