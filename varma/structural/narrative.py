"""Narrative restrictions, on the shocks of given dates (Antolín-Díaz and Rubio-Ramírez, 2018)."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.structural import rotations
from varma.structural.draws import Draws, whole_errors_of_draws
from varma.structural.restrictions import Dominance, ShockSign, Sign, Statement
from varma.structural.rotations import RotationSearch, best_signs, completed

# The number of simulated shocks that estimate the probability of an episode, as in the paper.
_SIMULATIONS = 1000
# The rotations that are weighted together. A judgement, which bounds the memory.
_ROTATIONS_AT_ONCE = 50


def resolved_dates(applied: AppliedVarma, statement: ShockSign | Dominance) -> Statement:
    """Check a narrative restriction against the data, and spell its dates as their index does."""
    sample = applied.dataset.sample
    index, is_missing = sample.index, np.isnan(sample.values)
    if isinstance(statement, ShockSign):
        if len(rows := _rows_of_date(applied, date := statement.date)) > 1:
            raise ArgumentError(
                f"{date!r} covers several dates of the data. Give shock_sign one, or a list."
            )
        if is_missing[rows[0]].all():
            raise ArgumentError(
                f"No series has a value in {dates.label(index[rows[0]])}, so the data do not show "
                "its shocks. Choose another date."
            )
        return replace(statement, date=index[rows[0]])
    span = statement
    listed = [_rows_of_date(applied, date) for date in (span.first, *span.between, span.last)]
    first, last = listed[0][0], listed[-1][-1]
    if first > last:
        raise ArgumentError(f"The dates {span.dates} run backwards. Give the first, then the last.")
    if span.between and {row for rows in listed for row in rows} != set(range(first, last + 1)):
        raise ArgumentError(
            f"The {len(listed)} dates of dominates are not the consecutive ones from {span.dates}. "
            "For one span, give its first and last date; for separate dates, call it for each."
        )
    effect = rotations.resolved_effect(applied, span.effect)
    if is_missing[last, sample.names.index(effect.series)]:
        raise ArgumentError(
            f"{effect.series!r} has no value in {dates.label(index[last])}, so there is no "
            "change for a shock to dominate. End at a date that has one, or choose another series."
        )
    effect = effect.plain if first == last else effect
    return replace(span, effect=effect, first=index[first], last=index[last], between=())


def _rows_of_date(applied: AppliedVarma, date: Any) -> range:
    """Return the rows that a date or a longer period covers, which must all have shocks."""
    index, given = applied.dataset.sample.index, applied.presample_rows
    span = dates.span(index[given:])
    if len(matches := dates.rows_of(index, date)):
        rows = range(matches[0], matches[-1] + 1)
    elif isinstance(date, int | np.integer):
        stop = min(dates.locate(index, date, last=True) + 1, len(index))
        rows = range(dates.locate(index, date), stop)
    elif dates.is_beyond(index, date):
        rows = range(0)
    else:
        raise ArgumentError(
            f"{date!r} names no row of the data, whose shocks run from {span}. Write it as the "
            "index does."
        )
    if rows and rows[0] >= given:
        return rows
    place = "begins before" if rows and rows[-1] >= given else "is outside"
    cause = f" The first {given} rows only start the lags." * bool(rows)
    raise ArgumentError(
        f"The date {date!r} {place} the sample that has shocks, {span}.{cause} Choose a date "
        "within it."
    )


class Episode(NamedTuple):
    """The restriction that a shock contributes most to a series' forecast error over `rows`."""

    statement: Dominance
    shock: int
    series: int
    rows: range
    # The shock of rows[l] moves the last row by sum_s weights[l, s] * (its response at step s).
    weights: Array

    def is_met(self, contributions: Array) -> Mask:
        """Tell whether the shock dominates, given the contributions (m, ...) of all shocks."""
        sizes = abs(contributions)
        if self.statement.over == "sum":
            return 2 * sizes[self.shock] > sizes.sum(axis=0)
        return sizes[self.shock] >= sizes.max(axis=0)


class CholeskyShocks:
    """The Cholesky shocks of a batch of models at the restricted dates, before any rotation."""

    def __init__(self, narrative: "Narrative", draws: Draws) -> None:
        self.applied, self.rows, self.draws = narrative.applied, narrative.rows, draws
        self.values = np.empty((draws.n, len(self.rows), self.applied.spec.form.m))
        self.is_known = np.zeros(draws.n, dtype=bool)
        episodes = narrative.episodes
        steps = max((len(episode.rows) for episode in episodes), default=1)
        responses = draws.model.responses(steps - 1, draws.model.chol)
        # By episode, (models, its rows, m): each shock's effect on the series at the episode's end.
        self.loadings = [e.weights @ responses[:, : len(e.rows), e.series] for e in episodes]

    def of_models(self, models: Indices) -> Array:
        """Return the shocks (models, rows, m). They are cached, as they may need a smoother."""
        if len(new := np.unique(models[~self.is_known[models]])):
            draws = self.draws.part(new)
            errors = whole_errors_of_draws(self.applied, draws.params, self.rows)
            self.values[new] = errors @ np.linalg.inv(draws.model.chol).swapaxes(1, 2)
            self.is_known[new] = True
        return self.values[models]


