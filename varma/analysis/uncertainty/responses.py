"""Responses and variance shares of a VARMA fit, with their bands."""

from functools import partial
from typing import NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, ResamplingWarning, quiet, warn, warn_unused
from varma._types import Array
from varma.analysis import runner
from varma.analysis.structural import decomposition
from varma.analysis.structural.identification import Draw
from varma.analysis.structural.responses import Quantity
from varma.analysis.uncertainty import bands, bootstrap, posterior
from varma.analysis.uncertainty.bands import BandOptions, Bands
from varma.records.varma import VarmaRecord

# The responses that are computed together, which bounds the memory.
_AT_ONCE = 200_000


class Estimated(NamedTuple):
    """A quantity at the estimate, its bands, and what a band of percentiles rests on."""

    point: Array
    bands: dict[float, Bands] | None = None  # by alpha, the widest first
    draws: int = 0
    failed: int = 0
    bias_corrected: bool = False


def estimated(record: VarmaRecord, what: Quantity, options: BandOptions) -> Estimated:
    """The quantity, with the bands asked for."""
    rng = check.generator(options.rng)
    options = options._replace(alpha=bands.alphas(options.alpha))
    impact, admissible = decomposition.identify(record, what.shocks, rng)
    own = Draw(record.reduced, params=record.params)
    point = what(own, impact)
    if not np.isfinite(point).all():
        raise ModelError("The responses overflow: the model is explosive. Ask for fewer steps.")
    is_bootstrap = options.kind == "bootstrap"
    warn_unused("bands", simultaneous=options.simultaneous and options.kind is None)
    warn_unused("bands='bootstrap'", resample=not is_bootstrap and options.resample != "residual")
    is_drawn = options.kind in ("bootstrap", "posterior")
    warn_unused("bands='bootstrap' or 'posterior'", draws=not is_drawn and options.draws != 1000)
    warn_unused("resample='block'", block=options.block is not None and options.resample != "block")
    if options.kind is None:
        return Estimated(point)

    kinds = {"signs": ("bootstrap", "rotations"), "instrument": ("bootstrap",)}
    allowed = (*kinds.get(what.shocks.kind, ("delta", "bootstrap")), "posterior")
    if is_bootstrap and record.has_prior:
        raise ArgumentError(
            "A bootstrap would take the prior's pull for a bias, and undo it. Use "
            "bands='posterior'."
        )
    if check.choice("bands, for these shocks,", options.kind, allowed) == "rotations":
        check.affordable("These bands", 4 * len(admissible) * point.size, "Ask for fewer steps.")
        draws = np.array([what(own, one) for one in admissible])
        return Estimated(point, _percentiles(draws, options), len(draws))
    found = {"bootstrap": _bootstrapped, "delta": _delta, "posterior": _posterior}[options.kind](
        record, what, options, rng, point
    )
    assert found.bands is not None
    limits = {a: _reaching(band, point, what.shares) for a, band in found.bands.items()}
    return found._replace(bands=limits)


def _reaching(band: Bands, point: Array, is_share: bool) -> Bands:
    """The band, widened to hold the estimate."""
    band = band.joined(band._replace(lower=point, upper=point))
    if is_share:
        return band._replace(lower=band.lower.clip(0, 1), upper=band.upper.clip(0, 1))
    return band


def _percentiles(draws: Array, options: BandOptions) -> dict[float, Bands]:
    return {a: bands.percentile(draws, a, options.simultaneous) for a in options.alpha}


def _delta(
    record: VarmaRecord,
    what: Quantity,
    options: BandOptions,
    rng: np.random.Generator,
    point: Array,
) -> Estimated:
    def at(params: Array) -> Array:
        return what.of(Draw(record.spec.form.reduced(params), params=params), rng)

    centre, factor = record.unbiased() if options.bias_correct else (record.params, 1.0)
    slopes = factor * record.slopes(at, centre, point.size)
    middle = at(centre)
    limits = {a: bands.delta(middle, slopes, a, options.simultaneous) for a in options.alpha}
    return Estimated(point, limits)


def _posterior(
    record: VarmaRecord,
    what: Quantity,
    options: BandOptions,
    rng: np.random.Generator,
    point: Array,
) -> Estimated:
    count = check.count("draws", options.draws, 2)
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    draws = np.array(
        [
            what(*one)
            for one in posterior.identified(record, what.shocks, count, rng, options.progress)
        ]
    )
    return Estimated(point, _percentiles(draws, options), len(draws))


def _bootstrapped(
    record: VarmaRecord,
    what: Quantity,
    options: BandOptions,
    rng: np.random.Generator,
    point: Array,
) -> Estimated:
    count = check.count("draws", options.draws, 2)
    check.affordable(f"{count} draws", 4 * count * point.size, "Ask for fewer draws or steps.")
    refits, failures, centre = bootstrap.refitted(record, what.shocks, options, rng)
    corrected = bool(options.bias_correct)
    if what.is_vectorised:
        size = max(1, _AT_ONCE // (len(what.steps) * record.reduced.sigma.size))
        parts = [refits.part(slice(i, i + size)) for i in range(0, count - len(failures), size)]
        draws = np.concatenate([what.of(part, rng) for part in parts])
    else:
        each = [refits.part(i) for i in range(count - len(failures))]
        found = runner.run(partial(what.of, rng=rng), each, "Responses", 1, options.progress)
        draws = np.array(list(found.results.values()))
        failures += found.failures.values()
        bootstrap.require_draws(len(draws), failures)
    runner.report("bootstrap draws", len(draws), failures)
    limits = _percentiles(draws, options)
    if centre and what.shocks.kind == "signs":
        corrected = False
        warn(
            "The likelihood is nearly flat along a ridge, so the coefficients' bias was not "
            "corrected, and the bands may cover too little. Lower the orders, or use an echelon "
            "form.",
            ResamplingWarning,
        )
    elif centre:
        # A shift suits responses that are biased, but not those that are skewed as they die out.
        with quiet():
            draws += 2 * (what.of(centre, rng) - np.median(draws, axis=0))
        limits = {a: band.joined(limits[a]) for a, band in _percentiles(draws, options).items()}
    return Estimated(point, limits, len(draws), len(failures), corrected)
