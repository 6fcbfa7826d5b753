"""Identify shocks by `Restrictions`: rejection sampling of rotations, with importance weights.

The impact matrix is P Q, where P is the Cholesky factor of sigma and Q has orthonormal columns.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import compress, takewhile
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, IdentificationWarning, ModelError, warn
from varma._linalg import upper_triangle
from varma._parallel import failure_reason
from varma._types import Array, Indices, Mask
from varma.estimation.applied import AppliedVarma
from varma.model.reduced_form import Reduced
from varma.structural import restrictions, rotations
from varma.structural.draws import Draws
from varma.structural.narrative import CholeskyShocks, Narrative, resolved_dates
from varma.structural.restrictions import Dominance, Effect, Ratio, ShockSign, Sign, Statement
from varma.structural.rotations import LinearEffects, RotationSearch, resolved_effect
from varma.structural.schemes import AT_ESTIMATE, NoRotationError, Scheme, require_long_run

# A row counts as linearly dependent on others if less than this share of its length is orthogonal
# to them. A judgement: well above rounding error, and well below any estimated effect.
_DEPENDENT = 1e-9


class Column(NamedTuple):
    """The restrictions on the responses to one shock, and so on one column of Q."""

    zeros: list[Effect]  # linearly independent
    signs: list[Sign]
    ratios: list[Ratio]


class _CheckedRestrictions:
    """The user's restrictions, matched to a fit's series and dates, and checked for conflicts."""

    def __init__(self, applied: AppliedVarma, stated: restrictions.Stated) -> None:
        self.applied, self.shocks, m = applied, stated.shocks, applied.spec.form.m
        if len(self.shocks) > m:
            raise ArgumentError(f"{m} series have from 1 to {m} shocks, not {len(self.shocks)}.")
        self.statements = restrictions.consistent([self._resolved(s) for s in stated.statements])

    def _resolved(self, statement: Statement) -> Statement:
        """Check a statement's series and dates, and spell them as the fit does."""
        if isinstance(statement, ShockSign | Dominance):
            return resolved_dates(self.applied, statement)
        if isinstance(statement, Sign):
            return replace(statement, effect=resolved_effect(self.applied, statement.effect.plain))
        numerator = resolved_effect(self.applied, statement.numerator)
        denominator = resolved_effect(self.applied, statement.denominator)
        if numerator == denominator:
            raise ArgumentError(f"A ratio needs two series, not {numerator.series!r} twice.")
        return replace(statement, numerator=numerator, denominator=denominator)

    def columns(self) -> list[Column]:
        """Return each shock's restrictions. Give a shock without a sign a normalising one."""
        columns = [self._column(shock) for shock in self.shocks]
        self._check_zeros(columns)
        restricted = {s.shock for s in self.statements}
        free = [shock for shock in self.shocks if shock not in restricted]
        if free and len(restricted) < self.applied.spec.form.m - 1:  # m - 1 determine the last
            warn(
                f"Nothing restricts {check.listing(free)}, so the results show an arbitrary mix of "
                "the remaining shocks. Add a restriction, or leave the name out.",
                IdentificationWarning,
            )
        has_dated_sign = {s.shock for s in self.statements if isinstance(s, ShockSign)}
        for shock, column in zip(self.shocks, columns, strict=True):
            if not column.signs and shock not in has_dated_sign:
                column.signs.append(Sign(shock, self._normalising_effect(column), +1))
        return columns

    def _column(self, shock: Hashable) -> Column:
        """Collect one shock's restrictions. Drop redundant zeros, and refuse contradictions."""
        statements = [s for s in self.statements if s.shock == shock]
        signs = [s for s in statements if isinstance(s, Sign)]
        zeros: list[Effect] = []
        for sign in signs:
            if not sign.sign and self._can_be_nonzero(sign.effect, zeros):
                zeros.append(sign.effect)
        for sign in signs:
            if zeros and sign.sign and not self._can_be_nonzero(sign.effect, zeros):
                raise ArgumentError(
                    f"These restrictions contradict each other: {sign}, but its zeros leave that "
                    "response at zero. Drop one."
                )
        for series in dict.fromkeys(s.effect.series for s in signs):
            self._check_signs([s for s in signs if s.effect.series == series])
        for statement in statements:
            if zeros and isinstance(statement, Dominance):
                self._check_dominance(statement, zeros)
        ratios = [s for s in statements if isinstance(s, Ratio)]
        return Column(zeros, [s for s in signs if s.sign], ratios)

    def _check_signs(self, signs: list[Sign]) -> None:
        """Refuse signs on one series' responses and their sums that no path of responses can have.

        By Motzkin's theorem there is no such path just if a convex combination of the signed
        effects is a linear combination of the zeros. A linear program looks for one.
        """
        signs = [s for s in signs if s.effect.step is not None]
        if len({(s.effect.levels, s.effect.cumulative) for s in signs}) < 2:
            return
        from scipy.optimize import linprog

        rows = LinearEffects(self.applied, [s.effect for s in signs]).weights
        signed = rows.T * [s.sign or 1 for s in signs]
        solution = linprog(
            np.zeros(len(signs)),
            A_eq=np.vstack([signed, [abs(s.sign) for s in signs]]),
            b_eq=np.append(np.zeros(len(signed)), 1),
            bounds=[(0 if s.sign else None, None) for s in signs],
        )
        if solution.success:
            raise restrictions.contradiction(list(compress(signs, abs(solution.x) > _DEPENDENT)))

    def _check_dominance(self, dominance: Dominance, zeros: list[Effect]) -> None:
        """Refuse a shock as the main driver over n dates if its first n responses are zero."""
        row = self.applied.dataset.sample.index.get_loc
        steps = range(row(dominance.last) - row(dominance.first) + 1)
        if not any(self._can_be_nonzero(replace(dominance.effect, step=h), zeros) for h in steps):
            when = f"at the steps 0 to {steps[-1]}" if steps[-1] else "on impact"
            raise ArgumentError(
                f"These restrictions contradict each other: {dominance}, but its zeros leave that "
                f"series unmoved {when}, so it has no part there. Drop one, or take a longer span."
            )

    def _rows(self, effects: list[Effect]) -> Array:
        """Return the effects of the m Cholesky shocks, (effects, m), in standard deviations."""
        model = Reduced._make(part[None] for part in self.applied.reduced)
        linear = LinearEffects(self.applied, effects)
        return linear.rows(model)[0] / model.scale[0, linear.series, None]

    def _can_be_nonzero(self, effect: Effect, zeros: list[Effect]) -> bool:
        """Tell whether an effect can differ from zero, for a shock with these zeros.

        Under cointegration a long-run row can itself be zero, so its test is also an absolute one.
        """
        rows = self._rows([*zeros, effect])
        if len(rows) > rows.shape[1]:
            return False
        rest, length = abs(upper_triangle(rows.T)[-1, -1]), float(np.linalg.norm(rows[-1]))
        return bool(rest > _DEPENDENT * (max(length, 1) if effect.step is None else length))

    def _check_zeros(self, columns: list[Column]) -> None:
        """Refuse too many zeros, and zeros that follow from those of other shocks.

        The j-th shock can have up to m - j zeros (Rubio-Ramírez, Waggoner and Zha, 2010).
        """
        m, order = self.applied.spec.form.m, _drawing_order(columns)
        for place, j in enumerate(order, 1):
            if (count := len(columns[j].zeros)) > m - place:
                before = ", ".join(repr(self.shocks[i]) for i in order[: place - 1])
                beside = f" beside {before}, which it must be uncorrelated with" * (place > 1)
                raise ArgumentError(
                    f"There are too many zeros: {self.shocks[j]!r} has {count} or more, and in {m} "
                    f"series it has room for {m - place}{beside}. Drop {count - m + place}."
                )
        zeros = [self._rows(columns[j].zeros)[None] for j in order]
        with np.errstate(invalid="ignore", divide="ignore"):
            drawn = rotations.random_columns(zeros, 1, np.random.default_rng(0))[0][..., 0, 0]
        for place, j in enumerate(order):
            rows = zeros[place][0] / np.linalg.norm(zeros[place][0], axis=1, keepdims=True)
            if len(rows) and np.linalg.svd(np.vstack([drawn[:place], rows]))[1][-1] < _DEPENDENT:
                raise ArgumentError(
                    f"A zero of {self.shocks[j]!r} already follows from those of the other shocks, "
                    "so it identifies nothing. Drop it, or put it on another response."
                )

    def _normalising_effect(self, column: Column) -> Effect:
        """Return the response to make positive, which for triangular zeros is the diagonal one.

        It is the first that this shock's zeros allow to be nonzero, among: other shocks' zeros, the
        commonest first; then the other series at the same steps; then all series on impact.
        """
        zeros = [s.effect for s in self.statements if isinstance(s, Sign) and not s.sign]
        commonest = [effect for effect, _ in Counter(zeros).most_common()]
        names = self.applied.dataset.sample.names
        others = [replace(e, series=name) for e in [*commonest, Effect(None)] for name in names]
        return next(e for e in commonest + others if self._can_be_nonzero(e, column.zeros))


