"""The structural shocks of a VARMA fit, and their part in its history."""

from collections.abc import Hashable

import numpy as np

from varma._types import Array
from varma.analysis.forecast.views import View
from varma.analysis.structural import impacts
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.models.linalg import unit_scale
from varma.models.parts.specification import require_digits
from varma.models.statespace import smoothing
from varma.records.varma import VarmaRecord


def _noise(record: VarmaRecord) -> Array:
    """The best estimate of u_t, which is w_t - w_{t|t-1} less any shift, given the whole sample."""
    m, given = record.spec.form.m, record.given
    if not record.spec.presample.is_exact and not np.isnan(record.y).any():
        return record.innovations.errors - record.shifts
    process = record.dated().process(record.params, record.dataset.x, "modelled")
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
    return View(record).imputed()[0] - effect


def structural_shocks(scheme: Scheme, rng: np.random.Generator) -> Array:
    """Row by row, at the estimate."""
    return scheme.shocks(scheme.at_estimate(rng)[0], _noise(scheme.record))


class History:
    """The data, imputed where missing, split by shock: an `Output` (rows, m, components)."""

    is_vectorised = is_share = False

    def __init__(self, scheme: Scheme) -> None:
        scheme.require_uncorrelated()
        self.scheme, self.is_partial = scheme, len(scheme.labels) < scheme.record.spec.form.m
        self.labels: list[Hashable] = [*scheme.labels, *["other shocks"][: self.is_partial]]
        self.labels.append("baseline")

    def __call__(self, draw: Draws) -> Array:
        assert draw.impact is not None
        record = self.scheme.record.at(draw.params)
        shocks = self.scheme.shocks(draw, _noise(record))
        parts, baseline = (
            impacts.contributions(draw.model, draw.impact, shocks),
            baseline_path(record),
        )
        if self.is_partial:
            parts = np.dstack([parts, View(record).imputed()[0] - baseline - parts.sum(axis=2)])
        return np.dstack([parts, baseline])
