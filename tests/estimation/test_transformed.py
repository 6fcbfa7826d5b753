"""The regressions take `transform` as `fit` does."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import varma


@pytest.fixture(scope="module")
def levels(y):
    return np.exp(y.cumsum() / 100)


@pytest.mark.parametrize(
    "estimator", [partial(varma.fit_ar, p_max=3), partial(varma.hrk, order=(1, 1))]
)
def test_a_transform_is_applied_undone_and_saved(levels, estimator, tmp_path):
    fit = estimator(levels, transform="log-diff")
    by_hand = estimator(fit.data)
    assert_allclose(fit.data, np.log(levels).diff()[1:], atol=1e-12)
    pd.testing.assert_series_equal(fit.params, by_hand.params)
    ahead = fit.forecast(1, levels=True).mean
    assert_allclose(ahead, levels[-1:] * np.exp(by_hand.forecast(1).mean.to_numpy()), rtol=1e-3)
    fit.save(tmp_path / "fit")
    assert_allclose(varma.load(tmp_path / "fit").forecast(1, levels=True).mean, ahead)


def test_given_noise_may_have_the_rows_of_the_levels_or_of_their_changes(levels):
    e = np.random.default_rng(0).normal(size=levels.shape)
    whole, short = (
        varma.hrk(levels, order=(1, 1), transform="log-diff", e=one).params for one in (e, e[1:])
    )
    pd.testing.assert_series_equal(whole, short)
