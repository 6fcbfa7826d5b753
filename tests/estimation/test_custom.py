import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from tests.conftest import local_level
from varma import transforms
from varma.estimation.state_space import Builder, StateSpaceLikelihood

NILE = varma.datasets.nile()
POSITIVE = dict.fromkeys(["noise", "shock"], transforms.positive)


def test_the_nile_fit_is_fultons(nile_fit):
    assert nile_fit.converged
    assert nile_fit.loglik == pytest.approx(-632.537685587, abs=2e-9)
    assert_allclose(nile_fit.params, [15108.3, 1463.5], rtol=1e-3)
    assert_allclose(nile_fit.stderr, [2586.97, 843.72], rtol=1e-3)
    assert (nile_fit.aic, nile_fit.bic) == pytest.approx((1269.075, 1274.266), abs=5e-4)
    assert_allclose(
        nile_fit.diagnostics(lags=40).iloc[0],
        [36.00, 0.65, 0.05, 0.98, -0.03, 3.08, 0.61, 0.16],
        atol=0.005,
    )


@pytest.mark.parametrize("start", [(1e-6, 1e-6), (1e12, 1), (1e-3, 1e9), (1e9, 1e9)])
def test_the_nile_converges_from_absurd_starts(start):
    fit = varma.fit_state_space(
        NILE, local_level, dict(zip(POSITIVE, start, strict=True)), POSITIVE, burn=1
    )
    assert (fit.converged, fit.loglik) == (True, pytest.approx(-632.537685587, abs=1e-7))


def test_the_nile_converges_without_transforms():
    fit = varma.fit_state_space(NILE, local_level, {"noise": 1, "shock": 1}, burn=1)
    assert (fit.converged, fit.loglik) == (True, pytest.approx(-632.537685587, abs=1e-7))


def arma(ar, ma, sigma, mean):
    transition = np.block([[ar, np.eye(2)], [np.zeros((2, 4))]])
    return varma.StateSpace(
        transition, np.eye(2, 4), sigma, np.vstack([np.eye(2), ma]), obs_intercept=mean
    )


ARMA_START = {"ar": np.zeros((2, 2)), "ma": 0.1 * np.eye(2), "sigma": np.eye(2), "mean": [0, 0]}
ARMA_TRANSFORMS = {
    "ar": transforms.stationary,
    "ma": transforms.invertible,
    "sigma": transforms.covariance,
}


@pytest.mark.slow
def test_a_varma_built_by_hand_agrees_with_fit(y, fit):
    own = varma.fit_state_space(y, arma, ARMA_START, ARMA_TRANSFORMS)
    assert own.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert_allclose(own.values["ma"], fit.model.ma[0], atol=1e-5)
    for cov in ("hessian", "robust"):
        assert own.with_cov(cov).stderr["ma[0,1]"] == pytest.approx(
            fit.with_cov(cov).stderr["ma1[output,prices]"], rel=1e-4
        )
    assert_allclose(
        own.predict("2020", "2026").conf_int(), fit.predict("2020", "2026").conf_int(), atol=1e-4
    )
    assert_allclose(
        own.irf(4, bands="delta").upper,
        fit.irf(4, bands="delta", bias_correct=False).upper,
        atol=1e-4,
    )


def test_the_gradient_matches_finite_differences(y):
    gappy = oracles.with_gaps(y.to_numpy()[:40], 0.2, np.random.default_rng(0))
    likelihood = StateSpaceLikelihood(Builder(arma, ARMA_START, ARMA_TRANSFORMS, None), gappy, 2)
    x = np.random.default_rng(1).normal(size=13) / 2
    assert_allclose(
        likelihood.value_and_gradient(x)[1],
        oracles.numerical_gradient(likelihood.value, x),
        rtol=1e-6,
        atol=1e-6,
    )


def test_a_fixed_parameter_stays_and_is_shown():
    fit = varma.fit_state_space(
        NILE, local_level, {"noise": 1, "shock": 1}, POSITIVE, fixed={"shock": 1469.1}, burn=1
    )
    assert list(fit.params.index) == ["noise"]
    assert fit.values["shock"] == 1469.1
    assert "1469.1" in fit.summary()


def test_a_variance_at_zero_converges_and_has_no_standard_error():
    y = varma.Model(ma=-0.5).simulate(200, rng=0)
    fit = varma.fit_state_space(y, local_level, {"noise": 1, "shock": 1}, POSITIVE, burn=1)
    with pytest.warns(varma.IdentificationWarning, match="'shock'"):
        assert fit.stderr.isna().tolist() == [False, True]
    assert fit.converged
    assert fit.params["noise"] == pytest.approx(y.var(ddof=1), rel=1e-4)


def test_parameters_that_only_act_together_are_named():
    def build(a, b, shock):
        return local_level(a * b, shock)

    fit = varma.fit_state_space(NILE, build, {"a": 100, "b": 100, "shock": 1000}, burn=1)
    with pytest.warns(varma.IdentificationWarning, match="'a', 'b'"):
        assert fit.stderr.isna().tolist() == [True, True, False]


def test_missing_values_are_imputed_through_correlated_measurement_errors():
    def build(scale):
        return varma.StateSpace(0.8, [[1], [0.5]], scale, obs_cov=[[1, 0.7], [0.7, 1]])

    rng = np.random.default_rng(0)
    y = oracles.with_gaps(build(1).simulate(30, rng), 0.3, rng)
    fit = varma.fit_state_space(y, build, {"scale": 1}, {"scale": transforms.positive})
    mean, cov = oracles.conditioned(
        *oracles.dense_system(fit.model, 30)[:2], np.append(np.full(30, np.nan), y)
    )
    assert_allclose(np.append(fit.smoothed_states(), fit.impute()), mean, atol=1e-9)
    assert_allclose(
        np.append(fit.smoothed_states().stderr, fit.impute().stderr) ** 2,
        np.diagonal(cov),
        atol=1e-9,
    )


def test_a_bug_in_build_reaches_the_user_even_in_mid_climb():
    def build(noise, shock):
        return local_level(noise, shock) if noise < 100 else {}["oops"]

    with pytest.raises(KeyError, match="oops"):
        varma.fit_state_space(NILE, build, {"noise": 1, "shock": 1}, POSITIVE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"noise": 1}, None), "missing a required argument: 'shock'"),
        (({"noise": -1, "shock": 1}, POSITIVE), "start of 'noise' is outside"),
        (({"noise": 1, "shock": 1}, {"nois": transforms.positive}), "Did you mean 'noise'"),
        (({"noise": 1, "shock": 1}, {"noise": np.exp}), "varma.transforms"),
        (([1, 1], None), "dict"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, message):
    with pytest.raises(varma.VarmaError, match=message):
        varma.fit_state_space(NILE, local_level, *arguments)


def test_the_filtered_level_has_seen_its_own_date(nile_fit):
    noise, shock = nile_fit.values["noise"], nile_fit.values["shock"]
    level, variance, expected = 0.0, 1e6, []
    for flow in np.ravel(NILE):
        gain = variance / (variance + noise)
        level, variance = level + gain * (flow - level), (1 - gain) * variance
        expected.append((level, variance**0.5))
        variance += shock
    found = nile_fit.filtered_states()
    assert_allclose(np.hstack([found.mean, found.stderr]), expected, rtol=1e-9)
