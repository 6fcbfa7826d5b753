"""What VARMA and state space fits share: residuals, diagnostics, new data and saving."""

import os
from typing import Any, Self

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma.analysis.forecast import forecasting
from varma.analysis.testing import diagnostics, scores
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data.dataset import Dataset
from varma.models.immutable import wrap
from varma.results.forecasts import Forecasts
from varma.results.inference import R, announced
from varma.results.plots import diagnostics as plots
from varma.results.plots import panels
from varma.results.summary import contents
from varma.results.summary.render import Summary
from varma.storage import documents


class Result(Forecasts[R]):
    """Labels a record's residuals, and moves it to other data."""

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

    @check.flags
    def summary(self, alpha: float = 0.05, *, full: bool = False) -> Summary:
        """The model, its estimates and diagnostics. Print it, or show it in a notebook."""
        return contents.summary(self._inner, self.to_frame(alpha), alpha, full)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """For each series' standardised residuals: Ljung-Box, Jarque-Bera and the H test.

        H is the sum of squares of the last third over that of the first. Ljung-Box uses `lags`
        degrees of freedom, by default 40 or half the rows if that is less; `portmanteau`
        is the test that allows for the fitted coefficients.
        """
        lags = diagnostics.box_lags(self.n_valid) if lags is None else self._few_lags(lags)
        tests = [diagnostics.series_tests(e, lags) for e in scores.marginal(self._inner).T]
        return pd.DataFrame(tests, list(self._dataset.sample.names), diagnostics.SERIES_TESTS)

    def portmanteau(self, lags: int | None = None) -> ChiSquareTest:
        """Hosking's test of the residuals' auto- and cross-correlations up to `lags`.

        It has ``m^2 lags`` degrees of freedom, less the AR and MA parameters. By default `lags` is
        the square root of the rows, or as many as the parameters need.
        """
        white, spent = scores.joint(self._inner), self._inner.dynamic_parameters
        default = diagnostics.portmanteau_lags(self.n_valid, white.shape[1], spent)
        return diagnostics.portmanteau(
            white, default if lags is None else self._few_lags(lags), spent
        )

    def normality_test(self) -> ChiSquareTest:
        """Mardia's test that the residuals are jointly normal."""
        return diagnostics.mardia(scores.joint(self._inner))

    def plot_diagnostics(self, ax: Any = None, *, lags: int | None = None) -> panels.Grid:
        """For each series: standardised residuals, histogram, Q-Q plot and correlogram.

        Takes and returns axes of the shape ``(m, 4)``.
        """
        lags = min(diagnostics.box_lags(self.n_valid), 24) if lags is None else self._few_lags(lags)
        kind = "Standardised residuals" if self._inner.scales is None else "Normal scores"
        tested = self._dataset.sample.frame(scores.marginal(self._inner))
        return plots.residual_panels(tested, kind, lags, ax)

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

    def _moved(self, dataset: Dataset, refit: bool) -> Self:
        record = self._inner.refitted(dataset) if refit else self._inner.on(dataset)
        other = announced(type(self), record) if refit else wrap(type(self), record)
        forecasting.warn_if_belied(record)
        return other

    def _few_lags(self, lags: int) -> int:
        if check.count("lags", lags, 1) >= self.n_valid:
            raise ArgumentError(f"lags is {lags}, but there are only {self.n_valid} residuals.")
        return int(lags)
