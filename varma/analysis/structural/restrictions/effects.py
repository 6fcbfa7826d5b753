"""Restricted responses as linear functions of a rotation's column, and their gradients."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array
from varma.analysis.structural.restrictions.statements import Effect
from varma.models import polynomials as poly
from varma.models.reduced import Reduced
from varma.records.varma import AppliedVarma


def resolved(applied: AppliedVarma, effect: Effect) -> Effect:
    """Under the fit's name for its series, with no flag that changes nothing."""
    dataset, names = applied.dataset, applied.dataset.sample.names
    i = check.position("series", effect.series, names)
    found = replace(effect, series=names[i])
    undone = dataset.undone(i, effect.levels, effect.cumulative)
    if effect.step is not None:
        is_plain = len(undone) == 1
        return replace(found, levels=False, cumulative=False) if is_plain else found
    # The sum of a stationary series' responses is the lasting effect on its level.
    sums = 0 if applied.spec.form.unit_roots else 1
    if effect.levels or effect.cumulative:
        if len(undone) - 1 < sums:
            raise ArgumentError(
                f"{names[i]!r} is modelled as stationary, so no shock moves its level in the long "
                "run. Difference it, or drop levels=True to restrict the sum of its responses."
            )
        if len(undone) - 1 > sums:
            raise ArgumentError(
                f"The response of {found.subject} has no limit, so it has no long run. Drop "
                "levels= and cumulative=, or restrict a distant step."
            )
    return replace(found, levels=False, cumulative=False)


def memory(applied: AppliedVarma, effect: Effect, steps: int) -> Array:
    """The weights in the effect at any step, of the modelled responses 0, 1, ... steps before."""
    i = applied.dataset.sample.names.index(effect.series)
    lags = -applied.dataset.undone(i, effect.levels, effect.cumulative)[1:, None, None]
    return poly.impulse_responses(lags, lags[:0], steps - 1)[:, 0, 0]


class Effects:
    """Each is `weights` times the responses of its series, or else their long run."""

    def __init__(self, applied: AppliedVarma, effects: Sequence[Effect]) -> None:
        self.unit_roots = applied.spec.form.unit_roots or 0
        self.series = np.array([applied.dataset.sample.names.index(e.series) for e in effects], int)
        self.is_long_run = np.array([effect.step is None for effect in effects], dtype=bool)
        self.weights = np.zeros((len(effects), max([0, *(e.step or 0 for e in effects)]) + 1))
        for row, effect in zip(self.weights, effects, strict=True):
            if effect.step is not None:
                row[: effect.step + 1] = memory(applied, effect, effect.step + 1)[::-1]

    def rows(self, model: Reduced) -> Array:
        """(models, effects, m): those of the Cholesky shocks; NaN where there is no long run."""
        chol = model.chol
        responses = model.responses(self.weights.shape[1] - 1, chol)
        found = np.empty((len(chol), len(self.series), chol.shape[-1]))
        for i in np.unique(self.series):
            found[:, self.series == i] = self.weights[self.series == i] @ responses[:, :, i]
        if self.is_long_run.any():
            lasting = (model.long_run_effect(self.unit_roots) @ chol)[:, self.series]
            lasting[~poly.are_stable(model.ar, self.unit_roots)] = np.nan
            found[:, self.is_long_run] = lasting[:, self.is_long_run]
        return found

    def volume(self, model: Reduced, zeros: Sequence[tuple[int, int]], impact: Array) -> Array:
        """That of the gradients of these (effect, shock), in the structural coefficients.

        Arias, Rubio-Ramírez and Waggoner (2018) measure the set on which the zeros hold by its area
        among the coefficients of A(L) y = M(L) e. By the co-area formula, their weight is this
        volume over the one that `rotations.columns` returns, so it needs no numerical Jacobian.

        The responses Theta = A^-1 M move by -A^-1 dA Theta. A rotation of the shocks changes no
        volume, so A^-1 may be taken for the Cholesky shocks.
        """
        count, p, m, _ = model.ar.shape
        chol, steps = model.chol, self.weights.shape[1]
        inverse = model._replace(ma=model.ma[:, :0])
        left, right = inverse.responses(steps - 1, chol), model.responses(steps - 1, impact)
        delays = np.add.outer(np.add.outer(np.arange(p + 1), np.arange(steps)), np.arange(steps))
        gradients = np.zeros((len(zeros), count, p + 1, m, m))
        for gradient, (effect, j) in zip(gradients, zeros, strict=True):
            i = self.series[effect]
            if not self.is_long_run[effect]:
                weights = np.append(self.weights[effect], 0)[np.minimum(delays, steps)]
                gradient[:] = left[:, None, :, i].swapaxes(2, 3) @ (
                    weights @ right[:, None, ..., j]
                )
            elif self.unit_roots:  # A(1) must stay singular, so the reduced form's lags are held
                row = (model.long_run_effect(self.unit_roots) @ chol)[:, i]
                gradient[:, 0] = row[..., None] * impact[:, None, :, j]
            else:
                row, column = inverse.long_run_effect(0) @ chol, model.long_run_effect(0) @ impact
                gradient[:] = (row[:, i, :, None] * column[:, None, :, j])[:, None]
        stacked = gradients.reshape(len(zeros), count, -1).transpose(1, 2, 0)
        return np.prod(abs(np.diagonal(np.linalg.qr(stacked, mode="r"), 0, 1, 2)), axis=1)
