"""A forecast contest with the Bank of England's Bayesian VAR, on sixteen systems of FRED series.

Each model is fitted every December on all data from 1960, and forecasts from each date of the next
year. Errors are in levels, or in their logs.
"""

import contextlib
import csv
import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import varma
from benchmarks.timing import header, row
from varma import _parallel as parallel

# The years in whose December a model is fitted, and the last date that is scored.
ERAS = {"calm": (range(1989, 2019), "2019-12"), "pandemic": (range(2020, 2025), "2025-06")}
HORIZONS = {12: (1, 3, 12), 4: (1, 2, 4)}
RECODED = {6: 5}  # prices and money are differenced once, where FRED advises twice


class System(NamedTuple):
    """Levels with their FRED codes."""

    name: str
    levels: pd.DataFrame
    codes: dict[str, int]
    per_year: int

    @property
    def logs(self) -> np.ndarray:
        """The series that are scored in logs."""
        return np.isin(list(self.codes.values()), (4, 5, 6))

    def scored(self, levels: Any) -> np.ndarray:
        """In the units of the errors."""
        values = np.array(levels, float)
        values[:, self.logs] = np.log(values[:, self.logs])
        return values


class Outlook(NamedTuple):
    """A year's forecasts, and one step ahead the standard deviations and 90% limits."""

    centre: np.ndarray
    spread: np.ndarray
    limits: np.ndarray


# From a system and the rows of its sample to the forecasts after each later count of rows.
Rival = Callable[[System, int, range], Iterator[Outlook]]


def systems(fred_md: Path, fred_qd: Path) -> list[System]:
    """Six that economists would choose, and ten that were drawn at random."""
    files = {"md": (fred_md, 12), "qd": (fred_qd, 4)}
    tables = {key: varma.read_fred(path, transform=False) for key, (path, _) in files.items()}
    found = []
    with (Path(__file__).parent / "contest_systems.csv").open() as listing:
        for name, file, series in list(csv.reader(listing))[1:]:
            table, names = tables[file], series.split(";")
            codes = {one: table.attrs["codes"][one] for one in names}
            found.append(System(name, table.loc["1959-09":, names], codes, files[file][1]))
    return found


def ours(system: System, rows: int, origins: range, **options: Any) -> Iterator[Outlook]:
    """By default with the prior and the changing volatility."""
    options = {"prior": "minnesota", "noise": "t-garch"} | options
    codes = {name: RECODED.get(code, code) for name, code in system.codes.items()}
    fit = varma.fit(system.levels[:rows], transform=codes, **options)
    for origin in origins:
        now = fit.append(system.levels[rows:origin]) if origin > rows else fit
        centre = system.scored(now.forecast(system.per_year, levels=True).median)
        # Intervals beyond one step are simulated, so the first step is forecast on its own.
        first = now.forecast(1)
        margins = first.conf_int(0.1).to_numpy().reshape(2, -1) - first.median.to_numpy()
        yield Outlook(centre, first.stderr.to_numpy()[0], centre[0] + margins)


def alone(system: System, rows: int, origins: range) -> Iterator[Outlook]:
    """The same call on one series at a time."""
    singles = (
        system._replace(levels=system.levels[[name]], codes={name: code})
        for name, code in system.codes.items()
    )
    for outlooks in zip(*(ours(one, rows, origins) for one in singles), strict=True):
        yield Outlook(*map(np.hstack, zip(*outlooks, strict=True)))


def fit_bvar(system: System, rows: int) -> Any:
    """Levels and 100 logs, a year's lags and one more, priors tuned by marginal likelihood."""
    import bvar

    levels = system.levels[:rows]
    data = pd.DataFrame(system.scored(levels) * np.where(system.logs, 100, 1), levels.index)
    data = data.set_axis(levels.columns, axis=1)["1960":]

    def fitted(is_tuned: bool) -> Any:
        has_2020 = data.index[-1].year >= 2020
        prior = bvar.NaturalConjugate(covid=has_2020, covid_dates=["2020-03-01", "2020-12-31"])
        model = bvar.BVAR(system.per_year + 1, prior, stationary=False, random_state=0)
        if is_tuned:
            model.optimise_hyperparameters(data, optimisation_backend="numpy")
        model.sample(data, point_only=True, progressbar=False)
        return model

    with contextlib.redirect_stdout(io.StringIO()):
        try:
            return fitted(is_tuned=True)
        except np.linalg.LinAlgError:
            return fitted(is_tuned=False)


