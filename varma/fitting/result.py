"""`Result`: the estimates, tests and forecasts that `Fit` and `StateSpaceFit` share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import scipy

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, SmallSampleWarning, warn, warn_unused
from varma._files import File
from varma._immutable import Facade, wrap
from varma._types import Array, Numbers, Seed, TableLike
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.diagnostics import hypotheses, plots, residual_tests
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.estimation.applied import AppliedModel
from varma.estimation.covariance import CovarianceKind, CovarianceOptions
from varma.fitting import summary
from varma.fitting.density import LogDensity, Params, as_params
from varma.forecasting import forecasts, mixtures, plausibility
from varma.forecasting.forecasts import Forecast, ScenarioDetails, forecast_of
from varma.forecasting.growth import PathDistribution
from varma.forecasting.levels import ForecastUnits, forecast_units
from varma.forecasting.prediction import Prediction
from varma.forecasting.scenarios import Condition, Scenario, conditions_of, constraints_of
from varma.io.storage import documents
from varma.model.restrictions import linear_system
from varma.reporting import panels
from varma.reporting.labelled import Labels
from varma.reporting.tables import Summary
from varma.structural import uncertainty
from varma.structural.identification import Identification, drivers_of

R = TypeVar("R", bound=AppliedModel)
F = TypeVar("F", bound="Result[Any]")


def wrap_and_warn(kind: type[F], applied: AppliedModel) -> F:
    """Issue the warnings of a new estimate, and wrap it as a public fit of class `kind`."""
    for note in applied.estimation.estimate.notes:
        warn(note.text, note.category)
    return wrap(kind, applied)


class Result(Facade[R]):
    """The estimates, residuals and methods that VARMA and state space fits have in common."""

    # The estimate and its likelihood.

    @property
    def params(self) -> pd.Series:
        """The estimated parameters."""
        applied = self._inner
        return pd.Series(applied.params, applied.estimation.names, name="estimate", copy=True)

    @property
    def loglik(self) -> float:
        """The log-likelihood of the `n_valid` observations, constants included.

        For ``method="ols"`` it is the maximum, where sigma is divided by T, unlike in `params`.
        """
        return self._inner.loglik

    @property
    def n_valid(self) -> int:
        """The number of observations in the log-likelihood."""
        return int(self._inner.counted.sum())

    @property
    def loglik_per_obs(self) -> float:
        """The average log-likelihood, ``loglik / n_valid``."""
        return self.loglik / self.n_valid

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 loglik + 2 k``, where k counts all of `params`."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``-2 loglik + k log(n_valid)``."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn criterion, ``-2 loglik + 2 k log(log(n_valid))``."""
        return self._criterion("hqic")

    def _criterion(self, ic: str) -> float:
        if ic not in (criteria := self._inner.criteria):
            raise ModelError(
                "A fit with a prior has no information criteria: it is not at the likelihood's "
                "maximum, and its parameters do not count in full. Compare by varma.backtest."
            )
        return criteria[ic]

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return bool(self._inner.estimation.estimate.converged)

    @property
    def iterations(self) -> int:
        """The number of iterations that the estimator took."""
        return int(self._inner.estimation.estimate.iterations)

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the warnings that the estimation gave."""
        return tuple(note.text for note in self._inner.estimation.notes)

    @property
    def _status(self) -> str:
        """The end of the repr: whether the parameters were given, not converged, or sampled."""
        estimation = self._inner.estimation
        if estimation.estimate.imposed:
            return ", at given parameters"
        has_failed = estimation.estimator.must_converge and not self.converged
        status = ", NOT converged" if has_failed else ""
        if chains := estimation.chains:
            status += (
                ", sampled with WARNINGS"
                if chains.convergence_warning(estimation.names)
                else ", sampled"
            )
        return status

    @check.flags
    def summary(self, alpha: float = 0.05, *, full: bool = False) -> Summary:
        """A printable summary of the model, its estimates, roots and diagnostics.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.
        full
            List all parameters and roots. By default only the roots of smallest modulus are listed,
            and a model with over 60 parameters shows only each series' own first lag.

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
        return summary.compose_summary(self._inner, self.to_frame(alpha), alpha, full)

    # Inference on the parameters.

    @property
    def cov_type(self) -> str:
        """The covariance estimator behind `cov` and `stderr`, as named in `with_cov`."""
        return self._inner.estimation.cov_options.kind

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`, computed on first use; NaN for unidentified parameters."""
        estimation = self._inner.estimation
        return pd.DataFrame(estimation.cov, estimation.names, estimation.names, copy=True)

    @property
    def stderr(self) -> pd.Series:
        """The standard errors of `params`."""
        estimation = self._inner.estimation
        return pd.Series(estimation.stderr, estimation.names, name="stderr", copy=True)

    def with_cov(self, cov: CovarianceKind, hac_lags: int | None = None) -> Self:
        """Return the same fit with another covariance estimator, without refitting.

        Parameters
        ----------
        cov
            ``"hessian"``, ``"opg"`` (outer product of scores), ``"robust"`` (sandwich) or ``"hac"``
            (Newey-West).
        hac_lags
            The lags of ``"hac"``; by default ``floor(4 (n_valid / 100)^(2/9))``.

        Returns
        -------
        Fit or StateSpaceFit
            With the same estimates.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.with_cov("robust").cov_type
        'robust'
        """
        options = CovarianceOptions.of(cov, hac_lags)
        estimation = replace(self._inner.estimation, cov_options=options)
        if estimation.chains:
            estimation.require_covariance()
        return wrap(type(self), replace(self._inner, estimation=estimation))

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of parameter estimates, with their standard errors, tests and intervals.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        DataFrame
            Each parameter's estimate, standard error, z statistic, p-value and interval. ``nu``,
            ``garch_a`` and ``garch_b`` have no test against zero, so their z and p-value are NaN.
            After `sample` the p-value is twice the posterior probability of the less likely sign,
            and the columns ``median``, ``r_hat`` and ``ess`` are added.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> list(fit.to_frame())
        ['estimate', 'stderr', 'z', 'pvalue', 'lower', 'upper']
        """
        applied = self._inner
        estimation, stderr = applied.estimation, applied.estimation.stderr
        table = pd.DataFrame({"estimate": applied.params, "stderr": stderr}, estimation.names)
        z = table["estimate"] / table["stderr"]
        width = scipy.special.ndtri(1 - check.significance(alpha) / 2) * stderr
        limits = applied.params + np.outer([-1, 1], width)
        noise = slice(len(table) - applied.distribution.size, None)  # nu, garch_a and garch_b
        limits[:, noise] = applied.distribution.intervals(applied.params[noise], width[noise])
        z.iloc[noise] = np.nan  # zero is outside their range, or on its edge
        table = table.assign(
            z=z, pvalue=2 * scipy.special.ndtr(-abs(z)), lower=limits[0], upper=limits[1]
        )
        if chains := estimation.chains:
            draws = chains.pooled
            below = (draws < 0).mean(axis=0)
            table["pvalue"] = np.where(z.isna(), np.nan, 2 * np.minimum(below, 1 - below))
            table[["lower", "upper"]] = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T
            median = np.median(draws, axis=0)
            table = table.assign(median=median, r_hat=chains.r_hat, ess=chains.ess)
        return table.rename_axis("parameter")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals for `params`; after `sample`, posterior quantiles.

        The intervals of ``nu``, ``garch_a`` and ``garch_b`` are normal on a log or logit scale, so
        they stay within the parameter's range.

        Parameters
        ----------
        alpha
            The probability outside each interval: 0.05 for 95%.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` for each parameter.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.conf_int(0.1).loc["ar1[infl,infl]"].round(2).tolist()
        [0.33, 0.55]
        """
        return self.to_frame(alpha)[["lower", "upper"]].rename_axis(None)

    def wald_test(
        self, weights: str | Mapping[str, float] | Numbers, values: Numbers = 0.0
    ) -> ChiSquareTest:
        """Wald test of the linear restrictions ``weights @ params = values``.

        Parameters
        ----------
        weights
            A matrix with a column for each parameter; or a parameter's name, a dict of names and
            weights, or a list of those, one for each restriction.
        values
            The right-hand sides: one number for all, or one for each.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.wald_test(["ar2[infl,unemp]", "ar2[unemp,infl]"]).df
        2
        """
        estimation, names = self._inner.estimation, self._inner.estimation.names
        matrix, targets = linear_system(weights, values, names)
        statistic = hypotheses.wald_statistic(self._inner.params, estimation.cov, matrix, targets)
        equations = [
            " ".join(f"{row[i]:+g} {names[i]}" for i in np.flatnonzero(row)) + f" = {target:g}"
            for row, target in zip(matrix, targets, strict=True)
        ]
        return ChiSquareTest("Wald test", "; ".join(equations), statistic, len(matrix))

    def log_density(self) -> LogDensity:
        """Return the data's log-likelihood, plus any log prior, as a function of `params`.

        Without a prior it equals `loglik` at the estimate, or a little less for ``method="ols"``,
        whose sigma is corrected for degrees of freedom. It excludes the penalty of
        ``method="penalised"``, so that estimate is not quite its maximum.

        It is minus infinity outside the admissible region: where an MA root lies inside the unit
        circle, an AR root does under the exact likelihood, the diagonal of sigma's Cholesky factor
        has changed sign, or another parameter has left its range.

        Returns
        -------
        LogDensity

        Examples
        --------
        >>> fit = varma.fit(varma.datasets.nile(), order=(1, 1))
        >>> round(fit.log_density().value(fit.params) - fit.loglik, 6) + 0
        0.0
        """
        return LogDensity(self._inner)

    def draws(self, draws: int = 1000, rng: Seed = None) -> pd.DataFrame:
        """Draw `params` from the distribution that ``bands="posterior"`` uses, with equal weights.

        After `sample` the draws come from the chains, and for ``method="ols"`` from the
        normal-inverse-Wishart posterior. Otherwise they come from the normal approximation,
        truncated to the admissible region.

        Parameters
        ----------
        draws
            The number of draws. If the chains have fewer in total, their draws repeat.
        rng
            A seed or a ``numpy.random.Generator``.

        Returns
        -------
        DataFrame
            A row for each draw. Any row can be passed to `at`.

        Examples
        --------
        >>> varma.fit(varma.datasets.nile(), order=(1, 1)).draws(100, rng=0).shape
        (100, 4)
        """
        count, estimation = check.count("draws", draws, 1), self._inner.estimation
        values = uncertainty.posterior_parameters(estimation, count, check.generator(rng))
        return pd.DataFrame(values, pd.RangeIndex(count, name="draw"), estimation.names)

    # The data, the residuals and their tests.

    @property
    def _sample(self) -> Sample:
        return self._inner.dataset.sample

    @property
    def data(self) -> pd.DataFrame:
        """The series that the model describes, after any transform."""
        return self._sample.frame(self._sample.values)

    @property
    def residuals(self) -> pd.DataFrame:
        """The one-step prediction errors; NaN where the data are missing."""
        return self._sample.frame(self._inner.innovations.errors)

    @property
    def standardised_residuals(self) -> pd.DataFrame:
        """The residuals divided by their standard deviations; NaN outside the likelihood."""
        return self._sample.frame(self._inner.standardised_residuals)

    def diagnostics(self, lags: int | None = None) -> pd.DataFrame:
        """Ljung-Box, Jarque-Bera and heteroskedasticity tests of each standardised residual series.

        The last statistic is the sum of squares of the sample's last third over that of its first.
        With t errors the tests use the residuals' normal scores, so Jarque-Bera tests the fitted t.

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
        lags = residual_tests.ljung_box_lags(self._inner, lags)
        return residual_tests.series_tests(self._inner, lags)

    def portmanteau(self, lags: int | None = None) -> ChiSquareTest:
        """Hosking's test that the residuals have no auto- or cross-correlation.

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
        test, _, caveat = residual_tests.portmanteau_of_fit(self._inner, lags)
        if caveat:
            warn(caveat, SmallSampleWarning)
        return test

    def normality_test(self) -> ChiSquareTest:
        """Mardia's test that the residuals, or with t errors their normal scores, are normal.

        Returns
        -------
        ChiSquareTest
        """
        return residual_tests.mardia(residual_tests.joint_normal_scores(self._inner))

    def plot_diagnostics(
        self, ax: panels.AxesLike | None = None, *, lags: int | None = None
    ) -> panels.Grid:
        """Plot each series' standardised residuals, with a histogram, Q-Q plot and correlogram.

        With t errors it shows the residuals' normal scores.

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
        lags = residual_tests.ljung_box_lags(self._inner, lags, cap=24)
        scores = self._sample.frame(residual_tests.marginal_normal_scores(self._inner))
        return plots.residual_panels(scores, self._inner.distribution.tested, lags, ax)

    # Prediction.

    @check.flags
    def forecast(
        self,
        steps: int,
        *,
        exog: TableLike | None = None,
        levels: bool = False,
        given: TableLike | Condition | Sequence[Condition] | None = None,
        parameter_uncertainty: bool | None = None,
        driven_by: Labels = None,
        shocks: Identification = "cholesky",
        ordering: Iterable[Hashable] | None = None,
        rng: Seed = None,
        rotations: int | None = None,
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
            A scenario: future values to condition on, in levels if `levels`. A DataFrame, an array,
            or a dict from series to their first values, to values by date, or to one number for all
            steps. NaN leaves a value free. A date that names several steps, such as ``"2026"``,
            fixes their mean. A `Condition`, or a list of them, can also fix growth rates, or give
            values that are uncertain.
        parameter_uncertainty
            Add the variance of the estimates by the delta method, and correct sigma for its degrees
            of freedom. After `sample` this is the default, and gives the posterior predictive
            distribution. A scenario is then imposed at each draw, and does not reweight the draws.
        driven_by
            The names of the shocks that bring the scenario about, while the others keep their
            distribution. By default the forecast is conditioned on the scenario through all shocks.
        shocks, ordering, rng
            The identification of those shocks, as in `irf`.
        rotations
            For set-identified shocks, mix the scenario over so many admissible rotations, such as
            200. By default it uses only the one nearest to the median responses.

        Returns
        -------
        Forecast

        Warns
        -----
        ForecastWarning
            If a scenario's `Forecast.plausibility` is far beyond that of a stress test. The warning
            names any other reading of the values, such as levels, that would be plausible.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.forecast(2).mean["unemp"].round(1).tolist()
        [9.7, 9.6]
        >>> fit.forecast(2, given={"unemp": [9.0]}).mean["unemp"].round(1).tolist()
        [9.0, 8.5]
        """
        dataset = self._inner.dataset
        forecasts.require_affordable(dataset, check.count("steps", steps, 1))
        forecasts.warn_of_misfit(self._inner)
        if parameter_uncertainty is None:
            parameter_uncertainty = self._inner.estimation.chains is not None
        future, x = dataset.ahead(steps, exog)
        units = forecast_units(self._inner, levels)
        predictive = forecasts.path_distribution(units, x, future, parameter_uncertainty)
        unconditional = partial(_baseline_forecast, units, x, parameter_uncertainty, predictive)
        conditions = conditions_of(given, predictive)
        constraints = constraints_of(conditions, units, predictive)
        is_default = isinstance(shocks, str) and shocks == "cholesky" and ordering is None
        if driven_by is None and not is_default:
            raise ArgumentError(
                "shocks and ordering identify the shocks of driven_by. Name those too."
            )
        if driven_by is not None and not constraints:
            raise ArgumentError(
                "driven_by names the shocks behind a scenario. Pass that as given, with a value "
                "that is not yet observed."
            )
        if driven_by is None:
            warn_unused("driven_by", rng=rng is not None, rotations=rotations is not None)
        if driven_by is not None and parameter_uncertainty:
            raise ArgumentError(
                "parameter_uncertainty, which is a sampled fit's default, does not cover the "
                "identification of driven_by. Set it to False."
            )
        if not constraints:
            return unconditional()
        identified = None
        if driven_by is not None:
            identified = drivers_of(
                units.applied, steps, driven_by, shocks, ordering, rng, rotations
            )
        drivers, caveat = (identified.central, identified.caveat) if identified else (None, "")
        scenario = Scenario(units, predictive, constraints, drivers)
        with plausibility.naming_slips(scenario, x, conditions):
            predictive, outcome = forecasts.under_scenario(scenario, x, parameter_uncertainty)
        solution = outcome.solution
        plausibility.warn_if_absurd(scenario, x, conditions, solution)
        source = "these shocks" if drivers else "the model"
        null = f"the scenario is an ordinary outcome of {source}"
        test = ChiSquareTest("Plausibility", null, solution.squares, solution.rank)
        driving = drivers and pd.DataFrame(solution.shocks, future, drivers.labels)
        details = ScenarioDetails(unconditional, test, driving, caveat)
        if identified and identified.rotations:
            predictive = forecasts.over_rotations(
                scenario, x, identified.rotations, identified.weights
            )
            return forecast_of(predictive.joint(0), predictive, details._replace(is_mixture=True))
        return forecast_of(outcome.joint, predictive, details)

    @check.flags
    def predict(
        self,
        start: Hashable = None,
        end: Hashable = None,
        *,
        dynamic: bool | Hashable = False,
        exog: TableLike | None = None,
        levels: bool = False,
    ) -> Prediction:
        """Predict one step ahead inside the sample, and forecast after it.

        Parameters
        ----------
        start, end
            The first and the last date; by default those of the sample. A whole number is a label
            of a numbered index, a year, or else a position.
        dynamic
            A date from which on no data are used, so forecasts are multi-step. True means `start`.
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
        dataset, sample, rows = self._inner.dataset, self._sample, len(self._sample.index)
        first = 0 if start is None else dates.locate(sample.index, start)
        last = max(rows - 1, first) if end is None else dates.locate(sample.index, end, last=True)
        if (stop := last + 1) <= first:
            raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
        forecasts.require_affordable(dataset, stop - rows)
        dataset.require_same_past_exog(exog, stop > rows)
        index, x = dataset.through(max(0, stop - rows), exog)
        if check.is_flag(dynamic):  # `known` is the number of rows whose data are used
            known = first if dynamic else rows
        else:
            known = dates.locate(sample.index, dynamic)
        if stop > rows and known >= rows:
            forecasts.warn_of_misfit(self._inner)
        units = forecast_units(self._inner, levels)
        component = partial(forecasts.predict, x=x, known=known, rows=slice(first, stop))
        marginals = mixtures.marginals(units, component)
        return Prediction(marginals, sample.names, index[first:stop], units.past, units.is_levels)

    @check.flags
    def impute(self, *, levels: bool = False) -> Prediction:
        """Return the data, with each missing value estimated from the whole sample.

        Parameters
        ----------
        levels
            Whether to undo the fit's `transform`.

        Returns
        -------
        Prediction
            Observed values have a standard error of zero. An aggregate has a value for every date.
            A missing level at the start can stay NaN where another series is differenced more
            often, since the model then begins later.

        Examples
        --------
        >>> y = varma.datasets.nile().drop(1900).reindex(range(1871, 1971))
        >>> varma.fit(y, order=(1, 0)).impute().mean.loc[1900].round(-1).tolist()
        [840.0]
        """
        units = forecast_units(self._inner, levels)
        if np.isnan(units.applied.y[-1]).any():  # a ragged end is forecast
            forecasts.warn_of_misfit(units.applied)
        distribution, past = mixtures.marginals(units, forecasts.impute), units.past
        return Prediction(distribution, past.names, past.index, past, units.is_levels)

    # Other data, other parameters, and saving.

    @check.flags
    def append(
        self, y_new: TableLike, *, exog: TableLike | None = None, refit: bool = False
    ) -> Self:
        """Return the fit with later observations added to its data.

        Parameters
        ----------
        y_new
            The observations that follow the sample, in levels if the fit has a `transform`.
        exog
            The regressors at the same dates.
        refit
            Whether to estimate the parameters again, starting at their current values.

        Returns
        -------
        Fit or StateSpaceFit

        Examples
        --------
        >>> y = varma.datasets.nile()
        >>> varma.fit(y.iloc[:90], order=(1, 0)).append(y.iloc[90:]).n_valid
        100
        """
        return self._on_dataset(self._inner.dataset.appended(y_new, exog), refit)

    @check.flags
    def apply(self, y: TableLike, *, exog: TableLike | None = None, refit: bool = False) -> Self:
        """Apply the fit to other data on the same series. A trend and seasons follow the dates.

        Parameters
        ----------
        y
            The data, in levels if the fit has a `transform`.
        exog
            The regressors at the same dates.
        refit
            Whether to estimate the parameters again, starting at their current values.

        Returns
        -------
        Fit or StateSpaceFit

        Examples
        --------
        >>> y = varma.datasets.nile()
        >>> varma.fit(y, order=(1, 0)).apply(y.iloc[50:]).n_valid
        50
        """
        dataset = self._inner.dataset.applied(y, exog)
        return self._on_dataset(dataset.aligned_with(self._inner.estimation.dataset), refit)

    def _on_dataset(self, dataset: Dataset, refit: bool) -> Self:
        """Return the fit on another dataset, and warn if the model does not suit those data."""
        old = self._inner
        applied = old.of(old.estimation.refitted(dataset)) if refit else old.on(dataset)
        fit = wrap_and_warn(type(self), applied) if refit else wrap(type(self), applied)
        forecasts.warn_of_misfit(applied)
        return fit

    def at(self, params: Params) -> Self:
        """Return the fit of the same model and data at other parameters, without estimating.

        Parameters
        ----------
        params
            All parameters in the order of the fit's `params`, or some by name in a dict or Series.

        Returns
        -------
        Fit or StateSpaceFit
            It has no standard errors, and `converged` is False. If the parameters are the fit's
            own, the fit is unchanged, except that any chains are dropped.

        Examples
        --------
        >>> fit = varma.fit(varma.datasets.nile(), order=(1, 0))
        >>> round(fit.at({"ar1[volume,volume]": 0}).loglik - fit.loglik, 1)
        -17.0
        """
        return wrap(type(self), self._inner.imposing(as_params(self._inner, params).copy()))

    def save(self, path: File) -> None:
        """Write the fit and its data to one file, which `varma.load` reads.

        Parameters
        ----------
        path
            A file name, or a binary file object, which stays open. An existing file is replaced
            atomically, and keeps its permissions.

        Examples
        --------
        >>> import tempfile
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/var.varma")
        """
        documents.write_fit(self._inner, path)

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner}  # without the cached properties


def _baseline_forecast(
    units: ForecastUnits, x: Array, uncertain: bool, predictive: PathDistribution
) -> Forecast:
    """Return the forecast without a scenario; if `uncertain`, with parameter uncertainty."""
    if uncertain:
        return forecast_of(predictive.joint(0), predictive)
    distribution, cov = forecasts.baseline(units, x)
    return Forecast(distribution, predictive, cov)
