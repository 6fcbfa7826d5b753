"""What VARMA and state space fits share."""

from dataclasses import replace
from typing import Any, Self, TypeVar

import pandas as pd

from varma import _checks as check
from varma._errors import ModelError, warn
from varma._files import File
from varma._types import Array
from varma.analysis.forecast import forecasting
from varma.data.dataset import Dataset
from varma.estimation.covariance.sandwich import CovarianceKind, CovarianceOptions
from varma.models.immutable import Facade, wrap
from varma.records.base import AppliedModel
from varma.results.methods import forecasts, inference, posterior
from varma.results.methods import residuals as of_residuals
from varma.storage import documents

R = TypeVar("R", bound=AppliedModel)
F = TypeVar("F", bound="Result[Any]")


def announced(kind: type[F], applied: AppliedModel) -> F:
    """A new estimate as a public fit, with its warnings."""
    for note in applied.estimation.estimate.notes:
        warn(note.text, note.category)
    return wrap(kind, applied)


class Result(Facade[R]):
    """Labels a record's values, and moves it to other data."""

    conf_int = inference.conf_int
    to_frame = inference.to_frame
    wald_test = inference.wald_test
    summary = inference.summary

    log_density = posterior.log_density
    draws = posterior.draws
    at = posterior.at

    impute = forecasts.impute
    predict = forecasts.predict
    forecast = forecasts.forecast

    diagnostics = of_residuals.diagnostics
    portmanteau = of_residuals.portmanteau
    normality_test = of_residuals.normality_test
    plot_diagnostics = of_residuals.plot_diagnostics

    @property
    def loglik(self) -> float:
        """The log-likelihood of the `n_valid` observations, constants included."""
        return self._inner.loglik

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return bool(self._inner.estimation.estimate.converged)

    @property
    def iterations(self) -> int:
        """The iterations that led to the estimate."""
        return int(self._inner.estimation.estimate.iterations)

    @property
    def params(self) -> pd.Series:
        """The estimated parameters."""
        return self._series(self._inner.params, "estimate")

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the warnings that the estimation gave."""
        return tuple(note.text for note in self._inner.estimation.notes)

    @property
    def n_valid(self) -> int:
        """The number of observations in the log-likelihood."""
        return int(self._inner.counted.sum())

    @property
    def loglik_per_obs(self) -> float:
        """``loglik / n_valid``."""
        return self.loglik / self.n_valid

    @property
    def aic(self) -> float:
        """``-2 loglik + 2 k``, where k counts all of `params`."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """``-2 loglik + k log(n_valid)``."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """``-2 loglik + 2 k log(log(n_valid))``."""
        return self._criterion("hqic")

    @property
    def cov_type(self) -> str:
        """The kind of `cov` and `stderr`."""
        return self._inner.estimation.cov_options.kind

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`, computed on first use. NaN where the data say nothing."""
        return pd.DataFrame(
            self._inner.estimation.cov,
            self._inner.estimation.names,
            self._inner.estimation.names,
            copy=True,
        )

    @property
    def stderr(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series(self._inner.estimation.stderr, "stderr")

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

    def with_cov(self, cov: CovarianceKind, hac_lags: int | None = None) -> Self:
        """The same fit with another kind of covariance, without refitting.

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
        return self._moved(dataset.timed_like(self._inner.estimation.dataset), refit)

    def save(self, path: File) -> None:
        """Write the fit and its data to one file, which `varma.load` reads.

        Parameters
        ----------
        path
            The file's name; one that exists is replaced, atomically. Or a binary file object,
            which stays open.

        Examples
        --------
        >>> import tempfile
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/var.varma")
        """
        documents.save(self._inner, path)

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner}

    @property
    def _dataset(self) -> Dataset:
        return self._inner.dataset

    @property
    def _state(self) -> str:
        """The end of its repr."""
        applied = self._inner
        if applied.estimation.estimate.imposed:
            return ", at given parameters"
        failed = (
            ""
            if self.converged or not applied.estimation.estimator.must_converge
            else ", NOT converged"
        )
        if applied.estimation.chains:
            failed += (
                ", sampled with WARNINGS"
                if applied.estimation.chains.doubts(applied.estimation.names)
                else ", sampled"
            )
        return failed

    def _criterion(self, ic: str) -> float:
        if ic not in (criteria := self._inner.criteria):
            raise ModelError(
                "A fit with a prior has no information criteria: it is not at the likelihood's "
                "maximum, and its shrunk parameters do not count in full. Compare by "
                "varma.backtest."
            )
        return criteria[ic]

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._inner.estimation.names, name=name, copy=True)

    def _moved(self, dataset: Dataset, refit: bool) -> Self:
        old = self._inner
        applied = old.of(old.estimation.refitted(dataset)) if refit else old.on(dataset)
        other = announced(type(self), applied) if refit else wrap(type(self), applied)
        forecasting.warn_of_misfit(applied)
        return other
