"""The test of the cointegrating rank."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ConvergenceWarning, IdentificationWarning, VarmaWarning, warn
from varma._types import Array, TableLike
from varma.analysis.testing import rank
from varma.analysis.testing.persistence import persistent_regressors
from varma.api.arguments.structure import as_form, require_levels, var_by_bic
from varma.data.dataset import Dataset, without_ragged_ends
from varma.data.differencing import Transforms
from varma.data.regressors import ExogIn, Trend
from varma.model.parametrisation import Parametrisation
from varma.results.studies.rank import RankTest


def rank_test(
    y: TableLike,
    *,
    order: Sequence[int] | None = None,
    kronecker: Sequence[int] | None = None,
    trend: Trend = "c",
    seasonal: bool | int = False,
    exog: TableLike | None = None,
    exog_lags: int = 0,
    exog_in: ExogIn = "equation",
    transform: Transforms = None,
    alpha: float = 0.05,
) -> RankTest:
    """Test how many cointegrating relations the series have.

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
        that do not look stationary, such as a step dummy.
    alpha
        The level at which a rank is rejected.

    Returns
    -------
    RankTest

    Notes
    -----
    The trace test compares the rank r with the full rank, and the maximum eigenvalue test compares
    it with r + 1. The chosen rank is the first, from 0 up, that the trace test does not reject.

    Without an MA part these are Johansen's tests. With one they are the likelihood ratios of the
    VARMA model at each rank, which have the same limit distributions. They are taken at the maxima
    that `fit` finds. If one of those has not converged, or has an MA root on or near the unit
    circle, all ranks are estimated as by ``method="penalised"`` instead.

    References
    ----------
    - Johansen, S. (1995). *Likelihood-Based Inference in Cointegrated Vector Autoregressive
      Models*. Oxford University Press.
    - Yap, S. F. and G. C. Reinsel (1995). Estimation and testing for unit roots in a partially
      nonstationary vector autoregressive moving average model. *Journal of the American Statistical
      Association* 90(429), 253-267.

    Examples
    --------
    >>> y = varma.datasets.us_macro()[["realcons", "realdpi", "realinv"]]
    >>> varma.rank_test(y, order=(2, 0), transform="log", trend="drift").table.shape
    (3, 7)
    """
    exog_in = "mean" if exog is None else exog_in
    dataset = Dataset.of(y, trend, transform, seasonal, exog, exog_lags, exog_in, cointegrated=True)
    require_levels(dataset)
    form = as_form(dataset.sample, None, order, kronecker) or var_by_bic(dataset)
    return rank_table(form, dataset, check.significance(alpha))


def rank_table(levels: Parametrisation, dataset: Dataset, alpha: float = 0.05) -> RankTest:
    """Run `rank_test` on a checked dataset. `levels` is the form of the model in levels."""
    dataset = without_ragged_ends(dataset)
    maxima, *cross_checks = rank.maxima_by_rank(levels, dataset)
    table, chosen = _test_table(maxima.logliks, dataset.terms.trend, alpha)
    if irregular := [
        f"{r} ({state})" for r, state in enumerate(maxima.status) if state != "converged"
    ]:
        warn(
            f"The fits at the ranks {', '.join(irregular)} are not regular maxima, so the test "
            "statistics are unreliable. Lower the orders, or use kronecker=.",
            ConvergenceWarning,
        )
    for penalised in cross_checks:
        if (other := _test_table(penalised.logliks, dataset.terms.trend, alpha)[1]) != chosen:
            warn(
                f"The likelihood's maxima give rank {chosen}, but the penalised estimates give "
                f"{other}, so the choice is not robust. Lower the orders, or compare the fits at "
                "both ranks.",
                IdentificationWarning,
            )
    if persistent := persistent_regressors(dataset):
        warn(
            "The rank test's p-values hold for stationary regressors, impulses and seasons, but "
            f"these look like steps, trends or random walks: {check.listing(persistent)}. It may "
            "then find too many relations, or too few. Put a trending regressor among the series "
            "or pass its differences, test each side of a break alone, or choose rank= yourself.",
            VarmaWarning,
        )
    status = pd.Series(maxima.status, name="status").rename_axis("rank")
    return RankTest(chosen, table, alpha, maxima.method, status)


def _test_table(logliks: Array, trend: str, alpha: float) -> tuple[pd.DataFrame, int]:
    """Return the table of both tests, and the first rank that the trace test does not reject."""
    m, table = len(logliks) - 1, {"loglik": logliks[:-1]}
    for name, loglik_gains in (
        ("trace", logliks[-1] - logliks[:-1]),
        ("max_eigenvalue", np.diff(logliks)),
    ):
        table[name] = values = 2 * np.maximum(loglik_gains, 0)
        table[f"{name}_critical"] = np.array(
            [rank.rank_critical_value(name, trend, m - r, alpha) for r in range(m)]
        )
        table[f"{name}_pvalue"] = np.array(
            [rank.rank_pvalue(name, trend, m - r, values[r]) for r in range(m)]
        )
    chosen = int(np.append(table["trace_pvalue"] > alpha, True).argmax())
    return pd.DataFrame(table).rename_axis("rank"), chosen
