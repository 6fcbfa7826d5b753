"""The test of the cointegrating rank."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ConvergenceWarning, VarmaWarning, warn
from varma.analysis.testing import rank
from varma.analysis.testing.balanced import without_ragged_ends
from varma.analysis.testing.persistence import persistent_regressors
from varma.api.arguments.structure import as_form, lags_by_bic, require_levels
from varma.data.dataset import Dataset
from varma.data.differencing import Transforms
from varma.data.regressors import ExogIn, Trend
from varma.models.parametrisation.affine import Parametrisation
from varma.results.studies.rank import RankTest


def rank_test(
    y: Any,
    *,
    order: Sequence[int] | None = None,
    kronecker: Sequence[int] | None = None,
    trend: Trend = "c",
    seasonal: bool | int = False,
    exog: Any = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "equation",
    transform: Transforms = None,
    alpha: float = 0.05,
) -> RankTest:
    """Test how many cointegrating relations the series have.

    Without an MA part these are Johansen's tests. With one they are the likelihood ratios of the
    VARMA model at each rank, which have the same limit distributions.

    Parameters
    ----------
    y
        The levels, ``(time, series)``. If only the ends have gaps, those rows are left out.
    order, kronecker
        As for `fit` with `rank`: p counts the lags of the levels. By default, a VAR chosen by BIC.
    trend
        ``"n"`` for no deterministic terms, ``"c"`` for a mean in the relations, ``"drift"`` for
        trending levels, ``"ct"`` for a trend in the relations too.
    seasonal, exog, exog_lags, exog_in, transform
        As for `fit`. The p-values take regressors to be stationary, and a warning names those
        that are not plainly so, such as a step dummy.
    alpha
        The level at which a rank is rejected.

    Returns
    -------
    RankTest

    Examples
    --------
    >>> y = varma.datasets.us_macro()[["realcons", "realdpi", "realinv"]]
    >>> varma.rank_test(y, order=(2, 0), transform="log", trend="drift").table.shape
    (3, 7)
    """
    exog_in = "mean" if exog is None else exog_in
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in, cointegrated=True)
    require_levels(dataset)
    form = as_form(dataset.sample, None, order, kronecker) or lags_by_bic(dataset)
    return rank_table(form, dataset, check.significance(alpha))


def rank_table(levels: Parametrisation, dataset: Dataset, alpha: float = 0.05) -> RankTest:
    """`rank_test` on checked arguments."""
    dataset = without_ragged_ends(dataset)
    logliks, converged = rank.maxima(levels, dataset)
    m, trend = levels.m, dataset.terms.trend
    if not converged.all():
        warn(
            f"The fits at the ranks {check.listing(np.flatnonzero(~converged).tolist())} have not "
            "converged, so their statistics are rough. Lower the orders, or use kronecker=.",
            ConvergenceWarning,
        )
    if persistent := persistent_regressors(dataset):
        warn(
            "The rank test's p-values hold for stationary regressors, impulses and seasons, but "
            f"these look like steps, trends or random walks: {check.listing(persistent)}. It may "
            "then find too many relations, or too few. Put a trending regressor among the series "
            "or pass its differences, test each side of a break alone, or choose rank= yourself.",
            VarmaWarning,
        )
    table = {"loglik": logliks[:-1]}
    for name, gains in (
        ("trace", logliks[-1] - logliks[:-1]),
        ("max_eigenvalue", np.diff(logliks)),
    ):
        table[name] = values = 2 * np.maximum(gains, 0)
        table[f"{name}_critical"] = np.array(
            [rank.critical_value(name, trend, m - r, alpha) for r in range(m)]
        )
        table[f"{name}_pvalue"] = np.array(
            [rank.pvalue(name, trend, m - r, values[r]) for r in range(m)]
        )
    chosen = int(np.append(table["trace_pvalue"] > alpha, True).argmax())
    return RankTest(chosen, pd.DataFrame(table).rename_axis("rank"), alpha)
