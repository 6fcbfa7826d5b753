"""What a chart of responses says of its shocks, units and bands."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma._errors import quiet
from varma.analysis.structural.responses import Quantity
from varma.analysis.structural.schemes import Scheme
from varma.analysis.structural.units import Unit, is_relative
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.estimated import SOURCES
from varma.data import dates
from varma.records.varma import AppliedVarma

_PERIODS = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}


class Setting(NamedTuple):
    """How responses or shares came about."""

    units: Sequence[Unit]  # of each variable
    size: str  # of the shocks, in words, with {shocks} or {names} for them
    horizon: str  # the name of the horizontal axis
    identification: str = ""
    bands: str | None = None
    simultaneous: bool = False
    is_set: bool = False  # whether the scheme admits many shocks for one model
    first_stage_f: float | None = None
    volatility: str = ""  # a sentence, where it changes
    # A chart shows a unit shock to a log as one of 1 per cent, by a factor for each shock.
    shock_factors: Sequence[float] = (1.0,)


def horizon(index: pd.Index) -> str:
    """What a step is, where the dates say."""
    code = (getattr(index, "freqstr", None) or "").split("-")[0]
    return _PERIODS.get(code.removesuffix("S").removesuffix("E"), "horizon")


def setting(what: Quantity, options: BandOptions) -> Setting:
    """That of `Fit.irf` or `Fit.fevd`."""
    applied = what.scheme.applied
    found = Setting(
        [Unit("")] * len(what.rows) if what.is_share else what.units,
        "a rise of {names} by 1 for one period",
        horizon(applied.dataset.sample.index),
        bands=options.kind,
        simultaneous=options.simultaneous,
    )
    if what.regressors:
        return found
    size, factors = _size(applied, what)
    stage = what.scheme.first_stage()
    return found._replace(
        size=size,
        identification=what.scheme.phrase,
        is_set=what.scheme.is_set,
        volatility=_volatility(what.scheme),
        first_stage_f=None if stage is None else stage.robust_f,
        shock_factors=factors,
    )


def _volatility(scheme: Scheme) -> str:
    if not scheme.applied.distribution.is_changing:
        return ""
    if (row := scheme.shock_size.row) is None:
        return "The volatility is the sample's average."
    return f"The volatility is that of {dates.label(scheme.applied.dataset.sample.index[row])}."


def _size(applied: AppliedVarma, what: Quantity) -> tuple[str, list[float]]:
    """The shocks' size in words, and `Setting.shock_factors`."""
    shocks, is_single = what.scheme, len(what.columns) == 1
    if shocks.own is None or what.is_share:
        return f"{{shocks}} of {shocks.size}", [1.0]
    in_logs = [is_relative(applied.dataset.codes[shocks.own[j]]) for j in what.columns]
    if what.size == "unit" or shocks.size != Scheme.size:
        amount = "1%" if all(in_logs) else "1 (1% if in logs)" if any(in_logs) else "1"
        moving = "moves its" if is_single else "move their"
        factors = [0.01 if one else 1.0 for one in in_logs]
        return f"{{shocks}} that {moving} own series by {amount} on impact", factors
    if not is_single:
        return "{shocks} of one standard deviation", [1.0]
    with quiet():  # the responses have given any warning; these schemes use no rng
        impact = shocks.at_estimate(np.random.default_rng(0))[0].impact
    assert impact is not None
    own = impact[shocks.own[what.columns[0]], what.columns[0]]
    amount = f"{100 * own:.3g}%" if in_logs[0] else f"{own:.3g}"
    return f"{{shocks}} of one standard deviation ({amount} in its own series on impact)", [1.0]


def caption(
    how: Setting,
    is_share: bool,
    signs: Mapping[Hashable, float],
    levels: Sequence[float],
    draws: int,
) -> str:
    """The note under a chart. `signs` are the shocks', and `levels` the bands' coverages."""
    names = ", ".join(map(str, signs))
    shocks = f"the {names} shock" if len(signs) == 1 else "shocks"
    if is_share:
        subject = f"Shares of the forecast error variance due to {shocks}"
    else:
        subject = f"Responses to {how.size.format(shocks=shocks, names=names)}"
    sentences = [f"{subject}, {how.identification}." if how.identification else f"{subject}."]
    if how.volatility:
        sentences.append(how.volatility)
    if turned := [str(name) for name, sign in signs.items() if sign < 0]:
        sentences.append(f"The sign of {', '.join(turned)} is reversed.")
    if how.first_stage_f is not None:
        sentences.append(f"First-stage F (robust): {how.first_stage_f:.1f}.")
    if how.bands:
        coverage = " and ".join(f"{100 * level:g}%" for level in sorted(levels))
        kind = "simultaneous" if how.simultaneous else "pointwise"
        sentences.append(f"{coverage} {kind} bands {SOURCES[how.bands].phrase.format(draws)}.")
    return " ".join(sentences)


def of_median(how: Setting, draws: int, accepted: float | None, effective: float) -> str:
    """What the line is, where a scheme admits many shocks."""
    source = "the draws" if how.bands else f"{draws} admissible rotations at the estimate"
    text = f"The line is the pointwise median of {source}."
    if accepted is None:
        return text
    return f"{text} Rotations accepted: {100 * accepted:.3g}%. Effective sample: {effective:.0f}."
