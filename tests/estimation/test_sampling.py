"""Chains against grids and conjugate posteriors, and what a sampled fit does with them."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import varma
from varma.estimation import nuts
from varma.estimation.estimate import Chains

pytest.importorskip("nutpie")
pytestmark = pytest.mark.slow
SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]
# Fits to short samples warn, and so do chains with a single divergence.
short = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


def assert_quantiles(sampled, name, cdf):
    """The true law leaves each share below the chains' quantile, to four Monte Carlo errors."""
    table = sampled.to_frame().loc[name]
    assert table["r_hat"] < 1.02
    found = cdf(np.quantile(sampled.to_arviz().posterior[name], SHARES))
    errors = np.sqrt(np.multiply(SHARES, np.subtract(1, SHARES)) / min(table["ess"], 4000))
    assert (abs(found - SHARES) < 4 * errors).all(), (name, found)


def on_grid(grid, weights):
    return lambda x: np.interp(x, grid, (weights.cumsum() - weights / 2) / weights.sum())


def integrated(y, autocov, prior):
    """The likelihood's integral over a flat mean and Jeffreys' sigma, and the laws of those."""
    root = np.linalg.cholesky(scipy.linalg.toeplitz(autocov))
    ones, white = scipy.linalg.solve_triangular(root, np.c_[np.ones(len(y)), y], lower=True).T
    mean, dof = ones @ white / (ones @ ones), len(y) - 1
    squares = ((white - mean * ones) ** 2).sum()
    weight = prior / np.diagonal(root).prod() / np.linalg.norm(ones) * (squares / dof) ** (-dof / 2)
    return weight, mean, np.sqrt(squares / dof / (ones @ ones)), squares


@short
@pytest.mark.parametrize(("ar", "ma"), [(0, -0.8), (0.9, 0)])
def test_a_short_arma_has_the_quantiles_of_a_grid(ar, ma):
    y, lags = varma.Model(ar, ma, mean=3).simulate(30, rng=1)[:, 0], np.arange(30)
    grid = np.linspace(-1, 1, 2001)[1::2]
    if ar:  # a flat prior on the intercept is 1 - ar on the mean
        parts = [integrated(y, one**lags / (1 - one**2), 1 - one) for one in grid]
    else:
        parts = [integrated(y, np.r_[1 + one**2, one, np.zeros(28)], 1) for one in grid]
    weights, means, scales, squares = np.array(parts)[..., None].transpose(1, 0, 2)
    weights = weights[:, 0] / weights.sum()
    sampled = varma.fit(y, order=(1, 0) if ar else (0, 1)).sample(2000, rng=0)
    first, chol, mean = sampled.params.index
    assert_quantiles(sampled, first, on_grid(grid, weights))
    assert_quantiles(sampled, chol, lambda x: weights @ scipy.stats.chi2.sf(squares / x**2, 29))
    assert_quantiles(sampled, mean, lambda x: weights @ scipy.stats.t.cdf(x, 29, means, scales))


@pytest.fixture(scope="module")
def data():
    return varma.datasets.us_macro()[["infl", "unemp"]].iloc[-60:]


@pytest.fixture(scope="module")
def conjugate(data):
    """Draws of a VAR(1)'s coefficients (intercept and lags by equations), and of sigma."""
    x, y = np.c_[np.ones(59), data[:-1]], data[1:].to_numpy()
    coefs, rng = np.linalg.lstsq(x, y, rcond=None)[0], np.random.default_rng(0)
    errors = y - x @ coefs
    sigma = scipy.stats.invwishart(59 - 3, errors.T @ errors).rvs(50_000, rng)
    normal = np.linalg.cholesky(np.linalg.inv(x.T @ x)) @ rng.normal(size=(50_000, 3, 2))
    return coefs + normal @ np.linalg.cholesky(sigma).swapaxes(1, 2), sigma


@pytest.fixture(scope="module")
def sampled(data):
    with pytest.warns(varma.UnitRootWarning):
        fit = varma.fit(data, order=(1, 0), method="ols")
    return fit.sample(rng=0)


@short
@pytest.mark.parametrize("method", ["ols", "conditional"])
def test_a_var_has_the_normal_inverse_wishart_quantiles(data, conjugate, method):
    sampled = varma.fit(data, order=(1, 0), method=method).sample(rng=0)
    coefs, chol = conjugate[0], np.linalg.cholesky(conjugate[1])
    means = np.linalg.solve(np.eye(2) - coefs[:, 1:].swapaxes(1, 2), coefs[:, 0, :, None])[..., 0]
    constants = coefs[:, 0] if method == "ols" else means
    expected = np.c_[coefs[:, 1:].reshape(-1, 4), chol[:, [0, 1, 1], [0, 0, 1]], constants]
    for name, draws in zip(sampled.params.index, np.sort(expected.T), strict=True):
        assert_quantiles(sampled, name, on_grid(draws, np.ones(len(draws))))


