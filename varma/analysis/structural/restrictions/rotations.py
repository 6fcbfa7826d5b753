"""Uniform random rotations, column by column, and the search for those that meet restrictions.

Vectors run along the first axis of an array, so that each step acts on many trials at once.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from varma._types import Array, Mask

# A search may compute this many numbers before its first success, and then this many more for each
# rotation that is wanted. Counting numbers bounds the time whatever the size of the model. Both
# are judgements of a user's patience: the first takes about a second.
_BUDGET_UNTIL_FIRST, _BUDGET_PER_ROTATION = 100_000_000, 1_000_000
# The numbers in one round of trials. A judgement between memory (4 MB) and the overhead of a round.
_ROUND_SIZE = 500_000


def random_columns(
    zeros: Sequence[Array], trials: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw k orthonormal columns (k, m, models, trials), uniformly subject to zero restrictions.

    Column j is orthogonal to the rows of zeros[j], which is (models, rows, m). Also return the
    (models, trials) product over j of the volume that those rows span beyond the earlier columns.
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
        self.tried = self.kept = self.cost = 0  # the cost is in numbers computed
        # By restriction: the trials in which it was tested, and those in which it failed.
        self.tested: Counter[object] = Counter()
        self.failed: Counter[object] = Counter()

    @property
    def is_over(self) -> bool:
        """Whether the budget is exhausted."""
        extra = _BUDGET_PER_ROTATION * self.wanted if self.kept else 0
        return self.cost >= _BUDGET_UNTIL_FIRST + extra

    @property
    def has_enough(self) -> bool:
        """Whether the wanted rotations are found, and the budget for that many is used up."""
        return self.kept >= self.wanted and self.cost >= _BUDGET_PER_ROTATION * self.wanted

    def rounds(self, successes: float, models: int, size: int) -> Iterator[int]:
        """Yield each round's number of trials per model, until a model can expect `successes`.

        One trial computes `size` numbers. The acceptance rate is estimated from the trials so far.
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
    def share(self) -> float:
        """The share of the trials that were accepted."""
        return self.kept / max(self.tried, 1)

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
