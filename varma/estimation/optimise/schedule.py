"""The tolerances and work limits of the optimiser and of the multi-start search.

Work is measured in the estimated microseconds of `cost`, never by a clock, so that results are
reproducible. Values without a derivation are judgements: time against the risk of a lower maximum.
"""

from typing import NamedTuple

MAXITER = 3000
SLICE = 50_000  # microseconds of kernel work between two chances for Ctrl-C

# Differences of log-likelihood. A predicted gain g puts the maximum sqrt(2 g) standard errors away.
SEARCH_GAIN = 2e-5  # a run of the search stops at this predicted gain; the best is then refined
REFIT_GAIN = 5e-5  # a bootstrap refit stops here, 0.01 standard errors from its maximum
NEWTON_GAIN = 1e-6  # a point is stationary if a Newton step predicts less
SAME_MAXIMUM = 2e-3  # end points closer than this are one maximum
CLOSE = 0.01  # a run that predicts less has almost converged; one this near the best may overtake
STALLED_GAIN = 1e-4  # a round of iterations that gains less is following a ridge
NEW_MAXIMUM = 0.05  # a maximum is new if it exceeds the best by this much
FILLING_ERROR = 1.0  # filling missing values can reorder maxima that are this close

# The search runs on filled data if at most this share and this number of values are missing.
FEW_GAPS, MOST_GAPS = 0.02, 200
_MANY_MAXIMA = 4  # see `patience`
# For `cost`: Python's microseconds in `GeneralFilter`, and the slowdown by t errors, whose rows
# cannot be vectorised.
GENERAL_FILTER_COST, STUDENT_COST_FACTOR = 1500, 8


class SearchBudget(NamedTuple):
    """The limits of a multi-start search, which tries its starts in batches called generations."""

    starts: int
    patience: float  # generations without a new maximum, if there are many maxima
    microseconds: float  # no generation begins after this much work


BUDGETS = {"auto": SearchBudget(400, 10, 1.5e6), "thorough": SearchBudget(4000, 60, 4e7)}


def patience(budget: SearchBudget, maxima: int, is_on_circle: bool) -> float:
    """Return the number of generations without a new maximum after which the search stops.

    Several maxima suggest more, so it grows from a tenth of the budget's for one maximum to all of
    it for many. An MA root on the unit circle does too: any dip of the spectrum can attract one.
    """
    if maxima > 1 and is_on_circle:
        return budget.patience
    return budget.patience * min(1, 0.1 + 0.9 * (maxima - 1) / (_MANY_MAXIMA - 1))


def round_length(size: int, number: int) -> int:
    """Return the BFGS iterations in round `number`. More parameters and later rounds get more."""
    return (8 + size // 4) * 2 ** min(max(number - 1, 0), 3)


def cost(rows: int, m: int, p: int, q: int, size: int, kalman: bool) -> float:
    """Estimate the microseconds of one value and gradient in `size` parameters, with AVX2."""
    if kalman:
        states = m * max(p, q + 1)
        return rows * (0.6 + states**2 / 50 + states**3 / 4000)
    passes = rows * m * (m + 2) * (p + 2 * q + 1) / 6000
    presample, update = (m * max(p, q)) ** 3 / 100, size**2 / 1000
    return 4 + passes + presample + update
