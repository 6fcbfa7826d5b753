"""Choose a structure from the data, and compare fits."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning, warn
from varma.analysis.hypotheses import ChiSquareTest
from varma.data.dataset import Dataset
from varma.estimation import selection
from varma.estimation.estimate import Data
from varma.estimation.refit import require_estimable
from varma.models.template import Template
from varma.results.fit import Fit, arrays
from varma.results.result import Result
from varma.results.selection import Selection


def select_order(
    y: Any,
    *,
    p_max: int = 4,
    q_max: int = 2,
    ic: str = "bic",
    finalists: int = 5,
    trend: str = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: str = "mean",
    transform: Any = None,
) -> Selection:
    """Choose the orders (p, q) of an unrestricted VARMA model.

    HRK regressions score every pair. The best `finalists`, and then the winner's neighbours, are
    fitted by exact likelihood, which decides.

    Parameters
    ----------
    p_max, q_max
        The largest orders. A short sample lowers them.
    ic
        ``"bic"``, ``"hqic"`` or ``"aic"``.
    trend, seasonal, exog, exog_lags, exog_in, transform
        As for `fit`.

    Examples
    --------
    >>> y = varma.Model(ar=0.7, ma=0.5).simulate(500, rng=0)
    >>> varma.select_order(y).best
    (1, 1)
    """
    dataset = Dataset.of(
        y,
        trend,
        transform=transform,
        seasonal=seasonal,
        exog=exog,
        exog_lags=exog_lags,
        exog_in=exog_in,
    )
    data, ic = _checked(dataset), _criterion(ic)
    p_max, q_max = check.count("p_max", p_max), check.count("q_max", q_max)
    total = selection.largest_order(data, p_max + q_max, 1)
    q_max = min(q_max, max(total // 2, total - p_max))
    p_max = min(p_max, total - q_max)
    check.few_states(len(data.y.T) * (p_max + q_max))
    candidates = selection.search_orders(
        data, p_max, q_max, ic, check.count("finalists", finalists, 1)
    )
    return Selection._of(candidates, dataset, "order", ic)


def select_kronecker(
    y: Any,
    *,
    index_max: int = 4,
    ic: str = "bic",
    finalists: int = 5,
    trend: str = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: str = "mean",
    transform: Any = None,
) -> Selection:
    """Choose the Kronecker indices of an echelon form.

    HRK regressions score every set of indices up to `index_max` or, where there are more than 700,
    those around the result of a row-wise search. The rest is as for `select_order`.

    Examples
    --------
    >>> model = varma.Model(ar=[[0.7, 0], [0, 0]], ma=[[0.5, 0.4], [0, 0]])
    >>> varma.select_kronecker(model.simulate(500, rng=0)).best
    (1, 0)
    """
    dataset = Dataset.of(
        y,
        trend,
        transform=transform,
        seasonal=seasonal,
        exog=exog,
        exog_lags=exog_lags,
        exog_in=exog_in,
    )
    return choose_kronecker(
        dataset,
        check.count("index_max", index_max),
        _criterion(ic),
        check.count("finalists", finalists, 1),
    )


def choose_kronecker(
    dataset: Dataset, index_max: int = 4, ic: str = "bic", finalists: int = 5
) -> Selection:
    """`select_kronecker` on checked arguments."""
    data = _checked(dataset)
    index_max = selection.largest_order(data, index_max, 2)
    check.few_states(2 * len(data.y.T) * index_max)
    return Selection._of(
        selection.search_kronecker(data, index_max, ic, finalists), dataset, "kronecker", ic
    )


def _checked(dataset: Dataset) -> Data:
    sample, data = dataset.sample, arrays(dataset)
    require_estimable(Template.pq(len(sample.names), 0, 0), sample, data, "exact")
    dataset.require_independent_regressors()
    return data


def _criterion(ic: str) -> str:
    return check.choice("ic", "hqic" if ic == "hq" else ic, selection.CRITERIA)


def compare(fits: Mapping[Hashable, Result] | Iterable[Result]) -> pd.DataFrame:
    """A table of several fits to the same data: size, likelihood and criteria.

    `fits` is a list, or a dict that names them.
    """
    if not isinstance(fits, Iterable):
        raise ArgumentTypeError("compare takes a list or a dict of fits.")
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not _same_rows(list(named.values())):
        warn(
            "These fits count different rows, so their criteria cannot be compared. "
            "Fit them all with method='exact'.",
            VarmaWarning,
        )
    columns = "n_valid", "loglik", "aic", "bic", "hqic", "converged"
    rows = [
        (*_kind(fit), len(fit._params), *(getattr(fit, name) for name in columns))
        for fit in named.values()
    ]
    return pd.DataFrame(rows, list(named), ["model", "method", "n_params", *columns])


def lr_test(restricted: Result, unrestricted: Result) -> ChiSquareTest:
    """The likelihood-ratio test of a fit against a larger one that nests it.

    The chi-square law needs the larger model to be identified where the restrictions hold. It is
    not if the test lowers p and q together, or a Kronecker index, or sets a variance to zero.
    """
    same_rows = _same_rows([restricted, unrestricted])
    methods = {_kind(fit)[1].replace("ols", "conditional") for fit in (restricted, unrestricted)}
    if not same_rows or methods not in ({"exact"}, {"conditional"}):
        raise ArgumentError(
            "Both fits must maximise the same likelihood of the same rows. Use method='exact'."
        )
    df = len(unrestricted._params) - len(restricted._params)
    if df < 1 or not _nested(restricted, unrestricted):
        raise ArgumentError(
            "The first fit must be a special case of the second, with fewer parameters."
        )
    statistic = 2 * (unrestricted.loglik - restricted.loglik)
    if statistic < -1e-4 or not (restricted.converged and unrestricted.converged):
        raise ArgumentError(
            "One of the fits is not at its maximum. Refit the larger with starts=restricted or "
            "starts='thorough', and see that both have converged."
        )
    return ChiSquareTest("Likelihood-ratio test", "the restrictions hold", max(statistic, 0.0), df)


def _kind(fit: Result) -> tuple[str, str]:
    return (fit.template._label, fit.method) if isinstance(fit, Fit) else ("state space", "exact")


def _same_rows(fits: list[Result]) -> bool:
    """Refuses fits to different data."""
    if not fits or not all(isinstance(fit, Result) for fit in fits):
        raise ArgumentTypeError("This takes fits, such as those from varma.fit.")
    first, *others = (fit.data.sort_index(axis=1, key=lambda names: names.map(str)) for fit in fits)
    if not all(np.array_equal(first, other, equal_nan=True) for other in others):
        raise DataError("The fits are to different data, so their likelihoods cannot be compared.")
    return all(np.array_equal(fit._counted, fits[0]._counted) for fit in fits)


def _nested(small: Result, large: Result) -> bool:
    """As far as can be seen: a user's state space model is taken on trust."""
    if not isinstance(small, Fit) or not isinstance(large, Fit):
        return True
    inner, outer = small._dataset.terms, large._dataset.terms
    if not set(inner.names) <= set(outer.names) or (
        inner.exog and inner.in_equation != outer.in_equation
    ):
        return False
    return large.template._locate(small.model) is not None
