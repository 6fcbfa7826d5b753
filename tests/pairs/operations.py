"""The operations on a fit's forecasts and data, each with the identity that it must keep.

A new operation is one function of a `Case`, here, in `shocks.py` or in `posterior.py`.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import varma
from tests.pairs.agreement import (
    ONE_ROW,
    QUANTILE,
    SEARCH,
    close,
    has_quantiles,
    has_share,
    same_fit,
    same_interval,
    same_law,
)
from tests.pairs.kinds import DATES, FAR_UNITS, NAMES, PERIOD, ROWS, STEPS, UNITS, X
from tests.pairs.recording import keep

OPERATIONS = {}
FUTURE = DATES[ROWS : ROWS + STEPS]
QUARTERS = FUTURE[2::3]


def operation(function):
    OPERATIONS[function.__name__] = function
    return function


@operation
def summary(case):
    """A regular problem has a finite estimate, and a summary that names its series."""
    assert "a, b, c" in str(case.fit.summary())
    keep("estimate", case.fit.params, case.fit.stderr, case.fit.loglik)
    assert np.isfinite([case.fit.loglik, *case.fit.params]).all(), "not finite"
    assert case.fit.converged or case.fit.method == "hrk" or "at" in case.names, "not converged"


@operation
def forecast(case):
    """A forecast does not depend on how many steps follow it."""
    assert case.forecast.mean.index.equals(FUTURE)
    assert (case.forecast.stderr > 0).all(axis=None), "a standard error is not positive"
    same_law(case, case.forecast, case.ahead(case.fit, 2))


@operation
def shifts(case):
    """An outlier is a shift, and what it has beyond its bound moves the level once and for all."""
    if "outlier" in case.names:
        assert {DATES[80], DATES[ROWS - 1]} <= set(case.fit.shifts.index), "an outlier is no shift"
        y = case.known()
        y.loc[DATES[ROWS - 1], "a"] *= 0.9
        moved = case.linear(case.ahead(case.fit.apply(y)).median) - case.linear(
            case.forecast.median
        )
        close("the move", moved, np.tile([np.log(0.9), 0, 0], (STEPS, 1)))


@operation
def levels(case):
    """The forecast of the levels, transformed, is that of the modelled series."""
    past = case.fit.impute(levels=True).median
    path = case.linear(pd.concat([past, case.forecast.median]))
    path[case.differenced] = path[case.differenced].diff()
    if "seasonal_order" in case.options:
        path = path.diff(PERIOD)
    modelled = case.ahead(case.fit, levels=False)
    close("mean", path.loc[FUTURE], modelled.mean, modelled.stderr)


@operation
def parameter_uncertainty(case):
    """It keeps the centre, and adds to the spread."""
    if len(case.names) > 1 and not case.delays and "at" not in case.names:
        return  # it is slow, and only at a ragged end can sigma move a mean
    wider, stderr = case.ahead(case.fit, 2, parameter_uncertainty=True), case.forecast.stderr[:2]
    close("median", wider.median, case.forecast.median[:2], stderr)
    keep("spread", wider.stderr, wider.conf_int())
    assert (wider.stderr > stderr).all(axis=None), "not wider"


@operation
def given_forecast(case):
    """A scenario at the forecast moves no centre, and leaves no doubt about what it holds."""
    for levels, free in case.forecasts.items():
        held = case.ahead(case.fit, levels=levels, given=free.median[["a"]].iloc[:3])
        close("median", held.median, free.median, free.stderr)
        close("variance", (held.stderr / free.stderr)["a"].iloc[:3] ** 2, np.zeros(3))


@operation
def given_data(case):
    """With normal shocks, a scenario is the same as ragged data."""
    if case.is_normal:
        row = case.next_row(1.5).assign(b=np.nan, c=np.nan)
        later = case.ahead(case.fit.append(row, **case.exog), STEPS - 1)
        same_law(case, case.ahead(case.fit, given=row), later)


@operation
def simulate(case):
    """Intervals are the quantiles of the paths."""
    for found in case.forecasts.values():
        has_quantiles(np.asarray(found.simulate(4000, rng=0)), found)


@operation
def recursion(case):
    """Paths that begin near the forecast go on as the model does after such a row."""
    if case.is_normal and len(case.names) > 1:  # whose paths have no scale of their own
        return
    paths = np.array(case.ahead(case.fit, 2).simulate(20_000, rng=0))
    for i in map(NAMES.index, case.logged):
        paths[..., i] = np.log(paths[..., i])
    errors = (paths - paths.mean(axis=0))[..., [NAMES.index(name) for name in case.monthly]]
    first, second = np.linalg.qr(errors[:, 0])[0], errors[:, 1, 0]
    shocks = second - first @ (first.T @ second)
    quiet = np.argsort((first**2).sum(axis=1))[:2000]
    limits = case.ahead(case.fit.append(case.next_row(0), **case.exog), 1).conf_int(0.5)
    width = (case.linear(limits["upper"]) - case.linear(limits["lower"]))["a"].iloc[0]
    has_share("second shocks between the quartiles", abs(shocks[quiet]) < width / 2, 0.5)


@operation
def predict(case):
    """After the sample it is the forecast."""
    for levels, expected in case.forecasts.items():
        found = case.fit.predict(FUTURE[0], FUTURE[-1], levels=levels, **case.exog)
        same_law(case, found, expected)


@operation
def predict_inside(case):
    """Inside the sample it is the forecast from the rows before."""
    earlier = case.fit.apply(case.known().iloc[:-2], **case.exog)
    found = case.fit.predict(DATES[ROWS - 2], dynamic=True, levels=True)
    expected = case.ahead(earlier, 2)
    same_law(case, found, expected, series=case.monthly)
    same_law(case, case.fit.predict(levels=True), expected, steps=1, series=case.monthly)


@operation
def impute(case):
    """It keeps what is known, fills the rest, and its months make up their quarters."""
    found, y = case.fit.impute(levels=True), case.known()
    assert found.mean.iloc[24:].notna().all(axis=None), "a gap is left"
    filled = case.linear(found.median)
    for name in case.options.get("aggregate", ()):
        filled[name] = filled[name].rolling(3).mean()
    close("data", filled.where(y.notna())[3:], case.linear(y)[3:], case.fit.data.std())
    doubt = (found.stderr / case.forecast.stderr.iloc[0])[case.monthly] ** 2
    close("variance", doubt.where(y.notna()), 0 * y[case.monthly])


@operation
def impute_future(case):
    """Empty rows after the sample are imputed by the forecast."""
    padded = case.fit.append(pd.DataFrame(np.nan, FUTURE, NAMES), **case.exog)
    for levels, expected in case.forecasts.items():
        same_law(case, padded.impute(levels=levels), expected)


@operation
def nowcast(case):
    """A quarter has the law of the mean of its forecast months."""
    found = case.fit.nowcast(2 + bool(case.delays), levels=True, **case.exog)
    there, back = (np.log, np.exp) if "c" in case.logged else (np.asarray, np.asarray)

    def quarters(months):
        return back(there(months).reshape(-1, 2, 3).mean(axis=2))[..., None]

    centre = quarters(case.forecast.median["c"].to_numpy())[0]
    close("median", found.median.loc[QUARTERS], centre, found.stderr.loc[QUARTERS])
    paths = quarters(np.asarray(case.forecast.simulate(16_000, rng=0))[..., 2])
    has_quantiles(paths, found)


@operation
def news(case):
    """It leads from the old forecast to the new one, by impacts that add up."""
    newer, date = case.known(ROWS + 3), FUTURE[-1]
    newer.loc[DATES[ROWS - 2], "a"] += 0.5 * case.forecast.stderr["a"].iloc[0]
    found = case.fit.news(newer, date, date, levels=True, **case.exog)
    unit = (case.linear(case.forecast.mean + case.forecast.stderr)).loc[[date]]
    unit -= case.linear(case.forecast.mean).loc[[date]]
    impacts = found.to_frame().groupby("series")["impact"].sum()
    close("impacts", [impacts[NAMES]], found.updated - found.previous, unit)
    for part, fit in {"previous": case.fit, "updated": case.fit.apply(newer, **case.exog)}.items():
        expected = case.linear(_published(case, fit, lambda law: law.median))
        close(part, getattr(found, part), expected.loc[[date]], unit)


@operation
def growth(case):
    """Growth is that of the forecast's own path, and its news leads to the newer forecast's."""
    levels, found = case.forecast.median, case.forecast.growth(3)
    expected = (100 * (levels / levels.shift(3) - 1))[3:]
    unit = found.stderr[3:]
    usable = [name for name in case.logged if name in case.monthly]
    assert found.mean.index.equals(FUTURE)
    if usable:
        close("growth", found.median[3:][usable], expected[usable], unit[usable], QUANTILE)
        news = case.fit.news(case.known(), FUTURE[-1], **case.exog).growth(3)
        close("news", news.updated[usable], expected[-1:][usable], unit[-1:][usable], SEARCH)
    means = case.forecast.average("Q")
    expected = case.forecast.mean.groupby(FUTURE.asfreq("Q")).mean()
    close("means", means.mean, expected, means.stderr, SEARCH)


@operation
def condition(case):
    """A growth rate is met. A soft value moves a normal forecast as a noisy observation would."""
    date, free = FUTURE[3], case.forecast
    if "a" in case.logged:
        held = case.ahead(case.fit, given=varma.Condition("a", {date: 1.0}, growth=3))
        close("growth", held.growth(3).median.loc[date, "a"], 1.0, tolerance=SEARCH)
    elif case.is_normal:
        mean, sd = free.mean.loc[date, "a"], free.stderr.loc[date, "a"]
        held = case.ahead(case.fit, given=varma.Condition("a", {date: mean + 2 * sd}, sd=sd))
        close("mean", held.mean.loc[date, "a"], mean + sd, sd)
        close("stderr", held.stderr.loc[date, "a"], sd / 2**0.5, sd)


@operation
def steady_state(case):
    """A series' mean is the one that its prior holds, and forecasts return to it."""
    if "prior" in case.options:
        series = case.fit.data["b"]
        value = series.mean() + series.std() / 4
        prior = varma.Minnesota(steady_state={"b": value})
        used = X["x"].iloc[case.fit.model.order[0] : ROWS]
        exog = {"exog": np.full((600, 1), used.mean())} if case.exog else {}
        found = case.fresh(case.known(), prior=prior).forecast(600, **exog)
        close("the limit", found.mean["b"].iloc[-12:].mean(), value, series.std())


