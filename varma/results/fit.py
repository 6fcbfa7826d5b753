"""A fitted VARMA model."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError
from varma._progress import bars
from varma._types import Array, MaybeNone
from varma.analysis import cointegration
from varma.estimation.criteria import Criterion, as_criterion
from varma.models.model import Model
from varma.models.template import Template, template_of
from varma.records.varma import AppliedVarma
from varma.results.methods import charts, nowcasts, posterior, structural
from varma.results.result import Result, announced


class Fit(Result[AppliedVarma]):
    """The result of `varma.fit`, `varma.hrk` and `varma.fit_ar`.

    `params` holds the template's theta, and then each regressor's coefficients for all series.
    What concerns cointegration is None for a fit without `rank`.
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
            f"{self.method}, {self.n_valid} observations, loglik {self.loglik:.3f}{self._state}>"
        )

    @check.flags
    def prune(self, ic: Criterion | Literal["hq"] = "bic", *, progress: bool = True) -> "Fit":
        """Set insignificant lag coefficients to zero, and refit.

        The coefficient with the smallest t-ratio goes first, the others' ratios are revised, and so
        on while the criterion falls. For BIC that is while some ratio is below
        ``sqrt(log(n_valid))``, 2.3 for 200 observations; for AIC the limit is 1.4. Means,
        regressors, sigma and cointegrating relations with their loadings all stay.

        Parameters
        ----------
        ic
            ``"bic"``, ``"hqic"`` or ``"aic"``.
        progress
            Whether a long run shows a bar.

        Returns
        -------
        Fit
            By the same method; but by conditional maximum likelihood for a VAR from least squares
            or `fit_ar`. Its standard errors take the zeros as known, so they are too small. A fit
            that was moved to other data, or made by `at`, is first refitted.

        Examples
        --------
        >>> y = varma.Model(ar=[[0.6, 0], [0.4, 0.5]]).simulate(500, rng=0)
        >>> varma.fit(y, order=(2, 0)).prune().params.index[:4].tolist()
        ['ar1[y1,y1]', 'ar1[y2,y1]', 'ar1[y2,y2]', 'chol[y1,y1]']
        """
        applied, ic = self._inner, as_criterion(ic)
        if applied.estimation.estimator.has_prior:
            raise ArgumentError(
                "A prior shrinks insignificant coefficients already, and leaves no criterion by "
                "which to prune. Fit with method='penalised' in the place of prior=."
            )
        with bars(progress):
            estimation = applied.estimation
            if applied.is_moved or estimation.estimate.imposed:
                estimation = estimation.refitted(applied.dataset)
            return announced(Fit, AppliedVarma.of(estimation.pruned(ic)))

    @property
    def model(self) -> Model:
        """The fitted model. Its mean is that at which all other regressors are zero."""
        return self._inner.model

    @cached_property
    def template(self) -> Template:
        """The template that was fitted."""
        return template_of(self._inner.spec.form, self._inner.dataset.sample.names)

    @property
    def method(self) -> str:
        """One of exact, conditional, penalised, hrk, ols, yule-walker, whittle and minnesota."""
        return self._inner.estimation.estimator.name

    @property
    def constants(self) -> pd.DataFrame:
        """Each series' mean and each equation's intercept, with their standard errors."""
        values, stderr = self._inner.estimation.constants()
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
        With a prior, ``loglik`` includes its log density, up to a constant. A penalised fit has a
        further column, ``penalty``: its maxima are those of ``loglik - penalty``.
        """
        estimate, spec = self._inner.estimation.estimate, self._inner.estimation.estimate.spec
        maxima = estimate.maxima or ((self.loglik, estimate.theta, estimate.coefs, 1),)
        rows = [
            (
                loglik,
                *spec.form.radii(theta),
                starts,
                self._inner.model_at(spec.report(theta, coefs)),
            )
            for loglik, theta, coefs, starts in maxima
        ]
        columns = ["loglik", "largest_inverse_pole", "largest_inverse_zero", "starts", "model"]
        table = pd.DataFrame(rows, columns=columns)
        if spec.penalty is None or spec.prior is not None or not estimate.maxima:
            return table
        penalty = [spec.penalty.value(spec.form.reduced(one.theta).ma) for one in estimate.maxima]
        return table.assign(loglik=table["loglik"] + penalty, penalty=penalty)

    @property
    def trace(self) -> pd.DataFrame | MaybeNone:
        """For HRK, a row for each iteration, and one for stage III. Otherwise None."""
        if self._inner.estimation.estimate.trace is None:
            return None
        table = pd.DataFrame(self._inner.estimation.estimate.trace)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="iteration"))

    @property
    def ic_table(self) -> pd.DataFrame | MaybeNone:
        """The orders that `fit_ar`, or HRK's long autoregression, compared. Otherwise None."""
        criteria = self._inner.estimation.estimate.criteria
        return None if criteria is None else pd.DataFrame(criteria).rename_axis("order")

    @property
    def long_ar_order(self) -> int | MaybeNone:
        """The order of HRK's long autoregression, if it ran one."""
        return self._inner.estimation.estimate.long_ar_order

    @property
    def volatility(self) -> pd.DataFrame:
        """The standard deviation of each series' shock at each date, as known a period before."""
        return self._dataset.sample.frame(self._inner.volatility)

    @property
    def shifts(self) -> pd.DataFrame:
        """The one-off shifts of the level, at the dates that have any, in the units of `data`.

        With a prior, no structure and t shocks, they are the part of a residual beyond four
        standard deviations, for the series that are differenced once. They do not propagate.
        """
        shifts = self._inner.shifts
        return self._dataset.sample.frame(shifts)[shifts.any(axis=1)]

    @property
    def rank(self) -> int | MaybeNone:
        """The number of cointegrating relations."""
        return self._inner.spec.form.rank

    @property
    def alpha(self) -> pd.DataFrame | MaybeNone:
        """The loadings, series by relation: how fast each series corrects each deviation."""
        return self._block(cointegration.matrix, "alpha")

    @property
    def beta(self) -> pd.DataFrame | MaybeNone:
        """The relations' weights, series by relation. The first rows are I unless you chose."""
        return self._block(cointegration.matrix, "beta")

    @property
    def alpha_stderr(self) -> pd.DataFrame | MaybeNone:
        """The standard errors of `alpha`; zero where it is fixed."""
        return self._block(cointegration.stderr, "alpha")

    @property
    def beta_stderr(self) -> pd.DataFrame | MaybeNone:
        """The standard errors of `beta`; zero where it is fixed."""
        return self._block(cointegration.stderr, "beta")

    @property
    def relations(self) -> pd.DataFrame | MaybeNone:
        """Each relation's deviation from its mean path, date by date. Gaps are imputed."""
        if self.rank is None:
            return None
        index = self._dataset.sample.index.copy()
        return pd.DataFrame(cointegration.relations(self._inner), index, self._relation_names)

    def _block(self, part: Callable[[AppliedVarma, str], Array], name: str) -> pd.DataFrame | None:
        if self.rank is None:
            return None
        names = list(self._dataset.sample.names)
        return pd.DataFrame(part(self._inner, name), names, self._relation_names)

    @property
    def _relation_names(self) -> list[str]:
        return [f"ec{j + 1}" for j in range(self.rank or 0)]
