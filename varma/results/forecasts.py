"""The part of a fit that predicts: missing values, the sample and the future."""

from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.forecast import forecasting
from varma.analysis.forecast.joint import logged
from varma.analysis.forecast.predictive import Predictive
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.scenario import as_scenario
from varma.results.inference import Inference, R
from varma.results.prediction import Forecast, Prediction


class Forecasts(Inference[R]):
    """Labels a record's predictions."""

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

    @property
    def _dataset(self) -> Dataset:
        return self._inner.dataset
