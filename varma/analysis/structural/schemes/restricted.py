"""Identification by `Restrictions`: rejection sampling of rotations, with importance weights.

The impact matrix is P Q, where P is the Cholesky factor of sigma and Q has orthonormal columns.
"""

from collections.abc import Iterable
from itertools import takewhile

import numpy as np

from varma._errors import ModelError
from varma._parallel import failure_reason
from varma._types import Array, Indices, Mask
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.restrictions import rotations
from varma.analysis.structural.restrictions.effects import LinearEffects
from varma.analysis.structural.restrictions.language import Restrictions, Signs, stated
from varma.analysis.structural.restrictions.narrative import Narrative
from varma.analysis.structural.restrictions.pattern import Column, Pattern, drawing_order
from varma.analysis.structural.restrictions.rotations import RotationSearch
from varma.analysis.structural.restrictions.statements import Dominance, ShockSign, Sign
from varma.analysis.structural.schemes.base import AT_ESTIMATE, NoRotationError, Scheme
from varma.analysis.structural.schemes.recursive import require_long_run
from varma.estimation.applied import AppliedVarma

# The expected number of rotations to keep for each posterior draw. A judgement: with more, many
# draws would share a model, and with fewer, many models would be drawn in vain.
_KEPT_PER_MODEL = 0.5


