"""Restrictions on the shocks of given dates (Antolín-Díaz and Rubio-Ramírez, 2018)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from varma._errors import ArgumentError
from varma._types import Array, Indices, Mask
from varma.analysis.structural import residuals
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.restrictions import effects, rotations
from varma.analysis.structural.restrictions.statements import Dominance, ShockSign, Statement
from varma.data import dates
from varma.records.varma import AppliedVarma

# The random shocks that give the chance of an episode, as in the paper; and the draws at a time.
_SIMULATIONS, _AT_ONCE = 1000, 50


def resolved(applied: AppliedVarma, one: ShockSign | Dominance) -> ShockSign | Dominance:
    """With the sample's own dates."""
    sample = applied.dataset.sample
    index, is_missing = sample.index, np.isnan(sample.values)
    if isinstance(one, ShockSign):
        if len(rows := _rows(applied, one.date)) > 1:
            raise ArgumentError(
                f"{one.date!r} holds several dates of the data. Give shock_sign one, or a list."
            )
        if is_missing[rows[0]].all():
            raise ArgumentError(
                f"No series has a value in {dates.label(index[rows[0]])}, so the data do not show "
                "its shocks. Choose another date."
            )
        return replace(one, date=index[rows[0]])
    first, last = _span(applied, one)
    effect = effects.resolved(applied, one.effect)
    if is_missing[last, sample.names.index(effect.series)]:
        raise ArgumentError(
            f"{effect.series!r} has no value in {dates.label(index[last])}, so there is no "
            "change for a shock to dominate. End at a date that has one, or choose another series."
        )
    if first == last:
        effect = replace(effect, levels=False, cumulative=False)
    return replace(one, effect=effect, first=index[first], last=index[last], between=())


def _span(applied: AppliedVarma, one: Dominance) -> tuple[int, int]:
    """Its first and last row."""
    listed = [_rows(applied, date) for date in (one.first, *one.between, one.last)]
    first, last = listed[0][0], listed[-1][-1]
    if first > last:
        raise ArgumentError(f"The dates {one.dates} run backwards. Give the first, then the last.")
    if one.between and {row for rows in listed for row in rows} != set(range(first, last + 1)):
        raise ArgumentError(
            f"The {len(listed)} dates of dominates are not the consecutive ones from {one.dates}. "
            "For one span, give its first and last date; for separate dates, call it for each."
        )
    return first, last


def _rows(applied: AppliedVarma, date: Any) -> range:
    """Those that it names, as far as the sample goes."""
    index, given = applied.dataset.sample.index, applied.given
    span = dates.span(index[given:])
    if len(found := dates.rows_of(index, date)):
        rows = range(found[0], found[-1] + 1)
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
    """A `Dominance`, by positions."""

    statement: Dominance
    shock: int
    series: int
    rows: range
    memory: Array  # [l, s]: the weight of the response at step s, for the shock of its l-th row

    def holds(self, parts: Array) -> Mask:
        """For the parts of all shocks, along the first axis."""
        sizes = abs(parts)
        if self.statement.over == "sum":
            return 2 * sizes[self.shock] > sizes.sum(axis=0)
        return sizes[self.shock] >= sizes.max(axis=0)


class Past(NamedTuple):
    """For each model, in its Cholesky shocks."""

    draws: Draws
    shocks: Array  # (models, rows, m), at the rows that are restricted
    is_known: Mask  # they may take a smoother, so a model's wait until a rotation of it needs them
    loadings: list[Array]  # for each episode (models, its rows, m): those shocks' effects


