"""The entry points `fit_ar` and `hrk`, whose estimators need only regressions."""

from collections.abc import Sequence

from varma import _checks as check
from varma.api.arguments import TableLike
from varma.api.arguments.structure import as_form
from varma.data.dataset import Dataset
from varma.data.differencing import Transforms
from varma.estimation.covariance.sandwich import CovarianceKind, CovarianceOptions
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.estimators.base import Request
from varma.estimation.regression import ar
from varma.estimation.regression.hrk import PresampleRule
from varma.models.template import Template
from varma.records.varma import VarmaRecord
from varma.results.fit import Fit
from varma.results.result import announced


@check.flags
def fit_ar(
    y: TableLike,
    *,
    p_max: int | None = None,
    ic: ar.Criterion = "aic",
    method: ar.Method = "ols",
    mean: ar.Mean = "sample",
    common_sample: bool = False,
    transform: Transforms = None,
    cov: CovarianceKind = "hessian",
    hac_lags: int | None = None,
) -> Fit:
    """Fit an autoregression, and choose its order.

    Parameters
    ----------
    y
        Complete data, ``(time, series)``.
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
        Score all orders on the dates after `p_max`, not each on as many as it can use. The chosen
        order is then fitted on all of its dates. Least squares only.
    transform
        Logs or differences, as for `fit`.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> varma.fit_ar(varma.datasets.nile(), ic="bic").template.order
    (1, 0)
    """
    options = CovarianceOptions.of(cov, hac_lags)
    estimator = ESTIMATORS[check.choice("method", method, ar.METHODS)]
    dataset = _with_mean(y, mean, transform)
    keywords: dict[str, object] = {"p_max": p_max, "ic": ic, "mean": mean}
    if common_sample:
        keywords["common_sample"] = True
    estimate = estimator.run(dataset, Request(keywords, cov))
    return announced(Fit, VarmaRecord.of(estimate, dataset, options))


@check.flags
def hrk(
    y: TableLike,
    template: Template | None = None,
    *,
    order: Sequence[int] | None = None,
    kronecker: Sequence[int] | None = None,
    e: TableLike | None = None,
    maxiter: int = 1,
    tol: float = 1e-3,
    p_max: int | None = None,
    ic: ar.Criterion = "aic",
    mean: ar.Mean = "sample",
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
        The structure, in one of three ways. Ties and a restricted sigma are dropped with a warning.
    e
        Estimates of the noise, shaped like y, in the place of a long autoregression's residuals.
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
        as the textbook and RLDM do. ``"condition"`` takes the first p observations as given.
        ``"auto"`` is ``"zero"``, unless that distorts the residuals of series that look
        non-stationary.
    transform
        Logs or differences, as for `fit`.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> y = varma.Model(ar=0.7, ma=0.4).simulate(5000, rng=0)
    >>> varma.hrk(y, order=(1, 1)).params.round(1).tolist()[:2]
    [0.7, 0.4]
    """
    options = CovarianceOptions.of(cov, hac_lags)
    dataset = _with_mean(y, mean, transform)
    form = as_form(dataset.sample, template, order, kronecker)
    keywords = {
        "e": e,
        "maxiter": maxiter,
        "tol": tol,
        "p_max": p_max,
        "ic": ic,
        "mean": mean,
        "stage3": stage3,
        "presample": presample,
    }
    estimate = ESTIMATORS["hrk"].run(dataset, Request(keywords, cov), form)
    return announced(Fit, VarmaRecord.of(estimate, dataset, options))


def _with_mean(y: TableLike, mean: str, transform: Transforms) -> Dataset:
    """Return the checked dataset, with a constant unless `mean` is "zero"."""
    return Dataset.of(y, "n" if check.choice("mean", mean, ar.MEANS) == "zero" else "c", transform)
