"""The Minnesota prior: the user's choices, their checks and defaults, and their description.

Functions take it as one of two dicts: `choices`, the user's arguments from `by_position`, which a
fit saves; or `settings`, in which the defaults for one dataset are filled in.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from varma import _checks as check
from varma._errors import ArgumentError, ArgumentTypeError, DataError, VarmaWarning
from varma._types import Array, Indices, Mask
from varma.data import dates
from varma.data.dataset import Dataset
from varma.data.differencing import CODES, is_relative
from varma.estimation.estimate import Estimate, Note
from varma.estimation.least_squares import lagged, least_squares
from varma.model.parametrisation import Parametrisation
from varma.model.specification import Specification

# These defaults are judgements, which docs/theory.md states as part of the model. The tightness of
# own and of other series' lags takes these values, with all pairs equally likely a priori.
_OWN_TIGHTNESS_GRID, _CROSS_TIGHTNESS_GRID = (0.15, 0.5), (0.01, 0.04, 0.1, 0.25)
# The prior standard deviation of a series' own first AR lag, and in a joint fit of its MA lag too.
FIRST_LAG_SD = 0.5
_PERSISTENT = 0.9  # a series is centred on a random walk if its AR(4) coefficients sum to more
_MOST_LISTED = 5  # the series that one sentence names
_HALF_LIFE_YEARS = 30  # the age at which an observation has half the weight of the latest


@dataclass(frozen=True, kw_only=True)
class Minnesota:
    """The Minnesota prior, which shrinks each series towards white noise or a random walk.

    Pass it to `fit` as `prior`. The coefficient of series j at lag l in equation i has a normal
    prior with the standard deviation ``own / l^decay`` if i is j, and otherwise
    ``cross s_i / (l^decay s_j)``, where s is the standard deviation of a series' errors. A series'
    own first lag has the standard deviation 0.5. Arguments left at None are chosen from the data.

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
    exogenous
        The names of a block of series that the others do not affect, such as the foreign series of
        a small open economy. Their equations have no lags of the other series, and priors on the
        other series' means do not move theirs. List them first in the data for recursive shocks.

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
    >>> prior = varma.Minnesota(steady_state={"realgdp": 3 / 400})
    >>> forecast = varma.fit(y, transform="log-diff", prior=prior).forecast(80)
    >>> print(round(400 * forecast.mean["realgdp"].iloc[-1], 2))
    3.0
    """

    own: float | None = None
    cross: float | None = None
    decay: float = 1.5
    first_lag: float | Mapping[Any, float] | None = None
    lags: int | None = None
    ma: bool = True
    half_life: float | None = None
    steady_state: Mapping[Any, float | tuple[float, float]] | None = None
    exogenous: Hashable | Sequence[Hashable] = ()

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
    None and NaN mean that the user made no choice. `exogenous` is a mask (m,).
    """
    first_lag, given = np.full(len(names), np.nan), prior.first_lag
    if given is not None:
        by_name = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
        values = [check.number("first_lag", value) for value in by_name.values()]
        first_lag[check.labelled("series", by_name, names)] = values
    steady_state = np.full((len(names), 2), np.nan)
    if pairs := _checked_steady_states(prior.steady_state):
        steady_state[check.labelled("series", pairs, names)] = list(pairs.values())
    block = prior.exogenous
    is_empty = block is None or (isinstance(block, list | tuple) and not block)
    exogenous = np.isin(
        range(len(names)), [] if is_empty else check.positions("series", block, names)
    )
    if exogenous.all():
        raise ArgumentError("exogenous names all the series. Name only those of the foreign block.")
    numbers = {name: getattr(prior, name) for name in ("own", "cross", "decay", "half_life")}
    return {name: value and float(value) for name, value in numbers.items()} | {
        "first_lag": first_lag,
        "lags": prior.lags and int(prior.lags),
        "ma": bool(prior.ma),
        "steady_state": steady_state,
        "exogenous": exogenous,
    }


