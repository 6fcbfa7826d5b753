"""Warn of a scenario that needs absurd shocks, and name the slip that is its likely cause.

A slip is found by trying other readings of one series' values, such as levels for changes. Sizes
are those of `Forecast.plausibility`: the norm of the shocks, in standard deviations.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd
import scipy

from varma import _checks as check
from varma._errors import DataError, ForecastWarning, VarmaError, quiet, warn
from varma._types import Array
from varma.estimation.applied import AppliedVarma
from varma.forecasting import forecasts
from varma.forecasting.growth import Measure
from varma.forecasting.levels import forecast_units
from varma.forecasting.scenarios import (
    Condition,
    OutOfReachError,
    Scenario,
    Solution,
    constraints_of,
)

# A scenario is absurd if it needs more than a shock of `_EACH` standard deviations for every
# condition and one of `_ONCE` besides, or if one value is `_LARGEST` from what the others imply.
# These judgements put the line between the two last recessions. In a VAR of four monthly US series,
# the 18 months from January 2008 take 2.6 for each value and 9 at most; those from 2020, 10 and 59.
_EACH, _ONCE, _LARGEST = 4, 10, 15
# A scenario is improbable if it is rarer than one shock of this size, by convention.
_IMPROBABLE = 5
# After a calm spell, a scenario is judged by the long-run volatility, but by at most this multiple
# of the current one. It admits a move of one point in the US funds rate after its years at zero.
_MAX_CALM = 3


class _Reading(NamedTuple):
    """Another meaning of one series' values, and what a user would do to state it."""

    meaning: str
    remedy: str
    levels: bool
    conditions: list[Condition]


def warn_if_absurd(
    scenario: Scenario, x: Array, conditions: Sequence[Condition], solution: Solution
) -> None:
    """Warn if a scenario is absurd, or if it is improbable and `levels=True` would explain that."""
    if solution.squares <= _IMPROBABLE**2:  # then so is every part of it
        return
    names, units = scenario.predictive.past.names, scenario.units
    calm = {c.series: _calm(scenario, c.series) for c in scenario.constraints}
    sentences = []
    for i in calm:
        own = _of_series(scenario, conditions, i)
        alone = _solved(scenario, x, units.is_levels, own)
        if alone is None or not _is_improbable(alone, calm[i]):
            continue
        is_absurd = _is_absurd(alone, calm[i])
        if slip := _likely_slip(scenario, x, own, alone.squares, is_absurd):
            sentences.append(slip)
        elif is_absurd:
            sentences.append(f"Check the values of {names[i]!r}, their units and their dates.")
    if not sentences and _is_absurd(solution, max(calm.values())):
        free = _solved(scenario, x, units.is_levels, conditions)
        if scenario.drivers is None or free is None or _is_absurd(free, max(calm.values())):
            sentences.append("Its paths do not suit each other. Check them, or fix fewer series.")
        else:
            sentences.append(
                "The shocks of driven_by barely move these series, or must offset each other ever "
                "more. Add shocks to driven_by, fix fewer dates, or make the conditions soft with "
                "Condition(sd=...)."
            )
    if sentences:
        warn(
            f"This scenario takes shocks of {solution.squares**0.5:.3g} standard deviations in all "
            f"(see its plausibility), so the model says little about it. {' '.join(sentences)}",
            ForecastWarning,
        )


@contextmanager
def naming_slips(scenario: Scenario, x: Array, conditions: Sequence[Condition]) -> Iterator[None]:
    """Add the likely slips to the refusal of a scenario that is too absurd to be computed."""
    try:
        yield
    except OutOfReachError as error:
        sentences = [str(error)]
        for i in sorted({c.series for c in scenario.constraints}):
            own = _of_series(scenario, conditions, i)
            if _solved(scenario, x, scenario.units.is_levels, own) is None:
                sentences.append(_likely_slip(scenario, x, own, math.inf, is_absurd=True))
        raise DataError(" ".join(filter(None, sentences))) from None


def _of_series(scenario: Scenario, conditions: Sequence[Condition], series: int) -> list[Condition]:
    """Return the conditions on the series at this position."""
    names = scenario.predictive.past.names
    return [c for c in conditions if check.position("series", c.series, names) == series]


def _calm(scenario: Scenario, series: int) -> float:
    """Return a series' long-run volatility over its current one, from 1 to `_MAX_CALM`."""
    applied = scenario.units.applied
    ratio = applied.variance_ratios[-1, series] if isinstance(applied, AppliedVarma) else 1.0
    return float(min(max(ratio**-0.5, 1), _MAX_CALM))


def _is_improbable(solution: Solution, calm: float) -> bool:
    """Tell whether shocks of this size are rarer than one of `_IMPROBABLE` standard deviations."""
    pvalue = scipy.special.chdtrc(solution.rank, solution.squares / calm**2)
    return bool(pvalue < 2 * scipy.special.ndtr(-_IMPROBABLE)) or _is_absurd(solution, calm)


