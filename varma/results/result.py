"""The base class of `Fit` and `StateSpaceFit`."""

from dataclasses import replace
from typing import Any, Self, TypeVar

import pandas as pd

from varma import _checks as check
from varma._errors import ModelError, warn
from varma._files import File
from varma._immutable import Facade, wrap
from varma.data.dataset import Dataset
from varma.estimation.applied import AppliedModel
from varma.estimation.covariance import CovarianceKind, CovarianceOptions
from varma.forecasting.forecasts import warn_of_misfit
from varma.io.storage import documents
from varma.results.methods import forecasts, inference, posterior, residuals

R = TypeVar("R", bound=AppliedModel)
F = TypeVar("F", bound="Result[Any]")


def wrap_and_warn(kind: type[F], applied: AppliedModel) -> F:
    """Issue the warnings of a new estimate, and wrap it as a public fit of class `kind`."""
    for note in applied.estimation.estimate.notes:
        warn(note.text, note.category)
    return wrap(kind, applied)


class Result(Facade[R]):
    """The estimates, residuals and methods that VARMA and state space fits have in common."""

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

    diagnostics = residuals.diagnostics
    portmanteau = residuals.portmanteau
    normality_test = residuals.normality_test
    plot_diagnostics = residuals.plot_diagnostics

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
        """The number of iterations that the estimator took."""
        return int(self._inner.estimation.estimate.iterations)

    @property
    def params(self) -> pd.Series:
        """The estimated parameters."""
        applied = self._inner
        return pd.Series(applied.params, applied.estimation.names, name="estimate", copy=True)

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
        """The residuals divided by their standard deviations; NaN outside the likelihood."""
        return self._dataset.sample.frame(self._inner.standardised_residuals)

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

    @check.flags
    def append(self, y_new: Any, *, exog: Any = None, refit: bool = False) -> Self:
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
        return self._on_dataset(self._dataset.appended(y_new, exog), refit)

    @check.flags
    def apply(self, y: Any, *, exog: Any = None, refit: bool = False) -> Self:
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
        dataset = self._dataset.applied(y, exog)
        return self._on_dataset(dataset.timed_like(self._inner.estimation.dataset), refit)

    def save(self, path: File) -> None:
        """Write the fit and its data to one file, which `varma.load` reads.

        Parameters
        ----------
        path
            A file name, or a binary file object, which stays open. An existing file is replaced
            atomically.

        Examples
        --------
        >>> import tempfile
        >>> fit = varma.fit_ar(varma.datasets.us_macro()[["infl", "unemp"]], p_max=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/var.varma")
        """
        documents.write_fit(self._inner, path)

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner}

    @property
    def _dataset(self) -> Dataset:
        return self._inner.dataset

    @property
    def _status(self) -> str:
        """The end of the repr: whether the parameters were given, not converged, or sampled."""
        estimation = self._inner.estimation
        if estimation.estimate.imposed:
            return ", at given parameters"
        has_failed = estimation.estimator.must_converge and not self.converged
        status = ", NOT converged" if has_failed else ""
        if chains := estimation.chains:
            status += ", sampled with WARNINGS" if chains.doubts(estimation.names) else ", sampled"
        return status

    def _criterion(self, ic: str) -> float:
        if ic not in (criteria := self._inner.criteria):
            raise ModelError(
                "A fit with a prior has no information criteria: it is not at the likelihood's "
                "maximum, and its shrunk parameters do not count in full. Compare such fits with "
                "varma.backtest."
            )
        return criteria[ic]

    def _on_dataset(self, dataset: Dataset, refit: bool) -> Self:
        """Return the fit on another dataset, and warn if the model does not suit those data."""
        old = self._inner
        applied = old.of(old.estimation.refitted(dataset)) if refit else old.on(dataset)
        fit = wrap_and_warn(type(self), applied) if refit else wrap(type(self), applied)
        warn_of_misfit(applied)
        return fit
