"""The jobs of a nowcaster and a forecaster, against statsmodels' factor model and our own fit."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import varma
from benchmarks.nowcast import TWELVE
from benchmarks.timing import Job

INDICATORS = TWELVE | {"CUMFNS": "diff", "PERMIT": "log-diff", "MANEMP": "log-diff"}
_LOGS = "INDPRO PAYEMS RPI DPCERA3M086SBEA RETAILx HOUST CES0600000008 CPIAUCSL PCEPI OILPRICEx"
_RATES = "UNRATE FEDFUNDS GS1 GS10 BAA"
ROUND = dict.fromkeys(_LOGS.split(), "log-diff") | dict.fromkeys(_RATES.split(), "diff")
GDP, LATE = "GDPC1", ["CMRMTSPLx", "BUSINVx"]  # those two are published a month after the others
FIT = partial(varma.fit, prior="minnesota", noise="t-garch")
Call = Callable[[], Any]


def jobs(fred_md: Path, fred_qd: Path) -> Iterator[Job]:
    """Three of a nowcast of GDP from 15 indicators, and two of a model of 15 monthly series."""
    months = varma.read_fred(fred_md, transform=False)
    yield from _nowcast_jobs(months, varma.read_fred(fred_qd, transform=False)[GDP])
    yield from _round_jobs(months.loc["1960":, list(ROUND)])


def _quiet(call: Call) -> Call:
    """Without the warnings about outliers among the latest values."""

    def run() -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return call()

    return run


def _longer(y: pd.DataFrame, times: int) -> pd.DataFrame:
    """So many times the rows: the data's whole years go before them, backwards and forwards."""
    years = y.iloc[: 12 * (len(y) // 12 - 1)].to_numpy()
    # Backwards in time, a quarter's value must still stand in its last month.
    mirrored = np.roll(years[::-1], -1, axis=0)
    mirrored[-1] = years[0]
    parts = [mirrored if turn % 2 else years for turn in range(times - 1, 0, -1)]
    values = np.vstack([*parts, y.to_numpy()])
    return pd.DataFrame(values, pd.period_range(end=y.index[-1], periods=len(values)), y.columns)


def _vintages(y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As known a month before the last, and with that month."""
    older, newer = y.iloc[:-1].copy(), y.copy()
    for one in older, newer:
        one.loc[one.index[-1], LATE] = np.nan
    return older, newer


def _nowcast_calls(y: pd.DataFrame) -> dict[str, Call]:
    """Each call is a fit's first, since a fit keeps what it has filtered, and a pickle does not."""
    older, newer = _vintages(y)
    transform = INDICATORS | {GDP: "log-diff"}
    fitting = _quiet(partial(FIT, older, transform=transform, aggregate={GDP: "mean"}))
    fit = partial(pickle.loads, pickle.dumps(fitting()))
    return {
        "news": _quiet(lambda: fit().news(newer)),
        "append": _quiet(lambda: fit().append(newer.iloc[-1:]).nowcast(1)),
        "fit": fitting,
    }


def _changes(y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The monthly and the quarterly series as the factor model takes them."""
    months = pd.DataFrame(
        {name: np.log(y[name]) if how != "diff" else y[name] for name, how in INDICATORS.items()}
    )
    quarters = np.log(y[[GDP]].dropna())
    return months.diff().iloc[1:], quarters.set_axis(quarters.index.asfreq("Q")).diff().iloc[1:]


def _nowcast_jobs(months: pd.DataFrame, gdp: pd.Series) -> Iterator[Job]:
    """From 1985 to the second month of the first quarter that has no GDP."""
    target = gdp.dropna().index[-1].asfreq("M", "end") + 3
    y = varma.join_frequencies(months[list(INDICATORS)], gdp).loc["1985" : target - 1]
    (older, newer), ours = _vintages(y), _nowcast_calls(y)
    before, after = _changes(older), _changes(newer)
    ragged = _changes(pd.concat([older, newer.iloc[-1:]]))

    @_quiet
    def fitting() -> Any:
        model = DynamicFactorMQ(before[0], endog_quarterly=before[1], factors=2, factor_orders=2)
        return model.fit(disp=False)

    factors = fitting()

    def applied(data: tuple[pd.DataFrame, pd.DataFrame]) -> Any:
        return factors.apply(data[0], endog_quarterly=data[1])

    news = _quiet(lambda: applied(after).news(factors, impact_date=target, impacted_variable=GDP))
    append = _quiet(lambda: applied(ragged))
    _require_same_nowcast(ours["append"](), append(), target)
    _require_same_news(ours["news"](), news(), target)

    longer = cache(lambda rows: _nowcast_calls(_longer(y, rows)))
    for key, name, peer_name, peer in (
        ("news", "`news`, 15 indicators and GDP", "`DynamicFactorMQ`, `apply` and `news`", news),
        ("append", "`append` and `nowcast`", "its `apply`", append),
        ("fit", "that model's fit", "its fit", fitting),
    ):
        yield Job(name, ours[key], peer_name, peer, partial(_scaled, longer, key))


def _require_same_nowcast(ours: varma.Forecast, theirs: Any, target: pd.Period) -> None:
    """The models differ, so their nowcasts need only lie within one of our standard errors."""
    assert ours.mean.index.tolist() == [target]
    gap = theirs.predict(target, target)[GDP].iloc[0] - ours.mean.loc[target, GDP]
    assert abs(gap) < ours.stderr.loc[target, GDP]


def _require_same_news(ours: varma.News, theirs: Any, target: pd.Period) -> None:
    """Both have the same releases, and the parts of each add up."""
    assert theirs.n_revisions == 0
    table = ours.to_frame()
    is_release = (table["kind"] == "release") & (table["series"] == GDP)
    assert len(theirs.updates_iloc) == is_release.sum()
    parts = ours.previous + ours.revisions + ours.releases + ours.volatility
    assert np.isclose(parts.loc[target, GDP], ours.updated.loc[target, GDP], rtol=1e-9)
    total = theirs.prev_impacted_forecasts + theirs.total_impacts
    assert np.isclose(total.loc[target, GDP], theirs.post_impacted_forecasts.loc[target, GDP])


def _round_calls(y: pd.DataFrame) -> dict[str, Call]:
    """Each call is on new data, since a fit keeps what it has filtered."""
    fitting = _quiet(partial(FIT, y, transform=ROUND))
    fit = fitting()
    return {
        "uncertain": _quiet(lambda: fit.apply(y).forecast(24, parameter_uncertainty=True)),
        "impute": _quiet(lambda: fit.apply(y).impute(levels=True)),
        "fit": fitting,
    }


def _round_jobs(y: pd.DataFrame) -> Iterator[Job]:
    ours, longer = _round_calls(y), cache(lambda rows: _round_calls(_longer(y, rows)))
    plain, uncertain = _quiet(lambda: ours["fit"]().forecast(24))(), ours["uncertain"]()
    assert np.allclose(uncertain.mean, plain.mean)
    assert (uncertain.stderr > plain.stderr).all(axis=None)
    imputed = ours["impute"]().mean
    assert np.allclose(imputed, y.fillna(imputed))
    for key, name in (
        ("uncertain", "`parameter_uncertainty=True`, 15 series"),
        ("impute", "`impute(levels=True)`, 15 series"),
    ):
        yield Job(name, ours[key], "our fit", ours["fit"], partial(_scaled, longer, key))


def _scaled(
    calls: Callable[[int], dict[str, Call]], key: str, rows: int = 1, draws: int = 1
) -> Call:
    """None of these jobs has a number of draws."""
    return calls(rows)[key]
