"""The base class of the methods for bands, which evaluates an output on each draw."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from varma import _parallel as parallel
from varma._errors import IdentificationWarning, ModelError, warn
from varma._types import Array
from varma.analysis.quantiles import effective_size
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.restrictions.rotations import RotationSearch
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions, Bands

# With an effective sample size below this, a 90% band's limit rests on five draws or fewer.
_MIN_EFFECTIVE_SIZE = 100


class Output(Protocol):
    """A function of an identified draw, such as its impulse responses or variance shares."""

    is_share: bool  # whether its values lie between 0 and 1

    @property
    def is_vectorised(self) -> bool:
        """Whether the function also accepts a batch of draws."""

    def __call__(self, draw: Draws) -> Array:
        """Evaluate the function, or raise a ModelError if it is undefined for this draw."""


class OutputWithBands(NamedTuple):
    """An output's value at the estimate, its bands, and the draws behind percentile bands."""

    point: Array
    bands: dict[float, Bands] | None = None  # by alpha, the widest first
    draws: Array | None = None
    weights: Array | None = None
    failed: int = 0
    bias_corrected: bool = False
    accepted: float | None = None  # the acceptance rate of rotations, for set-identified shocks
    effective: float = 0  # the effective sample size of the draws


class BandSource:
    """A method for bands. By default they are percentiles over the draws of `batches`."""

    phrase: str  # for a caption, with {} for the number of draws
    takes: tuple[str, ...] = ("draws",)  # which of the options "draws" and "resample" it uses
    bias_corrected = False
    search: RotationSearch | None = None  # the search for admissible rotations, if there was one

    def __init__(
        self, scheme: Scheme, admitted: Draws, options: BandOptions, rng: np.random.Generator
    ) -> None:
        self.scheme, self.applied, self.options, self.rng = scheme, scheme.applied, options, rng
        self.admitted = admitted  # the estimate, with each impact matrix that the scheme admits
        self.failures: list[str] = []  # a reason for each draw that was left out

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        """Return whether this method can give bands for the shocks of `scheme`."""
        return True

    def batches(self) -> Iterator[Draws]:
        """Yield batches of identified draws: `options.draws` in all, less those that fail."""
        raise NotImplementedError

    def values(self, output: Output, size: int) -> tuple[Array, Array]:
        """Return the output, of `size` values, and the weight for each draw that succeeds."""
        size = size if output.is_vectorised else bands.CHUNK_VALUES  # one draw at a time
        parts = [
            batch.part(chunk)
            for batch in self.batches()
            for chunk in bands.chunks(len(batch.params), size)
        ]
        results = parallel.on_threads(partial(self._evaluate, output), parts, self.options.n_jobs)
        kept = [result for result in results if result is not None]
        self.report(sum(len(weights) for _, weights in kept))
        values, weights = map(np.concatenate, zip(*kept, strict=True))
        return values, weights

    def _evaluate(self, output: Output, draws: Draws) -> tuple[Array, Array] | None:
        """Return the finite outputs of a chunk of draws and their weights; None if it fails."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                values = output(draws) if output.is_vectorised else output(draws.part(0))[None]
        except ModelError as error:
            self.failures += [parallel.failure_reason(error)] * len(draws.params)
            return None
        is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if is_finite.all():
            return values, draws.weights
        self.failures += ["The draw is so explosive that it overflows."] * int((~is_finite).sum())
        return values[is_finite], draws.weights[is_finite]

    def report(self, count: int) -> None:
        """Warn of lost draws, given that `count` succeeded. Raise an error if that is too few."""

    def effective_size(self, weights: Array) -> float:
        """Return the effective sample size of draws with these weights."""
        return effective_size(weights)

    def summarise(self, output: Output, point: Array) -> OutputWithBands:
        """Return `point`, the output at the estimate, with its draws and the requested bands."""
        (values, weights), options = self.values(output, point.size), self.options
        limits = None
        if options.kind is not None:
            limits = bands.percentile_bands(
                values, options.alpha, options.simultaneous, weights, options.n_jobs
            )
        effective, accepted = self.effective_size(weights), None
        if self.search is not None and self.scheme.is_set:
            accepted = self.search.share
            # Warn of uneven weights (the quarter is a judgement), not of a request for few draws.
            if effective < min(_MIN_EFFECTIVE_SIZE, len(values) / 4):
                warn(
                    f"The effective sample is only {effective:.0f} of {len(values)} draws, so "
                    f"medians and bands are unreliable; {100 * accepted:.3g}% of rotations "
                    f"were accepted. Ask for more draws. {self.search.obstacle}".strip(),
                    IdentificationWarning,
                )
        weights, failed = weights / weights.sum(), len(self.failures)
        return OutputWithBands(
            point, limits, values, weights, failed, self.bias_corrected, accepted, effective
        )


class RotationBands(BandSource):
    """Percentile bands over the admissible rotations at the estimate, without sampling error."""

    phrase = "over {} admissible rotations, without sampling error"

    @classmethod
    def suits(cls, scheme: Scheme) -> bool:
        return scheme.is_set

    def batches(self) -> Iterator[Draws]:
        self.search = self.scheme.search
        yield self.admitted

    def report(self, count: int) -> None:
        if count < min(_MIN_EFFECTIVE_SIZE, self.options.draws) and self.search is not None:
            warn(
                f"Only {count} of {self.search.tried:,} rotations meet the restrictions, which is "
                f"too small an effective sample for medians and bands. {self.search.obstacle}",
                IdentificationWarning,
            )
