"""Series at their own frequency, and the news that moves their forecasts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.analysis.forecast import mixtures
from varma.analysis.forecast.joint import Joint
from varma.analysis.forecast.outlook import Outlook
from varma.analysis.forecast.views import View
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.models.statespace import passes
from varma.records.base import AppliedModel
from varma.records.varma import AppliedVarma


class Decomposition(NamedTuple):
    """The change in the forecasts (targets, m), by what caused it."""

    previous: Array
    revisions: Array  # (revised series, targets, m)
    revised: Indices
    releases: Indices  # (releases, 2): the row and the series
    observed: Array
    expected: Array
    weights: Array  # (releases, targets, m)
    volatility: Array  # what the releases add beyond their weights: by new scales, or as shifts


def open_periods(dataset: Dataset, periods: int | None) -> tuple[Indices, list[int], Mask]:
    """The rows that end the aggregates' unobserved periods; the aggregates; and whose each row is.

    By default the periods reach to the one in which the data end.
    """
    series = [i for i, span in enumerate(dataset.spans) if span > 1]
    if not series:
        raise ArgumentError("nowcast is for a fit with aggregate=. For other series, use impute.")
    values, ends = dataset.levels.values, []
    for i in series:
        last, span = np.flatnonzero(~np.isnan(values[:, i]))[-1], dataset.spans[i]
        count = periods or max(1, -((last + 1 - len(values)) // span))
        ends.append(last - dataset.lost + span * np.arange(1, count + 1))
    rows = np.unique(np.concatenate(ends))
    return rows, series, np.transpose([np.isin(rows, own) for own in ends])


def outlook_of(
    view: View, x: Array, index: pd.Index, periods: tuple[Indices, list[int], Mask]
) -> Outlook:
    """Of the aggregates at their own frequency, for their `open_periods`."""
    (rows, series, _), applied, past = periods, view.applied, view.past
    step, lost = min(applied.dataset.spans[i] for i in series), len(past.index) - len(applied.y)
    earlier = np.arange(rows[0] + lost - step, -1, -step)[::-1]
    if (np.diff(rows) != step).any():  # the aggregates share no calendar
        earlier = earlier[:0]
    names = tuple(past.names[i] for i in series)
    history = Sample(past.values[earlier][:, series], names, past.index[earlier])
    depth = max(len(view.at_own_frequency(i)) for i in range(applied.y.shape[1]))
    reach = int((earlier - lost + 1 - depth >= applied.given).sum())
    joint = partial(_periods, view, x, step, periods)
    return Outlook(history, index[rows], view.logs[series], joint, reach, view.is_levels)


def _periods(
    view: View, x: Array, step: int, periods: tuple[Indices, list[int], Mask], back: int
) -> Joint:
    part = partial(_published_periods, x, step, periods, back)
    return mixtures.joint(view, part) if view.applied.estimation.chains else part(view)


def _published_periods(
    x: Array, step: int, periods: tuple[Indices, list[int], Mask], back: int, view: View
) -> Joint:
    """With so many earlier periods. A series has no value where its own period does not end."""
    rows, series, own = periods
    whole = np.append(rows[0] - step * np.arange(back, 0, -1), rows)
    found = as_published(view, x, whole, view.applied).of_series(series)
    spans = np.array(view.applied.dataset.spans)[series]
    is_own = (whole[:, None] - rows[own.argmax(axis=0)]) % spans == 0
    is_own[back:] = own
    return found._replace(mean=np.where(is_own, found.mean, np.nan))


def as_published(
    view: View, x: Array, rows: Indices, observer: AppliedModel | None = None
) -> Joint:
    """These rows of each series at its own frequency, given all data.

    For the aggregates alone, any record will do as the `observer`.
    """
    applied, (first, maps) = observer or view.observer, _maps(view, rows, len(x))
    return Joint.smoothed(applied, applied.process(applied.params, x), first).mapped(maps)


def _published_means(view: View, x: Array, rows: Indices) -> Array:
    """Those of `as_published`."""
    applied, (first, maps) = view.observer, _maps(view, rows, len(x))
    return np.einsum("ist,ti->si", maps, passes.expected(applied.process(applied.params, x), first))


def _maps(view: View, rows: Indices, end: int, first: int | None = None) -> tuple[int, Array]:
    """Where a stretch of what is observed must begin, and the matrices from it to these rows."""
    applied = view.applied
    polynomials = [view.at_own_frequency(i) for i in range(applied.y.shape[1])]
    needed = int(rows.min()) + 1 - max(map(len, polynomials))
    if needed < applied.given:
        raise ArgumentError("These dates lie too near the start of the data. Choose later ones.")
    first = min(needed, len(applied.y), end if first is None else first)
    maps = np.zeros((len(polynomials), len(rows), end - first))
    for one, polynomial in zip(maps, polynomials, strict=True):
        one[np.arange(len(rows))[:, None], rows[:, None] - first - np.arange(len(polynomial))] = (
            polynomial
        )
    return first, maps


def news(view: View, moved: AppliedModel, x: Array, rows: Indices) -> Decomposition:
    """Revisions come first, series by series. The releases then count by what was not expected.

    `moved` is on newer data with all of the record's rows. x reaches the last of `rows`.
    """
    applied, newer = view.applied, moved.dataset
    assert isinstance(applied, AppliedVarma)
    new, old = newer.levels.values, applied.dataset.levels.values
    old = np.pad(old, [(0, len(new) - len(old)), (0, 0)], constant_values=np.nan)
    cumulated = tuple({*applied.cumulated, *moved.cumulated})

    def on(values: Array) -> View:
        dataset = replace(newer, levels=replace(newer.levels, values=values))
        return view.on(replace(applied, dataset=dataset, cumulates=(False, cumulated)))

    revised = np.flatnonzero((abs(new - old) > 0).any(axis=0))
    vintages = [old]
    for series in revised:
        vintages.append(
            np.where(~np.isnan(old) & (np.arange(old.shape[1]) == series), new, vintages[-1])
        )
    outdated = [_published_means(on(values), x, rows) for values in vintages[:-1]]

    earlier = on(vintages[-1])
    later = view.on(moved) if len(cumulated) == len(moved.cumulated) else on(new)
    before, after = earlier.observer, later.observer
    releases = np.argwhere(np.isnan(before.y) & ~np.isnan(after.y))
    first, maps = _maps(earlier, rows, len(x), int(releases[:, 0].min(initial=len(x))))
    stretch = Joint.smoothed(before, before.process(before.params, x), max(first, before.given))
    if first < before.given:
        raise ArgumentError("The newer data fill the very first date. Refit on them instead.")
    means = np.array([*outdated, np.einsum("ist,ti->si", maps, stretch.mean)])
    at = releases[:, 0] - first, releases[:, 1]
    links = np.einsum("ist,nti->nsi", maps, stretch.cov[at])
    cov = stretch.cov[at][:, *at]
    scale = np.sqrt(np.diagonal(cov))[:, None]
    weights = (
        np.linalg.solve(cov / scale / scale.T, links.reshape(len(scale), means[0].size) / scale)
        / scale
    )
    observed, expected = after.y[*releases.T], stretch.mean[at]
    weights, rest = weights.reshape(links.shape), np.zeros(means[0].shape)
    if not applied.distribution.is_gaussian:
        linear = means[-1] + np.tensordot(observed - expected, weights, axes=1)
        rest = _published_means(later, x, rows) - linear
        rest[abs(rest) < 1e-8 * applied.reduced.scale] = 0  # rounding
    return Decomposition(
        means[0],
        np.diff(means, axis=0),
        revised,
        releases,
        observed,
        expected,
        weights,
        rest,
    )
