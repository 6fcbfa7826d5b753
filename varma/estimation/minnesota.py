"""The Minnesota prior: the user's choices, their checks and defaults, and their description.

The Minnesota prior: the user's choices, and the defaults that come from the data.

A `Minnesota` passes through two plain dicts. `by_position` gives the `choices`, which a fit saves,
and `settings` completes them for one dataset.

Checks of `Minnesota(steady_state=...)`, the user's prior on the means of the series.

`choices` is always the result of `minnesota.by_position`.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._checks import listing
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning
from varma._types import Array, Indices, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.differencing import CODES
from varma.estimation.estimate import Estimate, Note
from varma.estimation.least_squares import lagged, least_squares
from varma.model.specification import Specification

# These defaults are judgements, which docs/theory.md states as part of the model.
# The grids of the tightness of a series' own lags and of other series' lags. All pairs are equally
# likely a priori.
_OWN_TIGHTNESS_GRID, _CROSS_TIGHTNESS_GRID = (0.15, 0.5), (0.01, 0.04, 0.1, 0.25)
# The prior standard deviation of a series' own first AR lag. Where an order or other form is given
# and the estimate is the joint posterior mode, it is also that of its own first MA lag.
FIRST = 0.5
# A series is centred on a random walk if the coefficients of its AR(4) add up to more than this.
_PERSISTENT = 0.9
# The age at which an observation has half the weight of the latest one.
_HALF_LIFE_YEARS = 30


@dataclass(frozen=True, kw_only=True)
class Minnesota:
    """The Minnesota prior, which shrinks each series towards white noise or a random walk.

    Pass it to `fit` as `prior`. The coefficient of series j at lag l in equation i has a normal
    prior with the standard deviation ``own / l^decay`` if i is j, and otherwise
    ``cross s_i / (l^decay s_j)``, where s is the standard deviation of a series' errors. A series'
    own first lag has the standard deviation 0.5. Arguments that are None are choices from the data.

    Parameters
    ----------
    own, cross
        The tightness of a series' own lags and of the other series' lags. Smaller values shrink
        more. By default each equation averages over a grid, weighted by the marginal likelihood.
    decay
        How fast the prior tightens with the lag.
    first_lag
        The prior mean of a series' own first lag: one number, or a dict by name. By default 1 for a
        persistent series and 0 for the others.
    lags
        The AR order. By default 6 for monthly data (12 if most series are persistent), 2 for annual
        data and otherwise 4, but at most a fifth of the rows.
    ma
        Whether each equation has an MA term in its own lagged error.
    half_life
        The age, in periods, at which an observation has half the weight of the latest one. By
        default 30 years for monthly to annual dates. Otherwise, or with ``numpy.inf``, all
        observations have the same weight.
    steady_state
        A prior on the means of the transformed series, in their units, as a dict by name. A value
        fixes the mean, and ``(value, sd)`` is a normal prior. For the monthly log difference of a
        price index, 2% a year is ``2 / 1200``.

    Notes
    -----
    The prior on the lags is that of Litterman (1986). Each s is the residual standard deviation of
    an AR(4) of its series, so the estimate does not depend on the units of the data. A series
    counts as persistent if the coefficients of that AR(4) add up to more than 0.9. The default
    grids are 0.15 and 0.5 for `own`, and 0.01, 0.04, 0.1 and 0.25 for `cross`.

    If `fit` gets no order, Kronecker indices or template, it estimates a VARMA(`lags`, 1) with a
    diagonal MA matrix, equation by equation, and the coefficients are posterior means. The MA
    coefficient c has a prior density proportional to ``(1 - c^2)^2``. Discounting by `half_life` is
    a power prior (Ibrahim and Chen 2000).

    Otherwise the same normal priors apply to every lag matrix of the given form, and the estimate
    is the joint posterior mode. `lags`, `ma`, `half_life` and `steady_state` are not for such fits.

    References
    ----------
    Ibrahim, J. G. and M.-H. Chen (2000). Power prior distributions for regression models.
    *Statistical Science* 15(1), 46-60.

    Litterman, R. B. (1986). Forecasting with Bayesian vector autoregressions: five years of
    experience. *Journal of Business and Economic Statistics* 4(1), 25-38.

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
        _checked_steady_states(self.steady_state)


