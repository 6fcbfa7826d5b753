"""The public class of a fitted VARMA model."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._progress import bars
from varma._types import Array, MaybeNone
from varma.analysis import cointegration
from varma.estimation.applied import AppliedVarma
from varma.estimation.estimate import Criterion, as_criterion
from varma.model.model import Model
from varma.model.template import Template, template_of
from varma.results.methods import charts, nowcasts, posterior, structural
from varma.results.result import Result, wrap_and_warn


class Fit(Result[AppliedVarma]):
    """The result of `varma.fit`, `varma.hrk` and `varma.fit_ar`.

    `params` lists the template's free parameters, and then each regressor's coefficients for all
    series. The attributes that describe cointegration are None for a fit without `rank`.
    """

    irf = structural.irf
    fevd = structural.fevd
    structural_shocks = structural.structural_shocks
    historical_decomposition = structural.historical_decomposition
    first_stage = structural.first_stage
    granger_test = structural.granger_test

    sample = posterior.sample
    to_arviz = posterior.to_arviz

    expectations = nowcasts.expectations
    nowcast = nowcasts.nowcast
    news = nowcasts.news

    plot_volatility = charts.plot_volatility
    plot_roots = charts.plot_roots
    plot_spectrum = charts.plot_spectrum
    plot_autocorr = charts.plot_autocorr
    plot_relations = charts.plot_relations

    def __repr__(self) -> str:
        return (
            f"<varma.Fit: {self._inner.label} in {self._inner.spec.form.m} series, "
            f"{self.method}, {self.n_valid} observations, loglik {self.loglik:.3f}{self._status}>"
        )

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
            refitted by conditional maximum likelihood. Its standard errors take the zeros as known,
            so they are too small. A fit from `apply`, `append` or `at` is refitted before pruning.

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
            if self._inner.is_moved or estimation.estimate.imposed:
                estimation = estimation.refitted(self._dataset)
            return wrap_and_warn(Fit, AppliedVarma.of(estimation.pruned(ic)))

    @property
    def model(self) -> Model:
        """The fitted model. Its mean applies when all regressors but the constant are zero."""
        return self._inner.model

    @cached_property
    def template(self) -> Template:
        """The template that was fitted: which coefficients are free, fixed or tied."""
        return template_of(self._inner.spec.form, self._inner.dataset.sample.names)

    @property
    def method(self) -> str:
        """The estimator's name.

        It is exact, conditional, penalised, hrk, ols, yule-walker, whittle or minnesota.
        """
        return self._inner.estimation.estimator.name

    @property
    def constants(self) -> pd.DataFrame:
        """Each series' mean and each equation's intercept, with their standard errors."""
        (mean, intercept), stderr = self._inner.estimation.constants()
        columns = ["mean", "mean_stderr", "intercept", "intercept_stderr"]
        values = np.column_stack([mean, stderr[0], intercept, stderr[1]])
        return pd.DataFrame(values, list(self._dataset.sample.names), columns)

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
    def volatility(self) -> pd.DataFrame:
        """The conditional standard deviation of each series' shock, given the earlier dates."""
        return self._dataset.sample.frame(self._inner.volatility)

    @property
    def shifts(self) -> pd.DataFrame:
        """The one-off shifts of the level, at the dates that have any, in the units of `data`.

        Only a fit with a prior and t shocks, and without an order, Kronecker indices or a template,
        has shifts. In a series that is differenced once, a shift is the part of a residual beyond
        four standard deviations. It does not propagate through the lags.
        """
        shifts = self._inner.shifts
        return self._dataset.sample.frame(shifts)[shifts.any(axis=1)]

    @property
    def rank(self) -> int | MaybeNone:
        """The number of cointegrating relations."""
        return self._inner.spec.form.rank

    @property
    def alpha(self) -> pd.DataFrame | MaybeNone:
        """The loading matrix, (series, relations): each series' speed of error correction."""
        return self._by_relation(cointegration.alpha_or_beta, "alpha")

    @property
    def beta(self) -> pd.DataFrame | MaybeNone:
        """The cointegrating vectors, (series, relations). By default the first rows are I."""
        return self._by_relation(cointegration.alpha_or_beta, "beta")

    @property
    def alpha_stderr(self) -> pd.DataFrame | MaybeNone:
        """The standard errors of `alpha`; zero where it is fixed."""
        return self._by_relation(cointegration.alpha_or_beta_stderr, "alpha")

    @property
    def beta_stderr(self) -> pd.DataFrame | MaybeNone:
        """The standard errors of `beta`; zero where it is fixed."""
        return self._by_relation(cointegration.alpha_or_beta_stderr, "beta")

    @property
    def relations(self) -> pd.DataFrame | MaybeNone:
        """The cointegrating relations less their deterministic terms, with gaps imputed."""
        if self.rank is None:
            return None
        index = self._dataset.sample.index.copy()
        return pd.DataFrame(
            cointegration.equilibrium_errors(self._inner), index, self._relation_names
        )

    def _by_relation(self, compute: Callable[..., Array], name: str) -> pd.DataFrame | None:
        """Label the (series, relations) matrix that `compute` gives for "alpha" or "beta"."""
        if self.rank is None:
            return None
        series = list(self._dataset.sample.names)
        return pd.DataFrame(compute(self._inner, name), series, self._relation_names)

    @property
    def _relation_names(self) -> list[str]:
        return [f"ec{j + 1}" for j in range(self.rank or 0)]
