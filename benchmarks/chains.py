"""How chains fare on real problems, and how much of them the normal approximation holds."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import varma
from benchmarks import problems
from benchmarks.timing import header, row

# name: file, series, whether in logs, and the options. All run from 1960 to 2019.
COINTEGRATED: dict[str, tuple[str, str, bool, dict[str, Any]]] = {
    "yields, rank 2": ("md", "TB3MS GS1 GS10", False, {"order": (2, 1), "rank": 2}),
    "bonds, rank 2": ("md", "AAA BAA GS10", False, {"order": (2, 0), "rank": 2}),
    "output and jobs, rank 1": ("qd", "INDPRO GDPC1 PAYEMS", True, {"order": (2, 0), "rank": 1}),
    "great ratios, rank 2": ("qd", "GDPC1 PCECC96 GPDIC1", True, {"order": (1, 1), "rank": 2}),
    "prices, rank 1": ("md", "CPIAUCSL PCEPI WPSFD49207", True, {"order": (2, 1), "rank": 1}),
}


def chains(fred_md: Path, fred_qd: Path) -> None:
    """Four chains of 1,000 draws, under a Minnesota prior."""
    data, fits = problems.load(fred_md, fred_qd), {}
    for name in ("monetary", "rates_in_levels", "yields", "national_accounts", "small_quarterly"):
        fits[name] = varma.fit(data[name][0], order=(1, 1), prior="minnesota")
    for name, (file, series, logs, options) in COINTEGRATED.items():
        frame = varma.read_fred(fred_md if file == "md" else fred_qd, transform=False)
        y = frame.loc["1960":"2019", series.split()]
        trend = {"trend": "drift", "transform": "log"} if logs else {}
        fits[name] = varma.fit(y, prior="minnesota", **options, **trend)
    columns = "time", "R-hat", "effective sample", "divergences", "normal band holds", "at worst"
    header("Chains", "Problem", *columns)
    for name, fit in fits.items():
        start = time.perf_counter()
        sampled = fit.sample(rng=0)
        seconds, table = time.perf_counter() - start, sampled.to_frame()
        bands = fit.irf(24, bands="posterior", alpha=0.1, draws=4000, rng=0)
        draws = sampled.irf(24, bands="posterior", draws=4000, rng=0).samples
        inside = (np.asarray(bands.lower) <= draws) & (draws <= np.asarray(bands.upper))
        held = inside.mean(axis=0)[draws.std(axis=0) > 0]
        row(
            name,
            f"{seconds:.1f} s",
            f"{table['r_hat'].max():.3f}",
            f"{table['ess'].min():.0f}",
            int(sampled.to_arviz().sample_stats["diverging"].sum()),
            f"{held.mean():.2f}",
            f"{held.min():.2f}",
        )
