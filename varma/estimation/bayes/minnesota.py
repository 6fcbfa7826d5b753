"""The Minnesota prior: its settings, and what it takes from the data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError
from varma._types import Array, Indices, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.differencing import CODES
from varma.estimation.regression.least_squares import lagged, least_squares

# The tightnesses that are equally likely before the data are seen.
OWN, CROSS = (0.15, 0.5), (0.01, 0.04, 0.1, 0.25)
# The standard deviation of a series' own first lag, and in a joint mode of its own first MA lag.
FIRST = 0.5
# An AR(4) whose coefficients add up to more than this is taken for a random walk.
_PERSISTENT = 0.9
_HALF_LIFE_YEARS = 30


@dataclass(frozen=True, kw_only=True)
class Minnesota:
    """A prior that shrinks each series towards white noise or a random walk.

    The coefficient of series j at lag l in equation i has the standard deviation
    ``own / l^decay`` if i is j, and otherwise ``cross s_i / (l^decay s_j)``, where s is the
    standard deviation of a series' shocks. The own first lag has 0.5. Whatever is None is chosen
    from the data.

    Parameters
    ----------
    own, cross
        The tightness; by default that of the marginal likelihood, for each equation.
    decay
        How fast the prior tightens with the lag.
    first_lag
        The prior mean of the own first lag: one number, or a dict by name. By default 1 for a
        persistent series and 0 for the others.
    lags, ma
        For a fit without a structure: its lags, by default 6 for months (12 in levels), 4 for
        quarters and 2 for years; and whether each equation has its own lagged shock.
    half_life
        For a fit without a structure: the age in periods at which data count half. By default 30
        years if the data have dates. ``numpy.inf`` counts all alike.
    steady_state
        For a fit without a structure: a prior on the means of the transformed series, in their
        units, as a dict by name. A value holds the mean there, and ``(value, sd)`` is a normal
        prior. For the monthly log difference of a price index, 2% a year is ``2 / 1200``.

    Examples
    --------
    >>> y = varma.datasets.us_macro()[["realgdp", "realcons", "realinv"]]
    >>> varma.fit(y, transform="log-diff", prior=varma.Minnesota(lags=2)).model.order
    (2, 1)
    >>> prior = varma.Minnesota(steady_state={"realgdp": 2 / 400})
    >>> forecast = varma.fit(y, transform="log-diff", prior=prior).forecast(80)
    >>> print(round(400 * forecast.mean["realgdp"].iloc[-1], 2))
    2.0
    """

    own: float | None = None
    cross: float | None = None
    decay: float = 1.5
    first_lag: float | Mapping[Any, float] | None = None
    lags: int | None = None
    ma: bool = True
    half_life: float | None = None
    steady_state: Mapping[Any, float | tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        for name in ("own", "cross"):
            if getattr(self, name) is not None:
                check.number(name, getattr(self, name), 1e-8, 1e8)
        check.number("decay", self.decay, 0, 10)
        check.flag("ma", self.ma)
        if self.lags is not None:
            check.count("lags", self.lags, 1)
        if self.half_life not in (None, np.inf):
            check.number("half_life", self.half_life, 2)
        _steady_states(self.steady_state)


def _steady_states(chosen: Any) -> dict[Any, tuple[float, float]]:
    """The value and the standard deviation, by name."""
    if chosen is not None and not isinstance(chosen, Mapping):
        raise ArgumentTypeError(
            f"steady_state must be a dict of values or (value, sd) by series, not {chosen!r}."
        )
    found = {}
    for name, given in (chosen or {}).items():
        pair = given if isinstance(given, tuple | list) else (given, 0)
        if len(pair) != 2:
            raise ArgumentError(
                f"The steady state of {name!r} must be a value or (value, sd), not {given!r}."
            )
        found[name] = (
            check.number(f"The steady state of {name!r}", pair[0]),
            check.number(f"The sd of the steady state of {name!r}", pair[1], 0),
        )
    return found


def as_prior(prior: Any) -> Minnesota | None:
    """What a user may pass as `prior`."""
    if prior is None or isinstance(prior, Minnesota):
        return prior
    if not isinstance(prior, str) or prior != "minnesota":
        raise ArgumentError(f"prior must be 'minnesota' or a varma.Minnesota, not {prior!r}.")
    return Minnesota()


def by_position(prior: Minnesota, names: Sequence[Hashable]) -> dict[str, Any]:
    """The user's choices as plain values, which a fit keeps. None and NaN leave it to the data."""
    first_lag, chosen = np.full(len(names), np.nan), prior.first_lag
    if chosen is not None:
        by_name = chosen if isinstance(chosen, Mapping) else dict.fromkeys(names, chosen)
        for name, value in by_name.items():
            first_lag[check.position("series", name, names)] = check.number("first_lag", value)
    steady_state = np.full((len(names), 2), np.nan)
    for name, pair in _steady_states(prior.steady_state).items():
        i = check.position("series", name, names)
        if not np.isnan(steady_state[i, 0]):
            raise ArgumentError(f"steady_state names {names[i]!r} twice. Keep one.")
        steady_state[i] = pair
    numbers = {name: getattr(prior, name) for name in ("own", "cross", "decay", "half_life")}
    return {name: value and float(value) for name, value in numbers.items()} | {
        "first_lag": first_lag,
        "lags": prior.lags and int(prior.lags),
        "ma": bool(prior.ma),
        "steady_state": steady_state,
    }