class Narrative:
    """`unsigned` are the shocks whose sign no response has settled."""

    def __init__(
        self,
        applied: AppliedVarma,
        statements: Sequence[Statement],
        shocks: Sequence[Hashable],
        unsigned: Sequence[int],
    ) -> None:
        self.applied, self.unsigned = applied, unsigned
        names, row = applied.dataset.sample.names, applied.dataset.sample.index.get_loc
        self.signs = {
            one: (row(one.date), shocks.index(one.shock))
            for one in statements
            if isinstance(one, ShockSign)
        }
        self.episodes = []
        for one in statements:
            if isinstance(one, Dominance):
                rows = range(row(one.first), row(one.last) + 1)
                weights = effects.memory(applied, one.effect, len(rows))
                ahead = np.subtract.outer(np.arange(len(rows))[::-1], np.arange(len(rows)))
                place = shocks.index(one.shock), names.index(one.effect.series)
                memory = np.where(ahead >= 0, weights[ahead], 0)
                self.episodes.append(Episode(one, *place, rows, memory))
        spanned = (row for episode in self.episodes for row in episode.rows)
        self.rows = np.unique([*spanned, *(row for row, _ in self.signs.values())])

    def past(self, draws: Draws) -> Past:
        """What all rotations of these models share."""
        count, m, _ = draws.model.sigma.shape
        steps = max([1, *(len(one.rows) for one in self.episodes)])
        responses = draws.model.responses(steps - 1, draws.model.chol)
        return Past(
            draws,
            np.empty((count, len(self.rows), m)),
            np.zeros(count, dtype=bool),
            [one.memory @ responses[:, : len(one.rows), one.series] for one in self.episodes],
        )

    def _shocks(self, past: Past, which: Indices) -> Array:
        if len(new := np.unique(which[~past.is_known[which]])):
            draws = past.draws.part(new)
            errors = residuals.of_draws(self.applied, draws.params, self.rows)
            past.shocks[new] = errors @ np.linalg.inv(draws.model.chol).swapaxes(1, 2)
            past.is_known[new] = True
        return past.shocks[which]

    def tested(
        self,
        past: Past,
        which: Indices,
        columns: Array,
        rng: np.random.Generator,
        search: rotations.Search,
    ) -> tuple[Mask, Array, Array]:
        """Of these rotations of `which` models: those that pass, their columns and weights."""
        count, m, k = columns.shape
        whole = rotations.completed(columns, rng) if self.episodes else columns
        search.numbers += count * m * m
        shocks = self._shocks(past, which) @ whole
        holds, turns = np.isfinite(shocks.sum(axis=(1, 2))), np.ones((count, k))
        for j in sorted({shock for _, shock in self.signs.values()}):
            own = {one: row for one, (row, shock) in self.signs.items() if shock == j}
            values = shocks[:, self._places(list(own.values())), j] * [one.sign for one in own]
            fails = values.T < 0
            if j in self.unsigned:
                turns[:, j], fails = rotations.oriented(values.T)
            search.count(list(own), fails)
            holds &= ~fails.any(axis=0)
        loadings = [one[which] @ whole for one in past.loadings]
        for episode, loading in zip(self.episodes, loadings, strict=True):
            met = episode.holds(
                np.einsum("nlj,nlj->jn", loading, shocks[:, self._places(episode.rows)])
            )
            search.count([episode.statement], ~met[None])
            holds &= met
        for loading in loadings:
            loading[..., :k] *= turns[:, None]
        weights = self._weights([one[holds] for one in loadings], int(holds.sum()), rng)
        return holds, (columns * turns[:, None])[holds], weights

    def _places(self, rows: Sequence[int]) -> Indices:
        return np.searchsorted(self.rows, rows)

    def _weights(self, loadings: list[Array], count: int, rng: np.random.Generator) -> Array:
        """One over the chance that normal shocks meet the restrictions, up to a common factor.

        Every draw has the same chance of the shocks' signs, so the simulated shocks are given them.
        The true shocks count as one more success, which leaves the ratio all but unbiased.
        """
        weights = np.ones(count)
        for group in self._overlapping() if count else ():
            rows = range(
                self.episodes[group[0]].rows.start, max(self.episodes[i].rows.stop for i in group)
            )
            shocks = rng.standard_normal((loadings[0].shape[2], len(rows), _SIMULATIONS))
            for one, (row, j) in self.signs.items():
                if row in rows:
                    shocks[j, row - rows.start] = one.sign * abs(shocks[j, row - rows.start])
            for first in range(0, count, _AT_ONCE):
                some, met = slice(first, first + _AT_ONCE), np.ones((1, 1), dtype=bool)
                for i in group:
                    episode = self.episodes[i]
                    own = shocks[:, np.array(episode.rows) - rows.start]
                    met = met & episode.holds(
                        np.ascontiguousarray(loadings[i][some].transpose(2, 0, 1)) @ own
                    )
                weights[some] *= (_SIMULATIONS + 1) / (met.sum(axis=1) + 1)
        return weights

    def _overlapping(self) -> Iterator[list[int]]:
        """Groups of episodes that share no date with another group, and so are independent."""
        group: list[int] = []
        for i in sorted(range(len(self.episodes)), key=lambda i: self.episodes[i].rows.start):
            if group and all(
                self.episodes[j].rows.stop <= self.episodes[i].rows.start for j in group
            ):
                yield group
                group = []
            group.append(i)
        if group:
            yield group
