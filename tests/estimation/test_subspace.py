"""The subspace estimate, and maximum likelihood for a McMillan degree."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma
from benchmarks.designs import HARD_DESIGNS, KRONECKER_DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::varma.SmallSampleWarning")


def degree(fit):
    return len(fit.model.innovation_form()[0])


def test_the_estimate_is_that_of_regressions_on_the_canonical_variates(rng):
    y, h, n = KRONECKER_DESIGNS[1, 2, 0].simulate(150, rng), 3, rng.integers(1, 8)
    w = np.pad(y - y.mean(axis=0), ((2 * h, 2 * h), (0, 0)))  # zeros give the divisor T
    past = np.hstack([np.roll(w, lag, axis=0) for lag in range(1, h + 1)])
    future = np.hstack([np.roll(w, -lead, axis=0) for lead in range(h)])
    of_past, of_future = np.linalg.qr(past)[0], np.linalg.qr(future)[0]
    left, correlations, _ = np.linalg.svd(of_past.T @ of_future)
    x = of_past @ left[:, :n]
    c = (x.T @ w).T
    both = np.linalg.lstsq(np.hstack([x, w - x @ c.T]), np.roll(x, -1, axis=0), rcond=None)[0].T
    a, k = both[:, :n], both[:, n:]
    fit = varma.cca(y, n, horizon=h)
    assert_allclose(fit.singular_values, correlations, atol=1e-10)
    expected = [c @ np.linalg.matrix_power(a, j) @ k for j in range(8)]
    assert_allclose(fit.model.irf(8)[1:], expected, atol=1e-7)
    errors = fit.model.residuals(y)[h:]
    assert_allclose(fit.model.sigma, errors.T @ errors / len(errors), rtol=1e-6)
    assert fit.loglik == pytest.approx(fit.model.loglik(y))


@pytest.mark.slow
@pytest.mark.parametrize("indices", HARD_DESIGNS, ids=str)
def test_the_degree_is_found_in_nine_samples_of_ten(indices):
    fits = map(varma.cca, HARD_DESIGNS[indices].simulate(500, rng=7, paths=30))
    assert [degree(fit) for fit in fits].count(sum(indices)) >= 27


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_the_estimate_is_stationary_and_invertible_whatever_the_data(rng):
    noise = rng.normal(size=(60, 3))
    y = np.column_stack([(1 + noise[:, 0]).cumsum(), np.diff(noise[:, 1], prepend=0), noise[:, 2]])
    model = varma.cca(y, rng.integers(0, 10)).model
    assert model.is_stationary
    assert model.is_invertible


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
def test_a_linear_map_of_the_series_changes_nothing(rng):
    y, mixing = HARD_DESIGNS[1, 1, 1].simulate(200, rng), rng.normal(size=(3, 3))
    fit, other = varma.cca(y), varma.cca(y @ mixing.T)
    assert_allclose(other.forecast(4).mean, fit.forecast(4).mean @ mixing.T, atol=1e-7)


@pytest.mark.slow
def test_bootstrap_standard_errors_are_near_the_spread_of_the_estimates():
    samples = KRONECKER_DESIGNS[1, 1].simulate(400, rng=0, paths=300)
    spread = np.std([varma.cca(y, 2).params for y in samples], axis=0)
    fits = [varma.cca(y, 2) for y in samples[:3]]
    assert_allclose(np.mean([fit.stderr for fit in fits], axis=0), spread, rtol=0.25)
    assert "bootstrap" in fits[0].summary()


@pytest.mark.slow
def test_standard_errors_warn_of_a_degree_that_is_too_high():
    fit = varma.cca(KRONECKER_DESIGNS[1, 0].simulate(200, rng=0), 3)
    with pytest.warns(varma.IdentificationWarning, match="heavy tails"):
        assert np.isfinite(fit.stderr).all()


@pytest.mark.slow
def test_a_form_in_another_order_is_saved_restricted_and_used_as_a_start():
    y = pd.DataFrame(
        KRONECKER_DESIGNS[1, 0].simulate(400, rng=0)[:, ::-1] * [1, 5], columns=["b", "a"]
    )
    fit, maximum = varma.cca(y), varma.fit(y, degree=1)
    assert fit.template == maximum.template
    assert "a0[b,a]" in fit.params
    assert maximum.loglik == pytest.approx(varma.fit(y[["a", "b"]], kronecker=(1, 0)).loglik)
    assert_allclose(maximum.template.extract(maximum.model), maximum.params[:-2], atol=1e-8)
    assert varma.fit(y, starts=fit).loglik == pytest.approx(maximum.loglik)
    fixed = varma.fit(y, degree=1, fixed={"ar1[a,a]": maximum.params["ar1[a,a]"]})
    assert fixed.loglik == pytest.approx(maximum.loglik)
    assert varma.hrk(y, fit.template, stage3=True).params["a0[b,a]"] == pytest.approx(
        -0.1, abs=0.02
    )
    fit.save(file := io.BytesIO())
    for copy in (varma.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit))):
        assert copy.singular_values.equals(fit.singular_values)
        assert copy.summary() == fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("indices", [(0, 2), (2, 1), (1, 1, 1, 0, 0, 0)], ids=str)
@pytest.mark.parametrize("method", ["exact", "penalised"])
def test_a_fit_by_degree_is_well_conditioned_and_ignores_the_order_of_the_series(indices, method):
    y = HARD_DESIGNS[indices].simulate(500, rng=2)
    fit, turned = (varma.fit(one, degree=sum(indices), method=method) for one in (y, y[:, ::-1]))
    assert fit.loglik == pytest.approx(turned.loglik, abs=1e-5)
    assert fit.loglik > varma.fit(y, kronecker=indices, method=method).loglik - 0.01
    assert degree(fit) == sum(indices)
    assert abs(fit.params.filter(regex="^(a0|ar|ma1|ma2)")).max() < 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: varma.cca(y, -1), "degree must be"),
        (lambda y: varma.cca(y, 5, horizon=2), "Raise horizon"),
        (lambda y: varma.cca(y[:20], 12), "Lower degree"),
        (lambda y: varma.cca(y.mask(y > 3)), "needs complete data"),
        (lambda y: varma.cca(y).with_cov("hac").stderr, "has no cov='hac'"),
        (lambda y: varma.fit(y, degree=2, order=(1, 1)), "only one of"),
        (lambda y: varma.fit(y, degree=2, rank=1), "stationary series"),
        (lambda y: varma.fit_ar(y).plot_singular_values(), "varma.cca"),
    ],
)
def test_what_has_no_subspace_estimate_is_refused(y, call, message):
    with pytest.raises(varma.VarmaError, match=message):
        call(y)


@pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")
def test_regressions_that_are_not_invertible_give_way_to_the_invertible_model():
    y = HARD_DESIGNS[2, 1].simulate(500, 0, paths=200)[56]  # at degree 1, an inverse root of 1.08
    fit = varma.cca(y, 1)
    assert fit.model.is_invertible
    assert_allclose(fit.model.sigma, np.cov(fit.residuals.T), rtol=0.1)
    assert sum(varma.cca(y).model.kronecker_indices()) == 3
