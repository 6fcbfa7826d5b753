"""When `lr_test` warns, and its parametric bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import varma
from tests import oracles
from tests.conftest import local_level
from varma._errors import quiet
from varma._immutable import inner
from varma.model.model import locate
from varma.structural.bootstrap import SampleSimulator

VAR = varma.Model(0.5 * np.eye(3) + 0.1 * np.eye(3, k=1), sigma=0.3 + 0.7 * np.eye(3))
quietly = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


def var_and_varma(y, method="penalised"):
    return varma.fit(y, order=(1, 0)), varma.fit(y, order=(1, 1), method=method)


def test_a_short_sample_warns_and_a_long_one_does_not():
    fits = var_and_varma(VAR.simulate(100, rng=0))
    with pytest.warns(varma.SmallSampleWarning, match="hardly identify the MA part.*draws=499"):
        test = varma.lr_test(*fits)
    assert test.statistic == pytest.approx(2 * (fits[1].loglik - fits[0].loglik))
    assert varma.lr_test(*var_and_varma(VAR.simulate(2000, rng=0))).df == 9


@quietly
@pytest.mark.parametrize(
    ("y", "orders", "reason"),
    [
        (varma.Model(0.7, 0.4).simulate(50_000, rng=0), [(1, 1), (2, 2)], "MA"),
        (np.diff(np.random.default_rng(1).normal(size=201)), [(0, 1), (1, 1)], "unit circle"),
        (VAR.simulate(50, rng=0), [(1, 0), (4, 0)], "only 50 observations for 13 coefficients"),
    ],
    ids=["common factor", "on the circle", "long VAR"],
)
def test_other_reasons_to_doubt_the_chi_square_are_named(y, orders, reason):
    fits = [varma.fit(y, order=order, starts="hrk") for order in orders]
    with pytest.warns(varma.SmallSampleWarning, match=reason):
        varma.lr_test(*fits)


@pytest.mark.slow
def test_the_draws_of_a_regression_have_its_exact_distribution():
    """A ratio of normal regressions is rows * log(1 + F df / (rows - k)), for any sample size."""
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=14), rng.normal(size=(14, 3))
    with pytest.warns(varma.SmallSampleWarning):
        fits = [varma.fit(y, order=(0, 0), exog=exog) for exog in (x[:, :1], x)]
    test = varma.lr_test(*fits, draws=499, rng=0)
    assert stats.kstest(np.expm1(test.samples / 14) * 10 / 2, stats.f(2, 10).cdf).pvalue > 0.01
    assert stats.kstest(test.samples, stats.chi2(2).cdf).pvalue < 0.01
    assert test.pvalue == (1 + (test.samples >= test.statistic).sum()) / 500
    assert "499 bootstrap draws" in repr(test)


@pytest.mark.slow
@quietly
def test_the_bootstrap_holds_its_size_where_the_chi_square_does_not():
    """One draw for each sample gives the null distribution (Giacomini, Politis and White)."""
    tests = [
        varma.lr_test(*var_and_varma(VAR.simulate(100, rng=seed)), draws=1, rng=1000 + seed)
        for seed in range(300)
    ]
    observed = np.array([test.statistic for test in tests])
    assert (observed > stats.chi2(9).isf(0.05)).mean() > 0.12
    assert stats.ks_2samp(observed, [test.samples.item() for test in tests]).pvalue > 0.01


@quietly
@pytest.mark.parametrize("starts", ["hrk", 6])
def test_a_draw_repeats_the_search_that_the_data_had(starts):
    y = VAR.simulate(60, rng=0)
    small, large = varma.fit(y, order=(1, 0)), varma.fit(y, order=(1, 1), starts=starts)
    streams = np.random.default_rng(0).spawn(5)
    samples = [SampleSimulator(inner(small).estimation).draw(stream) for stream in streams]
    expected = [
        varma.fit(one, order=(1, 1), starts=starts).loglik - varma.fit(one, order=(1, 0)).loglik
        for one in samples
    ]
    assert_allclose(varma.lr_test(small, large, draws=5, rng=0).samples / 2, expected, atol=1e-6)


def test_the_draws_depend_on_neither_the_workers_nor_the_order_of_the_series(y):
    small, large = var_and_varma(y)
    expected = varma.lr_test(small, large, draws=6, rng=0).samples
    swapped = varma.fit(y.iloc[:, ::-1], order=(1, 1), method="penalised")
    assert_allclose(varma.lr_test(small, swapped, 6, 0, n_jobs=2).samples, expected, atol=1e-4)


def test_samples_have_the_fitted_tails_and_the_gaps_of_the_data(model):
    y = oracles.student_series(model, 3000, 0)
    y[100] = np.nan
    fit = varma.fit(y, order=(1, 1), noise="t", method="penalised")
    sample = SampleSimulator(inner(fit).estimation).draw(np.random.default_rng(0))
    assert np.array_equal(np.isnan(sample), np.isnan(y))
    again = fit.apply(sample, refit=True)
    assert abs((again.params - fit.params) / fit.stderr).max() < 4


@pytest.mark.slow
@quietly
def test_a_variance_of_zero_in_a_state_space_model_can_be_tested():
    y, positive = varma.datasets.nile(), varma.transforms.positive
    options = {"y": y, "build": local_level, "burn": 1}
    small = varma.fit_state_space(
        start={"noise": 3e4}, transforms={"noise": positive}, fixed={"shock": 0}, **options
    )
    start = {"noise": 1e4, "shock": 1e3}
    large = varma.fit_state_space(start=start, transforms=dict.fromkeys(start, positive), **options)
    test = varma.lr_test(small, large, draws=19, rng=0)
    assert test.pvalue == 0.05
    assert np.median(test.samples) < 0.01  # most estimates are on the boundary


def test_a_bootstrap_of_moved_fits_is_refused_with_a_remedy_that_works(y):
    fits = var_and_varma(y[:200])
    with pytest.raises(varma.ArgumentError, match=r"apply\(y, refit=True\)"):
        varma.lr_test(*(fit.apply(y) for fit in fits), draws=3)
    assert varma.lr_test(*(fit.apply(y, refit=True) for fit in fits), draws=3).pvalue == 0.25


@pytest.mark.parametrize("indices", [[(1, 1, 1), (2, 1, 1)], [(1, 0, 0), (1, 1, 0)]], ids=str)
def test_a_lower_kronecker_index_is_nested_and_needs_the_bootstrap(indices):
    y = varma.Template.echelon(indices[0]).random(1).simulate(300, rng=0)
    with quiet():
        fits = [varma.fit(y, kronecker=one, method="penalised") for one in indices]
        assert len(varma.lr_test(*fits, draws=3, rng=0).samples) == 3
    with pytest.warns(varma.SmallSampleWarning, match="hardly identify"):
        varma.lr_test(*fits)
    process = fits[1].template.fill(locate(inner(fits[1].template), fits[0].model))
    assert_allclose(process.irf(12), fits[0].model.irf(12), atol=1e-8)


def test_a_restricted_fit_at_a_lower_maximum_is_noticed(shared):
    table = varma.read_fred(shared / "data" / "fredqd_to_2025Q2.csv")
    y = table.loc["1965":"2019", ["TLBSNNBx", "PERMITS", "CONSUMERx"]]
    with quiet():
        large = varma.fit(y, order=(1, 1), method="penalised")
        small = varma.fit(y, order=(1, 1), method="penalised", fixed={"ar1[CONSUMERx,TLBSNNBx]": 0})
        better = varma.fit(y, small.template, method="penalised", starts=large)
    with pytest.warns(varma.ConvergenceWarning, match="smaller fit is at a local maximum"):
        stuck = varma.lr_test(small, large, draws=1, rng=0)
    assert varma.lr_test(better, large, draws=1, rng=0).statistic < stuck.statistic - 5


def test_lags_under_t_shocks_are_tested_as_the_refusal_says(model):
    y = oracles.student_series(varma.Model(model.ar, sigma=model.sigma), 300, 0)
    large = varma.fit(y, order=(2, 0), noise="t")
    with pytest.raises(varma.ArgumentError, match=r"same p.*fixed="):
        varma.lr_test(varma.fit(y, order=(1, 0), noise="t"), large)
    zeros = dict.fromkeys(large.params.filter(like="ar2").index, 0)
    assert varma.lr_test(varma.fit(y, order=(2, 0), noise="t", fixed=zeros), large).df == 4
