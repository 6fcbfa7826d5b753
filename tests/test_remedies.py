"""The remedy that an error or a warning names works when it is followed.

A row has the call that fails, a pattern for its message, and the calls that follow its remedies.
"""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import varma
from varma import Instrument, Minnesota, fit, fit_ar, hrk, join_frequencies, rank_test

VAR, VARMA, PRIOR = {"order": (1, 0)}, {"order": (1, 1)}, {"prior": "minnesota"}
ANNUAL = {"aggregate": {"b": "mean"}}
DATES = pd.period_range("1980Q1", periods=120, freq="Q")
MODEL = varma.Model([[0.7, 0.2], [-0.2, 0.5]], [[0.4, -0.1], [0.2, 0.5]], [[1, 0.4], [0.4, 2]])


def changed(frame, rows, value=np.nan):
    """Return a copy with the value in these rows of the first column."""
    frame = frame.copy()
    frame.iloc[rows, 0] = value
    return frame


def with_annual_b(frame):
    return frame.assign(b=frame.b.rolling(4).mean().where(DATES.quarter == 4))


def panel(data):
    return pd.concat({"us": data, "uk": data + 1}, names=["country", "date"])


y = pd.DataFrame(MODEL.simulate(120, rng=1) + np.array([1, -2]), DATES, ["a", "b"])
x = pd.DataFrame(np.random.default_rng(2).normal(size=(124, 2))[:120], DATES, ["x", "z"])
walks = (y - y.mean()).cumsum() + 100
gap, sparse, mixed = changed(y, 50), changed(y, slice(0, None, 3)), with_annual_b(y)
trending = y.assign(t=np.arange(120.0))
growing = y.assign(a=y.a + 10 + 1.06 ** np.arange(120))
lagged = y.a.shift(fill_value=0).rename("lagged")
days = np.random.default_rng(0).integers(1, 40, 120).cumsum()
irregular = y.set_axis(pd.Timestamp("2000") + pd.to_timedelta(days, "D"))
weekly = y.set_axis(pd.date_range("2000", periods=120, freq="W"))
monthly = pd.Series(np.sin(np.arange(360)), pd.date_range("1980", periods=360, freq="MS"))
steady = Minnesota(steady_state={"a": 1})
unit_root = VARMA | {"fixed": {"ar1[a,a]": 1}}
noninvertible = VARMA | {"fixed": {"ma1[a,a]": 2}}


@cache
def var():
    return fit(y, **VAR)


@cache
def aggregated():
    return fit(mixed, **VAR, **ANNUAL)


def instrumented(values, model=var, **options):
    return model().irf(4, Instrument(values, "a"), **options)


