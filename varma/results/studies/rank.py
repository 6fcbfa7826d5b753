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
    method
        The estimates behind ``loglik``: the maxima of the "conditional" likelihood or, with missing
        values, of the "exact" one; or "penalised" estimates, which use the exact likelihood.
    status
        For each rank from 0 to the number of series: "converged", "not converged" or "on the unit
        circle".
    """

    rank: int
    table: pd.DataFrame
    alpha: float
    method: str
    status: pd.Series

    def __repr__(self) -> str:
        table = self.table.round(3).rename(columns=lambda name: name.replace("_eigenvalue", ""))
        title = f"Rank {self.rank}, by the trace test at {100 * self.alpha:g}%"
        if self.method == "penalised":
            title += ", from penalised estimates"
        problems = self.status[self.status != "converged"]
        remarks = [f"The fit at rank {rank} is {status}." for rank, status in problems.items()]
        return "\n".join([title, table.to_string(), *remarks])