def check_saved(choices: dict[str, Any], m: int) -> None:
    """Raise a ValueError or TypeError if choices loaded from a file are invalid for m series."""
    first_lag, pairs = choices["first_lag"], choices["steady_state"]
    if first_lag.shape != (m,) or np.isinf(first_lag).any() or pairs.shape != (m, 2):
        raise ValueError("its prior is for other series")
    if (block := choices["exogenous"]).shape != (m,) or block.dtype != bool or block.all():
        raise ValueError("its exogenous block is for other series")
    given = {i: tuple(pair) for i, pair in enumerate(pairs) if not np.isnan(pair).all()}
    plain: dict[str, Any] = choices | {"first_lag": None, "steady_state": given}
    Minnesota(**plain)


def with_exogenous_block(form: Parametrisation, choices: dict[str, Any]) -> Parametrisation:
    """Return the form without the coefficients by which other series would affect the block."""
    block = choices["exogenous"]
    if not block.any() or len(block) != form.m:  # another check reports the wrong size
        return form
    if form.rank is not None:
        raise ArgumentError(
            "A prior's exogenous block does not restrict cointegrating relations. Leave out rank "
            "and relations, and the prior allows for unit roots all the same."
        )
    is_zero = np.zeros(form.offset.shape, dtype=bool)
    is_zero[:-1] = np.outer(block, ~block)  # the last matrix is sigma's factor
    dropped = np.unique(form.owners[is_zero.ravel()[form.entries]])
    kept = ~np.isin(form.owners, dropped)
    if form.offset[is_zero].any() or not is_zero.ravel()[form.entries[~kept]].all():
        raise ArgumentError(
            "The template fixes or ties coefficients by which other series affect the prior's "
            "exogenous block. Set those to zero in the template, or leave out exogenous."
        )
    owners = form.owners[kept] - np.searchsorted(dropped, form.owners[kept])
    entries, weights, size = form.entries[kept], form.weights[kept], form.size - len(dropped)
    return replace(form, entries=entries, owners=owners, weights=weights, size=size)


def of_series(settings: dict[str, Any], chosen: Indices) -> dict[str, Any]:
    """Return the settings for a model of only these series."""
    by_series = "first_lag", "differences", "logged", "steady_state", "exogenous"
    return settings | {name: np.array(settings[name])[chosen] for name in by_series}


def steady_state_series(choices: dict[str, Any]) -> Indices:
    """Return the positions of the series to which the user has given a steady state."""
    return np.flatnonzero(~np.isnan(choices["steady_state"][:, 0]))


def has_drift_prior(settings: dict[str, Any], spec: Specification) -> Mask:
    """Return a mask of the series whose drift is shrunk to zero by a spike-and-slab prior.

    With trend="c", they are the differenced series without a steady state, except log-diff ones.
    """
    is_change = np.array(settings["differences"]) > settings["logged"]
    return is_change & np.isnan(settings["steady_state"][:, 0]) & (spec.regression.trend == "c")


def settings(choices: dict[str, Any], dataset: Dataset) -> dict[str, Any]:
    """Return the options of the estimator: the choices, with defaults for this dataset.

    `own` and `cross` become grids of values, and `half_life` a number of rows. For each series,
    `differences` is how often it is differenced, and `logged` whether it is in logs. The growth
    rate y_t / y_{t-1} - 1 in FRED's transform code 7 counts as a log difference.
    """
    y, index, first_lag = dataset.sample.values, dataset.sample.index, choices["first_lag"].copy()
    per_year = dates.periods_in_year(index)
    for i in steady_state_series(choices):
        if np.isnan(first_lag[i]):  # a random walk has no mean: if persistent, use 0.9, not 1
            first_lag[i] = _PERSISTENT * scales_and_first_lags(y[:, [i]], first_lag[[i]])[1][0]
    return {
        "own": _OWN_TIGHTNESS_GRID if choices["own"] is None else (choices["own"],),
        "cross": _CROSS_TIGHTNESS_GRID if choices["cross"] is None else (choices["cross"],),
        "decay": choices["decay"],
        "first_lag": first_lag,
        "steady_state": choices["steady_state"],
        "exogenous": choices["exogenous"],
        "half_life": float(choices["half_life"] or _HALF_LIFE_YEARS * per_year or np.inf),
        "differences": [
            CODES[code][2] + (code == 7) + dataset.seasonal_diff[0] for code in dataset.codes
        ],
        "logged": [is_relative(code) for code in dataset.codes],
        "ma": choices["ma"],
    }


