"""Shocks that a change in volatility, or their independence, identifies."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import varma
from benchmarks.identification import (
    FORESIGHT,
    IMPACT,
    INVERTIBLE,
    VAR,
    sample,
    t_shocks,
    two_regimes,
)
from varma.structural import non_invertible

CHANGE, INDEPENDENT = varma.VolatilityChange(150), varma.NonGaussian()
SEARCHED = varma.NonGaussian(invertible=False)
pytestmark = pytest.mark.filterwarnings("ignore::varma.IdentificationWarning")


def test_the_results_of_svars(shared):
    fit = varma.fit(varma.read_table(shared / "data" / "svars_usa.csv"), order=(6, 0), method="ols")
    change, t = fit.identify(varma.VolatilityChange("1979Q3")), fit.identify(INDEPENDENT)
    assert_allclose([change.loglik, t.loglik], [-564.2994, -548.1502], atol=1e-4)
    assert_allclose(change.params, [0.3926, 0.1916, 1.2443], atol=1e-4)
    columns = [0.6119, 0.7556, -0.0290], [-0.5932, 1.2988, 0.1573], [0.2241, 0.1131, 0.7085]
    assert_allclose(change.impact.T, columns, atol=1e-4)
    assert_allclose(t.params, [4.643, 5.465, 2.890], atol=1e-3)
    columns = [0.5070, 0.4027, -0.0895], [-0.2955, 0.9260, 0.0960], [0.3133, 0.1318, 0.7850]
    assert_allclose(t.impact.T, columns, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [{"order": (2, 0)}, {"order": (1, 1)}, {"order": (2, 0), "rank": 1}]
)
def test_no_coefficients_have_a_higher_likelihood_of_the_two_regimes(form):
    truth = INVERTIBLE if "rank" not in form else varma.Model([[0.7, 0.3], [0.1, 0.9]])
    y, p = sample(truth, two_regimes(300, np.random.default_rng(1))), form["order"][0]
    fit = varma.fit(y, method="conditional", **form)

    def loglik(model):
        u = np.zeros(y.shape)
        for t in range(p, len(y)):
            u[t] = y[t] - model.intercept - sum(a @ y[t - 1 - i] for i, a in enumerate(model.ar))
            u[t] -= sum(b @ u[t - 1] for b in model.ma)
        normal = scipy.stats.multivariate_normal
        return sum(normal(cov=e.T @ e / len(e)).logpdf(e).sum() for e in (u[p:150], u[150:]))

    found = fit.identify(CHANGE)
    assert_allclose(loglik(found.model), found.loglik)
    is_free = ~fit.params.index.str.startswith("chol")

    def loss(free):
        params = fit.params.copy()
        params[is_free] = free
        return -loglik(fit.at(params).model) / len(y)

    best = scipy.optimize.minimize(loss, fit.params[is_free], method="SLSQP", tol=1e-11)
    assert_allclose(found.loglik, -best.fun * len(y), atol=1e-4)


@pytest.mark.slow
def test_the_t_likelihood_is_scipys_at_its_maximum(rng):
    fit = varma.fit(sample(VAR, t_shocks(200, rng)), order=(1, 0), method="ols")
    found, u = fit.identify(INDEPENDENT), fit.residuals.dropna().to_numpy()

    def loss(x):
        impact, nu = x[:4].reshape(2, 2), x[4:]
        terms = scipy.stats.t.logpdf(u @ np.linalg.inv(impact).T, nu, scale=np.sqrt(1 - 2 / nu))
        return len(u) * np.linalg.slogdet(impact)[1] - terms.sum()

    x = np.append(found.impact, found.params)
    assert_allclose(-loss(x), found.loglik)
    bounds = [(None, None)] * 4 + [(2.1, 200)] * 2
    assert scipy.optimize.minimize(loss, x, bounds=bounds).fun > loss(x) - 1e-5


@pytest.mark.parametrize(
    ("shocks", "draw"), [(CHANGE, two_regimes), (INDEPENDENT, t_shocks), (SEARCHED, t_shocks)]
)
def test_the_order_and_units_of_the_series_change_nothing(shocks, draw):
    y = pd.DataFrame(sample(FORESIGHT, draw(300, np.random.default_rng(0))), columns=["a", "b"])
    one, other = (
        varma.fit(data, order=(1, 1), method="penalised").irf(4, shocks).values
        for data in (y, y[["b", "a"]] * [1e4, 1e-3])
    )
    assert_allclose(other[:, ::-1, ::-1] / [[1e-3], [1e4]], one, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [INVERTIBLE, FORESIGHT])
def test_the_roots_are_placed_and_the_shocks_recovered(truth, rng):
    shocks = t_shocks(800, rng)
    fit = varma.fit(sample(truth, shocks), order=(1, 1), method="penalised")
    assert (abs(fit.identify(SEARCHED).zeros()) < 1).sum() == (abs(truth.zeros()) < 1).sum()
    found = np.asarray(fit.structural_shocks(SEARCHED))[1:]
    assert (abs(np.corrcoef(found.T, shocks[-799:].T)[:2, 2:]).max(axis=0) > 0.95).all()


def test_the_circle_has_the_solution_and_the_jacobian_of_a_dense_matrix(rng):
    rows, lags = rng.integers(7, 9), rng.normal(size=(3, 2, 2))
    dense = sum(np.kron(np.roll(np.eye(rows), j, 0), lag) for j, lag in enumerate(lags))
    v = rng.normal(size=(rows, 2))
    assert_allclose(dense @ non_invertible.shocks_of(v, lags).ravel(), v.ravel())
    assert_allclose(rows * non_invertible.log_jacobian(lags, rows), -np.linalg.slogdet(dense)[1])


@pytest.mark.slow
@pytest.mark.parametrize(("shocks", "draw"), [(CHANGE, two_regimes), (INDEPENDENT, t_shocks)])
@pytest.mark.parametrize("bands", ["bootstrap", "posterior"])
def test_bands_have_the_spread_of_the_estimates(shocks, draw, bands):
    rng = np.random.default_rng(0)
    fits = [varma.fit(sample(VAR, draw(300, rng)), order=(1, 0), method="ols") for _ in range(60)]
    low, high = np.quantile([fit.irf(1, shocks) for fit in fits], [0.16, 0.84], axis=0)
    banded = [fit.irf(1, shocks, bands, rng, alpha=0.32, draws=50) for fit in fits[:8]]
    widths = np.median([one.upper.values - one.lower.values for one in banded], axis=0)
    assert 0.8 < np.mean(widths / (high - low)) < 1.25
    assert all((one.lower.values[0].diagonal() > 0.5).all() for one in banded)  # they are matched


def test_volatility_picks_the_regime_and_append_changes_nothing():
    y = pd.DataFrame(sample(VAR, two_regimes(300, np.random.default_rng(0))))
    fit = varma.fit(y[:280], order=(1, 0))
    first, second = fit.irf(2, CHANGE), fit.append(y[280:]).irf(2, CHANGE, volatility=290)
    assert_allclose(second, first * np.sqrt(fit.identify(CHANGE).params.to_numpy()))
    assert "that from 150" in second.caption


@pytest.mark.filterwarnings("default::varma.IdentificationWarning")
def test_normal_shocks_of_constant_variance_warn():
    fit = varma.fit(INVERTIBLE.simulate(300, rng=0), order=(1, 1), method="penalised")
    for shocks, text in {
        CHANGE: "same relative",
        INDEPENDENT: "are normal",
        SEARCHED: "cannot tell",
    }.items():
        with pytest.warns(varma.IdentificationWarning) as caught:
            fit.irf(2, shocks)
        assert any(text in str(warning.message) for warning in caught)


def test_a_var_has_no_roots_to_place():
    fit = varma.fit(sample(VAR, t_shocks(300, np.random.default_rng(0))), order=(1, 0))
    with pytest.warns(varma.IdentificationWarning, match="no MA roots"):
        assert_allclose(fit.irf(2, SEARCHED), fit.irf(2, INDEPENDENT))


@pytest.mark.parametrize(
    ("order", "call", "message"),
    [
        ((1, 0), lambda fit: fit.irf(2, varma.VolatilityChange(297)), "each needs more than 5"),
        ((1, 0), lambda fit: fit.irf(2, varma.VolatilityChange(400)), "within the sample"),
        ((0, 5), lambda fit: fit.irf(2, SEARCHED), "at most 8 roots"),
        ((1, 0), lambda fit: fit.irf(2, INDEPENDENT, "delta"), "'bootstrap'"),
        ((1, 0), lambda fit: fit.irf(2, INDEPENDENT, "bootstrap", resample="wild"), "not keep"),
        ((1, 0), lambda fit: fit.irf(2, varma.NonGaussian), r"Pass NonGaussian\(...\)"),
        ((1, 0), lambda fit: fit.irf(2, [INDEPENDENT, CHANGE]), "Several instruments, or"),
        ((1, 0), lambda fit: fit.irf(2, lambda model: IMPACT), r"\(model, residuals\)"),
    ],
)
def test_refusals(order, call, message):
    fit = varma.fit(VAR.simulate(300, rng=0), order=order, method="penalised")
    with pytest.raises(varma.VarmaError, match=message):
        call(fit)
