"""The methods `impute`, `predict` and `forecast` of a fit."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._immutable import Facade, inner
from varma._types import Array, Numbers, Seed
from varma.data import dates
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.forecasting import forecasts, mixtures
from varma.forecasting.forecasts import Forecast, ScenarioDetails, forecast_of
from varma.forecasting.growth import PathDistribution
from varma.forecasting.levels import ForecastUnits, forecast_units
from varma.forecasting.prediction import Prediction
from varma.forecasting.scenarios import Condition, Scenario, constraints_of
from varma.structural.identification import Identification, drivers_of

# An array, a frame, a Series, nested lists, or a dict of columns.
TableInput: TypeAlias = Numbers | Sequence[float] | Sequence[Sequence[float]] | Mapping[Any, Any]


@check.flags
def impute(self: Facade[Any], *, levels: bool = False) -> Prediction:
    """Return the data, with each missing value estimated from the whole sample.

    Parameters
    ----------
    levels
        Whether to undo the fit's `transform`.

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
    units = forecast_units(inner(self), levels)
    if np.isnan(units.applied.y[-1]).any():  # a ragged end is forecast
        forecasts.warn_of_misfit(units.applied)
    distribution, past = mixtures.marginals(units, forecasts.impute), units.past
    return Prediction(distribution, past.names, past.index, past, units.is_levels)


@check.flags
def predict(
    self: Facade[Any],
    start: Hashable = None,
    end: Hashable = None,
    *,
    dynamic: bool | Hashable = False,
    exog: TableInput | None = None,
    levels: bool = False,
) -> Prediction:
    """Predict one step ahead inside the sample, and forecast after it.

    Parameters
    ----------
    start, end
        The first and the last date; by default those of the sample. A whole number is a label
        of a numbered index, a year, or else a position.
    dynamic
        True to use only the data before `start`, or the first date whose data are not used.
    exog
        The regressors after the sample.
    levels
        Whether to undo the fit's `transform`.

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
    dataset = inner(self).dataset
    sample, rows = dataset.sample, len(dataset.sample.index)
    first = 0 if start is None else dates.locate(sample.index, start)
    stop = max(rows, first + 1) if end is None else dates.locate(sample.index, end, last=True) + 1
    if stop <= first:
        raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
    forecasts.require_affordable(dataset, stop - rows)
    dataset.require_future(exog, stop > rows)
    index, x = dataset.through(max(0, stop - rows), exog)
    if check.is_flag(dynamic):
        known = first if dynamic else rows
    else:
        known = dates.locate(sample.index, dynamic)
    if stop > rows and known >= rows:
        forecasts.warn_of_misfit(inner(self))
    units = forecast_units(inner(self), levels)
    component = partial(forecasts.predict, x=x, known=known, rows=slice(first, stop))
    distribution = mixtures.marginals(units, component)
    return Prediction(distribution, sample.names, index[first:stop], units.past, units.is_levels)


@check.flags
def forecast(
    self: Facade[Any],
    steps: int,
    *,
    exog: TableInput | None = None,
    levels: bool = False,
    given: TableInput | Condition | Sequence[Condition] | None = None,
    parameter_uncertainty: bool | None = None,
    driven_by: Hashable | Iterable[Hashable] = None,
    shocks: Identification = "cholesky",
    ordering: Iterable[Hashable] | None = None,
    rng: Seed = None,
) -> Forecast:
    """Forecast the periods after the sample, from every value that is observed.

    Parameters
    ----------
    steps
        The number of periods.
    exog
        The future regressors, matched by name and date.
    levels
        Whether to undo the fit's `transform`.
    given
        A scenario: future values to condition on, in levels if `levels`. A DataFrame, an array, or
        a dict from series to their first values, to values by date, or to one number for all steps.
        NaN leaves a value free. A date that names several steps, such as ``"2026"``, fixes their
        mean. A `Condition`, or a list of them, can also fix growth rates, or be soft.
    parameter_uncertainty
        Add the variance of the estimates by the delta method, and correct sigma for its degrees of
        freedom. After `sample` this is the default, and gives the posterior predictive
        distribution. A scenario is then imposed at each draw, and does not reweight the draws.
    driven_by
        The names of the shocks that bring the scenario about, while the others keep their
        distribution. By default the forecast is conditioned on the scenario through all shocks.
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
    forecasts.require_affordable(dataset, check.count("steps", steps, 1))
    forecasts.warn_of_misfit(inner(self))
    if parameter_uncertainty is None:
        parameter_uncertainty = inner(self).estimation.chains is not None
    future, x = dataset.ahead(steps, exog)
    units = forecast_units(inner(self), levels)
    predictive = forecasts.path_distribution(units, x, future, parameter_uncertainty)
    unconditional = partial(_baseline_forecast, units, x, parameter_uncertainty, predictive)
    constraints = [] if given is None else constraints_of(given, units, predictive)
    is_default = isinstance(shocks, str) and shocks == "cholesky" and ordering is None
    if driven_by is None and not is_default:
        raise ArgumentError("shocks and ordering identify the shocks of driven_by. Name those too.")
    if driven_by is not None and not constraints:
        raise ArgumentError("driven_by names the shocks behind a scenario. Pass that as given.")
    if driven_by is not None and parameter_uncertainty:
        raise ArgumentError(
            "parameter_uncertainty, which is a sampled fit's default, does not cover the "
            "identification of driven_by. Set it to False."
        )
    if not constraints:
        return unconditional()
    drivers, caveat = None, ""
    if driven_by is not None:
        drivers, caveat = drivers_of(units.applied, steps, driven_by, shocks, ordering, rng)
    scenario = Scenario(units, predictive, constraints, drivers)
    predictive, outcome = forecasts.under_scenario(scenario, x, parameter_uncertainty)
    null = "the scenario is an ordinary outcome of " + ("these shocks" if drivers else "the model")
    test = ChiSquareTest("Plausibility", null, outcome.squares, outcome.rank)
    driving = drivers and pd.DataFrame(outcome.shocks, future, drivers.labels)
    details = ScenarioDetails(unconditional, test, driving, caveat)
    return forecast_of(outcome.joint, predictive, details)


def _baseline_forecast(
    units: ForecastUnits, x: Array, uncertain: bool, predictive: PathDistribution
) -> Forecast:
    """Return the forecast without a scenario; if `uncertain`, with parameter uncertainty."""
    if uncertain:
        return forecast_of(predictive.joint(0), predictive)
    distribution, cov = forecasts.baseline(units, x)
    return Forecast(distribution, predictive, cov)