@short
def test_a_weak_relation_has_the_quantiles_of_a_grid():
    model = varma.Model.from_error_correction([[-0.25], [0.1]], [[1], [-1]])
    y = pd.DataFrame(model.simulate(60, rng=3), columns=["a", "b"])
    fit = varma.fit(y, order=(1, 0), rank=1, trend="n", method="conditional")
    # With alpha and sigma integrated out, in the angle of beta, whose tails are Cauchy's.
    angles, changes, levels = np.linspace(-1.57, 1.57, 4001), np.diff(y, axis=0), y[:-1].to_numpy()
    weights = []
    for angle in angles:
        z = levels @ [np.cos(angle), np.sin(angle)]
        errors = changes - np.outer(z, z @ changes / (z @ z))
        weights.append(np.linalg.det(errors.T @ errors / 59) ** (-58 / 2) / (z @ z))
    cdf = on_grid(np.tan(angles), np.array(weights))
    assert_quantiles(fit.sample(2000, rng=0), "beta[b,ec1]", cdf)


@short
def test_t_shocks_have_the_quantiles_of_a_grid():
    y = np.random.default_rng(0).standard_t(4, 80)
    excess, chol = np.geomspace(0.02, 190, 200), np.geomspace(0.5, 12, 300)
    nu = 2.1 + excess[:, None]
    logs = scipy.stats.t.logpdf(y[:, None, None], nu, scale=chol * np.sqrt(1 - 2 / nu)).sum(axis=0)
    weights = np.exp(logs - logs.max()) * scipy.stats.norm.pdf(np.log(nu - 2.1), np.log(4), 0.75)
    sampled = varma.fit(y, order=(0, 0), trend="n", noise="t").sample(rng=0)
    assert_quantiles(sampled, "nu", on_grid(nu[:, 0], weights.sum(axis=1)))
    assert_quantiles(sampled, "chol[y1,y1]", on_grid(chol, weights.sum(axis=0)))


def test_forecasts_are_the_posterior_predictive_law(data, sampled, conjugate):
    (coefs, sigma), rng = conjugate, np.random.default_rng(1)
    path = np.tile(data.iloc[-1], (len(coefs), 1))
    for _ in range(8):
        shocks = np.linalg.cholesky(sigma) @ rng.normal(size=(len(path), 2, 1))
        path = coefs[:, 0] + np.einsum("ni,nij->nj", path, coefs[:, 1:]) + shocks[..., 0]
    forecast, spread = sampled.forecast(8), path.std(axis=0)
    found = forecast.quantile(SHARES).iloc[-1].to_numpy().reshape(-1, 2)
    assert_allclose(found / spread, np.quantile(path, SHARES, axis=0) / spread, atol=0.15)
    assert_allclose(forecast.stderr.iloc[-1], spread, rtol=0.08)
    plain = sampled.forecast(8, parameter_uncertainty=False)
    assert (plain.stderr.iloc[-1] < 0.9 * spread)["unemp"]
    assert plain.mean.equals(sampled.at(sampled.params).forecast(8).mean)
    paths = np.asarray(pickle.loads(pickle.dumps(forecast)).simulate(4000, rng=0))[:, -1]
    assert_allclose((paths[:, None] < found).mean(axis=0).T, [SHARES] * 2, atol=0.03)


def test_a_scenario_holds_at_every_draw(sampled):
    forecast = sampled.forecast(3, given={"unemp": [9.0]})
    assert_allclose(forecast.conf_int().iloc[0].xs("unemp", level=1), 9)
    assert_allclose(np.asarray(forecast.simulate(50, rng=0))[:, 0, 1], 9)
    assert forecast.baseline.mean.equals(sampled.forecast(3).mean)


def test_standard_errors_intervals_and_bands_are_the_chains(sampled):
    draws = sampled.draws(4000, rng=0)
    assert_allclose(sampled.stderr, draws.std())
    assert_allclose(sampled.conf_int(0.1), draws.quantile([0.05, 0.95]).T)
    bands = sampled.irf(0, bands="posterior", draws=4000, alpha=0.1, rng=0)
    assert_allclose(bands.upper[0, 0, 0], draws["chol[infl,infl]"].quantile(0.95), rtol=1e-3)
    assert "4 chains of 1000 draws: R-hat at most 1.00" in " ".join(str(sampled.summary()).split())


def test_chains_are_saved_and_survive_new_data_but_no_refit(sampled, data, tmp_path):
    sampled.save(tmp_path / "fit.varma")
    loaded = varma.load(tmp_path / "fit.varma")
    assert loaded.to_frame().equals(sampled.to_frame())
    assert loaded.to_arviz().sample_stats.equals(sampled.to_arviz().sample_stats)
    assert sampled.apply(data[5:]).stderr.equals(sampled.stderr)
    with pytest.warns(varma.UnitRootWarning):
        assert "r_hat" not in sampled.apply(data, refit=True).to_frame()


