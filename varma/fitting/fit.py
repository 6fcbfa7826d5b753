"""`Fit`: a fitted VARMA model. Further methods are in its base class `Result`."""

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, ModelError, warn
from varma._immutable import inner, wrap
from varma._labels import matching_order
from varma._progress import bars
from varma._types import MaybeNone, Seed, TableLike
from varma.data import dates
from varma.data.sample import Sample
from varma.diagnostics import hypotheses, plots
from varma.diagnostics.hypotheses import ChiSquareTest
from varma.diagnostics.residual_tests import checked_lags
from varma.estimation import nuts
from varma.estimation.applied import AppliedVarma
from varma.estimation.estimate import Criterion, as_criterion
from varma.fitting.result import Result, wrap_and_warn
from varma.forecasting import forecasts, mixtures, nowcasts
from varma.forecasting.forecasts import Forecast, forecast_of
from varma.forecasting.levels import ForecastUnits, forecast_units
from varma.forecasting.nowcasts import News, NewsInputs
from varma.model.echelon import row_degrees
from varma.model.model import Model, reordered
from varma.model.template import Template, template_of
from varma.reporting import panels
from varma.reporting.labelled import Labels
from varma.structural import responses
from varma.structural.bands import BandOptions, significance_levels
from varma.structural.bootstrap import Resampling
from varma.structural.contributions import HistoryOutput
from varma.structural.decomposition import HistoricalDecomposition, Shocks
from varma.structural.identification import Identification, scheme_of
from varma.structural.identified_shocks import IdentifiedShocks
from varma.structural.instrument import External, Instrument
from varma.structural.responses import ResponseOutput, Responses, Size
from varma.structural.uncertainty import SourceName, evaluate_with_bands

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.axes import Axes


