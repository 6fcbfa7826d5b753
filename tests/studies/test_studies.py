import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import varma
from varma.studies.backtest import diebold_mariano, random_walk


def ar1(y):
    return varma.fit_ar(y, p_max=1, ic="max", mean="intercept")


def test_the_table_is_the_draws_own_figures():
    model = varma.Model(0.2, mean=1.25)
    study = varma.monte_carlo(model, ar1, 200, 40, rng=0, statistics=lambda fit: {"aic": fit.aic})
    first = ar1(model.simulate(200, np.random.default_rng(0).spawn(1)[0]))
    assert_allclose(study.truth, [0.2, 1, 1])
    assert_allclose(study.estimates.iloc[0], first.params)
    assert study.statistics["aic"][0] == first.aic
    errors = study.estimates["intercept[y1]"] - 1
    covered = (abs(errors) < 1.959964 * study.stderr["intercept[y1]"]).mean()
    assert_allclose(
        study.table.loc["intercept[y1]", ["bias", "rmse", "coverage"]],
        [errors.mean(), np.sqrt((errors**2).mean()), covered],
    )


def test_failures_are_counted_with_their_reasons():
    with pytest.warns(varma.ResamplingWarning, match="draws failed"):
        study = varma.monte_carlo(
            varma.Model(), lambda y: ar1(y if y[0] > 0 else y * 0), 50, 20, rng=0
        )
    assert len(study.failures) + len(study.estimates) == 20
    assert study.failures.str.contains("constant").all()
    with pytest.raises(varma.ModelError, match=r"Every draw failed.*must return a fit"):
        varma.monte_carlo(varma.Model(), len, 50, 2)


@pytest.mark.slow
def test_threads_and_a_dask_cluster_give_the_serial_result(model):
    def study(**options):
        return varma.monte_carlo(
            model, lambda y: varma.fit(y, order=(1, 1), starts="hrk"), 150, 8, rng=0, **options
        )

    serial = study()
    pd.testing.assert_frame_equal(study(n_jobs=2).table, serial.table, check_exact=True)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(study().table, serial.table, check_exact=True)
        assert all(client.run(lambda: "varma" in __import__("sys").modules).values())


def test_a_backtest_scores_what_a_user_would_have_forecast(y):
    test = varma.backtest(
        y,
        lambda past: varma.fit(past, order=(1, 1), starts="hrk"),
        start="2023Q1",
        steps=2,
        window=100,
    )
    rows = test.to_frame().set_index(["model", "origin", "horizon", "series"]).sort_index()
    past = y[:"2023Q2"][-100:]
    forecast, row = (
        varma.fit(past, order=(1, 1)).forecast(2),
        rows.loc["varma", "2023Q2", 2, "prices"].squeeze(),
    )
    mean, stderr = forecast.mean["prices"]["2023Q4"], forecast.stderr["prices"]["2023Q4"]
    assert (row["mean"], row["log_score"]) == pytest.approx(
        (mean, scipy.stats.norm.logpdf(y["prices"]["2023Q4"], mean, stderr))
    )
    assert test.table.loc["random_walk", "output", 1]["rmse"] == pytest.approx(
        np.sqrt((y["output"].diff()[-8:] ** 2).mean())
    )
    order = varma.fit_ar(past, ic="bic", mean="intercept").template.order[0]
    assert rows.loc["var", "2023Q2", 2, "prices"].squeeze()["mean"] == pytest.approx(
        VAR(past.to_numpy()).fit(order).forecast(past.to_numpy(), 2)[1, 1]
    )
    assert test.table["n"].tolist() == [8, 8, 7, 7] * 4
    assert test.diebold_mariano("varma", "random_walk").shape == (4, 4)


def test_nothing_after_an_origin_reaches_its_forecast(y):
    changed = y.copy()
    changed.iloc[-2:] *= 1000
    first, second = (
        varma.backtest(data, start=298, steps=2, stride=2).to_frame() for data in (y, changed)
    )
    assert first[["mean", "lower"]].equals(second[["mean", "lower"]])


def test_a_model_with_a_transform_is_scored_in_levels(y):
    levels = np.exp(y.cumsum() / 100)

    def estimator(past):
        return varma.fit(past, order=(1, 0), transform="log-diff")

    row = varma.backtest(levels, estimator, start=299, benchmarks=()).to_frame().iloc[0]
    forecast = estimator(levels[:-1]).forecast(1, levels=True)
    law = scipy.stats.lognorm(np.sqrt(forecast.cov[0, 0, 0]), scale=forecast.median.iloc[0, 0])
    assert (row["mean"], row["log_score"], row["lower"]) == pytest.approx(
        (law.mean(), law.logpdf(row["actual"]), law.ppf(0.025))
    )


def test_one_bad_window_does_not_end_the_run(y):
    with pytest.warns(varma.ResamplingWarning, match="1 of 16 windows"):
        test = varma.backtest(y, lambda past: ar1(past) if len(past) != 297 else 1 / 0, start=296)
    assert test.failures.iloc[0].tolist()[:2] == ["varma", y.index[296]]


def test_models_are_compared_on_the_dates_that_they_all_have(y):
    y = y.copy()
    y.iloc[297] += 50
    with pytest.warns(varma.ResamplingWarning):
        test = varma.backtest(y, lambda past: ar1(past) if len(past) != 297 else 1 / 0, start=294)
    assert set(test.table["n"]) == {5}
    errors = y["output"].diff()[294:].drop(y.index[297])
    assert test.table.loc[("random_walk", "output", 1), "rmse"] == pytest.approx(
        np.sqrt((errors**2).mean())
    )


