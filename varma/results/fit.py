"""A fitted VARMA model."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, UnitRootWarning, warn
from varma._types import Array, Seed
from varma.analysis import hypotheses
from varma.analysis.forecasting import Process
from varma.analysis.hypotheses import ChiSquareTest
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.estimation import covariance, refit
from varma.estimation.estimate import Data, Estimate
from varma.estimation.layout import Layout
from varma.models import admissible, filtering
from varma.models.model import Model
from varma.models.template import Template
from varma.results import canvas, identified, model_plots, report, structural
from varma.results.history import HistoricalDecomposition, Shocks
from varma.results.resampling import BandOptions
from varma.results.responses import Responses
from varma.results.result import Result
from varma.results.scheme import Scheme


def arrays(dataset: Dataset) -> Data:
    """What the estimators take of a dataset."""
    terms = dataset.terms
    return Data(dataset.sample.values, dataset.x, terms.inputs, terms.constant, terms.shift)


class Fit(Result):
    """The result of `varma.fit`, `varma.hrk` and `varma.fit_ar`.

    `params` holds the template's theta, and then each regressor's coefficients for all series.
    """

    _estimate: Estimate
    _estimated_on: Dataset
    _layout: Layout

    def __init__(self, estimate: Estimate, dataset: Dataset, cov: tuple[str, int | None]) -> None:
        terms = dataset.terms
        has_inputs = terms.in_equation and terms.constant
        intercept = has_inputs or estimate.options.get("mean") == "intercept"
        shift = terms.shift if estimate.is_textbook else np.eye(int(intercept))
        layout = Layout(estimate.template, terms.constant, dataset.origin, shift, estimate.given)
        self._set(
            loglik=float(estimate.loglik),
            converged=bool(estimate.converged),
            iterations=int(estimate.iterations),
            _params=layout.report(estimate.theta, estimate.beta),
            _names=layout.names(dataset.sample.names, terms.names),
            _counted=estimate.counted,
            _notes=estimate.notes,
            _cov_options=cov,
            _covs={},
            _dataset=dataset,
            _estimate=estimate,
            _estimated_on=dataset,
            _layout=layout,
        )

    def __repr__(self) -> str:
        state = "" if self.converged or self.method == "hrk" else ", NOT converged"
        return (
            f"<varma.Fit: {self.template._label} in {self.template.n_series} series, "
            f"{self.method}, {self.n_valid} rows, loglik {self.loglik:.3f}{state}>"
        )

    @cached_property
    def model(self) -> Model:
        """The fitted model. Its mean is that at which all other regressors are zero."""
        return self._layout.model(self._params)

    @property
    def template(self) -> Template:
        """The template that was fitted."""
        return self._estimate.template

    @property
    def method(self) -> str:
        """The estimator: exact, conditional, hrk, ols, yule-walker or whittle."""
        return self._estimate.method

    @property
    def constants(self) -> pd.DataFrame:
        """Each series' mean and each equation's intercept, with their standard errors."""
        values = self._layout.mean_and_intercept(self._params)
        known = ~np.isnan(np.diagonal(self._cov))
        steps = np.diag(np.where(known, self.stderr, abs(self._params) + 1e-3))
        slopes = covariance.differences(self._layout.mean_and_intercept, self._params, steps)
        scale = np.diagonal(steps)[known] + 1e-300
        correlation = self._cov[known][:, known] / scale / scale[:, None]
        stderr = np.sqrt(
            abs(np.einsum("...i,ij,...j", slopes[..., known], correlation, slopes[..., known]))
        )
        stderr[slopes[..., ~known].any(axis=-1)] = np.nan
        columns = {
            "mean": values[0],
            "mean_stderr": stderr[0],
            "intercept": values[1],
            "intercept_stderr": stderr[1],
        }
        return pd.DataFrame(columns, list(self._dataset.sample.names))

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct peaks that the search found, this fit's first.

        For each: ``loglik``; the largest moduli of the inverse poles and zeros, where 1 is the unit
        circle; how many ``starts`` ended there; and the ``model``, which can start another fit.
        """
        estimate, layout = self._estimate, self._layout
        peaks = estimate.peaks or ((estimate.loglik, estimate.theta, estimate.beta, 1),)
        rows = [
            (
                loglik,
                *admissible.radii(self.template._form, theta),
                starts,
                layout.model(layout.report(theta, beta)),
            )
            for loglik, theta, beta, starts in peaks
        ]
        return pd.DataFrame(
            rows,
            columns=["loglik", "largest_inverse_pole", "largest_inverse_zero", "starts", "model"],
        )

    @property
    def trace(self) -> pd.DataFrame | None:
        """For HRK, a row for each iteration, and one for stage III. Otherwise None."""
        if self._estimate.trace is None:
            return None
        table = pd.DataFrame(self._estimate.trace)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="iteration"))

    @property
    def ic_table(self) -> pd.DataFrame | None:
        """The orders that `fit_ar`, or HRK's long autoregression, compared. Otherwise None."""
        criteria = self._estimate.criteria
        return None if criteria is None else pd.DataFrame(criteria).rename_axis("order")

    @property
    def long_ar_order(self) -> int | None:
        """The order of HRK's long autoregression, if it ran one."""
        return self._estimate.long_ar_order

    def expectations(self, horizon: int, *, exog: Any = None) -> pd.DataFrame:
        """At each date t, the expectation of ``y[t + horizon]`` given the data up to t."""
        sample, m = self._dataset.sample, self.template.n_series
        check.few_states(m * check.count("horizon", horizon))
        path = self._layout.mean_path(self._params, self._dataset.ahead(horizon, exog)[1])
        w = sample.values - path[: len(sample.index)]
        states = filtering.filtered_means(self._layout.system(self._params, w, horizon), w)
        states[: max(self._given - 1, 0)] = np.nan
        return sample.frame(states[:, horizon * m : (horizon + 1) * m] + path[horizon:])

    def granger_test(self, causing: Any, caused: Any = None) -> ChiSquareTest:
        """Test that the past of `causing` does not help to predict `caused` one step ahead.

        Each is a name or a list of names; `caused` is all other series by default. The test takes
        the MA terms into account, and uses the fit's kind of covariance.
        """
        names, n = self._dataset.sample.names, self.template.n_params
        sources = check.positions("series", causing, names)
        targets = [
            i
            for i in check.positions("series", caused, names)
            if caused is not None or i not in sources
        ]
        if not targets or set(sources) & set(targets):
            raise ArgumentError("causing and caused must name different series.")
        found = hypotheses.granger(
            self.template._form, self._params[:n], self._cov[:n, :n], sources, targets
        )
        radius, rows = 1 / abs(self.model.poles()).min(initial=np.inf), self._rows_estimated_on()
        # Dickey and Fuller's 5% points for rows (root - 1), with a constant and with a trend.
        if radius > max(1 - (21.8 if self._dataset.terms.trend == "ct" else 14.1) / rows, 0.8):
            warn(
                f"The model has a pole of modulus {1 / radius:.4f}, so the series may have unit "
                "roots. This test then rejects too often. Test the differences.",
                UnitRootWarning,
            )
        first, second = (", ".join(str(names[i]) for i in part) for part in (sources, targets))
        return ChiSquareTest(
            "Granger causality test", f"{first} does not help to predict {second}", *found
        )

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
            ``"delta"``, ``"bootstrap"``, or for `Signs` also ``"rotations"``.
        rng
            Seeds the bootstrap and the rotations.
        impulse, response
            The names of the shocks and series to keep.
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
            The bootstrap's refits; ``"residual"``, ``"wild"`` or ``"block"``; the block length.
        bias_correct
            Take the estimator's bias out of the bands: all of it for a bootstrap, and that of sigma
            for the delta method. The estimate stays as it is, and the band reaches to it.
        n_jobs, progress
            Its workers, and whether a long run shows a bar.
        """
        scheme = Scheme(shocks, ordering, self._dataset)
        what = structural.quantity(
            self, scheme, steps, impulse, response, cumulative=cumulative, levels=levels, size=size
        )
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return structural.responses(self, what, options)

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
        scheme = Scheme(shocks, ordering, self._dataset)
        what = structural.quantity(
            self,
            scheme,
            steps,
            impulse,
            response,
            cumulative=cumulative,
            levels=levels,
            shares=True,
        )
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return structural.responses(self, what, options)

    def structural_shocks(
        self, shocks: Any = "cholesky", rng: Seed = None, *, ordering: Any = None
    ) -> Shocks:
        """The shocks date by date. The arguments are those of `irf`."""
        scheme = Scheme(shocks, ordering, self._dataset)
        values = identified.structural_shocks(self, scheme, rng)[2]
        return Shocks(Sample(values, tuple(scheme.labels), self._dataset.sample.index))

    def historical_decomposition(
        self, shocks: Any = "cholesky", rng: Seed = None, *, ordering: Any = None
    ) -> HistoricalDecomposition:
        """What each shock has added to each series; with the baseline, it sums to the data."""
        return identified.history(self, Scheme(shocks, ordering, self._dataset), rng)

    @check.flags
    def append(self, y_new: Any, *, exog: Any = None, refit: bool = False) -> "Fit":
        """The fit on its data and these later rows, which are in levels if it has a `transform`.

        The parameters stay, unless `refit` estimates them again from where they are.
        """
        return self._moved(self._dataset.appended(y_new, exog), refit)

    @check.flags
    def apply(self, y: Any, *, exog: Any = None, refit: bool = False) -> "Fit":
        """The fit on other data with the same series. A trend and seasons follow the dates."""
        dataset = self._dataset.applied(y, exog)
        return self._moved(dataset.timed_like(self._estimated_on), refit)

    def plot_roots(self, ax: Any = None) -> Any:
        """The inverse poles and zeros, with the unit circle. Takes and returns one axes."""
        return model_plots.roots(self.model, ax)

    def plot_spectrum(self, ax: Any = None) -> canvas.Grid:
        """The model's spectra against the periodograms. Takes and returns m axes."""
        return model_plots.spectra(self.model, self._deviations(self.impute().mean.to_numpy()), ax)

    @check.flags
    def plot_autocorr(
        self, ax: Any = None, *, lags: int = 20, partial: bool = False
    ) -> canvas.Grid:
        """The model's correlations against the sample's. Takes and returns ``(m, m)`` axes."""
        values = self.impute().mean.to_numpy() if partial else self._dataset.sample.values
        return model_plots.correlations(
            self.model, self._deviations(values), self._few_lags(lags), partial, ax
        )

    @property
    def _data(self) -> Data:
        return arrays(self._dataset)

    def _as_estimated(self) -> "Fit":
        if self._dataset is self._estimated_on:
            return self
        return Fit(self._estimate, self._estimated_on, self._cov_options)

    def _moved(self, dataset: Dataset, again: bool) -> "Fit":
        if again:
            fresh = replace(dataset, clock=None)
            same = np.array_equal(fresh.x, dataset.x)
            estimate = refit.refit_checked(self._estimate, fresh.sample, arrays(fresh), same)
            other = Fit(estimate, fresh, self._cov_options)._warned()
        else:
            other = self._on(dataset)
        other._warn_if_belied()
        return other

    def _on(self, dataset: Dataset) -> "Fit":
        other, y = copy.copy(self), dataset.sample.values
        layout = replace(self._layout, origin=dataset.origin)
        first = 0 if self.method == "exact" else self._estimate.counted.argmax()
        counted = ~np.isnan(y).all(axis=1) & (np.arange(len(y)) >= first)
        check.count("The number of rows that the likelihood counts", int(counted.sum()), 1)
        other._set(_dataset=dataset, _layout=layout, _counted=counted, _covs=self._covs)
        other._set(loglik=float(other._innovations.loglik_by_row[counted].sum()))
        return other

    def _deviations(self, values: Array) -> Sample:
        sample = self._dataset.sample
        return Sample(
            values - self._layout.mean_path(self._params, self._dataset.x),
            sample.names,
            sample.index,
        )

    def _source(self) -> covariance.Source:
        original = self._as_estimated()
        return refit.source(self._estimate, original._layout, original._data)

    def _rows_estimated_on(self) -> int:
        return int(self._estimate.counted.sum())

    @property
    def _given(self) -> int:
        return self._estimate.given

    def _unbiased(self) -> tuple[Array, float]:
        if self._estimate.is_textbook:
            return self._params, 1.0
        return self._layout.unbiased(self._params, self._rows_estimated_on())

    def _process(self, params: Array, x: Array) -> Process:
        y, path = self._dataset.sample.values, self._layout.mean_path(params, x)
        return Process(self._layout.system(params, y - path[: len(y)]), path)

    def _filter(self) -> filtering.Innovations:
        return self._layout.innovations(self._params, *self._data[:2], self.method == "exact")

    def _convergence(self) -> tuple[str, str]:
        if self._estimate.options.get("maxiter") == 1:
            return "Iterations:", "1, as asked"
        return super()._convergence()

    def _description(self) -> report.Description:
        return report.describe_varma(self)

    def _dynamic_parameters(self) -> int:
        return int(self.template._form.moves(slice(0, -1)).sum())
