"""A fit's estimates of the rows after its sample, inside it, and in its gaps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from varma import _checks as check
from varma._errors import DataError, ForecastWarning, warn
from varma._types import Array
from varma.analysis.forecast.joint import Joint, logged
from varma.analysis.testing import diagnostics
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.differencing import rows_lost
from varma.models.statespace import filtering, passes, smoothing
from varma.records.base import Process, Record
from varma.records.varma import VarmaRecord


def forecast(
    record: Record, x: Array, scenario: Array, levels: bool, uncertain: bool
) -> tuple[Array, Array, Callable[[], Joint]]:
    """Each step's mean and covariance, and what gives the joint law, which is dearer."""
    whole = partial(_whole, record, x, scenario, levels, uncertain)
    if not (levels or uncertain) and np.isnan(scenario).all():
        return *marginal(record.process(record.params, x), record.y), whole
    found = whole()
    largest = found.mean + np.einsum("tii->ti", found.variances)
    if levels and (largest[:, logged(record.dataset.codes)] > 700).any():
        raise DataError("The forecasts overflow in levels. Ask for fewer steps.")
    return found.mean, found.variances, partial(Joint, *found)


def _whole(record: Record, x: Array, scenario: Array, levels: bool, uncertain: bool) -> Joint:
    def at(params: Array) -> Joint:
        return joint(record.process(params, x), record.dataset, scenario, levels)

    if not uncertain:
        return at(record.params)
    centre, factor = record.unbiased()
    found = at(centre)
    slopes = factor * record.slopes(lambda params: at(params).mean, centre, found.mean.size)
    return found._replace(cov=found.cov + np.tensordot(slopes, slopes, axes=(2, 2)))


def predict(record: Record, x: Array, known: int) -> tuple[Array, Array]:
    """Means and variances for the rows of x: one step ahead, and then from the `known` rows."""
    known = int(np.clip(known, record.given, len(record.y)))
    process = record.process(record.params, x)
    mean = record.innovations.predictions[:known] + process.offset[:known]
    cov = record.innovations.error_cov[:known]
    if len(x) > known:
        ahead = marginal(process, record.y[:known])
        mean, cov = np.concatenate([mean, ahead[0]]), np.concatenate([cov, ahead[1]])
    return mean, np.einsum("tii->ti", cov)


def impute(record: Record) -> tuple[Array, Array]:
    """Means and variances of the data, given the whole sample."""
    y = record.y
    if not np.isnan(y).any():
        return y, np.zeros(y.shape)
    system, offset = record.process(record.params, record.dataset.x)
    mean, variance = smoothing.impute(system, y - offset)
    return np.where(np.isnan(y), mean + offset, y), variance


def expectations(record: VarmaRecord, x: Array, horizon: int) -> Array:
    """At each row t, the expectation of y[t + horizon]."""
    rows, m = record.y.shape
    system, path = record.process(record.params, x, horizon)
    states = filtering.filtered_means(system, record.y - path[:rows])
    states[: max(record.given - 1, 0)] = np.nan
    return states[:, horizon * m : (horizon + 1) * m] + path[horizon:]


def require_affordable(dataset: Dataset, steps: int) -> None:
    """Refuse a forecast too long to hold."""
    width = len(dataset.sample.names) ** 2 + dataset.x.shape[1] + 25
    check.affordable(f"A forecast of {steps} steps", 8 * steps * width, "Ask for fewer steps.")


def warn_if_belied(record: Record) -> None:
    """The last prediction errors may show that the model no longer describes the data."""
    sample, found = record.dataset.sample, record.innovations
    spread = np.sqrt(np.einsum("tii->ti", found.error_cov[-diagnostics.RECENT :]))
    column, rows, size = diagnostics.misfit(found.errors[-diagnostics.RECENT :] / spread)
    if rows:
        warn(
            f"Since {dates.label(sample.index[-rows])}, the prediction errors of "
            f"{sample.names[column]!r} have been {size:.1f} times their standard deviation, so the "
            "forecasts and their intervals cannot be trusted. An outlier or a break may be the "
            "cause: an MA zero near the unit circle never forgets one. Set outliers to NaN, or "
            "refit.",
            ForecastWarning,
        )


def marginal(process: Process, y: Array) -> tuple[Array, Array]:
    """Means and covariances of the rows of the offset after y, one row at a time."""
    rows = len(y)
    start = passes.after(process.system, y - process.offset[:rows])
    mean, cov = passes.forecast(start, len(process.offset) - rows)
    return mean + process.offset[rows:], cov


def joint(process: Process, dataset: Dataset, given: Array, levels: bool) -> Joint:
    """The rows after the sample, with the values of `given` (steps, m) fixed where not NaN.

    In levels, a series is summed up from its last known level. Where the data end raggedly, the
    stretch therefore begins inside the sample, and is conditioned on what was observed there.
    """
    y = dataset.sample.values
    first = _last_anchor(dataset) if levels else len(y)
    start = passes.after(process.system, y[:first] - process.offset[:first])
    stretch = Joint.of(start, len(process.offset) - first)
    stretch = stretch._replace(mean=stretch.mean + process.offset[first:])
    if not levels:
        return stretch.given(given)
    padded = np.vstack([np.ones((2, y.shape[1])), dataset.levels.values, given])
    known = padded[first + dataset.lost :]
    before = known[:2]
    known = known[2:]
    logs = logged(dataset.codes)
    if (known[:, logs] <= 0).any():
        raise DataError("A level that is modelled in logs or growth rates must be positive.")
    known[:, logs] = np.log(known[:, logs])
    with np.errstate(divide="ignore"):
        return stretch.integrated(dataset.codes, before).given(known).last(len(given))


def _last_anchor(dataset: Dataset) -> int:
    """The last count of transformed rows after which every level needed to go on is known."""
    missing = np.isnan(dataset.levels.values)
    needed = np.arange(2, 0, -1)[:, None] <= [rows_lost(code) for code in dataset.codes]
    missing = np.vstack([np.ones_like(needed), missing])
    for rows in range(len(dataset.sample.index), -1, -1):
        if not (missing[rows + dataset.lost :][:2] & needed).any():
            return rows
    raise DataError("There is no date at which the levels of all differenced series are known.")
