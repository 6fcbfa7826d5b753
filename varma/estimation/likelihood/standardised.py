"""The problem that an optimiser sees: the likelihood of centred and scaled data."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from varma._errors import ModelError, NotStationaryError
from varma._kernels.posterior import Posterior
from varma._polynomials import ON_CIRCLE
from varma._types import Array, Indices, Mask
from varma.estimation import autoregression, optimisation
from varma.estimation.least_squares import static_coefficients
from varma.estimation.likelihood.pilot import Pilot
from varma.model import parametrisation
from varma.model.likelihood import STATIONARITY_BOUNDS, Loglik, StationarityBound
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Regression, Specification, in_equation, in_mean

# The most numbers, gaps times the size of the data, that `Gaps` may take: a judgement of memory.
_MAX_GAP_VALUES = 2_000_000


class UnitConversion:
    """The map to "standard units": centred and scaled series, and orthonormal regressors.

    `user_spec` is the user's specification, and `spec` the standardised one. If the likelihood
    conditions on first rows, deterministic terms move from the mean into the equation, because an
    intercept passes smoothly through a unit root and a mean does not. With `linear` they stay, and
    `pack` is affine except in the error distribution's parameters.
    """

    def __init__(self, spec: Specification, y: Array, x: Array, linear: bool = False) -> None:
        regression = spec.regression
        k, free = regression.k, np.isnan(regression.pattern)
        self.centre, rough = np.zeros(free.shape), spec.observation.approximate(y)
        if spec.form.rank is None:
            self.centre[:, :k] = static_coefficients(rough, x[:, :k], regression.pattern[:, :k])
            residuals = rough.T - self.centre @ x.T
            self.scale = root_mean_squares(residuals)
        else:  # integrated series have no mean or variance, so scale by their differences
            self.scale = std_of_changes(rough)

        can_move = spec.presample.given and spec.form.rank is None and not linear
        n_terms = len(regression.shift)
        self._n_moved = n_terms if can_move and free[:, :n_terms].all() else 0
        x, free, known = map(self._moved_last, (x, free, regression.pattern - self.centre))
        # x = (standard regressors) @ _mixing. A regressor with a fixed coefficient is only scaled,
        # so that the coefficient stays fixed.
        sizes = np.sqrt((x**2).sum(axis=0) / len(x))
        self._mixing, self._unmixing = np.diag(sizes), np.diag(1 / sizes)
        is_input = np.arange(x.shape[1]) >= k - self._n_moved
        is_free = free.all(axis=0)
        for group in (is_free & ~is_input, is_free & is_input) if len(sizes) > 1 else ():
            if group.sum() > 1:
                triangle = np.linalg.qr(x[:, group], mode="r")
                self._mixing[np.ix_(group, group)] = triangle / np.sqrt(len(x))
                self._unmixing = np.linalg.inv(self._mixing)
        pattern = known * np.diagonal(self._mixing) / self.scale[:, None]

        origin = np.zeros(len(sizes) - k + self._n_moved)
        self._regression = Regression(pattern, origin, regression.shift[:0, :0], regression.trend)
        self.set_spec(spec)

    def set_spec(self, spec: Specification) -> None:
        """Set `user_spec` and `spec`. Only the form, prior and penalty may differ from before."""
        form, self._factors = spec.form.in_units(self.scale)
        prior = spec.prior and spec.prior.in_units(spec.form, self.scale)
        penalty = spec.penalty and spec.penalty.in_units(self.scale)
        parts = spec.presample, spec.observation.homogeneous(), spec.noise, prior, penalty
        self.user_spec, self.spec = spec, Specification(form, self._regression, *parts)

    def regressors(self, x: Array) -> Array:
        """Return the regressors x in standard units."""
        return np.ascontiguousarray(self._moved_last(x) @ self._unmixing)

    def pack(self, theta: Array, coefs: Array) -> Array:
        """Standardise the user's theta and regression coefs (m, k), and join them in one vector."""
        coefs = coefs - self.centre
        if n := self._n_moved:
            blocks = self.user_spec.form.blocks(theta)
            coefs[:, :n] = in_equation(blocks, self.user_spec.regression.shift, coefs[:, :n])
        standard = self._moved_last(coefs) @ self._mixing.T / self.scale[:, None]
        n, noise = self.spec.form.size, self.spec.noise
        parts = [theta[:n] * self._factors, self.spec.regression.pack(standard)]
        if noise.size:
            parts.append(noise.unbounded(theta[n:] if len(theta) > n else noise.start))
        return np.concatenate(parts)

    def unpack(self, params: Array) -> tuple[Array, Array]:
        """Return theta and coefs in the user's units, for one standardised vector or several."""
        theta = params[..., : self.spec.form.size] / self._factors
        if self.spec.noise.size:
            of_noise = self.spec.noise.bounded(params[..., self.spec.of_regression.stop :])
            theta = np.concatenate([theta, of_noise], axis=-1)
        standard = self.spec.regression.fill(params[..., self.spec.of_regression])
        coefs = standard * self.scale[:, None] @ self._unmixing.T
        if n := self._n_moved:
            coefs, blocks = np.roll(coefs, n, axis=-1), self.user_spec.form.blocks(theta)
            coefs[..., :n] = in_mean(blocks, self.user_spec.regression.shift, coefs[..., :n])
        return theta, self.user_spec.completed(theta, coefs + self.centre)

    @property
    def jacobian(self) -> tuple[Array, Array]:
        """The Jacobian of a linear `pack`: its diagonal for theta, and its block for coefs."""
        free = self.user_spec.regression.free
        return self._factors, np.kron(self._mixing, np.diag(1 / self.scale))[free][:, free]

    @property
    def in_mean(self) -> Indices:
        """The indices of the standardised parameters of deterministic terms in the mean."""
        spec = self.user_spec
        terms = 0 if self._n_moved else len(spec.regression.shift)
        return spec.form.size + np.arange(spec.regression.free[: terms * spec.form.m].sum())

    def _moved_last(self, columns: np.ndarray) -> np.ndarray:
        """Put last the columns of the `_n_moved` deterministic terms that go into the equation."""
        return np.roll(columns, -self._n_moved, axis=1) if self._n_moved else columns


