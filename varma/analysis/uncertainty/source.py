"""What a source of draws and an output of them must offer, and the loop that joins them."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from varma._errors import IdentificationWarning, ModelError, warn
from varma._types import Array
from varma.analysis import runner
from varma.analysis.quantiles import effective_size
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.restrictions.rotations import Search
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions, Bands

# The numbers that are computed together, which then stay in the cache.
_AT_ONCE = 100_000
# With an effective sample below this, a 90% band's limit rests on five draws or fewer.
_FEW = 100


class Output(Protocol):
    """A function of an identified draw."""

    is_share: bool  # whether its values lie between 0 and 1

    @property
    def is_vectorised(self) -> bool:
        """Whether it also takes many draws at once."""

    def __call__(self, draw: Draws) -> Array:
        """A ModelError says why a draw has none."""


class Estimated(NamedTuple):
    """An output at the estimate, its bands, and the draws that percentiles rest on."""

    point: Array
    bands: dict[float, Bands] | None = None  # by alpha, the widest first
    draws: Array | None = None
    weights: Array | None = None
    failed: int = 0
    bias_corrected: bool = False
    accepted: float | None = None  # the share of rotations, where a scheme admits many
    effective: float = 0


class Source:
    """Yields identified draws, in batches. It lists why any failed in `failures`."""

    phrase: str  # for a caption, with {} for the number of draws
    takes: tuple[str, ...] = ("draws",)  # the options that only some sources have
    bias_corrected = False
    search: Search | None = None  # the one that found its rotations

    def __init__(
        self, scheme: Scheme, admitted: Draws, options: BandOptions, rng: np.random.Generator
    ) -> None:
        """`admitted` are the scheme's impacts at the estimate."""
        self.scheme, self.applied, self.admitted = scheme, scheme.applied, admitted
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

    def effective(self, weights: Array) -> float:
        """The effective sample."""
        return effective_size(weights)

    def summarised(self, output: Output, point: Array) -> Estimated:
        """The draws of an output, with the bands that the options ask for."""
        (values, weights), options = self.values(output, point.size), self.options
        limits = None
        if options.kind is not None:
            limits = bands.percentiles(
                values, options.alpha, options.simultaneous, weights, options.n_jobs
            )
        found = Estimated(
            point, limits, values, weights / weights.sum(), len(self.failures), self.bias_corrected
        )
        found = found._replace(effective=self.effective(weights))
        if self.search is None or not self.scheme.is_set:
            return found
        # Those who ask for few draws know that they have few.
        if found.effective < min(_FEW, len(values) / 4):
            warn(
                f"The effective sample is only {found.effective:.0f} of {len(values)} draws, so "
                f"medians and bands are unreliable; {100 * self.search.share:.3g}% of rotations "
                f"were accepted. Ask for more draws. {self.search.obstacle}".strip(),
                IdentificationWarning,
            )
        return found._replace(accepted=self.search.share)


class Rotations(Source):
    """The impacts that a scheme admits at the estimate."""

    phrase = "over {} admissible rotations, without sampling error"

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        return scheme.is_set

    def batches(self) -> Iterator[Draws]:
        self.search = self.scheme.search
        yield self.admitted

    def report(self, count: int) -> None:
        if count < min(_FEW, self.options.draws) and self.search is not None:
            warn(
                f"Only {count} of {self.search.tried:,} rotations meet the restrictions, which is "
                f"too small an effective sample for medians and bands. {self.search.obstacle}",
                IdentificationWarning,
            )
