"""Seasonal, cointegrated, mixed-frequency and shrunk fits, each against its nearest peer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from statsmodels.tsa.api import SARIMAX

import varma
from benchmarks import contest, nowcast
from benchmarks.timing import duration, header, peak_bytes, ratio, row, seconds

_SEASONAL = {"seasonal_order": (0, 1, 1, 12), "transform": "log-diff", "trend": "n"}


def _housing(ma: np.ndarray, seasonal: np.ndarray, sigma: np.ndarray) -> varma.StateSpace:
    lags = np.zeros((15, 2, 2))
    lags[:3], lags[11], lags[12:] = ma, seasonal, ma @ seasonal
    return varma.StateSpace(np.eye(32, k=2), np.eye(2, 32), sigma, np.vstack([np.eye(2), *lags]))


def _row(name: str, peer: str, ours: Callable[[], object], theirs: Callable[[], object]) -> None:
    times = seconds(ours, theirs, budget=3)
    row(name, duration(times[0]), peer, ratio(times[1] / times[0]))


def seasonal(fred_md: Path) -> None:
    """Box and Jenkins' airline data and Tsay's housing series, from the FRED file's folder."""
    paths = [fred_md.with_name(name) for name in ("bjsgairl.dat", "m-hsoldhst6312.dat")]
    if not all(path.exists() for path in paths):
        print(f"\nThe seasonal fits need {paths[0]} and {paths[1]}.")
        return
    header("Seasonal fits", "Model", "time", "peer", "x peer")
    airline, housing = map(varma.read_table, paths)
    ours = partial(varma.fit, airline, order=(0, 1), **_SEASONAL)

    def sarimax() -> float:
        orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
        return SARIMAX(np.log(airline), **orders).fit(disp=False, cov_type="none").llf

    assert_allclose(ours().loglik, sarimax(), atol=0.01)
    _row("airline", "`SARIMAX`", ours, sarimax)

    changes = np.log(housing).diff().diff(12).dropna()
    start = {"ma": np.zeros((3, 2, 2)), "seasonal": -np.eye(2) / 2, "sigma": np.cov(changes.T)}
    bounds = {"sigma": varma.transforms.covariance}
    theirs = partial(varma.fit_state_space, changes, _housing, start, bounds)
    ours = partial(varma.fit, housing, order=(0, 3), **_SEASONAL)
    assert_allclose(ours().loglik, theirs().loglik, atol=0.01)
    _row("housing", "`fit_state_space`", ours, theirs)


def cointegrated(fred_md: Path) -> None:
    """Against the stationary fit of the same order to the same levels."""
    levels = varma.read_fred(fred_md, transform=False).loc["1960":"2019"]
    header("Cointegrated fits", "Series", "order, rank", "time", "over the stationary fit's")
    systems = {"TB3MS GS1 GS10": 2, "FEDFUNDS GS10": 1, "FEDFUNDS GS1 GS5 AAA": 3}
    for (series, rank), order in (
        (one, order) for one in systems.items() for order in ((1, 1), (2, 1))
    ):
        fit = partial(varma.fit, levels[series.split()], order=order)
        ours, stationary = seconds(partial(fit, rank=rank), fit, budget=3)
        row(series, f"{order}, {rank}", duration(ours), ratio(ours / stationary))


def _monthly_var(ar: np.ndarray, mean: np.ndarray, sigma: np.ndarray) -> varma.StateSpace:
    """A VAR(1) whose last series is seen as the change in its quarterly mean."""
    transition = np.eye(8, k=-1)
    transition[:4] = np.hstack([ar[0], np.zeros((4, 4))])
    design = np.eye(4, 8)
    design[3, 3:] = np.array([1, 2, 3, 2, 1]) / 3
    return varma.StateSpace(
        transition, design, sigma, np.eye(8, 4), obs_intercept=mean * [1, 1, 1, 3]
    )


def mixed_frequency(fred_md: Path, fred_qd: Path) -> None:
    """The nowcasting model, and the same written by hand."""
    y = nowcast.levels(fred_md, fred_qd)[:"2004"]
    growth = 100 * np.log(y).diff().assign(GDPC1=np.log(y["GDPC1"]).diff(3))[1:]
    start = {"ar": np.zeros((1, 4, 4)), "mean": np.zeros(4), "sigma": np.eye(4)}
    bounds = {"ar": varma.transforms.stationary, "sigma": varma.transforms.covariance}
    theirs = partial(varma.fit_state_space, growth, _monthly_var, start, bounds)
    ours = partial(nowcast.FIT, y, order=(1, 0))
    units = growth.count().sum() * np.log(100)
    assert_allclose(ours().loglik, theirs().loglik + units, atol=0.05)
    header("Monthly and quarterly series", "Model", "time", "peer", "x peer")
    _row("GDP and three indicators, VAR(1)", "`fit_state_space`", ours, theirs)


def shrinkage(fred_md: Path, fred_qd: Path) -> None:
    """Some systems of the contest through 2019, and then 100 series through 2025."""
    header("The prior with t-garch shocks", "System", "series", "time", "x bvar")
    fit = partial(varma.fit, prior="minnesota", noise="t-garch")
    shown = "monetary", "small_quarterly", "medium", "drawn_q7", "drawn_m20", "drawn_q20"
    for system in contest.systems(fred_md, fred_qd):
        if system.name in shown:
            y = system.levels[:"2019"]
            ours = partial(fit, y, transform=system.codes)
            times = seconds(ours, partial(contest.fit_bvar, system, len(y)), budget=3)
            row(system.name, y.shape[1], duration(times[0]), ratio(times[1] / times[0]))
    wide = partial(fit, varma.read_fred(fred_md).loc["1960":].iloc[:, :100])
    header("100 monthly series, with their gaps", "time", "peak memory")
    row(duration(*seconds(wide)), f"{peak_bytes(wide) / 1e6:.0f} MB")


def growth() -> None:
    """Each kind of model on three simulated series, with 720 rows and ten times as many."""
    stationary = varma.Model(np.diag([0.7, 0.5, -0.4]) + 0.05, np.diag([0.4, 0.3, -0.4]))
    levels = varma.Model.from_error_correction([-0.3, 0.1, 0], [1, -1, 0.5], ma=np.eye(3) / 2)

    def quarterly(rows: int) -> pd.DataFrame:
        y = pd.DataFrame(stationary.simulate(rows, 0), columns=["a", "b", "c"])
        return y.assign(c=y["c"].rolling(3).mean().where(y.index % 3 == 2))

    plain = partial(stationary.simulate, rng=0)
    kinds = {
        "seasonal": (plain, {"order": (1, 1), "seasonal_order": (0, 0, 1, 12)}),
        "cointegrated": (partial(levels.simulate, rng=0), {"order": (1, 1), "rank": 1}),
        "aggregate": (quarterly, {"order": (1, 0), "aggregate": {"c": "mean"}}),
        "t-garch": (plain, {"order": (1, 1), "noise": "t-garch"}),
        "prior and t-garch": (plain, {"prior": "minnesota", "noise": "t-garch"}),
    }
    header("Ten times the rows", "Kind", "time", "factor", "peak memory", "factor")
    for name, (data, options) in kinds.items():
        fits = [partial(varma.fit, data(rows), **options) for rows in (720, 7200)]
        (short, long), (small, large) = seconds(*fits, budget=2), map(peak_bytes, fits)
        row(
            name,
            duration(short),
            ratio(long / short),
            f"{small / 1e6:.1f} MB",
            ratio(large / small),
        )
