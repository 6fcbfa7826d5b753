"""Nowcast aggregates at their own frequency, and decompose the news in a newer data vintage.

An aggregate is a series that is published once in `span` rows, such as quarterly GDP among monthly
data. Throughout, x holds the regressors of all rows up to the last that is forecast.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.analysis.forecast import mixtures
from varma.analysis.forecast.joint import JointForecast
from varma.analysis.forecast.outlook import PathDistribution
from varma.analysis.forecast.views import ForecastUnits
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.estimation.applied import AppliedModel, AppliedVarma
from varma.statespace import kalman


class NewsDecomposition(NamedTuple):
    """The change in the forecasts (targets, m) between two vintages, split by its causes."""

    previous: Array  # the forecasts from the older vintage
    revisions: Array  # (revised series, targets, m)
    revised: Indices  # the positions of the revised series
    releases: Indices  # (releases, 2): the row and the series of each new value
    observed: Array  # (releases,)
    expected: Array  # (releases,): from the revised older vintage
    weights: Array  # (releases, targets, m): the effect of a unit of observed - expected
    volatility: Array  # the releases' further effect, through changed variances or level shifts


class OpenPeriods(NamedTuple):
    """The periods for which aggregates are not yet published."""

    rows: Indices  # the last row of each period
    series: list[int]  # the positions of the aggregates
    is_end: Mask  # (rows, series): whether a period of that aggregate ends at that row


def open_periods(dataset: Dataset, periods: int | None) -> OpenPeriods:
    """Find each aggregate's next `periods` unpublished periods; by default up to the data's end."""
    series = [i for i, span in enumerate(dataset.spans) if span > 1]
    if not series:
        raise ArgumentError("nowcast is for a fit with aggregate=. For other series, use impute.")
    values, ends = dataset.levels.values, []
    for i in series:
        last, span = np.flatnonzero(~np.isnan(values[:, i]))[-1], dataset.spans[i]
        count = periods or max(1, -((last + 1 - len(values)) // span))
        ends.append(last - dataset.lost + span * np.arange(1, count + 1))
    rows = np.unique(np.concatenate(ends))
    return OpenPeriods(rows, series, np.transpose([np.isin(rows, end) for end in ends]))


def path_distribution(
    units: ForecastUnits, x: Array, index: pd.Index, periods: OpenPeriods
) -> PathDistribution:
    """Return the predictive distribution of the aggregates' paths, at their own frequency."""
    (rows, series, _), applied, past = periods, units.applied, units.past
    step, lost = min(applied.dataset.spans[i] for i in series), len(past.index) - len(applied.y)
    earlier = np.arange(rows[0] + lost - step, -1, -step)[::-1]
    if (np.diff(rows) != step).any():  # the aggregates share no calendar
        earlier = earlier[:0]
    names = tuple(past.names[i] for i in series)
    history = Sample(past.values[earlier][:, series], names, past.index[earlier])
    depth = max(len(units.at_own_frequency(i)) for i in range(applied.y.shape[1]))
    max_back = int((earlier - lost + 1 - depth >= applied.given).sum())
    joint, logs = partial(_periods_joint, units, x, step, periods), units.logs[series]
    return PathDistribution(history, index[rows], logs, joint, max_back, units.is_levels)


def _periods_joint(
    units: ForecastUnits, x: Array, step: int, periods: OpenPeriods, back: int
) -> JointForecast:
    """Return `_periods_at_params`, or for a sampled fit its mixture over the posterior draws."""
    component = partial(_periods_at_params, x, step, periods, back)
    return mixtures.joint(units, component) if units.applied.estimation.chains else component(units)


def _periods_at_params(
    x: Array, step: int, periods: OpenPeriods, back: int, units: ForecastUnits
) -> JointForecast:
    """Return the aggregates' joint distribution in the open periods and `back` earlier ones.

    Earlier periods are `step` rows apart. A mean is NaN where no period of that series ends.
    """
    rows, series, is_end = periods
    all_rows = np.append(rows[0] - step * np.arange(back, 0, -1), rows)
    joint = as_published(units, x, all_rows, units.applied).of_series(series)
    spans = np.array(units.applied.dataset.spans)[series]
    has_value = (all_rows[:, None] - rows[is_end.argmax(axis=0)]) % spans == 0
    has_value[back:] = is_end
    return joint._replace(mean=np.where(has_value, joint.mean, np.nan))


