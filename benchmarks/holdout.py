"""How the VARMA estimators do on data that they have not seen, against a VAR chosen by BIC."""

import csv
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import varma
from benchmarks.designs import HARD_DESIGNS
from benchmarks.timing import geometric_mean, header, row
from varma import _parallel as parallel

Estimator = Callable[[Any], varma.Fit]
benchmark_var: Estimator = partial(varma.fit_ar, ic="bic", mean="intercept", common_sample=True)
LAST_FITTED = "2004"


def _pruned(y: Any) -> varma.Fit:
    return varma.fit(y).prune()


ESTIMATORS: dict[str, Estimator] = {
    "`fit(y)`": varma.fit,
    "`fit(y).prune()`": _pruned,
    '`order=(1, 1), method="penalised"`': partial(varma.fit, order=(1, 1), method="penalised"),
    "`cca(y)`": varma.cca,
    "`order=(1, 1)`": partial(varma.fit, order=(1, 1)),
    '`order=(2, 1), prior="minnesota"`': partial(varma.fit, order=(2, 1), prior="minnesota"),
    '`prior="minnesota"`': partial(varma.fit, prior="minnesota"),
}


def _each(task: Callable[[Any], Any], inputs: Sequence[Any]) -> np.ndarray:
    """Run the task on all inputs. A study that lost some would flatter the estimator."""
    outcomes = parallel.run(task, inputs, "Study", None, True)
    if outcomes.failures:
        raise RuntimeError(outcomes.reason())
    return np.array(list(outcomes.results.values()), dtype=float)


def stationary_series(path: Path) -> pd.DataFrame:
    """Return the complete series of 1960 to 2019, by FRED's codes but with at most one difference.

    Bank reserves are left out: their growth after 2008 would swamp any comparison.
    """
    levels = varma.read_fred(path, transform=False)
    codes = pd.Series(levels.attrs["codes"])
    codes = codes[~codes.isin([3, 7]) & ~codes.index.str.contains("RES|BOGMBASE")]
    series, logged = levels[codes.index].copy(), codes.index[codes >= 4]
    series[logged] = 100 * np.log(series[logged])
    differenced = codes.index[codes.isin([2, 5, 6])]
    series[differenced] = series[differenced].diff()
    return series.loc["1960":"2019"].dropna(axis=1)


def listed_systems(tables: dict[str, pd.DataFrame]) -> list[pd.DataFrame]:
    """Return the 25 systems of holdout_systems.csv, from the "md" and the "qd" table."""
    with Path(__file__).with_name("holdout_systems.csv").open(encoding="utf-8") as file:
        return [tables[one["file"]][one["series"].split(";")] for one in csv.DictReader(file)]


def _drawn_systems(tables: dict[str, pd.DataFrame]) -> list[pd.DataFrame]:
    """Draw ten systems of each size from 2 to 6, from each table."""
    rng = np.random.default_rng(2026)
    return [
        table.sample(size, axis=1, random_state=rng)
        for table in tables.values()
        for size in np.repeat(range(2, 7), 10)
    ]


def _errors(fit: varma.Fit, y: pd.DataFrame, fitted: int) -> np.ndarray:
    """Return each series' RMSE after the fitted rows: one step ahead, and for the sum of four."""
    shocks = fit.apply(y).residuals.to_numpy()[fitted:]
    cumulated = np.cumsum(fit.model.irf(3, None), axis=0)
    windows = np.lib.stride_tricks.sliding_window_view(shocks, 4, axis=0)
    sums = np.einsum("kij,tjk->ti", cumulated[::-1], windows)
    return np.array([np.sqrt((errors**2).mean(axis=0)) for errors in (shocks, sums)])


def against_var(estimator: Estimator, y: pd.DataFrame) -> list[float]:
    """Return the two RMSEs over the VAR's, and whether the fit is on the circle or unconverged."""
    past = y.loc[:LAST_FITTED]
    fit = estimator(past)
    ratios = _errors(fit, y, len(past)) / _errors(benchmark_var(past), y, len(past))
    is_on_circle = abs(fit.model.zeros()).min(initial=np.inf) < 1.001
    return [*map(geometric_mean, ratios), is_on_circle, not fit.converged]


def real_systems(fred_md: Path, fred_qd: Path) -> None:
    """Fit to 2004, and forecast 2005 to 2019 with those parameters."""
    tables = {"md": stationary_series(fred_md), "qd": stationary_series(fred_qd)}
    drawn = _drawn_systems(tables)
    groups = {
        "25 systems": listed_systems(tables),
        "100 drawn systems": drawn,
        "the same, from their last 100 rows": [y[len(y[:LAST_FITTED]) - 100 :] for y in drawn],
    }
    for title, systems in groups.items():
        columns = "one step", "four steps", "worst", "on the circle", "not converged"
        header(f"RMSE over the VAR's: {title}", "Call", *columns)
        for name, estimator in ESTIMATORS.items():
            one, four, *flags = _each(partial(against_var, estimator), systems).T
            means = (f"{geometric_mean(ratios):.3f}" for ratios in (one, four))
            row(name, *means, f"{one.max():,.2f}", *(int(flag.sum()) for flag in flags))


