"""`method="penalised"`, and what plain maximum likelihood says where it needs the penalty."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from benchmarks import holdout
from benchmarks.designs import HARD_DESIGNS
from tests import oracles

quietly = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


@pytest.fixture(scope="module")
def quarterly(shared):
    table = varma.read_fred(shared / "data" / "fredqd_to_2025Q2.csv")
    return table.loc["1960":"2018", ["GDPC1", "GDPCTPI", "FEDFUNDS", "UNRATE", "PCECC96"]]


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "form",
    [
        {"order": (1, 1)},
        {"kronecker": (2, 1)},
        {"order": (0, 1), "seasonal_order": (0, 0, 1, 4)},
    ],
    ids=str,
)
def test_it_maximises_the_documented_objective_whose_curvature_gives_cov(y, form):
    y = y[:120]
    fit, pilot = varma.fit(y, method="penalised", **form), oracles.pilot_sigma(y)

    def objective(params):
        model = fit.template.fill(params[:-2])
        return model.loglik(y.to_numpy() - params[-2:]) - oracles.penalty(model, pilot)

    params, stderr = fit.params.to_numpy(), fit.stderr.to_numpy()
    assert_allclose(oracles.numerical_gradient(objective, params) * stderr, 0, atol=1e-5)
    cov = np.linalg.inv(-oracles.numerical_hessian(objective, params))
    assert_allclose((fit.cov - cov) / np.outer(stderr, stderr), 0, atol=1e-3)
    assert fit.loglik == pytest.approx(fit.model.loglik(y), abs=1e-8)
    assert fit.bic == pytest.approx(-2 * fit.loglik + len(params) * np.log(120))
    top = fit.optima.iloc[0]
    assert (top["loglik"], top["penalty"]) == pytest.approx(
        (fit.loglik, oracles.penalty(fit.model, pilot))
    )
    assert f"it is {top['penalty']:.3f}" in " ".join(fit.summary().split())


@quietly
def test_a_linear_recombination_of_the_series_changes_nothing(rng):
    y = HARD_DESIGNS[1, 1, 1].simulate(100, rng)
    mixing = rng.normal(size=(3, 3)) * [[1e3], [1], [1e-2]]
    one, other = (varma.fit(data, order=(1, 1), method="penalised") for data in (y, y @ mixing.T))
    assert one.loglik == pytest.approx(other.loglik + 100 * np.linalg.slogdet(mixing)[1], abs=1e-4)
    unmixed = other.forecast(3).mean.to_numpy() @ np.linalg.inv(mixing).T
    assert_allclose(unmixed, one.forecast(3).mean, atol=1e-4)


def test_the_penalty_fades_faster_than_the_standard_errors(model):
    distances = []
    for rows in (200, 20_000):
        y = model.simulate(rows, rng=0)
        penalised, plain = (varma.fit(y, order=(1, 1), method=one) for one in ("penalised", None))
        distances.append(abs((penalised.params - plain.params) / plain.stderr).max())
    assert distances[1] < distances[0] / 5 < 0.1


def test_both_spellings_are_one_method_which_leaves_a_var_and_a_prior_as_they_are(y):
    one, other = (varma.fit(y, order=(1, 1), method=name) for name in ("penalised", "penalized"))
    assert one.method == other.method == "penalised"
    assert one.params.equals(other.params)
    for options in ({"order": (2, 0)}, {"order": (1, 1), "prior": "minnesota"}):
        assert varma.fit(y, method="penalised", **options).params.equals(
            varma.fit(y, **options).params
        )


def test_an_over_differenced_series_may_have_its_unit_root():
    y = np.diff(np.random.default_rng(1).normal(size=201))
    with pytest.warns(varma.InvertibilityWarning, match="legitimate.*over-differenced") as caught:
        assert varma.fit(y, order=(0, 1)).model.ma.item() == pytest.approx(-1, abs=1e-4)
    assert "diverge" not in str(caught[0].message)
    assert -0.97 < varma.fit(y, order=(0, 1), method="penalised").model.ma.item() < -0.9


def test_a_root_that_is_fixed_on_the_circle_is_refused_with_a_remedy_that_works(y):
    options = {"order": (0, 1), "fixed": {"ma1[output,output]": -1}}
    with pytest.raises(varma.ModelError, match=r"penalty is infinite.*method='exact'"):
        varma.fit(y[["output"]], method="penalised", **options)
    with pytest.warns(varma.InvertibilityWarning, match="The fixed values put it there"):
        assert varma.fit(y[["output"]], method="exact", **options).converged


def test_a_seasonal_root_on_the_circle_points_to_dummies():
    y = np.random.default_rng(0).normal(size=(120, 2)) + np.tile([[3], [0], [-1], [-2]], (30, 1))
    with pytest.warns(varma.InvertibilityWarning, match="seasonal=True"):
        varma.fit(y, order=(0, 0), seasonal_order=(0, 1, 1, 4), trend="n")


def test_a_spurious_peak_says_so_and_its_remedy_forecasts_sensibly(quarterly):
    past = quarterly[:"2009"]
    with pytest.warns(varma.InvertibilityWarning, match="can diverge.*method='penalised'"):
        plain = varma.fit(past, order=(1, 1))
    # From the HRK estimate, and from the spurious peak itself.
    for starts in ("auto", plain):
        fit = varma.fit(past, order=(1, 1), method="penalised", starts=starts)
        assert fit.converged
        assert fit.loglik < plain.loglik
        assert 0 < 400 * fit.apply(quarterly).forecast(1).mean["GDPC1"].item() < 4


@quietly
def test_more_iterations_are_advised_only_where_they_help(y):
    assert "Raise maxiter" in varma.fit(y, order=(1, 1), maxiter=1).notes[-1]
    samples = (HARD_DESIGNS[1, 1, 1, 1, 1].simulate(60, rng=seed) for seed in range(20))
    fits = (varma.fit(sample, order=(1, 1), starts="hrk") for sample in samples)
    notes = " ".join(next(fit for fit in fits if not fit.converged).notes)
    assert "method='penalised'" in notes
    assert "maxiter" not in notes


@pytest.mark.slow
@quietly
def test_its_intervals_cover_where_an_ma_root_is_near_the_circle():
    def estimator(y):
        return varma.fit(y, order=(1, 1), method="penalised")

    study = varma.monte_carlo(HARD_DESIGNS[1, 1, 1], estimator, 200, 200, rng=0)
    assert study.failures.empty
    assert study.table["coverage"].filter(regex="^(ar|ma)1").mean() >= 0.88


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    ("options", "mean", "worst"),
    [({}, 1, 1.15), ({"order": (2, 1), "prior": "minnesota"}, 1, 1.2)],
    ids=["default", "mode"],
)
def test_real_forecasts_are_no_worse_than_a_vars(shared, options, mean, worst):
    files = {"md": "fredmd_2025-09.csv", "qd": "fredqd_to_2025Q2.csv"}
    tables = {key: holdout.stationary_series(shared / "data" / name) for key, name in files.items()}
    ratios, _, *flags = np.transpose(
        [
            holdout.against_var(lambda past: varma.fit(past, progress=False, **options), system)
            for system in holdout.listed_systems(tables)
        ]
    )
    assert not np.any(flags)
    assert np.exp(np.log(ratios).mean()) <= mean
    assert ratios.max() <= worst
