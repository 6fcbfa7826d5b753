"""Evaluate responses or a decomposition at the estimate, and add the requested bands."""

from typing import Literal

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, warn_unused
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import AT_ESTIMATE, NoRotationError, Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.bootstrap import BootstrapBands
from varma.analysis.uncertainty.delta import DeltaBands
from varma.analysis.uncertainty.posterior import PosteriorBands
from varma.analysis.uncertainty.source import BandSource, Output, OutputWithBands, RotationBands

SourceName = Literal["delta", "bootstrap", "posterior", "rotations"]
SOURCES: dict[str, type[BandSource]] = {
    "delta": DeltaBands,
    "bootstrap": BootstrapBands,
    "posterior": PosteriorBands,
    "rotations": RotationBands,
}


def evaluate_with_bands(scheme: Scheme, output: Output, options: BandOptions) -> OutputWithBands:
    """Evaluate `output` for the shocks that `scheme` identifies, with the bands of `options`."""
    rng = check.generator(options.rng)
    options = options._replace(alpha=bands.significance_levels(options.alpha))
    kind = None
    if options.kind is not None:
        allowed = (name for name, source in SOURCES.items() if source.suits(scheme))
        kind = SOURCES[check.choice("bands, for these shocks,", options.kind, allowed)]
    # Set-identified shocks need draws even without bands, for the median over the rotations.
    source = RotationBands if kind is None and scheme.is_set and output.is_vectorised else kind
    _warn_of_unused(options, source)
    takes_draws = source is not None and "draws" in source.takes
    wanted = check.count("draws", options.draws, 2) if takes_draws else AT_ESTIMATE
    options = options._replace(draws=wanted)
    count = wanted if source is RotationBands else AT_ESTIMATE  # rotations at the estimate
    if count > AT_ESTIMATE:  # each rotation stores a copy of the model
        check.affordable(f"{count} draws", 4 * count * scheme.applied.spec.size, "Ask for fewer.")
    central, admitted = _at_estimate(scheme, options, rng, count, min(count, wanted))
    point = output(central)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    count = wanted if takes_draws and source is not RotationBands else len(admitted.params)
    if source is None or (kind is None and 4 * count * point.size > check.MAX_NUMBERS):
        return OutputWithBands(point)
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    return source(scheme, admitted, options, rng).summarise(output, point)


def _at_estimate(
    scheme: Scheme, options: BandOptions, rng: np.random.Generator, count: int, enough: int
) -> tuple[Draws, Draws]:
    """Return the identified draw that represents the estimate, and all the admissible draws.

    Set identification seeks `count` rotations, or `enough` if they are rare. If the estimate admits
    none and the bands are the posterior's, posterior draws take their place.
    """
    try:
        return scheme.at_estimate(rng, count, enough)
    except NoRotationError:
        if options.kind != "posterior":
            raise
    source = PosteriorBands(scheme, scheme.estimate(), options, rng)
    admitted = Draws.joined(list(source.batches()))
    if len(admitted.params) < 2:
        source.report(0)
    return scheme.central(admitted), admitted


def _warn_of_unused(options: BandOptions, kind: type[BandSource] | None) -> None:
    """Warn of each option that was changed from its default, but has no effect on these bands."""
    takes = () if kind is None else kind.takes
    warn_unused("bands", simultaneous=options.simultaneous and options.kind is None)
    warn_unused(
        "bands='bootstrap'", resample="resample" not in takes and options.resample != "residual"
    )
    warn_unused(
        "bands='bootstrap' or 'posterior'", draws="draws" not in takes and options.draws != 1000
    )
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
