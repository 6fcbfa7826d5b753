"""A model to be estimated: its parametrisation, regressors, prior and penalty."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np

from varma import _checks as check
from varma import _polynomials as polynomials
from varma._errors import ArgumentError, DataError, ModelError, NotStationaryError
from varma._linalg import solve_lyapunov
from varma._types import Array, Indices, Mask
from varma.data.dataset import Dataset
from varma.data.regressors import Terms
from varma.model import restrictions, state_space_form
from varma.model.distributions import ErrorDistribution
from varma.model.error_correction import ErrorCorrection
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.presample import FirstRow, Presample
from varma.model.reduced_form import Blocks
from varma.statespace import kalman, smoothing
from varma.statespace.system import Process, Volatility


@dataclass(frozen=True, eq=False)
class Regression:
    """How regressors x enter. `pattern` (m, k + inputs) has their coefficients, NaN where free.

    The first k columns of x enter the mean, and the `inputs` enter the equation, measured from
    `origin`. x starts with the deterministic terms d (constant, trend, seasons), which obey
    d[t-1] = shift d[t]. So a mean B d[t] puts C d[t] into the equation, with
    C = a0 B - sum_i ar_i B shift^i. For the first `reported` terms, users see C in the place of B.
    """

    pattern: Array
    origin: Array
    shift: Array
    trend: str = "n"  # as in `varma.fit`; "n" means no constant
    reported: int = 0

    @classmethod
    def of(cls, terms: Terms, m: int, origin: Array) -> "Regression":
        """Return an unrestricted regression. With inputs, it reports an intercept, not a mean."""
        pattern = np.full((m, len(terms.names)), np.nan)
        has_intercept = terms.in_equation and terms.constant and not terms.cointegrated
        return cls(pattern, origin, terms.shift, terms.trend, int(has_intercept))

    @classmethod
    def none(cls, m: int) -> "Regression":
        """Return the regression without regressors, for m series of mean zero."""
        return cls(np.zeros((m, 0)), np.zeros(0), np.zeros((0, 0)))

    @property
    def constant(self) -> bool:
        """Whether the first regressor is all ones."""
        return self.trend != "n"

    def unrestricted(self, form: Parametrisation) -> "Regression":
        """Return the regression in which every coefficient that `form` identifies is free.

        With cointegration only beta' y has a mean, so only the series on which beta is normalised
        (`anchors`) get a constant. With trend="drift" their trends follow from the other series'.
        """
        pattern = np.full(self.pattern.shape, np.nan)
        if isinstance(form, ErrorCorrection):
            pattern[~form.anchors, : self.constant] = 0
            if self.trend == "drift":
                pattern[form.anchors, 1] = 0
        return replace(self, pattern=pattern)

    @property
    def inputs(self) -> int:
        """The number of regressors that enter the equation."""
        return len(self.origin)

    @property
    def k(self) -> int:
        """The number of regressors that enter the mean."""
        return self.pattern.shape[1] - self.inputs

    @cached_property
    def free(self) -> Mask:
        """A flat mask of the free coefficients, regressor by regressor."""
        return np.isnan(self.pattern).T.ravel()

    @property
    def has_intercept(self) -> bool:
        """Whether users see an intercept in the place of the mean."""
        return self.constant and self.reported > 0

    def pack(self, coefs: Array) -> Array:
        """Return the free entries of coefs (..., *pattern.shape) as a vector."""
        flat = coefs.swapaxes(-1, -2).reshape((*coefs.shape[:-2], self.pattern.size))
        return flat[..., self.free]

    def fill(self, values: Array) -> Array:
        """Return coefs from its free entries, inverting `pack`."""
        flat = np.empty((*values.shape[:-1], self.pattern.size))
        flat[:] = self.pattern.T.ravel()
        flat[..., self.free] = values
        return flat.reshape(values.shape[:-1] + self.pattern.T.shape).swapaxes(-1, -2)


def in_equation(blocks: Blocks, shift: Array, in_mean: Array) -> Array:
    """Return the deterministic terms' C (..., m, terms) from their B; see `Regression`."""
    column = in_mean.reshape(*in_mean.shape[:-2], -1, 1)
    return (mean_to_equation(blocks, shift) @ column).reshape(in_mean.shape)


