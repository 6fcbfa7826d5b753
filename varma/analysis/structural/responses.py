"""Responses and variance shares, as a function of a reduced form and an impact matrix."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, get_args

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Mask
from varma.analysis.structural import units
from varma.analysis.structural.draws import Draws
from varma.analysis.structural.impacts import unit_variance
from varma.analysis.structural.schemes import Scheme
from varma.models.moments import variance_shares
from varma.models.polynomials import filter_rows, padded

Size = Literal["sd", "unit"]


class Quantity:
    """What `Fit.irf` is asked for, or with `shares` what `Fit.fevd` is: an `Output`."""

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
        flags = [(i, levels, one) for i, one in enumerate(summed(cumulative, names).tolist())]
        self.undone = [dataset.undone(*one) for one in flags]
        self.rows = check.positions("series", response, names)
        self.units = [
            units.of_series(
                dataset.codes[i], dataset.seasonal_diff[0], levels, dataset.sums(*flags[i])
            )
            for i in self.rows
        ]
        self.regressors = (
            0
            if shares or not _names_regressors(impulse, scheme.labels, dataset.terms.exog)
            else len(dataset.terms.exog)
        )
        labels = dataset.terms.exog if self.regressors else scheme.labels
        self.columns = check.positions(
            "shock or regressor" if dataset.terms.exog else "shock", impulse, labels
        )
        self.axes = {
            "horizon" if shares else "step": self.steps,
            "variable": [names[i] for i in self.rows],
            "shock": [labels[j] for j in self.columns],
        }

    @property
    def is_vectorised(self) -> bool:
        """Whether it also takes many draws at once, along a first axis."""
        return not self.regressors

    def __call__(self, draw: Draws) -> Array:
        """[step, variable, shock]."""
        model, impact = draw.model, draw.impact
        assert impact is not None
        last = len(self.steps) - 1
        if self.regressors:
            found = self._undifferenced(self._multipliers(draw)[..., self.columns])
        elif self.is_share:
            psi = self._undifferenced(model.responses(last))
            impact = unit_variance(impact, model.sigma)[..., self.columns]
            found = variance_shares(psi, model.sigma, impact)
        else:
            impact = self.scheme.sized(impact, self.size)[..., self.columns]
            found = self._undifferenced(model.responses(last, impact))
        return found if self.rows == list(range(len(self.undone))) else found.take(self.rows, -2)

    def _undifferenced(self, psi: Array) -> Array:
        """In place."""
        for i, polynomial in enumerate(self.undone):
            if len(lags := -polynomial[1:, None, None]):
                paths = psi[..., i, :].swapaxes(-1, -2)
                sums = filter_rows(lags, lags[:0], paths.reshape(-1, len(self.steps), 1))
                paths[:] = sums.reshape(paths.shape)
        return psi

    def _multipliers(self, draw: Draws) -> Array:
        """The responses to each regressor's being higher by 1 in one row."""
        regression, ar = self.spec.regression, draw.model.ar
        coefs = self.spec.coefs(draw.params)[:, len(regression.shift) :]
        if regression.inputs:
            coefs = self.spec.form.blocks(draw.params).divided(coefs)
        effects = padded(
            coefs.reshape(len(coefs), -1, self.regressors).swapaxes(0, 1), len(self.steps)
        )
        if not regression.inputs:
            return effects
        return filter_rows(ar, ar[:0], effects.transpose(2, 0, 1)).transpose(1, 2, 0)


def _names_regressors(
    impulse: Any, shocks: Sequence[Hashable], regressors: Sequence[Hashable]
) -> bool:
    """A name that both have is the shock's."""
    names = list(impulse) if isinstance(impulse, list | tuple) else [impulse]
    found = [
        isinstance(name, Hashable) and name in regressors and name not in shocks for name in names
    ]
    if any(found) and not all(found):
        raise ArgumentError(
            "impulse names both shocks and regressors. Ask for them one after the other."
        )
    return any(found)


def summed(cumulative: Any, names: Sequence[Hashable]) -> Mask:
    """The series that `cumulative` means: all, none, or those that it names."""
    if check.is_flag(cumulative) or (isinstance(cumulative, list | tuple) and not cumulative):
        return np.full(len(names), bool(cumulative))
    return np.isin(np.arange(len(names)), check.positions("series", cumulative, names))
