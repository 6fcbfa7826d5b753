"""Maximum likelihood for a VARMA model."""

from collections.abc import Sequence
from typing import Any

from varma import _checks as check
from varma._errors import ArgumentError, ModelError
from varma._progress import bars
from varma._running import workers
from varma.api.regressions import run_hrk
from varma.api.selection import choose_kronecker
from varma.api.structure import as_template
from varma.data.dataset import Dataset
from varma.estimation import ml
from varma.estimation.refit import require_estimable
from varma.models.model import Model
from varma.models.template import Template
from varma.results.fit import Fit, arrays
from varma.results.inference import covariance_options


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
    exog_in: str = "mean",
    transform: Any = None,
    starts: str | int | Model | Fit = "auto",
    maxiter: int = ml.MAXITER,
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
        ``"exact"``; ``"conditional"``, which starts from a zero presample and leaves out the first
        p rows; or ``"hrk"``, which is `hrk` with its defaults.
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
        `Model` or `Fit` to climb from. The same call always gives the same result.
    maxiter
        The most iterations from any one start.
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
    check.choice("method", method, ("exact", "conditional", "hrk"))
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
    if template is None and isinstance(starts, Fit):
        template = starts.template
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
        return run_hrk(template, dataset, options, mean="sample" if data.x.size else "zero")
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
    model = starts.model if isinstance(starts, Fit) else starts
    if model.n_series != template.n_series:
        raise ModelError(f"starts has {model.n_series} series, but y has {template.n_series}.")
    theta = template._locate(model)
    if theta is None:
        theta = template._nearest(model)[0]
    if isinstance(starts, Fit) and starts._dataset.terms == dataset.terms:
        return theta, starts._estimate.beta
    if dataset.terms.names == ["mean"] and model.mean.any():
        return theta, model.mean[:, None]
    return theta, None
