import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR, acf, pacf

import varma
from benchmarks.designs import ONE_WAY
from tests import oracles
from varma._immutable import inner
from varma.estimation.estimation import VarmaEstimation


def test_every_kind_of_covariance_is_its_formula_in_the_scores(y):
    fit = varma.fit(y[:120], varma.Template.diagonal_ma(2, 1, 1))

    def by_row(params):
        return (
            fit.template.fill(params[:-2]).state_space().filter(y[:120] - params[-2:]).loglik_by_row
        )

    scores, bread = oracles.numerical_gradient(by_row, fit.params.to_numpy()).T, fit.cov.to_numpy()
    bartlett = np.maximum(0, 1 - abs(np.subtract.outer(np.arange(120), np.arange(120))) / 5)
    assert_allclose(fit.with_cov("opg").cov, np.linalg.inv(scores.T @ scores), atol=1e-7)
    assert_allclose(fit.with_cov("robust").cov, bread @ scores.T @ scores @ bread, atol=1e-7)
    assert_allclose(
        fit.with_cov("hac").cov, bread @ scores.T @ bartlett @ scores @ bread, atol=1e-7
    )
    assert_allclose(fit.with_cov("hac", 0).cov, fit.with_cov("robust").cov)
    assert fit.cov_type == "hessian"


def test_the_covariance_waits_until_it_is_asked_for(y, monkeypatch):
    monkeypatch.setattr(VarmaEstimation, "source", lambda fit: 1 / 0)
    fit = varma.fit(y, order=(1, 0), cov="robust").with_cov("hac")
    fit.forecast(2)
    with pytest.raises(ZeroDivisionError):
        fit.conf_int()


def test_parameters_that_the_data_cannot_tell_apart_get_nan_and_are_named(y):
    template = varma.Template.pattern(np.full((2, 2), np.nan), a0=[[1, 0], [np.nan, 1]])
    with pytest.warns(varma.IdentificationWarning, match="ridge"):
        fit = varma.fit(y, template)
    with pytest.warns(varma.IdentificationWarning, match=r"'a0\[prices,output\]'"):
        lost = fit.stderr.isna()
    assert list(lost.index[lost]) == [
        "a0[prices,output]",
        "ar1[prices,output]",
        "ar1[prices,prices]",
    ]
    assert_allclose(
        fit.stderr["ar1[output,prices]"],
        varma.fit(y, order=(1, 0)).stderr["ar1[output,prices]"],
        rtol=1e-4,
    )
    with pytest.raises(varma.ModelError, match="do not determine"):
        fit.irf(3, bands="delta")


def test_a_wald_test_of_one_parameter_is_its_z_squared_and_near_the_likelihood_ratio(y, fit):
    name = "ma1[output,prices]"
    test = fit.wald_test(name)
    assert (test.statistic, test.pvalue) == pytest.approx(
        (fit.to_frame()["z"][name] ** 2, fit.to_frame()["pvalue"][name])
    )
    assert fit.wald_test(name, fit.conf_int(0.1)["upper"][name]).pvalue == pytest.approx(0.1)
    restricted = varma.fit(y, fit.template.tie("ar1[y1,y1]", "ar1[y2,y2]").restrict("ma1[y1,y2]"))
    ratio = varma.lr_test(restricted, fit)
    wald = fit.wald_test([{"ar1[output,output]": 1, "ar1[prices,prices]": -1}, name])
    assert (ratio.df, ratio.statistic) == (2, pytest.approx(2 * (fit.loglik - restricted.loglik)))
    assert wald.statistic == pytest.approx(ratio.statistic, rel=0.15)
    with pytest.raises(varma.ArgumentError, match="dependent"):
        fit.wald_test([name, name])


def test_a_likelihood_ratio_needs_nested_maxima_of_one_likelihood(y, fit):
    for other, message in (
        (varma.fit(y, order=(0, 1)).apply(y + 1), "different data"),
        (varma.fit_ar(y, p_max=1), "same likelihood"),
        (varma.fit(y, varma.Template.diagonal_ma(2, 0, 2)), "special case"),
    ):
        with pytest.raises(varma.VarmaError, match=message):
            varma.lr_test(other, fit)


def test_for_a_var_the_granger_test_is_statsmodels_wald_test():
    y = varma.Template.pq(3, 2, 0).random(1).simulate(200, rng=0)
    test = varma.fit_ar(y, p_max=2, ic="max", mean="intercept").granger_test(["y1", "y2"], "y3")
    theirs = VAR(y).fit(2).test_causality(2, [0, 1], kind="wald")
    assert (test.df, test.statistic * (198 - 7) / 198) == (
        theirs.df,
        pytest.approx(theirs.test_statistic, rel=1e-6),
    )


