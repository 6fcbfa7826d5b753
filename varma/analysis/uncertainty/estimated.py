"""An output at the estimate, with the bands that are asked for."""

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, warn_unused
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes.base import NoRotationError, Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.bootstrap import Bootstrap
from varma.analysis.uncertainty.delta import Delta
from varma.analysis.uncertainty.posterior import Posterior
from varma.analysis.uncertainty.source import Estimated, Output, Rotations, Source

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
    _warn_of_unused(options, kind)
    takes_draws = kind is not None and "draws" in kind.takes
    wanted = check.count("draws", options.draws, 2) if takes_draws else 0
    central, admitted = _at_estimate(scheme, options, rng)
    point = output(central)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    count = wanted or len(admitted.params)
    if kind is None:
        # Even without bands, the median of a set is of more use than any one of its members.
        if (
            not (scheme.is_set and output.is_vectorised)
            or 4 * count * point.size > check.MAX_NUMBERS
        ):
            return Estimated(point)
        kind = Rotations
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    return kind(scheme, admitted, options, rng).summarised(output, point)


def _at_estimate(
    scheme: Scheme, options: BandOptions, rng: np.random.Generator
) -> tuple[Draws, Draws]:
    """If the estimate admits no rotation, a draw of the posterior stands for it."""
    try:
        return scheme.at_estimate(rng)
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
    warn_unused("bands", simultaneous=options.simultaneous and kind is None)
    warn_unused(
        "bands='bootstrap'", resample="resample" not in takes and options.resample != "residual"
    )
    warn_unused(
        "bands='bootstrap' or 'posterior'", draws="draws" not in takes and options.draws != 1000
    )
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
