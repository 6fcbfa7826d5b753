"""What VARMA and state space fits share: residuals, diagnostics, predictions and forecasts."""

import os
from typing import Any, Self

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.forecast import forecasting
from varma.analysis.forecast.joint import logged
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.testing import diagnostics
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.scenario import as_scenario
from varma.models.immutable import wrap
from varma.results.inference import Inference, R, announced
from varma.results.plots import diagnostics as plots
from varma.results.plots import panels
from varma.results.prediction import Forecast, Prediction
from varma.results.summary import contents
from varma.results.summary.render import Summary
from varma.storage import documents


class Result(Inference[R]):
    """Labels a record's residuals and predictions."""

    @property
    def data(self) -> pd.DataFrame:
        """The series that the model describes, after any transform."""
        return self._dataset.sample.frame(self._dataset.sample.values)

    @property
    def residuals(self) -> pd.DataFrame:
        """The one-step prediction errors; NaN where the data are missing."""
        return self._dataset.sample.frame(self._inner.innovations.errors)

    @property
    def standardised_residuals(self) -> pd.DataFrame:
        """Each residual over its own standard deviation; NaN outside the counted rows."""
        return self._dataset.sample.frame(self._inner.standardised_residuals)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its estimates and diagnostics. Print it, or show it in a notebook."""
        return contents.summary(self._inner, self.to_frame(alpha), alpha)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """For each series' standardised residuals: Ljung-Box, Jarque-Bera and the H test.

        H is the sum of squares of the last third over that of the first. Ljung-Box uses `lags`
        degrees of freedom, by default 40 or half the rows if that is less; `portmanteau`
        is the test that allows for the fitted coefficients.
        """
        lags = diagnostics.box_lags(self.n_valid) if lags is None else self._few_lags(lags)
        tests = [diagnostics.series_tests(e, lags) for e in self._inner.standardised_residuals.T]
        return pd.DataFrame(tests, list(self._dataset.sample.names), diagnostics.SERIES_TESTS)

    def portmanteau(self, lags: int | None = None) -> ChiSquareTest:
        """Hosking's test of the residuals' auto- and cross-correlations up to `lags`.

        It has ``m^2 lags`` degrees of freedom, less the AR and MA parameters. By default `lags` is
        the square root of the rows, or as many as the parameters need.
        """
        white, spent = self._inner.white_residuals, self._inner.dynamic_parameters
        default = diagnostics.portmanteau_lags(self.n_valid, white.shape[1], spent)
        return diagnostics.portmanteau(
            white, default if lags is None else self._few_lags(lags), spent
        )

    def normality_test(self) -> ChiSquareTest:
        """Mardia's test that the residuals are jointly normal."""
        return diagnostics.mardia(self._inner.white_residuals)

    def plot_diagnostics(self, ax: Any = None, *, lags: int | None = None) -> panels.Grid:
        """For each series: standardised residuals, histogram, Q-Q plot and correlogram.

        Takes and returns axes of the shape ``(m, 4)``.
        """
        lags = min(diagnostics.box_lags(self.n_valid), 24) if lags is None else self._few_lags(lags)
        return plots.residual_panels(self.standardised_residuals, lags, ax)

    @check.flags
    def impute(self, *, levels: bool = False) -> Prediction:
        """The data, with each missing value estimated from the whole sample.

        `levels` undoes the fit's `transform`. An aggregate comes for each single row.
        """
        record, dataset, sample = self._inner, self._dataset, self._dataset.sample
        if not levels:
            return Prediction(
                Predictive.of(*forecasting.impute(record)), sample.names, sample.index, sample
            )
        law = Predictive.of(*forecasting.impute_levels(record), logged(dataset.codes))
        return Prediction(law, sample.names, dataset.levels.index, dataset.levels)

    @check.flags
    def predict(
        self,
        start: Any = None,
        end: Any = None,
        *,
        dynamic: Any = False,
        exog: Any = None,
        levels: bool = False,
    ) -> Prediction:
        """Predictions from `start` to `end`, both included.

        They are dates; a whole number is a label of a numbered index, a year, or else a position.
        Inside the sample each is one step ahead, unless `dynamic`: then all use only the rows
        before `start`, or before the date that `dynamic` gives. After the sample they are
        forecasts, for which `exog` gives the regressors. Given first rows have none. `levels`
        undoes the fit's `transform`.
        """
        sample = self._dataset.sample
        rows = len(sample.index)
        first = 0 if start is None else dates.locate(sample.index, start)
        stop = (
            max(rows, first + 1) if end is None else dates.locate(sample.index, end, last=True) + 1
        )
        if stop <= first:
            raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
        forecasting.require_affordable(self._dataset, stop - rows)
        self._dataset.require_future(exog, stop > rows)
        index, x = self._dataset.ahead(max(0, stop - rows), exog)
        if check.is_flag(dynamic):
            known = first if dynamic else rows
        else:
            known = dates.locate(sample.index, dynamic)
        record, view = (self._inner.in_levels(), "levels") if levels else (self._inner, "modelled")
        mean, variance = forecasting.predict(record, x, known, view)
        law = Predictive.of(
            mean[first:stop],
            variance[first:stop],
            logged(self._dataset.codes) & bool(levels),
            self._inner.dof,
        )
        return Prediction(
            law, sample.names, index[first:stop], self._dataset.levels if levels else sample
        )

    @check.flags
    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        levels: bool = False,
        given: Any = None,
        parameter_uncertainty: bool = False,
    ) -> Forecast:
        """Forecast the `steps` rows after the sample, from every value that is observed.

        Parameters
        ----------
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
        """
        dataset = self._dataset
        forecasting.require_affordable(dataset, check.count("steps", steps, 1))
        forecasting.warn_if_belied(self._inner)
        x = dataset.ahead(steps, exog)[1]
        future = dates.following(dataset.levels.index, steps)
        levels = levels and dataset.is_transformed
        scenario = as_scenario(given, dataset.sample.names, future)
        mean, cov, joint = forecasting.forecast(
            self._inner, x, scenario, levels, parameter_uncertainty
        )
        law = Predictive.of(
            mean, np.einsum("tii->ti", cov), logged(dataset.codes) & bool(levels), self._inner.dof
        )
        return Forecast(law, future, dataset.levels if levels else dataset.sample, cov, joint)

    @check.flags
    def append(self, y_new: Any, *, exog: Any = None, refit: bool = False) -> Self:
        """The fit on its data and these later rows, which are in levels if it has a `transform`.

        The parameters stay, unless `refit` estimates them again from where they are.
        """
        return self._moved(self._dataset.appended(y_new, exog), refit)

    @check.flags
    def apply(self, y: Any, *, exog: Any = None, refit: bool = False) -> Self:
        """The fit on other data with the same series. A trend and seasons follow the dates."""
        dataset = self._dataset.applied(y, exog)
        return self._moved(dataset.timed_like(self._inner.estimated_on), refit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `varma.load` reads. The write is atomic."""
        documents.save(self._inner, path)

    @property
    def _dataset(self) -> Dataset:
        return self._inner.dataset

    def _moved(self, dataset: Dataset, refit: bool) -> Self:
        record = self._inner.refitted(dataset) if refit else self._inner.on(dataset)
        other = announced(type(self), record) if refit else wrap(type(self), record)
        forecasting.warn_if_belied(record)
        return other

    def _few_lags(self, lags: int) -> int:
        if check.count("lags", lags, 1) >= self.n_valid:
            raise ArgumentError(f"lags is {lags}, but there are only {self.n_valid} residuals.")
        return int(lags)