def _is_absurd(solution: Solution, calm: float) -> bool:
    """Tell whether the shocks are beyond those of any stress test."""
    bound = _ONCE**2 + _EACH**2 * solution.rank
    return solution.squares > bound * calm**2 or solution.largest > _LARGEST * calm


def _solved(
    scenario: Scenario, x: Array, levels: bool, conditions: Sequence[Condition]
) -> Solution | None:
    """Meet other conditions on the scenario's forecast through all shocks; None if refused."""
    units = forecast_units(scenario.units.applied, levels)
    try:
        with quiet():
            predictive = forecasts.path_distribution(units, x, scenario.predictive.future, False)
            other = Scenario(units, predictive, constraints_of(conditions, units, predictive), None)
            joint = predictive.joint(other.back)
            return other.without_redundancy(joint).solved(joint) if other.constraints else None
    except VarmaError:
        return None


def _likely_slip(
    scenario: Scenario, x: Array, own: list[Condition], squares: float, is_absurd: bool
) -> str:
    """Describe the first reading that is not improbable, or else the one with the least shocks.

    `squares` sums the squared shocks as the conditions stand. Only a reading that at least halves
    the shocks (a judgement) and is not absurd itself counts. Without one, the text is empty.
    """
    best, least = None, squares / 4
    calm = _calm(scenario, check.position("series", own[0].series, scenario.predictive.past.names))
    for reading in _readings(scenario, own, is_absurd):
        other = _solved(scenario, x, reading.levels, reading.conditions)
        if other is not None and other.squares < least and not _is_absurd(other, calm):
            best, least = reading, other.squares
            if not _is_improbable(other, calm):
                break
    if best is None:
        return ""
    return (
        f"The values of {own[0].series!r} are far more plausible as {best.meaning}. If that is "
        f"what they are, {best.remedy}."
    )


def _readings(scenario: Scenario, own: list[Condition], is_absurd: bool) -> Iterator[_Reading]:
    """Yield the common slips in one series' conditions, the likeliest first.

    Any severe path is mild in some other units. So unless it `is_absurd`, only the slip that takes
    no action is tried: to leave `levels` at its default.
    """
    units, name = scenario.units, own[0].series
    if not units.is_levels:
        yield _Reading("levels", "pass levels=True", True, own)
    if not is_absurd:
        return
    if is_growth := any(c.growth for c in own):
        yield _Reading("levels", "leave out growth=", True, [_restated(c) for c in own])
    else:
        larger = [_restated(c, 100) for c in own]
        yield _Reading("fractions, as 0.05 for 5%", "multiply them by 100", units.is_levels, larger)
        if units.is_levels and units.applied.dataset.is_transformed:
            yield _Reading("values of the transformed series", "pass levels=False", False, own)
        meaning = "hundredths, such as basis points or per cent"
        smaller = [_restated(c, 0.01) for c in own]
        yield _Reading(meaning, "divide them by 100", units.is_levels, smaller)
    # Nearly any path of an interest rate would pass for its growth in per cent. So try growth rates
    # only for a series in logs, or for values below all of its data.
    in_levels = forecast_units(units.applied, levels=True)
    series = check.position("series", name, in_levels.past.names)
    highest = pd.Series([c.value for c in scenario.constraints if c.series == series]).max()
    is_below = highest < pd.Series(in_levels.past.values[:, series]).min()
    if not (is_growth or in_levels.logs[series] or is_below):
        return
    per_year = Measure(scenario.predictive.index).per_year
    rates: dict[str, dict[str, Any]] = {"per cent changes on the period before": {"growth": 1}}
    if all(c.average == "Y" for c in own):
        rates = {"annual growth rates in per cent": {"growth": 1}}
    elif per_year > 1:
        lag = 4 if all(c.average == "Q" for c in own) else per_year
        rates = {
            "per cent changes on a year earlier": {"growth": lag},
            "annualised growth rates in per cent": {"growth": 1, "annualised": True},
        } | rates
    for meaning, options in rates.items():
        keywords = ", ".join(f"{key}={value}" for key, value in options.items())
        remedy = f"give them as Condition({name!r}, ..., {keywords})"
        remedy += "" if units.is_levels else " and pass levels=True"
        yield _Reading(meaning, remedy, True, [_restated(c, **options) for c in own])


def _restated(condition: Condition, factor: float = 1, **options: Any) -> Condition:
    """Return a condition with its values times `factor`, and as a growth rate only by `options`."""
    values, labels = condition._path  # noqa: SLF001
    path = factor * values if labels is None else pd.Series(factor * values, labels)
    sd = factor * condition.sd
    return Condition(condition.series, path, average=condition.average, sd=sd, **options)
