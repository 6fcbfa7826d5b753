"""Nowcasts of US GDP growth from monthly indicators, against a regression and a factor model."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import varma
from benchmarks.timing import header, row

INDICATORS = ["INDPRO", "PAYEMS", "RETAILx"]
FIT = partial(varma.fit, transform="log-diff", aggregate={"GDPC1": "mean"})
TWELVE = dict.fromkeys(["UNRATE", "AWHMAN"], "diff") | dict.fromkeys(
    [
        *INDICATORS,
        "DPCERA3M086SBEA",
        "W875RX1",
        "CMRMTSPLx",
        "CLAIMSx",
        "HOUST",
        "AMDMNOx",
        "BUSINVx",
    ],
    "log-diff",
)
# Recorded from statsmodels' DynamicFactorMQ on the twelve, with two factors of order 2.
FACTOR_MODEL = (1.85, 1.68, 1.58, 1.59)


def levels(fred_md: Path, fred_qd: Path) -> pd.DataFrame:
    """The three indicators and GDP, from 1985 to 2019."""
    return _joined(fred_md, fred_qd, INDICATORS)


def _joined(fred_md: Path, fred_qd: Path, names: list[str]) -> pd.DataFrame:
    months = varma.read_fred(fred_md, transform=False)[names]
    gdp = varma.read_fred(fred_qd, transform=False)["GDPC1"]
    return varma.join_frequencies(months, gdp)["1985":"2019"]


def errors(fit: varma.Fit, y: pd.DataFrame, outcomes: pd.Series, months: int) -> pd.Series:
    """With the indicators of so many months of each quarter, and GDP of the quarter before."""
    found = outcomes.copy()
    for last in outcomes.index:
        known = y[: last - 3 + months].copy()
        known.loc[last:, "GDPC1"] = np.nan
        found[last] -= 400 * fit.apply(known).nowcast(1).mean.loc[last, "GDPC1"]
    return found


def _rmse(y: pd.DataFrame, outcomes: pd.Series, **options: Any) -> list[str]:
    fit = FIT(y[:"2004"], **options)
    return [f"{np.sqrt((errors(fit, y, outcomes, months) ** 2).mean()):.2f}" for months in range(4)]


def nowcasts(fred_md: Path, fred_qd: Path) -> None:
    """Fitted on 1985 to 2004, and scored on annualised growth from 2005 to 2019."""
    y = levels(fred_md, fred_qd)
    quarters = y[INDICATORS].rolling(3).mean().assign(GDPC1=y["GDPC1"]).dropna()
    growth = 400 * np.log(quarters).diff()[1:]
    x, outcomes = growth[INDICATORS].assign(constant=1.0), growth["GDPC1"]["2005":]
    models = {
        "VAR(1)": {"order": (1, 0)},
        "VAR(2)": {"order": (2, 0)},
        '`prior="minnesota"`': {"prior": "minnesota"},
        'the same with `noise="t-garch"`': {"prior": "minnesota", "noise": "t-garch"},
    }
    header("RMSE of GDP growth, by the months known of the quarter", "Indicators", "model", *"0123")
    for name, options in models.items():
        row(3, name, *_rmse(y, outcomes, **options))
    bridge = np.linalg.lstsq(x[:"2004"], growth["GDPC1"][:"2004"], rcond=None)[0]
    missed = outcomes - x["2005":] @ bridge
    row(3, "bridge regression", "", "", "", f"{np.sqrt((missed**2).mean()):.2f}")
    y, transform = _joined(fred_md, fred_qd, list(TWELVE)), TWELVE | {"GDPC1": "log-diff"}
    figures = _rmse(y, outcomes, transform=transform, prior="minnesota", noise="t-garch")
    row(12, '`prior="minnesota", noise="t-garch"`', *figures)
    row(12, "factor model", *FACTOR_MODEL)
