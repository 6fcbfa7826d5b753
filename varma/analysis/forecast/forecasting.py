"""A fit's estimates of the rows after its sample, inside it, and in its gaps."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ForecastWarning, warn
from varma._types import Array
from varma.analysis.forecast import mixtures, nowcast, surprises
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.outlook import Outlook
from varma.analysis.forecast.paths import edge
from varma.analysis.forecast.predictive import Predictive, tails
from varma.analysis.forecast.scenario import Outcome, Scenario
from varma.analysis.forecast.views import View, view_of
from varma.data.dataset import Dataset
from varma.models.statespace import filtering
from varma.records.base import AppliedModel
from varma.records.varma import AppliedVarma

# Standard deviations, of the order of the fall in payrolls in April 2020.
_ABSURD = 100


def outlook_of(view: View, x: Array, future: pd.Index, uncertain: bool) -> Outlook:
    """That of the rows of x after the sample.

    While a forecast holds one, an equal forecast shares it and its simulations. So a scenario's
    baseline costs nothing if the user has it already.
    """
    applied, joint = view.applied, partial(_future, view, x, uncertain, None)
    reach, latent = len(applied.y) - applied.given, np.array(applied.dataset.spans) > 1
    found = Outlook(
        view.past, future, view.logs, joint, reach, view.is_levels, latent, view.imputed
    )
    key = type(view), uncertain, len(x), x[len(applied.y) :].tobytes()
    return applied.in_use.setdefault(key, found)


def baseline(view: View, x: Array) -> tuple[Predictive, Array]:
    """Each value's law and each step's covariance, if possible without the dearer joint law."""
    mean, cov = view.free_future(x)
    shape = tails(view.applied.distribution, partial(view.future, view.applied.params, x))
    return Predictive.of(mean, np.einsum("tii->ti", cov), view.logs, shape), cov


def under(scenario: Scenario, x: Array, uncertain: bool) -> tuple[Outlook, Outcome]:
    """The outlook that meets a scenario, and what that takes."""
    view, steps = scenario.view, len(scenario.outlook.future)
    outcome = scenario.imposed(view.future(view.applied.params, x, scenario.back))
    outlook = replace(
        scenario.outlook,
        joint=partial(_future, view, x, uncertain, scenario),
        least=scenario.back,
        projected=scenario.projected,
    )
    if scenario.drivers is not None and outcome.squares > _ABSURD**2:
        warn(
            f"This scenario takes shocks of {outcome.squares**0.5:.3g} standard deviations in all, "
            "so the model says nothing useful about it. Shocks that barely move a series at first "
            "must offset each other ever more. Hold fewer dates, or make the conditions soft.",
            ForecastWarning,
        )
    if uncertain:
        return outlook, outcome._replace(joint=outlook.distribution(0))
    outlook.remember(scenario.back, outcome.joint)
    return outlook, outcome._replace(joint=outcome.joint.last(steps))


def _future(view: View, x: Array, uncertain: bool, scenario: Scenario | None, back: int) -> Joint:
    applied, at = view.applied, partial(_known, x, scenario, back, view)
    if not uncertain:
        return at(applied.params)
    if applied.estimation.chains:
        return mixtures.joint(view, partial(_known, x, scenario, back))
    centre, factor = applied.estimation.unbiased()
    found = at(centre)
    if scenario is None:
        slopes = view.slopes(centre, x, back)
    else:
        slopes = applied.estimation.errors.slopes(
            lambda params: at(params).mean, centre, found.mean.size
        )
    mean = found.mean if centre is applied.params else at(applied.params).mean
    return found.widened(factor * slopes)._replace(mean=mean)


def _known(
    x: Array, scenario: Scenario | None, back: int, view: View, params: Array | None = None
) -> Joint:
    """The future for known parameters: by default, those of the view's record."""
    params = view.applied.params if params is None else params
    if scenario is None:
        return view.future(params, x, back)
    found = scenario.imposed(view.future(params, x, max(back, scenario.back))).joint
    return found.last(back + len(x) - len(view.applied.y))


