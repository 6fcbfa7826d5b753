"""A fit's methods for predictions of missing values, the sample and the future."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._types import Array, Seed
from varma.analysis.forecast import forecasting, mixtures
from varma.analysis.forecast.conditions import held_by
from varma.analysis.forecast.outlook import Outlook
from varma.analysis.forecast.scenario import Scenario
from varma.analysis.forecast.views import View, view_of
from varma.analysis.structural.drivers import drivers_of
from varma.analysis.structural.schemes import Identification
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data import dates
from varma.models.immutable import Facade, inner
from varma.results.forecast import Forecast, Story, forecast_of
from varma.results.prediction import Prediction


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
        A first level stays NaN if it lies before its series' model begins, which happens where
        another series is differenced more often.

    Examples
    --------
    >>> y = varma.datasets.nile().drop(1900).reindex(range(1871, 1971))
    >>> varma.fit(y, order=(1, 0)).impute().mean.loc[1900].round(-1).tolist()
    [840.0]
    """
    view = view_of(inner(self), levels)
    if np.isnan(view.applied.y[-1]).any():  # a ragged end is forecast
        forecasting.warn_of_misfit(view.applied)
    distribution, past = mixtures.marginals(view, forecasting.impute), view.past
    return Prediction(distribution, past.names, past.index, past, view.is_levels)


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
    part = partial(forecasting.predict, x=x, known=known, rows=slice(first, stop))
    distribution = mixtures.marginals(view, part)
    return Prediction(distribution, sample.names, index[first:stop], view.past, view.is_levels)


@check.flags
def forecast(
    self: Facade[Any],
    steps: int,
    *,
    exog: Any = None,
    levels: bool = False,
    given: Any = None,
    parameter_uncertainty: bool | None = None,
    driven_by: Any = None,
    shocks: Identification = "cholesky",
    ordering: Any = None,
    rng: Seed = None,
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
        for all steps. NaN is free. A date that names several steps, such as ``"2026"``, holds
        their mean. A `Condition`, or a list of them, also holds growth rates, or holds softly.
    parameter_uncertainty
        Add the variance that comes from the estimates, by the delta method, and correct sigma
        for its degrees of freedom. After `sample` it is the posterior predictive law, and then it
        is the default. A scenario then holds at each draw, and does not revise their weights.
    driven_by
        The names of the shocks that bring the scenario about, while the others keep their law.
        By default all shocks do, each as far as it is likely to.
    shocks, ordering, rng
        The identification of those shocks, as in `irf`.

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
    if parameter_uncertainty is None:
        parameter_uncertainty = inner(self).estimation.chains is not None
    future, x = dataset.ahead(steps, exog)
    view = view_of(inner(self), levels)
    outlook = forecasting.outlook_of(view, x, future, parameter_uncertainty)
    free = partial(_baseline, view, x, parameter_uncertainty, outlook)
    held = [] if given is None else held_by(given, view, outlook)
    if driven_by is None and not (
        isinstance(shocks, str) and shocks == "cholesky" and ordering is None
    ):
        raise ArgumentError("shocks and ordering identify the shocks of driven_by. Name those too.")
    if driven_by is not None and not held:
        raise ArgumentError("driven_by names the shocks behind a scenario. Pass that as given.")
    if driven_by is not None and parameter_uncertainty:
        raise ArgumentError(
            "parameter_uncertainty, which is a sampled fit's default, does not cover the "
            "identification of driven_by. Set it to False."
        )
    if not held:
        return free()
    drivers, caveat = (
        (None, "")
        if driven_by is None
        else drivers_of(view.applied, steps, driven_by, shocks, ordering, rng)
    )
    outlook, found = forecasting.under(
        Scenario(view, outlook, held, drivers), x, parameter_uncertainty
    )
    null = "the scenario is an ordinary outcome of " + ("these shocks" if drivers else "the model")
    story = Story(
        free,
        ChiSquareTest("Plausibility", null, found.squares, found.rank),
        drivers and pd.DataFrame(found.shocks, future, drivers.labels),
        caveat,
    )
    return forecast_of(found.joint, outlook, story)


def _baseline(view: View, x: Array, uncertain: bool, outlook: Outlook) -> Forecast:
    if uncertain:
        return forecast_of(outlook.distribution(0), outlook)
    distribution, cov = forecasting.baseline(view, x)
    return Forecast(distribution, outlook, cov)
