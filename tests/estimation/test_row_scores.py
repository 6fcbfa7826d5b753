"""Each row's score, and the products of those, against their plain definitions."""

import numpy as np
import pytest

import varma
from varma.estimation import covariance, regression_covariance
from varma.estimation.covariance import long_run_products
from varma.statespace import kalman, smoothing

KINDS = {
    "stationary": {"order": (2, 0), "trend": "ct"},
    "white noise": {"order": (0, 0)},
    "seasonal": {"order": (1, 0), "seasonal_order": (1, 0, 0, 4)},
    "inputs": {"order": (2, 0), "exog_in": "equation"},
    "cointegrated": {"order": (3, 0), "rank": 1},
    "drift": {"order": (2, 0), "rank": 2, "trend": "drift"},
}


def fitted(kind, rng):
    options = dict(KINDS[kind])
    y = rng.standard_normal((120, 3))
    if "rank" in options:
        y += rng.standard_normal((120, 1)).cumsum(axis=0)
    if "exog_in" in options:
        options["exog"] = rng.standard_normal(120)
    return varma.fit(y * [1e-3, 1, 1e3], **options)._inner


@pytest.mark.slow
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_an_autoregression_has_the_scores_of_its_differenced_filter(kind, has_gaps, rng):
    record = fitted(kind, rng)
    y = record.y.copy()
    if has_gaps:
        y[:20, 1] = y[50] = y[52, 0] = y[80, 2] = y[-2:, 1:] = np.nan
    assert_plain_scores(record, y)


def assert_plain_scores(record, y):
    spec, params, x = record.spec, record.params, record.dataset.x
    axes = np.linalg.cholesky(record.estimation.cov)

    def by_row(point):
        return spec.innovations(point, y, x).loglik_by_row

    plain = [
        (by_row(params + 1e-4 * axis) - by_row(params - 1e-4 * axis)) / 2e-4 for axis in axes.T
    ]
    found = covariance._var_scores(spec, y, x, params, axes)
    counted = record.estimation.estimate.counted
    np.testing.assert_allclose(found[counted], np.transpose(plain)[counted], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["diff", "diff2"])
def test_levels_with_gaps_have_the_scores_of_their_differenced_filter(transform, rng):
    y = rng.standard_normal((120, 2)).cumsum(axis=0)
    y = y.cumsum(axis=0) if transform == "diff2" else y
    y[60, 0] = y[-4, 0] = y[-1, 1] = y[:7, 1] = y[30, 1] = np.nan
    record = varma.fit(y, order=(2, 0), transform=transform)._inner
    assert record.spec.observation.cumulators
    assert_plain_scores(record, record.y)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_constants_of_several_points_are_those_of_each(kind, rng):
    record = fitted(kind, rng)
    points = record.params + 0.1 * record.estimation.errors.draw(5, rng)
    each = [record.spec.mean_and_intercept(point) for point in points]
    np.testing.assert_allclose(record.spec.mean_and_intercept(points), each, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("late", [0, 15, 16, 40, 200])
def test_a_diffuse_start_may_last_any_number_of_rows(late, rng):
    record = fitted("cointegrated", rng)
    y = rng.standard_normal((150, 3)) * [1e-3, 1, 1e3]
    y[:late, 1:] = np.nan
    system = record.process(record.params, record.dataset.x).system
    found = smoothing.innovations(system, y).loglik_by_row
    np.testing.assert_allclose(found.sum(), kalman.loglik(system, y, 0), rtol=1e-10)


@pytest.mark.parametrize("lags", [0, 1, 5, 100])
def test_long_run_products_weigh_each_pair_of_rows_by_its_distance(lags, rng):
    rows, t = rng.standard_normal((30, 4)), np.arange(30)
    weights = np.maximum(1 - abs(t - t[:, None]) / (lags + 1), 0)
    np.testing.assert_allclose(long_run_products(rows, lags), rows.T @ weights @ rows)


@pytest.mark.parametrize("shape", [(30, 6), (6, 30)])
def test_the_outer_product_is_inverted_from_its_smaller_side(shape, rng):
    rows = rng.standard_normal(shape) * np.geomspace(1e-3, 1e3, shape[1])
    root, norms = regression_covariance._inverse_root(rows), np.linalg.norm(rows, axis=0)
    half = np.linalg.pinv(rows / norms) / norms[:, None]
    np.testing.assert_allclose(root @ root.T, half @ half.T, rtol=1e-8)
