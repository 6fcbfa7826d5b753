"""What VARMA and state space fits share: residuals, diagnostics, new data and saving."""

import os
from typing import Any, Self

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, SmallSampleWarning, warn
from varma.analysis.forecast import forecasting
from varma.analysis.testing import diagnostics, scores, whiteness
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
        """Each residual over its own standard deviation; NaN where the likelihood has no term."""
        return self._dataset.sample.frame(self._inner.standardised_residuals)

    @check.flags
    def summary(self, alpha: float = 0.05, *, full: bool = False) -> Summary:
        """The model, its estimates, roots and diagnostics.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.
        full
            List all parameters and roots. Otherwise a model of over 60 parameters shows each
            series' own first lag, and any model the roots of smallest modulus.

        Returns
        -------
        Summary
            Text to print, which also exports to HTML and LaTeX.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.summary().splitlines()[0]
        'VAR(2) for infl, unemp'
        """
        return contents.summary(self._inner, self.to_frame(alpha), alpha, full)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Tests of each series' standardised residuals: Ljung-Box, Jarque-Bera and H.

        H is the sum of squares of the last third over that of the first. Under t shocks the tests
        are of the residuals' normal scores, so that Jarque-Bera tests the fitted t distribution.

        Parameters
        ----------
        lags
            The lags of Ljung-Box, which are also its degrees of freedom: by default 40, or half the
            sample if that is less. `portmanteau` allows for the fitted coefficients.

        Returns
        -------
        DataFrame
            For each series, the statistics with their p-values, the skewness and the kurtosis.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.diagnostics(8)["ljung_box"].round(1).tolist()
        [21.3, 14.2]
        """
        lags = diagnostics.box_lags(self.n_valid) if lags is None else self._few_lags(lags)
        tests = [diagnostics.series_tests(e, lags) for e in scores.marginal(self._inner).T]
        return pd.DataFrame(tests, list(self._dataset.sample.names), diagnostics.SERIES_TESTS)

    def portmanteau(self, lags: int | None = None) -> ChiSquareTest:
        """Hosking's test of the residuals' auto- and cross-correlations.

        It warns where many coefficients or unit roots make it reject a true model too often.

        Parameters
        ----------
        lags
            The highest lag: by default the square root of the sample size, or as many as the
            parameters need.

        Returns
        -------
        ChiSquareTest
            With ``m^2 lags`` degrees of freedom, less the AR and MA parameters.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.portmanteau(8).df
        24
        """
        white, spent = scores.joint(self._inner), self._inner.dynamic_parameters
        default = diagnostics.portmanteau_lags(self.n_valid, white.shape[1], spent)
        test = diagnostics.portmanteau(
            white, default if lags is None else self._few_lags(lags), spent
        )
        if doubt := whiteness.caveat(self._inner, self.n_valid, test.df):
            warn(doubt, SmallSampleWarning)
        return test

    def normality_test(self) -> ChiSquareTest:
        """Mardia's test that the residuals, or under t shocks their normal scores, are normal.

        Returns
        -------
        ChiSquareTest
        """
        return diagnostics.mardia(scores.joint(self._inner))

    def plot_diagnostics(self, ax: Any = None, *, lags: int | None = None) -> panels.Grid:
        """For each series: standardised residuals, histogram, Q-Q plot and correlogram.

        Under t shocks it shows the residuals' normal scores.

        Parameters
        ----------
        ax
            Axes of the shape ``(series, 4)``. By default a new figure.
        lags
            The lags of the correlogram; at most 24 by default.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.plot_diagnostics().shape
        (2, 4)
        """
        lags = min(diagnostics.box_lags(self.n_valid), 24) if lags is None else self._few_lags(lags)
        kind = "Standardised residuals" if self._inner.scales is None else "Normal scores"
        tested = self._dataset.sample.frame(scores.marginal(self._inner))
        return plots.residual_panels(tested, kind, lags, ax)

    @check.flags
    def append(self, y_new: Any, *, exog: Any = None, refit: bool = False) -> Self:
        """The fit on its data and later observations.

        Parameters
        ----------
        y_new
            The observations that follow the sample, in levels if the fit has a `transform`.
        exog
            Their regressors.
        refit
            Estimate the parameters again, from where they are. Otherwise they stay.

        Returns
        -------
        Fit or StateSpaceFit

        Examples
        --------
        >>> y = varma.datasets.nile()
        >>> varma.fit(y.iloc[:90], order=(1, 0)).append(y.iloc[90:]).n_valid
        100
        """
        return self._moved(self._dataset.appended(y_new, exog), refit)

    @check.flags
    def apply(self, y: Any, *, exog: Any = None, refit: bool = False) -> Self:
        """The fit on other data with the same series. A trend and seasons follow the dates.

        Parameters
        ----------
        y
            The data, in levels if the fit has a `transform`.
        exog
            Their regressors.
        refit
            Estimate the parameters again, from where they are. Otherwise they stay.

        Returns
        -------
        Fit or StateSpaceFit

        Examples
        --------
        >>> y = varma.datasets.nile()
        >>> varma.fit(y, order=(1, 0)).apply(y.iloc[50:]).n_valid
        50
        """
        dataset = self._dataset.applied(y, exog)
        return self._moved(dataset.timed_like(self._inner.estimated_on), refit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `varma.load` reads. The write is atomic.

        Parameters
        ----------
        path
            The file. One that exists is replaced.

        Examples
        --------
        >>> import tempfile
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/var.varma")
        """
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