@short
def test_a_seed_repeats_its_chains(sampled):
    first, again, other = (sampled.sample(10, rng=seed).stderr for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)


def test_short_chains_warn_and_the_fit_keeps_that_note(sampled):
    with pytest.warns(varma.ConvergenceWarning, match="effective sample"):
        found = sampled.sample(20, rng=0)
    assert "effective sample" in " ".join(found.notes)
    assert "WARNINGS" in repr(found)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"r_hat": np.array([1.02])}, "R-hat is 1.020 for x"),
        ({"diverging": np.eye(2, 9, dtype=bool)}, "divergences in 2 of 18"),
    ],
)
def test_each_diagnostic_is_named(change, text):
    none = np.zeros((2, 9), dtype=bool)
    chains = Chains(np.zeros((2, 9, 1)), 1.0 * none, none, ~none, np.ones(1), np.full(1, 500))
    assert not chains.convergence_warning(["x"])
    assert text in chains._replace(**change).convergence_warning(["x"])


@short
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, y: varma.fit(y, prior="minnesota").sample(), r"no joint density.*order="),
        (
            lambda fit, y: varma.fit(
                y.drop("2000Q1").reindex(y.index), order=(1, 0), noise="t"
            ).sample(),
            "'infl' lacks 2000Q1",
        ),
        (lambda fit, y: fit.sample(chains=1), "chains"),
        (lambda fit, y: fit.sample(target_accept=1), "between 0 and 1"),
        (lambda fit, y: fit.news(y), r"before sample\(\)"),
        (lambda fit, y: fit.with_cov("hac"), "chains' covariance"),
        (lambda fit, y: fit.at(fit.params).to_arviz(), "no chains"),
    ],
)
def test_what_chains_cannot_do_is_refused(sampled, data, call, message):
    with pytest.raises(varma.VarmaError, match=message):
        call(sampled, data)


@short
def test_a_ridge_needs_a_prior():
    y = np.random.default_rng(0).normal(size=(100, 2))
    fits = (varma.fit(y[i:], order=(2, 2), starts=1) for i in range(20))
    fit = next(one for one in fits if "ridge" in " ".join(one.notes))
    with pytest.raises(varma.ModelError, match="prior='minnesota'"):
        fit.sample()


@short
def test_heavy_tails_are_not_taken_for_a_ridge():
    model = varma.Model([[[0.6, 0.1], [0, 0.5]]], [[[0.5, 0], [0.2, 0.4]]])
    y = model.simulate(300, noise=np.random.default_rng(0).standard_cauchy((300, 2)))
    fit = varma.fit(y, order=(1, 1), noise="t", starts="hrk")
    assert "degrees of freedom" in " ".join(fit.notes)
    assert fit.sample(20, rng=0, chains=2).draws(5, rng=0).shape == (5, len(fit.params))


@pytest.mark.parametrize(("dof", "is_heavy"), [(1, True), (4, False)])
def test_a_posterior_without_a_variance_is_named(dof, is_heavy):
    draws, none = np.random.default_rng(0).standard_t(dof, (4, 1000, 1)), np.zeros((4, 1000), bool)
    chains = Chains(draws, 1.0 * none, none, none, np.ones(1), np.full(1, 500))
    assert ["'x' has such heavy tails" in text for _, text in chains.notes(["x"])] == [
        True
    ] * is_heavy


def test_a_missing_sampler_is_named(sampled, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    with pytest.raises(ImportError, match="pip install nutpie"):
        sampled.sample()


def test_a_sampler_that_fails_to_load_is_not_called_missing(sampled, monkeypatch, tmp_path):
    (tmp_path / "nutpie.py").write_text("raise ImportError('DLL load failed')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("nutpie", "nutpie.compiled_pyfunc"):
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=r"^DLL load failed$"):
        sampled.sample()
    assert sampled.to_arviz().posterior.sizes["chain"] == 4  # which needs no sampler


def test_the_effective_sample_is_the_least_of_the_bulk_and_the_five_percent_tails(sampled):
    arviz, posterior = nuts.import_arviz(), sampled.to_arviz().posterior
    for name, found in sampled.to_frame()["ess"].items():
        draws = posterior[name].values
        tails = [1.0 * (draws <= limit) for limit in np.quantile(draws, [0.05, 0.95])]
        sizes = [arviz.ess(tail, method="mean") for tail in tails]
        assert found == pytest.approx(min(arviz.ess(draws, method="bulk"), *sizes))


@short
def test_names_with_a_slash_reach_arviz_and_stay_apart(y):
    sampled = varma.fit(y.set_axis(["USD/EUR", "USD|EUR"], axis=1), order=(1, 0)).sample(20, rng=0)
    posterior = sampled.to_arviz().posterior
    found = [float(draws.median()) for draws in posterior.data_vars.values()]
    assert found == pytest.approx(sampled.to_frame()["median"].tolist())
    assert len(nuts.import_arviz().summary(sampled.to_arviz())) == len(found)
