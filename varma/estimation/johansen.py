"""Johansen's reduced-rank regression for a cointegrated VAR, and its standard errors."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from varma._errors import VarmaError
from varma._linalg import nonzero_sds, upper_triangle
from varma._parallel import estimating
from varma._types import Array, Mask
from varma.estimation import autoregression, notes
from varma.estimation.covariance import CovarianceSource
from varma.estimation.estimate import Estimate
from varma.estimation.least_squares import concentrated_loglik, lagged, least_squares
from varma.model.error_correction import ErrorCorrection
from varma.model.presample import Conditional
from varma.model.specification import Regression, Specification, mean_to_equation


class Canonical(NamedTuple):
    """The reduced-rank regression of `changes` on `levels`, corrected for `others`."""

    # The first three are columns of the data's QR factor R, which has the same cross products.
    changes: Array
    levels: Array  # y_{t-1}, and then any constant or trend restricted to the relations
    others: Array  # the lagged differences, and then the unrestricted regressors
    correlations: Array  # squared, the largest first
    vectors: Array  # the canonical vectors of `levels`, by column


def canonical_correlations(
    y: Array, x: Array, regression: Regression, p: int, span: Array | None = None
) -> Canonical:
    """Compute the canonical correlations between the differences and lagged levels of a VAR(p).

    y is (T, m), and x (T, k) has the equation's regressors. `span` is H in a restriction
    beta = H phi, which leaves the coefficient of a restricted constant or trend free.
    """
    restricted, free = _restricted_and_free_columns(regression)
    changes = np.diff(y, axis=0, prepend=y[:1])
    levels = np.hstack([lagged(y, 1), x[:, restricted]])[p:]
    others = np.hstack([lagged(changes, p - 1), x[:, free]])[p:]
    data = np.hstack([others, levels, changes[p:]])
    norms = np.linalg.norm(data, axis=0)
    triangle = upper_triangle(data / np.where(norms > 0, norms, 1))
    # The columns have length 1, so a pivot below 1e-12 is taken for rounding error (a judgement).
    if len(triangle) < len(norms) or abs(np.diagonal(triangle)).min() < 1e-12:
        raise autoregression.PredictableError(p)
    k, n = others.shape[1], levels.shape[1]
    basis = np.linalg.qr(triangle[k:, k + n :])[0]
    root, units = triangle[k : k + n, k : k + n], norms[k : k + n, None]
    if span is None:
        rotation, singular, _ = np.linalg.svd(basis[:n], full_matrices=False)
        vectors = scipy.linalg.solve_triangular(root, rotation) / units
    else:
        restriction = scipy.linalg.block_diag(span, np.eye(len(restricted)))
        axes, root = np.linalg.qr(root @ (units * restriction))
        rotation, singular, _ = np.linalg.svd(axes.T @ basis[:n], full_matrices=False)
        vectors = restriction @ scipy.linalg.solve_triangular(root, rotation)
    others, levels, changes = np.split(triangle * norms, [k, k + n], axis=1)
    return Canonical(changes, levels, others, singular**2, vectors)


def johansen_applies(spec: Specification) -> bool:
    """Return whether `estimate_johansen` maximises this specification's likelihood."""
    form, regression = spec.form, spec.regression
    if not isinstance(form, ErrorCorrection) or form.q or spec.presample.is_exact:
        return False
    if spec.prior is not None or not spec.noise.is_gaussian:
        return False
    is_in_equation = regression.k == len(regression.shift)
    return form.is_free_in_span and is_in_equation and spec.is_regression_free


def estimate_johansen(spec: Specification, y: Array, x: Array) -> Estimate:
    """Return `reduced_rank_estimate` with warnings about extra unit roots and a small sample."""
    estimate, form = reduced_rank_estimate(spec, y, x), spec.form
    persistent = notes.persistent(form.reduced(estimate.theta), len(y), form.unit_roots or 0)
    return replace(estimate, notes=(*persistent, *notes.size(spec.size, y[form.p :].size)))


