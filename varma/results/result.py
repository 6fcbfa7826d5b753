"""What VARMA and state space fits share: residuals, diagnostics, predictions and forecasts."""

import os
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, DataError, ForecastWarning, warn
from varma._types import Array
from varma.analysis import diagnostics, forecasting
from varma.analysis.forecasting import Process
from varma.analysis.hypotheses import ChiSquareTest
from varma.analysis.joint import Joint, logged
from varma.data import dates, regressors
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.models import filtering, smoothing
from varma.results import canvas, model_plots, report
from varma.results.inference import Inference
from varma.results.prediction import Forecast, Prediction
from varma.results.scenario import as_scenario
from varma.results.summary import Summary


class Result(Inference):
    """Subclasses say which process a parameter vector stands for."""

    _dataset: Dataset

    def _process(self, params: Array, x: Array) -> Process:
        raise NotImplementedError

    def _filter(self) -> filtering.Innovations:
        raise NotImplementedError

    def _description(self) -> report.Description:
        raise NotImplementedError

    def _dynamic_parameters(self) -> int:
        """The degrees of freedom that the fit takes from the residuals' autocorrelations."""
        raise NotImplementedError

    @property
    def data(self) -> pd.DataFrame:
        """The series that the model describes, after any transform."""
        return self._dataset.sample.frame(self._dataset.sample.values)

    @property
    def residuals(self) -> pd.DataFrame:
        """The one-step prediction errors; NaN where the data are missing."""
        return self._dataset.sample.frame(self._innovations.errors)

    @property
    def standardised_residuals(self) -> pd.DataFrame:
        """Each residual over its own standard deviation; NaN outside the counted rows."""
        spread = np.sqrt(np.einsum("tii->ti", self._innovations.error_cov))
        usable = self._counted[:, None] & np.isfinite(spread)
        return self._dataset.sample.frame(
            self._innovations.errors / np.where(usable, spread, np.nan)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its estimates and diagnostics. Print it, or show it in a notebook."""
        return report.summary(self, alpha)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """For each series' standardised residuals: Ljung-Box, Jarque-Bera and the H test.

        H is the sum of squares of the last third over that of the first. Ljung-Box uses `lags`
        degrees of freedom, by default 40 or half the rows if that is less; `portmanteau`
        is the test that allows for the fitted coefficients.
        """
        lags = self._box_lags if lags is None else self._few_lags(lags)
        tests = [
            diagnostics.series_tests(e, lags) for e in self.standardised_residuals.to_numpy().T
        ]
        return pd.DataFrame(tests, list(self._dataset.sample.names), diagnostics.SERIES_TESTS)

    def portmanteau(self, lags: int | None = None) -> ChiSquareTest:
        """Hosking's test of the residuals' auto- and cross-correlations up to `lags`.

        It has ``m^2 lags`` degrees of freedom, less the AR and MA parameters. By default `lags` is
        the square root of the rows, or as many as the parameters need.
        """
        lags = self._portmanteau_lags if lags is None else self._few_lags(lags)
        return diagnostics.portmanteau(self._white_residuals, lags, self._dynamic_parameters())

    def normality_test(self) -> ChiSquareTest:
        """Mardia's test that the residuals are jointly normal."""
        return diagnostics.mardia(self._white_residuals)

    def plot_diagnostics(self, ax: Any = None, *, lags: int | None = None) -> canvas.Grid:
        """For each series: standardised residuals, histogram, Q-Q plot and correlogram.

        Takes and returns axes of the shape ``(m, 4)``.
        """
        lags = min(self._box_lags, 24) if lags is None else self._few_lags(lags)
        return model_plots.residual_panels(self.standardised_residuals, lags, ax)

    def impute(self) -> Prediction:
        """The data, with each missing value estimated from the whole sample."""
        sample = self._dataset.sample
        values = sample.values
        variance = np.zeros_like(sample.values)
        if np.isnan(values).any():
            process = self._process(self._params, self._dataset.x)
            values, variance = smoothing.impute(process.system, values - process.offset)
            values = np.where(np.isnan(sample.values), values + process.offset, sample.values)
        return Prediction(Sample(values, sample.names, sample.index), variance, sample)

    def predict(
        self, start: Any = None, end: Any = None, *, dynamic: Any = False, exog: Any = None
    ) -> Prediction:
        """Predictions from `start` to `end`, both included.

        They are dates; a whole number is a label of a numbered index, a year, or else a position.
        Inside the sample each is one step ahead, unless `dynamic`: then all use only the rows
        before `start`, or before the date that `dynamic` gives. After the sample they are
        forecasts, for which `exog` gives the regressors. Given first rows have none.
        """
        sample = self._dataset.sample
        rows = len(sample.index)
        first = 0 if start is None else dates.locate(sample.index, start)
        stop = (
            max(rows, first + 1) if end is None else dates.locate(sample.index, end, last=True) + 1
        )
        if stop <= first:
            raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
        self._affordable(stop - rows)
        self._require_future(exog, stop > rows)
        index, x = self._dataset.ahead(max(0, stop - rows), exog)
        if check.is_flag(dynamic):
            known = first if dynamic else rows
        else:
            known = dates.locate(sample.index, dynamic)
        known = int(np.clip(known, self._given, rows))
        process = self._process(self._params, x)
        mean = self._innovations.predictions[:known] + process.offset[:known]
        cov = self._innovations.error_cov[:known]
        if stop > known:
            ahead = forecasting.marginal(process, sample.values[:known])
            mean = np.concatenate([mean, ahead[0]])
            cov = np.concatenate([cov, ahead[1]])
        centre = Sample(mean[first:stop], sample.names, index[first:stop])
        return Prediction(centre, np.einsum("tii->ti", cov[first:stop]), sample)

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
        self._affordable(check.count("steps", steps, 1))
        self._warn_if_belied()
        x = dataset.ahead(steps, exog)[1]
        future = dates.following(dataset.levels.index, steps)
        levels = levels and set(dataset.codes) != {1}
        scenario = as_scenario(given, dataset.sample.names, future)
        joint = partial(self._joint, x, scenario, levels, parameter_uncertainty)
        if levels or parameter_uncertainty or given is not None:
            found = joint()
            mean = found.mean
            cov = found.variances
            joint = partial(Joint, *found)
        else:
            mean, cov = forecasting.marginal(self._process(self._params, x), dataset.sample.values)
        observed, logs = (
            (dataset.levels, logged(dataset.codes)) if levels else (dataset.sample, None)
        )
        if logs is not None and ((mean + np.einsum("tii->ti", cov))[:, logs] > 700).any():
            raise DataError("The forecasts overflow in levels. Ask for fewer steps.")
        return Forecast(Sample(mean, observed.names, future), cov, observed, logs, joint)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `varma.load` reads. The write is atomic."""
        from varma.results import storage

        storage.save(self, path)

    def _convergence(self) -> tuple[str, str]:
        """A summary's label and text on how the estimation ended."""
        if self.converged and not self.iterations:
            return "Converged:", "yes"
        steps = "1 iteration" if self.iterations == 1 else f"{self.iterations} iterations"
        return "Converged:", f"{'yes' if self.converged else 'NO'}, {steps}"

    @property
    def _given(self) -> int:
        return 0

    def _require_future(self, exog: Any, has_future: bool) -> None:
        """Refuse regressors for rows of the sample, unless they are the fit's own."""
        remedy = "For other regressors inside the sample, call fit.apply(y, exog=...).predict()."
        if place := self._dataset.revised(exog):
            raise ArgumentError(f"exog has another value than the fit for {place}. {remedy}")
        if exog is not None and not has_future:
            dataset = self._dataset
            given = regressors.aligned(exog, dataset.levels.index, dataset.terms.exog, "this")[0]
            if not np.array_equal(given, dataset.exog, equal_nan=True):
                raise ArgumentError(f"exog is for the rows after the sample. {remedy}")

    def _warn_if_belied(self) -> None:
        sample, found = self._dataset.sample, self._innovations
        spread = np.sqrt(np.einsum("tii->ti", found.error_cov[-diagnostics.RECENT :]))
        column, rows, size = diagnostics.misfit(found.errors[-diagnostics.RECENT :] / spread)
        if rows:
            warn(
                f"Since {dates.label(sample.index[-rows])}, the prediction errors of "
                f"{sample.names[column]!r} have been {size:.1f} times their standard deviation, so "
                "the forecasts and their intervals cannot be trusted. An outlier or a break may be "
                "the cause: an MA zero near the unit circle never forgets one. Set outliers to "
                "NaN, or refit.",
                ForecastWarning,
            )

    @cached_property
    def _innovations(self) -> filtering.Innovations:
        return self._filter()

    @property
    def _white_residuals(self) -> Array:
        return np.where(self._counted[:, None], self._innovations.standardised_errors, np.nan)

    @property
    def _box_lags(self) -> int:
        return max(1, min(40, self.n_valid // 2))

    @property
    def _portmanteau_lags(self) -> int:
        needed = self._dynamic_parameters() // len(self._dataset.sample.names) ** 2 + 2
        return max(round(self.n_valid**0.5), needed)

    def _few_lags(self, lags: int) -> int:
        if check.count("lags", lags, 1) >= self.n_valid:
            raise ArgumentError(f"lags is {lags}, but there are only {self.n_valid} residuals.")
        return int(lags)

    def _affordable(self, steps: int) -> None:
        width = len(self._dataset.sample.names) ** 2 + self._dataset.x.shape[1] + 25
        check.affordable(f"A forecast of {steps} steps", 8 * steps * width, "Ask for fewer steps.")

    def _joint(self, x: Array, scenario: Array, levels: bool, uncertain: bool) -> Joint:
        def at(params: Array) -> Joint:
            return forecasting.joint(self._process(params, x), self._dataset, scenario, levels)

        if not uncertain:
            return at(self._params)
        centre, factor = self._unbiased()
        found = at(centre)
        slopes = factor * self._slopes(lambda params: at(params).mean, centre, found.mean.size)
        return found._replace(cov=found.cov + np.tensordot(slopes, slopes, axes=(2, 2)))