def _checked_steady_states(steady_state: Any) -> dict[Any, tuple[float, float]]:
    """Check the user's `steady_state`, and return each series' (value, sd) by name."""
    if steady_state is not None and not isinstance(steady_state, Mapping):
        raise ArgumentTypeError(
            f"steady_state must be a dict of values or (value, sd) by series, not {steady_state!r}."
        )
    pairs = {}
    for name, given in (steady_state or {}).items():
        pair = given if isinstance(given, tuple | list) else (given, 0)
        if len(pair) != 2:
            raise ArgumentError(
                f"The steady state of {name!r} must be a value or (value, sd), not {given!r}."
            )
        pairs[name] = (
            check.number(f"The steady state of {name!r}", pair[0]),
            check.number(f"The sd of the steady state of {name!r}", pair[1], 0),
        )
    return pairs


def as_prior(prior: Any) -> Minnesota | None:
    """Convert the user's `prior`, which may be the string "minnesota", to a Minnesota or None."""
    if prior is None or isinstance(prior, Minnesota):
        return prior
    if not isinstance(prior, str) or prior != "minnesota":
        raise ArgumentError(f"prior must be 'minnesota' or a varma.Minnesota, not {prior!r}.")
    return Minnesota()


def by_position(prior: Minnesota, names: Sequence[Hashable]) -> dict[str, Any]:
    """Return the prior's fields as plain numbers and arrays, in the order of the series `names`.

    `first_lag` has the shape (m,), and `steady_state` (m, 2), with a value and its sd in each row.
    None and NaN mean that the user made no choice.
    """
    first_lag, given = np.full(len(names), np.nan), prior.first_lag
    if given is not None:
        by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
        for name, value in by_name.items():
            first_lag[check.position("series", name, names)] = check.number("first_lag", value)
    steady_state = np.full((len(names), 2), np.nan)
    for name, pair in _checked_steady_states(prior.steady_state).items():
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


def check_saved(choices: dict[str, Any], m: int) -> None:
    """Raise a ValueError or TypeError if choices loaded from a file are invalid for m series."""
    first_lag, pairs = choices["first_lag"], choices["steady_state"]
    if first_lag.shape != (m,) or np.isinf(first_lag).any() or pairs.shape != (m, 2):
        raise ValueError("its prior is for other series")
    given = {i: tuple(pair) for i, pair in enumerate(pairs) if not np.isnan(pair).all()}
    plain: dict[str, Any] = choices | {"first_lag": None, "steady_state": given}
    Minnesota(**plain)


def anchored(choices: dict[str, Any]) -> Indices:
    """Return the positions of the series to which the user has given a steady state."""
    return np.flatnonzero(~np.isnan(choices["steady_state"][:, 0]))


def _first_lag_means(choices: dict[str, Any], y: Array) -> Array:
    """Return `first_lag` from the choices, filled in for the series that have a steady state.

    A random walk has no mean, so such a series is centred on 0.9 if it is persistent, and otherwise
    on 0. The other entries may stay NaN.
    """
    first_lag = choices["first_lag"].copy()
    for i in anchored(choices):
        if np.isnan(first_lag[i]):
            first_lag[i] = _PERSISTENT * Profile.of(y[:, [i]], first_lag[[i]]).first_lag[0]
    return first_lag


def settings(choices: dict[str, Any], dataset: Dataset) -> dict[str, Any]:
    """Return the options of the estimator: the choices, with defaults for this dataset.

    `own` and `cross` become grids, and `half_life` a number of rows. For each series, `differences`
    is how often it is differenced, and `logged` whether it is in logs. The growth rate of FRED code
    7 counts as a log difference.
    """
    index = dataset.sample.index
    per_year = dates.per_year(index) or int(dates.is_annual(index))
    return {
        "own": _OWN_TIGHTNESS_GRID if choices["own"] is None else (choices["own"],),
        "cross": _CROSS_TIGHTNESS_GRID if choices["cross"] is None else (choices["cross"],),
        "decay": choices["decay"],
        "first_lag": _first_lag_means(choices, dataset.sample.values),
        "steady_state": choices["steady_state"],
        "half_life": float(choices["half_life"] or _HALF_LIFE_YEARS * per_year or np.inf),
        "differences": [
            CODES[code][2] + (code == 7) + dataset.seasonal_diff[0] for code in dataset.codes
        ],
        "logged": [CODES[code][1] != "level" for code in dataset.codes],
        "ma": choices["ma"],
    }