@operation
def driven(case):
    """A quarter's mean is met, and one shock moves the forecast by the sum of its responses."""
    quarter = FUTURE[3:]
    value = (case.forecast.mean + case.forecast.stderr).loc[quarter, "a"].mean()
    given = {"a": {quarter[0].asfreq("Q"): value}}
    found = case.ahead(case.fit, given=given, driven_by="a")
    base = case.linear(case.forecast.median)
    unit = case.linear(case.forecast.median + case.forecast.stderr) - base
    close("the mean", found.median.loc[quarter, "a"].mean(), value, case.forecast.stderr["a"].min())
    psi = np.asarray(case.fit.irf(STEPS - 1, impulse="a", levels=True))[..., 0]
    moves = [np.convolve(found.driving_shocks["a"], one)[:STEPS] for one in psi.T]
    close("the move", case.linear(found.median) - base, np.transpose(moves), unit)


def _published(case, fit, part):
    """A part of the forecast, with each aggregate's nowcast in the place of its months."""
    frame = part(case.ahead(fit))
    for name in case.options.get("aggregate", ()):
        frame = frame.assign(**{name: part(fit.nowcast(3, levels=True, **case.exog))[name]})
    return frame


@operation
def backtest(case):
    """It scores the forecast that the fit at its origin makes."""

    def model(y, exog=None):
        close("the window", y, case.known())
        return case.fit

    options = {"publication_lags": case.delays, "benchmarks": None, "progress": False}
    y = case.levels.iloc[: ROWS + STEPS]
    test = varma.backtest(
        y, model, start=FUTURE[0], steps=STEPS, stride=ROWS, alpha=0.5, **options, **case.exog
    )
    found = test.to_frame().pivot(index="date", columns="series").loc[FUTURE]
    keep("scores", found["crps"], found["pit"])
    mean = _published(case, case.fit, lambda law: law.mean)
    close("mean", found["mean"], mean, case.forecast.stderr)
    limits = [
        _published(case, case.fit, lambda law, side=side: law.conf_int(0.5)[side])
        for side in ("lower", "upper")
    ]
    same_interval(case, [found["lower"], found["upper"]], limits)
    if case.is_normal and not case.logged:  # Gneiting and Raftery (2007)
        sd = _published(case, case.fit, lambda law: law.stderr)
        z = (y.loc[FUTURE] - mean) / sd
        crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
        close("CRPS", found["crps"], crps, sd, SEARCH)


