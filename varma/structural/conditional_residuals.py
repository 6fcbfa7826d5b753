"""A fit's conditional residuals as a function of its parameters, for likelihoods of the shocks."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._polynomials import ON_CIRCLE
from varma._types import Array
from varma.estimation.applied import AppliedVarma
from varma.estimation.least_squares import with_complete_lags
from varma.forecasting.levels import ForecastUnits
from varma.model.presample import Conditional
from varma.structural.draws import inverse_filter

# The step of the central differences, for standardised series. The residuals are linear in most
# parameters, so it is a judgement that errs on the long side.
_STEP = 1e-4


class ConditionalResiduals:
    """The residuals given the first p rows, which are zero there.

    Missing values are imputed at the fit's parameters. A row that lacks a value or a lag is not
    `counted`, so in a VAR the imputed values have no effect.
    """

    def __init__(self, applied: AppliedVarma, subject: str) -> None:
        """`subject` names what needs the residuals, for the refusals."""
        if max(applied.dataset.spans) > 1:
            raise ArgumentError(
                f"{subject} needs each date's residuals, which an aggregate leaves unobserved. "
                "Fit series of one frequency."
            )
        if not applied.distribution.is_gaussian:
            raise ArgumentError(
                f"{subject} makes its own assumptions on the shocks' distribution. Fit with "
                "noise='normal'."
            )
        if applied.reduced.zero_radius > 1 + ON_CIRCLE**0.5:  # allows for a double root's rounding
            raise ModelError(
                f"{subject} starts from prediction errors, but this fit has an MA root inside the "
                "unit circle. Fit with method='penalised'."
            )
        p = applied.spec.form.p
        self.applied, self.spec = applied, replace(applied.spec, presample=Conditional(p, p))
        self.series, self.x = ForecastUnits(applied).imputed()[0], applied.dataset.x
        self.counted = with_complete_lags(applied.dataset.sample.values, p, applied.skip)

    def __call__(self, params: Array, series: Array, inverts_ma: bool = True) -> Array:
        """Return (n, T, m) residuals for n rows of params, of one sample (T, m) or of n."""
        errors = inverse_filter(self.spec, params, series, self.x, inverts_ma)
        errors[:, : self.spec.form.p] = 0
        return errors

    @cached_property
    def steps(self) -> Array:
        """A row for each coefficient, which is a small change of params in that one alone."""
        spec, scale = self.spec, self.applied.reduced.scale
        of_regression = np.outer(scale, 1 / np.sqrt((self.x**2).mean(axis=0) + 1e-300))
        units = np.append(1 / spec.form.in_units(scale)[1], spec.regression.pack(of_regression))
        is_coefficient = np.ones(spec.size, dtype=bool)
        is_coefficient[: spec.form.size] = spec.form.params_in("chol") == 0
        return _STEP * np.diag(units)[is_coefficient]

    def jacobian(self, params: Array, series: Array) -> Array:
        """Return the change of the residuals along each of the `steps`, (coefficients, T, m)."""
        size = 4 * len(self.steps) * series.size
        check.affordable("The residuals' derivatives", size, "Use fewer lags or series.")
        return (self(params + self.steps, series) - self(params - self.steps, series)) / 2


def solve_normal_equations(columns: Array, right: Array) -> Array:
    """Solve (C C') x = right for the rows C of `columns`, with no move along a flat direction."""
    norms = np.linalg.norm(columns, axis=1)[:, None] + 1e-300
    unit = columns / norms
    matrix = unit @ unit.T + 1e-13 * np.eye(len(unit))  # just above its rounding errors
    return np.linalg.solve(matrix, right / norms) / norms
