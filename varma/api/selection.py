"""Choose a structure from the data."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ConvergenceWarning, UnitRootWarning, VarmaWarning, warn
from varma._progress import bars
from varma.data.dataset import Dataset
from varma.data.differencing import Transforms
from varma.data.regressors import ExogIn, Trend
from varma.estimation.covariance.sandwich import CovarianceOptions
from varma.estimation.criteria import CRITERIA, Criterion, criterion
from varma.estimation.estimators import ESTIMATORS, Estimator
from varma.estimation.selection import search
from varma.estimation.selection.screen import Key
from varma.models.immutable import wrap
from varma.models.parametrisation import forms
from varma.models.parametrisation.affine import Parametrisation
from varma.models.parts.specification import Specification
from varma.records.varma import VarmaRecord
from varma.results.fit import Fit
from varma.results.studies.selection import Selection

_MANY = 9


@check.flags
def select_order(
    y: Any,
    *,
    p_max: int = 4,
    q_max: int = 2,
    ic: Criterion | Literal["hq"] = "bic",
    finalists: int = 5,
    trend: Trend = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "mean",
    transform: Transforms = None,
    progress: bool = True,
) -> Selection:
    """Choose the orders (p, q) of an unrestricted VARMA model.

    HRK regressions score every pair. The best `finalists`, and then the winner's neighbours, are
    fitted by exact likelihood, which decides.

    Parameters
    ----------
    y
        The data, ``(time, series)``.
    p_max, q_max
        The largest orders. A short sample lowers them.
    ic
        ``"bic"``, ``"hqic"`` or ``"aic"``.
    finalists
        How many of the best candidates are fitted by exact likelihood.
    trend, seasonal, exog, exog_lags, exog_in, transform, progress
        As for `fit`.

    Returns
    -------
    Selection

    Examples
    --------
    >>> y = varma.Model(ar=0.7, ma=0.5).simulate(500, rng=0)
    >>> varma.select_order(y).best
    (1, 1)
    """
    dataset = _checked(Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in))
    limits, ic = (check.count("p_max", p_max), check.count("q_max", q_max)), _criterion(ic)
    with bars(progress):
        found = search.search_orders(dataset, *limits, ic, check.count("finalists", finalists, 1))
    return _selection(found, dataset, "order", ic)


@check.flags
def select_kronecker(
    y: Any,
    *,
    index_max: int = 4,
    ic: Criterion | Literal["hq"] = "bic",
    finalists: int = 5,
    trend: Trend = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "mean",
    transform: Transforms = None,
    progress: bool = True,
) -> Selection:
    """Choose the Kronecker indices of an echelon form.

    HRK regressions score every set of indices up to `index_max` or, where there are more than 700,
    those around the result of a row-wise search. The rest is as for `select_order`.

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

    Examples
    --------
    >>> model = varma.Model(ar=[[0.7, 0], [0, 0]], ma=[[0.5, 0.4], [0, 0]])
    >>> varma.select_kronecker(model.simulate(500, rng=0)).best
    (1, 0)
    """
    dataset = _checked(Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in))
    limit, ic = check.count("index_max", index_max), _criterion(ic)
    with bars(progress):
        found = search.search_kronecker(dataset, limit, ic, check.count("finalists", finalists, 1))
    return _selection(found, dataset, "kronecker", ic)


def choose_form(dataset: Dataset, estimator: Estimator) -> Parametrisation:
    """The echelon form for a fit without a structure."""
    if (m := len(dataset.sample.names)) > _MANY:
        warn(
            f"Choosing and fitting an echelon form for {m} series means a search over some "
            f"{2 * m * m} parameters, which can take minutes, and it seldom forecasts well. "
            "prior='minnesota' takes a moment, and forecasts better.",
            VarmaWarning,
        )
    return forms.echelon(search.quick_kronecker(_checked(dataset, estimator)))


def _checked(dataset: Dataset, estimator: Estimator = ESTIMATORS["exact"]) -> Dataset:
    white_noise = forms.unrestricted(len(dataset.sample.names), 0, 0)
    estimator.require_estimable(Specification.of(white_noise, dataset), dataset)
    return dataset


def _selection(
    found: dict[Key, search.Candidate], dataset: Dataset, label: str, ic: str
) -> Selection:
    best, winner = search.winner(found)
    rows, counted = [], int(winner.counted.sum())
    for key, one in found.items():
        loglik = one.estimate.loglik if one.estimate else np.nan
        scores = [criterion(name, loglik, one.n_params, counted) for name in CRITERIA]
        note = "Not converged." if one.estimate and not one.estimate.converged else one.failure
        rows.append((key, one.n_params, one.screen, loglik, *scores, note))
    table = pd.DataFrame(rows, columns=[label, "n_params", "screen", "loglik", *CRITERIA, "note"])
    table = table.sort_values([ic, "screen"], kind="stable", ignore_index=True)
    for remark in winner.notes:  # the others are about the estimate, and not about the choice
        if remark.category in (UnitRootWarning, ConvergenceWarning):
            warn(f"For the chosen {label} {best}: {remark.text}", remark.category)
    return Selection(best, table, wrap(Fit, VarmaRecord.of(winner, dataset, CovarianceOptions())))


def _criterion(ic: str) -> Criterion:
    return check.choice("ic", "hqic" if ic == "hq" else ic, CRITERIA)
