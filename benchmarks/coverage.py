"""The coverage of bands and forecast intervals, where the truth is a model fitted to real data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import varma
from benchmarks.timing import header, row
from varma.analysis import runner

Estimator = Callable[[np.ndarray], varma.Fit]
STEPS = 24
FOURS = ["INDPRO", "UNRATE", "CPIAUCSL", "FEDFUNDS"], ["UNRATE", "PAYEMS", "CLAIMSx", "AWHMAN"]


def _shares(found: varma.Responses, truth: np.ndarray) -> list[float]:
    """Of the true responses that lie in the band: on impact, and later."""
    inside = (found.lower[:] <= truth) & (truth <= found.upper[:])
    return [inside[0][truth[0] != 0].mean(), inside[1:].mean()]


def _covered(
    model: varma.Model, rows: int, estimator: Estimator, draws: int, rng: np.random.Generator
) -> list[float]:
    y, truth = model.simulate(rows + 12, rng), model.irf(STEPS, "cholesky")
    fit, shares = estimator(y[:rows]), []
    for options in ({"bands": "bootstrap", "rng": rng, "draws": draws}, {"bands": "delta"}):
        try:
            found = fit.irf(STEPS, alpha=0.1, **options)
        except varma.ModelError:  # no standard errors on a ridge
            shares += [np.nan, np.nan]
            continue
        shares += _shares(found, truth)
    for added in (False, True):
        if added and np.isnan(shares[2]):
            return [*shares, np.nan]
        limits = fit.forecast(12, parameter_uncertainty=added).conf_int(0.1)
        shares.append(
            ((limits["lower"] <= y[rows:]) & (y[rows:] <= limits["upper"])).mean(axis=None)
        )
    return shares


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
    var12, arma11 = (partial(varma.fit, order=order) for order in ((12, 0), (1, 1)))
    designs = [
        ("VAR(12)", var, 336, '`method="ols"`', partial(var12, method="ols"), 200, 99),
        ("VAR(12)", var, 336, "`fit_ar`", long_var, 200, 99),
        ("VAR(12)", var, 336, "exact", var12, 60, 39),
        ("VARMA(1,1)", arma, 720, "exact", arma11, 200, 99),
        ("VARMA(1,1)", arma, 720, "conditional", partial(arma11, method="conditional"), 200, 99),
        ("VARMA(1,1)", arma, 720, "`hrk`", partial(varma.hrk, order=(1, 1)), 200, 99),
        ("labour", labour, 720, "exact", arma11, 200, 99),
        ("labour", labour, 720, "conditional", partial(arma11, method="conditional"), 200, 99),
    ]
    columns = "bootstrap, impact", "later", "delta, impact", "later", "forecast", "with estimation"
    header("Coverage at 90%", "Truth", "estimator", "samples", *columns)
    for truth, model, rows, name, estimator, samples, draws in designs:
        task = partial(_covered, model, rows, estimator, draws)
        found = runner.run(task, runner.generators(0, samples), name, None, True)
        shares = np.nanmean(list(found.results.values()), axis=0)
        row(truth, name, len(found.results), *(f"{share:.3f}" for share in shares))
