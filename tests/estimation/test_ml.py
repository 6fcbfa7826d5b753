import _thread
import io
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import varma
from tests import oracles
from varma._immutable import inner

quietly = pytest.mark.filterwarnings("ignore::varma.VarmaWarning")


def noise(rows, m, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, m))


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("batch", range(10))
def test_the_fit_is_never_below_the_true_parameters(batch):
    for seed in range(20 * batch, 20 * batch + 20):
        rng = np.random.default_rng(seed)
        template = oracles.random_template(rng, most=3)
        model = template.random(rng)
        y = model.simulate(rng.choice([60, 150, 400]), rng)
        fit = varma.fit(y, template)
        assert fit.loglik >= model.loglik(y), seed
        assert fit.loglik == pytest.approx(fit.model.loglik(y), abs=1e-6), seed


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "conditional"])
def test_the_estimate_is_a_stationary_point_with_the_hessians_standard_errors(y, method):
    template = varma.Template.echelon((1, 1)).tie("ma1[y1,y1]", "ma1[y2,y2]")
    fit = varma.fit(y, template, method=method)

    def loglik(params):
        model, w = template.fill(params[:-2]), y.to_numpy() - params[-2:]
        if method == "exact":
            return model.loglik(w)
        # The first row's AR term, moved into the data, leaves a moving average from zero.
        return varma.Model((), model.ma, model.sigma).loglik(w[1:] - w[:-1] @ model.ar[0].T, method)

    params = fit.params.to_numpy()
    hessian = oracles.numerical_gradient(
        lambda x: oracles.numerical_gradient(loglik, x, 1e-3), params, 1e-3
    )
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(params), abs=1e-9)
    assert abs(oracles.numerical_gradient(loglik, params)).max() < 1e-5
    assert_allclose(fit.cov, np.linalg.inv(-hessian), atol=1e-7)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("seed", range(3))
def test_units_and_the_order_of_the_series_change_nothing_even_among_many_peaks(seed):
    y = noise(150, 3, seed)
    fit = varma.fit(y, order=(1, 1))
    units = np.array([1e6, 1e-6, 1])
    scaled, turned = (
        varma.fit(y * units + [0, 0, 1e4], order=(1, 1)),
        varma.fit(y[:, [2, 0, 1]], order=(1, 1)),
    )
    assert len(fit.optima) > 1
    assert (scaled.loglik, turned.loglik) == pytest.approx((fit.loglik, fit.loglik), abs=1e-5)
    assert_allclose(
        (scaled.forecast(2).mean - [0, 0, 1e4]) / units, fit.forecast(2).mean, atol=1e-3
    )
    assert_allclose(turned.forecast(2).mean, fit.forecast(2).mean.iloc[:, [2, 0, 1]], atol=1e-6)


@quietly
def test_the_result_is_the_same_on_any_threads():
    y = noise(120, 2)
    first = varma.fit(y, order=(2, 2))
    with ThreadPoolExecutor(3) as pool:
        for other in pool.map(lambda jobs: varma.fit(y, order=(2, 2), n_jobs=jobs), [None, 2, -1]):
            assert_array_equal(other.params, first.params)


@quietly
def test_optima_lists_distinct_peaks_from_which_a_fit_can_start():
    y = noise(200, 1, 4)
    fit = varma.fit(y, order=(2, 2))
    optima = fit.optima
    assert optima["loglik"][0] == fit.loglik
    assert (optima["loglik"].diff()[1:] < 0).all()
    second = optima.iloc[1]
    assert second["largest_inverse_zero"] == pytest.approx(1 / abs(second["model"].zeros()[0]))
    assert varma.fit(y, order=(2, 2), starts=second["model"]).loglik == pytest.approx(
        second["loglik"], abs=1e-3
    )
    assert inner(varma.fit(y, order=(2, 2), starts=25)).estimation.estimate.options["starts"] == 25


def test_a_warm_start_may_be_a_fit_a_smaller_model_or_an_explosive_one(y, fit):
    assert varma.fit(y, starts=fit).iterations <= 1
    for start in (
        varma.fit_ar(y, p_max=1),
        varma.hrk(y, kronecker=(2, 1)),
        varma.Model(1.2 * np.eye(2), -2 * np.eye(2)),
    ):
        assert varma.fit(y, order=(1, 1), starts=start).loglik == pytest.approx(
            fit.loglik, abs=1e-7
        )