class Restricted(Scheme):
    """Draws Q uniformly subject to the zeros, and keeps it if it meets the other restrictions."""

    def __init__(
        self, applied: AppliedVarma, shocks: Restrictions | Signs, order: list[int]
    ) -> None:
        super().__init__(applied, shocks, order)
        pattern, m = Pattern(applied, stated(shocks)), applied.spec.form.m
        statements = pattern.statements
        if any(isinstance(s, Sign) and s.effect.step is None for s in statements):
            require_long_run(applied)
        self.series, self.labels, self.columns = None, list(pattern.shocks), pattern.columns()
        self.drawing_order = drawing_order(self.columns)
        effects = [effect for column in self.columns for effect in column.zeros]
        effects += [sign.effect for column in self.columns for sign in column.signs]
        ratios = [ratio for column in self.columns for ratio in column.ratios]
        effects += [effect for ratio in ratios for effect in (ratio.numerator, ratio.denominator)]
        self.position = {effect: i for i, effect in enumerate(dict.fromkeys(effects))}
        self.effects = LinearEffects(applied, list(self.position))
        self.narrative = None
        if has_narrative := any(isinstance(s, ShockSign | Dominance) for s in statements):
            unsigned = [j for j, column in enumerate(self.columns) if not column.signs]
            self.narrative = Narrative(applied, statements, self.labels, unsigned)
        # The count of numbers that one trial computes, which is charged to the search's budget.
        self.trial_size = len(self.position) + m * (len(self.columns) + has_narrative)

        # The zeros identify the shocks exactly if the j-th shock has m - j of them.
        zeros = [len(self.columns[j].zeros) for j in self.drawing_order]
        is_exact = any(zeros) and all(count == m - j for j, count in enumerate(zeros, 1))
        self.weighs_zeros = any(zeros) and not is_exact
        self.is_set = not is_exact or has_narrative
        self.is_weighted = self.weighs_zeros or has_narrative
        kinds = {
            "zero": any(zeros),
            "sign": any(isinstance(s, Sign) and s.sign for s in statements),
            "ratio": bool(ratios),
            "narrative": has_narrative,
        }
        *others, last = [kind for kind, is_used in kinds.items() if is_used] or ["no"]
        listed = f"{', '.join(others)} and {last}" if others else last
        self.phrase = f"identified by {listed} restrictions"

    def impact(self, draw: Draws) -> Array:
        """Return the impact matrix, where the zeros identify it exactly."""
        is_single = draw.params.ndim == 1
        draws, search = draw.part(None) if is_single else draw, RotationSearch(1)
        _, kept = self._sampled(draws, [1], np.random.default_rng(0), search)
        if len(kept.params) < len(draws.params):
            cause = search.obstacle or "The model is explosive, so it has no long run."
            raise ModelError(f"The zeros leave one set of shocks, which breaks the rest. {cause}")
        assert kept.impact is not None
        return kept.impact[0] if is_single else kept.impact

    def accepted(self, draws: Draws, rng: np.random.Generator, search: RotationSearch) -> Draws:
        """Try equally many rotations for each posterior draw, and keep all that are admissible."""
        rounds = search.rounds(_KEPT_PER_MODEL, len(draws.params), self.trial_size)
        models, kept = self._sampled(draws, rounds if self.is_set else [1], rng, search)
        return kept.part(np.argsort(models, kind="stable"))

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Give each draw the first rotation that it admits. Note in `failures` any without one."""
        search, pending = RotationSearch(len(draws.params)), np.arange(len(draws.params))
        batches: list[Draws] = []
        while len(pending) and not search.is_over and (self.is_set or not batches):
            rounds = search.rounds(1, len(pending), self.trial_size) if self.is_set else [1]
            models, kept = self._sampled(draws.part(pending), rounds, rng, search)
            done, first = np.unique(models, return_index=True)
            batches.append(kept.part(first))
            pending = np.delete(pending, done)
        error = ModelError(f"The draw admits no such shocks. {search.obstacle}")
        failures += [failure_reason(error)] * len(pending)
        return Draws.joined(batches)

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        if not self.is_set:
            return super().at_estimate(rng)
        search, estimate, batches = RotationSearch(enough), self.estimate(), []
        while search.kept < count and not (search.is_over or search.has_enough):
            # The acceptance rate is rough at first, so aim for at most ten times as many as were
            # kept so far. The factor is a judgement between surplus trials and further passes.
            wanted = min(count - search.kept, 10 * (search.kept + 1))
            rounds = search.rounds(wanted, 1, self.trial_size)
            rounds = takewhile(lambda _: not search.has_enough, rounds)
            batches.append(self._sampled(estimate, rounds, rng, search)[1])
        if not search.kept:
            raise NoRotationError(
                f"None of {search.tried:,} rotations meets the restrictions, so the estimate all "
                f"but rules them out. {search.obstacle}"
            )
        self.search, admitted = search, Draws.joined(batches).part(slice(count))
        return self.central(admitted), admitted

    def _sampled(
        self, draws: Draws, rounds: Iterable[int], rng: np.random.Generator, search: RotationSearch
    ) -> tuple[Indices, Draws]:
        """Try random rotations for every draw; `rounds` gives their number in each round.

        Return the positions in `draws` of the accepted trials, and those trials as weighted draws.
        """
        rows, chol = self.effects.rows(draws.model), draws.model.chol
        zeros = [[self.position[effect] for effect in column.zeros] for column in self.columns]
        zero_rows = [rows[:, zeros[j]] for j in self.drawing_order]
        if not self.is_set:  # the zeros leave each column one direction, whatever the seed
            rng = np.random.default_rng(0)
        past = None if self.narrative is None else self.narrative.past(draws)
        # Start with an empty batch, since there may be no round.
        positions = [np.zeros(0, dtype=np.intp)]
        batches = [draws.part(slice(0))._replace(impact=chol[:0, :, : len(self.labels)])]
        for trials in rounds:
            q, volume = rotations.random_columns(zero_rows, trials, rng)
            q = q[np.argsort(self.drawing_order)]  # (shocks, m, models, trials)
            passes = np.isfinite(rows.sum(axis=(1, 2)))[:, None] & (volume > 0)
            for column, vectors in zip(self.columns, q, strict=True):
                passes &= self._meets_inequalities(column, rows, vectors, search)
            models, q = np.nonzero(passes)[0], q[:, :, passes].T
            weights = 1 / volume[passes] if self.weighs_zeros else np.ones(len(models))
            if self.narrative is not None and past is not None:
                met, q, narrative_weights = self.narrative.tested(past, models, q, rng, search)
                models, weights = models[met], weights[met] * narrative_weights
            kept, impact = draws.part(models), chol[models] @ q
            if self.weighs_zeros and len(models):
                weights *= self.effects.volume(kept.model, zeros, impact)
            search.tried += passes.size
            search.kept += len(models)
            search.cost += passes.size * self.trial_size
            positions.append(models)
            batches.append(kept._replace(impact=impact, weights=kept.weights * weights))
        return np.concatenate(positions), Draws.joined(batches)

    def _meets_inequalities(
        self, column: Column, rows: Array, vectors: Array, search: RotationSearch
    ) -> Mask:
        """Mark the candidates (m, models, trials) for a column of Q that meet its signs and ratios.

        A candidate is negated in place if it then meets more signs.
        """

        def responses(chosen: Array) -> Array:  # (restrictions, models, trials)
            return (chosen @ vectors.swapaxes(0, 1)).swapaxes(0, 1)

        signed = rows[:, [self.position[sign.effect] for sign in column.signs]]
        signed *= np.reshape([sign.sign for sign in column.signs], (-1, 1))
        flips, fails = rotations.best_signs(responses(signed))
        vectors *= flips
        search.count(column.signs, fails)
        passes = fails.sum(axis=0) == 0
        for ratio in column.ratios:
            terms = rows[:, [self.position[ratio.numerator], self.position[ratio.denominator]]]
            value = 0.0 if ratio.numerator in column.zeros else np.divide(*responses(terms))
            is_within = np.broadcast_to((ratio.low <= value) & (value <= ratio.high), passes.shape)
            search.count([ratio], ~is_within[None])
            passes &= is_within
        return passes
