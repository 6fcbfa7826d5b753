"""A fit's methods for its density, its draws and its chains."""

from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, warn
from varma._progress import bars
from varma._types import Seed
from varma.analysis.uncertainty import posterior
from varma.estimation.sampling import nuts
from varma.models.immutable import Facade, inner, wrap
from varma.records.varma import AppliedVarma
from varma.results.density import LogDensity, as_params

if TYPE_CHECKING:
    from arviz import InferenceData

F = TypeVar("F", bound=Facade[Any])


def log_density(self: Facade[Any]) -> LogDensity:
    """The log-likelihood of the fit's data, plus any log prior, as a function of `params`.

    Without a prior it is `loglik` at the estimate; a little less for ``method="ols"``, whose sigma
    is corrected for its degrees of freedom. The penalty of ``method="penalised"`` is no part of
    it, so that estimate is not quite its maximum. It is minus infinity outside the model's region:
    where an MA root lies inside the unit circle, an AR root does under the exact likelihood, the
    diagonal of sigma's factor has changed its sign, or another parameter has left its range.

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
    """Equally likely draws of `params`, from the law behind ``bands="posterior"``.

    That is the chains' after `sample`, and the normal-inverse-Wishart for ``method="ols"``.
    Otherwise it is the normal approximation, within the model's region.

    Parameters
    ----------
    draws
        How many. Beyond the length of all chains, their draws repeat.
    rng
        A seed or a ``numpy.random.Generator``.

    Returns
    -------
    DataFrame
        A row for each draw, which `at` takes.

    Examples
    --------
    >>> varma.fit(varma.datasets.nile(), order=(1, 1)).draws(100, rng=0).shape
    (100, 4)
    """
    count, applied = check.count("draws", draws, 1), inner(self)
    found = posterior.parameters(applied.estimation, count, check.generator(rng))
    return pd.DataFrame(found, pd.RangeIndex(count, name="draw"), applied.estimation.names)


def at(self: F, params: Any) -> F:
    """The same model and data at other parameters, without estimating.

    Parameters
    ----------
    params
        All in the order of `params`; or some by name, as a dict or a Series.

    Returns
    -------
    Fit or StateSpaceFit
        It has no standard errors, and `converged` is False. At its own parameters a fit stays as
        it is, but for any chains, which it drops.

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

    The posterior is `log_density` with Jeffreys' prior for sigma, a flat one for the intercept and
    the other deterministic terms of the equation, and the shrunk model's for t shocks. The penalty
    of a penalised fit serves as the prior of its MA part.

    Parameters
    ----------
    draws
        The length of each chain, after 300 draws of tuning.
    rng
        A seed or a ``numpy.random.Generator``.
    chains
        How many. They also start at any other maximum that is nearly as high.
    target_accept
        The mean acceptance rate that tuning aims for. A higher one takes shorter steps.
    progress
        Show a bar once it has taken two seconds.

    Returns
    -------
    Fit
        Its `params` are still the mode. Standard errors, intervals, `draws`, posterior bands and
        forecasts come from the chains. A fit that was moved to other data is first refitted.

    Warns
    -----
    ConvergenceWarning
        Of an R-hat over 1.01, an effective sample under 400, or divergences.
    IdentificationWarning
        Of tails so heavy that a standard error means little.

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
    check.affordable(
        "These chains", 4 * chains * draws * len(applied.params), "Ask for fewer draws."
    )
    applied.require_density()
    estimation = applied.estimation
    with bars(progress):
        if applied.is_moved or estimation.estimate.imposed:
            estimation = estimation.refitted(applied.dataset)
            for note in estimation.notes:
                warn(note.text, note.category)
        data, generator = (estimation.y, estimation.dataset.x), check.generator(rng)
        found = nuts.sample(estimation.estimate, *data, shape, target_accept, generator)
    for category, text in found.notes(estimation.names):
        warn(text, category)
    return wrap(type(self), AppliedVarma.of(estimation.with_chains(found)))


def to_arviz(self: Facade[AppliedVarma]) -> "InferenceData":
    """The chains of `sample`, for ArviZ's summaries and plots.

    Returns
    -------
    arviz.InferenceData
        From ArviZ 1.0 on, an ``xarray.DataTree``. ``posterior`` has a variable for each parameter.
        ``sample_stats`` has ``energy``, ``diverging``, and ``at_edge`` for the trajectories that
        ended at the edge of the model's region.
    """
    chains, names = inner(self).estimation.chains, inner(self).estimation.names
    if chains is None:
        raise ArgumentError("This fit has no chains. Call fit.sample() first.")
    arviz, dims = nuts.libraries()[1], ("chain", "draw")
    import xarray

    groups = {
        "posterior": dict(zip(names, chains.params.transpose(2, 0, 1), strict=True)),
        "sample_stats": {key: getattr(chains, key) for key in ("energy", "diverging", "at_edge")},
    }
    coords = dict(zip(dims, map(range, chains.energy.shape), strict=True))
    found = {
        group: xarray.Dataset({name: (dims, one.copy()) for name, one in parts.items()}, coords)
        for group, parts in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**found)
    return xarray.DataTree.from_dict(found)