ROWS = {
    # An estimator recommends only those that can fit both the data and the model.
    "gaps in a VARMA": (
        lambda: hrk(gap, **VARMA),
        r"span without gaps, or use varma.fit with method='exact' or 'penalised'\.$",
        lambda: hrk(gap[51:], **VARMA),
        lambda: fit(gap, **VARMA, method="exact"),
        lambda: fit(gap, **VARMA, method="penalised"),
    ),
    "gaps in a VAR": (
        lambda: fit(gap, **VAR, method="conditional"),
        r"'penalised' or 'ols', or use varma.fit_ar with method='ols' \(which takes no trend",
        lambda: fit(gap, **VAR, method="ols"),
        lambda: fit_ar(gap, method="ols"),
    ),
    "gaps and fixed values": (
        lambda: fit(gap, **VAR, method="hrk", fixed={"ar1[a,b]": 0}),
        r"needs complete data.*method='exact' or 'penalised'\.$",
        lambda: fit(gap, **VAR, method="exact", fixed={"ar1[a,b]": 0}),
    ),
    "gaps without an order": (
        lambda: fit_ar(gap, method="whittle"),
        r"method='exact' or 'penalised', or use varma.fit_ar",
        lambda: fit(gap, method="exact"),
    ),
    "gaps in a refit": (
        lambda: hrk(y, **VARMA).apply(gap, refit=True),
        r"method='exact' or 'penalised'\.$",
        lambda: hrk(y, **VARMA).apply(gap[51:], refit=True),
    ),
    "an aggregate in HRK": (
        lambda: fit(mixed, **VARMA, **ANNUAL, method="hrk"),
        "takes no aggregates, but 'b' is one. Drop it from y and aggregate",
        lambda: fit(mixed[["a"]], **VARMA, method="hrk"),
    ),
    "regressors in HRK's equation": (
        lambda: fit(y, **VARMA, method="hrk", exog=x, exog_in="equation"),
        "Leave out exog_in",
        lambda: fit(y, **VARMA, method="hrk", exog=x),
    ),
    "MA terms in least squares": (
        lambda: fit(y, **VARMA, method="ols"),
        r"Pass order=\(p, 0\), or use .*'hrk'",
        lambda: fit(y, **VAR, method="ols"),
        lambda: fit(y, **VARMA, method="hrk"),
    ),
    "t shocks in the exact likelihood": (
        lambda: fit(y, **VAR, noise="t", method="exact"),
        "Leave out method, or use varma.fit with method='conditional' or 'penalised'",
        lambda: fit(y, **VAR, noise="t"),
        lambda: fit(y, **VAR, noise="t", method="penalised"),
    ),
    "t shocks and an aggregate": (
        lambda: fit(mixed, **PRIOR, **ANNUAL, noise="t", method="conditional"),
        "prior='minnesota' and no order, .*method",
        lambda: fit(mixed, **PRIOR, **ANNUAL, noise="t"),
    ),
    "a robust covariance with a prior": (
        lambda: fit(y, **PRIOR, cov="hac", hac_lags=2),
        "Leave out cov and any hac_lags",
        lambda: fit(y, **PRIOR),
    ),
    "a steady state in a joint fit": (
        lambda: fit(y, **VAR, prior=steady, exog=x, exog_in="equation"),
        r"fixed=\{'mean\[a\]': value\}, with trend='c' and any exog in the mean",
        lambda: fit(y, **VAR, **PRIOR, exog=x, exog_in="mean", fixed={"mean[a]": 1}),
    ),
    "a steady state of explosive data": (
        lambda: fit(growing, prior=Minnesota(steady_state={"b": -2})),
        "'log-diff' if they grow exponentially",
        lambda: fit(growing, prior=Minnesota(steady_state={"b": -2}), transform={"a": "log-diff"}),
    ),
    # Too few rows.
    "rows for an order": (
        lambda: fit(y[:7], **VARMA, transform="diff"),
        "y has 7 rows, but .* at least 9. Lower the order or add data",
        lambda: fit(y[:7], **VAR, transform="diff"),
        lambda: fit(y[:9], **VARMA, transform="diff"),
    ),
    "rows for white noise": (lambda: fit(y[:2]), r"at least 3\. Add data", lambda: fit(y[:3])),
    "rows for a rank": (
        lambda: rank_test(walks[:4], **VAR),
        r"at least 6\. Add data",
        lambda: rank_test(walks[:6], **VAR),
    ),
    "rows for a prior": (
        lambda: fit(y[:20], prior=Minnesota(lags=16)),
        "Lower the prior's lags",
        lambda: fit(y[:20], prior=Minnesota(lags=2)),
    ),
    "rows for a long autoregression": (
        lambda: hrk(y[:20], **VARMA, p_max=12),
        "Lower p_max",
        lambda: hrk(y[:20], **VARMA, p_max=2),
    ),
    "rows for a bootstrap": (
        lambda: fit(y.a[:7], **VAR).irf(2, bands="bootstrap", draws=9, rng=0),
        r"at least 8 rows\. Add data",
        lambda: fit(y.a[:8], **VAR).irf(2, bands="bootstrap", draws=9, rng=0),
    ),
    # The data.
    "an undeclared aggregate": (
        lambda: varma.select_form(mixed, transform="diff"),
        r"Tell varma.fit what it is, with aggregate=\{'b': 'mean'\}",
        lambda: fit(mixed, **VAR, **ANNUAL, transform="diff"),
    ),
    "seasons of an aggregate": (
        lambda: fit(mixed, **VAR, **ANNUAL, seasonal=True),
        "Name only the other series in seasonal=",
        lambda: fit(mixed, **VAR, **ANNUAL, seasonal=["a"]),
    ),
    "a drift without a rank": (
        lambda: varma.select_form(walks, trend="drift"),
        "needs rank=, in varma.fit. .*trend='c' and transform='diff'",
        lambda: fit(walks, **VAR, trend="drift", rank=0),
        lambda: varma.select_form(walks, trend="c", transform="diff"),
    ),
    "the log of a negative level": (
        lambda: rank_test(changed(walks, 9, -1), **VAR, transform="log"),
        "set it to NaN, or fit this series with the transform 'level'",
        lambda: rank_test(changed(walks, 9), **VAR, transform="log"),
        lambda: rank_test(changed(walks, 9, -1), **VAR, transform={"a": "level", "b": "log"}),
    ),
    "a trend among the series": (
        lambda: fit_ar(trending),
        "Drop it. .* can go to varma.fit as trend='ct' or as exog",
        lambda: fit_ar(y),
        lambda: fit(y, trend="ct"),
        lambda: fit(y, exog=trending.t),
    ),
    "a lagged copy among the regressors": (
        lambda: fit(y, **VAR, method="ols", exog=lagged),
        "A series or a regressor, .* Drop it",
        lambda: fit(y, **VAR, method="ols"),
    ),
    "an infinite regressor": (
        lambda: fit(y, **VAR, exog=changed(x, 3, np.inf)),
        r"Correct the value \(a log of zero\?\)\.$",
        lambda: fit(y, **VAR, exog=changed(x, 3, 0)),
    ),
    "finer regressors": (
        lambda: fit(y.to_timestamp(), **VAR, exog=monthly),
        r"resample\(...\).last\(\), and date it like that row",
        lambda: fit(y.to_timestamp(), **VAR, exog=monthly.resample("QS").last()),
    ),
    "a forecast without regressors": (
        lambda: fit(y, **VAR, exog=x).forecast(4),
        r"needs exog= with the shape \(4, 2\)",
        lambda: fit(y, **VAR, exog=x).forecast(4, exog=np.zeros((4, 2))),
    ),
    "irregular dates": (
        lambda: fit(irregular, **VAR),
        r"no regular calendar.*pandas.period_range or resample\(...\).last\(\)",
        lambda: fit(irregular.set_axis(DATES), **VAR),
        lambda: fit(irregular.resample("MS").last(), **VAR),
    ),
    "an absent date of y": (
        lambda: fit(y.drop(DATES[5]), **VAR),
        r"lacks 1 of its dates.*pass y.reset_index\(drop=True\)",
        lambda: fit(y.drop(DATES[5]).reset_index(drop=True), **VAR),
    ),
    "an absent date of e": (
        lambda: hrk(y, **VARMA, e=x.drop(DATES[5])),
        r"lacks 1 of its dates.*missing values\.$",
        lambda: hrk(y, **VARMA, e=x),
    ),
    "unsorted frames": (
        lambda: join_frequencies(y[::-1], x),
        r"Call its method sort_index\(\)",
        lambda: join_frequencies(y[::-1].sort_index(), x),
    ),
    "unsorted new rows": (
        lambda: fit(y[:99], **VAR).append(y[:98:-1]),
        "The dates of y_new are not sorted",
        lambda: fit(y[:99], **VAR).append(y[:98:-1].sort_index()),
    ),
    "weeks to join": (
        lambda: join_frequencies(weekly.to_period()),
        "a PeriodIndex of one of those, or take means",
        lambda: join_frequencies(weekly.resample("MS").mean()),
    ),
    "revised rows": (
        lambda: var().append(y[-2:] + 1),
        "use fit.apply for revised data",
        lambda: var().apply(y + 1),
    ),
    "too many shocks for HRK": (
        lambda: hrk(y[:100], **VARMA, e=x.to_numpy()),
        "Cut it to the rows of y",
        lambda: hrk(y[:100], **VARMA, e=x.to_numpy()[:100]),
    ),
    # Instruments.
    "a panel of instruments": (
        lambda: instrumented(panel(y.a)),
        r"with \.xs\('us', level='country'\)",
        lambda: instrumented(panel(y.a).xs("us", level="country")),
    ),
    "two instruments": (
        lambda: instrumented(y),
        "must be one series. Pass a single column",
        lambda: instrumented(y.a),
    ),
    "an instrument and an aggregate": (
        lambda: instrumented(y.a, aggregated, bands="bootstrap"),
        "for an instrument bands='posterior'",
        lambda: instrumented(y.a, aggregated, bands="posterior", draws=20, rng=0),
    ),
    # Roots.
    "a unit root in fit_ar": (
        lambda: fit_ar(walks),
        "hardly tell from a unit root. Consider differencing, or .*varma.fit with rank=",
        lambda: fit_ar(walks, transform="diff"),
        lambda: fit(walks, **VAR, rank=0),
    ),
    "a unit root at rank 0": (
        lambda: fit(walks.cumsum(), order=(2, 0), rank=0),
        r"this rank\. Difference a series that is I\(2\) before you pass it",
        lambda: fit(walks.cumsum().diff()[1:], order=(2, 0), rank=0),
    ),
    "a fixed unit root": (
        lambda: fit(walks.a, **unit_root),
        "Free them, .*transform='diff' or rank=.*method='conditional', .* also trend='n'",
        lambda: fit(walks.a, **VARMA, transform="diff"),
        lambda: fit(walks.a, **VARMA, rank=0),
        lambda: fit(walks.a, **unit_root, method="conditional", trend="n").summary(),
    ),
    "an intercept at a unit root": (
        lambda: fit(walks.a, **unit_root, method="conditional"),
        "trend='n' in varma.fit, or mean='sample' in varma.hrk and varma.fit_ar",
        lambda: fit(walks.a, **unit_root, method="conditional", trend="n"),
        lambda: fit_ar(y.a, mean="sample").at({"ar1[a,a]": 1}),
    ),
    "a fixed MA root and t shocks": (
        lambda: fit(y.a, **noninvertible, noise="t"),
        "method='exact' with normal noise",
        lambda: fit(y.a, **noninvertible, method="exact"),
    ),
    "cancelling roots under a prior": (
        lambda: fit(x.x, **VARMA, **PRIOR),
        r"nearly cancel.*Lower the orders\.$",
        lambda: fit(x.x, **VAR, **PRIOR),
    ),
    "a ridge in a VAR": (
        lambda: fit(mixed, **VAR, **ANNUAL),
        r"has a ridge.*'ar1\[b,b\]'.*set one of those parameters with fixed=",
        lambda: fit(mixed, **VAR, **ANNUAL, fixed={"ar1[b,b]": 0.5}),
    ),
    "collinear regressors in HRK": (
        lambda: fit(x, **VARMA, method="hrk"),
        "are collinear.*varma.hrk with ic='max' and a p_max above them",
        lambda: hrk(x, **VARMA, ic="max", p_max=4),
    ),
    "long-run restrictions by least squares": (
        lambda: fit(growing, **VAR, method="ols").irf(4, "long_run"),
        "need a stationary model.*rank= and no method",
        lambda: fit(growing, **VAR, rank=1).irf(4, "long_run"),
    ),
    # Inference.
    "a lag-augmented test with many gaps": (
        lambda: fit(sparse, **VAR).granger_test("a", "b", augment=1),
        r"fits a VAR\(2\) by least squares.*pass augment=0",
        lambda: fit(sparse, **VAR).granger_test("a", "b", augment=0),
    ),
    "causality with a prior and an aggregate": (
        lambda: fit(mixed, **VAR, **PRIOR, **ANNUAL).granger_test("a", "b"),
        r"rejects too seldom\. Fit without a prior\.$",
        lambda: aggregated().granger_test("a", "b"),
    ),
    "causality with unit roots and an aggregate": (
        lambda: fit(with_annual_b(walks), **VAR, **ANNUAL).granger_test("a", "b"),
        r"rejects too often\. Test the differences",
        lambda: fit(with_annual_b(walks), **VAR, **ANNUAL, transform="diff").granger_test("a", "b"),
    ),
    "a test at given parameters": (
        lambda: var().at({"ar1[a,a]": 0.1}).wald_test("ar1[a,a]"),
        "After fit.at, ask the estimated fit",
        lambda: var().wald_test("ar1[a,a]"),
    ),
    "the density of a fit by equations": (
        lambda: fit(y, prior=Minnesota(lags=2), noise="t").log_density(),
        r"method='penalised' beside the prior, or order=\(p, q\) in the place of its lags",
        lambda: fit(y, prior=Minnesota(lags=2), noise="t", method="penalised").log_density(),
        lambda: fit(y, order=(2, 0), **PRIOR, noise="t").log_density(),
    ),
    "the density of t shocks with a gap": (
        lambda: fit(gap, **VAR, noise="t", method="conditional").log_density(),
        "noise='normal' and method='exact'",
        lambda: fit(gap, **VAR, noise="normal", method="exact").log_density(),
    ),
    "a bootstrap with a prior": (
        lambda: fit(y, **PRIOR).irf(4, bands="bootstrap"),
        "Use bands='posterior'",
        lambda: fit(y, **PRIOR).irf(4, bands="posterior", draws=20, rng=0),
    ),
    "distant expectations": (
        lambda: var().expectations(5000),
        "Use fewer series or steps of the horizon",
        lambda: var().expectations(5),
    ),
}


def messages(call):
    """Return the text of the call's error or else None, and the texts of its warnings."""
    error = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", varma.VarmaWarning)
        try:
            call()
        except varma.VarmaError as raised:
            error = str(raised)
    return error, [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
def test_a_remedy_that_is_followed_raises_no_error_and_ends_its_warning(row):
    call, pattern, *remedies = ROWS[row]
    error, warned = messages(call)
    assert any(re.search(pattern, text) for text in ([error] if error else warned)), (error, warned)
    for remedy in remedies:
        error, warned = messages(remedy)
        assert error is None
        assert not any(re.search(pattern, text) for text in warned)
