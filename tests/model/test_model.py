import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from tests import oracles


def test_numbers_are_accepted_for_one_series_and_a_matrix_for_one_lag():
    assert varma.Model(0.5, [0.4, 0.1], 2, 3).ma.shape == (2, 1, 1)
    assert varma.Model(np.eye(3) / 2).ar.shape == (1, 3, 3)
    assert varma.Model().order == (0, 0)
    assert varma.Model(0.5, mean=4).intercept == [2]


def test_a_model_cannot_be_changed_even_through_its_arguments_or_a_pickle():
    ar = np.array([[[0.5]]])
    model = varma.Model(ar)
    ar[0] = 9
    for one in (model, pickle.loads(pickle.dumps(model))):
        assert one.ar[0, 0, 0] == 0.5
        with pytest.raises(ValueError, match="read-only"):
            one.ar[0] = 1
        with pytest.raises(AttributeError):
            one.ar = ar


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ar": np.ones((2, 3))}, "shape"),
        ({"ar": np.eye(2), "sigma": np.eye(3)}, "ar is for 2, sigma is for 3"),
        ({"sigma": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"sigma": [[1, 1], [1, 1]]}, "singular"),
        ({"sigma": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"a0": [[1, 1], [0, 1]]}, "unit lower triangular"),
        ({"ma": np.nan}, "NaN"),
        ({"ma": "half"}, "real numbers"),
        ({"ma": [[1, 2], [3]]}, "equal length"),
    ],
)
def test_bad_matrices_are_refused_with_the_cause(keywords, message):
    with pytest.raises(varma.ModelError, match=message):
        varma.Model(**keywords)


@pytest.mark.parametrize("ar", [1.0, 1.1, [2, -1], [0.7, 0.3], [0, 0, 0, 1]])
def test_methods_that_need_stationarity_refuse_other_models(ar):
    model, y = varma.Model(ar), np.ones(9)
    assert not model.is_stationary
    for call in (
        model.autocov,
        model.spectrum,
        model.simulate,
        model.state_space,
        lambda _: model.loglik(y),
        lambda n: model.forecast(y, n),
    ):
        with pytest.raises(varma.NotStationaryError, match="differences"):
            call(3)
    assert np.isfinite(model.forecast(y, 3, "conditional")[0]).all()


def test_general_polynomials_give_the_same_process():
    a, b = (
        np.array([[[2, 1], [0, 1]], [[-0.5, 0], [0.1, 0.2]]]),
        np.array([[[1, 0], [3, 2]], [[0.2, 0], [0, 0.3]]]),
    )
    z = np.exp(-0.7j)
    transfer = np.linalg.solve(a[0] + a[1] * z, b[0] + b[1] * z)
    assert_allclose(
        varma.Model.from_polynomials(a, b, np.eye(2)).spectrum(0.7),
        transfer @ transfer.conj().T / (2 * np.pi),
        atol=1e-12,
    )


def test_an_echelon_model_has_as_many_poles_as_its_degree_and_gives_its_indices_back(rng):
    indices = tuple(rng.integers(0, 4, rng.integers(1, 5)).tolist())
    template = varma.Template.echelon(indices)
    model = template.random(rng)
    assert len(model.poles()) == len(model.zeros()) == sum(indices)
    assert model.reduced().kronecker_indices() == indices
    assert_allclose(template.extract(model.reduced().echelon()), template.extract(model), atol=1e-6)


def test_a_common_factor_lowers_the_kronecker_index():
    assert varma.Model([0.9, -0.2], [-0.5]).kronecker_indices() == (1,)
    assert varma.Model(0.5, -0.5).echelon().order == (0, 0)


def test_the_invertible_representation_has_the_same_autocovariances(rng):
    m = rng.integers(1, 4)
    model = varma.Model(np.eye(m) / 2, rng.normal(size=(rng.integers(1, 4), m, m)) * 1.5)
    twin = model.invertible()
    assert twin.is_invertible
    assert_allclose(twin.autocov(5), model.autocov(5), atol=1e-9)


def test_simulation_starts_in_the_stationary_distribution():
    model = varma.Model(
        [[0.95, 0.1], [0, 0.8]], [np.eye(2) * 0.5, np.eye(2) * 0.3], [[1, 0.5], [0.5, 2]], [3, -1]
    )
    draws = model.simulate(4, rng=0, paths=200_000).reshape(-1, 8)
    cov = oracles.dense_cov(model, 4)
    spread = np.sqrt(np.diagonal(cov))
    assert abs((draws.mean(axis=0) - np.tile(model.mean, 4)) / spread).max() < 0.01
    assert abs((np.cov(draws.T) - cov) / np.outer(spread, spread)).max() < 0.012


