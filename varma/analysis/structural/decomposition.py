"""The historical decomposition: the data as a baseline plus the contribution of each shock."""

from collections.abc import Hashable

import numpy as np

from varma._types import Array
from varma.analysis.structural import residuals
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.schemes import Scheme
from varma.estimation.applied import AppliedVarma
from varma.forecasting.levels import ForecastUnits
from varma.model.specification import require_digits


def baseline_path(applied: AppliedVarma) -> Array:
    """Return the (T, m) data, imputed where missing, less the effect of all the sample's errors."""
    return ForecastUnits(applied).imputed()[0] - _total_effect(
        applied, residuals.smoothed_errors(applied)
    )


def _total_effect(applied: AppliedVarma, errors: Array) -> Array:
    """Return the (T, m) series that the errors u_t generate from zero presample values."""
    model = applied.reduced
    effect = model.driven_by(np.nan_to_num(errors))
    # If an explosive effect exceeds 1e8 standard deviations, subtracting it from the data loses
    # half the digits of a float.
    require_digits(abs(effect[-1]) <= 1e8 * model.scale, model.ar, "the sample's shocks")
    return effect


class HistoryOutput:
    """The `Output` that decomposes the data, imputed where missing, into (T, m, components).

    The components are the identified shocks, any other shocks together, and the baseline.
    """

    is_vectorised = is_share = False

    def __init__(self, scheme: Scheme) -> None:
        scheme.require_uncorrelated()
        self.scheme, self.is_partial = scheme, len(scheme.labels) < scheme.applied.spec.form.m
        others = ["other shocks"] if self.is_partial else []
        self.labels: list[Hashable] = [*scheme.labels, *others, "baseline"]

    def __call__(self, draw: Draws) -> Array:
        assert draw.impact is not None
        applied = self.scheme.applied.at(draw.params)
        errors = residuals.smoothed_errors(applied)
        shocks = np.nan_to_num(self.scheme.shocks(draw, errors))
        errors_by_shock = shocks.T[:, :, None] * draw.impact.T[:, None]  # (shocks, T, m)
        parts = draw.model.driven_by(errors_by_shock).transpose(1, 2, 0)
        effect = _total_effect(applied, errors)
        others = [effect - parts.sum(axis=2)] if self.is_partial else []
        return np.dstack([parts, *others, ForecastUnits(applied).imputed()[0] - effect])
