"""What a likelihood assumes about the time before the first row.

Each class gives a compiled likelihood ("kernel") for data without gaps, and the matching state
space form. w (T, m) is the data less their mean path, and theta the parameters of `form`.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from varma import _polynomials as polynomials
from varma._kernels import cointegrated, conditional, exact
from varma._kernels.density import Density
from varma._linalg import lower_root
from varma._types import Array, Mask
from varma.model.error_correction import ErrorCorrection
from varma.model.parametrisation import Parametrisation
from varma.model.reduced_form import Reduced
from varma.model.state_space_form import extended_system, stationary_system
from varma.statespace import smoothing
from varma.statespace.system import Matrices, Shortcut, System

# For an optimiser, the exact kernels accept this many times their usual rounding error (a
# judgement), or they would refuse maxima with several MA roots on the unit circle. No reported
# value uses it: on a flat ridge of the likelihood, it can cost every decimal.
_SLACK = 1e4
# A shock is nearly collinear if the earlier ones leave less than this share of its standard
# deviation unexplained. The value is a judgement: it allows the loss of six digits of a variance.
_COLLINEAR = 1e-3


class KernelData(NamedTuple):
    """A kernel's data and orders. x's last `inputs` columns are in the equation, not the mean."""

    y: Array
    x: Array
    inputs: int
    p: int
    q: int


@dataclass(frozen=True)
class Presample:
    """A start from the stationary distribution, which gives the exact likelihood.

    The likelihood is conditional on the first `skip` rows. The first `given` of those are taken as
    starting values, and have no prediction errors.
    """

    skip: int = 0
    given: int = 0
    is_exact: ClassVar[bool] = True

    def density(self, form: Parametrisation, data: KernelData, optimising: bool) -> Density:
        """Return the kernel for complete data. If `optimising`, it accepts more rounding error."""
        return exact.Exact(*data, _SLACK if optimising else 1.0)

    def given_values(self, y: Array) -> Mask:
        """Return a mask (T, m) of the observed values on which the likelihood is conditional."""
        return ~np.isnan(y) & (np.arange(len(y)) < self.skip)[:, None]

    def matrices(self, form: Parametrisation, theta: Array) -> tuple[Matrices, int]:
        """Return the state space matrices at theta (..., size), and the number of diffuse states.

        Any diffuse states come last. Block 0 of the state is w_t, and block i > 0 sums the terms
        dated t or earlier in the equation of w_{t+i}.
        """
        ar, ma, sigma = _padded(form, theta, max(form.p, form.q + 1))
        gain = np.roll(ma, 1, axis=-3)
        gain[..., 0, :, :] = np.eye(form.m)
        transition, gain = polynomials.companion(ar), _block_column(gain)
        design = np.zeros_like(transition[..., : form.m, :]) + np.eye(form.m, transition.shape[-1])
        return Matrices(transition, design, gain @ sigma @ gain.swapaxes(-1, -2)), 0

    def system(self, form: Parametrisation, theta: Array, model: Reduced, w: Array) -> System:
        """Return the state space form of w, with its start. An explosive model starts at zero."""
        chol, is_stationary = lower_root(model.sigma), polynomials.is_stable(model.ar)
        # Nearly collinear shocks would leave the state's covariance no digits, so it is whitened.
        is_collinear = not (abs(np.diagonal(chol)) > _COLLINEAR * model.scale).all()
        if is_collinear:
            ar, ma = (np.linalg.solve(chol, lags @ chol) for lags in (model.ar, model.ma))
            model = Reduced(ar, ma, np.eye(form.m))
        if is_stationary:
            system, _ = stationary_system(model)
        else:
            system, _ = extended_system(*model, stationary=False)
        return system._replace(design=chol @ system.design) if is_collinear else system

    def shortcut(self, model: Reduced, w: Array) -> Shortcut | None:
        """Return the `Shortcut` by which the Kalman filter skips early rows; None with MA terms."""
        return None if len(model.ma) else partial(_skip_to_last_complete, w, len(model.ar))

    def innovations(self, form: Parametrisation, theta: Array, w: Array) -> smoothing.Innovations:
        """Return the one-step prediction errors of w and their covariances."""
        return smoothing.innovations(self.system(form, theta, form.reduced(theta), w), w)


@dataclass(frozen=True)
class FirstRow(Presample):
    """The start of a cointegrated model's exact likelihood: each series' first value is given.

    The cointegrating relations and the differences start in their stationary distribution, and the
    common trends are diffuse. _kernels/cointegrated.pyx has the formulas.
    """

    skip: int = 1
    given: int = 1

    def density(self, form: Parametrisation, data: KernelData, optimising: bool) -> Density:
        assert isinstance(form, ErrorCorrection)
        return cointegrated.Cointegrated(*data, _SLACK if optimising else 1.0, form.selector)

    def given_values(self, y: Array) -> Mask:
        return ~np.isnan(y) & ((~np.isnan(y)).cumsum(axis=0) == 1)

    def matrices(self, form: Parametrisation, theta: Array) -> tuple[Matrices, int]:
        """Return the state space matrices, and the number of common trends, which are diffuse.

        The state contains the relations, the short-run dynamics of the differences, and the levels
        of the series on which no relation is normalised.
        """
        assert isinstance(form, ErrorCorrection)
        m, rank, selector = form.m, form.rank, form.selector
        ar, ma, sigma = _padded(form, theta, max(form.p, form.q) + 1)
        sums = np.flip(np.flip(ar, -3).cumsum(axis=-3), -3)
        relations = form.beta(form.fill(theta)).swapaxes(-1, -2)
        trends = np.eye(m)[~form.anchors] + 0 * sigma[..., rank:, :]
        # state_t = kept @ state_{t-1} + loading @ diff(w)_t + MA terms in u_t, where
        # diff(w)_t = change @ state_{t-1} + u_t.
        loading = np.concatenate([relations, -_block_column(sums[..., 1:, :, :]), trends], axis=-2)
        n = loading.shape[-2]
        short_run = slice(rank, n - m + rank)

        change = np.zeros_like(loading.swapaxes(-1, -2)) + np.eye(m, n, rank)
        change[..., :rank] = (sums[..., 0, :, :] - np.eye(m)) @ selector
        kept = np.eye(n)
        kept[short_run, short_run] = np.eye(n - m, k=m)
        gain = loading.copy()
        gain[..., short_run, :] += _block_column(ma[..., :-1, :, :])
        design = np.zeros_like(change)
        design[..., :rank] = selector
        design[..., short_run.stop :] = (np.eye(m) - selector @ relations)[..., ~form.anchors]
        noise = gain @ sigma @ gain.swapaxes(-1, -2)
        return Matrices(kept + loading @ change, design, noise), m - rank

    def system(self, form: Parametrisation, theta: Array, model: Reduced, w: Array) -> System:
        matrices, diffuse = self.matrices(form, theta)
        return matrices.started(diffuse)


@dataclass(frozen=True)
class Conditional(Presample):
    """The conditional likelihood's start: zero presample values, and no shocks in `given` rows.

    If `concentrated`, sigma is replaced by the residuals' second moment.
    """

    concentrated: bool = False
    is_exact: ClassVar[bool] = False

    def density(self, form: Parametrisation, data: KernelData, optimising: bool) -> Density:
        """Return the kernel. If `optimising`, it refuses models whose residuals explode."""
        return conditional.Conditional(*data, self.skip, self.given, self.concentrated, optimising)

    def system(self, form: Parametrisation, theta: Array, model: Reduced, w: Array) -> System:
        """Start from the given rows, or else, as is best for forecasts, from stationarity."""
        if self.given:
            return self._from_given_rows(model, w)
        return super().system(form, theta, model, w)

    def shortcut(self, model: Reduced, w: Array) -> Shortcut | None:
        """Return the `Shortcut` over the rows before the first gap; None if no rows are given."""
        return partial(self._skip_to_gap, model, w) if self.given else None

    def innovations(self, form: Parametrisation, theta: Array, w: Array) -> smoothing.Innovations:
        """Return the ARMA recursion's residuals up to the first gap, then the Kalman filter's."""
        model, rows = form.reduced(theta), _rows_before_gap(w, self.given)
        u, chol = model.residuals(w[:rows], self.given), model.chol
        white = u @ np.linalg.inv(chol).T
        by_row = -0.5 * (white**2 + np.log(2 * np.pi * np.diagonal(chol) ** 2)).sum(axis=1)
        cov = np.broadcast_to(model.sigma, (rows, *chol.shape))
        before_gap = smoothing.Innovations(w[:rows] - u, u, cov, white, by_row)
        if rows == len(w):
            return before_gap
        system, mean = self._from_given_rows(model, w), self._skip_to_gap(model, w, rows)[1]
        system = system if mean is None else system._replace(initial_mean=mean)
        after_gap = smoothing.innovations(system, w[rows:])
        return smoothing.joined_innovations(before_gap, rows, after_gap)

    def _from_given_rows(self, model: Reduced, w: Array) -> System:
        """Return the system whose initial mean reproduces the given rows without shocks.

        A missing value among them is replaced by its series' next value. That rule is part of the
        model: the forecasts of saved fits depend on it.
        """
        system, ar = extended_system(*model, stationary=False)[0], model.ar
        first = w[: self.given]
        if np.isnan(first).any():
            first = pd.DataFrame(w).bfill().fillna(0).to_numpy()[: self.given]
        blocks = len(system.transition) // w.shape[1]
        ar_residuals = polynomials.padded(polynomials.filter_rows(ar[:0], -ar, first), blocks)
        path = polynomials.filter_rows(ar, ar[:0], ar_residuals)
        return system._replace(initial_mean=path.ravel())

    def _skip_to_gap(self, model: Reduced, w: Array, max_rows: int) -> tuple[int, Array | None]:
        """Return the number of rows before the first gap, up to `max_rows`, and the state there."""
        if not (rows := _rows_before_gap(w[:max_rows], self.given)):
            return 0, None
        blocks = max(len(model.ar), len(model.ma) + 1)
        ahead = model.forecast(w[:rows], model.residuals(w[:rows], self.given), blocks)
        return rows, ahead.ravel()


def _skip_to_last_complete(w: Array, lags: int, max_rows: int) -> tuple[int, None]:
    """Return the row where the last 2 lags + 1 consecutive complete rows start (or 0), and None.

    In a VAR, `lags` complete rows determine the state. The further ones absorb rounding errors.
    """
    needed = 2 * lags + 1
    edges = np.r_[-1, np.flatnonzero(np.isnan(w[:max_rows]).any(axis=1)), max_rows]
    ends = edges[1:][np.diff(edges) > needed]
    return int(ends[-1]) - needed if len(ends) else 0, None


def _rows_before_gap(w: Array, given: int) -> int:
    """Return the number of rows before the first gap, or 0 if a given row has a gap."""
    rows = int(np.append(np.isnan(w).any(axis=1), True).argmax())
    return rows if rows >= given else 0


def _padded(form: Parametrisation, theta: Array, lags: int) -> Reduced:
    """Return the reduced form at theta, or at each row of it, with ar and ma padded to `lags`."""
    ar, ma, sigma = form.reduced(theta)
    sides = np.zeros((2, *sigma.shape[:-2], lags, form.m, form.m))
    sides[0, ..., : form.p, :, :], sides[1, ..., : form.q, :, :] = ar, ma
    return Reduced(sides[0], sides[1], sigma)


def _block_column(lags: Array) -> Array:
    """Stack matrices (..., k, m, m) into a block column (..., k m, m)."""
    return lags.reshape(*lags.shape[:-3], -1, lags.shape[-1])
