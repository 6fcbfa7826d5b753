"""Maximum likelihood for a VARMA model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import gcd
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._progress import bars
from varma._running import workers
from varma.api.arguments import starts as warm
from varma.api.arguments.structure import as_seasonal_order
from varma.api.choices import Structure
from varma.api.selection import choose_form
from varma.data.dataset import Dataset
from varma.estimation.bayes import minnesota
from varma.estimation.bayes.bridge import estimate_bridges
from varma.estimation.bayes.equations import estimate_equations
from varma.estimation.bayes.minnesota import Minnesota
from varma.estimation.bayes.mode import with_prior
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.estimate import Estimate
from varma.estimation.estimators import ESTIMATORS, Estimator
from varma.estimation.likelihood.ml import estimate_ml
from varma.estimation.optimise.schedule import MAXITER
from varma.estimation.regression import johansen
from varma.estimation.regression.hrk import estimate_hrk
from varma.estimation.regression.ols import estimate_ols
from varma.models.model import Model
from varma.models.parametrisation.bilinear import Bilinear
from varma.models.parts.noise import KINDS as NOISES
from varma.models.parts.noise import Noise
from varma.models.parts.observation import Observation
from varma.models.parts.specification import Specification
from varma.models.template import Template
from varma.records.varma import VarmaRecord
from varma.results.fit import Fit
from varma.results.inference import announced

_EXACT = check.DefaultText("exact")
_IN_MEAN = check.DefaultText("mean")
_MAXITER = check.DefaultCount(MAXITER)
_TEXTBOOK = (
    "method='ols' needs order=(p, 0). varma.fit_ar chooses the lags, and method='conditional' "
    "takes MA terms, restrictions, seasons and rank=."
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
    prior: str | Minnesota | None = None,
    noise: str = "normal",
    method: str = _EXACT,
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
    prior
        ``"minnesota"`` or a `Minnesota`. Without a structure it chooses the lags, an MA term for
        each equation and its tightness, and ties any aggregates to the other series by bridge
        equations. With a structure, the estimate is the posterior mode.
    noise
        ``"normal"``; ``"t"``, which weighs outliers down; or ``"t-garch"``, whose scales also
        change with the recent shocks. The last two condition on the first p dates.
    method
        ``"exact"``; ``"conditional"``, which conditions on the first p dates; ``"hrk"``, which is
        `hrk` with its defaults; or ``"ols"``, the textbook VAR for ``order=(p, 0)``. That has all
        terms in the equation, and divides sigma by T less the number of regressors.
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
        periods, such as ``{"gdp": "mean"}`` for quarters among months. See `join_frequencies`.
    fixed
        Known values of parameters, by their names in ``fit.params``:
        ``{"ar1[realgdp,unemp]": 0, "mean[unemp]": 5}``. They leave `params`.
    starts
        ``"auto"``, ``"thorough"``, ``"hrk"`` for that single start, a number of starts, or a
        `Model`, a `Fit` or its `params` to start from. The same call always gives the same result.
        HRK takes its first noise from a model.
    maxiter
        The most iterations from any one start; for HRK, 1 by default.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.
    n_jobs
        Threads for the starts; -1 for all processors.
    progress
        Whether a long run shows a bar.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = varma.fit(varma.datasets.nile(), order=(1, 1))
    >>> fit.converged, round(fit.loglik, 2)
    (True, -637.04)
    """
    options, threads = CovarianceOptions.of(cov, hac_lags), workers(n_jobs)
    check.count("maxiter", maxiter, 1)
    named = Structure(
        template, order, kronecker, as_seasonal_order(seasonal_order), rank, relations
    )
    settings, shocks = minnesota.as_prior(prior), Noise(check.choice("noise", noise, NOISES))
    is_automatic = settings is not None and named.is_empty and isinstance(starts, str | int)
    by_equation = (
        is_automatic
        and fixed is None
        and (exog is None or _is_default(exog_in) or exog_in == "equation")
        and _is_default(method)
    )
    estimator = _estimator(method, by_equation, settings is not None, shocks, options)
    if exog is not None and _is_default(exog_in) and estimator.is_sigma_unbiased:
        exog_in = "equation"
    dataset = Dataset.of(
        y,
        trend,
        transform,
        seasonal,
        exog,
        exog_lags,
        exog_in,
        cointegrated=named.is_cointegrated(starts),
        seasonal_diff=named.seasonal_diff,
        aggregate=aggregate,
    )
    _require_seen_seasons(dataset)
    if by_equation and max(dataset.spans) > 1:
        by_equation = min(dataset.spans) == 1  # a bridge needs a fine series to rest on
        estimator = ESTIMATORS["bridge" if by_equation else "exact"]
    observed = Observation.of(dataset)[1]
    if method == "ols" and named.is_empty:
        raise ArgumentError(_TEXTBOOK)
    with bars(progress):
        if settings is not None and is_automatic:
            form = named.for_prior(settings, dataset, by_equation)
        else:
            form = named.form(dataset, starts, settings) or choose_form(
                dataset, estimator if shocks.is_normal else ESTIMATORS["exact"]
            )
        presample = estimator.presample(form, dataset.terms.lags * (method == "ols"))
        spec = replace(Specification.of(form, dataset, presample), noise=shocks)
        if settings is not None and not by_equation:
            ESTIMATORS["minnesota"].require_estimable(spec, dataset)
            spec = with_prior(spec, observed, dataset.x, minnesota.settings(settings, dataset))
        estimator.require_estimable(spec, dataset)
        spec = _fixing(spec, fixed, dataset)
        if settings is not None and by_equation:
            _require_no_search("A prior without a structure", starts, maxiter)
            by_parts = estimate_bridges if max(dataset.spans) > 1 else estimate_equations
            estimate = by_parts(spec, observed, dataset.x, minnesota.settings(settings, dataset))
        elif method in ("ols", "hrk"):
            estimate = (_textbook if method == "ols" else _regressions)(
                spec, dataset, starts, maxiter
            )
        elif johansen.applies(spec):
            estimate = johansen.estimate_johansen(spec, observed, dataset.x)
        else:
            first, names = warm.as_starts(starts, spec, dataset), dataset.sample.names
            estimate = estimate_ml(
                spec, observed, dataset.x, first, maxiter=maxiter, threads=threads, names=names
            )
    return announced(Fit, VarmaRecord.of(estimate, dataset, options))


