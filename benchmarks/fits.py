"""Whole fits against statsmodels and drvarma, which both get standardised data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from drvarma._engine import estimate_w
from statsmodels.tsa.api import SARIMAX, VARMAX

import varma
from benchmarks.kernels import peak_bytes
from benchmarks.timing import duration, geometric_mean, header, ratio, row, seconds

Problems = dict[str, tuple[pd.DataFrame, tuple[int, int]]]


def _statsmodels(z: np.ndarray, p: int, q: int) -> float:
    model = SARIMAX(z, order=(p, 0, q), trend="c") if z.shape[1] == 1 else VARMAX(z, order=(p, q))
    return model.fit(maxiter=1000, disp=False, cov_type="none").llf


def _drvarma(z: np.ndarray, p: int, q: int) -> float:
    return estimate_w(z, p, q, include_mean=True)["logelf"]


def _kept(store: dict[str, float], name: str, function: Any) -> None:
    result = function()
    store[name] = getattr(result, "loglik", result)


def real_problems(problems: Problems) -> None:
    """Times, and how far each ends below varma's default."""
    columns = "default", "x statsmodels", "x drvarma", "starts='hrk'", "x drvarma", "loglik"
    header(
        "The sixteen problems",
        "Problem",
        *columns,
        "thorough",
        "hrk start",
        "statsmodels",
        "drvarma",
    )
    ratios = []
    for name, (y, order) in problems.items():
        z = ((y - y.mean()) / y.std()).to_numpy()
        shift = len(y) * np.log(y.std()).sum()
        runs = {
            "default": partial(varma.fit, y, order=order),
            "hrk": partial(varma.fit, y, order=order, starts="hrk"),
            "statsmodels": lambda z=z, order=order, shift=shift: _statsmodels(z, *order) - shift,
            "drvarma": lambda z=z, order=order, shift=shift: _drvarma(z, *order) - shift,
        }
        found = {"thorough": varma.fit(y, order=order, starts="thorough").loglik}
        default, hrk, statsmodels, drvarma = seconds(
            *(partial(_kept, found, *run) for run in runs.items())
        )
        ratios.append((statsmodels / default, drvarma / default, drvarma / hrk))
        gaps = (
            f"{round(found[key] - found['default'], 2) + 0:+.2f}"
            for key in ("thorough", "hrk", "statsmodels", "drvarma")
        )
        shown = list(map(ratio, ratios[-1]))
        row(
            name,
            duration(default),
            *shown[:2],
            duration(hrk),
            shown[2],
            f"{found['default']:.3f}",
            *gaps,
        )
        if name == "monetary":
            monetary = runs["default"](), statsmodels
    means = [ratio(geometric_mean(column)) for column in zip(*ratios, strict=True)]
    row("geometric mean", "", *means[:2], "", means[2], *[""] * 5)

    (refits,) = seconds(lambda: monetary[0].irf(24, bands="bootstrap", rng=0, draws=1000))
    header("Bootstrap of the monetary problem", "1,000 refits", "one statsmodels fit")
    row(duration(refits), duration(monetary[1]))


def threads(problems: Problems) -> None:
    """The gain from n_jobs=2."""
    header("A second thread", "Problem", "one thread", "x with two")
    for name in ("monetary", "yields", "medium"):
        y, order = problems[name]
        one, two = seconds(
            *(partial(varma.fit, y, order=order, n_jobs=jobs) for jobs in (1, 2)), budget=3
        )
        row(name, duration(one), ratio(one / two))


def scaling() -> None:
    """A VARMA(1,1) in 20 series, with 1,030 parameters."""
    model = varma.Template.pq(20, 1, 1).random(0)
    header("Twenty series", "Rows", "converged", "time", "peak memory")
    for rows in (720, 7200):
        fit = partial(varma.fit, model.simulate(rows, rng=0), order=(1, 1))
        row(rows, fit().converged, duration(*seconds(fit)), f"{peak_bytes(fit) / 1e6:.0f} MB")
