"""Real problems: unrestricted VARMA models with a mean, on FRED-MD and FRED-QD series."""

from pathlib import Path

import numpy as np
import pandas as pd

import varma

MONETARY = "INDPRO CPIAUCSL FEDFUNDS"
# name: file, series, order, first and last year
PROBLEMS = {
    "indpro": ("md", "INDPRO", (2, 1), 1960, 2019),
    "output_jobs": ("md", "INDPRO PAYEMS", (1, 1), 1960, 2019),
    "prices": ("md", "CPIAUCSL PCEPI", (1, 1), 1960, 2019),
    "monetary": ("md", MONETARY, (1, 1), 1960, 2019),
    "monetary_21": ("md", MONETARY, (2, 1), 1960, 2019),
    "monetary_covid": ("md", MONETARY, (2, 1), 1960, 2024),
    "rates_in_levels": ("rates", "UNRATE CPIAUCSL FEDFUNDS", (2, 1), 1960, 2019),
    "yields": ("md", "TB3MS GS1 GS10", (1, 1), 1960, 2019),
    "housing": ("md", "HOUST PERMIT", (2, 2), 1960, 2019),
    "labour": ("md", "UNRATE PAYEMS CLAIMSx AWHMAN", (1, 1), 1960, 2019),
    "currencies": ("md", "EXSZUSx EXJPUSx EXUSUKx EXCAUSx", (0, 1), 1974, 2019),
    "medium": ("md", "INDPRO UNRATE CPIAUCSL FEDFUNDS M2SL OILPRICEx", (1, 1), 1960, 2019),
    "national_accounts": ("qd", "GDPC1 PCECC96 GPDIC1", (1, 1), 1960, 2019),
    "small_quarterly": ("qd", "GDPC1 GDPCTPI FEDFUNDS", (2, 1), 1960, 2019),
    "okun": ("qd", "GDPC1 UNRATE", (2, 2), 1960, 2019),
    "quarterly_five": ("qd", "GDPC1 PCECC96 GPDIC1 GDPCTPI FEDFUNDS", (1, 1), 1960, 2019),
}
# In levels, with logs of all but the rates: file, series, order, first and last year.
IN_LEVELS = {
    "monetary": ("md", MONETARY, (2, 1), 1960, 2019),
    "rates": ("md", "UNRATE FEDFUNDS GS10", (2, 1), 1985, 2024),
    "reserves": (
        "md",
        "INDPRO UNRATE CPIAUCSL PPICMM FEDFUNDS NONBORRES TOTRESNS M1SL",
        (2, 1),
        1965,
        1995,
    ),
    "national_accounts": ("qd", "GDPC1 PCECC96 GPDIC1", (2, 1), 1960, 2019),
    "quarterly_five": ("qd", "GDPC1 GDPCTPI M2REAL UNRATE FEDFUNDS", (2, 1), 1960, 2024),
}


def in_levels(fred_md: Path, fred_qd: Path) -> dict[str, tuple[pd.DataFrame, tuple[int, int]]]:
    """The data and order of each of `IN_LEVELS`."""
    frames = {
        key: varma.read_fred(path, transform=False)
        for key, path in (("md", fred_md), ("qd", fred_qd))
    }
    found = {}
    for name, (file, series, order, first, last) in IN_LEVELS.items():
        y = frames[file].loc[str(first) : str(last), series.split()]
        logs = y.columns.difference(["UNRATE", "FEDFUNDS", "GS10"])
        found[name] = y.assign(**np.log(y[logs])), order
    return found


def load(fred_md: Path, fred_qd: Path) -> dict[str, tuple[pd.DataFrame, tuple[int, int]]]:
    """Each problem's data and order. The files' own codes apply, except for the rates in levels."""
    levels = varma.read_fred(fred_md, transform=False)
    frames = {
        "md": varma.read_fred(fred_md),
        "qd": varma.read_fred(fred_qd),
        "rates": levels.assign(CPIAUCSL=1200 * np.log(levels["CPIAUCSL"]).diff()),
    }
    return {
        name: (frames[file].loc[str(first) : str(last), series.split()], order)
        for name, (file, series, order, first, last) in PROBLEMS.items()
    }
