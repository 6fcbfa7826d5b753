"""The forecaster for sktime, against sktime's own checks and varma's own forecasts."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter
from sktime.utils.estimator_checks import check_estimator, parametrize_with_checks

import varma
from varma.sktime import VarmaForecaster

MACRO = varma.datasets.us_macro()
Y, X = MACRO[["realgdp", "realcons"]], MACRO[["tbilrate"]]
GROWTH = {"order": (1, 0), "transform": "log-diff"}


def python(code):
    return subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)


# sktime's checks fit noise, straight lines and a dozen rows, of which varma rightly warns.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.filterwarnings("ignore:Forecasters' predict_proba requires skpro")
@parametrize_with_checks(VarmaForecaster, obj_varname="kind", check_varname="check")
def test_it_passes_the_checks_of_sktime(kind, check):
    np.random.seed(0)  # noqa: NPY002  (the checks draw their data from the global generator)
    results = check_estimator(kind, tests_to_run=check, raise_exceptions=True, verbose=False)
    assert set(results.values()) <= {"PASSED"}


@pytest.mark.slow
def test_importing_varma_loads_no_optional_package_until_it_is_used():
    done = python(
        "import sys, varma\n"
        "print({'sktime', 'xarray', 'arviz', 'nutpie'} & set(sys.modules))\n"
        "print(varma.sktime.VarmaForecaster.__name__, hasattr(varma, 'sktim'))"
    )
    assert done.stdout.splitlines() == ["set()", "VarmaForecaster False"], done.stderr


@pytest.mark.slow
def test_without_sktime_the_error_says_how_to_install_it():
    done = python("import sys; sys.modules['sktime'] = None; import varma; varma.sktime")
    assert done.stderr.splitlines()[-1].startswith("ImportError")
    assert "pip install sktime" in done.stderr.splitlines()[-1]


def test_the_options_have_the_defaults_of_fit():
    defaults = {"template": None} | varma.fit.__wrapped__.__kwdefaults__
    assert VarmaForecaster().get_params().items() <= defaults.items()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("has_x", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log-diff"},
        {"order": (1, 1)},
        {"kronecker": (1, 0), "transform": ["log-diff", "diff"], "seasonal": True},
        {"order": (2, 0), "rank": 1, "transform": "log", "trend": "drift"},
        {"order": (1, 0), "seasonal_order": (0, 1, 1, 4), "transform": "log"},
        {"prior": "minnesota", "noise": "t", "transform": "log-diff"},
        {"order": (2, 0), "method": "ols", "trend": "ct"},
    ],
    ids=str,
)
def test_the_numbers_are_those_of_varma(options, has_x):
    y, x = Y.iloc[:-6], X if has_x else None
    fit = varma.fit(y, exog=x, **options)
    own = fit.forecast(6, exog=x, levels=True)
    forecaster = VarmaForecaster(**options).fit(y, X.iloc[:-6] if has_x else None, fh=range(1, 7))
    x = X.iloc[-6:] if has_x else None
    assert_frame_equal(forecaster.predict(X=x), own.mean, check_exact=True)
    assert_frame_equal(forecaster.predict_var(X=x), own.stderr**2, check_exact=True)
    quantiles = forecaster.predict_quantiles(X=x, alpha=[0.9, 0.2])
    limits = forecaster.predict_interval(X=x, coverage=[0.5, 0.8])
    for name in Y:
        assert_allclose(quantiles[name, 0.2], own.quantile(0.2)[name], rtol=1e-12)
        assert_allclose(limits[name, 0.8, "upper"], own.conf_int(0.2)["upper"][name], rtol=1e-12)
    assert forecaster.get_fitted_params()["fit"].params.equals(fit.params)


def test_predictions_inside_the_sample_are_one_step_ahead():
    fit = varma.fit(Y, **GROWTH)
    found = VarmaForecaster(**GROWTH).fit(Y).predict([-202, -5, 0, 2])
    own = fit.predict(end="2010Q1", levels=True).mean
    assert found.loc["1959Q1"].isna().all()
    assert_allclose(found.iloc[1:], own.iloc[[-8, -3, -1]], rtol=1e-12)


def test_gaps_and_a_ragged_end_are_those_of_varma():
    y = Y.copy()
    y.iloc[[50, -1], 0] = np.nan
    y = y.drop(y.index[80])
    with pytest.warns(varma.DateWarning):
        own = varma.fit(y, **GROWTH).forecast(2, levels=True).mean
    with pytest.warns(varma.DateWarning):
        forecaster = VarmaForecaster(**GROWTH).fit(y)
    assert_frame_equal(forecaster.predict([1, 2]), own)


HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2001-01-15", "2001-04-23", "2001-04-27"])
INDEXES = {
    "rows": pd.RangeIndex(90),
    "years": pd.Index(np.arange(1900, 1990), name="year"),
    "fifth years": pd.RangeIndex(1500, 1950, 5),
    "periods": pd.period_range("2001-01", periods=90, freq="M"),
    "double periods": pd.period_range("2001-01", periods=90, freq="2M"),
    "month starts": pd.date_range("2001-01", periods=90, freq="MS"),
    "quarter ends": pd.date_range("2001-01", periods=90, freq="QE"),
    "no freq": pd.DatetimeIndex(pd.date_range("2001-01", periods=90, freq="QS").to_numpy()),
    "weeks": pd.date_range("2001-01", periods=90, freq="W-WED"),
    "business days": pd.date_range("2001-01", periods=90, freq="B"),
    "holidays": pd.date_range("2001-01", periods=90, freq=HOLIDAYS),
    "hours in a zone": pd.date_range("2021-03-24 14:00", periods=90, freq="h", tz="Europe/Paris"),
    "durations": pd.timedelta_range("1D", periods=90, freq="6h"),
}


@pytest.mark.slow
@pytest.mark.parametrize("is_relative", [True, False])
@pytest.mark.parametrize("kind", INDEXES)
def test_every_index_and_horizon_gives_the_same_numbers(y, kind, is_relative):
    index, steps = INDEXES[kind], np.array([-3, 0, 2, 7])
    values, x = y.to_numpy()[:90], np.cos(np.arange(90.0))[:, None]
    fit = varma.fit(values[:70], order=(1, 0), exog=x[:70]).append(values[70:80], exog=x[70:80])
    own = fit.predict(end=89, exog=x[80:]).mean.iloc[79 + steps]
    data, x, wanted = pd.DataFrame(values, index), pd.DataFrame(x, index), index[79 + steps]
    forecaster = VarmaForecaster((1, 0)).fit(data.iloc[:70], x.iloc[:70])
    forecaster.update(data.iloc[70:80], x.iloc[70:80], update_params=False)
    if is_relative:
        fh = steps
    elif kind == "durations":
        fh = wanted - index[79]
    else:
        fh = ForecastingHorizon(wanted, is_relative=False)
    found = forecaster.predict(fh, x.iloc[80:])
    assert_index_equal(found.index, wanted, exact=False)
    assert_allclose(found, own, rtol=1e-9)


@pytest.mark.slow
def test_a_horizon_may_be_durations(y):
    forecaster = VarmaForecaster((1, 0)).fit(y.iloc[:90].set_axis(INDEXES["weeks"]))
    found = forecaster.predict(pd.to_timedelta([7, 21], unit="D"))
    assert_frame_equal(found, forecaster.predict([1, 3]), check_freq=False)
    with pytest.raises(varma.DataError, match="no date of the data"):
        forecaster.predict(pd.to_timedelta([3], unit="D"))


def test_a_series_and_an_array_come_back_as_such():
    nile = varma.datasets.nile()
    own = varma.fit(nile.iloc[:90], order=(1, 0)).append(nile.iloc[90:]).forecast(2).mean
    forecaster = VarmaForecaster((1, 0)).fit(nile.iloc[:90])
    found = forecaster.update_predict_single(nile.iloc[90:], [1, 2], update_params=False)
    pd.testing.assert_series_equal(found, own["volume"])
    y, x = Y.to_numpy()[:-2], X.to_numpy()
    forecaster = VarmaForecaster(**GROWTH).fit(y, x[:-2])
    own = varma.fit(y, exog=x[:-2], **GROWTH).forecast(2, exog=x[-2:], levels=True)
    assert_allclose(forecaster.predict([1, 2], x[-2:]), own.mean, rtol=1e-12)
    with pytest.raises(varma.DataError, match="An array does not say"):
        forecaster.update(Y.to_numpy()[-2:], x[-2:])


@pytest.mark.parametrize("update_params", [True, False])
def test_an_update_is_a_new_fit_or_the_old_one_on_more_data(update_params):
    options = GROWTH | {"trend": "ct", "exog_lags": 1}
    forecaster = VarmaForecaster(**options).fit(Y.iloc[:150], X.iloc[:150])
    for rows in (slice(150, 151), slice(140, 180)):
        forecaster.update(Y.iloc[rows, ::-1], X.iloc[rows], update_params=update_params)
    if update_params:
        fit = varma.fit(Y.iloc[:180], exog=X, **options)
    else:
        fit = varma.fit(Y.iloc[:150], exog=X, **options).append(Y.iloc[150:180], exog=X)
    own = fit.forecast(3, exog=X, levels=True)
    assert_frame_equal(forecaster.predict([1, 2, 3], X.iloc[180:]), own.mean, rtol=1e-10)
    limits = forecaster.predict_interval([1, 2, 3], X.iloc[180:])
    assert_allclose(limits["realgdp", 0.9, "lower"], own.conf_int(0.1)["lower"]["realgdp"])


def test_an_update_revises_values_and_fills_gaps():
    first, later = Y.iloc[:180].copy(), Y.iloc[178:182].copy()
    first.iloc[-1] = [np.nan, 7000]
    later.iloc[0, 0] = np.nan
    forecaster = VarmaForecaster(**GROWTH).fit(first).update(later)
    assert_frame_equal(forecaster.fit_.data, varma.fit(Y.iloc[:182], **GROWTH).data)


@pytest.mark.parametrize("starts_with_window", [True, False])
def test_a_forecast_from_an_earlier_cutoff_uses_no_later_data(starts_with_window):
    forecaster = VarmaForecaster(**GROWTH).fit(Y)
    cv = SlidingWindowSplitter(fh=1, window_length=1, start_with_window=starts_with_window)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "empty y")
        found = forecaster.update_predict(Y.iloc[100:105], cv, update_params=False)
    assert len(found) == 5 - starts_with_window
    assert_allclose(found, forecaster.fit_.predict(levels=True).mean.loc[found.index], rtol=1e-9)


def test_x_may_skip_dates_unless_they_act_on_later_ones(y):
    x = pd.DataFrame({"x": np.cos(np.arange(300.0))}, y.index)
    forecaster = VarmaForecaster((1, 1)).fit(y.iloc[:-4], x.iloc[:-4], fh=[1, 4])
    own = forecaster.fit_.forecast(4, exog=x).mean.iloc[[0, 3]]
    assert_frame_equal(forecaster.predict(X=x.iloc[[-4, -1]]), own)
    for options in ({"exog_lags": 1}, {"exog_in": "equation"}, {"transform": "diff"}):
        forecaster = VarmaForecaster((1, 0), **options).fit(y.iloc[:-4], x.iloc[:-4])
        with pytest.raises(varma.DataError, match="X has no value for 2024Q2"):
            forecaster.predict([1, 4], x.iloc[[-4, -1]])


def test_a_series_without_noise_is_forecast_exactly_and_the_others_as_ever():
    y = Y.assign(flat=0.0, rate=2 * X["tbilrate"] + 1)[["flat", "realgdp", "rate", "realcons"]]
    forecaster = VarmaForecaster((1, 0), transform=["level", "log-diff", "level", "log-diff"])
    with pytest.warns(varma.VarmaWarning, match="'flat', 'rate'.* forecast without error"):
        forecaster.fit(y.iloc[:150], X.iloc[:150], fh=[0, 1, 2])
    forecaster.update(y.iloc[150:160], X.iloc[150:160], update_params=False)
    found = forecaster.predict(X=X)
    fit = varma.fit(Y.iloc[:150], exog=X, **GROWTH).append(Y.iloc[150:160], exog=X)
    assert_allclose(found[Y.columns].iloc[1:], fit.forecast(2, exog=X, levels=True).mean)
    assert_allclose(found[["flat", "rate"]], y[["flat", "rate"]].iloc[159:162], atol=1e-12)
    assert_allclose(forecaster.predict_interval(X=X)["rate", 0.9, "upper"], found["rate"])
    with pytest.raises(varma.DataError, match="update_params=True"):
        forecaster.update(y.iloc[160:] + 1, X.iloc[160:], update_params=False)


def test_a_constant_series_alone_needs_no_model():
    with pytest.warns(varma.VarmaWarning, match="constant"):
        forecaster = VarmaForecaster().fit(pd.Series(3.0, Y.index))
    assert forecaster.fit_ is None
    assert forecaster.predict([1, 5]).tolist() == [3, 3]
    assert forecaster.predict_var([1]).to_numpy().tolist() == [[0]]


@pytest.mark.filterwarnings("ignore:Forecasters' predict_proba requires skpro")
def test_a_normal_law_for_a_forecast_that_is_not_normal_comes_with_a_warning(y):
    forecaster = VarmaForecaster((1, 0)).fit(y, fh=[1, 2])
    assert_allclose(forecaster.predict_proba().var(), forecaster.fit_.forecast(2).stderr ** 2)
    with pytest.warns(varma.VarmaWarning, match="not normal"):
        VarmaForecaster(**GROWTH).fit(Y).predict_proba([1])


def test_bad_input_is_refused_with_its_cause():
    forecaster = VarmaForecaster(**GROWTH).fit(Y.iloc[:150])
    with pytest.raises(varma.DataError, match="fit had none"):
        forecaster.predict([1], X)
    with pytest.raises(varma.DataError, match="has only 150"):
        forecaster.predict([-150])
    with pytest.raises(varma.DataError, match="not on the calendar"):
        forecaster.predict(pd.PeriodIndex(["1950Q1", "2000Q1"], freq="Q"))
    with pytest.raises(NotImplementedError, match="covariances across dates"):
        forecaster.predict_var([1, 2], cov=True)
    with pytest.raises(varma.DataError, match="Give the same ones"):
        forecaster.update(Y.iloc[150:, :1])
    with pytest.raises(varma.DataError, match="X has no value for 1996Q3"):
        VarmaForecaster(**GROWTH).fit(Y.iloc[:150], X.iloc[:150]).predict([1])
    with pytest.raises(varma.DataError, match="rows"):
        VarmaForecaster((4, 4)).fit(Y.iloc[:6])


@pytest.mark.slow
def test_evaluation_and_grid_search_score_the_forecasts_of_varma(y):
    cv, orders = ExpandingWindowSplitter([1, 2], 260, 19), [(1, 0), (1, 1)]

    def loss(order, rows):
        forecast = varma.fit(y.iloc[:rows], order=order).forecast(2).mean
        return ((forecast - y.iloc[rows : rows + 2]) ** 2).to_numpy().mean()

    losses = np.array([[loss(order, rows) for rows in (260, 279, 298)] for order in orders])
    scoring = MeanSquaredError()
    table = evaluate(VarmaForecaster((1, 0)), cv, y, strategy="update", scoring=scoring)
    assert_allclose(table["test_MeanSquaredError"], losses[0])
    search = ForecastingGridSearchCV(VarmaForecaster(), cv, {"order": orders}, scoring=scoring)
    assert_allclose(search.fit(y).cv_results_["mean_test_MeanSquaredError"], losses.mean(axis=1))


@pytest.mark.slow
def test_a_broken_sktime_is_not_called_missing():
    done = python("import sys; sys.modules['skbase'] = None; import varma; varma.sktime")
    assert "skbase" in done.stderr.splitlines()[-1]
    assert "pip install sktime" not in done.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transform": "log"},
        {"transform": {"realcons": "diff"}},
        {"transform": ["log", 5]},
        {"seasonal_order": (0, 1, 0, 4)},
        {"exog_lags": 1},
        {"exog_in": "equation"},
        {"method": "ols"},
        {"prior": "minnesota"},
        {"prior": "minnesota", "order": None},
        {"rank": 1},
    ],
    ids=str,
)
def test_the_tag_says_whether_x_may_skip_dates(options):
    forecaster = VarmaForecaster((1, 0)).set_params(**options)
    may_skip = forecaster.get_tag("capability:non_contiguous_X")
    full = forecaster.fit(Y.iloc[:-4], X.iloc[:-4], fh=[2, 4]).predict(X=X.iloc[-4:])
    if may_skip:
        assert_frame_equal(forecaster.predict(X=X.iloc[[-3, -1]]), full)
    else:
        with pytest.raises(varma.DataError, match="X has no value"):
            forecaster.predict(X=X.iloc[[-3, -1]])


def test_an_array_of_regressors_may_have_just_the_rows_of_the_horizon(y):
    x = np.cos(np.arange(304.0))[:, None]
    forecaster = VarmaForecaster((1, 0)).fit(y.to_numpy(), x[:300], fh=[2, 4])
    assert_allclose(forecaster.predict(X=x[[301, 303]]), forecaster.predict(X=x[300:]))


@pytest.mark.slow
@pytest.mark.parametrize("update_params", [True, False])
@pytest.mark.parametrize("method", ["update", "update_predict_single", "update_predict"])
@pytest.mark.parametrize("bad", [Y.iloc[150:160, :1], -Y.iloc[150:160]], ids=["columns", "logs"])
def test_a_refused_update_changes_nothing(bad, method, update_params):
    forecaster, untouched = (VarmaForecaster(**GROWTH).fit(Y.iloc[:150], fh=1) for _ in range(2))
    more = {"reset_forecaster": False} if method == "update_predict" else {}
    with pytest.raises(varma.DataError):
        getattr(forecaster, method)(bad, update_params=update_params, **more)
    assert_index_equal(forecaster.cutoff, untouched.cutoff)
    assert_frame_equal(forecaster.predict(), untouched.predict())
    assert_frame_equal(*(one.update(Y.iloc[150:155]).predict() for one in (forecaster, untouched)))


def test_a_refused_update_of_a_panel_changes_none_of_its_members():
    forecaster = VarmaForecaster(**GROWTH).fit(pd.concat({"a": Y[:150], "b": Y[:150]}), fh=1)
    before = forecaster.predict()
    with pytest.raises(varma.DataError):
        forecaster.update(pd.concat({"a": Y[150:], "b": -Y[150:]}))
    assert_frame_equal(forecaster.predict(), before)
