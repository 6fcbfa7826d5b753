"""How much work the search does, and why. No budget reads a clock, so every run ends alike."""

from typing import NamedTuple

MAXITER = 3000
# Microseconds of kernel work between two chances for Ctrl-C.
SLICE = 50_000

# A climb has settled when it expects to gain less than this; the winner is then polished.
SETTLED = 2e-5
# A refit stops at this expected gain, about a hundredth of a standard error from its maximum.
REFITTED = 5e-5
# A point is stationary when a Newton step from it promises less than this much log-likelihood.
NEWTON_GAIN = 1e-6
# End points whose log-likelihoods are closer than this are one maximum.
SAME_MAXIMUM = 2e-3
# A climb that expects less than this is about to arrive, and one this near the leader may overtake.
CLOSE = 0.01
# A round that gains less than this is creeping along a ridge.
CREEPING = 1e-4
# A generation that raises the best maximum by less has found nothing new.
NEW_MAXIMUM = 0.05

# The starts that race each other at a time.
GENERATION = 12
# A runner stays in the race while this many rounds like its last would take it to the lead.
CATCH_UP = 3
# For so many rounds the first start is spared, so that a search ends no lower than it would alone.
SPARED_ROUNDS = 8
# With this many maxima in sight the search has its full patience. With one it has a tenth of it.
MANY_MAXIMA = 4
# Starts are prepared together while their sums have fewer numbers than this, else one by one.
BATCH = 2_000_000
# From this many microseconds for a climb, a sample's own curvature costs next to nothing.
DEAR_CLIMB = 20_000
# Where the Kalman filter finishes what the fast kernel declines, its Hessians may cost this much.
DEAR_HESSIAN = 2e6
# With no more than this share of the values missing, and this many, the starts race on filled data.
FEW_GAPS, MOST_GAPS = 0.02, 200
# Filling can change the order of maxima whose log-likelihoods are this close.
FILLING = 1.0
# The microseconds that Python adds to a gradient by the general Kalman filter.
GENERAL_FILTER = 1500
# How many times dearer a likelihood with t shocks is, whose rows cannot run side by side.
STUDENT = 8


class Effort(NamedTuple):
    """How long to go on."""

    starts: int  # at most
    patience: float  # generations without a gain, where there are many maxima
    microseconds: float  # by `cost`; no generation begins beyond it


EFFORTS = {"auto": Effort(400, 10, 1.5e6), "thorough": Effort(4000, 60, 4e7)}


def patience(effort: Effort, maxima: int, is_on_circle: bool) -> float:
    """Where the starts have found several maxima, there are likely to be more.

    Above all where the best has a zero on the unit circle: other dips of the spectrum can take one.
    """
    if maxima > 1 and is_on_circle:
        return effort.patience
    return effort.patience * min(1, 0.1 + 0.9 * (maxima - 1) / (MANY_MAXIMA - 1))


def round_length(size: int, number: int) -> int:
    """The iterations of a round. BFGS learns a curvature in about as many as it has parameters."""
    return (8 + size // 4) * 2 ** min(max(number - 1, 0), 3)


def cost(rows: int, m: int, p: int, q: int, size: int, kalman: bool) -> float:
    """Roughly the microseconds of one value and gradient on a core with AVX2."""
    if kalman:
        states = m * max(p, q + 1)
        return rows * (0.6 + states**2 / 50 + states**3 / 4000)
    passes = rows * m * (m + 2) * (p + 2 * q + 1) / 6000
    presample, update = (m * max(p, q)) ** 3 / 100, size**2 / 1000
    return 4 + passes + presample + update
