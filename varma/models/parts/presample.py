"""What comes before the first row: the stationary distribution, zeros, or given rows."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from varma._kernels import conditional, exact
from varma._kernels.density import Density
from varma._types import Array
from varma.models import polynomials as poly
from varma.models.reduced import Reduced
from varma.models.statespace import filtering
from varma.models.statespace.extended import extended_system
from varma.models.statespace.system import System

# An optimiser gets more slack: real maxima can have several zeros on the unit circle, where the
# fast kernel errs by up to 1e-7 and would otherwise decline.
_SLACK = 1e4


class KernelData(NamedTuple):
    """The first arguments of every density kernel."""

    y: Array
    x: Array
    inputs: int
    p: int
    q: int


@dataclass(frozen=True)
class Presample:
    """The stationary distribution, which gives the exact likelihood.

    The first `skip` rows do not count, and the shocks of the first `given` of those are zero.
    """

    skip: int = 0
    given: int = 0
    is_exact: ClassVar[bool] = True

    def density(self, data: KernelData, climbing: bool) -> Density:
        """The kernel for complete data."""
        return exact.Exact(*data, _SLACK if climbing else 1.0)

    def system(self, model: Reduced, w: Array, horizon: int = 0) -> System:
        """The state space form of w. An explosive model starts from zeros."""
        return extended_system(*model, horizon, 0, poly.is_stable(model.ar))[0]

    def innovations(self, model: Reduced, w: Array) -> filtering.Innovations:
        """The one-step prediction errors."""
        return filtering.innovations(self.system(model, w), w)


@dataclass(frozen=True)
class Conditional(Presample):
    """Zeros, and then the given rows. If `concentrated`, sigma is the residuals' second moment."""

    concentrated: bool = False
    is_exact: ClassVar[bool] = False

    def density(self, data: KernelData, climbing: bool) -> Density:
        """The kernel for complete data."""
        return conditional.Conditional(*data, self.skip, self.given, self.concentrated, climbing)

    def system(self, model: Reduced, w: Array, horizon: int = 0) -> System:
        """Without given rows, forecasts do best to start from the stationary distribution."""
        return (self._started if self.given else super().system)(model, w, horizon)

    def innovations(self, model: Reduced, w: Array) -> filtering.Innovations:
        """The inverse filter's errors, or with gaps the Kalman filter's. Given rows have none."""
        if np.isnan(w).any():
            found = filtering.innovations(self._started(model, w, 0), w)
        else:
            u, chol = model.residuals(w, self.given), model.chol
            white = u @ np.linalg.inv(chol).T
            by_row = -0.5 * (white**2 + np.log(2 * np.pi * np.diagonal(chol) ** 2)).sum(axis=1)
            cov = np.broadcast_to(model.sigma, (len(w), *chol.shape))
            found = filtering.Innovations(w - u, u, cov, white, by_row)
        for part in (found.predictions, found.errors, found.standardised_errors):
            part[: self.given] = np.nan
        return found

    def _started(self, model: Reduced, w: Array, horizon: int) -> System:
        system, ar = extended_system(*model, horizon, 0, False)[0], model.ar
        first = pd.DataFrame(w).bfill().fillna(0).to_numpy() if np.isnan(w).any() else w
        pushes = poly.filter_rows(ar[:0], -ar, first[: self.given])
        pushes = poly.padded(pushes, len(system.transition) // w.shape[1])
        return system._replace(initial_mean=poly.filter_rows(ar, ar[:0], pushes).ravel())
