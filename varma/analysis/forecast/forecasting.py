"""A fit's estimates of the rows after its sample, inside it, and in its gaps."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ForecastWarning, warn
from varma._types import Array
from varma.analysis.forecast import nowcast
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.paths import edge
from varma.analysis.forecast.predictive import Predictive, tails
from varma.analysis.forecast.views import View, view_of
from varma.analysis.testing import diagnostics
from varma.data import dates
from varma.data.dataset import Dataset
from varma.models.statespace import filtering
from varma.records.base import Record
from varma.records.varma import VarmaRecord


def forecast(
    view: View, x: Array, scenario: Array, uncertain: bool
) -> tuple[Predictive, Array, Callable[[], Joint]]:
    """Each value's law, each step's covariance, and what gives the joint law, which is dearer."""
    joint: Callable[[], Joint] = partial(_future, view, x, scenario, uncertain)
    if np.isnan(scenario).all() and not uncertain:
        mean, cov = view.free_future(x)
    else:
        found = joint()
        mean, cov, joint = found.mean, found.variances, partial(Joint, *found)
    variance, shape = np.einsum("tii->ti", cov), tails(view.record.law, joint)
    return Predictive.of(mean, variance, view.logs, shape), cov, joint


def _future(view: View, x: Array, scenario: Array, uncertain: bool) -> Joint:
    record = view.record
    if not uncertain:
        return view.future(record.params, x, scenario)
    centre, factor = record.unbiased()
    found = view.future(centre, x, scenario)
    slopes = record.errors.slopes(
        lambda at: view.future(at, x, scenario).mean, centre, found.mean.size
    )
    return found.widened(factor * slopes)._replace(
        mean=view.future(record.params, x, scenario).mean
    )


def published_levels(record: Record, x: Array, back: int) -> Predictive:
    """The last `back` rows of the sample and those after it, in levels and as they are observed."""
    view, (rows, m) = view_of(record, levels=True), record.y.shape
    if back or max(record.dataset.spans) > 1:
        found = nowcast.as_published(view, x, np.arange(rows - back, len(x)))
        return Predictive.of_joint(found, view.logs)
    return forecast(view, x, np.full((len(x) - rows, m), np.nan), False)[0]


def predict(view: View, x: Array, known: int, rows: slice) -> Predictive:
    """These rows of x: one step ahead, and then from the `known` rows."""
    record, m = view.observer, view.record.y.shape[1]
    known, stop = int(np.clip(known, record.given, len(record.y))), rows.stop
    process, found = view.on(view.record.dated()).process(record.params, x), record.innovations
    if record.cumulated:
        found = filtering.innovations(process.system, process.deviations)
    mean = (found.predictions[:known] + process.offset[:known])[:, -m:] - record.surprises[:known]
    variance = np.einsum("tii->ti", found.error_cov[:known])[:, -m:]
    mean[: record.given], mean[np.isinf(variance)] = np.nan, np.nan
    joint = None
    if stop > known:
        earlier = view.on(view.record.until(known)) if known < len(record.y) else view
        ahead, cov = earlier.marginals(x, known)
        mean, variance = np.vstack([mean, ahead]), np.vstack([variance, np.einsum("tii->ti", cov)])
        joint = partial(earlier.stretch, record.params, x, known, stop)
    return Predictive.of(mean[rows], variance[rows], view.logs, tails(record.law, joint))


def impute(view: View) -> Predictive:
    """The data, and the law of what they lack. A ragged end has that of a forecast."""
    record, joint = view.record, None
    if (first := edge(record)) < len(record.y):
        joint = partial(view.on(record.dated()).stretch, record.params, record.dataset.x, first)
    mean, variance = view.imputed()
    if not record.law.is_gaussian:
        variance[-len(record.y) :] *= _size_of_gaps(record)
    return Predictive.of(mean, variance, view.logs, tails(record.law, joint))


def _size_of_gaps(record: Record) -> Array:
    """The factor on the smoother's variances, from the error z that follows each gap.

    Under heavy tails a large z shows that some shock in the gap was large, though not which. If
    they shared one scale, the factor would be 1 + (z^2 - 1) / (nu - 1). Independent shocks have
    6 s (1 - s) times that effect, to first order, where s is the last one's share in z's variance.
    """
    assert isinstance(record, VarmaRecord)
    z = record.innovations.in_standard_deviations()
    share = (record.volatility**2 / np.einsum("tii->ti", record.innovations.error_cov)).clip(0, 1)
    factors = 1 + np.minimum(6 * share * (1 - share), 1) * (z**2 - 1) / (record.law.dof - 1)
    factors[:, np.array(record.dataset.spans) > 1] = np.nan
    return pd.DataFrame(factors).bfill().fillna(1).to_numpy()


def expectations(record: Record, x: Array, horizon: int) -> Array:
    """At each row t, the expectation of the modelled series at t + horizon."""
    process, m = record.process(record.params, x, "modelled"), record.y.shape[1]
    system = process.system
    ahead = system.design[-m:] @ np.linalg.matrix_power(system.transition, horizon)
    found = filtering.filtered_means(system, process.deviations) @ ahead.T
    found[: max(record.given - 1, 0)] = np.nan
    return found + process.offset[horizon:, -m:]


def require_affordable(dataset: Dataset, steps: int) -> None:
    """Refuse a forecast too long to hold."""
    width = len(dataset.sample.names) ** 2 + dataset.x.shape[1] + 25
    check.affordable(f"A forecast of {steps} steps", 8 * steps * width, "Ask for fewer steps.")


def warn_of_misfit(record: Record) -> None:
    """The last prediction errors may show that the model no longer describes the data."""
    sample, z = record.dataset.sample, record.recent_errors
    column, rows, size = diagnostics.misfit(record.law.normal_scores(z))
    if rows:
        warn(
            f"Since {dates.label(sample.index[-rows])}, the prediction errors of "
            f"{sample.names[column]!r} have been {size:.1f} times their standard deviation, so the "
            "forecasts and their intervals cannot be trusted. An outlier or a break may be the "
            "cause: an MA root near the unit circle never forgets one. " + record.law.remedy,
            ForecastWarning,
        )
