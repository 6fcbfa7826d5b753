"""Nowcasts of US GDP growth from three monthly indicators, against a bridge regression."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import varma
from benchmarks.timing import header, row

INDICATORS = ["INDPRO", "PAYEMS", "RETAILx"]
FIT = partial(varma.fit, transform="log-diff", aggregate={"GDPC1": "mean"})


def levels(fred_md: Path, fred_qd: Path) -> pd.DataFrame:
    """From 1985 to 2019."""
    months = varma.read_fred(fred_md, transform=False)[INDICATORS]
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
        'the same with `noise="t"`': {"prior": "minnesota", "noise": "t"},
    }
    header("RMSE of GDP growth, by the months known of the quarter", "Model", *"0123")
    for name, options in models.items():
        fit = FIT(y[:"2004"], **options)
        by_month = (errors(fit, y, outcomes, months) for months in range(4))
        row(name, *(f"{np.sqrt((one**2).mean()):.2f}" for one in by_month))
    bridge = np.linalg.lstsq(x[:"2004"], growth["GDPC1"][:"2004"], rcond=None)[0]
    row(
        "bridge regression",
        "",
        "",
        "",
        f"{np.sqrt(((outcomes - x['2005':] @ bridge) ** 2).mean()):.2f}",
    )