@pytest.mark.parametrize(
    ("data", "options", "category", "text"),
    [
        (
            np.diff(noise(201, 1, 1), axis=0),
            {"order": (0, 1)},
            varma.InvertibilityWarning,
            "on the unit circle",
        ),
        (noise(300, 1).cumsum(axis=0), {"order": (1, 0)}, varma.UnitRootWarning, "differencing"),
        (noise(300, 1, 2), {"order": (1, 1)}, varma.IdentificationWarning, "nearly cancel"),
        (noise(14, 2), {"order": (1, 0)}, varma.SmallSampleWarning, "9 parameters"),
        (
            noise(300, 2),
            {"order": (1, 1), "maxiter": 2},
            varma.ConvergenceWarning,
            "iteration limit",
        ),
    ],
)
def test_each_trouble_has_its_warning_at_the_users_line_and_its_note(data, options, category, text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = varma.fit(data, **options)
        summary = " ".join(fit.summary().split())
    assert any(
        w.category is category and text in str(w.message) and w.filename == __file__ for w in caught
    )
    assert text in summary
    assert fit.converged == (category is not varma.ConvergenceWarning)


@quietly
def test_a_start_on_a_minimum_at_the_unit_circle_is_not_called_converged():
    y = varma.Model(ma=-0.6).simulate(200, rng=0)
    on_circle = varma.fit(y, varma.Template.pattern(ma=-1.0))
    fit = varma.fit(y, order=(0, 1), starts=on_circle)
    assert fit.loglik == pytest.approx(varma.fit(y, order=(0, 1)).loglik, abs=1e-7)
    assert fit.model.is_invertible


def test_a_template_that_is_not_invertible_goes_through_the_kalman_filter():
    y = varma.Model(0.5, 2.0).simulate(300, rng=0)
    with pytest.warns(varma.InvertibilityWarning, match="inside"):
        fit = varma.fit(y, varma.Template.pattern(np.nan, 2.0))
    assert fit.converged
    assert fit.loglik == pytest.approx(
        varma.fit(y, varma.Template.pattern(np.nan, 0.5)).loglik, abs=1e-7
    )


HARD = {
    "short walks": lambda e: e[:30].cumsum(axis=0),
    "trending levels": lambda e: 1e3 + np.arange(120)[:, None] * 5 + e.cumsum(axis=0),
    "explosive": lambda e: e + 1.08 ** np.arange(120)[:, None],
    "over-differenced": lambda e: np.diff(e, 2, axis=0),
    "white noise": lambda e: e,
    "outliers": lambda e: e + 80 * (np.arange(120) == 100)[:, None],
    "nearly collinear": lambda e: e[:, :1] + 1e-5 * e,
    "counts": lambda e: (e > 1).astype(int),
    "nearly periodic": lambda e: np.sin(np.arange(120))[:, None] + 1e-3 * e,
}


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize(
    ("m", "options"),
    [
        (1, {"order": (3, 3)}),
        (2, {"order": (3, 3), "starts": 8}),
        (3, {"kronecker": (2, 1, 1), "starts": 8}),
        (2, {"order": (1, 1), "method": "conditional"}),
        (2, {}),
    ],
)
def test_hard_data_end_in_a_usable_fit(kind, m, options):
    fit = varma.fit(HARD[kind](noise(120, m)), **options)
    assert np.isfinite(fit.forecast(3).conf_int()).all(axis=None)
    assert f"{fit.loglik:.3f}" in fit.summary()
    assert fit.converged or any("not converged" in note for note in fit.notes)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("kind", ["explosive", "nearly periodic"])
@pytest.mark.parametrize(("m", "order"), [(1, (3, 3)), (2, (1, 2)), (3, (2, 2))])
def test_next_to_a_unit_root_the_filter_confirms_the_fits_likelihood(kind, m, order):
    y = HARD[kind](noise(120, m))
    fit = varma.fit(y, order=order, starts=2)
    assert fit.model.state_space().loglik(y) == pytest.approx(fit.loglik, abs=0.01)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("seed", range(4))
def test_a_conditional_fit_stays_out_of_the_explosive_region(seed):
    y = np.diff(noise(120, 2, seed), 2, axis=0)
    fit = varma.fit(y, order=(1, 1), method="conditional")
    assert fit.optima["largest_inverse_zero"].max() < 1.05
    assert fit.loglik > varma.fit(y, order=(1, 0), method="conditional").loglik


@pytest.mark.slow
def test_twenty_series_converge():
    model = varma.Template.pq(20, 1, 1).random(0)
    y = model.simulate(720, rng=0)
    with varma._errors.quiet():
        fit = varma.fit(y, order=(1, 1))
    assert fit.converged
    assert fit.loglik > model.loglik(y)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_ctrl_c_stops_a_long_fit(n_jobs):
    # A process that was started in the background ignores the signal, so install the usual handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, _thread.interrupt_main).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            varma.fit(noise(2000, 6), order=(2, 2), starts=2000, n_jobs=n_jobs)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (False, True), (True, False)])
@pytest.mark.parametrize("order", [(1, 1), None])
def test_a_long_fit_shows_progress_on_a_terminal_if_wanted(y, monkeypatch, terminal, wanted, order):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(varma._progress, "_PATIENCE_SECONDS", -1)
    varma.fit(y, order=order, progress=wanted)
    assert ("starts" in stream.getvalue()) == bool(stream.getvalue()) == (terminal and wanted)


def test_a_conditional_fit_prefers_a_regular_peak_to_the_explosive_region():
    growth = np.log(varma.datasets.us_macro()[["realgdp", "realcons"]]).diff()[1:] * 100
    fit = varma.fit(growth, order=(1, 1), method="conditional")
    assert fit.converged
    assert fit.model.is_invertible


@pytest.mark.slow
def test_gaps_of_every_kind_are_used_counted_and_imputed(model, y):
    gappy = y.copy()
    gappy.iloc[:40, 0] = gappy.iloc[-2:, 1] = gappy.iloc[100:103] = np.nan
    fit = varma.fit(gappy, order=(1, 1))
    assert fit.converged
    assert fit.loglik == pytest.approx(fit.model.loglik(gappy))
    assert fit.loglik > model.loglik(gappy)
    assert "48 of 600 values" in fit.summary()
    mean, cov = oracles.conditioned(
        np.tile(fit.model.mean, 300), oracles.dense_cov(fit.model, 300), gappy.to_numpy().ravel()
    )
    imputed = fit.impute()
    assert_allclose(np.ravel(imputed), mean, atol=1e-8)
    assert_allclose(np.ravel(imputed.stderr) ** 2, np.diagonal(cov), atol=1e-8)


@quietly
def test_a_series_seen_every_third_row_is_fitted(model):
    y = model.simulate(450, rng=2)
    y[np.arange(450) % 3 < 2, 1] = np.nan
    fit = varma.fit(y, order=(1, 1))
    assert fit.loglik > model.loglik(y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[:6], "6 rows.*needs at least 8"),
        (lambda y: y.assign(flat=3.0), "constant or empty: 'flat'"),
        (lambda y: y.assign(empty=np.nan), "'empty' has 0 observed"),
        (
            lambda y: y.assign(other=noise(300, 1), twice=2 * y["output"] + 1),
            "collinear: 'output', 'twice'",
        ),
        (lambda y: y.assign(note="x"), "not numbers: 'note'"),
        (lambda y: y.reset_index(), "set_index"),
        (lambda y: y.replace(y.iloc[2, 1], np.inf), "infinite in series 'prices' at 1950Q3"),
        (lambda y: y.to_numpy().T, "transpose"),
        (lambda y: np.zeros((4, 4, 4)), "shape"),
        (lambda y: [], "empty"),
        (lambda y: "data.csv", "Read a file"),
        (lambda y: y * 1e200, "Rescale"),
        (lambda y: pd.concat([y, y], axis=1), "several columns named"),
    ],
)
def test_bad_data_are_refused_with_the_cause(y, change, message):
    with pytest.raises(varma.VarmaError, match=message):
        varma.fit(change(y), order=(1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 1, 1)}, "transform="),
        ({"order": 1}, r"such as \(1, 1\)"),
        ({"order": (1, -1)}, "at least 0"),
        ({"order": (1, 1), "kronecker": (1, 1)}, "only one"),
        ({"template": (1, 1)}, "order="),
        ({"kronecker": (1, 1, 1)}, "2 series"),
        ({"method": "mle"}, "'exact'"),
        ({"starts": "many"}, "'thorough'"),
        ({"hac_lags": 3}, "cov='hac'"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"template": varma.Template.pattern(np.eye(2))}, "no stationary model"),
    ],
)
def test_bad_options_are_refused_with_the_remedy(y, options, message):
    with pytest.raises(varma.VarmaError, match=message):
        varma.fit(y, **options)