def published_levels(applied: AppliedModel, x: Array, back: int) -> Predictive:
    """The last `back` rows of the sample and those after it, in levels and as they are observed."""
    mixtures.require_no_chains(applied, "A backtest")
    view, rows = view_of(applied, levels=True), len(applied.y)
    if back or max(applied.dataset.spans) > 1:
        found = nowcast.as_published(view, x, np.arange(rows - back, len(x)))
        return Predictive.of_joint(found, view.logs)
    return baseline(view, x)[0]


def predict(view: View, x: Array, known: int, rows: slice) -> Predictive:
    """These rows of x: one step ahead, and then from the `known` rows."""
    applied, m = view.observer, view.applied.y.shape[1]
    known, stop = int(np.clip(known, applied.given, len(applied.y))), rows.stop
    process, found = view.on(view.applied.dated()).process(applied.params, x), applied.innovations
    if applied.cumulated:
        found = filtering.innovations(process.system, process.deviations)
    mean = (found.predictions[:known] + process.offset[:known])[:, -m:] - applied.surprises[:known]
    variance = np.einsum("tii->ti", found.error_cov[:known])[:, -m:]
    mean[: applied.given], mean[np.isinf(variance)] = np.nan, np.nan
    joint = None
    if stop > known:
        earlier = view.on(view.applied.until(known)) if known < len(applied.y) else view
        ahead, cov = earlier.marginals(x, known)
        mean, variance = np.vstack([mean, ahead]), np.vstack([variance, np.einsum("tii->ti", cov)])
        joint = partial(earlier.stretch, applied.params, x, known, stop)
    return Predictive.of(mean[rows], variance[rows], view.logs, tails(applied.distribution, joint))


def impute(view: View) -> Predictive:
    """The data, and the law of what they lack. A ragged end has that of a forecast."""
    applied, joint = view.applied, None
    if (first := edge(applied)) < len(applied.y):
        joint = partial(view.on(applied.dated()).stretch, applied.params, applied.dataset.x, first)
    mean, variance = view.imputed()
    if not applied.distribution.is_gaussian:
        variance[-len(applied.y) :] *= _size_of_gaps(applied)
    return Predictive.of(mean, variance, view.logs, tails(applied.distribution, joint))


def _size_of_gaps(applied: AppliedModel) -> Array:
    """The factor on the smoother's variances, from the error z that follows each gap.

    Under heavy tails a large z shows that some shock in the gap was large, though not which. If
    they shared one scale, the factor would be 1 + (z^2 - 1) / (nu - 1). Independent shocks have
    6 s (1 - s) times that effect, to first order, where s is the last one's share in z's variance.
    """
    assert isinstance(applied, AppliedVarma)
    z = filtering.in_standard_deviations(applied.innovations)
    share = (applied.volatility**2 / np.einsum("tii->ti", applied.innovations.error_cov)).clip(0, 1)
    factors = 1 + np.minimum(6 * share * (1 - share), 1) * (z**2 - 1) / (
        applied.distribution.dof - 1
    )
    factors[:, np.array(applied.dataset.spans) > 1] = np.nan
    return pd.DataFrame(factors).bfill().fillna(1).to_numpy()


def expectations(applied: AppliedModel, x: Array, horizon: int) -> Array:
    """At each row t, the expectation of the modelled series at t + horizon."""
    process, m = applied.process(applied.params, x, "modelled"), applied.y.shape[1]
    system = process.system
    ahead = system.design[-m:] @ np.linalg.matrix_power(system.transition, horizon)
    found = filtering.filtered_means(system, process.deviations) @ ahead.T
    found[: max(applied.given - 1, 0)] = np.nan
    return found + process.offset[horizon:, -m:]


def require_affordable(dataset: Dataset, steps: int) -> None:
    """Refuse a forecast too long to hold."""
    width = len(dataset.sample.names) ** 2 + dataset.x.shape[1] + 25
    check.affordable(f"A forecast of {steps} steps", 8 * steps * width, "Ask for fewer steps.")


def warn_of_misfit(applied: AppliedModel) -> None:
    """The last prediction errors may show that the model no longer describes the data."""
    if text := surprises.caution(applied):
        warn(text, ForecastWarning)