@pytest.mark.parametrize("lags", [0, 1])
@pytest.mark.parametrize("others", [[], ["oil"]])
def test_a_regressor_that_is_still_zero_waits(y, lags, others):
    x = pd.DataFrame({"strike": np.eye(300)[296], "oil": np.sin(np.arange(300))}, y.index)

    def fitted(past, names):
        exog = {"exog": x[names], "exog_lags": lags} if names else {}
        return varma.fit(past, order=(1, 0), method="ols", **exog)

    names = ["strike", *others]
    test = varma.backtest(
        y, lambda past, _: fitted(past, names), start=295, exog=x, benchmarks=None
    )
    means = test.to_frame().query("series == 'output'")["mean"]
    for stop, mean in zip(range(295, 300), means, strict=True):
        used = names if stop > 296 + lags else others
        forecast = fitted(y[:stop], used).forecast(1, exog=x if used else None)
        assert mean == pytest.approx(forecast.mean["output"].item())
    with pytest.raises(varma.DataError, match="constant or collinear"):
        fitted(y[:290], names)


def test_a_backtest_says_which_fits_did_not_converge(y):
    def fitted(past):
        return varma.fit(past, order=(2, 2), starts="hrk", maxiter=1 if len(past) == 298 else 3000)

    with pytest.warns(varma.ConvergenceWarning, match="1 of 3 windows"):
        test = varma.backtest(y, fitted, start=297, benchmarks=None)
    assert test.unconverged.to_numpy().tolist() == [["varma", y.index[297]]]


def test_at_one_step_diebold_mariano_is_the_t_test():
    differences = np.random.default_rng(0).normal(0.2, 1, 60)
    assert diebold_mariano(differences, 1) == pytest.approx(
        tuple(scipy.stats.ttest_1samp(differences, 0))[:2]
    )
    overlapping = varma.Model(ma=[1, 1]).simulate(120, rng=0, paths=1500)[:, :, 0]
    assert np.mean([diebold_mariano(d, 3)[1] < 0.05 for d in overlapping]) == pytest.approx(
        0.05, abs=0.02
    )


@pytest.mark.parametrize("horizon", [2, 6])
def test_beyond_one_step_diebold_mariano_has_harveys_correction(horizon):
    n = 40
    d = np.convolve(np.random.default_rng(0).normal(0.1, size=n + 5), np.ones(6), "valid")
    band = abs(np.subtract.outer(np.arange(n), np.arange(n))) < horizon
    variance = (d - d.mean()) @ band @ (d - d.mean()) / n**2
    # The share of the variance that is left to its estimate, for white noise.
    expected = d.mean() / np.sqrt(variance / (1 - band.mean()))
    assert_allclose(
        diebold_mariano(d, horizon), [expected, 2 * scipy.stats.t.sf(abs(expected), n - 1)]
    )


def test_the_random_walk_benchmark_spreads_a_change_over_its_gap():
    mean, stderr = random_walk(np.array([[0, 1, *[np.nan] * 3, 3, 2, np.nan, np.nan]]).T, 2)
    assert_allclose(mean, 2)
    assert_allclose(stderr.ravel() ** 2, [1, 2])


def test_a_study_pools_coefficients_only_where_they_mean_the_same():
    truth = varma.Model([[0.7, 0], [0, 0]], [[0.5, 0.3], [0, 0]], a0=[[1, 0], [-0.5, 1]])

    def estimator(y):
        return varma.hrk(y, kronecker=(1, 1) if y[0, 0] > 1.5 else (1, 0))

    with pytest.warns(varma.VarmaWarning, match=r"have the form VARMA.*echelon form \(1, 0\)"):
        study = varma.monte_carlo(truth, estimator, 300, 60, rng=0)
    is_true_form = study.forms.str.endswith("(1, 0)")
    assert 30 < is_true_form.sum() < 60
    own, other = "ar1[y1,y1]", "ar1[y1,y1] in VARMA(1,1), echelon form (1, 1)"
    assert study.estimates[own].notna().equals(is_true_form.rename(own))
    assert study.estimates[other].notna().equals(~is_true_form.rename(other))
    assert study.estimates["chol[y1,y1]"].notna().all()
    covering = abs(study.tstats.loc[is_true_form, own]) < 1.959964
    assert study.table.loc[own, "coverage"] == pytest.approx(covering.mean())


def test_the_lags_of_autoregressions_are_pooled_across_their_orders():
    study = varma.monte_carlo(varma.Model(0.6), varma.fit_ar, 200, 30, rng=0)
    assert study.forms.nunique() > 1
    assert study.estimates["ar1[y1,y1]"].notna().all()


def test_a_dropped_lag_counts_as_an_estimate_of_zero():
    study = varma.monte_carlo(
        varma.Model([[0.5, 0.15], [0, 0.5]]),
        lambda y: varma.fit(y, order=(1, 0)).prune(),
        100,
        40,
        rng=0,
        statistics=lambda fit: {"weak": fit.model.ar[0, 0, 1], "zero": fit.model.ar[0, 1, 0]},
    )
    weak, zero = study.table.loc["ar1[y1,y2]"], study.table.loc["ar1[y2,y1]"]
    assert weak["bias"] == pytest.approx(study.statistics["weak"].mean() - 0.15)
    assert weak["coverage"] <= (study.statistics["weak"] != 0).mean() < 0.6
    assert zero["coverage"] == (study.statistics["zero"] == 0).mean()