@quietly
@pytest.mark.parametrize("name", ["inv", "solve", "eig"])
def test_a_singular_trial_among_the_starts_never_ends_a_fit(y, name, monkeypatch):
    real, expected = getattr(np.linalg, name), varma.fit(y, order=(2, 1), starts="hrk").loglik

    def failing(matrices, *others):
        if matrices.ndim > 2 and len(matrices) in (5, 12):  # a whole generation at once
            raise np.linalg.LinAlgError("Singular matrix")
        return real(matrices, *others)

    monkeypatch.setattr(np.linalg, name, failing)
    assert varma.fit(y, order=(2, 1), starts=30).loglik >= expected - 1e-6


@quietly
def test_four_independent_autoregressions_can_be_overfitted():
    e = np.random.default_rng(0).standard_normal((300, 4))
    y = oracles.recursion([0.6 * np.eye(4)], [], e)
    assert varma.fit(y, order=(2, 1)).loglik > varma.fit(y, order=(2, 0)).loglik


@pytest.mark.filterwarnings("ignore::varma.UnitRootWarning")
@pytest.mark.parametrize("trend", ["n", "c"])
@pytest.mark.parametrize("seed", [*range(15), 121, 138, 155, 164])
def test_a_start_far_from_persistent_data_does_not_stick_at_the_unit_circle(seed, trend):
    y = varma.Model([1.3, -0.32]).simulate(200, rng=seed)
    fit = varma.fit(y, order=(2, 0), trend=trend, starts=varma.Model())
    assert fit.converged
    assert fit.loglik == pytest.approx(varma.fit(y, order=(2, 0), trend=trend).loglik, abs=1e-4)