def peer(system: System, rows: int, origins: range) -> Iterator[Outlook]:
    """`bvar` at its point estimate."""
    model, units = fit_bvar(system, rows), np.where(system.logs, 100, 1)
    m, lags = model.n, model.n_lags
    coefficients = model.beta_point.reshape(m, -1)[:, : 1 + m * lags]
    spread = np.sqrt(np.diagonal(model.sigma_point.reshape(m, m))) / units
    for origin in origins:
        path = list(system.scored(system.levels[origin - lags : origin]) * units)
        for _ in range(system.per_year):
            path.append(coefficients @ np.append(1, path[: -lags - 1 : -1]))
        centre = np.array(path[lags:]) / units
        yield Outlook(centre, spread, centre[0] + np.outer([-1.645, 1.645], spread))


class Score(NamedTuple):
    """Of one system, averaged over its series."""

    log_rmse: np.ndarray  # by horizon
    log_score: float  # of a normal density, one step ahead
    coverage: float


def score(rival: Rival, era: str, system: System) -> Score:
    """Over all origins of an era."""
    years, last = ERAS[era]
    steps, total = system.per_year, len(system.levels[:last])
    future = np.full((steps, len(system.codes)), np.nan)
    actual = np.vstack([system.scored(system.levels[:total]), future])
    errors, densities, inside = [], [], []
    for year in years:
        rows = len(system.levels[: str(year)])
        origins = range(rows, min(rows + steps, total))
        for origin, found in zip(origins, rival(system, rows, origins), strict=True):
            errors.append(error := actual[origin : origin + steps] - found.centre)
            densities.append(-np.log(found.spread) - (error[0] / found.spread) ** 2 / 2)
            inside.append((found.limits[0] <= actual[origin]) & (actual[origin] <= found.limits[1]))
    squares = np.nanmean(np.square(errors), axis=0)[np.array(HORIZONS[steps]) - 1]
    return Score(np.log(squares).mean(axis=1) / 2, np.nanmean(densities), np.mean(inside))


def scores(rival: Rival, era: str, field: list[System]) -> Score:
    """With a row for each system."""
    found = parallel.run(partial(score, rival, era), field, era, None, True)
    assert not found.failures, found.failures
    return Score(*map(np.array, zip(*found.results.values(), strict=True)))


def _cells(log_ratios: np.ndarray, gain: float) -> list[str]:
    return [*(f"{ratio:.3f}" for ratio in np.exp(log_ratios)), f"{gain:+.3f}"]


def contest(fred_md: Path, fred_qd: Path) -> None:
    """The recommended call and two simpler ones, and then the first on each system."""
    field = systems(fred_md, fred_qd)
    rivals: dict[str, Rival] = {
        "prior and volatility": ours,
        "each series alone": alone,
        "with normal shocks": partial(ours, noise="normal"),
    }
    columns = "short", "middle", "long", "log score"
    header(
        "RMSE over that of bvar, and the gain in log score", "Era", "model", *columns, "coverage"
    )
    by_system = []
    for era in ERAS:
        theirs = scores(peer, era, field)
        for name, rival in rivals.items():
            found = scores(rival, era, field)
            ratios, gains = found.log_rmse - theirs.log_rmse, found.log_score - theirs.log_score
            row(
                era,
                name,
                *_cells(ratios.mean(axis=0), gains.mean()),
                f"{found.coverage.mean():.3f}",
            )
            if rival is ours:
                by_system.append([_cells(*pair) for pair in zip(ratios, gains, strict=True)])
    header("By system", "System", "series", *(f"{era}: {one}" for era in ERAS for one in columns))
    for system, calm, pandemic in zip(field, *by_system, strict=True):
        row(system.name, len(system.codes), *calm, *pandemic)
