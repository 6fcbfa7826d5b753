"""A likelihood in standard units, with its data."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from varma._errors import ModelError, NotStationaryError
from varma._types import Array, Mask
from varma.estimation.likelihood.units import Units
from varma.estimation.optimise import convergence, schedule
from varma.estimation.regression import long_var
from varma.estimation.regression.least_squares import static_coefficients
from varma.models.parametrisation import admissible
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.likelihood import REACHES, Loglik, Reach
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification
from varma.models.polynomials import ON_CIRCLE


class Standardised:
    """`spec`, `y` and `x` are in the `units`."""

    def __init__(
        self,
        spec: Specification,
        y: Array,
        x: Array,
        reach: Reach | None = REACHES[0],
        linear: bool = False,
    ) -> None:
        self.units = units = Units(spec, y, x, linear)
        self.natural, self.spec, self.form, self.size = spec, units.spec, units.spec.form, spec.size
        self.x, self._reach = units.regressors(x), reach
        self._offset = spec.observation.observed(x @ units.centre.T)
        # Under t shocks: the complete rows, and those of them whose differences are known too.
        self.counted: Mask | None = None
        self._weighed: Mask | None = None
        self._filtered = _beyond_invertible(self.spec)
        self.set_data((y - self._offset) / units.scale)
        counted = np.ones(len(y)) @ ((y == y) & ~spec.given_values(y))
        if self._weighed is not None:
            counted = np.full(len(counted), self._weighed.sum())
        self.n_values = int(counted.sum())
        # The natural log-likelihood less the standard one.
        self.jacobian = -float(counted @ np.log(units.scale))

    @property
    def has_few_gaps(self) -> bool:
        """Whether filling them would hardly move the maxima."""
        return (
            0 < int(self.loglik.missing) <= min(schedule.FEW_GAPS * self.y.size, schedule.MOST_GAPS)
        )

    def filled(self) -> "Standardised":
        """A problem like this one, with complete data that the fast kernels take."""
        other = copy.copy(self)
        other.spec = replace(self.spec, observation=Observation())
        other.set_data(self._completed(self.spec.observation.approximate(self.y), long_var.filled))
        return other

    def with_form(self, form: Parametrisation) -> "Standardised":
        """The same data and units under an autoregression in those units, with no prior."""
        other = copy.copy(self)
        other.spec, other.form = replace(self.spec, form=form, prior=None, penalty=None), form
        other.size = other.spec.size
        other.set_data(self.y)
        return other

    def rounded(self) -> "Standardised":
        """The same problem, with the data rounded to a power of 2 near 1/2000 of their noise."""
        w = long_var.filled_by_ar1(self.rough)
        pairs = np.hstack([w[:-1], w[1:]])
        products = pairs.T @ pairs / len(pairs) + 1e-14 * np.eye(2 * self.form.m)
        noise = abs(np.linalg.eigvalsh(products)[0]) ** 0.5
        grid = 2.0 ** (np.floor(np.log2(noise + 1e-300)) - 11)
        if grid <= 1e-11:
            return self
        return self._with_data(np.round(self.y / grid) * grid + 0.0)

    def resampled(self, samples: Array) -> Iterator["Standardised"]:
        """The problems, in these same units, of other series with the same gaps and regressors."""
        scale = np.tile(self.units.scale, (len(self.y), 1))  # NumPy is slow along a short last axis
        return map(self._with_data, (samples - self._offset) / scale)

    def _with_data(self, y: Array) -> "Standardised":
        other = copy.copy(self)
        other.set_data(y)
        return other

    def set_data(self, y: Array) -> None:
        """Take these series, which are in standard units. Under t shocks, gaps are filled."""
        spec = self.spec
        if not spec.noise.is_gaussian and (self.counted is None or np.isnan(y).any()):
            self.counted = spec.noise.counted(y, spec.presample.skip)
            self._weighed = self.counted
            if np.isnan(y).any():
                w = spec.observation.modelled(y)
                self._weighed = self.counted & spec.noise.counted(w, 0)
                y = self._completed(w, long_var.predicted)
        if not spec.noise.is_gaussian:
            spec = replace(spec, observation=Observation())
        self.y = np.ascontiguousarray(y)
        most_gaps = 0.0
        if np.isnan(y).any():  # h gaps cost 2 h + 2 complete likelihoods
            is_general = bool(spec.observation.cumulators) or spec.form.rank is not None
            ratio = self._cost(kalman=True, is_general=is_general) / self._cost()
            most_gaps = min(ratio / 2 - 1, schedule.BATCH / y.size)
        self.loglik = Loglik(
            spec, self.y, self.x, self._filtered, self._reach, self._weighed, most_gaps
        )
        self._reported: Loglik | None = None

    def _completed(self, w: Array, fill: Callable[[Array], Array]) -> Array:
        """Return w with its gaps filled around the least-squares regression on x."""
        path = self.x @ static_coefficients(w, self.x).T
        return fill(w - path) + path

    @property
    def rough(self) -> Array:
        """The modelled series, for starts."""
        return self.loglik.spec.observation.approximate(self.y)

    def likelihood(self, params: Array) -> float:
        """`value` without any prior or penalty."""
        alone = replace(self.loglik.spec, prior=None, penalty=None)
        return self._precise(alone).value(params) + self.jacobian

    def value(self, params: Array) -> float:
        """The objective in natural units, as precisely as a Model's log-likelihood."""
        return self.precise.value(params) + self.jacobian

    @property
    def precise(self) -> Loglik:
        """`loglik` without a climb's bounds, and without its tolerance of rounding errors."""
        if self._reported is None:
            self._reported = self._precise(self.loglik.spec)
        return self._reported

    def _precise(self, spec: Specification) -> Loglik:
        return Loglik(spec, self.y, self.x, self._filtered, None, self._weighed)

    @property
    def step(self) -> float:
        """That of its Hessian's differences. The presample loses digits; MA terms make ridges."""
        is_long = self.spec.presample.is_exact and not self.form.q
        return convergence.LONG if is_long else convergence.SHORT

    def cost(self, kalman: bool = False) -> float:
        """See `schedule.cost`."""
        loglik = self.loglik
        if kalman or loglik.filtered:
            return self._cost(kalman=True, is_general=loglik.is_general)
        return self._cost() * (1 if loglik.gaps is None else 2 * len(loglik.gaps.effects) + 2)

    def _cost(self, kalman: bool = False, is_general: bool = False) -> float:
        form = self.form
        cost = schedule.cost(len(self.x), form.m, form.p, form.q, self.size, kalman)
        cost *= 1 if self.spec.noise.is_gaussian else schedule.STUDENT
        return 2 * cost + schedule.GENERAL_FILTER if is_general else cost


def _beyond_invertible(spec: Specification) -> bool:
    """Do fixed values hold a zero inside the unit circle? Refuses any that leave no model."""
    form, is_exact = spec.form, spec.presample.is_exact
    if form.rank is not None or not form.offset[1:-1].any():
        return False
    poles, zeros = form.radii(admissible.anchor(form, poles=is_exact))
    if is_exact and poles >= 1 - ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary model in this template: its fixed values put an AR root on or "
            "inside the unit circle. Difference the data, or use rank= or method='conditional'."
        )
    if spec.penalty is not None and zeros > 1 - 1e-6:
        raise ModelError(
            "The fixed values put an MA root on or inside the unit circle, where the penalty is "
            "infinite. Change or free them, or use method='exact' without a prior."
        )
    if not is_exact and zeros > 1 + 1e-6:
        raise ModelError(
            "The template's fixed values put an MA root inside the unit circle, so the "
            "conditional likelihood explodes. Change or free them, or use method='exact'."
        )
    return zeros > 1 + 1e-6
