"""A fit's methods for predictions of missing values, the sample and the future."""

from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.forecast import forecasting
from varma.analysis.forecast.views import view_of
from varma.data import dates
from varma.data.scenario import as_scenario
from varma.models.immutable import Facade, inner
from varma.results.prediction import Forecast, Prediction


@check.flags
def impute(self: Facade[Any], *, levels: bool = False) -> Prediction:
    """The data, with each missing value estimated from the whole sample.

    Parameters
    ----------
    levels
        Undo the fit's `transform`.

    Returns
    -------
    Prediction
        Observed values have a standard error of zero. An aggregate has a value for every date.

    Examples
    --------
    >>> y = varma.datasets.nile().drop(1900).reindex(range(1871, 1971))
    >>> varma.fit(y, order=(1, 0)).impute().mean.loc[1900].round(-1).tolist()
    [840.0]
    """
    view = view_of(inner(self), levels)
    if np.isnan(view.record.y[-1]).any():  # a ragged end is forecast
        forecasting.warn_of_misfit(view.record)
    return Prediction(forecasting.impute(view), view.past.names, view.past.index, view.past)


@check.flags
def predict(
    self: Facade[Any],
    start: Any = None,
    end: Any = None,
    *,
    dynamic: Any = False,
    exog: Any = None,
    levels: bool = False,
) -> Prediction:
    """Predictions one step ahead inside the sample, and forecasts after it.

    Parameters
    ----------
    start, end
        The first and the last date; by default those of the sample. A whole number is a label
        of a numbered index, a year, or else a position.
    dynamic
        True to use only the data before `start`, or the date from which to use none.
    exog
        The regressors after the sample.
    levels
        Undo the fit's `transform`.

    Returns
    -------
    Prediction
        NaN for the first observations, if the fit conditions on them.

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.predict("2008Q1", "2010Q4").mean.shape
    (12, 2)
    """
    sample = inner(self).dataset.sample
    rows = len(sample.index)
    first = 0 if start is None else dates.locate(sample.index, start)
    stop = max(rows, first + 1) if end is None else dates.locate(sample.index, end, last=True) + 1
    if stop <= first:
        raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
    forecasting.require_affordable(inner(self).dataset, stop - rows)
    inner(self).dataset.require_future(exog, stop > rows)
    index, x = inner(self).dataset.through(max(0, stop - rows), exog)
    if check.is_flag(dynamic):
        known = first if dynamic else rows
    else:
        known = dates.locate(sample.index, dynamic)
    if stop > rows and known >= rows:
        forecasting.warn_of_misfit(inner(self))
    view = view_of(inner(self), levels)
    law = forecasting.predict(view, x, known, slice(first, stop))
    return Prediction(law, sample.names, index[first:stop], view.past)


@check.flags
def forecast(
    self: Facade[Any],
    steps: int,
    *,
    exog: Any = None,
    levels: bool = False,
    given: Any = None,
    parameter_uncertainty: bool = False,
) -> Forecast:
    """Forecast the periods after the sample, from every value that is observed.

    Parameters
    ----------
    steps
        How many periods.
    exog
        The future regressors, matched by name and date.
    levels
        Undo the fit's `transform`.
    given
        A scenario: future values to hold fixed, in levels if `levels`. A DataFrame, an
        array, or a dict from series to their first values, to values by date, or to one number
        for all steps. NaN is free.
    parameter_uncertainty
        Add the variance that comes from the estimates, by the delta method, and correct sigma
        for its degrees of freedom.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
    >>> fit.forecast(2).mean["unemp"].round(1).tolist()
    [9.7, 9.6]
    >>> fit.forecast(2, given={"unemp": [9.0]}).mean["unemp"].round(1).tolist()
    [9.0, 8.5]
    """
    dataset = inner(self).dataset
    forecasting.require_affordable(dataset, check.count("steps", steps, 1))
    forecasting.warn_of_misfit(inner(self))
    future, x = dataset.ahead(steps, exog)
    view, scenario = view_of(inner(self), levels), as_scenario(given, dataset.sample.names, future)
    law, cov, joint = forecasting.forecast(view, x, scenario, parameter_uncertainty)
    return Forecast(law, future, view.past, cov, joint)