def as_published(
    units: ForecastUnits, x: Array, rows: Indices, observer: AppliedModel | None = None
) -> JointForecast:
    """Return the joint distribution of these rows as they would be published, given all data.

    A caller that uses only the aggregates may name any applied model as the `observer`.
    """
    applied, (first, maps) = observer or units.observer, _publication_maps(units, rows, len(x))
    return JointForecast.smoothed(applied, applied.process(applied.params, x), first).mapped(maps)


def _published_means(units: ForecastUnits, x: Array, rows: Indices) -> Array:
    """Return the mean (rows, m) of `as_published`, without computing its covariance."""
    applied, (first, maps) = units.observer, _publication_maps(units, rows, len(x))
    return np.einsum("ist,ti->si", maps, kalman.expected(applied.process(applied.params, x), first))


def _publication_maps(
    units: ForecastUnits, rows: Indices, end: int, first: int | None = None
) -> tuple[int, Array]:
    """Return a start row, and maps (m, rows, end - start) from filtered rows to published values.

    The start is early enough for all lags of these `rows`, and no later than `first`.
    """
    applied = units.applied
    polynomials = [units.at_own_frequency(i) for i in range(applied.y.shape[1])]
    needed = int(rows.min()) + 1 - max(map(len, polynomials))
    if needed < applied.given:
        raise ArgumentError("These dates lie too near the start of the data. Choose later ones.")
    first = min(needed, len(applied.y), end if first is None else first)
    maps = np.zeros((len(polynomials), len(rows), end - first))
    targets = np.arange(len(rows))[:, None]
    for i, polynomial in enumerate(polynomials):
        maps[i, targets, rows[:, None] - first - np.arange(len(polynomial))] = polynomial
    return first, maps


def news(units: ForecastUnits, moved: AppliedModel, x: Array, rows: Indices) -> NewsDecomposition:
    """Decompose the change in the forecasts of `rows` when the data become those of `moved`.

    `moved` has the same parameters on a newer vintage, with at least the same rows. Revisions are
    applied first, one series at a time. The weights of the releases are then the coefficients in
    the regression of the forecasts on the releases' prediction errors.
    """
    applied, newer = units.applied, moved.dataset
    assert isinstance(applied, AppliedVarma)
    new, old = newer.levels.values, applied.dataset.levels.values
    old = np.pad(old, [(0, len(new) - len(old)), (0, 0)], constant_values=np.nan)
    cumulated = tuple({*applied.cumulated, *moved.cumulated})

    def with_data(values: Array) -> ForecastUnits:
        dataset = replace(newer, levels=replace(newer.levels, values=values))
        return units.on(replace(applied, dataset=dataset, cumulates=(False, cumulated)))

    revised = np.flatnonzero((abs(new - old) > 0).any(axis=0))
    vintages = [old]
    for series in revised:
        is_revised = ~np.isnan(old) & (np.arange(old.shape[1]) == series)
        vintages.append(np.where(is_revised, new, vintages[-1]))
    outdated = [_published_means(with_data(values), x, rows) for values in vintages[:-1]]

    earlier = with_data(vintages[-1])
    later = units.on(moved) if len(cumulated) == len(moved.cumulated) else with_data(new)
    before, after = earlier.observer, later.observer
    releases = np.argwhere(np.isnan(before.y) & ~np.isnan(after.y))
    first, maps = _publication_maps(earlier, rows, len(x), int(releases[:, 0].min(initial=len(x))))
    if first < before.given:
        raise ArgumentError("The newer data fill the very first date. Refit on them instead.")
    joint = JointForecast.smoothed(before, before.process(before.params, x), first)
    means = np.array([*outdated, np.einsum("ist,ti->si", maps, joint.mean)])
    at = releases[:, 0] - first, releases[:, 1]
    cross_cov = np.einsum("ist,nti->nsi", maps, joint.cov[at])
    cov = joint.cov[at][:, *at]
    scale = np.sqrt(np.diagonal(cov))[:, None]
    right_side = cross_cov.reshape(len(scale), means[0].size) / scale
    weights = (np.linalg.solve(cov / scale / scale.T, right_side) / scale).reshape(cross_cov.shape)
    observed, expected, rest = after.y[*releases.T], joint.mean[at], np.zeros(means[0].shape)
    if not applied.distribution.is_gaussian:
        linear = means[-1] + np.tensordot(observed - expected, weights, axes=1)
        rest = _published_means(later, x, rows) - linear
        rest[abs(rest) < 1e-8 * applied.reduced.scale] = 0  # judged to be rounding error
    revisions = np.diff(means, axis=0)
    return NewsDecomposition(
        means[0], revisions, revised, releases, observed, expected, weights, rest
    )
