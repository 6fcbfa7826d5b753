"""An output at the estimate, with the bands that are asked for."""

from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ModelError, warn_unused
from varma._types import Array
from varma.analysis.structural.schemes import Scheme
from varma.analysis.uncertainty import bands
from varma.analysis.uncertainty.bands import BandOptions, Bands
from varma.analysis.uncertainty.bootstrap import Bootstrap
from varma.analysis.uncertainty.delta import Delta
from varma.analysis.uncertainty.posterior import Posterior
from varma.analysis.uncertainty.source import Output, Rotations, Source

SOURCES: dict[str, type[Source]] = {
    "delta": Delta,
    "bootstrap": Bootstrap,
    "posterior": Posterior,
    "rotations": Rotations,
}


class Estimated(NamedTuple):
    """An output at the estimate, its bands, and what a band of percentiles rests on."""

    point: Array
    bands: dict[float, Bands] | None = None  # by alpha, the widest first
    draws: int = 0
    failed: int = 0
    bias_corrected: bool = False


def estimated(scheme: Scheme, output: Output, options: BandOptions) -> Estimated:
    """For the shocks of this scheme."""
    rng = check.generator(options.rng)
    options = options._replace(alpha=bands.alphas(options.alpha))
    central, admitted = scheme.at_estimate(rng)
    point = output(central)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    if options.kind is None:
        _warn_of_unused(options, None)
        return Estimated(point)
    allowed = (name for name, kind in SOURCES.items() if kind.suits(scheme))
    kind = SOURCES[check.choice("bands, for these shocks,", options.kind, allowed)]
    _warn_of_unused(options, kind)
    count = (
        check.count("draws", options.draws, 2) if "draws" in kind.takes else len(admitted.params)
    )
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    source = kind(scheme, admitted, options, rng)
    limits, draws = source.bands(output, point)
    return Estimated(point, limits, draws, len(source.failures), source.bias_corrected)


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