def test_a_seed_fixes_the_simulation_and_a_generator_advances(model):
    assert_array_equal(model.simulate(50, rng=3), model.simulate(50, np.random.default_rng(3)))
    rng = np.random.default_rng(3)
    assert not np.array_equal(model.simulate(50, rng), model.simulate(50, rng))
    assert model.simulate(0, rng).shape == (0, 2)


def test_the_residuals_of_a_simulation_are_the_users_noise(rng):
    model = oracles.random_template(rng).random(rng)
    noise = rng.standard_t(4, size=(2, 30, model.n_series))
    assert_allclose(model.residuals(model.simulate(30, noise=noise)[1]), noise[1], atol=1e-10)
    with pytest.raises(varma.DataError, match=r"must be \(31,"):
        model.simulate(31, noise=noise[0])


def test_the_exact_forecast_is_the_gaussian_conditional_mean(rng):
    model = oracles.random_template(rng, most=3).random(rng)
    m, y = model.n_series, oracles.with_gaps(model.simulate(9, rng), 0.2, rng)
    values = np.append(y, np.full(3 * m, np.nan))
    mean, cov = oracles.conditioned(np.zeros(12 * m), oracles.dense_cov(model, 12), values)
    found = model.forecast(y, 3)
    assert_allclose(found[0].ravel(), mean[9 * m :], atol=1e-9)
    assert_allclose(found[1], oracles.diagonal_blocks(cov, m)[9:], atol=1e-9)


def test_the_extended_states_covariance_solves_its_lyapunov_equation(rng):
    ss = (
        oracles.random_template(rng)
        .random(rng)
        .state_space(horizon=rng.integers(5), lags=rng.integers(4))
    )
    moved = (
        ss.transition @ ss.initial_cov @ ss.transition.T
        + ss.selection @ ss.state_cov @ ss.selection.T
    )
    assert_allclose(moved, ss.initial_cov, atol=1e-10)


def test_the_filtered_state_holds_the_lags_and_the_forecasts(model, y):
    ss = model.state_space(horizon=4, lags=2, names=y.columns)
    states = pd.DataFrame(ss.filter(y).filtered_state, columns=ss.state_names)
    assert states["prices[t+4|t]"][9] + model.mean[1] == pytest.approx(
        model.forecast(y[:10], 4)[0][3, 1]
    )
    assert states["output[t-2]"][9] + model.mean[0] == pytest.approx(y["output"].iloc[7])


def test_long_run_shocks_have_triangular_summed_responses(model):
    responses = model.irf(400, "long_run")
    assert_allclose(responses[0] @ responses[0].T, model.sigma)
    assert responses.sum(axis=0)[0, 1] == pytest.approx(0, abs=1e-10)
    assert (np.diagonal(responses.sum(axis=0)) > 0).all()


def test_an_explosive_filter_is_an_error_and_not_infinity():
    with pytest.raises(varma.ModelError, match="overflow"):
        varma.Model(ma=3).residuals(np.ones(2000))


def test_absurd_sizes_are_refused_before_allocating(model, fit):
    calls = (
        model.irf,
        model.autocov,
        model.simulate,
        model.state_space,
        fit.forecast,
        fit.irf,
        fit.expectations,
        lambda n: varma.Template.pq(2, n, 1),
        lambda n: varma.Template.echelon([n]),
        lambda n: varma.Template.final_ma(2, 1, n),
    )
    for call in calls:
        with pytest.raises(varma.ArgumentError, match="limit is"):
            call(10**12)


def test_trailing_zero_lags_have_a_state_space_form(rng):
    model = oracles.random_template(rng, most=3).random(rng).reduced()
    zeros = np.zeros((2, *model.sigma.shape))
    for padded in (
        varma.Model(ma=[rng.uniform(-1, 1), 0, 0], sigma=rng.uniform(0.1, 9)),
        varma.Model(model.ar, np.concatenate([model.ma, zeros]), model.sigma),
    ):
        y = padded.simulate(12, rng)
        expected = oracles.log_density(y, 0, oracles.dense_cov(padded, 12))
        assert padded.state_space(horizon=4).loglik(y) == pytest.approx(expected)
