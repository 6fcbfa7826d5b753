"""Maximum likelihood for a VARMA model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._progress import bars
from varma._running import workers
from varma.api import starts as warm
from varma.api.selection import choose_form
from varma.api.structure import as_form
from varma.data.dataset import Dataset
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.regression.hrk import estimate_hrk
from varma.estimation.regression.ols import estimate_ols
from varma.models.model import Model
from varma.models.parts.specification import Specification
from varma.models.template import Template
from varma.records.varma import VarmaRecord
from varma.results.fit import Fit
from varma.results.inference import announced

_IN_MEAN = check.DefaultText("mean")
_MAXITER = check.DefaultCount(MAXITER)
_TEXTBOOK = (
    "method='ols' needs order=(p, 0). varma.fit_ar chooses the lags, and method='conditional' "
    "takes MA terms and restrictions."
)


@check.flags
def fit(
    y: Any,
    template: Template | None = None,
    *,
    order: Sequence[int] | None = None,
    kronecker: Sequence[int] | None = None,
    method: str = "exact",
    trend: str = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: str = _IN_MEAN,
    transform: Any = None,
    fixed: Mapping[str, float] | None = None,
    starts: str | int | Model | Fit | pd.Series = "auto",
    maxiter: int = _MAXITER,
    cov: str = "hessian",
    hac_lags: int | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a VARMA model by maximum likelihood.

    Parameters
    ----------
    y
        A DataFrame, Series, array or lists, ``(time, series)``. NaN is a missing value.
    template, order, kronecker
        The structure, in one of three ways. Without any, `select_kronecker` chooses it.
    method
        ``"exact"``; ``"conditional"``, which takes the first p rows as given; ``"hrk"``, which is
        `hrk` with its defaults; or ``"ols"``, the textbook VAR for ``order=(p, 0)``. That has all
        terms in the equation, and divides sigma by the rows less the regressors.
    trend
        ``"n"`` for no mean, ``"c"`` for a constant one, ``"ct"`` to add a linear trend.
    seasonal
        Add seasonal dummies: True for monthly or quarterly dates, or the period.
    exog, exog_lags, exog_in
        Regressors, and how many of their lags. In the ``"mean"`` they make a regression with VARMA
        errors; in the ``"equation"`` their effects pass through the AR part (a VARMAX).
    transform
        ``"log"``, ``"diff"``, ``"log-diff"``, ``"diff2"``, ``"log-diff2"``, ``"growth-diff"``,
        ``"level"`` or a FRED code: one for all series, a list, or a dict by name.
    fixed
        Known values of parameters, by their names in ``fit.params``:
        ``{"ar1[realgdp,unemp]": 0, "mean[unemp]": 5}``. They leave `params`.
    starts
        ``"auto"``, ``"thorough"``, ``"hrk"`` for that single start, a number of starts, or a
        `Model`, a `Fit` or its `params` to climb from. The same call always gives the same result.
        HRK takes its first noise from a model.
    maxiter
        The most iterations from any one start; for HRK, 1 by default.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.
    n_jobs
        Threads for the starts; -1 for all processors.
    progress
        Whether a long run shows a bar.

    Examples
    --------
    >>> fit = varma.fit(varma.datasets.nile(), order=(1, 1))
    >>> fit.converged, round(fit.loglik, 2)
    (True, -637.04)
    """
    options, threads = CovarianceOptions.of(cov, hac_lags), workers(n_jobs)
    methods = {"exact": "exact", "conditional": "conditional", "hrk": "hrk", "ols": "textbook"}
    estimator = ESTIMATORS[methods[check.choice("method", method, methods)]]
    if method == "ols" and exog is not None and isinstance(exog_in, check.Default):
        exog_in = "equation"
    check.count("maxiter", maxiter, 1)
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in)
    sample = dataset.sample
    form = as_form(sample, template, order, kronecker)
    if form is None and method == "ols":
        raise ArgumentError(_TEXTBOOK)
    with bars(progress):
        form = form or warm.form_of(starts, sample) or choose_form(dataset, estimator)
        lags = max(form.p, dataset.terms.lags * (method == "ols"))
        spec = Specification.of(form, dataset, estimator.presample(lags))
        estimator.require_estimable(spec, dataset)
        spec = _fixing(spec, fixed, dataset)
        if method == "ols":
            estimate = _textbook(spec, dataset, starts, maxiter)
        elif method == "hrk":
            estimate = _regressions(spec, dataset, starts, maxiter)
        else:
            first, names = warm.as_starts(starts, spec, dataset), sample.names
            estimate = estimate_ml(
                spec, sample.values, dataset.x, first, maxiter=maxiter, threads=threads, names=names
            )
    return announced(Fit, VarmaRecord.of(estimate, dataset, options))


def _fixing(spec: Specification, fixed: Any, dataset: Dataset) -> Specification:
    if fixed is None:
        return spec
    if not isinstance(fixed, Mapping | pd.Series):
        raise ArgumentTypeError(f"fixed must be a dict of values by name, not {fixed!r}.")
    return spec.fixing(fixed, spec.names(dataset.sample.names, dataset.terms.names))


def _regressions(spec: Specification, dataset: Dataset, starts: Any, maxiter: int) -> Estimate:
    if spec.regression.inputs or not spec.regression.free.all():
        raise ArgumentError(
            "exog_in='equation', and fixed means or regression coefficients, need method='exact' "
            "or 'conditional'."
        )
    return estimate_hrk(
        spec,
        dataset.sample.values,
        dataset.x,
        warm.first_noise(starts, spec, dataset),
        names=dataset.sample.names,
        mean="sample" if dataset.x.size else "zero",
        maxiter=1 if isinstance(maxiter, check.Default) else maxiter,
    )


def _textbook(spec: Specification, dataset: Dataset, starts: Any, maxiter: int) -> Estimate:
    if dataset.terms.exog and not dataset.terms.in_equation:
        raise ArgumentError(
            "method='ols' puts regressors into the equation. For exog_in='mean', use "
            "method='conditional'."
        )
    if not isinstance(maxiter, check.Default) or not isinstance(starts, str) or starts != "auto":
        raise ArgumentError("method='ols' does not iterate. Leave out starts and maxiter.")
    if spec.form.q or not spec.form.is_unrestricted or not spec.regression.free.all():
        raise ArgumentError(_TEXTBOOK)
    return estimate_ols(spec, dataset.sample.values, dataset.x)
