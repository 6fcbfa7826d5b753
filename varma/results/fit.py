"""A fitted VARMA model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._types import Array
from varma.analysis.forecast import forecasting, nowcast
from varma.analysis.forecast.joint import logged
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.testing.causality import granger_test
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.data import dates
from varma.data.sample import Sample
from varma.models.model import Model, model_of
from varma.models.template import Template, template_of
from varma.results.news import News
from varma.results.plots import diagnostics as plots
from varma.results.plots import panels
from varma.results.prediction import Prediction
from varma.results.structural import Structural


class Fit(Structural):
    """The result of `varma.fit`, `varma.hrk` and `varma.fit_ar`.

    `params` holds the template's theta, and then each regressor's coefficients for all series.
    """

    def __repr__(self) -> str:
        state = (
            "" if self.converged or not self._inner.estimator.must_converge else ", NOT converged"
        )
        return (
            f"<varma.Fit: {self._inner.label} in {self._inner.spec.form.m} series, "
            f"{self.method}, {self.n_valid} observations, loglik {self.loglik:.3f}{state}>"
        )

    @cached_property
    def model(self) -> Model:
        """The fitted model. Its mean is that at which all other regressors are zero."""
        return self._model(self._inner.params)

    @cached_property
    def template(self) -> Template:
        """The template that was fitted."""
        return template_of(self._inner.spec.form, self._inner.dataset.sample.names)

    @property
    def method(self) -> str:
        """The estimator: exact, conditional, hrk, ols, yule-walker, whittle or minnesota."""
        return self._inner.estimator.name

    @property
    def constants(self) -> pd.DataFrame:
        """Each series' mean and each equation's intercept, with their standard errors."""
        values, stderr = self._inner.constants()
        columns = {
            "mean": values[0],
            "mean_stderr": stderr[0],
            "intercept": values[1],
            "intercept_stderr": stderr[1],
        }
        return pd.DataFrame(columns, list(self._dataset.sample.names))

    @property
    def optima(self) -> pd.DataFrame:
        """The local maxima that the search found, this fit's first.

        For each: ``loglik``; the largest moduli of the inverse AR and MA roots (1 is the unit
        circle); how many ``starts`` ended there; and the ``model``, which can start another fit.
        With a prior, ``loglik`` includes its log density, up to a constant.
        """
        estimate, spec = self._inner.estimate, self._inner.estimate.spec
        maxima = estimate.maxima or ((self.loglik, estimate.theta, estimate.beta, 1),)
        rows = [
            (
                loglik,
                *spec.form.radii(theta),
                starts,
                self._model(spec.report(theta, beta)),
            )
            for loglik, theta, beta, starts in maxima
        ]
        columns = ["loglik", "largest_inverse_pole", "largest_inverse_zero", "starts", "model"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def trace(self) -> pd.DataFrame | None:
        """For HRK, a row for each iteration, and one for stage III. Otherwise None."""
        if self._inner.estimate.trace is None:
            return None
        table = pd.DataFrame(self._inner.estimate.trace)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="iteration"))

    @property
    def ic_table(self) -> pd.DataFrame | None:
        """The orders that `fit_ar`, or HRK's long autoregression, compared. Otherwise None."""
        criteria = self._inner.estimate.criteria
        return None if criteria is None else pd.DataFrame(criteria).rename_axis("order")

    @property
    def long_ar_order(self) -> int | None:
        """The order of HRK's long autoregression, if it ran one."""
        return self._inner.estimate.long_ar_order

    def expectations(self, horizon: int, *, exog: Any = None) -> pd.DataFrame:
        """At each date t, the expectation of ``y[t + horizon]`` given the data up to t.

        Parameters
        ----------
        horizon
            The periods ahead.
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
        sample = self._dataset.sample
        check.few_states(len(sample.names) * check.count("horizon", horizon))
        x = self._dataset.ahead(horizon, exog)[1]
        forecasting.warn_if_belied(self._inner)
        return sample.frame(forecasting.expectations(self._inner, x, horizon))

    @check.flags
    def nowcast(
        self, periods: int | None = None, *, exog: Any = None, levels: bool = False
    ) -> Prediction:
        """The aggregates' next values, such as the quarters of GDP that are not yet published.

        Parameters
        ----------
        periods
            How many; by default, up to the one in which the data end.
        exog
            The regressors of any dates after the sample.
        levels
            Undo the fit's `transform`. Otherwise it applies from one period to the next.

        Returns
        -------
        Prediction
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
        dataset = self._dataset
        forecasting.warn_if_belied(self._inner)
        rows, series, own = nowcast.open_periods(
            dataset, periods and check.count("periods", periods, 1)
        )
        index, x = dataset.through(max(0, rows[-1] + 1 - len(dataset.x)), exog)
        found = nowcast.as_published(self._inner, x, rows, levels)
        mean, variance = found.mean[:, series], np.einsum("tii->ti", found.variances)[:, series]
        law = Predictive.of(
            np.where(own, mean, np.nan), variance, logged(dataset.codes)[series] & bool(levels)
        )
        past = dataset.levels if levels else dataset.sample
        kept = ~np.isnan(past.values[:, series]).all(axis=1)
        past = Sample(
            past.values[kept][:, series], tuple(past.names[i] for i in series), past.index[kept]
        )
        return Prediction(law, past.names, index[rows], past)

    @check.flags
    def news(
        self, y: Any, start: Any = None, end: Any = None, *, exog: Any = None, levels: bool = False
    ) -> News:
        """Split the change in the forecasts that newer data bring. The parameters stay.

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
        old = self._dataset
        newer = old.appended(y, exog, revising=True)
        spans, index = np.array(old.spans), newer.sample.index
        if start is not None or end is not None:
            first = dates.locate(index, end if start is None else start)
            last = dates.locate(index, start if end is None else end, last=True)
            rows = np.arange(first, first + check.count("The number of dates", last + 1 - first, 1))
        elif spans.max() > 1:
            rows = np.union1d(*(nowcast.open_periods(one, None)[0] for one in (old, newer)))
        else:
            rows = np.array([len(index)])
        steps = max(0, rows[-1] + 1 - len(index))
        index, x = newer.through(steps, exog if steps else None)
        phases = (~np.isnan(old.levels.values)).argmax(axis=0) - old.lost
        targets = old.sample.frame((rows[:, None] - phases) % spans == 0, index[rows])
        found = nowcast.news(self._inner, newer, x, rows, levels)
        forecasting.warn_if_belied(self._inner.on(newer))
        return News(found, targets, index, old.sample.names[int(spans.argmax())])

    def granger_test(
        self, causing: Any, caused: Any = None, *, augment: int | None = None
    ) -> ChiSquareTest:
        """Test that the past of some series does not help to predict others one step ahead.

        The test takes the MA terms into account, and uses the fit's kind of covariance.

        Parameters
        ----------
        causing, caused
            Each a name or a list of names. `caused` is all other series by default.
        augment
            For integrated data, their order of integration: Toda and Yamamoto's test then adds that
            many untested lags to a VAR of the data. It is 1 by default for a fit with `rank`.
            That VAR leaves out incomplete rows at either end.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.granger_test("unemp", "infl").df
        2
        """
        return granger_test(self._inner, causing, caused, augment)

    @property
    def volatility(self) -> pd.DataFrame:
        """The standard deviation of each series' shock at each date, as known a period before."""
        return self._dataset.sample.frame(
            self._inner.reduced.scale * np.sqrt(self._inner.ratios[:-1])
        )

    def plot_volatility(self, ax: Any = None) -> panels.Grid:
        """The residuals, in a band of two times `volatility`.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> varma.fit(varma.datasets.nile(), order=(1, 0), noise="t").plot_volatility().shape
        (1,)
        """
        return plots.volatility(self.residuals, self.volatility, ax)

    def plot_roots(self, ax: Any = None) -> Any:
        """The inverse AR and MA roots, which are the companion eigenvalues, in the unit circle.

        Parameters
        ----------
        ax
            One axes. By default a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> panel = fit.plot_roots()
        """
        return plots.roots(self.model, ax)

    def plot_spectrum(self, ax: Any = None) -> panels.Grid:
        """The model's spectra against the periodograms.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.plot_spectrum().shape
        (2,)
        """
        return plots.spectra(self.model, self._deviations(forecasting.impute(self._inner)[0]), ax)

    @check.flags
    def plot_autocorr(
        self, ax: Any = None, *, lags: int = 20, partial: bool = False
    ) -> panels.Grid:
        """The model's correlations against the sample's.

        Parameters
        ----------
        ax
            Axes of the shape ``(series, series)``. By default a new figure.
        lags
            The highest lag.
        partial
            Show partial correlations.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.plot_autocorr(lags=8).shape
        (2, 2)
        """
        values = forecasting.impute(self._inner)[0] if partial else self._dataset.sample.values
        return plots.correlations(
            self.model, self._deviations(values), self._few_lags(lags), partial, ax
        )

    def _model(self, params: Array) -> Model:
        spec = self._inner.spec
        return model_of(
            spec.form.blocks(params), spec.mean_and_intercept(params)[0], spec.form.unit_roots
        )

    def _deviations(self, values: Array) -> Sample:
        record = self._inner
        path = record.spec.mean_path(record.params, record.dataset.x)
        return Sample(values - path, record.dataset.sample.names, record.dataset.sample.index)
