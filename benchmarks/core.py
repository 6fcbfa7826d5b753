"""The core's jobs at the size of real systems, as ratios to something timed in the same run."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import varma
from benchmarks.fits import drvarma_loglik
from benchmarks.problems import load
from benchmarks.timing import duration, geometric_mean, header, peak_bytes, ratio, row, seconds

SIX_SERIES = ["INDPRO", "CPIAUCSL", "PPICMM", "M2SL", "UNRATE", "FEDFUNDS"]


class Case(NamedTuple):
    """A call on some data, and what it is timed against."""

    call: Callable[[pd.DataFrame], object]
    y: pd.DataFrame
    other: Callable[[], object]


def longer(y: pd.DataFrame) -> pd.DataFrame:
    """Ten times the rows, from a stationary VARMA of the data, and the same gaps at the end."""
    model = varma.fit(y, prior="minnesota").model
    shrunk = min(1, 0.99 * abs(model.poles()).min()) ** np.arange(1, len(model.ar) + 1)
    stable = varma.Model(model.ar * shrunk[:, None, None], model.ma, sigma=model.sigma)
    values = stable.simulate(10 * len(y), rng=0)
    values[-len(y) :][y.isna().to_numpy()] = np.nan
    return pd.DataFrame(values, columns=y.columns)


def cases(fred_md: Path, fred_qd: Path) -> dict[str, list[Case]]:
    """The cases of each job, which count by their geometric mean."""
    x = np.random.default_rng(0).standard_normal((14_400, 800))
    yardstick = partial(np.matmul, x.T, x)
    problems = [
        (y, order, partial(drvarma_loglik, ((y - y.mean()) / y.std()).to_numpy(), *order))
        for y, order in load(fred_md, fred_qd).values()
    ]
    complete = varma.read_fred(fred_md).loc["1960":"2019"].dropna(axis=1)
    twenty = [complete.sample(20, axis=1, random_state=seed) for seed in range(3)]
    levels = varma.read_fred(fred_md, transform=False).loc["1960":, SIX_SERIES].dropna()
    levels.iloc[:, :4] = 100 * np.log(levels.iloc[:, :4])
    levels.iloc[-5, 1] = np.nan
    fits: dict[int, varma.Fit] = {}

    def bands(y: pd.DataFrame) -> object:
        if len(y) not in fits:  # the first call, which is not the quickest, includes the fit
            fits[len(y)] = varma.fit(y, order=(12, 0))
        return fits[len(y)].irf(48, bands="bootstrap", rng=0)

    stage3 = partial(varma.hrk, order=(1, 1), stage3=True)
    return {
        'a fit with `method="penalised"`': [
            Case(partial(varma.fit, order=order, method="penalised"), y, peer)
            for y, order, peer in problems
        ],
        "`fit(y)`, choice of form included": [Case(varma.fit, y, peer) for y, _, peer in problems],
        "`fit(y)`, 20 series": [Case(varma.fit, y, yardstick) for y in twenty],
        "`hrk(order=(1, 1), stage3=True)`, 20 series": [Case(stage3, y, yardstick) for y in twenty],
        "an exact VAR(12) and its standard errors": [
            Case(lambda y: varma.fit(y, order=(12, 0)).stderr, levels, yardstick)
        ],
        "1,000 bootstrap draws of that VAR": [Case(bands, levels, yardstick)],
    }


def measured(case: Case) -> Sequence[float]:
    """Our time and the other's, our peak memory, and our time and memory at ten times the rows."""
    usual, large = (partial(case.call, y) for y in (case.y, longer(case.y)))
    usual(), large()
    ours, other, slow = seconds(usual, case.other, large, budget=1.5)
    return ours, other, peak_bytes(usual), slow, peak_bytes(large)


def core(fred_md: Path, fred_qd: Path) -> None:
    """The first two jobs against drvarma's one fit, and the others against the yardstick."""
    larger = "10 x rows: time", "10 x rows: memory"
    header("The core", "Job", "time", "against", "peak memory", *larger)
    for i, (name, found) in enumerate(cases(fred_md, fred_qd).items()):
        ours, other, memory, slow, large = map(
            geometric_mean, zip(*map(measured, found), strict=True)
        )
        against = (
            f"{ratio(other / ours)} x drvarma" if i < 2 else f"{ratio(ours / other)} yardsticks"
        )
        factors = ratio(slow / ours), ratio(large / memory)
        row(name, duration(ours), against, f"{memory / 1e6:.1f} MB", *factors)
    programs = "import varma", "import pandas, scipy.linalg"
    runs = (
        partial(subprocess.run, [sys.executable, "-I", "-c", text], check=True) for text in programs
    )
    ours, other = seconds(*runs, budget=10)
    row(
        "`import varma`", duration(ours), f"{ratio(ours / other)} times `{programs[1]}`", "", "", ""
    )


ESTIMATORS = {
    "`fit(y)`": varma.fit,
    "penalised VARMA(1,1)": partial(varma.fit, order=(1, 1), method="penalised"),
    "exact VAR(2)": partial(varma.fit, order=(2, 0)),
    "least squares VAR(4)": partial(varma.fit, order=(4, 0), method="ols"),
    "`fit_ar`, four lags": partial(varma.fit_ar, p_max=4, ic="max"),
    "`hrk`, (1, 1)": partial(varma.hrk, order=(1, 1)),
    "the same with stage III": partial(varma.hrk, order=(1, 1), stage3=True),
    "`cca`": varma.cca,
    "VAR(1) with t shocks": partial(varma.fit, order=(1, 0), noise="t"),
    "exact cointegrated VAR(2)": lambda y: varma.fit(y.cumsum(), order=(2, 0), rank=1),
    "Johansen's": lambda y: varma.fit(y.cumsum(), order=(2, 0), rank=1, method="conditional"),
    '`prior="minnesota"`': partial(varma.fit, prior="minnesota"),
    "its joint mode, (1, 1)": partial(varma.fit, order=(1, 1), prior="minnesota"),
}


def by_series(fred_md: Path) -> None:
    """Each estimator with its standard errors, on 720 months of series drawn at random."""
    complete = varma.read_fred(fred_md).loc["1960":"2019"].dropna(axis=1)
    samples = [complete.sample(m, axis=1, random_state=0) for m in (3, 8, 20)]
    header("By the number of series", "Estimator", "3 series", "8", "20", "peak memory at 20")
    for name, estimator in ESTIMATORS.items():
        calls = [lambda y=y, fit=estimator: fit(y).stderr for y in samples]
        row(name, *map(duration, seconds(*calls)), f"{peak_bytes(calls[-1]) / 1e6:.0f} MB")
