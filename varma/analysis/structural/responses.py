"""Responses and variance shares, as a function of a reduced form and an impact matrix."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from varma import _checks as check
from varma._types import Array, Mask
from varma.analysis.structural.identification import Draw, Identification
from varma.analysis.structural.impacts import unit_variance
from varma.data.dataset import Dataset
from varma.data.differencing import rows_lost
from varma.models.moments import variance_shares
from varma.models.reduced import Reduced


class Quantity:
    """What `Fit.irf` is asked for, or with `shares` what `Fit.fevd` is."""

    def __init__(
        self,
        dataset: Dataset,
        shocks: Identification,
        steps: int,
        impulse: Any,
        response: Any,
        cumulative: Any,
        levels: bool,
        size: str = "sd",
        shares: bool = False,
    ) -> None:
        names, first = dataset.sample.names, int(shares)
        self.shocks, self.shares = shocks, shares
        self.steps = range(first, check.count("steps", steps, first) + 1)
        check.affordable(f"steps={steps}", 4 * steps * len(names) ** 2, "Ask for fewer steps.")
        self.size = check.choice("size", size, ("sd", "unit"))
        # How often each series' response is cumulated.
        self.sums = summed(cumulative, names) + [
            rows_lost(code) * bool(levels) for code in dataset.codes
        ]
        self.rows = check.positions("series", response, names)
        self.columns = check.positions("shock", impulse, shocks.labels)
        self.axes = {
            "horizon" if shares else "step": self.steps,
            "variable": [names[i] for i in self.rows],
            "shock": [shocks.labels[j] for j in self.columns],
        }

    def __call__(self, model: Reduced, impact: Array) -> Array:
        """[step, variable, shock]."""
        psi = model.responses(len(self.steps) - 1)
        for count in range(self.sums.max()):
            psi[:, self.sums > count] = psi[:, self.sums > count].cumsum(axis=0)
        if self.shares:
            values = variance_shares(psi, model.sigma, unit_variance(impact, model.sigma))
        else:
            values = psi @ self.shocks.sized(impact, self.size)
        return values[:, self.rows][:, :, self.columns]

    def of(self, draw: Draw, rng: np.random.Generator) -> Array:
        """The quantity of a draw, whose shocks are identified anew."""
        return self(draw.model, self.shocks.impacts(draw, 1, rng)[0])


def summed(cumulative: Any, names: Sequence[Hashable]) -> Mask:
    """The series that `cumulative` means: all, none, or those that it names."""
    if check.is_flag(cumulative) or (isinstance(cumulative, list | tuple) and not cumulative):
        return np.full(len(names), bool(cumulative))
    return np.isin(np.arange(len(names)), check.positions("series", cumulative, names))