def in_mean(blocks: Blocks, shift: Array, in_equation: Array) -> Array:
    """Return the deterministic terms' B (..., m, terms) from their C; see `Regression`."""
    if not in_equation.any():
        return in_equation
    column = in_equation.reshape(*in_equation.shape[:-2], -1, 1)
    try:
        return np.linalg.solve(mean_to_equation(blocks, shift), column).reshape(in_equation.shape)
    except np.linalg.LinAlgError:
        raise DataError(
            "The model has a unit root, so its intercept implies no mean. Fit it without an "
            "intercept: with trend='n' in varma.fit, or mean='sample' in varma.hrk and "
            "varma.fit_ar. For a drift, fit the differences without that root."
        ) from None


def implied_mean(blocks: Blocks, intercept: Array) -> Array:
    """Return the mean (a0 - sum(ar))^-1 intercept."""
    return in_mean(blocks, np.eye(1), intercept[:, None])[:, 0]


def mean_to_equation(blocks: Blocks, shift: Array) -> Array:
    """Return the matrix that maps B to C, both flattened row by row."""
    lags = np.concatenate([blocks.a0[..., None, :, :], -blocks.ar], axis=-3)
    powers = [np.eye(len(shift))]
    for _ in range(lags.shape[-3] - 1):
        powers.append(powers[-1] @ shift)
    size = len(shift) * lags.shape[-1]
    return np.einsum("lba,...lij->...iajb", powers, lags).reshape(*lags.shape[:-3], size, size)


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal priors on the entries (n, m, m) of `form.fill`; flat at precision 0."""

    mean: Array
    precision: Array

    def in_units(self, form: Parametrisation, scale: Array) -> "Prior":
        """Return the same prior for the series y / scale."""
        factor = form.unit_factors(scale)
        return Prior(self.mean * factor, self.precision / factor**2)

    def quadratic(self, form: Parametrisation) -> tuple[Array, Array]:
        """Return M and g of the log density g' theta - theta' M theta / 2."""
        tangent = form.fill(np.eye(form.size)) - form.offset
        matrix = np.ascontiguousarray(form.adjoint(tangent * self.precision))
        return matrix, form.adjoint(self.precision * (self.mean - form.offset))


@dataclass(frozen=True, eq=False)
class Penalty:
    """A penalty on near-unit MA roots: (strength / 2) sum_{j >= 1} trace(S^-1 P_j S P_j').

    The P_j are the coefficients of the inverse of the reduced-form MA polynomial, so the sum is
    infinite for a root on the unit circle. S is `sigma`, a pilot estimate of the error covariance,
    which makes it invariant to linear maps of the series. The kernel `Barrier` computes it.
    """

    sigma: Array
    # A compromise: at 2, forecasts of real data are slightly better, but with a true MA root near
    # the circle the bias takes the coverage of 95% intervals below 0.88.
    strength: float = 1.0

    @property
    def root(self) -> Array:
        """The lower Cholesky factor of `sigma`."""
        return np.linalg.cholesky(self.sigma)

    def value(self, ma: Array) -> float:
        """Return the penalty on these reduced-form MA matrices, (q, m, m)."""
        m, root = len(self.sigma), self.root
        companion = polynomials.companion(-polynomials.lower_inverse(root) @ ma @ root)
        first = np.eye(len(companion), m)
        total = solve_lyapunov(companion, first @ first.T)[:m, :m]
        return self.strength / 2 * (np.trace(total) - m)

    def in_units(self, scale: Array) -> "Penalty":
        """Return the same penalty for the series y / scale."""
        return replace(self, sigma=self.sigma / scale / scale[:, None])


@dataclass(frozen=True, eq=False)
class Specification:
    """A VARMA form, with its regression, presample, error distribution, prior and penalty.

    `params` lists the parameters of the form, the regression and the distribution (`noise`).
    Estimators keep the regression's apart, as a matrix `coefs`, and call the rest `theta`.
    """

    form: Parametrisation
    regression: Regression
    presample: Presample
    observation: Observation = field(default_factory=Observation)
    noise: ErrorDistribution = field(default_factory=ErrorDistribution)
    prior: Prior | None = None
    penalty: Penalty | None = None  # only with an MA part

    @classmethod
    def of(
        cls, form: Parametrisation, dataset: Dataset, presample: Presample | None = None
    ) -> "Specification":
        """Specify the form with the dataset's regressors, by default for the exact likelihood."""
        regression = Regression.of(dataset.terms, len(dataset.sample.names), dataset.origin)
        presample = presample or (Presample() if form.rank is None else FirstRow())
        regression = regression.unrestricted(form)
        for i in range(len(regression.pattern)) if dataset.terms.seasonal_series else ():
            regression.pattern[i, ~dataset.terms.used_by(i)] = 0
        return cls(form, regression, presample, Observation.of(dataset)[0])

    def of_series(self, chosen: Indices) -> "Specification":
        """Keep only these series' regressors, observations and errors. The form stays as it is."""
        regression = replace(self.regression, pattern=self.regression.pattern[chosen])
        observation, noise = self.observation.of_series(chosen), self.noise.of_series(chosen)
        return replace(self, regression=regression, observation=observation, noise=noise)

    @cached_property
    def size(self) -> int:
        """The length of params."""
        return self.of_regression.stop + self.noise.size

    @cached_property
    def of_regression(self) -> slice:
        """The slice of params that holds the regression's coefficients."""
        return slice(self.form.size, self.form.size + int(self.regression.free.sum()))

    @property
    def is_likelihood_alone(self) -> bool:
        """Whether the objective has neither a prior nor a penalty."""
        return self.prior is None and self.penalty is None

    @property
    def is_regression_free(self) -> bool:
        """Whether no regression coefficient is fixed, and all series have any seasonal dummies."""
        free = self.regression.free
        return bool(free.all() or (free == self.regression.unrestricted(self.form).free).all())

    def names(self, series: Sequence[Hashable], regressors: Sequence[str]) -> list[str]:
        """Return a label for each entry of params."""
        terms = ["intercept", *regressors[1:]] if self.regression.has_intercept else regressors
        coefs = [f"{term}[{name}]" for term in terms for name in series]
        free_coefs = compress(coefs, self.regression.free)
        return [*self.form.names(series), *free_coefs, *self.noise.names(series)]

    def fixing(self, values: Mapping[str, float], names: Sequence[str]) -> "Specification":
        """Return the specification with some parameters fixed. `names` labels all of params."""
        form, regression = self.form, self.regression
        known = np.full(self.size, np.nan)
        for name, value in values.items():
            is_intercept = str(name).startswith("intercept[")  # also where a mean takes its place
            place = 0 if is_intercept else check.position("parameter", name, names)
            if is_intercept or names[place].startswith("intercept["):
                raise ArgumentError(
                    "An intercept cannot be fixed. Use trend='n', pass a column of ones in exog "
                    "with exog_in='equation', and fix its coefficient."
                )
            known[place] = check.number(str(name), value)
        theta, pattern = known[: form.size], regression.fill(known[self.of_regression])
        if not np.isnan(known[self.of_regression.stop :]).all():
            listed = check.listing(names[self.of_regression.stop :], 6)
            raise ArgumentError(f"{listed} cannot be fixed. Leave them out.")
        if (fixed := ~np.isnan(theta)).any():
            form = restrictions.restricted_form(form, np.eye(form.size)[fixed], theta[fixed])
        return replace(self, form=form, regression=replace(regression, pattern=pattern))

    def require_model(self, params: Array) -> None:
        """Raise an error if params have no likelihood, and warn if filtering loses digits."""
        form, of_noise = self.form, params[self.of_regression.stop :]
        if not np.diagonal(form.blocks(params).chol).all():
            raise ModelError("sigma is singular. Keep the diagonal of its factor away from zero.")
        if not self.noise.admits(of_noise):
            raise ModelError(
                "The shocks' parameters are out of range. They need nu above 2.1, and 0 <= garch_a "
                "<= garch_b <= 0.999; by maximum likelihood, nu is at most 200."
            )
        model, is_exact = form.reduced(params), self.presample.is_exact
        if is_exact and not polynomials.are_stable(model.ar[None], form.unit_roots or 0)[0]:
            raise NotStationaryError(
                "These parameters put an AR root on or inside the unit circle, where the exact "
                "likelihood is not defined. Use a fit with method='conditional'."
            )
        if is_exact and form.rank is None:
            remedy = "Residuals and forecasts rest on it: take forecasts from fit.model instead."
            state_space_form.warn_if_unfilterable(model, remedy)

    def report(self, theta: Array, coefs: Array) -> Array:
        """Return params from an estimator's theta and coefs, which may have leading axes."""
        regression, size = self.regression, self.form.size
        if n := regression.reported:
            blocks, coefs = self.form.blocks(theta), coefs.copy()
            coefs[..., :n] = in_equation(blocks, regression.shift[:n, :n], coefs[..., :n])
            coefs[..., 0] -= coefs[..., regression.k :] @ regression.origin
        return np.concatenate([theta[..., :size], regression.pack(coefs), theta[..., size:]], -1)

    def theta(self, params: Array) -> Array:
        """Return params without the regression's coefficients."""
        return np.delete(params, self.of_regression)

    def coefs(self, params: Array) -> Array:
        """Return the regression's coefficients (..., m, regressors) from params (..., size)."""
        regression = self.regression
        coefs = regression.fill(params[..., self.of_regression])
        if n := regression.reported:  # undo `report`
            blocks = self.form.blocks(params)
            coefs[..., 0] += coefs[..., regression.k :] @ regression.origin
            coefs[..., :n] = in_mean(blocks, regression.shift[:n, :n], coefs[..., :n])
        return self.completed(params, coefs)

    def completed(self, theta: Array, coefs: Array) -> Array:
        """Return coefs. With trend="drift", first adjust it in place so beta' y has no trend."""
        if self.regression.trend == "drift" and isinstance(self.form, ErrorCorrection):
            coefs[..., 1] = self.form.on_common_trends(self.form.fill(theta), coefs[..., 1])
        return coefs

    def in_order(self, order: Indices) -> "Specification":
        """Return the specification for permuted series: new series i is old order[i].

        This needs `form.can_reorder` and `is_regression_free`.
        """
        if order.tolist() == list(range(len(order))):
            return self
        form, square = self.form.in_order(order), np.s_[..., order[:, None], order]
        if form is self.form and self.is_likelihood_alone:
            return self
        regression = self.regression.unrestricted(form)
        prior = self.prior and Prior(self.prior.mean[square], self.prior.precision[square])
        penalty = self.penalty and replace(self.penalty, sigma=self.penalty.sigma[square])
        return replace(self, form=form, regression=regression, prior=prior, penalty=penalty)

    def reordered(self, order: Indices, theta: Array, coefs: Array) -> tuple[Array, Array]:
        """Convert theta and coefs, of one model or several, to the specification `in_order`."""
        if order.tolist() == list(range(len(order))):
            return theta, coefs
        of_form, coefs = self.form.reordered(order, theta, coefs)
        theta = np.concatenate([of_form, theta[..., self.form.size :]], axis=-1)
        if isinstance(self.form, ErrorCorrection) and self.regression.constant:
            form = self.form.in_order(order)
            coefs[..., 0] -= form.on_common_trends(form.fill(theta), coefs[..., 0])
        return theta, coefs

    def mean_and_intercept(self, params: Array) -> Array:
        """Return the mean and the intercept, (..., 2, m), with all other regressors at zero."""
        form, regression = self.form, self.regression
        blocks, coefs = form.blocks(params), regression.fill(params[..., self.of_regression])
        first = coefs[..., 0] if regression.constant else np.zeros(coefs.shape[:-1])
        if regression.has_intercept:
            n, intercept = regression.reported, first
            mean = in_mean(blocks, regression.shift[:n, :n], coefs[..., :n])[..., 0]
        else:
            mean, intercept = first, (blocks.ar_at_one @ first[..., None])[..., 0]
        if form.rank is not None and regression.constant:  # the drift is part of the intercept
            terms = self.coefs(params)[..., : len(regression.shift)]
            intercept = in_equation(blocks, regression.shift, terms)[..., 0]
        return np.stack([mean, intercept], axis=-2)

    def unbiased(self, params: Array, rows: int) -> tuple[Array, float]:
        """Return params with sigma corrected for degrees of freedom, and the average factor.

        An equation with n coefficients has the factor sqrt(rows / (rows - n)) on its row of chol.
        """
        form = self.form
        lags = form.per_row(*set(form.layout) - {"chol", "beta"})
        n_coefficients = lags + np.isnan(self.regression.pattern).sum(axis=1)
        factors = np.sqrt(rows / np.maximum(rows - n_coefficients, 1))
        stack = form.fill(params)
        stack[form.spans["chol"]] *= factors[:, None]
        theta = restrictions.project(form, stack)[0]
        return np.append(theta, params[form.size :]), float(factors.mean())

    def mean_path(self, params: Array, x: Array) -> Array:
        """Return the expectation of the modelled series given the regressors x, (rows, m)."""
        coefs, k = self.coefs(params), self.regression.k
        path = x[:, :k] @ coefs[:, :k].T
        if not self.regression.inputs:
            return path
        blocks = self.form.blocks(params)
        model, forcing = blocks.reduced(), x[:, k:] @ blocks.over_a0(coefs[:, k:]).T
        driven = polynomials.filter_rows(model.ar, model.ar[:0], forcing)
        # A float has 16 digits, so effects of 1e10 standard deviations leave the shocks about 6.
        require_digits(abs(driven[-1]) <= 1e10 * model.scale, model.ar, "the regressors")
        return path + driven

    def given_values(self, y: Array) -> Mask:
        """Return a mask of the observed values on which the likelihood conditions."""
        return self.presample.given_values(y) | self.observation.given(y)

    def process(
        self,
        params: Array,
        y: Array,
        x: Array,
        output: str = "observed",
        ratios: Array | None = None,
        shifts: Array | None = None,
    ) -> Process:
        """Return the state space process of y at params, over the rows of x.

        Its last m series are y itself (`output` "observed"), the series of the VARMA ("modelled"),
        or those undifferenced ("levels"). `ratios` (len(x) + 1, m) are the shocks' variances over
        sigma's. `shifts` (len(x), m) add to the mean path.
        """
        path, observation = self.mean_path(params, x), self.observation
        path = path if shifts is None else path + shifts
        offset = observation.observed(path)
        w = observation.approximate(y) - path[: len(y)]
        model = self.form.reduced(params)
        core = self.presample.system(self.form, params, model, w)
        system, levels = observation.augmented(core)
        if ratios is not None:
            loading = np.linalg.solve(model.sigma, core.design @ core.state_noise).T  # of u_t
            gain = polynomials.padded(loading, len(system.transition))
            mixing, sigma = self.noise.unmixed(model.sigma)
            volatility = Volatility(gain @ mixing, sigma, np.sqrt(ratios))
            start = system.initial_cov - system.state_noise + volatility.first_noise
            system = system._replace(initial_cov=start, volatility=volatility)
        shortcut = self.presample.shortcut(model, w)
        if shortcut and observation.cumulators:
            shortcut = partial(observation.after, shortcut, y - offset[: len(y)])
        process = Process(system, offset, y, shortcut)
        if output == "observed" or not observation.cumulators:
            return process
        if output == "levels":
            return process.with_unobserved(levels, observation.levels(path))
        design = polynomials.padded(core.design.T, len(system.transition)).T
        return process.with_unobserved(design, path)

    def filtered_loglik(self, params: Array, y: Array, x: Array) -> float:
        """Return the log-likelihood by the Kalman filter that gives residuals and forecasts."""
        process, given = self.process(params, y, x), self.given_values(y)
        rows = np.flatnonzero(given.any(axis=1)).max(initial=-1) + 1
        first_rows = np.where(given, process.deviations, np.nan)[:rows]
        whole = kalman.loglik(process.system, process.deviations, 0)
        return whole - kalman.loglik(process.system, first_rows, 0) if rows else whole

    def innovations(
        self, params: Array, y: Array, x: Array, shifts: Array | None = None
    ) -> smoothing.Innovations:
        """Return the one-step prediction errors of the observations, under a constant sigma.

        They are NaN in the `presample.given` rows. `shifts` (T, m) add to the mean path.
        """
        w = self.observation.approximate(y) - (0 if shifts is None else shifts)
        w = w - self.mean_path(params, x)
        if not self.observation.cumulators:
            return self.without_given(self.presample.innovations(self.form, params, w))
        process = self.process(params, y, x, shifts=shifts)
        done, system = process.skip_known_rows(len(y) - 1)
        innovations = smoothing.innovations(system, process.deviations[done:])
        if done:  # until the first gap, a level has the errors of its differences
            first_rows = self.presample.innovations(self.form, params, w[:done])
            predictions = process.deviations[:done] - first_rows.errors
            first_rows = replace(first_rows, predictions=predictions)
            innovations = smoothing.joined_innovations(first_rows, done, innovations)
        return self.without_given(innovations)

    def without_given(self, innovations: smoothing.Innovations) -> smoothing.Innovations:
        """Set NaN, in place, for the values that are conditioned on or have a diffuse prior."""
        unknown = np.isinf(np.einsum("tii->ti", innovations.error_cov))
        unknown[: self.presample.given] = True
        for part in (innovations.predictions, innovations.errors, innovations.standardised_errors):
            part[unknown] = np.nan
        return innovations

    def loglik_by_row(self, params: Array, innovations: smoothing.Innovations) -> Array:
        """Return each row's log-likelihood under the error distribution."""
        distribution = self.noise.at(params, self.form.m)
        return distribution.loglik_by_row(innovations, self.form.reduced(params).sigma)


def require_digits(is_small: np.ndarray, ar: Array, cause: str) -> None:
    """Raise an error unless all effects of `cause` are small: an explosive model inflates them."""
    if not is_small.all():
        raise ModelError(
            f"The model is explosive, with an AR root of modulus {1 / polynomials.radius(ar):.4f}, "
            f"so the effects of {cause} lose all precision. Give the outliers dummies, or end the "
            "sample before them."
        )