def _drawing_order(columns: list[Column]) -> list[int]:
    """Return the order in which the rotation's columns are drawn: the most zeros first."""
    return sorted(range(len(columns)), key=lambda j: -len(columns[j].zeros))


# The expected number of rotations to keep for each posterior draw. A judgement: with more, many
# draws would share a model, and with fewer, many models would be drawn in vain.
_KEPT_PER_MODEL = 0.5
# A series dominates the weights of zeros if its part in their gradients is this many times that
# of another, which then adds under 1% to their squared length. The parts are averages over this
# many rotations, which gives them to about a tenth. Both numbers are judgements.
_DOMINANT_UNITS, _TRIALS_FOR_UNITS = 10, 50
_MANY_ROTATIONS = (
    "The restrictions admit many rotations. This result is that of the one nearest to their median "
    "responses, and the others can differ widely from it."
)


class Restricted(Scheme):
    """The scheme for `Restrictions` and `Signs`. Q is drawn subject to the zeros, then tested."""

    def __init__(self, applied: AppliedVarma, shocks: Any, order: list[int]) -> None:
        super().__init__(applied, shocks, order)
        checked = _CheckedRestrictions(applied, restrictions.stated(shocks))
        statements, m = checked.statements, applied.spec.form.m
        if any(isinstance(s, Sign) and s.effect.step is None for s in statements):
            require_long_run(applied)
        self.series, self.labels, self.columns = None, list(checked.shocks), checked.columns()
        self.drawing_order = _drawing_order(self.columns)
        effects = [effect for column in self.columns for effect in column.zeros]
        effects += [sign.effect for column in self.columns for sign in column.signs]
        ratios = [ratio for column in self.columns for ratio in column.ratios]
        effects += [effect for ratio in ratios for effect in (ratio.numerator, ratio.denominator)]
        self.position = {effect: i for i, effect in enumerate(dict.fromkeys(effects))}
        self.effects = LinearEffects(applied, list(self.position))
        # For each shock, the positions of the effects that are zero.
        self.zeros = [[self.position[effect] for effect in column.zeros] for column in self.columns]
        has_narrative = any(isinstance(s, ShockSign | Dominance) for s in statements)
        self.narrative = Narrative(applied, statements, self.labels) if has_narrative else None
        # The cost of trying one rotation, in floats computed: the unit of the search's budget.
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
        self.caveat = _MANY_ROTATIONS if self.is_set else ""
        if self.weighs_zeros:
            self._warn_of_dominant_units()

    def _warn_of_dominant_units(self) -> None:
        """Warn if at most half of the series all but determine the importance weights of the zeros.

        A series' part is its root mean square in the zeros' gradients, over rotations of the
        estimate. A series that the zeros keep out of the gradients does not count.
        """
        model, rng = self.estimate().model, np.random.default_rng(0)
        rows = self.effects.rows(model)
        zero_rows = [rows[:, self.zeros[j]] for j in self.drawing_order]
        q = rotations.random_columns(zero_rows, _TRIALS_FOR_UNITS, rng)[0]
        impact = model.chol @ q[np.argsort(self.drawing_order), :, 0].T
        models = Reduced._make(part.repeat(_TRIALS_FOR_UNITS, axis=0) for part in model)
        gradients = self.effects.gradients(models, self.zeros, impact)
        parts = np.sqrt((gradients**2).mean(axis=(0, 1, 2, 3)))
        counts = parts / (model.scale[0] * self.effects.per_cent)
        order = [i for i in np.argsort(-parts) if counts[i] > _DEPENDENT * counts.max()]
        for top in range(1, len(order) // 2 + 1):
            if (ratio := parts[order[top - 1]] / parts[order[top]]) > _DOMINANT_UNITS:
                names = check.listing(self.applied.dataset.sample.names[i] for i in order[:top])
                warn(
                    f"The importance weights of zero restrictions depend on the series' units, and "
                    f"those of {names} dominate them: the responses there are {ratio:.0f} times as "
                    "large as in any other series. Put all series in comparable units, such as per "
                    "cent: take logs by transform=, or multiply your own logs by 100.",
                    IdentificationWarning,
                )
                return

    def impact(self, draw: Draws) -> Array:
        """Return the impact matrix, where the zeros identify it exactly."""
        is_single = draw.params.ndim == 1
        draws, search = draw.part(None) if is_single else draw, RotationSearch(1)
        _, kept = self._try_rotations(draws, [1], np.random.default_rng(0), search)
        if kept.n < draws.n:
            cause = search.obstacle or "The model is explosive, so it has no long run."
            raise ModelError(f"The zeros fix the shocks, and these break a restriction. {cause}")
        return kept.impact[0] if is_single else kept.impact

    def accepted(self, draws: Draws, rng: np.random.Generator, search: RotationSearch) -> Draws:
        """Try equally many rotations for each posterior draw, and keep all that are admissible."""
        rounds = search.rounds(_KEPT_PER_MODEL, draws.n, self.trial_size)
        models, kept = self._try_rotations(draws, rounds if self.is_set else [1], rng, search)
        return kept.part(np.argsort(models, kind="stable"))

    def identified(self, draws: Draws, rng: np.random.Generator, failures: list[str]) -> Draws:
        """Give each draw the first rotation that it admits. Note in `failures` any without one."""
        search, pending = RotationSearch(draws.n), np.arange(draws.n)
        batches: list[Draws] = []
        while len(pending) and not search.is_over and (self.is_set or not batches):
            rounds = search.rounds(1, len(pending), self.trial_size) if self.is_set else [1]
            models, kept = self._try_rotations(draws.part(pending), rounds, rng, search)
            done, first = np.unique(models, return_index=True)
            batches.append(kept.part(first))
            pending = np.delete(pending, done)
        error = ModelError(f"The draw admits no such shocks. {search.obstacle}")
        failures += [failure_reason(error)] * len(pending)
        return Draws.joined(batches)

    def at_estimate(
        self, rng: np.random.Generator, count: int = AT_ESTIMATE, enough: int = AT_ESTIMATE
    ) -> tuple[Draws, Draws]:
        """Return the median-target draw and up to `count` admissible rotations of the estimate."""
        if not self.is_set:
            return super().at_estimate(rng)
        search, estimate, batches = RotationSearch(enough), self.estimate(), []
        while search.kept < count and not (search.is_over or search.has_enough):
            # The acceptance rate is rough at first, so aim for at most ten times as many as were
            # kept so far. The factor is a judgement between surplus trials and further passes.
            wanted = min(count - search.kept, 10 * (search.kept + 1))
            rounds = search.rounds(wanted, 1, self.trial_size)
            rounds = takewhile(lambda _: not search.has_enough, rounds)
            batches.append(self._try_rotations(estimate, rounds, rng, search)[1])
        if not search.kept:
            raise NoRotationError(
                f"None of {search.tried:,} rotations meets the restrictions, so the estimate all "
                f"but rules them out. {search.obstacle}"
            )
        self.search, admitted = search, Draws.joined(batches).part(slice(count))
        return self.central(admitted), admitted

    def _try_rotations(
        self, draws: Draws, rounds: Iterable[int], rng: np.random.Generator, search: RotationSearch
    ) -> tuple[Indices, Draws]:
        """Try random rotations for every draw; `rounds` lists how many per draw in each round.

        Return the positions in `draws` of the accepted trials, and those trials as weighted draws.
        """
        rows, chol = self.effects.rows(draws.model), draws.model.chol
        zero_rows = [rows[:, self.zeros[j]] for j in self.drawing_order]
        if not self.is_set:  # the zeros leave each column one direction, whatever the seed
            rng = np.random.default_rng(0)
        cholesky = self.narrative and CholeskyShocks(self.narrative, draws)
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
            if self.narrative and cholesky:
                met, q, factors = self.narrative.tested(cholesky, models, q, rng, search)
                models, weights = models[met], weights[met] * factors
            kept, impact = draws.part(models), chol[models] @ q
            if self.weighs_zeros and len(models):
                weights *= self.effects.volume(kept.model, self.zeros, impact)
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