def lags(choices: dict[str, Any], dataset: Dataset) -> int:
    """Return the AR order: the user's, or a default by frequency of at most a fifth of the rows."""
    if choices["lags"]:
        return choices["lags"]
    index, y = dataset.sample.index, dataset.sample.values
    # By convention: half a year of months, or a whole year if most series are persistent.
    lags = {12: 6, 4: 4, 2: 4}.get(dates.per_year(index), 2 if dates.is_annual(index) else 4)
    if lags == 6 and Profile.of(y, np.full(y.shape[1], np.nan)).first_lag.mean() > 0.5:
        lags = 12
    return max(1, min(lags, len(y) // 5))


class Profile(NamedTuple):
    """The units and the centre of the prior, from a univariate AR(4) of each series."""

    scale: Array  # (m,): the residual standard deviations
    first_lag: Array  # (m,): the prior means of the own first lags

    @classmethod
    def of(cls, y: Array, first_lag: Array) -> "Profile":
        """Fit the autoregressions to y (T, m) by least squares, with fewer lags if T is below 20.

        Each NaN in `first_lag` becomes 1 for a persistent series, and otherwise 0. If a series has
        too few complete rows, or is fitted exactly, its scale is its standard deviation.
        """
        lags, scales, sums = min(4, len(y) // 5), [], []
        for series in (y - np.nanmean(y, axis=0)).T:
            table = np.column_stack([series, np.ones(len(y)), lagged(series[:, None], lags)])[lags:]
            table = table[~np.isnan(table).any(axis=1)]
            coefficients = least_squares(table[:, 1:], table[:, 0])[0]
            residual_sd = (
                (table[:, 0] - table[:, 1:] @ coefficients).std()
                if len(table) > 2 * lags + 2
                else 0
            )
            scales.append(
                residual_sd if residual_sd > 1e-8 * np.nanstd(series) else np.nanstd(series)
            )
            sums.append(coefficients[1:].sum())
        return cls(
            np.array(scales), np.where(np.isnan(first_lag), np.array(sums) > _PERSISTENT, first_lag)
        )


def deviations(is_own: Mask, lags: int, own: float, cross: float, decay: float) -> Array:
    """Return the prior standard deviations of lag coefficients, of shape (lags, *is_own.shape).

    `is_own` marks the coefficients of a series in its own equation. Each series is taken to be
    divided by the standard deviation of its errors.
    """
    sds = np.multiply.outer(np.arange(1.0, lags + 1) ** -decay, np.where(is_own, own, cross))
    sds[:1, is_own] = FIRST
    return sds


def ma_prior(ma: Array) -> Array:
    """Return the prior density of an MA coefficient, up to a constant: Beta(3, 3) on (-1, 1).

    It vanishes on the unit circle.
    """
    return (1 - ma**2) ** 2


def require_means(choices: dict[str, Any], dataset: Dataset) -> None:
    """Raise an error if a series with a steady state has no constant mean that is free."""
    for i in anchored(choices):
        name, trend = dataset.sample.names[i], dataset.terms.trend
        if trend != "c":
            reason = "every mean is zero" if trend == "n" else "the means move with time"
            raise ArgumentError(
                f"With trend={trend!r} {reason}, so {name!r} can take no steady_state. Use "
                "trend='c', and difference a series that trends."
            )
        if dataset.spans[i] > 1:
            raise ArgumentError(
                f"{name!r} is an aggregate, whose mean follows from its regression on the "
                "high-frequency series, so it can take no steady_state. Give a steady state to "
                "those series instead, or fit all series at the lower frequency."
            )
        if abs(first_lag := choices["first_lag"][i]) >= 1:
            raise ArgumentError(
                f"first_lag={first_lag:g} centres {name!r} on a process without a mean, so it can "
                "take no steady_state. Leave out its first_lag, or difference it and give the "
                "steady state of its changes."
            )


def require_stationary(choices: dict[str, Any], estimate: Estimate) -> None:
    """Raise an error if there are steady states, but the estimate is not stationary."""
    if not len(anchored(choices)):
        return
    if (radius := estimate.spec.form.reduced(estimate.theta).pole_radius) >= 1:
        raise DataError(
            f"The estimate is not stationary (companion eigenvalue {radius:.4f}), so its forecasts "
            "return to no steady_state. Difference the series that trend, with transform=."
        )


def out_of_range(choices: dict[str, Any], dataset: Dataset) -> Iterator[Note]:
    """Yield a warning for each steady state outside the range of its transformed series.

    Such a value is most likely in the wrong units.
    """
    for i in anchored(choices):
        value, series = choices["steady_state"][i, 0], dataset.sample.values[:, i]
        low, high = np.nanmin(series), np.nanmax(series)
        if not low <= value <= high:
            yield Note(
                VarmaWarning,
                f"The steady state of {dataset.sample.names[i]!r} is {value:.4g}, but after its "
                f"transform that series lies between {low:.4g} and {high:.4g}. Check the units: "
                "2% a year is 2 / 1200 for a monthly log difference.",
            )


def of_lags(choices: dict[str, Any], tightness: Array | None) -> str:
    """Describe the prior standard deviations of the lag coefficients.

    `tightness` has the estimated (own, cross), one row for each equation or one for all. It is None
    for a saved file that lacks them.
    """
    own, cross = ("own", "cross") if tightness is None else map(_range_text, tightness.T)
    return (
        f"Minnesota prior: the standard deviation is {FIRST} for the own first lag, {own} for "
        f"later own lags and {cross} for other series, over lag^{choices['decay']:g}."
    )


def of_equations(settings: dict[str, Any], spec: Specification, dataset: Dataset) -> Iterator[str]:
    """Yield a sentence for each further setting of a fit that was made equation by equation.

    They cover the prior means of the own first lags, the steady states, the prior of no drift and
    the discounting of old data.
    """
    sample, is_high_frequency = dataset.sample, np.array(dataset.spans) == 1
    names = [name for name, kept in zip(sample.names, is_high_frequency, strict=True) if kept]
    first_lag = Profile.of(
        sample.values[:, is_high_frequency], settings["first_lag"][is_high_frequency]
    ).first_lag
    centres = [
        f"{value:g} for {_selected_names(names, first_lag == value)}"
        for value in np.unique(first_lag)
    ]
    yield f"The own first lag is centred on {'; on '.join(centres)}."
    if len(with_steady_state := anchored(settings)):
        means = (
            _steady_state_text(sample.names[i], *settings["steady_state"][i])
            for i in with_steady_state
        )
        where = ", with the regressors at their sample means" if dataset.terms.exog else ""
        yield f"The steady state is {'; '.join(means)}{where}."
    has_drift_prior = np.array(settings["differences"]) > settings["logged"]
    has_drift_prior[with_steady_state] = False
    has_drift_prior = has_drift_prior[is_high_frequency]
    if has_drift_prior.any() and spec.regression.trend == "c":
        drifting = _selected_names(names, has_drift_prior)
        yield f"No drift has the prior probability 1/2 for {drifting}."
    if np.isfinite(rows := settings["half_life"]):
        per_year = dates.per_year(sample.index) or int(dates.is_annual(sample.index))
        age = f"{rows / per_year:.3g} years" if per_year else f"{rows:g} periods"
        yield (
            f"Older data count less, with a half-life of {age}. Minnesota(half_life=numpy.inf) "
            "counts all alike."
        )
    else:
        yield "All data count alike: there is no half-life."


def _steady_state_text(name: Hashable, value: float, sd: float) -> str:
    """Describe the prior on one series' mean."""
    if sd == 0:
        return f"held at {value:.4g} for {name}"
    return f"normal around {value:.4g} with the standard deviation {sd:.4g} for {name}"


def _range_text(values: Array) -> str:
    """Format the smallest and the largest value, or one number if they round to the same."""
    low, high = f"{values.min():.2g}", f"{values.max():.2g}"
    return low if low == high else f"{low} to {high}"


def _selected_names(names: list[Hashable], selected: Mask) -> str:
    """List up to 8 of the selected names without quotes, or return "all series"."""
    if selected.all():
        return "all series"
    return listing((name for name, kept in zip(names, selected, strict=True) if kept), 8).replace(
        "'", ""
    )
