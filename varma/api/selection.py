"""Choose a structure from the data."""

from typing import Any

from varma import _checks as check
from varma._progress import bars
from varma.data.dataset import Dataset
from varma.estimation import selection
from varma.estimation.estimate import Data
from varma.estimation.refit import require_estimable
from varma.estimation.screen import CRITERIA
from varma.models.template import Template
from varma.results.fit import arrays
from varma.results.selection import Selection


@check.flags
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
    progress: bool = True,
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
    trend, seasonal, exog, exog_lags, exog_in, transform, progress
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
    p_max = check.count("p_max", p_max)
    q_max = check.count("q_max", q_max)
    total = selection.largest_order(data, p_max + q_max, 1)
    q_max = min(q_max, max(total // 2, total - p_max))
    p_max = min(p_max, total - q_max)
    check.few_states(len(data.y.T) * (p_max + q_max))
    finalists = check.count("finalists", finalists, 1)
    with bars(progress):
        candidates = selection.search_orders(data, p_max, q_max, ic, finalists)
    return Selection._of(candidates, dataset, "order", ic)


@check.flags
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
    progress: bool = True,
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
    index_max = check.count("index_max", index_max)
    finalists = check.count("finalists", finalists, 1)
    with bars(progress):
        return choose_kronecker(dataset, index_max, _criterion(ic), finalists)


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
    return check.choice("ic", "hqic" if ic == "hq" else ic, CRITERIA)