class Fit(Result[AppliedVarma]):
    """The result of `varma.fit`, `varma.hrk`, `varma.cca` and `varma.fit_ar`.

    `params` lists the template's free parameters, and then each regressor's coefficients for all
    series. The attributes that describe cointegration are None for a fit without `rank`.
    """

    def __repr__(self) -> str:
        return (
            f"<varma.Fit: {self._inner.label} in {self._inner.spec.form.m} series, "
            f"{self.method}, {self.n_valid} observations, loglik {self.loglik:.3f}{self._status}>"
        )

    # The model and its estimation.

    @property
    def model(self) -> Model:
        """The fitted model. Its mean applies when all regressors but the constant are zero."""
        return self._inner.model

    @cached_property
    def template(self) -> Template:
        """The template that was fitted: which coefficients are free, fixed or tied."""
        return template_of(self._inner.spec.form, self._sample.names)

    @property
    def method(self) -> str:
        """The estimator's name.

        It is exact, conditional, penalised, hrk, cca, ols, yule-walker, whittle or minnesota.
        """
        return self._inner.estimation.estimator.name

    @property
    def constants(self) -> pd.DataFrame:
        """Each series' mean and each equation's intercept, with their standard errors."""
        (mean, intercept), stderr = self._inner.estimation.constants()
        columns = ["mean", "mean_stderr", "intercept", "intercept_stderr"]
        values = np.column_stack([mean, stderr[0], intercept, stderr[1]])
        return pd.DataFrame(values, list(self._sample.names), columns)

    @property
    def volatility(self) -> pd.DataFrame:
        """The conditional standard deviation of each series' shock, given the earlier dates."""
        return self._sample.frame(self._inner.volatility)

    @property
    def shifts(self) -> pd.DataFrame:
        """The outliers taken as one-off level shifts, at their dates and in the units of `data`.

        Only a fit with a prior and t shocks, and without an order, Kronecker indices or a template,
        has shifts. In a series that is differenced once, a shift is the part of a residual beyond
        four standard deviations. It does not propagate through the lags.
        """
        shifts = self._inner.shifts
        return self._sample.frame(shifts)[shifts.any(axis=1)]

    @property
    def optima(self) -> pd.DataFrame:
        """The local maxima that the multi-start search found, with the estimate in the first row.

        The columns are ``loglik``; the largest moduli of the inverse AR and MA roots (1 is the unit
        circle); how many ``starts`` ended there; and the ``model``, which can start another fit.
        With a prior, ``loglik`` includes the log prior density, up to a constant. A penalised fit
        has a further column, ``penalty``: its maxima are those of ``loglik - penalty``.
        """
        estimate, model_at = self._inner.estimation.estimate, self._inner.model_at
        spec = estimate.spec
        maxima = estimate.maxima or ((self.loglik, estimate.theta, estimate.coefs, 1),)
        rows = [
            (loglik, *spec.form.radii(theta), starts, model_at(spec.report(theta, coefs)))
            for loglik, theta, coefs, starts in maxima
        ]
        columns = ["loglik", "largest_inverse_pole", "largest_inverse_zero", "starts", "model"]
        table = pd.DataFrame(rows, columns=columns)
        if spec.penalty is None or spec.prior is not None or not estimate.maxima:
            return table
        penalty = [spec.penalty.value(spec.form.reduced(theta).ma) for _, theta, _, _ in maxima]
        return table.assign(loglik=table["loglik"] + penalty, penalty=penalty)

    @property
    def trace(self) -> pd.DataFrame | MaybeNone:
        """The progress of `hrk`: a row for each iteration and for stage III. Otherwise None."""
        if (trace := self._inner.estimation.estimate.trace) is None:
            return None
        table = pd.DataFrame(trace)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="iteration"))

    @property
    def ic_table(self) -> pd.DataFrame | MaybeNone:
        """Information criteria by order, for `fit_ar` or the long VAR of `hrk`. Otherwise None."""
        criteria = self._inner.estimation.estimate.criteria
        return None if criteria is None else pd.DataFrame(criteria).rename_axis("order")

    @property
    def long_ar_order(self) -> int | MaybeNone:
        """The order of the long VAR in stage I of `hrk`; None if there was no such stage."""
        return self._inner.estimation.estimate.long_ar_order

    @property
    def singular_values(self) -> pd.Series | MaybeNone:
        """The canonical correlations of the past and the future, for `cca`. Otherwise None."""
        if (values := self._inner.estimation.estimate.singular_values) is None:
            return None
        index = pd.RangeIndex(1, len(values) + 1, name="state")
        return pd.Series(values, index, name="canonical correlation", copy=True)

    @check.flags
    def prune(self, ic: Criterion | Literal["hq"] = "bic", *, progress: bool = True) -> "Fit":
        """Set insignificant lag coefficients to zero, and refit.

        The coefficient with the smallest t-ratio is dropped, the other t-ratios are updated, and
        this repeats while the information criterion falls. For BIC that means while some t-ratio is
        below ``sqrt(log(n_valid))``, or 2.3 for 200 observations; for AIC the limit is 1.4. Means,
        regressors, sigma and cointegrating relations with their loadings are never dropped.

        Parameters
        ----------
        ic
            ``"bic"``, ``"hqic"`` or ``"aic"``.
        progress
            Whether to show a progress bar during a long run.

        Returns
        -------
        Fit
            Estimated by the same method, except that a VAR from least squares or `fit_ar` is
            refitted by conditional maximum likelihood, or with gaps by the exact one. Its standard
            errors take the zeros as known, so they are too small. A fit from `apply`, `append` or
            `at` is refitted before pruning.

        Examples
        --------
        >>> y = varma.Model(ar=[[0.6, 0], [0.4, 0.5]]).simulate(500, rng=0)
        >>> varma.fit(y, order=(2, 0)).prune().params.index[:4].tolist()
        ['ar1[y1,y1]', 'ar1[y2,y1]', 'ar1[y2,y2]', 'chol[y1,y1]']
        """
        estimation, ic = self._inner.estimation, as_criterion(ic)
        if estimation.estimator.has_prior:
            raise ArgumentError(
                "A prior shrinks insignificant coefficients already, and leaves no criterion by "
                "which to prune. Fit with method='penalised' instead of prior=."
            )
        with bars(progress):
            if self._inner.is_on_other_data or estimation.estimate.imposed:
                estimation = estimation.refitted(self._inner.dataset)
            return wrap_and_warn(Fit, AppliedVarma.of(estimation.pruned(ic)))

    # Cointegration.

    @property
    def rank(self) -> int | MaybeNone:
        """The number of cointegrating relations."""
        return self._inner.spec.form.rank

    @property
    def alpha(self) -> pd.DataFrame | MaybeNone:
        """The loading matrix, (series, relations): each series' speed of error correction."""
        return self._by_relation("alpha")

    @property
    def beta(self) -> pd.DataFrame | MaybeNone:
        """The cointegrating vectors, (series, relations), by default with the identity on top."""
        return self._by_relation("beta")

    @property
    def alpha_stderr(self) -> pd.DataFrame | MaybeNone:
        """The standard errors of `alpha`; zero where it is fixed."""
        return self._by_relation("alpha", stderr=True)

    @property
    def beta_stderr(self) -> pd.DataFrame | MaybeNone:
        """The standard errors of `beta`; zero where it is fixed."""
        return self._by_relation("beta", stderr=True)

    def _by_relation(self, name: str, stderr: bool = False) -> pd.DataFrame | None:
        """Return the matrix "alpha" or "beta", or its standard errors; None without a rank."""
        if (rank := self.rank) is None:
            return None
        form = self._inner.spec.form
        matrix_of = getattr(form, name)  # linear in the stack of coefficient matrices
        values = matrix_of(form.fill(self._inner.params))
        if stderr:
            free = np.flatnonzero(form.params_in(name))
            jacobian = matrix_of(form.fill(np.eye(form.size)[free]) - form.offset)
            cov = self._inner.estimation.cov[np.ix_(free, free)]
            values = np.sqrt(abs(np.einsum("aij,ab,bij->ij", jacobian, cov, jacobian)))
        return pd.DataFrame(values, list(self._sample.names), [f"ec{j + 1}" for j in range(rank)])

    @property
    def relations(self) -> pd.DataFrame | MaybeNone:
        """The equilibrium errors beta' (y - mean), (time, relations), with gaps in y imputed."""
        if (beta := self.beta) is None:
            return None
        applied, k = self._inner, self._inner.spec.regression.k
        mean = applied.dataset.x[:, :k] @ applied.spec.coefs(applied.params)[:, :k].T
        errors = (ForecastUnits(applied).imputed()[0] - mean) @ beta.to_numpy()
        return pd.DataFrame(errors, self._sample.index.copy(), beta.columns)

    # Structural analysis and causality.

    @check.flags
    def irf(
        self,
        steps: int,
        shocks: Identification = "cholesky",
        bands: SourceName | None = None,
        rng: Seed = None,
        *,
        impulse: Labels = None,
        response: Labels = None,
        ordering: Labels = None,
        size: Size | Mapping[Any, float] = "sd",
        cumulative: bool | Labels = False,
        levels: bool = False,
        alpha: float | Sequence[float] = 0.05,
        simultaneous: bool = False,
        draws: int = 1000,
        resample: Resampling = "residual",
        block: int | None = None,
        bias_correct: bool = True,
        volatility: Hashable = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Responses:
        """Impulse responses ``[step, variable, shock]`` for steps 0..steps.

        Parameters
        ----------
        steps
            The last step. Step 0 is the impact.
        shocks
            ``"cholesky"``, ``"long_run"``, ``"generalised"``, an `Instrument`, `Restrictions`,
            `Signs`, `MaxShare`, `VolatilityChange`, `NonGaussian`, a matrix or vector of impacts,
            a function of ``(model, residuals)`` that returns one, or None for a unit change in
            each prediction error.
        bands
            ``"delta"``, ``"bootstrap"``, ``"posterior"``; for set-identified shocks also
            ``"rotations"``; and for an instrument, with ``size="unit"``, ``"anderson-rubin"``.
        rng
            Seeds the bootstrap and the rotations.
        impulse, response
            The names of the shocks and series to keep. A regressor's name as `impulse` gives its
            dynamic multipliers: the responses to a rise of 1 in the regressor for one period.
        ordering
            The series' names in the order of a Cholesky or long-run identification.
        volatility
            Under ``noise="t-garch"``, the date whose variances the shocks have. By default they
            have the sample's average variances. In bootstrap bands, a date's variances are drawn
            from the estimator's normal distribution. For a `VolatilityChange` it picks the regime.
        size
            ``"sd"`` for shocks of one standard deviation; ``"unit"`` for shocks that move their own
            series by 1 on impact; or one series' impact, such as ``{"rate": 0.25}``, which then
            holds in every draw. For a series in logs, 0.01 is 1 per cent.
        cumulative
            Sum the responses over the steps: True for all series, or the names of some.
        levels
            Undo the differencing of the fit's `transform`. A logged series responds in logs.
        alpha
            The probability outside the band: 0.05 for 95%. Several give nested bands from the same
            draws: ``(0.32, 0.1)`` for 68% and 90%.
        simultaneous
            Make the bands cover whole paths, and not each step on its own.
        draws
            The number of bootstrap refits, of posterior draws, or else of rotations.
        resample, block
            The kind of bootstrap, ``"residual"``, ``"wild"`` or ``"block"``, and the block length.
        bias_correct
            Correct the bands for the degrees of freedom of sigma and, in a bootstrap, by Kilian's
            method. The estimate is not corrected, so it can lie outside its band. Posterior bands
            ignore this option: they always allow for those degrees of freedom.
        n_jobs, progress
            The number of workers, and whether a long run shows a progress bar.

        Returns
        -------
        Responses

        Notes
        -----
        The responses are Psi_h B, for the moving average coefficients Psi_h and an impact matrix B.

        - ``"cholesky"``: B B' = sigma, and B is lower triangular.
        - ``"long_run"`` (Blanchard and Quah): B B' = sigma, and the sum of all responses is lower
          triangular. With ``rank=``, the first m - rank shocks are permanent, the rest transitory.
        - ``"generalised"`` (Pesaran and Shin): column j of B is ``sigma[:, j]`` divided by
          ``sqrt(sigma[j, j])``. These shocks need no ordering, but are correlated.

        References
        ----------
        - Blanchard, O. J. and D. Quah (1989). The dynamic effects of aggregate demand and supply
          disturbances. *American Economic Review* 79(4), 655-673.
        - Kilian, L. (1998). Small-sample confidence intervals for impulse response functions.
          *Review of Economics and Statistics* 80(2), 218-230.
        - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.
        - Pesaran, M. H. and Y. Shin (1998). Generalized impulse response analysis in linear
          multivariate models. *Economics Letters* 58(1), 17-29.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> responses = fit.irf(12, bands="delta", impulse="unemp", alpha=(0.32, 0.1))
        >>> responses.shape, list(responses.bands)
        ((13, 2, 1), [0.9, 0.68])
        """
        scheme = scheme_of(self._inner, shocks, ordering, volatility)
        output = ResponseOutput(scheme, steps, impulse, response, cumulative, levels, size)
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return _responses(output, options)

    @check.flags
    def fevd(
        self,
        steps: int,
        shocks: Identification = "cholesky",
        bands: SourceName | None = None,
        rng: Seed = None,
        *,
        impulse: Labels = None,
        response: Labels = None,
        ordering: Labels = None,
        cumulative: bool | Labels = False,
        levels: bool = False,
        alpha: float | Sequence[float] = 0.05,
        simultaneous: bool = False,
        draws: int = 1000,
        resample: Resampling = "residual",
        block: int | None = None,
        bias_correct: bool = True,
        volatility: Hashable = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Responses:
        """The forecast error variance decomposition, for horizons 1..steps.

        Each shock is scaled to unit variance, so the shares add up to 1 for a full set of
        uncorrelated shocks, and not for generalised ones.

        Parameters
        ----------
        steps
            The last horizon.
        shocks, ordering, volatility, impulse, response, cumulative, levels
            As for `irf`.
        bands, alpha, simultaneous, rng, draws, resample, block, bias_correct, n_jobs, progress
            The bands, as for `irf`.

        Returns
        -------
        Responses
            Shares ``[horizon, variable, shock]``.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.fevd(8).sel(horizon=8, variable="unemp").round(2).tolist()
        [0.04, 0.96]
        """
        scheme = scheme_of(self._inner, shocks, ordering, volatility)
        output = ResponseOutput(scheme, steps, impulse, response, cumulative, levels, shares=True)
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return _responses(output, options)

    def identify(
        self, shocks: Identification = "cholesky", rng: Seed = None, *, ordering: Labels = None
    ) -> IdentifiedShocks:
        """Estimate the structural model, and test whether the data identify it.

        Parameters
        ----------
        shocks, rng, ordering
            The identification, as for `irf`.

        Returns
        -------
        IdentifiedShocks
            The impact matrix and the structural model. For a `VolatilityChange` or `NonGaussian`
            it also has the likelihood, the shocks' parameters and the tests.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "tbilrate"]][1:], p_max=2)
        >>> fit.identify(varma.VolatilityChange("1985Q1")).params.round(1).to_dict()
        {'infl': 1.5, 'tbilrate': 0.1}
        """
        scheme = scheme_of(self._inner, shocks, ordering)
        return IdentifiedShocks(scheme, scheme.at_estimate(check.generator(rng))[0])

    def structural_shocks(
        self, shocks: Identification = "cholesky", rng: Seed = None, *, ordering: Labels = None
    ) -> Shocks:
        """The structural shocks date by date.

        Parameters
        ----------
        shocks, rng, ordering
            Their identification, as for `irf`.

        Returns
        -------
        Shocks

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.structural_shocks().to_frame().std().round(1).tolist()
        [1.0, 1.0]
        """
        scheme = scheme_of(self._inner, shocks, ordering)
        draw = scheme.at_estimate(check.generator(rng))[0]
        values = scheme.shocks(draw, scheme.errors(self._inner.at(draw.params), draw))
        return Shocks(Sample(values, tuple(scheme.labels), self._sample.index), scheme.caveat)

    @check.flags
    def historical_decomposition(
        self,
        shocks: Identification = "cholesky",
        rng: Seed = None,
        *,
        ordering: Labels = None,
        start: Hashable = None,
        levels: bool = False,
        regressors: bool | None = None,
        outliers: bool = False,
        bands: Literal["posterior", "rotations"] | None = None,
        alpha: float | Sequence[float] = 0.05,
        draws: int = 200,
        progress: bool = True,
    ) -> HistoricalDecomposition:
        """Decompose each series into the contribution of each shock, and a baseline.

        Parameters
        ----------
        shocks, rng, ordering
            The shocks' identification, as for `irf`.
        start
            The first date whose shocks count. The effects of earlier ones are in the baseline.
        levels
            Undo the differencing of the fit's `transform`. A logged series stays in logs.
        regressors
            Whether each regressor of `exog` has its own part: the effect of its values, rather than
            zeros, from `start` on. Otherwise that is in the baseline. By default it has, if you
            give `start` or `levels`.
        outliers
            Whether the fit's `shifts` have a part of their own. By default they belong to the
            shocks, with a warning if they are large.
        bands
            ``"posterior"``; or for set-identified shocks ``"rotations"``, which leaves out the
            uncertainty of the coefficients.
        alpha, draws, progress
            As for `irf`: the probability outside each band, and the number of draws.

        Returns
        -------
        HistoricalDecomposition

        Notes
        -----
        The contribution of shock j at the date t is the sum of its responses at the steps t - s
        times its values at the dates s from `start` to t. Where data are missing, the shocks are
        their expectations given all data. An outlier belongs to the shocks in full. If the fit
        takes a share of it as one of its `shifts`, that share of each shock's impact on the series
        does not propagate.

        Examples
        --------
        >>> y = varma.datasets.us_macro()[["realgdp", "cpi"]]
        >>> fit = varma.fit(y, order=(2, 0), transform="log-diff")
        >>> history = fit.historical_decomposition(start="2008Q1", levels=True)
        >>> history.growth(4).sel(variable="realgdp", date="2009Q2").round(1).to_dict()
        {'realgdp': -7.7, 'cpi': 1.0, 'baseline': 2.8}
        """
        if regressors is None:
            regressors = levels or start is not None
        scheme = scheme_of(self._inner, shocks, ordering)
        output = HistoryOutput(scheme, start, levels, regressors, outliers)
        options = BandOptions(None, rng, alpha, progress=progress)
        if bands is not None:
            kind = check.choice("bands", bands, ("posterior", "rotations"))
            options = options._replace(kind=kind, draws=draws)
        result = evaluate_with_bands(scheme, output, options)
        output.warn_of_large_shifts()
        return HistoricalDecomposition(result, output, options.kind)

    def first_stage(self, instrument: Instrument) -> pd.Series:
        """The strength of an instrument: the regression of its target's residuals on it.

        Parameters
        ----------
        instrument
            An `Instrument`, as `irf` takes it.

        Returns
        -------
        Series
            ``f``; ``robust_f``, with White's covariance; ``r_squared``; and ``n``, the
            periods that have both. An F statistic below 10 marks a weak instrument.

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> proxy = varma.Instrument(varma.datasets.us_macro()["tbilrate"].diff(), "infl")
        >>> fit.first_stage(proxy).round(1).to_dict()
        {'f': 24.5, 'robust_f': 32.8, 'r_squared': 0.1, 'n': 201.0}
        """
        if not isinstance(instrument, Instrument):
            raise ArgumentTypeError(
                f"first_stage takes an Instrument(values, target), not {type(instrument).__name__}."
            )
        regression = External(self._inner, instrument, []).first_stage()
        return pd.Series(regression._asdict(), name=instrument.target)

    def granger_test(
        self, causing: Labels, caused: Labels = None, *, augment: int | None = None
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
            That VAR leaves out the rows that lack a value or a lag.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.granger_test("unemp", "infl").df
        2
        """
        return hypotheses.granger_test(self._inner, causing, caused, augment)

    # Prediction.

    def expectations(self, horizon: int, *, exog: TableLike | None = None) -> pd.DataFrame:
        """Return for each date t the expectation of ``y[t + horizon]``, given the data up to t.

        Parameters
        ----------
        horizon
            The number of periods ahead.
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
        states = len(self._sample.names) * check.count("horizon", horizon)
        check.require_few_states(states, "steps of the horizon")
        x = self._inner.dataset.ahead(horizon, exog)[1]
        forecasts.warn_of_misfit(self._inner)
        units = forecast_units(self._inner, levels=False)
        draws = mixtures.at_draws(units) if units.applied.estimation.chains else [units]
        means = [forecasts.expectations(draw.applied, x, horizon) for draw in draws]
        return self._sample.frame(np.mean(means, axis=0))

    @check.flags
    def nowcast(
        self, periods: int | None = None, *, exog: TableLike | None = None, levels: bool = False
    ) -> Forecast:
        """Estimate the next values of the series in ``aggregate=``, such as this quarter's GDP.

        Parameters
        ----------
        periods
            How many values of each series; by default through the period in which the data end.
        exog
            The regressors of any dates after the sample.
        levels
            Whether to undo the fit's `transform`. If not, differences are between whole periods.

        Returns
        -------
        Forecast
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
        dataset = self._inner.dataset
        forecasts.warn_of_misfit(self._inner)
        unpublished = nowcasts.open_periods(dataset, periods and check.count("periods", periods, 1))
        index, x = dataset.through(max(0, unpublished.rows[-1] + 1 - len(dataset.x)), exog)
        units = forecast_units(self._inner, levels)
        predictive = nowcasts.path_distribution(units, x, index, unpublished)
        return forecast_of(predictive.joint(0), predictive)

    @check.flags
    def news(
        self,
        y: TableLike,
        start: Hashable = None,
        end: Hashable = None,
        *,
        exog: TableLike | None = None,
        levels: bool = False,
    ) -> News:
        """Split the change in the forecasts among new and revised data, at unchanged parameters.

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
        mixtures.require_no_chains(self._inner, "news")
        old = self._inner.dataset
        exog = old.dated_exog(exog)
        newer = old.appended(y, exog, revising=True)
        spans, index = np.array(old.spans), newer.sample.index
        if start is not None or end is not None:
            first = dates.locate(index, end if start is None else start)
            last = dates.locate(index, start if end is None else end, last=True)
            if last < first:
                raise ArgumentError(f"end ({end!r}) lies before start ({start!r}).")
            forecasts.require_affordable(newer, last + 1 - len(index))
            rows = np.arange(first, last + 1)
        elif spans.max() > 1:
            rows = np.union1d(*(nowcasts.open_periods(data, None).rows for data in (old, newer)))
        else:
            rows = np.array([len(index)])
        steps = max(0, rows[-1] + 1 - len(index))
        index, x = newer.through(steps, exog if steps else None)
        # A series has forecasts only at the ends of its periods, as counted from its first value.
        phases = (~np.isnan(old.levels.values)).argmax(axis=0) - old.lost
        targets = old.sample.frame((rows[:, None] - phases) % spans == 0, index[rows])
        moved = self._inner.on(newer)
        parts = nowcasts.news(forecast_units(self._inner, levels), moved, x, rows)
        forecasts.warn_of_misfit(moved)
        update = NewsInputs(self._inner, newer, deepcopy(exog), rows, phases)
        return News(parts, targets, index, old.sample.names[int(spans.argmax())], update)

    # Posterior sampling.

    @check.flags
    def sample(
        self,
        draws: int = 1000,
        rng: Seed = None,
        *,
        chains: int = 4,
        target_accept: float = 0.9,
        progress: bool = True,
    ) -> Self:
        """Sample the posterior by nutpie's No-U-Turn sampler, which is an optional extra.

        Parameters
        ----------
        draws
            The length of each chain, after 300 draws of tuning.
        rng
            A seed or a ``numpy.random.Generator``.
        chains
            The number of chains. They start near the mode, and near any maximum almost as high.
        target_accept
            The mean acceptance rate that tuning aims for. A higher rate takes shorter steps.
        progress
            Whether to show a progress bar once sampling has taken a second.

        Returns
        -------
        Fit
            Its `params` are still the mode. Standard errors, intervals, `draws`, posterior bands
            and forecasts come from the chains. A fit from `apply`, `append` or `at` is refitted.

        Warns
        -----
        ConvergenceWarning
            If an R-hat is over 1.01, an effective sample size under 400, or there are divergences.
        IdentificationWarning
            If a parameter's tails are so heavy that its standard error means little.

        Notes
        -----
        The posterior is `log_density` plus Jeffreys' prior for sigma and a flat prior for the
        equation's intercept and other deterministic terms. The parameters of t shocks have the same
        prior as under ``prior="minnesota"``. A penalised fit's penalty is the prior of its MA part.

        References
        ----------
        Vehtari, A., A. Gelman, D. Simpson, B. Carpenter and P.-C. Bürkner (2021).
        Rank-normalization, folding, and localization: an improved R-hat for assessing convergence
        of MCMC. *Bayesian Analysis* 16(2), 667-718.

        Examples
        --------
        >>> sampled = varma.fit(varma.datasets.nile(), order=(1, 0)).sample(rng=0)
        >>> sampled.conf_int(0.1).loc["ar1[volume,volume]"].round(1).tolist()
        [0.4, 0.7]
        """
        applied, estimation = self._inner, self._inner.estimation
        shape = check.count("chains", chains, 2), check.count("draws", draws, 10)
        if not 0 < check.number("target_accept", target_accept) < 1:
            raise ArgumentError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        numbers = 4 * chains * draws * len(applied.params)
        check.affordable("These chains", numbers, "Ask for fewer draws.")
        applied.require_density()
        with bars(progress):
            if applied.is_on_other_data or estimation.estimate.imposed:
                estimation = estimation.refitted(applied.dataset)
                for note in estimation.notes:
                    warn(note.text, note.category)
            y, x, generator = estimation.y, estimation.dataset.x, check.generator(rng)
            sampled = nuts.sample_chains(estimation.estimate, y, x, shape, target_accept, generator)
        for category, text in sampled.notes(estimation.names):
            warn(text, category)
        return wrap(type(self), AppliedVarma.of(estimation.with_chains(sampled)))

    def to_arviz(self) -> "InferenceData":
        """Convert the chains of `sample` for ArviZ's summaries and plots.

        Returns
        -------
        arviz.InferenceData
            From ArviZ 1.0 on, an ``xarray.DataTree``. ``posterior`` has a variable for each
            parameter. ``sample_stats`` has ``energy``, ``diverging``, and ``at_edge`` for the
            trajectories that ended at the edge of the admissible region. A DataTree allows no "/"
            in a name, so there it becomes "|", repeated if that name is taken.
        """
        chains, names = self._inner.estimation.chains, self._inner.estimation.names
        if chains is None:
            raise ArgumentError("This fit has no chains. Call fit.sample() first.")
        arviz, dims = nuts.import_arviz(), ("chain", "draw")
        import xarray

        coords = dict(zip(dims, map(range, chains.energy.shape), strict=True))
        draws = {name: (dims, chains.params[..., i].copy()) for i, name in enumerate(names)}
        keys = "energy", "diverging", "at_edge"
        stats = {key: (dims, getattr(chains, key).copy()) for key in keys}
        groups = {"posterior": draws, "sample_stats": stats}
        datasets = {group: xarray.Dataset(arrays, coords) for group, arrays in groups.items()}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**datasets)
        for name in (name for name in names if "/" in name):
            bar = "|"
            while name.replace("/", bar) in datasets["posterior"]:
                bar += "|"
            datasets["posterior"] = datasets["posterior"].rename({name: name.replace("/", bar)})
        return xarray.DataTree.from_dict(datasets)

    # Plots.

    def plot_roots(
        self,
        ax: panels.AxesLike | None = None,
        *,
        label: str | None = None,
        against: "Others" = None,
    ) -> "Axes":
        """Plot the inverse AR and MA roots (the companion eigenvalues) in the unit circle.

        Parameters
        ----------
        ax
            One axes. By default a new figure.
        label, against
            The fit's name in the legend, and another `Fit` or a `Model` to draw beside it, or a
            dict of several by label. Drawing on the axes of an earlier chart also adds to it.

        Returns
        -------
        Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> panel = fit.plot_roots()
        """
        return plots.roots_chart(self._models(label, against), ax)

    def plot_volatility(self, ax: panels.AxesLike | None = None) -> panels.Grid:
        """Plot the residuals in a band of plus and minus two times `volatility`.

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
        return plots.volatility_chart(self.residuals, self.volatility, ax)

    def plot_relations(self, ax: panels.AxesLike | None = None) -> panels.Grid:
        """Plot each of the cointegrating `relations` over time.

        Parameters
        ----------
        ax
            One axes for each relation. By default a new figure.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> y = varma.Model.from_error_correction([-0.5, 0], [1, -1]).simulate(200, rng=0)
        >>> varma.fit(y, order=(1, 0), rank=1).plot_relations().shape
        (1,)
        """
        if not self.rank:
            raise ModelError(
                "This fit has no cointegrating relations. Fit the levels with rank=1 or more."
            )
        return plots.relations_chart(self.relations, self.beta, ax)

    def plot_spectrum(
        self,
        ax: panels.AxesLike | None = None,
        *,
        label: str | None = None,
        against: "Others" = None,
    ) -> panels.Grid:
        """Plot the model's spectral densities against the periodograms.

        Parameters
        ----------
        ax
            One axes for each series. By default a new figure.
        label, against
            The fit's name in the legend, and other fits or models, as for `plot_roots`.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.plot_spectrum().shape
        (2,)
        """
        return plots.spectra_chart(self._models(label, against), self._demeaned(impute=True), ax)

    @check.flags
    def plot_autocorr(
        self,
        ax: panels.AxesLike | None = None,
        *,
        lags: int = 20,
        partial: bool = False,
        label: str | None = None,
        against: "Others" = None,
    ) -> panels.Grid:
        """Plot the model's auto- and cross-correlations against the sample's.

        Parameters
        ----------
        ax
            Axes of the shape ``(series, series)``. By default a new figure.
        lags
            The highest lag.
        partial
            Whether to show partial correlations.
        label, against
            The fit's name in the legend, and other fits or models, as for `plot_roots`.

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> fit.plot_autocorr(lags=8).shape
        (2, 2)
        """
        w, lags = self._demeaned(impute=partial), checked_lags(self._inner, lags)
        return plots.correlations_chart(self._models(label, against), w, lags, partial, ax)

    def plot_singular_values(self, ax: panels.AxesLike | None = None) -> "Axes":
        """Plot the `singular_values` of a `cca` fit. A gap after the n-th suggests the degree n.

        Parameters
        ----------
        ax
            One axes. By default a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> panel = varma.cca(varma.datasets.nile()).plot_singular_values()
        """
        if (values := self.singular_values) is None:
            raise ModelError("This fit has no canonical correlations. Estimate with varma.cca.")
        return plots.singular_values_chart(values, sum(row_degrees(self._inner.spec.form)), ax)

    def _models(self, label: str | None, against: "Others") -> plots.Models:
        """Return the labelled models of a chart, with the series of each in this fit's order."""
        models, names = [(label or self._inner.name, self.model)], self._sample.names
        for name, other in panels.by_label(against).items():
            if not isinstance(other, Fit | Model):
                kind = type(other).__name__
                raise ArgumentTypeError(
                    f"against takes a Fit, a Model or a dict of those, not {kind}."
                )
            model = other if isinstance(other, Model) else other.model
            if model.n_series != len(names):
                raise ModelError(
                    f"against has {model.n_series} series, but this fit has {len(names)}."
                )
            if isinstance(other, Fit):
                model = reordered(model, matching_order("against", list(other.data), names))
            default = inner(other).name if isinstance(other, Fit) else "given model"
            models.append((default if name is None else name, model))
        return models

    def _demeaned(self, impute: bool) -> Sample:
        """Return the data less the fitted mean path, with missing values imputed on request."""
        applied, sample = self._inner, self._sample
        y = ForecastUnits(applied).imputed()[0] if impute else sample.values
        path = applied.spec.mean_path(applied.params, applied.dataset.x)
        return Sample(y - path, sample.names, sample.index)


Others: TypeAlias = Fit | Model | Mapping[Any, Fit | Model] | None


def _responses(output: ResponseOutput, options: BandOptions) -> Responses:
    """Compute impulse responses or variance shares with their bands, and label them."""
    result = evaluate_with_bands(output.scheme, output, options)
    output.warn_of_reversed_draws(significance_levels(options.alpha)[0])
    chart_facts = responses.chart_facts(output, options)
    return Responses(result, output.axes, "share" if output.is_share else "response", chart_facts)
