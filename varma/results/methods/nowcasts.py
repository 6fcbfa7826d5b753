"""A fit's methods for expectations, nowcasts and news."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.forecast import forecasting, mixtures
from varma.analysis.forecast import nowcast as nowcasting
from varma.analysis.forecast.update import Update
from varma.analysis.forecast.views import view_of
from varma.data import dates
from varma.models.immutable import Facade, inner
from varma.records.varma import AppliedVarma
from varma.results.forecast import Forecast, forecast_of
from varma.results.news import News


def expectations(self: Facade[AppliedVarma], horizon: int, *, exog: Any = None) -> pd.DataFrame:
    """At each date t, the expectation of ``y[t + horizon]`` given the data up to t.

    Parameters
    ----------
    horizon
        The periods ahead.
    exog
        The regressors of that many periods after the sample.

    Returns
    -------
    DataFrame
        Dated by t.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.expectations(4).shape
    (203, 2)
    """
    sample = inner(self).dataset.sample
    check.few_states(len(sample.names) * check.count("horizon", horizon))
    x = inner(self).dataset.ahead(horizon, exog)[1]
    forecasting.warn_of_misfit(inner(self))
    view = view_of(inner(self), levels=False)
    views = mixtures.views(view) if view.applied.estimation.chains else [view]
    found = [forecasting.expectations(one.applied, x, horizon) for one in views]
    return sample.frame(np.mean(found, axis=0))


@check.flags
def nowcast(
    self: Facade[AppliedVarma],
    periods: int | None = None,
    *,
    exog: Any = None,
    levels: bool = False,
) -> Forecast:
    """The aggregates' next values, such as the quarters of GDP that are not yet published.

    Parameters
    ----------
    periods
        How many; by default, up to the one in which the data end.
    exog
        The regressors of any dates after the sample.
    levels
        Undo the fit's `transform`. Otherwise it applies from one period to the next.

    Returns
    -------
    Forecast
        Each value stands at the last date of its period.

    Examples
    --------
    >>> import pandas as pd
    >>> y = pd.DataFrame(varma.Model([[0.5, 0], [0.4, 0.2]]).simulate(62, rng=0))
    >>> y = y.set_axis(["jobs", "gdp"], axis=1)
    >>> y.loc[y.index % 3 != 2, "gdp"] = None
    >>> fit = varma.fit(y, order=(1, 0), aggregate={"gdp": "last"}, starts=1)
    >>> fit.nowcast().mean.index.tolist()
    [62]
    """
    dataset = inner(self).dataset
    forecasting.warn_of_misfit(inner(self))
    wanted = nowcasting.open_periods(dataset, periods and check.count("periods", periods, 1))
    index, x = dataset.through(max(0, wanted[0][-1] + 1 - len(dataset.x)), exog)
    outlook = nowcasting.outlook_of(view_of(inner(self), levels), x, index, wanted)
    return forecast_of(outlook.distribution(0), outlook)


@check.flags
def news(
    self: Facade[AppliedVarma],
    y: Any,
    start: Any = None,
    end: Any = None,
    *,
    exog: Any = None,
    levels: bool = False,
) -> News:
    """Split the change in the forecasts that newer data bring. The parameters stay.

    Parameters
    ----------
    y
        A newer vintage, or only its new and revised values by date.
    start, end
        The dates that are forecast. By default, those of `nowcast` if the fit has aggregates,
        and otherwise the date after the newer data.
    exog
        The regressors of the dates after the fit's sample.
    levels
        Forecast the levels, or their logs where those are modelled, so that the parts add up.

    Returns
    -------
    News

    Examples
    --------
    >>> y = varma.datasets.us_macro()[["infl", "unemp"]]
    >>> news = varma.fit_ar(y[:"2007Q3"], p_max=2).news(y[:"2007Q4"])
    >>> news.to_frame()["source"].unique().tolist()
    ['infl', 'unemp']
    """
    mixtures.require_no_chains(inner(self), "news")
    old = inner(self).dataset
    newer = old.appended(y, exog, revising=True)
    spans, index = np.array(old.spans), newer.sample.index
    if start is not None or end is not None:
        first = dates.locate(index, end if start is None else start)
        last = dates.locate(index, start if end is None else end, last=True)
        if last < first:
            raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
        rows = np.arange(first, last + 1)
    elif spans.max() > 1:
        rows = np.union1d(*(nowcasting.open_periods(one, None)[0] for one in (old, newer)))
    else:
        rows = np.array([len(index)])
    steps = max(0, rows[-1] + 1 - len(index))
    index, x = newer.through(steps, exog if steps else None)
    phases = (~np.isnan(old.levels.values)).argmax(axis=0) - old.lost
    targets = old.sample.frame((rows[:, None] - phases) % spans == 0, index[rows])
    moved = inner(self).on(newer)
    found = nowcasting.news(view_of(inner(self), levels), moved, x, rows)
    forecasting.warn_of_misfit(moved)
    update = Update(inner(self), newer, deepcopy(exog), rows, phases)
    return News(found, targets, index, old.sample.names[int(spans.argmax())], update)
