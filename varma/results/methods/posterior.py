"""The methods of a fit that evaluate its density, change its parameters or sample them."""

from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, warn
from varma._immutable import Facade, inner, wrap
from varma._progress import bars
from varma._types import Seed
from varma.estimation import nuts
from varma.estimation.applied import AppliedVarma
from varma.results.density import LogDensity, Params, as_params
from varma.structural import uncertainty

if TYPE_CHECKING:
    from arviz import InferenceData

F = TypeVar("F", bound=Facade[Any])


def log_density(self: Facade[Any]) -> LogDensity:
    """Return the log-likelihood of the fit's data, plus any log prior, as a function of `params`.

    Without a prior it equals `loglik` at the estimate, or a little less for ``method="ols"``, whose
    sigma is corrected for degrees of freedom. It excludes the penalty of ``method="penalised"``, so
    that estimate is not quite its maximum.

    It is minus infinity outside the admissible region: where an MA root lies inside the unit
    circle, an AR root does under the exact likelihood, the diagonal of sigma's Cholesky factor has
    changed sign, or another parameter has left its range.

    Returns
    -------
    LogDensity

    Examples
    --------
    >>> fit = varma.fit(varma.datasets.nile(), order=(1, 1))
    >>> round(fit.log_density().value(fit.params) - fit.loglik, 6) + 0
    0.0
    """
    return LogDensity(inner(self))


def draws(self: Facade[Any], draws: int = 1000, rng: Seed = None) -> pd.DataFrame:
    """Draw `params` from the distribution that ``bands="posterior"`` uses, with equal weights.

    After `sample` the draws come from the chains, and for ``method="ols"`` from the
    normal-inverse-Wishart posterior. Otherwise they come from the normal approximation, truncated
    to the admissible region.

    Parameters
    ----------
    draws
        The number of draws. If the chains have fewer in total, their draws repeat.
    rng
        A seed or a ``numpy.random.Generator``.

    Returns
    -------
    DataFrame
        A row for each draw. Any row can be passed to `at`.

    Examples
    --------
    >>> varma.fit(varma.datasets.nile(), order=(1, 1)).draws(100, rng=0).shape
    (100, 4)
    """
    count, applied = check.count("draws", draws, 1), inner(self)
    values = uncertainty.posterior_parameters(applied.estimation, count, check.generator(rng))
    return pd.DataFrame(values, pd.RangeIndex(count, name="draw"), applied.estimation.names)


def at(self: F, params: Params) -> F:
    """Return the fit of the same model and data at other parameters, without estimating.

    Parameters
    ----------
    params
        All parameters in the order of the fit's `params`, or some by name in a dict or Series.

    Returns
    -------
    Fit or StateSpaceFit
        It has no standard errors, and `converged` is False. If the parameters are the fit's own,
        the fit is unchanged, except that any chains are dropped.

    Examples
    --------
    >>> fit = varma.fit(varma.datasets.nile(), order=(1, 0))
    >>> round(fit.at({"ar1[volume,volume]": 0}).loglik - fit.loglik, 1)
    -17.0
    """
    return wrap(type(self), inner(self).imposing(as_params(inner(self), params).copy()))


@check.flags
def sample(
    self: F,
    draws: int = 1000,
    rng: Seed = None,
    *,
    chains: int = 4,
    target_accept: float = 0.9,
    progress: bool = True,
) -> F:
    """Sample the posterior by nutpie's No-U-Turn sampler, which is an optional extra.

    Parameters
    ----------
    draws
        The length of each chain, after 300 draws of tuning.
    rng
        A seed or a ``numpy.random.Generator``.
    chains
        The number of chains. They start near the mode, and near any maximum almost as high.
    target_accept
        The mean acceptance rate that tuning aims for. A higher one takes shorter steps.
    progress
        Whether to show a progress bar once sampling has taken two seconds.

    Returns
    -------
    Fit
        Its `params` are still the mode. Standard errors, intervals, `draws`, posterior bands and
        forecasts come from the chains. A fit that was moved to other data is first refitted.

    Warns
    -----
    ConvergenceWarning
        If an R-hat is over 1.01, an effective sample is under 400, or there are divergences.
    IdentificationWarning
        If a parameter's tails are so heavy that its standard error means little.

    Notes
    -----
    The posterior is `log_density` plus Jeffreys' prior for sigma and a flat prior for the
    equation's intercept and other deterministic terms. The parameters of t shocks have the same
    prior as under ``prior="minnesota"``. A penalised fit's penalty is the prior of its MA part.

    References
    ----------
    Vehtari, A., A. Gelman, D. Simpson, B. Carpenter and P.-C. Bürkner (2021). Rank-normalization,
    folding, and localization: an improved R-hat for assessing convergence of MCMC. *Bayesian
    Analysis* 16(2), 667-718.

    Examples
    --------
    >>> sampled = varma.fit(varma.datasets.nile(), order=(1, 0)).sample(rng=0)
    >>> sampled.conf_int(0.1).loc["ar1[volume,volume]"].round(1).tolist()
    [0.4, 0.7]
    """
    applied: AppliedVarma = inner(self)
    shape = check.count("chains", chains, 2), check.count("draws", draws, 10)
    if not 0 < check.number("target_accept", target_accept) < 1:
        raise ArgumentError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    numbers = 4 * chains * draws * len(applied.params)
    check.affordable("These chains", numbers, "Ask for fewer draws.")
    applied.require_density()
    estimation = applied.estimation
    with bars(progress):
        if applied.is_moved or estimation.estimate.imposed:
            estimation = estimation.refitted(applied.dataset)
            for note in estimation.notes:
                warn(note.text, note.category)
        data, generator = (estimation.y, estimation.dataset.x), check.generator(rng)
        sampled = nuts.sample_chains(estimation.estimate, *data, shape, target_accept, generator)
    for category, text in sampled.notes(estimation.names):
        warn(text, category)
    return wrap(type(self), AppliedVarma.of(estimation.with_chains(sampled)))


def to_arviz(self: Facade[AppliedVarma]) -> "InferenceData":
    """Convert the chains of `sample` for ArviZ's summaries and plots.

    Returns
    -------
    arviz.InferenceData
        From ArviZ 1.0 on, an ``xarray.DataTree``. ``posterior`` has a variable for each parameter.
        ``sample_stats`` has ``energy``, ``diverging``, and ``at_edge`` for the trajectories that
        ended at the edge of the admissible region.
    """
    chains, names = inner(self).estimation.chains, inner(self).estimation.names
    if chains is None:
        raise ArgumentError("This fit has no chains. Call fit.sample() first.")
    arviz, dims = nuts.import_samplers()[1], ("chain", "draw")
    import xarray

    groups = {
        "posterior": dict(zip(names, chains.params.transpose(2, 0, 1), strict=True)),
        "sample_stats": {key: getattr(chains, key) for key in ("energy", "diverging", "at_edge")},
    }
    coords = dict(zip(dims, map(range, chains.energy.shape), strict=True))
    datasets = {
        group: xarray.Dataset({name: (dims, array.copy()) for name, array in parts.items()}, coords)
        for group, parts in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