class Narrative:
    """Tests rotations against the narrative restrictions, and gives their importance weights."""

    def __init__(
        self, applied: AppliedVarma, statements: Sequence[Statement], shocks: Sequence[Hashable]
    ) -> None:
        """`statements` are all restrictions, and `shocks` the names of the rotation's columns."""
        self.applied = applied
        # The shocks with a sign restriction on a response. Any other may still be negated.
        self.signed = {shocks.index(s.shock) for s in statements if isinstance(s, Sign) and s.sign}
        names, row = applied.dataset.sample.names, applied.dataset.sample.index.get_loc
        self.signs: dict[ShockSign, tuple[int, int]] = {}  # the row and the shock of each
        self.episodes = []
        for s in statements:
            if isinstance(s, ShockSign):
                self.signs[s] = row(s.date), shocks.index(s.shock)
            elif isinstance(s, Dominance):
                rows = range(row(s.first), row(s.last) + 1)
                cumulation = rotations.cumulation_weights(applied, s.effect, len(rows))
                lags = np.subtract.outer(np.arange(len(rows))[::-1], np.arange(len(rows)))
                weights = np.where(lags >= 0, cumulation[lags], 0)
                shock, series = shocks.index(s.shock), names.index(s.effect.series)
                self.episodes.append(Episode(s, shock, series, rows, weights))
        spanned = (row for episode in self.episodes for row in episode.rows)
        self.rows = np.unique([*spanned, *(row for row, _ in self.signs.values())])

    def tested(
        self,
        cholesky: CholeskyShocks,
        models: Indices,
        q: Array,
        rng: np.random.Generator,
        search: RotationSearch,
    ) -> tuple[Mask, Array, Array]:
        """Test the rotations q (count, m, k) for k shocks; q[i] is for the model models[i].

        Return the mask of those that pass, their columns with the final signs, and their weights.
        """
        count, m, k = q.shape
        square = completed(q, rng) if self.episodes else q  # a dominance involves all m shocks
        search.cost += count * m * m
        shocks = cholesky.of_models(models) @ square
        passes, flips = np.isfinite(shocks.sum(axis=(1, 2))), np.ones((count, k))
        for j in sorted({shock for _, shock in self.signs.values()}):
            rows = {sign: row for sign, (row, shock) in self.signs.items() if shock == j}
            values = shocks[:, self.rows.searchsorted(list(rows.values())), j]
            signed = (values * [sign.sign for sign in rows]).T
            flips[:, j], fails = (1, signed < 0) if j in self.signed else best_signs(signed)
            search.count(list(rows), fails)
            passes &= ~fails.any(axis=0)
        loadings = [loading[models] @ square for loading in cholesky.loadings]
        for episode, loading in zip(self.episodes, loadings, strict=True):
            in_span = shocks[:, self.rows.searchsorted(episode.rows)]
            met = episode.is_met(np.einsum("nlj,nlj->jn", loading, in_span))
            search.count([episode.statement], ~met[None])
            passes &= met
            loading[..., :k] *= flips[:, None]
        weights = self._weights([loading[passes] for loading in loadings], int(passes.sum()), rng)
        return passes, (q * flips[:, None])[passes], weights

    def _weights(self, loadings: list[Array], count: int, rng: np.random.Generator) -> Array:
        """Return importance weights, proportional to 1 / P(N(0, I) shocks meet the restrictions).

        The shocks' signs are equally probable for every rotation, so the simulation conditions on
        them. The actual shocks count as one more success, which leaves the ratio nearly unbiased.
        """
        weights = np.ones(count)
        for group in self._episode_groups() if count else ():
            start = self.episodes[group[0]].rows.start
            stop = max(self.episodes[i].rows.stop for i in group)
            shocks = rng.standard_normal((loadings[0].shape[2], stop - start, _SIMULATIONS))
            for sign, (row, j) in self.signs.items():
                if start <= row < stop:
                    shocks[j, row - start] = sign.sign * abs(shocks[j, row - start])
            for first in range(0, count, _ROTATIONS_AT_ONCE):
                batch, met = slice(first, first + _ROTATIONS_AT_ONCE), np.ones((1, 1), dtype=bool)
                for i in group:
                    loading = np.ascontiguousarray(loadings[i][batch].transpose(2, 0, 1))
                    in_span = shocks[:, np.array(self.episodes[i].rows) - start]
                    met = met & self.episodes[i].is_met(loading @ in_span)
                weights[batch] *= (_SIMULATIONS + 1) / (met.sum(axis=1) + 1)
        return weights

    def _episode_groups(self) -> list[list[int]]:
        """Group the episodes so that different groups share no date, and are thus independent."""
        groups: list[list[int]] = []
        stop = 0
        for i, episode in sorted(enumerate(self.episodes), key=lambda pair: pair[1].rows.start):
            if episode.rows.start >= stop:
                groups.append([])
            groups[-1].append(i)
            stop = max(stop, episode.rows.stop)
        return groups
