"""What comes before the first row: the stationary distribution, zeros, or given rows."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from varma._kernels import cointegrated, conditional, exact
from varma._kernels.density import Density
from varma._types import Array, Mask
from varma.models import polynomials as poly
from varma.models.clustered import stationary_system
from varma.models.linalg import lower_root
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.error_correction import ErrorCorrection
from varma.models.reduced import Reduced
from varma.models.statespace import filtering
from varma.models.statespace.extended import extended_system
from varma.models.statespace.system import Matrices, Shortcut, System

# An optimiser gets more slack: real maxima can have several zeros on the unit circle, where the
# fast kernel would otherwise decline. On a ridge it can then lose every decimal, so no
# result is reported from it.
_SLACK = 1e4
# A shock is nearly collinear if the earlier ones leave less than this share of its standard
# deviation unexplained. The value is a judgement: it allows the loss of six digits of a variance.
_COLLINEAR = 1e-3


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

    def density(self, form: Parametrisation, data: KernelData, climbing: bool) -> Density:
        """The kernel for complete data."""
        return exact.Exact(*data, _SLACK if climbing else 1.0)

    def given_values(self, y: Array) -> Mask:
        """The values on which the likelihood is conditional."""
        return ~np.isnan(y) & (np.arange(len(y)) < self.skip)[:, None]

    def matrices(self, form: Parametrisation, theta: Array) -> tuple[Matrices, int]:
        """A state space form at theta, or at each row of it; and how many last states are diffuse.

        Block i of the state is w_t for i = 0, and else what the rows up to t add to w_{t+i}.
        """
        ar, ma, sigma = _padded(form, theta, max(form.p, form.q + 1))
        gain = np.roll(ma, 1, axis=-3)
        gain[..., 0, :, :] = np.eye(form.m)
        transition = poly.companion(ar)
        design = np.zeros_like(transition[..., : form.m, :]) + np.eye(form.m, transition.shape[-1])
        return Matrices(transition, design, _noise(_column(gain), sigma)), 0

    def system(self, form: Parametrisation, theta: Array, model: Reduced, w: Array) -> System:
        """The state space form of w. An explosive model starts from zeros."""
        chol = lower_root(model.sigma)
        is_stationary = poly.is_stable(model.ar)
        # Nearly collinear shocks would leave the state's covariance no digits, so it is whitened.
        is_collinear = not (abs(np.diagonal(chol)) > _COLLINEAR * model.scale).all()
        if is_collinear:
            ar, ma = (np.linalg.solve(chol, lags @ chol) for lags in (model.ar, model.ma))
            model = Reduced(ar, ma, np.eye(form.m))
        system, _ = (
            stationary_system(model) if is_stationary else extended_system(*model, stationary=False)
        )
        return system._replace(design=chol @ system.design) if is_collinear else system

    def shortcut(self, model: Reduced, w: Array) -> Shortcut | None:
        """See `Process`."""
        return None if len(model.ma) else partial(_from_last_complete, w, len(model.ar))

    def innovations(self, form: Parametrisation, theta: Array, w: Array) -> filtering.Innovations:
        """The one-step prediction errors."""
        return filtering.innovations(self.system(form, theta, form.reduced(theta), w), w)


@dataclass(frozen=True)
class FirstRow(Presample):
    """The exact likelihood of a cointegrated model, given each series' first value.

    Relations and differences start in their stationary distribution, and the common trends are
    diffuse. The kernel's file has the formulas.
    """

    skip: int = 1
    given: int = 1

    def density(self, form: Parametrisation, data: KernelData, climbing: bool) -> Density:
        assert isinstance(form, ErrorCorrection)
        return cointegrated.Cointegrated(*data, _SLACK if climbing else 1.0, form.selector)

    def given_values(self, y: Array) -> Mask:
        return ~np.isnan(y) & ((~np.isnan(y)).cumsum(axis=0) == 1)

    def matrices(self, form: Parametrisation, theta: Array) -> tuple[Matrices, int]:
        """The state is the kernel's v, and then the levels of the series that are no anchors."""
        assert isinstance(form, ErrorCorrection)
        m, rank, selector = form.m, form.rank, form.selector
        ar, ma, sigma = _padded(form, theta, max(form.p, form.q) + 1)
        sums = np.flip(np.flip(ar, -3).cumsum(axis=-3), -3)
        relations = form.beta(form.fill(theta)).swapaxes(-1, -2)
        trends = np.eye(m)[~form.anchors] + 0 * sigma[..., rank:, :]
        spread = np.concatenate([relations, -_column(sums[..., 1:, :, :]), trends], axis=-2)
        n = spread.shape[-2]
        short_run = slice(rank, n - m + rank)

        change = np.zeros_like(spread.swapaxes(-1, -2)) + np.eye(m, n, rank)
        change[..., :rank] = (sums[..., 0, :, :] - np.eye(m)) @ selector
        kept = np.eye(n)
        kept[short_run, short_run] = np.eye(n - m, k=m)
        gain = spread.copy()
        gain[..., short_run, :] += _column(ma[..., :-1, :, :])
        design = np.zeros_like(change)
        design[..., :rank] = selector
        design[..., short_run.stop :] = (np.eye(m) - selector @ relations)[..., ~form.anchors]
        return Matrices(kept + spread @ change, design, _noise(gain, sigma)), m - rank

    def system(self, form: Parametrisation, theta: Array, model: Reduced, w: Array) -> System:
        matrices, diffuse = self.matrices(form, theta)
        return matrices.started(diffuse)


