"""Impulse responses, dynamic multipliers and variance shares, as functions of a draw."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, get_args

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._polynomials import filter_rows, padded
from varma._types import Array, Mask
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.impacts import unit_variance
from varma.analysis.structural.schemes import Scheme
from varma.analysis.structural.units import response_unit
from varma.model.moments import variance_shares

Size = Literal["sd", "unit"]


class ResponseOutput:
    """The `Output` of `Fit.irf`, or with `shares` of `Fit.fevd`, whose arguments it checks."""

    def __init__(
        self,
        scheme: Scheme,
        steps: int,
        impulse: Any,
        response: Any,
        cumulative: Any,
        levels: bool,
        size: str = "sd",
        shares: bool = False,
    ) -> None:
        dataset, self.spec = scheme.applied.dataset, scheme.applied.spec
        names, first = dataset.sample.names, int(shares)
        self.scheme, self.is_share = scheme, shares
        self.steps = range(first, check.count("steps", steps, first) + 1)
        check.affordable(f"steps={steps}", 4 * steps * len(names) ** 2, "Ask for fewer steps.")
        self.size = check.choice("size", size, get_args(Size))
        cumulated = selected_series(cumulative, names).tolist()
        # For each series, the lag polynomial that takes its reported responses to the modelled.
        self.differences = [dataset.undone(i, levels, cumulated[i]) for i in range(len(names))]
        self.rows = check.positions("series", response, names)
        seasonal, exog = dataset.seasonal_diff[0], dataset.terms.exog
        self.units = [
            response_unit(dataset.codes[i], seasonal, levels, dataset.sums(i, levels, cumulated[i]))
            for i in self.rows
        ]
        self.is_multiplier = not shares and _names_regressors(impulse, scheme.labels, exog)
        labels = exog if self.is_multiplier else scheme.labels
        self.columns = check.positions("shock or regressor" if exog else "shock", impulse, labels)
        self.axes = {
            "horizon" if shares else "step": self.steps,
            "variable": [names[i] for i in self.rows],
            "shock": [labels[j] for j in self.columns],
        }

    @property
    def is_vectorised(self) -> bool:
        return not self.is_multiplier

    def __call__(self, draw: Draws) -> Array:
        """Return the responses or shares, (..., steps, series, shocks)."""
        model, impact, last = draw.model, draw.impact, len(self.steps) - 1
        assert impact is not None
        if self.is_multiplier:
            values = self._cumulated(self._multipliers(draw)[..., self.columns])
        elif self.is_share:
            impact = unit_variance(impact, model.sigma)[..., self.columns]
            values = variance_shares(self._cumulated(model.responses(last)), model.sigma, impact)
        else:
            impact = self.scheme.sized(impact, self.size)[..., self.columns]
            values = self._cumulated(model.responses(last, impact))
        return values.take(self.rows, -2)

    def _cumulated(self, responses: Array) -> Array:
        """Apply `levels` and `cumulative`, in place, to the responses of the modelled series."""
        for i, polynomial in enumerate(self.differences):
            if len(lags := -polynomial[1:, None, None]):
                paths = responses[..., i, :].swapaxes(-1, -2)
                sums = filter_rows(lags, lags[:0], paths.reshape(-1, len(self.steps), 1))
                paths[:] = sums.reshape(paths.shape)
        return responses

    def _multipliers(self, draw: Draws) -> Array:
        """Return the (steps, m, regressors) responses to a rise of 1 in a regressor at one date."""
        regression, ar = self.spec.regression, draw.model.ar
        coefs = self.spec.coefs(draw.params)[:, len(regression.shift) :]
        if regression.inputs:
            coefs = self.spec.form.blocks(draw.params).divided(coefs)
        count = len(self.scheme.applied.dataset.terms.exog)
        effects = padded(coefs.reshape(len(coefs), -1, count).swapaxes(0, 1), len(self.steps))
        if not regression.inputs:
            return effects
        return filter_rows(ar, ar[:0], effects.transpose(2, 0, 1)).transpose(1, 2, 0)


def _names_regressors(
    impulse: Any, shocks: Sequence[Hashable], regressors: Sequence[Hashable]
) -> bool:
    """Tell whether `impulse` names regressors. A name that a shock also has means the shock."""
    names = impulse if isinstance(impulse, list | tuple) else [impulse]
    is_regressor = [isinstance(n, Hashable) and n in regressors and n not in shocks for n in names]
    if any(is_regressor) and not all(is_regressor):
        raise ArgumentError("impulse names both shocks and regressors. Ask for them in two calls.")
    return any(is_regressor)


def selected_series(cumulative: Any, names: Sequence[Hashable]) -> Mask:
    """Mark the series that an option selects: all for True, none for False, or the named ones."""
    if check.is_flag(cumulative) or (isinstance(cumulative, list | tuple) and not cumulative):
        return np.full(len(names), bool(cumulative))
    return np.isin(np.arange(len(names)), check.positions("series", cumulative, names))
