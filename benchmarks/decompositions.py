"""The time and memory of a historical decomposition's draws, against those of responses."""

from functools import partial
from pathlib import Path

import numpy as np

import varma
from benchmarks.timing import duration, header, peak_bytes, ratio, row, seconds

ROWS, DRAWS = 500, 1000
LOGS = ["DPCERA3M086SBEA", "PCEPI", "INDPRO", "PPICMM", "TOTRESNS"]


def decompositions(months: Path) -> None:
    """Posterior draws with their bands, for responses over 48 months and over as many as 500."""
    data = varma.read_fred(months, transform=False).loc[:"2025-06", ["GS1", *LOGS]][-ROWS - 1 :]
    rate, output, prices, _, commodities, reserves = data
    three = {"supply": {output: -1, prices: 1}, "demand": {output: 1, prices: 1, rate: 1}}
    tightening = varma.Signs({"money": {rate: 1, prices: -1, commodities: -1, reserves: -1}}, 6)
    ols, bayes = {"order": (12, 0), "method": "ols"}, {"prior": "minnesota", "noise": "t-garch"}
    gapped = data.copy()
    gapped.iloc[-4, 2] = np.nan
    header(
        f"{DRAWS:,} posterior draws of a decomposition of {ROWS} months",
        *("Model", "Time", "Over 48 months of responses", "Over 500 months", "Memory"),
    )
    for name, y, options, shocks in (
        ("VAR(12), 3 series, recursive", data.iloc[:, :3], ols, "cholesky"),
        ("VAR(12), 3 series, signs", data.iloc[:, :3], ols, varma.Signs(three)),
        ("VAR(12), 6 series, recursive", data, ols, "cholesky"),
        ("VAR(12), 6 series, one shock by signs", data, ols, tightening),
        ("VAR(12), 3 series with a gap, signs", gapped.iloc[:, :3], ols, varma.Signs(three)),
        ("Bayesian VARMA, t shocks, 3 series, signs", data.iloc[:, :3], bayes, varma.Signs(three)),
    ):
        fit = varma.fit(y, transform=dict.fromkeys(y.columns[1:], "log-diff"), **options)
        shared = {"bands": "posterior", "rng": 0, "draws": DRAWS, "levels": True, "progress": False}
        history = partial(fit.historical_decomposition, shocks, **shared)
        responses = [partial(fit.irf, steps, shocks, **shared) for steps in (48, ROWS - 1)]
        ours, *others = seconds(history, *responses, budget=3)
        memory = f"{peak_bytes(history) / 1e6:.0f} MB"
        row(name, duration(ours), *(ratio(ours / other) for other in others), memory)
