"""The restriction beta = H phi, against Johansen's eigenvalue problem in dense NumPy."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import varma
from varma import Relations

pytestmark = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")

NAMES = ["a", "b", "c", "d"]
BETA = np.array([[1, 0], [-1, 0], [0, 1], [0.5, -0.7]])
ALPHA = np.array([[-0.3, 0.1], [0.2, 0.0], [0.1, -0.3], [-0.1, 0.2]])
OPPOSITE = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, 1]])
SPANS = {
    "opposite": OPPOSITE,
    "without the first": np.eye(4)[:, 1:],
    "sum of zero": scipy.linalg.null_space(np.ones((1, 4))),
    "known": BETA @ [[1, 2], [3, -1]],
}
JOHANSEN = {"order": (2, 0), "method": "conditional"}


@pytest.fixture(scope="module")
def y():
    model = varma.Model.from_error_correction(ALPHA, BETA, 0.2 * np.eye(4))
    dates = pd.period_range("1960Q1", periods=200, freq="Q")
    return pd.DataFrame(model.simulate(200, rng=1) + np.array([5, 9, -3, 20]), dates, NAMES)


def johansen(y, H, p, rank, trend):
    """The log-likelihood, alpha, beta and the eigenvalues."""
    y = np.asarray(y)
    changes, (n, m) = np.diff(y, axis=0), y[p:].shape
    ones, time, none = np.ones((n, 1)), np.arange(n)[:, None], np.zeros((n, 0))
    inside, outside = {
        "n": (none, none),
        "c": (ones, none),
        "drift": (none, ones),
        "ct": (time, ones),
    }[trend]
    others = np.hstack([outside, *(changes[p - 1 - i : -i] for i in range(1, p))])
    r0, r1 = (
        z - others @ np.linalg.pinv(others) @ z
        for z in (changes[p - 1 :], np.hstack([y[p - 1 : -1] @ H, inside]))
    )
    s00, s01, s11 = r0.T @ r0 / n, r0.T @ r1 / n, r1.T @ r1 / n
    values, vectors = scipy.linalg.eigh(s01.T @ np.linalg.solve(s00, s01), s11)
    values, phi = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    log_det = np.linalg.slogdet(s00)[1] + np.log1p(-values).sum()
    loglik = -n / 2 * (m * np.log(2 * np.pi * np.e) + log_det)
    return loglik, s01 @ phi, H @ phi[: H.shape[1]], values


def assert_is_johansens(y, H, p, rank, trend):
    options = {"order": (p, 0), "rank": rank, "trend": trend, "method": "conditional"}
    fit = varma.fit(y, relations=Relations(H), **options)
    loglik, alpha, beta, values = johansen(y, H, p, rank, trend)
    (m, s), first = H.shape, []
    for i in range(m):
        if len(first) < rank and np.linalg.matrix_rank(H[[*first, i]], 1e-9) > len(first):
            first.append(i)
    assert "Johansen" in str(fit.summary())
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    assert_allclose(fit.beta, beta @ np.linalg.inv(beta[first]), rtol=1e-7, atol=1e-9)
    assert_allclose(fit.alpha, alpha @ beta[first].T, rtol=1e-7, atol=1e-9)
    free = johansen(y, np.eye(m), p, rank, trend)[3]
    test = varma.lr_test(fit, varma.fit(y, **options))
    assert test.df == rank * (m - s)
    statistic = (len(y) - p) * np.log((1 - values) / (1 - free)).sum()
    assert test.statistic == pytest.approx(statistic, abs=1e-6)


def assert_in_span(fit, H):
    assert_allclose(scipy.linalg.null_space(H.T).T @ fit.beta.to_numpy(), 0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("trend", ["n", "c", "drift", "ct"])
@pytest.mark.parametrize("span", SPANS)
def test_the_conditional_fit_is_johansens_closed_form(y, span, trend, rank):
    assert_is_johansens(y, SPANS[span], 2, rank, trend)


def test_lutkepohls_real_rate(shared):
    y = varma.read_table(shared / "data" / "e6.dat")
    assert_is_johansens(y, np.array([[4.0], [-1]]), 4, 1, "drift")


@pytest.mark.parametrize("rank", [2, 3])
def test_only_spreads_of_interest_rates_are_stationary(fred_levels, rank):
    y = fred_levels.loc["1960":, ["FEDFUNDS", "TB3MS", "GS1", "GS10"]].dropna()
    assert_is_johansens(y, np.vstack([-np.ones(3), np.eye(3)]), 4, rank, "c")


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["n", "c", "drift", "ct"])
@pytest.mark.parametrize("span", ["opposite", "sum of zero"])
def test_the_search_finds_the_closed_form(y, span, trend):
    options = JOHANSEN | {"rank": 2, "trend": trend, "relations": Relations(SPANS[span])}
    fit = varma.fit(y, **options)
    searched = varma.fit(y, fixed=dict(fit.params[["gamma1[a,a]"]]), **options)
    assert "Johansen" not in str(searched.summary())
    assert searched.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert_allclose(searched.beta, fit.beta, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        JOHANSEN,
        {"order": (2, 0), "trend": "drift"},
        {"order": (1, 1), "trend": "ct"},
        {"order": (1, 0), "noise": "t"},
    ],
    ids=str,
)
def test_it_is_the_fit_to_redefined_data(y, options):
    """With a - b in the place of a, the restriction leaves out b. The Jacobian is 1."""
    fit = varma.fit(y, rank=2, relations=Relations(OPPOSITE), **options)
    pattern = [[1, 0], [0, 0], [0, 1], [np.nan, np.nan]]
    other = varma.fit(y.assign(a=y["a"] - y["b"]), relations=pattern, **options)
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-5)
    assert_allclose(fit.beta.loc["d"], other.beta.loc["d"], atol=1e-4)
    assert_allclose(fit.beta_stderr.loc["d"], other.beta_stderr.loc["d"], rtol=0.05)
    assert_allclose(fit.alpha_stderr.loc["c"], other.alpha_stderr.loc["c"], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        JOHANSEN,
        {"order": (2, 0), "trend": "drift"},
        {"order": (1, 1), "starts": "hrk"},
        {"order": (2, 0), "prior": "minnesota"},
    ],
    ids=str,
)
@pytest.mark.parametrize("span", ["opposite", "sum of zero"])
def test_order_and_units_change_nothing(y, span, options):
    units, H = np.array([1e4, 1e-4, 7, 1]), pd.DataFrame(SPANS[span], NAMES)
    if "method" not in options:
        y = y.mask(np.arange(y.size).reshape(y.shape) % 301 == 300)
    fit = varma.fit(y, rank=2, relations=Relations(H), **options)
    moved = (y * units)[["d", "b", "a", "c"]]
    other = varma.fit(moved, rank=2, relations=Relations(H / units[:, None]), **options)
    assert_in_span(fit, SPANS[span])
    assert fit.converged
    assert other.converged
    found, expected = other.forecast(4), fit.forecast(4)
    assert_allclose(found.mean[NAMES] / units, expected.mean, atol=1e-3)
    assert_allclose(found.stderr[NAMES] / units, expected.stderr, rtol=1e-3)
    assert np.isfinite(other.stderr).all()


def test_tied_weights_have_tied_standard_errors(y):
    fit = varma.fit(
        y[["d", "a", "b"]], order=(2, 0), rank=1, relations=Relations([{"d": 1}, {"a": 1, "b": -2}])
    )
    assert [name for name in fit.params.index if "beta" in name] == ["beta[a,ec1]"]
    assert_allclose(fit.beta_stderr["ec1"], np.array([0, 1, 2]) * fit.stderr["beta[a,ec1]"])


def test_every_spelling_of_a_span_gives_one_fit(y):
    spellings = [
        [[0, 0], [1, 0], [-1, 0], [0, 1]],
        [[1e-17, 0], [2, 1], [-2, -1], [1, 3]],
        {"d": [0, 1], "b": [1, 0], "c": [-1, 0]},
        [{"b": 1, "c": -1}, {"d": 1}],
        pd.DataFrame({"level": [1, 0, 0], "spread": [0, 1, -1]}, ["d", "c", "b"]),
        pd.DataFrame([[0, 0], [1, 0], [-1, 0], [0, 1]]),
    ]
    first, *others = (varma.fit(y, rank=1, relations=Relations(H), **JOHANSEN) for H in spellings)
    for other in others:
        pd.testing.assert_series_equal(other.params, first.params)
    for H in ([0, 2, -2, 0], {"c": 1, "b": -1}, pd.Series({"b": 1, "c": -1})):
        fit = varma.fit(y, rank=1, relations=Relations(H), **JOHANSEN)
        assert fit.beta["ec1"].tolist() == [0, 1, -1, 0]


def test_a_square_h_restricts_nothing(y):
    fit = varma.fit(y, rank=2, relations=Relations(np.tri(4)), **JOHANSEN)
    assert fit.params.equals(varma.fit(y, rank=2, **JOHANSEN).params)


def test_one_span_is_tested_within_another_but_not_against_it(y):
    def fit(H):
        return varma.fit(y, rank=1, relations=Relations(H), **JOHANSEN)

    assert varma.lr_test(fit([0, 0, 1, -0.7]), fit(OPPOSITE)).df == 2
    with pytest.raises(varma.ArgumentError, match="special case"):
        varma.lr_test(fit([1, 1, 0, 0]), fit(OPPOSITE))


@pytest.mark.slow
@pytest.mark.parametrize("options", [JOHANSEN, {"order": (1, 0)}], ids=str)
def test_the_restriction_outlives_saving_refits_and_resampling(y, options):
    H = SPANS["sum of zero"]
    options = options | {"rank": 2, "relations": pickle.loads(pickle.dumps(Relations(H)))}
    fit, file = varma.fit(y, **options), io.BytesIO()
    fit.save(file)
    file.seek(0)
    fresh = varma.fit(y[20:], **options)
    for copy in (varma.load(file), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        refit = copy.apply(y[20:], refit=True)
        assert_in_span(refit, H)
        assert refit.loglik == pytest.approx(fresh.loglik, abs=1e-5)
    for bands in ("delta", "bootstrap", "posterior"):
        found = fit.irf(4, bands=bands, draws=20, rng=0)
        assert (np.asarray(found.upper)[1:] > np.asarray(found.lower)[1:]).all()


def test_an_echelon_form_takes_it(y):
    fit = varma.fit(y, kronecker=(1, 1, 1, 1), rank=2, relations=Relations(OPPOSITE), starts="hrk")
    assert_in_span(fit, OPPOSITE)


@pytest.mark.parametrize(
    ("H", "rank", "message"),
    [
        ([[1, 2], [-1, -2], [0.1, 0.2], [0, 0]], 1, "linearly dependent"),
        (OPPOSITE.T, 1, "a row for each series"),
        (np.zeros(4), 1, "the rank 0"),
        (np.eye(5)[:, :2], 1, "5 rows, but y has 4 series"),
        (np.ones((4, 1, 1)), 1, r"must be \(series, s\)"),
        ([], 1, r"must be \(series, s\)"),
        ([1, np.nan, 0, 0], 1, "NaN"),
        ({"a": [1, 0], "b": 1}, 1, "equal length"),
        ({"a": 1, "e": -1}, 1, "no series 'e'"),
        (pd.Series([1, -1], ["a", "a"]), 1, "twice"),
        ([1, -1, 0, 0], 2, "span at most 1"),
        (OPPOSITE, None, "needs the number of relations"),
        (OPPOSITE, 0, "needs the number of relations"),
        (OPPOSITE, "auto", "without relations="),
    ],
)
def test_a_bad_h_is_refused(y, H, rank, message):
    with pytest.raises(varma.ArgumentError, match=message):
        varma.fit(y, rank=rank, relations=Relations(H), **JOHANSEN)
