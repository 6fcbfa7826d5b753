"""Maximum likelihood: `fit`, `fit_state_space`, and the `Likelihood` itself."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, ModelError
from varma._running import workers
from varma._types import Array
from varma.api.regressions import run_hrk
from varma.api.selection import choose_kronecker
from varma.api.structure import as_template
from varma.data.dataset import Dataset
from varma.data.sample import as_sample
from varma.estimation import ml
from varma.estimation.custom import CustomLikelihood, estimate_custom
from varma.estimation.family import Family
from varma.estimation.refit import require_estimable
from varma.models.loglik import METHODS, Loglik
from varma.models.model import Model
from varma.models.statespace import StateSpace, checked_burn
from varma.models.template import Template
from varma.models.transforms import Transform
from varma.results.fit import Fit, arrays
from varma.results.inference import covariance_options
from varma.results.statespace_fit import Solution, StateSpaceFit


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

    Examples
    --------
    >>> fit = varma.fit(varma.datasets.nile(), order=(1, 1))
    >>> fit.converged, round(fit.loglik, 2)
    (True, -637.04)
    """
    options = covariance_options(cov, hac_lags)
    check.choice("method", method, ("exact", "conditional", "hrk"))
    threads, maxiter = workers(n_jobs), check.count("maxiter", maxiter, 1)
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
        template = choose_kronecker(dataset).fit.template
    require_estimable(template, sample, data, method)
    dataset.require_independent_regressors()
    if method == "hrk":
        if dataset.terms.in_equation:
            raise ArgumentError("exog_in='equation' needs method='exact' or 'conditional'.")
        return run_hrk(template, dataset, options, mean="sample" if data.x.size else "zero")
    estimate = ml.estimate_ml(
        template,
        data,
        method,
        _starts(starts, template, dataset),
        maxiter=maxiter,
        threads=threads,
        names=sample.names,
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


def fit_state_space(
    y: Any,
    build: Callable[..., StateSpace],
    start: Mapping[str, Any],
    transforms: Mapping[str, Transform] | None = None,
    fixed: Mapping[str, Any] | None = None,
    burn: int = 0,
    cov: str = "hessian",
    *,
    hac_lags: int | None = None,
    maxiter: int = 1000,
) -> StateSpaceFit:
    """Fit your own state space model by exact maximum likelihood.

    Parameters
    ----------
    y
        ``(time, series)``. NaN is a missing value.
    build
        ``build(**params)`` returns a `StateSpace`. It may raise a ValueError where there is none.
    start
        Each free parameter's starting value, a number or an array.
    transforms
        For the bounded parameters, their maps from `varma.transforms`.
    fixed
        Parameters held at these values, whether or not `start` names them too.
    burn
        The first rows, which are filtered but left out of the likelihood.
    cov, hac_lags
        The kind of standard errors; see `Fit.with_cov`.
    maxiter
        The most iterations.

    Examples
    --------
    >>> def level(noise, shock):
    ...     return varma.StateSpace(1, 1, shock, obs_cov=noise, init="diffuse")
    >>> start = {"noise": 1, "shock": 1}
    >>> positive = dict.fromkeys(start, varma.transforms.positive)
    >>> fit = varma.fit_state_space(varma.datasets.nile(), level, start, positive)
    >>> fit.params.round().tolist()
    [15099.0, 1469.0]
    """
    options = covariance_options(cov, hac_lags)
    dataset, family = Dataset.of(y), Family(build, start, transforms, fixed)
    values = family.model(family.start)._values(dataset.sample.values)
    burn = checked_burn(burn, len(values))
    if (seen := int((~np.isnan(values[burn:])).sum())) <= len(family.start):
        raise DataError(
            f"y has {seen} observed values after the burn, but {len(family.start)} parameters need "
            f"at least {len(family.start) + 1}. Fix some, or add data."
        )
    estimate = estimate_custom(
        CustomLikelihood(family, values, burn), check.count("maxiter", maxiter, 1)
    )
    x = estimate.x
    solution = Solution(
        family.model(x),
        family.report(x),
        family.names,
        family.values(x),
        tuple(family.fixed),
        burn,
        estimate,
    )
    return StateSpaceFit(solution, family, dataset, options)._warned()


class Likelihood:
    """The log-likelihood of zero-mean data as a function of a template's theta.

    Parameters
    ----------
    template
    y
        ``(time, series)``. The exact likelihood takes NaN as missing.
    method, skip
        As for `Model.loglik`.

    Examples
    --------
    >>> likelihood = varma.Likelihood(varma.Template.pq(1, 0, 0), [1.0, -1.0])
    >>> likelihood.value_and_gradient([1.0])[1] + 0
    array([0.])
    """

    def __init__(self, template: Template, y: Any, method: str = "exact", skip: int = 0) -> None:
        if not isinstance(template, Template):
            raise ArgumentTypeError(
                f"template must be a varma.Template, not {type(template).__name__}."
            )
        sample = as_sample(y, series=template.n_series)
        if check.choice("method", method, METHODS) != "exact":
            sample.require_complete(f"The {method} likelihood")
        self._template, self._shape = template, (template.n_params,)
        self._loglik = Loglik(template._form, sample.values, method, skip)
        self._lock = threading.Lock()  # the kernels' workspace serves one thread at a time

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self._template, self._loglik.y, self._loglik.method, self._loglik.skip)

    def value(self, theta: Any) -> float:
        """The log-likelihood at theta."""
        with self._lock:
            return self._loglik.value(self._checked(theta))

    def value_and_gradient(self, theta: Any) -> tuple[float, Array]:
        """The log-likelihood at theta, and its analytic gradient."""
        gradient = np.empty(self._shape)
        with self._lock:
            return self._loglik.value(self._checked(theta), gradient), gradient

    def _checked(self, theta: Any) -> Array:
        ready = type(theta) is np.ndarray and theta.dtype == float and theta.shape == self._shape
        return theta if ready and theta.flags.c_contiguous else self._template._theta(theta)
