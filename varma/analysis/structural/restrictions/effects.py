"""Restricted responses as linear functions of a rotation's column, and their gradients."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError
from varma._types import Array
from varma.analysis.structural.restrictions.statements import Effect
from varma.estimation.applied import AppliedVarma
from varma.model.reduced_form import Reduced


def resolved_effect(applied: AppliedVarma, effect: Effect) -> Effect:
    """Check an effect against a fit. Return it under the series' name, without redundant flags."""
    dataset, names = applied.dataset, applied.dataset.sample.names
    i = check.position("series", effect.series, names)
    named, plain = replace(effect, series=names[i]), Effect(names[i], effect.step)
    sums = len(dataset.undone(i, effect.levels, effect.cumulative)) - 1
    if effect.step is not None:
        return named if sums else plain
    # The long run is the limit of responses summed once, or with unit roots of the responses.
    long_run_sums = 0 if applied.spec.form.unit_roots else 1
    if effect.levels or effect.cumulative:
        if sums < long_run_sums:
            raise ArgumentError(
                f"{names[i]!r} is modelled as stationary, so no shock moves its level in the long "
                "run. Difference it, or drop levels=True to restrict the sum of its responses."
            )
        if sums > long_run_sums:
            raise ArgumentError(
                f"The response of {named.subject} has no limit, so it has no long run. Drop "
                "levels= and cumulative=, or restrict a distant step."
            )
    return plain


def cumulation_weights(applied: AppliedVarma, effect: Effect, steps: int) -> Array:
    """Return c, such that the effect at step h is sum_s c[s] * the modelled response at h - s."""
    i = applied.dataset.sample.names.index(effect.series)
    lags = -applied.dataset.undone(i, effect.levels, effect.cumulative)[1:, None, None]
    return polynomials.impulse_responses(lags, lags[:0], steps - 1)[:, 0, 0]


class LinearEffects:
    """Restricted responses, each as a row r such that the shock with impact P q has the effect r q.

    P is the Cholesky factor of sigma. An effect at a finite step is its row of `weights`
    (effects, steps) times the responses of its modelled series.
    """

    def __init__(self, applied: AppliedVarma, effects: Sequence[Effect]) -> None:
        self.unit_roots = applied.spec.form.unit_roots or 0
        self.series = np.array([applied.dataset.sample.names.index(e.series) for e in effects], int)
        self.is_long_run = np.array([effect.step is None for effect in effects], dtype=bool)
        self.weights = np.zeros((len(effects), max([0, *(e.step or 0 for e in effects)]) + 1))
        for row, effect in zip(self.weights, effects, strict=True):
            if effect.step is not None:
                row[: effect.step + 1] = cumulation_weights(applied, effect, effect.step + 1)[::-1]

    def rows(self, model: Reduced) -> Array:
        """Return the rows r, (models, effects, m); NaN for a long run that does not exist."""
        chol = model.chol
        responses = model.responses(self.weights.shape[1] - 1, chol)
        rows = np.empty((len(chol), len(self.series), chol.shape[-1]))
        for i in np.unique(self.series):
            rows[:, self.series == i] = self.weights[self.series == i] @ responses[:, :, i]
        if self.is_long_run.any():
            long_run = (model.long_run_effect(self.unit_roots) @ chol)[:, self.series]
            long_run[~polynomials.are_stable(model.ar, self.unit_roots)] = np.nan
            rows[:, self.is_long_run] = long_run[:, self.is_long_run]
        return rows

    def volume(self, model: Reduced, zeros: Sequence[Sequence[int]], impact: Array) -> Array:
        """Return for each model the volume spanned by the gradients of the zero restrictions.

        zeros[j] lists the effects that are zero for shock j.

        Arias, Rubio-Ramírez and Waggoner (2018) measure the set on which the zeros hold by its area
        among the coefficients of A(L) y = M(L) e. By the co-area formula, their weight is this
        volume over the one that `random_columns` returns, so it needs no numerical Jacobian.

        The responses Theta = A^-1 M move by -A^-1 dA Theta. A rotation of the shocks changes no
        volume, so A^-1 may be taken for the Cholesky shocks.
        """
        count, p, m, _ = model.ar.shape
        chol, steps = model.chol, self.weights.shape[1]
        ar_part = model._replace(ma=model.ma[:, :0])  # its responses are those of A^-1
        left, right = ar_part.responses(steps - 1, chol), model.responses(steps - 1, impact)
        # [l, a, b]: the step at which A^-1 at step a, dA at lag l and Theta at step b act together.
        delays = np.add.outer(np.add.outer(np.arange(p + 1), np.arange(steps)), np.arange(steps))
        pairs = [(effect, j) for j, effects in enumerate(zeros) for effect in effects]
        gradients = np.zeros((len(pairs), count, p + 1, m, m))
        for gradient, (effect, j) in zip(gradients, pairs, strict=True):
            i = self.series[effect]
            if not self.is_long_run[effect]:
                weights = np.append(self.weights[effect], 0)[np.minimum(delays, steps)]
                weighted = weights @ right[:, None, ..., j]
                gradient[:] = left[:, None, :, i].swapaxes(2, 3) @ weighted
            elif self.unit_roots:  # A(1) must stay singular, so the reduced form's lags are fixed
                row = (model.long_run_effect(self.unit_roots) @ chol)[:, i]
                gradient[:, 0] = row[..., None] * impact[:, None, :, j]
            else:
                row, column = ar_part.long_run_effect(0) @ chol, model.long_run_effect(0) @ impact
                gradient[:] = (row[:, i, :, None] * column[:, None, :, j])[:, None]
        stacked = gradients.reshape(len(pairs), count, -1).transpose(1, 2, 0)
        return np.prod(abs(np.diagonal(np.linalg.qr(stacked, mode="r"), 0, 1, 2)), axis=1)