def check_saved(chosen: dict[str, Any], m: int) -> None:
    """Raise a ValueError or a TypeError unless `by_position` can have given these."""
    first_lag, pairs = chosen["first_lag"], chosen["steady_state"]
    if first_lag.shape != (m,) or np.isinf(first_lag).any() or pairs.shape != (m, 2):
        raise ValueError("its prior is for other series")
    given = {i: tuple(pair) for i, pair in enumerate(pairs) if not np.isnan(pair).all()}
    plain: dict[str, Any] = chosen | {"first_lag": None, "steady_state": given}
    Minnesota(**plain)


def anchored(chosen: dict[str, Any]) -> Indices:
    """The series to which the user has given a steady state."""
    return np.flatnonzero(~np.isnan(chosen["steady_state"][:, 0]))


def _first_lag(chosen: dict[str, Any], y: Array) -> Array:
    """A series with a steady state is no random walk: at most it is on the verge of one."""
    first_lag = chosen["first_lag"].copy()
    for i in anchored(chosen):
        if np.isnan(first_lag[i]):
            first_lag[i] = _PERSISTENT * Profile.of(y[:, [i]], first_lag[[i]]).first_lag[0]
    return first_lag


def settings(chosen: dict[str, Any], dataset: Dataset) -> dict[str, Any]:
    """The prior, with all that it needs of the dates and transforms."""
    index = dataset.sample.index
    per_year = dates.per_year(index) or int(dates.is_annual(index))
    return {
        "own": OWN if chosen["own"] is None else (chosen["own"],),
        "cross": CROSS if chosen["cross"] is None else (chosen["cross"],),
        "decay": chosen["decay"],
        "first_lag": _first_lag(chosen, dataset.sample.values),
        "steady_state": chosen["steady_state"],
        "half_life": float(chosen["half_life"] or _HALF_LIFE_YEARS * per_year or np.inf),
        "differences": [
            CODES[code][2] + (code == 7) + dataset.seasonal_diff[0] for code in dataset.codes
        ],
        "logged": [CODES[code][1] != "level" for code in dataset.codes],
        "ma": chosen["ma"],
    }


def lags(chosen: dict[str, Any], dataset: Dataset) -> int:
    """The user's, or by the frequency of the dates, as far as the rows allow."""
    if chosen["lags"]:
        return chosen["lags"]
    index, y = dataset.sample.index, dataset.sample.values
    lags = {12: 6, 4: 4, 2: 4}.get(dates.per_year(index), 2 if dates.is_annual(index) else 4)
    if lags == 6 and Profile.of(y, np.full(y.shape[1], np.nan)).first_lag.mean() > 0.5:
        lags = 12
    return max(1, min(lags, len(y) // 5))


class Profile(NamedTuple):
    """What an AR(4) of each series says."""

    scale: Array
    first_lag: Array

    @classmethod
    def of(cls, y: Array, first_lag: Array) -> "Profile":
        """`first_lag` is NaN where the user has not chosen it."""
        lags, scales, sums = min(4, len(y) // 5), [], []
        for series in (y - np.nanmean(y, axis=0)).T:
            table = np.column_stack([series, np.ones(len(y)), lagged(series[:, None], lags)])[lags:]
            table = table[~np.isnan(table).any(axis=1)]
            coefficients = least_squares(table[:, 1:], table[:, 0])[0]
            spread = (
                (table[:, 0] - table[:, 1:] @ coefficients).std()
                if len(table) > 2 * lags + 2
                else 0
            )
            scales.append(spread if spread > 1e-8 * np.nanstd(series) else np.nanstd(series))
            sums.append(coefficients[1:].sum())
        return cls(
            np.array(scales), np.where(np.isnan(first_lag), np.array(sums) > _PERSISTENT, first_lag)
        )


def deviations(is_own: Mask, lags: int, own: float, cross: float, decay: float) -> Array:
    """Prior standard deviations (lags, ...) between series in the units of their shocks."""
    spread = np.multiply.outer(np.arange(1.0, lags + 1) ** -decay, np.where(is_own, own, cross))
    spread[:1, is_own] = FIRST
    return spread


def ma_prior(ma: Array) -> Array:
    """The density of an own MA coefficient: Beta(3, 3), stretched. It vanishes on the circle."""
    return (1 - ma**2) ** 2