@operation
def append(case):
    """In two steps it is the same as in one, and as `apply` on all the data."""
    y, first = case.known(ROWS + 4), ROWS - max(case.delays.values(), default=0)
    once = case.fit.append(y.iloc[first:], **case.exog)
    halfway = case.fit.append(y.iloc[first : ROWS + 1], **case.exog)
    same_fit(case, halfway.append(y.iloc[ROWS + 1 :], **case.exog), once)
    same_fit(case, case.fit.apply(y, **case.exog), once)


@operation
def apply(case):
    """On the fit's own data it changes nothing."""
    found = case.fit.apply(case.known(), **case.exog)
    same_fit(case, found, case.fit)
    assert found.n_valid == case.fit.n_valid, "other rows are in the likelihood"


@operation
def labels(case):
    """Data, regressors, parameters and scenarios are matched by their labels, in any order."""
    fit, row = case.fit, case.next_row(1.0)
    exog = {"exog": X.assign(other=1.0)[["other", "x"]]} if case.exog else {}
    same_fit(case, fit.apply(case.known()[NAMES[::-1]], **exog), fit)
    same_fit(case, fit.append(row[NAMES[::-1]], **exog), fit.append(row, **case.exog))
    close("params", fit.at(fit.params[::-1]).params, fit.params, tolerance=0)
    given = (case.forecast.median + case.forecast.stderr)[["a", "b"]].iloc[:2]
    found, expected = (case.ahead(fit, 2, given=given[order]) for order in (["b", "a"], ["a", "b"]))
    close("scenario", found.median, expected.median, case.forecast.stderr[:2])


