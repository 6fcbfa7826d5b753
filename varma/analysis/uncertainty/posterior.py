"""Draws of a fit's model and shocks from their posterior."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from varma._errors import ModelError, ResamplingWarning, quiet, warn
from varma._progress import bars, progress
from varma._running import one_blas_thread
from varma._types import Array
from varma.analysis.structural import decomposition, impacts
from varma.analysis.structural.identification import Draw, Identification
from varma.analysis.uncertainty.bands import Bands, percentile
from varma.records.varma import VarmaRecord

_BATCH = 50
# Under sign restrictions: the rotations tried on each model, and the most models per kept draw.
_ROTATIONS, _PATIENCE = 10, 100


def identified(
    record: VarmaRecord, shocks: Identification, count: int, rng: np.random.Generator, show: bool
) -> Iterator[tuple[Draw, Array]]:
    """Models with their impact matrices.

    Under signs, a model and a rotation are accepted together (Uhlig), so a model counts by the
    share of its rotations that are admissible.
    """
    found = 0
    with one_blas_thread, bars(show), progress("Posterior", count, "") as bar:
        for _ in range(_PATIENCE * count // _BATCH + 1):
            for params in _batch(record, rng):
                draw = _draw(record, shocks, params, rng)
                for impact in _impacts(draw, shocks, rng):
                    yield draw, impact
                    bar.advance(1)
                    if (found := found + 1) == count:
                        return
    if found < 2:
        raise ModelError(
            "The posterior all but rules out these shocks. Restrict fewer responses or steps."
        )
    warn(
        f"Only {found} of {count} draws were found: the posterior seldom admits these shocks.",
        ResamplingWarning,
    )


def _batch(record: VarmaRecord, rng: np.random.Generator) -> Array:
    """The noise's parameters stay: normal draws would leave the range where scales are positive."""
    draws, of_noise = record.draws(_BATCH, rng), slice(record.spec.of_regression.stop, None)
    draws[:, of_noise] = record.params[of_noise]
    return draws


def _draw(
    record: VarmaRecord, shocks: Identification, params: Array, rng: np.random.Generator
) -> Draw:
    if shocks.instrument is None:
        return Draw(record.spec.form.reduced(params), params=params)
    # Random weights on the rows carry the uncertainty of the instrument's covariances.
    z = shocks.instrument - np.nanmean(shocks.instrument)
    other = record.at(params)
    return Draw(
        other.reduced, decomposition.residual_pool(other), z * rng.exponential(size=len(z)), params
    )


def _impacts(draw: Draw, shocks: Identification, rng: np.random.Generator) -> Array:
    if shocks.kind == "signs":
        return impacts.admissible(draw.model, shocks.matrix, _ROTATIONS, rng)
    with quiet():
        try:
            return shocks.impacts(draw, 1, rng)
        except ModelError:  # such as an explosive draw under a long-run restriction
            return np.zeros(0)


def history_bands(
    record: VarmaRecord, shocks: Identification, count: int, alpha: float, rng: np.random.Generator
) -> Bands:
    """For the parts of `decomposition.history`."""
    parts = []
    for draw, impact in identified(record, shocks, count, rng, True):
        assert draw.params is not None
        with suppress(ModelError):  # an explosive draw
            parts.append(decomposition.history(record.at(draw.params), shocks, rng, impact)[0])
    if len(parts) < count:
        warn(
            f"{count - len(parts)} of {count} draws were explosive, and were left out.",
            ResamplingWarning,
        )
    return percentile(np.array(parts), alpha, False)