def test_the_granger_test_sees_ma_terms_that_cause_and_ar_terms_that_do_not():
    through_ma = varma.Model(np.eye(2) / 2, [[0.3, 0.4], [0, 0.3]])
    assert varma.fit(through_ma.simulate(500, rng=0), order=(1, 1)).granger_test("y2").pvalue < 1e-6
    # A common left factor puts y2 into the first equation's AR and MA terms, to no effect.
    a, b = varma.Model([[0.5, 0], [0, 0.6]], [[0.4, 0], [0.3, 0.3]]).polynomials()
    factor = np.array([np.eye(2), [[0, 0.8], [0, 0]]])
    a, b = (
        [factor[0] @ c[0], factor[0] @ c[1] + factor[1] @ c[0], factor[1] @ c[1]] for c in (a, b)
    )
    hidden = varma.Model.from_polynomials(a, b)
    template = varma.Template.pattern(
        [[[np.nan, -0.8], [np.nan, np.nan]], [[0, np.nan], [0, 0]]],
        [np.full((2, 2), np.nan), [[np.nan, np.nan], [0, 0]]],
    )
    fit = varma.fit(hidden.simulate(2000, rng=0), template, starts=hidden)
    assert fit.granger_test("y2").pvalue > 1e-3
    assert fit.wald_test("ma1[y1,y2]").pvalue < 1e-6


def test_the_granger_test_counts_only_independent_restrictions():
    y = ONE_WAY.simulate(500, rng=0)
    assert varma.fit(y, kronecker=(2, 1)).granger_test("y2").df == 3
    assert varma.fit(y[:, ::-1], kronecker=(1, 2)).granger_test("y1").df == 3
    y = varma.Model([[0.7, 0], [0.2, 0.5]], [[0.4, 0], [0.2, 0.5]]).simulate(500, rng=0)
    assert varma.fit(y, order=(1, 1)).granger_test("y2").df == 2


def test_the_portmanteau_test_is_hoskings_formula_with_the_fits_degrees_of_freedom(y):
    fit = varma.fit(y, kronecker=(1, 0), method="conditional")
    u = fit.residuals.to_numpy()[1:]
    moments = [u[k:].T @ u[: 299 - k] / 299 for k in range(9)]
    inverse = np.linalg.inv(moments[0])
    expected = 299**2 * sum(
        np.trace(moments[k].T @ inverse @ moments[k] @ inverse) / (299 - k) for k in range(1, 9)
    )
    test = fit.portmanteau(8)
    assert (test.statistic, test.df) == (pytest.approx(expected), 4 * 8 - 4)


def test_mardias_test_is_its_definition_and_tells_fat_tails(fit, model):
    e = inner(fit).white_residuals - inner(fit).white_residuals.mean(axis=0)
    products = e @ np.linalg.inv(e.T @ e / 300) @ e.T
    expected = (
        50 * (products**3).mean()
        + 300 * ((np.diagonal(products) ** 2).mean() - 8 * 299 / 301) ** 2 / 64
    )
    assert fit.normality_test().statistic == pytest.approx(expected)
    assert (
        fit.apply(model.simulate(300, noise=np.random.default_rng(0).standard_t(3, (300, 2))))
        .normality_test()
        .pvalue
        < 1e-6
    )
    assert fit.diagnostics()["jarque_bera"]["prices"] == pytest.approx(
        scipy.stats.jarque_bera(fit.standardised_residuals["prices"])[0]
    )


def test_sample_correlations_are_statsmodels(y):
    assert_allclose(
        varma.autocorr(y, 6).sel(series="prices", lagged="prices"), acf(y["prices"], nlags=6)
    )
    assert_allclose(
        np.ravel(varma.partial_autocorr(y["prices"], 6)), pacf(y["prices"], 6, method="ywm")
    )
    w = (y - y.mean()) / y.std(ddof=0)
    assert varma.autocorr(y, 2)[2, 0, 1] == pytest.approx(
        (w["output"] * w["prices"].shift(2)).sum() / 300
    )


@pytest.mark.parametrize(("rows", "lags"), [(120, 4), (300, 5), (1000, 6)])
def test_hac_takes_newey_and_wests_number_of_lags(model, rows, lags):
    fit = varma.fit_ar(model.simulate(rows, rng=0), p_max=1)
    assert_allclose(fit.with_cov("hac").cov, fit.with_cov("hac", lags).cov)
