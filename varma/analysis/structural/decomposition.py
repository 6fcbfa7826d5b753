"""The structural shocks of a VARMA fit, and their part in its history."""

from collections.abc import Hashable

import numpy as np

from varma._types import Array
from varma.analysis.forecast.views import View
from varma.analysis.structural import impacts, residuals
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.models.parts.specification import require_digits
from varma.records.varma import AppliedVarma


def baseline_path(applied: AppliedVarma) -> Array:
    """The data less the effect of all the sample's shocks."""
    return View(applied).imputed()[0] - _effect(applied, residuals.smoothed(applied))


def _effect(applied: AppliedVarma, noise: Array) -> Array:
    model = applied.reduced
    effect = model.driven_by(np.nan_to_num(noise))
    require_digits(abs(effect[-1]) <= 1e8 * model.scale, model.ar, "the sample's shocks")
    return effect


def structural_shocks(scheme: Scheme, rng: np.random.Generator) -> Array:
    """Row by row, at the estimate."""
    return scheme.shocks(scheme.at_estimate(rng)[0], residuals.smoothed(scheme.applied))


class History:
    """The data, imputed where missing, split by shock: an `Output` (rows, m, components)."""

    is_vectorised = is_share = False

    def __init__(self, scheme: Scheme) -> None:
        scheme.require_uncorrelated()
        self.scheme, self.is_partial = scheme, len(scheme.labels) < scheme.applied.spec.form.m
        self.labels: list[Hashable] = [*scheme.labels, *["other shocks"][: self.is_partial]]
        self.labels.append("baseline")

    def __call__(self, draw: Draws) -> Array:
        assert draw.impact is not None
        applied = self.scheme.applied.at(draw.params)
        noise = residuals.smoothed(applied)
        parts = impacts.contributions(draw.model, draw.impact, self.scheme.shocks(draw, noise))
        effect = _effect(applied, noise)
        others = [effect - parts.sum(axis=2)] if self.is_partial else []
        return np.dstack([parts, *others, View(applied).imputed()[0] - effect])
