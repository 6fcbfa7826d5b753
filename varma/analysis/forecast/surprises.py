"""Word the warning about outliers and misfit in the last prediction errors of a fit."""

import numpy as np

from varma._errors import InvertibilityWarning
from varma._types import Array, Mask
from varma.data import dates
from varma.diagnostics import residual_tests
from varma.estimation.applied import AppliedModel
from varma.model.distributions import SHIFT_BOUND
from varma.statespace import smoothing

# How many last prediction errors are examined, and how many outliers are named. Both are
# judgements: a year of monthly data, and what a sentence can hold.
_RECENT_ERRORS, _MOST_LISTED = 12, 5
_SHIFT_ADVICE = (
    f"Beyond {SHIFT_BOUND:g} standard deviations the model takes an error as a one-off shift of "
    "the level (see fit.shifts), which is permanent: forecasts neither extend nor reverse it, and "
    "the intervals just after it are too narrow. If you expect a rebound, forecast with a scenario."
)


def misfit_message(applied: AppliedModel) -> str:
    """Describe any outliers among the latest values and any run of misfit; "" if there is none."""
    distribution, sample = applied.distribution, applied.dataset.sample
    z = smoothing.in_standard_deviations(applied.innovations)[-_RECENT_ERRORS:]
    column, rows = residual_tests.recent_misfit(distribution.normal_scores(z))
    if distribution.is_gaussian and not rows:
        return ""
    is_shift, index = applied.shifts[-len(z) :] != 0, sample.index[-len(z) :]
    places = _latest_outliers(z, is_shift | distribution.extrapolated(z))

    def describe(row: int, i: int) -> str:
        return f"{z[row, i]:+.1f} for {sample.names[i]!r} in {dates.label(index[row])}"

    sentences = []
    if places:
        listed = ", ".join(describe(*place) for place in places[:_MOST_LISTED])
        more = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
        sentences.append(
            "The latest data have outliers. In standard deviations, the prediction error is "
            f"{listed}{more}."
        )
    if rows:
        largest = len(z) - rows + int(np.nanargmax(abs(z[-rows:, column]))), column
        sentences.append(
            f"From {dates.label(index[-rows])} on, the prediction errors of "
            f"{sample.names[column]!r} are too large or too one-sided for the model, so the "
            "forecasts and their intervals cannot be trusted."
        )
        if largest not in places[:_MOST_LISTED]:
            sentences.append(f"The largest, in standard deviations, is {describe(*largest)}.")
        if any(note.category is InvertibilityWarning for note in applied.estimation.estimate.notes):
            sentences.append(
                "An MA root on the unit circle never forgets an outlier or a break: refit with "
                "method='penalised'."
            )
        places.append(largest)
    remedies = (_SHIFT_ADVICE if is_shift[row, i] else distribution.remedy(i) for row, i in places)
    return " ".join([*sentences, *dict.fromkeys(remedies)])


def _latest_outliers(z: Array, is_outlier: Mask) -> list[tuple[int, int]]:
    """Return (row, series) for each series whose last error is an outlier, the largest first."""
    last = len(z) - 1 - np.isnan(z[::-1]).argmin(axis=0)
    places = [(int(row), i) for i, row in enumerate(last) if is_outlier[row, i]]
    return sorted(places, key=lambda place: -abs(z[place]))
