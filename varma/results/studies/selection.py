"""The outcome of a search over structures."""

from dataclasses import dataclass

import pandas as pd

from varma.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `varma.select_order` and `varma.select_kronecker`.

    Attributes
    ----------
    best
        The chosen ``(p, q)`` or Kronecker indices.
    table
        A row for each candidate, the best first. ``screen`` is the criterion by the regressions;
        the finalists also have an exact ``loglik`` and its criteria. ``note`` says why one failed.
    fit
        The winner's fit, from the few starts that the search gives each finalist.
    """

    best: tuple[int, ...]
    table: pd.DataFrame
    fit: Fit

    def __repr__(self) -> str:
        return f"Best: {self.best}\n{self.table.drop(columns='note').head(10)}"