@operation
def nothing_dropped(case):
    """The tests see every residual, and a condition that the forecast does not reach is refused."""
    residuals, tested = case.fit.residuals, case.fit.standardised_residuals
    later = slice(DATES[30], None)  # after any presample and late start
    assert tested[later].notna().equals(residuals[later].notna()), "a residual is not tested"
    for given in (varma.Condition("a", 1.0, average="Y"), {"a": {FUTURE[-1]: 1.0}}):
        with pytest.raises(varma.VarmaError):
            case.ahead(case.fit, 2, given=given)


@operation
def refit(case):
    """`append(refit=True)` is a fresh fit."""
    found = case.fit.append(case.next_row(0.5), refit=True, **case.exog)
    same_fit(case, found, case.longer, SEARCH)


@operation
def refit_units(case):
    """`apply(refit=True)` in other units is a fresh fit there."""
    found = case.fit.apply(case.known() * UNITS, refit=True, **case.exog)
    same_fit(case, found, case.rescaled, SEARCH)


@operation
def refit_far_units(case):
    """Also where the old estimate is no start at all. That is slow, so it is for single kinds."""
    if len(case.names) < 2:
        y = case.known() * FAR_UNITS
        same_fit(case, case.fit.apply(y, refit=True, **case.exog), case.fresh(y), SEARCH)


@operation
def one_more_row(case):
    """An ordinary row moves estimates and forecasts by a fraction of their standard errors."""
    if case.sequence:  # this is about fresh fits alone
        return
    stderr = case.fit.stderr[case.fit.stderr > 0]
    moved = case.longer.params.reindex(stderr.index)
    close("params", moved, case.fit.params[stderr.index], stderr, ONE_ROW)
    kept = case.ahead(case.fit.append(case.next_row(0.5), **case.exog))
    found = case.ahead(case.longer)
    close("mean", found.mean, kept.mean, kept.stderr, ONE_ROW)
    close("stderr", found.stderr, kept.stderr, kept.stderr, ONE_ROW)


@operation
def units(case):
    """The units of the series change nothing."""
    other = case.estimate(case.known() * UNITS) if case.sequence else case.rescaled
    same_law(case, case.ahead(other), case.forecast, tolerance=SEARCH, units=UNITS)