@dataclass(frozen=True)
class Conditional(Presample):
    """Zeros, and then the given rows. If `concentrated`, sigma is the residuals' second moment."""

    concentrated: bool = False
    is_exact: ClassVar[bool] = False

    def density(self, form: Parametrisation, data: KernelData, climbing: bool) -> Density:
        return conditional.Conditional(*data, self.skip, self.given, self.concentrated, climbing)

    def system(self, form: Parametrisation, theta: Array, model: Reduced, w: Array) -> System:
        """Without given rows, forecasts do best to start from the stationary distribution."""
        return self._started(model, w) if self.given else super().system(form, theta, model, w)

    def shortcut(self, model: Reduced, w: Array) -> Shortcut | None:
        return partial(self._after_complete, model, w) if self.given else None

    def innovations(self, form: Parametrisation, theta: Array, w: Array) -> filtering.Innovations:
        """The inverse filter's errors, and from the first gap on the Kalman filter's."""
        model, rows = form.reduced(theta), _complete(w, self.given)
        u, chol = model.residuals(w[:rows], self.given), model.chol
        white = u @ np.linalg.inv(chol).T
        by_row = -0.5 * (white**2 + np.log(2 * np.pi * np.diagonal(chol) ** 2)).sum(axis=1)
        cov = np.broadcast_to(model.sigma, (rows, *chol.shape))
        found = filtering.Innovations(w[:rows] - u, u, cov, white, by_row)
        if rows == len(w):
            return found
        system, mean = self._started(model, w), self._after_complete(model, w, rows)[1]
        system = system if mean is None else system._replace(initial_mean=mean)
        return filtering.continued(found, rows, filtering.innovations(system, w[rows:]))

    def _started(self, model: Reduced, w: Array) -> System:
        system, ar = extended_system(*model, stationary=False)[0], model.ar
        first = w[: self.given]
        if np.isnan(first).any():
            first = pd.DataFrame(w).bfill().fillna(0).to_numpy()[: self.given]
        pushes = poly.padded(
            poly.filter_rows(ar[:0], -ar, first), len(system.transition) // w.shape[1]
        )
        return system._replace(initial_mean=poly.filter_rows(ar, ar[:0], pushes).ravel())

    def _after_complete(self, model: Reduced, w: Array, most: int) -> tuple[int, Array | None]:
        """Until the first gap the past shocks are known, so only the next one is uncertain."""
        if not (rows := _complete(w[:most], self.given)):
            return 0, None
        blocks = max(len(model.ar), len(model.ma) + 1)
        ahead = model.continued(w[:rows], model.residuals(w[:rows], self.given), blocks)
        return rows, ahead.ravel()


def _from_last_complete(w: Array, lags: int, most: int) -> tuple[int, None]:
    """An autoregression forgets what lies before p complete rows. As many again absorb rounding."""
    needed = 2 * lags + 1
    edges = np.r_[-1, np.flatnonzero(np.isnan(w[:most]).any(axis=1)), most]
    ends = edges[1:][np.diff(edges) > needed]
    return int(ends[-1]) - needed if len(ends) else 0, None


def _complete(w: Array, given: int) -> int:
    """The rows before the first gap, if those hold the given ones."""
    rows = int(np.append(np.isnan(w).any(axis=1), True).argmax())
    return rows if rows >= given else 0


def _padded(form: Parametrisation, theta: Array, lags: int) -> Reduced:
    """The reduced form at theta, or at each row of it, with this many lags on both sides."""
    ar, ma, sigma = form.reduced(theta)
    sides = np.zeros((2, *sigma.shape[:-2], lags, form.m, form.m))
    sides[0, ..., : form.p, :, :], sides[1, ..., : form.q, :, :] = ar, ma
    return Reduced(sides[0], sides[1], sigma)


def _column(lags: Array) -> Array:
    return lags.reshape(*lags.shape[:-3], -1, lags.shape[-1])


def _noise(gain: Array, sigma: Array) -> Array:
    return gain @ sigma @ gain.swapaxes(-1, -2)
