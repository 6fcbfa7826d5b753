"""What a source of draws and an output of them must offer, and the loop that joins them."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from varma._errors import ModelError
from varma._types import Array
from varma.analysis.runner import described
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions, Bands

# The numbers that are computed together, which bounds the memory.
_AT_ONCE = 200_000


class Output(Protocol):
    """A function of an identified draw."""

    is_share: bool  # whether its values lie between 0 and 1

    @property
    def is_vectorised(self) -> bool:
        """Whether it also takes many draws at once."""

    def __call__(self, draw: Draws) -> Array:
        """A ModelError says why a draw has none."""


class Source:
    """Yields identified draws, in batches. It lists why any failed in `failures`."""

    phrase: str  # for a caption, with {} for the number of draws
    takes: tuple[str, ...] = ("draws",)  # the options that only some sources have
    bias_corrected = False

    def __init__(
        self, scheme: Scheme, admitted: Draws, options: BandOptions, rng: np.random.Generator
    ) -> None:
        """`admitted` are the scheme's impacts at the estimate."""
        self.scheme, self.record, self.admitted = scheme, scheme.record, admitted
        self.options, self.rng = options, rng
        self.failures: list[str] = []

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        """Whether it can give bands for these shocks."""
        return True

    def batches(self) -> Iterator[Draws]:
        """As many draws in all as the options ask for, unless some fail."""
        raise NotImplementedError

    def values(self, output: Output, size: int) -> tuple[Array, Array]:
        """An output of this size for each draw that has one, and their weights."""
        values, weights = [], []
        for batch in self.batches():
            step = max(1, _AT_ONCE // (size * self.record.spec.form.m))
            for first in range(0, len(batch.params), step if output.is_vectorised else 1):
                part = batch.part(slice(first, first + step) if output.is_vectorised else first)
                try:
                    with np.errstate(over="ignore", invalid="ignore"):
                        found = output(part)
                except ModelError as error:
                    self.failures.append(described(error))
                    continue
                values.append(found if output.is_vectorised else found[None])
                weights.append(np.atleast_1d(part.weights))
        if not values:
            self.report(0)
        stacked = np.concatenate(values)
        is_finite = np.isfinite(stacked).reshape(len(stacked), -1).all(axis=1)
        self.failures += ["The draw is so explosive that it overflows."] * int((~is_finite).sum())
        self.report(int(is_finite.sum()))
        return stacked[is_finite], np.concatenate(weights)[is_finite]

    def report(self, count: int) -> None:
        """Warn of what was lost on the way to so many draws, and refuse too few."""

    def bands(self, output: Output, point: Array) -> tuple[dict[float, Bands], int]:
        """By alpha; and how many draws they rest on."""
        values, weights = self.values(output, point.size)
        whole = self.options.simultaneous
        return {a: bands.percentile(values, a, whole, weights) for a in self.options.alpha}, len(
            values
        )


class Rotations(Source):
    """The impacts that a scheme admits at the estimate."""

    phrase = "over {} admissible rotations, without sampling error"
    takes = ()

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        return scheme.is_set

    def batches(self) -> Iterator[Draws]:
        yield self.admitted
