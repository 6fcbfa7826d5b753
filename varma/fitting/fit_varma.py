"""The entry point `fit`, and the plan that turns its arguments into an estimator and a form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal, get_args

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, warn
from varma._parallel import workers
from varma._progress import bars
from varma._types import BySeries, Shaped, TableLike
from varma.data.aggregates import AggregateKind
from varma.data.dataset import Dataset
from varma.data.differencing import Transforms
from varma.data.regressors import ExogIn, Seasons, Trend
from varma.diagnostics.misspecification import misspecifications
from varma.estimation import minnesota
from varma.estimation.applied import AppliedVarma
from varma.estimation.covariance import CovarianceKind, CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.estimator import Estimator, Request, estimator_for, method_names
from varma.estimation.minnesota import Minnesota
from varma.estimation.registry import ESTIMATORS
from varma.fitting import forms
from varma.fitting.arguments import RankRule, Search, Structure, UserStart
from varma.fitting.cointegration import Relations
from varma.fitting.fit import Fit
from varma.fitting.result import wrap_and_warn
from varma.fitting.selection import candidate_forms
from varma.model.distributions import NOISES, NoiseName
from varma.model.model import Model
from varma.model.template import Template

Method = Literal["exact", "conditional", "penalised", "penalized", "hrk", "ols"]
METHODS = get_args(Method)


@check.flags
def fit(
    y: TableLike,
    template: Template | None = None,
    *,
    order: Sequence[int] | None = None,
    kronecker: BySeries | None = None,
    degree: int | None = None,
    seasonal_order: Sequence[int] | None = None,
    rank: int | RankRule | None = None,
    relations: Relations | TableLike | None = None,
    prior: Literal["minnesota"] | Minnesota | None = None,
    noise: NoiseName = "normal",
    method: Method | None = None,
    trend: Trend = "c",
    seasonal: Seasons = False,
    exog: TableLike | None = None,
    exog_lags: int = 0,
    exog_in: ExogIn | None = None,
    transform: Transforms = None,
    aggregate: Mapping[Any, AggregateKind | tuple[AggregateKind, int]] | None = None,
    fixed: Mapping[str, float] | Shaped | None = None,
    starts: Search | int | Model | Fit | Shaped = "auto",
    maxiter: int | None = None,
    cov: CovarianceKind = "hessian",
    hac_lags: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a VARMA model, by maximum likelihood, by penalised likelihood or with a prior.

    Parameters
    ----------
    y
        A DataFrame, Series, array or lists, ``(time, series)``. NaN is a missing value.
    template, order, kronecker, degree
        The model's form: a `Template`; the orders ``(p, q)``; the Kronecker indices of an echelon
        form, in the order of the series or by name in a dict or Series; or only their sum, the
        McMillan degree, for which the estimate of `cca` suggests a well-conditioned echelon form.
        Give at most one. Without any, `select_form` chooses it.
    seasonal_order
        ``(P, D, Q, s)``: seasonal AR and MA factors, and D differences at the lag s.
    rank
        The number of cointegrating relations among the levels, or ``"auto"`` for `rank_test`'s.
        p then counts the lags of the levels.
    relations
        Known or restricted relations: a dict of weights such as ``{"long": 1, "short": -1}``, a
        list of those, or a ``(series, rank)`` array. NaN is a weight to estimate. `Relations`,
        with `rank`, puts the same linear restrictions on all of them.
    prior
        ``"minnesota"`` or a `Minnesota`. Without a form it chooses the lags, an MA term for
        each equation and its tightness, and ties any aggregates to the other series by bridge
        equations. With a form, the estimate is the posterior mode.
    noise
        The error distribution: ``"normal"``; ``"t"``, which gives outliers less weight; or
        ``"t-garch"``, which adds GARCH variances. The last two condition on the first p dates.
    method
        ``"exact"`` maximum likelihood; ``"conditional"``, which conditions on the first p dates;
        ``"penalised"`` (or ``"penalized"``), whose penalty keeps the MA roots off the unit circle,
        and which is the one to forecast with; ``"hrk"``, the Hannan-Rissanen-Kavalieris (HRK)
        regressions of `hrk`; or ``"ols"``, the textbook VAR for ``order=(p, 0)``, with all
        regressors in the equation and sigma divided by T less their number. It leaves out the rows
        that lack a value or a lag.

        With a form, the default is exact for normal noise and conditional for the others.
        Without one, that likelihood is maximised from the penalised estimate, which is kept unless
        this converges with MA roots clear of the circle; ``fit.method`` says which. A prior without
        a form is estimated equation by equation; naming a method gives the joint posterior
        mode instead, always with the penalty.
    trend
        ``"n"`` for no mean, ``"c"`` for a constant one, ``"ct"`` to add a linear trend. With
        `rank`, ``"c"`` is a mean in the relations, ``"drift"`` lets the levels trend, and ``"ct"``
        the relations too.
    seasonal
        Add seasonal dummies: True for monthly or quarterly dates, or the period. A list of names
        gives dummies only to those series, and the others then have no seasonal pattern.
    exog, exog_lags, exog_in
        Regressors, and how many of their lags. In the ``"mean"`` they make a regression with VARMA
        errors; in the ``"equation"`` their effects pass through the AR part (a VARMAX). By default
        in the equation for ``method="ols"`` and for a prior without a form, else in the mean.
    transform
        ``"log"``, ``"diff"``, ``"log-diff"``, ``"diff2"``, ``"log-diff2"``, ``"growth-diff"``,
        ``"level"`` or a FRED code: one for all series, a list, or a dict by name.
    aggregate
        The series that are seen only as a ``"mean"``, ``"sum"`` or ``"last"`` value over several
        periods, such as ``{"gdp": "mean"}`` for quarters among months. See `join_frequencies`.
    fixed
        Known values of parameters, by their names in ``fit.params``:
        ``{"ar1[realgdp,unemp]": 0, "mean[unemp]": 5}``. They are not in `params`.
    starts
        ``"auto"``, ``"thorough"``, ``"hrk"`` for that single start, a number of starts, or a
        `Model`, a `Fit` or its `params` to start from. A model or a fit also gives the default
        form, and to ``method="hrk"`` its first residuals. For a penalised fit or without a
        form, ``"auto"`` is the HRK start, and five more with `rank`. The search is repeatable.
    maxiter
        The maximum number of iterations from each start: by default 3000, and 1 for HRK.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.
    n_jobs
        Threads for the starts; -1 for all processors that the process may use.
    progress
        Whether a long run shows a bar.

    Returns
    -------
    Fit

    Notes
    -----
    The model is ``a0 w[t] = ar1 w[t-1] + ... + a0 u[t] + ma1 u[t-1] + ...``, where w is the
    transformed data less their mean, and the shocks u have the covariance sigma. The exact
    likelihood draws the values before the sample from the stationary distribution, and allows
    missing values. The conditional one takes the first p observations as given and earlier shocks
    as zero. Either is maximised by BFGS. It can have several local maxima, so the search uses
    several starts, among them the estimate of `hrk`. A cointegrated model is fitted in its
    error-correction form.

    The penalty grows without bound as an MA root nears the unit circle, but not with the sample
    size. So the penalised estimate has the asymptotic distribution of the maximum likelihood one.
    The Minnesota prior shrinks each equation towards a univariate model, distant lags the most.

    References
    ----------
    - Hannan, E. J. and M. Deistler (1988). *The Statistical Theory of Linear Systems*. Wiley.
    - Johansen, S. (1995). *Likelihood-Based Inference in Cointegrated Vector Autoregressive
      Models*. Oxford University Press.
    - Litterman, R. B. (1986). Forecasting with Bayesian vector autoregressions: five years of
      experience. *Journal of Business and Economic Statistics* 4(1), 25-38.
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.

    Examples
    --------
    >>> fit = varma.fit(varma.datasets.nile(), order=(1, 1))
    >>> fit.converged, round(fit.loglik, 2)
    (True, -637.04)
    """
    plan = Plan.of(
        template=template,
        order=order,
        kronecker=kronecker,
        degree=degree,
        seasonal_order=seasonal_order,
        rank=rank,
        relations=relations,
        prior=prior,
        noise=noise,
        method=method,
        exog_in=None if exog is None else exog_in,
        fixed=fixed,
        starts=starts,
        maxiter=maxiter,
        cov=cov,
        hac_lags=hac_lags,
        n_jobs=n_jobs,
    )
    placement = (exog_in or "mean") if exog is None else plan.exog_in
    terms = trend, transform, seasonal, exog, exog_lags, placement
    has_rank = plan.structure.is_cointegrated(starts)
    _, D, _, period = plan.structure.seasons
    dataset = Dataset.of(
        y, *terms, cointegrated=has_rank, seasonal_diff=(D, period), aggregate=aggregate
    )
    with bars(progress):
        result = wrap_and_warn(Fit, applied := plan.run(dataset))
    for category, text in misspecifications(applied):
        warn(text, category)
    return result


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `fit`, without the data, and the estimator that they select."""

    estimator: Estimator
    request: Request  # without the prior, which needs the names of the series
    structure: Structure  # the orders, Kronecker indices or template, and any seasons and rank
    prior: Minnesota | None
    start: UserStart  # the argument `starts`
    exog_in: str  # where regressors enter, if there are any
    cov: CovarianceOptions

    @classmethod
    def of(
        cls,
        *,
        template: Template | None = None,
        order: Sequence[int] | None = None,
        kronecker: BySeries | None = None,
        degree: int | None = None,
        seasonal_order: Sequence[int] | None = None,
        rank: int | str | None = None,
        relations: object = None,
        prior: str | Minnesota | None = None,
        noise: str = "normal",
        method: str | None = None,
        exog_in: str | None = None,
        fixed: object = None,
        starts: object = "auto",
        maxiter: int | None = None,
        cov: str = "hessian",
        hac_lags: int | None = None,
        n_jobs: int | None = None,
    ) -> "Plan":
        """Check these arguments of `fit`, and choose the estimator.

        Pass `exog_in` only if there are regressors, since it takes part in the choice.
        """
        cov_options, threads = CovarianceOptions.of(cov, hac_lags), workers(n_jobs)
        options = {} if maxiter is None else {"maxiter": check.count("maxiter", maxiter, 1)}
        seasons = forms.as_seasonal_order(seasonal_order)
        structure = Structure(template, order, kronecker, seasons, rank, relations, degree)
        prior, errors = minnesota.as_prior(prior), NOISES[check.choice("noise", noise, NOISES)]
        if fixed is not None and not isinstance(fixed, Mapping | pd.Series):
            raise ArgumentTypeError(f"fixed must be a dict of values by name, not {fixed!r}.")
        start, fixed = UserStart(starts), {} if fixed is None else dict(fixed.items())
        if method is not None:
            method = check.choice("method", method, [*method_names(), "penalized"])
            method = "penalised" if method == "penalized" else method

        needs: dict[str, object] = {} if prior is None else {"prior": True}
        if not errors.is_gaussian:
            needs["t shocks"] = noise
        has_form = not structure.is_empty or start.brings_form
        prior_chooses = prior is not None and not has_form and not method  # the lags and MA terms
        if prior_chooses and not fixed and exog_in != "mean":
            estimator = ESTIMATORS["minnesota"]
        else:
            estimator = estimator_for(method, needs)
        estimator.require(needs)
        estimator.require_covariance(cov)
        # A prior keeps the regressors in the equation under `fixed` too, unless a mean is fixed.
        fixes_mean = any(str(name).startswith("mean[") for name in fixed)
        in_equation = estimator.in_equation or (prior_chooses and not fixes_mean)
        exog_in = ("equation" if in_equation else "mean") if exog_in is None else exog_in
        request = Request(
            options, cov, errors, fixed=fixed, start=start, threads=threads, may_penalise=not method
        )
        return cls(estimator, request, structure, prior, start, exog_in, cov_options)

    def run(self, dataset: Dataset) -> AppliedVarma:
        """Estimate the model on a dataset, after choosing its form if the call gave none."""
        forms.require_seasons(dataset, self.structure.seasons)
        self.start.warn_of_other_transform(dataset)
        estimator, request, prior = self.estimator, self.request, self.prior
        if estimator.has_prior and not estimator.is_joint and max(dataset.spans) > 1:
            # Equation by equation, each aggregate needs a bridge equation on a series of a higher
            # frequency. If there is no such series, the joint posterior mode is used.
            estimator = ESTIMATORS["bridge" if min(dataset.spans) == 1 else "exact mode"]
        if prior is not None:
            request = replace(request, prior=minnesota.by_position(prior, dataset.sample.names))
        if self.structure.is_empty and not self.start.brings_form:
            form = estimator.default_form(dataset, estimator.with_options(request))
        elif prior is not None and (prior.lags or not prior.ma):
            raise ArgumentError(
                "A prior's lags and ma are for a fit without an order or a template. Leave "
                "them out."
            )
        else:
            form = self.structure.form(dataset, self.start)
        if form is None:
            estimate = _estimate_chosen_form(estimator, dataset, request)
        else:
            estimate = estimator.run(dataset, request, form)
        return AppliedVarma.of(VarmaEstimation(estimate, dataset, self.cov))


def _estimate_chosen_form(estimator: Estimator, dataset: Dataset, request: Request) -> Estimate:
    """Fit the forms of `select_form`, best first, until one converges to an invertible model.

    The forms are ranked for normal shocks and without fixed values, so the winner may fail here.
    A fit that reaches the user's maxiter, or whose estimator need not converge, is accepted too.
    If none is accepted, return the first that could be estimated.
    """
    estimator.require({**request.needs(dataset), **request.options, "form selection": True})
    # Under t shocks any estimator takes missing values, as exact ML does under normal shocks.
    checker = estimator if request.noise.is_gaussian else ESTIMATORS["exact"]
    estimates, errors = [], []
    for form in candidate_forms(dataset, checker, request.fixed):
        try:
            estimates.append(estimate := estimator.run(dataset, request, form, is_chosen=True))
        except DataError as error:  # too few rows for this form under this likelihood
            errors.append(error)
            continue
        was_cut_short = estimate.iterations >= request.options.get("maxiter", inf)
        if estimate.status == "converged" or was_cut_short or not estimator.must_converge:
            return estimate
    if not estimates:
        raise errors[0]
    return estimates[0]
