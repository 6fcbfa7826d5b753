"""The coverage of bands and forecast intervals, where the truth is a model fitted to real data."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import varma
from benchmarks.kilian import kilian_draws
from benchmarks.timing import header, row
from varma import _parallel as parallel

Estimator = Callable[[np.ndarray], varma.Fit]
STEPS = 24
FOURS = ["INDPRO", "UNRATE", "CPIAUCSL", "FEDFUNDS"], ["UNRATE", "PAYEMS", "CLAIMSx", "AWHMAN"]


def _scored(
    lower: np.ndarray, upper: np.ndarray, truth: np.ndarray, units: np.ndarray
) -> list[float]:
    """A 90% band's coverage on impact and later, and its interval score in these units."""
    inside = (lower <= truth) & (truth <= upper)
    score = upper - lower + 20 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
    return [inside[0][truth[0] != 0].mean(), inside[1:].mean(), (score / units).mean()]


def _bands(
    model: varma.Model, rows: int, estimator: Estimator, rng: np.random.Generator
) -> dict[str, list[float]]:
    y, truth = model.simulate(rows, rng), model.irf(STEPS, "cholesky")
    fit, units, found = estimator(y), np.sqrt((truth**2).sum(axis=2).mean(axis=0))[:, None], {}
    kinds = {
        "bootstrap": {"bands": "bootstrap", "draws": 99},
        "without correction": {"bands": "bootstrap", "draws": 99, "bias_correct": False},
        "delta": {"bands": "delta"},
    }
    for name, options in kinds.items():
        with suppress(varma.ModelError):  # no standard errors on a ridge
            bands = fit.irf(STEPS, alpha=0.1, rng=rng, **options)
            found[name] = _scored(bands.lower[:], bands.upper[:], truth, units)
    if fit.method == "ols":
        draws = kilian_draws(y, fit.model.order[0], STEPS, 99, rng.integers(2**32))
        limits = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
        found["Kilian's in plain NumPy"] = _scored(*limits, truth, units)
    return found


def _intervals(
    model: varma.Model, rows: int, estimator: Estimator, rng: np.random.Generator
) -> list[float]:
    y = model.simulate(rows + 12, rng)
    fit, future = estimator(y[:rows]), y[rows:]
    both = (fit.forecast(12, parameter_uncertainty=added).conf_int(0.1) for added in (False, True))
    return [((one["lower"] <= future) & (future <= one["upper"])).mean(axis=None) for one in both]


def real_size(fred_md: Path) -> None:
    """A monthly VAR(12) of five series in levels, and two VARMA(1,1) models of four."""
    levels = varma.read_fred(fred_md, transform=False).loc["1969":"1996"]
    levels = levels[["INDPRO", "UNRATE", "CPIAUCSL", "PPICMM", "FEDFUNDS"]]
    for name in ("INDPRO", "CPIAUCSL", "PPICMM"):
        levels[name] = 100 * np.log(levels[name])
    long_var = partial(varma.fit_ar, p_max=12, ic="max", mean="intercept")
    var = long_var(levels).model
    changes = varma.read_fred(fred_md).loc["1960":"2019"]
    arma, labour = (varma.fit(changes[names], order=(1, 1), starts="hrk").model for names in FOURS)
    arma11 = partial(varma.fit, order=(1, 1), starts="hrk")
    conditional = partial(arma11, method="conditional")
    penalised = partial(arma11, method="penalised")
    designs = [
        ("VAR(12)", '`method="ols"`', var, 336, partial(varma.fit, order=(12, 0), method="ols")),
        ("VARMA(1,1)", "penalised", arma, 720, penalised),
        ("VARMA(1,1)", "exact", arma, 720, arma11),
        ("VARMA(1,1)", "conditional", arma, 720, conditional),
        ("VARMA(1,1)", "`hrk`", arma, 720, partial(varma.hrk, order=(1, 1))),
        ("labour", "penalised", labour, 720, penalised),
        ("labour", "exact", labour, 720, arma11),
        ("labour", "conditional", labour, 720, conditional),
    ]
    columns = ["band", "samples", "on impact", "later", "interval score"]
    header("90% bands", "Truth", "estimator", *columns)
    for truth, name, *design in designs:
        found = parallel.run(
            partial(_bands, *design), parallel.generators(0, 100), name, None, True
        )
        for band, scores in pd.DataFrame(found.results.values()).items():
            kept = list(scores.dropna())
            row(truth, name, band, len(kept), *(f"{x:.3f}" for x in np.mean(kept, axis=0)))
    columns = ["samples", "plain", "with parameter uncertainty"]
    header("90% forecast intervals", "Truth", "estimator", *columns)
    for truth, name, *design in designs:
        found = parallel.run(
            partial(_intervals, *design), parallel.generators(0, 100), name, None, True
        )
        kept = list(found.results.values())
        row(truth, name, len(kept), *(f"{x:.3f}" for x in np.mean(kept, axis=0)))
