"""Whole fits against statsmodels and drvarma, which both get standardised data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from drvarma._engine import estimate_w
from numpy.testing import assert_allclose
from statsmodels.tsa.api import SARIMAX, VAR, VARMAX

import varma
from benchmarks.problems import in_levels, load
from benchmarks.timing import duration, geometric_mean, header, peak_bytes, ratio, row, seconds


def _statsmodels(z: np.ndarray, p: int, q: int) -> float:
    model = SARIMAX(z, order=(p, 0, q), trend="c") if z.shape[1] == 1 else VARMAX(z, order=(p, q))
    return model.fit(maxiter=1000, disp=False, cov_type="none").llf


def drvarma_loglik(z: np.ndarray, p: int, q: int) -> float:
    """The maximum that drvarma finds from its one start."""
    return estimate_w(z, p, q, include_mean=True)["logelf"]


class _Run:
    """A fit that can be timed, and remembers its log-likelihood in the data's own units."""

    def __init__(self, fit: Callable[[], varma.Fit | float], shift: float = 0) -> None:
        self.fit, self.shift, self.loglik = fit, shift, np.nan

    def __call__(self) -> None:
        found = self.fit()
        self.loglik = (found.loglik if isinstance(found, varma.Fit) else found) - self.shift


def real_problems(fred_md: Path, fred_qd: Path) -> None:
    """Times, and how far each fit ends from varma's default."""
    problems = load(fred_md, fred_qd)
    columns = "default", "x statsmodels", "x drvarma", "hrk start", "x drvarma"
    header("The sixteen problems", "Problem", *columns)
    ratios, heights = [], {}
    for name, (y, order) in problems.items():
        z = ((y - y.mean()) / y.std()).to_numpy()
        shift = len(y) * np.log(y.std()).sum()
        runs = [_Run(partial(varma.fit, y, order=order, starts=how)) for how in ("auto", "hrk")]
        runs += [_Run(partial(peer, z, *order), shift) for peer in (_statsmodels, drvarma_loglik)]
        default, hrk, statsmodels, drvarma = seconds(*runs)
        ratios.append((statsmodels / default, drvarma / default, drvarma / hrk))
        shown = [ratio(value) for value in ratios[-1]]
        row(name, duration(default), *shown[:2], duration(hrk), shown[2])
        thorough = varma.fit(y, order=order, starts="thorough").loglik
        heights[name] = [runs[0].loglik, thorough, *(run.loglik for run in runs[1:])]
    means = [ratio(geometric_mean(column)) for column in zip(*ratios, strict=True)]
    row("geometric mean", "", *means[:2], "", means[2])

    columns = "default", "thorough", "hrk start", "statsmodels", "drvarma"
    header("The default's log-likelihood, and the others' less that", "Problem", *columns)
    for name, (default, *others) in heights.items():
        row(name, f"{default:.3f}", *(f"{round(other - default, 2) + 0:.2f}" for other in others))


def levels(fred_md: Path, fred_qd: Path) -> None:
    """On data in levels, how far each fit ends from the default."""
    columns = "default", "converged", "nested VAR", "from that VAR", "hrk start"
    header(
        "In levels: the default's log-likelihood, and the others' less that", "Problem", *columns
    )
    for name, (y, (p, q)) in in_levels(fred_md, fred_qd).items():
        default, var = varma.fit(y, order=(p, q)), varma.fit(y, order=(p, 0))
        others = [var, *(varma.fit(y, order=(p, q), starts=how) for how in (var, "hrk"))]
        gaps = (f"{round(one.loglik - default.loglik, 1) + 0:.1f}" for one in others)
        row(name, f"{default.loglik:.1f}", "yes" if default.converged else "no", *gaps)


def threads(fred_md: Path, fred_qd: Path) -> None:
    """The gain from n_jobs=2."""
    header("A second thread", "Work", "one thread", "x with two")
    problems = load(fred_md, fred_qd)
    y, order = problems["monetary"]
    fit = varma.fit(y, order=order)
    works = {
        "monetary": partial(varma.fit, y, order=order),
        "medium": partial(varma.fit, problems["medium"][0], order=problems["medium"][1]),
        "monetary, 1,000 bootstrap refits": partial(fit.irf, 24, bands="bootstrap", rng=0),
        **{
            f"{name}, backtest of {origins} origins": partial(
                varma.backtest,
                problems[name][0],
                partial(varma.fit, order=problems[name][1]),
                start=-origins,
                benchmarks=None,
            )
            for name, origins in (("monetary", 60), ("medium", 8))
        },
    }
    for name, work in works.items():
        one, two = seconds(*(partial(work, n_jobs=jobs) for jobs in (1, 2)), budget=4)
        row(name, duration(one), ratio(one / two))


def long_autoregression() -> None:
    """varma scores all 51 orders on its way; statsmodels fits the last alone."""
    y = varma.Template.pq(10, 2, 1).random(0).simulate(80_000, rng=0)
    fits = [partial(varma.fit_ar, y, p_max=50, ic="max", mean="intercept"), lambda: VAR(y).fit(50)]
    assert_allclose(fits[0]().model.ar, fits[1]().coefs, atol=1e-9)
    times = seconds(*fits)
    peaks = [peak_bytes(fit) for fit in fits]
    header(
        "fit_ar: 80,000 rows, 10 series, 50 lags",
        "time",
        "x statsmodels",
        "peak memory",
        "x statsmodels",
    )
    row(
        duration(times[0]),
        ratio(times[1] / times[0]),
        f"{peaks[0] / 1e6:.0f} MB",
        ratio(peaks[1] / peaks[0]),
    )
