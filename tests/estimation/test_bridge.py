"""An aggregate's bridge equation, against dense regressions and data from known models."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.special import softmax

import varma
from tests import oracles

BRIDGED = {"prior": varma.Minnesota(lags=2, ma=False), "aggregate": {"q": "mean"}}


def mixed(a, unseen):
    y = pd.DataFrame({"a": a, "q": unseen}, pd.period_range("1950-01", periods=len(a), freq="M"))
    return y.assign(q=y["q"].rolling(3).mean().where(y.index.month % 3 == 0))


def lagging(rows, rng):
    """q = 2 + 0.5 a + 0.8 a[-1] + an AR(1)."""
    a, error = (varma.Model(0.5, sigma=s).simulate(rows + 1, rng=rng)[:, 0] for s in (1, 0.25))
    return mixed(a[1:], 2 + 0.5 * a[1:] + 0.8 * a[:-1] + error[1:])


def test_the_bridge_is_generalised_least_squares_averaged_over_its_priors():
    y = lagging(150, np.random.default_rng(0))
    a, q = y["a"].to_numpy(), y["q"].dropna().to_numpy()
    means, unit = np.kron(np.eye(50), np.full(3, 1 / 3)), a.std()
    x = means @ np.column_stack([np.ones(150), a, np.append(a[0], a[:-1])])
    signals = 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100, 1e4

    def regressions(root):
        """Each prior's log marginal likelihood and posterior mean."""
        cov = means @ scipy.linalg.toeplitz(root ** np.arange(150)) @ means.T / (1 - root**2)
        weighted, found = np.linalg.solve(cov, np.column_stack([x, q])), []
        for signal, has_lag in itertools.product(signals, (1e-20, 1)):
            variances = np.array([signal, has_lag * max(signal, 1)]) / unit**2
            precision = x.T @ weighted[:, :3] + np.diag([0, *1 / variances])
            mean = np.linalg.solve(precision, x.T @ weighted[:, 3])
            volume = sum(np.linalg.slogdet(one)[1] for one in (cov, precision, np.diag(variances)))
            found.append([-(volume + 49 * np.log((q - x @ mean) @ weighted[:, 3])) / 2, *mean])
        return np.array(found)

    grid = np.arange(0.005, 0.99, 0.01)
    root = softmax([regressions(one)[:, 0] for one in grid]).sum(axis=1) @ grid
    table = regressions(root)
    constant, now, lag = softmax(table[:, 0]) @ table[:, 1:]

    model = varma.fit(y, **BRIDGED).model
    responses = np.asarray(model.irf(1, "cholesky"))
    (a0, q0), (a1, q1) = responses[..., 0]
    assert responses[1, 1, 1] / responses[0, 1, 1] == pytest.approx(root, abs=0.005)
    assert_allclose([q0 / a0, (q1 - q0 / a0 * a1) / a0], [now, lag], atol=1e-3)
    assert model.mean[1] == pytest.approx(constant + (now + lag) * model.mean[0], abs=1e-3)


@pytest.mark.slow
def test_bands_cover_the_responses_of_an_aggregate_that_follows_a_lagged_indicator():
    rng, inside = np.random.default_rng(0), []
    truth = np.convolve(0.5 ** np.arange(4), [0.5, 0.8])[:4]
    for _ in range(60):
        found = varma.fit(lagging(360, rng), **BRIDGED).irf(3, bands="delta", alpha=0.1)
        lower, upper = (np.asarray(one)[:, 1, 0] for one in (found.lower, found.upper))
        inside.append((lower < truth) & (truth < upper))
    assert (np.mean(inside, axis=0) > 0.75).all()
    assert 0.83 < np.mean(inside) < 0.96


@pytest.mark.filterwarnings("ignore::varma.ForecastWarning")
@pytest.mark.parametrize("noise", ["t", "t-garch"])
def test_a_shift_reaches_the_nowcast_through_the_bridge_and_goes_no_further(noise):
    rng = np.random.default_rng(0)
    a = oracles.ShrunkLaw(varma.Model(0.6), 6, bounded=True).simulate(601, rng)[0, :, 0].cumsum()
    y = mixed(a, 0.7 * a + 0.2 * rng.normal(size=601).cumsum())
    fit, found = varma.fit(y[:-1], transform="diff", noise=noise, **BRIDGED), []
    for fall in (20, 50):  # both far beyond the bound
        later = fit.append(y[-1:] - fall)
        assert later.shifts.index[-1] == y.index[-1]
        found.append(
            [later.nowcast(3, levels=True).mean["q"], later.forecast(3, levels=True).mean["a"]]
        )
    of_q, of_a = np.subtract(*found) / 30
    assert_allclose(of_a, 1, atol=1e-8)
    assert_allclose(of_q, 0.7, atol=0.03)
    assert of_q[2] == pytest.approx(of_q[1])
