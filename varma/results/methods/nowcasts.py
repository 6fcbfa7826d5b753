"""The methods `expectations`, `nowcast` and `news` of a VARMA fit."""

from collections.abc import Hashable
from copy import deepcopy

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Facade, inner
from varma.data import dates
from varma.estimation.applied import AppliedVarma
from varma.forecasting import forecasts, mixtures, nowcasts
from varma.forecasting.forecasts import Forecast, forecast_of
from varma.forecasting.levels import forecast_units
from varma.forecasting.nowcasts import News, NewsInputs
from varma.results.methods.forecasts import TableInput


def expectations(
    self: Facade[AppliedVarma], horizon: int, *, exog: TableInput | None = None
) -> pd.DataFrame:
    """Return for each date t the expectation of ``y[t + horizon]``, given the data up to t.

    Parameters
    ----------
    horizon
        The number of periods ahead.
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
    forecasts.warn_of_misfit(inner(self))
    units = forecast_units(inner(self), levels=False)
    draws = mixtures.at_draws(units) if units.applied.estimation.chains else [units]
    means = [forecasts.expectations(draw.applied, x, horizon) for draw in draws]
    return sample.frame(np.mean(means, axis=0))


@check.flags
def nowcast(
    self: Facade[AppliedVarma],
    periods: int | None = None,
    *,
    exog: TableInput | None = None,
    levels: bool = False,
) -> Forecast:
    """Estimate the aggregates' next values, such as quarters of GDP that are not yet published.

    Parameters
    ----------
    periods
        The number of each aggregate's periods; by default up to that in which the data end.
    exog
        The regressors of any dates after the sample.
    levels
        Whether to undo the fit's `transform`. Otherwise its differences are between whole periods.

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
    forecasts.warn_of_misfit(inner(self))
    unpublished = nowcasts.open_periods(dataset, periods and check.count("periods", periods, 1))
    index, x = dataset.through(max(0, unpublished.rows[-1] + 1 - len(dataset.x)), exog)
    predictive = nowcasts.path_distribution(
        forecast_units(inner(self), levels), x, index, unpublished
    )
    return forecast_of(predictive.joint(0), predictive)


@check.flags
def news(
    self: Facade[AppliedVarma],
    y: TableInput,
    start: Hashable = None,
    end: Hashable = None,
    *,
    exog: TableInput | None = None,
    levels: bool = False,
) -> News:
    """Split the change in the forecasts among new and revised data, at unchanged parameters.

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
        rows = np.union1d(*(nowcasts.open_periods(data, None).rows for data in (old, newer)))
    else:
        rows = np.array([len(index)])
    steps = max(0, rows[-1] + 1 - len(index))
    index, x = newer.through(steps, exog if steps else None)
    # A series has forecasts only at the ends of its periods, as counted from its first value.
    phases = (~np.isnan(old.levels.values)).argmax(axis=0) - old.lost
    targets = old.sample.frame((rows[:, None] - phases) % spans == 0, index[rows])
    moved = inner(self).on(newer)
    parts = nowcasts.news(forecast_units(inner(self), levels), moved, x, rows)
    forecasts.warn_of_misfit(moved)
    update = NewsInputs(inner(self), newer, deepcopy(exog), rows, phases)
    return News(parts, targets, index, old.sample.names[int(spans.argmax())], update)
