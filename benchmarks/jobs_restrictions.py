"""The narrative and the optimism study against tsecon's, for as many kept draws as it has."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import varma
from benchmarks.jobs_bands import FLAT, require_alike
from benchmarks.timing import Job

VOLCKER, UHLIG = "1979-10", {"fedfunds": +1, "gdpdef": -1, "cprindex": -1, "bognonbr": -1}


def _job(
    name: str, peer: Callable[[], Any], y: pd.DataFrame, lags: int, kept: int, **irf: Any
) -> Job:
    def call(draws: int) -> varma.Responses:
        fit = varma.fit(y, order=(lags, 0), method="ols")
        return fit.irf(bands="posterior", rng=0, alpha=0.1, draws=draws, progress=False, **irf)

    def scaled(rows: int = 1, draws: int = 1) -> Callable[[], object] | None:
        """History has no longer version."""
        return partial(call, draws * kept) if rows == 1 else None

    return Job(f"{name}, {kept:,} kept draws", partial(call, kept), "tsecon", peer, scaled, True)


def narrative(path: Path) -> Job:
    """tsecon tests one rotation of each model against the narrative, so it keeps few."""
    import tsecon

    y = varma.read_table(path)
    y = y * np.where(y.columns == "fedfunds", 1, 100)
    shocks, signs = varma.Restrictions(["money"]), []
    for name, sign in UHLIG.items():
        shocks = shocks.sign("money", name, sign, range(6))
        signs += [(y.columns.get_loc(name), 0, h, "+" if sign > 0 else "-") for h in range(6)]
    shocks = shocks.shock_sign("money", VOLCKER, +1).dominates("money", "fedfunds", VOLCKER)
    row, rate = y.index.get_loc(VOLCKER) - 12, y.columns.get_loc("fedfunds")
    span = {"variable": rate, "start": row, "end": row}
    history = [
        {"type": "shock_sign", "shock": 0, "period": row, "sign": "+"},
        {"type": "contribution", "shock": 0, "rule": "most", "strong": True, **span},
    ]
    peer = partial(tsecon.narrative_svar, y.to_numpy(), signs, history, 12, 60, 2000, lambda1=FLAT)
    theirs = peer()
    job = _job("the narrative study", peer, y, 12, len(theirs["weights"]), steps=60, shocks=shocks)
    ours, median = job.scaled(draws=20)(), np.array(theirs["quantiles"])[:, :, :1, 2]
    assert ((ours.lower < median) & (median < ours.upper)).mean() > 0.95
    return job


def optimism(path: Path) -> Job:
    """tsecon's weights are all equal here, so it is our unweighted draws that must match."""
    import tsecon

    y = varma.read_table(path)
    shocks = varma.Restrictions("optimism").zero("optimism", 0).sign("optimism", 1, +1)
    asked = [(1, 0, 0, "+")], [(0, 0, 0)]
    peer = partial(tsecon.zero_sign_svar, y.to_numpy(), *asked, 4, 40, 4000, lambda1=FLAT)
    theirs = peer()
    job = _job("the optimism study", peer, y, 4, len(theirs["weights"]), steps=40, shocks=shocks)
    quantiles = np.array(theirs["quantiles"])[:, :, :1]
    require_alike(
        np.quantile(job.ours().samples, [0.05, 0.95], axis=0), quantiles[..., 0], quantiles[..., -1]
    )
    return job


def jobs(fred_md: Path, fred_qd: Path) -> Iterator[Job]:
    """Those whose files lie beside FRED-MD's."""
    for study, name in ((narrative, "adrr_monetary.csv"), (optimism, "arw_optimism.csv")):
        if (path := fred_md.with_name(name)).exists():
            yield study(path)
