"""The rank test warns of regressors under which its p-values do not hold."""

import numpy as np
import pandas as pd
import pytest

import varma

ROWS = 200
TIME = np.arange(ROWS)
LASTING = {
    "step": lambda rng: TIME >= 100,
    "late step": lambda rng: TIME >= 185,
    "regime": lambda rng: (TIME >= 60) & (TIME < 110),
    "broken trend": lambda rng: np.maximum(TIME - 120, 0),
    "walk": lambda rng: rng.normal(size=ROWS).cumsum(),
}
PASSING = {
    "impulse": lambda rng: TIME == 100,
    "last impulse": lambda rng: TIME == ROWS - 1,
    "three months": lambda rng: abs(TIME - 150) < 2,
    "seasons": lambda rng: TIME[:, None] % 4 == [1, 2, 3],
    "noise": lambda rng: rng.normal(size=ROWS),
    "autoregression": lambda rng: varma.Model(ar=0.6).simulate(ROWS, rng=rng),
}


def sample(regressor):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(ROWS, 2)).cumsum(axis=0)
    return y, pd.DataFrame(np.array(regressor(rng), float)).add_prefix("z")


@pytest.mark.parametrize("trend", ["c", "drift", "ct"])
@pytest.mark.parametrize("regressor", LASTING.values(), ids=LASTING)
def test_a_regressor_that_is_not_plainly_stationary_is_named(regressor, trend):
    y, x = sample(regressor)
    with pytest.warns(varma.VarmaWarning, match="p-values.*'z0'"):
        varma.rank_test(y, order=(1, 0), exog=x, trend=trend)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("regressor", PASSING.values(), ids=PASSING)
def test_impulses_seasons_and_stationary_regressors_give_no_warning(regressor, trend):
    y, x = sample(regressor)
    varma.rank_test(y, order=(1, 0), exog=x, trend=trend)


def test_a_step_shows_through_noise():
    y, x = sample(lambda rng: (TIME >= 100) + rng.normal(0, 0.5, ROWS))
    with pytest.warns(varma.VarmaWarning, match="p-values"):
        varma.rank_test(y, order=(1, 0), exog=x)


@pytest.mark.parametrize("exog_in", ["mean", "equation"])
def test_an_automatic_rank_warns_too(exog_in):
    y, x = sample(LASTING["step"])
    with pytest.warns(varma.VarmaWarning) as caught:
        varma.fit(y, order=(1, 0), rank="auto", exog=x, exog_in=exog_in)
    assert any("p-values" in str(one.message) for one in caught)
