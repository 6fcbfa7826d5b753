"""The outcome of a test of the cointegrating rank."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class RankTest:
    """The result of `varma.rank_test`.

    Attributes
    ----------
    rank
        The first rank that the trace test does not reject; the number of series if it rejects all.
    table
        A row for each rank under the null hypothesis: its ``loglik``, and for ``trace`` and
        ``max_eigenvalue`` the statistic, its ``_critical`` value and its ``_pvalue``.
    alpha
        The level of the tests.
    """

    rank: int
    table: pd.DataFrame
    alpha: float

    def __repr__(self) -> str:
        table = self.table.round(3).rename(columns=lambda name: name.replace("_eigenvalue", ""))
        return f"Rank {self.rank}, by the trace test at {100 * self.alpha:g}%\n{table.to_string()}"