def _excess_errors(indices: tuple[int, ...], rows: int, rng: np.random.Generator) -> list[float]:
    """Return each estimator's loss in one sample, and whether `select_kronecker` finds the truth.

    The loss is the one-step MSE beyond the true model's, in per cent of that, over seven origins.
    """
    truth = HARD_DESIGNS[indices]
    y, whitener = truth.simulate(rows + 6, rng), np.linalg.inv(np.linalg.cholesky(truth.sigma))
    known = partial(varma.fit, y[:rows], kronecker=indices)
    fits = varma.fit(y[:rows]), benchmark_var(y[:rows]), known(method="penalised"), known()
    pasts = [y[:end] for end in range(rows, rows + 7)]
    best = np.array([truth.forecast(past, 1)[0][0] for past in pasts])
    losses = []
    for fit in fits:
        forecasts = np.array([fit.apply(past).forecast(1).mean.iloc[0] for past in pasts])
        losses.append(100 * (((forecasts - best) @ whitener.T) ** 2).mean())
    return [*losses, varma.select_kronecker(y[:rows]).best == indices]


def simulated() -> None:
    """100 samples of each design and length."""
    columns = "`fit(y)`", "VAR", "true form, penalised", "true form, exact", "indices found"
    header("Excess MSE in per cent", "True indices", "rows", *columns)
    for indices in HARD_DESIGNS:
        for rows in (60, 100, 200):
            task = partial(_excess_errors, indices, rows)
            *losses, found = _each(task, parallel.generators(0, 100)).mean(axis=0)
            row(indices, rows, *(f"{loss:,.1f}" for loss in losses), f"{found:.2f}")


def degrees() -> None:
    """How often `cca` finds the McMillan degree, in 200 samples of each design."""
    header(
        "The share of samples in which `cca` finds the degree",
        "True indices",
        "200 rows",
        "500 rows",
    )
    for indices, truth in HARD_DESIGNS.items():
        fits = (map(varma.cca, truth.simulate(rows, 0, paths=200)) for rows in (200, 500))
        found = (
            [len(fit.model.innovation_form()[0]) == sum(indices) for fit in some] for some in fits
        )
        row(indices, *(f"{np.mean(is_right):.2f}" for is_right in found))


def _covered(truth: varma.Model, form: dict, rows: int, rng: np.random.Generator) -> list[float]:
    """Return the share of lag coefficients that 95% intervals cover, by both methods."""
    y, shares = truth.simulate(rows, rng), []
    for method in ("penalised", "exact"):
        fit = varma.fit(y, method=method, **form)
        true = fit.template.extract(truth)
        limits = fit.conf_int().iloc[: len(true)]
        covered = (limits["lower"] <= true) & (true <= limits["upper"])
        shares.append(covered[~covered.index.str.startswith("chol")].mean())
    return shares


def intervals() -> None:
    """200 samples of each design, and 1,000 of a single MA(1). A missing interval never covers."""
    designs = [(key, truth, {"kronecker": key}, 200) for key, truth in HARD_DESIGNS.items()]
    designs += [
        (f"one series, MA {ma}", varma.Model(ma=ma), {"order": (0, 1)}, 1000)
        for ma in (-0.5, -0.8, -0.95)
    ]
    columns = [f"{method}, {rows} rows" for rows in (100, 200) for method in ("penalised", "exact")]
    header("Coverage of 95% intervals", "Truth", *columns)
    for name, truth, form, count in designs:
        tasks = (partial(_covered, truth, form, rows) for rows in (100, 200))
        shares = [_each(task, parallel.generators(0, count)).mean(axis=0) for task in tasks]
        row(name, *(f"{share:.3f}" for share in np.ravel(shares)))


def _rejections(method: str, rows: int, draws: int, rng: np.random.Generator) -> list[float]:
    """Test a true VAR(1) at 5%: by chi-square, that without a warning, and by the bootstrap."""
    truth = varma.Model(HARD_DESIGNS[1, 1, 1].ar, sigma=HARD_DESIGNS[1, 1, 1].sigma)
    y, by_chi_square, is_warned = truth.simulate(rows, rng), False, True
    small, large = varma.fit(y, order=(1, 0)), varma.fit(y, order=(1, 1), method=method)
    with warnings.catch_warnings(record=True) as caught, suppress(varma.ArgumentError):
        warnings.simplefilter("always")
        by_chi_square = varma.lr_test(small, large).pvalue <= 0.05
        is_warned = bool(caught)
    by_bootstrap = varma.lr_test(small, large, draws, rng, progress=False).pvalue <= 0.05
    return [by_chi_square, is_warned, by_bootstrap]


def likelihood_ratios() -> None:
    """A bootstrap test's size does not depend on its draws, so 19 will do for the 5% level."""
    columns = "samples", "chi-square rejects", "warned or refused", "bootstrap rejects"
    header("A true VAR(1) against a VARMA(1,1), in three series", "Method", "rows", *columns)
    for method, rows, count in (
        ("exact", 100, 200),
        ("penalised", 100, 1000),
        ("penalised", 200, 1000),
        ("penalised", 1000, 1000),
    ):
        # In this process, since the runner silences the warnings that are counted here.
        with warnings.catch_warnings(action="ignore", category=varma.VarmaWarning):
            found = [_rejections(method, rows, 19, rng) for rng in parallel.generators(0, count)]
        row(method, rows, count, *(f"{share:.3f}" for share in np.mean(found, axis=0)))
