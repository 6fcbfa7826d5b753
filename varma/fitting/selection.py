"""Choose orders, Kronecker indices or a form (VAR, diagonal MA, echelon) by AIC, BIC or HQ."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ConvergenceWarning, UnitRootWarning, VarmaWarning, quiet, warn
from varma._immutable import wrap
from varma._progress import bars
from varma._types import TableLike
from varma.data.dataset import Dataset
from varma.data.differencing import Transforms
from varma.data.regressors import ExogIn, Seasons, Trend
from varma.estimation.applied import AppliedVarma
from varma.estimation.covariance import CovarianceOptions
from varma.estimation.estimate import CRITERIA, Criterion, as_criterion, criterion
from varma.estimation.estimation import VarmaEstimation
from varma.estimation.estimator import Estimator
from varma.estimation.likelihood_estimators import unpenalised_if_interior
from varma.estimation.registry import ESTIMATORS
from varma.fitting import form_search
from varma.fitting.fit import Fit
from varma.model import echelon
from varma.model.observation import Observation
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification
from varma.model.template import template_of

Key = TypeVar("Key")
_Search = Callable[..., list[form_search.Candidate]]


@dataclass(frozen=True, eq=False)
class Selection(Generic[Key]):
    """The result of `varma.select_form`, `varma.select_order` and `varma.select_kronecker`.

    Attributes
    ----------
    best
        The chosen ``(p, q)``, Kronecker indices, or name of a form.
    table
        A row for each candidate, the best first. ``screen`` is the criterion from a quick estimate
        by regressions. Those that pass this screening also have an exact ``loglik`` and criteria,
        at the estimate that ``method`` names. ``status`` is "converged" (listed first), "not
        converged", "on the unit circle", "failed" (``note`` says why) or only "screened".
    fit
        The winner's fit: by maximum likelihood if that converges from the penalised estimate with
        its MA roots clear of the unit circle, and otherwise the penalised estimate.
    """

    best: Key
    table: pd.DataFrame
    fit: Fit

    def __repr__(self) -> str:
        table = self.table.drop(columns=["note", "template"], errors="ignore").head(10)
        return f"Best: {self.best}\n{table.round(1).to_string()}"


@check.flags
def select_order(
    y: TableLike,
    *,
    p_max: int = 4,
    q_max: int = 2,
    ic: Criterion | Literal["hq"] = "bic",
    finalists: int = 5,
    trend: Trend = "c",
    seasonal: Seasons = False,
    exog: TableLike | None = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "mean",
    transform: Transforms = None,
    progress: bool = True,
) -> Selection[tuple[int, ...]]:
    """Choose the orders (p, q) of an unrestricted VARMA model.

    Parameters
    ----------
    y
        The data, ``(time, series)``.
    p_max, q_max
        The largest orders. A short sample lowers them.
    ic
        ``"bic"``, ``"hqic"`` or ``"aic"``.
    finalists
        How many of the best candidates are fitted.
    trend, seasonal, exog, exog_lags, exog_in, transform, progress
        As for `fit`.

    Returns
    -------
    Selection

    Notes
    -----
    Hannan-Rissanen-Kavalieris (HRK) regressions give an approximate criterion for every pair of
    orders. The best `finalists`, and then the winner's neighbours, are fitted by penalised
    likelihood, and the criterion at those estimates decides. The plain likelihood would reward
    superfluous AR and MA roots near the unit circle.

    References
    ----------
    - Hannan, E. J. and J. Rissanen (1982). Recursive estimation of mixed autoregressive-moving
      average order. *Biometrika* 69(1), 81-94.
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.

    Examples
    --------
    >>> y = varma.Model(ar=0.7, ma=0.5).simulate(500, rng=0)
    >>> varma.select_order(y).best
    (1, 1)
    """
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in)
    p_max, q_max = check.count("p_max", p_max), check.count("q_max", q_max)
    search = partial(form_search.search_orders, p_max=p_max, q_max=q_max)
    return _select("order", search, dataset, ic, finalists, progress)


@check.flags
def select_kronecker(
    y: TableLike,
    *,
    index_max: int = 4,
    ic: Criterion | Literal["hq"] = "bic",
    finalists: int = 5,
    trend: Trend = "c",
    seasonal: Seasons = False,
    exog: TableLike | None = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "mean",
    transform: Transforms = None,
    progress: bool = True,
) -> Selection[tuple[int, ...]]:
    """Choose the Kronecker indices of an echelon form.

    Parameters
    ----------
    y
        The data, ``(time, series)``.
    index_max
        The largest Kronecker index.
    ic, finalists
        As for `select_order`.
    trend, seasonal, exog, exog_lags, exog_in, transform, progress
        As for `fit`.

    Returns
    -------
    Selection

    Notes
    -----
    HRK regressions give an approximate criterion for every set of indices up to `index_max`. If
    there are more than 700 sets, only those around the result of an equation-by-equation search are
    scored. The best `finalists`, and then the winner's neighbours, are fitted by penalised
    likelihood, and the criterion at those estimates decides.

    References
    ----------
    - Hannan, E. J. and M. Deistler (1988). *The Statistical Theory of Linear Systems*. Wiley.
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.

    Examples
    --------
    >>> model = varma.Model(ar=[[0.7, 0], [0, 0]], ma=[[0.5, 0.4], [0, 0]])
    >>> varma.select_kronecker(model.simulate(500, rng=0)).best
    (1, 0)
    """
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in)
    search = partial(form_search.search_kronecker, index_max=check.count("index_max", index_max))
    return _select("kronecker", search, dataset, ic, finalists, progress)


@check.flags
def select_form(
    y: TableLike,
    *,
    index_max: int = form_search.INDEX_MAX,
    ic: Criterion | Literal["hq"] = "bic",
    finalists: int = form_search.FINALISTS,
    trend: Trend = "c",
    seasonal: Seasons = False,
    exog: TableLike | None = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "mean",
    transform: Transforms = None,
    progress: bool = True,
) -> Selection[str]:
    """Choose among a VAR, diagonal MA forms and echelon forms, as `fit` does by default.

    Parameters
    ----------
    y
        The data, ``(time, series)``.
    index_max
        The largest Kronecker index.
    ic
        ``"bic"``, ``"hqic"`` or ``"aic"``.
    finalists
        How many echelon forms are fitted.
    trend, seasonal, exog, exog_lags, exog_in, transform, progress
        As for `fit`.

    Returns
    -------
    Selection
        Its `best` is the winner's name. The table's column ``template`` has each fitted form, to
        pass to `fit`.

    Notes
    -----
    The VAR has the order p that `ic` chooses by least squares. The diagonal MA forms have one MA
    lag, and at most max(p, 1) AR lags. The echelon forms are the best by the HRK regressions of
    `select_kronecker`. All are fitted by penalised likelihood, and the lowest criterion wins.

    References
    ----------
    - Hannan, E. J. and M. Deistler (1988). *The Statistical Theory of Linear Systems*. Wiley.
    - Lütkepohl, H. (2005). *New Introduction to Multiple Time Series Analysis*. Springer.

    Examples
    --------
    >>> model = varma.Model(ar=[[0.6, 0.3], [-0.3, 0.5]], ma=[[0.6, 0], [0, -0.7]])
    >>> varma.select_form(model.simulate(500, rng=0)).best
    'diagonal MA (1, 1)'
    """
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in)
    search = partial(form_search.search_forms, index_max=check.count("index_max", index_max))
    return _select("form", search, dataset, ic, finalists, progress)


# With more series than this (a judgement), `fit` recommends a prior over choosing a form.
_MANY_SERIES = 9


def candidate_forms(
    dataset: Dataset, estimator: Estimator, fixed: Collection[str]
) -> list[Parametrisation]:
    """Return the forms that `select_form` fits, the best first, for `fit` to try in turn.

    Only forms that contain all the lag coefficients named in `fixed` count. If no fitted form does,
    return the best screened form that does, or else the winner.
    """
    names = dataset.sample.names
    if len(names) > _MANY_SERIES:
        warn(
            f"A VARMA of {len(names)} series has hundreds of parameters, so choosing its form is "
            "slow, and it seldom forecasts well. prior='minnesota', without a method, takes a "
            "moment and forecasts better.",
            VarmaWarning,
        )
    candidates = form_search.search_forms(_checked_dataset(dataset, estimator))
    _warn_of_lower_criterion(candidates)
    fixed_lags = {name for name in fixed if re.match(r"(a0|ar\d+|ma\d+)\[", str(name))}
    suited = (c for c in candidates if not fixed_lags or fixed_lags <= set(c.form().names(names)))
    first = next(suited, candidates[0])
    return [first.form(), *(c.form() for c in takewhile(lambda c: c.estimate, suited))]


def _checked_dataset(dataset: Dataset, estimator: Estimator = ESTIMATORS["exact"]) -> Dataset:
    """Return the dataset, or raise an error if the estimator cannot fit even white noise to it."""
    white_noise = echelon.unrestricted(len(dataset.sample.names), 0, 0)
    estimator.require_estimable(Specification.of(white_noise, dataset), dataset)
    return dataset


def _select(
    kind: str, search: _Search, dataset: Dataset, ic: str, finalists: int, progress: bool
) -> Selection[Any]:
    """Run a search for an "order", "kronecker" indices or a "form", and tabulate the candidates.

    The winner is re-estimated without the penalty if that gives an interior maximum.
    """
    ic, finalists = as_criterion(ic), check.count("finalists", finalists, 1)
    with bars(progress):
        candidates = search(_checked_dataset(dataset), ic=ic, finalists=finalists)
        candidates = form_search.with_verified_winner(candidates, dataset, ic)
    best, winner, names = candidates[0].key, candidates[0].estimate, dataset.sample.names
    assert winner is not None
    with quiet():
        winner = unpenalised_if_interior(winner, Observation.of(dataset)[1], dataset.x, names=names)
    rows, counted = [], int(winner.counted.sum())
    for candidate in candidates:
        estimate = winner if candidate is candidates[0] else candidate.estimate
        loglik = estimate.loglik if estimate else np.nan
        scores = [criterion(name, loglik, candidate.n_params, counted) for name in CRITERIA]
        failure = "Not converged." if estimate and not estimate.converged else candidate.failure
        method = "" if estimate is None else "penalised" if estimate.spec.penalty else "exact"
        numbers = candidate.n_params, candidate.screen, loglik, *scores
        rows.append((candidate.key, *numbers, failure, method, candidate.status))
    columns = [kind, "n_params", "screen", "loglik", *CRITERIA, "note", "method", "status"]
    table = pd.DataFrame(rows, columns=columns)
    if kind == "form":
        table["template"] = [c.estimate and template_of(c.form(), names) for c in candidates]
    _warn_of_lower_criterion(candidates)
    for note in winner.notes:  # only these two categories bear on the choice
        if note.category in (UnitRootWarning, ConvergenceWarning):
            warn(f"For the chosen {kind} {best}: {note.text}", note.category)
    fit = wrap(Fit, AppliedVarma.of(VarmaEstimation(winner, dataset, CovarianceOptions())))
    return Selection(best, table, fit)


def _warn_of_lower_criterion(candidates: list[form_search.Candidate]) -> None:
    """Warn if the lowest criterion lost because its fit did not converge to a regular maximum."""
    winner, lowest = candidates[0], min(candidates, key=lambda candidate: candidate.score)
    if lowest.score < winner.score:
        warn(
            f"The candidate {lowest.key} has a lower criterion than the chosen {winner.key}, by "
            f"{winner.score - lowest.score:.1f}, but its fit is {lowest.status}. If the series "
            "trend, difference them with transform=, or use varma.fit with rank=.",
            ConvergenceWarning,
        )
