"""Shocks from `Restrictions`: the rotations that meet them, with their importance weights."""

from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from varma._errors import ModelError
from varma._types import Array, Indices, Mask
from varma.analysis.runner import described
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.restrictions import rotations
from varma.analysis.structural.restrictions.effects import Effects
from varma.analysis.structural.restrictions.language import Restrictions, Signs, stated
from varma.analysis.structural.restrictions.narrative import Narrative
from varma.analysis.structural.restrictions.pattern import Column, Pattern, sequence
from varma.analysis.structural.restrictions.rotations import Search
from varma.analysis.structural.restrictions.statements import (
    Dominance,
    Effect,
    Ratio,
    ShockSign,
    Sign,
)
from varma.analysis.structural.schemes.base import AT_ESTIMATE, NoRotationError, Scheme
from varma.analysis.structural.schemes.recursive import require_long_run
from varma.records.varma import AppliedVarma

# The rotations that a posterior's model expects to keep. With more, many draws would share a model.
_KEPT_PER_MODEL = 0.5


class Restricted(Scheme):
    """Rotations are uniform, given the zeros, and kept if they meet the rest."""

    def __init__(
        self, applied: AppliedVarma, shocks: Restrictions | Signs, order: list[int]
    ) -> None:
        super().__init__(applied, shocks, order)
        pattern, m = Pattern(applied, stated(shocks)), applied.spec.form.m
        if pattern.has_long_run:
            require_long_run(applied)
        self.own, self.labels, self.columns = None, list(pattern.shocks), pattern.columns()
        self.sequence = sequence(self.columns)
        asked = [
            *(effect for column in self.columns for effect in column.zeros),
            *(one.effect for column in self.columns for one in column.signs),
            *(
                e
                for c in self.columns
                for one in c.ratios
                for e in (one.numerator, one.denominator)
            ),
        ]
        self.place = {effect: i for i, effect in enumerate(dict.fromkeys(asked))}
        self.effects = Effects(applied, list(self.place))
        self.narrative = None
        if any(isinstance(one, ShockSign | Dominance) for one in pattern.statements):
            unsigned = [j for j, column in enumerate(self.columns) if not column.signs]
            self.narrative = Narrative(applied, pattern.statements, self.labels, unsigned)

        zeros = [len(self.columns[j].zeros) for j in self.sequence]
        is_exact = any(zeros) and all(count == m - place for place, count in enumerate(zeros, 1))
        self.weighs_zeros = any(zeros) and not is_exact
        self.is_set = not is_exact or self.narrative is not None
        self.is_weighted = self.weighs_zeros or self.narrative is not None
        kinds = {
            "zero": any(zeros),
            "sign": any(isinstance(one, Sign) and one.sign for one in pattern.statements),
            "ratio": any(isinstance(one, Ratio) for one in pattern.statements),
            "narrative": self.narrative is not None,
        }
        *others, last = [kind for kind, is_used in kinds.items() if is_used] or ["no"]
        self.phrase = (
            f"identified by {' and '.join(filter(None, [', '.join(others), last]))} restrictions"
        )

    def impact(self, draw: Draws) -> Array:
        is_single = draw.params.ndim == 1
        draws, search = draw.part(None) if is_single else draw, Search(1)
        _, found = next(self._rounds(draws, [1], np.random.default_rng(0), search))
        if len(found.params) < len(draws.params):
            cause = search.obstacle or "The model is explosive, so it has no long run."
            raise ModelError(f"The zeros leave one set of shocks, which breaks the rest. {cause}")
        assert found.impact is not None
        return found.impact[0] if is_single else found.impact

    def accepted(self, draws: Draws, rng: np.random.Generator, search: Search) -> Draws:
        trials = (
            search.rounds(_KEPT_PER_MODEL, len(draws.params), self._size) if self.is_set else [1]
        )
        which, found = self._gathered(draws, trials, rng, search)
        return found.part(np.argsort(which, kind="stable"))

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Each model keeps the first rotation that it admits."""
        search, left = Search(len(draws.params)), np.arange(len(draws.params))
        found: list[Draws] = []
        while len(left) and not search.is_over and (self.is_set or not found):
            trials = search.rounds(1, len(left), self._size) if self.is_set else [1]
            which, kept = self._gathered(draws.part(left), trials, rng, search)
            done, first = np.unique(which, return_index=True)
            found.append(kept.part(first))
            left = np.delete(left, done)
        error = ModelError(f"The draw admits no such shocks. {search.obstacle}")
        failures += [described(error)] * len(left)
        return Draws.joined(found)

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        if not self.is_set:
            return super().at_estimate(rng)
        search, estimate, found = Search(enough), self.estimate(), []
        while search.kept < count and not (search.is_over or search.has_enough):
            # A first few successes tell how many trials the rest will take.
            wanted = min(count - search.kept, 10 * (search.kept + 1))
            trials = takewhile(
                lambda _: not search.has_enough, search.rounds(wanted, 1, self._size)
            )
            found.append(self._gathered(estimate, trials, rng, search)[1])
        if not search.kept:
            raise NoRotationError(
                f"None of {search.tried:,} rotations meets the restrictions, so the estimate all "
                f"but rules them out. {search.obstacle}"
            )
        self.search, admitted = search, Draws.joined(found).part(slice(count))
        return self.central(admitted), admitted

    @property
    def _size(self) -> int:
        """The numbers that a trial takes."""
        m = self.applied.spec.form.m
        return len(self.place) + m * (len(self.columns) + (self.narrative is not None))

    def _gathered(
        self, draws: Draws, trials: Iterable[int], rng: np.random.Generator, search: Search
    ) -> tuple[Indices, Draws]:
        none = np.zeros(0, dtype=np.intp), draws.part(slice(0))._replace(impact=self.no_impacts)
        which, found = zip(none, *self._rounds(draws, trials, rng, search), strict=True)
        return np.concatenate(which), Draws.joined(found)

    def _rounds(
        self, draws: Draws, trials: Iterable[int], rng: np.random.Generator, search: Search
    ) -> Iterator[tuple[Indices, Draws]]:
        """For each round of so many trials for every model: which were kept, and those draws."""
        rows, chol = self.effects.rows(draws.model), draws.model.chol
        zeros = [rows[:, [self.place[e] for e in self.columns[j].zeros]] for j in self.sequence]
        if not self.is_set:  # one direction is left, so any vector that is projected will do
            rng = np.random.default_rng(0)
        past = None if self.narrative is None else self.narrative.past(draws)
        for count in trials:
            drawn, volume = rotations.columns(zeros, count, rng)
            drawn = drawn[np.argsort(self.sequence)]
            holds = np.isfinite(rows.sum(axis=(1, 2)))[:, None] & (volume > 0)
            for column, vectors in zip(self.columns, drawn, strict=True):
                holds &= self._tested(column, rows, vectors, search)
            which, weights = np.nonzero(holds)[0], 1 / volume[holds]
            turned = drawn[:, :, holds].T
            if not self.weighs_zeros:
                weights = np.ones(len(which))
            if self.narrative is not None and past is not None:
                passes, turned, rarity = self.narrative.tested(past, which, turned, rng, search)
                which, weights = which[passes], weights[passes] * rarity
            kept, impact = draws.part(which), chol[which] @ turned
            if self.weighs_zeros and len(which):
                pairs = [(self.place[e], j) for j, c in enumerate(self.columns) for e in c.zeros]
                weights *= self.effects.volume(kept.model, pairs, impact)
            search.tried += holds.size
            search.kept += len(which)
            search.numbers += holds.size * self._size
            yield which, kept._replace(impact=impact, weights=kept.weights * weights)

    def _tested(self, column: Column, rows: Array, vectors: Array, search: Search) -> Mask:
        """Which vectors (m, models, trials) pass. They are reversed in place where that helps."""

        def effects(some: list[Effect], signs: Any = 1) -> Array:
            chosen = rows[:, [self.place[one] for one in some]] * np.reshape(signs, (-1, 1))
            return (chosen @ vectors.swapaxes(0, 1)).swapaxes(0, 1)

        asked = column.signs
        turns, fails = rotations.oriented(
            effects([one.effect for one in asked], [one.sign for one in asked])
        )
        vectors *= turns
        search.count(asked, fails)
        holds = fails.sum(axis=0) == 0
        for one in column.ratios:
            ratio = (
                0.0
                if one.numerator in column.zeros
                else np.divide(*effects([one.numerator, one.denominator]))
            )
            is_within = np.broadcast_to((one.low <= ratio) & (ratio <= one.high), holds.shape)
            search.count([one], ~is_within[None])
            holds &= is_within
        return holds
