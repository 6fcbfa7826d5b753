"""Forecasts and scenarios, their growth rates and calendar means, and their simulated paths."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._types import Array, MaybeNone, Seed
from varma.analysis.forecast.joint import JointForecast
from varma.analysis.forecast.measures import Average, Growth, Measure, Period
from varma.analysis.forecast.outlook import MeasuredForecast, PathDistribution
from varma.analysis.forecast.predictive import Marginals
from varma.data.sample import Sample
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.reporting import panels
from varma.reporting.labelled import LabelledArray
from varma.results.plots.fans import AxesLike
from varma.results.prediction import Prediction


class ScenarioDetails(NamedTuple):
    """What a scenario adds to a forecast: its baseline, plausibility, driving shocks and caveat."""

    baseline: Callable[[], "Forecast"]
    plausibility: ChiSquareTest
    shocks: pd.DataFrame | None
    note: str = ""


class Forecast(Prediction):
    """The joint distribution of the periods after the sample, with all members of `Prediction`."""

    _predictive: PathDistribution
    _cov: Array | None
    _scenario: ScenarioDetails | None

    def __init__(
        self,
        distribution: Marginals | MeasuredForecast,
        predictive: PathDistribution,
        cov: Array | None,
        details: ScenarioDetails | None = None,
    ) -> None:
        index, past = predictive.future, predictive.past
        if isinstance(distribution, MeasuredForecast) and distribution.measure.words:
            index = distribution.index
            self._set(_units=distribution.measure.words)
        super().__init__(distribution, past.names, index, past, predictive.is_levels)
        note = details.note if details else ""
        self._set(_predictive=predictive, _cov=cov, _scenario=details, _note=note)

    @property
    def cov(self) -> Array:
        """The covariance matrix of each step's forecast errors, (steps, m, m).

        For levels that are modelled in logs, it is that of the logs. For growth rates and calendar
        means, it is in their units.
        """
        if self._cov is None:
            assert isinstance(self._distribution, MeasuredForecast)
            self._set(_cov=self._distribution.cov())
        return np.asarray(self._cov)

    @check.flags
    def growth(self, periods: int = 1, *, annualised: bool = False) -> "Forecast":
        """Return the forecast of per cent changes. Their base is observed where possible.

        Parameters
        ----------
        periods
            The number of periods over which the change is taken: 12 for a year of months.
        annualised
            Whether to state it at a compound annual rate.

        Returns
        -------
        Forecast
            NaN where the base is not positive. Where a forecast base could be zero or negative,
            the rate has quantiles, but no mean and no standard error.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> forecast = varma.fit(y, order=(2, 0), transform="log-diff").forecast(9, levels=True)
        >>> forecast.growth(4).median.shape
        (9, 2)
        """
        return self._reported(Growth(self._measure, periods, annualised))

    def average(self, period: Period) -> "Forecast":
        """Return the forecast of calendar means, which include any observed part of a period.

        Parameters
        ----------
        period
            ``"Y"`` for years, ``"Q"`` for quarters, or ``"M"`` for months.

        Returns
        -------
        Forecast
            For each period that ends within the forecast.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> forecast = varma.fit(y, order=(2, 0), transform="log-diff").forecast(9, levels=True)
        >>> forecast.average("Y").growth(1).mean.index.year.tolist()
        [2009, 2010, 2011]
        """
        return self._reported(Average(self._measure, period))

    @cached_property
    def baseline(self) -> "Forecast":
        """The forecast without the scenario, in the same units; this forecast if there is none."""
        if self._scenario is None:
            return self
        unconditional: Forecast = self._scenario.baseline()
        return unconditional._reported(self._measure) if self._units else unconditional

    @property
    def difference(self) -> pd.DataFrame:
        """The median minus the median of the `baseline`."""
        return self.median - self.baseline.median

    @property
    def plausibility(self) -> ChiSquareTest | MaybeNone:
        """A test of the size of the shocks that the scenario needs; None without a scenario.

        The statistic is the sum of their squares, in standard deviations. The p-value is the
        probability that normal shocks move the conditioned values at least so far from the
        baseline.
        """
        return self._scenario and self._scenario.plausibility

    @property
    def driving_shocks(self) -> pd.DataFrame | MaybeNone:
        """The expected shocks of `driven_by` at each step, as multiples of those of `Fit.irf`."""
        shocks = self._scenario and self._scenario.shocks
        return None if shocks is None else shocks.copy()

    def simulate(self, paths: int, rng: Seed = None) -> "Paths":
        """Draw whole future paths, with the errors' covariance across series and horizons.

        Parameters
        ----------
        paths
            The number of paths.
        rng
            A seed or a ``numpy.random.Generator``.

        Returns
        -------
        Paths

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).simulate(100, rng=0).shape
        (100, 8, 2)
        """
        count, rng = check.count("paths", paths, 1), check.generator(rng)
        if isinstance(self._distribution, MeasuredForecast):
            draws = self._distribution.draw(count, rng)
        elif self._scenario is not None:
            draws = self._predictive.measured_by(self._measure).draw(count, rng)
        else:
            assert isinstance(self._distribution, Marginals)
            draws = self._distribution.natural(self._predictive.joint(0).draw(count, rng))
        index, names = self._labels.index, self._labels.names
        axes: dict[str, Any] = {"path": range(paths), "date": index, "series": names}
        return Paths(draws, axes, "value")

    def _reported(self, measure: Measure) -> "Forecast":
        """Return this forecast in the units of a measure."""
        measured = self._predictive.measured_by(measure)
        return Forecast(measured, self._predictive, None, self._scenario)

    @property
    def _measure(self) -> Measure:
        """The measure in whose units this forecast is."""
        if isinstance(self._distribution, MeasuredForecast):
            return self._distribution.measure
        return Measure(self._predictive.index)

    def _history(self) -> Sample | None:
        """Return the data to draw with the forecast, in the same units."""
        if isinstance(self._distribution, MeasuredForecast):
            return self._distribution.history
        return self._observed

    def _label_of(self, other: Prediction) -> str:
        """Return the default legend label of a forecast that is drawn for comparison."""
        is_baseline = self._scenario is not None and other.median.equals(self.baseline.median)
        return "baseline" if is_baseline else "previous"


def forecast_of(
    joint: JointForecast, predictive: PathDistribution, details: ScenarioDetails | None = None
) -> Forecast:
    """Build a `Forecast` from the joint distribution of the future.

    A mixture over posterior draws is not symmetric, so its marginal distributions are tabulated.
    """
    distribution: Marginals | MeasuredForecast
    if joint.errors is None or joint.errors.is_symmetric:
        distribution = Marginals.of_joint(joint, predictive.logs)
    else:
        distribution = predictive.measured_by(Measure(predictive.index))
    return Forecast(distribution, predictive, joint.variances, details)


class Paths(LabelledArray):
    """Simulated future paths, indexed as ``[path, date, series]``."""

    def plot(self, ax: AxesLike | None = None, *, most: int = 100) -> panels.Grid:
        """Draw some paths of each series, and the median of all paths.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        most
            How many paths to draw.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(8).simulate(100, rng=0).plot(most=20).shape
        (2,)
        """
        _, index, names = self._axes.values()
        axes = panels.panel_list(ax, len(names))
        x = panels.time_positions(index)
        for panel, name, paths in zip(axes, names, self.values.T, strict=True):
            panel.plot(x, paths[:, :most], color=panels.MODEL, alpha=0.12, linewidth=0.7)
            panel.plot(x, np.median(paths, axis=1), color=panels.DATA, label="median of all paths")
            panels.set_title(panel, name)
            panels.time_axis(panel, x)
        panels.legend(axes, ax is None)
        return axes
