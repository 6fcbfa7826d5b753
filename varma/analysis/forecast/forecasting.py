"""A fit's estimates of the rows after its sample, inside it, and in its gaps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from varma import _checks as check
from varma._errors import DataError, ForecastWarning, warn
from varma._types import Array
from varma.analysis.forecast import nowcast
from varma.analysis.forecast.joint import Joint, logged
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.testing import diagnostics
from varma.data import dates
from varma.data.dataset import Dataset
from varma.models.statespace import filtering, passes, smoothing
from varma.records.base import Record
from varma.records.varma import VarmaRecord


def forecast(
    record: Record, x: Array, scenario: Array, levels: bool, uncertain: bool
) -> tuple[Array, Array, Callable[[], Joint]]:
    """Each step's mean and covariance, and what gives the joint law, which is dearer."""
    whole = partial(_whole, record, x, scenario, levels, uncertain)
    if not (levels or uncertain) and np.isnan(scenario).all():
        return *marginal(record, x, len(record.y)), whole
    found = whole()
    largest = found.mean + np.einsum("tii->ti", found.variances)
    if levels and (largest[:, logged(record.dataset.codes)] > 700).any():
        raise DataError("The forecasts overflow in levels. Ask for fewer steps.")
    return found.mean, found.variances, partial(Joint, *found)


def _whole(record: Record, x: Array, scenario: Array, levels: bool, uncertain: bool) -> Joint:
    def at(params: Array) -> Joint:
        return joint(record, params, x, scenario, levels)

    if not uncertain:
        return at(record.params)
    centre, factor = record.unbiased()
    found = at(centre)
    slopes = factor * record.slopes(lambda params: at(params).mean, centre, found.mean.size)
    return found._replace(cov=found.cov + np.tensordot(slopes, slopes, axes=(2, 2)))


def published_levels(record: Record, x: Array, back: int) -> Predictive:
    """The last `back` rows of the sample and those after it, in levels and as they are observed."""
    logs, (rows, m) = logged(record.dataset.codes), record.y.shape
    if back or max(record.dataset.spans) > 1:
        found = nowcast.as_published(record.in_levels(), x, np.arange(rows - back, len(x)), True)
        mean, cov = found.mean, found.variances
    else:
        free = np.full((len(x) - rows, m), np.nan)
        mean, cov, _ = forecast(record, x, free, record.dataset.is_transformed, False)
    return Predictive.of(mean, np.einsum("tii->ti", cov), logs, record.dof)


def predict(record: Record, x: Array, known: int, view: str) -> tuple[Array, Array]:
    """Means and variances for the rows of x: one step ahead, and then from the `known` rows."""
    known, m = int(np.clip(known, record.given, len(record.y))), record.y.shape[1]
    process, found = record.process(record.params, x, view), record.innovations
    if record.carried:
        found = filtering.innovations(process.system, process.deviations)
    mean = (found.predictions[:known] + process.offset[:known])[:, -m:]
    variance = np.einsum("tii->ti", found.error_cov[:known])[:, -m:]
    if record.carried and record.scales is not None:  # that filter ran at today's volatility
        variance = variance * record.ratios[:known] / record.ratios[-1]
    mean[: record.given], mean[np.isinf(variance)] = np.nan, np.nan
    if len(x) == known:
        return mean, variance
    ahead, cov = marginal(record, x, known, view)
    return np.vstack([mean, ahead]), np.vstack([variance, np.einsum("tii->ti", cov)])


def impute(record: Record, view: str = "modelled") -> tuple[Array, Array]:
    """Means and variances of the series, given the whole sample."""
    y, m = record.y, record.y.shape[1]
    if not np.isnan(y).any() and (view == "levels" or not record.carried):
        return y, np.zeros(y.shape)
    process = record.process(record.params, record.dataset.x, view)
    mean, variance = (part[:, -m:] for part in smoothing.impute(process.system, process.deviations))
    known = y if view == "levels" else record.dataset.sample.values
    is_known = ~np.isnan(known) & (np.array(record.dataset.spans) == 1)
    return np.where(is_known, known, mean + process.offset[:, -m:]), variance * ~is_known


