"""Restrictions as they bear on one fit: by shock, with the zeros counted and each sign settled."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, IdentificationWarning, warn
from varma._types import Array
from varma.analysis.structural.restrictions import effects, narrative, rotations
from varma.analysis.structural.restrictions.language import Stated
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
from varma.models.linalg import upper_triangle
from varma.models.reduced import Reduced
from varma.records.varma import AppliedVarma

# A row adds nothing to others if it keeps less than this share of its length beside them.
_DEPENDENT = 1e-9


class Column(NamedTuple):
    """What is asked of one shock's responses."""

    zeros: list[Effect]  # none follows from the others
    signs: list[Sign]
    ratios: list[Ratio]


class Pattern:
    """Refuses restrictions that no model of this kind could meet."""

    def __init__(self, applied: AppliedVarma, stated: Stated) -> None:
        self.applied, self.shocks, m = applied, stated.shocks, applied.spec.form.m
        if len(self.shocks) > m:
            raise ArgumentError(f"{m} series have from 1 to {m} shocks, not {len(self.shocks)}.")
        self.statements = consistent([self._resolved(one) for one in stated.statements])
        signs = [one for one in self.statements if isinstance(one, Sign)]
        self.has_long_run = any(one.effect.step is None for one in signs)

    def _resolved(self, one: Statement) -> Statement:
        if isinstance(one, ShockSign | Dominance):
            return narrative.resolved(self.applied, one)
        if isinstance(one, Sign):
            return replace(one, effect=effects.resolved(self.applied, one.effect.plain))
        above, below = (effects.resolved(self.applied, e) for e in (one.numerator, one.denominator))
        if above == below:
            raise ArgumentError(f"A ratio needs two series, not {above.series!r} twice.")
        return replace(one, numerator=above, denominator=below)

    def columns(self) -> list[Column]:
        """One for each shock. A shock with no sign of any kind gets the conventional one."""
        found = [self._column(shock) for shock in self.shocks]
        self._require_room(found)
        self._warn_of_unrestricted()
        dated = {one.shock for one in self.statements if isinstance(one, ShockSign)}
        for shock, column in zip(self.shocks, found, strict=True):
            if not column.signs and shock not in dated:
                column.signs.append(Sign(shock, self._diagonal(column), +1))
        return found

    def _column(self, shock: Hashable) -> Column:
        own = [one for one in self.statements if one.shock == shock]
        signs = [one for one in own if isinstance(one, Sign)]
        zeros: list[Effect] = []
        for one in signs:
            if not one.sign and self._is_free(one.effect, zeros):
                zeros.append(one.effect)
        for one in signs if zeros else ():
            if one.sign and not self._is_free(one.effect, zeros):
                raise ArgumentError(
                    f"These restrictions contradict each other: {one}, but its zeros leave that "
                    "response at zero. Drop one."
                )
        for series in dict.fromkeys(one.effect.series for one in signs):
            self._require_path([one for one in signs if one.effect.series == series])
        for episode in own if zeros else ():
            if isinstance(episode, Dominance):
                self._require_part(episode, zeros)
        ratios = [one for one in own if isinstance(one, Ratio)]
        return Column(zeros, [one for one in signs if one.sign], ratios)

    def _require_path(self, signs: list[Sign]) -> None:
        """Some path of one series' responses must have these signs, on its steps and on its sums.

        By Motzkin's theorem there is none just if the signed effects, with weights that are not
        negative and sum to 1, add up to a combination of the zeros.
        """
        signs = [one for one in signs if one.effect.step is not None]
        if len({(one.effect.levels, one.effect.cumulative) for one in signs}) < 2:
            return
        from scipy.optimize import linprog

        rows = effects.Effects(self.applied, [one.effect for one in signs]).weights
        signed = rows.T * [one.sign or 1 for one in signs]
        found = linprog(
            np.zeros(len(signs)),
            A_eq=np.vstack([signed, [abs(one.sign) for one in signs]]),
            b_eq=np.append(np.zeros(len(signed)), 1),
            bounds=[(0 if one.sign else None, None) for one in signs],
        )
        if found.success:
            raise contradiction(
                [one for one, x in zip(signs, found.x, strict=True) if abs(x) > _DEPENDENT]
            )

    def _require_part(self, one: Dominance, zeros: list[Effect]) -> None:
        """The shocks of n dates act on the last through the responses at the steps 0..n - 1."""
        row = self.applied.dataset.sample.index.get_loc
        steps = range(row(one.last) - row(one.first) + 1)
        if not any(self._is_free(replace(one.effect, step=h), zeros) for h in steps):
            when = f"at the steps 0 to {steps[-1]}" if steps[-1] else "on impact"
            raise ArgumentError(
                f"These restrictions contradict each other: {one}, but its zeros leave that series "
                f"unmoved {when}, so it has no part there. Drop one, or take a longer span."
            )

    def _warn_of_unrestricted(self) -> None:
        """The last of a full set needs no restriction: it is what the others leave."""
        restricted = {one.shock for one in self.statements}
        bare = [shock for shock in self.shocks if shock not in restricted]
        if bare and len(restricted) < self.applied.spec.form.m - 1:
            warn(
                f"Nothing restricts {check.listing(bare)}, so the results show an arbitrary mix of "
                "the remaining shocks. Add a restriction, or leave the name out.",
                IdentificationWarning,
            )

    def _rows(self, some: list[Effect]) -> Array:
        """At the estimate, in each series' standard deviations."""
        model = Reduced._make(one[None] for one in self.applied.reduced)
        found = effects.Effects(self.applied, some)
        return found.rows(model)[0] / model.scale[0, found.series, None]

    def _is_free(self, effect: Effect, zeros: list[Effect]) -> bool:
        """Whether a shock with these zeros can have this effect, which few trends may forbid."""
        rows = self._rows([*zeros, effect])
        if len(rows) > rows.shape[1]:
            return False
        rest, length = abs(upper_triangle(rows.T)[-1, -1]), float(np.linalg.norm(rows[-1]))
        return bool(rest > _DEPENDENT * (max(length, 1) if effect.step is None else length))

    def _require_room(self, columns: list[Column]) -> None:
        """Rubio-Ramírez, Waggoner and Zha (2010): the j-th shock has up to m - j zeros."""
        m, order = self.applied.spec.form.m, sequence(columns)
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
            drawn = rotations.columns(zeros, 1, np.random.default_rng(0))[0][..., 0, 0]
        for place, j in enumerate(order):
            rows = zeros[place][0] / np.linalg.norm(zeros[place][0], axis=1, keepdims=True)
            if len(rows) and np.linalg.svd(np.vstack([drawn[:place], rows]))[1][-1] < _DEPENDENT:
                raise ArgumentError(
                    f"A zero of {self.shocks[j]!r} already follows from those of the other shocks, "
                    "so it identifies nothing. Drop it, or put it on another response."
                )

    def _diagonal(self, column: Column) -> Effect:
        """The effect that a triangular scheme would make positive.

        That is the first free one: of those that are zero for other shocks, the commonest first;
        then of the other series at the same steps; and then on impact.
        """
        zeros = [one.effect for one in self.statements if isinstance(one, Sign) and not one.sign]
        commonest = [effect for effect, _ in Counter(zeros).most_common()]
        names = self.applied.dataset.sample.names
        beside = [replace(one, series=name) for one in [*commonest, Effect(None)] for name in names]
        return next(one for one in commonest + beside if self._is_free(one, column.zeros))


def sequence(columns: list[Column]) -> list[int]:
    """The order in which they are drawn: the most zeros first."""
    return sorted(range(len(columns)), key=lambda j: -len(columns[j].zeros))
