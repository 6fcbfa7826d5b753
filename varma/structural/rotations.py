"""Draw uniform random rotations, and search for those whose responses meet the restrictions.

A "trial" is one random rotation for one model. Trials run along the last axis, to vectorise.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError
from varma._types import Array, Mask
from varma.data.differencing import is_relative
from varma.estimation.applied import AppliedVarma
from varma.model.reduced_form import Reduced
from varma.structural.restrictions import Effect


def resolved_effect(applied: AppliedVarma, effect: Effect) -> Effect:
    """Return a checked effect, its series by name, and without a needless levels or cumulative."""
    dataset, names = applied.dataset, applied.dataset.sample.names
    i = check.position("series", effect.series, names)
    named, plain = replace(effect, series=names[i]), Effect(names[i], effect.step)
    sums = len(dataset.response_polynomial(i, effect.levels, effect.cumulative)) - 1
    if effect.step is not None:
        return named if sums else plain
    # The long run is the sum of all responses if the model is stationary, and else their limit.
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
    lags = -applied.dataset.response_polynomial(i, effect.levels, effect.cumulative)[1:, None, None]
    return polynomials.impulse_responses(lags, lags[:0], steps - 1)[:, 0, 0]


class LinearEffects:
    """Restricted responses ("effects") as linear functions r q of a column q of the rotation.

    The row r has the responses to the m Cholesky shocks. An effect at a finite step is its row of
    `weights` (effects, steps) times the responses of its series as modelled.
    """

    def __init__(self, applied: AppliedVarma, effects: Sequence[Effect]) -> None:
        self.unit_roots = applied.spec.form.unit_roots or 0
        self.series = np.array([applied.dataset.sample.names.index(e.series) for e in effects], int)
        self.per_cent = np.where([is_relative(code) for code in applied.dataset.codes], 100.0, 1.0)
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

        zeros[j] lists the effects that are zero for shock j, and `impact` is (models, m, shocks).

        Arias, Rubio-Ramírez and Waggoner (2018) measure the set on which the zeros hold by its area
        among the coefficients of A(L) y = M(L) e. By the co-area formula, their weight is this
        volume over the one that `random_columns` returns, so it needs no numerical Jacobian.
        """
        gradients = self.gradients(model, zeros, impact)
        stacked = gradients.reshape(*gradients.shape[:2], -1).transpose(1, 2, 0)
        return np.prod(abs(np.diagonal(np.linalg.qr(stacked, mode="r"), 0, 1, 2)), axis=1)

    def gradients(self, model: Reduced, zeros: Sequence[Sequence[int]], impact: Array) -> Array:
        """Return each zero's gradient in the coefficients of A(L): (zeros, models, p + 1, m, m).

        The responses Theta = A^-1 M move by -A^-1 dA Theta. A rotation of the shocks changes no
        volume, so A^-1 may be taken for the Cholesky shocks. The last axis runs over the series,
        and has their units. Logged series count in per cent, as in the literature.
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
        return gradients * self.per_cent


# A search may compute this many floats before its first success, and then this many more for each
# rotation that is wanted. Counting floats bounds the time whatever the size of the model. Both
# are judgements of a user's patience: the first takes about a second.
_BUDGET_UNTIL_FIRST, _BUDGET_PER_ROTATION = 100_000_000, 1_000_000
# The floats in one round of trials. A judgement between memory (4 MB) and the overhead of a round.
_ROUND_SIZE = 500_000


def random_columns(
    zeros: Sequence[Array], trials: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw k orthonormal columns (k, m, models, trials), uniformly subject to zero restrictions.

    Column j is orthogonal to the rows of zeros[j], which is (models, rows, m). Also return the
    (models, trials) product over j of the volume of those rows, net of the columns before j.
    """
    models, _, m = zeros[0].shape
    q, volume = rng.standard_normal((len(zeros), m, models, trials)), np.ones((models, trials))
    for j, rows in enumerate(zeros):
        basis = list(q[:j])
        for row in rows.transpose(1, 2, 0):
            vector, length = _gram_schmidt(row[..., None], basis)
            basis.append(vector)
            volume *= length
        q[j] = _gram_schmidt(q[j], basis)[0]
    return q, volume


def completed(q: Array, rng: np.random.Generator) -> Array:
    """Extend orthonormal columns (draws, m, k) to orthogonal matrices by uniform random columns."""
    count, m, k = q.shape
    columns = list(np.ascontiguousarray(q.T))
    for vector in rng.standard_normal((m - k, m, count)):
        columns.append(_gram_schmidt(vector, columns)[0])
    return np.array(columns).T


def _gram_schmidt(vector: Array, basis: Sequence[Array]) -> tuple[Array, Array]:
    """Project an orthonormal basis out of a vector. Return the rest's direction and length."""
    for other in basis:
        vector = vector - other * np.einsum("i...,i...->...", other, vector)
    length = np.sqrt(np.einsum("i...,i...->...", vector, vector))
    return vector / length, length


class RotationSearch:
    """The tally and budget of a search for `wanted` rotations that meet the restrictions."""

    def __init__(self, wanted: int) -> None:
        self.wanted = wanted
        self.tried = self.kept = self.cost = 0  # trials made, trials accepted, floats computed
        # By restriction: the trials in which it was tested, and those in which it failed.
        self.tested: Counter[object] = Counter()
        self.failed: Counter[object] = Counter()

    @property
    def is_over(self) -> bool:
        """Whether the budget of computed floats is exhausted."""
        extra = _BUDGET_PER_ROTATION * self.wanted if self.kept else 0
        return self.cost >= _BUDGET_UNTIL_FIRST + extra

    @property
    def has_enough(self) -> bool:
        """Whether the wanted rotations are found, and the budget for that many is used up."""
        return self.kept >= self.wanted and self.cost >= _BUDGET_PER_ROTATION * self.wanted

    def rounds(self, successes: float, models: int, size: int) -> Iterator[int]:
        """Yield each round's number of trials per model, until a model can expect `successes`.

        One trial computes `size` floats. The acceptance rate is estimated from the trials so far.
        """
        left = max(1, int(successes * (self.tried + 1) / (self.kept + 1)))
        most = max(1, _ROUND_SIZE // (max(models, 1) * size))
        while left > 0 and not self.is_over:
            yield min(left, most)
            left -= most

    def count(self, restrictions: Sequence[object], fails: Mask) -> None:
        """Tally tests of these restrictions. `fails` is (restrictions, ...), over the trials."""
        for restriction, row in zip(restrictions, fails, strict=True):
            self.tested[restriction] += row.size
            self.failed[restriction] += int(np.count_nonzero(row))

    @property
    def obstacle(self) -> str:
        """A sentence on the restriction that failed in the largest share of its tests."""
        shares = {key: self.failed[key] / tests for key, tests in self.tested.items() if tests}
        if not any(shares.values()):
            return ""
        hardest = max(shares, key=shares.__getitem__)
        return (
            f"The restriction that failed most, in {100 * shares[hardest]:.4g}% of its tests, is "
            f"that {hardest}. Drop it, or restrict fewer responses or steps."
        )


def best_signs(values: Array) -> tuple[Array, Mask]:
    """Choose the sign, +1 or -1, that makes more of each trial's values positive.

    `values` is (restrictions, ...). Also mark the values that are then negative. A column of Q and
    its negative are equally likely, so this saves trials without changing the distribution.
    """
    negative, positive = values < 0, values > 0
    is_reversed = negative.sum(axis=0) > positive.sum(axis=0)
    return np.where(is_reversed, -1.0, 1.0), np.where(is_reversed, positive, negative)
