"""A fitted VARMA model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._types import Array, Seed
from varma.analysis.forecast import forecasting, nowcast
from varma.analysis.forecast.joint import logged
from varma.analysis.forecast.predictive import Predictive
from varma.analysis.structural import decomposition
from varma.analysis.structural.identification import Identification
from varma.analysis.structural.responses import Quantity
from varma.analysis.testing.causality import granger_test
from varma.analysis.testing.hypotheses import ChiSquareTest
from varma.analysis.uncertainty import posterior
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.responses import estimated
from varma.data import dates
from varma.data.sample import Sample
from varma.models.model import Model, model_of
from varma.models.template import Template, template_of
from varma.results.cointegration import Cointegration
from varma.results.history import HistoricalDecomposition, Shocks
from varma.results.news import News
from varma.results.plots import diagnostics as plots
from varma.results.plots import panels
from varma.results.prediction import Prediction
from varma.results.responses import Responses


class Fit(Cointegration):
    """The result of `varma.fit`, `varma.hrk` and `varma.fit_ar`.

    `params` holds the template's theta, and then each regressor's coefficients for all series.
    """

    def __repr__(self) -> str:
        state = (
            "" if self.converged or not self._inner.estimator.must_converge else ", NOT converged"
        )
        return (
            f"<varma.Fit: {self._inner.label} in {self._inner.spec.form.m} series, "
            f"{self.method}, {self.n_valid} rows, loglik {self.loglik:.3f}{state}>"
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

        For each: ``loglik``; the largest moduli of the inverse poles and zeros, where 1 is the unit
        circle; how many ``starts`` ended there; and the ``model``, which can start another fit.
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
        """At each date t, the expectation of ``y[t + horizon]`` given the data up to t."""
        sample = self._dataset.sample
        check.few_states(len(sample.names) * check.count("horizon", horizon))
        x = self._dataset.ahead(horizon, exog)[1]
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
            The regressors of any rows after the sample.
        levels
            Undo the fit's `transform`. Otherwise it applies from one period to the next.

        Returns
        -------
        Prediction
            Each value is dated by the last row of its period.
        """
        dataset = self._dataset
        forecasting.warn_if_belied(self._inner)
        rows, series, own = nowcast.open_periods(
            dataset, periods and check.count("periods", periods, 1)
        )
        index, x = dataset.ahead(max(0, rows[-1] + 1 - len(dataset.x)), exog)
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
            and otherwise the row after the newer data.
        exog
            The regressors of the rows after the fit's sample.
        levels
            Forecast the levels, or their logs where those are modelled, so that the parts add up.

        Returns
        -------
        News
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
        index, x = newer.ahead(steps, exog if steps else None)
        phases = (~np.isnan(old.levels.values)).argmax(axis=0) - old.lost
        targets = old.sample.frame((rows[:, None] - phases) % spans == 0, index[rows])
        found = nowcast.news(self._inner, newer, x, rows, levels)
        return News(found, targets, index, old.sample.names[int(spans.argmax())])

    def granger_test(
        self, causing: Any, caused: Any = None, *, augment: int | None = None
    ) -> ChiSquareTest:
        """Test that the past of `causing` does not help to predict `caused` one step ahead.

        Each is a name or a list of names; `caused` is all other series by default. The test takes
        the MA terms into account, and uses the fit's kind of covariance.

        For integrated data, `augment` is their order of integration: Toda and Yamamoto's test then
        adds that many untested lags to a VAR of the data. It is 1 by default for a fit with `rank`.
        """
        return granger_test(self._inner, causing, caused, augment)

    @check.flags
    def irf(
        self,
        steps: int,
        shocks: Any = "cholesky",
        bands: str | None = None,
        rng: Seed = None,
        *,
        impulse: Any = None,
        response: Any = None,
        ordering: Any = None,
        size: str = "sd",
        cumulative: Any = False,
        levels: bool = False,
        alpha: float = 0.05,
        simultaneous: bool = False,
        draws: int = 1000,
        resample: str = "residual",
        block: int | None = None,
        bias_correct: bool = True,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Responses:
        """Impulse responses ``[step, variable, shock]`` for steps 0..steps.

        Parameters
        ----------
        shocks
            ``"cholesky"``, ``"long_run"``, ``"generalised"``, an `Instrument`, `Signs`, a matrix
            or vector of impacts, or None for a unit change in each prediction error.
        bands
            ``"delta"``, ``"bootstrap"``, ``"posterior"``, or for `Signs` also ``"rotations"``.
        rng
            Seeds the bootstrap and the rotations.
        impulse, response
            The names of the shocks and series to keep. A regressor's name as `impulse` gives its
            dynamic multipliers: the responses to its being higher by 1 in one row.
        ordering
            The series' names in the order of a Cholesky or long-run scheme.
        size
            ``"sd"``, or ``"unit"`` for a shock that moves its own series by 1 on impact.
        cumulative, levels
            Sum over the steps, for all series or for those named; undo the differencing of the
            fit's `transform`. A level that is modelled in logs responds in logs.
        alpha, simultaneous
            The share that a band leaves out: at each step, or of whole paths.
        draws, resample, block
            The bootstrap's refits or the posterior's draws; ``"residual"``, ``"wild"`` or
            ``"block"``; the block length.
        bias_correct
            Take the estimator's bias out of the bands: all of it for a bootstrap, and that of sigma
            for the delta method. The estimate stays as it is, and the band reaches to it.
        n_jobs, progress
            Its workers, and whether a long run shows a bar.
        """
        identified = Identification(shocks, ordering, self._inner)
        what = Quantity(self._inner, identified, steps, impulse, response, cumulative, levels, size)
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return Responses(estimated(self._inner, what, options), what.axes, "response")

    @check.flags
    def fevd(
        self,
        steps: int,
        shocks: Any = "cholesky",
        bands: str | None = None,
        rng: Seed = None,
        *,
        impulse: Any = None,
        response: Any = None,
        ordering: Any = None,
        cumulative: Any = False,
        levels: bool = False,
        alpha: float = 0.05,
        simultaneous: bool = False,
        draws: int = 1000,
        resample: str = "residual",
        block: int | None = None,
        bias_correct: bool = True,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Responses:
        """Shares ``[horizon, variable, shock]`` of the forecast error variance, horizons 1..steps.

        The arguments are those of `irf`. Each shock is scaled to unit variance, so the shares add
        up to 1 for a full set of uncorrelated shocks, and not for generalised ones.
        """
        identified = Identification(shocks, ordering, self._inner)
        what = Quantity(
            self._inner, identified, steps, impulse, response, cumulative, levels, shares=True
        )
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return Responses(estimated(self._inner, what, options), what.axes, "share")

    def structural_shocks(
        self, shocks: Any = "cholesky", rng: Seed = None, *, ordering: Any = None
    ) -> Shocks:
        """The shocks date by date. The arguments are those of `irf`."""
        identified = Identification(shocks, ordering, self._inner)
        values = decomposition.structural_shocks(self._inner, identified, check.generator(rng))[1]
        return Shocks(Sample(values, tuple(identified.labels), self._dataset.sample.index))

    def historical_decomposition(
        self,
        shocks: Any = "cholesky",
        rng: Seed = None,
        *,
        ordering: Any = None,
        bands: str | None = None,
        alpha: float = 0.05,
        draws: int = 200,
    ) -> HistoricalDecomposition:
        """What each shock has added to each series; with the baseline, it sums to the data.

        The arguments are those of `irf`. `bands` is None or ``"posterior"``.
        """
        record, generator, limits = self._inner, check.generator(rng), None
        identified, sample = Identification(shocks, ordering, record), self._dataset.sample
        parts, labels = decomposition.history(record, identified, generator)
        if bands is not None:
            check.choice("bands", bands, ("posterior",))
            check.affordable(
                f"{draws} draws", 3 * check.count("draws", draws, 2) * parts.size, "Ask for fewer."
            )
            limits = posterior.history_bands(
                record, identified, draws, check.significance(alpha), generator
            )
        axes = {"date": sample.index, "variable": sample.names, "component": labels}
        return HistoricalDecomposition(parts, axes, limits)

    @property
    def volatility(self) -> pd.DataFrame:
        """The standard deviation of each series' shock at each date, as known the row before."""
        return self._dataset.sample.frame(
            self._inner.reduced.scale * np.sqrt(self._inner.ratios[:-1])
        )

    def plot_volatility(self, ax: Any = None) -> panels.Grid:
        """The residuals, within two times `volatility`. Takes and returns m axes."""
        return plots.volatility(self.residuals, self.volatility, ax)

    def plot_roots(self, ax: Any = None) -> Any:
        """The inverse poles and zeros, with the unit circle. Takes and returns one axes."""
        return plots.roots(self.model, ax)

    def plot_spectrum(self, ax: Any = None) -> panels.Grid:
        """The model's spectra against the periodograms. Takes and returns m axes."""
        return plots.spectra(self.model, self._deviations(self.impute().mean.to_numpy()), ax)

    @check.flags
    def plot_autocorr(
        self, ax: Any = None, *, lags: int = 20, partial: bool = False
    ) -> panels.Grid:
        """The model's correlations against the sample's. Takes and returns ``(m, m)`` axes."""
        values = self.impute().mean.to_numpy() if partial else self._dataset.sample.values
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
