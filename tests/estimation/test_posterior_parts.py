"""The parts of the Bayesian VARMA's posterior, each against a brute-force computation."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import expit, logit, softmax

import varma
from tests import oracles
from varma.estimation.bayes import regression, volatility
from varma.estimation.bayes.regression import coefficient_posterior
from varma.estimation.bayes.volatility import copula_correlations
from varma.estimation.minnesota import ma_prior


@pytest.mark.slow
@pytest.mark.parametrize("rows", [30, 200, 2000])
@pytest.mark.parametrize("ma", [-0.9, -0.4, 0, 0.7])
def test_the_quadrature_of_an_ma_coefficient_is_that_on_a_dense_grid(ma, rows):
    y = varma.Model(ma=ma).simulate(rows, rng=0)[:, 0]

    def evidence(theta):
        """Exact, with a flat prior on the log of the scale."""
        root = scipy.linalg.cholesky_banded(
            np.outer([1 + theta**2, theta], np.ones(rows)), lower=True
        )
        misfit = y @ scipy.linalg.cho_solve_banded((root, True), y)
        return -np.log(root[0]).sum() - rows / 2 * np.log(misfit)

    grid = np.linspace(-0.999, 0.999, 1000)
    mass = softmax([evidence(one) for one in grid] + scipy.stats.beta(3, 3, -1, 2).logpdf(grid))
    mean, spread = mass @ grid, np.sqrt(np.cov(grid, aweights=mass, ddof=0))
    found = coefficient_posterior(evidence, ma_prior)
    assert_allclose(found, [mean, spread], atol=0.1 * spread)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("centre", "spread"), [(-0.3, 0.05), (0, 0.2), (0.5, 0.01), (0.9, 0.3)])
def test_a_coefficient_of_one_sign_has_the_truncated_posterior(sign, centre, spread):
    distribution = scipy.stats.truncnorm(-centre / spread, (0.99 - centre) / spread, centre, spread)
    found = coefficient_posterior(
        lambda c: -(((sign * c - centre) / spread) ** 2) / 2, np.ones_like, sign
    )
    assert_allclose(
        found, [sign * distribution.mean(), distribution.std()], atol=0.05 * distribution.std()
    )


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_the_correlations_are_the_mode_that_a_search_finds(gaps):
    rng, lower = np.random.default_rng(0), np.tril_indices(3)
    z = rng.multivariate_normal(np.zeros(3), [[1, 0.9, -0.3], [0.9, 1, 0], [-0.3, 0, 1]], 60)
    z[:, 2], z[:35, 1] = oracles.with_gaps(z[:, 2], gaps, rng), np.nan if gaps else z[:35, 1]
    unit, seen = z / np.sqrt(np.nanmean(z**2, axis=0)), ~np.isnan(z)

    def cov_at(values):
        root = np.zeros((3, 3))
        root[lower] = values
        return root @ root.T

    def misfit(values):
        cov = cov_at(values)
        total = 9 / 60 * (np.linalg.slogdet(cov)[1] + np.trace(np.linalg.inv(cov)))
        for row, known in zip(unit, seen, strict=True):
            part = cov[known][:, known]
            total += np.linalg.slogdet(part)[1] + row[known] @ np.linalg.solve(part, row[known])
        return total

    cov = cov_at(scipy.optimize.minimize(misfit, np.eye(3)[lower]).x)
    scale = np.sqrt(np.diagonal(cov))
    assert_allclose(copula_correlations(z), cov / np.outer(scale, scale), atol=1e-4)


def test_the_error_distribution_has_the_mode_and_hessian_of_the_documented_posterior():
    distribution = oracles.ShrunkLaw(varma.Model(sigma=9.0), 5, 0.2, 0.9)
    errors = distribution.simulate(300, np.random.default_rng(0))[..., 0]
    errors[0, 40:50] = np.nan
    centre = [np.log(np.nanmean(errors**2)) / 2, np.log(4), logit(0.12), logit(0.95)]

    def log_posterior(point):
        nu, b = 2.1 + np.exp(point[1]), 0.999 * expit(point[3])
        v = np.exp(2 * point[0]) * (nu - 2) / nu
        h = oracles.squared_scales(errors[0], v, b * expit(point[2]), b, nu)[:-1]
        prior = scipy.stats.norm.logpdf(point, centre, [0.5, 0.75, 1, 1]).sum()
        return prior + np.nansum(scipy.stats.t.logpdf(errors[0], nu, scale=np.sqrt(h)))

    (point,), (cov,), converged = volatility.error_posterior(
        errors, np.zeros(errors.shape), 4, None
    )
    spread = np.sqrt(np.diagonal(cov))
    assert converged
    assert_allclose(oracles.numerical_gradient(log_posterior, point) * spread, 0, atol=1e-3)
    expected = np.linalg.inv(-oracles.numerical_hessian(log_posterior, point))
    assert_allclose((cov - expected) / np.outer(spread, spread), 0, atol=0.02)


def enumerated(estimate, cov, level, priors):
    """The intercepts' moments, over all choices of one normal component for each mean."""
    to_means, cases = np.linalg.inv(level)[list(priors)], []
    for choice in itertools.product(*(zip(*one, strict=True) for one in priors.values())):
        centres, spreads = np.transpose(choice)
        total = to_means @ cov @ to_means.T + np.diag(spreads**2)
        gain, miss = cov @ to_means.T @ np.linalg.inv(total), centres - to_means @ estimate
        evidence = scipy.stats.multivariate_normal(cov=total).logpdf(miss)
        cases.append((evidence, estimate + gain @ miss, cov - gain @ to_means @ cov))
    evidence, means, covs = map(np.array, zip(*cases, strict=True))
    mass = softmax(evidence)
    return mass @ means, np.tensordot(mass, covs, 1) + np.cov(means.T, aweights=mass, ddof=0)


@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-6), (3, 0.15)])
def test_the_steady_states_posterior_is_that_of_enumerating_the_drifts(rng, count, tolerance):
    level, root = np.eye(4) - rng.normal(0, 0.15, (4, 4)), np.eye(4) + rng.normal(0, 0.3, (4, 4))
    cov = root @ root.T / 400
    estimate = rng.multivariate_normal(level @ rng.choice([0, 0.3], 4), cov)
    priors = dict.fromkeys(range(count), regression.NormalMixture(np.zeros(2), np.array([0, 1.0])))
    mean, left = regression.intercepts_under_mixtures(
        estimate, cov, level, priors, np.zeros(len(cov), bool)
    )
    expected, spread = enumerated(estimate, cov, level, priors), np.sqrt(np.diagonal(cov))
    assert_allclose((mean - expected[0]) / spread, 0, atol=tolerance)
    # A mixture prior can raise the variance, which the normal prior that replaces it cannot.
    assert (np.diagonal(left) <= np.diagonal(cov) + 1e-15).all()
    if (np.diagonal(expected[1]) < np.diagonal(cov) * (1 - 1e-3)).any():
        assert_allclose((left - expected[1]) / np.outer(spread, spread), 0, atol=tolerance)
