"""From a state space model to its VARMA, and between VARMAs, against dense formulas."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import varma
from varma import Model, StateSpace
from varma.model.model import reordered

LAGS = 25


def dense_autocov(ss, lags=LAGS):
    cov = scipy.linalg.solve_discrete_lyapunov(
        ss.transition, ss.selection @ ss.state_cov @ ss.selection.T
    )
    found = [
        ss.design @ np.linalg.matrix_power(ss.transition, k) @ cov @ ss.design.T
        for k in range(lags + 1)
    ]
    return np.array([found[0] + ss.obs_cov, *found[1:]])


def assert_same(model, autocov, tolerance=1e-8):
    scale = np.sqrt(np.outer(*[np.diagonal(autocov[0])] * 2))
    assert_allclose(model.autocov(len(autocov) - 1) / scale, autocov / scale, atol=tolerance)


def is_invertible(model):
    return abs(model.zeros()).min(initial=2) > 1 - 1e-9


def random_parts(rng):
    n, m = rng.integers(1, 7), rng.integers(1, 4)
    k = m + rng.integers(3)
    a = rng.normal(size=(n, n))
    a *= rng.uniform(0.3, 0.95) / abs(np.linalg.eigvals(a)).max()
    return a, *(rng.normal(size=shape) for shape in ((n, k), (m, n), (m, k)))


def random_model(rng):
    return varma.Template.pq(rng.integers(1, 4), rng.integers(3), rng.integers(3)).random(rng)


def test_a_state_space_model_and_its_varma_have_the_same_autocovariances_in_any_units(rng):
    a, b, c, d = random_parts(rng)
    x, y, e = (10.0 ** rng.integers(-6, 7, size) for size in (len(a), len(c), b.shape[1]))
    plain = StateSpace.from_abcd(a, b, c, d)
    scaled = StateSpace.from_abcd(
        a * x[:, None] / x, b * x[:, None] / e, c * y[:, None] / x, d * y[:, None] / e, e**2
    )
    model = Model.from_state_space(scaled)
    assert_same(model, dense_autocov(plain) * y * y[:, None])
    assert is_invertible(model)
    assert max(model.order) == -(-len(a) // len(c))
    assert_allclose(scaled.fundamentalness(), plain.fundamentalness(), atol=1e-8)


@pytest.mark.slow
def test_measurement_errors_means_and_redundant_states_carry_over(rng):
    a, b, c, _ = random_parts(rng)
    n, m = len(a), len(c)
    errors, intercept = np.eye(m) + 0.5, rng.normal(size=n)
    small = StateSpace(
        a, c, np.eye(b.shape[1]), b, errors, state_intercept=intercept, obs_intercept=np.ones(m)
    )
    # A copy of the state, states that nothing moves, and states that no series sees.
    large = StateSpace(
        scipy.linalg.block_diag(a, a, a / 2, a / 3),
        np.hstack([c / 2, c / 2, c, 0 * c]),
        np.eye(b.shape[1]),
        np.vstack([b, b, 0 * b, b]),
        errors,
    )
    model, other = Model.from_state_space(small), Model.from_state_space(large)
    assert_allclose(model.mean, 1 + c @ small.initial_mean)
    assert_same(other, dense_autocov(small))
    assert other.order == model.order
    y = small.simulate(40, rng)
    assert model.loglik(y) == pytest.approx(small.loglik(y), abs=1e-6)


def test_a_varma_is_recovered_from_its_state_space_form(rng):
    model = random_model(rng)
    found = Model.from_state_space(model.state_space())
    assert found.order == model.order
    assert_allclose(found.irf(20), model.irf(20), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "order", "ar", "ma"),
    [
        (lambda: Model(0.8).aggregate(3, "last"), (1, 0), [0.512], []),
        (lambda: Model(ma=0.8).aggregate(2, "last"), (0, 0), [], []),
        (lambda: Model().aggregate(12, "sum"), (0, 0), [], []),
        (lambda: Model(0.5, -0.5).marginal(0), (0, 0), [], []),
        (lambda: Model(ma=2).marginal(0), (0, 1), [], [0.5]),
        (lambda: Model(0.5, -1).marginal(0), (1, 1), [0.5], [-1]),
        (lambda: Model(ma=[0, 0, 0, -1]).marginal(0), (0, 4), [], [0, 0, 0, -1]),
        (lambda: Model([1.998, -0.998001]).marginal(0), (2, 0), [1.998, -0.998001], []),
        (lambda: Model(np.diag([1, 0.9])).marginal([1]), (1, 0), [0.9], []),
        (
            lambda: Model.from_state_space(StateSpace(0.5, 1, 1, obs_cov=1)),
            (1, 1),
            [0.5],
            [(65**0.5 - 9) / 4],
        ),
    ],
)
def test_known_cases_have_their_lowest_order(make, order, ar, ma):
    model = make()
    assert model.order == order
    assert_allclose([*model.ar.ravel(), *model.ma.ravel()], ar + ma, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [[1, -1], [1, 1], [1, -1, 1], [1, -2, 1]])
def test_ma_roots_may_lie_on_the_unit_circle(rng, factor):
    model = random_model(rng)
    b = np.apply_along_axis(np.convolve, 0, model.polynomials()[1], factor)
    differenced = Model(model.ar, b[1:], model.sigma)
    found = Model.from_state_space(differenced.state_space())
    assert_same(found, differenced.autocov(LAGS))
    assert abs(found.zeros()).min() > 1 - 1e-3


def test_a_marginal_has_its_series_autocovariances(rng):
    model = varma.Template.pq(4, 1, rng.integers(2)).random(rng)
    model = Model(model.ar, model.ma, model.sigma, [1, 2, 3, 4])
    kept = rng.permutation(4)[: rng.integers(1, 5)]
    found = model.marginal(kept)
    assert_same(found, dense_autocov(model.state_space())[:, kept][:, :, kept])
    assert_allclose(found.mean, kept + 1)
    assert is_invertible(found)


def test_an_aggregate_has_the_autocovariances_of_its_weighted_sums(rng):
    model, periods = random_model(rng), rng.integers(1, 5)
    model = Model(model.ar, model.ma, model.sigma, np.ones(model.n_series))
    how = [str(one) for one in rng.choice(["mean", "sum", "last"], model.n_series)]
    rules = {
        "mean": np.ones(periods) / periods,
        "sum": np.ones(periods),
        "last": np.eye(periods)[-1],
    }
    weights, fine = np.array([rules[one] for one in how]).T, model.autocov(9 * periods)

    def at(lag):
        return fine[lag] if lag >= 0 else fine[-lag].T

    steps = list(np.ndindex(periods, periods))
    expected = [
        sum(np.outer(weights[i], weights[j]) * at(k * periods + i - j) for i, j in steps)
        for k in range(8)
    ]
    found = model.aggregate(periods, how)
    assert_same(found, np.array(expected))
    assert_allclose(found.mean, weights.sum(axis=0))


def test_a_var_approximation_solves_the_normal_equations(rng):
    model, p = random_model(rng), rng.integers(1, 5)
    gamma = model.autocov(p)
    moments = np.block(
        [[gamma[j - i] if j >= i else gamma[i - j].T for j in range(p)] for i in range(p)]
    )
    found = model.var_approximation(p)
    assert_allclose(np.hstack(list(found.ar)) @ moments, np.hstack(list(gamma[1:])), atol=1e-8)
    assert_same(found, gamma)


def test_any_roots_can_be_reflected_and_reflected_back(rng):
    model = varma.Template.pq(rng.integers(1, 4), 1, 2).random(rng)
    zeros = model.zeros()
    chosen = zeros[rng.random(len(zeros)) < 0.5]
    is_moved = np.isin(zeros, [*chosen, *chosen.conj()])
    found = model.reflect(chosen)
    assert_same(found, model.autocov(LAGS))
    assert_allclose(
        np.sort(abs(found.zeros())), np.sort(abs(np.where(is_moved, 1 / zeros, zeros))), rtol=1e-6
    )
    assert_allclose(found.reflect(1 / chosen).ma, model.ma, atol=1e-6)


@pytest.mark.parametrize("indices", [(0, 2), (2, 0, 1)])
def test_reflecting_an_echelon_form_makes_no_new_roots(rng, indices):
    model = varma.Template.echelon(indices).random(rng)
    found = model.reflect(model.zeros())
    assert_allclose(np.sort(abs(found.zeros())), np.sort(1 / abs(model.zeros())), rtol=1e-6)
    assert_allclose(found.reflect(found.zeros()).ma, model.ma, atol=1e-6)


def test_a_reflection_that_loses_accuracy_is_refused():
    model = Model(ma=[[[0.5, 0.5], [0.5, 0.5 + 1e-9]]])
    with pytest.raises(varma.ModelError, match="farthest from the unit circle"):
        model.reflect(model.zeros())


@pytest.mark.parametrize("scalar", [[0.5], [0.3, 0.6], [1, 0.25]])
def test_one_of_repeated_roots_can_be_reflected(scalar):
    model = Model(ma=np.multiply.outer(scalar, np.eye(2)), sigma=[[1, 0.5], [0.5, 2]])
    found = model.reflect(model.zeros()[0])
    assert_same(found, model.autocov(4), 1e-7)
    assert (abs(found.zeros()) < 1).sum() == (2 if scalar[0] == 0.3 else 1)


@pytest.mark.slow
def test_fundamentalness_is_the_r_squared_on_a_long_past(rng):
    a, b, c, d = random_parts(rng)
    k, rows = b.shape[1], 150
    mix = np.tril(rng.normal(size=(k, k))) + 3 * np.eye(k)
    noise = np.eye(len(c))  # keeps the roots off the circle, so that a finite past is enough
    cov = scipy.linalg.block_diag(mix @ mix.T, 4 * noise)
    ss = StateSpace.from_abcd(a, np.pad(b, ((0, 0), (0, len(c)))), c, np.hstack([d, noise]), cov)
    gamma, link = dense_autocov(ss, rows), np.hstack([d, noise]) @ cov
    moments = np.block(
        [[gamma[j - i] if j >= i else gamma[i - j].T for j in range(rows)] for i in range(rows)]
    )
    expected = link.T @ np.linalg.inv(moments)[: len(c), : len(c)] @ link
    assert_allclose(ss.fundamentalness(), np.diagonal(expected) / np.diagonal(cov), atol=1e-6)


@pytest.mark.parametrize(("second", "share"), [(3, 1), (2, 0.25)])
def test_a_second_series_reveals_a_single_shock_unless_it_has_the_same_root(second, share):
    ss = StateSpace.from_abcd(0, 1, [[2], [second]], [[1], [1]], shock_names=["news"])
    assert ss.fundamentalness()["news"] == pytest.approx(share)
    with pytest.raises(
        varma.ModelError, match=r"singular: its 2 series move with only 1 .* series 1"
    ):
        Model.from_state_space(ss)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(1.0).marginal(0), "stationary"),
        (lambda: Model(1.0).var_approximation(2), "stationary"),
        (lambda: Model.from_state_space(StateSpace(1, 1, 1, init="diffuse")), "stationary"),
        (lambda: Model.from_state_space(StateSpace(0.5, 0, 1)), "singular"),
        (lambda: Model.from_state_space(Model()), "takes a StateSpace"),
        (lambda: Model(0.5).marginal([1]), "no series position 1"),
        (lambda: Model(np.eye(2) / 2).marginal([True, False]), "not by a mask"),
        (lambda: StateSpace.from_abcd(1, 1, 1, 1), "Write it in differences"),
        (lambda: Model(0.5).aggregate(3, "average"), "'mean', 'sum', 'last'"),
        (lambda: Model(0.5).aggregate(3, ["sum"] * 2), "one for each"),
        (lambda: Model(ma=0.5).reflect(2), r"not an MA root.*: -2"),
        (lambda: Model(ma=0.5).reflect([-2, -2]), "too often"),
        (lambda: Model(ma=0.5).reflect([np.inf]), "inf is not an MA root"),
        (lambda: Model(ma=0.5).reflect(complex(0, -np.inf)), "not an MA root"),
        (lambda: Model(np.eye(100) / 2).spectrum(np.zeros(10_000)), "fewer frequencies"),
        (lambda: Model(0.5).aggregate(3000), "two steps"),
        (
            lambda: StateSpace.from_abcd(
                np.eye(2) / 2, np.ones((2, 1)), np.ones((1, 2)), np.ones((1, 2))
            ),
            "D",
        ),
    ],
)
def test_impossible_conversions_are_refused_with_the_cause(call, message):
    with pytest.raises(varma.VarmaError, match=message):
        call()


@pytest.fixture
def smets_wouters(shared):
    return json.loads((shared / "data" / "sw2007_abcd.json").read_text())


def observing(solved, series):
    rows = [solved["observed"].index(name) for name in series]
    c, d = (np.array(solved[name])[rows] for name in "CD")
    names = {
        "state_names": solved["states"],
        "series_names": series,
        "shock_names": solved["shocks"],
    }
    return StateSpace.from_abcd(solved["A"], solved["B"], c, d, solved["shock_cov"], **names)


def test_smets_and_wouters_model_has_dynare_s_responses_and_is_fundamental(smets_wouters):
    ss = observing(smets_wouters, smets_wouters["observed"])
    for name, expected in smets_wouters["dynare_irfs"].items():
        series, shock = name.split("_")
        found = ss.irf(len(expected) - 1, "cholesky")
        place = smets_wouters["observed"].index(series), ss.shock_names.index(shock)
        assert_allclose(found[:, place[0], place[1]], expected, atol=1e-9)
    assert_allclose(ss.fundamentalness(), 1, atol=1e-6)
    model = Model.from_state_space(ss)
    assert max(model.order) == 3
    assert_same(model, dense_autocov(ss, 200), 1e-10)
    assert_allclose(model.irf(20, ss.irf(0)[0]), ss.irf(20), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "series", ["dy pinfobs robs", "dy", "dy dc", "labobs pinfobs", "dw dinve robs labobs"]
)
def test_subsets_of_smets_and_wouters_series_convert(smets_wouters, series):
    ss = observing(smets_wouters, series.split())
    model = Model.from_state_space(ss)
    assert_same(model, dense_autocov(ss, 200))
    assert is_invertible(model)
    y = ss.simulate(120, rng=0)
    y[[3, 50, -1], 0] = np.nan
    assert model.loglik(y, skip=5) == pytest.approx(ss.loglik(y, burn=5), abs=1e-4)
    for found, expected in zip(model.forecast(y, 4), ss.forecast(y, 4), strict=True):
        assert_allclose(found, expected, atol=1e-5)
    variances = model.simulate(1, rng=0, paths=20_000)[:, 0].var(axis=0)
    assert_allclose(variances, np.diagonal(dense_autocov(ss)[0]), rtol=0.05)
    if series == "dy":
        with pytest.warns(varma.VarmaWarning, match="roots of this model cluster"):
            model.state_space()
    if series == "dy pinfobs robs":
        assert model.state_space().loglik(y) == pytest.approx(ss.loglik(y), abs=1e-4)
        expected = [0.239, 0.413, 0.344, 0.150, 0.796, 0.661, 0.180]
        assert_allclose(ss.fundamentalness(), expected, atol=5e-4)


def test_autocovariances_keep_their_digits_where_many_roots_cluster():
    roots = np.linspace(0.8, 0.99, 8)
    # In a chain of AR(1) filters, the transition is triangular and well conditioned.
    chain = StateSpace(np.tril(np.tile(roots, (8, 1))), np.eye(8)[-1], 1, np.ones(8))
    responses = chain.irf(6000).ravel()
    expected = [responses[k:] @ responses[: len(responses) - k] for k in range(30)]
    assert_allclose(Model(-np.poly(roots)[1:]).autocov(29).ravel(), expected, rtol=1e-4)


def test_frames_name_the_states_series_and_shocks_and_must_agree_in_order():
    a = pd.DataFrame([[0.5, 0.1], [0, 0.2]], ["k", "z"], ["k", "z"])
    b = pd.DataFrame([[0], [1]], ["k", "z"], ["news"])
    c = pd.DataFrame([[1, 2]], ["gdp"], ["k", "z"])
    ss = StateSpace.from_abcd(a, b, c, 1)
    assert (ss.state_names, ss.shock_names) == (("k", "z", "gdp"), ("news",))
    with pytest.raises(varma.ModelError, match="two orders"):
        StateSpace.from_abcd(a, b, c[["z", "k"]], 1)


@pytest.mark.parametrize("convert", ["reduced", "invertible", "echelon"])
def test_another_form_of_a_cointegrated_model_keeps_its_unit_roots(convert):
    model = varma.Model.from_error_correction([-0.5, 0], [1, -1], ma=[[2, 0], [0, 0.3]])
    other = getattr(model, convert)()
    far = other.irf(200, "long_run")[-1]
    assert_allclose(far @ far.T, (ours := model.irf(200, "long_run")[-1]) @ ours.T, atol=1e-9)
    assert np.isfinite(other.simulate(3, rng=0)).all()


def test_a_reordered_cointegrated_model_keeps_its_unit_roots():
    found = reordered(Model.from_error_correction([-0.5, 0.1], [1, -1]), [1, 0])
    expected = Model.from_error_correction([0.1, -0.5], [-1, 1])
    assert_allclose(found.irf(3, "long_run"), expected.irf(3, "long_run"), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_pure_delay_has_no_roots_in_any_form(rng, is_mixed):
    # One series sees both shocks at once, and the other sees the first of them n periods late.
    n, mix = rng.integers(1, 9), rng.normal(size=(2, 2)) if is_mixed else np.eye(2)
    mix = mix * 10.0 ** rng.integers(-5, 6, (2, 1))
    b, late = np.outer(np.eye(n)[0], [1, 0]), np.outer([0, 1], np.eye(n)[-1])
    ss = StateSpace.from_abcd(np.eye(n, k=-1), b, mix @ late, mix @ [[1, 0.3], [0, 0]])
    model = Model.from_state_space(ss)
    psi = ss.irf(2 * n)
    lags = range(n + 1)
    assert_same(model, np.array([sum(psi[j + k] @ psi[j].T for j in lags) for k in lags]))
    for form in (model, model.echelon(), model.marginal([1, 0]), model.var_approximation(n + 2)):
        assert [*form.poles(), *form.zeros()] == []


def test_a_longer_var_approximation_of_a_var_has_the_same_roots(rng):
    model = varma.Template.pq(rng.integers(1, 4), 1, 0).random(rng)
    assert_allclose(model.var_approximation(5).poles(), model.poles(), rtol=1e-8)


def test_making_an_echelon_form_invertible_makes_no_new_roots(rng):
    model = varma.Template.echelon((2, 0, 1)).random(rng)
    assert_allclose(model.reflect(model.zeros()).invertible().zeros(), model.zeros(), rtol=1e-6)


def test_given_coefficients_keep_their_roots_however_small_and_in_any_units():
    assert_allclose(Model(ma=[0, 1e-40]).zeros(), [-1e20j, 1e20j])
    assert_allclose(Model([[0, 0, 0], [1e15, 0, 0], [0, 0, 0.5]]).poles(), [2])


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 180])
def test_a_conversion_takes_memory_of_the_order_of_the_states_squared(m):
    n, rng = 180, np.random.default_rng(0)
    ss = StateSpace(rng.normal(size=(n, n)) / 40, rng.normal(size=(m, n)), np.eye(n))
    tracemalloc.start()
    try:
        shares, model = ss.fundamentalness(), Model.from_state_space(ss)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n**3  # the bytes of one array of n^3 numbers
    assert_same(model, dense_autocov(ss))
    # The shares are the diagonal of design' sigma^-1 design.
    assert_allclose(shares, (ss.design * np.linalg.solve(model.sigma, ss.design)).sum(0), atol=1e-7)


TRENDS = {
    "unit root": [[1]],
    "explosive": [[1.3]],
    "seasonal": [[0, -1], [1, 0]],
    "repeated": [[1, 1], [0, 1]],
}


def with_trend(rng, trend, is_rotated, reached, seen):
    """A stationary system, and the same with more states, in any units and perhaps any basis."""
    a, b, c, d = random_parts(rng)
    (n, k), m, r = b.shape, len(c), len(trend)
    into, out_of = reached * rng.normal(size=(r, n)), seen * rng.normal(size=(n, r))
    large = np.block([[a, out_of * (not reached)], [into, np.array(trend)]])
    impact = np.vstack([b, reached * rng.normal(size=(r, k))])
    design = np.hstack([c, seen * rng.normal(size=(m, r))])
    basis = np.linalg.qr(rng.normal(size=large.shape))[0] if is_rotated else np.eye(n + r)
    x, e = 10.0 ** rng.integers(-6, 7, (n + r, 1)), 10.0 ** rng.integers(-6, 7, k)
    to, back = x * basis, (basis / x).T
    plain = StateSpace.from_abcd(a, b, c, d)
    return plain, (to @ large @ back, to @ impact / e, design @ back, d / e, e**2)


@pytest.mark.slow
@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize("is_reached", [False, True])
@pytest.mark.parametrize("trend", TRENDS)
def test_a_trend_that_the_series_lack_changes_nothing(rng, trend, is_reached, is_rotated):
    plain, parts = with_trend(rng, TRENDS[trend], is_rotated, is_reached, not is_reached)
    found = StateSpace.from_abcd(*parts)
    assert len(found.transition) == len(plain.transition)
    assert_allclose(found.irf(30, "cholesky"), plain.irf(30), atol=1e-8)
    assert_allclose(found.fundamentalness(), plain.fundamentalness(), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("loading", [1, 1e-7])
@pytest.mark.parametrize("is_rotated", [False, True])
@pytest.mark.parametrize("trend", TRENDS)
def test_a_trend_that_the_series_have_is_refused(rng, trend, is_rotated, loading):
    parts = with_trend(rng, TRENDS[trend], is_rotated, True, loading)[1]
    with pytest.raises(varma.NotStationaryError, match="series have a unit or explosive root"):
        StateSpace.from_abcd(*parts)


def test_states_keep_their_names_and_responses_or_are_called_detrended():
    # Technology is a random walk, capital follows it, and the series is their difference.
    a, b = [[1, 0, 0], [0.2, 0.8, 0], [0, 0, 0.5]], [[1], [0], [2]]
    ss = StateSpace.from_abcd(a, b, [-0.8, 0.8, 0], -1, state_names=["a", "k", "gap"])
    assert ss.state_names == ("k (detrended)", "gap", "y1")
    steps = np.arange(6)[:, None]
    assert_allclose(
        ss.irf(5, states=True)[..., 0], [-1, 2, -1] * np.array([0.8, 0.5, 0.8]) ** steps
    )
    assert StateSpace.from_abcd(1, 1, 0, 1).state_names == ("y1",)


def test_the_stationary_series_of_a_cointegrated_model_has_a_marginal():
    # The third series is the lagged difference of two random walks with a common trend, plus noise.
    model = Model([[1, 0, 0], [0.5, 0.5, 0], [1, -1, 0]])
    assert_same(model.marginal([2]), dense_autocov(StateSpace(0.5, 1, 2, obs_cov=1)))


def test_the_mean_of_a_conversion_ignores_an_unseen_drift_and_counts_a_constant_state():
    def converted(design, drift):
        start = [5, 0], [0, 1]
        ss = StateSpace(np.diag([1, 0.5]), design, [0, 1], init=start, state_intercept=[drift, 1])
        return Model.from_state_space(ss)

    assert_allclose([converted([0, 1], 3).mean, converted([1, 1], 0).mean], [[2], [7]])
    with pytest.raises(varma.NotStationaryError, match="deterministic trend"):
        converted([1, 1], 3)