@operation
def order(case):
    """Nor does their order, even with sizes that lie far apart."""
    other = case.estimate((case.known() * FAR_UNITS)[["b", "c", "a"]])
    same_law(case, case.ahead(other), case.forecast, tolerance=SEARCH, units=FAR_UNITS)


@operation
def nesting(case):
    """A maximum of the likelihood is not below that of a model that it nests."""
    if "prior" in case.options or {"hrk", "cca", "chosen"} & {*case.names} or case.sequence:
        return
    smaller = [kind.nests for kind in case.kinds if kind.nests]
    p, q = case.options["order"] or (0, 0)
    if q:
        smaller.append({"order": (p, 0)})
    if "degree" in case.names and "fixed" not in case.names:
        smaller.append({"degree": 1})
    for changes in smaller:
        gain = case.fit.loglik - case.estimate(case.known(), **changes).loglik
        assert gain > -(SEARCH**2), f"{-gain:.2g} below the fit with {changes}"


@operation
def prune(case):
    """It lowers the criterion, keeps the other parameters' names, and is saved and refitted."""
    pruned = case.fit.prune()
    keep("params", pruned.params)
    assert set(pruned.params.index) <= set(case.fit.params.index), "other parameters"
    whole = case.refitted
    if "ols" in case.names and whole.data.isna().any(axis=None):  # the refit uses more rows
        whole = case.fresh(case.known(), method="exact")
    if "cca" in case.names:  # the refit conditions on the first row
        whole = varma.fit(
            case.known(), whole.template, method="conditional", transform=case.transform
        )
    assert pruned.bic <= whole.bic + SEARCH**2 * bool(case.sequence), "a higher criterion"
    assert pruned.converged or pruned.method == "hrk", "not converged"
    if len(case.names) < 2:
        pruned.save(case.folder / "pruned.varma")
        loaded = varma.load(case.folder / "pruned.varma")
        same_fit(case, loaded.apply(case.known(), refit=True, **case.exog), pruned, SEARCH)


@operation
def lr_bootstrap(case):
    """Where the restrictions hold, as in its draws, a ratio is of the size of its chi-square."""
    if "prior" in case.options or {"hrk", "cca", "chosen", "degree"} & {*case.names}:
        return
    p, q = case.options["order"]
    small, large = case.fit, case.fit
    if q:
        small = case.estimate(case.known(), order=(p, 0))
    else:
        large = case.estimate(case.known(), order=(p + 1, 0))
    if small.n_valid == large.n_valid:
        test = varma.lr_test(small, large, draws=2, rng=0)
        keep("ratios", test.statistic, test.samples)
        assert varma.lr_test(small, large).statistic == test.statistic, "another statistic"
        assert len(test.samples) == 2, "a draw failed"
        assert 0 < test.samples.min() <= test.samples.max() < 5 * test.df, f"draws {test.samples}"


@operation
def multipliers(case):
    """A multiplier is the difference of two forecasts."""
    if case.exog:
        pushed = X.add(FUTURE[0] == DATES, axis=0)
        higher = case.fit.forecast(STEPS, levels=True, exog=pushed)
        expected = case.linear(higher.median) - case.linear(case.forecast.median)
        found = case.fit.irf(STEPS - 1, impulse="x", levels=True)
        close("multipliers", np.asarray(found)[..., 0], expected, abs(expected).max())


def _is_copy(case, copy):
    same_fit(case, copy, case.fit, tolerance=1e-12)
    if "at" in case.names:
        assert copy.stderr.isna().all(), "it has standard errors"
    else:
        close("stderr of params", copy.stderr, case.fit.stderr, abs(case.fit.stderr) + 1e-300)
    close("responses", copy.irf(ROWS), case.responses, abs(case.responses).max(), 1e-12)
    same_law(case, case.ahead(copy), case.forecast, tolerance=1e-12)


@operation
def save(case):
    """A loaded fit is the saved one."""
    case.fit.save(case.folder / "fit.varma")
    _is_copy(case, varma.load(case.folder / "fit.varma"))


@operation
def pickled(case):
    """So is a pickled one."""
    _is_copy(case, pickle.loads(pickle.dumps(case.fit)))
