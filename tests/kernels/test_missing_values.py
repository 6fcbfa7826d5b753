import numpy as np
import pytest
from numpy.testing import assert_allclose

import varma
from tests import oracles
from varma._immutable import inner
from varma._kernels.integrated import Integrated
from varma._kernels.status import Status
from varma.data.dataset import Dataset
from varma.model.likelihood import Gaps, Loglik
from varma.model.observation import Observation
from varma.model.specification import Specification


def parts(template, y, transform=None, **options):
    """The specification with a mean, what it observes, and its regressors."""
    dataset = Dataset.of(y, "c", transform, False, None, 0, "mean", **options)
    form = inner(template) if isinstance(template, varma.Template) else template
    return Specification.of(form, dataset), Observation.of(dataset)[1], dataset.x


def integrated(*parts):
    objective = Loglik(*parts, max_gaps=np.inf).objective
    assert isinstance(objective, Integrated)
    return objective


def test_gaps_anywhere_give_the_dense_density_of_the_rest_and_its_gradient(rng):
    template = oracles.random_template(rng, most=3)
    model, mean = template.random(rng), rng.normal(size=template.n_series)
    y = oracles.with_gaps(model.simulate(30, rng) + mean, 0.05, rng)
    y[rng.choice([0, 12, 29])] = y[13, 0] = np.nan
    params = np.append(template.extract(model), mean)
    found = oracles.assert_gradient(integrated(*parts(template, y)), params)
    dense = oracles.log_density(y, mean, oracles.dense_cov(model, 30))
    assert found == pytest.approx(dense, abs=1e-8)


@pytest.mark.parametrize(("transform", "sums"), [("diff", 1), ("diff2", 2)])
@pytest.mark.parametrize("rows", [[7], [2, 11, 12, 13], [9, 29]])
def test_gaps_in_levels_give_the_dense_density_of_the_levels(model, transform, sums, rows):
    template, w = varma.Template.pq(2, 1, 1), model.simulate(30, rng=0)
    first = np.array([5.0, 7.0])[:sums]
    path = first[-1] + (first[-1] - first[0]) * np.arange(1, 31)
    summing = np.linalg.matrix_power(np.tri(30), sums)
    spread = np.kron(summing, np.diag([1, 0])) + np.kron(np.eye(30), np.diag([0, 1]))
    start = np.outer(path, [1, 0])
    y = start + (spread @ w.ravel()).reshape(30, 2)
    y[rows, 0] = y[12, 1] = np.nan
    mean = start + (spread @ np.tile(model.mean, 30)).reshape(30, 2)
    dense = oracles.log_density(y, mean, spread @ oracles.dense_cov(model, 30) @ spread.T)

    found = parts(template, np.vstack([np.outer(first, [1, 1]), y]), [transform, "level"])
    params = np.append(template.extract(model), model.mean)
    assert found[0].observation.series == [0]
    assert oracles.assert_gradient(integrated(*found), params) == pytest.approx(dense, abs=1e-7)


def test_gaps_in_seasonally_differenced_levels_give_the_kalman_filters_likelihood(model):
    template, y = varma.Template.pq(2, 1, 1), model.simulate(40, rng=0).cumsum(axis=0)
    y[[9, 13, 38], 0] = y[20] = np.nan
    found = parts(template, y, "diff", seasonal_diff=(1, 4))
    params = np.append(template.extract(model), [0.1, -0.2])
    expected = Loglik(*found, filtered=True).value(params)
    assert oracles.assert_gradient(integrated(*found), params) == pytest.approx(expected, abs=1e-8)


def test_gaps_in_cointegrated_series_give_the_kalman_filters_likelihood(model):
    y = model.simulate(60, rng=0) + np.random.default_rng(0).normal(size=(60, 1)).cumsum(axis=0)
    fit = inner(varma.fit(y, order=(1, 0), rank=1, method="conditional"))
    y[[1, 20, 21], 0] = y[59, 1] = np.nan
    found = parts(fit.spec.form, y, cointegrated=True)
    params = np.append(
        fit.estimation.estimate.theta, found[0].regression.pack(fit.estimation.estimate.coefs)
    )
    expected = Loglik(*found, filtered=True).value(params)
    assert oracles.assert_gradient(integrated(*found), params) == pytest.approx(expected, abs=1e-8)


def test_a_missing_level_moves_the_two_differences_that_it_enters():
    spec, y, _ = parts(varma.Template.pq(1, 1, 0), [1, 2, 4, np.nan, 10, 11, 15], "diff")
    w, cells, effects = Gaps.of(spec, y)
    assert_allclose(w.ravel(), [1, 2, 3, 3, 1, 4])
    assert cells.tolist() == [[2, 0], [3, 0]]
    assert effects.tolist() == [[1, -1]]


def test_many_gaps_and_aggregates_are_left_to_the_kalman_filter(model):
    template, y = varma.Template.pq(2, 1, 1), model.simulate(30, rng=0)
    y[np.arange(30) % 3 != 2, 1] = np.nan
    assert not Loglik(*parts(template, y), max_gaps=20).filtered
    assert Loglik(*parts(template, y), max_gaps=19).filtered
    assert Loglik(*parts(template, y, aggregate={"y2": "mean"}), max_gaps=99).filtered


def test_a_model_that_is_not_stationary_is_declined():
    objective = integrated(*parts(varma.Template.pq(1, 1, 0), [1, 2, np.nan, 0, 3, 1]))
    assert objective.compute(np.array([1.1, 1, 0]), np.empty(3)) == Status.NOT_STATIONARY


@pytest.mark.parametrize("cell", [[6, 0], [-1, 0], [0, 1]])
def test_cells_outside_the_data_are_refused(cell):
    complete = Loglik(*parts(varma.Template.pq(1, 1, 0), [1, 2, 4, 0, 3, 1])).objective
    with pytest.raises(ValueError, match="out of range"):
        Integrated(complete, np.array([cell], np.intp), np.zeros(1), np.ones((1, 1)))
