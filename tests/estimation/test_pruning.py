"""`Fit.prune`, and the pattern of free coefficients in a summary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma.model import echelon

SPARSE = varma.Model(
    [[0.7, 0, 0], [0.4, -0.5, 0], [0, 0, 0.6]], [[0.5, 0, 0], [0, -0.4, 0], [0, 0.5, 0.4]]
)


@pytest.fixture(scope="module")
def sparse():
    return SPARSE.simulate(800, rng=0)


def lags(fit):
    return fit.params.filter(regex=r"^(a0|ar|ma|gamma|sma)\d*\[")


@pytest.mark.parametrize("method", ["exact", "penalised", "conditional", "hrk"])
def test_it_finds_the_true_zeros_and_is_the_fit_with_those_fixed(sparse, method):
    fit = varma.fit(sparse, order=(1, 1), method=method)
    pruned = fit.prune()
    for name in ("ar", "ma"):
        assert np.array_equal(getattr(pruned.model, name) != 0, getattr(SPARSE, name) != 0)
    zeros = dict.fromkeys(fit.params.index.difference(pruned.params.index), 0)
    direct = varma.fit(sparse, order=(1, 1), method=method, fixed=zeros)
    assert pruned.method == method
    assert_allclose((pruned.params - direct.params) / direct.stderr, 0, atol=1e-3)
    assert pruned.bic < fit.bic
    assert pruned.prune().params.equals(pruned.params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("ic", ["bic", "aic"])
def test_no_remaining_coefficient_is_both_insignificant_and_dispensable(rng, ic):
    template = oracles.random_template(rng, most=3)
    y = template.random(rng).simulate(150, rng)
    fit = varma.fit(y, template, method="penalised")
    pruned, limit = fit.prune(ic), {"bic": np.log(150), "aic": 2}[ic]
    assert getattr(pruned, ic) <= getattr(fit, ic)
    assert pruned.converged
    for name, z in (lags(pruned) / pruned.stderr).dropna().items():
        if z**2 < limit:
            options = {"method": "penalised", "fixed": {name: 0}, "starts": pruned}
            assert (
                getattr(varma.fit(y, pruned.template, **options), ic) > getattr(pruned, ic) - 1e-3
            )


def test_a_least_squares_var_is_pruned_by_the_conditional_likelihood(sparse):
    for fit in (
        varma.fit(sparse, order=(3, 0), method="ols", trend="ct", cov="robust"),
        varma.fit_ar(sparse, p_max=3, ic="max", cov="robust"),
    ):
        pruned = fit.prune()
        assert (pruned.method, pruned.cov_type) == ("conditional", "robust")
        assert pruned.n_valid == fit.n_valid
        assert len(lags(pruned)) < len(lags(fit))
        assert set(fit.params.index) - set(lags(fit).index) < set(pruned.params.index)
        assert pruned.bic < fit.bic


def test_a_cointegrated_fit_keeps_its_relations_and_loadings():
    y = varma.Model.from_error_correction([-0.4, 0.0], [1, -1]).simulate(300, rng=0)
    pruned = varma.fit(y, order=(3, 0), rank=1, method="conditional").prune()
    assert lags(pruned).empty
    assert (pruned.alpha != 0).all(axis=None)
    assert pruned.beta.iloc[1, 0] == pytest.approx(-1, abs=0.05)


def test_a_moved_fit_is_pruned_on_its_new_data(sparse):
    moved = varma.fit(sparse[:100], order=(1, 1), method="penalised").apply(sparse)
    direct = varma.fit(sparse, order=(1, 1), method="penalised")
    assert_allclose(moved.prune().params, direct.prune().params, atol=1e-5)


def test_a_prior_is_refused(sparse):
    with pytest.raises(varma.ArgumentError, match="method='penalised'"):
        varma.fit(sparse, prior="minnesota").prune()


def test_a_summary_shows_the_indices_and_the_free_coefficients(sparse, y, fit):
    text = varma.fit(sparse, order=(1, 1)).prune().summary()
    assert "Kronecker indices: (1, 1, 1)." in text
    assert "\ny1        * 0 0  * 0 0\ny2        * * 0  0 * 0\ny3        0 0 *  0 * *\n" in text
    assert "standard errors do not allow" in text
    text = varma.hrk(y, kronecker=(1, 0)).summary()
    assert "Kronecker indices: (1, 0)." in text
    assert "a0   ar1  ma1\noutput    1 0  * 0  * *\nprices    * 1  0 0  0 0\n" in text
    assert "output    * *  = 0\n" in varma.fit(y, varma.Template.final_ma(2, 1, 1)).summary()
    assert "Kronecker indices: (1, 1). All lag coefficients are free." in fit.summary()


def test_the_indices_from_row_degrees_are_those_of_the_hankel_matrix(rng):
    for _ in range(10):
        m, p, q = rng.integers([2, 0, 0], [5, 3, 3])
        ar, ma = (rng.uniform(0.2, 0.5, (n, m, m)) * (rng.random((n, m, m)) < 0.3) for n in (p, q))
        model = varma.Model(ar, ma, np.eye(m))
        assert echelon.indices_of_coprime(inner(model)) == model.kronecker_indices()
    indices = tuple(rng.integers(0, 4, 3).tolist())
    assert echelon.indices_of_coprime(inner(varma.Template.echelon(indices).random(rng))) == indices
