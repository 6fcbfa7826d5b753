"""Check restrictions against a fit, and sort them by shock: one `Column` of the rotation each."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, IdentificationWarning, warn
from varma._linalg import upper_triangle
from varma._types import Array
from varma.analysis.structural.restrictions.effects import LinearEffects, resolved_effect
from varma.analysis.structural.restrictions.language import Stated
from varma.analysis.structural.restrictions.narrative import resolved_dates
from varma.analysis.structural.restrictions.rotations import random_columns
from varma.analysis.structural.restrictions.statements import (
    Dominance,
    Effect,
    Ratio,
    ShockSign,
    Sign,
    Statement,
    consistent,
    contradiction,
)
from varma.estimation.applied import AppliedVarma
from varma.model.reduced_form import Reduced

# A row counts as linearly dependent on others if less than this share of its length is orthogonal
# to them. A judgement: well above rounding error, and well below any estimated effect.
_DEPENDENT = 1e-9


class Column(NamedTuple):
    """The restrictions on the responses to one shock."""

    zeros: list[Effect]  # linearly independent
    signs: list[Sign]
    ratios: list[Ratio]


class Pattern:
    """Restrictions in a fit's names and dates. It refuses any that no rotation could meet."""

    def __init__(self, applied: AppliedVarma, stated: Stated) -> None:
        self.applied, self.shocks, m = applied, stated.shocks, applied.spec.form.m
        if len(self.shocks) > m:
            raise ArgumentError(f"{m} series have from 1 to {m} shocks, not {len(self.shocks)}.")
        self.statements = consistent([self._resolved(s) for s in stated.statements])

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
        """Return each shock's restrictions. A shock with no sign gets a normalising one."""
        columns = [self._column(shock) for shock in self.shocks]
        self._check_zeros(columns)
        self._warn_of_unrestricted()
        dated = {s.shock for s in self.statements if isinstance(s, ShockSign)}
        for shock, column in zip(self.shocks, columns, strict=True):
            if not column.signs and shock not in dated:
                column.signs.append(Sign(shock, self._normalising_effect(column), +1))
        return columns

    def _column(self, shock: Hashable) -> Column:
        """Collect one shock's restrictions. Drop redundant zeros, and refuse contradictions."""
        statements = [s for s in self.statements if s.shock == shock]
        signs = [s for s in statements if isinstance(s, Sign)]
        zeros: list[Effect] = []
        for sign in signs:
            if not sign.sign and self._is_free(sign.effect, zeros):
                zeros.append(sign.effect)
        for sign in signs:
            if zeros and sign.sign and not self._is_free(sign.effect, zeros):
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
            raise contradiction([signs[i] for i in np.flatnonzero(abs(solution.x) > _DEPENDENT)])

    def _check_dominance(self, dominance: Dominance, zeros: list[Effect]) -> None:
        """Refuse a dominance over n dates if the responses at the steps 0..n - 1 are all zero."""
        row = self.applied.dataset.sample.index.get_loc
        steps = range(row(dominance.last) - row(dominance.first) + 1)
        if not any(self._is_free(replace(dominance.effect, step=h), zeros) for h in steps):
            when = f"at the steps 0 to {steps[-1]}" if steps[-1] else "on impact"
            raise ArgumentError(
                f"These restrictions contradict each other: {dominance}, but its zeros leave that "
                f"series unmoved {when}, so it has no part there. Drop one, or take a longer span."
            )

    def _warn_of_unrestricted(self) -> None:
        """Warn of a shock without restrictions, unless the m - 1 others determine it."""
        restricted = {s.shock for s in self.statements}
        bare = [shock for shock in self.shocks if shock not in restricted]
        if bare and len(restricted) < self.applied.spec.form.m - 1:
            warn(
                f"Nothing restricts {check.listing(bare)}, so the results show an arbitrary mix of "
                "the remaining shocks. Add a restriction, or leave the name out.",
                IdentificationWarning,
            )

    def _rows(self, effects: list[Effect]) -> Array:
        """Return `LinearEffects.rows` (effects, m) at the estimate, in standard deviations."""
        model = Reduced._make(part[None] for part in self.applied.reduced)
        linear = LinearEffects(self.applied, effects)
        return linear.rows(model)[0] / model.scale[0, linear.series, None]

    def _is_free(self, effect: Effect, zeros: list[Effect]) -> bool:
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
        m, order = self.applied.spec.form.m, drawing_order(columns)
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
            drawn = random_columns(zeros, 1, np.random.default_rng(0))[0][..., 0, 0]
        for place, j in enumerate(order):
            rows = zeros[place][0] / np.linalg.norm(zeros[place][0], axis=1, keepdims=True)
            if len(rows) and np.linalg.svd(np.vstack([drawn[:place], rows]))[1][-1] < _DEPENDENT:
                raise ArgumentError(
                    f"A zero of {self.shocks[j]!r} already follows from those of the other shocks, "
                    "so it identifies nothing. Drop it, or put it on another response."
                )

    def _normalising_effect(self, column: Column) -> Effect:
        """Return the effect that a triangular scheme would make positive: its diagonal element.

        It is the first that the shock's zeros leave free among: the zeros of other shocks, the
        commonest first; then the other series at the same steps; then all series on impact.
        """
        zeros = [s.effect for s in self.statements if isinstance(s, Sign) and not s.sign]
        commonest = [effect for effect, _ in Counter(zeros).most_common()]
        names = self.applied.dataset.sample.names
        others = [replace(e, series=name) for e in [*commonest, Effect(None)] for name in names]
        return next(effect for effect in commonest + others if self._is_free(effect, column.zeros))


def drawing_order(columns: list[Column]) -> list[int]:
    """Return the order in which the rotation's columns are drawn: the most zeros first."""
    return sorted(range(len(columns)), key=lambda j: -len(columns[j].zeros))