def root_mean_squares(series: Array) -> Array:
    """Return the root mean square of each row's observed values."""
    squares = np.einsum("it,it->i", series, series) / series.shape[1]
    return np.sqrt(np.nanmean(series**2, axis=1) if math.isnan(squares.sum()) else squares)


def std_of_changes(y: Array) -> Array:
    """Return the standard deviation of the changes between each series' observed values."""
    return np.array([np.diff(series[~np.isnan(series)]).std() for series in y.T])


# These are judgements.
_FIXED_ROOT_TOLERANCE = 1e-6  # a fixed MA root this near the unit circle counts as on it
_FEW_GAPS_SHARE, _FEW_GAPS_COUNT = 0.02, 200  # the search fills at most this many missing values


class Standardised:
    """A specification, its data and its `Loglik`, all in standard units.

    `user_spec` is the specification in the user's units. `units` converts parameters between the
    two, affinely if `linear`. `bound` keeps an optimiser away from AR unit roots.
    """

    def __init__(
        self,
        spec: Specification,
        y: Array,
        x: Array,
        bound: StationarityBound | None = STATIONARITY_BOUNDS[0],
        linear: bool = False,
    ) -> None:
        self.units = units = UnitConversion(spec, y, x, linear)
        self.user_spec, self.spec = spec, units.spec
        self.form, self.size = units.spec.form, spec.size
        self.x, self._bound = units.regressors(x), bound
        self._offset = spec.observation.observed(x @ units.centre.T)
        # With t errors: the complete rows, and those of them whose differences are known too.
        self.counted: Mask | None = None
        self._in_likelihood: Mask | None = None
        self._filtered = _is_forced_noninvertible(self.spec)
        self.set_data((y - self._offset) / units.scale)
        counted = np.ones(len(y)) @ (~np.isnan(y) & ~spec.given_values(y))
        if self._in_likelihood is not None:
            counted = np.full(len(counted), self._in_likelihood.sum())
        self.n_values = int(counted.sum())
        # The log-likelihood in the user's units less that in standard units.
        self.log_jacobian = -float(counted @ np.log(units.scale))

    @property
    def has_few_gaps(self) -> bool:
        """Whether values are missing, but so few that filling them would hardly move the maxima."""
        return bool(0 < self.loglik.missing <= min(_FEW_GAPS_SHARE * self.y.size, _FEW_GAPS_COUNT))

    def filled(self) -> "Standardised":
        """Return the problem with its gaps filled, so that the fast kernels can take it."""
        y = self._filled_by(self.spec.observation.approximate(self.y), autoregression.filled_by_var)
        return self._with_data(y, replace(self.spec, observation=Observation()))

    def for_other(self, spec: Specification) -> "Standardised":
        """Return the problem for a user's specification with only another form, prior or penalty.

        It shares this one's pilot. Neither form may be cointegrated, or force roots by its values.
        """
        units = copy.copy(self.units)
        units.set_spec(spec)
        other = self._with_data(self.y, units.spec)
        other.units, other.user_spec, other.pilot = units, spec, self.pilot
        return other

    def with_form(self, form: Parametrisation) -> "Standardised":
        """Return the problem for another form in standard units, without prior or penalty."""
        other = self._with_data(self.y, replace(self.spec, form=form, prior=None, penalty=None))
        other.pilot = self.pilot
        return other

    @cached_property
    def pilot(self) -> Pilot:
        """The first estimates, from which the starting values are made."""
        regression = self.spec.regression
        is_centred = not regression.inputs and self.form.rank is None
        return Pilot(self.rough, self.x, regression, is_centred)

    def rounded(self) -> "Standardised":
        """Return the problem on rounded data, so that a search takes the same path in any units."""
        w = autoregression.filled_by_ar1(self.rough)
        pairs = np.hstack([w[:-1], w[1:]])
        products = pairs.T @ pairs / len(pairs) + 1e-14 * np.eye(2 * self.form.m)
        noise = abs(np.linalg.eigvalsh(products)[0]) ** 0.5
        grid = 2.0 ** (np.floor(np.log2(noise + 1e-300)) - 11)  # about 1/2000 of the noise
        if grid <= 1e-11:  # no coarser than the rounding errors that it should hide
            return self
        return self._with_data(np.round(self.y / grid) * grid + 0.0)

    def resampled(self, samples: Array) -> Iterator["Standardised"]:
        """Yield the problem, in these units, for each sample with the same gaps and regressors."""
        scale = np.tile(self.units.scale, (len(self.y), 1))  # NumPy is slow along a short last axis
        return map(self._with_data, (samples - self._offset) / scale)

    def _with_data(self, y: Array, spec: Specification | None = None) -> "Standardised":
        other = copy.copy(self)
        if spec is not None:
            other.spec, other.form, other.size = spec, spec.form, spec.size
        other.set_data(y)
        return other

    def set_data(self, y: Array) -> None:
        """Replace the data by y, which is in standard units. With t errors, fill its gaps."""
        spec = self.spec
        if not spec.noise.is_gaussian and (self.counted is None or np.isnan(y).any()):
            self.counted = spec.noise.counted(y, spec.presample.skip)
            self._in_likelihood = self.counted
            if np.isnan(y).any():
                w = spec.observation.modelled(y)
                self._in_likelihood = self.counted & spec.noise.counted(w, 0)
                y = self._filled_by(w, autoregression.filled_by_prediction)
        if not spec.noise.is_gaussian:
            spec = replace(spec, observation=Observation())
        self.y = np.ascontiguousarray(y)
        max_gaps = 0.0
        if np.isnan(y).any():  # as many as are cheaper to integrate out than to filter
            is_general = bool(spec.observation.cumulators) or spec.form.rank is not None
            saving = self._filter_cost(is_general) - self._kernel_cost()
            per_gap = self._kernel_cost(1) - self._kernel_cost()
            max_gaps = min(saving / per_gap, _MAX_GAP_VALUES / y.size)
        options = self._filtered, self._bound, self._in_likelihood, max_gaps
        self.loglik = Loglik(spec, self.y, self.x, *options)
        for name in ("precise", "pilot"):  # cached for the old data
            vars(self).pop(name, None)

    def _filled_by(self, w: Array, fill: Callable[[Array], Array]) -> Array:
        """Return w with its gaps filled around the least-squares regression on x."""
        path = self.x @ static_coefficients(w, self.x).T
        return fill(w - path) + path

    @property
    def rough(self) -> Array:
        """The modelled series from interpolated levels, for starting values."""
        return self.loglik.spec.observation.approximate(self.y)

    def likelihood(self, params: Array) -> float:
        """Return the log-likelihood in the user's units, as precisely as `Model.loglik` would."""
        return self.precise.value(params) + self.log_jacobian

    def log_prior(self, params: Array) -> float:
        """Return what the objective adds to `likelihood`: any log prior, less any penalty."""
        if self.spec.is_likelihood_alone or not self.form.size:
            return 0.0
        return cast(Posterior, self.loglik.objective).log_prior(params)

    @cached_property
    def precise(self) -> Loglik:
        """The likelihood alone, with no stationarity bound and no extra tolerance of rounding."""
        spec = self.loglik.spec
        alone = spec if spec.is_likelihood_alone else replace(spec, prior=None, penalty=None)
        return Loglik(alone, self.y, self.x, self._filtered, None, self._in_likelihood)

    @property
    def step(self) -> float:
        """The step of the Hessian's central differences, in standard errors.

        An exact likelihood's rounding errors call for a long step, but MA terms make curved ridges
        that need a short one.
        """
        is_long = self.spec.presample.is_exact and not self.form.q
        return optimisation.LONG_STEP if is_long else optimisation.SHORT_STEP

    def cost(self, kalman: bool = False) -> float:
        """Estimate the microseconds per value and gradient, of `loglik` or its Kalman filter.

        The figures are rough, for a processor with AVX2. Limits on work use them instead of a
        clock, so that results are reproducible.
        """
        if kalman or self.loglik.filtered:
            return self._filter_cost(self.loglik.is_general)
        gaps = self.loglik.gaps
        return self._kernel_cost(0 if gaps is None else len(gaps.effects))

    def _filter_cost(self, is_general: bool) -> float:
        """Return the `cost` of the Kalman filter, whose general version is partly Python."""
        states = self.form.m * max(self.form.p, self.form.q + 1)
        cost = len(self.x) * (0.6 + states**2 / 50 + states**3 / 4000)
        return 2 * cost + 1500 if is_general else cost

    def _kernel_cost(self, gaps: int = 0) -> float:
        """Return the `cost` of the fast kernel. Each gap adds two passes over the data."""
        rows, m, p, q = len(self.x), self.form.m, self.form.p, self.form.q
        slowdown = 1 if self.spec.noise.is_gaussian else 8  # t errors cannot be vectorised
        passes = rows * m * (m + 2) * (p + 2 * q + 1) / 6000
        presample, bfgs_update = (m * max(p, q)) ** 3 / 100, self.size**2 / 1000
        return ((4 + passes) * (1 + 2 * gaps) + presample + bfgs_update) * slowdown


