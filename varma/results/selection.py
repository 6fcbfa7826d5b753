"""The outcome of a search over structures."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from varma._errors import DataError
from varma.data.dataset import Dataset
from varma.estimation.screen import CRITERIA, Key
from varma.estimation.selection import Candidate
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

    @classmethod
    def _of(
        cls, candidates: dict[Key, Candidate], dataset: Dataset, label: str, ic: str
    ) -> "Selection":
        fits = {
            key: Fit(one.estimate, dataset, ("hessian", None))
            for key, one in candidates.items()
            if one.estimate
        }
        if not fits:
            reason = next(one.failure for one in candidates.values() if one.failure)
            raise DataError(f"No candidate could be fitted. {reason}")
        rows = []
        for key, one in candidates.items():
            scores = [getattr(fits.get(key), name, np.nan) for name in ("loglik", *CRITERIA)]
            note = "Not converged." if key in fits and not fits[key].converged else one.failure
            rows.append((key, one.n_params, one.screen, *scores, note))
        table = pd.DataFrame(
            rows, columns=[label, "n_params", "screen", "loglik", *CRITERIA, "note"]
        )
        table = table.sort_values([ic, "screen"], kind="stable", ignore_index=True)
        best = table[label].iloc[0]
        return cls(best, table, fits[best])
