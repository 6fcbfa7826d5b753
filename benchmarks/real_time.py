"""Forecasts in real time, against the median of the Survey of Professional Forecasters.

Each quarter the models are fitted anew to what was published by its middle month. The folder holds
``fredmd_vintages.csv.gz``, FRED-MD of those months with the columns ``vintage``, ``date``
and one for each series, and two files of the Philadelphia Fed: ``routputMvQd.xlsx``, the monthly
vintages of real output, and ``spf_medianGrowth.xlsx``.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import varma
from benchmarks.timing import header, row
from varma import _parallel as parallel

FIT = partial(varma.fit, prior="minnesota", noise="t-garch")
INDICATORS = dict.fromkeys(["UNRATE", "AWHMAN"], "diff") | dict.fromkeys(
    ["INDPRO", "PAYEMS", "RETAILx", "W875RX1", "CMRMTSPLx", "CLAIMSx", "HOUST"], "log-diff"
)
START = "1985"
AHEAD = (0, 1, 2, 4)  # quarters
ERAS = {"before 2020": (0, 2019), "2020": (2020, 2020), "since 2021": (2021, 9999)}


def read(folder: Path) -> tuple[dict[pd.Period, pd.DataFrame], dict[str, pd.DataFrame]]:
    """The levels that were known in each quarter, and the survey's forecasts of growth."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot parse header or footer")
        output = pd.read_excel(folder / "routputMvQd.xlsx", index_col=0)
        sheets = pd.read_excel(folder / "spf_medianGrowth.xlsx", ["RGDP", "EMP_PCG"])
    output.index = pd.PeriodIndex(output.index.str.replace(":", ""), freq="Q")
    vintages = {}
    for name, table in pd.read_csv(folder / "fredmd_vintages.csv.gz").groupby("vintage"):
        month = pd.Period(name, "M")
        months = table.set_index(pd.PeriodIndex(table["date"], freq="M"))[list(INDICATORS)]
        gdp = output[f"ROUTPUT{month.year % 100:02}M{month.month}"].dropna().rename("GDP")
        known = varma.join_frequencies(months, gdp)[START:]
        vintages[month.asfreq("Q")] = known.dropna(axis=1, how="all")
    survey = {}
    for name, sheet in zip(("GDP", "PAYEMS"), sheets.values(), strict=True):
        dates = pd.PeriodIndex.from_fields(year=sheet["YEAR"], quarter=sheet["QUARTER"], freq="Q")
        survey[name] = 100 * np.log1p(sheet.iloc[:, 2:7].set_axis(dates) / 100)
    return vintages, survey


def growth(levels: pd.Series) -> pd.Series:
    """Of quarterly means, in logs and per cent a year. Payrolls need all three months."""
    quarters = levels.groupby(levels.index.asfreq("Q"))
    means = quarters.mean().where(quarters.count() == (1 if levels.name == "GDP" else 3))
    return 400 * np.log(means).diff()


def forecasts(known: pd.DataFrame) -> pd.DataFrame:
    """Growth of GDP and payrolls by quarter, from one bridge fit."""
    transform = {name: INDICATORS.get(name, "log-diff") for name in known}
    fit = FIT(known, transform=transform, aggregate={"GDP": "mean"})
    gdp = 400 * fit.nowcast(AHEAD[-1] + 2).mean["GDP"]
    seen = known["PAYEMS"]
    if seen.hasnans:
        seen = seen.fillna(fit.impute(levels=True).mean["PAYEMS"])
    later = fit.forecast(3 * (AHEAD[-1] + 2), levels=True).median["PAYEMS"]
    payrolls = growth(pd.concat([seen, later]))
    return pd.DataFrame({"GDP": gdp.set_axis(gdp.index.asfreq("Q")), "PAYEMS": payrolls})


def errors(folder: Path) -> pd.DataFrame:
    """Ours and the survey's, where both exist. Outcomes are those of the next quarter."""
    vintages, survey = read(folder)
    found = parallel.run(forecasts, list(vintages.values()), "Vintages", None, True)
    assert not found.failures, found.failures
    records = []
    for origin, ours in zip(vintages, found.results.values(), strict=True):
        for name, theirs in survey.items():
            for ahead in AHEAD:
                if (target := origin + ahead) + 1 in vintages:
                    outcome = growth(vintages[target + 1][name]).get(target, np.nan)
                    both = ours.loc[target, name], theirs.loc[origin].iloc[ahead]
                    records.append((name, origin, ahead, *(outcome - np.array(both))))
    columns = ["series", "origin", "ahead", "ours", "survey"]
    return pd.DataFrame(records, columns=columns).dropna()


def real_time(folder: Path) -> None:
    """By the year of the forecast. Those made before 2020 count only for quarters before it."""
    table = errors(folder)
    years = table["origin"].dt.year
    is_surprised = (years < 2020) & ((table["origin"] + table["ahead"]).dt.year >= 2020)
    columns = (f"{ahead} ahead" if ahead else "this quarter" for ahead in AHEAD)
    header("RMSE of annualised growth: ours / the survey's", "Series", "made", "origins", *columns)
    for name in ("GDP", "PAYEMS"):
        for era, (first, last) in ERAS.items():
            part = table[(table["series"] == name) & years.between(first, last) & ~is_surprised]
            rmse = np.sqrt((part[["ours", "survey"]] ** 2).groupby(part["ahead"]).mean())
            cells = (f"{ours:.2f} / {theirs:.2f}" for ours, theirs in rmse.to_numpy())
            row(name, era, part["origin"].nunique(), *cells)