def _is_forced_noninvertible(spec: Specification) -> bool:
    """Return whether fixed values force an MA root inside the unit circle.

    Raise an error if they leave no model at which the objective is defined.
    """
    form, is_exact = spec.form, spec.presample.is_exact
    if form.rank is not None or not form.offset[1:-1].any():
        return False
    ar_radius, ma_radius = form.radii(parametrisation.anchor(form, poles=is_exact))
    if is_exact and ar_radius >= 1 - ON_CIRCLE:
        raise NotStationaryError(
            "Found no stationary model in this template: its fixed values put an AR root on or "
            "inside the unit circle. Free them, and impose unit roots with transform='diff' or "
            "rank=. To keep them, use method='conditional', and for a root at 1 also trend='n'."
        )
    if spec.penalty is not None and ma_radius > 1 - _FIXED_ROOT_TOLERANCE:
        raise ModelError(
            "The fixed values put an MA root on or inside the unit circle, where the penalty is "
            "infinite. Change or free them, or use method='exact' without a prior, and with normal "
            "noise."
        )
    if not is_exact and ma_radius > 1 + _FIXED_ROOT_TOLERANCE:
        raise ModelError(
            "The template's fixed values put an MA root inside the unit circle, so the conditional "
            "likelihood explodes. Change or free them, or use method='exact' with normal noise."
        )
    return ma_radius > 1 + _FIXED_ROOT_TOLERANCE