def _is_default(value: Any) -> bool:
    return isinstance(value, check.Default)


def _estimator(
    method: str, by_equation: bool, has_prior: bool, noise: Noise, cov: CovarianceOptions
) -> Estimator:
    methods = {"exact": "exact", "conditional": "conditional", "hrk": "hrk", "ols": "textbook"}
    key = methods[check.choice("method", method, methods)]
    if has_prior and cov.kind != "hessian":
        raise ArgumentError(f"cov={cov.kind!r} is for a fit without a prior. Leave it out.")
    if (has_prior or not noise.is_normal) and method in ("ols", "hrk"):
        raise ArgumentError(
            f"method={method!r} takes no prior and only normal noise. Leave it out."
        )
    if not noise.is_normal and method == "exact" and not _is_default(method):
        raise ArgumentError(
            f"noise={noise.kind!r} has no exact likelihood: it conditions on the first "
            "observations. Leave out method."
        )
    return ESTIMATORS["minnesota" if by_equation else key if noise.is_normal else "conditional"]


def _require_seen_seasons(dataset: Dataset) -> None:
    count, period = dataset.seasonal_diff
    for name, span in zip(dataset.levels.names, dataset.spans, strict=True):
        if count and gcd(span, period) > 1:
            raise ArgumentError(
                f"A seasonal difference needs the level of each season, but {name!r} is seen only "
                f"every {span} rows, so it could be neither imputed nor forecast. Set D to 0 in "
                "seasonal_order, or adjust the data for seasons."
            )


def _fixing(spec: Specification, fixed: Any, dataset: Dataset) -> Specification:
    if fixed is None:
        return spec
    if not isinstance(fixed, Mapping | pd.Series):
        raise ArgumentTypeError(f"fixed must be a dict of values by name, not {fixed!r}.")
    return spec.fixing(fixed, spec.names(dataset.sample.names, dataset.terms.names))


def _require_no_search(subject: str, starts: Any, maxiter: int) -> None:
    if not _is_default(maxiter) or not isinstance(starts, str) or starts != "auto":
        raise ArgumentError(f"{subject} does not iterate. Leave out starts and maxiter.")


def _regressions(spec: Specification, dataset: Dataset, starts: Any, maxiter: int) -> Estimate:
    if isinstance(spec.form, Bilinear) or spec.regression.inputs or not spec.regression.free.all():
        raise ArgumentError(
            "rank=, seasonal factors, exog_in='equation', and fixed means or regression "
            "coefficients need method='exact' or 'conditional'."
        )
    return estimate_hrk(
        spec,
        dataset.sample.values,
        dataset.x,
        warm.first_noise(starts, spec, dataset),
        names=dataset.sample.names,
        mean="sample" if dataset.x.size else "zero",
        maxiter=1 if _is_default(maxiter) else maxiter,
    )


def _textbook(spec: Specification, dataset: Dataset, starts: Any, maxiter: int) -> Estimate:
    form = spec.form
    if dataset.terms.exog and not dataset.terms.in_equation:
        raise ArgumentError(
            "method='ols' puts regressors into the equation. For exog_in='mean', use "
            "method='conditional'."
        )
    _require_no_search("method='ols'", starts, maxiter)
    if (
        form.q
        or isinstance(form, Bilinear)
        or not (form.is_unrestricted and spec.regression.free.all())
    ):
        raise ArgumentError(_TEXTBOOK)
    return estimate_ols(spec, dataset.sample.values, dataset.x)
