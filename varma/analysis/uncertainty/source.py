"""What a source of draws and an output of them must offer, and the loop that joins them."""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np

from varma._errors import ModelError
from varma._types import Array
from varma.analysis import runner
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions, Bands

# The numbers that are computed together, which then stay in the cache.
_AT_ONCE = 100_000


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

    @staticmethod
    def slices(count: int, size: int) -> list[slice]:
        """Of so many draws, as many at a time as suits an output of this size."""
        step = max(1, _AT_ONCE // size)
        return [slice(first, first + step) for first in range(0, count, step)]

    def values(self, output: Output, size: int) -> tuple[Array, Array]:
        """An output of this size for each draw that has one, and their weights."""
        size = size if output.is_vectorised else _AT_ONCE
        parts = [
            batch.part(some)
            for batch in self.batches()
            for some in self.slices(len(batch.params), size)
        ]
        found = runner.on_threads(partial(self._finite, output), parts, self.options.n_jobs)
        kept = [one for one in found if one is not None]
        self.report(sum(len(weights) for _, weights in kept))
        values, weights = map(np.concatenate, zip(*kept, strict=True))
        return values, weights

    def _finite(self, output: Output, draws: Draws) -> tuple[Array, Array] | None:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                values = output(draws) if output.is_vectorised else output(draws.part(0))[None]
        except ModelError as error:
            self.failures += [runner.described(error)] * len(draws.params)
            return None
        is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if is_finite.all():
            return values, draws.weights
        self.failures += ["The draw is so explosive that it overflows."] * int((~is_finite).sum())
        return values[is_finite], draws.weights[is_finite]

    def report(self, count: int) -> None:
        """Warn of what was lost on the way to so many draws, and refuse too few."""

    def bands(self, output: Output, point: Array) -> tuple[dict[float, Bands], int]:
        """By alpha; and how many draws they rest on."""
        values, weights = self.values(output, point.size)
        options = self.options
        found = bands.percentiles(
            values, options.alpha, options.simultaneous, weights, options.n_jobs
        )
        return found, len(values)


class Rotations(Source):
    """The impacts that a scheme admits at the estimate."""

    phrase = "over {} admissible rotations, without sampling error"
    takes = ()

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        return scheme.is_set

    def batches(self) -> Iterator[Draws]:
        yield self.admitted