@estimating()
def reduced_rank_estimate(spec: Specification, y: Array, x: Array) -> Estimate:
    """Estimate the error correction model, without warnings, if `johansen_applies(spec)`."""
    form, regression = spec.form, spec.regression
    assert isinstance(form, ErrorCorrection)
    m, rank, p = form.m, form.rank, form.p
    centre = y.mean(axis=0) * regression.constant
    solved = canonical_correlations(y - centre, x, regression, p, form.span)
    relations = solved.vectors[:, :rank] @ np.linalg.inv(solved.vectors[:m][form.anchors, :rank])
    # `others` is zero below its first n rows and fits those exactly, so the rest determine alpha.
    deviations, n = solved.levels @ relations, solved.others.shape[1]
    alpha = least_squares(deviations[n:], solved.changes[n:])[0].T
    rest = solved.changes - deviations @ alpha.T
    sigma = rest[n:].T @ rest[n:] / (len(y) - p)
    coefficients = scipy.linalg.solve_triangular(solved.others[:n], rest[:n]) if n else rest[:n]
    gamma, terms = np.split(coefficients.T, [(p - 1) * m], axis=1)

    stack = form.offset.copy()
    form.alpha(stack)[:], form.beta(stack)[:] = alpha, relations[:m]
    stack[form.spans["gamma"]] = gamma.reshape(m, p - 1, m).swapaxes(0, 1)
    form.split(stack).chol[:] = autoregression.as_blocks(stack[:0], sigma).chol
    theta, (restricted, free) = form.read_off(stack), _restricted_and_free_columns(regression)
    coefs = np.zeros((m, x.shape[1]))
    coefs[:, free], coefs[:, restricted] = terms, alpha @ relations[m:].T
    if k := len(regression.shift):
        coefs[:, :k] = _terms_to_mean(spec, theta, coefs[:, :k], np.sqrt(np.diagonal(sigma)))
        coefs[:, 0] += (centre - form.on_common_trends(stack, centre)) * regression.constant
    return Estimate(
        spec,
        theta,
        spec.completed(theta, coefs),
        "johansen",
        concentrated_loglik(sigma, len(y) - p),
        np.arange(len(y)) >= p,
    )


def johansen_start(spec: Specification, y: Array, x: Array) -> tuple[Array, Array] | None:
    """Return Johansen's (theta, coefs) as starting values, or None if the method does not apply.

    The exact likelihood differs only by the first rows. Starting from the relations' sample means
    instead would imply no drift, which is poor for trending data.
    """
    if spec.form.rank is None or spec.observation.cumulators or np.isnan(y).any():
        return None
    conditional = replace(spec, presample=Conditional(spec.form.p, spec.form.p))
    if johansen_applies(conditional):
        with suppress(VarmaError):
            estimate = reduced_rank_estimate(conditional, y, x)
            return estimate.theta, estimate.coefs
    return None


def _restricted_and_free_columns(regression: Regression) -> tuple[list[int], list[int]]:
    """Return the columns of x that enter only the cointegrating relations, and the free ones."""
    restricted = {"c": [0], "ct": [1]}.get(regression.trend, [])
    absent = [1] if regression.trend == "drift" else restricted
    return restricted, [j for j in range(regression.pattern.shape[1]) if j not in absent]


def _terms_to_mean(spec: Specification, theta: Array, terms: Array, scale: Array) -> Array:
    """Convert deterministic terms (m, k) to mean-adjusted form. `scale` has the errors' sds."""
    regression = spec.regression
    unknown = np.ones(terms.shape, dtype=bool)
    unknown[:, 0] = np.isnan(regression.pattern[:, 0])
    units = np.repeat(scale, terms.shape[1])
    matrix = mean_to_equation(spec.form.blocks(theta), regression.shift) / units[:, None]
    coefs = np.zeros(terms.shape)
    coefs[unknown] = least_squares(matrix[:, unknown.ravel()], terms.ravel() / units)[0]
    return coefs


class JohansenSource:
    """A `CovarianceSource` that converts the joint covariance of all parameters to Johansen's.

    The relations converge at the rate T and the short-run dynamics at sqrt(T). So their errors are
    independent in the limit, and each group's covariance takes the other group as known.
    """

    def __init__(self, joint: CovarianceSource, spec: Specification) -> None:
        form, rest = spec.form, (0, spec.size - spec.form.size)
        self.joint = joint
        self.is_alpha_or_chol = np.pad(form.params_in("alpha", "chol"), rest)
        self.is_long_run = np.pad(form.params_in("beta"), rest)
        self.is_dynamic = np.pad(~form.params_in("beta"), rest)
        if spec.regression.trend == "c":  # the restricted constants count as long-run parameters
            self.is_long_run[form.size :][: form.rank] = True

    def covariance(self, kind: str, lags: int) -> Array:
        """Return cov(all | long-run parameters) + cov(long-run parameters | alpha, sigma)."""
        cov = self.joint.covariance(kind, lags)
        if np.isnan(cov).any():
            return cov
        added = _explained_cov(cov - _explained_cov(cov, self.is_alpha_or_chol), self.is_long_run)
        added[self.is_dynamic], added[:, self.is_dynamic] = 0, 0
        return cov - _explained_cov(cov, self.is_long_run) + added


def _explained_cov(cov: Array, known: Mask) -> Array:
    """Return C[:, k] C[k, k]^-1 C[k, :], which conditioning on the parameters k removes from C."""
    links = cov[:, known] / nonzero_sds(cov)[known]
    return links @ np.linalg.solve(links[known] / nonzero_sds(cov)[known, None], links.T)
