"""An output at the estimate, with the bands that are asked for."""

from typing import Literal

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, warn_unused
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import AT_ESTIMATE, NoRotationError, Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.bootstrap import Bootstrap
from varma.analysis.uncertainty.delta import Delta
from varma.analysis.uncertainty.posterior import Posterior
from varma.analysis.uncertainty.source import Estimated, Output, Rotations, Source

SourceName = Literal["delta", "bootstrap", "posterior", "rotations"]
SOURCES: dict[str, type[Source]] = {
    "delta": Delta,
    "bootstrap": Bootstrap,
    "posterior": Posterior,
    "rotations": Rotations,
}


def estimated(scheme: Scheme, output: Output, options: BandOptions) -> Estimated:
    """For the shocks of this scheme."""
    rng = check.generator(options.rng)
    options = options._replace(alpha=bands.alphas(options.alpha))
    kind = None
    if options.kind is not None:
        allowed = (name for name, kind in SOURCES.items() if kind.suits(scheme))
        kind = SOURCES[check.choice("bands, for these shocks,", options.kind, allowed)]
    # Even without bands, the median of a set is of more use than any one of its members.
    source = Rotations if kind is None and scheme.is_set and output.is_vectorised else kind
    _warn_of_unused(options, source)
    takes_draws = source is not None and "draws" in source.takes
    wanted = check.count("draws", options.draws, 2) if takes_draws else AT_ESTIMATE
    options = options._replace(draws=wanted)
    count = wanted if source is Rotations else AT_ESTIMATE
    if count > AT_ESTIMATE:  # each rotation carries its model
        check.affordable(f"{count} draws", 4 * count * scheme.applied.spec.size, "Ask for fewer.")
    central, admitted = _at_estimate(scheme, options, rng, count, min(count, wanted))
    point = output(central)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    count = wanted if takes_draws and source is not Rotations else len(admitted.params)
    if source is None or (kind is None and 4 * count * point.size > check.MAX_NUMBERS):
        return Estimated(point)
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    return source(scheme, admitted, options, rng).summarised(output, point)


def _at_estimate(
    scheme: Scheme, options: BandOptions, rng: np.random.Generator, count: int, enough: int
) -> tuple[Draws, Draws]:
    """If the estimate admits no rotation, a draw of the posterior stands for it."""
    try:
        return scheme.at_estimate(rng, count, enough)
    except NoRotationError:
        if options.kind != "posterior":
            raise
    source = Posterior(scheme, scheme.estimate(), options, rng)
    admitted = Draws.joined(list(source.batches()))
    if len(admitted.params) < 2:
        source.report(0)
    return scheme.central(admitted), admitted


def _warn_of_unused(options: BandOptions, kind: type[Source] | None) -> None:
    takes = () if kind is None else kind.takes
    warn_unused("bands", simultaneous=options.simultaneous and options.kind is None)
    warn_unused(
        "bands='bootstrap'", resample="resample" not in takes and options.resample != "residual"
    )
    warn_unused(
        "bands='bootstrap' or 'posterior'", draws="draws" not in takes and options.draws != 1000
    )
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
