"""The result of selecting an order, Kronecker indices or a form by an information criterion."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import pandas as pd

from varma.results.fit import Fit

Key = TypeVar("Key")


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
