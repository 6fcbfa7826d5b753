"""Uniform random rotations, column by column, and the search for those that meet restrictions.

Vectors run along the first axis of an array, so that each step acts on many trials at once.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from varma._types import Array, Mask

# A search computes at most so many numbers before its first success, and for each wanted one.
# Either bounds its time, whatever the size of the model: the first to about a second.
_UNTIL_FIRST, _FOR_EACH = 100_000_000, 1_000_000
# The numbers of one round of trials, which bounds the memory.
_ROUND = 500_000


def columns(zeros: Sequence[Array], trials: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Orthonormal columns (k, m, models, trials), the j-th orthogonal to zeros[j] (models, any, m).

    Also the volume that those rows span beside the earlier columns, multiplied over the columns.
    """
    models, _, m = zeros[0].shape
    found, volume = rng.standard_normal((len(zeros), m, models, trials)), np.ones((models, trials))
    for j, rows in enumerate(zeros):
        basis = list(found[:j])
        for row in rows.transpose(1, 2, 0):
            vector, length = _orthonormal(row[..., None], basis)
            basis.append(vector)
            volume *= length
        found[j] = _orthonormal(found[j], basis)[0]
    return found, volume


def completed(rotations: Array, rng: np.random.Generator) -> Array:
    """Rotations (draws, m, k), with uniform random columns until they are square."""
    count, m, k = rotations.shape
    found = list(np.ascontiguousarray(rotations.T))
    for vector in rng.standard_normal((m - k, m, count)):
        found.append(_orthonormal(vector, found)[0])
    return np.array(found).T


def _orthonormal(vector: Array, basis: Sequence[Array]) -> tuple[Array, Array]:
    """A step of Gram and Schmidt: the part outside the basis, as a direction and a length."""
    for other in basis:
        vector = vector - other * np.einsum("i...,i...->...", other, vector)
    length = np.sqrt(np.einsum("i...,i...->...", vector, vector))
    return vector / length, length


class Search:
    """Counts trials and their failures, and says how many to make next."""

    def __init__(self, wanted: int) -> None:
        self.wanted = wanted
        self.tried = self.kept = self.numbers = 0
        # By restriction: the trials in which it was tested, and those in which it failed.
        self.tested: Counter[object] = Counter()
        self.failed: Counter[object] = Counter()

    @property
    def is_over(self) -> bool:
        """Whether it has used up its time."""
        return self.numbers >= _UNTIL_FIRST + bool(self.kept) * _FOR_EACH * self.wanted

    @property
    def has_enough(self) -> bool:
        """Whether it has those that are wanted, and has used the time that so many may take."""
        return self.kept >= self.wanted and self.numbers >= _FOR_EACH * self.wanted

    def rounds(self, successes: float, models: int, size: int) -> Iterator[int]:
        """The trials of this size, by rounds, in which each model expects these successes."""
        left = max(1, int(successes * (self.tried + 1) / (self.kept + 1)))
        most = max(1, _ROUND // (max(models, 1) * size))
        while left > 0 and not self.is_over:
            yield min(left, most)
            left -= most

    def count(self, restrictions: Sequence[object], fails: Mask) -> None:
        """Note in which trials each of these restrictions fails: (restrictions, ...)."""
        for restriction, row in zip(restrictions, fails, strict=True):
            self.tested[restriction] += row.size
            self.failed[restriction] += int(np.count_nonzero(row))

    @property
    def share(self) -> float:
        """That of the trials which were accepted."""
        return self.kept / max(self.tried, 1)

    @property
    def obstacle(self) -> str:
        """A sentence on the restriction that failed in the largest share of its tests."""
        shares = {one: self.failed[one] / tests for one, tests in self.tested.items() if tests}
        if not any(shares.values()):
            return ""
        hardest = max(shares, key=shares.__getitem__)
        return (
            f"The restriction that failed most, in {100 * shares[hardest]:.4g}% of its tests, is "
            f"that {hardest}. Drop it, or restrict fewer responses or steps."
        )


def oriented(values: Array) -> tuple[Array, Mask]:
    """For values (restrictions, ...) that are to be positive: +1 or -1, and which still fail.

    A column and its negative are equally likely, so each takes the sign that meets more of them.
    """
    negative, positive = values < 0, values > 0
    is_reversed = negative.sum(axis=0) > positive.sum(axis=0)
    return np.where(is_reversed, -1.0, 1.0), np.where(is_reversed, positive, negative)
