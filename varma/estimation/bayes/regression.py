"""One equation of the Bayesian VARMA as a regression: its design and its posterior.

Equation i regresses z_it, the series less its additive outliers ("shifts"), on the regressors x_t,
on p lags of z, and on a dummy for the first modelled row, which absorbs the unknown error before
it. A missing lag is replaced by its expectation given the data before row t, so that it is
uncorrelated with that row's error. The module `equations` states the model.

For a known MA coefficient, filtering both sides by 1 / (1 + ma L) leaves a regression with a
conjugate prior. Its marginal likelihood gives the posterior of that coefficient, and that of the
prior's tightness. Priors on the series' means then update the intercepts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from varma import _polynomials as polynomials
from varma._types import Array, Mask
from varma.estimation.least_squares import lagged
from varma.model.reduced_form import Cleaned, Reduced
from varma.statespace import kalman
from varma.statespace.system import System


class RegressionDesign(NamedTuple):
    """The data of the m regressions, which `regression_design` builds from the current estimate.

    The first p rows are conditioned on, so the last axis of each array has the other T - p. With
    coefficients b, the error net of outliers is u = (targets - b' regressors) / (1 + ma L).
    """

    regressors: Array  # (k + m p + 1, T - p), the same for all equations
    targets: Array  # (m, T - p)
    shifts: Array  # (m, T - p): u + shifts is the prediction error
    # (m, T - p): the factor by which earlier gaps raise the prediction error's variance. NaN where
    # the series is missing.
    variance_ratio: Array


def regression_design(
    model: Reduced, x: Array, forcing: Array, w: Array, cleaned: Cleaned, use_kalman: bool
) -> RegressionDesign:
    """Build the regressions from the series w (T, m) and the regressors x (T, k).

    `forcing` (T, m) is the regressors' contribution to each equation, and `cleaned` has the z, u
    and shifts that `model` implies. With `use_kalman`, missing lags come from the Kalman filter.
    Otherwise each keeps the one-step prediction made at its own date, which is cheaper.
    """
    p, observed, targets = len(model.ar), ~np.isnan(w), cleaned.series
    lags, variance_ratio = lagged(cleaned.series, p), np.where(observed, 1, np.nan)
    if use_kalman and not observed[:-1].all():
        first, u = max(p, int(observed.all(axis=1).argmin())), cleaned.shocks.copy()
        lags[first:], errors, variances = _kalman_lags(model, forcing, w, cleaned, first)
        variance_ratio[first:] *= variances / np.diagonal(model.sigma)
        # A prediction error that accumulates g shocks is g times as sensitive to a coefficient.
        u[first:] = np.nan_to_num(errors / variance_ratio[first:])
        ar_part = lags @ model.ar.transpose(0, 2, 1).reshape(lags.shape[1], -1)
        targets = forcing + ar_part + polynomials.filter_rows(model.ar[:0], model.ma, u)
    arrays = np.hstack([x, lags, np.eye(len(w), 1, -p)]), targets, cleaned.shifts, variance_ratio
    return RegressionDesign(*(np.ascontiguousarray(array[p:].T) for array in arrays))


def _kalman_lags(
    model: Reduced, forcing: Array, w: Array, cleaned: Cleaned, first: int
) -> tuple[Array, Array, Array]:
    """Return the Kalman filter's expected lags (n, m p), prediction errors and variances (n, m).

    The n rows start at `first`. The state of row t is (z_{t-p}, ..., z_t, z_{t+1|t}), minus the
    path that the forcing alone would produce. The lags of series without gaps are known, so they
    are moved from the state into the forcing.
    """
    p, m, _ = model.ar.shape
    in_state = np.array(np.isnan(w[:-1]).any(axis=0))
    if polynomials.radius(model.ar[:, in_state][..., in_state]) > 1:
        in_state[:] = True  # or else the forced path would explode
    known_lags = lagged(cleaned.series * ~in_state, p)
    forcing = forcing + known_lags @ model.ar.transpose(0, 2, 1).reshape(p * m, m)
    model = model._replace(ar=model.ar * in_state)
    ar, kept = model.ar, np.append(np.tile(in_state, p), np.ones(2 * m, dtype=bool))
    n, forced_path = (p + 2) * m, polynomials.filter_rows(ar, ar[:0], forcing)
    transition, oldest_first = np.eye(n, k=m), ar[::-1].swapaxes(0, 1).reshape(m, -1)
    transition[-m:, -p * m :] = oldest_first
    loadings = np.vstack([np.zeros((p * m, m)), *model.responses(1)])[kept]
    noise = loadings @ model.sigma @ loadings.T

    # The filter starts from the p rows before `first`, and the forecast made from them.
    past = (cleaned.series - forced_path)[first - p : first]
    one_step = model.forecast(past, cleaned.shocks[first - p : first], 1)
    previous_state = np.concatenate([np.zeros(m), past.ravel(), one_step[0]])
    # A value that is missing in the p starting rows gets its series' sample variance.
    missing_variances = np.isnan(w[first - p : first]) * np.nanvar(w, axis=0)
    initial_root = np.eye(n, p * m, -m) * np.sqrt(missing_variances.ravel())
    initial_root[-m:] = oldest_first @ initial_root[m:-m]
    initial_root, all_false = (transition @ initial_root)[kept], np.zeros(kept.sum(), dtype=bool)
    system = System(
        transition[np.ix_(kept, kept)],
        np.ascontiguousarray(np.eye(m, n, p * m)[:, kept]),
        noise,
        np.zeros((m, m)),
        np.zeros(len(all_false)),
        np.zeros(m),
        (transition @ previous_state)[kept],
        initial_root @ initial_root.T + noise,
        all_false,
        all_false,
    )
    z = (w - cleaned.shifts - forced_path)[first:]
    output = kalman.run(system, z, ("predicted", "errors", "error_cov")).kernel.record
    states = np.zeros((len(z), n))
    states[:, kept] = output["predicted"][:-1, 0]
    lags = states[:, : p * m].reshape(-1, p, m)[:, ::-1].reshape(-1, p * m)
    lags += (known_lags + lagged(forced_path * in_state, p))[first:]
    errors = np.where(np.isnan(z), np.nan, output["errors"][:, 0])
    return lags, errors, np.einsum("tii->ti", output["error_cov"])


# An AR(1) or MA(1) coefficient is integrated over its arcsine, in which the Fisher information is
# constant. The bound of 0.99 and the seven first nodes are judgements.
_MAX_ANGLE = np.arcsin(0.99)
_FIRST_NODES = np.linspace(-1, 1, 7)  # as fractions of the largest angle
NODES = np.sin(_MAX_ANGLE * _FIRST_NODES)  # the first coefficients tried, if both signs are allowed
# Also by judgement, refinement ends when it moves less than 2.5% of the probability, which is half
# the sum of the absolute changes.
_MAX_REFINEMENTS, _MASS_TOLERANCE = 10, 2 * 0.025


def coefficient_posterior(
    evidence: Callable[[float], float], prior: Callable[[Array], Array], sign: int = 0
) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of a coefficient between -0.99 and 0.99.

    `evidence` is its log marginal likelihood, and `prior` its prior density up to a constant. A
    `sign` of 1 or -1 confines it to that side of zero.

    The marginal likelihood is expensive, so it is evaluated at a few nodes and interpolated by a
    cubic spline. In a long sample the posterior is far narrower than the first nodes are apart. So
    each round adds a node on either side of the posterior mean, until the posterior stops changing.
    """
    from scipy.interpolate import RBFInterpolator  # slow to import

    angles = np.linspace(-_MAX_ANGLE * (sign <= 0), _MAX_ANGLE * (sign >= 0), 1001)
    coefficients = np.sin(angles)
    log_prior = np.log(prior(coefficients) * np.cos(angles))
    log_prior[[0, -1]] -= np.log(2)  # the trapezoid rule
    evaluated: dict[float, float] = {}
    new = _MAX_ANGLE * (sign * _FIRST_NODES[_FIRST_NODES >= 0] if sign else _FIRST_NODES)
    mass: Array = np.zeros(len(angles))
    for _ in range(_MAX_REFINEMENTS):
        evaluated |= {at: evidence(np.sin(at)) for at in new.tolist() if at not in evaluated}
        nodes, values = np.transpose(list(evaluated.items()))
        # With its quadratic part, the spline is exact for a normal likelihood.
        spline = RBFInterpolator(nodes[:, None], values - values.max(), kernel="cubic", degree=2)
        before, mass = mass, probabilities(spline(angles[:, None]) + log_prior)
        if abs(mass - before).sum() < _MASS_TOLERANCE:
            break
        centre = mass @ angles
        offset = 1.5 * np.sqrt(mass @ (angles - centre) ** 2)  # a judgement, in posterior sd
        new = np.clip([centre - offset, centre + offset], angles[0], angles[-1])
    mean = mass @ coefficients
    return float(mean), float(np.sqrt(mass @ (coefficients - mean) ** 2))


def probabilities(logs: Array) -> Array:
    """Return probabilities that sum to 1, from their logs up to a constant."""
    shares = np.exp(logs - logs.max())
    return shares / shares.sum()


def ma_filtered(series: Array, ma: float) -> Array:
    """Filter each series by 1 / (1 + ma L). Time is the last axis."""
    lag = np.full((1, 1, 1), -ma)
    return polynomials.filter_rows(lag, lag[:0], series[..., None])[..., 0] if ma else series


class Conjugate:
    """The posterior of a weighted linear regression of y on X, under a conjugate normal prior.

    `products` is [X y]' W [X y] for the rows' weights W, and `rows` the effective sample size. The
    coefficients have independent normal priors with mean 0 and standard deviations `prior_sd` times
    the error's. The log of the error's standard deviation has a flat prior. `evidence` is the log
    marginal likelihood, up to a constant, and `sum_of_squares` the weighted sum of squared
    residuals plus the prior's penalty, at the posterior mean.
    """

    def __init__(self, products: Array, prior_sd: Array, rows: float) -> None:
        self.prior_sd = prior_sd = np.maximum(prior_sd, 1e-50)  # keeps the precision finite
        bordered = products.copy()
        bordered.flat[: -1 : len(prior_sd) + 2] += prior_sd**-2
        bordered[-1, -1] *= 1 + 1e-13  # so that an exact fit leaves a positive pivot
        # The Cholesky factor of [[X'WX + prior precision, X'Wy], [y'WX, y'Wy]] has all results.
        self.factor, failed = dpotrf(bordered.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the posterior's precision is singular")
        pivots = self.factor.diagonal()
        self.evidence = float(-np.log(pivots[:-1] * prior_sd).sum() - rows * np.log(pivots[-1]))
        self.sum_of_squares = float(pivots[-1] ** 2)

    @property
    def mean(self) -> Array:
        """The posterior mean of the coefficients."""
        last = np.zeros(len(self.factor))
        last[-1] = self.factor[-1, -1]
        return -dtrtrs(self.factor, last, lower=True, trans=True)[0][:-1]

    @property
    def root(self) -> Array:
        """A triangular R such that R' R is the posterior covariance, for an error variance of 1."""
        return np.tril(dtrtri(self.factor[:-1, :-1], lower=True)[0])

    @property
    def effective_df(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix."""
        root = self.root
        return len(root) - float(np.einsum("ij,ij->j", root, root) @ self.prior_sd**-2)


# A mixture prior can raise a mean's variance, which the normal prior that replaces it cannot. So
# the replacement removes at least this share of the variance: any small positive number would do.
_MIN_VARIANCE_REDUCTION = 1e-3
_EP_ITERATIONS = 20  # of expectation propagation: a judgement, with no test of convergence


class NormalMixture(NamedTuple):
    """A prior on one mean: equally likely normal components, with these centres and sds."""

    centres: Array
    sds: Array

    def posterior(self, estimate: float, variance: float) -> tuple[float, float]:
        """Return the posterior mean and variance, given a normal estimate with this variance."""
        total = variance + self.sds**2
        weights = probabilities(-(np.log(total) + (estimate - self.centres) ** 2 / total) / 2)
        gain = self.sds**2 / total
        means = self.centres + gain * (estimate - self.centres)
        mean = weights @ means
        return float(mean), float(weights @ (gain * variance + (means - mean) ** 2))


def condition_intercepts(
    estimate: Array, cov: Array, to_means: Array, centres: Array, variances: Array, fixed: Mask
) -> tuple[Array, Array, Array]:
    """Update the intercepts N(estimate, cov) by independent normal priors on n of the means.

    Those means are `to_means` (n, m) times the intercepts, and their priors are N(centres,
    variances). Return the posterior mean, the posterior covariance and the gain (m, n), as in a
    Kalman update. The priors are conditional on the `fixed` intercepts, and leave those alone.
    """
    movable = _given(cov, fixed)
    total = to_means @ movable @ to_means.T + np.diag(variances)
    gain = np.linalg.solve(total, to_means @ movable).T
    kept = np.eye(len(cov)) - gain @ to_means
    updated = estimate + gain @ (centres - to_means @ estimate)
    return updated, kept @ cov @ kept.T + gain * variances @ gain.T, gain


def _given(cov: Array, fixed: Mask) -> Array:
    """Return a normal vector's covariance given its `fixed` entries, whose own may be singular."""
    if not fixed.any():
        return cov
    # Intercepts are standardised, so 1e-10 of the largest variance is safely rounding error.
    inverse = np.linalg.pinv(cov[np.ix_(fixed, fixed)], 1e-10, hermitian=True)
    return (cov - cov[:, fixed] @ inverse @ cov[fixed]) * np.outer(~fixed, ~fixed)


def intercepts_under_mixtures(
    estimate: Array, cov: Array, ar_at_one: Array, priors: dict[int, NormalMixture], fixed: Mask
) -> tuple[Array, Array]:
    """Return the mean and covariance of the intercepts N(estimate, cov), given mixture priors.

    `priors` has the priors of the means by the position of their series. The means are A(1)^-1
    times the intercepts, where A(1) = I - sum A_l is `ar_at_one`. The `fixed` ones stay.

    The method is expectation propagation (Minka, 2001). Each mixture is replaced by the normal
    prior that gives its mean the same two posterior moments, given the data and the replacements of
    the other mixtures.
    """
    if not priors:
        return estimate, cov
    to_means = np.linalg.inv(ar_at_one)[list(priors)]
    estimated_means, means_cov = to_means @ estimate, to_means @ _given(cov, fixed) @ to_means.T
    centres, variances = estimated_means, means_cov.diagonal() / _MIN_VARIANCE_REDUCTION
    for _ in range(_EP_ITERATIONS if len(priors) > 1 else 1):
        precision = np.linalg.inv(means_cov + np.diag(variances))
        # The cavity distribution of each mean: its posterior from the data and the other priors.
        cavity_means = centres + precision @ (estimated_means - centres) / precision.diagonal()
        cavity_variances = 1 / precision.diagonal() - variances
        cases = zip(priors.values(), cavity_means, cavity_variances, strict=True)
        means, new_variances = np.transpose([prior.posterior(*cavity) for prior, *cavity in cases])
        reduction = np.maximum(1 - new_variances / cavity_variances, _MIN_VARIANCE_REDUCTION)
        centres = cavity_means + (means - cavity_means) / reduction
        variances = cavity_variances * (1 / reduction - 1)
    return condition_intercepts(estimate, cov, to_means, centres, variances, fixed)[:2]