def lags(choices: dict[str, Any], dataset: Dataset) -> int:
    """Return the AR order: the user's, or else the default that `Minnesota` describes."""
    if choices["lags"]:
        return choices["lags"]
    index, y = dataset.sample.index, dataset.sample.values
    lags = {12: 6, 4: 4, 2: 4}.get(dates.per_year(index), 2 if dates.is_annual(index) else 4)
    if lags == 6 and scales_and_first_lags(y, np.full(y.shape[1], np.nan))[1].mean() > 0.5:
        lags = 12
    return max(1, min(lags, len(y) // 5))


def scales_and_first_lags(y: Array, first_lag: Array) -> tuple[Array, Array]:
    """Return the residual sd of an AR(4) of each series in y (T, m), and `first_lag` filled in.

    `first_lag` (m,) is the prior mean of the own first lags. Each NaN in it becomes 1 for a
    persistent series, and otherwise 0. The AR is shorter if T is below 20. If a series has too few
    complete rows, or is fitted exactly, its scale is its standard deviation.
    """
    lags, scales, is_persistent = min(4, len(y) // 5), [], []
    for series in (y - np.nanmean(y, axis=0)).T:
        table = np.column_stack([series, np.ones(len(y)), lagged(series[:, None], lags)])[lags:]
        table = table[~np.isnan(table).any(axis=1)]
        coefficients = least_squares(table[:, 1:], table[:, 0])[0]
        residuals = table[:, 0] - table[:, 1:] @ coefficients
        scale = residuals.std() if len(table) > 2 * lags + 2 else 0
        scales.append(scale if scale > 1e-8 * np.nanstd(series) else np.nanstd(series))
        is_persistent.append(coefficients[1:].sum() > _PERSISTENT)
    return np.array(scales), np.where(np.isnan(first_lag), is_persistent, first_lag)


def lag_prior_sds(is_own: Mask, lags: int, own: float, cross: float, decay: float) -> Array:
    """Return the prior standard deviations of lag coefficients, of shape (lags, *is_own.shape).

    `is_own` marks the coefficients of a series in its own equation. Each series is taken to be
    divided by the standard deviation of its errors.
    """
    sds = np.multiply.outer(np.arange(1.0, lags + 1) ** -decay, np.where(is_own, own, cross))
    sds[:1, is_own] = FIRST_LAG_SD
    return sds


def ma_prior(ma: Array) -> Array:
    """Return an MA coefficient's prior density up to a constant: Beta(3, 3) on (-1, 1)."""
    return (1 - ma**2) ** 2


def require_means(choices: dict[str, Any], dataset: Dataset) -> None:
    """Raise an error if a series has a steady state, but the model gives it no constant mean."""
    for i in steady_state_series(choices):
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
    if not len(steady_state_series(choices)):
        return
    if (radius := estimate.spec.form.reduced(estimate.theta).pole_radius) >= 1:
        raise DataError(
            f"The estimate is not stationary (companion eigenvalue {radius:.4f}), so its forecasts "
            "return to no steady_state. Difference the series that trend, with transform='diff', "
            "or 'log-diff' if they grow exponentially."
        )


def steady_state_warnings(choices: dict[str, Any], dataset: Dataset) -> Iterator[Note]:
    """Yield a warning for each steady state that lies outside its transformed series' range."""
    for i in steady_state_series(choices):
        value, series = choices["steady_state"][i, 0], dataset.sample.values[:, i]
        low, high = np.nanmin(series), np.nanmax(series)
        if not low <= value <= high:
            yield Note(
                VarmaWarning,
                f"The steady state of {dataset.sample.names[i]!r} is {value:.4g}, but after its "
                f"transform that series lies between {low:.4g} and {high:.4g}. Check the units: "
                "2% a year is 2 / 1200 for a monthly log difference.",
            )


class MovedMeans(NamedTuple):
    """The means of the high-frequency series without and with the user's steady states."""

    before: Array
    after: Array
    stderr: Array  # of `before`, given the lag coefficients

    def listed(self, choices: dict[str, Any], dataset: Dataset, least: float) -> str:
        """List the other series whose means move by over `least` standard errors, largest first."""
        series = np.flatnonzero(np.array(dataset.spans) == 1)
        sizes = abs(self.after - self.before) / self.stderr
        sizes[np.isin(series, steady_state_series(choices))] = 0
        moves = []
        for j in np.argsort(-sizes)[: min((sizes > least).sum(), _MOST_LISTED)]:
            before, after = (dataset.mean_in_words(series[j], mean[j]) for mean in self[:2])
            moves.append(f"{dataset.sample.names[series[j]]} from {before} to {after}")
        return "; ".join(moves)

    def description(self, choices: dict[str, Any], dataset: Dataset) -> Iterator[str]:
        """Yield a summary's sentence on the largest moves that are more than rounding errors."""
        if moves := self.listed(choices, dataset, 1e-6):
            yield f"The steady state moves other means, most of all that of {moves}."

    def warnings(self, choices: dict[str, Any], dataset: Dataset) -> Iterator[Note]:
        """Yield a warning if a mean moves by more than its standard error (a judgement)."""
        if moves := self.listed(choices, dataset, 1):
            yield Note(
                VarmaWarning,
                "The steady state moves the means of related series by more than their standard "
                f"errors, and distant forecasts with them: {moves}. If that is not what you "
                "expect, give those series steady states of their own.",
            )


def describe_lags(choices: dict[str, Any], tightness: Array | None) -> str:
    """Describe the prior standard deviations of the lag coefficients.

    `tightness` has the estimated (own, cross), one row for each equation or one for all. It is None
    for a saved file that lacks them.
    """
    own, cross = ("own", "cross") if tightness is None else map(_range_text, tightness.T)
    return (
        f"Minnesota prior: the standard deviation is {FIRST_LAG_SD} for the own first lag, {own} "
        f"for later own lags and {cross} for other series, over lag^{choices['decay']:g}."
    )


def describe_block(choices: dict[str, Any], names: Sequence[Hashable]) -> Iterator[str]:
    """Yield a summary's sentence on the exogenous block, if there is one."""
    if block := [str(names[i]) for i in np.flatnonzero(choices["exogenous"]).tolist()]:
        yield f"The other series do not affect {', '.join(block)}."


def describe_prior(
    settings: dict[str, Any], spec: Specification, dataset: Dataset
) -> Iterator[str]:
    """Yield a summary's sentences on first lags, steady states, drifts and the half-life."""
    sample, high = dataset.sample, np.flatnonzero(np.array(dataset.spans) == 1)  # high-frequency

    def names(selected: Mask) -> str:
        text = check.listing((sample.names[i] for i in high[selected]), 8).replace("'", "")
        return "all series" if selected.all() else text

    first_lag = scales_and_first_lags(sample.values[:, high], settings["first_lag"][high])[1]
    centres = [f"{value:g} for {names(first_lag == value)}" for value in np.unique(first_lag)]
    yield f"The own first lag is centred on {'; on '.join(centres)}."
    means = []
    for i in steady_state_series(settings):
        value, sd = settings["steady_state"][i]
        normal = f"normal around {value:.4g} with the standard deviation {sd:.4g}"
        means.append(f"{normal if sd else f'fixed at {value:.4g}'} for {sample.names[i]}")
    if means:
        where = ", with the regressors at their sample means" if dataset.terms.exog else ""
        yield f"The steady state is {'; '.join(means)}{where}."
    if (selected := has_drift_prior(settings, spec)[high]).any():
        yield f"A drift of zero has the prior probability 1/2 for {names(selected)}."
    if np.isfinite(rows := settings["half_life"]):
        per_year = dates.periods_in_year(sample.index)
        age = f"{rows / per_year:.3g} years" if per_year else f"{rows:g} periods"
        yield (
            f"Older data count less, with a half-life of {age}. Minnesota(half_life=numpy.inf) "
            "counts all alike."
        )
    else:
        yield "All data count alike: there is no half-life."


def _range_text(values: Array) -> str:
    """Format the smallest and the largest value, or one number if they round to the same."""
    low, high = f"{values.min():.2g}", f"{values.max():.2g}"
    return low if low == high else f"{low} to {high}"
