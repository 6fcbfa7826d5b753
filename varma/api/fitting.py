"""Maximum likelihood for a VARMA model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._progress import bars
from varma._running import workers
from varma.api import starts as warm
from varma.api import structure
from varma.api.rank import rank_table
from varma.api.selection import choose_form
from varma.data.dataset import Dataset
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.regression import johansen
from varma.estimation.regression.hrk import estimate_hrk
from varma.estimation.regression.ols import estimate_ols
from varma.models.immutable import inner
from varma.models.model import Model
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.parts.observation import Observation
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
    seasonal_order: Sequence[int] | None = None,
    rank: int | str | None = None,
    relations: Any = None,
    method: str = "exact",
    trend: str = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: str = _IN_MEAN,
    transform: Any = None,
    aggregate: Mapping[Any, Any] | None = None,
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
    seasonal_order
        ``(P, D, Q, s)``: seasonal AR and MA factors, and D differences at the lag s.
    rank
        The number of cointegrating relations among the levels, or ``"auto"`` for `rank_test`'s.
        p then counts the lags of the levels.
    relations
        Known or restricted relations: a dict of weights such as ``{"long": 1, "short": -1}``, a
        list of those, or a ``(series, rank)`` array. NaN is a weight to estimate.
    method
        ``"exact"``; ``"conditional"``, which takes the first p rows as given; ``"hrk"``, which is
        `hrk` with its defaults; or ``"ols"``, the textbook VAR for ``order=(p, 0)``. That has all
        terms in the equation, and divides sigma by the rows less the regressors.
    trend
        ``"n"`` for no mean, ``"c"`` for a constant one, ``"ct"`` to add a linear trend. With
        `rank`, ``"c"`` is a mean in the relations, ``"drift"`` lets the levels trend, and ``"ct"``
        the relations too.
    seasonal
        Add seasonal dummies: True for monthly or quarterly dates, or the period.
    exog, exog_lags, exog_in
        Regressors, and how many of their lags. In the ``"mean"`` they make a regression with VARMA
        errors; in the ``"equation"`` their effects pass through the AR part (a VARMAX).
    transform
        ``"log"``, ``"diff"``, ``"log-diff"``, ``"diff2"``, ``"log-diff2"``, ``"growth-diff"``,
        ``"level"`` or a FRED code: one for all series, a list, or a dict by name.
    aggregate
        The series that are seen only as a ``"mean"``, ``"sum"`` or ``"last"`` value over several
        rows, such as ``{"gdp": "mean"}`` for quarters among months. See `join_frequencies`.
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
    seasons = structure.as_seasonal_order(seasonal_order)
    is_given = any(one is not None for one in (template, order, kronecker))
    brought = template if is_given else getattr(starts, "template", None)
    cointegrated = (
        rank is not None
        or relations is not None
        or (isinstance(brought, Template) and inner(brought).rank is not None)
    )
    dataset = Dataset.of(
        y,
        trend,
        transform,
        seasonal,
        exog,
        exog_lags,
        exog_in,
        cointegrated=cointegrated,
        seasonal_diff=(seasons[1], seasons[3]),
        aggregate=aggregate,
    )
    structure.require_seasons(dataset, seasons)
    sample = dataset.sample
    if method == "ols" and not is_given:
        raise ArgumentError(_TEXTBOOK)
    with bars(progress):
        form = structure.as_form(sample, template, order, kronecker) or warm.form_of(starts, sample)
        form = structure.with_seasons(form, seasons)
        if cointegrated:
            form = _error_correction(form, dataset, rank, relations)
        form = form or choose_form(dataset, estimator)
        if isinstance(form, Bilinear) and method in ("ols", "hrk"):
            raise ArgumentError("rank= and seasonal factors need method='exact' or 'conditional'.")
        spec = Specification.of(
            form, dataset, estimator.presample(form, dataset.terms.lags * (method == "ols"))
        )
        estimator.require_estimable(spec, dataset)
        spec = _fixing(spec, fixed, dataset)
        if method == "ols":
            estimate = _textbook(spec, dataset, starts, maxiter)
        elif method == "hrk":
            estimate = _regressions(spec, dataset, starts, maxiter)
        elif johansen.applies(spec):
            estimate = johansen.estimate_johansen(spec, sample.values, dataset.x)
        else:
            first, names = warm.as_starts(starts, spec, dataset), sample.names
            estimate = estimate_ml(
                spec,
                Observation.of(dataset)[1],
                dataset.x,
                first,
                maxiter=maxiter,
                threads=threads,
                names=names,
            )
    return announced(Fit, VarmaRecord.of(estimate, dataset, options))


def _error_correction(
    form: Parametrisation | None, dataset: Dataset, rank: Any, relations: Any
) -> Parametrisation:
    structure.require_levels(dataset)
    form = form or structure.lags_by_bic(dataset)
    if isinstance(rank, str):
        check.choice("rank, unless it is a number,", rank, ("auto",))
        if isinstance(form, Bilinear) or relations is not None:
            raise ArgumentError(
                "rank='auto' goes with order= or kronecker=, and without relations=."
            )
        rank = rank_table(form, dataset).rank
    rank = None if rank is None else check.count("rank", rank)
    return structure.with_relations(form, dataset.sample, rank, relations)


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
