"""The structural shocks of a VARMA fit, and their part in its history."""

from collections.abc import Hashable

import numpy as np

from varma._errors import ArgumentError
from varma._types import Array
from varma.analysis.forecast.forecasting import impute
from varma.analysis.structural import impacts
from varma.analysis.structural.identification import Draw, Identification
from varma.models.linalg import unit_scale
from varma.models.parts.specification import require_digits
from varma.models.statespace import smoothing
from varma.records.varma import VarmaRecord

# The point estimate under sign restrictions is the most central of this many admissible rotations.
_ROTATIONS = 1000


def at_estimate(record: VarmaRecord, shocks: Identification) -> Draw:
    """The reduced form, with what the identification needs of the data."""
    residuals = None if shocks.instrument is None else residual_pool(record)
    return Draw(record.reduced, residuals, shocks.instrument, record.params)


def identify(
    record: VarmaRecord, shocks: Identification, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The impact matrix, and all that were found admissible."""
    found = shocks.impacts(at_estimate(record, shocks), _ROTATIONS, rng)
    if len(found) == 1:
        return found[0], found
    return found[impacts.median_target(record.reduced.responses(20) @ found[:, None])], found


def first_stage(record: VarmaRecord, shocks: Identification) -> impacts.FirstStage | None:
    """The strength of the instrument, if there is one."""
    if shocks.instrument is None or shocks.own is None:
        return None
    return impacts.first_stage(residual_pool(record), shocks.instrument, shocks.own[0])


def residual_pool(record: VarmaRecord) -> Array:
    """The residuals of the counted rows, all brought to the covariance sigma."""
    return record.white_residuals @ record.reduced.chol.T


def _noise(record: VarmaRecord) -> Array:
    """The best estimate of u_t, which is w_t - w_{t|t-1}, given the whole sample."""
    m, given = record.spec.form.m, record.given
    if not record.spec.presample.is_exact and not np.isnan(record.y).any():
        return record.innovations.errors
    process = record.process(record.params, record.dataset.x, "modelled")
    system, design = process.system, process.system.design[-m:]
    states = smoothing.smooth(system, process.deviations)[0]
    noise = (states[1:] - states[:-1] @ system.transition.T) @ design.T
    if given:
        return np.vstack([np.full((given, m), np.nan), noise[given - 1 :]])
    # The data tell of the first shock only through the first state, of which it is a part.
    scale = unit_scale(system.initial_cov)
    pull = np.linalg.lstsq(system.initial_cov / scale / scale[:, None], states[0] / scale, 1e-12)[0]
    return np.vstack([design @ system.state_noise @ (pull / scale), noise])


def baseline_path(record: VarmaRecord) -> Array:
    """The data less the effect of all the sample's shocks."""
    model = record.reduced
    effect = model.driven_by(np.nan_to_num(_noise(record)))
    require_digits(abs(effect[-1]) <= 1e8 * model.scale, model.ar, "the sample's shocks")
    return impute(record)[0] - effect


def structural_shocks(
    record: VarmaRecord,
    shocks: Identification,
    rng: np.random.Generator,
    impact: Array | None = None,
) -> tuple[Array, Array]:
    """The impact matrix, and the shocks row by row."""
    impact, noise = identify(record, shocks, rng)[0] if impact is None else impact, _noise(record)
    if shocks.kind == "generalised":
        return impact, noise / record.reduced.scale
    return impact, impacts.structural_shocks(impact, record.reduced.sigma, noise)


def history(
    record: VarmaRecord,
    shocks: Identification,
    rng: np.random.Generator,
    impact: Array | None = None,
) -> tuple[Array, list[Hashable]]:
    """The data, imputed where missing, split by shock: (rows, m, components), and their names."""
    if shocks.kind == "generalised":
        raise ArgumentError(
            "Generalised shocks overlap, so their effects do not add up to the data."
        )
    parts = impacts.contributions(record.reduced, *structural_shocks(record, shocks, rng, impact))
    baseline, labels = baseline_path(record), list(shocks.labels)
    if len(labels) < record.spec.form.m:
        parts = np.dstack([parts, impute(record)[0] - baseline - parts.sum(axis=2)])
        labels.append("other shocks")
    return np.dstack([parts, baseline]), [*labels, "baseline"]
