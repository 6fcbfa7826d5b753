"""The entry points `fit_ar`, `hrk` and `cca`, whose estimators need only regressions."""

from collections.abc import Sequence
from typing import Literal

from varma import _checks as check
from varma._types import BySeries, TableLike
from varma.data.dataset import Dataset
from varma.data.differencing import Transforms
from varma.estimation import autoregression
from varma.estimation.applied import AppliedVarma
from varma.estimation.covariance import CovarianceKind, CovarianceOptions
from varma.estimation.estimate import Criterion, as_criterion
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.estimator import Request
from varma.estimation.hrk import PresampleRule
from varma.estimation.registry import ESTIMATORS
from varma.fitting.fit import Fit
from varma.fitting.forms import as_form
from varma.fitting.result import wrap_and_warn
from varma.model.template import Template


@check.flags
def fit_ar(
    y: TableLike,
    *,
    p_max: int | None = None,
    ic: autoregression.Criterion = "aic",
    method: autoregression.Method = "ols",
    mean: autoregression.Mean = "sample",
    common_sample: bool = False,
    transform: Transforms = None,
    cov: CovarianceKind = "hessian",
    hac_lags: int | None = None,
) -> Fit:
    """Fit an autoregression, and choose its order.

    Parameters
    ----------
    y
        ``(time, series)``. Least squares leaves out the rows that lack a value or a lag, and then
        compares all orders on the same dates. The other methods need complete data.
    p_max
        The largest order; by default ``10 log10(T) / series``, or what the sample allows.
    ic
        ``"aic"``, ``"bic"``, or ``"max"`` for the order `p_max`. See ``fit.ic_table``.
    method
        ``"ols"``, ``"yule-walker"`` or ``"whittle"``. The last two solve the same equations, and
        always give a stationary model.
    mean
        ``"sample"`` subtracts the sample mean, ``"intercept"`` adds a constant to the regression
        (least squares only), and ``"zero"`` does neither. Trending data need the intercept.
    common_sample
        Compare all orders on the same dates, those after the first `p_max`. By default each order
        uses all the dates that it can, as the chosen one always does. Least squares only.
    transform
        Logs or differences, as for `fit`.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.

    Returns
    -------
    Fit

    Notes
    -----
    A VAR of every order from 0 to `p_max` is estimated, and the one with the lowest criterion is
    kept. Least squares conditions on the first p observations. The Yule-Walker equations match the
    model's autocovariances to the sample's up to the lag p, and Whittle's recursion solves them one
    order after another.

    References
    ----------
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.
    - Whittle, P. (1963). On the fitting of multivariate autoregressions, and the approximate
      canonical factorization of a spectral density matrix. *Biometrika* 50, 129-134.

    Examples
    --------
    >>> varma.fit_ar(varma.datasets.nile(), ic="bic").template.order
    (1, 0)
    """
    cov_options = CovarianceOptions.of(cov, hac_lags)
    estimator = ESTIMATORS[check.choice("method", method, autoregression.METHODS)]
    dataset = _with_mean(y, mean, transform)
    options: dict[str, object] = {"p_max": p_max, "ic": ic, "mean": mean}
    if common_sample:
        options["common_sample"] = True
    estimate = estimator.run(dataset, Request(options, cov))
    return wrap_and_warn(Fit, AppliedVarma.of(VarmaEstimation(estimate, dataset, cov_options)))


