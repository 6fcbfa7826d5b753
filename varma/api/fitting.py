"""Maximum likelihood for a VARMA model."""

from collections.abc import Sequence
from typing import Any

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._progress import bars
from varma._running import workers
from varma._types import Array
from varma.api.regressions import run_hrk
from varma.api.selection import choose_kronecker
from varma.api.structure import as_template
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.sample import Sample
from varma.data.variation import require_rows
from varma.estimation import ml
from varma.estimation.ols import estimate_ols
from varma.estimation.refit import require_estimable
from varma.estimation.regression import static_coefficients
from varma.models.model import Model
from varma.models.polynomials import inverse_filter
from varma.models.template import Template
from varma.results.fit import Fit, arrays
from varma.results.inference import covariance_options

_IN_MEAN = check.DefaultText("mean")
_MAXITER = check.DefaultCount(ml.MAXITER)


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
    starts: str | int | Model | Fit = "auto",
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
    starts
        ``"auto"``, ``"thorough"``, ``"hrk"`` for that single start, a number of starts, or a
        `Model` or `Fit` to climb from. The same call always gives the same result. HRK takes
        its first noise from a `Model` or `Fit`.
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
    options = covariance_options(cov, hac_lags)
    check.choice("method", method, ("exact", "conditional", "hrk", "ols"))
    if method == "ols" and exog is not None:
        if exog_in == "mean" and not isinstance(exog_in, check.Default):
            raise ArgumentError(
                "method='ols' puts regressors into the equation. For exog_in='mean', use "
                "method='conditional'."
            )
        exog_in = "equation" if exog_in == "mean" else exog_in
    has_maxiter = not isinstance(maxiter, check.Default)
    threads = workers(n_jobs)
    maxiter = check.count("maxiter", maxiter, 1)
    dataset = Dataset.of(
        y,
        trend,
        transform=transform,
        seasonal=seasonal,
        exog=exog,
        exog_lags=exog_lags,
        exog_in=exog_in,
    )
    sample, data = dataset.sample, arrays(dataset)
    template = as_template(sample, template, order, kronecker)
    if method == "ols":
        if has_maxiter or starts != "auto":
            raise ArgumentError("method='ols' does not iterate. Leave out starts and maxiter.")
        return _textbook(template, dataset, options)
    if template is None and isinstance(starts, Fit):
        template = starts.template
        if _order_of(starts, sample) != list(range(template.n_series)) and (
            template != Template.pq(template.n_series, *template.order)
        ):
            raise ArgumentError(
                "The template of starts is for the series in the order "
                f"{check.listing(starts.data)}. Put the columns of y in that order."
            )
    elif template is None and isinstance(starts, Model):
        template = Template.pq(starts.n_series, *starts.order)
    elif template is None:
        require_estimable(Template.pq(len(sample.names), 0, 0), sample, data, method)
        with bars(progress):
            template = choose_kronecker(dataset).fit.template
    require_estimable(template, sample, data, method)
    dataset.require_independent_regressors()
    if method == "hrk":
        if dataset.terms.in_equation:
            raise ArgumentError("exog_in='equation' needs method='exact' or 'conditional'.")
        return run_hrk(
            template,
            dataset,
            options,
            _noise(starts, dataset),
            mean="sample" if data.x.size else "zero",
            maxiter=maxiter if has_maxiter else 1,
        )
    first = _starts(starts, template, dataset)
    with bars(progress):
        estimate = ml.estimate_ml(
            template, data, method, first, maxiter=maxiter, threads=threads, names=sample.names
        )
    return Fit(estimate, dataset, options)._warned()


def _starts(starts: Any, template: Template, dataset: Dataset) -> ml.Starts:
    if isinstance(starts, str):
        return check.choice("starts", starts, ("auto", "hrk", "thorough"))
    if not isinstance(starts, Model | Fit):
        return check.count("starts (or 'auto', 'hrk', 'thorough', a Model or a Fit)", starts, 1)
    model = _model(starts, dataset.sample)
    theta = template._locate(model)
    if theta is None:
        theta = template._nearest(model)[0]
    if isinstance(starts, Fit) and starts._dataset.terms == dataset.terms:
        elapsed = dates.rows_between(starts._estimated_on.levels.index, dataset.levels.index)
        if not elapsed or len(dataset.terms.shift) < 2:
            return theta, starts._estimate.beta[_order_of(starts, dataset.sample)]
    if dataset.terms.names == ["mean"] and model.mean.any():
        return theta, model.mean[:, None]
    return theta, None


def _model(starts: Model | Fit, sample: Sample) -> Model:
    """The model to start from, with its series in the order of the sample's."""
    if isinstance(starts, Fit):
        return starts.model._reordered(_order_of(starts, sample))
    if starts.n_series != len(sample.names):
        raise ModelError(f"starts has {starts.n_series} series, but y has {len(sample.names)}.")
    return starts


def _order_of(starts: Fit, sample: Sample) -> list[int]:
    """Where each series stands in the fit: by name, or by position if no name has moved."""
    theirs, ours = starts._dataset.sample.names, sample.names
    if len(theirs) != len(ours):
        raise ModelError(f"starts has {len(theirs)} series, but y has {len(ours)}.")
    if set(theirs) == set(ours):
        return [theirs.index(name) for name in ours]
    if any(name in theirs and theirs.index(name) != i for i, name in enumerate(ours)):
        raise ArgumentError(
            f"starts is a fit to {check.listing(theirs)}, but y has {check.listing(ours)}. Use the "
            "same series, or pass starts.model to match them by position."
        )
    return list(range(len(ours)))


def _noise(starts: Any, dataset: Dataset) -> Array | None:
    """The first estimate of the noise for HRK: the residuals of a model, if one is given."""
    if isinstance(starts, Model | Fit):
        y, model = dataset.sample.values, _model(starts, dataset.sample).invertible()
        w = y - dataset.x @ static_coefficients(y, dataset.x).T
        return inverse_filter(*model._reduced, w, len(model.ar))
    if starts not in ("auto", "hrk", 1):
        raise ArgumentError(
            f"method='hrk' does not search, so starts={starts!r} cannot act. Give a Model or a "
            "Fit, or use method='exact'."
        )
    return None


def _textbook(template: Template | None, dataset: Dataset, cov: tuple[str, int | None]) -> Fit:
    m = len(dataset.sample.names)
    if template is None or template != Template.pq(m, template.order[0], 0):
        raise ArgumentError(
            "method='ols' needs order=(p, 0). varma.fit_ar chooses the lags, and "
            "method='conditional' takes MA terms and restrictions."
        )
    data, p = arrays(dataset), template.order[0]
    require_estimable(template, dataset.sample, data, "ols")
    given = max(p, dataset.terms.lags)
    require_rows(dataset.sample, ml.rows_needed(template, data.x.shape[1]) + given - p, "this VAR")
    dataset.require_independent_regressors()
    return Fit(estimate_ols(data, p, given), dataset, cov)._warned()
