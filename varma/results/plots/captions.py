"""The captions and axis labels of charts of impulse responses and variance shares."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from varma._errors import quiet
from varma.analysis.structural.responses import ResponseOutput
from varma.analysis.structural.schemes import Scheme
from varma.analysis.structural.schemes.given import UnitErrors
from varma.analysis.structural.units import Unit, is_relative
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.estimated import SOURCES
from varma.data import dates

_PERIODS = {"Y": "years", "Q": "quarters", "M": "months", "W": "weeks", "D": "days"}


class ChartFacts(NamedTuple):
    """The facts about responses or variance shares that their chart and caption report."""

    units: Sequence[Unit]  # of each variable
    size: str  # words the shocks' size, with a field {shocks} or {names} for their names
    horizon: str  # the name of the horizontal axis
    identification: str = ""
    bands: str | None = None
    simultaneous: bool = False
    is_set: bool = False  # whether the shocks are only set-identified
    first_stage_f: float | None = None
    volatility: str = ""  # says which volatility the shocks have, if it changes over time
    # A chart shows a unit shock to a log as one of 1 per cent, by a factor for each shock.
    shock_factors: Sequence[float] = (1.0,)


def horizon(index: pd.Index) -> str:
    """Return the label of the horizontal axis: "quarters" or the like, or else "horizon"."""
    code = (getattr(index, "freqstr", None) or "").split("-")[0]
    return _PERIODS.get(code.removesuffix("S").removesuffix("E"), "horizon")


def setting(output: ResponseOutput, options: BandOptions) -> ChartFacts:
    """Collect the facts for the chart of `Fit.irf` or `Fit.fevd`."""
    scheme = output.scheme
    common = ChartFacts(
        [Unit("")] * len(output.rows) if output.is_share else output.units,
        "a rise of {names} by 1 for one period",
        horizon(scheme.applied.dataset.sample.index),
        bands=options.kind,
        simultaneous=options.simultaneous,
    )
    if output.is_multiplier:
        return common
    size, factors = _size_phrase(output)
    stage = scheme.first_stage()
    return common._replace(
        size=size,
        identification=scheme.phrase,
        is_set=scheme.is_set,
        volatility=_volatility_sentence(scheme),
        first_stage_f=None if stage is None else stage.robust_f,
        shock_factors=factors,
    )


def _volatility_sentence(scheme: Scheme) -> str:
    if not scheme.applied.distribution.is_changing:
        return ""
    if (row := scheme.shock_size.row) is None:
        return "The volatility is the sample's average."
    return f"The volatility is that of {dates.label(scheme.applied.dataset.sample.index[row])}."


def _size_phrase(output: ResponseOutput) -> tuple[str, list[float]]:
    """Return the `size` and the `shock_factors` of a `ChartFacts`."""
    scheme, columns = output.scheme, output.columns
    if scheme.series is None or output.is_share:
        return f"{{shocks}} of {scheme.size_phrase}", [1.0]
    in_logs = [is_relative(scheme.applied.dataset.codes[scheme.series[j]]) for j in columns]
    if output.size == "unit" or isinstance(scheme, UnitErrors):
        amount = "1%" if all(in_logs) else "1 (1% if in logs)" if any(in_logs) else "1"
        moving = "moves its" if len(columns) == 1 else "move their"
        factors = [0.01 if is_log else 1.0 for is_log in in_logs]
        return f"{{shocks}} that {moving} own series by {amount} on impact", factors
    if len(columns) > 1:
        return "{shocks} of one standard deviation", [1.0]
    with quiet():  # the responses have given any warning; these schemes use no rng
        impact = scheme.at_estimate(np.random.default_rng(0))[0].impact
    assert impact is not None
    effect = impact[scheme.series[columns[0]], columns[0]]
    amount = f"{100 * effect:.3g}%" if in_logs[0] else f"{effect:.3g}"
    return f"{{shocks}} of one standard deviation ({amount} in its own series on impact)", [1.0]


def caption(
    facts: ChartFacts,
    is_share: bool,
    signs: Mapping[Hashable, float],
    levels: Sequence[float],
    draws: int,
) -> str:
    """Write the caption. `signs` is -1 for a flipped shock; `levels` are the bands' coverages."""
    names = ", ".join(map(str, signs))
    shocks = f"the {names} shock" if len(signs) == 1 else "shocks"
    if is_share:
        subject = f"Shares of the forecast error variance due to {shocks}"
    else:
        subject = f"Responses to {facts.size.format(shocks=shocks, names=names)}"
    sentences = [f"{subject}, {facts.identification}." if facts.identification else f"{subject}."]
    if facts.volatility:
        sentences.append(facts.volatility)
    if flipped := [str(name) for name, sign in signs.items() if sign < 0]:
        sentences.append(f"The sign of {', '.join(flipped)} is reversed.")
    if facts.first_stage_f is not None:
        sentences.append(f"First-stage F (robust): {facts.first_stage_f:.1f}.")
    if facts.bands:
        coverage = " and ".join(f"{100 * level:g}%" for level in sorted(levels))
        kind = "simultaneous" if facts.simultaneous else "pointwise"
        sentences.append(f"{coverage} {kind} bands {SOURCES[facts.bands].phrase.format(draws)}.")
    return " ".join(sentences)


def median_caption(facts: ChartFacts, draws: int, accepted: float | None, effective: float) -> str:
    """Write the sentences that explain the median line of set-identified responses."""
    source = "the draws" if facts.bands else f"{draws} admissible rotations at the estimate"
    text = f"The line is the pointwise median of {source}."
    if accepted is None:
        return text
    return f"{text} Rotations accepted: {100 * accepted:.3g}%. Effective sample: {effective:.0f}."