@check.flags
def hrk(
    y: TableLike,
    template: Template | None = None,
    *,
    order: Sequence[int] | None = None,
    kronecker: BySeries | None = None,
    e: TableLike | None = None,
    maxiter: int = 1,
    tol: float = 1e-3,
    p_max: int | None = None,
    ic: autoregression.Criterion = "aic",
    mean: autoregression.Mean = "sample",
    stage3: bool = False,
    presample: PresampleRule = "auto",
    transform: Transforms = None,
    cov: CovarianceKind = "hessian",
    hac_lags: int | None = None,
) -> Fit:
    """Estimate a VARMA model by the Hannan-Rissanen-Kavalieris regressions.

    Parameters
    ----------
    y
        Complete data, ``(time, series)``.
    template, order, kronecker
        The form, as for `fit`; give exactly one. Restrictions that tie coefficients together,
        and those on sigma, are dropped with a warning.
    e
        Estimates of the shocks, shaped like y, to use instead of a long autoregression's residuals.
        They may have gaps.
    maxiter, tol
        Repeat with the new residuals until no parameter moves by more than `tol`.
    p_max, ic
        The long autoregression's largest order and criterion, as for `fit_ar`.
    mean
        ``"sample"``, ``"intercept"`` or ``"zero"``, as for `fit_ar`.
    stage3
        Finish with one Gauss-Newton step on the conditional likelihood, which makes the estimate
        asymptotically efficient.
    presample
        How the residuals start. ``"zero"`` takes all values before the sample to be at the mean,
        as the textbook and the R package RLDM do. ``"condition"`` takes the first p observations as
        given. ``"auto"`` is ``"zero"``, unless that distorts the residuals of series that look
        non-stationary.
    transform
        Logs or differences, as for `fit`.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.

    Returns
    -------
    Fit

    Notes
    -----
    Stage I estimates the shocks as the residuals of a long autoregression. Stage II regresses each
    series on the lagged series and estimated shocks that its equation contains. Further iterations
    repeat stage II with the residuals of the last estimate. The estimate is consistent and needs no
    numerical optimisation, but it is not efficient without stage III.

    References
    ----------
    - Hannan, E. J. and M. Deistler (1988). *The Statistical Theory of Linear Systems*. Wiley.
    - Hannan, E. J. and J. Rissanen (1982). Recursive estimation of mixed autoregressive-moving
      average order. *Biometrika* 69(1), 81-94.

    Examples
    --------
    >>> y = varma.Model(ar=0.7, ma=0.4).simulate(5000, rng=0)
    >>> varma.hrk(y, order=(1, 1)).params.round(1).tolist()[:2]
    [0.7, 0.4]
    """
    cov_options = CovarianceOptions.of(cov, hac_lags)
    dataset = _with_mean(y, mean, transform)
    form = as_form(dataset.sample, template, order, kronecker)
    stage1 = {"e": e, "p_max": p_max, "ic": ic, "mean": mean}
    later_stages = {"maxiter": maxiter, "tol": tol, "stage3": stage3, "presample": presample}
    estimate = ESTIMATORS["hrk"].run(dataset, Request({**stage1, **later_stages}, cov), form)
    return wrap_and_warn(Fit, AppliedVarma.of(VarmaEstimation(estimate, dataset, cov_options)))


def cca(
    y: TableLike,
    degree: int | None = None,
    *,
    ic: Criterion | Literal["hq"] = "bic",
    horizon: int | None = None,
    mean: Literal["sample", "zero"] = "sample",
    transform: Transforms = None,
) -> Fit:
    """Estimate a VARMA model by canonical correlation analysis (CCA), a subspace method.

    It needs no choice of a form and no optimiser, and depends on neither the order nor the units of
    the series. The estimate is always stationary and invertible.

    Parameters
    ----------
    y
        Complete, stationary data, ``(time, series)``.
    degree
        The McMillan degree: the number of states, or the sum of the Kronecker indices. By default
        `ic` chooses it.
    ic
        ``"bic"``, ``"hqic"`` or ``"aic"``.
    horizon
        The number of past periods, and of future ones. By default it is one more than the order of
        the VAR that AIC chooses, or as many as the degree needs.
    mean
        ``"sample"`` subtracts the sample mean, and ``"zero"`` does not.
    transform
        Logs or differences, as for `fit`.

    Returns
    -------
    Fit
        In an echelon form, with the canonical correlations as `Fit.singular_values`. Its standard
        errors come from 400 bootstrap draws, and take the degree as known.

    Notes
    -----
    The n combinations of the past that correlate most with the future estimate the state of
    ``x[t+1] = A x[t] + K u[t]``, ``w[t] = C x[t] + u[t]``. Regressions on them give the matrices.
    The degree minimises ``T log det(sigma)`` plus the criterion's penalty for ``2 n m`` parameters.

    References
    ----------
    - Bauer, D. (2001). Order estimation for subspace methods. *Automatica* 37(10), 1561-1573.
    - Larimore, W. E. (1983). System identification, reduced-order filtering and modeling via
      canonical variate analysis. *Proceedings of the American Control Conference*, 445-451.

    Examples
    --------
    >>> y = varma.Model([[0.8, 0], [0, 0]], [[0.4, 0], [0, 0]]).simulate(500, rng=0)
    >>> len(varma.cca(y).model.innovation_form()[0])
    1
    """
    dataset = _with_mean(y, check.choice("mean", mean, ("sample", "zero")), transform)
    options = {"degree": degree, "ic": as_criterion(ic), "horizon": horizon}
    estimate = ESTIMATORS["cca"].run(dataset, Request(options))
    estimation = VarmaEstimation(estimate, dataset, CovarianceOptions())
    return wrap_and_warn(Fit, AppliedVarma.of(estimation))


def _with_mean(y: TableLike, mean: str, transform: Transforms) -> Dataset:
    """Return the checked dataset, with a constant unless `mean` is "zero"."""
    is_zero = check.choice("mean", mean, autoregression.MEANS) == "zero"
    return Dataset.of(y, "n" if is_zero else "c", transform)