def impute_levels(record: Record) -> tuple[Array, Array]:
    """`impute` for the levels or their logs, with the first rows, which differencing takes."""
    record, dataset = record.in_levels(), record.dataset
    mean, variance = impute(record, "levels")
    first = dataset.levels.values[: dataset.lost].copy()
    first[:, logged(dataset.codes)] = np.log(first[:, logged(dataset.codes)])
    first[:, np.array(dataset.spans) > 1] = np.nan
    spread = 0 * first
    if record.carried and np.isnan(first).any():
        # The first state holds the levels before it.
        process = record.process(record.params, dataset.x)
        states, cov = (part[0] for part in smoothing.smooth(process.system, process.deviations))
        assert isinstance(record, VarmaRecord)
        at = len(states) - sum(one.lags for one in record.spec.observation.carried)
        for one in record.spec.observation.carried:
            for lag in np.flatnonzero(np.isnan(one.before)):
                first[-1 - lag, one.series] = states[at + lag]
                spread[-1 - lag, one.series] = cov[at + lag, at + lag]
            at += one.lags
    return np.vstack([first, mean]), np.vstack([spread, variance])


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


def warn_if_belied(record: Record) -> None:
    """The last prediction errors may show that the model no longer describes the data."""
    sample, z = record.dataset.sample, record.recent_errors
    column, rows, size = diagnostics.misfit(
        z if record.scales is None else record.scales.normal_scores(z)
    )
    if rows:
        warn(
            f"Since {dates.label(sample.index[-rows])}, the prediction errors of "
            f"{sample.names[column]!r} have been {size:.1f} times their standard deviation, so the "
            "forecasts and their intervals cannot be trusted. An outlier or a break may be the "
            "cause: an MA root near the unit circle never forgets one. Set outliers to NaN, or "
            "refit with noise='t-garch'.",
            ForecastWarning,
        )


def marginal(record: Record, x: Array, known: int, view: str = "modelled") -> tuple[Array, Array]:
    """Means and covariances of the rows of x after the `known` ones, one row at a time."""
    if known < len(record.y):
        record = record.until(known)
    elif record.ending is not None:
        mean, cov = passes.forecast(record.ending.system, len(x) - known)
        return mean + record.mean_path(x, known), cov
    process, m = record.process(record.params, x, view), record.y.shape[1]
    if process.later is not None:
        found = Joint.after(process, known).of_series(slice(-m, None))
        return found.mean, found.variances
    mean, cov = passes.forecast(passes.resumed(process, known), len(x) - known)
    return (mean + process.offset[known:])[:, -m:], cov[:, -m:, -m:]


def joint(record: Record, params: Array, x: Array, given: Array, levels: bool) -> Joint:
    """The rows after the sample, with the values of `given` (steps, m) fixed where not NaN.

    In levels, a series that is not carried is summed up from its last known level. Where the data
    end raggedly, the stretch therefore begins inside the sample, and is conditioned on what was
    observed there.
    """
    dataset, carried, (rows, m) = record.dataset, record.carried, record.y.shape
    process = record.process(params, x, "levels" if levels else "modelled")
    if not levels:
        return Joint.after(process, rows).of_series(slice(-m, None)).given(given)
    codes = [1 if i in carried else code for i, code in enumerate(dataset.codes)]
    differences = [np.ones(1) if i in carried else one for i, one in enumerate(dataset.differences)]
    depths = [len(one) - 1 + (code == 7) for code, one in zip(codes, differences, strict=True)]
    first = _last_anchor(dataset, depths)
    before, known = np.split(dataset.levels.values, [first + dataset.lost])
    if carried:
        stretch, known = Joint.smoothed(process, first).of_series(slice(-m, None)), np.nan * known
    else:
        stretch = Joint.after(process, first)
    known, logs = np.vstack([known, given]), logged(dataset.codes)
    if (known[:, logs] <= 0).any():
        raise DataError("A level that is modelled in logs or growth rates must be positive.")
    known[:, logs] = np.log(known[:, logs])
    before = before[len(before) - dataset.lost :]
    return stretch.integrated(codes, differences, before).given(known).last(len(given))


def _last_anchor(dataset: Dataset, depths: list[int]) -> int:
    """The most transformed rows after which each series' last `depths` levels are known."""
    missing, lost = np.isnan(dataset.levels.values), dataset.lost
    needed = np.arange(lost, 0, -1)[:, None] <= depths
    for rows in range(len(dataset.sample.index), -1, -1):
        if not (missing[rows : rows + lost] & needed).any():
            return rows
    raise DataError("There is no date at which the levels of all differenced series are known.")
